"""From batches of cells to a record for each row that is wanted and can be read."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

import numpy as np

from mdpfarm._support import Flags, Floats, InputError, report, shown
from mdpfarm._traces._checks import doubt_of_skipped, doubts_of_blanks
from mdpfarm._traces._columns import ROW
from mdpfarm._traces._rows import Batch, Rows
from mdpfarm._traces._selection import Where, Window
from mdpfarm._traces._shapes import PADDING, Cells
from mdpfarm._traces._source import require_rows
from mdpfarm._traces._times import Times

# What each field's reader has parsed, a record for each row.
Parts = dict[str, np.ndarray]

_NO_VALUE = re.compile(r"[-?\u2013\u2014]*|null|nil|none|nan|nat|#?n/?a|<na>|\\n|undefined", re.I)


class Reader(Protocol):
    """Reads a column in parts, since some spellings are only settled by all of it."""

    def parse(self, cells: Cells) -> np.ndarray:
        """A record for each cell, which has either `read` or a `value` that may be NaN."""

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """The values of all the parts, joined."""


class Field(NamedTuple):
    """A column, or a date's and a time of day's, and what its cells must be."""

    names: list[str]
    reader: Reader
    wanted: str
    signed: bool = False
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
                rows.warnings += doubts_of_blanks(batch.lines)
            batch.cells[ROW] = (
                (good + skipped + np.arange(len(batch.lines))).astype(str).astype(object)
            )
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
    return joined(parts)


def joined(parts: list[Parts]) -> Parts:
    """All the parts as one. It empties them as it goes, to save memory."""
    return {key: _end_to_end([part.pop(key) for part in parts]) for key in list(parts[0])}


def _end_to_end(pieces: list[np.ndarray]) -> np.ndarray:
    """As bytes, since NumPy would copy records a field at a time. Each piece is then let go."""
    whole, at = np.empty(sum(map(len, pieces)), pieces[0].dtype), 0
    raw = f"V{whole.itemsize}"
    pieces.reverse()
    while pieces:
        piece = pieces.pop()
        whole.view(raw)[at : at + len(piece)] = piece.astype(whole.dtype, copy=False).view(raw)
        at += len(piece)
    return whole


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
    if field.signed:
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
