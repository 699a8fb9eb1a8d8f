"""The parts of tuning: versions of the traffic, validation, the search and the choice."""

import random

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._autoscalers import Space, Start
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._search import Check, Score, search
from mdpfarm._planning._traffic import heavier, hurried, likely_rise, reversed_in_time, stretches
from mdpfarm._planning._tuner import FILES, Choice, recommended
from mdpfarm._policies import Static
from mdpfarm._simulation import Cluster, time_law
from mdpfarm.planning import Target

FARM = mf.Farm(servers=4, arrival_rate=0.5, setup_rate=0.1)


def scenario_of(arrivals, works=1.0):
    arrivals, setup = np.sort(np.asarray(arrivals, float)), time_law("setup", "deterministic", 10)
    works = np.broadcast_to(works, arrivals.shape).copy()
    return Scenario(arrivals, works, setup, None, 0, arrivals[-1], Start(1), Cluster("queue"))


def test_a_heavier_load_keeps_the_shape_and_the_work():
    rng = np.random.default_rng(1)
    times = np.sort(np.append(rng.uniform(0, 1000, 5000), rng.uniform(1000, 2000, 20_000)))
    more = heavier(scenario_of(times, 1.0 + (times > 1000)), 0.2)
    assert (np.diff(more.arrivals) >= 0).all()
    found = np.histogram(more.arrivals, [0, 1000, 2000], weights=more.works)[0]
    assert found == pytest.approx([6000, 48_000], rel=0.02)


def test_reordered_traffic_keeps_each_level_of_load_and_its_work():
    times = np.append(np.linspace(0, 1000, 20_000), np.linspace(1000.1, 2000, 5000))
    scenario = scenario_of(times, 1.0 + 2 * (times > 1000))

    def work(one):
        assert (np.diff(one.arrivals) >= 0).all()
        return np.histogram(one.arrivals, np.linspace(0, 2000, 5), weights=one.works**2)[0]

    assert work(reversed_in_time(scenario)) == pytest.approx([22_500] * 2 + [10_000] * 2, rel=0.01)
    assert work(hurried(scenario)) == pytest.approx([10_000, 22_500, 22_500, 10_000], rel=0.05)


@pytest.mark.slow
def test_a_short_log_whose_load_only_falls_still_gets_a_setting_that_copes_with_a_rise():
    # The load falls in the tuning part, and comes back at the same pace in the held-out part.
    rng, rates = np.random.default_rng(3), np.interp(range(7200), [0, 3600, 7200], [8, 1, 8])
    times = np.repeat(np.arange(7200), rng.poisson(rates))
    times = np.sort(times + rng.random(len(times)))
    trace = mf.traces.Trace(times=times, service_times=rng.gamma(4, 0.5, len(times)))
    found = mf.planning.plan(trace, servers=30, setup_time=300, target="p95=6", trials=12)
    tuned = [one for one in found.candidates if one.file and one.robust]
    assert len(tuned) > 3
    assert all(one.held_out.meets_target for one in tuned)


def test_growing_peaks_ask_for_more_room_and_a_cycle_does_not():
    even = np.linspace(0, 1, 50_000)
    assert likely_rise(scenario_of(even)) == 0.15
    assert likely_rise(scenario_of(even + np.sin(8 * np.pi * even) / 30)) == 0.15
    assert likely_rise(scenario_of(even**0.6)) == 0.4


def test_stretches_range_from_light_to_heavy():
    scenario = scenario_of(200_000 * np.linspace(0, 1, 100_000) ** 0.5)
    counts = [len(one.arrivals) for one in stretches(scenario, FARM, 0.15, 0.5)]
    assert sum(counts) == pytest.approx(15_000, rel=0.05)
    assert counts[-1] > 8 * counts[0]


def test_lateness_in_one_episode_is_riskier_than_the_same_spread_out():
    # On one server, the second of two requests that come together takes 2 s.
    alone, limit = 10.0 * np.arange(1, 1201), Target(percentile=95, seconds=1.5)

    def risk(pairs, errors):
        check = Check([scenario_of(np.append(alone, pairs))], FARM, limit, errors=errors)
        return check.score(Static(1)).risk

    spread, episode = alone[10::25], alone[10:58]
    assert [risk(spread, 0), risk(episode, 0)] == pytest.approx([48 / (0.05 * 1247)] * 2)
    assert risk(spread, 1) == pytest.approx(risk(spread, 0))
    assert risk(episode, 1) == pytest.approx(2 * risk(episode, 0))


@pytest.mark.parametrize("bias", [0.6, 1.0, 1.6])
def test_the_search_is_not_misled_by_a_biased_and_noisy_screen(bias):
    def validation(size, _):
        return Score((40 / size) ** 3, size)

    def screen(size, _):
        return Score(bias * validation(size, _).risk * random.Random(size).uniform(0.8, 1.2), size)

    space = Space(lambda size: size, {"size": range(1, 101)}, [{"size": 90}])
    # Under 40 fails validation, and the screen's noise is worth 7% of the size.
    assert 40 <= search(space, screen, validation, 60, 8).policy <= 43


def test_the_simpler_candidate_wins_unless_the_gain_is_beyond_the_noise():
    def winner(cost, risk=0.5):
        scores = {"static": (1, 100), "reserve": (0, 50), "forecast": (risk, cost)}
        return recommended(
            [Choice(k, None, Score(*x), 0, FILES.get(k)) for k, x in scores.items()]
        ).name

    assert (winner(99), winner(95), winner(60, risk=1.1)) == ("static", "forecast", "static")
