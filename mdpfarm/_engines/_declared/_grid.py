"""A declared model at given cut-offs: its states by number, and its methods called and checked.

This is the only module that runs a model's own code, so the messages about wrong models are here.

States are numbered in the order of their variables' values. The *axis*, which is the unbounded
variable with the highest cut-off if there is one, changes fastest. A *line* is the states that
differ only along the axis. An *option* is one combination of the controls' listed values.
"""

import functools
import itertools
import math
import traceback
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mdpfarm._model import UNBOUNDED, Actions, Event, Model, Move, States
from mdpfarm._support import (
    Flags,
    Floats,
    Indices,
    InputError,
    Ints,
    SizeLimitError,
    require_memory,
    shown,
    unknown,
)

_Result = TypeVar("_Result")

# The states that one call of a model's method gets. Arrays of this length stay in the cache.
BATCH = 16_000
# The least that any job needs for a state, and what numbering a grid with holes needs for a cell.
_BYTES_PER_STATE, _BYTES_PER_CELL = 60, 5
# The keywords of `Event` and `Move`.
_RESERVED = "name", "rate", "cost", "when"
# What NumPy and Python say when an array stands where one value belongs.
_NEEDS_ONE_VALUE = {
    "truth value of an array": "Write np.where(test, a, b) for `if`, np.minimum and np.maximum "
    "for `min` and `max`, and &, | and ~ for `and`, `or` and `not`",
    "can be converted to": "Use NumPy's functions, such as np.sqrt and np.floor, in place of "
    "`math`, `int` and `float`. Index np.array(values) in place of a list, and give `range` "
    "one number",
    "unhashable type: 'numpy.ndarray'": "Index np.array(values) in place of a dict",
}


def called(what: str, function: Callable[[], _Result]) -> _Result:
    """Run a user's code. An exception keeps its traceback, and a known slip gets its remedy."""
    try:
        with np.errstate(all="ignore"):  # Both sides of an np.where are computed.
            return function()
    except (TypeError, ValueError) as error:
        remedy = next((text for sign, text in _NEEDS_ONE_VALUE.items() if sign in str(error)), "")
        frames = traceback.extract_tb(error.__traceback__)
        ours = frames[-1].filename == __file__ and what.endswith("()")
        if ours and "positional argument" in str(error):
            takes = "s, a" if what in ("events()", "cost()") else "s"
            raise InputError(f"{error}. Write it as {what[:-1]}self, {takes}).") from error
        # Of our own errors, only a misspelt name doesn't yet say where it is.
        if not (isinstance(error, AttributeError) if isinstance(error, InputError) else remedy):
            raise
        last = [frame for frame in frames if frame.name != "__getattr__"][-1]
        place = f"{what}, at line {last.lineno}" + (f" (`{last.line}`)" if last.line else "")
        if not remedy:
            raise InputError(f"{place}: {error}") from error
        raise InputError(
            f"{place}, uses an array as if it were one value. It gets all the states at once. "
            f"{remedy}."
        ) from error


def variables_of(model: Model) -> dict[str, range | None]:
    """Each variable's values in rising order, or None if it is unbounded."""
    if not isinstance(model, Model):
        remedy = "Give its parameters, as in MyModel(...)" if isinstance(model, type) else ""
        raise InputError(
            f"{shown(model)} is not a model. {remedy or 'Subclass mdpfarm.models.Model'}."
        )
    declared, example = model.variables(), "{'on': range(5), 'jobs': UNBOUNDED}"
    if not isinstance(declared, Mapping) or not declared:
        raise InputError(f"variables() gives {shown(declared)}. Return a dict such as {example}.")
    for name, values in declared.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED:
            raise InputError(
                f"a variable can't be named {shown(name)}. Use a Python name other than "
                f"{', '.join(_RESERVED)}, which events and moves take for themselves."
            )
        if values is not UNBOUNDED and not (isinstance(values, range) and values):
            raise InputError(
                f"variable {name!r} has the values {shown(values)}. Use a range that isn't "
                f"empty, or UNBOUNDED, as in {example}."
            )
    return {
        name: values[:: 1 if values.step > 0 else -1] if isinstance(values, range) else None
        for name, values in declared.items()
    }


