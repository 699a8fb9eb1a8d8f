import dataclasses

import mpmath
import numpy as np
import pytest
from helpers import (
    PAPER,
    REFERENCE,
    SMALL,
    brute_force,
    explore,
    farms,
    log_uniform,
    means,
    stationary,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpfarm as mf
from mdpfarm.policies import BulkSetup, StaggeredThreshold, Static, Thresholds

QUICK = farms(loads=(0.05, 0.7), setup_rates=(0.3, 10))


@pytest.mark.parametrize("entry", REFERENCE["policies"], ids=lambda entry: entry["policy"])
def test_reference_policies(entry):
    metrics = mf.evaluate(
        mf.Farm(**entry["farm"]), entry["policy"], variance="var_response_time" in entry
    )
    for name in entry.keys() - {"farm", "policy"}:
        assert getattr(metrics, name) == pytest.approx(entry[name], rel=1e-10)


@settings(max_examples=40)
@given(QUICK, st.integers(0, 5), st.integers(1, 4), st.booleans())
def test_families_match_the_papers_definitions(farm, static, k, bulk):
    static = min(static, farm.servers)

    def setups(i, j):
        wanted = max(max(j - static, 0) // k - (i - static), 0)
        return min(farm.servers * wanted if bulk else wanted, farm.servers - i)

    expected = brute_force(farm, lambda i, j: i > max(j, static), setups, (static, 0), 500)
    policy = (BulkSetup if bulk else StaggeredThreshold)(static=static, k=k)
    assert means(mf.evaluate(farm, policy)) == pytest.approx(expected, rel=1e-8, abs=1e-10)


@pytest.mark.slow
@settings(max_examples=80)
@given(QUICK, st.data())
def test_general_thresholds_match_a_sparse_solve(farm, data):
    """Includes tied turn-offs, turn-offs of busy servers, and setups that are undone at once."""
    size = farm.servers
    off = sorted(data.draw(st.lists(st.integers(-1, 7), min_size=size, max_size=size)))
    on = [
        sorted(data.draw(st.lists(st.integers(0, 12), min_size=1, max_size=size - i)))
        for i in range(size)
    ]
    expected = brute_force(
        farm, lambda i, j: j <= off[i - 1], lambda i, j: sum(j >= t for t in on[i]), (size, 20), 600
    )
    metrics = mf.evaluate(farm, Thresholds(turn_on=on, turn_off=off))
    assert means(metrics) == pytest.approx(expected, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(("servers", "load"), [(1, 0.3), (58, 50), (1000, 999), (10_000, 9900)])
def test_static_is_erlang_c(servers, load):
    with mpmath.workdps(30):
        last = mpmath.mpf(load) ** servers / mpmath.factorial(servers) * servers / (servers - load)
        rest = mpmath.exp(load) * mpmath.gammainc(servers, load, regularized=True)
        expected = 1 + last / (last + rest) / (servers - load)
    metrics = mf.evaluate(
        mf.Farm(servers=servers + 3, arrival_rate=load, setup_rate=1), Static(servers)
    )
    assert metrics.mean_response_time == pytest.approx(float(expected), rel=1e-12)
    assert metrics.mean_idle == pytest.approx(servers - load, rel=1e-10)


def test_rows_that_span_more_than_a_double():
    """One server can't keep up, so its row grows as 1.5^j, up to 1e880."""
    farm, threshold = mf.Farm(servers=2, arrival_rate=1.5, setup_rate=1), 5000
    metrics = mf.evaluate(farm, Thresholds(turn_on=[0, threshold], turn_off=[-1, 1]))
    assert metrics.mean_jobs == pytest.approx(threshold / 2, rel=0.002)  # a sawtooth
    assert metrics.switch_rate == pytest.approx(1 / (4 * threshold), rel=0.002)


def test_a_law_beyond_double_precision_raises():
    farm = mf.Farm(servers=1100, arrival_rate=900, setup_rate=1)
    policy = Thresholds(turn_on=[0] * 1099 + [9000], turn_off=[-1] * 1099 + [0])
    with pytest.raises(mf.ConvergenceError, match="server 1100"):
        mf.evaluate(farm, policy)


def test_optimal_stands_for_the_solution():
    assert means(mf.evaluate(SMALL, "optimal", beta=10)) == pytest.approx(
        means(mf.solve(SMALL, beta=10).metrics), rel=1e-12
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Static(2), "at least 3 servers"),
        (Static(5), "the farm has 4"),
        (BulkSetup(static=5, k=1), "the farm has 4"),
        (Thresholds(turn_on=[1], turn_off=[0]), "thresholds for 1 servers"),
        (Thresholds(turn_on=[1, 2, None, 4], turn_off=[0, 1, 2, 3]), "without bound"),
        (Thresholds(turn_on=[1, 2, 3, 4], turn_off=[0, 2, 1, 3]), "rising order"),
        (Thresholds(turn_on=[1, 2, 3, None], turn_off=[-1] * 4), "neither starts nor stops"),
        ("reserve:static=2,block=3,upper=5,lower=1", "block of at most 2"),
        ("reserve:static=2,upper=5,lower=5", "Make upper the greater"),
        ("sleep:sleepers=5,wake-rate=1", "at most 4"),
        ("delayed-off:delay=-1", "delay -1"),
        ("setup:k=1", "unknown setup parameter 'k'"),
        (7, "not a policy"),
    ],
)
def test_policies_that_do_not_fit(policy, message):
    with pytest.raises(mf.InputError, match=message):
        mf.evaluate(SMALL, policy)


def test_huge_thresholds_are_refused():
    with pytest.raises(mf.SizeLimitError, match="GB"):
        mf.evaluate(PAPER, BulkSetup(static=0, k=10**9))


def test_action():
    policy = StaggeredThreshold(static=1, k=2)
    actions = [policy.action(SMALL, servers_on=2, jobs=jobs) for jobs in range(10)]
    assert actions == [-1, -1, 0, 0, 0, 1, 1, 2, 2, 2]
    assert policy.action(SMALL, servers_on=4, jobs=0) == -3


@pytest.mark.slow
@pytest.mark.parametrize("servers", [1, 2, 10, 100, 1000, 10_000])
def test_one_at_a_time_adds_the_mean_setup_time(servers):
    farm = mf.Farm(servers=servers, arrival_rate=0.9 * servers, setup_rate=0.3)
    expected = mf.formulas.mmc_response_time(farm) + 1 / 0.3
    assert mf.evaluate(farm, "one-at-a-time").mean_response_time == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.slow
@settings(max_examples=40)
@given(QUICK, log_uniform(0.01, 1000))
def test_delayed_off_matches_a_sparse_solve(farm, delay):
    def moves(state):
        i, j = state
        yield (i, min(j + 1, 500)), farm.arrival_rate
        yield (i, j - 1), min(i, j) * farm.service_rate
        yield (i + 1, j), (min(j, farm.servers) - i) * farm.setup_rate
        yield (i - 1, j), (i - j) / delay

    states, generator = explore((0, 0), moves)
    counts = [(j, max(i - j, 0), max(min(j, farm.servers) - i, 0)) for i, j in states]
    metrics = mf.evaluate(farm, mf.policies.DelayedOff(delay=delay))
    assert means(metrics) == pytest.approx(stationary(generator) @ counts, rel=1e-8)


def test_delayed_off_runs_from_setup_to_always_on():
    farm = mf.Farm(servers=300, arrival_rate=280, setup_rate=0.1)
    for delay, limit in (0, "setup"), (1e-12, "setup"), (1e12, "always-on"):
        assert means(mf.evaluate(farm, f"delayed-off:delay={delay}")) == pytest.approx(
            means(mf.evaluate(farm, limit)), rel=1e-7, abs=1e-7
        )


def test_sleepers_are_servers_with_a_faster_setup():
    farm = dataclasses.replace(SMALL, sleep_power=0.1)
    asleep = mf.evaluate(farm, "sleep:sleepers=4,wake-rate=2")
    quick = mf.evaluate(dataclasses.replace(farm, setup_rate=2), "setup")
    assert (*means(asleep), asleep.switch_rate) == pytest.approx((*means(quick), quick.switch_rate))
    assert asleep.mean_sleeping == pytest.approx(4 - 2 - quick.mean_setup)
    assert asleep.mean_power == pytest.approx(quick.mean_power + 0.1 * asleep.mean_sleeping)


@pytest.mark.parametrize(
    ("static", "block", "upper", "lower"), [(1, 2, 6, 2), (0, 4, 3, 0), (2, 1, 9, 7)]
)
def test_reserve_block_matches_a_sparse_solve(static, block, upper, lower):
    def setups(i, j):
        return (static + block - i) * (j >= upper or i > static)

    expected = brute_force(SMALL, lambda i, j: i > static and j <= lower, setups, (static, 0), 900)
    policy = mf.policies.ReserveBlock(static=static, block=block, upper=upper, lower=lower)
    assert means(mf.evaluate(SMALL, policy)) == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_correction_the_staggered_recursion_must_count_jobs():
    """The paper's H earns i in place of j before the chain repeats, here at 1 + 3 * 2 jobs."""
    policy = StaggeredThreshold(static=1, k=2)
    law = mf.distributions(SMALL, policy).states(400)
    on, jobs = np.indices(law.shape)

    def setups(i, j):
        return max(min((j - 1) // 2 - (i - 1), 4 - i), 0)

    true = brute_force(SMALL, lambda i, j: i > max(j, 1), setups, (1, 0), 400)[0]
    assert (law * jobs).sum() == pytest.approx(true, rel=1e-9)
    assert (law * np.where(jobs < 7, on, jobs)).sum() < true - 0.5
