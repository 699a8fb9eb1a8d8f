"""A finite MDP in sparse state-action form."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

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


# From one transition matrix for each action, the toolboxes' form, to state-action pairs.


class Pairs(NamedTuple):
    """The allowed pairs, ordered by state and then by action."""

    states: Ints
    actions: Ints
    costs: Floats
    transitions: sparse.csr_array


def pairs_from_arrays(transitions: Any, payoffs: Any, sign: int) -> Pairs:
    """`payoffs` are costs if `sign` is 1, and rewards if it is -1. No argument is changed."""
    name = "costs" if sign > 0 else "rewards"
    try:
        stacked, precision = _stacked("transitions", transitions)
        size = stacked.shape[1]
        states, actions = np.divmod(np.arange(stacked.shape[0]), stacked.shape[0] // size)
        rows = actions * size + states
        costs = sign * _payoff_by_row(name, payoffs, stacked)[rows] + 0.0
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"transitions or {name} isn't an array of numbers ({error}). Give transitions the "
            f"shape (actions, states, states), and {name} the shape (states, actions)."
        ) from None
    allowed = _allowed(name, sign, states, actions, costs)
    pairs = Pairs(states[allowed], actions[allowed], costs[allowed], stacked[rows[allowed]])
    _normalise(pairs, precision)
    return pairs


def _stacked(name: str, given: Any) -> tuple[sparse.csr_array, Floats]:
    """A copy with action a and state s in row a S + s, and the precision of each action's type."""
    if _is_sparse(given) and given.ndim == 3:
        _require_square(name, given.shape)
        count, size, _ = given.shape
        action, state, target = given.coords
        where = (action.astype(np.int64) * size + state, target)
        stacked = sparse.csr_array((_floats(given.data), where), (count * size, size))
        precision = [_precision(given)] * count
    else:
        matrices = _matrices(name, given)
        precision = [_precision(matrix) for matrix in matrices]
        blocks = [sparse.csr_array(_floats(matrix)) for matrix in matrices]
        stacked = sparse.csr_array(sparse.vstack(blocks, format="csr"), copy=len(blocks) == 1)
    if max(stacked.nnz, *stacked.shape) < 2**31:  # Shorter indices make every sweep quicker.
        stacked.indices = stacked.indices.astype(np.int32, copy=False)
        stacked.indptr = stacked.indptr.astype(np.int32, copy=False)
    stacked.sum_duplicates()
    stacked.eliminate_zeros()
    return stacked, np.array(precision)


def _matrices(name: str, given: Any) -> list[Any]:
    """The matrix of each action."""
    if _is_sparse(given):
        _require_square(name, given.shape)
    if isinstance(given, dict | str):
        raise InputError(f"{name} is a {type(given).__name__}. Give a list of matrices.")
    matrices = [each if _is_sparse(each) else np.asarray(each) for each in given]
    shapes = sorted({matrix.shape for matrix in matrices})
    if len(shapes) > 1:
        raise InputError(
            f"{name} holds matrices of shapes {shapes[0]} and {shapes[-1]}. Give every action a "
            "matrix of shape (states, states)."
        )
    _require_square(name, (len(matrices), *(shapes[0] if shapes else ())))
    return matrices


def _require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) == 3 and shape[1] == shape[2] and 0 not in shape:
        return
    remedy = "Give one square matrix for each action."
    if len(shape) == 3 and shape[0] == shape[2] != 0:
        remedy = f"For QuantEcon's (states, actions, states), give np.swapaxes({name}, 0, 1)."
    elif len(shape) == 3 and shape[0] == shape[1] != 0:
        remedy = f"For (states, states, actions), give np.moveaxis({name}, 2, 0)."
    elif len(shape) == 2:
        remedy = (
            "Put a single action's matrix in a list. With one row for each state-action pair, "
            "use FiniteMDP(states=, costs=, transitions=)."
        )
    raise InputError(f"{name} has shape {shape}, not (actions, states, states). {remedy}")


def _is_sparse(array: Any) -> bool:
    return sparse.issparse(array)


def _floats(array: Any) -> Any:
    if array.dtype.kind not in "biufO":
        raise TypeError(f"it holds {array.dtype}")
    return array.astype(float, copy=False)


