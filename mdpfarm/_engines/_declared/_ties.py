"""Every action that is among the best in each state, free of what a cut-off does.

Tied actions make any one optimal policy look ragged, and a cut-off bends the policy near it. So the
model is solved again, finely and twice, at cut-offs well above the states in question. An action's
*regret* is how much worse it is than the best. The higher solution gives the regret, and its
difference from the lower one's stands for the error. An action is ruled out only if its regret is
past that error and past rounding.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._engines._declared._bellman import REST
from mdpfarm._engines._declared._grid import Batch, Grid
from mdpfarm._engines._declared._solve import Solved, solve_at
from mdpfarm._support import ConvergenceError, Flags, Floats, Ints, report

# Cost rates within this share of the gain are tied, if the solutions are as fine as is asked.
_TIE, _FINE = 1e-10, 1e-12
# A value's rounding error, with room for the steps that led to it.
_ROUNDING = 2.0**-47
# While some states can't be judged, the cut-offs rise again, up to so many times or states.
_MOST_RAISES, _CHEAP_STATES = 7, 50_000
# The state-option pairs that are scored at once.
_BATCH_PAIRS = 1_000_000


class ActionList(NamedTuple):
    """Actions, in order of state: the first move or `REST`, and the controls where moves end."""

    states: Ints
    move: Ints
    controls: dict[str, Any]


class BestActions:
    """Those of the states of `grid`. `settled` has cut-offs that don't change the cost."""

    def __init__(self, grid: Grid, settled: Solved) -> None:
        report("Solving at higher cut-offs, to tell what they change")
        self.grid, self.move_names, self._task = grid, settled.move_names, settled.task
        growth = 1.5 ** (1 / max(len(grid.cut_offs), 1))
        higher = {name: math.ceil(growth * last) for name, last in grid.cut_offs.items()}
        higher = {name: max(last, settled.grid.cut_offs[name]) for name, last in higher.items()}
        self.variables = grid.variables(np.arange(grid.size))
        self._slowest: float = math.inf
        self._higher = _finely(settled, higher)
        # A cut-off that is harmless to the cost can still bend the states that are never visited.
        for _ in range(_MOST_RAISES):
            self._lower, higher = (
                self._higher,
                {k: math.ceil(growth * v) for k, v in higher.items()},
            )
            self._higher = _finely(self._lower, higher) if higher else self._lower
            self._compare()
            self._score()
            clear = (self.unbent & ~self.doubtful).all()
            if clear or not higher or self._higher.grid.size > _CHEAP_STATES:
                break

    def _compare(self) -> None:
        high, solutions = self._higher.grid, (self._lower, self._higher)
        gap = max(one.bounds[1] - one.bounds[0] for one in solutions)
        self._tie = _TIE * abs(self._higher.gain) + 100 * gap
        self._numbers = high.numbers(self.variables)
        # Both solutions' values on the higher grid. The lower one's are NaN where it has none.
        self._values: Floats = np.full((2, high.size), np.nan)
        for values, one in zip(self._values, solutions, strict=True):
            values[high.numbers(one.grid.variables(np.arange(one.grid.size)))] = one.values

    @property
    def values(self) -> Floats:
        """By state, those of the lower solution and of the higher."""
        return self._values[:, self._numbers]

    def value_error(self, size: Floats) -> Floats:
        """How far a difference between values of this size can be from a tie, and be one."""
        return self._tie / self._slowest + _ROUNDING * size

    def regrets(self, batch: Batch) -> Iterator[tuple[dict[str, Any], Floats, Floats]]:
        """For each option of states of the higher grid: the controls, regrets and their error.

        The regrets are cost rates, by the lower solution and by the higher.
        """
        here, steps = self._values[:, batch.states], dict[int, tuple[Ints, Floats]]()
        gains = np.array([[self._lower.gain], [self._higher.gain]])
        for controls in batch.options():
            events = batch.events(controls)
            regret = events.total_cost() - gains - self._task.discount * here
            for k, (rate, target) in enumerate(zip(events.rates, events.targets, strict=True)):
                if k not in steps or steps[k][0] is not target:
                    steps[k] = target, self._values[:, target] - here
                regret += np.where(rate > 0, rate * steps[k][1], 0.0)
            leaving = sum(events.rates, np.zeros(1)) + self._task.discount
            self._slowest = min(self._slowest, leaving.min(initial=math.inf, where=leaving > 0))
            yield controls, regret, self._tie + _ROUNDING * leaving * abs(here[1])

    def alternatives(self, states: Ints) -> Iterator[tuple[ActionList, Floats]]:
        """Every action in these states, with its regret: a cost rate, or for a move a total."""
        batch, high = Batch(self._higher.grid, self._numbers[states]), self._higher
        for controls, regret, _ in () if self._task.forced else self.regrets(batch):
            arrays = {name: np.broadcast_to(one, len(states)) for name, one in controls.items()}
            yield ActionList(states, np.full(len(states), REST), arrays), regret[1]
        for k, (target, regret) in enumerate(self._move_regrets(batch)):
            decided = high.decisions(np.where(target < 0, batch.states, target))
            controls = {name: one for name, one in decided.items() if name not in self.move_names}
            yield ActionList(states, np.full(len(states), k), controls), regret[1]

    def _move_regrets(self, batch: Batch) -> Iterator[tuple[Ints, Floats]]:
        moves, here = batch.moves(), self._values[:, batch.states]
        for target, price in zip(moves.targets, moves.costs, strict=True):
            yield target, np.where(target < 0, np.inf, price + self._values[:, target] - here)

    def _score(self) -> None:
        """Find each state's best options and first moves, and which states can be judged."""
        high, size, count = self._higher, self.grid.size, len(self.move_names)
        self._slowest = math.inf
        # By state: whether some action's standing is in doubt, and whether both have a best one.
        doubtful, agreed = np.zeros((2, size), bool)
        resting = np.flatnonzero((high.move[self._numbers] == REST) | (not self._task.forced))
        parts: list[tuple[Ints, dict[str, Any]]] = []

        def best(states: Ints, regret: Floats, error: Floats) -> Flags:
            with np.errstate(invalid="ignore"):
                tied, moved = regret <= error, cut_off_error(regret)
                kept = ~(regret[1] > error + moved) & (regret[1] < np.inf)
            doubtful[states] |= kept & ~tied[1]
            agreed[states] |= tied[0] & tied[1]
            return np.asarray(kept)

        options = math.prod(Batch(high.grid, self._numbers[resting[[0, -1]]]).counts)
        for part in np.array_split(resting, 1 + len(resting) // max(_BATCH_PAIRS // options, 500)):
            batch = Batch(high.grid, self._numbers[part])
            for repeats, (controls, regret, error) in zip(
                _repeats(batch), self.regrets(batch), strict=True
            ):
                kept = best(part, regret, error) & ~repeats
                found = {k: np.broadcast_to(one, kept.shape)[kept] for k, one in controls.items()}
                parts.append((part[kept], found))
        self._slowest = self._slowest if self._slowest < math.inf else 1.0
        states = np.concatenate([one for one, _ in parts])
        order = np.argsort(states, kind="stable")
        controls = {k: np.concatenate([one[k] for _, one in parts])[order] for k in parts[0][1]}
        self._options = ActionList(states[order], np.full(len(states), REST), controls)

        self.offered, self._targets = np.zeros((count, size), bool), np.full((count, size), -1)
        for batch in self.grid.batches() if count else ():
            part, above = batch.states, Batch(high.grid, self._numbers[batch.states])
            error = self.value_error(abs(self._values[1, above.states]))
            for k, (target, regret) in enumerate(self._move_regrets(above)):
                self.offered[k, part] = (target >= 0) | self._task.forced
                if self._task.forced:
                    regret = np.where(
                        high.move[above.states] == k, 0.0, np.full_like(regret, np.inf)
                    )
                there = self.grid.numbers(high.grid.variables(np.maximum(target, 0)))
                self._targets[k, part] = np.where(best(part, regret, error), there, -1)
        # A cut-off can bend the policy from a fixed share of its height up, so that far out both
        # solutions are bent alike. Nothing counts from the first state at which they differ.
        heights = [self.variables[name] / last for name, last in self.grid.cut_offs.items()]
        height = functools.reduce(np.maximum, heights, np.zeros(size))
        self.unbent: Flags = height < height[~agreed].min(initial=math.inf) if heights else agreed
        self.doubtful: Flags = doubtful

    @functools.cached_property
    def choices(self) -> ActionList:
        """The best actions. A state whose moves all lead off the grid has none."""
        size, options = self.grid.size, self._options
        move, states = np.nonzero(self._targets >= 0)
        targets = self._targets[move, states]

        def pairs(rows: Ints, columns: Ints) -> Any:
            return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))

        # By [end, start]: where best moves can end. The solution's own ends are known, so the
        # search need only follow the ties.
        high, rests = self._higher, np.unique(options.states)
        own = self.grid.numbers(high.grid.variables(high.rest[self._numbers]))
        back = pairs(targets, states)
        ends = new = pairs(own[own >= 0], np.flatnonzero(own >= 0)) + pairs(rests, rests)
        while (new := (new @ back) > ends).nnz:
            ends += new
        after: Any = sparse.csr_array(ends.T)[targets].tocoo()
        states = np.concatenate((rests, states[after.row]))
        move = np.concatenate((np.full(len(rests), REST), move[after.row]))
        order = np.argsort(states, kind="stable")
        states, move, end = states[order], move[order], np.concatenate((rests, after.col))[order]
        counts = np.bincount(options.states, minlength=size)
        each = counts[end]
        rows = np.repeat(counts.cumsum()[end] - each.cumsum(), each) + np.arange(each.sum())
        controls = {name: values[rows] for name, values in options.controls.items()}
        return ActionList(np.repeat(states, each), np.repeat(move, each), controls)


