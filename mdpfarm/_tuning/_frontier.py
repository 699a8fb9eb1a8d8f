"""`frontier` and `optimize`: response time against power, over all policies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mdpfarm._model import Farm, Metrics, Prices, beta_meaning, prices_for, unused_keys
from mdpfarm._policies import Policy
from mdpfarm._support import Columns, InputError, Tabular, columns_of, real, warn_unused
from mdpfarm._tuning._best_on_frontier import BestPolicy, best_policy
from mdpfarm._tuning._family_searches import families as family_names
from mdpfarm._tuning._family_searches import roughly_tuned
from mdpfarm._tuning._goals import CostLike, Goal, goal_for
from mdpfarm._tuning._hull import FrontierPoint, Hull
from mdpfarm._tuning._trials import Trials, Tried
from mdpfarm._tuning._tune import Tuning, best_member, checked_wake_rate, require_reachable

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
