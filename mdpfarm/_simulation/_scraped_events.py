"""The cluster's loop under an autoscaler, whose metrics are scraped and late.

Scrape k is taken a metric delay before the autoscaler's clock reads k beats, and each tick reads
the scrape of its own beat.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._autoscalers import (
    ARRIVALS,
    DUE,
    JOB_TIME,
    ONE_QUEUE,
    REPLICAS,
    Scaler,
    decide,
    drained,
)
from mdpfarm._simulation import _events
from mdpfarm._simulation._cluster_events import ROUTING, WANTED, Site, serve
from mdpfarm._simulation._fleet import BUSY, JOBS, ON
from mdpfarm._simulation._routings import QUEUE
from mdpfarm._support import Floats, Ints, borrowed, kernel

_STOPS_PER_CALL = 1 << 20
# Entries of `Scrapes.totals`, and then the columns of `Scrapes.taken`.
_JOB_TIME, _ARRIVALS, _NEXT = range(3)
_JOBS = 2


class Scrapes(NamedTuple):
    """The autoscaler's clock is `shift` ahead of the farm's."""

    beat: float
    delay: float
    shift: float
    routing: int  # the cluster's own, for when the autoscaler doesn't keep one queue
    totals: Floats
    taken: Floats  # a ring, by scrape, whose length is a power of 2
    sums: Floats  # of the call under way
    never: Floats  # one arrival, later than any tick


def no_scrapes(beat: float, delay: float, shift: float, routing: int) -> Scrapes:
    """Before the first."""
    kept = 1 << (math.ceil(delay / beat) + 1).bit_length()
    arrays = np.zeros(3), np.zeros((kept, 3)), np.zeros(_events.SUMS), np.full(1, 1e300)
    return Scrapes(float(beat), float(delay), float(shift), routing, *arrays)


@kernel
def serve_scaled(
    whole: tuple[Scaler, Scrapes, Site],
    arrivals: Floats,
    works: Floats,
    sums: Floats,
    departures: Floats,
    times: Floats,
    path: Ints,
) -> tuple[int, int]:
    """As `serve`, taking the scrapes and the ticks on the way."""
    scaler, scrapes, site = borrowed(whole)
    memory, totals, taken, counts = scaler.memory, scrapes.totals, scrapes.taken, site.fleet.counts
    draining, wrap = arrivals[0] == np.inf, len(taken) - 1
    # The ticks go on while the farm drains.
    coming, work, part = borrowed((scrapes.never if draining else arrivals, works, scrapes.sums))
    gone, noted, levels = borrowed((departures, times, path))
    arrived, left = 0, 0
    integral = _events.BUSY_TIME if scaler.reads_busy_time else _events.JOB_TIME
    for _ in range(_STOPS_PER_CALL):
        scrape, before = totals[_NEXT] * scrapes.beat - scrapes.delay, counts[JOBS]
        due = min(scrape, memory[DUE])
        site.counts[WANTED] = int(memory[REPLICAS])
        site.counts[ROUTING] = QUEUE if memory[ONE_QUEUE] else scrapes.routing
        stop = max(due - scrapes.shift, site.clock[0])
        more, fewer, stopped = serve(
            site, coming[arrived:], work[arrived:], stop, part, gone[left:], noted, levels
        )
        arrived, left, jobs = arrived + more, left + fewer, counts[JOBS]
        memory[REPLICAS] = site.counts[WANTED]
        totals[_ARRIVALS] += jobs - before + fewer
        if stopped and scrape == due:
            row = int(totals[_NEXT]) & wrap
            taken[row, _JOB_TIME] = totals[_JOB_TIME] + part[integral]
            taken[row, _ARRIVALS], taken[row, _JOBS] = totals[_ARRIVALS], jobs
            totals[_NEXT] += 1
        if stopped and memory[DUE] == due:
            row = min(int(due / scrapes.beat + 1e-9), int(totals[_NEXT]) - 1) & wrap
            memory[JOB_TIME], memory[ARRIVALS] = taken[row, _JOB_TIME], taken[row, _ARRIVALS]
            decide(scaler, int(taken[row, _JOBS]), counts[ON])
        if draining and not counts[BUSY] and drained(scaler, jobs):
            arrived = 1
            break
        if not stopped:
            break
    totals[_JOB_TIME] += part[integral]
    for column in range(len(sums)):
        sums[column], part[column] = sums[column] + part[column], 0.0
    return arrived, left
