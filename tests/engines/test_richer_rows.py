"""The row-by-row solver of the richer farms, against sweeps and sparse LU."""

import numpy as np
import pytest
from scipy import sparse

import mdpfarm as mf
from mdpfarm._engines._richer import _solve
from mdpfarm._engines._richer._model import model_of
from mdpfarm._engines._richer._pairs import listed_mdp, listing
from mdpfarm._engines._richer._sweep import greedy_and_bounds
from mdpfarm._mdp import Lines, gain_and_bias, refined_by_lines, stationary_law
from mdpfarm._mdp._lines import law_by_lines
from mdpfarm._model import Prices

BURSTS = mf.MarkovModulated.two_phase(low=1, high=2, low_time=40, high_time=10)
FARMS = {
    "no-cancel": {"servers": 20, "arrival_rate": 10, "cancel": False},
    "bursts": {"servers": 24, "arrival_rate": 12, "phases": BURSTS},
    "sleep": {"servers": 8, "arrival_rate": 4, "sleep_wake_rate": 1, "sleep_power": 0.1},
    "all": {"servers": 8, "arrival_rate": 6, "slots": 2, "max_starting": 3, "phases": BURSTS},
}


def no_sweeps(*_):
    raise AssertionError("the rows didn't converge")


@pytest.mark.slow
@pytest.mark.parametrize("keys", FARMS.values(), ids=FARMS)
def test_rows_alone_and_sweeps_alone_find_the_same_table(keys, monkeypatch):
    farm = mf.Farm(setup_rate=0.1, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(_solve, "modified_policy_iteration", no_sweeps)
        rows = mf.solve(farm)
    monkeypatch.setattr(_solve, "row_iteration", lambda *_: (None, 0))
    swept = mf.solve(farm)
    assert rows.policy == swept.policy == mf.policies.Table(lines=rows.policy.lines)
    assert rows.cost == pytest.approx(swept.cost, rel=1e-10)
    exact = mf.evaluate(farm, rows.policy)
    assert rows.metrics.to_dict() == pytest.approx(exact.to_dict(), rel=1e-8)


def test_slow_setups_with_a_sleep_state_need_no_sweeps(monkeypatch):
    monkeypatch.setattr(_solve, "modified_policy_iteration", no_sweeps)
    farm = mf.Farm(servers=12, arrival_rate=8, setup_rate=0.01, sleep_wake_rate=1)
    best = mf.solve(farm)
    assert mf.evaluate(farm, best.policy).cost(beta=best.beta) == pytest.approx(best.cost, rel=1e-9)


@pytest.mark.parametrize("change", [{"cancel": False}, {"sleep_wake_rate": 2, "phases": BURSTS}])
def test_the_bounds_range_over_every_state_and_action(change):
    model = model_of(mf.Farm(servers=4, arrival_rate=2, setup_rate=0.5, **change), Prices(1, 0))
    mdp = listed_mdp(model, listing(model, 9), 9)[0]
    for state in range(0, mdp.size, 7):
        values = 1e3 * np.eye(mdp.size)[state]
        added = mdp.bellman_step(values)[0] - values
        bounds = greedy_and_bounds(model, values.reshape(-1, 10))[1]
        assert bounds == pytest.approx((added.min(), added.max()), rel=1e-5)
    values[-1] = np.nan
    assert np.isnan(greedy_and_bounds(model, values.reshape(-1, 10))[1][0])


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
        found = refined_by_lines(chain, lines, costs, found, 1e-4, 0.0)
    gain, bias = gain_and_bias(chain, costs)
    assert found[0] == pytest.approx(gain[0], rel=1e-12)
    assert found[1] - found[1][0] == pytest.approx(bias, abs=1e-10)
    law = stationary_law(chain, np.arange(54))
    assert law_by_lines(chain, lines) == pytest.approx(law, rel=1e-10)


def test_a_law_that_only_looks_settled_is_not_returned():
    assert law_by_lines(*grid(1e-18)) is None


def test_a_farm_too_large_for_sweeps_is_refused_if_it_needs_them(monkeypatch):
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.02")
    farm = mf.Farm(setup_rate=0.1, **FARMS["no-cancel"])
    assert mf.solve(farm).cost > 1
    monkeypatch.setattr(_solve, "row_iteration", lambda *_: (None, 0))
    with pytest.raises(mf.SizeLimitError, match="GB of memory"):
        mf.solve(farm)
