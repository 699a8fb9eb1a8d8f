"""The central queue, event by event. `mdpfarm.simulate` runs it; these are its parts."""

from mdpfarm.model._markov_modulated import MarkovModulated
from mdpfarm.simulation._results import Difference, Intervals, SamplePath
from mdpfarm.simulation._warning import SimulationWarning

__all__ = ["Difference", "Intervals", "MarkovModulated", "SamplePath", "SimulationWarning"]
