import math
import threading

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._model import Prices
from mdpfarm._support import report
from mdpfarm._tuning import _compare
from mdpfarm._tuning._compare import best_of_each
from mdpfarm._tuning._family_searches import roughly_tuned
from mdpfarm._tuning._goals import Goal
from mdpfarm._tuning._line_search import parabolic_search
from mdpfarm._tuning._local_search import WALKS
from mdpfarm._tuning._trials import Trials

SHAPES = {
    "parabola": lambda x: 1 + (x - 137) ** 2,
    "corner": lambda x: 1 + max(137 - x, 40 * (x - 137)),
    "rising": lambda x: 1 + x,
    "falling": lambda x: 1000 - x,
    "dip before a level": lambda x: 2 + (100 - x) * math.exp(-x / 15),
    "dip after a level": lambda x: 2 + (x - 300) * math.exp((x - 400) / 15),
    "unstable below": lambda x: 1 + abs(x - 137) if x > 130 else math.inf,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_parabolic_search_finds_the_least_value(shape):
    cost = SHAPES[shape]
    least = min(map(cost, range(801)))
    for start in range(131, 801, 37):
        for step in 1, 7, 60:
            assert cost(parabolic_search(cost, start, step, (0, 800))) <= least * (1 + 1e-10)


def test_parabolic_search_looks_between_two_points_that_tie():
    assert parabolic_search(lambda x: 1 + abs(x - 50), 40, 20, (0, 100)) == 50


def test_parabolic_search_gives_up_only_on_a_minimum_that_is_too_high():
    cost = SHAPES["parabola"]
    assert parabolic_search(cost, 130, 20, (0, 800), beat=1) == 137
    assert parabolic_search(cost, 130, 20, (0, 800), beat=-1e4) == 130


def require_walks_match_scans(farm, prices, families):
    for family in families:
        trials = Trials(farm, Goal(prices.cost))
        scanned = trials(roughly_tuned(family, trials, prices, None)[0])
        assert mf.tune(farm, family, **vars(prices)).cost <= scanned * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_walk_finds_what_a_scan_of_the_whole_family_finds(seed):
    rng = np.random.default_rng(seed)
    servers, slots, rate = int(rng.integers(25, 110)), 1 + (seed % 4 == 3), rng.choice([1, 0.2, 7])
    load = servers * rng.uniform(0.05, 0.95)
    farm = mf.Farm(
        servers=servers,
        arrival_rate=load * slots * rate,
        service_rate=rate,
        setup_rate=rate * 10 ** rng.uniform(-2, 1.7),
        slots=slots,
    )
    prices = Prices(10 ** rng.uniform(-1.3, 1.7) / (load * rate), rng.choice([0, 0, 2]) / rate)
    require_walks_match_scans(farm, prices, [f for f in WALKS if slots == 1 or f != "delayed-off"])


@pytest.mark.parametrize("free", ["beta", "idle_power", "setup_power"])
def test_walks_when_something_is_free(free):
    powers = {} if free == "beta" else {free: 0}
    farm = mf.Farm(servers=60, arrival_rate=45, setup_rate=0.3, **powers)
    require_walks_match_scans(farm, Prices(0.0 if free == "beta" else 0.1, 0.0), WALKS)


def test_a_second_thread_changes_nothing(monkeypatch):
    farm, prices = mf.Farm(servers=40, arrival_rate=20, setup_rate=0.1), Prices(0.05, 0.0)
    alone = best_of_each(farm, prices, None)
    monkeypatch.setattr(_compare, "_LARGE", 1)
    assert list(best_of_each(farm, prices, None).items()) == list(alone.items())


def test_an_interruption_stops_the_second_thread(monkeypatch):
    began, trials = threading.Event(), []

    def search(farm, name, *_):
        if name not in _compare._ASIDE:
            began.wait()
            raise KeyboardInterrupt
        for _trial in range(500):
            trials.append(name)
            began.set()
            report("trying")
            threading.Event().wait(0.01)

    monkeypatch.setattr(_compare, "best_member", search)
    with pytest.raises(KeyboardInterrupt):
        best_of_each(mf.Farm(servers=500, arrival_rate=20, setup_rate=1), Prices(1, 0), None)
    assert len(trials) < 500
