"""The least that any policy in a box can score against a goal."""

import itertools
import math
from typing import NamedTuple

from mdpfarm._model import MAX_STARTING, SLOTS, Farm, Prices, features, scaled
from mdpfarm._tuning._boxes import ENDLESS, Box
from mdpfarm._tuning._goals import Goal, ProductCost
from mdpfarm._tuning._relaxation import Relaxed, relaxed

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
