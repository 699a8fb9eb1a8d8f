"""A chain's gain, bias and law where LU in double precision can't be trusted."""

import contextlib
import decimal
import heapq
import inspect
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpfarm._mdp._bounds import by_row, changes
from mdpfarm._mdp._problem import Matrix
from mdpfarm._support import ConvergenceError, Floats, Ints, kernel, require_memory

# Gaussian elimination without subtraction (Grassmann, Taksar and Heyman), on sparse chains.
#
# States are removed one by one, and the moves through each are added to those of the others. A
# pivot is the sum of the moves that leave a state, never 1 minus the chance of staying, so each
# result has a small relative error however rare a move is. One state of each recurrent class, its
# anchor, stays.
#
# The kernels run compiled on floats, and as plain Python on decimals of any length.

# Multiplications in decimals: the first take about as long as loading a kernel, the last a minute.
QUICK_WORK = 300_000
_MOST_WORK = 200_000_000
# Above this pivot, what underflows is too small to matter.
_LEAST_PIVOT = 1e-150


def decimals(values: Any) -> Any:
    """The same numbers exactly, as an array of `Decimal`."""
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(values).astype(object))


def moves_of(chain: Matrix) -> tuple[Matrix, Floats]:
    """The chain without its diagonal, and each state's chance of leaving."""
    moves = sparse.csr_array(chain - sparse.diags_array(chain.diagonal()))
    return moves, moves @ np.ones(chain.shape[0])


def diagonal_lu(system: Any) -> Any:
    """The LU factors of a diagonally dominant matrix, with its diagonal as the pivots."""
    return splu(sparse.csc_array(system), diag_pivot_thresh=0, options={"SymmetricMode": True})


class Ordering:
    """An order of removal that keeps a chain sparse, with a much visited anchor in each class."""

    def __init__(self, chain: Matrix, classes: list[Ints]) -> None:
        self.moves, self.leaving = moves_of(chain)
        # A slightly discounted chain has the same pattern, and is never near singular.
        scale = np.where(self.leaving > 0, np.maximum(self.leaving, 1e-200), 1.0)
        jumps = sparse.diags_array(1 / scale) @ self.moves
        rough = diagonal_lu(sparse.eye_array(len(scale)) * (1 + 1e-9) - jumps)
        visits = rough.solve(np.ones(len(scale)), "T")
        self.anchors = np.array([part[visits[part].argmax()] for part in classes])
        order = np.argsort(rough.perm_c)
        self.free = order[~np.isin(order, self.anchors)]
        self.entries = int(rough.nnz)
        self.work = float(np.diff(rough.L.indptr) @ np.bincount(rough.U.indices).astype(float))


class Elimination:
    """A chain reduced to its anchors, in floats or in decimals of the current precision."""

    def __init__(self, ordering: Ordering, kind: type) -> None:
        if kind is Decimal and ordering.work > _MOST_WORK:
            raise ConvergenceError(
                f"a chain of {len(ordering.leaving):,} states has moves too rare for double "
                "precision, and is too large for longer numbers. Merge states or drop rare moves."
            )
        self._numbers = decimals if kind is Decimal else lambda values: np.array(values, float)
        self._run: Any = inspect.unwrap if kind is Decimal else lambda compiled: compiled
        self._order = np.concatenate((ordering.free, ordering.anchors))
        self._free = len(ordering.free)
        moves = ordering.moves[self._order][:, self._order]
        given = moves.indptr.astype(np.int64), moves.indices.astype(np.int64)
        size, room = len(self._order), ordering.entries
        while True:
            room *= 2
            require_memory(f"solving a chain of {size:,} states", 16 * room, "Use fewer states")
            row = self._numbers(np.zeros(size))
            marks, to = np.zeros(2 * size + 1, np.int64), np.empty(room, np.int64)
            self._factors = marks, to, np.empty(room, row.dtype), row.copy()
            least = self._numbers([0.0 if kind is Decimal else _LEAST_PIVOT])[0]
            chance = self._numbers(moves.data)
            done = self._run(_reduce)(*given, chance, self._free, least, row, *self._factors)
            if done < 0:
                raise FloatingPointError("a pivot is too small for floats")
            if done:
                break

    def solve(self, costs: Any, ends: Any) -> Any:
        """The expected sum of `costs` until an anchor is reached, plus that anchor's `ends`."""
        values = costs[self._order]
        values[self._free :] = ends
        self._run(_substitute)(*self._factors, self._free, values)
        return values[np.argsort(self._order)]

    def visits(self) -> Any:
        """The visits to each state for one visit to its class's anchor."""
        values = self._numbers(1.0 * (np.arange(len(self._order)) >= self._free))
        self._run(_spread)(*self._factors[:3], values)
        return values[np.argsort(self._order)]


