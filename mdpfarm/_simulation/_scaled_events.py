"""The event loop under an autoscaler.

Between two ticks an autoscaler is a static policy for the replicas that it last asked for. So the
loop runs up to each tick as it would to a change of phase, and the rules are rewritten there.
"""

import numpy as np

from mdpfarm._autoscalers import ARRIVALS, DUE, JOB_TIME, REPLICAS, Scaler, decide, drained
from mdpfarm._policies import NEVER, Rules
from mdpfarm._simulation import _events
from mdpfarm._simulation._events import BUSY, CHANGES, ON, WAITING, State, advance
from mdpfarm._simulation._lines import Lines
from mdpfarm._simulation._timers import DRAWN, SETUP, Timers
from mdpfarm._support import Floats, Ints, kernel

_TICKS_PER_CALL = 1 << 20


@kernel
def advance_scaled(
    scaler: Scaler,
    rules: Rules,
    lines: Lines,
    state: State,
    timers: Timers,
    arrivals: Floats,
    works: Floats,
    sums: Floats,
    departures: Floats,
    times: Floats,
    path: Ints,
) -> tuple[int, int]:
    """As `advance`. `rules` begin as those of always-on."""
    memory, counts, part = scaler.memory, state.counts, np.zeros(len(sums))
    due, no_phase, draining = memory[DUE : DUE + 1], np.zeros(1, np.int64), arrivals[0] == np.inf
    coming = np.full(1, 1e300) if draining else arrivals  # The ticks go on while the farm drains.
    arrived, left, written = 0, 0, -1
    for _ in range(_TICKS_PER_CALL):
        replicas = int(memory[REPLICAS])
        if replicas != written:
            for row in range(len(rules.count)):
                rules.off[row + 1] = -1 if row < replicas else NEVER
                rules.count[row] = max(replicas - row, 0)
            written = replicas
        asleep = scaler.wakes and not replicas
        counts[CHANGES], before = 0, counts[BUSY] + counts[WAITING]
        more, gone = advance(
            rules,
            lines,
            state,
            timers,
            coming[arrived : arrived + 1 if asleep else len(coming)],
            works[arrived:],
            due,
            no_phase,
            part,
            departures[left:],
            times,
            path,
        )
        arrived, left, jobs = arrived + more, left + gone, counts[BUSY] + counts[WAITING]
        memory[JOB_TIME] += part[_events.BUSY_TIME if scaler.reads_busy_time else _events.JOB_TIME]
        memory[ARRIVALS] += jobs - before + gone
        for column in range(len(sums)):
            sums[column], part[column] = sums[column] + part[column], 0.0
        if counts[CHANGES]:
            decide(scaler, jobs, counts[ON])
        elif asleep and jobs:
            memory[REPLICAS] = 1
        if draining and drained(scaler, jobs):
            return 1, left
        short = timers.tally[SETUP, DRAWN] > timers.draws.shape[1] - len(rules.off)
        if short or arrived == len(coming):
            break
    return arrived, left
