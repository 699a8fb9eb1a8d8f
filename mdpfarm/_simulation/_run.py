"""One run of one policy: it feeds the event loop random numbers, and keeps the sums.

Arrivals, service, setups, wake-ups and idle waits each have a random stream of their own, drawn in
chunks of a fixed size. So a seed gives job n the same arrival and work under every policy.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from mdpfarm._policies import Policy, sees_phase
from mdpfarm._simulation import _events
from mdpfarm._simulation._arrivals import arrival_times, phase_changes
from mdpfarm._simulation._cluster import Cluster
from mdpfarm._simulation._cluster_simulator import ClusterSimulator
from mdpfarm._simulation._results import SamplePath
from mdpfarm._simulation._simulator import CHUNK, Changes, Simulator
from mdpfarm._simulation._statistics import CELLS, Histogram, halved
from mdpfarm._simulation._workload import Workload, along_curve
from mdpfarm._support import Floats, InputError
from mdpfarm._times import Distribution

_Item = TypeVar("_Item")

_PATH_EVENTS = 1 << 17


class Run:
    """A farm that starts empty, with its static servers on. `cells[k]` holds cell k's sums."""

    def __init__(
        self,
        workload: Workload,
        policy: Policy,
        idle_wait: Distribution | None,
        *,
        seed: int,
        percentiles: bool,
        cluster: Cluster | None = None,
        drawer: Executor | None = None,
    ) -> None:
        streams = np.random.default_rng(seed).spawn(5)
        given = workload.farm, policy, workload.setup, idle_wait, streams[2:]
        self._simulator = (
            ClusterSimulator(*given, cluster)
            if cluster
            else Simulator(*given, _changes(workload, policy, seed))
        )
        jobs = _jobs(workload, *streams[:2])
        self._jobs = _drawn_ahead(jobs, drawer) if drawer else jobs
        self._arrivals = self._works = np.empty(0)
        self._times, self._path = np.empty(_PATH_EVENTS), np.empty((3, _PATH_EVENTS), np.int64)
        self.cells = np.zeros((CELLS, _events.SUMS))
        self.histogram = Histogram(workload.service.mean) if percentiles else None

    def advance(self, cell: int | None, jobs: int) -> None:
        """Let `jobs` arrive, and add what happens meanwhile to the cell, if one is given."""
        self._advance(jobs, np.zeros(_events.SUMS) if cell is None else self.cells[cell], cell)

    def advance_to(self, cell: int | None, time: float) -> None:
        """As `advance`, up to a moment in place of a number of jobs."""
        while True:
            early = int(np.searchsorted(self._arrivals, time))
            self.advance(cell, early)
            if len(self._arrivals):
                break
            self._arrivals, self._works = next(self._jobs)
        later = self._arrivals, self._works
        self._arrivals, self._works = np.array([time]), np.array([-1.0])  # It only marks the time.
        self.advance(cell, 1)
        self._arrivals, self._works = later

    def drain(self) -> int:
        """After the last of given arrivals, count the response times left. Returns the jobs stuck.

        Averages over time end at the last arrival, since the farm's load ends there.
        """
        sums = np.zeros(_events.SUMS)
        self._advance(1, sums, CELLS - 1)
        self.cells[-1, _events.DEPARTURES :] += sums[_events.DEPARTURES :]
        return self._simulator.jobs

    def halve(self) -> None:
        """Free the second half of the cells, for a run twice as long."""
        self.cells = halved(self.cells)
        if self.histogram:
            self.histogram.halve()

    def path(self) -> SamplePath:
        """The first events that were measured."""
        events = self._simulator.noted
        jobs, on, setups = self._path[:, :events]
        return SamplePath(times=self._times[:events], jobs=jobs, servers_on=on, setups=setups)

    def _advance(self, jobs: int, sums: Floats, cell: int | None) -> None:
        while jobs:
            if not len(self._arrivals):
                self._arrivals, self._works = next(self._jobs)
                continue
            times = self._times[:0] if cell is None else self._times
            arrived, departures = self._simulator.advance(
                self._arrivals[:jobs], self._works, sums, times, self._path
            )
            self._arrivals, self._works = self._arrivals[arrived:], self._works[arrived:]
            jobs -= arrived
            if self.histogram and cell is not None:
                self.histogram.add(cell, departures[:, _events.RESPONSE].copy())


def _jobs(
    workload: Workload, arrivals: np.random.Generator, service: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    chunks = arrival_times(workload.arrivals, arrivals, CHUNK)
    for times in along_curve(chunks, workload.farm) if workload.cycle else chunks:
        yield times, workload.service.sample(service, len(times))


def _changes(workload: Workload, policy: Policy, seed: int) -> Changes | None:
    """The changes of phase, for a policy that sees them: the arrivals' own stream, drawn again."""
    if not sees_phase(policy):
        return None
    if workload.farm.phases is None or workload.arrivals is not workload.farm.phases:
        raise InputError(
            "the policy reads the phase of the farm's own traffic, and other arrivals have none. "
            "Leave out the arrivals, or use a policy that doesn't see the phase."
        )
    stream = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    return phase_changes(workload.farm.phases, stream, CHUNK)


def _drawn_ahead(items: Iterator[_Item], drawer: Executor) -> Iterator[_Item]:
    """The same items, each made by another thread while the one before is in use."""
    coming = drawer.submit(next, items, None)
    while (item := coming.result()) is not None:
        coming = drawer.submit(next, items, None)
        yield item