@kernel
def _reduce(
    ends: Ints,
    targets: Ints,
    chance: Any,
    free: int,
    least: Any,
    row: Any,
    marks: Ints,
    to: Ints,
    factor: Any,
    pivot: Any,
) -> int:
    """Returns 1 when done, 0 when out of room, and -1 at a pivot of `least` or less.

    Row i's multipliers start at marks[2i], and the moves that it has left at marks[2i + 1].
    """
    zero, used, seen = row[0], 0, np.full(len(row), -1)
    for i in range(len(row)):
        waiting = [len(row)]
        seen[i] = i
        for entry in range(ends[i], ends[i + 1]):
            j = targets[entry]
            row[j] += chance[entry]
            if seen[j] != i:
                seen[j] = i
                heapq.heappush(waiting, j)
        marks[2 * i + 1] = used
        while len(waiting) > 1:
            if used == len(to):
                return 0
            k = heapq.heappop(waiting)
            weight, row[k] = row[k], zero
            if k < min(i, free):
                weight /= pivot[k]
                marks[2 * i + 1] = used + 1
                for entry in range(marks[2 * k + 1], marks[2 * k + 2]):
                    j = to[entry]
                    row[j] += weight * factor[entry]
                    if seen[j] != i:
                        seen[j] = i
                        heapq.heappush(waiting, j)
            else:
                pivot[i] += weight
            to[used], factor[used] = k, weight
            used += 1
        row[i], marks[2 * i + 2] = zero, used
        if i < free and not pivot[i] > least:
            return -1
    return 1


@kernel
def _substitute(marks: Ints, to: Ints, factor: Any, pivot: Any, free: int, values: Any) -> None:
    for i in range(free):
        for entry in range(marks[2 * i], marks[2 * i + 1]):
            values[i] += factor[entry] * values[to[entry]]
    for i in range(free - 1, -1, -1):
        for entry in range(marks[2 * i + 1], marks[2 * i + 2]):
            values[i] += factor[entry] * values[to[entry]]
        values[i] /= pivot[i]


@kernel
def _spread(marks: Ints, to: Ints, factor: Any, values: Any) -> None:
    for i in range(len(values) - 1, -1, -1):
        for entry in range(marks[2 * i], marks[2 * i + 1]):
            values[to[entry]] += factor[entry] * values[i]


# A chain's gain, bias and law where LU in double precision can't be trusted.

# Floats will do while costs of both signs cancel to no less than this share of their size.
_CANCELLATION = 1e-3
# With this many digits past the largest cost, an error is smaller than any float.
_ALL_DIGITS = 345
# Up to this work for each move, elimination in decimals is quicker than refinement.
_LIGHT_WORK = 20


def precision(digits: int) -> Any:
    """A context for decimals that owes nothing to the caller's."""
    traps: Any = [decimal.InvalidOperation, decimal.DivisionByZero]
    return decimal.localcontext(
        decimal.Context(
            digits, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=traps
        )
    )


def digit_steps(costs: Floats, extra: float = 0.0) -> list[int]:
    """The precisions to try in turn, in digits of the largest cost."""
    sizes = np.log10(abs(costs[costs != 0])) if costs.any() else np.zeros(1)
    first = int(30 + np.ptp(sizes) + extra)
    return [first, first + 80, first + _ALL_DIGITS + max(int(sizes.max()), 0)]


def noise_of(costs: Floats, digits: int) -> Decimal:
    """A size well above the errors of `long_gain_and_bias`."""
    return Decimal(float(abs(costs).max())).scaleb(-digits)


def resolved(gain: Any, lasting_costs: Floats, noise: Decimal) -> bool:
    """Whether every gain is known to a float's length. A 0 is exact unless costs can cancel."""
    one_sign = lasting_costs.min() >= 0 or lasting_costs.max() <= 0
    return vanishes(noise) or bool(((abs(gain) > noise * 10**17) | (gain == 0) & one_sign).all())


def vanishes(noise: Decimal) -> bool:
    """Whether no float can show an error of this size."""
    return float(noise * 10**17) == 0


def rounded(values: Any) -> Floats:
    """The nearest floats, with no negative zero."""
    return np.asarray(values.astype(float) + 0.0)


