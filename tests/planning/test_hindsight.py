"""The table of lateness and the schedule that knows the future, against brute force."""

import itertools

import numpy as np
import pytest

from mdpfarm import Farm
from mdpfarm._autoscalers import Start
from mdpfarm._planning._hindsight import cheapest_path, hindsight, timetable_for
from mdpfarm._planning._lateness import lateness
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._target import as_target
from mdpfarm._simulation import Cluster
from mdpfarm.policies import HPA, Static
from mdpfarm.times import Deterministic

FARM = Farm(servers=30, slots=2, arrival_rate=2, service_rate=0.25, setup_rate=1 / 40)


def scenario_of(rates, seconds=600, routing="least-requests"):
    """Each rate lasts that many seconds."""
    rng = np.random.default_rng(4)
    spells = [k + np.sort(rng.random(rng.poisson(r * seconds))) for k, r in enumerate(rates)]
    arrivals = seconds * np.concatenate(spells)
    works, end = rng.exponential(4, len(arrivals)), float(seconds * len(rates))
    cluster = Cluster(routing, 15.0)
    return Scenario(
        arrivals, works, Deterministic(mean=40), "deterministic", 0, end, cluster=cluster
    )


@pytest.mark.parametrize("routing", ["queue", "round-robin"])
def test_lateness_under_a_mean_is_the_wait_in_a_replay_at_that_size(routing):
    scenario = scenario_of([1, 1.5], routing=routing)
    late = lateness(scenario, FARM, as_target("mean=100"), 48)
    for size in 4, 5:
        waits = scenario.run(FARM, Static(size), -1.0).responses(-1.0).sum() - scenario.works.sum()
        assert waits > 1
        assert 100 * late.table[:, size].sum() == pytest.approx(waits)


@pytest.mark.parametrize("size", [1, 3, 5])
def test_lateness_under_a_percentile_agrees_with_a_plain_loop(size):
    scenario, expected, free = scenario_of([1, 3, 0.2]), np.zeros(120), [0.0] * (2 * size)
    for time, work in zip(scenario.arrivals, scenario.works, strict=True):
        wait = max(min(free) - time, 0)
        expected[int(time // 15)] += (work <= 15 < wait + work) + 0.05 * min(wait / 15, 1)
        if wait <= 15:
            free[free.index(min(free))] = time + wait + work
    assert lateness(scenario, FARM, as_target("p95=15"), 48).table[:, size] == pytest.approx(
        expected
    )


def test_a_large_farm_gets_a_ladder_of_sizes_that_ends_with_no_waiting():
    large = Farm(servers=2000, arrival_rate=50, service_rate=0.25, setup_rate=1)
    late = lateness(scenario_of([20, 100], 100), large, as_target("p95=15"), 20)
    assert len(late.sizes) == 20
    assert late.table[:, 1].any()
    assert not late.table[:, -1].any()


@pytest.mark.parametrize("seed", range(6))
def test_the_path_is_the_cheapest_of_all(seed):
    table, sizes = np.random.default_rng(seed).exponential(5, (6, 4)), np.array([0, 1, 3, 4])
    setup = 4.0 * seed

    def cost(path):
        late = table[range(6), np.searchsorted(sizes, path)].sum()
        return 2 * sum(path) + setup * np.maximum(np.diff(path), 0).sum() + 3 * late

    least = min(map(cost, itertools.product(sizes, repeat=6)))
    assert cost(cheapest_path(table, sizes, 2.0, setup, 3.0)) == pytest.approx(least)


def test_a_timetable_starts_replicas_one_setup_early_and_pays_for_it():
    scenario = scenario_of([0.001] * 5, 100)._replace(
        arrivals=np.array([1.0]), works=np.array([1.0])
    )
    first, timetable = timetable_for(np.array([2, 5, 1, 1, 3]), 100.0, 40.0)
    assert (first, list(timetable.times)) == (2, [60, 200, 360])
    passage = scenario._replace(start=Start(first)).run(FARM, timetable, -1.0)
    assert passage.starts == 5
    assert passage.server_seconds == pytest.approx(100 * 12 + 5 * 40)


@pytest.mark.parametrize("routing", ["queue", "least-requests", "random"])
@pytest.mark.parametrize("target", ["p95=17", "mean=5"])
def test_hindsight_meets_the_target_between_the_work_and_the_other_ways(target, routing):
    scenario, goal = scenario_of([1, 4, 0.5, 4, 1, 0.3], routing=routing), as_target(target)
    found = hindsight(scenario, FARM, goal, 1200.0)
    others = [*map(Static, range(5, 31)), *(HPA(target=t) for t in (0.6, 1, 1.5, 2, 3))]
    runs = [scenario.run(FARM, policy, 1200.0) for policy in others]
    best = min(run.server_seconds for run in runs if goal.of(run.responses(1200)) <= goal.seconds)
    assert found.meets_target
    assert found.value <= goal.seconds
    assert scenario.works[scenario.arrivals > 1200].sum() / 2 < found.server_seconds < 0.9 * best


def test_hindsight_says_when_nothing_meets_the_target():
    found = hindsight(scenario_of([1, 1]), FARM, as_target("p95=2"), 600.0)
    assert not found.meets_target
    assert found.value > 10


def test_hindsight_keeps_no_replica_through_a_silence():
    found = hindsight(scenario_of([1, 1, 0, 0, 0, 0, 1]), FARM, as_target("p95=20"), 600.0)
    assert found.meets_target
    assert found.mean_servers < 1.2
