"""A column of times, written as numbers or as dates. Packed dates are read by arithmetic."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from mdpfarm._support import UNITS, Dates, Floats, Ints, kernel, moment, zone_called
from mdpfarm._traces._columns import column_kind, joiner
from mdpfarm._traces._numbers import Numbers, Reader, epoch_unit, in_seconds
from mdpfarm._traces._rows import Rows
from mdpfarm._traces._shapes import Cells, Codes, Packed, by_shape, codes_of, is_packed


class Spelling(NamedTuple):
    """What the user said about how times and numbers are written."""

    unit: str | None
    order: str | None
    zone: str | None
    mark: str | None


class Times(Reader):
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
        self.origin, self.start = (low := float(values.min())), None
        if (unit := epoch_unit(low)) and self._unit in (None, unit):
            self.start = moment(low * UNITS[unit], zone_called(self._zone) or UTC)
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


_FIELDS = {"Y": "0000", "m": "00?", "d": "00?", "H": "00?", "M": "00", "S": "00", "f": "0+"}
_ZONE = "(?P<sign>[+-])(?P<hours>00):?(?P<minutes>00)"
_DIGITS = {"Y": 4, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2, "f": 9, "hours": 2, "minutes": 2}
_MISSING = np.iinfo(np.int64).min
_FIRST_YEAR, _YEARS = 1901, 248
# The day on which each month starts, counted from 1970.
_MONTHS = (np.datetime64(f"{_FIRST_YEAR}-01") + np.arange(12 * _YEARS + 1)).astype("M8[D]")


class PackedDates(Dates):
    """Gives what `Dates` does, sooner, and ignores the padding of cells."""

    def _by_shape(self, cells: Cells) -> Iterator[tuple[str, Ints, Cells]]:
        return by_shape(cells)

    def _nanoseconds(self, shape: str, texts: Cells, form: str) -> Ints:
        times = packed_nanoseconds(shape, texts, form) if is_packed(texts) else None
        return super()._nanoseconds(shape, texts, form) if times is None else times


def packed_nanoseconds(shape: str, cells: Packed, form: str) -> Ints | None:
    """Nanoseconds since 1970 in UTC, for cells of one shape whose `strptime` format is `form`.

    A day that the calendar lacks gives NumPy's missing time. None declines the cells: they have
    words or short years, or one has a rarity such as a leap second.
    """
    codes = set(re.findall("%(.)", form))
    if not set("Ymd") <= codes <= {*_FIELDS, "z"}:
        return None
    patterns = {code: f"(?P<{code}>{digits})" for code, digits in _FIELDS.items()} | {"z": _ZONE}
    match = re.fullmatch(re.sub("%(.)", lambda code: patterns[code[1]], re.escape(form)), shape)
    if match is None:
        return None
    # A part that is short or absent is filled out with digits that count for nothing.
    found, places = match.groupdict(), list[int]()
    for part, most in _DIGITS.items():
        own = list(range(*match.span(part))) if part in found else []
        filler = [-1] * (most - len(own))
        places += own + filler if part == "f" else filler + own
    digits = np.array([np.maximum(places, 0), 15 * (np.array(places) >= 0)], np.uint32)
    sign, times = -1 if found.get("sign") == "-" else 1, np.empty(len(cells), np.int64)
    return times if _read(codes_of(cells), digits, sign, _MONTHS.view(np.int64), times) else None


@kernel
def _read(codes: Codes, digits: Codes, sign: int, months: Ints, times: Ints) -> bool:
    """`digits` holds the place and the mask of each of `_DIGITS`. Fixed loops get unrolled."""

    def number(row: int, start: int, end: int) -> int:
        total = 0
        for k in range(start, end):
            total = 10 * total + int(codes[row, digits[0, k]] & digits[1, k])
        return total

    for row in range(len(codes)):
        year = number(row, 0, 4) - _FIRST_YEAR
        month, day = number(row, 4, 6) - 1, number(row, 6, 8) - 1
        hour, minute, second = number(row, 8, 10), number(row, 10, 12), number(row, 12, 14)
        hours, minutes = number(row, 23, 25), number(row, 25, 27)
        if not 0 <= year < _YEARS or max(hour, hours) > 23 or max(minute, second, minutes) > 59:
            return False
        at = 12 * year + month
        if 0 <= month < 12 and 0 <= day < months[at + 1] - months[at]:
            hour += 24 * (months[at] + day) - sign * hours
            second += 60 * (60 * hour + minute - sign * minutes)
            times[row] = 1_000_000_000 * second + number(row, 14, 23)
        else:
            times[row] = _MISSING
    return True
