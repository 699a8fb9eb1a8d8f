"""Requests in a JSON array, in Parquet, and behind a prefix on each line."""

import datetime
import json
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from logs import CLEAN, STAMPS, WORKS, assert_clean, iso

import mdpfarm as mf
from mdpfarm._traces import _rows
from mdpfarm.traces import read

PAIRS = list(zip(STAMPS, WORKS, strict=True))
RECORDS = [{"at": iso(at), "service": work, "path": '/a,"b"],{\\'} for at, work in PAIRS]
DOCUMENTS = {
    "one line": json.dumps(RECORDS),
    "pretty": json.dumps(RECORDS, indent=2),
    "a record on each line": "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]",
    "wrapped": json.dumps({"fields": [{"name": "at"}], "data": RECORDS, "next": None}),
    "wrapped twice": json.dumps({"took": 3, "hits": {"tags": [1], "hits": RECORDS}}, indent=1),
    "pages": json.dumps(RECORDS[:9], indent=1) + "\n" + json.dumps(RECORDS[9:]),
    "as jq prints": "\n".join(json.dumps(one, indent=2) for one in RECORDS),
}


@pytest.mark.parametrize("block", [300, _rows.BLOCK])
@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_json_array(name, block, saved, monkeypatch):
    monkeypatch.setattr(_rows, "BLOCK", block)
    trace = read(saved(DOCUMENTS[name]), service_column="service")
    assert_clean(trace)
    assert trace.format == "a JSON array"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DOCUMENTS["one line"][:-40], "damaged or cut short at line 1"),
        (DOCUMENTS["pretty"].replace("},", "}", 1), "damaged or cut short at line 7"),
        (json.dumps([*RECORDS, {"at": "soon"}]), "record 61: 'soon'"),
        (json.dumps({"a": RECORDS, "b": RECORDS}), "both 'a' and 'b'"),
        (json.dumps({"name": "web", "ports": [80]}, indent=1), "no array of records"),
        ('[{"a":' + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_json_that_cant_be_used(content, message, saved):
    with pytest.raises(mf.InputError, match=message):
        read(saved(content))


DURATIONS = [datetime.timedelta(seconds=work) for work in WORKS]
COLUMNS = {
    "typed": (pa.array(STAMPS, pa.timestamp("ns", "UTC")), pa.array(DURATIONS, pa.duration("ms"))),
    "zoned": (pa.array(STAMPS, pa.timestamp("ms", "Asia/Kolkata")), pa.array(DURATIONS)),
    "no zone": (pa.array(STAMPS, pa.timestamp("us")), WORKS),
    "text": (list(map(iso, STAMPS)), list(map(str, WORKS))),
    "epoch": ([round(at.timestamp() * 1000) for at in STAMPS], WORKS),
}


def parquet(times, works):
    inner = pa.StructArray.from_arrays([pa.array(works)], ["service"])
    table = pa.table({"time": times, "span": inner, "tags": [["a"]] * 60, "id": [b"\xff"] * 60})
    pq.write_table(table, file := pa.BufferOutputStream(), row_group_size=25)
    return file.getvalue().to_pybytes()


@pytest.mark.parametrize("name", COLUMNS)
def test_parquet(name, saved):
    trace = read(saved(parquet(*COLUMNS[name])), service_column="span.service")
    assert_clean(trace)
    assert trace.format == "Parquet"


def test_parquet_that_cant_be_used(saved, monkeypatch):
    data = parquet([*STAMPS[:-1], None], WORKS)
    with pytest.raises(mf.InputError, match="row 60: ''"):
        read(saved(data))
    with pytest.raises(mf.InputError, match="Parquet data is damaged"):
        read(saved(data[:-20]))
    monkeypatch.setenv("MDPFARM_MAX_GB", "5e-6")
    with pytest.raises(mf.SizeLimitError, match="over 50 rows"):
        read(saved(data))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(mf.InputError, match=r"mdpfarm\[parquet\]"):
        read(saved(data))


LATE = "2024-03-13T05:00:00.123456789Z"
PREFIXES = {
    "compose": lambda line: f"web-1  | {line}",
    "compose in colour": lambda line: f"\x1b[36mshop_api_2 |\x1b[0m {line}",
    "compose with times": lambda line: f"gateway  | {LATE} {line}",
    "kubectl": lambda line: f"[pod/web-7d4b9c8f6d-x2x9z/app] {line}",
    "kubectl with times": lambda line: f"[pod/web-0/app] {LATE} {line}",
    "times alone": lambda line: f"{LATE} {line}",
    "stern": lambda line: f"shop web-7d4b9c8f6d-x2x9z app {line}",
    "CRI": lambda line: f"{LATE} stdout P {line[:9]}\n{LATE} stdout F {line[9:]}",
    "json-file": lambda line: json.dumps({"log": line + "\n", "stream": "stdout", "time": LATE}),
    "syslog": lambda line: f"Mar  3 05:00:00 host web[71]: {line}",
    "rsyslog": lambda line: f"2024-03-13T05:00:00.123456+00:00 host web: {line}",
    "RFC 5424": lambda line: f"<134>1 2024-03-13T05:00:00Z host web 71 - - {line}",
    "journald": lambda line: json.dumps({"__REALTIME_TIMESTAMP": "1" * 16, "MESSAGE": line}),
}
LINES = {
    "JSON": [json.dumps(one) for one in RECORDS],
    "access": [f'10.0.0.1 - - [{iso(at)}] "GET / HTTP/1.1" 200 5 service={t}' for at, t in PAIRS],
    "CSV": CLEAN.splitlines(),
}


@pytest.mark.parametrize("kind", LINES)
@pytest.mark.parametrize("prefix", PREFIXES)
def test_a_prefix_before_any_format(prefix, kind, saved):
    lines = ["Starting 4 workers", *LINES[kind][:30], "Reloading", *LINES[kind][30:]]
    trace = read(saved("\n".join(map(PREFIXES[prefix], lines))), service_column="service")
    assert_clean(trace)
    assert sum(trace.not_requests.values()) == 2
    assert not trace.warnings


@pytest.mark.parametrize("line", ['INFO: 10.0.0.1:5 - "GET / HTTP/1.1" 200 OK', '{"path": "/"}'])
def test_a_line_with_no_time_takes_that_of_its_prefix(line, saved):
    text = "".join(f"{at:%Y-%m-%dT%H:%M:%S.%f}000Z stdout F {line}\n" for at in STAMPS)
    assert read(saved(text)).times == pytest.approx(read(saved(CLEAN)).times)


def test_json_messages_and_a_second_service(saved):
    lines = ['{"at": "2024-03-12T00:00:00Z", "msg": "listening"}', *LINES["JSON"]]
    text = "".join(f"{('web-1', 'web-2', 'edge-1')[k % 3]} | {x}\n" for k, x in enumerate(lines))
    trace = read(saved(text), service_column="service")
    assert_clean(trace)
    assert "several services: web (40), edge (20)" in trace.warnings[0]
    with pytest.raises(mf.InputError, match=r"line 62: .* is not a JSON object"):
        read(saved(text + 'web-1 | {"at": "2024'))


@pytest.mark.parametrize("kind", ["JSON", "access"])
def test_start_up_messages_with_no_prefix(kind, saved):
    trace = read(saved("\n".join(["Booting", "", "Ready", *LINES[kind]])), service_column="service")
    assert_clean(trace)
    assert sum(trace.not_requests.values()) == 2


@pytest.mark.parametrize("separator", [" | ", " "])
def test_a_first_column_is_no_prefix(separator, saved):
    rows = [("web-1", "app", iso(at), str(work)) for at, work in PAIRS]
    text = "\n".join(map(separator.join, [("host", "kind", "time", "service"), *rows]))
    assert_clean(read(saved(text), service_column="service"))


def test_fields_are_numbered_along_the_whole_line(saved):
    text = "\n".join(map(PREFIXES["compose"], LINES["access"]))
    assert_clean(read(saved(text), service_column="10"))
