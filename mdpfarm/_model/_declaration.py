"""The words in which a model is declared: its variables, moves, controls, events and cost."""

import dataclasses
import enum
import math
import types
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mdpfarm._support import Displayed, InputError, shown, unknown


class _Unbounded(enum.Enum):
    """The values 0, 1, 2, ... of a variable that has no limit."""

    UNBOUNDED = "UNBOUNDED"

    def __repr__(self) -> str:
        return self.name


UNBOUNDED = _Unbounded.UNBOUNDED


class Event(Displayed):
    """Something that happens at random, and may change the state.

    - `name`: what a result's `rates` call it.
    - `rate`: how often it happens per time unit. It must be 0 where the event can't happen.
    - `cost`: paid each time that it happens.
    - `change`: what it adds to each variable, as in `jobs=+1`.

    Each but the name is one number, or an array with an entry for each state.
    """

    def __init__(self, name: str, rate: Any, cost: Any = 0, **change: Any) -> None:
        self.name, self.rate, self.cost, self.change = name, rate, cost, change


class Move(Displayed):
    """A change of state that the controller may make, and that takes no time.

    - `name`: what a decision, a rule and a result's `rates` call it.
    - `when`: where it may be made. A move to a state that doesn't exist is never offered.
    - `cost`: paid each time that it is made.
    - `change`: what it adds to each variable, as in `on=-1`.

    Each but the name is one value, or an array with an entry for each state.
    """

    def __init__(self, name: str, when: Any = True, cost: Any = 0, **change: Any) -> None:
        self.name, self.when, self.cost, self.change = name, when, cost, change


class Model(Displayed, ABC):
    """A Markov decision process in continuous time. Subclass it as a frozen dataclass.

    The fields are the model's parameters. In each state the controller first makes any number of
    moves, and then picks the controls, which hold until the next event.

    The methods work on many states at once. `s` has a NumPy array for each variable, and `a` has
    a value or an array for each control. So write `np.minimum` and `np.where`, not `min` and `if`.

    >>> from dataclasses import dataclass
    >>> import mdpfarm as mf
    >>> from mdpfarm.models import UNBOUNDED, Event, Model
    >>> @dataclass(frozen=True)
    ... class Speeds(Model):
    ...     arrival_rate: float
    ...     def variables(self):
    ...         return {"jobs": UNBOUNDED}
    ...     def controls(self, s):
    ...         return {"speed": [0, 1, 2, 3]}
    ...     def events(self, s, a):
    ...         yield Event("arrival", self.arrival_rate, jobs=+1)
    ...         yield Event("service", a.speed * (s.jobs > 0), jobs=-1)
    ...     def cost(self, s, a):
    ...         return s.jobs + a.speed**2
    >>> mf.solve(Speeds(arrival_rate=0.8)).decision(jobs=2)
    {'speed': 2}
    """

    @abstractmethod
    def variables(self) -> Mapping[str, range | _Unbounded]:
        """The values of each variable of the state: a `range`, or `UNBOUNDED` for 0, 1, 2, ..."""

    def allowed(self, s: Any) -> Any:
        """A mask of the states that exist. By default all do."""
        return True

    def moves(self, s: Any) -> Iterable[Move]:
        """Each `Move` that the controller has. Any number can follow each other."""
        return ()

    def controls(self, s: Any) -> Mapping[str, Sequence[Any]]:
        """For each control, a list of its values or arrays. Any combination may be chosen."""
        return {}

    @abstractmethod
    def events(self, s: Any, a: Any) -> Iterable[Event]:
        """Each `Event`. A rate may grow without bound."""

    @abstractmethod
    def cost(self, s: Any, a: Any) -> Any:
        """The cost per time unit. It may be negative."""


def parameters_of(model: Model) -> dict[str, Any]:
    """The values of its fields, in forms that strict JSON holds."""
    declared: Any = model
    fields = dataclasses.fields(declared) if dataclasses.is_dataclass(declared) else ()
    return {field.name: _plain(getattr(model, field.name)) for field in fields}


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    finite = isinstance(value, float) and math.isfinite(value)
    return value if finite or value is None or isinstance(value, str | int) else repr(value)


def refuse_for_model(**options: object) -> None:
    """Refuse each of these that isn't None, since only a `Farm` takes it."""
    remedies = {
        "max_jobs": "Use cut_offs={'jobs': ...}",
        "beta": "A model's prices are among its own parameters, so set it there",
        "switch_cost": "A model's prices are among its own parameters, so set it there",
    }
    for name, value in options.items():
        if value is not None:
            remedy = remedies.get(name, "Leave it out")
            raise InputError(f"{name} {shown(value)} is for a Farm, and not for a model. {remedy}.")


def refuse_for_farm(**options: object) -> None:
    """Refuse each of these that isn't None, since only a model takes it."""
    for name, value in options.items():
        if value is not None:
            remedy = "Use max_jobs" if name == "cut_offs" else "Use a model of mdpfarm.models"
            raise InputError(f"{name} {shown(value)} is for a model, and not for a Farm. {remedy}.")


class _Misspelt(InputError, AttributeError):
    """An `AttributeError` too, so that `hasattr` and `copy` work."""


class States(types.SimpleNamespace):
    """The `s` of a model's methods: an array for each variable."""

    __slots__ = ("_batch",)  # For the engine. As a slot, it is no variable.
    _batch: Any
    _kind = "variable"

    def __getattr__(self, name: str) -> Any:
        raise _Misspelt(str(unknown(self._kind, name, vars(self))))


class Actions(States):
    """The `a` of a model's methods: a value or an array for each control."""

    _kind = "control"
