"""Relative value iteration."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from mdpfarm._mdp._bounds import cost_bounds, relative_width, residual_ranges
from mdpfarm._mdp._chains import closed_classes
from mdpfarm._mdp._evaluation import ByPair
from mdpfarm._mdp._policy_iteration import policy_iteration
from mdpfarm._mdp._problem import FiniteMDP, least_by_state, owners
from mdpfarm._mdp._solution import MDPSolution, solution, start_matters
from mdpfarm._support import ConvergenceError, Floats, Indices, Ints, kernel, real, report, whole

# Each sweep moves only this share of the way, which makes every chain aperiodic.
_DAMPING = 0.9
# Sweeps run in compiled batches of about this many steps, so that Ctrl-C is heard between them.
_BATCH_WORK = 20_000_000

# The sweeps have stalled if four times as many leave this share of the gap between the bounds.
_STALLED = 0.9

# Runs a number of sweeps on the values in place, and returns what one more would add to each.
Sweeps = Callable[[Floats, int], Floats]


def relative_value_iteration(
    mdp: FiniteMDP, *, tolerance: float = 1e-8, max_iterations: int = 10_000_000
) -> MDPSolution:
    """Find the policy with the best long-run average per step, by repeated sweeps over the states.

    Periodic chains are fine. Where rounding or rare moves stall the sweeps, policy iteration
    finishes from their policy.

    - `mdp`: the model.
    - `tolerance`: how far apart the bounds on the average may be, as a share of it.
    - `max_iterations`: the most sweeps to make before raising `ConvergenceError`.

    >>> from mdpfarm import mdp
    >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
    >>> model = mdp.FiniteMDP.from_arrays(transitions=[stay, swap], costs=[[3, 4], [1, 2]])
    >>> round(mdp.relative_value_iteration(model).cost, 3)
    1.0
    """
    tolerance = real("tolerance", tolerance)
    run, values = _Run(mdp, tolerance), np.zeros(mdp.size)
    try:
        low, high, _ = iterate(run.sweeps, values, mdp.transitions.nnz, tolerance, max_iterations)
    except ConvergenceError:
        if run.done >= max_iterations:
            raise
        policy = mdp.bellman_step(values)[1]
        if costs := _differing_costs(mdp, policy, values, tolerance):
            raise start_matters(mdp, *costs) from None
        classes = closed_classes(mdp.transitions[policy])
        low, high = cost_bounds(mdp, policy, values, tolerance, classes)
        if not relative_width(low, high) <= tolerance:
            found = policy_iteration(mdp, start=ByPair(policy), tolerance=tolerance)
            return dataclasses.replace(found, iterations=run.done + found.iterations)
    gain = np.full(mdp.size, low / 2 + high / 2)
    return solution(mdp, mdp.bellman_step(values)[1], gain, values, (low, high), run.done)


class _Run:
    """Sweeps that keep count, and give up once they stall."""

    def __init__(self, mdp: FiniteMDP, tolerance: float) -> None:
        self.mdp, self.tolerance = mdp, tolerance
        self.done, self._check_at, self._gap = 0, 1000, math.inf

    def sweeps(self, values: Floats, count: int) -> Floats:
        """Sweep, and return the two bounds."""
        mdp, matrix = self.mdp, self.mdp.transitions
        _sweeps(mdp.states, mdp.costs, matrix.indptr, matrix.indices, matrix.data, values, count)
        self.done += count
        stepped, policy = mdp.bellman_step(values)
        low, high = float((stepped - values).min()), float((stepped - values).max())
        if relative_width(low, high) <= self.tolerance or self.done >= self._check_at:
            low, high = cost_bounds(mdp, policy, values, self.tolerance)
        if self.done >= self._check_at and not relative_width(low, high) <= self.tolerance:
            # News takes up to a sweep for each state to cross the MDP, so a pause isn't a stall.
            if not high - low < _STALLED * self._gap and (
                self.done > 10 * mdp.size or _differing_costs(mdp, policy, values, self.tolerance)
            ):
                raise ConvergenceError("value iteration has stalled.")
            self._check_at, self._gap = 4 * self.done, high - low
        return np.array([low, high])


def iterate(
    sweeps: Sweeps, values: Floats, work: int, tolerance: float, limit: int
) -> tuple[float, float, int]:
    """Sweep until the bounds meet; `work` is one sweep's. Returns them and the sweeps taken."""
    tolerance, limit = real("tolerance", tolerance), whole("max iterations", limit, least=1)
    done = 0
    while True:
        batch = min(16 + done // 8, max(_BATCH_WORK // work, 1), limit - done)
        change = sweeps(values, batch)
        done += batch
        low, high = float(change.min()), float(change.max())
        width = relative_width(low, high)
        if width <= tolerance:
            return low, high, done
        report(f"Value iteration on {values.size:,} states: {done:,} sweeps, error {width:.1e}")
        if done >= limit or not high - low > 2.0**-50 * abs(values).max():
            remedy = "Raise max_iterations" if done >= limit else "Use a larger tolerance"
            raise ConvergenceError(
                f"after {done:,} sweeps, value iteration has the cost only to {width:.2g} "
                f"relative, not {tolerance:g}. {remedy}, or policy iteration."
            )


def _differing_costs(
    mdp: FiniteMDP, policy: Ints, values: Floats, tolerance: float
) -> tuple[float, float] | None:
    """Bounds that prove that two parts of the MDP have different optimal costs, if these do."""
    below, above = residual_ranges(mdp.transitions, mdp.states, mdp.costs, values)
    least, most = least_by_state(mdp, below)[0], above[policy]
    dearest = max(least[part].min() for part in closed_classes(owners(mdp) @ mdp.transitions))
    cheapest = min(most[part].max() for part in closed_classes(mdp.transitions[policy]))
    return (cheapest, dearest) if relative_width(cheapest, dearest) > tolerance else None


@kernel
def _sweeps(
    states: Ints,
    costs: Floats,
    ends: Indices,
    to: Indices,
    chance: Floats,
    values: Floats,
    count: int,
) -> None:
    best = np.empty(len(values))
    for _ in range(count):
        for state in range(len(values)):
            best[state] = np.inf
        for pair in range(len(costs)):
            total = costs[pair]
            for entry in range(ends[pair], ends[pair + 1]):
                total += chance[entry] * values[to[entry]]
            best[states[pair]] = min(best[states[pair]], total)
        drift = best[0] - values[0]
        for state in range(len(values)):
            values[state] += _DAMPING * (best[state] - values[state] - drift)
