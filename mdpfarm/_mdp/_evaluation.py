"""What one policy costs in the long run, and where it spends its time."""

import contextlib
import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mdpfarm._mdp._bounds import relative_width, residual_ranges
from mdpfarm._mdp._chains import closed_classes, one_class
from mdpfarm._mdp._precise import precise_gain_and_bias, precise_law
from mdpfarm._mdp._problem import FiniteMDP, Labels, Matrix, state_name
from mdpfarm._support import ConvergenceError, Floats, InputError, Ints, shown, whole

_TOLERANCE = 1e-10
_ABSENT = object()


class Solved(Protocol):
    """A solver's result, whose `policy` is sure to hold pairs."""

    @property
    def policy(self) -> Ints: ...


class ByPair(NamedTuple):
    """Marks a list as each state's pair index."""

    policy: Ints


PolicyLike = Solved | ArrayLike | Mapping[Any, Any]


def evaluate_policy(mdp: FiniteMDP, policy: PolicyLike) -> tuple[Floats, Floats]:
    """A policy's average cost (or reward) from each state, to 1e-10 relative, and its bias.

    The bias says how much more it costs in all to start in one state than in another.

    - `mdp`: the model.
    - `policy`: a solution, or a dict {state: action}. The dict holds your own states and action
      names if the model is from `from_rates`, and otherwise their numbers. A list holds each
      state's pair index, or else its action number; one that has two meanings gives a warning.

    >>> from mdpfarm import mdp
    >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
    >>> model = mdp.FiniteMDP.from_arrays(transitions=[stay, swap], costs=[[3, 4], [1, 2]])
    >>> averages, bias = mdp.evaluate_policy(model, {0: 1, 1: 1})  # Always swap.
    >>> averages.round(3).tolist()
    [3.0, 3.0]
    """
    pairs = policy_pairs(mdp, policy)
    chain, costs = mdp.transitions[pairs], mdp.sign * mdp.costs[pairs]
    classes = closed_classes(chain)
    if len(classes) == 1:
        with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
            gain, bias = one_class(chain, costs, int(classes[0][0]))
            below, above = residual_ranges(chain, np.arange(mdp.size), costs, bias)
            if relative_width(float(below.min()), float(above.max())) <= _TOLERANCE:
                return np.clip(gain, below.min(), above.max()), bias
    return precise_gain_and_bias(chain, costs, classes)


def stationary_distribution(mdp: FiniteMDP, policy: PolicyLike, *, start: Any = None) -> Floats:
    """The long-run share of steps that `policy` spends in each state, each to 1e-10 relative.

    `policy` is as in `evaluate_policy`. If it has several recurrent classes, the shares depend on
    the first state, so give that as `start`. The time after an action that `becomes` another state
    counts for that state.

    >>> from mdpfarm.mdp import FiniteMDP, stationary_distribution
    >>> model = FiniteMDP(states=[0, 1], costs=[0, 1], transitions=[[0.75, 0.25], [0.75, 0.25]])
    >>> stationary_distribution(model, [0, 1]).tolist()
    [0.75, 0.25]
    """
    pairs = policy_pairs(mdp, policy)
    chain = mdp.transitions[pairs]
    classes = closed_classes(chain)
    start = None if start is None else _state_number(mdp, start)
    if start is None and len(classes) > 1:
        raise InputError(
            f"the policy has {len(classes)} recurrent classes: states "
            f"{state_name(mdp, int(classes[0][0]))} and {state_name(mdp, int(classes[1][0]))} "
            "never reach each other. Give the first state as start."
        )
    chances = np.ones(1) if start is None else _chances_of_ending(chain, classes, start)
    law = np.zeros(mdp.size)
    for states, chance in zip(classes, chances, strict=True):
        if chance:
            law[states] = chance * precise_law(chain[states][:, states])
    return _where_spent(mdp, pairs, law)


def _where_spent(mdp: FiniteMDP, pairs: Ints, law: Floats) -> Floats:
    """From the shares of the states in which steps begin, those in which they are spent."""
    if mdp._becomes is None:
        return law
    becomes, rates = (each[pairs] for each in mdp._becomes)
    # The new state may be left at once too. The step belongs further on if it has the same rates.
    onward = np.where(rates[becomes] == rates, becomes, np.arange(len(law)))
    for _ in range(len(law).bit_length()):
        onward = onward[onward]
    spent = np.where(rates[becomes] == rates, onward[becomes], becomes)
    law = np.bincount(spent, law, len(law)).astype(float)
    for state in np.flatnonzero((law > 0) & (becomes != np.arange(len(law))))[:1]:
        warnings.warn(
            f"state {state_name(mdp, int(state))} is entered at once and left at once, but the "
            "action that enters it spends time there. Use an action that goes straight to the "
            "last state, with that state's cost and rates.",
            stacklevel=3,
        )
    return law


def _state_number(mdp: FiniteMDP, start: Any) -> int:
    """The number of a state, from its label, or from its number if no label is a number."""
    labels = mdp._labels.states if mdp._labels else ()
    if start in labels:
        return labels.index(start)
    if _has_numbers(labels) or (labels and not isinstance(start, numbers.Real)):
        raise InputError(f"start {shown(start)} isn't a state. Use one such as {shown(labels[0])}.")
    if (number := whole("start", start, least=0)) >= mdp.size:
        raise InputError(f"start {number} isn't a state. Use one from 0 to {mdp.size - 1}.")
    return number


