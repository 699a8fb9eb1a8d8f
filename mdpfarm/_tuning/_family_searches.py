"""The best parameters of each policy family."""

import functools
import heapq
import itertools
import math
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
from mdpfarm._tuning._bounds import Bound, Bounds, boxes_of
from mdpfarm._tuning._line_search import (
    descend,
    descend_both,
    lower,
    scan_doubling,
    spread_around,
)
from mdpfarm._tuning._local_search import (
    DECADES,
    FEW,
    LARGEST_K,
    STARTS,
    STEPS,
    WALKS,
    Hints,
    along_limit,
    best_size,
    polished,
)
from mdpfarm._tuning._trials import Search, Trials

# Branch and bound over a family's thresholds, within a fixed amount of work.

# A result is proven if nothing can beat it by this share of its cost.
PROVEN = 1e-8
MOST_SERVERS = 24
# Work is counted, not timed, so that a result doesn't depend on the machine. The units are those
# of `Bounds.work`. A box costs more where each policy is dear to evaluate.
_MOST_WORK = 10_000_000
_PER_BOX, _PER_DEAR_BOX = 4_000, 100_000
_HIGHEST_THRESHOLD = 2**20


def branch_and_bound(
    trials: Trials, family: str, best: Policy, prices: Prices | None
) -> tuple[Policy, bool]:
    """The best of `best` and the family's members, and whether all of them were accounted for.

    A box is dropped once its bound shows that it holds nothing better. Otherwise its lowest member
    is tried, and it is halved. Where the goal has no bound, this tries an ever finer grid.
    """
    farm, goal = trials.farm, trials.goal
    if farm.servers > MOST_SERVERS:
        return best, False
    bounds, ticket = Bounds(farm, goal, prices), itertools.count()
    per_box = _PER_BOX if trials.quick else _PER_DEAR_BOX
    queue = [(-math.inf, next(ticket), box, Bound()) for box in boxes_of(family, farm)]
    spent, complete = 0, bool(queue)
    while queue and spent + bounds.work < _MOST_WORK:
        _, _, box, bound = heapq.heappop(queue)
        enough = trials(best) * (1 - math.copysign(PROVEN, trials(best)))
        if bound.score >= enough:
            continue
        spent += per_box
        single = box.low == box.high
        if not single and (bound := bounds(box, bound, enough)).score >= enough:
            continue
        member = box.member(*box.low)
        if lower(trials(member), trials(best)):
            best = member
        if single:
            complete &= member not in trials.unknown
        elif max(box.low) > _HIGHEST_THRESHOLD:
            complete = False
        else:
            for half in box.halves():
                heapq.heappush(queue, (bound.score, next(ticket), half, bound))
    return best, complete and all(entry[0] >= enough for entry in queue)


# The best parameters of each policy family.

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
