"""When should a server farm turn servers on and off?

The public names are those in `__all__`, here and in the subpackages that it lists. They load on
first use, so that importing the package is quick.
"""

import importlib
from typing import TYPE_CHECKING

from mdpfarm.model._errors import ConvergenceError, CutOffWarning, InputError, SizeLimitError
from mdpfarm.model._farm import Farm
from mdpfarm.model._farm_file import load_farm
from mdpfarm.model._metrics import Metrics

if TYPE_CHECKING:
    from mdpfarm import (
        dispatch,
        formulas,
        mdp,
        planning,
        plot,
        policies,
        rrr,
        simulation,
        study,
        times,
        traces,
    )
    from mdpfarm.analysis._best_on_frontier import BestPolicy
    from mdpfarm.analysis._compare import Comparison, Contender, compare
    from mdpfarm.analysis._distributions import DiscreteLaw, Distributions, ResponseTime
    from mdpfarm.analysis._evaluate import distributions, evaluate
    from mdpfarm.analysis._frontier import Frontier, frontier, optimize
    from mdpfarm.analysis._goals import ProductCost
    from mdpfarm.analysis._graph import transition_graph
    from mdpfarm.analysis._hull import FrontierPoint
    from mdpfarm.analysis._simulate import Simulation, simulate, simulate_all
    from mdpfarm.analysis._solution import Slice, Solution
    from mdpfarm.analysis._solve import solve
    from mdpfarm.analysis._theorems import check_theorems
    from mdpfarm.analysis._trials import Search
    from mdpfarm.analysis._tune import Tuning, tune
    from mdpfarm.analysis._verdicts import Theorems, Verdict, Violation
    from mdpfarm.mdp._export import export
    from mdpfarm.model._markov_modulated import MarkovModulated

__version__ = "0.1.0"

__all__ = [
    "BestPolicy",
    "Comparison",
    "Contender",
    "ConvergenceError",
    "CutOffWarning",
    "DiscreteLaw",
    "Distributions",
    "Farm",
    "Frontier",
    "FrontierPoint",
    "InputError",
    "MarkovModulated",
    "Metrics",
    "ProductCost",
    "ResponseTime",
    "Search",
    "Simulation",
    "SizeLimitError",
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
    "formulas",
    "frontier",
    "load_farm",
    "mdp",
    "optimize",
    "planning",
    "plot",
    "policies",
    "rrr",
    "simulate",
    "simulate_all",
    "simulation",
    "solve",
    "study",
    "times",
    "traces",
    "transition_graph",
    "tune",
]

_SUBPACKAGES = (
    "dispatch",
    "formulas",
    "mdp",
    "planning",
    "plot",
    "policies",
    "rrr",
    "simulation",
    "study",
    "times",
    "traces",
)
_HOMES = {
    "analysis._best_on_frontier": ("BestPolicy",),
    "analysis._compare": ("Comparison", "Contender", "compare"),
    "analysis._distributions": ("DiscreteLaw", "Distributions", "ResponseTime"),
    "analysis._evaluate": ("distributions", "evaluate"),
    "analysis._frontier": ("Frontier", "frontier", "optimize"),
    "analysis._goals": ("ProductCost",),
    "analysis._graph": ("transition_graph",),
    "analysis._hull": ("FrontierPoint",),
    "analysis._simulate": ("Simulation", "simulate", "simulate_all"),
    "analysis._solution": ("Solution", "Slice"),
    "analysis._solve": ("solve",),
    "analysis._theorems": ("check_theorems",),
    "analysis._trials": ("Search",),
    "analysis._tune": ("Tuning", "tune"),
    "analysis._verdicts": ("Theorems", "Verdict", "Violation"),
    "mdp._export": ("export",),
    "model._markov_modulated": ("MarkovModulated",),
}

if not TYPE_CHECKING:  # Hidden, so that type checkers still catch a misspelt name.

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
