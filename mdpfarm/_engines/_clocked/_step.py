"""One tick of the queue, during which the number of servers on is fixed.

The jobs form a birth-death chain, held between `low` and `high`: an arrival at `high` is lost, and
no job leaves at `low`. The matrix exponential of a short time is found by uniformization (Jensen,
1953), and then squared until it fills the tick. Every term is positive, so nothing cancels.
"""

import math
from collections import OrderedDict
from threading import Lock
from typing import NamedTuple

import numpy as np

from mdpfarm._support import Floats, kernel

Pieces = tuple[tuple[float, float], ...]  # (arrival rate, duration), one after another

_MOST_EVENTS = 12.0  # expected in the time that is uniformized
_NEGLIGIBLE = 1e-22  # Smaller chances are dropped, which keeps short steps banded.
_BLOCK = 64  # rows in one product
_CACHE_BYTES = 2e8  # room for a day's matrices, which one evaluation after another can share


class Step(NamedTuple):
    """What a tick does. The first index is the jobs at its start, less `low`."""

    moves: Floats  # the chance of each number of jobs at its end
    jobs: Floats  # the expected integral over the tick of the jobs present
    busy: Floats  # that of the jobs in service
    full: Floats  # the expected time with `high` jobs


class LazyStep(NamedTuple):
    """The arguments of `tick_step`, for a queue so long that a matrix wouldn't pay."""

    pieces: Pieces
    service_rate: float
    capacity: int
    low: int
    high: int

    def advance(self, laws: Floats) -> tuple[Floats, Floats]:
        """Each row of `laws` a tick later, and by row the integrals `jobs`, `busy` and `full`."""
        room, down, rewards = _birth_death(*self[1:])
        laws, totals = laws.copy(), np.zeros((3, len(laws)))
        for rate, duration in self.pieces:
            totals += _uniformize(laws, rate * room, down, duration, rewards)
        return laws, totals


_cache: OrderedDict[tuple[object, ...], Step] = OrderedDict()
_cached_bytes = 0
_lock = Lock()


def tick_step(pieces: Pieces, service_rate: float, capacity: int, low: int, high: int) -> Step:
    """The step when `capacity` jobs can be served at once. Its arrays are shared: don't write."""
    global _cached_bytes
    key = pieces, service_rate, min(capacity, high), low, high
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    step = _computed(*key)
    with _lock:
        _cached_bytes += 0 if key in _cache else step.moves.nbytes
        _cache[key] = step
        while _cached_bytes > _CACHE_BYTES:
            _cached_bytes -= _cache.popitem(last=False)[1].moves.nbytes
    return step


def forget_steps() -> None:
    """Empty the cache."""
    global _cached_bytes
    with _lock:
        _cache.clear()
        _cached_bytes = 0


def doublings(events: float) -> int:
    """How many matrix products a step takes, when it holds so many `events`."""
    return max(0, math.ceil(math.log2(max(events, 1.0) / _MOST_EVENTS)))


def _birth_death(rate: float, capacity: int, low: int, high: int) -> tuple[Floats, Floats, Floats]:
    """By jobs: 1 where an arrival fits, the departure rate, and the three things to integrate."""
    jobs = np.arange(low, high + 1.0)
    rewards = np.stack([jobs, np.minimum(jobs, capacity), jobs == high])
    return 1 - rewards[2], rate * rewards[1] * (jobs > low), rewards


def _computed(pieces: Pieces, service_rate: float, capacity: int, low: int, high: int) -> Step:
    room, down, rewards = _birth_death(service_rate, capacity, low, high)
    parts = (_piece(rate * room, down, duration, rewards) for rate, duration in pieces)
    moves, totals = next(parts)
    for later, more in parts:
        moves, totals = _tidied(moves @ later), totals + more @ moves.T
    return Step(moves, *totals)


def _piece(up: Floats, down: Floats, duration: float, rewards: Floats) -> tuple[Floats, Floats]:
    """The transition matrix, and the integrals of `rewards`, at constant rates."""
    count, moves = doublings(float((up + down).max()) * duration), np.eye(len(up))
    totals = _uniformize(moves, up, down, duration / 2**count, rewards)
    moves = _tidied(moves)
    for _ in range(count):
        moves, totals = _tidied(_squared(moves)), totals + totals @ moves.T
    return moves, totals


