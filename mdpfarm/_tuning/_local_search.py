"""Local searches for a family's best setting on a farm, from what the best static size suggests."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence

from mdpfarm._engines import best_static
from mdpfarm._model import Prices, jobs_in_service, scaled
from mdpfarm._policies import (
    BulkSetup,
    DelayedOff,
    Policy,
    ReserveBlock,
    StaggeredThreshold,
    Static,
)
from mdpfarm._tuning._line_search import (
    descend,
    descend_each,
    lower,
    parabolic_search,
    spread_around,
)
from mdpfarm._tuning._trials import Trials

# Local searches that follow up a result which isn't proven best.

LARGEST_K = 2**20
# Along a limit, `lower` is tried this far to each side.
_WINDOW = 8


def polished(trials: Trials, policy: Policy) -> Policy:
    """Descend in the thresholds alone."""
    if isinstance(policy, ReserveBlock):
        start, limits = (
            (policy.lower, policy.upper - policy.lower),
            [(0, LARGEST_K), (1, LARGEST_K)],
        )
        return _moved(
            policy, *descend_each(functools.partial(_score, trials, policy), start, limits)
        )
    assert isinstance(policy, BulkSetup | StaggeredThreshold)
    k = descend(lambda k: trials(dataclasses.replace(policy, k=k)), policy.k, 1, 1, LARGEST_K)
    return dataclasses.replace(policy, k=k)


def along_limit(trials: Trials, best: ReserveBlock) -> ReserveBlock:
    """Retune the thresholds at each neighbouring size, for as long as that helps.

    A limit leaves a local minimum at almost every size and every `lower`, which stops a descent.
    """
    while True:
        top = best.static + (best.block or 0)
        near = [
            _retuned(trials, dataclasses.replace(best, static=static, block=most - static))
            for static in range(max(best.static - 1, 0), best.static + 2)
            for most in range(max(top - 1, static + 1), min(top + 1, trials.farm.servers) + 1)
        ]
        if not lower(trials(found := min(near, key=trials)), trials(best)):
            return best
        best = found


def _retuned(trials: Trials, policy: ReserveBlock) -> ReserveBlock:
    found, gap = [policy], policy.upper - policy.lower
    for stop in range(max(policy.lower - _WINDOW, 0), policy.lower + _WINDOW + 1):
        gap = descend(functools.partial(_score, trials, policy, stop), gap, 1, 1, LARGEST_K)
        found.append(_moved(policy, stop, gap))
    return min(found, key=trials)


def _moved(policy: ReserveBlock, stop: int, gap: int) -> ReserveBlock:
    return dataclasses.replace(policy, lower=stop, upper=stop + gap)


def _score(trials: Trials, policy: ReserveBlock, stop: int, gap: int) -> float:
    return trials(_moved(policy, stop, gap))


# What the best static farm says about where the best member of a family lies.

# With up to this many choices of `static`, each is tried.
FEW = 16
# A scan is followed by descents from this many of its points.
STARTS = 3
# Delays are tried at this many steps to a factor of ten, out to this many such factors.
STEPS, DECADES = 24, 7


class Hints:
    """Where a search should start and where it can stop, and the members that it tries."""

    def __init__(self, trials: Trials, prices: Prices | None, wake_rate: float | None) -> None:
        self.trials, self.prices, self.wake_rate = trials, prices, wake_rate or 1.0
        self.servers, self.load = trials.farm.servers, trials.farm.offered_load
        self.unit = max(1, int(math.sqrt(self.load) / 4))
        self.most = self.servers
        if prices is None or trials.farm.phases:
            sizes = Trials(trials.farm, trials.goal)
            self.centre = best_size(sizes, self.unit)
            ceiling = sizes(Static(self.centre)) * trials.farm.service_rate
        else:
            self.centre, ceiling = best_static(scaled(trials.farm, prices))
        # Keeping s on idles at least s - load, so past `most` the idling alone loses to static.
        if prices and (idle_cost := scaled(trials.farm, prices).idle_cost):
            self.most = max(
                int(min(self.servers, self.load + (ceiling - 1) / idle_cost)), self.centre
            )

    def statics(self) -> list[int]:
        """The numbers of static servers to scan."""
        if self.most <= FEW:
            return list(range(self.most + 1))
        return spread_around([self.centre], 0, self.most, self.unit)

    def reserve_starts(self) -> list[tuple[int, int, int]]:
        """For each number of static servers to scan, a likely `block` and `lower`."""
        return [
            (
                static,
                min(max(self.centre - static, 0) + self.unit, self.servers - static),
                min(static, int(self.load)) * self.trials.farm.slots,
            )
            for static in sorted({min(static, self.servers - 1) for static in self.statics()})
        ]

    def reserve(self, static: int, block: int, lower: int, gap: int) -> Policy:
        """The reserve block whose `upper` is `gap` above its `lower`."""
        block = min(block, self.servers - static)
        return ReserveBlock(static=static, block=block, lower=lower, upper=lower + gap)

    def reserve_cost(self, *point: int) -> float:
        """The score of `reserve(*point)`."""
        return self.trials(self.reserve(*point))

    def best_reserve(self, starts: Iterable[Sequence[int]]) -> Policy:
        """The best end of a descent in all four parameters from each start."""
        limits = (0, self.servers - 1), (1, self.servers), (0, LARGEST_K), (1, LARGEST_K)
        ends = (descend_each(self.reserve_cost, start, limits) for start in starts)
        return self.reserve(*min(ends, key=lambda end: self.reserve_cost(*end)))

    def delayed_off(self, decades: float) -> Policy:
        """The delay is that many factors of ten above the mean service time, to three figures."""
        return DelayedOff(delay=float(f"{10**decades / self.trials.farm.service_rate:.3g}"))


def best_size(trials: Trials, unit: int) -> int:
    """The best number of static servers that a local search finds."""
    least, most = int(trials.farm.offered_load) + 1, trials.farm.servers
    start = min(spread_around([least], least, most, unit), key=lambda size: trials(Static(size)))
    return descend(lambda size: trials(Static(size)), start, unit, least, most)


# Short searches for the linear cost on a large farm, which start close to the best member.
#
# Members far from the best static farm are the dearest to evaluate, since they spread over the most
# states. These searches reach them only by way of better and better ones.

# Up to this k, a step of 1 in it is so long that each k has a local minimum of its own.
_COARSE_K = 8
# The jobs all but never fall this many standard deviations under their mean.
_NEVER = 6


def _static_and_k(family: type[BulkSetup | StaggeredThreshold], hints: Hints) -> Policy:
    """Follow the parabolic_search of the best k for each `static`, from the best static size."""

    def policy(static: int, k: int) -> Policy:
        return family(static=static, k=1 if static == hints.servers else k)

    def cost(static: int, k: int) -> float:
        return hints.trials(policy(static, k))

    def best_static_at(k: int, near: int) -> tuple[int, int]:
        return parabolic_search(lambda static: cost(static, k), near, 1, (0, hints.most)), k

    start, ks = min(hints.centre, hints.servers - 1), (1, LARGEST_K)
    best_k = {
        start: parabolic_search(functools.partial(cost, start), 12 * hints.unit, 6 * hints.unit, ks)
    }

    def profile(static: int) -> float:
        if static not in best_k:
            near = best_k[min(best_k, key=lambda known: abs(known - static))]
            beat = min(cost(*point) for point in best_k.items())
            best_k[static] = parabolic_search(
                functools.partial(cost, static), near, near // 6 + 1, ks, beat
            )
        return cost(static, best_k[static])

    static = parabolic_search(profile, start, 1, (0, hints.most))
    k = best_k[static]
    while k <= _COARSE_K:
        others = (best_static_at(other, static) for other in (k - 1, k + 1) if other)
        rival = min(others, key=lambda point: cost(*point))
        if not lower(cost(*rival), cost(static, k)):
            break
        static, k = rival
    return policy(static, k)


def _reserve(hints: Hints) -> Policy:
    """The cost has many local minima, so it takes several descents."""
    jobs, cost = jobs_in_service(hints.trials.farm), hints.reserve_cost

    def doubled(start: tuple[int, ...], doublings: int) -> float:
        return cost(*start, 2**doublings)

    rough, doublings = [], hints.unit.bit_length() + 3
    for start in reversed(hints.reserve_starts()):
        if start[2] < jobs - _NEVER * math.sqrt(jobs):
            # Its block would never stop. A block of one does the same in far fewer states.
            rough.append((start[0] + start[1] - 1, 1, 0, 1))
        else:
            limit = LARGEST_K.bit_length() - 1
            doublings = parabolic_search(
                functools.partial(doubled, start), doublings, 1, (0, limit)
            )
            rough.append((*start, 2**doublings))
    return hints.best_reserve(sorted(rough, key=lambda point: (cost(*point), point))[:STARTS])


def _delayed_off(hints: Hints) -> Policy:
    """It starts at thrice the wait over which idling costs as much as a setup and a job's delay."""
    assert hints.prices
    farm, reach = scaled(hints.trials.farm, hints.prices), STEPS * DECADES

    def cost(step: int) -> float:
        return hints.trials(hints.delayed_off(step / STEPS))

    start, restart = reach, (farm.setup_cost + 1 / farm.arrival) / farm.setup
    if farm.idle_cost * 10**DECADES > 3 * restart:
        start = max(round(STEPS * math.log10(3 * restart / farm.idle_cost)), -reach)
    return hints.delayed_off(parabolic_search(cost, start, STEPS // 4, (-reach, reach)) / STEPS)


# Each family's search, and the parameters that it reports on.
WALKS: dict[str, tuple[Callable[[Hints], Policy], list[str]]] = {
    BulkSetup.family: (functools.partial(_static_and_k, BulkSetup), ["static", "k"]),
    StaggeredThreshold.family: (
        functools.partial(_static_and_k, StaggeredThreshold),
        ["static", "k"],
    ),
    ReserveBlock.family: (_reserve, ["static", "block", "lower", "upper"]),
    DelayedOff.family: (_delayed_off, ["delay"]),
}
