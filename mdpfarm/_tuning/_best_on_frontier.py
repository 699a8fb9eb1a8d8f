"""The best of all policies under a well-formed cost or a response-time limit."""

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from mdpfarm._engines import shares_of_rows
from mdpfarm._model import Metrics
from mdpfarm._policies import BulkSetup, Policy, StaggeredThreshold, Static, Thresholds, rules_for
from mdpfarm._support import SizeLimitError, Tabular
from mdpfarm._tuning._branching import PROVEN, branch_and_bound
from mdpfarm._tuning._descent import descend_each, lower
from mdpfarm._tuning._family_searches import tuned
from mdpfarm._tuning._goals import Goal, MeansOnlyError, ProductCost
from mdpfarm._tuning._hull import FrontierPoint, Hull, Pair
from mdpfarm._tuning._trials import Trials
from mdpfarm._tuning._tune import Tuning, measured

_MOST_SOLVES = 300
_MOST_EXTENSIONS = 12
_STAIRS = 32
_ROWS_NUDGED = 3
# Corners that only start a local search are found to this share of the cost.
_ROUGH = 1e-3
# Each server adds two thresholds, so on more than this many, branching gets nowhere.
_MOST_BRANCHED = 6


@dataclass(frozen=True, kw_only=True)
class BestPolicy(Tabular):
    """The best deterministic policy found for a goal. Under a limit, the cost is the mean power.

    No policy, even a randomised one, costs less than `lower_bound`; under a limit on the mean,
    mixing two neighbouring corners of the frontier reaches it. `proven` says that the cost is
    within 1e-8 of it. A percentile limit has no bound, nor has a cost that reads the variance or a
    percentile.

    `proven_among_thresholds` is the weaker claim that no policy with one turn-on and one turn-off
    threshold for each server is better by over 1e-8 of the cost.
    """

    policy: Policy = field(repr=False)
    cost: float
    metrics: Metrics
    lower_bound: float | None
    proven: bool
    proven_among_thresholds: bool = False

    _headline = "policy cost metrics.mean_response_time metrics.mean_power proven"

    def to_dict(self) -> dict[str, object]:
        """The `best` object of the JSON output."""
        return {
            "policy": str(self.policy),
            **(self.policy._stored() if isinstance(self.policy, Thresholds) else {}),
            "cost": self.cost,
            "lower_bound": self.lower_bound,
            "proven": self.proven,
            "proven_among_thresholds": self.proven_among_thresholds,
            "metrics": self.metrics.to_dict(),
        }


def best_policy(hull: Hull, goal: Goal, rivals: list[Tuning]) -> BestPolicy:
    """Search along the frontier. One of the tuned `rivals` is returned if it does better."""
    bound = None
    if goal.limit is None:
        try:
            policy, bound = _least_cost(hull, goal)
        except MeansOnlyError:
            policy = _least_cost_beyond_means(hull, goal)
    elif goal.percentile is None:
        policy, bound = _least_power(hull, goal, goal.limit)
    else:
        policy = _least_power_by_percentile(hull, goal)
    trials, settled = Trials(hull.farm, goal), False
    if goal.limit and not _reaches(trials(policy), bound):
        if hull.farm.servers <= _MOST_BRANCHED:
            policy, settled = branch_and_bound(trials, Thresholds.family, policy, None)
        if not settled and isinstance(policy, Thresholds):
            rows = _ROWS_NUDGED if goal.percentile else 2 * _ROWS_NUDGED
            policy = min(policy, _nudged(trials, policy, rows), key=trials)
    cost, metrics = goal.measure(hull.farm, policy, measured(hull.farm, policy, goal))
    for rival in rivals:
        if rival.same_hardware and lower(rival.cost, cost):
            policy, cost, metrics = rival.policy, rival.cost, rival.metrics
    return BestPolicy(
        policy=policy,
        cost=cost,
        metrics=metrics,
        lower_bound=None if bound is None else min(bound, cost),
        proven=_reaches(cost, bound),
        proven_among_thresholds=settled or _reaches(cost, bound),
    )


def _reaches(cost: float, bound: float | None) -> bool:
    return bound is not None and cost - bound <= PROVEN * abs(cost)


def _least_cost(hull: Hull, goal: Goal) -> tuple[Policy, float]:
    """Branch and bound: always split the stretch whose triangle could hold the lowest cost."""
    floor, first, extensions = (
        functools.cache(functools.partial(_floor, hull, goal)),
        hull.solves,
        0,
    )
    while True:
        best = min(hull.points, key=lambda point: goal.value(point.metrics))
        cost, beyond = goal.value(best.metrics), _floor_beyond(hull, goal)
        floors = {pair: floor(pair, hull.apex(pair)) for pair in hull.stretches()}
        enough = cost - PROVEN * abs(cost)
        open_ = [pair for pair, low in floors.items() if low < enough and hull.slack(pair) > 0]
        if hull.solves - first < _MOST_SOLVES and open_:
            hull.split(min(open_, key=floors.__getitem__))
        elif beyond < enough and extensions < _MOST_EXTENSIONS and _extended(hull):
            extensions += 1
        else:
            return best.policy, min(beyond, *floors.values())


