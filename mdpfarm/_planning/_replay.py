"""Running a trace's own requests through the simulator."""

import math
from dataclasses import dataclass
from datetime import UTC
from typing import NamedTuple

import numpy as np

from mdpfarm._autoscalers import Autoscaler, Start, require_ticks
from mdpfarm._catalogue import PolicyLike, fitting_policy
from mdpfarm._model import (
    BURSTS,
    MAX_STARTING,
    NO_CANCEL,
    SLEEP,
    SLOTS,
    Farm,
    MarkovModulated,
    require_farm,
    require_only,
)
from mdpfarm._policies import DelayedOff, Policy, sees_phase
from mdpfarm._simulation import (
    ARRIVED,
    BUSY_TIME,
    CHUNK,
    IDLE_TIME,
    RESPONSE,
    SETUP_TIME,
    SUMS,
    SWITCHES,
    WAITED,
    Cluster,
    ClusterSimulator,
    Simulator,
    TimeLike,
    checked_cluster,
    checked_seed,
    time_law,
)
from mdpfarm._support import (
    Columns,
    Floats,
    InputError,
    Ints,
    Tabular,
    kernel,
    percent,
    shown,
    time_value,
    warn_unused,
)
from mdpfarm._times import Distribution
from mdpfarm._traces import Trace, require_trace

# Taking a simulator through a replay, and keeping what happened.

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


# The phase of two-phase traffic, as far as the arrivals so far show it.
#
# With generator Q and the rates on the diagonal of L, the phases' weights move by exp((Q - L) t)
# between arrivals, and are multiplied by L at each. The guess is the phase with the more weight.
# Between arrivals the weights' difference is a sum of two exponentials, so it has one zero at most.


def guessed_phases(phases: MarkovModulated | None, arrivals: Floats) -> tuple[Floats, Ints]:
    """The times at which the guess changes, from 0 to infinity, and each new guess."""
    if phases is None or len(phases.rates) != 2:
        raise InputError(
            "a replay can guess the phase only of traffic with two phases. Use a farm with two, "
            "or a policy that doesn't see the phase."
        )
    rates = np.array(phases.rates)
    decay = np.array(phases.generator) - np.diag(rates)
    fast, slow = np.sort(np.linalg.eigvals(decay).real)
    lasting = (decay - fast * np.eye(2)) / (slow - fast)  # the projection on the slow mode
    return _changes(arrivals, rates, np.array(phases.shares), lasting, slow - fast)


@kernel
def _changes(
    arrivals: Floats, rates: Floats, shares: Floats, lasting: Floats, fading: float
) -> tuple[Floats, Ints]:
    one, two, now = shares[0], shares[1], 0.0
    times, guesses = [0.0], [int(two > one)]
    for arrival in arrivals:
        slow_one = one * lasting[0, 0] + two * lasting[1, 0]
        slow_two = one * lasting[0, 1] + two * lasting[1, 1]
        slow, fast = slow_two - slow_one, two - one - (slow_two - slow_one)
        left = math.exp(-fading * (arrival - now))
        if int(slow + fast * left > 0) != guesses[-1] and fast * slow < 0:
            times.append(min(now + max(math.log(-fast / slow), 0.0) / fading, arrival))
            guesses.append(1 - guesses[-1])
        one = rates[0] * (slow_one + (one - slow_one) * left)
        two = rates[1] * (slow_two + (two - slow_two) * left)
        one, two, now = one / (one + two), two / (one + two), arrival
        if int(two > one) != guesses[-1]:
            times.append(now)
            guesses.append(1 - guesses[-1])
    times.append(np.inf)
    guesses.append(0)
    return np.array(times), np.array(guesses)


# Running a trace's own requests through the simulator.

