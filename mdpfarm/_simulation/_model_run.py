"""One run of a policy on a declared model, event by event and with no cut-off.

The model's methods are called on a *block* of neighbouring states when the run first enters it.
Each state gets a row, with a column for each event and then for each move. Nothing of the solver's
transition table is used, so a run checks it.

Only the jumps are drawn. Each stay counts for its mean length, which gives the same long-run
averages with less variance.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mdpfarm._engines import Batch, Grid, Ruled, called, variables_of
from mdpfarm._model import Actions, Event, Model, Move, States
from mdpfarm._policies import Policy
from mdpfarm._support import (
    Flags,
    Floats,
    Indices,
    InputError,
    Ints,
    kernel,
    memory_limit,
    unknown,
)

# The first of a run's sums. Then come each variable's area, and the count of each column.
TIME, COST, AREAS = range(3)
_BLOCK, _LONGEST_SIDE = 4096, 64
_CHUNK = 1 << 16
# A rule is taken never to stop after this many moves in a row, beyond its variables' lengths.
_MOST_MOVES = 50_000
# The rows are forgotten past this size, since an unstable run meets new states for ever.
_MOST_BYTES = 300e6
# New states cost far more than events. A run that has met this many, and has an unbounded variable
# past this level, may be running away.
_MANY_STATES, _FAR = 500_000, 5000
_DONE, _UNLINKED, _ENDLESS, _ABSORBED = range(4)


class RunawayError(Exception):
    """A watched run seems to grow without bound. Its arguments are the run and its events."""


@kernel
def _walk(
    stays: Floats,
    chances: Floats,
    prices: Floats,
    targets: Indices,
    draws: Floats,
    sums: Floats,
    row: int,
    moves: int,
    most_moves: int,
) -> tuple[int, int, int, int, int]:
    """Make an event for each draw. Returns why it ended, the draws used, row, column and moves."""
    used, width, columns = 0, stays.shape[1], chances.shape[1]
    while used < len(draws):
        column = 0
        while column < columns and chances[row, column] <= draws[used]:
            column += 1
        if column == columns:
            return _ABSORBED, used, row, column, moves
        if targets[row, column] < 0:
            return _UNLINKED, used, row, column, moves
        if stays[row, TIME] > 0:
            used, moves = used + 1, 0
            for k in range(width):
                sums[k] += stays[row, k]
        elif (moves := moves + 1) > most_moves:
            return _ENDLESS, used, row, column, moves
        sums[COST] += prices[row, column]
        sums[width + column] += 1
        row = targets[row, column]
    return _DONE, used, row, 0, moves


@dataclasses.dataclass(frozen=True)
class _Block(Ruled):
    """The states within some ranges."""

    ranges: Mapping[str, range] = dataclasses.field(kw_only=True)

    def variables(self) -> Mapping[str, Any]:
        return self.ranges


class ModelRun:
    """It starts in the first state. `names` are those of the columns.

    `open_choice` says that the policy leaves a control to be chosen, so the run can't be used.
    A run that is `watched` raises `RunawayError`.
    """

    def __init__(self, model: Model, policy: Policy, seed: int) -> None:
        self._model, self.policy, self._random = model, policy, np.random.default_rng(seed)
        declared = variables_of(model)
        self.unbounded = [name for name, values in declared.items() if values is None]
        self.ranges = {name: values or range(2**62) for name, values in declared.items()}
        self._lowest = np.array([values.start for values in self.ranges.values()])
        self._steps = np.array([values.step for values in self.ranges.values()])
        sides, room = {}, float(_BLOCK)
        for k, name in enumerate(sorted(declared, key=lambda name: len(self.ranges[name]))):
            even = max(int(room ** (1 / (len(declared) - k))), 1)
            sides[name] = min(len(self.ranges[name]), even, _LONGEST_SIDE)
            room /= sides[name]
        self._sides = np.array([sides[name] for name in declared])
        self._most_moves = _MOST_MOVES + sum(len(values) for values in declared.values() if values)
        self.names: list[str] = []
        self.open_choice = self.absorbed = self.watched = False
        self._blocks: dict[tuple[int, ...], tuple[int, Grid]] = {}
        self._rows: dict[str, Any] = {}
        self._size = self._moves = self._events = self._met = 0
        first = self._lowest
        if not self._exist(first[None])[0]:
            grid = Grid(model, dict.fromkeys(self.unbounded, _LONGEST_SIDE))
            first = np.concatenate(list(grid.variables(np.zeros(1, int)).values()))
        self._row = self._rows_of(first[None])[0]

    def advance(self, events: int) -> Floats:
        """The sums over the next `events`. Once no event can happen, those of a unit of time."""
        sums = np.zeros(AREAS + len(self.ranges) + len(self.names))
        for done in range(0, events, _CHUNK):
            draws = self._random.random(min(events - done, _CHUNK))
            while len(draws):
                rows = self._rows
                tables = rows["stays"], rows["chances"], rows["prices"], rows["targets"]
                place = int(self._row), self._moves, self._most_moves
                end, used, self._row, column, self._moves = _walk(*tables, draws, sums, *place)
                draws, self._events = draws[used:], self._events + used
                if end == _UNLINKED:
                    self._link(column)
                elif end == _ENDLESS:
                    raise InputError(
                        f"the rule's moves never end: it makes {self.names[column]!r} in the state "
                        f"{self.state}, after {self._most_moves:,} moves in a row. Make its masks "
                        "false in the state that it aims at."
                    )
                elif end == _ABSORBED:
                    self.absorbed = True
                    return np.append(self._rows["stays"][self._row], np.zeros(len(self.names)))
        return sums

    @property
    def state(self) -> str:
        """Where the run is."""
        return self._worded(self._rows["states"][self._row])

    def _worded(self, state: Ints) -> str:
        return ", ".join(f"{name}={value}" for name, value in zip(self.ranges, state, strict=True))

    def _named(self, states: Ints) -> dict[str, Ints]:
        return dict(zip(self.ranges, states.T, strict=True))

    def _keys(self, states: Ints) -> Ints:
        """The block of each state."""
        return np.asarray((states - self._lowest) // (self._steps * self._sides))

    def _exist(self, states: Ints) -> Flags:
        highest = [values[-1] for values in self.ranges.values()]
        fits = (states >= self._lowest) & (states <= highest)
        exist = np.asarray((fits & ((states - self._lowest) % self._steps == 0)).all(axis=1))
        if exist.any():
            s = States(**self._named(states[exist]))
            exist[exist] = called("allowed()", lambda: self._model.allowed(s))
        return exist

    def _rows_of(self, states: Ints) -> Ints:
        """The rows of states that share a block, which is added if it is new."""
        key = tuple(self._keys(states[0]).tolist())
        if key not in self._blocks:
            parts = zip(self.ranges.items(), key, self._sides.tolist(), strict=True)
            ranges = {name: one[k * side : (k + 1) * side] for (name, one), k, side in parts}
            grid = Grid(_Block(self._model, self.policy, ranges=ranges), {})
            self._blocks[key], self._met = (self._size, grid), self._met + grid.size
            self._append(self._described(Batch(grid, np.arange(grid.size))))
        first, grid = self._blocks[key]
        return first + grid.numbers(self._named(states))

    def _append(self, rows: Mapping[str, Any]) -> None:
        start, self._size = self._size, self._size + len(rows["states"])
        for name, new in rows.items():
            old = self._rows.get(name, new[:0])
            if len(old) < self._size:
                self._rows[name] = np.empty((2 * self._size, *new.shape[1:]), new.dtype)
                self._rows[name][:start] = old[:start]
            self._rows[name][start : self._size] = new

    def _link(self, column: int) -> None:
        """Point all that leads from the run's block to the block that it is about to enter."""
        here = self._rows["states"][[self._row]]
        far = any(self._named(here)[name] > _FAR for name in self.unbounded)
        if self.watched and far and self._met > _MANY_STATES:
            raise RunawayError(self, self._events)
        held = self._size * sum(table[0].nbytes for table in self._rows.values())
        if len(self._blocks) > 2 and 2 * held > min(_MOST_BYTES, memory_limit()):
            self._blocks, self._size = {}, 0
            self._row = self._rows_of(here)[0]
        first, grid = self._blocks[tuple(self._keys(here[0]).tolist())]
        block = slice(first, first + grid.size)
        ends, wanted = self._rows["ends"][block], self._rows["ends"][self._row, column]
        leading = (self._keys(ends) == self._keys(wanted)).all(axis=2)
        found = self._rows_of(ends[leading])
        self._rows["targets"][block][leading] = found

    def _described(self, batch: Batch) -> dict[str, Any]:
        """A block's rows. `ends` has the state that each column leads to."""
        model, s, size = batch.grid.model, batch.s, len(batch.states)
        self.open_choice |= math.prod(batch.counts) > 1
        controls = next(batch.options())
        a = Actions(**controls)
        events = batch.listed("events()", Event, lambda: model.events(s, a))
        moves = batch.listed("moves()", Move, lambda: model.moves(s))
        names = [one.name for one in (*events, *moves)]
        if self._rows and names != self.names:
            raise InputError(
                f"the model has {', '.join(names)} {batch.place(0)}, but {', '.join(self.names)} "
                "elsewhere. Yield the same events and moves in all states."
            )
        self.names = names

        def checked(what: str, value: Any, where: Any = True, least: float = -math.inf) -> Floats:
            values = np.where(np.broadcast_to(where, size), batch.numbers(what, value), 0.0)
            for at in np.flatnonzero(~(np.isfinite(values) & (values >= least)))[:1]:
                raise InputError(
                    f"{what} is {values[at]:g} {batch.place(at, controls)}. Make it finite"
                    f"{' and 0 or more' * (least == 0)}."
                )
            return values

        states = np.column_stack(list(batch.variables.values()))
        ends = np.repeat(states[:, None], len(names), axis=1)
        rates, prices = np.zeros((2, size, len(names)))
        moving = np.zeros(size, bool)
        for k, one in enumerate((*events, *moves)):
            what = f"{type(one).__name__.lower()} {one.name!r}"
            end = states.copy()
            for name, amount in one.change.items():
                if name not in self.ranges:
                    raise InputError(f"{what} changes an {unknown('variable', name, self.ranges)}")
                change = checked(f"the change of {name} in {what}", amount)
                for at in np.flatnonzero(change % 1)[:1]:
                    raise InputError(
                        f"{what} changes {name} by {change[at]:g} {batch.place(at)}. Use whole "
                        "numbers."
                    )
                end[:, list(self.ranges).index(name)] += change.astype(np.int64)
            exist = self._exist(end)
            if isinstance(one, Move):
                made = batch.mask(f"`when` of {what}", one.when) & exist & ~moving
                rates[made], moving = np.arange(len(names)) == k, moving | made
            else:
                rates[:, k] = checked(f"the rate of {what}", one.rate, least=0)
                for at in np.flatnonzero((rates[:, k] > 0) & ~exist)[:1]:
                    raise InputError(
                        f"{what} has the rate {rates[at, k]:g} {batch.place(at, controls)}, but "
                        f"leads to {self._worded(end[at])}, which doesn't exist. Make the rate 0 "
                        "there, by multiplying it with a test such as (s.jobs > 0)."
                    )
            prices[:, k] = checked(f"the cost of {what}", one.cost, rates[:, k] > 0)
            ends[exist, k] = end[exist]
        running = checked("cost()", called("cost()", lambda: model.cost(s, a)))
        chances = np.cumsum(rates, axis=1)
        total = np.where(rates.any(axis=1), chances.max(axis=1, initial=0), 1.0)[:, None]
        return {
            "states": states,
            "ends": ends,
            "stays": np.column_stack((np.ones(size), running, states)) * ~moving[:, None] / total,
            "chances": chances / total,
            "prices": prices,
            "targets": np.full(rates.shape, -1, np.int32),
        }
