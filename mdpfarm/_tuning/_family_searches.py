"""The best parameters of each policy family."""

import functools
from collections.abc import Callable

from mdpfarm._model import Prices
from mdpfarm._policies import (
    AlwaysOn,
    BulkSetup,
    DelayedOff,
    OneAtATime,
    Policy,
    ReserveBlock,
    Setup,
    Sleep,
    StaggeredThreshold,
    Static,
)
from mdpfarm._tuning._branching import MOST_SERVERS, branch_and_bound
from mdpfarm._tuning._descent import (
    descend,
    descend_both,
    scan_doubling,
    spread_around,
)
from mdpfarm._tuning._hints import DECADES, FEW, STARTS, STEPS, Hints, best_size
from mdpfarm._tuning._polish import LARGEST_K, along_limit, polished
from mdpfarm._tuning._trials import Search, Trials
from mdpfarm._tuning._walks import WALKS

_BRANCHED = BulkSetup.family, StaggeredThreshold.family, ReserveBlock.family
# With up to this many static sizes, each is tried if that is quick.
_MANY = 200
# The last descent divides each step of the delay into this many.
_FINE = 32

Tuned = tuple[Policy, Search | None]


def families(wake_rate: float | None) -> list[str]:
    """The families that can be tuned, simplest first."""
    return [name for name in _TUNERS if wake_rate is not None or name != Sleep.family]


def tuned(family: str, trials: Trials, prices: Prices | None, wake_rate: float | None) -> Tuned:
    """The family's best member by `trials`. `prices` are given if its goal is that linear cost."""
    if prices and trials.quick and trials.farm.servers > MOST_SERVERS and family in WALKS:
        walk, parameters = WALKS[family]
        return walk(Hints(trials, prices, wake_rate)), trials.search(parameters)
    policy, search = roughly_tuned(family, trials, prices, wake_rate)
    if search is None or family not in _BRANCHED:
        return policy, search
    policy, proven = branch_and_bound(trials, family, policy, prices)
    if not proven and trials.farm.servers <= MOST_SERVERS:
        policy = polished(trials, policy)
    if not proven and isinstance(policy, ReserveBlock) and trials.goal.limit and trials.quick:
        policy = along_limit(trials, policy)
    return policy, trials.search(search.ranges, proven=proven)


def roughly_tuned(
    family: str, trials: Trials, prices: Prices | None, wake_rate: float | None
) -> Tuned:
    """As `tuned`, but a family with thresholds gets only its local search."""
    return _TUNERS[family](Hints(trials, prices, wake_rate))


def _best_of_all(trials: Trials, members: list[Policy], name: str) -> Tuned:
    trials.careful = True
    best = min(members, key=trials)
    return best, trials.search([name], proven=not trials.unknown, exhaustive=True)


def _static(hints: Hints) -> Tuned:
    trials = hints.trials
    if not hints.prices or trials.farm.phases:
        sizes = range(int(hints.load) + 1, hints.servers + 1)
        if len(sizes) <= (_MANY if trials.quick else MOST_SERVERS):
            return _best_of_all(trials, [Static(size) for size in sizes], "servers")
        return Static(best_size(hints.trials, hints.unit)), hints.trials.search(["servers"])
    least, most = int(hints.load) + 1, min(hints.centre + 1, hints.servers)
    ranges = {"servers": (least, most)}
    search = Search(ranges=ranges, evaluations=most - least + 1, skipped=0, proven=True)
    return Static(hints.centre), search


def _static_and_k(family: type[BulkSetup | StaggeredThreshold], hints: Hints) -> Tuned:
    """A coarse scan of both parameters, then descents from its best points."""

    def cost(static: int, k: int) -> float:
        return hints.trials(family(static=static, k=1 if static == hints.servers else k))

    grid = hints.statics()
    rough = {s: scan_doubling(functools.partial(cost, s), LARGEST_K) for s in grid}
    ranked = sorted(grid, key=lambda s: cost(s, rough[s]))
    found = []
    for start in ranked if hints.most <= FEW else ranked[:STARTS]:
        step = max(1, min(abs(start - other) for other in grid if other != start) // 2)
        found.append(descend_both(cost, (start, rough[start]), step, hints.most, LARGEST_K))
    static, k = min(found, key=lambda point: cost(*point))
    policy = family(static=static, k=1 if static == hints.servers else k)
    return policy, hints.trials.search(["static", "k"])


def _reserve(hints: Hints) -> Tuned:
    """Scans `static` and the gap between the thresholds, then descends in all four parameters."""
    rough, cost = [], hints.reserve_cost
    for start in hints.reserve_starts():
        # A limit between two static sizes is best met by a small block that seldom stops.
        lasting = [(start[0], max(hints.centre - start[0], 1), 0)] * bool(hints.trials.goal.limit)
        for one in start, *lasting:
            rough.append((*one, scan_doubling(functools.partial(cost, *one), LARGEST_K)))
    starts = sorted(rough, key=lambda point: cost(*point))[:STARTS]
    if hints.trials.goal.limit:
        starts += [point for point in rough if point[0] == hints.centre - 1 and not point[2]]
    return hints.best_reserve(starts), hints.trials.search(["static", "block", "lower", "upper"])


def _delayed_off(hints: Hints) -> Tuned:
    """The delay is a real number, so no search of it is a proof."""

    def policy(step: int) -> Policy:
        return hints.delayed_off(step / (STEPS * _FINE))

    def cost(step: int) -> float:
        return hints.trials(policy(step))

    reach, small = STEPS * DECADES, hints.servers <= MOST_SERVERS
    close = small and hints.trials.quick
    grid = range(-reach, reach + 1, 6) if close else range(-3 * STEPS, reach, 2 * STEPS)
    start = min(grid, key=lambda step: cost(_FINE * step))
    best = _FINE * descend(lambda step: cost(_FINE * step), start, STEPS // 2, -reach, reach)
    if small or hints.trials.goal.limit:
        best = descend(cost, best, _FINE // 2, -_FINE * reach, _FINE * reach)
    return policy(best), hints.trials.search(["delay"])


def _sleep(hints: Hints) -> Tuned:
    def policy(sleepers: int) -> Policy:
        return Sleep(sleepers=sleepers, wake_rate=hints.wake_rate)

    def cost(sleepers: int) -> float:
        return hints.trials(policy(sleepers))

    if hints.servers <= MOST_SERVERS:
        return _best_of_all(hints.trials, list(map(policy, range(hints.servers + 1))), "sleepers")
    start = min(spread_around([hints.centre], 0, hints.servers, hints.unit), key=cost)
    best = descend(cost, start, hints.unit, 0, hints.servers)
    return policy(best), hints.trials.search(["sleepers"])


_TUNERS: dict[str, Callable[[Hints], Tuned]] = {
    Static.family: _static,
    AlwaysOn.family: lambda _: (AlwaysOn(), None),
    Setup.family: lambda _: (Setup(), None),
    OneAtATime.family: lambda _: (OneAtATime(), None),
    BulkSetup.family: functools.partial(_static_and_k, BulkSetup),
    StaggeredThreshold.family: functools.partial(_static_and_k, StaggeredThreshold),
    ReserveBlock.family: _reserve,
    DelayedOff.family: _delayed_off,
    Sleep.family: _sleep,
}
