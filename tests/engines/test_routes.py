"""One farm, sent through every route that must give the same numbers."""

import dataclasses

import pytest
from helpers import farms, log_uniform, means
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpfarm as mf
from mdpfarm._engines._choice import metrics_of

STEADY = mf.MarkovModulated.two_phase(low=1, high=1, low_time=1, high_time=1)
FARMS = farms(most_servers=5, loads=(0.1, 0.7), setup_rates=(0.2, 10))


def disguises(farm):
    """The same farm, described with options that change nothing."""
    nothing = {"slots": 1, "max_starting": farm.servers}
    changes = nothing, {"phases": STEADY}, nothing | {"phases": STEADY}
    return [dataclasses.replace(farm, **change) for change in changes]


@settings(max_examples=6, derandomize=True)
@given(FARMS, log_uniform(0.2, 10), st.sampled_from([0, 0.5]))
def test_every_route_to_the_optimum_agrees(farm, price, switch_cost):
    prices = {"beta": price / farm.arrival_rate, "switch_cost": switch_cost}
    exact = mf.solve(farm, method="exact", **prices)
    grown = mf.solve(farm, method="policy-iteration", **prices)
    routes = [(one, {}) for one in disguises(farm)]
    routes += [(farm, {"method": "modified-policy-iteration"})]
    routes += [(one, {"max_jobs": 2 * grown.max_jobs}) for one in (farm, disguises(farm)[1])]
    for one, best in [(farm, grown), *((f, mf.solve(f, **how, **prices)) for f, how in routes)]:
        assert best.cost == pytest.approx(exact.cost, rel=1e-8)
        assert best.cost_bounds[0] <= exact.cost * (1 + 1e-10)
        assert best.cost_bounds[1] >= exact.cost * (1 - 1e-10)
        if best.max_jobs != 2 * grown.max_jobs:  # A given cut-off bends the actions next to it.
            assert mf.evaluate(one, best.policy).cost(**prices) == pytest.approx(exact.cost, 1e-8)


@pytest.mark.slow
@settings(max_examples=20, derandomize=True)
@given(farms(most_servers=40, loads=(0.1, 0.8)), st.data())
def test_every_route_to_a_policy_agrees(farm, data):
    static = data.draw(st.integers(0, farm.servers - 1))
    upper = data.draw(st.integers(farm.servers + 1, 300))
    lower = data.draw(st.integers(0, static))
    family = (
        f"reserve:static={static},upper={upper},lower={lower}",
        f"bulk:static={static},k={upper}",
    )
    policy = mf.policies.parse(data.draw(st.sampled_from([*family, "setup"])))
    exact = pytest.approx(means(mf.evaluate(farm, policy)), rel=1e-8, abs=1e-9)
    for one in disguises(farm):
        assert means(mf.evaluate(one, policy)) == exact
        assert means(metrics_of(one, policy, screening=True)) == pytest.approx(
            exact.expected, rel=1e-5, abs=1e-6
        )
