"""The event loop. It stops whenever it needs something from Python, and resumes where it was.

Each turn settles the farm on what the policy wants in the present state, and then moves to the
next event. Settling twice changes nothing, which is what makes the loop resumable.
docs/guides/simulation.md states the rules.
"""

from typing import NamedTuple

import numpy as np

from mdpfarm._policies import NEVER, Rules
from mdpfarm._simulation import _lines
from mdpfarm._simulation._lines import Lines, line_in_force
from mdpfarm._simulation._timers import (
    DRAWN,
    IDLE,
    ROOT,
    RUNNING,
    SETUP,
    WAKE,
    Serving,
    Timers,
    earlier,
    next_ring,
    resize,
    ring,
    set_end,
    youngest,
)
from mdpfarm._support import Floats, Ints, borrowed, inlined, kernel

# Entries of `State.counts`. HEAD is the queue's first row, and NOTED counts the path's events.
# STARTING counts setups that can't be cancelled. Only a table reads DORMANT and PHASE, and CHANGES
# counts the changes of phase that are used up.
ON, BUSY, WAITING, HEAD, STARTING, DORMANT, PHASE, CHANGES, NOTED = range(9)
# A cell's sums. Those from JOB_TIME to SLEEP_TIME are integrals over time.
DURATION, JOB_TIME, BUSY_TIME, IDLE_TIME, SETUP_TIME, SLEEP_TIME, SWITCHES = range(7)
DEPARTURES, RESPONSES, SQUARES, SUMS = range(7, 11)
WORK, ARRIVED = range(2)
RESPONSE, WAITED = 0, 2  # A row of `departures` is (RESPONSE, ARRIVED). A cluster can add WAITED.


class State(NamedTuple):
    """Everything that lasts from one call of `advance` to the next, apart from the timers."""

    clock: Floats  # one entry
    counts: Ints
    serving: Serving
    queue: Floats  # a ring of rows (WORK left, ARRIVED), whose length is a power of 2


@inlined
def decision(
    off: Ints, first: Ints, start: Ints, count: Ints, step: Ints, on: int, jobs: int
) -> tuple[int, int, int, int]:
    """The servers to keep on and the setups to run, as `Rules.kept` and `Rules.setups` have it.

    Then come the fewest and the most jobs for which this decision stands, while no timer rings.
    """
    while jobs <= off[on]:
        on -= 1
    low, high = first[on], first[on + 1]
    while low < high:
        middle = (low + high) >> 1
        if start[middle] <= jobs:
            low = middle + 1
        else:
            high = middle
    setups, ramp, fewest = 0, low - 1, off[on] + 1
    most = start[low] - 1 if low < first[on + 1] else NEVER
    if ramp >= first[on]:
        setups, since = count[ramp], start[ramp]
        if step[ramp]:
            extra = (jobs - since) // step[ramp]
            setups, since = setups + extra, since + extra * step[ramp]
            most = min(most, since + step[ramp] - 1)
        fewest = max(fewest, since)
    return on, min(setups, len(off) - 1 - on), fewest, most


