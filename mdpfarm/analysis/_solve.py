"""`solve`: the optimal policy, by any of the four methods."""

import warnings

from mdpfarm.analysis._choices import thresholds_of
from mdpfarm.analysis._solution import Evidence, Solution
from mdpfarm.exact._optimum import Optimum, optimum
from mdpfarm.model._costs import prices_for, scaled
from mdpfarm.model._errors import CutOffWarning
from mdpfarm.model._farm import Farm
from mdpfarm.model._methods import checked_settings
from mdpfarm.model._metrics import metrics_from
from mdpfarm.policies import Thresholds


def solve(
    farm: Farm,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    method: str | None = None,
    max_jobs: int | None = None,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
) -> Solution:
    """Find the policy that minimises E[R] + beta * excess power + switch_cost * switch rate.

    `beta` defaults to 1 / (arrival rate * busy power). The default `method`, "exact", solves the
    unbounded queue. "policy-iteration", "value-iteration" and "linear-program" solve the queue cut
    off at `max_jobs`, or without it grow the cut-off until the answer settles. `max_jobs` alone
    selects policy iteration.

    Raises `ConvergenceError` unless the cost's bounds are within the relative `tolerance`. Warns
    with `CutOffWarning` if `max_jobs` changed the answer.
    """
    prices = prices_for(farm, beta, switch_cost)
    method, max_jobs, tolerance, limit = checked_settings(
        method, max_jobs, tolerance, max_iterations
    )
    problem, time_unit = scaled(farm, prices), 1 / farm.service_rate
    notes: tuple[str, ...] = ()
    if method == "exact":
        evidence = Evidence(problem, optimum(problem, tolerance, limit))
    else:
        from mdpfarm.analysis._cut_off import solve_cut, solve_growing  # SciPy is slow to load.

        if max_jobs is None:
            evidence = solve_growing(problem, method, tolerance, limit)
        else:
            evidence, notes = solve_cut(problem, max_jobs, method, tolerance, limit, time_unit)

    solved, edge_mass = evidence.solved, None
    if isinstance(solved, Optimum):
        turn_on, turn_off = solved.on.tolist(), solved.off[1:].tolist()
        jobs, idle, setup = solved.means
        metrics = metrics_from(farm, jobs=jobs, busy=farm.offered_load, idle=idle, setup=setup)
    else:
        turn_on, turn_off = thresholds_of(evidence.choices())
        metrics = metrics_from(farm, **solved.means())
        max_jobs, edge_mass = solved.law.shape[1] - 1, float(solved.law[:, -1].sum())
    for note in notes:
        warnings.warn(note, CutOffWarning, stacklevel=2)
    return Solution(
        farm=farm,
        beta=prices.beta,
        switch_cost=prices.switch_cost,
        method=method,
        cost=solved.gain * time_unit,
        cost_bounds=(solved.bounds[0] * time_unit, solved.bounds[1] * time_unit),
        policy=Thresholds(turn_on=turn_on, turn_off=turn_off),
        metrics=metrics,
        iterations=solved.iterations,
        max_jobs=max_jobs,
        edge_mass=edge_mass,
        warnings=notes,
        _evidence=evidence,
    )
