"""The bounds of an optimum on a clock, against closed forms and plain value iteration."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

import mdpfarm as mf
from mdpfarm._engines._clocked import _band, _bounds

# Each level of the curve lasts for one tick, which is also the setup time.
CURVES = [([0.2, 0.2, 3, 3], 4, 0.3, 0.2), ([1, 4, 2], 2, 1, 0), ([0, 0, 0, 2, 2], 6, 0.5, 1)]


def curved(curve, tick):
    return mf.Farm(servers=7, load_curve=curve, load_step=tick, setup_rate=1 / tick, tick=tick)


def instant_optimum(farm, beta, switch_cost, cut=70):
    """The least cost if setups took no time, but cost as much. The service rate is 1."""
    jobs, sizes = np.arange(cut + 1), np.arange(farm.servers + 1)

    def step(rate, on):
        block, busy = np.zeros((cut + 2, cut + 2)), np.minimum(jobs, on)
        block[:-1, :-1] = np.diag([float(rate)] * cut, 1) + np.diag(busy[1:], -1)
        block[jobs, jobs] = -block[:-1].sum(1)
        block[:-1, -1] = jobs / farm.arrival_rate + beta * farm.idle_power * (on - busy)
        return expm(block * farm.tick)[:-1]

    steps = np.array([[step(rate, on) for on in sizes] for rate in farm.load_curve])
    price = beta * farm.setup_power / farm.setup_rate + switch_cost
    starts = price * np.maximum(sizes - sizes[:, None], 0)
    values = np.zeros((len(sizes), cut + 1))
    for _ in range(10_000):
        earlier = values
        for tick in steps[::-1]:
            worth = np.einsum("ijk,ik->ij", tick[..., :-1], earlier) + tick[..., -1]
            earlier = (starts[..., None] + worth).min(1)
        if np.ptp(earlier - values) < 1e-9:
            return (earlier - values).max() / (len(steps) * farm.tick)
        values = earlier - earlier.min()
    raise AssertionError("value iteration didn't converge")


@pytest.fixture
def too_large_to_certify(monkeypatch):
    monkeypatch.setattr(_band, "_CERTIFIED_FLOPS", 0)


@pytest.mark.usefixtures("too_large_to_certify")
@pytest.mark.parametrize(("curve", "tick", "beta", "switch_cost"), CURVES)
def test_the_bound_under_a_curve_is_the_optimum_with_instant_setups(curve, tick, beta, switch_cost):
    farm = curved(curve, tick)
    best = mf.solve(farm, beta=beta, switch_cost=switch_cost)
    instant = instant_optimum(farm, beta, switch_cost)
    assert not best.certified
    assert 0.97 * instant < best.cost_bounds[0] <= instant < best.cost


@pytest.mark.usefixtures("too_large_to_certify")
@pytest.mark.parametrize(("curve", "tick", "beta", "switch_cost"), CURVES)
@pytest.mark.parametrize("edges", [(0, 2, 4, 6, 8), (0, 1, 8), (0, 1, 2, 3, 7, 8), (0, 5, 6, 7, 8)])
def test_the_bound_under_a_curve_holds_for_any_blocks(
    monkeypatch, edges, curve, tick, beta, switch_cost
):
    farm, blocks = curved(curve, tick), np.column_stack([edges[:-1], np.array(edges[1:]) - 1])
    monkeypatch.setattr(_bounds, "_blocks", lambda problem, _: [blocks] * len(problem.kinds))
    best = mf.solve(farm, beta=beta, switch_cost=switch_cost)
    assert best.cost_bounds[0] <= instant_optimum(farm, beta, switch_cost)


@pytest.mark.usefixtures("too_large_to_certify")
def test_the_bound_under_a_curve_charges_no_start_to_a_farm_that_keeps_its_size(monkeypatch):
    """Its size is a block of its own in one tick, and deep inside a wide block in the next."""
    blocks = [np.column_stack([np.arange(8)] * 2), np.array([[0, 7]])]
    monkeypatch.setattr(_bounds, "_blocks", lambda *_: blocks)
    farm = curved([1, 0.8], 20)
    best = mf.solve(farm, beta=2, switch_cost=100)
    assert best.cost_bounds[0] < 0.99 * instant_optimum(farm, 2, 100)


@pytest.mark.usefixtures("too_large_to_certify")
def test_the_bound_under_a_curve_holds_before_it_converges(monkeypatch):
    monkeypatch.setattr(_bounds, "_SWEEPS", 1)
    farm = curved([1, 4, 2], 2)
    assert mf.solve(farm, beta=1).cost_bounds[0] <= instant_optimum(farm, 1, 0)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (1, 0.9), (2, 1.7), (5, 4.0)])
def test_the_upper_bound_counts_the_jobs_past_the_cut_off(servers, load, tolerance):
    """With free power every server stays on, and the cost is that of the endless M/M/c queue."""
    rate = Fraction(load)
    waits = rate**servers / math.factorial(servers) * servers / (servers - rate)
    erlang_c = waits / (waits + sum(rate**k / math.factorial(k) for k in range(servers)))
    farm = mf.Farm(servers=servers, arrival_rate=load, setup_rate=1, tick=1)
    low, high = mf.solve(farm, beta=0, tolerance=tolerance).cost_bounds
    assert low <= 1 + erlang_c / (servers - rate) <= high


@pytest.mark.parametrize("rate", [0.1, 7])
def test_the_any_clock_bound_of_one_server_in_other_units(rate):
    """With instant setups it waits for n jobs, and pays for one start in each cycle."""
    load, beta, setup, switch_cost = 0.4, 20.0, 0.5, 3.0
    starts = load * (1 - load) * (beta * setup + switch_cost)
    instant = min(1 / (1 - load) + (n - 1) / 2 / load + starts / n for n in range(1, 50))
    times = {"service_rate": rate, "setup_rate": rate / setup, "tick": setup / rate}
    farm = mf.Farm(servers=1, arrival_rate=load * rate, **times)
    bound = mf.solve(farm, beta=beta / rate, switch_cost=switch_cost / rate**2).any_clock_bound
    assert instant * (1 - 1e-5) <= bound * rate <= instant


def test_the_any_clock_bound_holds_for_poor_values(monkeypatch):
    """It checks the values that it is given, so those of dearer setups must give a true bound."""
    farm, solver = mf.Farm(servers=3, arrival_rate=1, setup_rate=1, tick=1), _bounds.optimum
    instant = mf.solve(farm, beta=3).any_clock_bound

    def spoilt(fast, *limits):
        return solver(fast._replace(idle_cost=2 * fast.idle_cost), *limits)

    monkeypatch.setattr(_bounds, "optimum", spoilt)
    assert mf.solve(farm, beta=3).any_clock_bound <= instant


def test_the_any_clock_bound_falls_back_to_one_service_time(monkeypatch):
    def refuse(*_):
        raise mf.SizeLimitError("too large")

    monkeypatch.setattr(_bounds, "optimum", refuse)
    farm = mf.Farm(servers=2, arrival_rate=4, service_rate=4, setup_rate=1, tick=1)
    assert mf.solve(farm, beta=1).any_clock_bound == 0.25
