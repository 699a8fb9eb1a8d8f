"""An autoscaler at work. An event loop calls `decide` at each tick, and knows no rule."""

import math
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._autoscalers._base import Autoscaler
from mdpfarm._support import Floats, SizeLimitError, kernel

_LONGEST = 1e9
# Entries of `Scaler.memory`. DUE is the next tick, and the event loop keeps JOB_TIME and ARRIVALS
# as `Seen` has them. A rule sets ONE_QUEUE while its own proxy holds the requests that wait, which
# one that wakes replicas does at first. A rule's own entries start at OWN.
DUE, REPLICAS, JOB_TIME, ARRIVALS, ONE_QUEUE, OWN = range(6)


class Start(NamedTuple):
    """Servers that are on at time 0. An autoscaler keeps at least as many `until` that time."""

    servers: int
    until: float = 0.0


class Seen(NamedTuple):
    """All that a rule knows of the farm at a tick.

    `jobs`, `job_time` and `arrivals` are metrics, so in a cluster they are a metric delay old.
    """

    now: float
    jobs: int  # requests in flight
    job_time: float  # their integral since time 0
    ready: int  # replicas that serve
    replicas: int  # those last asked for
    least: int
    most: int
    arrivals: int = 0  # requests since time 0
    clock: float = 0.0  # seconds since the last midnight, under 86,400


class Scaler(NamedTuple):
    """A `Controller` with its limits, and what it remembers."""

    rule: Any
    wakes: bool
    activation: float
    least: int
    most: int
    start: Start
    clock: float  # the time of day at time 0
    memory: Floats
    last_wanted: Floats  # by number of replicas, when it was last recommended
    history: Floats  # whatever the rule keeps of its past
    reads_busy_time: bool


def scaler_for(
    policy: Autoscaler, servers: int, slots: int, start: Start, clock: float = 0.0
) -> Scaler:
    """The autoscaler at time 0, with nothing remembered."""
    own, least = policy._controller(slots), policy.min_replicas
    memory = np.array([own.first_tick, max(start.servers, least), 0.0, 0.0, own.wakes, *own.memory])
    past = memory, np.full(servers + 1, -np.inf), np.zeros(own.history), own.reads_busy_time
    return Scaler(own.rule, own.wakes, own.activation, least, servers, start, float(clock), *past)


def require_ticks(seconds: float, remedy: str) -> None:
    """Refuse a stretch with too many ticks to go through."""
    if seconds > _LONGEST:
        raise SizeLimitError(
            f"autoscalers tick every few seconds, and {seconds:.3g} s is past the size limit of "
            f"{_LONGEST:g}. {remedy}, and check that times are in seconds."
        )


@kernel
def drained(scaler: Scaler, jobs: int) -> bool:
    """Whether, with no more arrivals, all that are left are too few to wake the farm."""
    return bool(jobs <= (0 if scaler.memory[REPLICAS] else scaler.activation))


@kernel
def replicas_for(jobs: float, target: float) -> int:
    """Rounded up, but not for rounding noise."""
    return math.ceil(jobs / target - 1e-7)
