"""The part of a log that the user asked for: `--where`, `--from` and `--until`."""

import contextlib
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, timedelta
from typing import cast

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
    seconds_in,
    shown,
)
from mdpfarm._traces._names import column_called
from mdpfarm._traces._numbers import epoch_unit
from mdpfarm._traces._rows import Batch, kind_of
from mdpfarm._traces._shapes import PADDING, cells_of
from mdpfarm._traces._times import Spelling, elapsed, later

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
        place = keep.cumsum() - 1
        return Batch(
            batch.lines[keep],
            {name: cells[keep] for name, cells in batch.cells.items()},
            {int(place[at]): fault for at, fault in batch.faults.items()},
        )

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
