"""The rows that are kept: those within `--where`, `--from` and `--until` that can be read."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from mdpfarm._support import (
    UNITS,
    Dates,
    Flags,
    Floats,
    InputError,
    moment,
    read_time,
    report,
    seconds_in,
    shown,
)
from mdpfarm._traces._checks import doubt_of_skipped, doubts_of_blanks, without_totals
from mdpfarm._traces._columns import ROW
from mdpfarm._traces._names import column_called
from mdpfarm._traces._numbers import Reader, epoch_unit
from mdpfarm._traces._rows import Batch, Rows, kind_of, require_rows
from mdpfarm._traces._shapes import PADDING, Cells, cells_of
from mdpfarm._traces._times import Spelling, Times, elapsed, later

When = str | float | date | timedelta
Conditions = Mapping[str, object] | Iterable[str]

_EXAMPLES = 8
# Times are read to the microsecond.
_NOISE = 4e-7


class Where:
    """Keeps the rows in which each named column has one of the values given for it."""

    def __init__(self, conditions: Conditions | None, names: list[str]) -> None:
        self.wanted: dict[str, list[str]] = {}
        for name, value in _pairs(conditions):
            column = column_called("--where column", name, names)
            self.wanted.setdefault(column, []).append(value.strip(PADDING))
        self._seen: dict[str, dict[str, None]] = {name: {} for name in self.wanted}
        self.dropped = 0

    def __str__(self) -> str:
        return " and ".join(
            f"{name!r} is {' or '.join(map(repr, values))}" for name, values in self.wanted.items()
        )

    def kept(self, batch: Batch) -> Batch:
        """A damaged row stays, since it might have matched."""
        if not self.wanted:
            return batch
        keep = np.ones(len(batch.lines), bool)
        for name, values in self.wanted.items():
            codes, distinct = pd.factorize(np.asarray(batch.cells[name], object))
            texts, wanted = [one.strip(PADDING) for one in distinct], set(map(_plain, values))
            keep &= np.array([_plain(text) in wanted for text in texts], bool)[codes]
            if len(self._seen[name]) < _EXAMPLES:
                self._seen[name] |= dict.fromkeys(texts[:_EXAMPLES])
        keep[list(batch.faults)] = True
        self.dropped += int((~keep).sum())
        return batch.only(keep)

    def no_match(self) -> InputError:
        """The error if no row is kept."""
        seen = "; ".join(
            f"{name!r} has values such as {', '.join(map(shown, list(values)[:_EXAMPLES]))}"
            for name, values in self._seen.items()
        )
        return InputError(f"it has no row where {self}. Check --where: {seen}.")


def _pairs(conditions: Conditions | None) -> Iterable[tuple[str, str]]:
    if isinstance(conditions, Mapping):
        for name, given in conditions.items():
            for value in given if isinstance(given, list | tuple | set) else [given]:
                yield name, str(value)
    elif conditions is not None:
        many = isinstance(conditions, Iterable) and not isinstance(conditions, str)
        for text in conditions if many else [conditions]:
            name, equals, value = str(text).partition("=")
            if not (name and equals) or name[-1] in "!<>" or value.startswith("="):
                raise InputError(f"--where {shown(text)} can't be used. Write it as COLUMN=VALUE.")
            yield name, value


def _plain(text: str) -> str:
    """Spreadsheets and data frames write 200 as 200.0, and true as TRUE."""
    if text.lower() in ("true", "false"):
        return text.lower()
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


class Window:
    """From `since`, which is included, to `until`, which isn't."""

    def __init__(self, since: When | None, until: When | None, spelling: Spelling) -> None:
        given = {"--from": since, "--until": until}
        self._given = {option: when for option, when in given.items() if when is not None}
        self._bounds = {
            option: _bound(option, when, spelling) for option, when in self._given.items()
        }

    def __bool__(self) -> bool:
        return bool(self._given)

    def __str__(self) -> str:
        return " ".join(f"{option} {when}" for option, when in self._given.items())

    @property
    def starts_at_offset(self) -> bool:
        """Whether its first moment depends on when the log starts."""
        bound = self._bounds.get("--from")
        return isinstance(bound, float) and not epoch_unit(bound)

    def offsets(self, start: datetime | None, length: float) -> tuple[float, float]:
        """Its two ends, in seconds from the `start` of a log."""
        at = {key: _offset(key, bound, start, length) for key, bound in self._bounds.items()}
        low, high = at.get("--from", -np.inf), at.get("--until", np.inf)
        if low >= high:
            raise InputError(f"{self} ends before it starts. Give a later --until.")
        return low - _NOISE, high - _NOISE

    def holds(self, times: Floats, start: datetime | None) -> Flags:
        """Which of these seconds from `start` it holds. It must hold some."""
        low, high = self.offsets(start, length := float(times.max()))
        if not (inside := (times >= low) & (times < high)).any():
            dates = f", from {start} to {later(start, length)}" if start else ""
            raise InputError(
                f"{self} holds none of its rows, which cover {length:,.6g} s{dates}. "
                "Choose a part of that."
            )
        return inside


