"""Exports from Prometheus, CloudWatch and Grafana, and tables with time across them."""

import json

import numpy as np
import pytest
import series_writers as write
from series_writers import START, matrix, result, results, series

from mdpfarm import traces
from mdpfarm._support import InputError, SizeLimitError

COUNTS = np.random.default_rng(5).poisson(80, 40)
TOTALS = np.cumsum([500, *COUNTS])
ALL = COUNTS.tolist()
PODS = write.shares(COUNTS)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "export").write_text(text)
        return traces.read(tmp_path / "export", **options)

    return read


def counts_of(trace):
    return np.bincount(np.round(trace.times / trace.resolution).astype(int)).tolist()


def said(trace):
    return " ".join([*trace.notes, *trace.warnings])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("writer", write.WRITERS)
def test_a_random_series_is_read_back_from_every_export(read, writer, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.uniform(0.2, 1, rng.integers(30, 160)) * 30 * 5**seed) + 1
    counts[1:-1] *= rng.random(len(counts) - 2) > 0.1
    trace = read(writer(counts))
    assert (counts_of(trace), trace.resolution) == (counts.tolist(), 60)
    # Some tools write nothing for an empty minute, which among busy ones may be an outage.
    assert [one for one in trace.warnings if "have no row" not in one] == []
    if writer is not write.minutes_across:
        assert trace.start.replace(tzinfo=None) == START.replace(tzinfo=None)


@pytest.mark.parametrize(
    ("writer", "label"),
    [
        (write.prometheus, "pod"),
        (write.promtool, "pod"),
        (write.cloudwatch_data, "Id"),
        (write.minutes_across, "Function"),
    ],
)
def test_where_chooses_series(read, writer, label):
    trace = read(writer(COUNTS), where=[f"{label}=a", f"{label}=c"])
    assert counts_of(trace) == (PODS["a"] + PODS["c"]).tolist()
    with pytest.raises(InputError, match="values such as 'a'"):
        read(writer(COUNTS), where=[f"{label}=z"])


def test_a_counter_that_comes_late_or_has_a_gap_makes_no_spike(read):
    steady = series(range(0, 110, 10), __name__="hits_total", pod="a")
    late = series([9000, 9005, None, "NaN", 9020, 9025], 3, __name__="hits_total", pod="b")
    trace = read(matrix(steady, late))
    assert counts_of(trace) == [10, 10, 10, 15, 15, 15, 15, 15, 10, 10]
    assert "9,000 requests" in said(trace)
    assert "1 gaps" in trace.warnings[0]


def test_a_sum_of_counters_that_dips_is_not_taken_to_restart(read):
    totals = 10**6 + 100 * np.arange(41) - 400_000 * (np.arange(41) > 20)
    trace = read(matrix(series(totals)))
    assert counts_of(trace) == [100] * 40
    assert "without sum()" in trace.warnings[0]


def test_a_step_shorter_than_the_scrapes_is_noticed(read):
    text = matrix(series(TOTALS.repeat(4)[:-3], step=15, __name__="hits_total"))
    assert "between scrapes" in read(text).warnings[0]
    assert counts_of(read(text, interval=60)) == ALL


