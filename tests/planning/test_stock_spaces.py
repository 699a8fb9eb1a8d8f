"""The daily floor, and what tuning is offered for a stock KEDA."""

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._stock_spaces import (
    DAY,
    daily_load,
    floors_for,
    optimal_servers,
    stock_notes,
    stock_spaces,
)
from mdpfarm._planning._target import as_target
from mdpfarm._simulation import Cluster, time_law

FARM = mf.Farm(servers=30, arrival_rate=0.2, service_rate=1 / 20, setup_rate=1 / 60)
TARGET = as_target("p95=90")


def office(days, clock=5000.0):
    """A load of 10 slots from 09:00 to 17:00, and of 1 otherwise."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, days * DAY, int(days * DAY / 2)))
    hours = (times + clock) % DAY / 3600
    times = times[((hours >= 9) & (hours < 17)) | (rng.random(len(times)) < 0.1)]
    setup, works = time_law("setup", "deterministic", 60), rng.exponential(20, len(times))
    return Scenario(times, works, setup, "deterministic", 0, days * DAY, None, Cluster(), clock)


def test_the_daily_load_follows_the_clock_and_counts_part_days_right():
    wanted = np.repeat([1, 10, 1], [18, 16, 14])
    assert daily_load(office(2.5)) == pytest.approx(wanted, rel=0.08, abs=0.25)


@pytest.mark.parametrize(("delay", "shortest"), [(None, 120), (60.0, 240), (3000.0, 12_000)])
def test_a_rate_has_room_for_several_scrapes(delay, shortest):
    scenario = office(0.5)._replace(cluster=Cluster("queue", delay))
    ladders = stock_spaces(scenario, FARM, 12, TARGET)["forecast"].ladders
    assert min(ladders["window"]) == shortest
    assert min(ladders["backlog"]) > 0


def test_the_optimum_keeps_spare_servers_or_is_skipped():
    load = np.repeat([1.0, 10.0, 1.0], [18, 16, 14])
    on = optimal_servers(load, FARM, 60)
    assert 1 < on[8] < 4
    assert 11 < on[26] < 16
    assert floors_for(load, FARM, 1, on)[26] == round(on[26])
    assert (
        optimal_servers(50 * load, mf.Farm(servers=900, arrival_rate=9, setup_rate=1), 60) is None
    )


def test_a_jagged_day_gets_hourly_floors():
    assert floors_for(np.tile([4.0, 16.0], 24), FARM, 1, None) == [13] * 24


def test_a_schedule_needs_two_days():
    assert list(stock_spaces(office(1.5), FARM, 13, TARGET)) == ["forecast"]
    assert "36 hours" in stock_notes(office(1.5))[0]
    assert stock_notes(office(1 / 24))[0].endswith("there is 1 hour.")
    assert not stock_notes(office(2))


def test_the_first_guesses_come_near_the_target_with_far_fewer_servers_than_static():
    scenario = office(2)
    spaces = stock_spaces(scenario, FARM, 13, TARGET)
    assert list(spaces) == ["forecast", "schedule"]
    for space in spaces.values():
        passage = scenario.run(FARM, space.build(**space.starts[0]), 3600)
        assert TARGET.of(passage.responses(3600)) < TARGET.seconds
        assert passage.server_seconds < 0.6 * 13 * scenario.end
