import pytest
from hypothesis import given, settings
from support import PAPER, SMALL, farms, log_uniform

import mdpfarm as mf
from mdpfarm.exact._evaluate import screening_metrics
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
    rough, exact = screening_metrics(PAPER, policy._rules(PAPER)), mf.evaluate(PAPER, policy)
    assert rough.to_dict() == pytest.approx(exact.to_dict(), rel=1e-10)


def test_given_policies_are_ranked_with_the_families():
    result = mf.compare(SMALL, beta=10, policies=["bulk:static=0,k=1", "optimal", "always-on"])
    names = [one.name for one in result.families]
    assert names[0] == "optimal"
    assert names.count("always-on") == 1
    assert result.families[names.index("bulk:static=0,k=1")].search is None
