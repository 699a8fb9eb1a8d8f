"""The compiled route through a large table, against the route through pandas."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._traces._formats import _tables
from mdpfarm._traces._numbers import Numbers
from mdpfarm._traces._shapes import packed_columns
from mdpfarm._traces._times import PackedDates, packed_nanoseconds
from mdpfarm._traces._trace import Tally


def with_other_digits(rng, text, share):
    return "".join(
        str(rng.integers(10)) if c.isdigit() and rng.random() < share else c for c in text
    )


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%d %H:%M:%S,%f123Z", "%Y/%m/%d %H:%M", "%Y-%m-%d"),
        *("%d.%m.%Y %H:%M:%S", "%-m/%-d/%Y %-H:%M", "%Y-%m-%dT%H:%M:%S-05:30", "%Y%m%d%H%M%S"),
        *("%Y-%m-%d %H:%M:%S +0100 CET", "%Y-%m-%d %H:%M:%S+02", "%d/%b/%Y:%H:%M:%S +0000"),
        *("%m/%d/%y %I:%M %p", "%Y%m%d", "%Y%m%dT%H%M%SZ", "%Y-%m-%d %H:%M:%S UTC"),
    ],
)
def test_dates_are_those_of_pandas_even_when_damaged(form):
    rng = np.random.default_rng(1)
    for share in [0] * 2 + [0.03] * 20:
        moments = rng.uniform(0, 7e9, 4 if share else 200)
        texts = [(datetime(1910, 1, 1) + timedelta(seconds=s)).strftime(form) for s in moments]
        texts = [with_other_digits(rng, text, share) for text in texts]
        packed, plain = (
            PackedDates("time", True, None, None).parse(np.array(texts, kind))
            for kind in (str, object)
        )
        assert packed.tobytes() == plain.tobytes(), texts
        assert share or packed["read"].all()


def test_a_leap_day_exists_only_in_a_leap_year():
    cells = np.array(["2024-02-29", "2100-02-29", "2024-13-01", "2024-01-00"])
    times = packed_nanoseconds("0000-00-00", cells, "%Y-%m-%d").view("M8[ns]")
    assert times[0] == np.datetime64("2024-02-29")
    assert np.isnat(times[1:]).all()


@pytest.mark.parametrize(
    "example",
    [
        *("7", "-12", "+1.5", ".25", "3.", "0.123", "1,234", "1,234.50", "1.234.567,8", "1 234"),
        *("1.5e-3", "1717156800.123456", "9717156800.123456", "1717156800123456789", "1" * 25),
        *("0.30000000000000004", "", "n/a", " 12 ", "1e999"),
    ],
)
def test_numbers_are_those_of_python_to_the_last_bit(example):
    rng = np.random.default_rng(2)
    texts = [example[:2] + with_other_digits(rng, example[2:], 1) for _ in range(300)]
    found = []
    for kind in str, object:
        reader, notes = Numbers("x", ".", None), []
        values = reader.settle(reader.parse(np.array([*texts, "0.5"], kind)), notes)
        found.append((values.tobytes(), notes))
    assert found[0] == found[1]


def test_plain_rows_are_split_and_others_declined():
    header = ["id", "time", "note"]
    text = 'a1, 12,"x, ""y"""\n"b","3.5",é,\n'
    assert [*map(list, packed_columns(text, ",", header, [1, 0]))] == [["12", "3.5"], ["a1", "b"]]
    for line in (
        "",
        "# a,b,c",
        "ID,time,note",
        "a,1",
        "a,1,b,c",
        'a,1,"b',
        "a,é,b",
        ",,",
        'a,"1"2,b',
    ):
        assert packed_columns(f"{text}{line}\n", ",", header, [1]) is None


def outcome(path):
    try:
        trace = mf.traces.read(path, service_column="work_s", skip_bad_rows=True)
    except mf.InputError as error:
        return str(error)
    return trace.times.tolist(), trace.service_times.tolist(), trace.notes, trace.warnings


@pytest.mark.slow
@pytest.mark.parametrize("separator", ",;\t")
def test_a_damaged_table_reads_the_same_by_both_routes(tmp_path, monkeypatch, separator):
    rng, path = np.random.default_rng(3), tmp_path / "log.csv"
    rows = [f'u{k},2024-05-31 12:00:{k * 1.7:06.3f},"a b",{k / 8}\n' for k in range(12)]
    whole = "".join(["user,time,note,work_s\n", *rows]).replace(",", separator)
    pieces = [*'"\n #é-', '""', separator, "", whole.partition("\n")[0] + "\n"]
    for at in rng.integers(60, len(whole), 30):
        text = whole[:at] + rng.choice(pieces) + whole[at + rng.integers(2) :]
        path.write_text(text, "utf-8")
        monkeypatch.setattr(_tables, "_WORTH_PACKING", 10**9)
        expected = outcome(path)
        monkeypatch.setattr(_tables, "_WORTH_PACKING", 1)
        assert outcome(path) == expected, text


@pytest.mark.parametrize("side", ["left", "right"])
def test_many_edges_are_placed_as_by_bisection(side):
    times = np.sort(np.random.default_rng(4).integers(0, 20_000, 100_001)) / 1.0
    edges = np.arange(-8, 160_016) / 8
    assert (Tally(times, None, None).before(edges, side) == times.searchsorted(edges, side)).all()
