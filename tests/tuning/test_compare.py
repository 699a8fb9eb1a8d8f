import itertools

import numpy as np
import pytest
from helpers import PAPER, SMALL, farms, log_uniform
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpfarm as mf
from mdpfarm._engines import metrics_of
from mdpfarm.policies import BulkSetup, StaggeredThreshold, Static


def by_family(result):
    return {one.policy.family: one for one in result.families}


def test_the_papers_farm():
    result = mf.compare(PAPER, beta=0.02)
    found = by_family(result)
    assert found["static"].policy == Static(57)
    assert found["static"].cost == pytest.approx(1.1192101, abs=1e-7)
    assert result.optimum.cost < found["bulk"].cost <= 1.1187352
    assert found["bulk"].gap == pytest.approx(found["bulk"].cost / result.optimum.cost - 1)
    assert [one.cost for one in result.families] == sorted(one.cost for one in result.families)
    assert found["bulk"].search.ranges["k"][1] > found["bulk"].policy.k
    assert not found["bulk"].search.proven


@pytest.mark.slow
@settings(max_examples=20)
@given(farms(most_servers=24, setup_rates=(0.02, 30)), log_uniform(0.1, 30))
def test_the_search_finds_what_trying_everything_finds(farm, price):
    result = mf.compare(farm, beta=price / farm.arrival_rate)
    found, beta = by_family(result), result.optimum.beta
    sizes = range(farm.servers + 1)
    members = {
        "static": [Static(size) for size in sizes if size > farm.offered_load],
        "bulk": [BulkSetup(static=size, k=k) for size in sizes for k in range(1, 40)],
        "staggered": [StaggeredThreshold(static=size, k=k) for size in sizes for k in range(1, 40)],
    }
    for family, policies in members.items():
        least = min(mf.evaluate(farm, policy).cost(beta=beta) for policy in policies)
        assert result.optimum.cost_bounds[0] <= found[family].cost <= least * (1 + 1e-9)


@pytest.mark.parametrize("policy", [BulkSetup(static=0, k=9), StaggeredThreshold(static=57, k=200)])
def test_screening_agrees_with_the_exact_metrics(policy):
    rough, exact = metrics_of(PAPER, policy, screening=True), mf.evaluate(PAPER, policy)
    assert rough.to_dict() == pytest.approx(exact.to_dict(), rel=1e-10)


def test_given_policies_are_ranked_with_the_families():
    result = mf.compare(SMALL, beta=10, policies=["bulk:static=0,k=1", "optimal", "always-on"])
    names = [one.name for one in result.families]
    assert names[0] == "optimal"
    assert names.count("always-on") == 1
    assert result.families[names.index("bulk:static=0,k=1")].search is None


@settings(max_examples=20)
@given(farms(most_servers=12), log_uniform(0.1, 30), st.sampled_from([0, 0.5, 20]))
def test_no_family_on_the_same_hardware_beats_the_optimum(farm, price, switch_cost):
    prices = {"beta": price / farm.arrival_rate, "switch_cost": switch_cost}
    result = mf.compare(farm, **prices)
    assert len(result.families) == 8
    for one in result.families:
        assert one.cost == mf.evaluate(farm, one.name).cost(**prices)
        assert one.cost >= result.optimum.cost_bounds[0]


def test_sleep_needs_a_wake_rate_and_is_marked():
    assert "sleep" not in by_family(mf.compare(SMALL))
    sleep = by_family(mf.compare(SMALL, wake_rate=50))["sleep"]
    assert sleep.gap < 0
    assert not sleep.same_hardware


def test_the_other_families_are_tuned_as_well_as_by_brute_force():
    farm = mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5, sleep_power=0.3)
    found = by_family(mf.compare(farm, beta=2, wake_rate=2))
    members = {
        "delayed-off": [f"delayed-off:delay={delay}" for delay in np.geomspace(1e-3, 1e3, 200)],
        "sleep": [f"sleep:sleepers={count},wake-rate=2" for count in range(7)],
        "reserve": [
            f"reserve:static={static},block={total - static},upper={upper},lower={lower}"
            for total in (4, 5, 6)
            for static in range(total)
            for lower, upper in itertools.combinations(range(18), 2)
        ],
    }
    for family, policies in members.items():
        least = min(mf.evaluate(farm, policy).cost(beta=2) for policy in policies)
        assert found[family].cost <= least * (1 + 1e-4)


def test_tuning_under_any_cost():
    def cost(metrics):
        return metrics.mean_response_time * metrics.mean_power + 30 * metrics.switch_rate

    every = [BulkSetup(static=static, k=k) for static in range(5) for k in range(1, 60)]
    assert mf.tune(SMALL, "bulk", cost=cost).cost == min(cost(mf.evaluate(SMALL, p)) for p in every)


def test_tuning_under_a_percentile_limit():
    best = mf.tune(SMALL, "staggered", max_response_time=7, percentile=95)
    assert best.metrics.percentiles[95] <= 7
    every = (StaggeredThreshold(static=static, k=k) for static in range(5) for k in range(1, 12))
    results = [mf.evaluate(SMALL, policy, percentiles=[95]) for policy in every]
    assert best.cost <= min(one.mean_power for one in results if one.percentiles[95] <= 7)
    with pytest.raises(mf.InputError, match="no setup policy"):
        mf.tune(SMALL, "setup", max_response_time=2)
