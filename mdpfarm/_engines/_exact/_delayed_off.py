"""The long run of delayed-off, whose rows have many ways down. Notation: see `_stationary`.

Trips give the chain as seen on its diagonal states j = i, which Grassmann, Taksar and Heyman's
elimination solves. Nothing is subtracted.

The whole law takes O(C^3) time. The means need only the diagonal states that carry probability,
and the likely part of each trip. Both number about the square root of the load, so the means take
time in proportion to its power 1.5.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._exact._tail import TINY, push_masses, roots
from mdpfarm._model import Farm, Metrics, metrics_from
from mdpfarm._support import Floats, inlined, items, kernel, require_states

# Delayed-off's trips away from the diagonal j = i, and back. Notation: see `_stationary`.
#
# Right of the diagonal the chain only climbs, and left of it only falls, so a trip to either side
# is solved row by row. In row i, at a distance n from the diagonal, the rates are:
#
#     side    towards the diagonal    away from it    on to the next row
#     right   i                       lam             gam min(n, C - i)
#     left    lam                     i - n           stop n
#
# Each row is tridiagonal, and is solved with nothing subtracted. Past column J it is closed as in
# `_tail`. Several trips are solved side by side, which vectorises.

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


# The long run of delayed-off, whose rows have many ways down. Notation: see `_stationary`.

# For the means, trips are followed down to the first share, and the range of diagonal states grows
# until each end has under the second.
_SPENT, _RARE = 1e-17, 1e-15
_NO_TABLE = np.empty((0, 0))


class DelayedLaw(NamedTuple):
    """P(i, j) for j <= J; and for each row, the probability and the mean jobs past J."""

    table: Floats
    beyond: Floats
    jobs_beyond: Floats


class _Trips(NamedTuple):
    """The trips to one side from a block of diagonal states, per unit of their probability."""

    lowest: int
    ends: Floats  # [m, k] is the rate from the block's m-th state to row `lowest` + k
    means: Floats  # the probability, the servers idle or in setup, and the jobs past C


def delayed_off_law(lam: float, gam: float, stop: float, servers: int, last: int) -> DelayedLaw:
    """The law when each idle server turns off at rate `stop`. J = `last` must be past C."""
    blocks = _blocks(lam, servers)
    climbs = [_climbs(lam, gam, servers, block, 0.0) for block in blocks]
    falls = [_trips(lam, stop, LEFT, servers, block, 0.0) for block in blocks]
    diagonal = _diagonal_law(blocks, climbs, falls).reshape(-1, 1)
    table = np.zeros((servers + 1, last + 3))
    np.fill_diagonal(table, diagonal)
    follow_trips(lam, stop, LEFT, servers, last, servers, diagonal[::-1].copy(), 0.0, table)
    follow_trips(lam, gam, RIGHT, servers, last, 0, diagonal, 0.0, table)
    table /= table[:, :-1].sum()
    return DelayedLaw(table[:, :-2].copy(), table[:, -2], table[:, -1])


def delayed_off_metrics(farm: Farm, delay: float) -> Metrics:
    """The metrics when an idle server waits `delay` on average, to about 1e-13 of each."""
    lam, gam = farm.offered_load, farm.setup_rate / farm.service_rate
    stop, servers = 1 / (delay * farm.service_rate), farm.servers
    blocks, spread = _blocks(lam, servers), math.sqrt(lam)
    width = len(blocks[0])
    low = int(max(lam - spread, 0)) // width
    high = int(min(lam + 6 * spread, servers)) // width
    fall = functools.cache(lambda block: _trips(lam, stop, LEFT, servers, block, _SPENT))
    while True:
        used = blocks[low : high + 1]
        size = used[-1].stop - used[0].start
        require_states(
            f"delayed-off with {size:,} likely server counts",
            size**3 / 3,
            64 * size**2 + 32 * width * servers,
            "Use a lower load, or simulate",
        )
        climbs = [_climbs(lam, gam, servers, block, _SPENT) for block in used]
        falls = [fall(block) for block in used]
        right, left = (np.hstack([one.means for one in side]) for side in (climbs, falls))
        law, stay = _diagonal_law(used, climbs, falls), 1 + right[0] + left[0]
        law /= law @ stay
        idle, setup, share = float(law @ left[1]), float(law @ right[1]), law * stay
        rare = _RARE * min(idle, setup, 1.0)
        lower = max(low - _more_blocks(share[0], rare), 0)
        higher = min(high + _more_blocks(share[-1], rare), len(blocks) - 1)
        if (lower, higher) == (low, high):
            jobs = lam + setup + float(law @ right[2])
            return metrics_from(farm, jobs=jobs, busy=lam, idle=idle, setup=setup)
        low, high = lower, higher


def _more_blocks(share: float, rare: float) -> int:
    """How far to move an end of the range whose state, with its trips, has that `share` of time."""
    return 0 if share <= rare else 1 if share**3 <= rare else 2


def _blocks(lam: float, servers: int) -> list[range]:
    """The diagonal, in blocks of one or two standard deviations that fill vector registers."""
    width = 8 if lam < 100 else 32 * max(int(math.sqrt(lam) / 24), 1)
    return [range(at, min(at + width, servers + 1)) for at in range(0, servers + 1, width)]


def _trips(lam: float, rate: float, side: int, servers: int, block: range, spent: float) -> _Trips:
    starts = block[::side]
    ends, totals = follow_trips(
        lam, rate, side, servers, servers + 1, starts[0], np.eye(len(block)), spent, _NO_TABLE
    )
    # Every row that a trip moves is one setup ended, or one idle server stopped.
    moves = np.maximum(np.arange(len(ends))[:, None] - np.arange(len(block)), 0)
    means = np.array([totals[0], (ends * moves).sum(0) / rate, totals[1]])
    lowest = starts[0] if side == RIGHT else starts[0] + 1 - len(ends)
    return _Trips(lowest, ends.T[::side, ::side], means[:, ::side])


@functools.lru_cache(maxsize=128)
def _climbs(lam: float, gam: float, servers: int, block: range, spent: float) -> _Trips:
    """Tuning the delay reuses these."""
    return _trips(lam, gam, RIGHT, servers, block, spent)


def _diagonal_law(blocks: list[range], climbs: list[_Trips], falls: list[_Trips]) -> Floats:
    """The law of the states in `blocks`, up to scale. A trip past them ends at their edge."""
    base, size = blocks[0].start, blocks[-1].stop - blocks[0].start
    rates = np.zeros((size, size))
    for block, *sides in zip(blocks, climbs, falls, strict=True):
        rows = rates[block.start - base : block.stop - base]
        for lowest, ends, _ in sides:
            under, over = max(base - lowest, 0), min(base + size - lowest, ends.shape[1])
            rows[:, lowest + under - base : lowest + over - base] += ends[:, under:over]
            rows[:, 0] += ends[:, :under].sum(1)
            rows[:, -1] += ends[:, over:].sum(1)
    return _stationary_of(rates)


@kernel
def _stationary_of(rates: Floats) -> Floats:
    """The stationary law, up to scale, from the off-diagonal `rates`, which are overwritten."""
    size = len(rates)
    for n in range(size - 1, 0, -1):
        last, down = items(rates[n]), 0.0
        for m in range(n):
            down += last[m]
        for k in range(n):
            row = items(rates[k])
            row[n] = share = row[n] / down
            if share > 0.0:
                for m in range(n):
                    row[m] += share * last[m]
    law = np.zeros(size)
    law[0] = 1.0
    for n in range(1, size):
        for k in range(n):
            law[n] += law[k] * rates[k, n]
        if law[n] > 1.0:
            for k in range(n + 1):
                law[k] = law[k] / law[n] if law[k] > TINY else 0.0
    return law
