"""`solve` and `evaluate`, which pick an engine and build the result."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._optimum._check_theorems import check_theorems
    from mdpfarm._optimum._evaluate import distributions, evaluate, evaluation
    from mdpfarm._optimum._falsify import Falsification, falsify
    from mdpfarm._optimum._graph import transition_graph
    from mdpfarm._optimum._model_solution import ModelSolution, model_solution
    from mdpfarm._optimum._solution import Slice, Solution
    from mdpfarm._optimum._solution_file import load, solution_archive
    from mdpfarm._optimum._solve import resolved, solve, written_out
    from mdpfarm._optimum._structure import (
        Check,
        StateViolation,
        always,
        convex,
        monotone,
        submodular,
        supermodular,
    )
    from mdpfarm._optimum._usual_decisions import (
        FleetDecisions,
        UsualDecisions,
        quantile,
        usual_decisions_of,
    )
else:
    __getattr__ = front_door(__name__)
