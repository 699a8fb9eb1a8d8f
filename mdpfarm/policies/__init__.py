"""Policies: what to do in each state. How they are evaluated is not their concern."""

from mdpfarm.policies._autoscalers import HPA, KEDA, KPA, Autoscaler
from mdpfarm.policies._base import Policy
from mdpfarm.policies._families import (
    AlwaysOn,
    BulkSetup,
    Optimal,
    ReserveBlock,
    StaggeredThreshold,
    Static,
)
from mdpfarm.policies._reactive import DelayedOff, OneAtATime, Setup, Sleep
from mdpfarm.policies._reading import load, parse
from mdpfarm.policies._table import Table
from mdpfarm.policies._thresholds import Thresholds

__all__ = [
    "HPA",
    "KEDA",
    "KPA",
    "AlwaysOn",
    "Autoscaler",
    "BulkSetup",
    "DelayedOff",
    "OneAtATime",
    "Optimal",
    "Policy",
    "ReserveBlock",
    "Setup",
    "Sleep",
    "StaggeredThreshold",
    "Static",
    "Table",
    "Thresholds",
    "load",
    "parse",
]
