"""Any finite Markov decision process. Nothing here is about farms."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._mdp._chains import (
        closed_classes,
        gain_and_bias,
        recurrent_classes,
        stationary_law,
    )
    from mdpfarm._mdp._discounted import DiscountedSolution, discounted
    from mdpfarm._mdp._drn import drn_lines, read, write
    from mdpfarm._mdp._evaluation import evaluate_policy, stationary_distribution
    from mdpfarm._mdp._finite_horizon import FiniteHorizonSolution, finite_horizon
    from mdpfarm._mdp._from_rates import Action, RateModel, from_rates
    from mdpfarm._mdp._linear_program import linear_program, require_small
    from mdpfarm._mdp._lines import Lines, correction_by_lines, law_by_lines
    from mdpfarm._mdp._policy_iteration import policy_iteration
    from mdpfarm._mdp._precise import precise_law
    from mdpfarm._mdp._problem import FiniteMDP, Matrix
    from mdpfarm._mdp._solution import MDPSolution
    from mdpfarm._mdp._value_iteration import iterate, relative_value_iteration
else:
    __getattr__ = front_door(__name__)
