"""`frontier` and `optimize`: response time against power, over all policies."""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mdpfarm._engines import shares_of_rows
from mdpfarm._model import (
    MAX_STARTING,
    SLOTS,
    Farm,
    Metrics,
    Prices,
    beta_meaning,
    prices_for,
    require_only,
    unused_keys,
)
from mdpfarm._optimum import solve
from mdpfarm._policies import BulkSetup, Policy, StaggeredThreshold, Static, Thresholds, rules_for
from mdpfarm._support import (
    Columns,
    InputError,
    SizeLimitError,
    Tabular,
    columns_of,
    listening,
    real,
    reporter,
    warn_unused,
)
from mdpfarm._tuning._family_searches import PROVEN, branch_and_bound, roughly_tuned, tuned
from mdpfarm._tuning._family_searches import families as family_names
from mdpfarm._tuning._goals import CostLike, Goal, MeansOnlyError, ProductCost, goal_for
from mdpfarm._tuning._line_search import descend_each, lower
from mdpfarm._tuning._trials import Trials, Tried
from mdpfarm._tuning._tune import (
    Tuning,
    best_member,
    checked_wake_rate,
    measured,
    require_reachable,
)

# The corners of the frontier of response time against power, found as they are needed.
#
# Randomising between policies reaches every mixture of their metrics, so the reachable pairs form a
# convex set. Its lower-left boundary is the frontier, and the optimum of each beta is a corner of
# it. Between two known corners the frontier lies in a triangle: under their chord, and above the
# two lines of equal cost through them. Solving at the chord's own slope finds a corner in between,
# or proves that the chord is an edge (the method of Aneja and Nair).

# A chord that no policy beats by this share of the cost is an edge.
_EDGE = 1e-11


@dataclass(frozen=True, kw_only=True)
class FrontierPoint(Tabular):
    """A corner of the frontier: the optimal policy at `beta`."""

    beta: float
    policy: Thresholds = field(repr=False)
    metrics: Metrics

    _headline = "beta mean_response_time mean_power"

    def _note(self) -> str:
        return beta_meaning(self.beta)

    @property
    def mean_response_time(self) -> float:
        """As in `metrics`."""
        return self.metrics.mean_response_time

    @property
    def mean_power(self) -> float:
        """As in `metrics`."""
        return self.metrics.mean_power

    def to_dict(self) -> dict[str, object]:
        """One entry of `points` in the JSON output."""
        means = {"mean_response_time": self.mean_response_time, "mean_power": self.mean_power}
        return {"beta": self.beta, **means, "excess_power": self.metrics.excess_power}


Pair = tuple[FrontierPoint, FrontierPoint]


class Hull:
    """The corners found so far, by rising beta. Pairs of neighbours are its stretches."""

    def __init__(self, farm: Farm, first_beta: float) -> None:
        require_only(farm, "the frontier", SLOTS, MAX_STARTING, remedy="Use solve at several betas")
        self.farm, self.solves = farm, 0
        self.points: list[FrontierPoint] = []
        self._edges: set[tuple[float, float]] = set()
        self._add(0.0)
        self._add(first_beta)

    @property
    def complete(self) -> bool:
        """Whether the last corner wastes no power, so that none lies beyond it."""
        last = self.points[-1].metrics
        return last.excess_power <= 1e-14 * last.mean_power

    def extend(self, beta: float | None = None) -> None:
        """Add a corner beyond the last."""
        self._add(beta or 4 * self.points[-1].beta)

    def stretches(self) -> list[Pair]:
        """Each pair of neighbouring corners."""
        return list(itertools.pairwise(self.points))

    def slack(self, pair: Pair) -> float:
        """The share of the cost, at the chord's slope, by which a policy could beat the chord."""
        (fast, lean), (left, right) = _spans(pair), pair
        if (left.beta, right.beta) in self._edges or min(fast, lean) <= 0:
            return 0.0
        beta = fast / lean
        time, excess = self.apex(pair)
        return max(1 - (time + beta * excess) / left.metrics.cost(beta=beta), 0.0)

    def apex(self, pair: Pair) -> tuple[float, float]:
        """The response time and excess power at the triangle's third corner."""
        (fast, lean), (left, right) = _spans(pair), pair
        if (left.beta, right.beta) in self._edges or min(fast, lean) <= 0:
            saved = 0.0
        else:
            saved = min(max((right.beta * lean - fast) / (right.beta - left.beta), 0.0), lean)
        return left.mean_response_time + left.beta * saved, left.metrics.excess_power - saved

    def split(self, pair: Pair) -> None:
        """Look for a corner between two neighbours."""
        (fast, lean), (left, right) = _spans(pair), pair
        beta = fast / lean
        if left.beta < beta < right.beta:
            point = self._solved(beta)
            if point.metrics.cost(beta=beta) < left.metrics.cost(beta=beta) * (1 - _EDGE):
                bisect.insort(self.points, point, key=lambda known: known.beta)
                return
        self._edges.add((left.beta, right.beta))

    def refine(self, tolerance: float, wanted: Callable[[Pair], bool] = lambda _: True) -> None:
        """Split the `wanted` stretches until none has more slack than `tolerance`."""
        while loose := [p for p in self.stretches() if wanted(p) and self.slack(p) > tolerance]:
            for pair in loose:
                self.split(pair)

    def _add(self, beta: float) -> None:
        self.points.append(self._solved(beta))

    def _solved(self, beta: float) -> FrontierPoint:
        self.solves += 1
        tell, prefix = reporter(), f"Frontier, corner {self.solves} at beta {beta:.3g}"
        with listening(lambda message: tell(f"{prefix}. {message}")):
            best = solve(self.farm, beta=beta)
        assert isinstance(best.policy, Thresholds)
        return FrontierPoint(beta=beta, policy=best.policy, metrics=best.metrics)


