"""Howard's policy iteration, in the form that allows several recurrent classes."""

import contextlib
import math
from decimal import Decimal
from typing import Any

import numpy as np

from mdpfarm._mdp._bounds import by_row, changes, cost_bounds, lasting_pairs, relative_width
from mdpfarm._mdp._chains import closed_classes, gain_and_bias, one_class
from mdpfarm._mdp._evaluation import PolicyLike, policy_pairs
from mdpfarm._mdp._precise import (
    decimals,
    digit_steps,
    long_gain_and_bias,
    noise_of,
    precision,
    resolved,
    rounded,
    vanishes,
)
from mdpfarm._mdp._problem import FiniteMDP, least_by_state
from mdpfarm._mdp._solution import MDPSolution, solution, start_matters
from mdpfarm._support import ConvergenceError, Floats, Ints, real, report, whole

# An action replaces the current one only if it is better by more than rounding.
_NOISE = 2.0**-48
_GAIN_NOISE = 1e-11
_DISCOUNT = 1e-11
# A small MDP that takes this many iterations is following its rounding errors.
_WANDERING = 200


def policy_iteration(
    mdp: FiniteMDP,
    *,
    start: PolicyLike | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    multichain: bool = False,
) -> MDPSolution:
    """Find the policy with the best long-run average per step, by improving one until it is best.

    - `mdp`: the model.
    - `start`: the first policy, as in `evaluate_policy`. By default it takes the cheapest actions.
    - `tolerance`: how far apart the bounds on the average may be, as a share of it.
    - `max_iterations`: the most improvements to try before raising `ConvergenceError`.
    - `multichain`: whether the optimum may depend on the starting state. The result's `costs` then
      gives it for each state. Without this, such a model raises an error.

    >>> from mdpfarm import mdp
    >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
    >>> model = mdp.FiniteMDP.from_arrays(transitions=[stay, swap], costs=[[3, 4], [1, 2]])
    >>> best = mdp.policy_iteration(model)
    >>> round(best.cost, 3), best.actions.tolist()
    (1.0, [1, 0])
    >>> apart = mdp.FiniteMDP(states=[0, 1], costs=[1, 2], transitions=[[1, 0], [0, 1]])
    >>> mdp.policy_iteration(apart, multichain=True).costs.tolist()
    [1.0, 2.0]
    """
    tolerance = real("tolerance", tolerance)
    limit = whole("max iterations", max_iterations, least=1)
    policy = least_by_state(mdp, mdp.costs)[1] if start is None else policy_pairs(mdp, start)
    with np.errstate(all="ignore"):  # An overflow only leaves the bounds wide.
        policy, gain, bias, iterations = _in_floats(mdp, policy, limit)
        bounds = cost_bounds(mdp, policy, bias, tolerance)
        if not relative_width(*bounds) <= tolerance and not gain.any():
            classes = closed_classes(mdp.transitions[policy])
            bounds = cost_bounds(mdp, policy, bias, tolerance, classes)
    if not relative_width(*bounds) <= tolerance:
        policy, gain, bias, bounds, iterations = precise_optimum(
            mdp, policy, tolerance, iterations, limit
        )
        if relative_width(gain.min(), gain.max()) > tolerance:
            if not multichain:
                raise start_matters(mdp, gain.min(), gain.max())
        elif gain.any() and not (width := relative_width(*bounds)) <= tolerance:
            raise ConvergenceError(
                f"after {iterations} iterations, policy iteration has the cost only to {width:.2g} "
                f"relative, not {tolerance:g}. Use a larger tolerance."
            )
    return solution(mdp, policy, gain, bias, bounds, iterations)


def _in_floats(mdp: FiniteMDP, policy: Ints, limit: int) -> tuple[Ints, Floats, Floats, int]:
    """Improve until a policy repeats. Returns it, its gain and bias, and the iterations."""
    seen = set()
    for iterations in range(1, limit + 1):
        report(f"Policy iteration on {mdp.size:,} states: iteration {iterations}")
        seen.add(hash(policy.tobytes()))
        gain, bias = _safely_evaluated(mdp, policy)
        better = _improved(mdp, policy, gain, bias)
        if iterations == limit or hash(better.tobytes()) in seen:
            break
        if len(seen) == _WANDERING and mdp.size < _WANDERING:
            break
        policy = better
    return policy, gain, bias, iterations


