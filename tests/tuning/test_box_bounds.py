"""What a proven search rests on: its boxes hold every member, and no bound is above a member."""

import dataclasses
import itertools

import pytest

import mdpfarm as mf
from mdpfarm._engines import metrics_of
from mdpfarm._model import Prices, scaled
from mdpfarm._tuning import _family_searches
from mdpfarm._tuning._bounds import Bound, Bounds, boxes_of, relaxed
from mdpfarm._tuning._goals import Goal, mean_power
from mdpfarm._tuning._trials import Trials
from mdpfarm.policies import BulkSetup, ReserveBlock

FARM = mf.Farm(servers=2, arrival_rate=0.6, setup_rate=0.5)


def points(box, most):
    """The members with no parameter above `most`, found by halving."""
    if max(box.low) > most:
        return []
    if box.low == box.high:
        return [box.member(*box.low)]
    return [member for half in box.halves() for member in points(half, most)]


def test_halving_reaches_every_reserve_policy_once():
    found = [member for box in boxes_of("reserve", FARM) for member in points(box, 9)]
    wanted = {
        ReserveBlock(static=static, block=top - static, lower=lower, upper=upper)
        for static, top in itertools.combinations(range(3), 2)
        for lower, upper in itertools.combinations(range(10), 2)
    }
    assert (set(found), len(found)) == (wanted, len(wanted))


@pytest.mark.parametrize("beta", [0.3, 30])
@pytest.mark.parametrize("family", ["bulk", "reserve"])
def test_a_box_is_bounded_below_its_best_member(family, beta):
    prices = Prices(beta, 0.0)
    for box in boxes_of(family, FARM):
        every = [metrics_of(FARM, member) for member in points(box, 6)]
        best = min(every, key=prices.cost)
        limit = best.mean_response_time
        for goal, linear in [
            (Goal(prices.cost), prices),
            (Goal(mean_power, limit), None),
            (Goal(mf.ProductCost()), None),
        ]:
            least = min(map(goal.value, [best] if goal.limit else every))
            for enough in 1.001 * least, 1.5 * least:
                assert Bounds(FARM, goal, linear)(box, Bound(), enough).score <= least * (1 + 1e-10)


def test_a_box_is_bounded_below_a_member_that_turns_off_early():
    farm, prices = mf.Farm(servers=2, arrival_rate=1.2, setup_rate=20), Prices(3.0, 0.0)
    (box,) = (box for box in boxes_of("reserve", farm) if box.rows == (1, 2))
    cost = prices.cost(metrics_of(farm, ReserveBlock(static=1, block=1, lower=1, upper=2)))
    assert Bounds(farm, Goal(prices.cost), prices)(box, Bound(), 2 * cost).score <= cost


@pytest.mark.parametrize("last", [1, 2, 4, 8])
@pytest.mark.parametrize("k", [1, 3, 9])
@pytest.mark.parametrize(("beta", "setup_rate"), [(0.3, 5), (100, 0.1)])
def test_the_relaxation_is_a_bound_wherever_it_is_cut_off(last, k, beta, setup_rate):
    farm, prices = dataclasses.replace(FARM, setup_rate=setup_rate), Prices(beta, 0.0)
    for static in range(3):
        policy = BulkSetup(static=static, k=k)
        rules, cost = policy._rules(farm), prices.cost(metrics_of(farm, policy))
        assert relaxed(scaled(farm, prices), rules, rules, (static, 2), last, 1e9).bound <= cost


def test_the_plain_relaxation_bounds_no_other_farm_or_goal():
    """Servers that wake from sleep beat it, and a median can be far below the mean."""
    box, prices = boxes_of("bulk", FARM)[0], Prices(1.0, 0.0)
    sleepy = dataclasses.replace(FARM, sleep_wake_rate=50)
    assert Bounds(sleepy, Goal(prices.cost), prices)(box, Bound(), 9.0) == Bound()
    assert Bounds(FARM, Goal(mean_power, 1.0, 50), None)(box, Bound(), 9.0) == Bound()


def test_a_proof_does_not_pass_over_a_slightly_better_member():
    farm = mf.Farm(servers=1, arrival_rate=0.5, setup_rate=0.5, setup_power=0.01)
    prices = Prices(100.0, 30.0)
    trials = Trials(farm, Goal(prices.cost))
    every = [ReserveBlock(static=0, block=1, lower=0, upper=upper) for upper in range(1, 9)]
    best, second = sorted(every, key=trials)[:2]
    # Choose the switch cost that leaves the two a millionth apart.
    a, b = (metrics_of(farm, policy) for policy in (best, second))
    gap = trials(second) - trials(best) * (1 + 1e-6)
    slope = a.cost(beta=100, switch_cost=31) - b.cost(beta=100, switch_cost=31)
    slope += trials(second) - trials(best)
    prices = Prices(100.0, 30.0 + gap / slope)
    trials = Trials(farm, Goal(prices.cost))
    assert 1e-7 < trials(second) / trials(best) - 1 < 1e-5
    assert _family_searches.branch_and_bound(trials, "reserve", second, prices) == (best, True)


def test_nothing_is_proven_if_a_range_is_given_up_as_too_high(monkeypatch):
    assert mf.tune(FARM, "bulk", beta=30).search.proven
    monkeypatch.setattr(_family_searches, "_HIGHEST_THRESHOLD", 0)
    assert not mf.tune(FARM, "bulk", beta=30).search.proven
