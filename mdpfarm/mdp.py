"""Any finite Markov decision process: build it, solve it, and read or write it.

With one-step costs c and transition matrix P, let T v be the best of one step followed by v:

    (T v)(s) = min over the actions a of state s of  c(s, a) + b * sum over t of P(t | s, a) v(t).

`discounted` solves v = T v for a discount b up to 1, and `finite_horizon` applies T once for each
step. `policy_iteration`, `relative_value_iteration` and `linear_program` find the average cost g
and a bias v with g + v = T v, for b = 1.

Every solution carries a bound on its error. A solver that can't prove its tolerance raises
`ConvergenceError`.
"""

from mdpfarm._engines import farm_mdp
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
