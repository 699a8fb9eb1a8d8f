"""A column of times, whether they are written as dates or as numbers."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from mdpfarm._support import Dates, Floats, moment, zone_called
from mdpfarm._traces._columns import column_kind, joiner
from mdpfarm._traces._dates import PackedDates
from mdpfarm._traces._numbers import Numbers, in_seconds, since_1970
from mdpfarm._traces._rows import Rows
from mdpfarm._traces._shapes import Cells


class Spelling(NamedTuple):
    """What the user said about how times and numbers are written."""

    unit: str | None
    order: str | None
    zone: str | None
    mark: str | None


class Times:
    """Reads a column in parts. `start` is its earliest time once it is settled, if it says."""

    def __init__(self, names: list[str], rows: Rows, spelling: Spelling) -> None:
        self.name, self._zone = (name := names[0]), spelling.zone
        self.join = joiner(names, rows, spelling.order) if names[1:] else None
        self._unit = spelling.unit or rows.known.get("unit")
        kind = column_kind(rows.sample[name], digit_dates=not spelling.unit)
        self.kind = "stamp" if self.join else kind
        self._reader = (
            Numbers(name, rows.decimal, spelling.mark)
            if self.kind == "number"
            else PackedDates(name, self.kind != "clock", spelling.order, spelling.zone)
        )
        self.start: datetime | None = None
        self.origin: datetime | float | None = None  # the same as it is written

    def parse(self, cells: Cells) -> np.ndarray:
        """The records of `Numbers` or `Dates`."""
        return self._reader.parse(cells)

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """Seconds from the earliest."""
        values = self._reader.settle(found, notes)
        if isinstance(self._reader, Dates):
            self.start = self.origin = self._reader.earliest
            return values
        seconds, self.origin = since_1970(values, self._unit), float(values.min())
        self.start = None if seconds is None else moment(seconds, zone_called(self._zone) or UTC)
        return in_seconds(values, self.name, self._unit, notes)


def later(start: datetime, seconds: float) -> datetime:
    """In elapsed time, across any change of the clocks."""
    if start.tzinfo is None:
        return start + timedelta(seconds=seconds)
    return moment(start.timestamp() + seconds, start.tzinfo)


def elapsed(start: datetime, end: datetime) -> float:
    """Seconds between two times that both have a zone, or neither."""
    if start.tzinfo is None:
        return (end - start).total_seconds()
    return (end.astimezone(UTC) - start.astimezone(UTC)).total_seconds()
