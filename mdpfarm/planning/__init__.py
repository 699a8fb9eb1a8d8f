"""From a trace to an autoscaler setting, checked on traffic that it wasn't tuned on."""

from mdpfarm.planning._manifests import manifest
from mdpfarm.planning._plan import plan
from mdpfarm.planning._replay import Replay, Timeline, replay
from mdpfarm.planning._results import Candidate, Measure, Part, Plan
from mdpfarm.planning._target import Target

__all__ = [
    "Candidate",
    "Measure",
    "Part",
    "Plan",
    "Replay",
    "Target",
    "Timeline",
    "manifest",
    "plan",
    "replay",
]
