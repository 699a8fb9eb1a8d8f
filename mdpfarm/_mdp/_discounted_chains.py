"""The discounted values of one policy: by sweeps, or by elimination where that stays sparse."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from mdpfarm._mdp._discounted_bounds import unsigned
from mdpfarm._mdp._problem import FiniteMDP, Matrix, owners
from mdpfarm._support import ConvergenceError, Floats, Indices, Ints, inlined, kernel

# Sweeps run in compiled batches of about this many steps, so that Ctrl-C is heard between them.
_BATCH_WORK = 50_000_000
_WIDEST_BAND = 64
_MOST_DENSE_STATES = 300


class Chains:
    """Solves v = c + discount P v for the policies of one MDP, and counts the sweeps taken."""

    def __init__(self, mdp: FiniteMDP, discount: float) -> None:
        self.mdp, self.discount, self.sweeps = mdp, discount, 0
        matrix = mdp.transitions
        self._below, self._above = bandwidths(
            mdp.states, matrix.indptr, matrix.indices, 2 * _MOST_DENSE_STATES
        )
        self.banded = self._below + self._above <= _WIDEST_BAND or mdp.size <= _MOST_DENSE_STATES
        self.slow = False  # Whether sweeps have ever run out before reaching their goal.
        self._last: tuple[Ints, Matrix] | None = None

    @cached_property
    def elimination_cost(self) -> float:
        """About how many sweeps one elimination is worth. Infinite if it would fill the memory."""
        if self.banded:
            return 0.0
        size, links = self.mdp.size, owners(self.mdp) @ self.mdp.transitions
        links = sparse.csr_array(links + links.T + sparse.eye_array(size))
        # A state that most others lead to is eliminated last, and fills only its row and column.
        ordinary = np.flatnonzero(np.diff(links.indptr) <= 10 * size**0.5)
        widths = np.arange(size - len(ordinary), dtype=float)
        if len(ordinary):
            links = links[ordinary][:, ordinary]
            order = reverse_cuthill_mckee(links, symmetric_mode=True)
            place = np.argsort(order)
            first = np.minimum.reduceat(place[links.indices], links.indptr[:-1])
            widths = np.append(widths, place - first + len(widths))
        if widths.sum() > max(2 * size**1.5, 1e7, 4 * self.mdp.transitions.nnz):
            return np.inf
        per_sweep = size * self.mdp.transitions.nnz / len(self.mdp.costs)
        return float((500 * size + widths @ widths / 8) / per_sweep)

    def eliminate(self, policy: Ints, costs: Floats) -> Floats:
        """The values of `policy`, which costs `costs[s]` in state s."""
        chain = self._chain(policy)
        self.sweeps += 1
        if self.banded:
            band = np.zeros((self.mdp.size, self._below + self._above + 1))
            arrays = chain.indptr, chain.indices, chain.data
            return eliminate_band(*arrays, self.discount, costs.copy(), band, self._below)
        moves = chain - sparse.diags_array(chain.diagonal())
        leaving = 1 - self.discount + self.discount * moves.sum(axis=1)
        system = sparse.csc_array(sparse.diags_array(leaving) - self.discount * moves)
        try:
            # Pivots on the diagonal keep a large cost out of the states that can't reach it.
            factors = splu(system, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise ConvergenceError(
                f"discount {self.discount!r} is too near 1 for this MDP. Use a smaller one, or "
                "the average cost."
            ) from None
        return np.asarray(factors.solve(costs))

    def sweep(self, policy: Ints, costs: Floats, most: int, shrink: float) -> Floats:
        """Near the same, after `most` sweeps, or once their changes have shrunk by `shrink`."""
        return self._run(self._chain(policy), None, costs, most, shrink)

    def accelerate(self, policy: Ints, costs: Floats, most: int, shrink: float) -> Floats | None:
        """As `sweep`, by BiCGSTAB; or None if that did no better than sweeps are sure to."""
        chain = self._chain(policy)
        arrays = unsigned(chain.indptr), unsigned(chain.indices), chain.data
        values, left, done = bicgstab(costs, *arrays, self.discount, most, shrink)
        self.sweeps += done
        return values if left < self.discount ** (2 * done) else None

    def sweep_all(self, costs: Floats, most: int) -> Floats:
        """Value iteration from zero, with a cost for each pair."""
        return self._run(self.mdp.transitions, self.mdp.states, costs, most, 1e-6)

    def _run(
        self, matrix: Matrix, states: Ints | None, costs: Floats, most: int, shrink: float
    ) -> Floats:
        arrays = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data
        values = np.zeros(self.mdp.size)
        if states is None:
            values, low, high = costs.copy(), float(costs.min()), float(costs.max())
        else:
            values, low, high, _ = _sweeps(states, costs, *arrays, self.discount, values, 1, 0.0)
        done, goal = 1, shrink * (high - low)
        while done < most and high - low > goal:
            batch = min(most - done, _BATCH_WORK // matrix.nnz + 1)
            values, low, high, count = _sweeps(
                states, costs, *arrays, self.discount, values, batch, goal
            )
            done += count
        self.sweeps += done
        self.slow |= high - low > goal
        # Each later sweep adds at least the change that every state shares, discounted.
        shared = max(low, 0.0) + min(high, 0.0)
        return values + shared * self.discount / (1 - self.discount)

    def _chain(self, policy: Ints) -> Matrix:
        """The policy's rows. The last policy's matrix is overwritten, where its rows fit."""
        matrix, size = self.mdp.transitions, self.mdp.size
        source = unsigned(matrix.indptr), matrix.indices, matrix.data
        if self._last is not None:
            last, chain = self._last
            changed = np.flatnonzero(policy != last)
            if _copy_rows(changed, policy, *source, chain.indptr, chain.indices, chain.data):
                self._last = policy, chain
                return chain
        ends = np.zeros(size + 1, np.int32 if matrix.nnz < 2**30 else np.int64)
        lengths = np.diff(matrix.indptr)
        own, longest = lengths[policy], int(lengths.max())
        # Where it costs little, leave room for any row, so that later policies fit.
        np.cumsum(np.full(size, longest) if longest < 1.1 * own.mean() else own, out=ends[1:])
        to, chance = np.empty(ends[-1], ends.dtype), np.empty(ends[-1])
        _copy_rows(np.arange(size), policy, *source, ends, to, chance)
        self._last = policy, sparse.csr_array((chance, to, ends), (size, size))
        return self._last[1]


@kernel
def _copy_rows(
    states: Ints,
    policy: Ints,
    ends: Indices,
    to: Indices,
    chance: Floats,
    new_ends: Indices,
    new_to: Indices,
    new_chance: Floats,
) -> bool:
    """Copy the rows of `states`, each divided by its sum. False if one is too long."""
    for state in states:
        start, end, place = ends[policy[state]], ends[policy[state] + 1], new_ends[state]
        if end - start > new_ends[state + 1] - place:
            return False
        total = 0.0
        for entry in range(start, end):
            total += chance[entry]
        scale = 1 / total
        for entry in range(start, end):
            new_to[place], new_chance[place] = to[entry], chance[entry] * scale
            place += 1
        for spare in range(place, new_ends[state + 1]):
            new_to[spare], new_chance[spare] = state, 0.0
    return True


@kernel
def _sweeps(
    states: Ints | None,
    costs: Floats,
    ends: Indices,
    to: Indices,
    chance: Floats,
    discount: float,
    values: Floats,
    most: int,
    goal: float,
) -> tuple[Floats, float, float, int]:
    """The new values, the least and greatest last change, and the sweeps taken."""
    new, low, high, done = np.empty(len(values)), -np.inf, np.inf, 0
    while done < most and high - low > goal:
        if states is not None:
            new[:] = np.inf
        for pair in range(len(costs)):
            total = 0.0
            for entry in range(ends[pair], ends[pair + 1]):
                total += chance[entry] * values[to[entry]]
            if states is None:
                new[pair] = costs[pair] + discount * total
            else:
                new[states[pair]] = min(new[states[pair]], costs[pair] + discount * total)
        done += 1
        if done < 16 or done % 8 == 0 or done == most:
            low, high = np.inf, -np.inf
            for state in range(len(values)):
                low, high = (
                    min(low, new[state] - values[state]),
                    max(high, new[state] - values[state]),
                )
        values, new = new, values
    return values, low, high, done


# Discounted values of a chain that moves only between states with nearby numbers.


@kernel
def bandwidths(states: Ints, ends: Indices, to: Indices, widest: int) -> tuple[int, int]:
    """The longest moves to a lower and to a higher state; or any that add up past `widest`."""
    below = above = 0
    for pair in range(len(states)):
        for entry in range(ends[pair], ends[pair + 1]):
            below, above = (
                max(below, states[pair] - to[entry]),
                max(above, to[entry] - states[pair]),
            )
        if below + above > widest:
            break
    return below, above


@kernel
def eliminate_band(
    ends: Indices,
    to: Indices,
    chance: Floats,
    discount: float,
    values: Floats,
    band: Floats,
    below: int,
) -> Floats:
    """Elimination without subtraction: a pivot is the chance of stopping plus that of moving on."""
    size, above = len(values), band.shape[1] - below - 1
    stops = np.full(size, 1 - discount)
    for state in range(size):
        for entry in range(ends[state], ends[state + 1]):
            band[state, below + to[entry] - state] += discount * chance[entry]
    for state in range(size):
        reach, pivot = min(above, size - 1 - state), stops[state]
        for step in range(1, reach + 1):
            pivot += band[state, below + step]
        band[state, below] = pivot
        for down in range(1, min(below, size - 1 - state) + 1):
            share = band[state + down, below - down] / pivot
            if share > 0:
                stops[state + down] += share * stops[state]
                values[state + down] += share * values[state]
                for step in range(1, reach + 1):
                    band[state + down, below - down + step] += share * band[state, below + step]
    for state in range(size - 1, -1, -1):
        for step in range(1, min(above, size - 1 - state) + 1):
            values[state] += band[state, below + step] * values[state + step]
        values[state] /= band[state, below]
    return values


# BiCGSTAB for v = c + discount P v. On a slow chain it needs far fewer products than sweeps do.


@kernel
def bicgstab(
    costs: Floats,
    ends: Indices,
    to: Indices,
    chance: Floats,
    discount: float,
    most: int,
    shrink: float,
) -> tuple[Floats, float, int]:
    """The values, their squared residual as a share of that of zero, and the products taken.

    It need not converge, so the caller must look at that share.
    """
    size = len(costs)
    values, residual, direction = np.zeros(size), costs.copy(), costs.copy()
    image, second = np.empty(size), np.empty(size)
    first = overlap = left = (costs * costs).sum()
    done = 0
    while done + 2 <= most and left > shrink * shrink * first:
        step = overlap / _apply(ends, to, chance, discount, direction, image, costs)[0]
        for state in range(size):
            residual[state] -= step * image[state]
        along, length = _apply(ends, to, chance, discount, residual, second, residual)
        weight, last = (along / length if length else 0.0), overlap
        overlap = left = 0.0
        for state in range(size):
            values[state] += step * direction[state] + weight * residual[state]
            residual[state] -= weight * second[state]
            overlap += costs[state] * residual[state]
            left += residual[state] * residual[state]
        turn = overlap / last * step / weight
        for state in range(size):
            direction[state] = residual[state] + turn * (direction[state] - weight * image[state])
        done += 2
    return values, left / first, done


@inlined
def _apply(
    ends: Indices,
    to: Indices,
    chance: Floats,
    discount: float,
    vector: Floats,
    out: Floats,
    other: Floats,
) -> tuple[float, float]:
    """Put (I - discount P) `vector` in `out`. Returns its products with `other` and itself."""
    along = length = 0.0
    for state in range(len(vector)):
        total = 0.0
        for entry in range(ends[state], ends[state + 1]):
            total += chance[entry] * vector[to[entry]]
        result = vector[state] - discount * total
        out[state] = result
        along += result * other[state]
        length += result * result
    return along, length
