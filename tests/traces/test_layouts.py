"""One known trace in many layouts: each gives the same result, or a message that names why."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm.traces import read

START = datetime(2026, 3, 30)  # a Monday, so that the days pass the end of a month
# A header, how a time is written, and any option that the layout may ask for.
TIMES = [
    ("time", "%Y-%m-%dT%H:%M:%S", None),
    ("date,time", "%Y-%m-%d,%H:%M:%S", None),
    ("time,date", "%H:%M:%S,%d.%m.%Y", None),
    ("date,time", "%Y%m%d,%H:%M:%S", None),
    ("date,time", "%d%m%Y,%H:%M:%S", None),
    ("date,entry", "%y%m%d,%H:%M:%S", None),
    ("Date,entry", "%d%m%y,%I:%M:%S %p", None),
    ("date,time", "%Y%m%d.0,%H:%M:%S", None),
    ("date,time", "%Y%j,%H:%M:%S", None),
    ("day,time", "%u,%H:%M:%S", None),
    ("day_of_year,time", "%j,%H:%M:%S", None),
    ("day,time", "Day %u,%H:%M:%S", None),
    ("weekday,time", "%A,%H:%M:%S", None),
    ("date,weekday,time", "%Y-%m-%d,%a,%H:%M:%S", None),
    ("date,time", "%Y%m%d,%H%M%S", "date,time"),
    ("year,month,day,time", "%Y,%m,%d,%H:%M:%S", "year,month,day,time"),
    ("jour,time", "%u,%H:%M:%S", "jour,time"),
    ("shift,time", "%y%m%d,%H:%M:%S", "shift,time"),
]
# A name, how milliseconds are written, and the scale that it may ask for.
WORKS = [
    ("duration_ms", "{}".format, None),
    ("duration", lambda ms: ms / 1000, None),
    ("duration", "{} ms".format, None),
    ("response_time", "{}.0".format, 0.001),
    ("latency", lambda ms: ms + 1e-7, 0.001),
]


def outcome(path, **options):
    """The trace, if there is one, and what was said against it."""
    try:
        trace = read(path, **options)
    except mf.InputError as error:
        return None, str(error)
    return trace, " ".join(trace.warnings)


@pytest.mark.parametrize(("header", "form", "columns"), TIMES)
def test_requests_in_any_layout(header, form, columns, saved):
    rng = np.random.default_rng(list((header + form).encode()))
    for name, write, scale in WORKS:
        days = 86_400 * np.arange(3).repeat(40)
        times = np.sort(days + rng.choice(np.arange(28_800, 61_200), 120, replace=False))
        works, cancelled = rng.integers(50, 900, 120), rng.random(120) < 0.05
        blank = rng.choice(["", "-", "NULL", "NA"])
        lines = [f"{header},{name}"] + [
            f"{START + timedelta(seconds=int(time)):{form}},{blank if gone else write(work)}"
            for time, work, gone in zip(times, works, cancelled, strict=True)
        ]
        path = saved("\n".join(lines).replace(",", rng.choice([",", "\t", "|"])))
        options = {"service_column": name}
        if columns:
            assert "--time-column" in outcome(path, **options)[1]
            options["time_column"] = columns
        if scale:
            assert "--service-scale" in outcome(path, **options)[1]
            options["service_scale"] = scale
        trace, said = outcome(path, **options)
        assert not said
        assert trace.times == pytest.approx(times - times[0])
        filled = np.where(cancelled, works[~cancelled].mean(), works)
        assert trace.service_times == pytest.approx(filled / 1000)


def column(header, form):
    return lambda counts: header + "\n".join(form.format(k, n) for k, n in enumerate(counts))


# How hourly counts are written, and whether they need --interval.
COUNTS = [
    (column("hour,requests\n", "2026-03-10 {:02}:00,{}"), False),
    (column("day,time,count\n", "1,{:02}:00,{}"), False),
    (column("requests\n", "{1}"), True),
    (column("load\n", "{1}"), True),
    (column("value\n", "{1}"), True),
    (column("", "{1}"), True),
    (column("slot,site,hits\n", "{},a,{}"), True),
    *((lambda counts, mark=mark: mark.join(map(str, counts)), True) for mark in ",; \t"),
    (lambda counts: f"requests,{','.join(map(str, counts))},", True),
]


@pytest.mark.parametrize("seed", range(len(COUNTS)))
def test_counts_with_quiet_ends_in_any_layout(seed, saved):
    rng, (write, untimed) = np.random.default_rng(seed), COUNTS[seed]
    counts = np.roll(np.pad(rng.integers(20, 99, 12), 6), rng.integers(-5, 6))
    path, options = saved(write(counts)), {"interval": "1h"} if untimed else {}
    if untimed:
        assert "--interval" in outcome(path)[1]
    trace, said = outcome(path, **options)
    assert not said
    assert trace.duration == 86_400
    assert trace.times.tolist() == (3600 * np.arange(24)).repeat(counts).tolist()
    assert mf.traces.fit(trace).arrival_rate == pytest.approx(counts.sum() / 86_400)
    for scale in 0.5, 3:
        assert read(path, load_scale=scale, **options).duration == 86_400
    trace.save(path := path.with_name("again.csv"))
    assert read(path).duration == 86_400


def test_a_cancelled_request_has_no_end(saved):
    text = "start,end\n1700000000,1700000002\n1700000003,\n1700000007,1700000011\n"
    assert read(saved(text), service_column="end").service_times.tolist() == [2, 3, 4]


def test_skipping_most_rows_casts_doubt_on_the_columns(saved):
    text = "time_s,took_s\n0.5,1.5\n2.5,1.5\n" + "3.5,OK\n" * 3
    said = outcome(saved(text), service_column="took_s", skip_bad_rows=True)[1]
    assert "most of them" in said


def test_hours_without_am_or_pm_are_doubted(saved):
    stamps = (START + timedelta(hours=d * 24 + h) for d in range(3) for h in (8, 9, 11, 12, 14, 17))
    assert "PM" in outcome(saved("\n".join(f"{one:%F %I:%M}" for one in stamps)))[1]


def test_busy_or_shuffled_logs_get_no_warning(saved):
    rng = np.random.default_rng(0)
    rows = np.column_stack((rng.uniform(0, 5, 3000), rng.exponential(0.5, 3000))).tolist()
    for order in rows, sorted(rows), sorted(rows)[::-1], sorted(rows, key=sum):
        text = "time,latency\n" + "".join(f"{time:.6f},{work:.6f}\n" for time, work in order)
        assert not outcome(saved(text), service_column="latency")[1]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("requests\nNaN\n5\n7\n3\n", "line 2: 'NaN'"),
        ("requests\n4\n5\n\n7\n3\n", "line 4 has no count"),
        ("NaN,5,7,3,9\n", "cell 1: 'NaN'"),
        ("pod,requests\na,4\nb,5\na,7\nb,3\n", "'pod' may name series"),
        ("hour,requests\n46091.25,4\n46091.5,5\n", "spreadsheet's days"),
    ],
)
def test_counts_that_may_be_out_of_step(text, said, saved):
    assert said in outcome(saved(text), interval=60)[1]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("requests\n\n5\n7\n3\n", 2),
        ('requests\n""\n5\n7\n3\n', 2),
        ("Week 11\n\nrequests,site\n,\n5,a\n7,a\n3,a\n", 4),
        ("\n5\n7\n3\n", 1),
    ],
)
def test_a_blank_first_count_is_named(text, line, saved):
    assert f"line {line} has no count" in outcome(saved(text), interval=60)[1]


@pytest.mark.parametrize("header", ["", "requests\n\n"])
def test_double_spaced_counts_miss_none(header, saved):
    assert not outcome(saved(header + "5\n\n7\n\n3\n"), interval=60)[1]


@pytest.mark.parametrize("end", ["first", "last"])
@pytest.mark.parametrize(
    ("header", "origin", "options"),
    [
        ("time_s,took_s", 0.5, {"service_column": "took_s"}),
        ("time,took_s", 1_773_100_800.5, {"service_column": "took_s"}),
        ("requests,errors", 20, {"interval": 60}),
    ],
)
def test_a_row_of_totals_with_no_label_is_left_out(header, origin, options, end, saved):
    rows = (np.random.default_rng(0).integers(1, 900, (30, 2)) + np.array([origin, 0])).tolist()
    total = [np.sum(rows, axis=0).tolist()]
    (plain, quiet), (trace, said) = (
        outcome(saved(header + "".join(f"\n{a},{b}" for a, b in table)), **options)
        for table in (rows, total + rows if end == "first" else rows + total)
    )
    assert f"{end} row as one of totals" in said
    assert not quiet
    assert trace.times.tolist() == plain.times.tolist()


@pytest.mark.parametrize(
    ("header", "cells", "said"),
    [
        ("time_s", [k % 10 + 0.5 + k / 97 for k in range(30)], "jump back and start again"),
        ("time_s", sorted(k % 3 + 0.5 for k in range(99)), "only 3 different times"),
        ("time_s", [k**1.1 + 9e5 * (k == 120) for k in range(121)], "after request 120"),
        ("time_s,path", [f"{5 * k},/home" for k in range(30)], "For counts, give --count-column"),
        ("time_s,size,n", [f"{5 * k},8,{k % 7}" for k in range(30)], "'n' may count the requests"),
        ("date,time", ["260310,08:00:01", "260510,09:10:07"], "leap by a month"),
        ("month,time", ["3,08:00:01", "4,09:10:07"], "'month' looks like a date"),
        ("hits", [1.5, 2.5, 4.5, 7.5], "looks like counts or loads"),
        ("load", [1.5, 2.5, 4.5, 7.5], "looks like counts or loads"),
        ("time_s,web", [f"{5 * k},{k % 7}" for k in range(30)], "'web' may count the requests"),
        ("x", [4.5, 2.5, 6.5, 1.5, 3.5], "looks like counts or loads"),
    ],
)
def test_times_that_defy_common_sense(header, cells, said, saved):
    assert said in outcome(saved("\n".join(map(str, [header, *cells]))))[1]


@pytest.mark.parametrize(
    ("name", "gap", "work"),
    [
        ("took", 100, 2),  # whole numbers
        ("took", 0.001, 4.5),  # thousands in flight
        ("took", 0.1, 5.5),  # long, with dozens in flight
        ("took", 0.2, 7.5),  # long beside the log
        ("latency", 100, 40.5),  # long for a reply
    ],
)
def test_each_sign_of_milliseconds_is_enough(name, gap, work, saved):
    times = np.random.default_rng(0).exponential(gap, 2000 if gap < 0.2 else 200).cumsum()
    text = f"time_s,{name}" + "".join(f"\n{time:.6f},{work}" for time in times)
    assert "--service-scale 0.001" in outcome(saved(text), service_column=name)[1]
