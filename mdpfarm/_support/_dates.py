"""Columns of dates and times of day. Patterns here find the format, and pandas applies it."""

import functools
import re
import zoneinfo
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from mdpfarm._support._arrays import Flags, Floats, Ints
from mdpfarm._support._checks import shown
from mdpfarm._support._errors import InputError

ORDERS = "day-first", "month-first"
_MISSING = np.iinfo(np.int64).min
_DAY = 86_400
_ZEROS = str.maketrans("123456789", "000000000")

_NAME = r"(?P<b>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?P<rest>[a-z]*)"
_YEAR = r"((?P<Y>0000)|(?P<y>00))"
_DATES = (
    r"(?P<Y>0000)[-/.](?P<m>00?)[-/.](?P<d>00?)",
    rf"(?P<one>00?)[-/.](?P<two>00?)[-/.]{_YEAR}",
    rf"([a-z]+,? )?(?P<d>00?)[-/ ]{_NAME}[-/ ]{_YEAR}",
    rf"([a-z]+,? )?{_NAME} +(?P<d>00?),? (?P<Y>0000)",
)
_FRACTION = r"([.,](?P<f>0{1,9}))?"
_CLOCK = rf"(?P<H>00?):(?P<M>00)(:(?P<S>00){_FRACTION})?(\s?(?P<p>[ap]m))?"
_ZONE = r"(\s?(?P<utc>z|utc|gmt))?(\s?(?P<z>[+-]00(:?00)?)( [a-z]{3,4})?)?"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        *(rf"{date}((t|:|_|,?\s+| @ | at ){_CLOCK}{_ZONE})?" for date in _DATES),
        r"(?P<Y>0000)(?P<m>00)(?P<d>00)"
        rf"(t?(?P<H>00)((?P<M>00)((?P<S>00){_FRACTION})?)?{_ZONE})?",
        rf"{_DATES[0]}[t ](?P<H>00){_ZONE}",
        rf"(?P<Y>0000)(?P<m>00)(?P<d>00)[t -]{_CLOCK}{_ZONE}",
        _CLOCK,
    )
]


class Layout(NamedTuple):
    """How a shape is read: its format under each of `ORDERS`, and the parts that it has."""

    formats: tuple[str, str]
    date: bool
    clock: bool
    zone: bool


def shape_of(text: str) -> str:
    """As in 0000-00-00 for a date."""
    return text.translate(_ZEROS)


@functools.lru_cache(1024)
def layout_of(shape: str) -> Layout | None:
    """None if the shape is no date and no time of day."""
    match = next(filter(None, (pattern.fullmatch(shape) for pattern in _PATTERNS)), None)
    if match is None:
        return None
    parts = {name: text for name, text in match.groupdict().items() if text}
    codes = {
        "H": "%I" if "p" in parts else "%H",
        "b": "%B" if "rest" in parts else "%b",
        "rest": "",
    }
    codes["utc"] = parts.get("utc", "")
    formats = []
    for one, two in ("%d", "%m"), ("%m", "%d"):
        form = shape
        for name in sorted(parts, key=match.start, reverse=True):
            code = (codes | {"one": one, "two": two}).get(name, f"%{name}")
            form = form[: match.start(name)] + code + form[match.end(name) :]
        formats.append(form)
    dated, zoned = bool(parts.keys() & {"Y", "y"}), bool(parts.keys() & {"utc", "z"})
    return Layout((formats[0], formats[1]), dated, "H" in parts, zoned)


