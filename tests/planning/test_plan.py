"""Replays against exact results, and what `plan` promises about its choice."""

import dataclasses
import html
import itertools
import json
import socket

import numpy as np
import pytest
import yaml
from scipy.linalg import expm

import mdpfarm as mf
from mdpfarm._planning._replay import guessed_phases
from mdpfarm._traces._trace import Tally
from mdpfarm.planning import plan, replay
from mdpfarm.traces import Trace, synthetic

BURSTS = mf.MarkovModulated.two_phase(low=0.5, high=7, low_time=400, high_time=200)
TRACE = synthetic(duration=4000, arrivals=BURSTS, seed=3)
OPTIONS = {"servers": 8, "slots": 2, "setup_time": 5, "target": "p95=5", "trials": 40}


@pytest.fixture(scope="module")
def planned():
    return plan(TRACE, **OPTIONS, price=3.6)


@pytest.mark.parametrize("slots", [1, 3])
@pytest.mark.parametrize(
    "policy", ["static:servers=4", "setup", "bulk:static=3,k=4", "delayed-off:delay=5", "optimal"]
)
def test_a_long_poisson_trace_replays_to_the_exact_results(policy, slots):
    farm = mf.Farm(servers=6, slots=slots, arrival_rate=2.5 * slots, setup_rate=0.3, idle_power=1)
    policy = mf.solve(farm).policy if policy == "optimal" else policy
    trace = synthetic(duration=400_000 / slots, arrival_rate=farm.arrival_rate, seed=1)
    found = replay(farm, policy, trace, setup="exponential", idle_wait="exponential", warm_up=100)
    exact = mf.evaluate(farm, policy, percentiles=[95] * (slots == 1))
    assert found.mean_response_time == pytest.approx(exact.mean_response_time, rel=0.015)
    assert found.server_seconds / found.seconds == pytest.approx(exact.mean_power, rel=0.005)
    assert found.starts / found.seconds == pytest.approx(exact.switch_rate, rel=0.03)
    if slots == 1:
        assert found.percentile(95) == pytest.approx(exact.percentiles[95], rel=0.015)
    line = found.timeline
    assert (line.servers_on + line.setups).mean() == pytest.approx(exact.mean_power, rel=0.005)
    assert line.jobs.mean() == pytest.approx(exact.mean_jobs, rel=0.02)


def test_a_replay_worked_by_hand():
    farm = mf.Farm(servers=2, arrival_rate=0.1, setup_rate=0.25)
    trace = Trace(times=[0, 1, 20], service_times=[3, 5, 1])
    # Setups run from 0 and 1. The servers are on from 4 to 7 and from 5 to 10.
    found = replay(farm, "setup", trace)
    assert (found.response_times.tolist(), found.server_seconds) == ([7, 9, 5], 16)
    # This policy would wait for ever for a second request, so the last one is rescued.
    assert replay(farm, "bulk:static=0,k=2", trace).response_times.tolist() == [8, 12, 5]


def test_the_guessed_phase_matches_filtering_by_matrix_exponentials():
    arrivals = TRACE.times[:1500]
    times, guesses = guessed_phases(BURSTS, arrivals)
    decay = np.array(BURSTS.generator) - np.diag(BURSTS.rates)
    weights, checked = np.array(BURSTS.shares) * BURSTS.rates, []
    for before, after in itertools.pairwise(arrivals):
        for now in np.linspace(before, after, 4)[1:-1]:
            likelier = (weights @ expm(decay * (now - before))).argmax()
            checked.append(guesses[np.searchsorted(times, now) - 1] == likelier)
        weights = weights @ expm(decay * (after - before)) * BURSTS.rates
        weights /= weights.sum()
    assert all(checked)
    assert len(times) > 6