def _spans(pair: Pair) -> tuple[float, float]:
    """The response time that the right corner adds, and the power that it saves."""
    left, right = pair[0].metrics, pair[1].metrics
    return (
        right.mean_response_time - left.mean_response_time,
        left.excess_power - right.excess_power,
    )


# The best of all policies under a well-formed cost or a response-time limit.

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


# `frontier` and `optimize`: response time against power, over all policies.

# The frontier is drawn out to this many times the default beta.
_REACH = 100
# Families are tuned at these shares of the largest beta.
_FAMILY_BETAS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)

Curve = tuple[tuple[Policy, Metrics], ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Frontier(Tabular):
    """The least mean power for each mean response time.

    `points` are exact corners, fastest first. At no beta up to the last one's does any policy beat
    the best of them by more than the share `error` of the cost. `curves` has, for each family, its
    members that no other member tried beats on both counts. If a goal was given, `best` is the
    best policy for it, and `families` are the families tuned for it, best first.
    """

    farm: Farm
    points: tuple[FrontierPoint, ...]
    error: float
    curves: Mapping[str, Curve]
    max_response_time: float | None
    percentile: float | None
    best: BestPolicy | None
    families: tuple[Tuning, ...]

    _headline = "farm.servers points error max_response_time percentile best"

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm frontier`."""
        return {
            "farm": self.farm.to_dict(),
            "points": [point.to_dict() for point in self.points],
            "error": self.error,
            "curves": {
                family: [
                    {
                        "policy": str(policy),
                        "mean_response_time": metrics.mean_response_time,
                        "mean_power": metrics.mean_power,
                    }
                    for policy, metrics in curve
                ]
                for family, curve in self.curves.items()
            },
            "max_response_time": self.max_response_time,
            "percentile": self.percentile,
            "best": self.best.to_dict() if self.best else None,
            "families": [family.to_dict() for family in self.families],
        }

    def _frame(self) -> Columns:
        return columns_of(self.points)

    def _legend(self) -> str:
        return f"Each row is the optimum at its beta. {beta_meaning(self.points[-1].beta)}"

    def _leading(self) -> tuple[str, ...]:
        return "beta", "mean_response_time", "mean_power", "excess_power", "switch_rate"


def frontier(
    farm: Farm,
    *,
    max_beta: float | None = None,
    tolerance: float = 1e-4,
    cost: CostLike | None = None,
    max_response_time: float | str | None = None,
    percentile: float | None = None,
    wake_rate: float | str | None = None,
    families: bool = True,
) -> Frontier:
    """Find the least power that each mean response time needs.

    The result, the Pareto frontier, is a list of optimal policies from the fastest to the most
    frugal. Each is the answer of `solve` at one beta, the weight of power.

    - `farm`: the servers and their traffic.
    - `max_beta`: the highest beta, by default 100 times that of `solve`. The lowest is 0.
    - `tolerance`: policies are added until no other can beat them by this share of the cost.
    - `cost`, `max_response_time`, `percentile`: a goal to find the best policy for, as in
      `optimize`.
    - `wake_rate`: adds the sleep family, as in `compare`.
    - `families`: whether to trace the simple kinds of policy too. They take most of the time.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=2, arrival_rate=1, setup_time=5)
    >>> points = mf.frontier(farm, max_beta=10, families=False).points
    >>> for point in points[0], points[-1]:
    ...     print(f"response time {point.mean_response_time:.2f}, power {point.mean_power:.2f}")
    response time 1.33, power 1.60
    response time 3.50, power 1.20
    """
    default = prices_for(farm, None).beta
    goal, wake_rate = goal_for(cost, max_response_time, percentile), checked_wake_rate(wake_rate)
    max_beta = _REACH * default if max_beta is None else real("max beta", max_beta)
    tolerance = real("tolerance", tolerance, zero=True)
    if goal:
        require_reachable(farm, goal)
    hull = Hull(farm, max_beta)
    warn_unused(
        *unused_keys(farm, sleeps=wake_rate and families),
        ("wake_rate", wake_rate and not families, "the families are left out"),
    )
    hull.refine(tolerance)

    curves, rivals = {}, []
    for name in family_names(wake_rate) if families else ():
        tried: Tried = {}
        for prices in (Prices(share * max_beta, 0.0) for share in _FAMILY_BETAS):
            trials = Trials(farm, Goal(prices.cost), tried)
            trials(roughly_tuned(name, trials, prices, wake_rate)[0])
        if goal and (rival := best_member(farm, name, goal, wake_rate, tried)):
            rivals.append(rival)
        curves[name] = _undominated(tried)
    best = best_policy(hull, goal, rivals) if goal else None
    hull.refine(tolerance)
    return Frontier(
        farm=farm,
        points=_distinct(hull.points),
        error=max(map(hull.slack, hull.stretches())),
        curves=curves,
        max_response_time=goal.limit if goal else None,
        percentile=goal.percentile if goal else None,
        best=best,
        families=tuple(sorted(rivals, key=lambda rival: rival.cost)),
    )


def optimize(
    farm: Farm,
    *,
    cost: CostLike | None = None,
    max_response_time: float | str | None = None,
    percentile: float | None = None,
) -> BestPolicy:
    """Find the best of all policies for a goal, solving only as much of the frontier as it needs.

    - `farm`: the servers and their traffic.
    - `cost`: what to minimise. It is "erp" (mean power times mean response time), a `ProductCost`,
      or a function of the `Metrics` that depends only on those two means, and never falls as they
      rise. One that reads the variance or a percentile gets a local search, with no bound.
    - `max_response_time`: asks instead for the least mean power that keeps the mean response time
      within this limit.
    - `percentile`: puts that limit on a percentile, such as 95, in place of the mean.

    >>> import mdpfarm as mf
    >>> best = mf.optimize(mf.Farm(servers=3, arrival_rate=1, setup_time=5), max_response_time=1.2)
    >>> round(best.metrics.mean_response_time, 2), round(best.metrics.mean_power, 2)
    (1.2, 1.9)
    """
    beta, goal = prices_for(farm, None).beta, goal_for(cost, max_response_time, percentile)
    if goal is None:
        raise InputError("there is nothing to optimise. Give cost or max_response_time.")
    require_reachable(farm, goal)
    warn_unused(*unused_keys(farm))
    return best_policy(Hull(farm, beta), goal, [])


def _undominated(tried: Tried) -> Curve:
    known = [(policy, metrics) for policy, metrics in tried.items() if metrics]
    known.sort(key=lambda entry: (entry[1].mean_response_time, entry[1].mean_power))
    kept, least = [], math.inf
    for policy, metrics in known:
        if metrics.mean_power < least * (1 - 1e-9):
            kept.append((policy, metrics))
            least = metrics.mean_power
    return tuple(kept)


def _distinct(points: list[FrontierPoint]) -> tuple[FrontierPoint, ...]:
    """Several betas can share one corner."""
    kept = points[:1]
    for point in points[1:]:
        if point.metrics.excess_power < kept[-1].metrics.excess_power * (1 - 1e-12):
            kept.append(point)
    return tuple(kept)
