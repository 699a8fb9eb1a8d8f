"""Recovering work from durations that hold waiting. The simulator writes the logs."""

import functools

import numpy as np
import pandas as pd
import pytest

import mdpfarm as mf

fit, read = mf.traces.fit, mf.traces.read
COUNT = 8000


@functools.cache
def logged(routing, servers=6, slots=1, load=0.8):
    """A log, and the work behind it."""
    rng = np.random.default_rng(1)
    times = rng.exponential(0.5 / (load * servers * slots), COUNT).cumsum()
    works = rng.lognormal(np.log(0.5) - 0.35, 0.7**0.5, COUNT)
    farm = mf.Farm(servers=servers, slots=slots, arrival_rate=1, service_time=0.5, setup_time=1)
    trace = mf.traces.Trace(times=times, service_times=works)
    run = mf.planning.replay(farm, f"static:servers={servers}", trace, routing=routing)
    return pd.DataFrame({"time_s": times, "duration_s": run.response_times}), works


def by_hand(slots):
    """Requests that are dealt at random to three named replicas."""
    rng, free, rows = np.random.default_rng(2), np.zeros((3, slots)), []
    times, works = rng.exponential(0.4 / slots, 2000).cumsum(), rng.exponential(1, 2000)
    for time, work, at in zip(times, works, rng.integers(3, size=2000), strict=True):
        slot = free[at].argmin()
        free[at, slot] = max(free[at, slot], time) + work
        rows.append((time, free[at, slot] - time, f"pod-{at}"))
    return pd.DataFrame(rows, columns=["time_s", "duration_s", "pod"]), works


def planned(log, **options):
    usual = {"servers": 12, "setup_time": 5, "target": "p95=3", "trials": 2}
    return mf.planning.plan(log, service_column="duration_s", **usual | options)


@pytest.mark.parametrize("slots", [1, 4])
def test_named_replicas_give_each_requests_work(slots):
    log, works = by_hand(slots)
    shuffled = log.sample(frac=1, random_state=0)
    found = fit(shuffled, service_column="duration_s", server_column="pod", slots=slots)
    assert found.trace.service_times == pytest.approx(works, abs=1e-5)
    assert not found.warnings


def test_too_few_slots_and_too_many_are_noticed():
    options = {"service_column": "duration_s", "server_column": "pod"}
    assert "raise --slots" in fit(by_hand(4)[0], **options).warnings[0]
    log, _ = logged("queue")
    assert "still seem" in fit(log, service_column="duration_s", logged_servers=90).warnings[0]


@pytest.mark.parametrize("routing", ["round-robin", "queue", "least-requests", "random"])
@pytest.mark.parametrize(("servers", "slots"), [(6, 1), (2, 3)])
def test_the_number_of_replicas_gives_the_mean(routing, servers, slots):
    log, works = logged(routing, servers, slots)
    assert log.duration_s.mean() > 1.2 * works.mean()
    found = fit(log, service_column="duration_s", logged_servers=servers, slots=slots)
    assert found.service_time == pytest.approx(works.mean(), rel=0.05)
    assert not found.warnings
    assert "--logged-servers" in fit(log, service_column="duration_s").warnings[0]