_SERVER_TIME = [BUSY_TIME, IDLE_TIME, SETUP_TIME]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Timeline(Tabular):
    """Means over the stretches of time between `edges`, which span the whole trace."""

    edges: Floats
    jobs: Floats
    servers_on: Floats
    setups: Floats

    _headline = "edges"

    def _frame(self) -> Columns:
        return {
            "start": self.edges[:-1],
            "end": self.edges[1:],
            "jobs": self.jobs,
            "servers_on": self.servers_on,
            "setups": self.setups,
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Replay(Tabular):
    """What a policy did from the end of the warm-up to the last arrival, which is `seconds` long.

    `server_seconds` counts the servers that are on or in setup, and `starts` the setups that
    ended. The two arrays have an entry for each request of that stretch, in order of arrival.
    In a cluster, replicas that drain count as on, and `cancelled` counts the setups that were
    called off.
    """

    seconds: float
    server_seconds: float
    starts: int
    arrival_times: Floats
    response_times: Floats
    timeline: Timeline
    cancelled: int = 0

    _headline = "seconds server_seconds starts mean_response_time"

    @property
    def mean_response_time(self) -> float:
        """Waiting and service together."""
        return float(self.response_times.mean())

    def percentile(self, share: float) -> float:
        """That percentile of the response times, as in 95."""
        return float(np.percentile(self.response_times, percent(share)))

    def __repr__(self) -> str:
        return f"<Replay of {len(self.response_times):,} requests in {self.seconds:,.6g} s>"

    def _frame(self) -> Columns:
        return {"arrival_time": self.arrival_times, "response_time": self.response_times}


class Passage(NamedTuple):
    """A run's sums after the warm-up, and a row (RESPONSE, ARRIVED) for every request.

    Under a target on waiting, the rows also have WAITED.
    """

    server_seconds: float
    starts: int
    departures: Floats
    timeline: Timeline | None
    cancelled: int = 0  # starts that were called off; only a cluster counts them

    @property
    def limited(self) -> int:
        """The column that the target limits."""
        return WAITED if self.departures.shape[1] > WAITED else RESPONSE

    def responses(self, after: float, column: int | None = None) -> Floats:
        """Of the requests that came `after` that time: the times that the target limits."""
        times = self.departures[:, self.limited if column is None else column]
        return times[self.departures[:, ARRIVED] > after]


class Scenario(NamedTuple):
    """Requests, and the laws of the farm's own times.

    With no `cluster`, the farm is the model's. `clock` is the time of day at time 0, and an
    autoscaler's own clock then reads `shift`.
    """

    arrivals: Floats
    works: Floats
    setup: Distribution
    idle_wait: TimeLike
    seed: int
    end: float
    start: Start | None = None
    cluster: Cluster | None = None
    clock: float = 0.0
    shift: float = 0.0

    def until(self, time: float) -> "Scenario":
        """Ending at that time."""
        count = np.searchsorted(self.arrivals, time, side="right")
        return self._replace(arrivals=self.arrivals[:count], works=self.works[:count], end=time)

    def stretch(self, start: float, end: float) -> "Scenario":
        """The requests after `start` and up to `end`, with `start` as time 0."""
        part = self.until(end)
        first = np.searchsorted(part.arrivals, start, side="right") if start > 0 else 0
        return part._replace(
            arrivals=part.arrivals[first:] - start,
            works=part.works[first:],
            end=end - start,
            clock=self.clock + start,
        )

    def shifted(self, seconds: float) -> "Scenario":
        """With a cluster's ticks that much earlier. All other times stay, as do times of day."""
        return self._replace(shift=self.shift + seconds)

    def run(self, farm: Farm, policy: Policy, warm_up: float, *, timeline: bool = False) -> Passage:
        """Serve every request. The sums run from the time `warm_up` to the end."""
        simulator, waits = self._simulator(farm, policy), bool(self.cluster and self.cluster.waits)
        log = RunLog(len(self.arrivals), self.end, timeline, waits)
        sums, unused = np.zeros((2, SUMS))
        early = int(np.searchsorted(self.arrivals, warm_up, side="right"))
        log.serve(simulator, self.arrivals[:early], self.works[:early], max(warm_up, 0.0), unused)
        before = simulator.cancelled
        log.serve(simulator, self.arrivals[early:], self.works[early:], self.end, sums)
        cancelled = simulator.cancelled - before
        log.drain(simulator)
        return Passage(
            float(f"{sums[_SERVER_TIME].sum():.9g}"),  # Policies that do the same must tie.
            int(sums[SWITCHES]),
            log.departures,
            Timeline(**log.timeline()) if timeline else None,
            cancelled,
        )

    def _simulator(self, farm: Farm, policy: Policy) -> Simulator | ClusterSimulator:
        delay = policy.delay if isinstance(policy, DelayedOff) else 0.0
        wait = time_law("idle", self.idle_wait, delay) if delay else None
        given = farm, policy, self.setup, wait, [np.random.default_rng([self.seed, 1])] * 3
        if self.cluster:
            return ClusterSimulator(*given, self.cluster, self.start, self.clock, self.shift)
        changes = iter([guessed_phases(farm.phases, self.arrivals)]) if sees_phase(policy) else None
        return Simulator(*given, changes, self.start, self.clock)


def scenario_for(
    trace: Trace, service: Distribution | None, setup: Distribution, idle_wait: TimeLike, seed: int
) -> Scenario:
    """The trace's requests, spread at random within its clock's steps."""
    rng, arrivals = np.random.default_rng(seed := checked_seed(seed)), trace.times
    works = trace.service_times if service is None else service.sample(rng, len(trace))
    assert works is not None
    if trace.resolution:
        arrivals = arrivals + trace.resolution * rng.random(len(trace))
        order = np.argsort(arrivals)
        arrivals, works = arrivals[order], works[order]
    return Scenario(
        arrivals, works, setup, idle_wait, seed, float(arrivals[-1]), clock=clock_of(trace)
    )


def clock_of(trace: Trace) -> float:
    """Seconds from midnight UTC to the trace's start. A date with no zone is taken as UTC."""
    if (start := trace.start) is None:
        return 0.0
    return (start if start.tzinfo else start.replace(tzinfo=UTC)).timestamp() % 86_400


def service_law(trace: Trace, service: TimeLike, mean: float | None) -> Distribution | None:
    """The law that service times are drawn from, or None if the trace has its own."""
    if trace.service_times is None:
        return time_law("service", service, mean)
    if service is not None:
        raise InputError(f"the trace has service times, and so has --service {service}. Keep one.")
    return None


def replay(
    farm: Farm,
    policy: PolicyLike,
    trace: Trace,
    *,
    setup: TimeLike = "deterministic",
    service: TimeLike = None,
    idle_wait: TimeLike = "deterministic",
    warm_up: float | str = 0.0,
    seed: int = 0,
    routing: str | None = None,
    metric_delay: float | str | None = None,
    proxies: int = 1,
    slowdown: float = 0.0,
) -> Replay:
    """Serve a trace's requests under one policy, and record what happens. Times are in seconds.

    - `farm`: the servers.
    - `policy`: a policy or an autoscaler, as in `mdpfarm.simulate`. An autoscaler starts with every
      server on. A policy that sees the phase gets the likelier one, given the arrivals so far.
    - `trace`: the result of `mdpfarm.traces.read` or `mdpfarm.traces.synthetic`.
    - `setup`, `service`, `idle_wait`: the distributions of those times, as in `mdpfarm.simulate`.
      `service` is used only if the trace has no service times.
    - `warm_up`: the seconds at the start that aren't measured.
    - `seed`: the same seed gives the same random times.
    - `routing`, `metric_delay`, `proxies`, `slowdown`: any of these makes the farm a cluster, as
      in `mdpfarm.simulate`.

    Here the second request waits for the first:

    >>> import mdpfarm as mf
    >>> trace = mf.traces.Trace(times=[0, 1, 10], service_times=[3, 3, 3])
    >>> farm = mf.Farm(servers=1, arrival_rate=0.2, service_time=3, setup_time=5)
    >>> mf.planning.replay(farm, "always-on", trace).response_times.tolist()
    [3.0, 5.0, 3.0]
    """
    require_farm(farm)
    require_trace(trace)
    remedy = "Leave it out: a replay has the trace's own load, and constant setups by default"
    require_only(farm, "a replay", SLOTS, MAX_STARTING, NO_CANCEL, SLEEP, BURSTS, remedy=remedy)
    chosen, warm_up = fitting_policy(farm, policy), time_value("warm-up", warm_up, zero=True)
    cluster = checked_cluster(farm, [chosen], routing, metric_delay, proxies, slowdown)
    warn_unused(*(cluster.unused(farm.slots) if cluster else ()))
    if isinstance(chosen, Autoscaler):
        require_ticks(trace.duration, "Use a part of the trace")
    serving = service_law(trace, service, 1 / farm.service_rate)
    scenario = scenario_for(
        trace, serving, time_law("setup", setup, 1 / farm.setup_rate), idle_wait, seed
    )
    if warm_up >= scenario.end:
        raise InputError(f"warm-up {shown(warm_up)} leaves none of the trace. Use a shorter one.")
    start = warm_up or -1.0  # With no warm-up, a request at time 0 counts.
    return replay_of(
        scenario._replace(cluster=cluster).run(farm, chosen, start, timeline=True), start
    )


def replay_of(passage: Passage, after: float) -> Replay:
    """The run's record, with the requests that came `after` that time."""
    assert passage.timeline
    rows = passage.departures[passage.departures[:, ARRIVED] > after]
    rows = rows[np.argsort(rows[:, ARRIVED], kind="stable")]
    return Replay(
        seconds=float(passage.timeline.edges[-1]) - max(after, 0.0),
        server_seconds=passage.server_seconds,
        starts=passage.starts,
        arrival_times=rows[:, ARRIVED],
        response_times=rows[:, RESPONSE],
        timeline=passage.timeline,
        cancelled=passage.cancelled,
    )
