"""Request logs: reading them, describing their traffic, and making synthetic ones."""

from mdpfarm.traces._fit import Fit, Scale, fit
from mdpfarm.traces._read import read
from mdpfarm.traces._synthetic import synthetic
from mdpfarm.traces._trace import Trace

__all__ = ["Fit", "Scale", "Trace", "fit", "read", "synthetic"]
