"""A cluster in motion: its event loop, with its state and its random timers."""

import math
from collections.abc import Sequence

import numpy as np

from mdpfarm._autoscalers import REPLICAS, Autoscaler, Scaler, Start, scaler_for
from mdpfarm._model import Farm
from mdpfarm._policies import Policy
from mdpfarm._simulation import _fleet, _timers
from mdpfarm._simulation._cluster import Cluster, delay_of
from mdpfarm._simulation._cluster_events import (
    BY_RULES,
    CANCELLED,
    NOTED,
    ROUTING,
    WANTED,
    Scrapes,
    Site,
    no_scrapes,
    serve,
    serve_scaled,
)
from mdpfarm._simulation._routings import AT_RANDOM
from mdpfarm._simulation._simulator import Draws, starting_rules
from mdpfarm._support import Floats, Ints, require_memory
from mdpfarm._times import Distribution


class ClusterSimulator:
    """As `Simulator`. `streams` draw the setups, the routing's seed and the idle waits.

    `clock` is the time of day at time 0, when an autoscaler's own clock reads `shift`.
    """

    def __init__(
        self,
        farm: Farm,
        policy: Policy,
        setup: Distribution,
        idle_wait: Distribution | None,
        streams: Sequence[np.random.Generator],
        cluster: Cluster,
        start: Start | None = None,
        clock: float = 0.0,
        shift: float = 0.0,
    ) -> None:
        servers, rules = farm.servers, starting_rules(policy, farm)
        rule, proxies = cluster.way.rule, cluster.views
        needed = (300 + 8 * proxies) * servers
        require_memory(f"a simulation of {servers:,} servers", needed, "Use fewer servers")
        counts, on = (
            np.zeros(NOTED + 1, np.int64),
            max(rules.static(), start.servers if start else 0),
        )
        counts[WANTED], counts[ROUTING] = BY_RULES, rule
        self._scaled: tuple[Scaler, Scrapes] | None = None
        linger, wakes = 0.0, False
        if isinstance(policy, Autoscaler):
            own, start = policy._controller(farm.slots), start or Start(servers)
            delay = delay_of(cluster, policy, farm) or 0.0
            # Metrics from before time 0 say nothing, so no replica is removed on their word.
            until = max(start.until + shift, math.nextafter(delay + shift, math.inf))
            scaler = scaler_for(
                policy, servers, farm.slots, Start(start.servers, until), clock - shift
            )
            beat = own.beat or min(max(own.first_tick, 1.0), 3600.0)
            self._scaled = scaler, no_scrapes(beat, delay, shift, int(counts[ROUTING]))
            on, linger, wakes = int(scaler.memory[REPLICAS]), own.linger, own.wakes
        draws = rule >= AT_RANDOM or proxies > 1
        luck = int(streams[1].spawn(1)[0].integers(1 << 62)) if draws else 0
        details = proxies, cluster.slowdown, cluster.waits
        fleet = _fleet.fleet_of(on, servers, farm.slots, luck, *details)
        self._draws = Draws(servers, {_timers.SETUP: setup, _timers.IDLE: idle_wait}, streams)
        settings = farm.cancel, cluster.drain, linger, wakes
        self._site = Site(rules, *settings, np.zeros(1), counts, fleet, self._draws.timers)
        self._departures = np.empty((0, 2 + cluster.waits))

    @property
    def jobs(self) -> int:
        """How many are in the cluster."""
        return int(self._site.fleet.counts[_fleet.JOBS])

    @property
    def cancelled(self) -> int:
        """How many starts were called off so far."""
        return int(self._site.counts[CANCELLED])

    @property
    def noted(self) -> int:
        """How many events the path holds. Set it to 0 to use the path's room again."""
        return int(self._site.counts[NOTED])

    @noted.setter
    def noted(self, events: int) -> None:
        self._site.counts[NOTED] = events

    def advance(
        self, arrivals: Floats, works: Floats, sums: Floats, times: Floats, path: Ints
    ) -> tuple[int, Floats]:
        """As `Simulator.advance`."""
        if (jobs := self.jobs + len(arrivals)) > len(self._departures):
            remedy = "Lower the load or the thresholds"
            require_memory(f"a queue of {jobs:,} jobs", 128 * jobs, remedy)
            self._departures = np.empty((2 * jobs, self._departures.shape[1]))
        self._draws.refill()
        site = self._site = self._site._replace(fleet=_fleet.with_room(self._site.fleet))
        after = sums, self._departures, times, path
        if self._scaled:
            arrived, left = serve_scaled((*self._scaled, site), arrivals, works, *after)
        else:
            arrived, left, _ = serve(site, arrivals, works, np.inf, *after)
        return arrived, self._departures[:left]

    def start_all(self) -> None:
        """Drop the policy, and keep every server on from now."""
        rules = self._site.rules
        self._scaled, self._site.counts[WANTED] = None, rules.servers
        never = rules._replace(off=np.full_like(rules.off, -1), idle_wait=0.0)
        self._site = self._site._replace(rules=never)