class NoStates(InputError):
    """No state exists, at least below the cut-offs."""


class Grid:
    """The states that exist, with each unbounded variable running from 0 to its cut-off."""

    def __init__(self, model: Model, cut_offs: Mapping[str, int]) -> None:
        self.model, self.cut_offs = model, dict(cut_offs)
        self.ranges = {
            name: values or range(cut_offs[name] + 1)
            for name, values in variables_of(model).items()
        }
        lengths = {name: (one[-1] - one[0]) // one.step + 1 for name, one in self.ranges.items()}
        self.axis = max(reversed(self.cut_offs or lengths), key=lengths.__getitem__)
        # Short variables, such as a phase, often change back and forth, so they lie close together.
        self._strides, cells = {}, 1
        for name in sorted(lengths, key=lambda k: (k == self.axis, -lengths[k]))[::-1]:
            self._strides[name], cells = cells, cells * lengths[name]
        self.size = cells
        # With holes: each state's cell in the full grid, and each cell's state or -1.
        self._cells: Indices | None = None
        self._numbers: Indices | None = None
        self.require_memory(0)
        if called("allowed()", lambda: model.allowed(Batch(self, np.zeros(2, int)).s)) is not True:
            self.require_memory(_BYTES_PER_CELL)
            self._leave_out_holes()
        self.require_memory(_BYTES_PER_STATE)
        starts = np.arange(0, cells + 1, lengths[self.axis])
        if self._cells is not None:
            starts = np.unique(np.searchsorted(self._cells, starts.astype(np.int32)))
        self.line_starts: Ints = starts

    def _leave_out_holes(self) -> None:
        exists = np.concatenate([batch.allowed() for batch in self.batches()])
        self.size = int(np.count_nonzero(exists))
        if not self.size:
            raise NoStates("allowed() is false in every state. Make it true where one exists.")
        self.require_memory(_BYTES_PER_STATE)
        self._cells = np.flatnonzero(exists).astype(np.int32)
        self._numbers = np.full(len(exists), -1, np.int32)
        self._numbers[self._cells] = np.arange(self.size, dtype=np.int32)

    def require_memory(self, bytes_per_state: float, more: float = 0) -> None:
        """Refuse a job on this grid that is past the size limit."""
        cut = "".join(f", cut off at {last:,} {name}" for name, last in self.cut_offs.items())
        job = f"a model of {self.size:,} states{cut}{',' * bool(cut)}"
        size, remedy = self.size * bytes_per_state + more, " or lower cut-offs" * bool(cut)
        if self.size >= 2**31:  # States are numbered in 32 bits.
            require_memory(job, self.size * _BYTES_PER_STATE, f"Use a smaller model{remedy}")
            raise SizeLimitError(f"{job} is too large to number. Use a smaller model{remedy}.")
        require_memory(job, size, f"Use a smaller model{remedy}")

    def cells(self, states: Indices) -> Ints:
        """The states' places in the full grid."""
        return np.asarray(states if self._cells is None else self._cells[states], np.int64)

    def variables(self, states: Indices) -> dict[str, Ints]:
        """Each variable's value in these states."""
        rest, found = self.cells(states), {}
        for name in reversed(self._strides):
            place = rest // self._strides[name]
            rest, values = rest - place * self._strides[name], self.ranges[name]
            found[name] = place if values[:2] == range(2) else values.start + values.step * place
        return {name: found[name] for name in self.ranges}

    def numbers(self, variables: Mapping[str, Any]) -> Ints:
        """The state with each of these values, or -1 if there is none."""
        origin = {name: values.start for name, values in self.ranges.items()}
        return self.shifted(0, origin, {name: variables[name] - origin[name] for name in origin})

    def shifted(self, cells: Any, variables: Mapping[str, Any], change: Mapping[str, Any]) -> Ints:
        """The states that a change leads to from these cells and their variables, or -1."""
        inside: Any = True
        for name, amount in change.items():
            values, value = self.ranges[name], variables[name] + amount
            inside = inside & (value >= values.start) & (value <= values[-1])
            if values.step > 1:
                inside = inside & (amount % values.step == 0)
        cells = cells + self.offset(change)
        if self._numbers is not None:
            cells = self._numbers.take(cells, mode="clip")
        return np.where(inside, cells, -1)

    def offset(self, change: Mapping[str, Any]) -> Any:
        """What a change of the variables adds to a cell."""
        steps = {
            k: one // self.ranges[k].step if self.ranges[k].step > 1 else one
            for k, one in change.items()
        }
        return sum(count * self._strides[name] for name, count in steps.items())

    def number(self, state: Mapping[str, Any]) -> int:
        """The number of a state that a user names."""
        for name in state.keys() - self.ranges.keys():
            raise unknown("variable", name, self.ranges)
        for name, values in self.ranges.items():
            if name not in state:
                raise InputError(f"the state has no {name}. Give each of {', '.join(self.ranges)}.")
            if np.ndim(state[name]) or state[name] not in values:
                remedy = f", or solve with a higher cut-off, as in cut_offs={{{name!r}: ...}}"
                raise InputError(
                    f"{name} {shown(state[name])} is out of range. Use a whole number from "
                    f"{values[0]} to {values[-1]}{remedy * (name in self.cut_offs)}."
                )
        whole = {name: int(value) for name, value in state.items()}
        if (found := int(self.numbers(whole))) < 0:
            raise InputError(f"the state {worded(whole)} doesn't exist. Use one that is allowed().")
        return found

    def named(self, state: int) -> str:
        """A state as messages name it."""
        return worded({name: one[0] for name, one in self.variables(np.array([state])).items()})

    def batches(self, states: Indices | None = None, most: int = BATCH) -> Iterator["Batch"]:
        """These states, by default all, in equal parts of a size to call the model on."""
        count = self.size if states is None else len(states)
        step = -(-count // max(-(-count // most), 1))
        for first in range(0, count, max(step, 1)):
            part = slice(first, min(first + step, count))
            yield Batch(self, np.arange(part.start, part.stop) if states is None else states[part])


def worded(values: Mapping[str, Any]) -> str:
    """Variables or controls, as in "on=3, jobs=7"."""
    return ", ".join(f"{name}={value}" for name, value in values.items())


class Moves(NamedTuple):
    """By move. A target is -1 where the move isn't offered. A cost may be one number."""

    names: list[str]
    targets: list[Ints]
    costs: list[Floats]


class Events(NamedTuple):
    """What follows from one option, by event. A rate or a cost may be one number for all states.

    An event that can't happen, or that a cut-off blocks, has the state itself as its target.
    """

    names: list[str]
    rates: list[Floats]
    targets: list[Ints]
    costs: list[Floats]  # paid each time
    running_cost: Floats  # per time unit, without the events' own

    def total_cost(self) -> Floats:
        """The expected cost per time unit."""
        priced = (
            rate * cost
            for rate, cost in zip(self.rates, self.costs, strict=True)
            if cost.ndim or cost
        )
        return sum(priced, self.running_cost)


class Batch:
    """Some states of a grid, and what the model says about them."""

    def __init__(self, grid: Grid, states: Indices) -> None:
        self.grid, self.states, self._cells = grid, states, grid.cells(states)
        self.variables = grid.variables(states)
        for values in self.variables.values():
            values.flags.writeable = False
        self.s = States(**self.variables)
        self.s._batch = weakref.ref(self)
        # Most changes are the same under every option.
        self._targets: dict[object, tuple[Ints, Ints]] = {}

    @staticmethod
    def of(s: States) -> "Batch":
        """The batch that made `s`, for a model that wraps another."""
        return cast("Batch", s._batch())

    def allowed(self) -> Flags:
        """Which of the states exist."""
        mask = called("allowed()", lambda: self.grid.model.allowed(self.s))
        return np.broadcast_to(self.mask("allowed()", mask), self.states.shape)

    def moves(self) -> Moves:
        """The moves that are offered."""
        moves = self.listed("moves()", Move, lambda: self.grid.model.moves(self.s))
        found = Moves([move.name for move in moves], [], [])
        for move in moves:
            what = f"move {move.name!r}"
            change = self._change(what, move.change)
            target = self.grid.shifted(self._cells, self.variables, change)
            offered = self.mask(f"`when` of {what}", move.when) & (target >= 0)
            found.targets.append(np.where(offered, target, -1))
            found.costs.append(self._price(f"the cost of {what}", move.cost, offered, {}))
        return found

    @functools.cached_property
    def controls(self) -> dict[str, Sequence[Any]]:
        """Each control's values, each of which is one value or an array."""
        return self.controls_of(self.grid.model)

    def controls_of(self, model: Model) -> dict[str, Sequence[Any]]:
        """The same, for a model with the same variables."""
        given = called("controls()", lambda: model.controls(self.s))
        if not isinstance(given, Mapping):
            raise InputError(
                f"controls() gives {shown(given)}. Return a dict such as {{'speed': [1, 2]}}."
            )
        found: dict[str, Sequence[Any]] = {}
        for name, values in given.items():
            what, listed = f"control {name!r}", list(values) if np.iterable(values) else []
            per_state = isinstance(values, np.ndarray) and values.shape == self.states.shape
            if not listed or isinstance(values, str) or (per_state and self._varies(model, name)):
                raise InputError(
                    f"{what} is {shown(values)}. Give a list of the values to choose from, as in "
                    "[0, 1]. Each may be an array."
                )
            found[name] = [self.array(what, one) if np.ndim(one) else one for one in listed]
        return found

    def _varies(self, model: Model, control: str) -> bool:
        """Whether an array of choices has an entry for each state, and not just as many."""
        twice = Batch(self.grid, np.tile(self.states, 2))
        return len(model.controls(twice.s)[control]) != len(self.states)

    @property
    def counts(self) -> tuple[int, ...]:
        """How many values each control has. Options are numbered with the last one fastest."""
        return tuple(map(len, self.controls.values()))

    def options(self, numbers: Iterable[int] | None = None) -> Iterator[dict[str, Any]]:
        """The controls of these options, by default of all."""
        if numbers is None:
            chosen: Iterable[Any] = itertools.product(*self.controls.values())
        else:
            places = (np.unravel_index(number, self.counts) for number in numbers)
            chosen = (map(lambda one, k: one[int(k)], self.controls.values(), at) for at in places)
        return (dict(zip(self.controls, values, strict=True)) for values in chosen)

    def chosen(self, options: Indices) -> dict[str, Any]:
        """The controls as arrays, where each state has its own option."""
        found, size = {}, len(self.states)
        places = np.unravel_index(options, self.counts) if self.counts else ()
        for (name, values), place in zip(self.controls.items(), places, strict=True):
            used, at = np.unique(place, return_inverse=True)
            found[name] = np.array([np.broadcast_to(values[k], size) for k in used])[
                at, np.arange(size)
            ]
        return found

    def events(self, controls: Mapping[str, Any]) -> Events:
        """The events and the cost under these controls."""
        model, a = self.grid.model, Actions(**controls)
        events = self.listed("events()", Event, lambda: model.events(self.s, a))
        running = called("cost()", lambda: model.cost(self.s, a))
        running = self._price("cost()", running, True, controls)
        found = Events([event.name for event in events], [], [], [], running)
        for event in events:
            what = f"event {event.name!r}"
            rate = self.numbers(f"the rate of {what}", event.rate)
            least, most = (rate.min(), rate.max()) if rate.ndim else (float(rate),) * 2
            if not 0 <= least <= most < math.inf:
                at = int(np.argmin((rate >= 0) & (rate < math.inf)))
                raise InputError(
                    f"{what} has the rate {rate.flat[at]:g} {self.place(at, controls)}. Make it "
                    "finite and 0 or more, for example with np.maximum(..., 0)."
                )
            change = self._change(what, event.change)
            target, missing = self._event_targets(change)
            if len(missing) and (rate[missing] if rate.ndim else rate).any():
                at = int(missing[np.argmax(rate[missing] > 0) if rate.ndim else 0])
                there = {k: (one + change.get(k, 0))[at] for k, one in self.variables.items()}
                raise InputError(
                    f"{what} has the rate {rate.flat[at * rate.ndim]:g} "
                    f"{self.place(at, controls)}, but leads to {worded(there)}, which doesn't "
                    "exist. Make the rate 0 there, by multiplying it with a test such as "
                    "(s.jobs > 0)."
                )
            found.rates.append(rate)
            found.targets.append(target)
            found.costs.append(self._price(f"the cost of {what}", event.cost, rate, controls))
        return found

    def _event_targets(self, change: dict[str, Any]) -> tuple[Ints, Ints]:
        """The targets, and the places in this batch from which the change leads to no state."""
        key = tuple(change.items()) if all(type(one) is int for one in change.values()) else None
        if key is None or key not in self._targets:
            kept, blocked = dict(change), np.zeros(len(self.states), bool)
            for name in change.keys() & self.grid.cut_offs.keys():
                room = self.grid.cut_offs[name] - self.variables[name]
                kept[name], blocked = (
                    np.minimum(change[name], room),
                    blocked | (change[name] > room),
                )
            target = self.grid.shifted(self._cells, self.variables, kept)
            missing = np.flatnonzero(target < 0)
            target[missing] = self.states[missing]
            self._targets[key] = target, missing[~blocked[missing]]
        return self._targets[key]

    def listed(self, method: str, kind: type, declare: Callable[[], Any]) -> list[Any]:
        """The moves or the events that a method gives."""
        given = called(method, lambda: list(one) if np.iterable(one := declare()) else [one])
        for one in given:
            if not isinstance(one, kind) or not isinstance(vars(one)["name"], str):
                raise InputError(
                    f"{method} gives {shown(one)}. Yield each {kind.__name__}, with its name first."
                )
        if len(set(names := [one.name for one in given])) < len(names):
            raise InputError(
                f"{method} has two named {max(names, key=names.count)!r}. Give each its own name."
            )
        return given

    def _change(self, what: str, change: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name, amount in change.items():
            if name not in self.variables:
                raise InputError(f"{what} changes an {unknown('variable', name, self.variables)}")
            if type(amount) is not int:
                amount = self.numbers(f"the change of {name} in {what}", amount)
                if not (whole := (amount == amount.round()) & (abs(amount) < 2**53)).all():
                    at = int(np.argmin(whole))
                    raise InputError(
                        f"{what} changes {name} by {amount.flat[at]:g} {self.place(at)}. Use "
                        "whole numbers."
                    )
                amount = amount.astype(np.int64) if amount.ndim else int(amount)
            found[name] = amount
        return found

    def _price(self, what: str, value: Any, where: Any, controls: Mapping[str, Any]) -> Floats:
        """A cost, which must be finite where it can be paid."""
        price = self.numbers(what, value)
        if np.isfinite(price).all() if price.ndim else math.isfinite(price):
            return price
        price = np.where(np.broadcast_to(where, self.states.shape), price, 0.0)
        for at in np.flatnonzero(~np.isfinite(price))[:1]:
            raise InputError(
                f"{what} is {price[at]:g} {self.place(at, controls)}. Make it a finite number. "
                "To forbid something, use allowed(), a move's `when`, or the list of controls."
            )
        return price

    def array(self, what: str, value: Any) -> Any:
        """`value`, checked to be one value or one for each state."""
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.empty(len(value), object)
        if array.ndim and array.shape != self.states.shape:
            raise InputError(
                f"{what} has the shape {array.shape}, for {len(self.states):,} states that begin "
                f"with {self.grid.named(self.states[0])}. Give one value, or compute an array "
                "from `s`, with an entry for each state."
            )
        return array

    def numbers(self, what: str, value: Any) -> Floats:
        """The same, as floats."""
        array = self.array(what, value)
        try:
            if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
                return np.asarray(array, float)
        except (TypeError, ValueError):
            pass
        raise InputError(f"{what} is {shown(value)}. Give a number or an array of numbers.")

    def mask(self, what: str, value: Any) -> Flags:
        """The same, as truth values."""
        array = self.array(what, value)
        if array.dtype != bool and not ((array == 0) | (array == 1)).all():
            raise InputError(f"{what} is {shown(value)}. Give a test, such as s.on > s.jobs.")
        return np.asarray(array, bool)

    def place(self, at: int, controls: Mapping[str, Any] | None = None) -> str:
        """One of its states, with the controls there, for a message."""
        there = {name: one[at] if np.ndim(one) else one for name, one in (controls or {}).items()}
        return f"in the state {self.grid.named(self.states[at])}" + (
            f" with {worded(there)}" if there else ""
        )