def _precision(array: Any) -> float:
    return float(np.finfo(array.dtype if array.dtype.kind == "f" else float).eps)


def _payoff_by_row(name: str, given: Any, stacked: sparse.csr_array) -> Floats:
    """The expected payoff of each row of `stacked`."""
    size = stacked.shape[1]
    count = stacked.shape[0] // size
    shape: tuple[int, ...]
    if _has_three_axes(given):
        by_move = _stacked(name, given)[0]
        if by_move.shape == stacked.shape:
            return _expected(by_move, stacked)
        shape = (by_move.shape[0] // by_move.shape[1], by_move.shape[1], by_move.shape[1])
    else:
        table = _floats(given.toarray() if _is_sparse(given) else np.asarray(given))
        shape = table.shape
        if shape == (size, count):
            return np.ravel(table.T)
        if shape == (size,):
            return np.tile(table, count)
    turn = f" Give {name}.T." if shape[::-1] == (size, count) else ""
    raise InputError(
        f"{name} has shape {shape}, but there are {size} states and {count} actions. Use the "
        f"shape {(size, count)}, {(size,)} or {(count, size, size)}.{turn}"
    )


def _has_three_axes(given: Any) -> bool:
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        return len(given) > 0 and np.ndim(next(iter(given))) == 2
    return np.ndim(given) == 3


def _expected(by_move: sparse.csr_array, stacked: sparse.csr_array) -> Floats:
    """Each row's mean payoff. That of a move which can't happen is ignored."""
    rows, targets = stacked.tocoo().coords
    count = stacked.shape[0]
    sums = np.bincount(rows, stacked.data, count)
    with np.errstate(all="ignore"):
        means = np.bincount(rows, stacked.data * by_move[rows, targets], count) / sums
        # A row that isn't a distribution is refused later, unless its payoffs forbid it.
        return np.where(sums > 0, means, by_move @ np.ones(by_move.shape[1]))


def _allowed(name: str, sign: int, states: Ints, actions: Ints, costs: Floats) -> Any:
    """Which pairs are allowed, having checked the costs."""
    if not (costs > -np.inf).all():
        pair = np.argmin(costs > -np.inf)
        raise InputError(
            f"{name} is {sign * costs[pair]} for action {actions[pair]} in state {states[pair]}. "
            f"Use a finite number, or {sign * np.inf} to forbid the action."
        )
    allowed = costs < np.inf
    choices = np.bincount(states, allowed)
    if not choices.all():
        raise InputError(
            f"{name} is {sign * np.inf} for every action in state {choices.argmin()}. Allow at "
            "least one, such as staying there."
        )
    return allowed


def _normalise(pairs: Pairs, precision: Floats) -> None:
    """Check the rows, and rescale those that miss 1 only by the rounding of a short float type."""
    matrix, lengths = pairs.transitions, np.diff(pairs.transitions.indptr)

    def row_of(pair: Any) -> str:
        return f"the row of action {pairs.actions[pair]} in state {pairs.states[pair]}"

    if not (matrix.data > 0).all():
        entry = np.argmin(matrix.data > 0)
        raise InputError(
            f"{row_of(np.searchsorted(matrix.indptr, entry, 'right') - 1)} holds "
            f"{shown(float(matrix.data[entry]))}. Use probabilities from 0 to 1."
        )
    sums = matrix @ np.ones(matrix.shape[1])
    rounding = np.minimum(precision[pairs.actions] * (4 + np.sqrt(lengths)), 5e-3)
    wrong = abs(sums - 1) > np.maximum(rounding, 1e-10)
    if wrong.any():
        pair = np.argmax(wrong)
        remedy = "Make each row sum to 1: entry [a, s, t] is the chance of going from s to t."
        if sums[pair] == 0:
            remedy = "To forbid the action, give it a reward of -inf or a cost of inf."
        elif abs(sums[pair] - 1) < 1e-3:
            remedy = "If that is rounding, divide each row by its sum."
        raise InputError(f"{row_of(pair)} sums to {float(sums[pair])!r}. {remedy}")
    if (rounding > 1e-10).any():
        matrix.data /= np.repeat(np.where(rounding > 1e-10, sums, 1.0), lengths)
