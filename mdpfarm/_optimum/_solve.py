"""`solve`: the optimal policy, by any of the methods."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, overload

from mdpfarm import _engines
from mdpfarm._catalogue import PolicyLike, as_policy
from mdpfarm._engines import engine_for
from mdpfarm._model import (
    Farm,
    Model,
    Prices,
    prices_for,
    refuse_for_farm,
    refuse_for_model,
    require_clock_for_curve,
    unused_keys,
)
from mdpfarm._optimum._solution import Solution, solution_from
from mdpfarm._policies import Optimal, Policy, Rule
from mdpfarm._support import CutOffWarning, warn_unused

if TYPE_CHECKING:
    from mdpfarm._optimum._model_solution import ModelSolution


@overload
def solve(farm: Farm, **options: Any) -> Solution: ...
@overload
def solve(farm: Model, **options: Any) -> "ModelSolution": ...
def solve(  # type: ignore[misc]
    farm: Farm | Model,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    method: str | None = None,
    max_jobs: int | None = None,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
    cut_offs: Mapping[str, int] | None = None,
    discount_rate: float | None = None,
) -> "Solution | ModelSolution":
    """Find the best rule for turning servers on and off, or the optimum of a declared model.

    The best rule, or policy, has the least cost, which is the mean response time + `beta` * excess
    power + `switch_cost` * switch rate. Excess power is what servers draw while they serve no job,
    and the switch rate is the number that come on per time unit.

    - `farm`: the servers and their traffic, or a `models.Model`, which has a cost of its own.
    - `beta`: the response time that you would give up to save one unit of power. A higher beta
      keeps fewer servers on. The default is 1 / (arrival rate * busy power).
    - `switch_cost`: the weight of the switch rate, for servers that wear when they start.
    - `method`: the default, "exact", puts no limit on the queue. "policy-iteration",
      "value-iteration", "linear-program" and "modified-policy-iteration" cut it off at `max_jobs`,
      or without that raise the cut-off until the answer settles. `max_jobs` alone selects the first
      of those. A farm with phases, a sleep state or no cancelling selects the last.
    - `max_jobs`: the most jobs in the system. A `CutOffWarning` says if it changed the answer.
    - `tolerance`: how far apart the bounds on the cost may be, as a share of it. If they don't come
      that close, `ConvergenceError` is raised.
    - `max_iterations`: the most steps that the method may take.
    - `cut_offs`: for a model, the highest value of an unbounded variable, as in {"jobs": 80}. Those
      that are left out are raised until the answer settles.
    - `discount_rate`: for a model, a cost at time t then counts exp(-rate * t) times, and the total
      takes the place of the long-run average.

    A model's methods are "policy-iteration", the default, "value-iteration" and "linear-program".

    >>> import mdpfarm as mf
    >>> best = mf.solve(mf.Farm(servers=4, arrival_rate=1, setup_time=5), beta=0.5)
    >>> round(best.cost, 3), round(best.metrics.mean_response_time, 3)
    (1.576, 1.214)
    >>> best.turn_on  # With 0, 1, 2 or 3 servers on, more are started from this many jobs up.
    [0, 0, 4, 7]
    """
    if isinstance(farm, Model):
        from mdpfarm._optimum._model_solution import model_solution  # SciPy is slow to load.

        refuse_for_model(beta=beta, switch_cost=switch_cost or None, max_jobs=max_jobs)
        return model_solution(
            farm,
            method=method,
            cut_offs=cut_offs,
            discount_rate=discount_rate,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
    prices = prices_for(farm, beta, switch_cost)
    refuse_for_farm(cut_offs=cut_offs, discount_rate=discount_rate)
    require_clock_for_curve(farm)
    engine, settings = engine_for(farm, method, max_jobs, tolerance, max_iterations)
    warn_unused(*unused_keys(farm))
    answer = engine.optimum(farm, prices, settings)
    for note in answer.warnings:
        warnings.warn(note, CutOffWarning, stacklevel=2)
    return solution_from(farm, prices, settings.method, answer)


def written_out(farm: Farm, policy: Policy, *, stable: bool = True) -> Policy:
    """The policy itself, or for a user's rule its thresholds, or else its table of decisions."""
    if not isinstance(policy, Rule):
        return policy
    steady = dataclasses.replace(farm, tick=None, load_curve=None, load_step=None)
    if ramps := policy._ramps(farm):
        return ramps
    table = _engines.rule_table(steady, policy, stable=stable)  # It refuses a rule that is wrong.
    return policy if farm.tick else table


def resolved(farm: Farm, policy: PolicyLike, prices: Prices) -> Policy:
    """The policy itself, or for "optimal" the one that it stands for."""
    policy = as_policy(policy)
    if isinstance(policy, Optimal):
        return solve(farm, beta=prices.beta, switch_cost=prices.switch_cost).policy
    return policy
