"""Declare a model or a policy family of your own, or start from a ready-made model."""

from mdpfarm._catalogue import (
    Batches,
    Breakdowns,
    FiniteRoom,
    Hysteresis,
    Impatient,
    Plain,
    Speeds,
    TwoKinds,
    TwoPhases,
)
from mdpfarm._model import UNBOUNDED, Event, Model, Move
from mdpfarm._optimum import load
from mdpfarm._policies import Family

__all__ = [
    "UNBOUNDED",
    "Batches",
    "Breakdowns",
    "Event",
    "Family",
    "FiniteRoom",
    "Hysteresis",
    "Impatient",
    "Model",
    "Move",
    "Plain",
    "Speeds",
    "TwoKinds",
    "TwoPhases",
    "load",
]
