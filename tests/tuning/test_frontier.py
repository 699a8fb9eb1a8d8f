import dataclasses
import itertools

import numpy as np
import pytest
from helpers import SMALL, farms
from hypothesis import given, settings
from scipy import sparse
from scipy.optimize import linprog

import mdpfarm as mf
from mdpfarm.policies import Thresholds

TWO = mf.Farm(servers=2, arrival_rate=0.6, setup_rate=1.5)


@pytest.fixture(scope="module")
def every_small_policy():
    return [
        mf.evaluate(TWO, Thresholds(turn_on=on, turn_off=off))
        for on in itertools.product(range(8), range(16))
        for off in itertools.combinations_with_replacement(range(-1, 4), 2)
    ]


@pytest.mark.slow
@settings(max_examples=10)
@given(farms(most_servers=8))
def test_the_frontier_is_convex_and_nothing_lies_beyond_it(farm):
    result = mf.frontier(farm, tolerance=0)
    times, powers = np.array([(p.mean_response_time, p.mean_power) for p in result.points]).T
    assert result.error == 0
    assert (np.diff(times) >= -1e-12).all()
    assert (np.diff(powers) < 0).all()
    for curve in result.curves.values():
        for _, metrics in curve:
            if metrics.mean_response_time <= times[-1]:
                least = np.interp(metrics.mean_response_time * (1 + 1e-9), times, powers)
                assert metrics.mean_power >= least * (1 - 1e-9)
    for beta in np.geomspace(1e-3, 1, 7) * 100 / farm.arrival_rate:
        best = min(point.metrics.cost(beta=beta) for point in result.points)
        assert best == pytest.approx(mf.solve(farm, beta=beta).cost, rel=1e-10)


def test_the_stated_error_holds():
    farm = mf.Farm(servers=20, arrival_rate=10, setup_rate=0.5)
    result = mf.frontier(farm, tolerance=0.01, families=False)
    losses = [
        min(point.metrics.cost(beta=beta) for point in result.points)
        / mf.solve(farm, beta=beta).cost
        for beta in np.geomspace(1e-3, 10, 100)
    ]
    assert 1e-4 < 1 - 1 / max(losses) <= result.error <= 0.01


@pytest.mark.parametrize("limit", [1.2, 1.7, 2.5])
def test_the_randomised_bound_is_the_constrained_linear_program(limit, every_small_policy):
    timed, priced = (mf.mdp.farm_mdp(TWO, max_jobs=45, beta=beta) for beta in (0, 1))
    pairs = np.arange(len(timed.costs))
    balance = sparse.csr_array((np.ones(len(pairs)), (timed.states, pairs))) - timed.transitions.T
    full = 1e3 * (timed.states % 46 == 45)  # so that dropping jobs doesn't pay
    program = linprog(
        priced.costs - timed.costs + full,
        A_ub=[timed.costs],
        b_ub=[limit],
        A_eq=sparse.vstack([balance, np.ones((1, len(pairs)))]),
        b_eq=[0] * timed.size + [1],
        options={"primal_feasibility_tolerance": 1e-10, "presolve": False},
    )
    best = mf.optimize(TWO, max_response_time=limit)
    assert best.lower_bound == pytest.approx(program.fun + 0.6, rel=1e-5)
    assert best.metrics.mean_response_time <= limit
    least = min(one.mean_power for one in every_small_policy if one.mean_response_time <= limit)
    assert best.lower_bound <= best.cost <= least * 1.01


@pytest.mark.parametrize("cost", ["erp", "product:power=3", mf.ProductCost(response=2)])
def test_products_are_solved_with_proof(cost, every_small_policy):
    best = mf.optimize(TWO, cost=cost)
    function = {"erp": mf.ProductCost(), "product:power=3": mf.ProductCost(power=3)}.get(cost, cost)
    assert best.proven
    assert best.cost == pytest.approx(min(map(function, every_small_policy)), rel=1e-8)


def test_a_convex_cost_gets_a_bound_but_no_proof(every_small_policy):
    def cost(metrics):
        return max(metrics.mean_response_time / 2, metrics.mean_power)

    best = mf.optimize(TWO, cost=cost)
    assert best.lower_bound <= min(map(cost, every_small_policy))
    assert best.lower_bound < best.cost < 1.1 * best.lower_bound
    assert not best.proven


@pytest.mark.slow
def test_a_percentile_limit_is_kept():
    result = mf.frontier(SMALL, max_response_time=7, percentile=95)
    assert result.best.metrics.percentiles[95] <= 7
    assert result.best.lower_bound is None
    assert result.best.cost <= min(one.cost for one in result.families) * (1 + 1e-10)


@pytest.mark.slow
def test_limits_at_the_extremes():
    least = mf.evaluate(SMALL, "always-on").mean_response_time
    assert mf.optimize(SMALL, max_response_time=least).cost == pytest.approx(3.2)
    with pytest.raises(mf.InputError, match=f"{least!r}, the least possible"):
        mf.optimize(SMALL, max_response_time=1.05)
    assert mf.optimize(SMALL, max_response_time=60).metrics.mean_response_time > 58
    for free in {"idle_power": 0}, {"setup_power": 0}:
        best = mf.optimize(dataclasses.replace(SMALL, **free), max_response_time=1e3)
        assert (best.cost, best.proven) == (pytest.approx(2), True)
    assert len(mf.frontier(dataclasses.replace(SMALL, idle_power=0)).points) == 1


def test_a_cost_that_is_not_well_formed_is_refused():
    with pytest.raises(mf.InputError, match="only the metrics' response time"):
        mf.optimize(SMALL, cost=lambda metrics: metrics.mean_jobs + metrics.switch_rate)


def test_reserve_fills_the_gap_between_two_static_sizes():
    farm = mf.Farm(servers=10, arrival_rate=5, setup_rate=0.1)
    known = mf.evaluate(farm, "reserve:static=6,block=1,upper=9,lower=0")
    assert known.mean_response_time <= 1.3
    assert mf.tune(farm, "reserve", max_response_time=1.3).cost <= known.mean_power + 1e-9
