"""The central queue, event by event, and the statistics of a run."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._simulation._arrivals import arrival_rate, arrival_times, as_arrivals
    from mdpfarm._simulation._cluster import Cluster, checked_cluster, cluster_for
    from mdpfarm._simulation._cluster_simulator import ClusterSimulator
    from mdpfarm._simulation._events import (
        ARRIVED,
        BUSY_TIME,
        IDLE_TIME,
        RESPONSE,
        SETUP_TIME,
        SUMS,
        SWITCHES,
        WAITED,
    )
    from mdpfarm._simulation._length import checked_seed
    from mdpfarm._simulation._model_simulation import ModelIntervals, ModelSimulation
    from mdpfarm._simulation._results import (
        Difference,
        Intervals,
        SamplePath,
        Simulation,
        SimulationWarning,
    )
    from mdpfarm._simulation._routings import ROUTINGS
    from mdpfarm._simulation._simulate import simulate, simulate_all, warnings_of
    from mdpfarm._simulation._simulator import CHUNK, Simulator
    from mdpfarm._simulation._statistics import (
        CELLS,
        Estimate,
        Histogram,
        cell_edges,
        doubts,
        halved,
        ratio,
        variance,
        warm_up,
    )
    from mdpfarm._simulation._timing import require_few_changes
    from mdpfarm._simulation._workload import TimeLike, own_rate, replaced, time_law
else:
    __getattr__ = front_door(__name__)
