"""A finite MDP in sparse state-action form."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mdpfarm._mdp._arrays import pairs_from_arrays
from mdpfarm._support import Columns, Floats, InputError, Ints, Tabular, shown

Matrix = sparse.csr_array


class Labels(NamedTuple):
    """The user's own label for each state, and name for each pair."""

    states: tuple[Any, ...]
    names: tuple[Any, ...]


class FiniteMDP(Tabular):
    """A finite MDP whose costs are to be minimised.

    Each state-action pair k has one entry in each argument: it belongs to state `states[k]`,
    costs `costs[k]`, and leads to state t with probability `transitions[k, t]`. `transitions` is
    a SciPy sparse matrix or a dense array. Pairs can come in any order.

    `sign` is -1 for a model that was given rewards, whose `costs` are minus those, and otherwise 1.
    """

    sign: int = 1
    _labels: Labels | None = None
    # For each pair: the state that it enters at once (or else its own), and a key to its rates.
    _becomes: tuple[Ints, Ints] | None = None

    _headline = "size transitions"

    def __init__(self, *, states: ArrayLike, costs: ArrayLike, transitions: Any) -> None:
        try:
            given, self.costs = np.asarray(states), np.asarray(costs, dtype=float)
            self.transitions: Matrix = stochastic_matrix(transitions)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"the MDP isn't numeric ({error}). Give arrays of numbers.") from None
        pairs, size = self.transitions.shape
        if given.shape != (pairs,) or self.costs.shape != (pairs,):
            raise InputError(
                f"transitions has {pairs} rows, but states has shape {given.shape} and costs "
                f"{self.costs.shape}. Give each one entry for every state-action pair."
            )
        if given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= size:
            raise InputError(
                f"states runs from {min(given.tolist())!r} to {max(given.tolist())!r}. Use whole "
                f"numbers from 0 to {size - 1}, the columns of transitions."
            )
        if not np.isfinite(self.costs).all():
            pair = int(np.argmin(np.isfinite(self.costs)))
            raise InputError(
                f"pair {pair} costs {self.costs[pair]}. Use finite costs, and leave out the "
                "actions that aren't allowed."
            )
        self.states: Ints = given.astype(np.int64, copy=False)
        counts = np.bincount(self.states, minlength=size)
        if not counts.all():
            raise InputError(f"state {counts.argmin()} has no action. Give it at least one pair.")
        self._order = None
        if (self.states[1:] < self.states[:-1]).any():
            self._order = np.argsort(self.states, kind="stable")
        self._starts = np.cumsum(counts) - counts

    @classmethod
    def from_arrays(
        cls, *, transitions: Any, rewards: Any = None, costs: Any = None
    ) -> "FiniteMDP":
        """An MDP with S states and A actions, from one transition matrix for each action.

        `transitions[a][s, t]` is the chance that action a leads from state s to state t: an
        (A, S, S) array, or a list of A matrices, dense or sparse. Give `rewards` to maximise or
        `costs` to minimise, of shape (S, A), (S,) or (A, S, S). A reward of -inf, or a cost of
        inf, forbids the action. Rows in float32 are rescaled to sum to 1.

        >>> from mdpfarm.mdp import FiniteMDP
        >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
        >>> FiniteMDP.from_arrays(transitions=[stay, swap], rewards=[[0, 1], [2, 0]]).size
        2
        """
        if (rewards is None) == (costs is None):
            raise InputError("give either rewards, to maximise, or costs, to minimise; not both.")
        sign, payoffs = (1, costs) if rewards is None else (-1, rewards)
        pairs = pairs_from_arrays(transitions, payoffs, sign)
        model = cls(states=pairs.states, costs=pairs.costs, transitions=pairs.transitions)
        model.sign, model.actions = sign, pairs.actions
        return model

    @cached_property
    def actions(self) -> Ints:
        """Each pair's action number: as in `from_arrays`, or its place among its state's pairs."""
        order = np.arange(len(self.states)) if self._order is None else self._order
        actions = np.empty(len(order), np.int64)
        actions[order] = np.arange(len(order)) - self._starts[self.states[order]]
        return actions

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self._starts)

    def bellman_step(self, values: ArrayLike) -> tuple[Floats, Ints]:
        """For each state, the least cost plus expected next value, and the pair that gives it."""
        return least_by_state(self, self.costs + self.transitions @ np.asarray(values, float))

    def _frame(self) -> Columns:
        payoff = "cost" if self.sign > 0 else "reward"
        return {"state": self.states, "action": self.actions, payoff: self.sign * self.costs}


def stochastic_matrix(transitions: Any) -> Matrix:
    """`transitions` as a sparse matrix with no stored zeros, checked to hold probabilities."""
    matrix = sparse.csr_array(transitions, dtype=float)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"transitions has shape {matrix.shape}. Give a matrix that isn't empty.")
    if not (matrix.data > 0).all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        if not (matrix.data > 0).all():
            bad = float(matrix.data[np.argmin(matrix.data > 0)])
            raise InputError(f"transitions holds {shown(bad)}. Use probabilities from 0 to 1.")
    sums = matrix @ np.ones(matrix.shape[1])
    row = int(np.argmax(abs(sums - 1)))
    if abs(sums[row] - 1) > 1e-10:
        raise InputError(
            f"row {row} of transitions sums to {shown(float(sums[row]))}. Make each row sum to 1."
        )
    return matrix


def least_by_state(mdp: FiniteMDP, by_pair: Floats) -> tuple[Floats, Ints]:
    """For each state, the least entry of its pairs, and the first pair that has it."""
    ordered = by_pair if mdp._order is None else by_pair[mdp._order]
    least = np.minimum.reduceat(ordered, mdp._starts)
    hits = np.flatnonzero(~(by_pair > least[mdp.states]))[::-1]
    pairs = np.empty(mdp.size, np.int64)
    pairs[mdp.states[hits]] = hits
    return least, pairs


def state_name(mdp: FiniteMDP, state: int) -> str:
    """A state as its user knows it, for a message."""
    return shown(mdp._labels.states[state] if mdp._labels else state)


def owners(mdp: FiniteMDP) -> Matrix:
    """The matrix with a 1 where a state (row) owns a pair (column)."""
    pairs = len(mdp.states)
    return sparse.csr_array((np.ones(pairs), (mdp.states, np.arange(pairs))), (mdp.size, pairs))
