"""Every spelling of a log gives the same trace, and what was assumed is said."""

import os
import threading

import numpy as np
import pytest
from logs import BODY, CLEAN, HEADER, MILLIS, ROWS, SPELLINGS, assert_clean, comma, offset, records

import mdpfarm as mf
from mdpfarm._traces import _rows
from mdpfarm.traces import read


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_trace(name, saved):
    trace = read(saved(SPELLINGS[name]), service_column="service")
    assert_clean(trace)
    assert trace.warnings == ()


@pytest.mark.parametrize("name", ["clean", "title", "json lines", "blank rows", "day first"])
def test_blocks_join_up(name, saved, monkeypatch):
    monkeypatch.setattr(_rows, "BLOCK", 400)
    assert_clean(read(saved(SPELLINGS[name]), service_column="service"))


def test_a_quoted_cell_can_span_lines_and_blocks(saved, monkeypatch):
    monkeypatch.setattr(_rows, "BLOCK", 1000)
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


def test_a_synthetic_trace_says_so_after_saving(tmp_path):
    trace = mf.traces.synthetic(duration=100, arrival_rate=3, service="lognormal:cv=2", seed=4)
    trace.save(tmp_path / "made.csv")
    again = read(tmp_path / "made.csv", service_column="service_s")
    assert np.array_equal(again.times, trace.times)
    assert np.array_equal(again.service_times, trace.service_times)
    assert "SYNTHETIC" in again.headline
