"""A timetable, against a replay with real cold starts, and the files and summary of `size`."""

import json

import numpy as np
import pytest
import yaml

import mdpfarm as mf
from mdpfarm._sizing import _capacity, files_of
from mdpfarm._sizing._timetable import Timetable

DAY = 86_400
SLOW = {"service_time": 5, "setup_time": 600, "target": "p95=20"}
LINE = "size --service-time 500ms --setup-time 2m --target p95=2s --price 0.4 --routing queue"


def replayed(found, days):
    """Fresh Poisson traffic, served by the policy. The first day is a warm-up."""
    rng, step = np.random.default_rng(5), found.farm.load_step
    rates = np.tile(found.farm.load_curve, round((days + 1) * DAY / step))
    counts = rng.poisson(rates[: round((days + 1) * DAY / step)] * step)
    times = step * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum()))
    farm = mf.Farm(
        **{k: v for k, v in found.farm.to_dict().items() if k not in ("load_curve", "load_step")}
    )
    trace = mf.traces.Trace(times=np.sort(np.append(times, 0.0)))
    return mf.planning.replay(
        farm, found.policy, trace, routing=found.routing, service=found.service, warm_up=DAY, seed=9
    )


@pytest.mark.slow
@pytest.mark.parametrize("routing", ["least-requests", "queue", "random"])
def test_every_step_meets_the_target_with_real_cold_starts(routing):
    """The curve has a steep rise, a steep fall, and a rise under the HPA's tolerance."""
    curve = [0.3, 8, 8.6, 0.5, 4, 2]
    found = mf.size(load_curve=curve, load_step=1200, **SLOW, routing=routing, headroom=0.05)
    run = replayed(found, days=3)
    steps = (run.arrival_times // 1200 % 6).astype(int)
    for step in range(6):
        assert np.percentile(run.response_times[steps == step], 95) <= 20
    just_risen = (steps == 1) & (run.arrival_times % 1200 < 120)
    assert np.percentile(run.response_times[just_risen], 95) <= 20
    assert run.server_seconds / run.seconds == pytest.approx(found.mean_servers, rel=0.01)
    assert found.saving > 0.1


def test_requests_that_wait_at_a_steep_fall_are_not_stranded():
    """Without the hold, the peak's queue would be left to the one server of the quiet step."""
    options = SLOW | {"target": "p95=60", "routing": "queue", "headroom": 0}
    found = mf.size(load_curve=[3.9, 0.01], load_step=1800, **options)
    run = replayed(found, days=3)
    last = (run.arrival_times % 3600 > 1770) & (run.arrival_times % 3600 < 1800)
    assert np.percentile(run.response_times[last], 95) <= 60


def asked_for(document, minute):
    """The replicas that a ScaledObject's cron triggers ask for."""
    wanted = [document["spec"]["minReplicaCount"]]
    for trigger in document["spec"]["triggers"]:
        assert trigger["type"] == "cron"
        given = trigger["metadata"]
        start, end = (
            int(given[key].split()[0]) + 60 * int(given[key].split()[1]) for key in ("start", "end")
        )
        if (minute - start) % 1440 < (end - start) % 1440:
            wanted.append(int(given["desiredReplicas"]))
    return max(wanted)


@pytest.mark.parametrize("service_time", [5, 1000])
def test_the_cron_triggers_are_the_printed_timetable(service_time):
    curve = np.array([40, 3, 0, 0, 5, 20, 21, 22, 23, 9, 1, 1]) / service_time
    found = mf.size(
        load_curve=curve,
        load_step=7200,
        service_time=service_time,
        setup_time=200,
        target=f"p95={4 * service_time}",
        routing="queue",
    )
    document = yaml.safe_load(files_of(found, "web")["schedule.yaml"])
    behavior = document["spec"]["advanced"]["horizontalPodAutoscalerConfig"]["behavior"]
    window = behavior["scaleDown"]["stabilizationWindowSeconds"] // 60
    asked = [asked_for(document, minute) for minute in range(1440)]
    kept = [max(asked[minute - k] for k in range(window + 1)) for minute in range(1440)]
    starts, servers = np.array(found.timetable).T
    assert kept == servers[np.searchsorted(starts, 60 * np.arange(1440), "right") - 1].tolist()
    assert found.mean_servers == pytest.approx(np.mean(kept))
    assert min(kept) == 1
    assert asked[-4] == found.servers > asked[-5]  # A cold start and a sync before midnight.
    sizes = np.unique(kept)
    assert (sizes[:-1] < 0.9 * sizes[1:]).all()
    assert behavior["scaleUp"]["policies"][0]["value"] >= found.servers


def test_the_cron_manifest_fits_kedas_schema():
    found = mf.size(load_curve=[1, 9], load_step=43_200, **SLOW, routing="queue")
    document = yaml.safe_load(files_of(found, "web")["schedule.yaml"])
    model = pytest.importorskip("cloudcoil.models.keda.v1alpha1").ScaledObject
    assert model.model_validate(document).model_dump(by_alias=True, exclude_unset=True) == document


def test_a_lead_and_a_hold_wrap_around_the_cycle():
    table = Timetable(steps=(9, 2, 5, 1), step=100, lead=30, hold=10)
    assert table.changes() == ((0, 9), (110, 2), (170, 5), (310, 1), (370, 9))
    assert table.mean_servers() == pytest.approx((140 * 9 + 60 * 2 + 140 * 5 + 60) / 400)
    assert table._replace(lead=1e6).changes() == ((0, 9),)


def test_a_curve_quicker_than_a_cold_start_gets_a_fixed_size():
    found = mf.size(load_curve=[1, 8], load_step=120, **SLOW, routing="queue")
    assert found.servers == mf.size(arrival_rate=8, **SLOW, routing="queue").servers
    assert (found.timetable, found.policy) == ((), mf.policies.Static(servers=found.servers))


def test_a_week_gets_a_timetable_but_no_cron_file():
    found = mf.size(load_curve=[8] * 5 + [2] * 2, load_step=DAY, **SLOW, routing="queue")
    assert found.timetable[-1] == (7 * DAY - 600, found.servers)
    assert set(files_of(found, "web")) == {"static.yaml", "timetable.csv", "farm.toml"}
    assert "no KEDA or policy file" in found.warnings[0]


def test_many_rates_are_rounded_up():
    curve = np.random.default_rng(1).uniform(0.1, 30, 101)
    found = mf.size(load_curve=curve, load_step=1e5, **SLOW, routing="queue")
    starts, servers = np.array(found.timetable).T
    given = servers[np.searchsorted(starts, 1e5 * (np.arange(101) + 0.5)) - 1]
    needed = [mf.size(arrival_rate=rate, **SLOW, routing="queue").servers for rate in curve]
    assert (given >= needed).all()
    assert given.mean() < 1.06 * np.mean(needed)


@pytest.mark.slow
def test_a_huge_day_simulates_few_requests(monkeypatch):
    counts, run = [], _capacity.Requests.wait_shares
    monkeypatch.setattr(
        _capacity.Requests,
        "wait_shares",
        lambda self, pool, count: counts.append(count) or run(self, pool, count),
    )
    curve = 10_000 * (1 + 0.8 * np.sin(np.arange(1440) * 2 * np.pi / 1440))
    found = mf.size(load_curve=curve, load_step=60, service_time=0.5, setup_time=9, target="p95=2")
    assert 18_000 * 0.6 < found.servers < 18_000 * 0.6 * 1.06
    assert sum(counts) < 0.05 * curve.sum() * 60


@pytest.mark.slow
def test_sizes_found_on_shared_runs_are_a_little_cautious():
    web = {"service_time": 0.5, "setup_time": 9, "target": "p95=1.6", "slots": 2}
    found = mf.size(load_curve=[300, 190, 170, 20, 2], load_step=1e5, **web)
    for (_, servers), rate in zip(found.timetable[1:3], [190, 170], strict=True):
        alone = mf.size(arrival_rate=rate, **web).servers
        assert alone <= servers <= 1.06 * alone


def test_the_summary_leads_with_the_decision(cli):
    status, text, _ = cli(f"{LINE} --arrival-rate 2400/min")
    assert status == 0
    assert text.startswith("What to do\n  Run 26 servers.")
    for words in "7,592.00 a month", "With 25 servers", "fixed 96 servers", "Poisson", "plan":
        assert words in " ".join(text.split())


def test_the_files_go_into_simulate(cli, tmp_path):
    status, text, _ = cli(f"{LINE} --load-curve 1,6 --load-step 30m --json --out", tmp_path)
    found = json.loads(text)
    assert (status, found) == (0, json.loads((tmp_path / "size.json").read_text()))
    fixed = yaml.safe_load((tmp_path / "static.yaml").read_text())["spec"]
    assert fixed["minReplicas"] == fixed["maxReplicas"] == found["servers"]
    status, text, _ = cli(
        "simulate --routing queue --setup deterministic --percentiles 95 --jobs 2e5 --json",
        *("--farm", tmp_path / "farm.toml", "--policy", tmp_path / "policy.toml"),
    )
    metrics = json.loads(text)["metrics"]
    assert status == 0
    assert metrics["percentiles"]["95"] <= 2
    paid = metrics["mean_busy"] + metrics["mean_idle"] + metrics["mean_setup"]
    assert paid == pytest.approx(found["mean_servers"], rel=0.01)


def test_a_target_that_service_alone_breaks_writes_nothing(cli, tmp_path):
    status, text, error = cli(f"{LINE} --arrival-rate 40 --target p95=1 --out", tmp_path / "out")
    assert (status, text) == (2, "")
    assert "assumed to be exponential" in error
    assert not (tmp_path / "out").exists()
