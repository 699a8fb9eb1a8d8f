"""The Markov chain of one policy: its bias, its stationary distribution and its rates.

Moves take no time, so the chain has only the states where the policy rests. An event leads to
the end of the moves that follow it, and their prices are charged to the state that it left.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from mdpfarm._engines._declared._bellman import REST, Equation, Policy, Table
from mdpfarm._engines._declared._grid import Grid
from mdpfarm._mdp import (
    Lines,
    closed_classes,
    correction_by_lines,
    law_by_lines,
    stationary_law,
)
from mdpfarm._support import Floats, Indices, Ints, kernel, memory_limit

# For a resting state: the chain, its line factors and the vectors of GMRES; and for sparse LU.
_BYTES_BY_LINES, _BYTES_BY_LU = 350, 1500
# Sparse LU takes about the cube of the number of states in a cut across the lines.
_WIDEST_FOR_LU = 1500
# Multiplications that elimination in a band may take for each state, before lines are quicker.
_BAND_WORK, _SMALL_BAND_WORK = 5000, 30_000_000


class LongRun(NamedTuple):
    """One recurrent class: its states, their shares of time, and what follows from those."""

    states: Ints
    shares: Floats
    cost: float
    rates: dict[str, float]  # of each event and move


class Chain:
    """`matrix` holds the rates between the `states` where the policy rests."""

    def __init__(self, table: Table, policy: Policy) -> None:
        self.table, self.policy = table, policy
        equation, size = table.equation, table.grid.size
        self.states = np.flatnonzero(policy.move == REST)
        count = len(self.states)
        table.grid.require_memory(table.bytes_per_state, count * _BYTES_BY_LINES)
        # By state: the place in `states` where its moves end, and their price, if any has one.
        self._place = np.empty(size, np.int32)
        self._price = np.zeros(size if equation.move_cost.any() else 1)
        _follow_moves(equation, policy.move, self._place, self._price)
        room = count * equation.rate.shape[2]
        ends, to = np.zeros(count + 1, np.int32), np.empty(room, np.int32)
        rates, self.costs = np.empty(room), np.empty(count)
        arrays = self._place, self._price, ends, to, rates, self.costs
        _fill(equation, policy.slot, self.states, *arrays)
        self.matrix: Any = sparse.csr_array(
            (rates[: ends[-1]], to[: ends[-1]], ends), (count, count)
        )

    @functools.cached_property
    def lines(self) -> Lines:
        """The grid's lines, less the states that are left at once."""
        starts = np.unique(np.searchsorted(self.states, self.table.grid.line_starts))
        return Lines(starts, down_and_up(len(starts) - 1))

    def rest(self) -> Indices:
        """By state, the one in which the policy's moves end."""
        return self.states.astype(np.int32)[self._place]

    def suits_lu(self) -> bool:
        """Whether sparse LU would take seconds at most."""
        count, longest = len(self.states), np.diff(self.lines.starts).max()
        return bool(count <= _WIDEST_FOR_LU * longest and count * _BYTES_BY_LU < memory_limit() / 2)

    def refine(
        self, values: Floats, gain: float, damping: float, shrink: float, enough: float, rounds: int
    ) -> tuple[float, float]:
        """Move `values` toward the policy's bias, in place. Returns its gain, and the error left.

        The arguments and the error are those of `correction_by_lines`. With no `rounds`, sparse LU
        finds the correction.
        """
        discount, bias = self.table.equation.discount, values[self.states]
        residual = self.costs - gain - discount * bias
        _add_drift(self.matrix.indptr, self.matrix.indices, self.matrix.data, bias, residual)
        if rounds:
            lines = self.lines._replace(damping=damping + discount)
            more, change, error = correction_by_lines(
                self.matrix, lines, residual, shrink, enough, rounds
            )
        else:
            (more, change), error = self._by_lu(residual, damping + discount), 0.0
        if not np.isfinite(change).all():
            return gain, math.inf
        bias += change
        level = bias[self._place[0]] + self._price[0]
        _spread(bias - level, self._place, self._price, values)
        # A constant in the correction is damped like the rest, so it has taken some of the gain.
        return gain + more + discount * level + damping * float(np.median(change)), error

    def _by_lu(self, residual: Floats, damping: float) -> tuple[float, Floats]:
        """What to add to the gain and the bias. The second solve corrects the first's rounding."""
        matrix, gain, change = self.matrix, 0.0, np.zeros(len(residual))
        # LU subtracts, so it needs a discount that its rounding leaves a trace of.
        damping = max(damping, 1e-13 * matrix.sum(1).max())
        system = sparse.csc_array(sparse.diags_array(matrix.sum(1) + damping) - matrix)
        factors = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        for _ in range(2):
            left = residual - gain - damping * change
            _add_drift(matrix.indptr, matrix.indices, matrix.data, change, left)
            step = factors.solve(left)
            level = float(np.median(step))
            gain, change = gain + damping * level, change + (step - level)
        return gain, change

    def classes(self, *, first_only: bool = False) -> list[Ints]:
        """The recurrent classes, as places in `states`: all, or those that state 0 can reach."""
        classes = closed_classes(self.matrix)
        if first_only and classes[1:]:
            reached = breadth_first_order(self.matrix, self._place[0], return_predecessors=False)
            return [part for part in classes if part[0] in reached]
        return classes

    def long_run(self, places: Ints, guess: LongRun | None = None) -> LongRun:
        """That of one of the `classes`. `guess` is a like chain's, on this grid."""
        states, table = self.states[places], self.table
        shares = self._law(places, guess)
        flows = np.zeros(len(table.event_names) + len(table.move_names))
        _add_flows(table.equation, self.policy, states, shares, flows)
        rates = dict(zip(table.event_names + table.move_names, flows.tolist(), strict=True))
        return LongRun(states, shares, float((shares * self.costs[places]).sum()), rates)

    def _law(self, places: Ints, guess: LongRun | None) -> Floats:
        """By elimination in a band if that is narrow, else by lines, else by sparse LU."""
        grid, matrix, count = self.table.grid, self.matrix, len(places)
        if count == 1:
            return np.ones(1)
        along = grid.variables(self.states[places])[grid.axis]
        # Across the lines the band is as wide as they are many, and along them as they are long.
        orders = places[np.argsort(along, kind="stable")], places
        bands = [_band_of(matrix.indptr, matrix.indices, order) for order in orders]
        best = int(bands[1][0] * bands[1][1] < bands[0][0] * bands[0][1])
        (below, above), law = bands[best], np.zeros(len(self.states))
        if below * above <= max(_BAND_WORK, _SMALL_BAND_WORK / count) and (
            8 * count * (below + above) < memory_limit() / 4
        ):
            band = np.zeros((count, below + above + 1))
            _band_law(matrix.indptr, matrix.indices, matrix.data, orders[best], band, below, law)
            if 0 < (total := law.sum()) < math.inf:
                return np.asarray(law[places] / total)
        part = matrix[places][:, places]
        starts = np.unique(np.searchsorted(places, self.lines.starts))
        start: Any = None
        if guess is not None:
            start = np.bincount(guess.states, guess.shares, grid.size)[self.states[places]]
        lines = Lines(starts, down_and_up(len(starts) - 1))
        found = law_by_lines(
            part, lines, start if start is not None and start.sum() > 0.5 else None
        )
        if found is None:
            grid.require_memory(self.table.bytes_per_state, count * _BYTES_BY_LU)
            found = stationary_law(part / part.sum(1).max(), np.arange(count))
        return found


