"""Large chains whose states lie in lines, and mostly move one place along their line.

A pass solves the lines in turn, each exactly, given the latest values of the others (block
Gauss-Seidel). So one pass follows the chain along a line, however long it stays there. GMRES
combines the passes. Time and memory are linear in the states, where sparse LU's are not.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._mdp._problem import Matrix
from mdpfarm._support import Flags, Floats, Indices, Ints, inlined, kernel

# GMRES starts again after this many passes, since each costs more than the last.
_RESTART = 40
# A law is settled once a pass moves this little probability, and two settled laws must agree.
_SETTLED = 1e-13
_AGREED = 1e-10
_MOST_ROUNDS = 12


class Lines(NamedTuple):
    """Line n has the states from `starts[n]` to `starts[n + 1] - 1`. A pass follows `order`.

    `order` has every line twice: in one direction, and back. `damping` is a small chance in each
    step of dropping a correction to a bias, for lines that are all but never left.
    """

    starts: Ints
    order: Ints
    damping: float = 0.0


class _Factors(NamedTuple):
    back: Floats  # the chance of moving to the state before, in the same line
    forth: Floats
    scale: Floats  # 1 over the pivot
    ends: Indices  # the other moves, in compressed rows
    to: Indices
    chance: Floats


def correction_by_lines(
    chain: Matrix, lines: Lines, residual: Floats, shrink: float, enough: float, rounds: int
) -> tuple[float, Floats, float]:
    """What to add to a gain and a bias whose equations have this `residual`, and what is then left.

    It runs GMRES up to `rounds` times, until the largest residual is `shrink` times what it was, or
    is `enough`. The correction is discounted by the damping, so states that are all but never left
    get a large bias, but not one whose rounding would swamp the rest.
    """
    factors, size = _factors(chain, lines), len(residual)
    read, gain, total, work = _stale(lines, factors), 0.0, np.zeros(size), np.zeros(size)

    def passed(costs: Floats, values: Floats | float) -> Floats:
        work[read] = values
        _pass(lines, factors, costs, work)
        return work[read]

    time = passed(np.ones(size), 0.0)
    unit = float(time.sum())
    time /= unit
    left, worst = residual, float(abs(residual).max())
    goal = max(shrink * worst, enough)
    for _ in range(rounds):
        if not worst > goal:
            break
        error = passed(left, 0.0)
        # The gain's share of the error goes first, or it could hide the rest. From then on a
        # step's sum stands for a change in the gain, since adding a constant does nothing.
        rough = float((error * time).sum() / (time * time).sum())
        error -= rough * time
        step = _gmres(lines, factors, read, time, error, 0.1 * goal / worst)
        more = (rough + float(step.sum())) / unit
        passed(left - more, step)
        gain += more
        total += work
        left = residual - gain - lines.damping * total
        _add_changes(factors, total, left)
        worst = float(abs(left).max())
    return gain, total, worst / goal if goal else worst


def law_by_lines(chain: Matrix, lines: Lines, start: Floats | None = None) -> Floats | None:
    """An irreducible chain's law, or None if it mixes too slowly to find in this way.

    A law can look settled while rare moves have yet to share it out. So it counts only if it comes
    back after each line's probability is upset at random, or if it repeats the known law `start`.
    """
    lines, size = lines._replace(damping=0.0), chain.shape[0]
    factors = _transposed(_factors(chain, lines))
    # Probability flows the other way, so each half of the order is reversed.
    lines = lines._replace(order=np.roll(lines.order[::-1], len(lines.order) // 2))
    law = _settled(lines, factors, np.ones(size) if start is None else start, _SETTLED)
    if law is None or (start is not None and abs(law - start).sum() <= _AGREED):
        return law
    tilts = np.random.default_rng(0).uniform(0.5, 1.5, len(lines.starts) - 1)
    upset = law * np.repeat(tilts, np.diff(lines.starts)) * np.linspace(1, 2, size)
    again = _settled(lines, factors, upset, _AGREED / 100)
    return law if again is not None and abs(law - again).sum() <= _AGREED else None


def _settled(lines: Lines, factors: _Factors, law: Floats, goal: float) -> Floats | None:
    read, zero, law = _stale(lines, factors), np.zeros(len(law)), law.copy()

    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            for _ in range(2):  # Plain passes keep the smallest probabilities small.
                law /= law.sum()
                before = law.copy()
                _pass(lines, factors, zero, law)
            moved = abs(law - before).sum()
            if not moved > goal:
                return law / law.sum() if moved <= goal else None
            shape, error = before[read] / before[read].sum(), law[read] - before[read]
            step = _gmres(lines, factors, read, shape, error, max(0.1 * goal / moved, 1e-12))
            law[read] = np.maximum(before[read] + step, 0.0)
            _pass(lines, factors, zero, law)
    return None


def _stale(lines: Lines, factors: _Factors) -> Ints:
    """The states that a pass reads before it renews them. GMRES need keep no others."""
    renewed, stale = np.zeros((2, len(factors.scale)), np.bool_)
    stale[0] = True
    _mark_stale(lines, factors, renewed, stale)
    return np.flatnonzero(stale)


def _factors(chain: Matrix, lines: Lines) -> _Factors:
    size, index = chain.shape[0], _unsigned(chain.indptr).dtype
    others = np.zeros(size + 1, index), np.empty(chain.nnz, index), np.empty(chain.nnz)
    factors = _Factors(np.zeros(size), np.zeros(size), np.empty(size), *others)
    _factor(chain.indptr, chain.indices, chain.data, lines, factors)
    return factors


def _transposed(factors: _Factors) -> _Factors:
    """A tridiagonal matrix and its transpose have the same pivots."""
    back, forth, scale, ends, to, chance = factors
    others = sparse.csr_array((chance[: ends[-1]], to[: ends[-1]], ends), (len(back),) * 2).tocsc()
    moves = _unsigned(others.indptr), _unsigned(others.indices), others.data
    return _Factors(np.roll(forth, 1), np.roll(back, -1), scale, *moves)


def _unsigned(indices: Any) -> Any:
    """Compiled code is quicker with indices that can't count from the end."""
    return indices.astype(np.uint32 if indices.max(initial=0) < 2**32 else np.int64)


