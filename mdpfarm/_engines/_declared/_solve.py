"""A declared model's optimum, or a rule's long run, at cut-offs that don't change the answer.

An event that would pass a cut-off stops at it. That rewards losing jobs: with dear power and a low
cut-off, the best policy turns everything off and sits at the edge. So the cut-offs rise until the
cost stops moving and the edge is all but never reached. This is evidence, and no proof.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._engines._declared._bellman import Policy, Table
from mdpfarm._engines._declared._chain import Chain, LongRun
from mdpfarm._engines._declared._grid import Grid, NoStates, variables_of
from mdpfarm._engines._declared._iteration import StartMatters, policy_iteration, value_iteration
from mdpfarm._engines._declared._listing import linear_program
from mdpfarm._model import Event, Model, Move
from mdpfarm._support import (
    ConvergenceError,
    Floats,
    Indices,
    InputError,
    SizeLimitError,
    UnstableError,
    report,
    shown,
    unknown,
    whole,
)

# Each with its most iterations. The first is the default.
MODEL_METHODS = {
    "policy-iteration": (policy_iteration, 1000),
    "modified-policy-iteration": (policy_iteration, 1000),
    "value-iteration": (value_iteration, 100_000_000),
    "linear-program": (linear_program, 1000),
}
_FIRST_CUT_OFF = 24
# How a cut-off rises: by less on a grid of `_LARGE` states or more, where each step is dear.
_GROWTH, _LEAST_GROWTH, _LARGE = 1.5, 1.25, 50_000
# A solution serves as a start up to this share of its cut-offs.
_UNBENT = 0.75
# A variable that is at its cut-off for this share of the time hasn't begun to level off.
_STUCK = 1e-4
# A stuck variable that no test explains is given up on at this many states, or this cut-off.
_MOST_STUCK_STATES, _MOST_STUCK_CUT_OFF = 30_000, 20_000
# A variable that is seldom at its cut-off, but has no finite mean cost, is given up on here.
_MOST_GROWING_CUT_OFF = 200_000
_MOST_TRIES = 6
# Where a variable is held to test its drift.
_FAR = 10**8


class Task(NamedTuple):
    """How to solve. With `forced`, the first move that is offered must be made."""

    method: str = "policy-iteration"
    tolerance: float = 1e-8
    limit: int | None = None
    discount: float = 0.0
    forced: bool = False
    biases: bool = False  # whether to find them even if there is nothing to choose


@dataclass(frozen=True, eq=False)
class Solved:
    """A policy on a grid, and its long run. Arrays are by state.

    With discounting, `gain` is the discount rate times the first state's cost. `values` is None
    if there was nothing to choose, and the stationary distribution alone gave the gain.
    """

    grid: Grid
    task: Task
    gain: float
    bounds: tuple[float, float]
    values: Floats | None  # 0 in the first state
    move: Indices  # or REST
    rest: Indices  # the state in which the moves end
    option: Indices  # the best one, were the policy to rest there
    move_names: list[str]
    long_run: LongRun
    iterations: int

    def decisions(self, states: Indices) -> dict[str, Any]:
        """For these states: whether each move is the next, and the controls that then run."""
        made = {name: self.move[states] == k for k, name in enumerate(self.move_names)}
        resting, at = np.unique(self.rest[states], return_inverse=True)
        parts = [one.chosen(self.option[one.states]) for one in self.grid.batches(resting, 4000)]
        return made | {name: np.concatenate([one[name] for one in parts])[at] for name in parts[0]}

    def edge_masses(self) -> dict[str, float]:
        """The share of time for which each unbounded variable is at its cut-off, or next to it.

        A variable that changes in steps of two may never be at the cut-off itself.
        """
        variables, shares = self.grid.variables(self.long_run.states), self.long_run.shares
        return {
            name: float(shares[variables[name] >= last - max(last // 50, min(last // 8, 4))].sum())
            for name, last in self.grid.cut_offs.items()
        }


def solve_at(
    model: Model,
    cut_offs: Mapping[str, int],
    task: Task,
    start: Solved | None = None,
    first_values: Floats | None = None,
) -> Solved:
    """The optimum at these cut-offs. `start` is a like model's, to begin from."""
    grid = Grid(model, cut_offs)
    table = Table(grid, task.discount, forced=task.forced)
    values, guess = None, _moved(start, grid) if start else None
    no_choice = math.prod(table.counts) == 1 and (task.forced or not table.move_names)
    law_suffices, bounds = no_choice and not (task.discount or task.biases), None
    if not (law_suffices and task.forced):
        iterate, most = MODEL_METHODS[task.method]
        (values, first), gain = _extended(start, table), start.gain if start else 0.0
        values = values if first_values is None else first_values
        try:
            found = iterate(table, values, gain, first, task.tolerance, task.limit or most)
            policy, bounds, iterations = found
        except ConvergenceError:
            # A chain that all but falls apart has a bias too large to bound, but still a law.
            if not law_suffices or task.limit:
                raise
    if bounds is None:
        policy, values, iterations = table.only_policy(), None, 0
    chain = Chain(table, policy)
    if task.discount:
        runs = [chain.long_run(chain.classes(first_only=True)[0], guess)]
    else:
        runs = sorted(
            (chain.long_run(one, guess) for one in chain.classes()), key=lambda run: run.cost
        )
    if bounds is None:
        _require_one_cost(grid, runs, task.tolerance)
        bounds = runs[0].cost, runs[0].cost
    gain = bounds[0] / 2 + bounds[1] / 2
    if not task.discount:
        gain = min(max(runs[0].cost, bounds[0]), bounds[1])
        if not abs(runs[0].cost - gain) <= max(1e-7 * abs(gain), 10 * (bounds[1] - bounds[0])):
            raise ConvergenceError(
                f"the stationary distribution gives a cost of {runs[0].cost!r}, but the bounds are "
                f"{bounds}. Please report this model."
            )
    option = table.options_of(policy)
    choices = policy.move, chain.rest(), option
    return Solved(grid, task, gain, bounds, values, *choices, table.move_names, runs[0], iterations)


