"""Seeded random farms on a clock: costs against Erlang C, and against their own saved policy."""

from fractions import Fraction

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._engines._clocked import _long_run


def seeds(quick, every):
    return [pytest.param(n, marks=[pytest.mark.slow] * (n >= quick)) for n in range(every)]


def erlang_jobs(servers, load):
    """The mean jobs of the M/M/c queue, in exact arithmetic."""
    load, blocked = Fraction(load), Fraction(1)
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    waits = servers * blocked / (servers - load * (1 - blocked))
    return float(load + waits * load / (servers - load))


def assert_follows_erlang(servers, utilization, tick, setup_ticks=1):
    """The policy is written with thresholds, so that no closed form is used for it."""
    load = servers * utilization
    farm = mf.Farm(servers=servers, arrival_rate=load, setup_rate=1 / tick / setup_ticks, tick=tick)
    metrics = mf.evaluate(farm, f"bulk:static={servers},k=2")
    assert metrics.mean_jobs == pytest.approx(erlang_jobs(servers, load), rel=1e-8)


@pytest.mark.parametrize(
    ("utilization", "tick"),
    [(0.95, 0.1), (0.5, 1e-9), (0.99, 1e-9), pytest.param(0.99, 1e3, marks=pytest.mark.slow)],
)
def test_one_server_always_on_is_the_mm1_queue(utilization, tick):
    assert_follows_erlang(1, utilization, tick)


@pytest.mark.parametrize("seed", seeds(10, 60))
def test_always_on_follows_erlang_at_any_tick(seed):
    rng = np.random.default_rng(seed)
    utilization, tick = 1 - 10 ** rng.uniform(-2, -0.05), 10 ** rng.uniform(-9, 3)
    assert_follows_erlang(int(rng.integers(1, 13)), utilization, tick, int(rng.integers(1, 4)))


def test_a_chain_too_slow_to_iterate_and_too_large_to_eliminate_is_refused(monkeypatch):
    monkeypatch.setattr(_long_run, "_MOST_ENTRIES", 0)
    with pytest.raises(mf.ConvergenceError, match="longer tick"):
        assert_follows_erlang(1, 0.5, 1e-9)


def test_iteration_alone_is_right_on_a_slow_queue(monkeypatch):
    monkeypatch.setattr(_long_run, "_MOST_ENTRIES", 0)
    assert_follows_erlang(1, 0.9, 0.1)


def assert_costs_what_its_policy_does(farm, beta, gigabytes, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setenv("MDPFARM_MAX_GB", str(gigabytes))
        best = mf.solve(farm, beta=beta)
    best.policy.save(tmp_path / "policy.json")
    metrics = mf.evaluate(farm, mf.policies.load(tmp_path / "policy.json"))
    # The tightest limits leave no room to evaluate a band's policy, so its cut-off still shows.
    assert metrics.cost(beta=beta) == pytest.approx(
        best.cost, rel=1e-8 if gigabytes > 0.0035 else 1e-7
    )
    assert best.cost_bounds[0] <= best.cost <= best.cost_bounds[1]


@pytest.mark.filterwarnings("ignore:the band of states reached the size limit")
@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize("seed", seeds(6, 100))
def test_an_optimum_costs_what_its_saved_policy_does(seed, tight, monkeypatch, tmp_path):
    rng = np.random.default_rng(seed)
    servers, tick = int(rng.integers(2, 10)), float(rng.choice([0.25, 1, 2]))
    curve = (servers * rng.uniform(0.05, 0.85, 3)).tolist()
    farm = mf.Farm(
        servers=servers,
        setup_rate=1 / tick / int(rng.integers(1, 3)),
        tick=tick,
        cancel=bool(rng.integers(2)),
        setup_power=float(rng.integers(2)),
        **(
            {"load_curve": curve, "load_step": 3 * tick} if seed % 2 else {"arrival_rate": curve[0]}
        ),
    )
    beta = 10 ** rng.uniform(-1.5, 1)
    for gigabytes in 0.002 * 1.5 ** np.arange(20) if tight else [2]:  # the least that is enough
        try:
            return assert_costs_what_its_policy_does(farm, beta, gigabytes, monkeypatch, tmp_path)
        except mf.SizeLimitError:
            continue
    pytest.fail("no limit was enough")


def test_a_cut_off_that_is_sometimes_met_does_not_change_likely_decisions(monkeypatch, tmp_path):
    traffic = {"load_curve": [3, 1.5, 7.5], "load_step": 6}
    farm = mf.Farm(servers=8, setup_rate=0.25, tick=2, cancel=False, setup_power=0, **traffic)
    assert_costs_what_its_policy_does(farm, 1.25, 0.004, monkeypatch, tmp_path)
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.004")
    assert mf.solve(farm, beta=1.25).cost == pytest.approx(1.9182175, rel=1e-6)


def test_with_free_power_no_job_waits():
    curve = [0.55, 0.183, 0.183, 0.367, 0.917]
    farm = mf.Farm(servers=22, setup_rate=1, tick=1, load_curve=curve, load_step=3)
    assert mf.solve(farm, beta=0).cost == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("prices", [{"beta": 1e9}, {"beta": 1e14}])
def test_prices_that_call_for_a_huge_queue_are_refused(prices):
    with pytest.raises(mf.SizeLimitError, match="smaller beta"):
        mf.solve(mf.Farm(servers=4, arrival_rate=1, setup_rate=1, tick=1), **prices)
