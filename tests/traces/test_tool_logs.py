"""Each tool's log gives its requests, in its own units, and says what was left out."""

import json

import numpy as np
import pytest
import writers
from writers import JMETER, WHOLE_SECONDS, WRITERS

import mdpfarm as mf
from mdpfarm._traces import _rows
from mdpfarm._traces._formats import _tables
from mdpfarm.traces import read

TIMES, WORKS = np.array([0, 7, 19, 130, 131, 200]), np.array([30, 2, 100_000, 61, 1, 9])
# A word of the format's name, and how many rows of the six requests' file are something else.
TOOLS = {
    "k6 json": ("k6", 19),
    "k6 csv": ("k6", 18),
    "sacct parsable": ("sacct", 12),
    "sacct fixed": ("sacct", 12),
    "jmeter": ("JMeter", 6),
    "jmeter without a header": ("JMeter", 6),
    "envoy": ("Envoy", 0),
    "istio": ("Istio", 1),
    "envoy json": ("Envoy", 0),
    "traefik json": ("Traefik", 1),
    "traefik": ("Traefik", 0),
    "haproxy": ("HAProxy", 1),
    "uwsgi": ("uWSGI", 1),
    "caddy": ("Caddy", 1),
    "ingress-nginx": ("ingress-nginx", 0),
    "aws load balancer": ("AWS", 0),
    "gunicorn": ("access log", 1),
}


def written(name):
    times = TIMES * (1 if name in WHOLE_SECONDS else 1.003)
    works = WORKS * (1 if "sacct" in name else 1.003)
    return times, works, *WRITERS[name](times, works)


@pytest.mark.parametrize("block", [_rows.BLOCK, 700])
@pytest.mark.parametrize("name", TOOLS)
def test_a_tool_is_named_and_its_requests_are_read(name, block, saved, monkeypatch):
    monkeypatch.setattr(_rows, "BLOCK", block)
    times, works, text, options = written(name)
    trace = read(saved(text), **options)
    assert trace.times == pytest.approx(times, abs=1e-5)
    assert trace.service_times == pytest.approx(works)
    assert trace.start.replace(tzinfo=trace.start.tzinfo or writers.START.tzinfo) == writers.START
    assert TOOLS[name][0] in trace.format
    assert sum(trace.not_requests.values()) == TOOLS[name][1]
    # Only gunicorn states no unit, and these requests last for hours.
    assert ["--service-scale" in one for one in trace.warnings] == [True] * (name == "gunicorn")


@pytest.mark.parametrize("name", TOOLS)
def test_arrivals_need_no_option(name, saved):
    times, _, text, _ = written(name)
    trace = read(saved(text))
    assert trace.times == pytest.approx(times, abs=1e-5)
    assert trace.service_times is None


@pytest.mark.parametrize("name", ["k6 csv", "sacct parsable", "jmeter"])
def test_packed_tables_are_sifted_too(name, saved, monkeypatch):
    monkeypatch.setattr(_tables, "_WORTH_PACKING", 0)
    _, works, text, options = written(name)
    assert read(saved(text), **options).service_times == pytest.approx(works)