def _least_cost_beyond_means(hull: Hull, goal: Goal) -> Policy:
    """A local search from the best corner, against tuned families. Corners minimise only means."""
    trials = Trials(hull.farm, goal)
    for _ in range(_MOST_EXTENSIONS):
        hull.refine(_ROUGH)
        corner = min((point.policy for point in hull.points), key=trials)
        if lower(trials(corner), trials(hull.points[-1].policy)) or not _extended(hull):
            break
    families = Static, BulkSetup, StaggeredThreshold
    rivals = (tuned(one.family, Trials(hull.farm, goal), None, None)[0] for one in families)
    return min(corner, _nudged(trials, corner), *rivals, key=trials)


def _floor(hull: Hull, goal: Goal, pair: Pair, apex: tuple[float, float]) -> float:
    return _least_along(hull, goal, [_place(pair[0]), apex, _place(pair[1])])


def _floor_beyond(hull: Hull, goal: Goal) -> float:
    """Past the last corner, the frontier is above its line of equal cost, down to no excess."""
    time, excess = _place(hull.points[-1])
    return _least_along(hull, goal, [(time, excess), (time + hull.points[-1].beta * excess, 0.0)])


def _least_along(hull: Hull, goal: Goal, path: list[tuple[float, float]]) -> float:
    """A lower bound on the cost along a falling path of (response time, excess power)."""
    if type(goal.cost) is not ProductCost:  # All that is known is that it never falls.
        steps = np.concatenate(
            [np.linspace(a, b, _STAIRS + 1) for a, b in itertools.pairwise(path)]
        )
        path = list(zip(steps[:-1, 0].tolist(), steps[1:, 1].tolist(), strict=True))
    known, busy = hull.points[0].metrics, hull.farm.busy_power * hull.farm.offered_load
    unknown = dataclasses.replace(
        known, mean_idle=math.nan, mean_setup=math.nan, switch_rate=math.nan
    )
    return min(
        goal.value(
            dataclasses.replace(
                unknown,
                mean_response_time=time,
                mean_jobs=time * hull.farm.arrival_rate,
                mean_power=busy + excess,
                excess_power=excess,
            )
        )
        for time, excess in path
    )


def _place(point: FrontierPoint) -> tuple[float, float]:
    return point.mean_response_time, point.metrics.excess_power


def _extended(hull: Hull) -> bool:
    if hull.complete:
        return False
    try:
        hull.extend()
    except SizeLimitError:
        return False
    return True


def _least_power(hull: Hull, goal: Goal, limit: float) -> tuple[Policy, float]:
    """Find the frontier's edge over the limit; then nudge its corners to use up the slack."""
    while hull.points[-1].mean_response_time <= limit and not hull.complete:
        hull.extend()
    hull.refine(0.0, lambda pair: pair[0].mean_response_time <= limit < pair[1].mean_response_time)
    # At the least possible limit, rounding can put even always-on a hair over it.
    at = max((k for k, one in enumerate(hull.points) if one.mean_response_time <= limit), default=0)
    left, right = hull.points[at], hull.points[min(at + 1, len(hull.points) - 1)]
    if not left.mean_response_time <= limit < right.mean_response_time:
        return left.policy, left.mean_power
    share = (limit - left.mean_response_time) / (right.mean_response_time - left.mean_response_time)
    trials = Trials(hull.farm, goal)
    found = min((_nudged(trials, corner.policy) for corner in (left, right)), key=trials)
    return found, left.mean_power + share * (right.mean_power - left.mean_power)


def _least_power_by_percentile(hull: Hull, goal: Goal) -> Policy:
    """Bisect for the last corner that keeps the limit. Corners minimise the mean, not the tail."""
    trials = Trials(hull.farm, goal)
    while trials.meets(hull.points[-1].policy) and _extended(hull):
        pass
    while True:
        good, bad = 0, len(hull.points)
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (
                (middle, bad) if trials.meets(hull.points[middle].policy) else (good, middle)
            )
        if (
            bad == len(hull.points)
            or hull.slack(pair := (hull.points[good], hull.points[bad])) < 1e-8
        ):
            return _nudged(trials, hull.points[good].policy)
        hull.split(pair)


def _nudged(trials: Trials, start: Thresholds, most_rows: int = _ROWS_NUDGED) -> Thresholds:
    """A local search over the thresholds into and out of the likeliest rows."""
    servers = len(start.turn_off)
    known = [jobs if isinstance(jobs, int) else 0 for jobs in start.turn_on] + list(start.turn_off)
    weight = np.array(shares_of_rows(trials.farm, rules_for(start, trials.farm)))
    rows = [int(row) for row in np.argsort(-weight)[:most_rows] if weight[row] > 1e-3]
    free = sorted(
        {row for row in rows if row < servers}
        | {servers + row - down for row in rows for down in (0, 1) if 0 <= row - down < servers}
    )

    def policy(*values: int) -> Thresholds:
        changed = known.copy()
        for at, jobs in zip(free, values, strict=True):
            changed[at] = jobs
        off = list(itertools.accumulate(changed[servers:], max))
        return Thresholds(turn_on=changed[:servers], turn_off=off)

    limits = [(-(at >= servers), 2 * known[at] + 20) for at in free]
    return policy(
        *descend_each(lambda *at: trials(policy(*at)), [known[at] for at in free], limits)
    )
