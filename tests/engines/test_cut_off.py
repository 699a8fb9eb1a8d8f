import itertools

import numpy as np
import pytest
from helpers import PAPER, REFERENCE, SMALL, farms, log_uniform, means
from hypothesis import given, settings

import mdpfarm as mf
from mdpfarm._engines._declared import Grid, Table
from mdpfarm._engines._declared._bellman import step
from mdpfarm._engines._farm import ListedFarm, _engine, _long_steps
from mdpfarm._engines._farm._model import uniformization_rate
from mdpfarm._model import Prices

METHODS = ["policy-iteration", "value-iteration", "linear-program"]


def test_the_mdp_is_appendix_a():
    farm = mf.Farm(servers=3, arrival_rate=1.3, service_rate=0.7, setup_rate=2, setup_power=1.4)
    mdp, rate = mf.mdp.farm_mdp(farm, max_jobs=5, beta=0.9), 1.3 + 3 * 2
    matrix = mdp.transitions.toarray().reshape(4, 6, 4, 4, 6)
    for i, j, wanted in itertools.product(range(4), range(6), range(4)):
        on, setups = min(i, wanted), max(wanted - i, 0)
        expected = np.zeros((5, 6))
        expected[on, min(j + 1, 5)] += 1.3 / rate
        expected[on, j - 1] += min(on, j) * 0.7 / rate
        expected[i + 1, j] += setups * 2 / rate
        expected[on, j] += 1 - expected.sum()
        assert matrix[i, j, wanted] == pytest.approx(expected[:4])
        cost = j / 1.3 + 0.9 * (max(on - j, 0) * 0.6 + setups * 1.4)
        assert mdp.costs[(i * 6 + j) * 4 + wanted] == pytest.approx(cost)


BURSTS = mf.MarkovModulated.two_phase(low=1, high=2, low_time=40, high_time=10)


@pytest.mark.parametrize("setup_rate", [0.2, 4])
@pytest.mark.parametrize(
    "change", [{"cancel": False}, {"sleep_wake_rate": 2, "phases": BURSTS}], ids=str
)
def test_a_sweep_is_a_bellman_step_over_all_listed_actions(setup_rate, change):
    farm = mf.Farm(servers=6, arrival_rate=3, setup_rate=setup_rate, **change)
    listed, rate = ListedFarm(farm, Prices(0.7, 0), 20, 0), uniformization_rate(farm)
    values = np.random.default_rng(1).normal(scale=30, size=(len(listed.lines), 21))
    swept = values.ravel() / rate
    equation = Table(Grid(listed.model, {"jobs": 20})).equation
    step(equation, swept, np.empty(len(swept), np.int16), 0.0, rate, 1)
    stepped = listed.listing().mdp.bellman_step(values[listed.lines].ravel())[0]
    stepped = stepped.reshape(values.shape)[listed.places].ravel()
    assert rate * swept == pytest.approx(stepped - stepped[0])


SLOW_SETUPS = mf.Farm(servers=12, arrival_rate=6, setup_rate=0.05)


def test_long_steps_reach_the_same_optimum_in_far_fewer_sweeps(monkeypatch):
    keys = {"method": "value-iteration", "max_jobs": 300}
    long, exact = mf.solve(SLOW_SETUPS, **keys), mf.solve(SLOW_SETUPS)
    monkeypatch.setattr(_engine, "long_steps", lambda *_: (None, 0))
    short = mf.solve(SLOW_SETUPS, **keys)
    assert long.policy == short.policy == exact.policy
    assert means(long.metrics) == pytest.approx(means(exact.metrics), rel=1e-9)
    assert 10 * long.iterations < short.iterations


def test_ordinary_sweeps_finish_where_long_steps_stall(monkeypatch):
    true_sweeps = _long_steps._sweeps
    monkeypatch.setattr(
        _long_steps, "_sweeps", lambda farm, *rest: true_sweeps(farm._replace(idle_cost=0.0), *rest)
    )
    best = mf.solve(SLOW_SETUPS, method="value-iteration", max_jobs=300, max_iterations=100_000)
    assert best.cost == pytest.approx(mf.solve(SLOW_SETUPS).cost, rel=1e-8)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("entry", REFERENCE["optima"][:7], ids=lambda entry: f"{entry['cost']:.4f}")
def test_reference_optima_with_a_growing_cut_off(entry, method):
    best = mf.solve(mf.Farm(**entry["farm"]), beta=entry["beta"], method=method)
    assert best.cost == pytest.approx(entry["cost"], rel=1e-8)
    assert best.metrics.mean_idle == pytest.approx(entry["mean_idle"], rel=1e-8)
    assert (best.turn_on, best.turn_off) == (entry["turn_on"], entry["turn_off"])
    assert best.edge_mass < 1e-10


