"""Policies that a user writes as a function of the state, and families of them."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mdpfarm._model import Farm, Model, require_farm
from mdpfarm._policies._base import Policy
from mdpfarm._policies._probe import Ramps, last_change, ramps_of
from mdpfarm._policies._rules import Rules
from mdpfarm._support import Displayed, InputError, PathLike, clipped, shown, unknown

Decide = Callable[..., Mapping[str, Any]]


@dataclass(frozen=True)
class Rule(Policy):
    """A function of the state with its parameters set. Calling a `Family` makes one."""

    family: ClassVar[str] = "rule"
    _may_ask_too_much: ClassVar[bool] = False
    function: Decide
    setting: tuple[tuple[str, Any], ...] = ()
    # The farm that it was tuned on, so that it can be saved.
    _farm: Farm | None = field(default=None, compare=False)

    def save(self, path: PathLike, farm: Farm | None = None) -> None:
        """Write its thresholds on `farm`, by default the one it was tuned on, as a policy file."""
        self._as_stored(farm).save(path)

    def __hash__(self) -> int:
        try:
            return hash(self.setting)
        except TypeError:  # A parameter may be a list or an array.
            return hash(repr(self.setting))

    def __str__(self) -> str:
        pairs = ",".join(f"{name}={shown(value)}" for name, value in self.setting)
        return f"{_name_of(self.function)}:{pairs}".rstrip(":")

    def __repr__(self) -> str:
        return f"<Rule: {clipped(str(self), 200)}>"

    def _parameters(self) -> dict[str, Any]:
        return dict(self.setting)

    def _decide(self, model: Model | Farm, s: Any) -> Mapping[str, Any]:
        return self.function(model, s, **dict(self.setting))

    def _rules(self, farm: Farm) -> Rules:
        return self._required_ramps(farm).rules

    def _as_stored(self, farm: Farm | None = None) -> Policy:
        if not (farm := farm or self._farm):
            raise InputError(
                f"policy {self} is code, which a policy file never holds. To save its thresholds "
                "on a Farm, use save(path, farm). Otherwise keep its parameters."
            )
        require_farm(farm)
        return self._required_ramps(farm).thresholds()

    def _ramps(self, farm: Farm, *, quick: bool = False) -> Ramps | None:
        """Its thresholds, if it has that form. `quick` is sure enough only for a search."""
        return ramps_of(functools.partial(self._decide, farm), farm, quick=quick)

    def _last_change(self, farm: Farm) -> int:
        return last_change(functools.partial(self._decide, farm), farm)

    def _required_ramps(self, farm: Farm) -> Ramps:
        if ramps := self._ramps(farm):
            return ramps
        raise InputError(
            f"this needs thresholds, and policy {self} has none: with more jobs it must never stop "
            "more servers or run fewer setups, and it may read only `on` and `jobs`. Without a "
            "tick, evaluate gives the means of any rule, and simulate its percentiles."
        )


class Family(Displayed):
    """Policies of your own: a rule, and the values that each of its parameters may take.

    - `rule`: a function `rule(model, s, **parameters)` that returns a dict, with a mask for each
      move and a value for each control. A move that it leaves out is never made. Where several
      masks are true, the first declared move is made, and the rule is asked again in the new state.
    - `ranges`: for each parameter, a `range` or a list, or `(low, high)` for a real number.

    Calling the family with a value for each parameter gives one policy.
    """

    def __init__(self, rule: Decide, /, **ranges: Any) -> None:
        if not callable(rule):
            raise InputError(f"the rule {shown(rule)} is no function. Write rule(model, s, ...).")
        self.rule, self.name = rule, _name_of(rule)
        self.ranges = {name: _checked_range(name, values) for name, values in ranges.items()}
        try:
            inspect.signature(rule).bind(None, None, **ranges)
        except TypeError as error:
            raise InputError(
                f"{self.name}(model, s{''.join(f', {name}=...' for name in ranges)}) can't be "
                f"called: {error}. Give the family a range for each parameter of the rule."
            ) from None

    def __call__(self, /, **parameters: Any) -> Rule:
        """The policy with these values, which need not lie in the ranges."""
        for name in parameters.keys() - self.ranges.keys():
            raise unknown(f"{self.name} parameter", name, self.ranges)
        for name in self.ranges.keys() - parameters.keys():
            raise InputError(f"{self.name} needs {name}. Add {name}=... to it.")
        return Rule(self.rule, tuple((name, parameters[name]) for name in self.ranges))


def _name_of(function: Decide) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "rule"


def _checked_range(name: str, values: Any) -> range | list[Any] | tuple[float, float]:
    if isinstance(values, tuple) and len(values) == 2:
        if not all(isinstance(end, numbers.Real) for end in values):
            return list(values)
        low, high = map(float, values)
        if 0 <= high - low < math.inf:
            return (low, high) if low < high else [low]
    elif not isinstance(values, Iterable) or isinstance(values, str):
        return [values]
    elif isinstance(values, range):
        if values:
            return values
    elif listed := [one.item() if isinstance(one, np.generic) else one for one in values]:
        return listed
    raise InputError(
        f"{name} has the values {shown(values)}. Give a range or a list that isn't empty, or "
        "(low, high) for a real number."
    )
