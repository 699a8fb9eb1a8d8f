"""A continuous-time MDP of the user's own, from a function that lists each state's actions."""

import math
import numbers
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._mdp._evaluation import policy_pairs
from mdpfarm._mdp._problem import FiniteMDP, Labels
from mdpfarm._mdp._solution import MDPSolution
from mdpfarm._support import (
    Columns,
    Displayed,
    Floats,
    InputError,
    SizeLimitError,
    Tabular,
    real,
    shown,
    whole,
)


@dataclass(frozen=True)
class Action(Displayed):
    """One choice: its `name`, its `cost` per time unit, and the `rates` to other states.

    A choice that changes the state at once, such as turning a server off, names the new state in
    `becomes`. Give it the cost and the rates that hold in the new state.

    `lump_cost` is paid once each time that the action is chosen. `transition_costs[t]` is paid each
    time that its transition to state t happens.
    """

    name: Any
    cost: float
    rates: Mapping[Any, float]
    becomes: Hashable | None = None
    _: KW_ONLY
    lump_cost: float = 0.0
    transition_costs: Mapping[Any, float] | None = None


@dataclass(frozen=True, eq=False)
class RateModel(Tabular):
    """The uniformized `mdp`, whose cost per step is the cost per time unit, with its labels."""

    mdp: FiniteMDP
    states: tuple[Any, ...]
    names: tuple[Any, ...]

    _headline = "mdp.size"

    def decisions(self, solution: MDPSolution) -> dict[Any, Any]:
        """The name of the action that `solution` takes in each state."""
        pairs = policy_pairs(self.mdp, solution)
        return dict(zip(self.states, (self.names[pair] for pair in pairs), strict=True))

    def _frame(self) -> Columns:
        return {
            "state": [str(self.states[state]) for state in self.mdp.states.tolist()],
            "action": [str(name) for name in self.names],
            "cost": self.mdp.costs,
        }


class _Pair(NamedTuple):
    """An action of state `owner`, after which the process is in state `rest`."""

    owner: int
    rest: int
    name: Any
    cost: float
    lump: float
    rates: int


def from_rates(
    start: Hashable, actions: Callable[[Any], Iterable[Action]], *, max_states: int = 1_000_000
) -> RateModel:
    """Build a model in continuous time from a function that lists the choices in each state.

    - `start`: any one state. The model has all those that can be reached from it. A state is any
      hashable value.
    - `actions`: a function from a state to its choices, each an `Action`.
    - `max_states`: the most states to explore before giving up.

    A machine that breaks once per time unit can be repaired slowly, or quickly at a higher cost:

    >>> from mdpfarm import mdp
    >>> def actions(state):
    ...     if state == "up":
    ...         return [mdp.Action("run", 0, {"down": 1})]
    ...     return [mdp.Action("slow", 4, {"up": 1}), mdp.Action("quick", 6, {"up": 3})]
    >>> model = mdp.from_rates("up", actions)
    >>> best = mdp.policy_iteration(model.mdp)
    >>> round(best.cost, 3), model.decisions(best)
    (1.5, {'up': 'run', 'down': 'quick'})
    """
    limit, index, states = whole("max states", max_states, least=1), {start: 0}, [start]
    pairs: list[_Pair] = []
    moves: list[tuple[int, int, float]] = []

    def number(state: Hashable) -> int:
        if state not in index:
            if len(states) == limit:
                raise SizeLimitError(
                    f"the model has over {limit:,} states, such as {shown(state)}. Cut the queue "
                    "off, or raise max_states."
                )
            index[state] = len(states)
            states.append(state)
        return index[state]

    for at, state in enumerate(states):
        for action in actions(state):
            where = f"in state {shown(state)}, action {shown(action.name)}:"
            first = len(moves)
            for target, rate in action.rates.items():
                if rate and (checked := real(f"{where} rate", rate)):
                    moves.append((len(pairs), number(target), checked))
            rest = at if action.becomes is None else number(action.becomes)
            lump = _finite(f"{where} lump cost", action.lump_cost)
            rates = hash(frozenset(move[1:] for move in moves[first:]))
            pairs.append(_Pair(at, rest, action.name, _cost_rate(where, action), lump, rates))
        if not pairs or pairs[-1].owner != at:
            raise InputError(f"state {shown(state)} has no action. Give it at least one.")

    _, rests, names, _, _, hashes = zip(*pairs, strict=True)
    mdp = _uniformized(pairs, moves, len(states))
    mdp._labels = Labels(tuple(states), names)
    mdp._becomes = np.array(rests), np.array(hashes)
    return RateModel(mdp, mdp._labels.states, names)


def _finite(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} {shown(value)} is not a finite number. Give one.")
    return float(value)


def _cost_rate(where: str, action: Action) -> float:
    """The cost per time unit, in which each transition's cost counts at the transition's rate."""
    cost = action.cost
    for target, price in (action.transition_costs or {}).items():
        if target not in action.rates:
            raise InputError(
                f"{where} transition_costs names {shown(target)}, but rates doesn't. Give it a "
                "rate, which can be 0."
            )
        cost = cost + float(action.rates[target] or 0) * _finite(f"{where} transition cost", price)
    return cost


def _uniformized(pairs: list[_Pair], moves: list[tuple[int, int, float]], size: int) -> FiniteMDP:
    """The MDP that steps at one fast rate. A step with no transition is a *loop*.

    A loop is not a new choice, so it mustn't pay a lump cost again. An action that loops in its
    own state therefore pays at the rate at which it ends, which comes to once for each visit. One
    that loops to the state that it `becomes` lasts a single step, and pays in full on that step.
    """
    owners, rests, _, costs, lumps, _ = zip(*pairs, strict=True)
    owner, rest, lump = np.array(owners), np.array(rests), np.array(lumps)
    rows, columns, rates = np.array(moves or [(0, 0, 0.0)]).T
    leaving = np.bincount(rows.astype(int), rates, len(pairs))
    fastest = 1.001 * float(leaving.max()) or 1.0  # A little slack gives every state a loop.
    _require_range(rates, fastest)
    # Looping into a state that pays for each visit would be charged as a part of a visit.
    held = np.isin(rest, owner[(rest == owner) & (lump != 0)]) & (leaving > 0)
    rest = np.where(held, owner, rest)
    if lump.any():
        costs = tuple(np.add(costs, lump * np.where(rest == owner, leaving, fastest)))
    places = np.append(rows, range(len(pairs))).astype(int), np.append(columns, rest).astype(int)
    chances = np.append(rates, fastest - leaving) / fastest
    matrix = sparse.csr_array((chances, places), (len(pairs), size))
    return FiniteMDP(states=owner, costs=costs, transitions=matrix)


def _require_range(rates: Floats, fastest: float) -> None:
    """Refuse a rate whose probability would lose digits, or vanish."""
    slowest = float(rates.min())
    if slowest and slowest / fastest < sys.float_info.min:
        raise InputError(
            f"the rates run from {slowest:g} to {rates.max():g}, which double precision can't "
            "hold. Keep them under 1e300, and within a factor of 1e300 of each other."
        )
