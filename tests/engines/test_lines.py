"""Solving a chain by the lines of its grid, against sparse LU."""

import numpy as np
import pytest
from scipy import sparse

from mdpfarm._mdp import Lines, correction_by_lines, gain_and_bias, law_by_lines, stationary_law


def grid(link):
    """A random walk on 6 lines of 9 states, whose two halves are joined at the rate `link`."""
    rng = np.random.default_rng(3)
    line, place = np.divmod(np.arange(54), 9)
    near = abs(line[:, None] - line) + abs(place[:, None] - place) == 1
    moves = near * rng.uniform(0.05, 0.25, (54, 54))
    moves[(line[:, None] < 3) != (line < 3)] *= link
    order = np.array([5, 4, 3, 2, 1, 0, 0, 1, 2, 3, 4, 5])
    return sparse.csr_array(moves + np.diag(1 - moves.sum(1))), Lines(9 * np.arange(7), order, 1e-7)


def test_lines_agree_with_sparse_lu():
    (chain, lines), costs = grid(1.0), np.random.default_rng(4).uniform(size=54)
    found = 0.0, np.zeros(54)
    for _ in range(4):
        residual = costs - found[0] + chain @ found[1] - found[1]
        more, change, _ = correction_by_lines(chain, lines, residual, 1e-4, 0.0, 5)
        found = found[0] + more, found[1] + change
    gain, bias = gain_and_bias(chain, costs)
    assert found[0] == pytest.approx(gain[0], rel=1e-12)
    assert found[1] - found[1][0] == pytest.approx(bias, abs=1e-10)
    law = stationary_law(chain, np.arange(54))
    assert law_by_lines(chain, lines) == pytest.approx(law, rel=1e-10)


def test_a_law_that_only_looks_settled_is_not_returned():
    assert law_by_lines(*grid(1e-18)) is None