def test_the_recommendation_is_deployable_and_about_the_cheapest_that_held_up(planned):
    names = {one.name for one in planned.candidates}
    assert names >= {"static", "mdp", "forecast", "bulk", "staggered", "reserve", "delayed-off"}
    assert names >= {f"{a}-{b}" for a in ("hpa", "keda", "knative") for b in ("default", "tuned")}
    met = [one for one in planned.candidates if one.tuning.percentiles[95] <= 4.5]
    assert met == [one for one in planned.candidates if one.tuning.meets_target]
    robust = [one for one in planned.candidates if one.robust]
    assert set(robust) <= set(met)
    best, least = planned.recommended, min(x.tuning.server_seconds for x in robust if x.deployable)
    assert (best.deployable, best.robust, planned.deployable) == (True, True, best)
    assert best.tuning.server_seconds < 1.05 * least
    assert best.tuning.server_seconds < 0.9 * planned["static"].tuning.server_seconds
    for family in "hpa", "keda", "knative":
        assert planned[f"{family}-tuned"] in robust
    assert not planned["reserve"].deployable
    assert planned.farm.phases


def test_the_figures_of_a_candidate_are_those_of_its_replay(planned):
    static, rest = planned["static"], planned.held_out
    again = replay(static.farm, static.policy, TRACE, warm_up=rest.start, routing="least-requests")
    assert len(again.response_times) == rest.requests == (TRACE.times > rest.start).sum()
    assert static.held_out.value == pytest.approx(again.percentile(95), rel=1e-12)
    assert static.held_out.server_seconds == pytest.approx(static.policy.servers * rest.seconds)
    assert static.held_out.cost == pytest.approx(static.held_out.server_seconds / 1000)
    assert static.under_random.value > static.held_out.value


def test_the_intervals_hold_the_figures():
    planned = plan(TRACE, **OPTIONS, only="knative")
    later = planned.recommended.held_out
    for (low, high), figure in [
        (later.value_interval, later.value),
        (later.server_seconds_interval, later.server_seconds),
        (planned.saving_interval, planned.saving),
    ]:
        assert low <= figure <= high
        assert low < high


def choices_of(found):
    tuned = [(str(one.policy), one.tuning, one.robust, one.trials) for one in found.candidates]
    return found.recommended.name, tuned


def test_tuning_never_sees_the_held_out_part(planned):
    later = TRACE.times > planned.held_out.start
    heavier = dataclasses.replace(TRACE, service_times=TRACE.service_times * (1 + 2 * later))
    other = plan(heavier, **OPTIONS, price=3.6)
    assert choices_of(other) == choices_of(planned)
    assert "MISSED" in other.verdict[0]
    assert not other.verdict[0].startswith("Use")
    assert (other.saving, other.fallback) == (None, None)
    assert any("the load went from" in doubt for doubt in other.warnings)


def test_later_counts_move_no_draw_of_the_tuning_part():
    def planned_with(later):
        counts = np.repeat([40, later], [21, 19])
        trace = Trace(times=60.0 * np.arange(40), repeats=counts, resolution=60, counted=True)
        return plan(trace, **OPTIONS | {"trials": 8, "servers": 20}, service_time=1)

    calm, busy = planned_with(40), planned_with(400)
    assert choices_of(calm) == choices_of(busy)
    assert (calm.fallback, calm.recommended.held_out.meets_target) == (None, True)
    assert not busy.recommended.held_out.meets_target
    both = [x for x in busy.candidates if x.tuning.meets_target and x.held_out.meets_target]
    assert busy.fallback is next((one for one in both if one.deployable), None)


def test_workers_do_not_change_the_result():
    short = synthetic(duration=1500, arrivals=BURSTS, seed=4)
    one, many = (plan(short, **OPTIONS | {"trials": 12}, workers=n).to_dict() for n in (1, 5))
    assert one == many


@pytest.mark.slow
def test_a_static_size_leaves_room_for_a_heavier_load():
    # Four servers carry this load with a mean near 5 s, and are overloaded by 15% more.
    steady = synthetic(duration=4000, arrival_rate=3.6, seed=1)
    farm = mf.Farm(servers=8, arrival_rate=3.6, setup_rate=0.1)
    assert replay(farm, "static:servers=4", steady).mean_response_time < 9
    found = plan(steady, servers=8, setup_time=10, target="mean=10", trials=4, routing="queue")
    assert found["static"].policy.servers == 5


