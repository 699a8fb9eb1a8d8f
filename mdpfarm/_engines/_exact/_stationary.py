"""The stationary law of a threshold policy, in time linear in its states.

Row i holds the states with i servers on; lam and gam are the arrival and setup rates, and the
service rate is 1. Whatever climbs out of row i comes back at one state, (i, off[i + 1]), so each
row follows from the flow out of the row below it:

* up to off[i + 1], the flows across the cut between j - 1 and j balance:
  min(i, j) p(j) = lam p(j - 1) + (the inflow at j or more jobs);
* past it, RRR's left-passage probabilities give p(j) = ratio(j) p(j - 1) + fed(j).

Nothing is subtracted, so each probability has a small relative error. Rows can differ in
probability by far more than a double spans; each is scaled to mass 1 and keeps its own exponent.

A row's law doesn't depend on the rows above it. So the sweep may stop at row i once those are shown
to hold nothing, and then it needs no column past the thresholds of rows 0 to i.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._exact._tail import TINY, push_masses, roots
from mdpfarm._policies import Rules
from mdpfarm._support import ConvergenceError, Floats, Ints, items, kernel

# A row left less often than this ends the sweep: the rows above have no weight in a double.
_NEVER_LEFT = 1e-250
# Rows are dropped if they hold under exp(this), 1e-32, of the time, the idling and the setups. Of
# that, 1e-16 is a double's precision, and the rest allows for the servers and jobs that they hold.
LOG_NEGLIGIBLE = -74.0
NOTHING = np.empty((0, 0))


class Law(NamedTuple):
    """Each row's probability, and the means given that row. Rows never visited hold zeros."""

    weight: Floats
    below: Floats  # the probability of the row below, over this row's
    jobs: Floats
    idle: Floats
    setups: Floats
    beyond: Floats  # the probability of more than J jobs
    waking: Floats  # the setups that are sleepers waking

    def means(self) -> tuple[float, float, float]:
        """The mean numbers of jobs, idle servers and setups."""
        weight = self.weight
        return float(weight @ self.jobs), float(weight @ self.idle), float(weight @ self.setups)


def stationary_law(
    lam: float,
    gam: float,
    rules: Rules,
    base: int,
    top: int,
    last: int,
    rows: Floats = NOTHING,
    tails: Floats = NOTHING,
    wake: float = 1.0,
    enough: int | None = None,
    lowest: int = 0,
) -> Law:
    """The law over rows `base` to `top`, with the setups of column J = `last` repeating for ever.

    If given, `rows[i - lowest, j]` receives P(j jobs | row i) for j <= J, and `tails[i]` the masses
    of the row's mixture past J. Their entries outside the visited states are left as they are. A
    sleeper wakes `wake` times as fast as a setup ends.

    With `enough`, rows that hold nothing at double precision are left out. If those above row
    `enough` may hold something, every weight is 0.
    """
    table = np.zeros((len(Law._fields), rules.servers + 1))
    stuck = _sweep(
        lam, gam, wake, rules.sleepers, rules.slots, rules.most_starting, *rules[:5],
        base, top, -1 if enough is None else enough, last, table, rows, tails, lowest,
    )  # fmt: skip
    if stuck >= 0:
        _require_quick_return(lam, stuck, int(rules.off[stuck + 1]))
    if not np.isfinite(table[0] @ table[2]):
        raise ConvergenceError(
            "the policy's stationary law overflows a double. Use less extreme rates or thresholds."
        )
    return Law(*table)


def growing_parts(lam: float, rules: Rules, base: int, top: int) -> Iterator[tuple[int, int]]:
    """Ever higher rows to try as `enough`, up to `top`, each with the last column that it needs."""
    ends, slots = rules.row_ends(), rules.slots
    start, rows = max(base, int(lam / slots)), int(4 * math.sqrt(lam) / slots) + 24
    while True:
        row = min(start + rows, top)
        back = rules.off[min(row + 1, top)] + 1
        yield row, int(max(row * slots, ends[base : row + 1].max(), back))
        if row == top:
            return
        rows *= 3


def _require_quick_return(lam: float, row: int, off: int) -> None:
    """Rows that are almost never entered may be dropped only if they are left in fair time."""
    log_stay = lam - (off + 1) * (1 + math.log(lam / (off + 1))) if off + 1 < lam else 0.0
    if log_stay > -math.log(_NEVER_LEFT) - 60:
        raise ConvergenceError(
            f"server {row + 1} both starts and stops less than once in 1e200 service times, so "
            "the share of time that it is on can't be computed. Move its thresholds closer."
        )


