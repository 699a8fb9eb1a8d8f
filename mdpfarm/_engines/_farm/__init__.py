"""A `Farm` as a declared model: its cut-off optimum, and given policies on the richer farms."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._engines._farm._evaluate import farm_metrics, rule_table
    from mdpfarm._engines._farm._listing import ListedFarm, farm_mdp
    from mdpfarm._engines._farm._model import FarmModel
else:
    __getattr__ = front_door(__name__)