def _bound(option: str, when: When, spelling: Spelling) -> float | datetime:
    """Seconds, or a time. A time of day has the year 1900."""
    if isinstance(when, timedelta | np.timedelta64):
        return cast(float, read_time(option, when))
    text = when.isoformat() if isinstance(when, date) else str(when).strip().removeprefix("+")
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < np.inf:
            return float(text)
    if (kind := kind_of(text)) in ("stamp", "date", "clock"):
        dates = Dates(option, kind != "clock", spelling.order, spelling.zone)
        if (found := dates.parse(cells_of([text])))["read"][0]:
            if len(set(found["ns"][0].tolist()) - {np.iinfo(np.int64).min}) > 1:
                raise InputError(
                    f"{option} {text} could have the day or the month first. Write it as in "
                    "2024-05-31 12:00, or give --date-order."
                )
            dates.settle(found, [])
            if dates.earliest:
                return dates.earliest
    elif (seconds := seconds_in(text)) is not None:
        return seconds
    raise InputError(
        f"{option} {shown(when)} is not a time. Give a date and time as in 2024-05-31T12:00, or "
        "an offset from the log's start as in 2d, 90m or 600."
    )


def _offset(option: str, bound: float | datetime, start: datetime | None, length: float) -> float:
    if not isinstance(bound, datetime):
        if not (start and (unit := epoch_unit(bound))):
            return bound
        bound = moment(bound * UNITS[unit], UTC)
    if start is None or (start.year == 1900 and bound.year != 1900):
        raise InputError(f"its times have no dates. Give {option} as an offset, as in 90m.")
    if bound.year == 1900:
        if later(start, length).date() != start.date():
            raise InputError(f"it covers several days, so {option} needs a date with its time.")
        bound = datetime.combine(start.date(), bound.time())
    if bound.tzinfo and not start.tzinfo:
        raise InputError(
            f"{option} has a time zone, and the log's times have none. Name theirs, as in "
            f"--time-zone UTC, or write {option} as the log does."
        )
    return elapsed(start, bound if bound.tzinfo else bound.replace(tzinfo=start.tzinfo))


# What each field's reader has parsed, a record for each row.
Parts = dict[str, np.ndarray]

_NO_VALUE = re.compile(r"[-?\u2013\u2014]*|null|nil|none|nan|nat|#?n/?a|<na>|\\n|undefined", re.I)


class Field(NamedTuple):
    """A column, or a date's and a time of day's, and what its cells must be."""

    names: list[str]
    reader: Reader
    wanted: str
    optional: bool = False  # A cell with no value is then NaN, and no fault.
    join: Callable[[Sequence[Cells]], Cells] | None = None  # for several columns


def parsed(
    rows: Rows,
    fields: Mapping[str, Field],
    where: Where,
    skip_bad_rows: bool,
    thin: Callable[[list[Parts]], list[Parts]],
) -> Parts:
    """Each field's records. `thin` is given those so far, and keeps them within the size limit."""
    names = [name for field in fields.values() for name in field.names if name != ROW]
    parts: list[Parts] = []
    good, skipped, first_fault = 0, 0, ""
    for batch in map(where.kept, rows.batches(list(dict.fromkeys([*names, *where.wanted])))):
        if fields["time"].names == [ROW]:
            if not where.wanted:
                rows.warnings += doubts_of_blanks(batch)
            numbers = good + skipped + np.arange(len(batch.lines))
            batch.cells[ROW] = numbers.astype(str).astype(object)
        found, bad = _parsed_batch(batch, fields, rows.known.get("unknown"))
        if (faults := batch.faults) and not first_fault:
            first_fault = f"{rows.place} {batch.lines[min(faults)]:,}: {faults[min(faults)]}"
            if not skip_bad_rows:
                raise InputError(
                    f"{first_fault}. Mend it, or leave such rows out with --skip-bad-rows."
                )
        parts.append({key: one[~bad] for key, one in found.items()} if bad.any() else found)
        parts = thin(parts)
        good, skipped = good + int((~bad).sum()), skipped + int(bad.sum())
        report(f"Reading: {good:,} rows")

    if not good:
        raise _nothing_read(rows, where, first_fault)
    _note_left_out(rows, where)
    if skipped:
        rows.warnings.append(doubt_of_skipped(skipped, good + skipped, first_fault))
    records = joined(parts)
    # A row of totals with no label shows in the times, or else in the counts that stand for them.
    key = "time" if fields["time"].names != [ROW] else next(k for k in fields if "count " in k)
    kept = without_totals(records[key], fields[key].names[0], rows)
    return {key: one[kept] for key, one in records.items()}


