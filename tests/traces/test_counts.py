"""Series of counts, rates and running totals, and coarse clocks."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm.traces import Trace, fit, read, synthetic

EPOCH = 1_750_000_000
BURSTS = "mmpp:low=1,high=9,low-time=120,high-time=40"


@pytest.fixture
def table(tmp_path):
    def write(header, rows):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "log.csv"

    return write


def test_counts_fit_as_their_requests_do():
    rng = np.random.default_rng(1)
    counts, works = rng.poisson(rng.gamma(2, 3, 400)), rng.exponential(2, 400)
    times, clock = 10.0 * np.arange(400), {"resolution": 10, "counted": True}
    kept = Trace(times=times, service_times=works, repeats=counts, **clock)
    listed = Trace(times=times.repeat(counts), service_times=works.repeat(counts), **clock)
    ours, theirs = (fit(one, cycle=1000, load_step=100) for one in (kept, listed))
    assert (ours.burstiness, ours.load_curve) == (theirs.burstiness, theirs.load_curve)
    assert ours.service_percentiles == pytest.approx(theirs.service_percentiles)
    assert ours.service_scv == pytest.approx(listed.service_times.var() / ours.service_time**2)
    renamed = dataclasses.replace(kept, name="other")
    assert np.array_equal(renamed.times, listed.times)
    assert np.array_equal(renamed.service_times, listed.service_times)


def test_gaps_between_repeated_times():
    trace = Trace(times=[0, 1, 5], repeats=[2, 1, 3])
    gaps = np.diff(trace.times)
    assert fit(trace).interarrival_scv == pytest.approx(gaps.var() / gaps.mean() ** 2)


def test_a_huge_sum_costs_by_rows(table, tmp_path):
    counts = np.random.default_rng(2).poisson(1e9 * (2 + np.sin(np.arange(96) * np.pi / 24)))
    counts[[7, 8, 30]] = 0
    rows = [(EPOCH + 1800 * k, count, 0.25) for k, count in enumerate(counts)]
    trace = read(table("time,count,service_s", rows), service_column="service_s")
    tracemalloc.start()
    found = fit(trace, cycle="day")
    trace.save(tmp_path / "saved.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert (found.arrivals, found.duration, found.poisson) == (counts.sum(), 2 * 86_400, False)
    again = read(tmp_path / "saved.csv", service_column="service_s")
    assert fit(again).burstiness == found.burstiness
    assert "Fitted curve" in mf.plot.burstiness(found).figure.axes[1].get_legend_handles_labels()[1]
    with pytest.raises(mf.InputError, match=r"size limit.*--from.*--load-scale"):
        mf.planning.plan(trace, target="p99=1", setup_time=10, servers=10)


@pytest.mark.parametrize(
    ("cell", "a_minute"),
    [
        ("4.50 req/s", 270),
        ("270/min", 270),
        ("1.2K req/s", 72_000),
        ("1.5 Mil ops/s", 90e6),
        ("0.25 rps", 15),
        ("30 req/m", 30),
        ("7200 requests per hour", 120),
        ("2 reqps", 120),
        ("9rpm", 9),
    ],
)
def test_cells_that_are_rates(cell, a_minute, table):
    path = table("Time,web", [(EPOCH + 60 * k, cell if k != 2 else 0) for k in range(5)])
    assert len(read(path)) == 4 * a_minute


def test_cells_with_sizes_and_other_units(table):
    assert len(read(table("time_s,requests", [(0, "1.1K"), (60, 900), (120, "2 K")]))) == 4000
    assert len(read(table("time_s,speed", [(0, "3 MB/s"), (0.7, "4 MB/s"), (9, "1 B/s")]))) == 3
    with pytest.raises(mf.InputError, match="mixes rates with plain numbers"):
        read(table("time_s,web", [(0, "3/s"), (60, "4/s"), (120, 5)]))


@pytest.mark.parametrize("name", ["value", "checkout"])
@pytest.mark.parametrize(
    ("step", "jitter", "kept", "pods"),
    [(60, 0, 0.3, 1), (15, 1.5, 1, 1), (30, 1, 0.7, 1), (1, 0, 0.5, 1), (60, 0.2, 1, 3)],
)
def test_a_series_is_never_a_request_a_row(name, step, jitter, kept, pods, table):
    rng = np.random.default_rng(3)
    rows = [
        (round(EPOCH + step * k + 17 * pod + jitter * rng.uniform(-1, 1), 3), f"p{pod}", 2.5)
        for k in range(200)
        for pod in range(pods)
        if rng.random() < kept
    ]
    if pods == 1:
        path = table(f"time,{name}", [row[::2] for row in rows])
    else:
        path = table(f"time,pod,{name}", rows)
    with pytest.raises(mf.InputError, match="--count-column"):
        read(path)
    trace = read(path, count_column=name, count_kind="rate")
    assert (trace.resolution, len(trace)) == (step, round(2.5 * step * len(rows)))
    assert not (trace.times % step).any()


@pytest.mark.parametrize("rate", [0.05, 0.5, 20])
def test_requests_on_a_clock_of_seconds_are_no_series(rate, table):
    times = synthetic(duration=400 / rate, arrival_rate=rate, seed=4).times.astype(int)
    assert len(read(table("time,total", [(EPOCH + at, 7) for at in times]))) == len(times)


def test_missing_intervals_of_a_busy_series_get_a_warning(table):
    for count, warned in (50, True), (1, False):
        trace = read(table("time_s,count", [(60 * k, count) for k in range(30) if k % 7]))
        assert any("have no row" in one for one in trace.warnings) == warned


@pytest.mark.parametrize("stagger", [0, 7])
def test_running_totals_restart_each_by_itself(stagger, table):
    rises = np.random.default_rng(5).poisson(40, (3, 60))
    rows = []
    for pod, own in enumerate(rises):
        totals = np.append(0, own.cumsum()) + 10_000
        totals[20 + 9 * pod :] -= totals[19 + 9 * pod]
        rows += [
            (EPOCH + 30 * k + stagger * pod, pod, total)
            for k, total in enumerate(totals)
            if k not in (5, 6)
        ]
    path = table("time,shard,requests", sorted(rows))
    with pytest.raises(mf.InputError, match="running total"):
        read(path)
    trace = read(path, count_kind="cumulative")
    by_interval = np.unique(trace.times, return_counts=True)[1]
    assert len(trace) == rises.sum()
    assert by_interval[7:].tolist() == rises.sum(0)[7:].tolist()
    assert by_interval[4:7] == pytest.approx([rises[:, 4:7].sum() / 3] * 3, abs=2)


def test_columns_of_running_totals_restart_each_by_itself(table):
    path = table("time_s,a,b", [(0, 100, 500), (10, 110, 520), (20, 5, 700), (30, 9, 701)])
    assert len(read(path, count_column="a,b", count_kind="cumulative")) == 19 + 201


def test_late_scrapes_of_a_running_total_make_no_bursts(table):
    rng = np.random.default_rng(6)
    times = np.round(15 * np.arange(500) + rng.uniform(0, 2, 500), 3)
    totals = rng.poisson(1000 * np.diff(times, prepend=0)).cumsum()
    trace = read(table("time_s,count", zip(times, totals, strict=True)), count_kind="cumulative")
    assert (len(trace), fit(trace).phases) == (totals[-1] - totals[0], None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "jitter"), [(3, 0.002), (3, 0), (0.25, 0.004), (7.3, 0.05), (15, 0.3), (60, 0.01)]
)
@pytest.mark.parametrize("each_step", [0.4, 12])
def test_a_coarse_clock_with_jitter(step, jitter, each_step, table):
    def stamped(times):
        times = times // step * step + np.random.default_rng(7).uniform(-1, 1, len(times)) * jitter
        return read(table("time", [(f"{EPOCH + at:.3f}",) for at in times]))

    calm = stamped(synthetic(duration=800 * step, arrival_rate=each_step / step, seed=8).times)
    assert calm.resolution == pytest.approx(step, rel=1e-4)
    assert fit(calm).poisson
    bursts = synthetic(duration=2400, arrivals=BURSTS, seed=8).times
    assert fit(stamped(bursts * step * each_step / 3)).phases


def test_real_batches_are_not_taken_for_a_clock(table):
    rng = np.random.default_rng(9)
    for sizes, width in (np.full(100, 30), 0.01), (rng.poisson(30, 100), 20):
        times = 60 * np.arange(100).repeat(sizes) + width * rng.random(sizes.sum())
        assert fit(read(table("time_s", [(at,) for at in times]))).phases


def test_a_summed_counter_that_dips_gets_its_usual_rate(saved):
    steady, restarting = 50_000 + 30 * np.arange(40), 20 * (np.arange(40) % 25)
    rows = "".join(f"{60 * k},{total}\n" for k, total in enumerate(steady + restarting))
    trace = read(saved("time_s,count\n" + rows), count_kind="cumulative")
    assert len(trace) == 39 * (30 + 20)
    assert any("only part of the way" in warning for warning in trace.warnings)