@kernel
def _factor(ends: Indices, to: Indices, chance: Floats, lines: Lines, into: _Factors) -> None:
    """A pivot is a sum of chances, never a difference, so rare moves keep their digits."""
    back, forth, scale, other_ends, other_to, other_chance = into
    starts, kept = lines.starts, 0
    for line in range(len(starts) - 1):
        lost = 0.0
        for state in range(starts[line], starts[line + 1]):
            leak = lines.damping
            for entry in range(ends[state], ends[state + 1]):
                if to[entry] == state - 1 and state > starts[line]:
                    back[state] += chance[entry]
                elif to[entry] == state + 1 and state + 1 < starts[line + 1]:
                    forth[state] += chance[entry]
                elif to[entry] != state:
                    other_to[kept], other_chance[kept] = to[entry], chance[entry]
                    leak, kept = leak + chance[entry], kept + 1
            leak += back[state] * lost
            other_ends[state + 1], scale[state] = kept, 1 / (leak + forth[state])
            lost = leak * scale[state]


@kernel
def _mark_stale(lines: Lines, factors: _Factors, renewed: Flags, stale: Flags) -> None:
    starts, ends, to = lines.starts, factors.ends, factors.to
    for line in lines.order:
        if starts[line] < starts[line + 1] and not renewed[starts[line]]:
            for entry in range(ends[starts[line]], ends[starts[line + 1]]):
                stale[to[entry]] |= not renewed[to[entry]]
            for state in range(starts[line], starts[line + 1]):
                renewed[state] = True