def test_too_many_requests_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.setattr(Tally, "listed", property(lambda _: pytest.fail("they were listed")))
    huge = Trace(times=[0, 60, 120], repeats=[10**7] * 3, resolution=60, counted=True)
    with pytest.raises(mf.SizeLimitError, match=r"30,000,000 requests.*--from.*--load-scale"):
        plan(huge, **OPTIONS, service_time=1e-6)


def test_tuning_sees_a_quiet_spell_before_the_split():
    day = synthetic(duration=1000, arrival_rate=2, seed=2)
    days = Trace(
        times=np.append(day.times, day.times + 9000), service_times=np.tile(day.service_times, 2)
    )
    found = plan(days, **OPTIONS | {"servers": 2000, "trials": 10})
    assert found.tuning.end == days.duration / 2
    assert found["static"].tuning.mean_servers == pytest.approx(found["static"].policy.servers)
    assert found.deployable.tuning.mean_servers < 0.7 * found["static"].tuning.mean_servers


def test_it_says_when_static_is_best():
    steady = synthetic(duration=6000, arrival_rate=1.2, seed=1)
    found = plan(steady, servers=6, setup_time=2000, target="mean=2.8", trials=30)
    assert (found.recommended.name, str(found.recommended.policy)) == ("static", "static:servers=2")
    assert found.verdict[0].startswith("Don't autoscale")


def test_it_says_when_nothing_meets_the_target():
    found = plan(
        Trace(times=TRACE.times), **OPTIONS | {"target": "p99=1", "trials": 5}, service_time=1
    )
    assert found.verdict[0].startswith("No candidate met the target")
    assert "service alone" in found.verdict[0]
    assert not any(one.held_out.meets_target for one in found.candidates)
    assert any("service times are an assumption" in note for note in found.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": "fast"}, "as in p95=2.5"),
        ({"target": "p100=1"}, "percentile 100"),
        ({"target": "p95=0"}, "target 0"),
        ({"margin": 10}, "is a share"),
        ({"tune_share": 0.9999}, "another --tune-share"),
        ({"servers": 1, "slots": 1}, "Use at least"),
        ({"servers": 100_000}, "size limit"),
        ({"routing": "nearest"}, "least-requests"),
        ({"metric_delay": -1}, "metric delay -1"),
        ({"workers": 0}, "workers 0"),
        ({"service_time": 1}, "has its own"),
        ({"service": "deterministic"}, "Keep one"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mf.InputError, match=message):
        plan(TRACE, **OPTIONS | change)


def test_the_command_writes_its_files_and_opens_no_connection(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it connected"))
    TRACE.save(path := tmp_path / "<b>$a_$.csv")
    line = "plan --servers 8 --slots 2 --setup-time 5 --target p95=5000ms --trials 10"
    status, _, errors = cli(line, path)
    assert (status, "--service-column" in errors) == (2, True)
    line, out = f"{line} --service-column service_s --name llm", tmp_path / "out"
    status, text, _ = cli(line, path, "--out", out)
    assert status == 0
    assert "SYNTHETIC" in text
    found = json.loads((out / "plan.json").read_text())
    by_name = {one["name"]: one for one in found["candidates"]}
    assert found["recommended"] in by_name
    for one in by_name.values():
        assert one["meets_target"] == (one["percentiles"]["95"] <= 5)
        assert one["server_seconds"] > 0

    page = (out / "report.html").read_text()
    assert "<b>" not in page
    assert "SYNTHETIC" in page
    assert page.count('src="data:image/png') == page.count('srcset="data:image/png') == 2
    for family in "hpa", "keda", "knative":
        written = (out / f"{family}.yaml").read_text()
        wanted = mf.planning.manifest(
            by_name[f"{family}-tuned"]["policy"], servers=8, slots=2, name="llm"
        )
        assert yaml.safe_load(written) == yaml.safe_load(wanted)
        assert html.escape(written) in page
    files = "--farm", out / "farm.toml", "--policy", out / "policy.toml"
    assert cli("simulate --jobs 20000", *files)[0] == 0
