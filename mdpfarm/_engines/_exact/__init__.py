"""The engine for the unbounded queue, with nothing cut off."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._engines._exact._certificate import differences
    from mdpfarm._engines._exact._distributions import DiscreteLaw, Distributions, ResponseTime
    from mdpfarm._engines._exact._engine import Optimum, exact_choices, optimum
    from mdpfarm._engines._exact._evaluate import rarity_of_stop, shares_of_rows, visited_table
    from mdpfarm._engines._exact._search import best_static, likely_last_threshold
else:
    __getattr__ = front_door(__name__)