def forced_chain(grid: Grid) -> Chain:
    """The chain of a model with one option, whose first move on offer must be made."""
    table = Table(grid, forced=True)
    return Chain(table, table.only_policy())


def down_and_up(count: int) -> Ints:
    """Every line from the last to the first, and back. A pass then follows a run either way."""
    return np.concatenate((np.arange(count - 1, -1, -1), np.arange(count)))


@kernel
def _follow_moves(equation: Equation, move: Indices, place: Indices, price: Floats) -> None:
    count, path = 0, np.empty(len(move), np.int32)
    for state in range(len(move)):
        place[state] = count if move[state] == REST else -1
        count += move[state] == REST
    # Up and then down, most moves lead to a state that is done, and memory is read in order.
    for turn in range(2 * len(move)):
        state, length = turn if turn < len(move) else 2 * len(move) - 1 - turn, 0
        if place[state] >= 0:
            continue
        if turn < len(move) and place[equation.move_target[state, move[state]]] < 0:
            continue
        while place[state] < 0:
            if length == len(path):
                raise FloatingPointError("a circle of moves costs just under 0. Give it a price.")
            path[length], length = state, length + 1
            state = equation.move_target[state, move[state]]
        for back in range(length - 1, -1, -1):
            before = path[back]
            place[before] = place[state]
            if len(price) > 1:
                row = min(before, len(equation.move_cost) - 1)
                price[before] = price[state] + equation.move_cost[row, move[before]]
            state = before