@pytest.mark.slow
@settings(max_examples=25)
@given(farms(most_servers=4, loads=(0.05, 0.7), setup_rates=(0.3, 10)), log_uniform(0.1, 20))
def test_all_methods_agree(farm, price):
    exact = mf.solve(farm, beta=price / farm.arrival_rate)
    for method in METHODS:
        other = mf.solve(farm, beta=exact.beta, method=method)
        assert other.cost == pytest.approx(exact.cost, rel=1e-8)
        assert mf.evaluate(farm, other.policy).cost(beta=exact.beta) == pytest.approx(exact.cost)
        assert means(other.metrics) == pytest.approx(means(exact.metrics), abs=1e-5)
        assert other.servers_on == pytest.approx(exact.servers_on, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("max_jobs", "cost"), [(3, 1.5), (10, 3.76190), (20, 5.57860)])
def test_a_low_cut_off_warns(method, max_jobs, cost):
    """At 3 jobs the best policy turns everything off and stays full, at cost 3 / 2."""
    with pytest.warns(mf.CutOffWarning, match="unbounded queue costs 5.7350903"):
        best = mf.solve(SMALL, beta=10, max_jobs=max_jobs, method=method)
    assert best.cost == pytest.approx(cost, abs=1e-5)
    assert best.turn_on[-1] is None
    assert best.metrics.mean_busy == pytest.approx(2 * (1 - best.edge_mass))


def test_a_roomy_cut_off_is_silent():
    best = mf.solve(SMALL, beta=10, max_jobs=150)
    assert (best.method, best.warnings, best.max_jobs) == ("policy-iteration", (), 150)


def test_generic_value_iteration_solves_the_farm():
    farm = mf.Farm(servers=3, arrival_rate=3, service_rate=2, setup_rate=1)
    found = mf.mdp.relative_value_iteration(mf.mdp.farm_mdp(farm, max_jobs=80, beta=2))
    assert found.cost == pytest.approx(mf.solve(farm, beta=2).cost, rel=1e-8)


def test_limits():
    with pytest.raises(mf.SizeLimitError, match="linear program"):
        mf.solve(PAPER, method="linear-program")
    with pytest.raises(mf.SizeLimitError, match="GB"):
        mf.solve(PAPER, max_jobs=10**7)
    with pytest.raises(mf.ConvergenceError, match="100 sweeps"):
        mf.solve(SMALL, method="value-iteration", max_iterations=100)


RICHER = {
    "no-cancel": {"servers": 8, "arrival_rate": 4, "cancel": False},
    "bursts": {"servers": 8, "arrival_rate": 4, "phases": BURSTS},
    "sleep": {"servers": 8, "arrival_rate": 4, "sleep_wake_rate": 1, "sleep_power": 0.1},
    "all": {"servers": 8, "arrival_rate": 6, "slots": 2, "max_starting": 3, "phases": BURSTS},
}


@pytest.mark.parametrize("keys", RICHER.values(), ids=RICHER)
def test_policy_iteration_and_sweeps_find_the_same_table(keys):
    farm = mf.Farm(setup_rate=0.1, **keys)
    best, swept = mf.solve(farm), mf.solve(farm, method="value-iteration")
    assert best.policy == swept.policy == mf.policies.Table(lines=best.policy.lines)
    assert best.cost == pytest.approx(swept.cost, rel=1e-10)
    exact = mf.evaluate(farm, best.policy)
    assert best.metrics.to_dict() == pytest.approx(exact.to_dict(), rel=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"servers": 12, "arrival_rate": 8, "setup_rate": 0.01, "sleep_wake_rate": 1},
        {
            "servers": 8,
            "arrival_rate": 7.2,
            "setup_rate": 0.02,
            "sleep_wake_rate": 1000,
            "sleep_power": 0.1,
        },
    ],
)
def test_slow_setups_with_a_sleep_state(keys):
    best = mf.solve(farm := mf.Farm(**keys))
    assert mf.evaluate(farm, best.policy).cost(beta=best.beta) == pytest.approx(best.cost, rel=1e-9)


def test_a_farm_is_solved_within_the_size_limit_or_refused(monkeypatch):
    farm = mf.Farm(servers=20, arrival_rate=10, setup_rate=0.1, cancel=False)
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.02")
    assert mf.solve(farm).cost > 1
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.002")
    with pytest.raises(mf.SizeLimitError, match="GB of memory"):
        mf.solve(farm)


@pytest.mark.parametrize("change", [{}, {"cancel": False}, {"phases": BURSTS, "max_starting": 2}])
def test_a_rule_is_evaluated_like_the_policy_that_it_spells_out(change):
    def on_demand(farm, s):
        wanted = np.minimum(s.jobs, farm.servers)
        return {"stop": s.on > wanted, "setups": wanted - s.on}

    farm = mf.Farm(servers=5, arrival_rate=2, setup_rate=0.3, **change)
    found = _engine.farm_metrics(farm, mf.models.Family(on_demand)(), False)
    assert means(found) == pytest.approx(means(mf.evaluate(farm, "setup")), rel=1e-9)
