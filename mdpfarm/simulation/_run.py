"""One run of one policy: it feeds the event loop random numbers, and keeps the sums.

Arrivals, service, setups, wake-ups and idle waits each have a random stream of their own, drawn in
chunks of a fixed size. So a seed gives job n the same arrival and work under every policy.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from mdpfarm.model._arrays import Floats, Ints
from mdpfarm.model._errors import InputError
from mdpfarm.model._limits import require_memory
from mdpfarm.policies._rules import Rules
from mdpfarm.simulation import _events, _timers
from mdpfarm.simulation._arrivals import arrival_times
from mdpfarm.simulation._histogram import Histogram
from mdpfarm.simulation._lines import Lines
from mdpfarm.simulation._phases import phase_changes
from mdpfarm.simulation._results import SamplePath
from mdpfarm.simulation._serving import nobody_served
from mdpfarm.simulation._statistics import CELLS, halved
from mdpfarm.simulation._workload import Workload
from mdpfarm.times import Deterministic, Distribution, Exponential

_Item = TypeVar("_Item")

_CHUNK = 1 << 14
_PATH_EVENTS = 1 << 17
_KINDS = {Exponential: _timers.MEMORYLESS, Deterministic: _timers.CONSTANT}


class Run:
    """A farm that starts empty, with its static servers on. `cells[k]` holds cell k's sums."""

    def __init__(
        self,
        workload: Workload,
        rules: Rules,
        lines: Lines,
        idle_wait: Distribution | None,
        *,
        seed: int,
        percentiles: bool,
        drawer: Executor | None = None,
    ) -> None:
        servers, seats = rules.servers, rules.servers * rules.slots
        require_memory(f"a simulation of {servers:,} servers", 300 * seats, "Use fewer servers")
        streams = [np.random.default_rng(one) for one in np.random.SeedSequence(seed).spawn(5)]
        jobs = _jobs(workload, *streams[:2])
        self._jobs = _drawn_ahead(jobs, drawer) if drawer else jobs
        self._arrivals = self._works = self._responses = np.empty(0)
        self._rules, self._lines = rules, lines
        self._changes = _changes(workload, lines, seed)
        self._change = next(self._changes)
        counts = np.zeros(_events.NOTED + 1, np.int64)
        counts[_events.ON] = rules.static()
        self._state = _events.State(np.zeros(1), counts, nobody_served(seats), np.empty((1, 2)))

        wake_rate = workload.farm.sleep_wake_rate if len(lines.rows) else rules.wake_rate
        wake = workload.setup.scaled(1 / wake_rate) if wake_rate else None
        laws = {_timers.SETUP: workload.setup, _timers.WAKE: wake, _timers.IDLE: idle_wait}
        self._pools = {pool: (law, streams[2 + pool]) for pool, law in laws.items() if law}
        self._timers = _timers.no_timers(servers, _CHUNK + 4 * servers)
        for pool, (law, _) in self._pools.items():
            self._timers.tally[pool, _timers.KIND] = _KINDS.get(type(law), _timers.GENERAL)
            self._timers.tally[pool, _timers.DRAWN] = self._timers.draws.shape[1]

        self._times, self._path = np.empty(_PATH_EVENTS), np.empty((3, _PATH_EVENTS), np.int64)
        self.cells = np.zeros((CELLS, _events.SUMS))
        self.histogram = Histogram(workload.service.mean) if percentiles else None

    def advance(self, cell: int | None, jobs: int) -> None:
        """Let `jobs` arrive, and add what happens meanwhile to the cell, if one is given."""
        self._advance(jobs, np.zeros(_events.SUMS) if cell is None else self.cells[cell], cell)

    def drain(self) -> int:
        """After the last of given arrivals, count the response times left. Returns the jobs stuck.

        Averages over time end at the last arrival, since the farm's load ends there.
        """
        sums = np.zeros(_events.SUMS)
        self._advance(1, sums, CELLS - 1)
        self.cells[-1, _events.DEPARTURES :] += sums[_events.DEPARTURES :]
        return self._present()

    def halve(self) -> None:
        """Free the second half of the cells, for a run twice as long."""
        self.cells = halved(self.cells)
        if self.histogram:
            self.histogram.halve()

    def path(self) -> SamplePath:
        """The first events that were measured."""
        events = self._state.counts[_events.NOTED]
        jobs, on, setups = self._path[:, :events]
        return SamplePath(times=self._times[:events], jobs=jobs, servers_on=on, setups=setups)

    def _advance(self, jobs: int, sums: Floats, cell: int | None) -> None:
        while jobs:
            if not len(self._arrivals):
                self._arrivals, self._works = next(self._jobs)
                self._make_room(self._present() + len(self._arrivals))
            self._refill()
            arrived, left = _events.advance(
                self._rules,
                self._lines,
                self._state,
                self._timers,
                self._arrivals[:jobs],
                self._works,
                *self._change,
                sums,
                self._responses,
                self._times[:0] if cell is None else self._times,
                self._path,
            )
            self._arrivals, self._works = self._arrivals[arrived:], self._works[arrived:]
            jobs -= arrived
            if self.histogram and cell is not None:
                self.histogram.add(cell, self._responses[:left])

    def _present(self) -> int:
        return int(self._state.counts[_events.BUSY] + self._state.counts[_events.WAITING])

    def _make_room(self, jobs: int) -> None:
        old, counts = self._state.queue, self._state.counts
        if jobs <= len(old):
            return
        room = 1 << jobs.bit_length()
        require_memory(f"a queue of {jobs:,} jobs", 40 * room, "Lower the load or the thresholds")
        queue = np.empty((room, 2))
        queue[: len(old)] = np.roll(old, -counts[_events.HEAD], axis=0)
        counts[_events.HEAD] = 0
        self._state, self._responses = self._state._replace(queue=queue), np.empty(room)

    def _refill(self) -> None:
        if self._state.counts[_events.CHANGES] == len(self._change[0]):
            self._change, self._state.counts[_events.CHANGES] = next(self._changes), 0
        tally, draws = self._timers.tally, self._timers.draws
        for pool, (law, rng) in self._pools.items():
            if draws.shape[1] - tally[pool, _timers.DRAWN] <= self._rules.servers:
                draws[pool] = law.sample(rng, draws.shape[1])
                tally[pool, _timers.DRAWN] = 0


def _jobs(
    workload: Workload, arrivals: np.random.Generator, service: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    for times in arrival_times(workload.arrivals, arrivals, _CHUNK):
        yield times, workload.service.sample(service, len(times))


def _changes(workload: Workload, lines: Lines, seed: int) -> Iterator[tuple[Floats, Ints]]:
    """The changes of phase, for a policy that sees them: the arrivals' own stream, drawn again."""
    if len(lines.first) < 2:
        return iter([(np.array([np.inf]), np.zeros(1, np.int64))])
    if workload.farm.phases is None or workload.arrivals is not workload.farm.phases:
        raise InputError(
            "the policy reads the phase of the farm's own traffic, and other arrivals have none. "
            "Leave out the arrivals, or use a policy that doesn't see the phase."
        )
    stream = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    return phase_changes(workload.farm.phases, stream, _CHUNK)


def _drawn_ahead(items: Iterator[_Item], drawer: Executor) -> Iterator[_Item]:
    """The same items, each made by another thread while the one before is in use."""
    coming = drawer.submit(next, items, None)
    while (item := coming.result()) is not None:
        coming = drawer.submit(next, items, None)
        yield item
