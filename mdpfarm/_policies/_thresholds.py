"""The general threshold policy of Maccio and Down's section 3."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._policies._base import Policy
from mdpfarm._policies._rules import Rules
from mdpfarm._support import Columns, InputError, Tabular, shown, whole

_NEVER = "never"
_TurnOn = int | tuple[int, ...] | None


@dataclass(frozen=True, kw_only=True)
class Thresholds(Policy, Tabular):
    """A threshold for everything. Both lists have one entry for each of the C servers.

    `turn_on[i]` applies with i servers on. A number starts all the other servers from that many
    jobs up. A rising list starts one more at each of its entries. None starts nothing.

    `turn_off[m - 1]` turns the m-th server off at that many jobs or fewer; -1 is never.
    """

    family: ClassVar[str] = "thresholds"
    _fits_models: ClassVar[bool] = True
    turn_on: Sequence[int | Sequence[int] | None]
    turn_off: Sequence[int]

    def __post_init__(self) -> None:
        on, off = _listed("turn_on", self.turn_on), _listed("turn_off", self.turn_off)
        if len(on) != len(off) or not on:
            raise InputError(
                f"turn_on has {len(on)} entries and turn_off has {len(off)}. "
                "Give each one entry for every server."
            )
        self._set("turn_on", tuple(_turn_on(i, entry, len(on) - i) for i, entry in enumerate(on)))
        self._set("turn_off", tuple(_turn_off(i, entry) for i, entry in enumerate(off)))

    def __str__(self) -> str:
        return self.family

    def _stored(self) -> dict[str, Any]:
        on = [_NEVER if entry is None else entry for entry in self.turn_on]
        return {"turn_on": on, "turn_off": self.turn_off}

    def _rules(self, farm: Farm) -> Rules:
        if len(self.turn_on) != farm.servers:
            raise InputError(
                f"the policy has thresholds for {len(self.turn_on)} servers, but the farm has "
                f"{farm.servers}. Use a farm of {len(self.turn_on)} servers, or solve this one."
            )
        first, start, count = [0], list[int](), list[int]()
        for on, entry in enumerate(self.turn_on):
            if isinstance(entry, int):
                start.append(entry)
                count.append(farm.servers - on)
            elif entry is not None:
                start.extend(entry)
                count.extend(range(1, len(entry) + 1))
            first.append(len(start))
        columns = [-1, *self.turn_off], [*first, len(start)], start, count, [0] * len(start)
        off, ends, starts, counts, steps = (np.array(column, np.int64) for column in columns)
        return Rules(off, ends, starts, counts, steps)

    def _legend(self) -> str:
        return (
            "With that many servers on, more are started from turn_on jobs up, and one is turned "
            "off at turn_off jobs or fewer. A dash or -1 means never."
        )

    def _frame(self) -> Columns:
        on = [" ".join(map(str, at)) if isinstance(at, tuple) else at for at in self.turn_on]
        return {
            "servers_on": range(len(on) + 1),
            "turn_on": [*on, None],
            "turn_off": [None, *self.turn_off],
        }


def _listed(name: str, value: object) -> list[object]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise InputError(f"{name} {shown(value)} is not a list. Give one entry for each server.")
    return list(value)


def _turn_off(index: int, entry: object) -> int:
    if isinstance(entry, str) and entry.lower() == _NEVER:
        return -1
    return whole(f"turn_off[{index}]", entry, least=-1)


def _turn_on(on: int, entry: object, spare: int) -> _TurnOn:
    name = f"turn_on[{on}]"
    if entry is None or (isinstance(entry, str) and entry.lower() == _NEVER):
        return None
    if isinstance(entry, str) or not isinstance(entry, Sequence | np.ndarray):
        return whole(name, entry, least=0)
    steps = tuple(whole(name, jobs, least=0) for jobs in _listed(name, entry))
    if len(steps) > spare:
        raise InputError(
            f"{name} starts {len(steps)} servers, but only {spare} are off. List at most {spare}."
        )
    if any(later < earlier for earlier, later in itertools.pairwise(steps)):
        raise InputError(f"{name} {shown(list(steps))} falls. List its thresholds in rising order.")
    return steps or None