@kernel
def _sweep(
    lam: float,
    gam: float,
    wake: float,
    sleepers: int,
    slots: int,
    cap: int,
    off: Ints,
    first: Ints,
    start: Ints,
    count: Ints,
    step: Ints,
    base: int,
    top: int,
    enough: int,
    last: int,
    table: Floats,
    rows: Floats,
    tails: Floats,
    lowest: int,
) -> int:
    """Fill `table`. Returns the row that is never left, if one ends the sweep, or else -1."""
    servers = len(off) - 1
    setups, ratio, p = np.zeros(last + 1), np.zeros(last + 1), np.zeros(last + 1)
    setups, p, off = items(setups), items(p), items(off)
    with_wakers = items(np.zeros(last + 1 if sleepers else 0))
    mixture = np.zeros((3, top + 1))
    masses = items(mixture[0])
    weight, exponent = table[0], np.zeros(top + 1, np.int64)
    # On entering a row, p and masses hold its inflow, scaled to total 1.
    flow, flow_exponent, climb = 1.0, 0, 1.0
    # Logarithms of the most that any one row has added to the time, the setups and the idling.
    most_time, most_setups, most_idle = -math.inf, -math.inf, -math.inf
    i, stuck = base, -1
    while True:
        low = off[i] + 1 if i else off[1]
        back = off[i + 1] if i < top else last
        _fill_setups(setups, low, start, count, step, first[i], first[i + 1], min(servers - i, cap))
        speed, asleep = setups, sleepers - i  # `speed` is the climb rate over gam.
        if asleep > 0:
            speed = with_wakers
            for j in range(low, last + 1):
                speed[j] = wake * min(setups[j], asleep) + max(setups[j] - asleep, 0.0)
        rate = gam * speed[last] if i < top else 0.0

        bits, beyond, jobs = solve_row(
            lam, gam, i, i * slots, base, low, back, speed, rate, mixture, ratio, p, i == base
        )
        mass, idle, starting, climbing = beyond, 0.0, beyond * setups[last], beyond * rate
        for j in range(last, low - 1, -1):
            mass += p[j]
            jobs += p[j] * j
            idle += p[j] * max(i * slots - j, 0)
            starting += p[j] * setups[j]
            if j > back:
                climbing += p[j] * (speed[j] * gam)
        if asleep > 0:
            waking = beyond * min(setups[last], asleep)
            for j in range(low, last + 1):
                waking += p[j] * min(setups[j], asleep)
            table[6, i] = waking / mass

        weight[i], shift = math.frexp(flow * mass)
        exponent[i] = flow_exponent + bits + shift
        table[1, i] = math.ldexp(1.0 / (climb * mass), -bits)
        table[2, i], table[3, i] = jobs / mass, idle / (mass * slots)
        table[4, i], table[5, i] = starting / mass, beyond / mass
        if len(rows):
            for j in range(off[i] + 1, last + 1):
                rows[i - lowest, j] = p[j] * (1.0 / mass)
        if len(tails):
            for k in range(base, i + 1):
                tails[i, k] = masses[k] / mass

        climb = climbing / mass
        if i == top:
            break
        if enough >= 0:
            time = math.log(weight[i]) + exponent[i] * math.log(2.0)
            most_time = max(most_time, time)
            if table[4, i] > 0.0:
                most_setups = max(most_setups, time + math.log(table[4, i]))
            if table[3, i] > 0.0:
                most_idle = max(most_idle, time + math.log(table[3, i]))
            least = min(most_time, most_setups, most_idle if most_idle > -math.inf else math.inf)
            climbed = math.log(gam * max(wake, 1.0) * servers * (table[2, i] + 1.0))
            above = time + climbed + _log_step_down(lam, (i + 1) * slots, back + 1)
            if above < least + LOG_NEGLIGIBLE:
                break
        if not climb > _NEVER_LEFT:
            stuck = i
            break
        if i == enough:
            for k in range(base, i + 1):
                weight[k] = 0.0
            return -1
        flow, flow_exponent = weight[i] * climb, exponent[i]
        for j in range(back + 1, last + 1):
            p[j] *= speed[j] * (gam / climbing)
        for k in range(base, i + 1):
            masses[k] *= rate / climbing
            if masses[k] < TINY:
                masses[k] = 0.0
        i += 1

    largest, total = exponent[base], 0.0
    for k in range(base, i + 1):
        largest = max(largest, exponent[k])
    for k in range(base, i + 1):
        weight[k] = math.ldexp(weight[k], int(max(exponent[k] - largest, -2000)))
        total += weight[k]
    for k in range(base, i + 1):
        weight[k] /= total
    return stuck


@kernel
def _log_step_down(lam: float, full: int, jobs: int) -> float:
    """The log of a bound on the mean time that M/M/`full` takes to lose one of `jobs` or more jobs.

    Above row i the farm serves at least as fast as i + 1 servers do, and it is back in row i once
    the jobs fall to off[i + 1]. So a climb with j jobs lasts at most j such steps, whatever the
    thresholds above. That covers a second mode: a server that rarely stops makes the step long.
    """
    if full <= lam:
        return math.inf
    if jobs > lam:
        return -math.log(min(jobs, full) - lam)
    return math.log(full / (full - lam)) + lam - jobs * math.log(lam) + math.lgamma(jobs + 1.0)


