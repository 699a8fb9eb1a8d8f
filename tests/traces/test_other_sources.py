"""Logs with several kinds of row, Datadog's replies, and tables in memory."""

import json

import numpy as np
import pandas as pd
import pytest

from mdpfarm import InputError, planning
from mdpfarm.traces import fit, read

RNG = np.random.default_rng(0)
MS, TOOK = RNG.integers(1, 2000, 400).cumsum(), RNG.integers(1, 900, 400)
EPOCH, TIMES, WORKS = 1773100800000, (MS - MS[0]) / 1000, TOOK / 1000
DATES = pd.to_datetime(EPOCH + MS, unit="ms")


def lines(*forms):
    pairs = zip(EPOCH + MS, EPOCH + MS + TOOK, strict=True)
    return "".join(form.format(a=a, b=b) + "\n" for a, b in pairs for form in forms)


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        lines("USER\ts\tSTART\t{a}", "REQUEST\t\thome\t{a}\t{b}\tOK\t ", "USER\ts\tEND\t{b}"),
        lines("USER\ts\tSTART\t{a}") + lines('REQUEST\t7\tg\thome\t{a}\t{b}\tKO\t"found 500'),
        lines("s\t7\tUSER\tSTART\t{a}\t0", "s\t7\tREQUEST\t\thome\t{a}\t{a}\t{b}\t{b}\tOK\t "),
    ],
    ids=["version 3", "users first", "version 2"],
)
def test_gatling(saved, text, skip):
    trace = read(saved(text), service_column="end", skip_bad_rows=skip)
    assert trace.times == pytest.approx(TIMES, abs=1e-5)
    assert trace.service_times == pytest.approx(WORKS, abs=1e-5)


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize(
    ("header", "forms"),
    [
        ("", ["session,{a}", "req,home,{a},200", "session,{b}"]),
        ("", ["{a} OPEN", "{a} REQUEST", "{b} CLOSE"]),
        ("kind;time;status\n", ["gc;{a}", "request;{a};200", "gc;{b}"]),
        ("time,type\n", ["{a},request", "{b},response"]),
        ("", ['{{"ts": {a}, "event": "request"}}', '{{"ts": {b}, "event": "heartbeat"}}']),
    ],
)
def test_only_the_requests_count(saved, header, forms, skip):
    trace = read(saved(header + lines(*forms)), skip_bad_rows=skip)
    assert trace.times == pytest.approx(TIMES, abs=1e-5)


def test_kinds_can_be_chosen_but_are_never_guessed(saved):
    both = saved("time,type\n" + lines("{a},request", "{b},ping"))
    assert len(read(both, where=["type=request", "type=ping"])) == 800
    with pytest.raises(InputError, match=r"several kinds of row \(HIT, VU\)"):
        read(saved(lines("VU,{a}", "HIT,home,{a},200", "VU,{b}")), skip_bad_rows=True)


@pytest.mark.parametrize("header", ["", "time,status,took\n"])
def test_short_rows_are_no_other_kind(saved, header):
    assert len(read(saved(header + lines("{a},ok,0.2", "{a},ok,0.3", "{b},cancelled")))) == 1200


def reply(values, queries=(0, 0), unit=None):
    series = [
        {"group_tags": [f"pod:{k}"], "query_index": query, "unit": unit}
        for k, query in enumerate(queries)
    ]
    times = [EPOCH + 60_000 * k for k in range(len(values[0]))]
    found = {"series": series, "times": times, "values": values}
    return json.dumps({"data": {"type": "timeseries_response", "attributes": found}}, indent=1)


def test_datadogs_second_version(saved):
    values = [[4, None, 6, 9], [1, 2, 3, 5]]
    trace = read(saved(reply(values)))
    assert (len(trace), trace.duration) == (30, 240)
    assert "--count-kind" in trace.warnings[0]
    assert len(read(saved(reply(values)), where={"pod": 1})) == 11
    assert len(read(saved(reply(values, unit=[{"name": "hit"}, {"name": "second"}])))) == 1800
    for text, remedy in [
        (reply(values, queries=(0, 1)), "--where query=0"),
        (reply([[0.5, 2], [1, 2]]), "--count-kind rate"),
        (reply(values, unit=[{"name": "millisecond"}, None]), "other than requests"),
    ]:
        with pytest.raises(InputError, match=remedy):
            read(saved(text))


@pytest.mark.parametrize(
    "given",
    [
        DATES,
        DATES.to_numpy(),
        list(DATES.to_pydatetime()),
        [str(date) for date in DATES],
        pd.Series(DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        pd.Series(DATES - DATES[0]),
        pd.Series(TIMES, index=2 * np.arange(400)),
        TIMES,
        TIMES.tolist(),
        EPOCH + MS,
        [{"time": date} for date in DATES],
    ],
    ids=lambda given: type(given).__name__,
)
def test_times_in_memory(given):
    assert read(given).times == pytest.approx(TIMES, abs=1e-5)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ((TIMES, WORKS), {}),
        ((DATES, pd.to_timedelta(TOOK, unit="ms")), {}),
        (
            {"at": MS, "took_ms": TOOK},
            {"time_column": "at", "time_unit": "ms", "service_column": "took_ms"},
        ),
        (
            pd.DataFrame({"took": pd.to_timedelta(TOOK, unit="ms")}, DATES),
            {"service_column": "took"},
        ),
    ],
)
def test_service_times_in_memory(given, options):
    trace = read(given, **options)
    assert trace.times == pytest.approx(TIMES, abs=1e-5)
    assert trace.service_times == pytest.approx(WORKS)
    assert fit(given, **options).arrival_rate == pytest.approx(400 / TIMES[-1], rel=0.01)


def test_counts_in_memory():
    counts = pd.Series(TOOK, pd.date_range("2026-03-10", periods=400, freq="min"), name="requests")
    assert fit(counts).arrival_rate == pytest.approx(TOOK.mean() / 60)


def test_plan_takes_a_frame():
    frame = pd.DataFrame({"time": DATES, "took_s": WORKS})
    options = {"servers": 3, "setup_time": 5, "target": "p95=6", "trials": 2}
    direct = planning.plan(frame, service_column="took_s", **options)
    again = planning.plan(read((TIMES, WORKS)), **options)
    assert direct.recommended.held_out.mean_servers == pytest.approx(
        again.recommended.held_out.mean_servers
    )


def test_refusals(saved):
    with pytest.raises(InputError, match="one length"):
        fit((TIMES, WORKS[1:]))
    with pytest.raises(TypeError, match="time_column"):
        fit(read(TIMES), time_column="at")
    with pytest.raises(InputError, match="DataFrame"):
        read(saved("some words\nand more\n"))
