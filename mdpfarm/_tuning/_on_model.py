"""Tuning a family on a declared model."""

import math
import numbers
from collections.abc import Callable
from typing import Any

from mdpfarm._engines import (
    Grid,
    Ruled,
    Solved,
    StartMatters,
    Task,
    UnstableError,
    solve_at,
    solve_settled,
    variables_of,
)
from mdpfarm._model import Model
from mdpfarm._optimum import ModelSolution, model_solution
from mdpfarm._policies import Policy
from mdpfarm._support import InputError, listening, shown
from mdpfarm._tuning._settings import Candidates, Scores
from mdpfarm._tuning._trials import Search

ModelCost = Callable[[ModelSolution], float]

_TASK = Task(forced=True)
# A cut-off that is reached for less than this share of the time changes no ranking.
_UNREACHED = 1e-11
# A search may work through this many states in all, and each trial counts as this many more.
_STATES, _OVERHEAD = 20_000_000, 4_000
# What a queue's cut-off is taken to be past the longest variable, to estimate the states.
_QUEUE = 60


def best_on_model(
    model: Model, family: Candidates, cost: ModelCost | None = None
) -> tuple[ModelSolution, float, Search | None] | None:
    """The best member's long run, its cost and the search. None if no member has a finite cost."""
    ranges = variables_of(model)
    longest = max((len(one) for one in ranges.values() if one), default=0)
    size = Grid(model, {name: longest + _QUEUE for name in ranges if not ranges[name]}).size
    screen = _Screen(model)

    def measured(policy: Policy) -> tuple[ModelSolution, float]:
        found = model_solution(model, policy)
        return found, found.cost if cost is None else _number(cost(found))

    def score(policy: Policy) -> float:
        try:
            with listening(lambda _: None):
                return measured(policy)[1] if cost else screen(policy)
        except (UnstableError, StartMatters):
            return math.inf

    ranked, search = Scores(family, score).search(_STATES // (size + _OVERHEAD))
    for policy in ranked:
        try:
            return *measured(policy), search
        except (UnstableError, StartMatters):  # Only higher cut-offs than the screen's show it.
            continue
    return None


class _Screen:
    """A policy's cost, as a rule from one solve: at the cut-offs that the best so far needed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._best: Solved | None = None
        self._cut_offs: dict[str, int] = {}

    def __call__(self, policy: Policy) -> float:
        ruled, best = Ruled(self._model, policy), self._best
        found = self._quickly(ruled, best) if best else None
        if found is None:
            found = solve_settled(ruled, _TASK, first=self._cut_offs)[1]
        if best is None or found.gain < best.gain:
            self._best, self._cut_offs = found, _needed(found)
        return found.gain

    def _quickly(self, ruled: Ruled, best: Solved) -> Solved | None:
        """The solution, or one that is dearer than the best and grows dearer with its cut-offs."""
        cut_offs = self._cut_offs
        try:
            if _unreached(found := solve_at(ruled, cut_offs, _TASK, best)):
                return found
            if found.gain <= best.gain:
                return None
            higher = {name: math.ceil(1.25 * last) for name, last in cut_offs.items()}
            roomier = solve_at(ruled, higher, _TASK, found)
        except StartMatters:  # What links the parts may lie past these cut-offs.
            return None
        return roomier if roomier.gain >= found.gain or _unreached(roomier) else None


def _needed(solved: Solved) -> dict[str, int]:
    """Cut-offs with room for its long run, and for that of a policy a little like it."""
    run = solved.long_run
    seen = solved.grid.variables(run.states[run.shares > _UNREACHED / 1000])
    return {name: int(1.1 * seen[name].max()) + 12 for name in solved.grid.cut_offs}


def _unreached(solved: Solved) -> bool:
    return max(solved.edge_masses().values(), default=0.0) <= _UNREACHED


def _number(value: Any) -> float:
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"the cost function returned {shown(value)}. Return a number.")
    return float(value)