@kernel
def _add_changes(factors: _Factors, values: Floats, totals: Floats) -> None:
    """Add each state's expected change of value in one step."""
    back, forth, _, ends, to, chance = factors
    for state in range(len(values)):
        here, after = values[state], values[min(state + 1, len(values) - 1)]
        change = back[state] * (values[max(state - 1, 0)] - here) + forth[state] * (after - here)
        for entry in range(ends[state], ends[state + 1]):
            change += chance[entry] * (values[to[entry]] - here)
        totals[state] += change


@kernel
def _pass(lines: Lines, factors: _Factors, costs: Floats, values: Floats) -> None:
    starts, order, _ = lines
    back, forth, scale, ends, to, chance = factors
    own = np.empty(len(values))
    for line in order:
        first, count, latest = starts[line], starts[line + 1] - starts[line], 0.0
        for at in range(count):
            state = np.uint64(first + at)
            total = costs[state]
            for entry in range(ends[state], ends[np.uint64(first + at + 1)]):
                total += chance[entry] * values[to[entry]]
            latest = total * scale[state] + back[state] * scale[state] * latest
            own[at] = latest
        latest = 0.0
        for at in range(count - 1, -1, -1):
            state = np.uint64(first + at)
            latest = own[np.uint64(at)] + forth[state] * scale[state] * latest
            values[state] = latest


@kernel
def _gmres(
    lines: Lines, factors: _Factors, read: Ints, shape: Floats, right: Floats, shrink: float
) -> Floats:
    """Solve x - pass(x) + sum(x) shape = right, over the states `read` (Saad and Schultz, 1986).

    It stops at `shrink` times the first residual, or after `_RESTART` passes. SciPy's own spends
    longer in Python than a small chain's pass takes.
    """
    count, size = len(read), len(factors.scale)
    basis, upper = np.empty((_RESTART + 1, count)), np.empty((_RESTART, _RESTART + 1))
    cosine, sine, rotated = np.empty(_RESTART), np.empty(_RESTART), np.zeros(_RESTART + 1)
    zero, work, found = np.zeros(size), np.zeros(size), np.zeros(count)
    for at in range(count):
        basis[0, at] = right[at]
    first = length = rotated[0] = np.sqrt(_dot(right, right))
    done = 0
    while done < _RESTART and length > 0 and abs(rotated[done]) > shrink * first:
        last, new, column, total = basis[done], basis[done + 1], upper[done], 0.0
        for at in range(count):
            last[at] *= 1 / length
            work[read[at]], total = last[at], total + last[at]
        _pass(lines, factors, zero, work)
        for at in range(count):
            new[at] = last[at] - work[read[at]] + total * shape[at]
        for k in range(done + 1):
            old = basis[k]
            column[k] = overlap = _dot(new, old)
            for at in range(count):
                new[at] -= overlap * old[at]
        length = np.sqrt(_dot(new, new))
        for k in range(done):
            here, below = column[k], column[k + 1]
            column[k] = cosine[k] * here + sine[k] * below
            column[k + 1] = cosine[k] * below - sine[k] * here
        pivot = np.sqrt(column[done] * column[done] + length * length)
        if not pivot > 0:
            break
        cosine[done], sine[done], column[done] = column[done] / pivot, length / pivot, pivot
        rotated[done + 1] = -sine[done] * rotated[done]
        rotated[done] *= cosine[done]
        done += 1
    for k in range(done - 1, -1, -1):
        weight, old = rotated[k] / upper[k, k], basis[k]
        for before in range(k):
            rotated[before] -= weight * upper[k, before]
        for at in range(count):
            found[at] += weight * old[at]
    return found


@inlined
def _dot(left: Floats, right: Floats) -> float:
    """Four sums side by side, since one would wait for each addition."""
    a = b = c = d = 0.0
    for block in range(len(left) // 4):
        at = 4 * block
        a, b = a + left[at] * right[at], b + left[at + 1] * right[at + 1]
        c, d = c + left[at + 2] * right[at + 2], d + left[at + 3] * right[at + 3]
    for at in range(len(left) - len(left) % 4, len(left)):
        a += left[at] * right[at]
    return a + b + c + d
