"""Markov chains: recurrent classes, and the gain, bias and stationary law by sparse LU."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from mdpfarm._mdp._bounds import by_row, changes
from mdpfarm._mdp._precise import moves_of, precise_law
from mdpfarm._mdp._problem import Matrix, stochastic_matrix
from mdpfarm._support import ConvergenceError, Floats, InputError, Ints

# LU loses about 1e-16 of the probability for each step that a chain takes to forget its start.
_SLOWEST_MIXING = 1e7


def recurrent_classes(chain: Any) -> list[Ints]:
    """The states of each recurrent class of a square transition matrix, in rising order."""
    matrix = stochastic_matrix(chain)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the chain has shape {matrix.shape}. Give one row for each state.")
    return closed_classes(matrix)


def closed_classes(graph: Matrix) -> list[Ints]:
    """The strongly connected sets that no edge leaves."""
    # Compiled code shrinks each strongly connected set to a point, which settles the usual case.
    count, point = connected_components(graph, connection="strong")
    edges = graph.tocoo()
    links = np.column_stack((point[edges.row], point[edges.col]))
    links = links[links[:, 0] != links[:, 1]]
    left = np.bincount(links[:, 0], minlength=count) > 0
    if left.sum() == count - 1:
        return [np.flatnonzero(~left[point])]

    import networkx as nx

    shrunk: nx.DiGraph[int] = nx.empty_graph(count, nx.DiGraph)
    shrunk.add_edges_from(map(tuple, np.unique(links, axis=0).tolist()))
    members = np.split(np.argsort(point, kind="stable"), np.bincount(point).cumsum()[:-1])
    return sorted((members[one] for (one,) in nx.attracting_components(shrunk)), key=min)


def gain_and_bias(chain: Matrix, costs: Floats) -> tuple[Floats, Floats]:
    """The average cost from each state, and a bias that is 0 at each class's first state.

    Rare moves can spoil both, so use them as a guess that `cost_bounds` or the like then checks.
    """
    classes = closed_classes(chain)
    if len(classes) == 1:
        return one_class(chain, costs, int(classes[0][0]))
    gain, bias, passing = np.zeros(len(costs)), np.zeros(len(costs)), np.ones(len(costs), bool)
    for states in classes:
        gain[states], bias[states] = one_class(chain[states][:, states], costs[states], 0)
        passing[states] = False
    if passing.any():
        states = np.flatnonzero(passing)
        leaving = chain[states]
        factors = factor(outflow(chain)[states][:, states])
        # Gains are taken relative to one class, so that equal gains stay exactly equal.
        origin = gain[classes[0][0]]
        gain[states] = origin + factors.solve(leaving @ np.where(passing, 0.0, gain - origin))
        bias[states] = factors.solve(costs[states] - gain[states] + leaving @ bias)
    return gain, bias


def stationary_law(chain: Matrix, states: Ints) -> Floats:
    """The stationary law of the recurrent class `states`, over all of the chain's states."""
    part, law = chain[states][:, states], np.zeros(chain.shape[0])
    found = _law_by_lu(part)
    law[states] = precise_law(part) if found is None else found
    return law


def _law_by_lu(chain: Matrix) -> Floats | None:
    """The law, unless the biases of some random costs show that the chain mixes too slowly."""
    try:
        factors: Any = factor(_bordered(chain, 0))  # The stubs lack `trans`.
    except ConvergenceError:
        return None
    size = chain.shape[0]
    probes = np.random.default_rng(0).uniform(-1, 1, (size, 2))
    if not abs(factors.solve(probes)).max() <= _SLOWEST_MIXING:
        return None
    return np.asarray(np.maximum(factors.solve(np.eye(1, size)[0], "T"), 0.0))


def one_class(
    chain: Matrix, costs: Floats, anchor: int, discount: float = 0.0
) -> tuple[Floats, Floats]:
    """The gain and bias of a chain with one recurrent class, with the bias 0 at `anchor`."""
    factors = factor(_bordered(chain, anchor, discount))
    gain, bias, residual = 0.0, np.zeros(len(costs)), costs
    for _ in range(2):  # The second pass corrects the rounding of the first.
        step = factors.solve(residual)
        gain, step[anchor] = gain + step[anchor], 0.0
        bias += step
        ahead = by_row(chain, changes(chain, np.arange(len(costs)), chain.data, bias))
        residual = costs + ahead - discount * bias - gain
    return np.full(len(costs), gain), bias


def outflow(chain: Matrix, discount: float = 0.0) -> Matrix:
    """I - P, with a diagonal that is the sum of the moves: 1 - P(s, s) would lose the rare ones."""
    moves, leaving = moves_of(chain)
    return sparse.csr_array(sparse.diags_array(leaving + discount) - moves)


def _bordered(chain: Matrix, anchor: int, discount: float = 0.0) -> Matrix:
    """I - P, with the anchor's column given to the gain. It works however rare the anchor is."""
    size = chain.shape[0]
    others = np.ones(size)
    others[anchor] = 0.0
    ones = sparse.csr_array((np.ones(size), (np.arange(size), np.full(size, anchor))), chain.shape)
    return sparse.csr_array(outflow(chain, discount) @ sparse.diags_array(others) + ones)


def factor(system: Any, **options: Any) -> "SuperLU[np.float64]":
    """The LU factors of `system`, with the `options` of SciPy's `splu`."""
    try:
        factors: SuperLU[np.float64] = splu(sparse.csc_array(system), **options)
    except RuntimeError:
        raise ConvergenceError(
            "a policy's chain is singular in double precision: some states are left too rarely. "
            "Use value iteration, or another starting policy."
        ) from None
    return factors
