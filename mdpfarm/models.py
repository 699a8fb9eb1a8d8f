"""Declare a model or a policy family of your own, or start from a ready-made model."""

from mdpfarm._model import UNBOUNDED, Event, Model, Move
from mdpfarm._policies import Family

__all__ = ["UNBOUNDED", "Event", "Family", "Model", "Move"]