def _has_numbers(labels: tuple[Any, ...]) -> bool:
    return any(isinstance(label, numbers.Real) for label in labels)


def _chances_of_ending(chain: Matrix, classes: list[Ints], start: int) -> Floats:
    """The chance of each class: its share of the endings, if every ending leads back to `start`."""
    ended = np.zeros(chain.shape[0])
    ended[np.concatenate(classes)] = 1.0
    back = sparse.csr_array(ended[:, None]) @ sparse.eye_array(1, len(ended), k=start)
    looped = sparse.csr_array(sparse.diags_array(1 - ended) @ chain + back)
    (reached,) = closed_classes(looped)
    shares = np.zeros(len(ended))
    shares[reached] = precise_law(looped[reached][:, reached], among=ended[reached] > 0)
    return np.array([shares[states].sum() for states in classes])


def policy_pairs(mdp: FiniteMDP, policy: Any) -> Ints:
    """Each state's pair, from a policy in any of the forms that `evaluate_policy` takes."""
    if isinstance(policy, Mapping) or hasattr(policy, "to_dict"):  # A pandas Series has keys too.
        keyed = dict(policy)
        if mdp._labels and _is_labelled(mdp._labels, keyed):
            return _by_name(mdp, mdp._labels, [keyed.get(s, _ABSENT) for s in mdp._labels.states])
        if isinstance(policy, Mapping):
            policy = [keyed.get(state) for state in range(mdp.size)]
            return _only(mdp, policy, {"action numbers": _by_number(mdp, policy)})
    if hasattr(policy, "policy"):
        return _only(mdp, policy.policy, {"pair indices": _by_index(mdp, policy.policy)})
    readings = {"pair indices": _by_index(mdp, policy), "action numbers": _by_number(mdp, policy)}
    if mdp._labels and np.iterable(policy) and len(names := list(policy)) == mdp.size:
        with contextlib.suppress(InputError):
            readings["action names"] = _by_name(mdp, mdp._labels, names)
    return _only(mdp, policy, readings)


def _is_labelled(labels: Labels, policy: dict[Any, Any]) -> bool:
    """Whether to read a dict by labels. Numbers are taken only where they can't be labels."""
    if set(policy) != set(range(len(labels.states))):
        return True
    if not all(state in policy for state in labels.states):
        return any(isinstance(s, numbers.Real) and s != at for at, s in enumerate(labels.states))
    in_order = labels.states == tuple(range(len(policy)))
    return not in_order or _has_numbers(labels.names) or not _has_numbers(tuple(policy.values()))


def _only(mdp: FiniteMDP, policy: Any, readings: dict[str, Ints | None]) -> Ints:
    """The first reading that fits, with a warning if another one means something else."""
    fitting = [(form, pairs) for form, pairs in readings.items() if pairs is not None]
    if not fitting:
        raise InputError(
            f"policy {shown(policy)} doesn't fit the MDP. For each of its {mdp.size} states, give "
            "the index of one of that state's pairs, or else give every state's action number."
        )
    form, pairs = fitting[0]
    if others := [other for other, rival in fitting if not np.array_equal(rival, pairs)]:
        warnings.warn(
            f"policy {shown(policy)} is read as {form}, but as {others[0]} it is another policy. "
            "Give the solution itself, or a dict {state: action}.",
            stacklevel=4,
        )
    return pairs


def _integers(mdp: FiniteMDP, policy: Any) -> Ints | None:
    with contextlib.suppress(ValueError):  # Ragged lists.
        given = np.asarray(policy)
        if given.shape == (mdp.size,) and given.dtype.kind in "iu":
            return given.astype(np.int64)
    return None


def _by_index(mdp: FiniteMDP, policy: Any) -> Ints | None:
    given = _integers(mdp, policy)
    if given is None or given.min() < 0 or given.max() >= len(mdp.costs):
        return None
    return given if np.array_equal(mdp.states[given], np.arange(mdp.size)) else None


def _by_number(mdp: FiniteMDP, policy: Any) -> Ints | None:
    if (given := _integers(mdp, policy)) is None:
        return None
    pairs = np.flatnonzero(mdp.actions == given[mdp.states])
    pairs = pairs[np.argsort(mdp.states[pairs])]
    return pairs if np.array_equal(mdp.states[pairs], np.arange(mdp.size)) else None


def _by_name(mdp: FiniteMDP, labels: Labels, names: list[Any]) -> Ints:
    pairs, ends = [], [*mdp._starts.tolist(), len(labels.names)]
    for state, name in enumerate(names):
        own = labels.names[ends[state] : ends[state + 1]]
        found = [place for place, each in enumerate(own) if _same(each, name)]
        if len(found) != 1:
            where = f"state {state_name(mdp, state)}"
            if name is _ABSENT:
                raise InputError(f"the policy has no action for {where}. Give one of {shown(own)}.")
            remedy = "Name each differently" if found else f"Use one of {shown(own)}"
            raise InputError(f"{where} has {len(found)} actions named {shown(name)}. {remedy}.")
        pairs.append(ends[state] + found[0])
    return np.array(pairs)


def _same(one: Any, other: Any) -> bool:
    equal = one is other or one == other
    return bool(equal) if np.isscalar(equal) else np.array_equal(one, other)
