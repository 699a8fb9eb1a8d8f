"""A log that is ambiguous, damaged or too large is refused, with the cause and the remedy."""

import gzip

import pytest
from logs import CLEAN, HEADER, ROWS, SPELLINGS, assert_clean

import mdpfarm as mf
from mdpfarm._traces import _rows
from mdpfarm.traces import read

AMBIGUOUS = {
    "day and month": (
        "time\n01/02/2024 10:00\n02/02/2024 10:00\n",
        "--date-order",
        [({"date_order": "day-first"}, 86_400), ({"date_order": "month-first"}, 31 * 86_400)],
    ),
    "seconds or milliseconds": (
        "time\n0\n250\n1000\n",
        "seconds or milliseconds.*--time-unit",
        [({"time_unit": "s"}, 1000), ({"time_unit": "ms"}, 1)],
    ),
    "a name against the size": (
        "time_ms\n1700000000\n1700000500\n",
        "its name says milliseconds.*--time-unit",
        [({"time_unit": "s"}, 500), ({"time_unit": "ms"}, 0.5)],
    ),
    "seconds or days": (
        "time\n45363.25\n45363.5\n",
        "spreadsheet's days.*--time-unit",
        [({"time_unit": "s"}, 0.25), ({"time_unit": "d"}, 21_600)],
    ),
    "thousands or decimals": (
        'time_s,id\n"1,250",a\n"3,500",b\n',
        "could be 1250 or 1.250.*--decimal",
        [({"decimal": "point"}, 2250), ({"decimal": "comma"}, 2.25)],
    ),
    "thousands among semicolons": (
        "time_s;id\n2;a\n3.500;b\n",
        "could be 3500 or 3.500.*--decimal",
        [({"decimal": "point"}, 1.5), ({"decimal": "comma"}, 3498)],
    ),
    "some times with no zone": (
        "time\n2024-03-12T10:00:00Z\n2024-03-12T13:00:00\n",
        "1 have none.*--time-zone",
        [({"time_zone": "utc"}, 10_800), ({"time_zone": "Europe/Helsinki"}, 3600)],
    ),
    "two time columns": (
        "created,started\n1700000000,1700000001\n1700000005,1700000009\n",
        "'created', 'started' could each.*--time-column",
        [({"time_column": "Created"}, 5), ({"time_column": "2"}, 8)],
    ),
    "no time column": (
        "a,b\n0.5,1.5\n2.5,9.5\n",
        "don't clearly hold.*--time-column",
        [({"time_column": "a"}, 2)],
    ),
    "a metric that may be counts": (
        "time,value\n" + "".join(f"{1_700_000_000 + 60 * k},7\n" for k in range(5)),
        "evenly spaced, so column 'value' may count.*--count-column",
        [({"count_column": "none"}, 240), ({"count_column": "value"}, 300)],
    ),
    "a metric with a gap and two series": (
        "time,pod,value\n"
        + "".join(
            f"{1_700_000_000 + 60 * k},{pod},7\n" for k in range(9) if k != 3 for pod in "ab"
        ),
        "'value' may count.*--count-column",
        [({"count_column": "value"}, 540)],
    ),
    "counts or rates": (
        "time_s,requests\n0,4.5\n60,5.5\n",
        "may hold rates.*--count-kind",
        [({"count_kind": "rate"}, 120)],
    ),
    "a running total": (
        "time_s,requests_total\n" + "".join(f"{10 * k},{500 + k}\n" for k in range(20)),
        "running total.*--count-kind",
        [({"count_kind": "interval"}, 200), ({"count_kind": "cumulative"}, 190)],
    ),
    "a date and an hour": (
        "date,hour\n2024-03-12,5\n2024-03-13,7\n",
        "may have the time of day.*--time-column",
        [({"time_column": "date"}, 86_400), ({"time_column": "hour"}, 7200)],
    ),
    "counts or not": (
        "time,count\n0.5,2\n2.0,3\n4.2,1\n",
        "aren't evenly spaced.*--interval.*--count-column none",
        [({"count_column": "none"}, 3.7), ({"interval": 1}, 4.7)],
    ),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(name, saved):
    text, message, settled = AMBIGUOUS[name]
    with pytest.raises(mf.InputError, match=message):
        read(saved(text))
    for options, duration in settled:
        assert read(saved(text), **options).duration == pytest.approx(duration)


@pytest.mark.parametrize("place", [0, 30, 60])
@pytest.mark.parametrize(
    "row",
    [
        "N/A,1",
        "#N/A,1",
        ",1",
        "2024-02-30T00:00:00Z,1",
        "0001-01-01T00:00:00Z,1",
        "2024-03-12T23:59:31Z,-1",
        "2024-03-12T23:59:31Z,inf",
        "2024-03-12T23:59:31Z,1,5",
        "Total,93.5",
    ],
)
def test_a_bad_row_is_never_dropped_silently(row, place, saved):
    path = saved("".join([HEADER, *ROWS[:place], row + "\n", *ROWS[place:]]))
    with pytest.raises(mf.InputError, match=rf"line {place + 2}: .*--skip-bad-rows"):
        read(path, service_column="service")
    trace = read(path, service_column="service", skip_bad_rows=True)
    assert_clean(trace)
    assert trace.warnings[0].startswith("left out 1 of 61 rows")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no times were found"),
        (HEADER + ROWS[0], "no time passes"),
        ("time\n1700000000\n1700000001000\n1700000002\n", "mixes"),
        ("time\n0\n1700000001\n1700000002\n", "placeholders"),
        ("time\n13/01/2024\n01/13/2024\n", "day first and others with the month"),
        ("time\n23:59:58\n00:00:03\n", "midnight"),
        ("id,request_time\n1,0.5\n2,0.2\n", "--time-column"),
        ("id,elapsed,ttft_ms\n1,0.5,3\n2,0.2,4\n", "--time-column"),
        ("interarrival\n0.5\n0.2\n", "--time-column"),
        (CLEAN + '"open,1\n', "quote on or after line 62"),
        ('[{"time": 1.5},\n {"time": 2.5}', "JSON is damaged or cut short at line 2"),
        (SPELLINGS["json lines"] + '{"ts": "2024', "line 61: .* is not a JSON object"),
        (SPELLINGS["gzip"][:-30], "gzip data is damaged"),
        (b"PK\3\4" + bytes(50), "workbook"),
        (CLEAN + "\0\0", "line 62 isn't text"),
        ("time_s,count\n0,1e17\n1,5\n", "size limit"),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_a_file_that_cant_be_used(content, message, saved):
    with pytest.raises(mf.InputError, match=message):
        read(saved(content))


def test_bad_options(saved, tmp_path):
    for options, message in [
        ({"service_column": "servce"}, "Did you mean 'service'"),
        ({"time_unit": "weeks"}, "unknown time unit"),
        ({"time_zone": "Mars/Olympus"}, "unknown time zone"),
        ({"service_scale": 2}, "Add --service-column"),
        ({"interval": 2}, "Add --count-column"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            read(saved(CLEAN), **options)
    with pytest.raises(mf.InputError, match="can't be read"):
        read(tmp_path / "missing.csv")


def test_size_limits_refuse_before_parsing(saved, monkeypatch):
    monkeypatch.setattr(_rows, "_blocks", lambda _: pytest.fail("it was parsed"))
    with pytest.raises(mf.SizeLimitError, match="gzip bomb"):
        read(saved(gzip.compress(b"2024-03-12T23:59:31Z,1\n" * 500_000) * 100))
    for gigabytes, message in ("1e-6", "holds over"), ("4e-6", "over 40 lines"):
        monkeypatch.setenv("MDPFARM_MAX_GB", gigabytes)
        with pytest.raises(mf.SizeLimitError, match=message):
            read(saved(CLEAN))
