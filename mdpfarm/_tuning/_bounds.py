"""Lower bounds on the cost of every policy in a box of parameters, for branch and bound."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpfarm._model import MAX_STARTING, SLOTS, Farm, Prices, Scaled, features, scaled
from mdpfarm._policies import BulkSetup, Policy, ReserveBlock, Rules, StaggeredThreshold, Thresholds
from mdpfarm._support import Floats, Ints, kernel
from mdpfarm._tuning._goals import Goal, ProductCost

# Sets of policies whose parameters each lie in a range, and the sets that make up a family.

# Stands for the end of a range that has none. It is far past the jobs that any bound looks at.
ENDLESS = 10**9

Point = tuple[int, ...]


@dataclass(frozen=True)
class Box:
    """The policies `member(*point)` with `low <= point <= high`.

    Raising a parameter never lowers a threshold. Every member has from `rows[0]` to `rows[1]`
    servers on. Each entry (a, b, gap) of `order` requires point[a] + gap <= point[b].
    """

    member: Callable[..., Policy]
    rows: tuple[int, int]
    low: Point
    high: Point
    order: tuple[tuple[int, int, int], ...] = ()

    def halves(self) -> list["Box"]:
        """Cut the widest range in two. An endless range is cut at about twice its start."""
        axis = max(range(len(self.low)), key=self._width)
        low, high = self.low[axis], self.high[axis]
        cut = 2 * low + 3 if high > ENDLESS // 2 else (low + high) // 2
        parts = (
            self._within(self.low, (*self.high[:axis], cut, *self.high[axis + 1 :])),
            self._within((*self.low[:axis], cut + 1, *self.low[axis + 1 :]), self.high),
        )
        return [part for part in parts if part]

    def _width(self, axis: int) -> float:
        """Relative to its start, since high thresholds are seldom reached."""
        low, high = self.low[axis], self.high[axis]
        return 1 / (1 + low / 24) ** 2 if high > ENDLESS // 2 else math.log((high + 8) / (low + 8))

    def _within(self, low: Point, high: Point) -> "Box | None":
        least, most = list(low), list(high)
        for a, b, gap in self.order:
            least[b] = max(least[b], least[a] + gap)
        for a, b, gap in reversed(self.order):
            most[a] = min(most[a], most[b] - gap)
        if any(a > b for a, b in zip(least, most, strict=True)):
            return None
        return dataclasses.replace(self, low=tuple(least), high=tuple(most))


def boxes_of(family: str, farm: Farm) -> list[Box]:
    """Boxes that hold all of the family's stable members, or none if it has no thresholds."""
    return list(_BOXES[family](farm)) if family in _BOXES else []


def _static_and_k(family: type[BulkSetup | StaggeredThreshold], farm: Farm) -> Iterator[Box]:
    def member(static: int, k: int) -> Policy:
        return family(static=static, k=k)

    for static in range(farm.servers + 1):
        most = ENDLESS if static < farm.servers else 1
        yield Box(functools.partial(member, static), (static, farm.servers), (1,), (most,))


def _reserve(farm: Farm) -> Iterator[Box]:
    def member(static: int, top: int, lower: int, upper: int) -> Policy:
        return ReserveBlock(static=static, block=top - static, lower=lower, upper=upper)

    for top in range(int(farm.offered_load) + 1, farm.servers + 1):
        for static in range(top):
            one = functools.partial(member, static, top)
            yield Box(one, (static, top), (0, 1), (ENDLESS - 1, ENDLESS), ((0, 1, 1),))