@kernel
def _fill_setups(
    setups: Floats, low: int, start: Ints, count: Ints, step: Ints, begin: int, end: int, most: int
) -> None:
    """Write one row's number of setups from column `low` on."""
    stop, start, count, step = len(setups), items(start), items(count), items(step)
    for ramp in range(end - 1, begin - 1, -1):
        j, number = start[ramp], count[ramp]
        while j < stop:
            rises = step[ramp] > 0 and number < most
            until = min(j + step[ramp], stop) if rises else stop
            for column in range(j, until):
                setups[column] = min(number, most)
            j, number = until, number + 1
        stop = min(stop, start[ramp])
    for column in range(low, stop):
        setups[column] = 0.0


# One row of a stationary law, from the flow into it. Notation: see `_stationary`.

_RESCALE_BITS = 400
_RESCALE_AT = 2.0**_RESCALE_BITS


@kernel
def solve_row(
    lam: float,
    gam: float,
    i: int,
    full: int,
    base: int,
    low: int,
    back: int,
    speed: Floats,
    rate: float,
    mixture: Floats,
    ratio: Floats,
    p: Floats,
    closed: bool,
) -> tuple[int, float, float]:
    """Turn row i's inflow, in `p` and `mixture`, into its law over 2^bits, from column `low` on.

    `mixture` holds the masses, s and 1 - s of `_tail`, and `rate` is the climb rate past J. A
    `closed` row has no way down. `full` jobs can be in service.
    Returns bits, and the mass and the jobs past J.
    """
    masses, s, not_s, last = items(mixture[0]), items(mixture[1]), items(mixture[2]), len(p) - 1
    s[i], not_s[i], r, not_r = roots(lam, full, rate)
    inflow = 0.0
    for k in range(base, i):
        inflow += masses[k]
    fed = push_masses(masses, s, not_s, base, i, r, not_r) * s[i] / lam
    _eliminate(lam, gam, full, low, back, speed, not_r, fed, inflow, ratio, p)
    if closed:
        p[low] = 1.0
    bits = _substitute(low, ratio, p)

    scale = math.ldexp(s[i] / (lam * not_s[i]), -bits)
    masses[i] = p[last] * s[i] / not_s[i]
    beyond, jobs = 0.0, 0.0
    for k in range(base, i + 1):
        if k < i:
            masses[k] *= scale
        beyond += masses[k]
        jobs += beyond * (s[k] / not_s[k])
    return bits, beyond, jobs + beyond * (last + 1)


@kernel
def _eliminate(
    lam: float,
    gam: float,
    full: int,
    low: int,
    back: int,
    setups: Floats,
    lost: float,
    fed: float,
    inflow: float,
    ratio: Floats,
    p: Floats,
) -> None:
    """Turn the inflow in `p` into fed(j), and fill `ratio`.

    `lost` is the chance of climbing before moving one column left, `fed` is fed(J + 1), and
    `inflow` the inflow past J.
    """
    setups, ratio, p = items(setups), items(ratio), items(p)
    returned = fed * full
    exits, inverse = -1.0, 0.0
    for j in range(len(p) - 1, max(back, low - 1), -1):
        served = min(full, j)
        leak = lam * lost + gam * setups[j]
        if served + leak != exits:  # Long stretches repeat, and division is the slow step.
            exits = served + leak
            inverse = 1.0 / exits
        lost = leak * inverse
        inflow += p[j]
        ratio[j] = lam * inverse
        arriving = p[j] + returned
        p[j] = arriving * inverse
        returned = arriving * (served * inverse)
        if lost < TINY:
            lost = 0.0
        if returned < TINY:
            returned = 0.0
    for j in range(back, low - 1, -1):
        inflow += p[j]
        served = max(min(full, j), 1)
        ratio[j] = lam / served
        p[j] = inflow / served


@kernel
def _substitute(low: int, ratio: Floats, p: Floats) -> int:
    """Turn fed(j) in `p` into p(j) / 2^bits, and return bits."""
    ratio, p = items(ratio), items(p)
    bits, scale, value = 0, 1.0, p[low]
    for j in range(low + 1, len(p)):
        value = ratio[j] * value + p[j] * scale
        if value < TINY:
            value = 0.0
        elif value > _RESCALE_AT:
            bits += _RESCALE_BITS
            scale /= _RESCALE_AT
            value /= _RESCALE_AT
            for k in range(j - 1, low - 1, -1):
                if p[k] == 0.0:
                    break
                p[k] = p[k] / _RESCALE_AT if p[k] > TINY * _RESCALE_AT else 0.0
        p[j] = value
    return bits
