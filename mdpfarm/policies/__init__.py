"""Policies: what to do in each state. How they are evaluated is not their concern."""

from mdpfarm.policies._base import Policy
from mdpfarm.policies._families import AlwaysOn, BulkSetup, Optimal, StaggeredThreshold, Static
from mdpfarm.policies._reading import load, parse
from mdpfarm.policies._thresholds import Thresholds

__all__ = [
    "AlwaysOn",
    "BulkSetup",
    "Optimal",
    "Policy",
    "StaggeredThreshold",
    "Static",
    "Thresholds",
    "load",
    "parse",
]
