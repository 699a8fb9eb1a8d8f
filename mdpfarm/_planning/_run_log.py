"""Taking a simulator through a replay, and keeping what happened."""

import numpy as np

from mdpfarm._simulation import CHUNK, SUMS, ClusterSimulator, Simulator
from mdpfarm._support import Floats

_BINS = 600


class RunLog:
    """Feeds a simulator, and keeps its departures and, if asked, the areas under its path."""

    def __init__(self, requests: int, end: float, timeline: bool, waits: bool) -> None:
        room = (1 << 20) + requests if timeline else 0
        self.departures, self._left = np.empty((requests, 2 + waits)), 0
        self._times, self._path = np.empty(room), np.empty((3, room), np.int64)
        self._end, self._areas = end, np.zeros((3, _BINS + 1))

    def serve(
        self,
        simulator: Simulator | ClusterSimulator,
        arrivals: Floats,
        works: Floats,
        until: float,
        sums: Floats,
    ) -> None:
        """Let these requests arrive, and go on to the time `until`."""
        for coming, work in (arrivals, works), (np.array([until]), np.array([-1.0])):
            done = 0
            while done < len(coming):
                # The kernels are compiled for arrays that can be written.
                some, theirs = (
                    np.require(one[done : done + CHUNK], float, ["C", "W"])
                    for one in (coming, work)
                )
                arrived, gone = simulator.advance(some, theirs, sums, self._times, self._path)
                done += arrived
                self._keep(gone)
                if events := simulator.noted:
                    self._add_areas(events)
                    simulator.noted = 0

    def drain(self, simulator: Simulator | ClusterSimulator) -> None:
        """Serve the requests that are left."""
        never, unused = np.array([np.inf]), np.zeros(SUMS)
        while simulator.jobs:
            stuck, gone = simulator.advance(never, never, unused, self._times[:0], self._path)
            self._keep(gone)
            if stuck and simulator.jobs:  # The policy waits for more requests, and none will come.
                simulator.start_all()

    def timeline(self) -> dict[str, Floats]:
        """The fields of a `Timeline`."""
        edges = self._edges()
        jobs, on, setups = np.diff(self._areas) / np.diff(edges)
        return {"edges": edges, "jobs": jobs, "servers_on": on, "setups": setups}

    def _edges(self) -> Floats:
        return np.linspace(0, self._end, _BINS + 1)

    def _keep(self, gone: Floats) -> None:
        self.departures[self._left : self._left + len(gone)] = gone
        self._left += len(gone)

    def _add_areas(self, events: int) -> None:
        times, edges = self._times[:events], self._edges()
        spans = np.diff(times)
        for area, level in zip(self._areas, self._path[:, : events - 1], strict=True):
            area += np.interp(edges, times, np.append(0, (spans * level).cumsum()))