def _thresholds(farm: Farm) -> Iterator[Box]:
    """The turn-off thresholds of the servers that aren't static, and then their turn-on ones.

    Starting a server where it would turn off at once gains nothing, so that is left out.
    """

    def member(static: int, *point: int) -> Policy:
        off, on = point[: len(point) // 2], point[len(point) // 2 :]
        return Thresholds(turn_on=(0,) * static + on, turn_off=(-1,) * static + off)

    for static in range(farm.servers + 1):
        free = farm.servers - static
        rising = [(a, b, 0) for a, b in itertools.pairwise(range(free))]
        order = (*rising, *((server, free + server, 1) for server in range(free)))
        low, high = (0,) * free + (1,) * free, (ENDLESS - 1,) * free + (ENDLESS,) * free
        yield Box(functools.partial(member, static), (static, farm.servers), low, high, order)


_BOXES: dict[str, Callable[[Farm], Iterator[Box]]] = {
    BulkSetup.family: functools.partial(_static_and_k, BulkSetup),
    StaggeredThreshold.family: functools.partial(_static_and_k, StaggeredThreshold),
    ReserveBlock.family: _reserve,
    Thresholds.family: _thresholds,
}


# A lower bound on the linear cost of every policy whose thresholds lie between those of two.
#
# Such a policy is one way to run a small MDP, the relaxation, which has a free choice wherever the
# two disagree. The MDP leaves out the time spent above `last` jobs, and comes back from there with
# any number of servers on. That time costs at least (last + 1) / arrival rate, so the policy's cost
# is at least the lesser of that and the MDP's least average cost.
#
# For any values h, the latter is at least the minimum over states and actions of c + Q h, where c
# is the cost rate and Q the generator. Policy iteration only makes h good: the bound doesn't rest
# on its converging. In the kernels, j counts jobs, i counts the servers on beyond `base`, there are
# n values of i, and a state's number is j * n + i.

# Each step is solved with this discount rate, so that a chain with two closed classes has one too.
_DISCOUNT = 1e-8
_MOST_STEPS = 25


class Relaxed(NamedTuple):
    """The bound, and an estimate of the response time at the relaxation's optimum. Both scaled."""

    bound: float
    response_time: float


def relaxed(
    farm: Scaled, low: Rules, high: Rules, rows: tuple[int, int], last: int, enough: float
) -> Relaxed:
    """Bound the policies between the thresholds `low` and `high`, which stay within `rows`.

    The work stops once the bound reaches `enough`.
    """
    base, top = rows
    shape = base, top, last, farm.most_starting
    most, fewest = (_setups(r.first, r.start, r.count, r.step, *shape) for r in (low, high))
    kept = _kept(high.off, base, top, last), _kept(low.off, base, top, last)
    rates = float(farm.arrival), float(farm.setup), float(farm.idle_cost), float(farm.setup_cost)
    bound, time = _iterate(rates, farm.slots, base, (fewest, most), kept, enough)
    return Relaxed(min(bound, (last + 1) / farm.arrival), time)


@kernel
def _setups(
    first: Ints, start: Ints, count: Ints, step: Ints, base: int, top: int, last: int, cap: int
) -> Ints:
    """`Rules.setups` as a table [j, i], for rules with at most one ramp in a row."""
    table = np.zeros((last + 1, top - base + 1), np.int64)
    for on in range(base, top):
        ramp = first[on]
        for j in range(start[ramp], last + 1):
            extra = (j - start[ramp]) // step[ramp] if step[ramp] else 0
            table[j, on - base] = min(count[ramp] + extra, top - on, cap)
    return table


@kernel
def _kept(off: Ints, base: int, top: int, last: int) -> Ints:
    """`Rules.kept` as a table [j, i]."""
    table = np.zeros((last + 1, top - base + 1), np.int64)
    for j in range(last + 1):
        for i in range(1, top - base + 1):
            table[j, i] = i if j > off[base + i] else table[j, i - 1]
    return table


@kernel
def _iterate(
    rates: tuple[float, float, float, float],
    slots: int,
    base: int,
    setups: tuple[Ints, Ints],
    kept: tuple[Ints, Ints],
    enough: float,
) -> tuple[float, float]:
    arrival, setup, idle_cost, setup_cost = rates
    levels, n = setups[0].shape
    size = levels * n
    h, sides, band = np.empty(size), np.empty((size, 2)), np.empty((size, 3 * n + 1))
    for state in range(size):  # The first policy keeps as many servers on as it can.
        h[state] = -(state % n) * (1 + 2 * setup_cost / setup)
    bound, time = 0.0, 0.0
    for _ in range(_MOST_STEPS):
        band[:] = 0.0
        least, most = np.inf, -np.inf
        for state in range(size):
            j, i = state // n, state % n
            serving = min(j, (base + i) * slots)
            value = j / arrival + idle_cost * (base + i - serving / slots)
            to = state + n if j + 1 < levels else _cheapest(h, j * n, j * n + n - 1)
            value += _move(band, h, state, to, arrival)
            if serving:
                row = (j - 1) * n
                to = _cheapest(h, row + kept[0][j - 1, i], row + kept[1][j - 1, i])
                value += _move(band, h, state, to, float(serving))
            if setups[1][j, i]:
                to = _cheapest(h, j * n + kept[0][j, i + 1], j * n + kept[1][j, i + 1])
                pays = setup_cost + setup * (h[to] - h[state]) < 0
                running = setups[1][j, i] if pays else setups[0][j, i]
                value += running * setup_cost + _move(band, h, state, to, running * setup)
            if not np.isfinite(value):
                return bound, time
            least, most = min(least, value), max(most, value)
            sides[state, 0], sides[state, 1] = value, j / arrival
        bound = max(bound, least)
        if bound >= enough or most - least <= 1e-10 * most:
            break
        sides[:, 0] -= least
        _solve(band, sides, n)
        time = _DISCOUNT * sides[0, 1]
        for state in range(size):
            h[state] += sides[state, 0] - sides[0, 0]
    return bound, time


@kernel
def _cheapest(h: Floats, first: int, last: int) -> int:
    best = last
    for state in range(first, last):
        if h[state] < h[best]:
            best = state
    return best


@kernel
def _move(band: Floats, h: Floats, state: int, to: int, rate: float) -> float:
    """Enter a transition in the band, and return its term of Q h."""
    band[state, 2 * (band.shape[1] // 3) + to - state] += rate
    return float(rate * (h[to] - h[state]))


@kernel
def _solve(band: Floats, sides: Floats, n: int) -> None:
    """Solve (discount - Q) x = sides in place. `band[s, 2n + d]` is the rate from s to s + d."""
    size, middle = len(band), 2 * n
    leak = np.full(size, _DISCOUNT)
    for s in range(size):
        out = leak[s]
        for d in range(1, n + 1):
            out += band[s, middle + d]
        band[s, middle] = out
        for back in range(1, min(middle, size - 1 - s) + 1):
            share = band[s + back, middle - back] / out
            if share:
                for d in range(1, n + 1):
                    band[s + back, middle - back + d] += share * band[s, middle + d]
                leak[s + back] += share * leak[s]
                for side in range(2):
                    sides[s + back, side] += share * sides[s, side]
    for s in range(size - 1, -1, -1):
        for side in range(2):
            total = sides[s, side]
            for d in range(1, min(n, size - 1 - s) + 1):
                total += band[s, middle + d] * sides[s + d, side]
            sides[s, side] = total / band[s, middle]


# The least that any policy in a box can score against a goal.

_MOST_JOBS = 4000
_TRIES = 3


class Bound(NamedTuple):
    """A box's least score, and what its halves inherit.

    Each of `lines` is a (beta, cost) such that no member has E[R] + beta * excess power under that
    cost. `beta` is where to look for the next.
    """

    score: float = -math.inf
    lines: tuple[tuple[float, float], ...] = ()
    beta: float = math.inf


def has_plain_states(farm: Farm) -> bool:
    """Whether the numbers of jobs and of servers on are the farm's whole state."""
    return set(features(farm)) <= {SLOTS, MAX_STARTING}


class Bounds:
    """Bounds boxes. `work` counts the states of the relaxations solved, times their rows."""

    def __init__(self, farm: Farm, goal: Goal, prices: Prices | None) -> None:
        self.farm, self.goal, self.prices, self.work = farm, goal, prices, 0
        self._busy = farm.busy_power * farm.offered_load

    def __call__(self, box: Box, known: Bound, enough: float) -> Bound:
        """Improve the bound `known` of a larger box, stopping once it reaches `enough`."""
        farm, goal = self.farm, self.goal
        idling = farm.idle_power * max(box.rows[0] - farm.offered_load, 0)
        if goal.limit is not None and self._busy + idling >= enough:
            return Bound(self._busy + idling)
        if not has_plain_states(farm) or goal.percentile is not None or math.isinf(enough):
            return known
        if self.prices:
            least = 1 / farm.service_rate + self.prices.beta * idling
            if least < enough:
                least = self._relaxed(box, self.prices, enough).bound
            return Bound(max(least, known.score))
        if goal.limit is not None:
            return self._least_power(box, known, goal.limit, enough)
        if type(goal.cost) is ProductCost:  # A subclass may be any function.
            return self._least_product(box, known, goal.cost, idling, enough)
        return known

    def _least_power(self, box: Box, known: Bound, limit: float, enough: float) -> Bound:
        """Within the limit, excess power is at least (linear cost - limit) / beta, for any beta."""
        excess, score = enough - self._busy, known.score
        largest = 16 * limit / excess
        beta, factor, was_late = min(known.beta, largest / 8), 3.0, None
        chosen, best = beta, -math.inf
        for _ in range(_TRIES):
            found = self._relaxed(box, Prices(beta, 0.0), limit + beta * excess * (1 + 1e-12))
            if (least := self._busy + (found.bound - limit) / beta) > best:
                chosen, best = beta, least
            if best >= enough:
                break
            late = found.response_time > limit
            factor = factor if was_late in (None, late) else math.sqrt(factor)
            beta, was_late = min(beta / factor if late else beta * factor, largest), late
        return Bound(max(score, best), beta=chosen)

    def _least_product(
        self, box: Box, known: Bound, cost: ProductCost, idling: float, enough: float
    ) -> Bound:
        """A product is least at a corner of the region above the lines. Cut that corner off."""
        lines, score = known.lines or ((0.0, 1 / self.farm.service_rate),), -math.inf
        for tries in itertools.count():
            before = score
            score, time, power = min(
                (time**cost.response * power**cost.power, time, power)
                for time, excess in _corners(lines, idling)
                for power in [self._busy + excess]
            )
            if not before < score < enough or tries == _TRIES or not power:
                break
            beta = cost.power * time / (cost.response * power)
            reach = time * (enough / score) ** min(1 / cost.response, 1) if score else time
            found = self._relaxed(box, Prices(beta, 0.0), 2 * reach + beta * (power - self._busy))
            lines = (*lines[-5:], (beta, found.bound))
            lines = lines if lines[0][0] == 0 else ((0.0, 1 / self.farm.service_rate), *lines)
        return Bound(score, lines)

    def _relaxed(self, box: Box, prices: Prices, enough: float) -> Relaxed:
        farm, (base, top) = self.farm, box.rows
        low, high = (box.member(*point)._rules(farm) for point in (box.low, box.high))
        reach = max(int(low.start.max()), *(at for at in (*box.high, 0) if at < ENDLESS // 2))
        tail = 12 / (1 - farm.offered_load / top)
        jobs = max(reach + top * farm.slots + tail, 1.5 * farm.arrival_rate * enough)
        last, rate = int(min(jobs, _MOST_JOBS)), farm.service_rate
        self.work += last * (top - base + 1) * (top - base + 9)
        found = relaxed(scaled(farm, prices), low, high, box.rows, last, enough * rate)
        return Relaxed(found.bound / rate, found.response_time / rate)


def _corners(lines: tuple[tuple[float, float], ...], least: float) -> list[tuple[float, float]]:
    """Points (time, excess) on the edge of the region above `lines`, with all of its corners."""
    crossings = [(g - h) / (a - b) for (a, g), (b, h) in itertools.combinations(lines, 2) if a != b]
    return [
        (max(cost - beta * excess for beta, cost in lines), excess)
        for excess in (least, *(one for one in crossings if one > least))
    ]
