"""What `solve` and `evaluate` return for a declared model."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mdpfarm._engines import (
    HARMLESS,
    MODEL_METHODS,
    Batch,
    Grid,
    Ruled,
    Solved,
    Task,
    called,
    solve_at,
    solve_settled,
    variables_of,
)
from mdpfarm._model import Actions, Farm, Model, parameters_of
from mdpfarm._policies import Policy, Rule, Rules
from mdpfarm._support import (
    Columns,
    ConvergenceError,
    CutOffWarning,
    Flags,
    Floats,
    Indices,
    InputError,
    Ints,
    PathLike,
    Tabular,
    real,
    report,
    shown,
    unknown,
    whole,
    write_atomically,
)
from mdpfarm._theorems import Theorems

if TYPE_CHECKING:
    import pandas as pd

# A model's solution as a policy: its decisions by state, continued past its cut-offs.


@dataclass(frozen=True, eq=False)
class Decisions(Policy):
    """Arrays are by state of the grid, and the controls are those to run if no move is made.

    Above its `trusted` level, a variable gets the decision of that level. If the model doesn't
    offer that value there, as with a control of `[0, s.jobs]`, it gets the one at the same place.
    """

    family: ClassVar[str] = "decisions"
    _may_ask_too_much: ClassVar[bool] = False
    name: str
    _grid: Grid
    trusted: dict[str, int]
    move_names: list[str]
    move: Indices
    controls: dict[str, Any]
    places: dict[str, Indices]

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<Decisions: {self}, in {self._grid.size:,} states>"

    def _facts(self) -> dict[str, Any]:
        return {"name": self.name, "states": self._grid.size, "trusted_up_to": self.trusted}

    def _stored(self) -> dict[str, Any]:
        raise InputError("a model's decisions have no policy file. Save the solution itself.")

    def _rules(self, farm: Farm) -> Rules:
        raise InputError(f"policy {self} was found for a model, and not for a Farm. Give a model.")

    def _decide(self, model: Model, s: Any) -> Mapping[str, Any]:
        if variables_of(model).keys() != self._grid.ranges.keys():
            raise InputError(
                f"the policy reads {', '.join(self._grid.ranges)}, but the model has "
                f"{', '.join(variables_of(model))}. Use a policy that was found for a like model."
            )
        batch = Batch.of(s)
        states, beyond = self._states(batch)
        decided = {name: self.move[states] == k for k, name in enumerate(self.move_names)}
        offered = batch.controls_of(model) if beyond.any() else {}
        for name, values in self.controls.items():
            decided[name], missing = values[states], beyond.copy()
            for one in offered.get(name, ()):
                missing &= decided[name] != one
            for place, one in enumerate(offered.get(name, ()) if missing.any() else ()):
                same_place = missing & (self.places[name][states] == place)
                decided[name] = np.where(same_place, one, decided[name])
        return decided

    def _states(self, batch: Batch) -> tuple[Ints, Flags]:
        """The state whose decision each one gets, and whether that is another than itself."""
        given, states = batch.variables, np.full(len(batch.states), -1)
        # The state at the trusted levels may be one that `allowed` rules out.
        trials = [{name: top - less for name, top in self.trusted.items()} for less in range(3)]
        trials.append(dict.fromkeys(self.trusted, min(self.trusted.values(), default=0)))
        for tops in *trials, self._grid.cut_offs:
            lowered = {name: np.minimum(given[name], top) for name, top in tops.items()}
            states = np.where(states < 0, self._grid.numbers(given | lowered), states)
            if states.min() >= 0:
                return states, states != self._grid.numbers(given)
        raise InputError(
            f"the policy has no decision {batch.place(int(states.argmin()))}, which the model that "
            "it was found for lacks. Solve this model, or write the policy as a function."
        )


def decisions_of(name: str, solved: Solved, trusted: dict[str, int]) -> Decisions:
    """The policy that `solved` holds."""
    parts = []
    counts: tuple[int, ...] = ()
    for batch in solved.grid.batches(most=4000):
        parts.append(batch.chosen(solved.option[batch.states]))
        counts = batch.counts
    controls = {key: np.concatenate([one[key] for one in parts]) for key in parts[0]}
    places = dict(zip(controls, np.unravel_index(solved.option, counts or (1,)), strict=False))
    return Decisions(name, solved.grid, trusted, solved.move_names, solved.move, controls, places)


def trusted_levels(solved: Solved, roomier: Solved) -> dict[str, int]:
    """How far up each unbounded variable the decisions stay the same under higher cut-offs.

    The cut-off bends decisions from the top down, so a difference in the lower half is a tie.
    """
    grid, states = solved.grid, np.arange(solved.grid.size)
    variables = grid.variables(states)
    upper = {name: 2 * variables[name] > last for name, last in grid.cut_offs.items()}
    # Where two variables are high, either cut-off may be the cause.
    states = states[sum(upper.values()) == 1]
    here = solved.decisions(states)
    there = roomier.decisions(roomier.grid.numbers(grid.variables(states)))
    same = np.ones(len(states), bool)
    for name in here:
        same &= here[name] == there[name]
    bent = states[~same]
    return {
        name: int(variables[name][bent][upper[name][bent]].min(initial=last + 1)) - 1
        for name, last in grid.cut_offs.items()
    }


# What `solve` and `evaluate` return for a declared model.


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelSolution(Tabular):
    """A policy on a declared model, with its long run: the optimum, or else the given `rule`.

    - `cost`: the long-run cost per time unit. With a `discount_rate` it is the total discounted
      cost from the first state, in which each variable is at its lowest.
    - `cost_bounds`: they enclose the cost of the model at its `cut_offs`.
    - `cut_offs`: the highest value that each unbounded variable was given. Decisions and values
      close to a cut-off are bent by it, so solve with higher ones to read those.
    - `means`: the long-run mean of each variable.
    - `rates`: how often each event happens, and each move is made, per time unit.
    """

    model: Model
    rule: Policy | None
    method: str
    discount_rate: float | None
    cost: float
    cost_bounds: tuple[float, float]
    cut_offs: dict[str, int]
    means: dict[str, float]
    rates: dict[str, float]
    iterations: int
    warnings: tuple[str, ...] = ()
    _solved: Solved = field(repr=False)
    _lower_gain: float | None = field(repr=False)

    _headline = "cost rule means cut_offs method discount_rate"

    @property
    def policy(self) -> Policy:
        """Its decisions, for `evaluate` or `simulate` on this model or on a like one.

        Close to a cut-off and past it, they are those of the highest state that it hasn't bent.
        """
        return self.rule if isinstance(self.rule, Rule) else self._decisions

    _as_policy = policy

    @functools.cached_property
    def cut_off_effect(self) -> float:
        """The share by which the cost moved when the cut-offs were last raised.

        If they were all given, it is what raising them by half does.
        """
        gain = self._solved.gain
        if self._lower_gain is not None:
            return abs(self._lower_gain - gain) / (abs(gain) or 1.0)
        return abs(self._roomier.gain - gain) / (abs(self._roomier.gain) or 1.0)

    @functools.cached_property
    def theorems(self) -> Theorems:
        """The verdicts of `check_theorems`, for a model with on, jobs, stop and setups."""
        from mdpfarm._optimum._structure import theorems_of  # It imports this module.

        return theorems_of(self)

    def mean(self, function: Callable[..., Any]) -> float:
        """The long-run mean of `function(s)`, or of `function(s, a)` if it takes the controls too.

        The mean of a test, such as `lambda s: s.jobs > s.on`, is the share of time that it holds.
        """
        solved, run = self._solved, self._solved.long_run
        takes_controls = _takes_two(function)

        def values(batch: Batch) -> Floats:
            a = [Actions(**batch.chosen(solved.option[batch.states]))] if takes_controls else []
            found = batch.numbers(
                "the function", called("the function", lambda: function(batch.s, *a))
            )
            return np.broadcast_to(found, batch.states.shape)

        found = np.concatenate(list(map(values, solved.grid.batches(run.states))))
        return float((found * run.shares)[run.shares > 0].sum())

    def decision(self, /, **state: int) -> dict[str, Any]:
        """What to do in a state: whether to make each move, and the value of each control.

        At most one move is true: the first to make. The controls are those that run once all the
        moves are made.
        """
        decided = self._solved.decisions(np.array([self._solved.grid.number(state)]))
        return {name: values.tolist()[0] for name, values in decided.items()}

    def value(self, /, **state: int) -> float:
        """A state's bias, or with a `discount_rate` its total discounted cost.

        The bias is how much more it costs in all to start from this state than from the first.
        """
        return float(self._values[self._solved.grid.number(state)])

    def save(self, path: PathLike) -> None:
        """Write a ZIP file of numbers and names, with no code. `mdpfarm.models.load` opens it."""
        from mdpfarm._optimum._solution_file import solution_archive  # It imports this module.

        write_atomically(path, solution_archive(self))

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each state: its decision, value and probability."""
        _ = self._values  # A notebook's view leaves them out if they would have to be found.
        return super().to_frame()

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm solve --model`."""
        return self._results(self.cut_off_effect)

    def _results(self, cut_off_effect: float | None) -> dict[str, object]:
        return {
            "model": self._about[0],
            "parameters": self._about[1],
            **({} if self.rule is None else {"policy": str(self.rule)}),
            "method": self.method,
            "iterations": self.iterations,
            "discount_rate": self.discount_rate,
            "cost": self.cost,
            "cost_bounds": list(self.cost_bounds),
            "cut_offs": self.cut_offs,
            "cut_off_effect": cut_off_effect,
            "means": self.means,
            "rates": self.rates,
            "warnings": list(self.warnings),
        }

    @functools.cached_property
    def _about(self) -> tuple[str, dict[str, Any]]:
        """The model's name and parameters."""
        return type(self.model).__name__, parameters_of(self.model)

    @functools.cached_property
    def _decisions(self) -> Decisions:
        trusted = self.cut_offs
        if trusted and not isinstance(self.rule, Rule):
            trusted = {name: last // 2 for name, last in trusted.items()}
            with contextlib.suppress(InputError, ConvergenceError):  # Higher may be out of reach.
                trusted = trusted_levels(self._solved, self._roomier)
        return decisions_of(str(self.rule or "optimal"), self._solved, trusted)

    @property
    def _shares(self) -> Floats:
        """Each state's long-run share of time."""
        run = self._solved.long_run
        return np.asarray(np.bincount(run.states, run.shares, self._solved.grid.size), float)

    @functools.cached_property
    def _values(self) -> Floats:
        solved = self._solved
        if solved.values is None:
            solved = solve_at(solved.grid.model, self.cut_offs, solved.task._replace(biases=True))
        assert solved.values is not None
        return solved.values + self.cost if self.discount_rate else solved.values

    @functools.cached_property
    def _roomier(self) -> Solved:
        """The solution with each cut-off half as high again."""
        solved = self._solved
        higher = {name: math.ceil(1.5 * last) for name, last in self.cut_offs.items()}
        report("Checking the answer at higher cut-offs")
        return solve_at(solved.grid.model, higher, solved.task, solved) if higher else solved

    def _frame(self) -> Columns:
        solved, states = self._solved, np.arange(self._solved.grid.size)
        columns = {**solved.grid.variables(states), **solved.decisions(states)}
        if solved.values is not None or "_values" in vars(self):
            columns["value" + "_" * ("value" in columns)] = self._values
        columns["probability" + "_" * ("probability" in columns)] = self._shares
        return columns

    def _legend(self) -> str:
        kind = "total discounted cost" if self.discount_rate else "bias"
        return (
            f"A row for each state, with its decision. The value is its {kind}, and the "
            "probability its long-run share of time."
        )


def _takes_two(function: Callable[..., Any]) -> bool:
    if not callable(function):
        raise InputError(f"{shown(function)} is no function. Give one such as lambda s: s.jobs.")
    listed = inspect.signature(function).parameters.values()
    return sum(one.default is one.empty and "VAR" not in one.kind.name for one in listed) > 1


def model_solution(
    model: Model,
    rule: Policy | None = None,
    *,
    method: str | None = None,
    cut_offs: Mapping[str, int] | None = None,
    discount_rate: float | None = None,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
) -> ModelSolution:
    """The model's optimum, or the long run of `rule` on it. The arguments are those of `solve`."""
    method = next(iter(MODEL_METHODS)) if method is None else method
    if not isinstance(method, str) or method not in MODEL_METHODS:
        raise unknown("method for a model", method, MODEL_METHODS)
    if (tolerance := real("tolerance", tolerance)) >= 1:
        raise InputError(f"tolerance {shown(tolerance)} is relative. Use a number under 1.")
    discount = 0.0 if discount_rate is None else real("discount rate", discount_rate, zero=True)
    limit = None if max_iterations is None else whole("max iterations", max_iterations, least=1)
    task = Task(method, tolerance, limit, discount, forced=rule is not None)
    lower, solved = solve_settled(model if rule is None else Ruled(model, rule), task, cut_offs)
    run, unit = solved.long_run, discount or 1.0
    found = ModelSolution(
        model=model,
        rule=rule,
        method=method,
        discount_rate=discount or None,
        cost=solved.gain / unit,
        cost_bounds=(solved.bounds[0] / unit, solved.bounds[1] / unit),
        cut_offs=dict(solved.grid.cut_offs),
        means={
            name: float((values * run.shares).sum())
            for name, values in solved.grid.variables(run.states).items()
        },
        rates=dict(run.rates),
        iterations=solved.iterations,
        _solved=solved,
        _lower_gain=lower.gain if lower and not cut_offs else None,
    )
    object.__setattr__(found, "warnings", _cut_off_warnings(found, cut_offs or {}))
    for note in found.warnings:
        warnings.warn(note, CutOffWarning, stacklevel=3)
    return found


def _cut_off_warnings(found: ModelSolution, given: Mapping[str, int]) -> tuple[str, ...]:
    """What the cut-offs have changed. Only those that were `given` can have changed the cost."""
    masses, harmless = found._solved.edge_masses(), max(HARMLESS, found._solved.task.tolerance)
    if not masses:
        return ()
    name = max(given or masses, key=masses.__getitem__)
    near = f"{name} is at or near {found.cut_offs[name]:,} for {masses[name]:.3g} of the time"
    if given and (found.discount_rate or masses[name] > harmless / 1e4):
        effect = "raising it is out of reach"
        with contextlib.suppress(InputError, ConvergenceError):
            moved = found.cut_off_effect
            effect = f"raising it by half moves the cost by {moved:.2g}" * (moved > harmless)
        if effect:
            return (f"the cut-off has bent the answer: {near}, and {effect}. Leave it out.",)
    if found.discount_rate and masses[name] > harmless:
        return (f"the cost is sound, but the cut-off has bent the long-run means: {near}.",)
    return ()