@pytest.mark.parametrize("with_count", [False, True])
def test_a_histogram_counts_each_request_once(read, with_count):
    found = [
        series(TOTALS // 2, __name__="wait_seconds_bucket", le="0.1"),
        series(TOTALS, __name__="wait_seconds_bucket", le="+Inf"),
        series(TOTALS * 3, __name__="wait_seconds_sum"),
        series(TOTALS * 9, __name__="sent_bytes_total"),
        series(COUNTS, __name__="requests_in_flight"),
        *[series(TOTALS, __name__="wait_seconds_count")] * with_count,
    ]
    trace = read(matrix(*found))
    assert counts_of(trace) == ALL
    assert sum(trace.not_requests.values()) == 41 * (3 + with_count) + 40


@pytest.mark.parametrize(("kind", "per"), [("rate", 60), ("interval", 1)])
def test_a_function_of_counters_needs_its_kind(read, kind, per):
    text = matrix(*(series(share / per, pod=pod) for pod, share in PODS.items()))
    with pytest.raises(InputError, match="--count-kind rate for rate"):
        read(text)
    assert counts_of(read(text, count_kind=kind)) == ALL


@pytest.mark.slow
def test_a_document_on_one_long_line_is_read_up_to_the_size_limit(read, monkeypatch):
    totals = range(10**9, 10**9 + 5000)
    text = matrix(*(series(totals, __name__="hits_total", pod=str(k)) for k in range(70)))
    assert len(text) > 9e6
    assert counts_of(read(text)) == [70] * 4999
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.1")
    with pytest.raises(SizeLimitError, match="JSON document"):
        read(text)


def test_periods_missing_among_busy_ones_get_a_warning(read):
    trace = read(write.cloudwatch_statistics([*ALL[:10], 0, 0, 0, 0, *ALL[14:]]))
    assert "10% of the intervals have no row" in trace.warnings[0]


def test_cloudwatch_takes_the_statistic_that_counts(read):
    sums = write.cloudwatch_statistics(COUNTS, SampleCount=7.0, Average=1.0)
    timed = write.cloudwatch_statistics(COUNTS, "Latency", "Milliseconds", "SampleCount", Sum=9.0)
    assert counts_of(read(sums)) == counts_of(read(timed)) == ALL
    assert counts_of(read(sums, count_column="SampleCount")) == [7] * 40


def test_cloudwatch_leaves_out_other_metrics_and_totals(read):
    found = [result(pod, f"{pod} RequestCount", share) for pod, share in PODS.items()]
    found += [result("e", "HTTPCode_ELB_5XX_Count", ALL), result("t", "All RequestCount", ALL)]
    assert counts_of(read(results(*found))) == ALL


def test_cloudwatch_pages_are_joined_and_a_missing_one_is_noticed(read):
    late = results(result("m", "Requests", ALL[20:], 20, "PartialData"), NextToken="abc")
    assert "NextToken, PartialData" in read(late).warnings[0]
    trace = read(late + "\n" + results(result("m", "Requests", ALL[:21])))
    assert (counts_of(trace), trace.warnings) == (ALL, ())


def test_columns_of_unknown_meaning_are_asked_about(read):
    text = write.grafana_for_excel(COUNTS).replace(" requests", "")
    with pytest.raises(InputError, match="--count-column 2,3,4"):
        read(text)
    assert counts_of(read(text, count_column="2,3,4")) == ALL


def test_a_column_of_totals_or_of_latencies_is_not_added(read):
    rows = (
        f"{write.minute(k):%F %T},{n} reqpm,5 reqpm,{n + 5} reqpm,9 ms\n" for k, n in enumerate(ALL)
    )
    assert counts_of(read('"Time","a","b","all","p99"\n' + "".join(rows))) == [n + 5 for n in ALL]


@pytest.mark.parametrize(
    ("name", "options", "step"),
    [
        ("hour_{}".format, {}, 3600),
        ("{:02}:00".format, {}, 3600),
        ("m{}".format, {}, 60),
        (str, {"time_unit": "h"}, 3600),
        (str, {"interval": 300}, 300),
    ],
)
def test_intervals_across_a_table_are_named_in_many_ways(read, name, options, step):
    trace = read(write.minutes_across(COUNTS[:24], name), **options)
    assert (counts_of(trace), trace.resolution) == (ALL[:24], step)


def test_a_row_for_each_day_follows_the_day_before(read):
    rows = [["day", *(f"h{k}" for k in range(24))]]
    rows += [[f"2025-06-0{day}", *map(str, ALL[day : day + 24])] for day in (2, 3)]
    assert counts_of(read("\n".join(map(",".join, rows)))) == ALL[2:26] + ALL[3:27]


def test_a_log_with_numbered_columns_is_not_read_across(read):
    rows = "".join(f"{k},{write.EPOCH + at},1,2,3,4,5,6\n" for k, at in enumerate(TOTALS))
    assert len(read(",0,1,2,3,4,5,6\n" + rows, count_column="none").times) == 41


INSTANT = {"resultType": "vector", "result": [{"metric": {}, "value": [write.EPOCH, "3"]}]}
REFUSED = {
    "instant query": json.dumps({"status": "success", "data": INSTANT}),
    "Export a range query": 'up{job="web"} => 1 @[1748847600.5]\n',
    "error from Prometheus: 'bad": '{"status":"error","errorType":"bad_data","error":"bad step"}',
    "found no values": matrix(),
    "may be a gauge": matrix(series(COUNTS, __name__="worker_count")),
    "other than requests": matrix(series(TOTALS, __name__="cpu_seconds_total")),
    "--where __name__=": matrix(*(series(TOTALS, __name__=f"{k}_total") for k in "ab")),
    "cut short": write.prometheus(COUNTS)[:-40],
    "missing or damaged": write.cloudwatch_data(COUNTS).replace("Values", "Valves"),
    "counted by Sum": write.cloudwatch_statistics(COUNTS, name="Average"),
    "something other": write.cloudwatch_statistics(COUNTS, "ConcurrentExecutions"),
    "like averages": results(result("m", "RequestCount", [1] * 9)),
    "--where Id=": results(result("m", "RequestCount", ALL), result("n", "Invocations", ALL)),
    "may be the total": '"Time","a requests","b requests","both requests"\n'
    + "".join(f"{write.minute(k):%F %T},{n},5,{n + 5}\n" for k, n in enumerate(ALL)),
    "hours or minutes": write.minutes_across(COUNTS[:24]),
    "line 5: '-4' in column '2'": write.minutes_across(COUNTS) + "us,d,1,-4\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_a_log_with_a_quoted_header_is_not_a_panel(read):
    rows = "".join(f"{write.EPOCH + at},12\n" for at in TOTALS)
    assert len(read('"Time","latency_ms"\n' + rows).times) == 41


@pytest.mark.parametrize(
    ("header", "cells"),
    [('"requests","cached requests"', "{},3"), ('"web","errors"', "{} reqpm,3 reqpm")],
)
def test_a_part_of_the_requests_is_not_added_to_them(read, header, cells):
    rows = "".join(f"{write.minute(k):%F %T},{cells.format(n)}\n" for k, n in enumerate(ALL))
    assert counts_of(read(f'"Time",{header}\n{rows}')) == ALL


def test_a_damaged_date_in_a_panel_is_reported_by_its_line(read):
    with pytest.raises(InputError, match="line 3"):
        read(write.grafana_for_excel(COUNTS).replace("2025", "205", 1))


@pytest.mark.parametrize("first", ["1", "1.0", "1E+00"])
def test_a_minute_counts_however_a_spreadsheet_spells_its_number(first, read):
    trace = read(f"name,{first},2,3,4,5,6,7\nf,9,1,1,1,1,1,1\n")
    assert (len(trace), trace.duration) == (15, 420)
