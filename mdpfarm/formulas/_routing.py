"""Random routing over two like servers, each with its own queue and policy (Maccio).

Each server sees Poisson arrivals, so its best policy for a given split has a closed form. Only
the split is searched for.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from mdpfarm._model import Farm
from mdpfarm._support import ConvergenceError, Tabular, real, shown
from mdpfarm.formulas._server import Server, ServerOptimum, least_weighted_sum

_GRID_POINTS = 201


@dataclass(frozen=True, kw_only=True)
class Routing(Tabular):
    """The best split: `share` of the jobs, at most half, go to `light` and the rest to `heavy`.

    `light` is None when that server gets no jobs and stays off. The means cover both servers.
    """

    share: float
    light: ServerOptimum | None
    heavy: ServerOptimum
    cost: float
    mean_response_time: float
    mean_power: float

    _headline = "share cost mean_response_time mean_power"


def best_routing(
    farm: Farm,
    *,
    power_weight: float,
    service_second_moment: float | None = None,
    setup_second_moment: float | None = None,
) -> Routing:
    """The best way to split jobs at random between two servers, each with its own queue and policy.

    - `farm`: a farm of two servers.
    - `power_weight`: the cost is the mean number of jobs + this weight * mean power.
    - `service_second_moment`, `setup_second_moment`: as in `single_server`.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=2, arrival_rate=1.9, service_time=0.5, setup_time=5)
    >>> split = mf.formulas.best_routing(farm, power_weight=22)
    >>> round(split.share, 3), split.light.turn_on_at
    (0.103, 5)
    """
    pair = Server.of(farm, service_second_moment, setup_second_moment, servers=2)
    weight = real("power weight", power_weight, zero=True)

    def cost(share: float) -> float:
        stable = (1 - share) * farm.offered_load < 1 - 1e-15
        return _route(pair, weight, float(share)).cost if stable else math.inf

    shares = np.linspace(max(0.0, 1 - 1 / farm.offered_load), 0.5, _GRID_POINTS).tolist()
    costs = [cost(share) for share in shares]
    best_cost, best_share = min(zip(costs, shares, strict=True))
    if not math.isfinite(best_cost):
        raise ConvergenceError(
            f"no split has a finite cost at load {shown(farm.load)} and power weight "
            f"{shown(weight)}. Lower the arrival rate or the weight."
        )
    # Each pair of policies has its own dip, and the lowest on the grid may not be the deepest.
    for at, here in enumerate(costs):
        low, high = max(at - 1, 0), min(at + 1, _GRID_POINTS - 1)
        if math.isfinite(here) and here <= min(costs[low], costs[high]):
            bounds = shares[low], shares[high]
            dip = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-12})
            if not dip.success:
                raise ConvergenceError(
                    f"the search near share {shown(shares[at])} didn't settle. "
                    "Give the rates and powers in units that bring them nearer to 1."
                )
            # The margin keeps shares of exactly 0 and 1/2 from losing to rounding.
            if dip.fun < best_cost * (1 - 1e-13):
                best_cost, best_share = float(dip.fun), float(dip.x)
    return _route(pair, weight, best_share)


def _route(pair: Server, weight: float, share: float) -> Routing:
    total = pair.farm.arrival_rate

    def best(rate: float) -> ServerOptimum:
        # By Little's law, jobs + weight * power is rate * (E[R] + weight / rate * power).
        return least_weighted_sum(pair.fed_at(rate), weight / rate, 0.0)

    light = best(share * total) if share else None
    heavy = best((1 - share) * total)
    used = [server.metrics for server in (light, heavy) if server]
    jobs = sum(metrics.mean_jobs for metrics in used)
    power = sum(metrics.mean_power for metrics in used)
    return Routing(
        share=share,
        light=light,
        heavy=heavy,
        cost=jobs + weight * power,
        mean_response_time=jobs / total,
        mean_power=power,
    )
