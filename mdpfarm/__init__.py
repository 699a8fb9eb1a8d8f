"""When should a server farm turn servers on and off?

The public names are those in `__all__` here and in `mdpfarm.policies`, `mdpfarm.mdp` and
`mdpfarm.plot`. They load on first use, so that importing the package is quick.
"""

import importlib
from typing import TYPE_CHECKING

from mdpfarm.model._errors import ConvergenceError, CutOffWarning, InputError, SizeLimitError
from mdpfarm.model._farm import Farm, load_farm
from mdpfarm.model._metrics import Metrics

if TYPE_CHECKING:
    from mdpfarm import mdp, plot, policies
    from mdpfarm.analysis._compare import Comparison, Contender, compare
    from mdpfarm.analysis._evaluate import evaluate
    from mdpfarm.analysis._solution import Solution
    from mdpfarm.analysis._solve import solve
    from mdpfarm.analysis._theorems import check_theorems
    from mdpfarm.analysis._tuning import Search
    from mdpfarm.analysis._verdicts import Theorems, Verdict, Violation

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "Contender",
    "ConvergenceError",
    "CutOffWarning",
    "Farm",
    "InputError",
    "Metrics",
    "Search",
    "SizeLimitError",
    "Solution",
    "Theorems",
    "Verdict",
    "Violation",
    "check_theorems",
    "compare",
    "evaluate",
    "load_farm",
    "mdp",
    "plot",
    "policies",
    "solve",
]

_SUBPACKAGES = ("mdp", "plot", "policies")
_HOMES = {
    "analysis._compare": ("Comparison", "Contender", "compare"),
    "analysis._evaluate": ("evaluate",),
    "analysis._solution": ("Solution",),
    "analysis._solve": ("solve",),
    "analysis._theorems": ("check_theorems",),
    "analysis._tuning": ("Search",),
    "analysis._verdicts": ("Theorems", "Verdict", "Violation"),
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
