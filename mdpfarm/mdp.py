"""Any finite Markov decision process: build it, solve it, and read or write it.

With one-step costs c and transition matrix P, let T v be the best of one step followed by v:

    (T v)(s) = min over the actions a of state s of  c(s, a) + b * sum over t of P(t | s, a) v(t).

`discounted` solves v = T v for a discount b up to 1, and `finite_horizon` applies T once for each
step. `policy_iteration`, `relative_value_iteration` and `linear_program` find the average cost g
and a bias v with g + v = T v, for b = 1.

Every solution carries a bound on its error. A solver that can't prove its tolerance raises
`ConvergenceError`.
"""

import numpy as _np

from mdpfarm import _engines
from mdpfarm._mdp import (
    Action,
    DiscountedSolution,
    FiniteHorizonSolution,
    FiniteMDP,
    MDPSolution,
    RateModel,
    discounted,
    evaluate_policy,
    finite_horizon,
    from_rates,
    linear_program,
    policy_iteration,
    read,
    recurrent_classes,
    relative_value_iteration,
    stationary_distribution,
    write,
)
from mdpfarm._model import Farm as _Farm

__all__ = [
    "Action",
    "DiscountedSolution",
    "FiniteHorizonSolution",
    "FiniteMDP",
    "MDPSolution",
    "RateModel",
    "discounted",
    "evaluate_policy",
    "farm_mdp",
    "finite_horizon",
    "from_rates",
    "linear_program",
    "policy_iteration",
    "read",
    "recurrent_classes",
    "relative_value_iteration",
    "stationary_distribution",
    "write",
]


def farm_mdp(
    farm: _Farm, *, max_jobs: int, beta: float | None = None, switch_cost: float = 0.0
) -> FiniteMDP:
    """The farm's MDP with its full action set, cut off at `max_jobs`.

    With i servers on and j jobs, the state is s = i * (max_jobs + 1) + j. Its action a, from -i
    (turn all off) to C - i (set up all the others), is pair s * (C + 1) + i + a, and has the action
    number i + a. Turning off takes no time.
    """
    model = _engines.farm_mdp(farm, max_jobs=max_jobs, beta=beta, switch_cost=switch_cost)
    choices = len(model.states) // model.size
    row = model.size // choices
    becomes = _np.minimum(model.states, model.actions * row + model.states % row)
    model._becomes = becomes, becomes * choices + model.actions
    return model
