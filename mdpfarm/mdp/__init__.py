"""Any finite average-cost Markov decision process, and three ways to solve it.

With one-step costs c and transition matrix P, the solvers seek a cost g and a bias v with

    g + v(s) = min over the actions a of state s of  c(s, a) + sum over t of P(t | s, a) v(t).

For any v, the least and the greatest value of (right side - v(s)) bracket g. Every solver ends by
computing that bracket, and raises `ConvergenceError` if it is wider than the tolerance.
"""

from mdpfarm.mdp._chains import recurrent_classes
from mdpfarm.mdp._farm import farm_mdp
from mdpfarm.mdp._from_rates import Action, RateModel, from_rates
from mdpfarm.mdp._linear_program import linear_program
from mdpfarm.mdp._policy_iteration import evaluate_policy, policy_iteration
from mdpfarm.mdp._problem import FiniteMDP, MDPSolution
from mdpfarm.mdp._value_iteration import relative_value_iteration

__all__ = [
    "Action",
    "FiniteMDP",
    "MDPSolution",
    "RateModel",
    "evaluate_policy",
    "farm_mdp",
    "from_rates",
    "linear_program",
    "policy_iteration",
    "recurrent_classes",
    "relative_value_iteration",
]
