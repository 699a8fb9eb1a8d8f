"""Durations as people write them, and end times."""

import json

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm.traces import read

WRITTEN = {
    "2-01:00:05": 176_405,
    "1-02:30": 95_400,
    "1.02:03:04.5": 93_784.5,
    "0:00:01.5": 1.5,
    "123:00:01": 442_801,
    "03:20": 200,
    "00:01.250": 1.25,
    "757.9 ms": 0.7579,
    "12MS": 0.012,
    "1.5s": 1.5,
    "1e-3 s": 0.001,
    "80µs": 80e-6,
    "80μs": 80e-6,
    "80 us": 80e-6,
    "250ns": 250e-9,
    "2 mins": 120,
    "1.5 hours": 5400,
    "1m30s": 90,
    "1h2m3.5s": 3723.5,
    "2 min 5 sec": 125,
    "1 hour, 5 minutes and 1 second": 3901,
    "1s 500ms": 1.5,
    "PT1.5S": 1.5,
    "P1DT2H3M": 93_780,
    "0 days 00:00:01": 1,
    "2 days 00:00:00.250000": 172_800.25,
    "1 day, 0:00:07": 86_407,
    "0": 0,
}


def table(header, rows):
    return header + "\n" + "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)


def timed(cells):
    return table("ts,took", ((1_700_000_000.5 + k * k, cell) for k, cell in enumerate(cells)))


@pytest.mark.parametrize("text", [text for text, seconds in WRITTEN.items() if seconds])
def test_each_spelling_of_a_duration(text, saved):
    trace = read(saved(timed([text] * 3)), service_column="took")
    assert trace.service_times == pytest.approx([WRITTEN[text]] * 3, rel=1e-12)
    assert trace.warnings == ()


def test_spellings_mix_in_one_column(saved):
    lines = "".join(json.dumps({"t": k * k + 0.5, "took": d}) + "\n" for k, d in enumerate(WRITTEN))
    for text in timed(WRITTEN), lines:
        trace = read(saved(text), service_column="took")
        assert trace.service_times == pytest.approx(list(WRITTEN.values()), rel=1e-12)
        assert "such as 03:20 are read as minutes" in " ".join(trace.notes).replace(
            "00:01.250", "03:20"
        )


def test_commas_in_durations(saved):
    for cells, seconds in (["1,5 s", "1,250 s"], 1.25), (["1.5 ms", "1,250 ms"], 1.25):
        assert read(saved(timed(cells)), service_column="took").service_times[1] == seconds


@pytest.mark.parametrize("text", ["-5 ms", "5 MB", "3s 2h", "P", "P1M", "1:2:3:4:5", "fast"])
def test_what_is_no_duration(text, saved):
    with pytest.raises(mf.InputError, match=r"line 4: .* is not a service time"):
        read(saved(timed(["1s", "2s", text, "3s"])), service_column="took")


def test_numbers_with_no_unit_get_a_warning(saved):
    for cells in ["250", "40"], ["250ms", "0.5"]:
        path = saved(timed(cells))
        assert "--service-scale 0.001" in read(path, service_column="took").warnings[0]
        scaled = read(path, service_column="took", service_scale=0.001)
        assert (scaled.service_times[0], scaled.warnings) == (0.25, ())
    assert read(saved(timed(["0.25", "4"])), service_column="took").warnings == ()
    doubled = read(saved(timed(["1s", "2s"])), service_column="took", service_scale=2)
    assert doubled.service_times.tolist() == [2, 4]
    assert "multiplies" in doubled.warnings[0]


ARRIVALS, LENGTHS = np.array([0, 1.5, 4, 9.25]), np.array([7, 0.25, 0.5, 2])
FIRST = np.datetime64("2024-03-12T23:59:50", "ms")
CLOCKS = {
    "offset": lambda at: at + 0.125,
    "seconds": lambda at: 1_710_287_990 + at,
    "millis": lambda at: round(1000 * (1_710_287_990 + at)),
    "iso": lambda at: f"{FIRST + round(1000 * at)}Z",
    "zoned": lambda at: f"{FIRST + round(1000 * (at + 3600))}+01:00",
}


@pytest.mark.parametrize(
    ("begin", "end"),
    [
        *zip(CLOCKS, CLOCKS, strict=True),
        ("seconds", "millis"),
        ("iso", "seconds"),
        ("iso", "zoned"),
    ],
)
def test_an_end_as_the_service_column(begin, end, saved):
    rows = zip(map(CLOCKS[begin], ARRIVALS), map(CLOCKS[end], ARRIVALS + LENGTHS), strict=True)
    trace = read(saved(table("startedAt,finishedAt", rows)), service_column="finishedAt")
    assert trace.times.tolist() == ARRIVALS.tolist()
    assert trace.service_times.tolist() == LENGTHS.tolist()


def test_waiting_before_the_start_is_not_service(saved):
    iso = CLOCKS["iso"]
    rows = (
        (iso(at), iso(at + 9), iso(at + 9 + t)) for at, t in zip(ARRIVALS, LENGTHS, strict=True)
    )
    trace = read(saved(table("queued_arrival,began,left", rows)), service_column="left")
    assert trace.service_times.tolist() == LENGTHS.tolist()


def test_an_end_as_a_time_of_day(saved):
    text = "date,start,end\n2024-03-12,23:59:00,00:01:00\n2024-03-13,08:00:00,08:00:30\n"
    assert read(saved(text), service_column="end").service_times.tolist() == [120, 30]


def test_an_end_before_its_start_is_refused(saved):
    text = "start,end\n1700000000,1700000009\n1700000020,1700000019\n"
    with pytest.raises(mf.InputError, match="'end' is before 'start' in 1 rows"):
        read(saved(text), service_column="end")


@pytest.mark.parametrize(
    ("name", "value"),
    [("completion_tokens", 900), ("completion_time", 0.5), ("end_to_end", 70), ("took", 1.8e9)],
)
def test_what_only_looks_like_an_end(name, value, saved):
    text = table(f"t,{name}", ((at + 1, value) for at in ARRIVALS))
    assert read(saved(text), service_column=name).service_times.tolist() == [value] * 4


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("service", ["duration_ms", "tokens", None])
def test_an_arrival_is_the_end_less_the_duration(clock, service, saved):
    rows = ((CLOCKS[clock](at + t), 1000 * t, 5) for at, t in zip(ARRIVALS, LENGTHS, strict=True))
    trace = read(saved(table("completed_at,duration_ms,tokens", rows)), service_column=service)
    assert trace.times.tolist() == ARRIVALS.tolist()
    assert clock == "offset" or trace.start.timestamp() == 1_710_287_990