@kernel
def _fill(
    equation: Equation,
    slots: Indices,
    states: Ints,
    place: Indices,
    price: Floats,
    ends: Indices,
    to: Indices,
    rates: Floats,
    costs: Floats,
) -> None:
    used = 0
    for row, state in enumerate(states):
        costs[row] = equation.cost[state, slots[state]]
        for event in range(equation.rate.shape[2]):
            rate = equation.rate[state, slots[state], event]
            target = equation.target[state, slots[state], event]
            if len(price) > 1:
                costs[row] += rate * price[target]
            if rate > 0 and place[target] != row:
                entry = ends[row]
                while entry < used and to[entry] != place[target]:
                    entry += 1
                if entry == used:
                    to[used], rates[used], used = place[target], 0.0, used + 1
                rates[entry] += rate
        ends[row + 1] = used


@kernel
def _add_drift(ends: Indices, to: Indices, rates: Floats, values: Floats, totals: Floats) -> None:
    for state in range(len(values)):
        for entry in range(ends[state], ends[state + 1]):
            totals[state] += rates[entry] * (values[to[entry]] - values[state])


@kernel
def _spread(bias: Floats, place: Indices, price: Floats, values: Floats) -> None:
    for state in range(len(values)):
        values[state] = bias[place[state]] + price[min(state, len(price) - 1)]


@kernel
def _add_flows(
    equation: Equation, policy: Policy, states: Ints, shares: Floats, flows: Floats
) -> None:
    events = equation.rate.shape[2]
    for at, state in enumerate(states):
        for event in range(events):
            flow = shares[at] * equation.rate[state, policy.slot[state], event]
            flows[event] += flow
            there = np.int64(equation.target[state, policy.slot[state], event])
            while policy.move[there] != REST:
                flows[events + policy.move[there]] += flow
                there = equation.move_target[there, policy.move[there]]


@kernel
def _band_of(ends: Indices, to: Indices, order: Ints) -> tuple[int, int]:
    """The longest jumps down and up, with the states of a closed class in this order."""
    rank, below, above = np.empty(len(ends), np.int64), 0, 0
    for at, state in enumerate(order):
        rank[state] = at
    for at, state in enumerate(order):
        for entry in range(ends[state], ends[state + 1]):
            below, above = max(below, at - rank[to[entry]]), max(above, rank[to[entry]] - at)
    return below, above


@kernel
def _band_law(
    ends: Indices, to: Indices, rates: Floats, order: Ints, band: Floats, below: int, law: Floats
) -> None:
    """A multiple of the stationary law, by the elimination of Grassmann, Taksar and Heyman (1985).

    It never subtracts, so even the smallest probabilities keep their digits.
    """
    count, above, rank = len(order), band.shape[1] - below - 1, np.empty(len(ends), np.int64)
    for at, state in enumerate(order):
        rank[state] = at
    for at, state in enumerate(order):
        for entry in range(ends[state], ends[state + 1]):
            band[at, below + rank[to[entry]] - at] = rates[entry]
    for last in range(count - 1, 0, -1):
        first, pivot = 0, 0.0
        while first < below and band[last, first] == 0:
            first += 1
        leaving = band[last, first:below]
        for rate in leaving:
            pivot += rate
        for step in range(1, min(above, last) + 1):
            if band[last - step, below + step] > 0:
                band[last - step, below + step] = share = band[last - step, below + step] / pivot
                row = band[last - step, first + step : below + step]
                for at in range(len(leaving)):
                    row[at] += share * leaving[at]
    law[order[0]] = 1.0
    for at in range(1, count):
        total = 0.0
        for step in range(1, min(above, at) + 1):
            total += law[order[at - step]] * band[at - step, below + step]
        law[order[at]] = total
        if total > 1e100:
            for before in range(at + 1):
                law[order[before]] /= total
