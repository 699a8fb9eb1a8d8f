"""A model's solution as a policy: its decisions by state, continued past its cut-offs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mdpfarm._engines import Batch, Grid, Solved, variables_of
from mdpfarm._model import Farm, Model
from mdpfarm._policies import Policy, Rules
from mdpfarm._support import Flags, Indices, InputError, Ints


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