@pytest.mark.parametrize("name", ["k6 json", "envoy", "traefik json", "haproxy", "uwsgi", "caddy"])
def test_a_request_that_is_cut_short_is_a_bad_row(name, saved):
    _, _, text, options = written(name)
    line = text.splitlines()[-3 if name == "k6 json" else -1]
    cut = line[: {"envoy": 45, "haproxy": 86}.get(name, len(line) // 2 + 10)]
    with pytest.raises(mf.InputError, match=f"line {text.count(chr(10)) + 1}: "):
        read(saved(text + cut), **options)
    assert len(read(saved(text + cut), skip_bad_rows=True, **options)) == len(TIMES)


def test_haproxy_timers(saved):
    line = "192.0.2.4:1 [09/Mar/2026:10:00:0{}.250] web api/s1 {} 200 5 - - ---- 1/1/1/1/0 0/0\n"
    timers = "1/0/2/30/40", "3/-1/-1/-1/8", "5/0/2/50/+60"
    text = "".join(line.format(*pair) for pair in zip("037", timers, strict=True))
    text += "192.0.2.4:1 [09/Mar/2026:10:00:09.000] web/1: SSL handshake failure\n"
    for column, expected in ("TR", [1, 3, 5]), ("Tr", [30, 40, 50]), ("Ta", [40, 8, 60]):
        trace = read(saved(text), service_column=column)
        assert 1000 * trace.service_times == pytest.approx(expected)
    tcp = line.format(0, "0/1/500") + line.format(4, "0/1/70")
    assert read(saved(tcp), service_column="Tt").service_times == pytest.approx([0.5, 0.07])


def test_a_field_by_its_number_has_the_tools_unit(saved):
    _, works, text, _ = written("envoy")
    assert read(saved(text), service_column="7").service_times == pytest.approx(works)
    scaled = read(saved(text), service_column="duration", service_scale=1)
    assert scaled.service_times == pytest.approx(1000 * works)


def test_a_sidecar_that_logs_both_directions_gets_a_warning(saved):
    records = [
        {"start_time": writers.iso(k * k), "upstream_service_time": took, "upstream_cluster": to}
        for k, (took, to) in enumerate([("4", "inbound|80||"), (None, "outbound|80||b")] * 2)
    ]
    trace = read(saved("\n".join(map(json.dumps, records))), service_column="upstream_service_time")
    assert trace.service_times == pytest.approx([0.004] * 4)
    assert "--where 'upstream_cluster=inbound|80||'" in trace.warnings[0]


@pytest.mark.parametrize("block", [_rows.BLOCK, *range(150, 400, 50)])
def test_jmeter_counts_the_parts_of_a_page_and_not_their_total(block, saved, monkeypatch):
    monkeypatch.setattr(_rows, "BLOCK", block)
    rows = [(0, 90, "home"), (0, 40, "home-0"), (40, 50, "home-1"), (500, 9, "a"), (600, 7, "a-0")]
    text = JMETER + "".join(
        f"{1773000000000 + 1000 * k + start},{took},{label},200,OK,T 1-1,text,true,1\n"
        for k in range(4)
        for start, took, label in rows
    )
    trace = read(saved(text), service_column="elapsed")
    assert 1000 * trace.service_times == pytest.approx([40, 50, 9, 7] * 4)
    assert list(trace.not_requests.values()) == [4]


def test_jmeter_with_its_columns_in_another_order(saved):
    text = "label,elapsed,timeStamp\na,250,1773000000000\nb,40,1773000000700\n"
    assert read(saved(text), service_column="elapsed").service_times == pytest.approx([0.25, 0.04])


def test_jmeter_with_only_transactions_keeps_them(saved):
    text = written("jmeter")[2].splitlines(keepends=True)
    trace = read(saved("".join(text[::2])))
    assert len(trace) == len(TIMES)
    assert "all transactions" in trace.warnings[0]


SACCT = """JobID|Submit|Start|Elapsed|TotalCPU|State
8|2026-03-09T10:00:00|2026-03-09T10:01:00|00:10:00|01:30.500|COMPLETED
8.extern|2026-03-09T10:01:00|2026-03-09T10:01:00|00:10:00|00:00:00|COMPLETED
9|2026-03-09T10:00:20|2026-03-09T10:11:00|00:20:00|00:29.500|RUNNING
10_[1-5]|2026-03-09T10:00:50|Unknown|00:00:00|00:00:00|PENDING
"""


def test_slurm_jobs_that_have_not_ended(saved):
    trace = read(saved(SACCT), service_column="Elapsed")
    assert trace.times.tolist() == [0, 20, 50]
    assert trace.service_times.tolist() == [600, 1200, 900]
    assert "--array" in trace.warnings[0]
    assert "still running" in trace.warnings[1]
    assert read(saved(SACCT), service_column="TotalCPU").service_times.tolist() == [90.5, 29.5, 60]
    started = read(saved(SACCT), time_column="Start")
    assert started.times.tolist() == [0, 600]
    assert started.not_requests["they are jobs with no Start"] == 1


def test_joined_exports_with_a_bar_at_each_end(saved):
    assert len(read(saved(2 * written("sacct parsable")[2]))) == 2 * len(TIMES)


def test_a_timer_that_no_request_reached_is_refused(saved):
    line = "192.0.2.4:1 [09/Mar/2026:10:00:0{}.250] web api/<NOSRV> 3/-1/-1/-1/8 503 5\n"
    with pytest.raises(mf.InputError, match="no row has a value for 'Tr'"):
        read(saved(line.format(0) + line.format(3)), service_column="Tr")


def test_sacct_without_a_header(saved):
    text = written("sacct parsable")[2].partition("\n")[2]
    assert read(saved(text), service_column="4").service_times.tolist() == WORKS.tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("JobID|JobName|State\n5|a|FAILED\n", "no times of submission"),
        ('<?xml version="1.0"?>\n<testResults version="1.2">\n', "JMeter's XML"),
        ("metric_name,timestamp,metric_value\nvus,1773000000,1\n", "no http_req_duration"),
    ],
)
def test_a_refusal_names_the_tool(text, cause, saved):
    with pytest.raises(mf.InputError, match=cause):
        read(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,elapsed\n0.5,1.5\n2.25,3\n",
        "JobID,Submit,Runtime\n1.1,0.5,1\n1.2,2.25,1\n",
        "metric_name,timestamp,metric_value\nlogin,0.5,1\nlogin,2.25,1\n",
    ],
)
def test_a_table_that_only_resembles_a_tools_is_a_table(text, saved):
    trace = read(saved(text))
    assert "CSV" in trace.format
    assert trace.times.tolist() == [0, 1.75]
