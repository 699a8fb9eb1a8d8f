"""A farm in motion: the event loop with its state, and with the random timers that it draws."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mdpfarm._autoscalers import REPLICAS, Autoscaler, Start, scaler_for
from mdpfarm._model import Farm
from mdpfarm._policies import AlwaysOn, Policy, Rules, Table, rules_for
from mdpfarm._simulation import _events, _timers
from mdpfarm._simulation._clocked_events import advance_clocked, clock_for
from mdpfarm._simulation._lines import lines_for
from mdpfarm._simulation._scaled_events import advance_scaled
from mdpfarm._simulation._timers import nobody_served
from mdpfarm._simulation._timing import needs_clock
from mdpfarm._support import Floats, Ints, require_memory
from mdpfarm._times import Deterministic, Distribution, Exponential

CHUNK = 1 << 14
Changes = Iterator[tuple[Floats, Ints]]

_KINDS = {Exponential: _timers.MEMORYLESS, Deterministic: _timers.CONSTANT}
_STEADY = np.array([np.inf]), np.zeros(1, np.int64)


def starting_rules(policy: Policy, farm: Farm) -> Rules:
    """The policy's rules. One that has no thresholds takes over from those of always-on."""
    own = isinstance(policy, Table | Autoscaler) or needs_clock(policy)
    return rules_for(AlwaysOn() if own else policy, farm)


class Draws:
    """Pools of timers, and the laws and random streams that fill them, both by pool."""

    def __init__(
        self,
        servers: int,
        laws: Mapping[int, Distribution | None],
        streams: Sequence[np.random.Generator],
    ) -> None:
        self._pools = {pool: (law, streams[pool]) for pool, law in laws.items() if law}
        self.timers = _timers.no_timers(servers, CHUNK + 4 * servers)
        for pool, (law, _) in self._pools.items():
            self.timers.tally[pool, _timers.KIND] = _KINDS.get(type(law), _timers.GENERAL)
            self.timers.tally[pool, _timers.DRAWN] = self.timers.draws.shape[1]

    def refill(self) -> None:
        """Draw afresh for each pool that couldn't start a timer on every server."""
        tally, ends, _, draws = self.timers
        for pool, (law, rng) in self._pools.items():
            if draws.shape[1] - tally[pool, _timers.DRAWN] <= ends.shape[1]:
                draws[pool] = law.sample(rng, draws.shape[1])
                tally[pool, _timers.DRAWN] = 0


class Simulator:
    """It starts empty, with the policy's static servers on, or those of `start` if they are more.

    `streams` draw the setups, wake-ups and idle waits. `changes` gives a table the times at which
    the traffic enters each phase. On a farm with a tick, every server starts on, and the policy
    decides at the ticks. `clock` is the time of day at time 0.
    """

    cancelled = 0  # Only a cluster counts the starts that are called off.

    def __init__(
        self,
        farm: Farm,
        policy: Policy,
        setup: Distribution,
        idle_wait: Distribution | None,
        streams: Sequence[np.random.Generator],
        changes: Changes | None = None,
        start: Start | None = None,
        clock: float = 0.0,
    ) -> None:
        servers, seats = farm.servers, farm.servers * farm.slots
        require_memory(f"a simulation of {servers:,} servers", 300 * seats, "Use fewer servers")
        rules = self._rules = starting_rules(policy, farm)
        self._farm, self._lines, self._scaler = farm, lines_for(policy, farm), None
        self._changes = changes or itertools.repeat(_STEADY)
        self._change = next(self._changes)
        counts = np.zeros(_events.NOTED + 1, np.int64)
        counts[_events.ON] = max(rules.static(), start.servers if start else 0)
        if isinstance(policy, Autoscaler):
            self._scaler = scaler_for(policy, servers, farm.slots, start or Start(servers), clock)
            counts[_events.ON] = self._scaler.memory[REPLICAS]
        self._clock = clock_for(policy, farm) if farm.tick else None
        if self._clock:
            always = rules_for(AlwaysOn(), farm)
            self._rules = always._replace(off=np.full_like(always.off, -1), first=0 * always.first)
            counts[_events.ON] = servers
        self._state = _events.State(np.zeros(1), counts, nobody_served(seats), np.empty((1, 2)))
        self._departures = np.empty((1, 2))

        wake_rate = farm.sleep_wake_rate if isinstance(policy, Table) else rules.wake_rate
        wake = setup.scaled(1 / wake_rate) if wake_rate else None
        laws = {_timers.SETUP: setup, _timers.WAKE: wake, _timers.IDLE: idle_wait}
        self._draws = Draws(servers, laws, streams)

    @property
    def jobs(self) -> int:
        """How many are in the farm."""
        return int(self._state.counts[_events.BUSY] + self._state.counts[_events.WAITING])

    @property
    def noted(self) -> int:
        """How many events the path holds. Set it to 0 to use the path's room again."""
        return int(self._state.counts[_events.NOTED])

    @noted.setter
    def noted(self, events: int) -> None:
        self._state.counts[_events.NOTED] = events

    def advance(
        self, arrivals: Floats, works: Floats, sums: Floats, times: Floats, path: Ints
    ) -> tuple[int, Floats]:
        """As `_events.advance`. Returns how many arrived, and a view of the departures."""
        self._make_room(self.jobs + len(arrivals))
        self._refill()
        before = self._rules, self._lines, self._state, self._draws.timers, arrivals, works
        after = sums, self._departures, times, path
        if self._clock:
            arrived, left = advance_clocked(self._clock, *before, *after)
        elif self._scaler is None:
            changes, phases = self._change
            arrived, left = _events.advance(*before, changes, phases, *after)
        else:
            arrived, left = advance_scaled(self._scaler, *before, *after)
        return arrived, self._departures[:left]

    def start_all(self) -> None:
        """Drop the policy, and keep every server on from now."""
        self._rules, self._scaler = rules_for(AlwaysOn(), self._farm), None
        self._lines = lines_for(AlwaysOn(), self._farm)
        self._change, self._state.counts[_events.CHANGES] = _STEADY, 0

    def _make_room(self, jobs: int) -> None:
        old, counts = self._state.queue, self._state.counts
        if jobs <= len(old):
            return
        room = 1 << jobs.bit_length()
        require_memory(f"a queue of {jobs:,} jobs", 48 * room, "Lower the load or the thresholds")
        queue = np.empty((room, 2))
        queue[: len(old)] = np.roll(old, -counts[_events.HEAD], axis=0)
        counts[_events.HEAD] = 0
        self._state, self._departures = self._state._replace(queue=queue), np.empty((room, 2))

    def _refill(self) -> None:
        if not self._scaler and self._state.counts[_events.CHANGES] == len(self._change[0]):
            self._change, self._state.counts[_events.CHANGES] = next(self._changes), 0
        self._draws.refill()