def test_a_coarse_clock_and_a_heavier_load_keep_the_work():
    log, works = logged("round-robin")
    coarse = read(log.assign(time_s=log.time_s // 1), service_column="duration_s")
    heavy = read(log, service_column="duration_s", load_scale=2)
    assert "--routing" in fit(coarse, logged_servers=6).warnings[0]
    for trace in coarse, heavy:
        found = fit(trace, logged_servers=6, routing="round-robin")
        assert found.service_time == pytest.approx(works.mean(), rel=0.05)
        assert found.arrivals == len(trace)


@pytest.mark.parametrize("kind", ["plain", "bursts", "drift", "heavy bursts", "coarse"])
@pytest.mark.parametrize("seed", range(4))
def test_a_log_without_queueing_gets_no_warning(kind, seed):
    rng = np.random.default_rng(seed)
    burst = (rng.random(COUNT // 100) < 0.5).repeat(100) * ("bursts" in kind)
    times = rng.exponential(np.where(burst, 0.02, 0.2)).cumsum()
    works = rng.lognormal(0, 0.5, COUNT) * (1 + burst * (kind == "heavy bursts"))
    works *= 2 + np.sin(times / 40) * (kind == "drift")
    log = {"time_s": times // 1 if kind == "coarse" else times, "duration_s": works}
    assert not fit(log, service_column="duration_s").warnings


def test_haproxys_queue_time_is_not_work(tmp_path):
    log, works = logged("queue")
    stamps = pd.to_datetime(1.77e9 + log.time_s, unit="s").dt.strftime("%d/%b/%Y:%H:%M:%S.%f")
    rows = zip(stamps, (1000 * log.duration_s).round(), (1000 * works).round(), strict=True)
    (path := tmp_path / "haproxy.log").write_text(
        "".join(
            f"192.0.2.4:1 [{at[:-3]}] web api/<NOSRV> 0/{all_ - own:.0f}/0/{own:.0f}/{all_:.0f} "
            "200 5 - - ---- 1/1/1/1/0 0/0\n"
            for at, all_, own in rows
        )
    )
    for column in "Ta", "Tr":
        found = fit(read(path, service_column=column))
        assert found.service_time == pytest.approx(works.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("status", 404, 504), ("success", True, False), ("result", "ok", "timeout"), ("error", 0, 1)],
)
def test_failures_are_reported(column, good, bad):
    log = pd.DataFrame({"time_s": np.arange(100) ** 1.5, "duration_s": 0.25})
    assert not fit(log.assign(**{column: good}), service_column="duration_s").warnings
    log[column] = [bad] * 42 + [good] * 58
    assert "42 of 100 requests (42%) failed" in fit(log, service_column="duration_s").warnings[0]


def test_the_options_need_durations_and_a_column():
    log, _ = by_hand(1)
    with pytest.raises(mf.InputError, match=r"--logged-servers needs .* --service-column"):
        fit(log, logged_servers=3)
    with pytest.raises(mf.InputError, match="server column 'host'"):
        fit(log, service_column="duration_s", server_column="host")
    with pytest.raises(mf.InputError, match="logged servers"):
        fit(log, service_column="duration_s", logged_servers=0)


@pytest.mark.slow
def test_a_plan_first_replays_the_log():
    log, _ = logged("round-robin")
    right = planned(log, logged_servers=6, routing="round-robin")
    p95 = np.percentile(log.duration_s, 95)
    assert right.to_dict()["as_logged"] == pytest.approx({"observed": p95, "replayed": p95}, 0.02)
    assert not any("reproduce" in one for one in right.warnings)
    wrong = planned(log, logged_servers=6)
    assert "doesn't reproduce" in wrong.warnings[0]
    assert "--routing round-robin" in wrong.warnings[0]


@pytest.mark.slow
def test_a_plan_takes_slowdown_out_and_checks_a_target_on_waiting():
    log, works = logged("queue", load=1.5)
    farm = mf.Farm(servers=6, slots=4, arrival_rate=1, service_time=0.5, setup_time=1)
    trace, pool = mf.traces.Trace(times=log.time_s, service_times=works), {"slowdown": 0.3}
    run = mf.planning.replay(farm, "static:servers=6", trace, routing="round-robin", **pool)
    log = log.assign(duration_s=run.response_times, pod=np.arange(COUNT) % 6)
    pool |= {"slots": 4, "routing": "round-robin", "target": "wait:p95=0.1"}
    found = planned(log, server_column="pod", **pool)
    assert found.trace.service_times == pytest.approx(works, abs=1e-4)
    assert found.as_logged["replayed"] == pytest.approx(found.as_logged["observed"], 0.02)


@pytest.mark.slow
def test_a_plan_doesnt_blame_durations_that_may_hold_waiting():
    found = planned(logged("round-robin")[0], servers=40)
    assert found.to_dict()["as_logged"] is None
    assert "no scaling" not in " ".join(found.verdict)
    assert "--logged-servers" in " ".join(found.verdict)


@pytest.mark.slow
def test_quick_refusals_dont_flatter_a_plan():
    log, works = logged("queue", load=0.2)
    refused = np.random.default_rng(0).random(COUNT) < 0.42
    log = log.assign(status=np.where(refused, 503, 200), duration_s=log.duration_s.mask(refused, 0))
    found = planned(log)
    assert found.trace.service_times.mean() == pytest.approx(works.mean(), rel=0.05)
    assert "missed the target" in found.warnings[0]