class Dates:
    """Reads a column in parts. Whether the day or the month comes first is settled at the end."""

    def __init__(self, name: str, dated: bool, order: str | None, zone: str | None) -> None:
        self._name, self._dated, self._order, self._zone = name, dated, order, zone_called(zone)
        self._two_way = ""  # an example
        self._offsets: dict[int, tzinfo | None] = {}  # of some early times that have one
        self.earliest: datetime | None = None  # known once they are settled

    def parse(self, cells: np.ndarray) -> np.ndarray:
        """Records of the nanoseconds under each order, whether they are `read`, and `zoned`."""
        found = np.zeros(len(cells), [("ns", np.int64, 2), ("read", bool), ("zoned", bool)])
        found["ns"][:, 0] = found["ns"][:, 1] = _MISSING
        for shape, at, texts in self._by_shape(cells):
            layout = layout_of(shape)
            if layout is None or layout.date != self._dated:
                continue
            formats = [layout.formats[ORDERS.index(self._order)]] if self._order else layout.formats
            if layout.zone and re.search(r":00(\.0+)?\s?[+-]00$", shape):
                texts, shape = texts.astype(object) + "00", shape + "00"  # %z needs the minutes.
            both = [self._nanoseconds(shape, texts, form) for form in dict.fromkeys(formats)]
            rows = slice(None) if len(at) == len(cells) else at
            found["ns"][rows, 0], found["ns"][rows, 1] = both[0], both[-1]
            found["read"][rows] = (both[0] != _MISSING) | (both[-1] != _MISSING)
            found["zoned"][rows] = layout.zone
            if layout.zone:
                self._note_offset(texts, both[0], formats[0])
            if len(both) > 1:
                self._two_way = self._two_way or str(texts[0])
        return found

    def _by_shape(self, cells: np.ndarray) -> Iterator[tuple[str, Ints, np.ndarray]]:
        """Each shape, the places of its cells, and those cells."""
        codes, shapes = pd.factorize(np.array([shape_of(cell) for cell in cells], object))
        for code, shape in enumerate(shapes):
            yield shape, np.flatnonzero(codes == code), cells[codes == code]

    def _nanoseconds(self, shape: str, texts: np.ndarray, form: str) -> Ints:
        texts = texts.astype(object, copy=False)
        stamps = pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_convert(None)
        # Placeholders such as year 1 or 9999 are no times, and don't fit in nanoseconds.
        kept = pd.DatetimeIndex(stamps.where((stamps.year >= 1900) & (stamps.year < 2150)))
        return np.asarray(kept.as_unit("ns")).view(np.int64)

    def _note_offset(self, texts: np.ndarray, times: Ints, form: str) -> None:
        if len(read := np.flatnonzero(times != _MISSING)):
            at = read[times[read].argmin()]
            self._offsets[int(times[at])] = pd.to_datetime(str(texts[at]), format=form).tzinfo

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """Seconds from the earliest, for all the parts that `parse` returned, joined."""
        times = self._in_utc(self._in_order(found["ns"], notes), found["zoned"], notes)
        # Whole microseconds are exact in a double for 285 years.
        micros = times // 1000
        micros -= (first := int(times.min())) // 1000
        seconds: Floats = micros / 1e6
        if not self._dated:
            if (abs(np.diff(seconds)) > _DAY / 2).any():
                raise InputError(
                    f"column {self._name!r} has times of day that may pass midnight. Add the dates."
                )
            notes.append("The times have no date, and are taken to be on one day.")
        zone: tzinfo | None = self._zone if self._dated else None
        if zone is None and found["zoned"].any():
            zone = (self._offsets[min(self._offsets)] if self._offsets else None) or UTC
        self.earliest = moment(first / 1e9, zone)
        return seconds

    def _in_order(self, both: Ints, notes: list[str]) -> Ints:
        if not self._two_way:
            return both[:, 0]
        fitting = [k for k in range(2) if (both[:, k] != _MISSING).all()]
        if not fitting:
            raise InputError(
                f"column {self._name!r} has dates with the day first and others with the month "
                "first. Write them all one way; --date-order shows the rows that differ."
            )
        if len(fitting) == 1:
            notes.append(
                f"The dates are read {ORDERS[fitting[0]]}, as no other order fits them all."
            )
        elif np.ptp(both[:, 0] - both[:, 1]) or self._zone:
            days = (f"{np.ptp(both[:, k]) / 1e9 / _DAY:,.3g} days" for k in range(2))
            raise InputError(
                f"dates such as {shown(self._two_way)} could have the day or the month first, so "
                f"that the trace lasts {' or '.join(days)}. Give --date-order day-first or "
                "--date-order month-first."
            )
        else:
            notes.append("The dates could have the day or the month first; the gaps are the same.")
        return both[:, fitting[0]]

    def _in_utc(self, times: Ints, zoned: Flags, notes: list[str]) -> Ints:
        if zoned.all() or not self._dated:
            return times
        if self._zone is None:
            if zoned.any():
                raise InputError(
                    f"{zoned.sum():,} times in column {self._name!r} have a time zone and "
                    f"{(~zoned).sum():,} have none. Name theirs, as in --time-zone UTC."
                )
            notes.append("The times have no zone, so clock changes are ignored (see --time-zone).")
            return times
        try:
            local = pd.DatetimeIndex(times[~zoned].view("M8[ns]"))
            moved = local.tz_localize(self._zone, ambiguous="infer").tz_convert(None)
        except Exception as error:  # Its type depends on the version of pandas.
            raise InputError(
                f"the times don't fit a clock change in {self._zone} "
                f"({str(error).partition('. ')[0]}). Check --time-zone, and keep the rows in order."
            ) from None
        times = times.copy()
        times[~zoned] = moved.to_numpy().view(np.int64)
        return times


def moment(seconds: float, zone: tzinfo | None) -> datetime:
    """The time this long after 1970 began: in UTC and shown in `zone`, or else as it stands."""
    plain = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return plain.replace(tzinfo=UTC).astimezone(zone) if zone else plain


def epoch_seconds(texts: Sequence[str]) -> Floats:
    """Seconds since 1970, a row for each of `ORDERS`. What is no date is NaN; no zone is UTC."""
    times = Dates("", True, None, None).parse(np.array(texts, object))["ns"].T
    return np.where(times == _MISSING, np.nan, times // 1000 / 1e6)


def zone_called(name: str | None) -> zoneinfo.ZoneInfo | None:
    """The time zone that the user named, if any."""
    try:
        return None if name is None else zoneinfo.ZoneInfo("UTC" if name.upper() == "UTC" else name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"unknown time zone {shown(name)}. Write it as in UTC or Europe/Helsinki."
        ) from None
