"""The engine for constant setups and load curves, where decisions fall on a clock."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._engines._clocked._answer import ClockedAnswer, choices_of_policy
    from mdpfarm._engines._clocked._band import overload
    from mdpfarm._engines._clocked._step import tick_step
    from mdpfarm._engines._clocked._timetable import has_long_ticks, static_bounds, timetable_sizes
else:
    __getattr__ = front_door(__name__)
