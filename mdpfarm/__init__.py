"""When should a server farm turn servers on and off?

The public names are those in `__all__`, here and in the modules that it lists. They load on
first use, so that importing the package is quick.
"""

from typing import TYPE_CHECKING

from mdpfarm._model import Farm, Metrics, load_farm
from mdpfarm._support import (
    VERSION,
    ConvergenceError,
    CutOffWarning,
    InputError,
    InputWarning,
    SizeLimitError,
    front_door,
)

if TYPE_CHECKING:
    from mdpfarm import (
        dispatch,
        formulas,
        mdp,
        models,
        planning,
        plot,
        policies,
        rrr,
        simulation,
        structure,
        study,
        times,
        traces,
    )
    from mdpfarm._engines import DiscreteLaw, Distributions, ResponseTime, export
    from mdpfarm._model import MarkovModulated
    from mdpfarm._optimum import (
        Falsification,
        ModelSolution,
        Slice,
        Solution,
        check_theorems,
        distributions,
        evaluate,
        falsify,
        solve,
        transition_graph,
    )
    from mdpfarm._simulation import ModelSimulation, Simulation, simulate, simulate_all
    from mdpfarm._sizing import Sizing, size
    from mdpfarm._theorems import Theorems, Verdict, Violation
    from mdpfarm._tuning import (
        BestPolicy,
        Comparison,
        Contender,
        Frontier,
        FrontierPoint,
        ProductCost,
        Search,
        Tuning,
        compare,
        frontier,
        optimize,
        tune,
    )
else:  # Hidden from type checkers, so that they still catch a misspelt name.
    __getattr__ = front_door(__name__)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = VERSION

__all__ = [
    "BestPolicy",
    "Comparison",
    "Contender",
    "ConvergenceError",
    "CutOffWarning",
    "DiscreteLaw",
    "Distributions",
    "Falsification",
    "Farm",
    "Frontier",
    "FrontierPoint",
    "InputError",
    "InputWarning",
    "MarkovModulated",
    "Metrics",
    "ModelSimulation",
    "ModelSolution",
    "ProductCost",
    "ResponseTime",
    "Search",
    "Simulation",
    "SizeLimitError",
    "Sizing",
    "Slice",
    "Solution",
    "Theorems",
    "Tuning",
    "Verdict",
    "Violation",
    "check_theorems",
    "compare",
    "dispatch",
    "distributions",
    "evaluate",
    "export",
    "falsify",
    "formulas",
    "frontier",
    "load_farm",
    "mdp",
    "models",
    "optimize",
    "planning",
    "plot",
    "policies",
    "rrr",
    "simulate",
    "simulate_all",
    "simulation",
    "size",
    "solve",
    "structure",
    "study",
    "times",
    "traces",
    "transition_graph",
    "tune",
]
