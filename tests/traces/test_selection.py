"""Choosing rows and columns: --from, --until, --where, several counts, and lists of requests."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._traces import _rows
from mdpfarm.traces import read

FIRST = datetime(2024, 5, 31, 12, tzinfo=UTC)
SECONDS = [k * k for k in range(100)]
LOG = "at,route,status\n" + "".join(
    f"{(FIRST + timedelta(seconds=at)).isoformat()},/{'abc'[k % 3]},{200 + 300 * (k % 2)}\n"
    for k, at in enumerate(SECONDS)
)


@pytest.mark.parametrize(
    ("since", "until"),
    [
        (900, 3600),
        ("15m", "1h"),
        ("2024-05-31 12:15", "2024-05-31T13:00:00Z"),
        ("31/05/2024 12:15", "2024-05-31T15:00+02:00"),
        ("12:15", "13:00:00"),
        (FIRST.timestamp() + 900, str(1000 * int(FIRST.timestamp() + 3600))),
        (timedelta(minutes=15), FIRST + timedelta(hours=1)),
    ],
)
def test_from_is_included_and_until_is_not(since, until, saved):
    trace = read(saved(LOG), since=since, until=until)
    assert trace.times.tolist() == [k * k - 900 for k in range(30, 60)]
    assert trace.start == FIRST + timedelta(minutes=15)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"since": "soon"}, "--from 'soon' is not a time"),
        ({"until": -5}, "--until -5 is not a time"),
        ({"since": "2h", "until": "1h"}, "ends before it starts"),
        ({"since": "2d"}, "holds none of its rows.*2024-05-31 12:00"),
        ({"since": "01/06/2024"}, "day or the month first"),
        ({"where": ["route"]}, "COLUMN=VALUE"),
        ({"where": ["route!=/a"]}, "COLUMN=VALUE"),
        ({"where": ["rout=/a"]}, "route"),
        ({"where": ["route=/z"]}, "no row where 'route' is '/z'.*'/a', '/b'"),
    ],
)
def test_a_choice_that_cannot_be_used(options, said, saved):
    with pytest.raises(mf.InputError, match=said):
        read(saved(LOG), **options)


def test_a_window_needs_the_log_s_clock(saved):
    with pytest.raises(mf.InputError, match="no dates"):
        read(saved("t\n0.5\n2\n"), since="2024-05-31")
    with pytest.raises(mf.InputError, match="--time-zone"):
        read(plain := saved(LOG.replace("+00:00", "")), since="2024-05-31T12:15Z")
    assert len(read(plain, until="2024-05-31T11:15Z", time_zone="Europe/London")) == 30


def test_where(saved):
    path = saved(LOG + "damaged,/c,500\n")
    assert read(path, where={"route": "/a", "Status": 200}).times.tolist() == SECONDS[::6]
    assert len(read(path, where=["route=/a", "route=/b"])) == 67
    lines = "".join(json.dumps({"t": at + 0.5, "r": {"ok": at < 50}}) + "\n" for at in SECONDS)
    assert len(read(saved(lines), where="r.ok=true")) == 8


def test_a_window_of_counts(saved):
    counts = np.arange(20) % 7
    for kind, values in ("interval", counts), ("cumulative", counts.cumsum() - counts + 500):
        text = "time_s,count\n" + "".join(f"{60 * k},{n}\n" for k, n in enumerate(values))
        trace = read(saved(text), count_kind=kind, since="3m", until="10m")
        assert (len(trace), trace.duration) == (counts[3:10].sum(), 420)


def test_rows_are_chosen_before_the_size_limit(saved, monkeypatch):
    rows = [f"{1_700_000_000 + k + k % 3 / 4},{k % 10}\n" for k in range(5000)]
    path = saved("ts,shard\n" + "".join(rows))
    monkeypatch.setattr(_rows, "BLOCK", 3000)
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.0001")  # 1,000 rows
    for options in {}, {"until": 4000}:
        with pytest.raises(mf.SizeLimitError):
            read(path, **options)
    assert len(read(path, where={"shard": 3})) == 500
    assert len(read(path, since=2000, until=2700)) == 700
    backwards = saved("ts,shard\n" + "".join(rows[::-1]))
    assert len(read(backwards, until=700)) == len(read(backwards, since=1_700_004_300)) == 700
    with pytest.raises(mf.InputError, match="aren't in order"):
        read(backwards, since=100, until=200)


def test_several_count_columns_are_added(saved):
    path = saved('time_s,"up{a,b}",east,west\n0,1,10,100\n60,2,,200\n120,3,30,300\n')
    for columns, total in ("east,west", 640), ("2, 4", 606), ("up{a,b},east", 46), ("up{a,b}", 6):
        assert len(read(path, count_column=columns)) == total
    with pytest.raises(mf.InputError, match="twice"):
        read(path, count_column="east,3")


def test_each_running_total_restarts_by_itself(saved):
    path = saved("time_s,a,b\n0,50,900\n60,60,1000\n120,4,1100\n180,9,1200\n")
    assert len(read(path, count_column="a,b", count_kind="cumulative")) == 10 + 4 + 5 + 300


def test_a_row_that_holds_a_list_of_requests(saved):
    batches = {0.5: 2, 0.75: 0, 7.125: 3, 8: 1}

    def log(name):
        records = (
            {"t": at, name: [{"id": 1}] * n, "tags": ["a", "b"]} for at, n in batches.items()
        )
        return saved("".join(json.dumps(one) + "\n" for one in records))

    table = "t,jobs\n" + "".join(f'{at},"{["x"] * n}"\n' for at, n in batches.items())
    for trace in read(log("reqs")), read(log("items"), count_column="items"), read(saved(table)):
        assert trace.times.tolist() == [0, 0, 6.625, 6.625, 6.625, 7.5]
        assert trace.warnings == ()
    unnamed = read(log("items"))
    assert len(unnamed) == 4
    assert "--count-column items" in unnamed.warnings[0]
    assert len(read(log("reqs"), count_column="none")) == 4


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("<!DOCTYPE html>\n<html>\nError 404 here\n", "a web page"),
        ('<?xml version="1.0"?>\n<r t="5"/>\n', "it is XML"),
        ("%PDF-1.4\n1 0 obj\n", "a PDF"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS pointer"),
        ("worker 1 took job 7\nworker 2 took job 8\n", "format isn't recognised"),
    ],
)
def test_an_unknown_format_is_named_as_the_cause(text, said, saved):
    with pytest.raises(mf.InputError, match=said):
        read(saved(text))
