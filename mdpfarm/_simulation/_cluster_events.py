"""The event loop of a cluster, in which a request stays on the replica that it was given to.

As in the model's loop, each turn settles the replicas on what the policy wants and then moves to
the next event, and events at one instant come in the same order. The loop knows no autoscaler, only
a number of replicas that is wanted. docs/guides/simulation.md states the rules.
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
from mdpfarm._policies import NEVER, Rules
from mdpfarm._simulation import _events, _fleet
from mdpfarm._simulation._events import decision
from mdpfarm._simulation._fleet import BUSY, FIRST, JOBS, LEAVING, NOBODY, ON, SHARED, Fleet
from mdpfarm._simulation._routings import QUEUE
from mdpfarm._simulation._timers import (
    DRAWN,
    IDLE,
    ROOT,
    RUNNING,
    SETUP,
    Timers,
    earlier,
    next_ring,
    resize,
    ring,
)
from mdpfarm._support import Floats, Ints, borrowed, inlined, kernel

# Entries of `Site.counts`. WANTED is BY_RULES unless an autoscaler sets it, and ROUTING is the one
# in force. SETUPS run, CANCELLED counts those called off, and NOTED the path's events.
WANTED, ROUTING, SETUPS, CANCELLED, NOTED = range(5)
BY_RULES = -1


class Site(NamedTuple):
    """A cluster's settings, and all that lasts from one call of `serve` to the next."""

    rules: Rules
    cancel: bool
    drain: bool
    linger: float
    wakes: bool  # whether a request starts a first replica at once
    clock: Floats  # one entry
    counts: Ints
    fleet: Fleet
    timers: Timers


