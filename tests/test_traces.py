"""Every spelling of a log gives the same trace, and every ambiguous one names its option."""

import codecs
import datetime
import gzip
import json
import os
import random
import threading

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm.traces import _source, read

UTC = datetime.UTC
START = datetime.datetime(2024, 3, 12, 23, 59, 30, tzinfo=UTC)
RNG = random.Random(1)
MILLIS = [0, *sorted(RNG.sample(range(1, 90_000), 59))]
WORKS = [RNG.randrange(1, 3000) / 1000 for _ in MILLIS]
STAMPS = [START + datetime.timedelta(milliseconds=one) for one in MILLIS]


def iso(stamp):
    return stamp.isoformat(timespec="milliseconds")


def table(spell=iso, separator=",", header=("timestamp", "service"), number=str):
    rows = [header, *((spell(at), number(work)) for at, work in zip(STAMPS, WORKS, strict=True))]
    return "".join(separator.join(row) + "\n" for row in rows if row)


def comma(value):
    return str(value).replace(".", ",")


def offset(stamp):
    return (stamp - START).total_seconds()


def pattern(text):
    return lambda stamp: stamp.strftime(text)


def records(make):
    return "".join(make(at, work) + "\n" for at, work in zip(STAMPS, WORKS, strict=True))


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
SPELLINGS = {
    "clean": CLEAN,
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Café\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": table(separator="\t"),
    "bars": table(separator="|"),
    "blanks": table(separator="   "),
    "padded": table(separator=" , "),
    "quoted": '"' + table(separator='","').strip().replace("\n", '"\n"') + '"\n',
    "semicolons": table(separator=";"),
    "decimal commas": table(separator=";", number=comma),
    "decimal commas in offsets": table(lambda at: comma(offset(at)), ";", number=comma),
    "quoted decimal commas": table(number=lambda work: f'"{comma(work)}"'),
    "separator line": "sep=;\n" + table(separator=";", number=comma),
    "title": "Requests to the API\n" + CLEAN,
    "titles with commas and dates": "Requests, week 11\nExported,2024-03-14\n\n" + CLEAN,
    "padded title": "Requests;\n;\n" + table(separator=";", number=comma),
    "comments": "# a log\n" + HEADER + "# begins\n" + BODY + "# ends, at last\n",
    "commented header": "# " + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n , \n"),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "unsorted": HEADER + "".join(RNG.sample(ROWS, len(ROWS))),
    "newest first": HEADER + "".join(reversed(ROWS)),
    "joined files": HEADER + "".join(ROWS[:9]) + "\ufeff" + HEADER + "".join(ROWS[9:]),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "index column": "," + HEADER + "".join(f"{k},{row}" for k, row in enumerate(ROWS)),
    "text column": "agent," + HEADER + "".join(f'"a; b, ""c""",{row}' for row in ROWS),
    "start and end": "start_time,end_time,service\n"
    + records(lambda at, work: f"{iso(at)},2025-01-01T00:00:00Z,{work}"),
    "date and time apart": table(pattern("%Y-%m-%d,%H:%M:%S.%f"), ",", ("date", "time", "service")),
    "z": table(lambda at: iso(at).replace("+00:00", "Z")),
    "no zone": table(pattern("%Y-%m-%d %H:%M:%S.%f")),
    "nanoseconds": table(pattern("%Y-%m-%dT%H:%M:%S.%f000")),
    "short zone": table(pattern("%Y-%m-%d %H:%M:%S.%f+00")),
    "named zone": table(pattern("%Y-%m-%d %H:%M:%S.%f +0000 UTC")),
    "mixed zones": table(
        lambda at: iso(
            at.astimezone(datetime.timezone(datetime.timedelta(hours=at.second % 9 - 4)))
        )
    ),
    "comma before fraction": table(pattern("%Y-%m-%d %H:%M:%S,%f"), "\t"),
    "compact": table(pattern("%Y%m%dT%H%M%S.%fZ")),
    "day first": table(pattern("%d.%m.%Y %H:%M:%S.%f")),
    "month first": table(pattern("%m/%d/%y %I:%M:%S.%f %p")),
    "month names": table(pattern("%b %d, %Y @ %H:%M:%S.%f"), "\t"),
    "long month names": table(pattern("%A %d %B %Y %H:%M:%S.%f GMT")),
    "epoch seconds": table(lambda at: f"{at.timestamp():.3f}"),
    "epoch milliseconds": table(lambda at: str(round(1000 * at.timestamp()))),
    "epoch nanoseconds": table(lambda at: f"{round(1000 * at.timestamp())}000000"),
    "grouped epoch": table(lambda at: f'"{round(1000 * at.timestamp()):,}"'),
    "offsets": table(lambda at: str(offset(at) + 5)),
    "named milliseconds": table(lambda at: f"{1000 * offset(at):.0f}", ",", ("timeMs", "service")),
    "json lines": records(lambda at, work: json.dumps({"ts": iso(at), "service": work})),
    "json epoch": records(lambda at, work: json.dumps({"service": work, "time": at.timestamp()})),
    "json in other cases": records(
        lambda at, work: json.dumps({"ts" if work < 1 else "TS": iso(at), "Service": str(work)})
    ),
    "nested json": records(
        lambda at, work: json.dumps({"request": {"at": iso(at)}, "tags": [1], "service": work})
    ),
    "envoy log": records(lambda at, work: f'[{iso(at)}] "GET / HTTP/2" 200 service={work}'),
    "load balancer log": records(lambda at, work: f'h2 {iso(at)} a service={work} "GET / HTTP/2"'),
    "extended log": "#Version: 1.0\n#Fields: date time c-ip service\n"
    + records(lambda at, work: f"{at:%Y-%m-%d %H:%M:%S.%f} 192.0.2.1 {work}"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "log"

    return save


def assert_clean(trace):
    assert trace.times.tolist() == [one / 1000 for one in MILLIS]
    assert trace.service_times.tolist() == WORKS


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_trace(name, saved):
    trace = read(saved(SPELLINGS[name]), service_column="service")
    assert_clean(trace)
    assert trace.warnings == ()


@pytest.mark.parametrize("name", ["clean", "title", "json lines", "blank rows", "day first"])
def test_blocks_join_up(name, saved, monkeypatch):
    monkeypatch.setattr(_source, "BLOCK", 400)
    assert_clean(read(saved(SPELLINGS[name]), service_column="service"))


def test_a_quoted_cell_can_span_lines_and_blocks(saved, monkeypatch):
    monkeypatch.setattr(_source, "BLOCK", 1000)
    text = "prompt," + HEADER + "".join(f'"one\ntwo, 2\n",{row}' for row in ROWS)
    trace = read(saved(text), service_column="service")
    assert_clean(trace)
    assert trace.warnings == ("120 lines lie inside quoted cells, and so aren't rows.",)
    with pytest.raises(mf.InputError, match="line 182: 'soon'"):
        read(saved(text + "x,soon,1\n"))


def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[SPELLINGS["gzip"]], daemon=True).start()
    assert_clean(read(pipe, service_column="service"))


def test_files_with_no_header(saved):
    assert_clean(read(saved(BODY), service_column="2"))
    for text in (
        records(lambda at, _: str(offset(at))),
        "t\n" + records(lambda at, _: comma(offset(at))),
    ):
        assert read(saved(text)).times.tolist() == [one / 1000 for one in MILLIS]


def test_what_was_assumed_is_said(saved):
    text = "Title\nts;latency_ms\n1700000000500;1,5\n1700000000000;20\n# done\n"
    trace = read(saved(text), service_column="Latency (ms)")
    assert (trace.times.tolist(), trace.service_times.tolist()) == ([0, 0.5], [0.02, 0.0015])
    notes = " ".join(trace.notes)
    for said in "'Title'", "from 'ts'", "milliseconds since 1970", "decimal commas", "sorted":
        assert said in notes
    assert "'latency_ms' are read as milliseconds" in notes
    assert "comments or repeated headers: 1" in notes


def test_the_combined_access_log(saved):
    line = (
        '192.0.2.7 - ann [12/Mar/2024:{} +0100] "GET /a b HTTP/1.1" 200 5 "-" "x [1] \\"y\\"" {}\n'
    )
    text = line.format("10:00:00", 250) + line.format("10:00:00", 100) + line.format("10:01:02", 50)
    assert read(saved(text)).times.tolist() == [0, 0, 62]
    for column in "last", "10":
        trace = read(saved(text), service_column=column, service_scale=0.5)
        assert trace.service_times.tolist() == [50, 125, 25]
    assert trace.resolution == 1
    with pytest.raises(mf.InputError, match="line 4: 'restarted' is not a line of an access log"):
        read(saved(text + "restarted\n"))


def test_iis_times_are_in_milliseconds(saved):
    text = "#Fields: date time time-taken\n2024-03-12 10:00:00 250\n2024-03-12 10:00:07 500\n"
    for software, seconds in ("Microsoft Internet Information Services", 0.25), ("Other", 250):
        trace = read(saved(f"#Software: {software}\n{text}"), service_column="time-taken")
        assert trace.service_times[0] == seconds
    with pytest.raises(mf.InputError, match="line 4 changes the columns"):
        read(saved(text + "#Fields: date time sc-bytes\n2024-03-12 10:00:09 9\n"))


def test_rates_and_running_totals_become_counts(saved):
    for name, requests in ("Requests per second", 1800), ("rpm", 30), ("Requests", 6):
        assert len(read(saved(f"time_s,{name}\n0,2\n300,4\n"))) == requests
    assert len(read(saved("time_s,count\n0,2\n300,4\n"), count_kind="rate")) == 1800
    restarted = read(saved("time_s,count\n0,90\n5,92\n10,1\n15,2\n"), count_kind="cumulative")
    assert restarted.times.tolist() == [0, 0, 5, 10]


def test_a_date_with_hours_and_minutes(saved):
    assert read(saved("date,time\n2024-05-13,23:59\n2024-05-14,0:01\n")).duration == 120


@pytest.mark.parametrize("name", ["duration_msec", "Duration (millisec)", "ms_taken"])
def test_names_for_milliseconds(name, saved):
    assert read(saved(f"t,{name}\n0.5,250\n1,1\n"), service_column=name).service_times[0] == 0.25


def test_dates_of_digits_alone(saved):
    assert read(saved("time\n2024053123\n2024060101\n")).duration == 7200
    assert read(saved("time\n2024053123\n2024060101\n"), time_unit="s").duration == 6978
    assert read(saved("time\n20240312235959\n20240313000001\n")).duration == 2


def test_times_that_a_spreadsheet_rounded_are_pointed_out(saved):
    trace = read(saved("time\n" + "1.71716E+12\n1.71717E+12\n" * 50))
    assert "only 2 different times" in trace.warnings[0]


def test_a_stray_date_is_pointed_out(saved):
    trace = read(saved(CLEAN + BODY + "1970-01-01T00:00:00Z,1\n"))
    assert "after request 1 in order of time" in trace.warnings[0]
    assert mf.traces.fit(trace).poisson is False


def test_the_standard_workload_format(saved):
    rows = (
        f"  {k} {at} 3 {run}{' -1' * 14}\n" for k, at, run in [(1, 0, 10), (2, 7, -1), (3, 9, 30)]
    )
    trace = read(saved("; Version: 2.2\n; MaxJobs: 3\n;\n" + "".join(rows)))
    assert (trace.times.tolist(), trace.service_times.tolist()) == ([0, 7, 9], [10, 20, 30])
    assert "1 jobs have no 'run_time'" in trace.notes[-1]


def test_counts_for_each_interval(saved):
    text = "minute,Requests\n2024-03-12 10:00,2\n2024-03-12 10:01,0\n2024-03-12 10:03,3\n"
    trace = read(saved(text))
    assert trace.times.tolist() == [0, 0, 180, 180, 180]
    assert (trace.resolution, trace.duration) == (60, 240)
    assert "1 intervals have no row" in trace.notes[-1]
    assert len(read(saved(text), count_column="none")) == 3
    assert len(read(saved(text.replace("Requests", "value")), count_column="value")) == 5
    assert len(read(saved(text.replace("Requests", "token_count")))) == 3
    estimated = saved("time_s,count\n0,1.4\n5,1.4\n10,1.4\n")
    assert read(estimated, count_kind="interval").times.tolist() == [0, 5, 5, 10]
    assert len(read(saved("time_s;count\n0;1.500\n5;2.000.000\n"))) == 2_001_500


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


def test_an_order_of_day_and_month_that_changes_nothing(saved):
    trace = read(saved("time\n01/02/2024 10:00\n01/02/2024 10:05\n"))
    assert trace.duration == 300
    assert "the gaps are the same" in trace.notes[1]


def test_a_clock_change(saved):
    clocks = "01:30", "02:30", "02:10", "03:00"
    path = saved("time\n" + "".join(f"2024-10-27 {clock}\n" for clock in clocks))
    assert (read(path, time_zone="Europe/Berlin").times / 60).tolist() == [0, 60, 100, 150]
    with pytest.raises(mf.InputError, match="clock change"):
        read(saved("time\n2024-03-31 01:30\n2024-03-31 02:30\n"), time_zone="Europe/Berlin")


@pytest.mark.parametrize("place", [0, 30, 60])
@pytest.mark.parametrize(
    "row",
    [
        "N/A,1",
        "#N/A,1",
        ",1",
        "2024-02-30T00:00:00Z,1",
        "0001-01-01T00:00:00Z,1",
        "2024-03-12T23:59:31Z,",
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
        ('[{"time": 1.5},\n {"time": 2.5}]', "JSON Lines"),
        (SPELLINGS["json lines"] + '{"ts": "2024', "line 61: .* is not a JSON object"),
        (SPELLINGS["gzip"][:-30], "gzip data is damaged"),
        (b"PK\3\4" + bytes(50), "workbook"),
        (CLEAN + "\0\0", "line 62 isn't text"),
        ("time_s,count\n0,1e12\n1,5\n", "size limit"),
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
    monkeypatch.setattr(_source, "_blocks", lambda _: pytest.fail("it was parsed"))
    with pytest.raises(mf.SizeLimitError, match="gzip bomb"):
        read(saved(gzip.compress(b"2024-03-12T23:59:31Z,1\n" * 500_000) * 100))
    for gigabytes, message in ("1e-6", "holds over"), ("4e-6", "over 40 lines"):
        monkeypatch.setenv("MDPFARM_MAX_GB", gigabytes)
        with pytest.raises(mf.SizeLimitError, match=message):
            read(saved(CLEAN))


def test_a_synthetic_trace_says_so_after_saving(tmp_path):
    trace = mf.traces.synthetic(duration=100, arrival_rate=3, service="lognormal:cv=2", seed=4)
    trace.save(tmp_path / "made.csv")
    again = read(tmp_path / "made.csv", service_column="service_s")
    assert np.array_equal(again.times, trace.times)
    assert np.array_equal(again.service_times, trace.service_times)
    assert "SYNTHETIC" in again.headline