def _uniformize(laws: Floats, up: Floats, down: Floats, time: float, rewards: Floats) -> Floats:
    """Move each row of `laws` through `time`, in place. Returns the integrals of `rewards`."""
    rate = float((up + down).max()) or 1 / time
    events, mode = rate * time, int(rate * time)
    # Poisson chances out to 9 deviations, built outwards from the mode so that none overflows.
    ratios = events / np.arange(1, int(events + 9 * math.sqrt(events)) + 14)
    below = np.cumprod(1 / ratios[:mode][::-1])[::-1]
    chances = np.concatenate([below * (below > 1e-100), [1.0], np.cumprod(ratios[mode:])])
    chances /= chances.sum()
    times = np.append(chances[:0:-1].cumsum()[::-1], 0.0) / rate  # spent after exactly k events
    return _sum_over_events(laws, up / rate, down / rate, chances, times, rewards)


@kernel
def _sum_over_events(
    laws: Floats, up: Floats, down: Floats, chances: Floats, times: Floats, rewards: Floats
) -> Floats:
    size, totals = len(up), np.zeros((len(rewards), len(laws)))
    stay, rise, fall = np.zeros(size), np.zeros(size), np.zeros(size)
    for j in range(size):
        stay[j] = max(1 - up[j] - down[j], 0.0)
        rise[j] = up[j - 1] if j else 0.0
        fall[j] = down[j + 1] if j + 1 < size else 0.0
    now, then, spent = np.zeros(size + 2), np.zeros(size + 2), np.zeros(size)
    for start in range(len(laws)):
        now[:], then[:], spent[:] = 0.0, 0.0, 0.0
        row, low, high = laws[start], size, 0
        for j in range(size):
            if row[j]:
                now[j + 1], row[j], low, high = row[j], 0.0, min(low, j), j
        for k in range(len(chances)):
            # Unsigned indices spare the check for negative ones, which lets the loop vectorise.
            first, last = np.uint64(max(low - k - 1, 0)), np.uint64(min(high + k + 2, size))
            chance, time, one, two = chances[k], times[k], np.uint64(1), np.uint64(2)
            for at in range(first, last):
                here = now[at + one]
                row[at] += chance * here
                spent[at] += time * here
                value = rise[at] * now[at] + stay[at] * here + fall[at] * now[at + two]
                then[at + one] = value if value > 1e-180 else 0.0  # Subnormal numbers are slow.
            now, then = then, now
        for which in range(len(rewards)):
            total = 0.0
            for j in range(max(low - len(chances), 0), min(high + len(chances), size)):
                total += spent[j] * rewards[which, j]
            totals[which, start] = total
    return totals


def _squared(moves: Floats) -> Floats:
    """The square, skipping zeros. More jobs lead to more, so a block's outer rows bound it."""
    size = len(moves)
    if size <= 2 * _BLOCK or (moves[_BLOCK, -1] and moves[-_BLOCK, 0]):
        return moves @ moves

    def reach(rows: slice) -> slice:
        low, high = moves[rows.start].nonzero()[0][0], moves[rows.stop - 1].nonzero()[0][-1]
        return slice(low, high + 1)

    square = np.zeros_like(moves)
    for first in range(0, size, _BLOCK):
        rows = slice(first, min(first + _BLOCK, size))
        middle = reach(rows)
        ends = reach(middle)
        np.matmul(moves[rows, middle], moves[middle, ends], out=square[rows, ends])
    return square


@kernel
def _tidied(moves: Floats) -> Floats:
    """Rows that sum to 1, since doubling would double their rounding errors too."""
    for start, total in enumerate(moves @ np.ones(len(moves))):
        scale = 1 / total
        for j in range(len(moves)):
            moves[start, j] = scale * moves[start, j] if moves[start, j] > _NEGLIGIBLE else 0.0
    return moves
