"""The MDP that is learned from a trace, and the autoscaler that runs its band."""

import itertools

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._autoscalers import Start
from mdpfarm._mdp import policy_iteration
from mdpfarm._planning._lateness import Lateness
from mdpfarm._planning._learned import Learned, band, learn, learned_space, mdp_of
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._target import as_target
from mdpfarm._simulation import Cluster
from mdpfarm.policies import KEDALearned, Static
from mdpfarm.times import Deterministic

FARM = mf.Farm(servers=40, slots=2, arrival_rate=2, service_rate=0.25, setup_rate=1 / 40)
BAND = {"service_time": 1, "loads": [0, 3, 6], "fewest": [1, 3, 6], "most": [2, 5, 8], "top": 10}


def scenario_of(arrivals, works, end):
    setup, cluster = Deterministic(mean=40), Cluster("least-requests", 15.0)
    return Scenario(arrivals, works, setup, "deterministic", 0, float(end), Start(1), cluster)


def wave(seed):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 14_400, 4 * 14_400))
    times = times[rng.random(len(times)) < 0.55 - 0.45 * np.cos(times * 2 * np.pi / 7200)]
    return scenario_of(times, rng.exponential(4, len(times)), 14_400)


def small_model(late):
    moves, sizes = np.array([[0.8, 0.2], [0.4, 0.6]]), np.arange(1, len(late[0]) + 1)
    return Learned(np.array([0, 1.0]), 2.0, moves, 60.0, sizes, np.zeros(2, int), np.array(late))


@pytest.mark.parametrize("setup", [5, 100, 1000])
def test_the_optimum_is_the_best_of_all_policies(setup):
    model, least = small_model([[1.2, 0.1, 0], [6, 2.5, 0.1]]), np.inf
    for policy in itertools.product(range(3), repeat=6):
        chain, costs = np.zeros((6, 6)), np.zeros(6)
        for state, (load, held) in enumerate(itertools.product(range(2), range(3))):
            size = policy[state]
            chain[state, [size, 3 + size]] = model.moves[load]
            costs[state] = 60 * (size + 1 + model.late[load, size]) + setup * max(size - held, 0)
        least = min(least, (np.linalg.matrix_power((chain + np.eye(6)) / 2, 4096) @ costs).min())
    assert policy_iteration(mdp_of(model, setup, 1.0)[0]).cost == pytest.approx(least)


def test_free_starts_follow_the_load_and_dear_ones_widen_the_band():
    model = small_model([[0.5, 0.1, 0], [6, 2.5, 0.1]])
    assert np.array_equal(band(model, 1e-3, 1.0), [[1, 3], [1, 3]])
    fewest, most = band(model, 300, 1.0)
    assert fewest[0] < most[0]


def test_moves_are_counted_and_lateness_is_read_one_lag_later():
    loads = np.tile(np.repeat([1.0, 9.0], 40), 50)
    table = np.outer(loads > 1, [0, 30, 15, 0])
    model = learn(Lateness(15.0, np.arange(4), table), loads, slots=4, lag=150)
    assert model.moves == pytest.approx(np.array([[0.9, 0.1], [0.1, 0.9]]), abs=0.002)
    assert model.late == pytest.approx(np.outer([0.25, 0.75], [2, 1, 0]), abs=0.011)


def test_the_lightest_bin_keeps_the_replicas_that_its_load_needs():
    loads = np.tile(np.repeat([21.0, 24.0], 40), 50)
    table = np.outer(np.ones(len(loads)), [9, 9, 9, 9, 9, 8, 0.5, 0])
    model = learn(Lateness(15.0, np.arange(8), table), loads, slots=4, lag=15)
    assert model.edges[0] == 0
    assert band(model, 10, price=0.1)[0][0] == 21 // 4


def test_the_replicas_stay_while_in_the_band_and_grow_with_an_unseen_load():
    rates = [1, 4, 7, 4, 1, 20]
    times = np.concatenate([1000 * k + np.arange(0, 1000, 1 / r) for k, r in enumerate(rates)])
    policy = KEDALearned(**BAND, growth=0.6, window=75, down_window=45, tolerance=0)
    passage = scenario_of(times + 0.01, np.ones(len(times)), 6000).run(
        FARM, policy, 0, timeline=True
    )
    assert passage.timeline.servers_on[90::100] == pytest.approx([1, 3, 6, 5, 2, 12])


@pytest.mark.parametrize("target", ["p95=16", "mean=4.6"])
def test_what_is_learned_beats_a_static_farm_on_unseen_traffic(target):
    goal, tuning, unseen = as_target(target), wave(0), wave(1)

    def cost(scenario, policy, room=1.0):
        passage = scenario.run(FARM, policy, 600.0)
        met = goal.of(passage.responses(600)) <= room * goal.seconds
        return passage.server_seconds if met else np.inf

    space = learned_space(tuning, FARM, 10, goal)
    policies = [space.build(**space.starts[0] | {"price": p}) for p in space.ladders["price"]]
    best = min(policies, key=lambda policy: cost(tuning, policy, 0.95))
    assert cost(unseen, best) < 0.9 * min(cost(unseen, Static(size)) for size in range(6, 14))


@pytest.mark.parametrize("seconds", [0.5, 20, 100, 5e6])
def test_a_few_requests_over_any_stretch_give_a_policy(seconds):
    scenario = scenario_of(np.linspace(0, seconds, 12), np.full(12, 0.1), seconds)
    space = learned_space(scenario, FARM, 1, as_target("p99=1"))
    assert 1 <= space.build(**space.starts[0] | {"window": 60}).fewest[0] <= 2


def test_a_light_service_is_not_given_many_replicas_for_a_little_more_load():
    quiet = scenario_of(np.arange(1.0, 3600, 20), np.full(180, 0.1), 3600)
    space = learned_space(quiet, FARM, 1, as_target("p95=1"))
    busier = scenario_of(np.arange(1.0, 3600, 1), np.full(3599, 0.1), 3600)
    assert busier.run(FARM, space.build(**space.starts[0]), 0).server_seconds <= 3600


def test_its_file_gives_it_back(tmp_path):
    (policy := KEDALearned(**BAND, backlog=0.1)).save(tmp_path / "policy.toml")
    assert mf.policies.load(tmp_path / "policy.toml") == policy


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loads": 3}, "is no list"),
        ({"loads": [0, 6, 3]}, "rise from 0"),
        ({"loads": [1, 3, 6]}, "rise from 0"),
        ({"most": [2, 5]}, "one of each"),
        ({"most": [2, 2, 8]}, "from 3 to 2"),
        ({"fewest": [0, 3, 6]}, "fewest"),
        ({"window": 20}, "Use 30"),
    ],
)
def test_a_bad_band_is_refused(change, message):
    with pytest.raises(mf.InputError, match=message):
        KEDALearned(**BAND | change)
