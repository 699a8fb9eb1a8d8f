"""Tables of counts with a column for each series, or for each interval."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pandas as pd

from mdpfarm._support import (
    SPOKEN,
    UNIT_OF_WORD,
    UNITS,
    Floats,
    InputError,
    epoch_seconds,
    report,
    shown,
)
from mdpfarm._traces._columns import column_kind, epoch_of
from mdpfarm._traces._formats._metrics import measures_other, metric_of_requests
from mdpfarm._traces._formats._tables import Frame, Table, split_rows
from mdpfarm._traces._names import says, says_count, words_of
from mdpfarm._traces._numbers import epoch_unit
from mdpfarm._traces._rows import Asked, Batch, Block, Head, Parsed, Rows, kind_of, require_rows
from mdpfarm._traces._selection import Where
from mdpfarm._traces._shapes import PADDING, Cells

# The CSV of a Grafana panel or a CloudWatch graph: the time, then a column for each series.
_HEADER = re.compile(r'("?)Time\1([,;\t])')
_CONSOLE = "Id", "StatusCode", "Messages", "Full label", "Label"
_VALUE = re.compile(r"(\d[\d.,]*(?:e[+-]?\d+)?) ?([^\d,]{0,12})")
_RATE = re.compile(r"(req|ops?|c|calls?)(/(s|m|min)|p[sm])$|\b[rq]p[sm]$")
_TOTAL = re.compile(r"(total|all|sum|overall)([ _](requests|pods|rate|rps))?|sum ?\(.*", re.I)
# Drawn beside the requests, these are some of them again.
_FAILURES = frozenset({"error", "errors", "failed", "failures"})
_NO_VALUE = "", "-", "null", "undefined", "NaN"
_FEWEST_ROWS = 5


def read_grafana(head: Head, blocks: Iterator[Block]) -> Table | None:
    """After the time come series. Those that clearly count requests are added."""
    console = tuple(line.split(",")[0].strip(PADDING) for _, line in head[:5]) == _CONSOLE
    at = len(_CONSOLE) - 1 if console else int(head[0][1].startswith("sep="))
    found = _HEADER.match(head[at][1]) if len(head) > at + _FEWEST_ROWS else None
    if not (found or console):
        return None
    separator = found[2] if found else ","
    header, *sample = split_rows(head[at:], separator)[1] or [[""]]
    names = [f"{name} {k}" if header.count(name) > 1 else name for k, name in enumerate(header)]
    panel = _Panel(Frame(separator, names, head[at][0] + 1, sample, []), blocks)
    panel.format = "CloudWatch's CSV" if console else ""
    times, *series = panel.sample.values()
    cells = {cell.strip(PADDING) for column in series for cell in column} - set(_NO_VALUE)
    if not (cells and all(map(_VALUE.fullmatch, cells))):
        return None
    # Grafana quotes its header, and none of the times.
    marked = at or (found and found[1] and not head[-1][1].startswith('"'))
    rated = any(map(_RATE.search, cells))
    return panel if console or ((marked or rated) and _regular(times)) else None


def _regular(times: list[str]) -> bool:
    """Whether they are mostly one step apart, as a log's requests aren't."""
    readings = [pd.to_numeric(times, errors="coerce")] if epoch_of(times) else epoch_seconds(times)
    gaps = abs(np.diff(np.asarray(readings, float)))
    return bool(((gaps > 0) & (gaps == np.median(gaps, 1, keepdims=True))).mean(1).max() > 0.6)


class _Panel(Table):
    def take(self, asked: Asked) -> Asked:
        """As in `Rows`. It chooses the count columns, unless the user has."""
        time, *names = self.sample
        self.known["time"] = time
        if asked.count_column is not None:
            return asked
        rates = [name for name in names if any(map(_RATE.search, self.sample[name]))]
        rates = [name for name in rates if not says(name, _FAILURES)]
        chosen = self._without_total(rates or self._named(names))
        if len(chosen) < len(names) and chosen:
            others = ", ".join([repr(name) for name in names if name not in chosen][:10])
            self.notes.append(f"Left out as other measures, or as parts of a total: {others}.")
        if not chosen and not any(map(says_count, names)):
            numbers = ",".join(str(k) for k in range(2, len(names) + 2))
            raise InputError(
                f"its series {', '.join(map(repr, names[:6]))} don't say what they measure. Name "
                f"those that count requests, as in --count-column {numbers}, or give "
                "--count-column none if each row is one request."
            )
        if chosen:
            self.known["count"] = ",".join(chosen)
        return asked

    def _named(self, names: list[str]) -> list[str]:
        """Those whose names all give the same metric of requests."""
        if len(plain := list(filter(says_count, names))) == 1:
            return plain
        kept = [name for name in names if not measures_other(name)]
        metrics = {(metric_of_requests(name), "rate" in words_of(name)) for name in kept}
        return kept if len(metrics) == 1 and metrics.pop()[0] else []

    def _without_total(self, names: list[str]) -> list[str]:
        """A total and its parts would count each request twice."""
        if len(totals := [name for name in names if _TOTAL.fullmatch(name)]) == 1:
            return totals
        if len(names) < 3:
            return names
        cells = np.array([[_rounded(cell) for cell in self.sample[name]] for name in names])
        values, slack = cells[..., 0], cells[..., 1].sum(axis=0)
        whole = (abs(2 * values - values.sum(axis=0)) <= slack).mean(axis=1) > 0.95
        if whole.sum() == 1 and np.count_nonzero(values.any(axis=1)) > 2:
            raise InputError(
                f"series {names[whole.argmax()]!r} may be the total of the others. Name the "
                "columns to add, as in --count-column 2,3."
            )
        return names


def _rounded(cell: str) -> tuple[float, float]:
    """A formatted value, and how far rounding may have moved it."""
    if not (found := re.match(r"(\d+(?:\.(\d+))?)( ?(K)|\D)?", cell.strip(PADDING))):
        return 0.0, 0.0
    scale, exact = 1000 if found[4] else 1, not (found[2] or found[3])
    return scale * float(found[1]), 0.0 if exact else scale * 0.51 / 10 ** len(found[2] or "")


# A table with time across it: a row for each function or day, and a column for each minute.
_NUMBERED = re.compile(r"([a-z]*)[ _-]?(\d{1,7}(?:\.\d+)?(?:e\+0[0-6])?)")
_UNIT_OF_PREFIX = UNIT_OF_WORD | {"m": "min", "hr": "h", "": None, "t": None}
_FEWEST, _SAMPLE_ROWS = 6, 20
# A day or a week of hours.
_HOURS = 24, 168


def read_across(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """The header has a label, then numbers in a row or times. The counts under those are added."""
    separator = max(",;\t", key=head[0][1].count)
    if head[0][1].count(separator) < _FEWEST:
        return None
    header, *sample = split_rows(head[:_SAMPLE_ROWS], separator)[1] or [[""]]
    if not (sample and (found := _intervals(header))):
        return None
    at, numbers, unit = found
    cells = [row[k] for row in sample for k in at[:100] if k < len(row) and row[k]]
    whole = [cell for cell in cells if re.fullmatch(r"\d{1,15}(\.0*)?", cell)]
    # A log whose columns are merely numbered has times in it.
    dated = any(kind_of(cell) in ("stamp", "clock") for cell in sample[0])
    if (
        dated
        or len(whole) <= 0.9 * len(cells)
        or any(epoch_unit(float(c)) for c in whole[:_FEWEST])
    ):
        return None
    names = [name or f"column {k}" for k, name in enumerate(header, 1)]
    frame = Frame(separator, names, head[0][0] + 1, sample, [])
    return _Across(Table(frame, blocks), [header[k] for k in at], numbers, unit)


def _intervals(header: list[str]) -> tuple[list[int], list[int], str | None] | None:
    """The places of the columns that stand for intervals, their numbers, and their unit."""
    if kind_of(header[0]) or len(set(header)) < len(header):
        return None
    matches = {k: found for k, c in enumerate(header) if (found := _NUMBERED.fullmatch(c.lower()))}
    prefixes = Counter(found[1] for found in matches.values())
    if matches and (prefix := prefixes.most_common(1)[0][0]) in _UNIT_OF_PREFIX:
        at = [k for k, found in matches.items() if found[1] == prefix]
        exact = [float(matches[k][2]) for k in at]
        numbers = [int(number) for number in exact]
        steps = {b - a for a, b in itertools.pairwise(numbers)}
        even = numbers == exact and len(steps) == 1 and min(steps) > 0
        if even and len(at) >= max(_FEWEST, len(header) / 2):
            return at, numbers, _UNIT_OF_PREFIX[prefix]
    at = [k for k, cell in enumerate(header) if kind_of(cell) in ("stamp", "date", "clock")]
    return (at, [], None) if len(at) >= max(_FEWEST, len(header) / 2) else None


class _Across(Parsed):
    """`columns` are the intervals, which have `numbers` unless they are named by their times."""

    def __init__(self, wide: Table, columns: list[str], numbers: list[int], unit: str | None):
        super().__init__({"time": [], "requests": []})
        self.known = {"time": "time", "count": "requests"}
        self._wide, self._intervals, self._numbers, self._unit = wide, columns, numbers, unit
        intervals = set(columns)
        self._labels = [name for name in wide.sample if name not in intervals]

    def take(self, asked: Asked) -> Asked:
        """As in `Rows`. Rows are added as they are read, so that only their sums are held."""
        times = self._times(asked)
        days = [name for name in self._labels if column_kind(self._wide.sample[name]) == "date"]
        day = days[0] if days and (self._numbers or kind_of(times[0]) == "clock") else None
        sums = self._sums(Where(asked.where, self._labels), day)
        if day:
            times = [f"{date} {clock}" for date in sums for clock in self._clocks(times)]
        counts = [f"{count:.15g}" for row in sums.values() for count in row]
        self.hold({"time": times, "requests": counts})
        return Asked(count_kind=asked.count_kind, interval=asked.interval)

    def _times(self, asked: Asked) -> list[str]:
        """When each column starts: its name, or seconds from the first."""
        columns, numbers, unit = self._intervals, self._numbers, self._unit
        if not numbers:
            return columns
        span = f"{columns[0]!r} to {columns[-1]!r}"
        unit = asked.time_unit or unit
        if not (unit or asked.interval) and len(numbers) in _HOURS and numbers[1] - numbers[0] == 1:
            raise InputError(
                f"its columns {span} could be hours or minutes. Give --time-unit h or "
                "--time-unit min."
            )
        self.known["unit"] = "s"
        if asked.interval and not unit:
            return [f"{k * asked.interval:.6f}" for k in range(len(numbers))]
        unit = unit or "min"
        self.notes.append(f"The columns {span} are read as {SPOKEN[unit]} (see --time-unit).")
        first = numbers[0] == numbers[1] - numbers[0]  # Minute 1 starts at 0.
        return [f"{(number - numbers[0] * first) * UNITS[unit]:.6f}" for number in numbers]

    def _clocks(self, times: list[str]) -> list[str]:
        if not self._numbers:
            return times
        if float(times[-1]) >= UNITS["d"]:
            raise InputError("each row has a date, but covers more than a day. Check --time-unit.")
        return [str(timedelta(seconds=float(time))).zfill(8) for time in times]

    def _sums(self, where: Where, day: str | None) -> dict[str, Floats]:
        """Each column's sum, for each date if the rows have them."""
        columns, added = self._intervals, 0
        sums: dict[str, Floats] = {}
        for batch in map(where.kept, self._wide.batches([*self._labels, *columns])):
            if batch.faults:
                at = min(batch.faults)
                raise InputError(f"line {batch.lines[at]:,}: {batch.faults[at]}. Mend that row.")
            cells = np.stack([batch.cells[name] for name in columns], axis=1)
            counts = self._counts(cells, batch)
            for at, row in enumerate(counts):
                if any(
                    batch.cells[name][at].lower() in ("total", "all") for name in self._labels[:1]
                ):
                    self.leave_out("they are totals of the other rows")
                    continue
                date, added = batch.cells[day][at].strip(PADDING) if day else "", added + 1
                sums[date] = sums.get(date, 0) + row
            require_rows(3 * len(sums) * len(columns), "cells of intervals")
            report(f"Reading: {added:,} rows")
        if not sums:
            raise where.no_match() if where.wanted else InputError("it has only totals. Add rows.")
        kept = f" where {where}" * bool(where.wanted)
        self.notes.append(f"The counts of {added:,} rows{kept} are added (see --where).")
        self.warnings += self._wide.warnings
        return sums

    def _counts(self, cells: Cells, batch: Batch) -> Floats:
        """An empty cell has no requests."""
        codes, texts = pd.factorize(cells.ravel())
        values = pd.to_numeric(np.array([t.strip(PADDING) or "0" for t in texts], object), "coerce")
        counts = np.asarray(values, float)[codes].reshape(cells.shape)
        if len(wrong := np.argwhere(~((counts >= 0) & (counts < np.inf)))):
            row, column = wrong[0]
            raise InputError(
                f"line {batch.lines[row]:,}: {shown(cells[row, column])} in column "
                f"{self._intervals[column]!r} is not a number of requests. Mend it."
            )
        return counts