def cut_off_error(pair: Floats) -> Floats:
    """The error of a number, from what the lower and the higher solution make of it.

    An error can fade slowly as the cut-offs rise, so it is taken as many times their difference.
    """
    return np.asarray(10 * abs(pair[0] - pair[1]))


def _finely(start: Solved, cut_offs: Mapping[str, int]) -> Solved:
    """The solution to the finest tolerance that can be had."""
    task = start.task._replace(method="policy-iteration", limit=None, biases=True)
    for tolerance in (one for one in (_FINE, 100 * _FINE) if one < task.tolerance):
        with contextlib.suppress(ConvergenceError):
            fine = task._replace(tolerance=tolerance)
            return solve_at(start.grid.model, cut_offs, fine, start)
    return solve_at(start.grid.model, cut_offs, task._replace(tolerance=1e-8), start)


def _repeats(batch: Batch) -> Iterator[Any]:
    """For each option, the states in which one of its controls repeats the value listed before."""
    same = [
        [
            False,
            *(
                np.equal(a, b) if np.ndim(a) + np.ndim(b) else False
                for a, b in itertools.pairwise(one)
            ),
        ]
        for one in batch.controls.values()
    ]
    for places in np.ndindex(*batch.counts):
        yield functools.reduce(
            np.logical_or, (one[k] for one, k in zip(same, places, strict=True)), np.False_
        )