@kernel
def advance(
    rules: Rules,
    lines: Lines,
    state: State,
    timers: Timers,
    arrivals: Floats,
    works: Floats,
    changes: Floats,
    phases: Ints,
    sums: Floats,
    departures: Floats,
    times: Floats,
    path: Ints,
) -> tuple[int, int]:
    """Run up to the last of `arrivals`, and return how many jobs arrived and how many left.

    A policy with `lines` follows them, and sees the traffic enter `phases` at the times `changes`.
    It stops early when those, or a pool's draws, run low.

    An arrival at infinity lets the farm drain, and one with negative work only marks a time.
    The queue and `departures` need room for every job.
    While `times` has room, it gets each event's time, and `path` a column of (jobs, on, setups).
    """
    off, first, start = borrowed(rules.off), borrowed(rules.first), borrowed(rules.start)
    count, step, sleepers = borrowed(rules.count), borrowed(rules.step), rules.sleepers
    tally, ends = borrowed(timers.tally), borrowed(timers.ends)
    blocks, draws = borrowed(timers.blocks), borrowed(timers.draws)
    clock, counts, serving, queue = state
    finishes, winners = borrowed(serving.ends), borrowed(serving.winners)
    entered, vacant = borrowed(serving.arrived), serving.vacant
    now, on, busy = clock[0], counts[ON], counts[BUSY]
    waiting, head, noted = counts[WAITING], counts[HEAD], counts[NOTED]
    wrap, last_draw = len(queue) - 1, draws.shape[1] - len(off)
    slots, tabled, cancel = rules.slots, len(lines.rows) > 0, lines.cancel
    starting, dormant, phase, changed = (
        counts[STARTING],
        counts[DORMANT],
        counts[PHASE],
        counts[CHANGES],
    )
    pools = IDLE + 1 if rules.idle_wait else WAKE + 1 if sleepers or tabled else SETUP + 1
    arrived = left = setups = asleep = 0
    fewest, most, rings, ringing, short = NEVER, 0, np.inf, SETUP, False
    began, job_time, busy_time, idle_time, setup_time, sleep_time = now, 0.0, 0.0, 0.0, 0.0, 0.0
    total = squares = 0.0

    while True:
        jobs = busy + waiting
        if not fewest <= jobs <= most:
            if tabled:
                at = line_in_force(lines, phase, on, starting, dormant, jobs)
                on, dormant = lines.rows[at, _lines.ON], lines.rows[at, _lines.ASLEEP]
                waking = lines.rows[at, _lines.WAKING]
                setups = lines.rows[at, _lines.SETUPS] + waking
                fewest, most = (
                    lines.rows[at, _lines.JOBS],
                    (lines.rows[at + 1, _lines.JOBS] or NEVER) - 1,
                )
            else:
                on, setups, fewest, most = decision(off, first, start, count, step, on, jobs)
                setups, dormant = (
                    max(min(setups, rules.most_starting), starting),
                    max(sleepers - on, 0),
                )
                waking = min(setups, dormant)
            starting, idle = 0 if cancel else setups, 0
            if rules.idle_wait:  # The idle servers' timers follow the jobs.
                idle = max(on - (jobs + slots - 1) // slots, 0)
                fewest, most = (jobs, jobs) if idle else (max(fewest, (on - 1) * slots + 1), most)
            while busy > on * slots:
                seat, head = youngest(finishes, entered), (head - 1) & wrap
                queue[head, WORK], queue[head, ARRIVED] = finishes[seat] - now, entered[seat]
                set_end(finishes, winners, seat, np.inf)
                busy, waiting = busy - 1, waiting + 1
                vacant[busy] = seat
            asleep, rings = dormant - waking, np.inf
            for pool in range(pools):
                wanted = setups - waking if pool == SETUP else waking if pool == WAKE else idle
                if wanted != tally[pool, RUNNING]:
                    resize(tally, ends, blocks, draws, pool, wanted, now)
                    short |= tally[pool, DRAWN] > last_draw
                due = next_ring(tally, ends, blocks, pool)
                if due < rings:
                    rings, ringing = due, pool
        while busy < min(on * slots, jobs):
            seat = vacant[busy]
            entered[seat] = queue[head, ARRIVED]
            set_end(finishes, winners, seat, now + queue[head, WORK])
            busy, waiting, head = busy + 1, waiting - 1, (head + 1) & wrap

        if noted < len(times):
            if noted and times[noted - 1] == now:  # Of the states at one instant, the last lasts.
                noted -= 1
            times[noted], path[0, noted], path[1, noted], path[2, noted] = now, jobs, on, setups
            noted += 1
        if short or arrived == len(arrivals) or changed == len(changes):
            break
        arrives, departs, turns = arrivals[arrived], finishes[ROOT], changes[changed]
        then = earlier(earlier(earlier(arrives, rings), turns), departs)
        # With no more arrivals, jobs too few to keep a server on would wait for ever.
        if arrives == np.inf and (then == np.inf or jobs <= max(off[1], 0)):
            arrived += 1
            break

        span, now = then - now, then
        job_time += span * jobs
        busy_time += span * busy
        idle_time += span * (on * slots - busy)
        setup_time += span * setups
        sleep_time += span * asleep

        if departs == then:
            seat = winners[ROOT]
            response = now - entered[seat]
            departures[left, RESPONSE], departures[left, ARRIVED] = response, entered[seat]
            total, squares = total + response, squares + response * response
            # If the decision stands, the next job takes the seat over, which saves a replay.
            taken = (waiting > 0) & (jobs > fewest)
            entered[seat] = queue[head, ARRIVED]
            set_end(finishes, winners, seat, now + queue[head, WORK] if taken else np.inf)
            vacant[busy - 1] = seat
            busy, waiting, head = busy - 1 + taken, waiting - taken, (head + taken) & wrap
            left += 1
        elif turns == then:
            phase, changed, fewest = phases[changed], changed + 1, NEVER
        elif arrives < rings or (arrives == rings and ringing == IDLE):
            row = (head + waiting) & wrap
            queue[row, WORK], queue[row, ARRIVED] = works[arrived], now
            waiting, arrived = waiting + (works[arrived] >= 0), arrived + 1
        else:
            ring(tally, ends, blocks, ringing)
            on, fewest = on - 1 if ringing == IDLE else on + 1, NEVER
            starting, dormant = (
                starting - (not cancel and ringing == SETUP),
                dormant - (ringing == WAKE),
            )
            sums[SWITCHES] += ringing != IDLE

    for column, value in (
        (DURATION, now - began),
        (JOB_TIME, job_time),
        (BUSY_TIME, busy_time / slots),
        (IDLE_TIME, idle_time / slots),
        (SETUP_TIME, setup_time),
        (SLEEP_TIME, sleep_time),
        (DEPARTURES, float(left)),
        (RESPONSES, total),
        (SQUARES, squares),
    ):
        sums[column] += value
    clock[0], counts[ON], counts[BUSY] = now, on, busy
    counts[WAITING], counts[HEAD], counts[NOTED] = waiting, head, noted
    counts[STARTING], counts[DORMANT], counts[PHASE], counts[CHANGES] = (
        starting,
        dormant,
        phase,
        changed,
    )
    return arrived, left
