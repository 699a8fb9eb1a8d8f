"""The long run of delayed-off, whose rows have many ways down. Notation: see `_stationary`.

`_trips` gives the chain as seen on its diagonal states j = i, which Grassmann, Taksar and Heyman's
elimination solves. Nothing is subtracted.

The whole law takes O(C^3) time. The means need only the diagonal states that carry probability,
and the likely part of each trip. Both number about the square root of the load, so the means take
time in proportion to its power 1.5.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._exact._tail import TINY
from mdpfarm._engines._exact._trips import LEFT, RIGHT, follow_trips
from mdpfarm._model import Farm, Metrics, metrics_from
from mdpfarm._support import Floats, items, kernel, require_states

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