def _safely_evaluated(mdp: FiniteMDP, policy: Ints) -> tuple[Floats, Floats]:
    """The gain and bias, or those of a slightly discounted chain where they would be noise.

    A policy on the way can have a trap that is left once in 1e30 steps. Its bias then has no
    correct digit, not even the sign. The discounted one still points the right way.
    """
    chain, costs = mdp.transitions[policy], mdp.costs[policy]
    with contextlib.suppress(ConvergenceError):
        gain, bias = gain_and_bias(chain, costs)
        if abs(bias).max() * _DISCOUNT <= abs(costs).max():
            return gain, bias
    return one_class(chain, costs, 0, _DISCOUNT)


def _improved(mdp: FiniteMDP, policy: Ints, gain: Floats, bias: Floats) -> Ints:
    """Move toward cheaper classes; only where that gains nothing, improve on the bias."""
    values = mdp.costs + mdp.transitions @ bias
    slack = _GAIN_NOISE * abs(gain).max()
    if np.ptp(gain) > slack:
        ahead = mdp.transitions @ gain
        least, pairs = least_by_state(mdp, ahead)
        moves = least < ahead[policy] - slack
        if moves.any():
            return np.where(moves, pairs, policy)
        values[ahead > least[mdp.states] + slack] = np.inf
    least, pairs = least_by_state(mdp, values)
    return np.where(least < values[policy] - _NOISE * (abs(bias) + abs(gain)), pairs, policy)


# Policy iteration in decimals, as long as the MDP needs.

# The digits set aside for a run of rare moves: this many of the rarest, one after another.
_RUN = 20

Optimum = tuple[Ints, Floats, Floats, tuple[float, float], int]


def precise_optimum(
    mdp: FiniteMDP, policy: Ints, tolerance: float, done: int, limit: int
) -> Optimum:
    """The best policy from `policy` on, its gain and bias, bounds, and the iterations in all."""
    rows, costs = mdp.transitions, decimals(mdp.costs)
    chance, lasting = decimals(rows.data), lasting_pairs(mdp)
    slack = decimals([tolerance / 4])[0]
    rarest = least_by_state(mdp, np.minimum.reduceat(rows.data, rows.indptr[:-1]))[0]
    for digits in digit_steps(mdp.costs, -np.log10(np.sort(rarest)[:_RUN]).sum()):
        seen: set[bytes] = set()
        while policy.tobytes() not in seen:
            report(f"Policy iteration on {mdp.size:,} states, to {digits} digits")
            seen.add(policy.tobytes())
            chain = rows[policy]
            classes = closed_classes(chain)
            recurrent = policy[np.concatenate(classes)]
            gain, bias = long_gain_and_bias(chain, mdp.costs[policy], classes, digits)
            with precision(digits + 20 + max(abs(bias).max().adjusted() - _size(costs), 0)):
                noise = noise_of(mdp.costs, digits)
                residual = costs + by_row(rows, changes(rows, mdp.states, chance, bias))
                drift = by_row(rows, changes(rows, mdp.states, chance, gain))
                better = _precisely_improved(mdp, policy, drift, residual, noise)
                bounds = _bounds(mdp, lasting, recurrent, residual, noise)
                exact = any(gain) or bounds[0] == bounds[1] or vanishes(noise)
                stable = np.array_equal(better, policy)
                near = residual[policy].max() - residual.min() + noise < slack * abs(gain).min()
                if near or (stable and exact and resolved(gain, mdp.costs[recurrent], noise)):
                    return policy, rounded(gain), rounded(bias), bounds, done
            policy, done = better, done + (not stable)
            if done > limit:
                raise ConvergenceError(
                    f"after {limit} iterations, the policy is still improving. "
                    "Raise max_iterations, or use another method."
                )
    raise ConvergenceError(
        f"policy iteration can't tell the best actions apart with {digits} digits. "
        "Drop the rarest moves from the MDP."
    )


def _size(costs: Any) -> int:
    return int(abs(costs).max().adjusted())


def _precisely_improved(
    mdp: FiniteMDP, policy: Ints, drift: Any, residual: Any, noise: Any
) -> Ints:
    """Move toward cheaper classes; only where that gains nothing, improve on the bias."""
    least, pairs = least_by_state(mdp, drift)
    if (least < -noise).any():
        return np.where(least < -noise, pairs, policy)
    least, pairs = least_by_state(mdp, np.where(drift > noise, residual.max(), residual))
    return np.where(least < residual[policy] - noise, pairs, policy)


def _bounds(
    mdp: FiniteMDP, lasting: Any, recurrent: Ints, residual: Any, noise: Decimal
) -> tuple[float, float]:
    """Floats below the least optimal cost of any state, and above the policy's greatest."""
    low = math.nextafter(float(residual[lasting].min() - noise), -math.inf)
    high = math.nextafter(float(residual[recurrent].max() + noise), math.inf)
    return max(low, float(mdp.costs[lasting].min())), min(high, float(mdp.costs[recurrent].max()))
