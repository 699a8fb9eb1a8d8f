"""A large farm's search in three groups of rows, against the search that holds every state."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._engines._exact import _engine, _large_farms
from mdpfarm._engines._exact._certificate import new_tally
from mdpfarm._engines._exact._large_farms import NearSearch, check_far_rows, columns_reached
from mdpfarm._model import prices_for, scaled
from mdpfarm._support import running_kernels
from mdpfarm._theorems import judge

HALF = mf.Farm(servers=300, arrival_rate=60, setup_rate=0.1)


def held_whole(solution):
    return solution._evidence.solved.whole_bias is not None


def solved_whole(monkeypatch, farm, **prices):
    with monkeypatch.context() as patch:
        patch.setattr(_engine, "_FEW_STATES", math.inf)
        return mf.solve(farm, **prices)


def walked(solution):
    """The verdicts from scoring every state of the whole bias."""
    applies = solution.theorems.no_off_when_busy.applies
    plain = solution.theorems.threshold.applies
    return judge(solution._evidence.choices(), None, cheap_idling=applies, plain=plain)


@pytest.mark.slow_cases(r"\d\d")
@pytest.mark.parametrize("seed", range(24))
def test_far_rows_change_no_threshold_cost_or_verdict(seed, monkeypatch):
    random = np.random.default_rng(seed)
    slots, rate = int(random.choice([1, 1, 3])), 10 ** random.uniform(-2, 0.5)
    farm = mf.Farm(
        servers=250,
        arrival_rate=random.uniform(2, 70) * slots,
        setup_rate=rate,
        slots=slots,
        max_starting=[None, None, 20][seed % 3],
        idle_power=random.choice([0.6, 0.02]),
    )
    beta = rate * 10 ** random.uniform(1, 2.5) / farm.arrival_rate
    best, whole = mf.solve(farm, beta=beta), solved_whole(monkeypatch, farm, beta=beta)
    assert held_whole(whole)
    assert not held_whole(best)
    assert (best.turn_on, best.turn_off) == (whole.turn_on, whole.turn_off)
    assert best.cost == pytest.approx(whole.cost, rel=1e-13)
    assert best.cost_bounds[0] <= whole.cost <= best.cost_bounds[1]
    assert best.servers_on == pytest.approx(whole.servers_on, rel=1e-11, abs=1e-30)
    assert best.theorems == whole.theorems == walked(whole)


def test_the_whole_bias_is_worked_out_when_asked_for(monkeypatch):
    best = pickle.loads(pickle.dumps(mf.solve(HALF, beta=0.5)))
    assert not held_whole(best)
    assert best.theorems.no_off_when_busy.violation_count > 0
    assert walked(best) == best.theorems
    whole = solved_whole(monkeypatch, HALF, beta=0.5)._evidence.solved.bias
    assert best._evidence.solved.bias.top == pytest.approx(whole.top, rel=1e-9)


def test_far_rows_give_the_same_bits_as_plain_python():
    compiled = mf.solve(HALF, beta=0.05)
    with running_kernels("python"):
        assert mf.solve(HALF, beta=0.05).to_dict() == compiled.to_dict()
    assert not held_whole(compiled)


@pytest.mark.slow
def test_ten_thousand_servers():
    """The cost is that of a search over all 3.5e8 states. The bounds are 5e-10 apart unrefined."""
    best = mf.solve(mf.Farm(servers=10_000, arrival_rate=5000, setup_rate=0.1))
    assert best.cost == pytest.approx(1.01159915438, abs=1e-11)
    assert np.ptp(best.cost_bounds) < 2e-11


@pytest.fixture
def search():
    return NearSearch(scaled(HALF, prices_for(HALF, 0.05, 0.0)), 100)


def width(search, found):
    proof = search.proof(found)
    assert proof.low <= found.gain <= proof.high
    return proof.high - proof.low


@pytest.mark.parametrize(
    ("which", "shift"), [("on", -1), ("on", 1), ("on", -1000), ("off", -1), ("off", 1)]
)
def test_a_wrong_threshold_in_a_far_row_is_rejected(search, which, shift):
    found = search.run(careful=False)
    assert width(search, found) < 1e-10
    assert found.law.weight[250] == 0
    getattr(found, which)[250] += shift
    assert width(search, found) > 1e-6


@pytest.mark.parametrize("error", [1e-6, -1e-6, math.nan])
@pytest.mark.parametrize("end", ["first", "last"])
def test_a_wrong_bias_in_a_far_row_is_rejected(search, end, error):
    found, far = search.run(careful=False), search._far
    far.relief[far.place[250] + getattr(far, end)[250]] += error
    assert width(search, found) > 1e-6


def test_no_lower_bound_if_a_setup_does_not_pay_where_a_window_ends(search):
    found, far = search.run(careful=False), search._far
    far.relief[far.place[250] + far.last[250] - 1] += 1e3
    assert search.proof(found).low == -math.inf


def test_no_lower_bound_if_a_setup_pays_before_a_window_begins(search):
    found = search.run(careful=False)

    def least_residual(farm):
        tally = new_tally(farm, found.gain, search._last)
        check_far_rows(farm, search._far, found.bias.top, found.off, found.on, tally)
        return tally.extremes[0]

    assert least_residual(search.farm) == pytest.approx(found.gain)
    assert least_residual(search.farm._replace(setup_cost=1e-9)) == -math.inf


@pytest.mark.parametrize("row", [0, 30])
def test_a_wrong_bias_in_a_low_row_is_rejected(search, monkeypatch, row):
    found, solve = search.run(careful=False), _large_farms.solve_low_rows
    assert found.bias.lowest > row

    def spoil(farm, work, gain, block, on):
        fits = solve(farm, work, gain, block, on)
        if 0 <= row - block.lowest < len(block.rise):
            block.rise[row - block.lowest, 100] -= 1e-6
        return fits

    monkeypatch.setattr(_large_farms, "solve_low_rows", spoil)
    monkeypatch.setattr(_large_farms, "_BLOCK_STATES", 10_000)
    assert width(search, found) > 1e-6


def test_no_bounds_if_the_jobs_can_reach_the_last_column(search, monkeypatch):
    found = search.run(careful=False)
    monkeypatch.setattr(_large_farms, "columns_reached", lambda *_: search._last + 1)
    assert width(search, found) == math.inf


def test_the_jobs_do_not_pass_the_columns_that_are_said_to_be_reached():
    farm, on = mf.Farm(servers=60, arrival_rate=30, setup_rate=0.05), np.arange(1, 61)
    reached = int(columns_reached(scaled(farm, prices_for(farm, None, 0.0)), on, 59))
    policy = mf.policies.Thresholds(turn_on=on.tolist(), turn_off=list(range(60)))
    law = mf.distributions(farm, policy).states(2 * reached).sum(axis=0)
    assert law[reached:].sum() < 1e-32 < law[reached // 2 :].sum()


def test_a_policy_whose_actions_are_not_the_best_is_not_taken_on_trust(search):
    """Then the theorem checks score every state, and don't read the verdicts off the thresholds."""
    answer = mf.solve(HALF, beta=0.05)._evidence
    assert len(list(answer.doubtful_choices())) < HALF.servers
    found = search.run(careful=False)
    found.on[250] += 1
    proof = answer.solved.proof._replace(regret=search.proof(found).regret)
    doubted = dataclasses.replace(answer, solved=dataclasses.replace(answer.solved, proof=proof))
    assert len(list(doubted.doubtful_choices())) == HALF.servers + 1
