"""`tune`, `compare` and `frontier`: searches over policies."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._tuning._candidates import as_family
    from mdpfarm._tuning._compare import Comparison, Contender, compare
    from mdpfarm._tuning._frontier import BestPolicy, Frontier, FrontierPoint, frontier, optimize
    from mdpfarm._tuning._goals import ProductCost, goal_for
    from mdpfarm._tuning._trials import Search
    from mdpfarm._tuning._tune import Tuning, tune
else:
    __getattr__ = front_door(__name__)