def solve_settled(
    model: Model,
    task: Task,
    given: Mapping[str, int] | None = None,
    *,
    first: Mapping[str, int] | None = None,
    enough: Callable[[Solved, Solved], bool] = lambda lower, higher: True,
) -> tuple[Solved | None, Solved]:
    """The optima before and after the last raising of the cut-offs that aren't `given`.

    The first is None if there are none to raise. `first` replaces the guess at which they begin,
    and `enough` is a further test that the two must pass.
    """
    ranges = variables_of(model)
    given = checked_cut_offs(model, given)
    free = [name for name, values in ranges.items() if values is None and name not in given]
    # A queue's thresholds tend to lie a little past the number of servers.
    longest = max(((one[-1] - one[0]) // one.step for one in ranges.values() if one), default=0)
    guess = _FIRST_CUT_OFF + longest if len(free) < 3 else _FIRST_CUT_OFF // 2
    cut_offs = dict.fromkeys(free, guess) | dict(first or {}) | given
    lower, higher = None, _linked(model, cut_offs, task, free, None)
    drifts_down: set[str] = set()
    while free:
        masses = higher.edge_masses()
        if lower and _agree(lower, higher, free) and enough(lower, higher):
            break
        stuck = [name for name in free if masses[name] > _STUCK and not task.discount]
        if lower and stuck:
            _require_stable(lower, higher, stuck, drifts_down)
        name = max(free, key=cut_offs.__getitem__)
        moving = lower and abs(higher.gain - lower.gain) > 1e-3 * abs(higher.gain)
        if moving and not stuck and cut_offs[name] > _MOST_GROWING_CUT_OFF:
            raise UnstableError(
                f"the cost looks infinite: it still grows with {name} at a cut-off of "
                f"{cut_offs[name]:,}. Lower the load, or let the cost rise more slowly."
            )
        reached = [name for name in free if masses[name] > task.tolerance / 1000]
        for name in (not task.discount and reached) or free:
            cut_offs[name] = _raised(higher, name, masses[name], len(free))
        report(f"Raising the cut-off to {_listed(cut_offs)}")
        lower = higher
        try:
            higher = _linked(model, cut_offs, task, free, lower)
        except ConvergenceError:
            # The states that a growing queue all but never returns from have no usable bias.
            if not (task.forced and stuck and masses[stuck[0]] > 0.5):
                raise
            raise UnstableError(
                f"the rule looks unstable: {stuck[0]} stays at its cut-off. Give it more capacity."
            ) from None
        except SizeLimitError as error:
            if not stuck:
                raise
            raise SizeLimitError(
                f"{stuck[0]} still grows up to a cut-off of {lower.grid.cut_offs[stuck[0]]:,}, so "
                f"the model may be unstable. To go on, {error}"
            ) from None
    return lower, higher


def _linked(
    model: Model, cut_offs: dict[str, int], task: Task, free: list[str], start: Solved | None
) -> Solved:
    """As `solve_at`, but raises the `free` cut-offs if they have split the model into parts.

    What links the parts, or every state, may lie past the first cut-offs. A later one may fall on
    a value at which a rule never acts, such as an odd one.
    """
    growth = 1 if start else 4
    for _ in range(_MOST_TRIES):
        try:
            return solve_at(model, cut_offs, task, start)
        except (StartMatters, NoStates) as error:
            size = math.prod(cut_offs.values())
            if isinstance(error, StartMatters):
                size = Grid(model, cut_offs).size
            size *= growth ** len(free)
            if not free or (size > _MOST_STUCK_STATES and not start):
                raise
        cut_offs.update({name: growth * cut_offs[name] + 1 for name in free})
    return solve_at(model, cut_offs, task, start)


def checked_cut_offs(model: Model, cut_offs: object) -> dict[str, int]:
    """The cut-offs that a user gave."""
    if cut_offs is None:
        return {}
    if not isinstance(cut_offs, Mapping):
        raise InputError(f"cut_offs is {shown(cut_offs)}. Give a dict such as {{'jobs': 80}}.")
    unbounded = [name for name, values in variables_of(model).items() if values is None]
    for name in cut_offs.keys() - set(unbounded):
        raise unknown("unbounded variable", name, unbounded)
    return {name: whole(f"the cut-off of {name}", last, least=1) for name, last in cut_offs.items()}


def _listed(cut_offs: Mapping[str, int]) -> str:
    return " and ".join(f"{last:,} {name}" for name, last in cut_offs.items())


def _agree(lower: Solved, higher: Solved, free: list[str]) -> bool:
    """Whether raising the cut-offs has changed nothing that matters."""
    tolerance, bounds = higher.task.tolerance, (lower.bounds, higher.bounds)
    noise = sum(high - low for low, high in bounds)
    if not abs(lower.gain - higher.gain) <= tolerance * abs(higher.gain) + noise:
        return False
    if any(lower.grid.cut_offs[name] == higher.grid.cut_offs[name] for name in free) and (
        max(lower.edge_masses()[name] for name in free) > 1e3 * tolerance
    ):
        return False
    if not (discount := higher.task.discount):
        return max(higher.edge_masses()[name] for name in free) <= tolerance / 1000
    # A discounted queue may well be left to grow. What counts is the cost from the states that lie
    # in the lower half of the grid.
    assert lower.values is not None
    assert higher.values is not None
    variables = lower.grid.variables(np.arange(lower.grid.size))
    inner = np.all([2 * variables[name] <= lower.grid.cut_offs[name] for name in free], axis=0)
    before = lower.gain + discount * lower.values[inner]
    after = higher.gain + discount * higher.values[higher.grid.numbers(variables)[inner]]
    return bool((abs(after - before) <= 100 * tolerance * abs(after).max() + noise).all())


def _raised(solved: Solved, name: str, mass: float, free: int) -> int:
    """The next cut-off. Where the tail falls geometrically, it is where that is negligible."""
    last, run = solved.grid.cut_offs[name], solved.long_run
    allowed = solved.task.tolerance / 1000
    growth = _GROWTH if free == 1 and solved.grid.size < _LARGE else _LEAST_GROWTH
    if mass > allowed and not solved.task.discount:
        law = np.bincount(solved.grid.variables(run.states)[name], run.shares, last + 1)
        width = max(last // 8, 2)
        inner, outer = law[-3 * width : -2 * width].sum(), law[-2 * width : -width].sum()
        growth = 2.0
        if 0 < outer < 0.9 * inner and mass < 0.1:
            need = width * math.log(allowed / mass) / math.log(outer / inner)
            growth = min(max(1 + 1.1 * need / last, _LEAST_GROWTH), 4.0 if free == 1 else 2.0)
    return math.ceil(growth * last)


def _require_one_cost(grid: Grid, runs: list[LongRun], tolerance: float) -> None:
    cheap, dear = runs[0], runs[-1]
    if dear.cost - cheap.cost > tolerance * max(abs(cheap.cost), abs(dear.cost)):
        raise StartMatters(
            f"the cost depends on the starting state: it is {cheap.cost:.6g} from "
            f"{grid.named(cheap.states[0])}, and {dear.cost:.6g} from "
            f"{grid.named(dear.states[0])}. Give it an action that leads from one to the other."
        )


def _require_stable(lower: Solved, higher: Solved, stuck: list[str], drifts_down: set[str]) -> None:
    """Raise if a variable that sits at its cut-off would do so at any other."""
    task, cut_offs = higher.task, higher.grid.cut_offs
    whose = "the rule" if task.forced else "the model"
    for name in stuck:
        drift = -math.inf if name in drifts_down else _least_drift(higher, name)
        if drift >= 0:
            raise UnstableError(
                f"{whose} is unstable: {name} grows without bound. When it is large, "
                f"{'it' if task.forced else 'even the policy that holds it down most'} "
                f"{'rises by' if task.forced else 'lets it rise by'} {drift:.3g} per time unit. "
                "Lower the load, or add capacity."
            )
        if drift < 0:
            drifts_down.add(name)
        # A variable that can be held down will be, once the cut-off makes the edge dear enough.
        matters = abs(higher.gain - lower.gain) > 1e-4 * abs(lower.gain)
        hopeful = name in drifts_down and (matters or task.forced) and len(cut_offs) == 1
        large = higher.grid.size > _MOST_STUCK_STATES or cut_offs[name] > _MOST_STUCK_CUT_OFF
        before, now = (sum(one.edge_masses().values()) for one in (lower, higher))
        if large and not hopeful and now > max(0.7 * before, 0.01):
            raise UnstableError(
                f"{whose} looks unstable: {name} grows up to every cut-off tried, the last being "
                f"{cut_offs[name]:,}. Lower the load, add capacity, or give {name} a cost that "
                "makes it worth holding down. If it does level off, give cut_offs."
            )


@dataclass(frozen=True)
class _Held(Model):
    """A model with one variable held at a large value, and that variable's drift as the cost."""

    model: Model
    name: str

    def variables(self) -> Mapping[str, Any]:
        return {**self.model.variables(), self.name: range(_FAR, _FAR + 1)}

    def allowed(self, s: Any) -> Any:
        return self.model.allowed(s)

    def moves(self, s: Any) -> Iterable[Move]:
        for move in self.model.moves(s):
            change = dict(move.change)
            yield Move(move.name, move.when, change.pop(self.name, 0), **change)

    def controls(self, s: Any) -> Mapping[str, Any]:
        return self.model.controls(s)

    def events(self, s: Any, a: Any) -> Iterable[Event]:
        for event in self.model.events(s, a):
            change = dict(event.change)
            yield Event(event.name, event.rate, change.pop(self.name, 0), **change)

    def cost(self, s: Any, a: Any) -> float:
        return 0.0


def _least_drift(solved: Solved, name: str) -> float:
    """The least mean drift of a variable that is large: the test of stability of Neuts (1981).

    It is NaN if the test says nothing, as when the model's code can't take so large a value.
    """
    others = {key: last for key, last in solved.grid.cut_offs.items() if key != name}
    task = Task(tolerance=1e-6, limit=60, forced=solved.task.forced)
    try:
        held = solve_at(_Held(solved.grid.model, name), others, task)
    except Exception:
        return math.nan
    busiest = max(held.long_run.rates.values(), default=0.0)
    return 0.0 if abs(held.gain) <= 1e-12 * busiest else held.gain


def _moved(start: Solved, grid: Grid) -> LongRun:
    """The stationary distribution of `start`, on another grid."""
    states = grid.numbers(start.grid.variables(start.long_run.states))
    return start.long_run._replace(
        states=states[states >= 0], shares=start.long_run.shares[states >= 0]
    )


def _extended(start: Solved | None, table: Table) -> tuple[Floats, Policy | None]:
    """The values and the policy of `start`, continued from before its cut-offs bent them."""
    grid, values = table.grid, np.zeros(table.grid.size)
    if start is None or start.values is None:
        return values, None
    kept = {
        name: max(int(_UNBENT * last), 1)
        for name, last in start.grid.cut_offs.items()
        if last != grid.cut_offs[name]
    }
    move, option = np.empty(grid.size, np.int16), np.empty(grid.size, np.int32)
    for batch in grid.batches():
        part, variables = slice(batch.states[0], batch.states[-1] + 1), batch.variables
        base = variables | {name: np.minimum(variables[name], last) for name, last in kept.items()}
        like = start.grid.numbers(base)
        values[part] = start.values[like]
        move[part], option[part] = start.move[like], start.option[like]
        for name in kept:
            beyond = np.flatnonzero(variables[name] > base[name])
            cells = start.grid.cells(like[beyond])
            before = start.grid.shifted(cells, {name: kept[name]}, {name: -1})
            slope = np.where(before < 0, 0.0, start.values[like[beyond]] - start.values[before])
            values[part][beyond] += slope * (variables[name][beyond] - kept[name])
    return values, table.fitted(move, option)
