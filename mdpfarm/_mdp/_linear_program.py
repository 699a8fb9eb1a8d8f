"""The average-cost MDP as a linear program over state-action frequencies."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mdpfarm._mdp._evaluation import ByPair
from mdpfarm._mdp._policy_iteration import policy_iteration
from mdpfarm._mdp._problem import FiniteMDP, least_by_state, owners
from mdpfarm._mdp._solution import MDPSolution
from mdpfarm._support import ConvergenceError, Ints, SizeLimitError, report

_MOST_PAIRS = 200_000
# HiGHS meets its constraints to 1e-10 at best, so frequencies under this say nothing.
_USED = 1e-9
_AGREEMENT = 1e-5
# The smallest probability, and the smallest ratio of two costs, that HiGHS can be trusted with.
_RESOLUTION = 1e-7


def require_small(pairs: int) -> None:
    """Refuse a linear program that would take many minutes."""
    if pairs > _MOST_PAIRS:
        raise SizeLimitError(
            f"a linear program over {pairs:,} state-action pairs (about {pairs * 2e-6:.2g} GB of "
            f"memory) is past the size limit of {_MOST_PAIRS:,}. Use policy iteration."
        )


def linear_program(
    mdp: FiniteMDP, *, tolerance: float = 1e-8, max_iterations: int = 1000
) -> MDPSolution:
    """Find the policy with the best long-run average per step in a small model, with HiGHS.

    The program fixes the cost, and the action of each state that is visited often enough for it to
    see. It says nothing of the other states, so policy iteration then settles those. If that
    changes the cost, the program was wrong, and this raises.

    An MDP with probabilities or ratios of costs under 1e-7 is past what HiGHS can resolve. There
    the program only suggests a first policy, and the answer rests on policy iteration's bounds.

    - `mdp`: the model.
    - `tolerance`, `max_iterations`: as in `policy_iteration`.

    >>> from mdpfarm import mdp
    >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
    >>> model = mdp.FiniteMDP.from_arrays(transitions=[stay, swap], costs=[[3, 4], [1, 2]])
    >>> round(mdp.linear_program(model).cost, 3)
    1.0
    """
    require_small(len(mdp.costs))
    report(f"Solving a linear program over {len(mdp.costs):,} state-action pairs")
    sizes = abs(mdp.costs[mdp.costs != 0]) if mdp.costs.any() else np.ones(1)
    scale = float(np.median(sizes))
    trusted = min(mdp.transitions.data.min(), sizes.min() / sizes.max()) >= _RESOLUTION
    program = _program(mdp, scale)
    if program.status != 0 and trusted:
        raise ConvergenceError(f"HiGHS found no optimum: {program.message} Use policy iteration.")

    start = ByPair(_policy_of(mdp, program, scale)) if program.status == 0 else None
    settled = policy_iteration(mdp, start=start, tolerance=tolerance, max_iterations=max_iterations)
    if trusted:
        cost = mdp.sign * program.fun * scale
        if abs(cost - settled.cost) > max(_AGREEMENT, tolerance) * max(abs(cost), scale):
            raise ConvergenceError(
                f"the linear program's cost {cost:.9g} isn't its policy's, {settled.cost:.9g}: "
                "the MDP's probabilities are too small for HiGHS. Use policy iteration."
            )
    return dataclasses.replace(settled, iterations=int(program.nit))


def _program(mdp: FiniteMDP, scale: float) -> Any:
    """HiGHS's result, for the costs divided by `scale`."""
    pairs = len(mdp.costs)
    # The chance of staying is left out, since its rounding could outweigh a rare move.
    moves = mdp.transitions - mdp.transitions.multiply(owners(mdp).T)
    outflow = owners(mdp) @ sparse.diags_array(moves @ np.ones(mdp.size))
    # One balance equation is redundant; the total of 1 takes its place.
    flows = sparse.csr_array(outflow - moves.T)[1:]
    balance: Any = sparse.vstack([flows, sparse.csr_array(np.ones((1, pairs)))])
    totals = np.zeros(mdp.size)
    totals[-1] = 1.0
    for feasibility in 1e-10, 1e-9, 1e-7:  # HiGHS sometimes gives up at its tightest setting.
        program = linprog(
            mdp.costs / scale,
            A_eq=balance,
            b_eq=totals,
            method="highs",
            options={
                "primal_feasibility_tolerance": feasibility,
                "dual_feasibility_tolerance": feasibility,
                "presolve": False,
            },
        )
        if program.status == 0:
            break
    return program


def _policy_of(mdp: FiniteMDP, program: Any, scale: float) -> Ints:
    """Each state's most used pair, or in a state that is hardly visited, the best by the prices."""
    frequency, most_used = least_by_state(mdp, -program.x)
    prices = np.concatenate(([0.0], program.eqlin.marginals[:-1])) * scale
    return np.where(-frequency > _USED, most_used, mdp.bellman_step(prices)[1])