def joined(parts: list[Parts]) -> Parts:
    """All the parts as one. It empties them as it goes, to save memory."""
    return {key: _end_to_end([part.pop(key) for part in parts]) for key in list(parts[0])}


def _end_to_end(pieces: list[np.ndarray]) -> np.ndarray:
    """As bytes, since NumPy would copy records a field at a time."""
    record = pieces[0].dtype
    raw = [one.astype(record, copy=False).view(f"V{record.itemsize}") for one in pieces]
    return np.concatenate(raw).view(record)


def _parsed_batch(
    batch: Batch, fields: Mapping[str, Field], unknown: str | None
) -> tuple[Parts, Flags]:
    """The records, and which rows are bad. Each field's first bad cell joins the batch's faults."""
    bad, found = np.zeros(len(batch.lines), bool), {}
    bad[list(batch.faults)] = True
    for key, field in fields.items():
        columns = [batch.cells[name] for name in field.names]
        texts = field.join(columns) if field.join else columns[0]
        found[key] = field.reader.parse(texts)
        wrong = ~usable(field, found[key], float(unknown or "nan"))
        if field.optional:
            wrong[wrong] = [not _NO_VALUE.fullmatch(text.strip(PADDING)) for text in texts[wrong]]
        for at in np.flatnonzero(wrong)[:1].tolist():
            problem = f"{shown(str(texts[at]))} in column {field.names[0]!r} is not {field.wanted}"
            batch.faults.setdefault(at, problem)
        bad |= wrong
    return found, bad


def usable(field: Field, found: np.ndarray, unknown: float = np.nan) -> Flags:
    """Which records have a value."""
    if "read" in (found.dtype.names or ()):
        return found["read"]
    value = found["value"]
    if isinstance(field.reader, Times):  # Only a time may be below 0.
        return np.asarray(~np.isnan(value) & (value != unknown))
    return np.asarray((value >= 0) | (value == unknown))


def _nothing_read(rows: Rows, where: Where, fault: str) -> InputError:
    if fault:
        return InputError(
            f"none of its rows can be read; {fault}. It was read as {rows.format}. If that is "
            "right, check the columns; if not, export it as CSV or JSON Lines."
        )
    if where.dropped:
        return where.no_match()
    reasons = "".join(
        f", only {count:,} others ({why})" for why, count in rows.not_requests.items()
    )
    return InputError(
        f"it is {rows.format} with no rows of requests{reasons}. Give a log that has some."
    )


def _note_left_out(rows: Rows, where: Where) -> None:
    for reason, count in rows.not_requests.items():
        rows_were = "row was not a request" if count == 1 else "rows were not requests"
        rows.notes.append(f"{count:,} {rows_were}: {reason}.")
    if rows.comments:
        rows.notes.append(f"Skipped as comments or repeated headers: {rows.comments:,} lines.")
    if where.wanted:
        rows.notes.append(f"Only rows where {where} are kept, which leaves out {where.dropped:,}.")


class Thinning:
    """Acts only on rows that are over the limit, as a window is best applied to a whole log."""

    def __init__(self, window: Window, times: Times, possible: bool) -> None:
        self._window, self._times, self._possible = window, times, possible and bool(window)
        self._held, self._next = 0, 0.0
        self._start: datetime | float | None = None
        self.dropped = 0

    def thin(self, parts: list[Parts]) -> list[Parts]:
        """The parts, of which the last is new, or fewer of their rows."""
        self._held += len(parts[-1]["time"])
        try:
            require_rows(self._held, "rows")
        except InputError:
            if not self._possible:
                raise
            if self._held > self._next:
                return [self._in_window(joined(parts))]
        return parts

    def require_whole(self) -> None:
        """Once the times are settled, refuse if the window moved over rows that were dropped."""
        if self._start is not None and self._start != self._times.origin:
            raise InputError(
                f"it is over the size limit and its rows aren't in order, so {self._window} can't "
                "be counted from its start. Give --from as a date and time, or sort the rows."
            )

    def _in_window(self, records: Parts) -> Parts:
        times = self._times.settle(records["time"], [])
        self.require_whole()
        low, high = self._window.offsets(self._times.start, float(times.max()))
        keep = (times >= low) & (times < high)
        if self._window.starts_at_offset:
            self._start = self._times.origin
        # The two ends stay: offsets count from the first, and errors give the log's span.
        keep[[times.argmin(), times.argmax()]] = True
        self._held = int(keep.sum())
        self.dropped, self._next = self.dropped + len(keep) - self._held, 1.1 * self._held
        require_rows(self._held - 2, f"rows within {self._window}")
        return {key: one[keep] for key, one in records.items()}
