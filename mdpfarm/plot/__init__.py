"""Figures. Each function draws on the axes that it is given, or on a new pyplot figure."""

from mdpfarm.plot._burstiness import burstiness
from mdpfarm.plot._figures import save
from mdpfarm.plot._frontier import frontier
from mdpfarm.plot._plan import timelines, trade_off
from mdpfarm.plot._plan_report import plan_report
from mdpfarm.plot._sample_path import sample_path
from mdpfarm.plot._threshold_map import threshold_map
from mdpfarm.plot._transition_diagram import transition_diagram

__all__ = [
    "burstiness",
    "frontier",
    "plan_report",
    "sample_path",
    "save",
    "threshold_map",
    "timelines",
    "trade_off",
    "transition_diagram",
]