def precise_gain_and_bias(
    chain: Matrix, costs: Floats, classes: list[Ints]
) -> tuple[Floats, Floats]:
    """The gain, with a small relative error in every state, and the bias."""
    ordering = Ordering(chain, classes)
    if ordering.work > QUICK_WORK:
        with contextlib.suppress(FloatingPointError), np.errstate(all="raise", under="ignore"):
            solver, given = Elimination(ordering, float), (chain, chain.data, ordering, classes)
            gain, bias = _evaluated(solver, costs, *given)
            size = _evaluated(solver, abs(costs), *given)[0]
            if (abs(gain) >= _CANCELLATION * size).all() and np.isfinite(bias).all():
                return gain, bias
    for digits in digit_steps(costs):
        gain, bias = long_gain_and_bias(chain, costs, classes, digits, ordering)
        with precision(digits):
            if resolved(gain, costs[np.concatenate(classes)], noise_of(costs, digits)):
                break
    return rounded(gain), rounded(bias)


def precise_law(chain: Matrix, among: Any = True) -> Floats:
    """An irreducible chain's law, given that it is `among` these states, to nearly every digit."""
    if chain.shape[0] == 1:
        return np.ones(1)
    ordering = Ordering(chain, [np.arange(chain.shape[0])])
    if ordering.work > QUICK_WORK:
        with contextlib.suppress(FloatingPointError):
            visits = Elimination(ordering, float).visits()
            if visits.max() < 1e100 and (total := (visits * among).sum()) > 1e-100:
                return np.asarray(visits * among / total)
    with precision(30):
        visits = Elimination(ordering, Decimal).visits() * among
        return rounded(visits / visits.sum())


def long_gain_and_bias(
    chain: Matrix, costs: Floats, classes: list[Ints], digits: int, ordering: Ordering | None = None
) -> tuple[Any, Any]:
    """The gain and bias as decimals, right to more than `digits` digits of the largest cost."""
    ordering = ordering or Ordering(chain, classes)
    chance, ones = decimals(chain.data), decimals(np.ones(len(costs)))

    def attempt(build: Any) -> tuple[Any, Any]:
        # Each of three solves in turn can multiply an error by the time taken to reach an anchor.
        length = digits + 50
        with precision(length):
            solver = build()
            longest = solver.solve(ones, Decimal(0)).max() + 1
        needed = digits + 15 + 3 * (longest.adjusted() + 1)
        with precision(needed):
            solver = solver if needed <= length else build()
            return _evaluated(solver, decimals(costs), chain, chance, ordering, classes)

    if ordering.work > _LIGHT_WORK * chain.nnz and len(ordering.free):
        with contextlib.suppress(FloatingPointError):
            return attempt(lambda: _Refinement(chain, chance, ordering))
    return attempt(lambda: Elimination(ordering, Decimal))


def _evaluated(
    solver: Any, costs: Any, chain: Matrix, chance: Any, ordering: Ordering, classes: list[Ints]
) -> tuple[Any, Any]:
    """A class's gain is the cost of a round trip from its anchor, over the trip's length."""
    anchors, zeros = ordering.anchors, costs * 0

    def round_trip(each_step: Any) -> Any:
        ahead = solver.solve(each_step, zeros[0])
        terms = changes(chain, np.arange(len(costs)), chance, ahead)
        return (each_step + by_row(chain, terms))[anchors]

    def spread(ends: Any) -> Any:
        return zeros + ends[0] if (ends == ends[0]).all() else solver.solve(zeros, ends)

    gain = spread(round_trip(costs) / round_trip(zeros + 1))
    bias = solver.solve(costs - gain, zeros[0])
    return gain, bias - spread(bias[[part[0] for part in classes]])


class _Refinement:
    """`Elimination.solve` in decimals, by LU in floats on one exact residual after another."""

    def __init__(self, chain: Matrix, chance: Any, ordering: Ordering) -> None:
        self._chain, self._chance, self._ordering = chain, chance, ordering
        system = sparse.csr_array(sparse.diags_array(ordering.leaving) - ordering.moves)
        try:
            self._factors = diagonal_lu(system[ordering.free][:, ordering.free])
        except RuntimeError:
            raise FloatingPointError("the chain is singular in floats") from None

    def solve(self, costs: Any, ends: Any) -> Any:
        free, states, values = self._ordering.free, np.arange(len(costs)), costs * 0
        values[self._ordering.anchors], before = ends, None
        while True:
            terms = changes(self._chain, states, self._chance, values)
            residual = (costs + by_row(self._chain, terms))[free]
            size, scale = abs(residual).max(), abs(values).max() + abs(costs).max()
            if size <= scale.scaleb(5 - decimal.getcontext().prec):
                return values
            step = self._factors.solve(rounded(residual / size))
            if (before and size > before / 100) or not abs(step).max() < 1e14:
                raise FloatingPointError("refinement doesn't converge")
            values[free], before = values[free] + decimals(step) * size, size
