"""Delayed-off's trips away from the diagonal j = i, and back. Notation: see `_stationary`.

Right of the diagonal the chain only climbs, and left of it only falls, so a trip to either side is
solved row by row. In row i, at a distance n from the diagonal, the rates are:

    side    towards the diagonal    away from it    on to the next row
    right   i                       lam             gam min(n, C - i)
    left    lam                     i - n           stop n

Each row is tridiagonal, and is solved with nothing subtracted. Past column J it is closed as in
`_tail`. Several trips are solved side by side, which vectorises.
"""

import numpy as np

from mdpfarm._engines._exact._tail import TINY, push_masses, roots
from mdpfarm._support import Floats, inlined, items, kernel

RIGHT, LEFT = 1, -1


@kernel
def follow_trips(
    lam: float,
    rate: float,
    side: int,
    servers: int,
    last: int,
    first: int,
    sources: Floats,
    neglect: float,
    table: Floats,
) -> tuple[Floats, Floats]:
    """Follow the trips m that leave row `first` + `side` r with probability `sources[r, m]` there.

    `rate` is gam or stop, and J = `last` must be past C. A state is dropped if the flow from it to
    the next row is at most `neglect` of the flow out of the trip's first row.

    Returns the rates [r, m] at which the trips end in each row, and for each trip its probability
    and its mean jobs past C. A `table` receives the law of trip 0: its columns up to J, and then
    the probability and the mean jobs past J.
    """
    count, width = sources.shape
    rows = servers - first + 1 if side == RIGHT else first
    farthest = last - first if side == RIGHT else first
    above, p = np.empty((farthest + 3, width)), np.empty((farthest + 3, width))
    ends, totals = np.empty((rows + 1, width)), np.zeros((2, width))
    fed, away, inverse = np.empty(farthest + 3), np.empty(farthest + 3), np.empty(farthest + 3)
    fed, away, inverse = items(fed), items(away), items(inverse)
    moved, time, past = items(np.zeros(width)), np.zeros(width), np.zeros((2, width))
    masses, s, not_s = np.empty((width, rows)), np.empty(rows), np.empty(rows)
    # `above` holds the row before, out to `reach`. The tail is in use from the row `opened` on.
    reach, opened, r = 0, -1, 0
    ends[0] = 0.0
    while r < rows and (r < count or reach > 1 or opened >= 0):
        i = first + side * r
        limit, most = (last - i, servers - i) if side == RIGHT else (i, i)
        towards = float(i) if side == RIGHT else lam
        extra = limit if opened >= 0 else 8 + reach // 8
        while True:
            size, lost = min(reach + extra, limit), 0.0
            p[size + 1] = 0.0
            if side == RIGHT and size == limit:
                opened = r if opened < 0 else opened
                s[r], not_s[r], left, lost = roots(lam, i, rate * most)
                for m in range(width):
                    edge = push_masses(masses[m], s, not_s, opened, r, left, lost)
                    p[size + 1, m] = edge * s[r] / lam
            for n in range(size, 0, -1):
                leak = rate * min(n, most) + (lam if side == RIGHT else i - n) * lost
                inverse[n] = 1.0 / (towards + leak)
                lost = leak * inverse[n]
                away[n] = (lam if side == RIGHT else i - n + 1) * inverse[n]
                fed[n] = rate * min(n + 1, most + 1) * inverse[n]
            for m in range(width):
                p[0, m] = sources[r, m] if r < count else 0.0
            _solve_row(above, reach, fed, towards, inverse, away, size, p, time)
            for m in range(width):
                if p[0, m] > 0.0:
                    moved[m] = 0.0
                    for n in range(1, size + 1):
                        moved[m] += min(n, most) * p[n, m]
            if size == limit or not _matters(p[size], min(size, most), moved, neglect):
                break
            extra *= 4

        for m in range(width):
            ends[r, m] += towards * p[1, m]
            ends[r + 1, m] = rate * min(1, most) * p[1, m]
            totals[0, m] += time[m]
        reach = size
        if opened >= 0:
            _close_tail(lam, rate * most, opened, r, p[size], s, not_s, masses, past)
            for m in range(width):
                totals[0, m] += past[0, m]
                totals[1, m] += past[1, m] + past[0, m] * (last + 1 - servers)
                for n in range(most + 1, size + 1):
                    totals[1, m] += (n - most) * p[n, m]
        if len(table):
            for n in range(1, size + 1):
                table[i, i + side * n] = p[n, 0]
            if opened >= 0:
                table[i, last + 1] = past[0, 0]
                table[i, last + 2] = past[1, 0] + past[0, 0] * (last + 1)
        while reach > 1 and not _matters(p[reach], min(reach, most), moved, neglect):
            reach -= 1
        if opened >= 0 and reach < size and not _matters(past[0], most, moved, neglect):
            opened = -1
        above, p, r = p, above, r + 1
    return ends[: r + 1].copy(), totals


@kernel
def _solve_row(
    above: Floats,
    reach: int,
    fed: Floats,
    towards: float,
    inverse: Floats,
    away: Floats,
    size: int,
    p: Floats,
    time: Floats,
) -> None:
    """Fill p[1] to p[`size`], and `time` with their sum, from the two entries that flank them."""
    width, fed, inverse, away = len(time), items(fed), items(inverse), items(away)
    for n in range(size, 0, -1):
        here, beyond, passed = items(p[n]), items(p[n + 1]), towards * inverse[n]
        if n < reach:
            before, share = items(above[n + 1]), fed[n]
            for m in range(width):
                here[m] = share * before[m] + passed * beyond[m]
        else:
            for m in range(width):
                here[m] = passed * beyond[m]
    # Read from p, the state before would seem to overlap this one, and the loop wouldn't vectorise.
    time[:] = 0.0
    nearer, time = items(p[0].copy()), items(time)
    for n in range(1, size + 1):
        here, share = items(p[n]), away[n]
        for m in range(width):
            value = here[m] + share * nearer[m]
            here[m] = nearer[m] = value if value > TINY else 0.0
            time[m] += value


@inlined
def _matters(state: Floats, movers: int, moved: Floats, neglect: float) -> bool:
    matters = False
    for m in range(len(state)):
        matters |= movers * state[m] > neglect * moved[m]
    return matters


@kernel
def _close_tail(
    lam: float,
    climb: float,
    opened: int,
    r: int,
    edge: Floats,
    s: Floats,
    not_s: Floats,
    masses: Floats,
    past: Floats,
) -> None:
    """Fill `past` with row r's mass and jobs past J + 1, and leave the next row's inflow."""
    odds = s[r] / not_s[r]
    for m in range(len(edge)):
        mixture, beyond, jobs = masses[m], 0.0, 0.0
        mixture[r] = edge[m] * lam
        for k in range(opened, r + 1):
            mass = mixture[k] * (odds / lam)
            beyond += mass
            jobs += beyond * (s[k] / not_s[k])
            mixture[k] = mass * climb if mass > TINY else 0.0
        past[0, m], past[1, m] = beyond, jobs
