import dataclasses
import itertools

import numpy as np
import pytest
from helpers import SMALL

import mdpfarm as mf
from mdpfarm._engines import metrics_of
from mdpfarm._model import Prices
from mdpfarm._support import SizeLimitError
from mdpfarm._tuning import _family_searches, _trials
from mdpfarm._tuning._bounds import Bound, Bounds, boxes_of
from mdpfarm._tuning._goals import Goal, mean_power
from mdpfarm.policies import BulkSetup, ReserveBlock, StaggeredThreshold, Static, Thresholds

FIVE = mf.Farm(servers=5, arrival_rate=2.3, setup_rate=0.13)


def random_farm(rng, servers):
    slots, rate = int(rng.choice([1, 1, 2])), rng.choice([1, 0.2, 7])
    return mf.Farm(
        servers=servers,
        arrival_rate=rng.uniform(0.15, 0.8) * servers * slots * rate,
        service_rate=rate,
        setup_rate=10 ** rng.uniform(-1.3, 0.7) * rate,
        idle_power=rng.uniform(0.2, 1),
        setup_power=rng.choice([0, 1, 2]),
        slots=slots,
        max_starting=int(rng.choice([1, servers, servers])),
    )


def members(farm, most):
    sizes = range(farm.servers + 1)
    stable = [size for size in sizes if size > farm.offered_load]
    pairs = list(itertools.product(sizes, range(1, 2 * most)))
    return {
        "static": [Static(size) for size in stable],
        "bulk": [BulkSetup(static=static, k=k) for static, k in pairs],
        "staggered": [StaggeredThreshold(static=static, k=k) for static, k in pairs],
        "reserve": [
            ReserveBlock(static=static, block=top - static, lower=lower, upper=upper)
            for top in stable
            for static in range(top)
            for lower, upper in itertools.combinations(range(most), 2)
        ],
    }


def random_limit(rng, farm):
    return mf.evaluate(farm, "always-on").mean_response_time * (1 + 10 ** rng.uniform(-1.3, 0.4))


def test_reserve_on_five_servers():
    best = mf.tune(FIVE, "reserve", beta=11)
    assert best.cost == pytest.approx(6.4322164, abs=1e-7)
    assert best.search.proven


def test_a_limit_on_two_servers():
    farm = mf.Farm(servers=2, arrival_rate=0.8, setup_rate=0.3, setup_power=0)
    best = mf.optimize(farm, max_response_time=2.976)
    assert best.cost == pytest.approx(0.947974, abs=1e-6)
    assert best.proven_among_thresholds
    assert not best.proven


@pytest.mark.parametrize("seed", range(4))
def test_families_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    farm = random_farm(rng, 2 + seed % 3)
    beta, limit = 10 ** rng.uniform(-0.5, 1.3) / farm.arrival_rate, random_limit(rng, farm)
    for family, policies in members(farm, 20).items():
        every = [metrics_of(farm, policy) for policy in policies]
        for goal, costs in [
            ({"beta": beta, "switch_cost": 1}, [m.cost(beta=beta, switch_cost=1) for m in every]),
            ({"cost": "erp"}, [m.mean_response_time * m.mean_power for m in every]),
            (
                {"max_response_time": limit},
                [m.mean_power for m in every if m.mean_response_time <= limit],
            ),
        ]:
            best = mf.tune(farm, family, **goal)
            assert best.search.proven
            assert best.cost <= min(costs) * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_optimize_under_a_limit_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    farm = random_farm(rng, 2)
    limit = random_limit(rng, farm)
    every = [
        metrics_of(farm, Thresholds(turn_on=on, turn_off=off))
        for on in itertools.product(range(7), range(14))
        for off in itertools.combinations_with_replacement(range(-1, 5), 2)
    ]
    best = mf.optimize(farm, max_response_time=limit)
    assert best.proven_among_thresholds
    least = min(one.mean_power for one in every if one.mean_response_time <= limit)
    assert best.cost <= least * (1 + 1e-8)


@pytest.mark.parametrize("family", ["bulk", "staggered", "reserve", "thresholds"])
def test_a_bound_holds_for_its_box_and_is_exact_for_one_policy(family):
    rng = np.random.default_rng(1)
    for _ in range(12):
        farm = random_farm(rng, 3)
        prices = Prices(rng.uniform(0, 5) / farm.arrival_rate, 0.5)
        box = rng.choice(boxes_of(family, farm))
        path = [box]
        while box.low != box.high:
            halves = box.halves()
            path.append(box := halves[-1 if rng.random() < 0.3 and max(box.low) < 20 else 0])
        metrics = metrics_of(farm, box.member(*box.low))
        limited = Goal(mean_power, metrics.mean_response_time)
        for goal, linear in (
            (limited, None),
            (Goal(mf.ProductCost()), None),
            (Goal(prices.cost), prices),
        ):
            cost, bounds = goal.value(metrics), Bounds(farm, goal, linear)
            scores = [bounds(one, Bound(), 3 * cost).score for one in path]
            assert max(scores) <= cost * (1 + 1e-10)
        # A far higher target moves the relaxation's cut-off out of reach.
        assert bounds(box, Bound(), 100 * cost).score == pytest.approx(cost, rel=1e-7)


def test_nothing_is_proven_when_the_work_runs_out(monkeypatch):
    monkeypatch.setattr(_family_searches, "_MOST_WORK", 20_000)
    assert not mf.tune(FIVE, "reserve", beta=11).search.proven
    assert not mf.optimize(SMALL, max_response_time=2).proven_among_thresholds


@pytest.mark.parametrize("family", ["bulk", "sleep"])
def test_nothing_is_proven_when_the_best_member_is_skipped(monkeypatch, family):
    best = mf.tune(FIVE, family, beta=11, wake_rate=1)

    def failing(farm, policy, screening):
        if policy == best.policy:
            raise SizeLimitError("too large")
        return metrics_of(farm, policy, screening=screening)

    monkeypatch.setattr(_trials, "metrics_of", failing)
    assert best.search.proven
    assert not mf.tune(FIVE, family, beta=11, wake_rate=1).search.proven


def test_without_a_bound_only_finite_families_are_proven():
    def cost(metrics):
        return metrics.cost(beta=11)

    best = mf.tune(FIVE, "reserve", cost=cost)
    assert (best.cost, best.search.proven) == (pytest.approx(6.4322164), False)
    assert mf.tune(FIVE, "static", cost=cost).search.proven
    assert not mf.tune(FIVE, "delayed-off").search.proven
    assert not mf.tune(dataclasses.replace(SMALL, cancel=False), "bulk").search.proven


def test_a_large_reserve_is_retuned_at_neighbouring_sizes():
    farm = mf.Farm(servers=40, arrival_rate=17.5, setup_rate=0.5)
    best = mf.tune(farm, "reserve", max_response_time=1.3)
    assert not best.search.proven
    assert best.cost <= mf.tune(farm, "static", max_response_time=1.3).cost
    for step in -1, 0, 1:
        for lower, upper in itertools.combinations(range(10, 40), 2):
            near = dataclasses.replace(
                best.policy, static=best.policy.static + step, lower=lower, upper=upper
            )
            metrics = metrics_of(farm, near)
            assert metrics.mean_response_time > 1.3 or metrics.mean_power >= best.cost * (1 - 1e-8)
