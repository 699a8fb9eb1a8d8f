"""Bounds on the optimal average cost that allow for rounding.

With any values v, a pair's residual is its cost plus the sum over t of P(t) (v(t) - v(s)). Every
policy's average cost is an average of the residuals of its recurrent pairs. In this form the chance
of staying in s plays no part, so a row's sum need not be exactly 1.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mdpfarm._mdp._problem import FiniteMDP, Matrix
from mdpfarm._support import Floats, Ints

_ROUNDING = 2.0**-52


def relative_width(low: float, high: float) -> float:
    """How far apart two bounds are, relative to their size."""
    return (high - low) / max(abs(low), abs(high)) if high != low else 0.0


def changes(rows: Matrix, states: Ints, chance: Any, values: Any) -> Any:
    """P(t) (v(t) - v(s)) for each entry of `rows`, in floats or decimals."""
    return chance * (values[rows.indices] - np.repeat(values[states], np.diff(rows.indptr)))


def by_row(rows: Matrix, entries: Any) -> Any:
    """The sum of each row's entries."""
    return np.add.reduceat(entries, rows.indptr[:-1])


def residual_ranges(
    rows: Matrix, states: Ints, costs: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """For each pair, numbers below and above its exact residual."""
    terms = changes(rows, states, rows.data, values)
    residual = costs + by_row(rows, terms)
    error = (np.diff(rows.indptr) + 4) * _ROUNDING * (abs(costs) + by_row(rows, abs(terms)))
    return residual - error, residual + error


def least_average(costs: Floats, residuals: Floats, shrink: float) -> float:
    """A lower bound on the average cost of any policy that keeps to these pairs.

    Any multiple of the values gives a bound. One just off 1, by a part of `shrink`, gives each pair
    slack in proportion to its cost, which absorbs the larger rounding errors of costly states.
    """
    bound = max(costs.min(), residuals.min())
    for share in 1 / 8, 1 / 3:
        slack = shrink * share * (costs - residuals)
        slack -= 4 * _ROUNDING * (abs(slack) + abs(residuals))
        bound = max(bound, (residuals + slack).min())
    return float(bound)


def cost_bounds(
    mdp: FiniteMDP,
    policy: Ints,
    values: Floats,
    tolerance: float,
    classes: list[Ints] | None = None,
) -> tuple[float, float]:
    """Bounds on the optimal cost and on the policy's.

    Given the policy's recurrent `classes`, this leaves out the pairs that can't recur, which takes
    longer but can prove a cost of exactly 0.
    """
    below, above = residual_ranges(mdp.transitions, mdp.states, mdp.costs, values)
    pairs = lasting_pairs(mdp) if classes else slice(None)
    used = policy[np.concatenate(classes)] if classes else policy
    low = least_average(mdp.costs[pairs], below[pairs], tolerance)
    return low, 0.0 - least_average(-mdp.costs[used], -above[used], -tolerance)


def lasting_pairs(mdp: FiniteMDP, among: Any = True) -> Any:
    """A mask of the pairs that a policy can use for ever, if it keeps to the mask `among`.

    These make up the maximal end components.
    """
    rows, lasting = mdp.transitions, np.ones(len(mdp.costs), bool) & among
    pair = np.repeat(np.arange(len(lasting)), np.diff(rows.indptr))
    source, target = mdp.states[pair], rows.indices
    while True:
        kept = lasting[pair] & (source != target)
        pair, source, target = pair[kept], source[kept], target[kept]
        graph = sparse.csr_array((np.ones(len(pair)), (source, target)), (mdp.size, mdp.size))
        part = connected_components(graph, connection="strong")[1]
        leaving = np.unique(pair[part[source] != part[target]]).tolist()
        if not leaving:
            return lasting
        # A state with no move left takes with it the pairs that lead there. Following that up at
        # once spares a long line of states a round for each.
        into = sparse.csr_array((np.ones(len(pair)), (target, pair)), (mdp.size, len(lasting)))
        moves = np.bincount(mdp.states[np.unique(pair)], minlength=mdp.size)
        while leaving:
            if lasting[lost := leaving.pop()]:
                lasting[lost], state = False, mdp.states[lost]
                moves[state] -= 1
                if not moves[state]:
                    leaving += into.indices[into.indptr[state] : into.indptr[state + 1]].tolist()