@inlined
def _settle(site: Site, now: float) -> tuple[int, int, float, int]:
    """Remove replicas, and start or cancel timers, as the policy wants.

    Returns the fewest and the most requests for which that stands, and the next timer to ring:
    its time and its pool.
    """
    rules, fleet, own = site.rules, site.fleet, site.counts
    tally, ends, blocks, draws = site.timers
    on, jobs, slots, idle = fleet.counts[ON], fleet.counts[JOBS], fleet.slots, 0
    if own[WANTED] == BY_RULES:
        on, setups, fewest, most = decision(
            rules.off, rules.first, rules.start, rules.count, rules.step, on, jobs
        )
    else:
        own[WANTED] = max(own[WANTED], int(site.wakes and jobs > 0))
        on, setups = min(on, own[WANTED]), max(own[WANTED] - on, 0)
        fewest, most = 0, 0 if site.wakes and not own[WANTED] else NEVER
    while fleet.counts[ON] > on:
        _remove_one(site, now)
    setups = max(min(setups, rules.most_starting), 0 if site.cancel else own[SETUPS])
    own[CANCELLED] += max(own[SETUPS] - setups, 0)
    own[SETUPS] = setups
    if rules.idle_wait:
        idle = max(on - (jobs + slots - 1) // slots, 0)
        fewest, most = (jobs, jobs) if idle else (max(fewest, (on - 1) * slots + 1), most)
    rings, ringing = np.inf, SETUP
    for pool in range(SETUP, IDLE + 1 if rules.idle_wait else SETUP + 1, IDLE - SETUP):
        running = setups if pool == SETUP else idle
        if running != tally[pool, RUNNING]:
            resize(tally, ends, blocks, draws, pool, running, now)
        due = next_ring(tally, ends, blocks, pool)
        if due < rings:
            rings, ringing = due, pool
    return fewest, most, rings, ringing


@kernel
def _remove_one(site: Site, now: float) -> None:
    """Kubernetes removes the youngest replica. A policy with rules picks the emptiest."""
    place = site.fleet.counts[ON] - 1
    if site.counts[WANTED] == BY_RULES:
        place = _fleet.emptiest(site.fleet.loads, place + 1, 0)
    _fleet.remove_replica(site.fleet, place, now, site.linger, site.drain)


@kernel
def serve(
    whole: Site,
    arrivals: Floats,
    works: Floats,
    stop: float,
    sums: Floats,
    departures: Floats,
    times: Floats,
    path: Ints,
) -> tuple[int, int, bool]:
    """As `_events.advance`, but no further than the time `stop`. Also returns if it got there.

    It ends early when the fleet needs more room, or a pool's draws run low.
    """
    site = borrowed(whole)
    fleet, own, tally = site.fleet, site.counts, site.timers.tally
    counts, loads, replicas, serving = fleet.counts, fleet.loads, fleet.replicas, fleet.serving
    slots, seats, room, routing = fleet.slots, len(serving.vacant), len(fleet.links), own[ROUTING]
    last_draw, unserved = site.timers.draws.shape[1] - len(loads), max(site.rules.off[1], 0)
    began = now = site.clock[0]
    arrived = left = 0
    fewest, most, rings, ringing, lingers = NEVER, 0, np.inf, SETUP, np.inf
    short = full = stopped = False
    job_time = busy_time = on_time = setup_time = total = squares = 0.0

    while True:
        jobs = counts[JOBS]
        if not fewest <= jobs <= most:
            fewest, most, rings, ringing = _settle(site, now)
            lingers, full = fleet.linger_ends[counts[_fleet.FIRST_LINGERING]], False
            short = max(tally[SETUP, DRAWN], tally[IDLE, DRAWN]) > last_draw
            short |= counts[_fleet.FREE_ROW] == NOBODY
        # Replicas that become ready together share the requests that waited for them.
        while replicas[SHARED, FIRST] != NOBODY and counts[ON] and counts[BUSY] < seats:
            if full or (routing != QUEUE and rings == now):
                break
            if len(fleet.seen):
                place = _fleet.routed_by_proxy(counts, loads, fleet.seen, routing)
            else:
                place = _fleet.routed(counts, loads, routing)
            full = routing == QUEUE and loads[place] >= slots
            if not full:
                work, entered = _fleet.pop(fleet, SHARED)
                _fleet.give(fleet, place, work, entered, now)
                if fleet.detailed:
                    _fleet.note_given(fleet, place, now)

        busy, paid, noted = counts[BUSY], counts[ON] + counts[LEAVING], own[NOTED]
        if noted < len(times):
            noted -= noted > 0 and times[noted - 1] == now
            times[noted], path[0, noted], path[1, noted] = now, jobs, paid
            path[2, noted], own[NOTED] = own[SETUPS], noted + 1
        if short or busy == seats or jobs + 1 >= room or arrived == len(arrivals):
            break
        arrives, departs = arrivals[arrived], serving.ends[ROOT]
        then = earlier(earlier(earlier(earlier(rings, lingers), stop), arrives), departs)
        if arrives == np.inf and (then == np.inf or (jobs <= unserved and not busy)):
            arrived += 1
            break

        span, now = then - now, then
        job_time += span * jobs
        busy_time += span * busy
        on_time += span * paid
        setup_time += span * own[SETUPS]

        if departs == then:
            seat = serving.winners[ROOT]
            response = now - serving.arrived[seat]
            departures[left, _events.RESPONSE] = response
            departures[left, _events.ARRIVED] = serving.arrived[seat]
            total, squares, left = total + response, squares + response * response, left + 1
            if fleet.detailed:
                if departures.shape[1] > _events.WAITED:
                    waited = fleet.notes[seat, _fleet.STARTED] - serving.arrived[seat]
                    departures[left - 1, _events.WAITED] = waited
                _fleet.note_finishing(fleet, seat, now)
            _fleet.finish(fleet, seat, now)
            full = False
        elif stop == then:
            stopped = True
            break
        elif lingers == then:
            _fleet.end_linger(fleet)
            fewest = NEVER
        elif arrives < rings or (arrives == rings and ringing == IDLE):
            if works[arrived] >= 0:
                _fleet.push(fleet, SHARED, works[arrived], now)
                counts[JOBS] += 1
            arrived += 1
        else:
            _ring(site, ringing, now)
            sums[_events.SWITCHES] += ringing == SETUP
            fewest = NEVER

    site.clock[0] = now
    sums[_events.DURATION] += now - began
    sums[_events.JOB_TIME] += job_time
    sums[_events.BUSY_TIME] += busy_time / slots
    sums[_events.IDLE_TIME] += max(on_time - busy_time / slots, 0.0)
    sums[_events.SETUP_TIME] += setup_time
    sums[_events.DEPARTURES] += left
    sums[_events.RESPONSES] += total
    sums[_events.SQUARES] += squares
    return arrived, left, stopped


@kernel
def _ring(site: Site, pool: int, now: float) -> None:
    """A setup ends, or an idle replica has waited long enough."""
    ring(site.timers.tally, site.timers.ends, site.timers.blocks, pool)
    if pool == SETUP:
        site.counts[SETUPS] -= 1
        _fleet.add_replica(site.fleet)
    else:
        _remove_one(site, now)


# The cluster's loop under an autoscaler, whose metrics are scraped and late.
#
# Scrape k is taken a metric delay before the autoscaler's clock reads k beats, and each tick reads
# the scrape of its own beat.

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
