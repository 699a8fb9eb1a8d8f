"""The central queue, event by event. `mdpfarm.simulate` runs it; these are its parts."""

from mdpfarm._model import MarkovModulated
from mdpfarm._simulation import Difference, Intervals, ModelIntervals, SamplePath, SimulationWarning

__all__ = [
    "Difference",
    "Intervals",
    "MarkovModulated",
    "ModelIntervals",
    "SamplePath",
    "SimulationWarning",
]
