"""Figures. Each function draws on the axes that it is given, or on a new pyplot figure."""

from mdpfarm.plot._figures import save
from mdpfarm.plot._threshold_map import threshold_map

__all__ = ["save", "threshold_map"]
