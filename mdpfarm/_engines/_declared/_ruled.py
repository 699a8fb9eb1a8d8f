"""A model whose choices a policy makes. Solved with `forced`, it gives the policy's long run."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpfarm._engines._declared._grid import Batch, called
from mdpfarm._model import Event, Model, Move
from mdpfarm._policies import Policy, Rule
from mdpfarm._support import InputError, shown, unknown


@dataclass(frozen=True)
class Ruled(Model):
    """It offers only the moves and controls that the policy picks.

    A built-in policy leaves the controls that it doesn't know to be chosen optimally.
    """

    model: Model
    policy: Policy

    def variables(self) -> Mapping[str, Any]:
        return self.model.variables()

    def allowed(self, s: Any) -> Any:
        return self.model.allowed(s)

    def moves(self, s: Any) -> Iterable[Move]:
        batch, decided = Batch.of(s), self._decided(s)
        for move in batch.listed("moves()", Move, lambda: self.model.moves(s)):
            when = batch.mask(f"`when` of move {move.name!r}", move.when)
            made = batch.mask(f"the rule's mask for {move.name!r}", decided.get(move.name, False))
            yield Move(move.name, when & made, move.cost, **move.change)

    def controls(self, s: Any) -> Mapping[str, Any]:
        batch, decided = Batch.of(s), self._decided(s)
        offered = batch.controls_of(self.model)
        known = [
            *(move.name for move in batch.listed("moves()", Move, lambda: self.model.moves(s))),
            *offered,
        ]
        for name in decided.keys() - set(known):
            if not isinstance(self.policy, Rule):
                raise InputError(f"{self.policy.family} needs `{name}`, which the model lacks.")
            raise InputError(f"the rule gives an {unknown('move or control', name, known)}")
        for name, values in offered.items():
            if name in decided and self.policy._may_ask_too_much:
                most = np.minimum(decided[name], functools.reduce(np.maximum, values))
                offered[name] = [_offered(batch, name, most, values)]
            elif name in decided:
                offered[name] = [_offered(batch, name, decided[name], values)]
            elif len(values) > 1 and isinstance(self.policy, Rule):
                raise InputError(f"the rule gives control {name!r} no value. Add it to its dict.")
        return offered

    def events(self, s: Any, a: Any) -> Iterable[Event]:
        return self.model.events(s, a)

    def cost(self, s: Any, a: Any) -> Any:
        return self.model.cost(s, a)

    def _decided(self, s: Any) -> Mapping[str, Any]:
        decided = called("the rule", lambda: self.policy._decide(self.model, s))
        if not isinstance(decided, Mapping):
            raise InputError(
                f"the rule gives {shown(decided)}. Return a dict with a mask for each move and a "
                "value for each control."
            )
        return decided


def _offered(batch: Batch, name: str, value: Any, values: Iterable[Any]) -> Any:
    """The rule's value for a control, checked to be one of the model's, give or take rounding."""
    wanted = batch.array(f"the rule's value for {name!r}", value)
    missing = np.ones(len(batch.states), bool)
    for one in values:
        missing &= wanted != one
    if missing.any() and wanted.dtype.kind == "f":
        for one in values:
            missing &= np.asarray(one).dtype.kind not in "iuf" or ~np.isclose(wanted, one, 1e-12, 0)
    for at in np.flatnonzero(missing)[:1]:
        there = dict.fromkeys(str(one[at] if np.ndim(one) else one) for one in values)
        few = list(there) if len(there) <= 8 else [*list(there)[:4], "...", list(there)[-1]]
        raise InputError(
            f"the rule sets control {name!r} to {wanted[at] if wanted.ndim else wanted} "
            f"{batch.place(at)}, which the model doesn't offer. Use one of {', '.join(few)}."
        )
    return wanted if wanted.ndim else value
