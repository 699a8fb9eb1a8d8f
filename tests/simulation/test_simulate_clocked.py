"""Simulating on a clock, and under a load curve."""

import dataclasses

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm import policies
from mdpfarm._simulation._workload import along_curve

pytestmark = pytest.mark.filterwarnings("ignore::mdpfarm.simulation.SimulationWarning")

DAY = mf.Farm(servers=8, load_curve=[1, 1, 3, 6, 6, 2], load_step=20, setup_rate=0.1)
CLOCKED_DAY = dataclasses.replace(DAY, tick=5)
SCHEDULE = policies.Schedule([3, 3, 5, 8, 8, 4])
RULE = "square-root:low=0.5,high=1.5,gain=0.3"


def test_arrivals_follow_the_curve_and_skip_its_empty_steps():
    farm = mf.Farm(servers=5, load_curve=[0, 2, 0, 6, 0], load_step=10, setup_rate=1)
    steady = (np.arange(800) + 0.5) / farm.arrival_rate
    times = np.concatenate(list(along_curve(iter(np.split(steady, 4)), farm)))
    assert np.bincount((times // 10).astype(int), minlength=50).tolist() == [0, 20, 0, 60, 0] * 10


@pytest.mark.parametrize("policy", ["bulk:static=3,k=2", "delayed-off:delay=5", "optimal"])
def test_a_flat_curve_is_steady_traffic(policy):
    steady = mf.Farm(servers=8, arrival_rate=3, setup_rate=0.5)
    flat = dataclasses.replace(steady, load_curve=(3, 3), load_step=7)
    bent = mf.simulate(flat, policy, jobs=300_000)
    plain = mf.simulate(steady, policy, jobs=bent.jobs, warm_up=bent.warm_up)
    assert bent.cost == pytest.approx(plain.cost, rel=1e-3)  # They differ only in their ends.


@pytest.mark.parametrize("farm", [DAY, CLOCKED_DAY])
@pytest.mark.parametrize(
    "policy",
    ["hpa", "knative", "delayed-off:delay=9", "sleep:sleepers=2,wake-rate=1", "setup", RULE],
)
def test_every_policy_serves_the_curves_work(farm, policy):
    run = mf.simulate(farm, policy, jobs=100_000)
    assert run.metrics.mean_busy == pytest.approx(19 / 6, rel=0.02)
    assert run.metrics.mean_jobs == pytest.approx(19 / 6 * run.metrics.mean_response_time, rel=0.02)
    between = any("between ticks" in message for message in run.warnings)
    assert between == (farm.tick is not None and policy not in ("setup", RULE))


def test_a_schedule_has_its_servers_on_and_starting_for_just_the_planned_time():
    run = mf.simulate(DAY, SCHEDULE, jobs=10_000)
    assert run.farm.tick == 10
    assert run.metrics.mean_busy + run.metrics.mean_idle == pytest.approx(31 / 6)
    assert run.metrics.switch_rate == pytest.approx(5 / 120)
    assert run.metrics.mean_setup == pytest.approx(5 * 10 / 120)
    spans, path = np.diff(run.path.times), run.path
    assert spans @ path.setups[:-1] / spans.sum() == pytest.approx(5 * 10 / 120)


@pytest.mark.parametrize(("lasts", "extra_on"), [(7, 3), (14, -4)])
def test_early_and_late_servers_serve_from_when_they_come_on(lasts, extra_on):
    run = mf.simulate(CLOCKED_DAY, SCHEDULE, setup=f"deterministic:mean={lasts}", jobs=10_000)
    assert run.metrics.mean_setup == pytest.approx(5 * lasts / 120)
    on = run.metrics.mean_busy + run.metrics.mean_idle
    assert on == pytest.approx(31 / 6 + 5 * extra_on / 120)


@pytest.mark.parametrize(
    ("cancel", "lasts", "in_setup", "switches"), [(True, 35, 30, 0), (False, 35, 35, 1)]
)
def test_a_late_server_that_is_let_go(cancel, lasts, in_setup, switches):
    farm = dataclasses.replace(CLOCKED_DAY, cancel=cancel)
    schedule = policies.Schedule([7, 7, 7, 8, 7, 7])
    run = mf.simulate(farm, schedule, setup=f"deterministic:mean={lasts}", jobs=10_000)
    assert run.metrics.mean_busy + run.metrics.mean_idle == pytest.approx(7)
    assert run.metrics.mean_setup == pytest.approx(in_setup / 120)
    assert run.metrics.switch_rate == pytest.approx(switches / 120)


@pytest.mark.parametrize("cancel", [True, False])
def test_wild_setups_never_use_more_servers_than_there_are(cancel):
    farm = mf.Farm(servers=4, arrival_rate=2, setup_rate=1, tick=0.25, cancel=cancel)
    path = mf.simulate(farm, "setup", setup="lognormal:cv=3", jobs=30_000).path
    assert (path.servers_on + path.setups).max() == 4
    assert path.servers_on.min() == 0


@pytest.mark.parametrize(
    ("options", "cycles", "warm_up", "warned"),
    [
        ({"jobs": 1}, 4, 380, True),
        ({"jobs": 380 * 9, "warm_up": 381}, 16, 760, False),
        ({"jobs": 380 * 130, "warm_up": 0}, 130, 0, False),
        ({"jobs": 1, "precision": 0.9}, 16, 380, False),
    ],
)
def test_runs_are_whole_cycles(options, cycles, warm_up, warned):
    run = mf.simulate(DAY, "always-on", percentiles=[50], **options)
    assert (run.cycles, run.jobs, run.warm_up) == (cycles, 380 * cycles, warm_up)
    assert run.path.times[0] == 120 * warm_up / 380
    assert any("cycles" in message for message in run.warnings) == warned


def test_doubling_gives_the_run_that_is_asked_for_at_once():
    options = {"warm_up": 380, "percentiles": [90]}
    grown = mf.simulate(CLOCKED_DAY, RULE, jobs=1, precision=0.01, **options)
    direct = mf.simulate(CLOCKED_DAY, RULE, jobs=grown.jobs, **options)
    assert grown.cycles > 128
    assert grown.cost_interval == pytest.approx(direct.cost_interval)
    assert grown.intervals.percentiles[90] == pytest.approx(direct.intervals.percentiles[90])


def test_a_long_cycle_is_run_32_times_by_default():
    assert mf.simulate(dataclasses.replace(DAY, load_step=2500), "always-on").cycles == 32


def test_given_times_drain_on_a_clock():
    farm = mf.Farm(servers=2, arrival_rate=0.1, setup_rate=1, tick=1)
    run = mf.simulate(farm, "setup", arrivals=[0, 10.5], service="deterministic", warm_up=0)
    # All servers turn off at time 0. Each job waits for the next tick, and then for a setup.
    assert run.metrics.mean_response_time == pytest.approx((3 + 2.5) / 2)


def test_a_run_goes_on_when_its_first_random_setups_are_used_up():
    run = mf.simulate(CLOCKED_DAY, SCHEDULE, setup="lognormal:cv=0.01", jobs=380 * 4000)
    assert run.metrics.switch_rate == pytest.approx(5 / 120, rel=1e-9)
    assert not run.warnings


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [4, 32])
def test_intervals_under_a_curve_cover_the_exact_cost(cycles):
    farm = dataclasses.replace(CLOCKED_DAY, load_step=200)
    exact = mf.evaluate(farm, RULE).cost(beta=0.5)
    runs = (mf.simulate(farm, RULE, beta=0.5, jobs=3800 * cycles, seed=k) for k in range(150))
    covered = np.mean([run.cost_interval[0] < exact < run.cost_interval[1] for run in runs])
    assert 0.9 <= covered <= 0.99


HOURS = [6, 4, 3, 3, 4, 8, 14, 22, 28, 30, 30, 29, 28, 29, 30, 29, 27, 24, 21, 18, 15, 12, 10, 8]


@pytest.mark.slow_cases("farm1")
@pytest.mark.parametrize(
    ("farm", "beta"),
    [
        (mf.Farm(servers=100, arrival_rate=50, setup_rate=1, tick=1, cancel=False), 0.2),
        (
            mf.Farm(
                servers=40,
                load_curve=HOURS,
                load_step=360,
                setup_rate=1 / 30,
                tick=30,
                cancel=False,
            ),
            0.1,
        ),
    ],
)
def test_the_saved_optimum_costs_what_was_computed_and_beats_static(farm, beta, tmp_path):
    best = mf.solve(farm, beta=beta)
    best.policy.save(tmp_path / "policy.toml")
    low, high = mf.simulate(farm, tmp_path / "policy.toml", beta=beta).cost_interval
    assert low < best.cost < high < mf.tune(farm, "static", beta=beta).cost
