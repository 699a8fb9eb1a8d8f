"""Policy iteration and relative value iteration, on a declared model at given cut-offs.

Policy iteration is Howard's (Puterman, Markov Decision Processes, 1994, sections 8.6 and 8.7), with
both of its steps done along the grid's lines. Relative value iteration is White's, on the
uniformized chain (sections 8.5.5 and 11.5).

Neither is trusted. Each only proposes values, and stops when the bounds of `_bellman` meet.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._declared._bellman import (
    Bounds,
    Policy,
    Table,
    greedy,
    improve_lines,
    rate_range,
    step,
)
from mdpfarm._engines._declared._chain import Chain, down_and_up
from mdpfarm._mdp import closed_classes
from mdpfarm._support import ConvergenceError, Floats, InputError, report

# Two discounts on the change of the values, as shares of the slowest rate. A line is improved with
# a horizon of a few slow events, lest it overshoot. A policy is evaluated with a far longer one.
_IMPROVING_DAMPING, _EVALUATING_DAMPING = 0.5, 1e-4
# The least discount, as a share of the fastest rate. Slower changes are lost in the rounding.
_LEAST_DAMPING = 1e-19
# The most restarts of GMRES in one evaluation.
_MOST_ROUNDS = 32
# How much an evaluation cuts the error. It does better once the bounds are `_NEARLY` closed.
_ROUGH, _FINE, _NEARLY = 1e-2, 1e-4, 1e-5
# Aiming this far past the tolerance settles the actions that nearly tie.
_MARGIN = 30
# Policy iteration gives up after this many steps that narrow neither the bounds nor the gain.
_PATIENCE = 25
# Uniformizing a little faster than any state is left makes every policy's chain aperiodic.
APERIODIC = 1.05
# Sweeps run in batches of about this many state updates, so that Ctrl-C is heard between them.
_BATCH_WORK = 5_000_000


class StartMatters(InputError):
    """The cost depends on the starting state."""


class Converged(NamedTuple):
    """An optimal policy, and bounds on its gain that hold for every option."""

    policy: Policy
    bounds: tuple[float, float]
    iterations: int


def policy_iteration(
    table: Table, values: Floats, gain: float, policy: Policy | None, tolerance: float, limit: int
) -> Converged:
    """Improve on the guesses: `values`, in place, `gain`, and `policy` if there is one.

    A policy on the way can have several recurrent classes, or a trap that is left once in 1e30
    steps. So a policy is evaluated with a slight discount on the *change* of the values. That has
    the same fixed point, and always one solution. The discount falls if the bounds stop narrowing.
    """
    starts, aim, slack = table.grid.line_starts, tolerance / _MARGIN, tolerance / 4
    order, (slowest, fastest) = down_and_up(len(starts) - 1), rate_range(table.equation)
    damping, rounds, stalled, varied = slowest * _EVALUATING_DAMPING, 2, 0, table.widened
    slow = False
    narrowest = lowest = width = gap = math.inf
    policy = policy or greedy(table, values, gain, slack)[0]
    for iterations in range(1, limit + 1):
        chain = Chain(table, policy)
        goal = _FINE if slow or width < _NEARLY else _ROUGH, aim * abs(gain) / 4
        gain, error = chain.refine(values, gain, damping, *goal, rounds)
        if error > 10 and slow:  # GMRES is too slow on this chain.
            rounds = 0 if chain.suits_lu() else min(2 * rounds, _MOST_ROUNDS)
            gain, error = chain.refine(values, gain, damping, *goal, rounds)
        del chain
        # With a poor estimate of the gain, lines can overshoot in circles. Howard's step can't.
        if width > (tolerance if slow else _NEARLY) and stalled < _PATIENCE // 4:
            improve_lines(table.equation, starts, order, values, gain, slowest * _IMPROVING_DAMPING)
        policy, bounds = greedy(table, values, gain, slack)
        before, width = width, _width(table, bounds, stalled > 1)
        done = width <= aim or (width <= tolerance and (before <= tolerance or slow))
        if not table.complete and (done or varied or slow):
            low, varied = table.try_all_options(values, bounds.scale, aim * abs(gain) / 4)
            bounds = bounds._replace(low=low)
            width = _width(table, bounds, stalled > 1)
            done = done and width <= tolerance
            if varied and not done:
                policy = greedy(table, values, gain, slack)[0]
        if done:
            values += 0.0 if table.base is None else table.base
            return Converged(policy, bounds[:2], iterations)
        report(f"Solving {len(values):,} states: iteration {iterations}, error {width:.1e}")

        gap, wider = bounds.high - bounds.low, gap
        if gap > wider / 10:
            damping = max(damping / 10, _LEAST_DAMPING * fastest)
        cheaper = gain < lowest - 1e-3 * gap
        slow = not (cheaper or gap < narrowest / 2)
        stalled = 0 if cheaper or gap < 0.99 * narrowest else stalled + (not gap < 0.99 * wider)
        narrowest, lowest = min(gap, narrowest), min(gain, lowest)
        if stalled > _PATIENCE:
            break
        if stalled % 4 == 3:
            _require_one_gain(table, policy, values, tolerance)
        noisy = slow and width < 0.1 and gap < 2.0**-46 * fastest * abs(values).max()
        if noisy and table.base is None:
            table.rebase(values)
    remedy = "Raise max_iterations" if iterations == limit else "Use a larger tolerance"
    raise ConvergenceError(
        f"after {iterations} iterations, policy iteration has the cost only to {width:.2g} "
        f"relative, not {tolerance:g}. {remedy}."
    )


def value_iteration(
    table: Table, values: Floats, gain: float, policy: Policy | None, tolerance: float, limit: int
) -> Converged:
    """Sweep `values` in place. The sweeps needed grow with the ratio of the rates."""
    done, check_at, move = 0, 1000, np.empty(len(values), np.int16)
    rate = APERIODIC * rate_range(table.equation)[1]
    while True:
        count = min(16 + done // 8, max(_BATCH_WORK // len(values), 1), limit - done)
        step(table.equation, values, move, gain, rate, count)
        done += count
        policy, bounds = greedy(table, values, gain, tolerance / 4, rate)
        width, gain = _width(table, bounds, done > 1000), bounds.low / 2 + bounds.high / 2
        if not table.complete and (width <= tolerance or table.widened or done >= check_at):
            low = table.try_all_options(values, bounds.scale, tolerance * abs(gain) / _MARGIN)[0]
            bounds, rate = bounds._replace(low=low), APERIODIC * rate_range(table.equation)[1]
            width = _width(table, bounds, done > 1000)
        if width <= tolerance:
            return Converged(policy, bounds[:2], done)
        report(f"Value iteration on {len(values):,} states: {done:,} sweeps, error {width:.1e}")
        if done >= check_at:
            _require_one_gain(table, policy, values, tolerance)
            check_at *= 4
        if done >= limit or not bounds.high - bounds.low > 2.0**-52 * rate * abs(values).max():
            remedy = "Raise max_iterations" if done >= limit else "Use a larger tolerance"
            raise ConvergenceError(
                f"after {done:,} sweeps, value iteration has the cost only to {width:.2g} "
                f"relative, not {tolerance:g}. {remedy}, or policy iteration."
            )


def _width(table: Table, bounds: Bounds, stalled: bool) -> float:
    """The gap between the bounds, as a share of the gain.

    A gain of 0 has no such share. Once the bounds have `stalled`, a gain that is tiny beside the
    model's costs is measured against those.
    """
    size = max(abs(bounds.low), abs(bounds.high))
    if stalled:
        size = max(size, 1e-3 * table.small_cost)
    gap = bounds.high - bounds.low
    return gap / size if 0 < gap < math.inf else abs(gap)


def _require_one_gain(table: Table, policy: Policy, values: Floats, tolerance: float) -> None:
    """Raise if the bounds prove that the optimal cost depends on the starting state.

    They do if a set of states that nothing can leave has only residuals above those of one of the
    policy's recurrent classes.
    """
    if table.equation.discount:
        return
    least, chain = table.residuals(values), Chain(table, policy)
    cheap = min(
        (chain.states[part] for part in chain.classes()), key=lambda part: least[part].max()
    )
    dear = max(closed_classes(table.graph()), key=lambda part: least[part].min())
    high, low = float(least[cheap].max()), float(least[dear].min())
    noise = 2.0**-48 * rate_range(table.equation)[1] * abs(values).max()
    if low - high > max(tolerance * max(abs(low), abs(high)), noise):
        raise StartMatters(
            f"the optimal cost depends on the starting state: it is at most {high:.6g} from "
            f"{table.grid.named(cheap[0])}, and at least {low:.6g} from "
            f"{table.grid.named(dear[0])}. Add an event or a move that links them, rule one out "
            "with allowed(), or give a discount_rate."
        )
