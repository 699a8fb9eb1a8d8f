"""How long each request took: a column of durations, or an end less a start."""

import numpy as np

from mdpfarm._support import SPOKEN, UNITS, Flags, Floats, InputError
from mdpfarm._traces._columns import column_kind, epoch_of
from mdpfarm._traces._names import BEGIN, says, says_end
from mdpfarm._traces._numbers import Durations
from mdpfarm._traces._rows import Rows
from mdpfarm._traces._shapes import cells_of
from mdpfarm._traces._times import Spelling, Times, elapsed
from mdpfarm._traces._units import unit_in_name
from mdpfarm._traces._values import Field, Parts, usable

_DAY = 86_400


class Lengths:
    """A column of durations. `scale` is the seconds in each unit of it."""

    def __init__(
        self, name: str, rows: Rows, spelling: Spelling, scale: float | None, key: str = "service"
    ) -> None:
        self.name, self._rows, self._scale, self._key = name, rows, scale, key
        self._reader = Durations(name, rows.decimal, spelling.mark)
        wanted = "a service time of 0 or more"
        self.fields = {key: Field([name], self._reader, wanted, optional=True)}
        self.guessed: Floats | None = None  # the numbers that were taken for seconds

    def seconds(self, parts: Parts) -> Floats:
        """For each row. It takes its records out of `parts`."""
        name, notes, found = self.name, self._rows.notes, parts.pop(self._key)
        values = self._reader.settle(found, notes)
        unknown, bare = ~(values >= 0), found["unit"] == 0
        if bare.all():
            values *= self._unit(values[~unknown])
        else:
            notes.append(f"The service times in {name!r} are read in the units of their cells.")
            if (bare := bare & (values > 0)).any():
                values[bare] *= self._unit(values[bare], mixed=True)
            elif self._scale not in (None, 1):
                values *= self._unit(values)
                self._rows.warnings.append(
                    f"the cells of {name!r} state their units, and --service-scale multiplies "
                    f"them by {self._scale:g}. Leave it out to take them as they are."
                )
        return _filled(values, unknown, name, self._rows)

    def _unit(self, values: Floats, *, mixed: bool = False) -> float:
        """The seconds in each unit of these bare numbers."""
        name, rows, scale = self.name, self._rows, self._scale
        if scale is not None:
            rows.notes.append(
                f"The service times are assumed to be {scale:g} s for each unit of {name!r}."
            )
            return scale
        unit = rows.known.get(f"unit of {name}") or unit_in_name(name)
        if unit is None and mixed:
            rows.warnings.append(
                f"column {name!r} has {len(values):,} numbers with no unit. They are read as "
                "seconds. If they are milliseconds give --service-scale 0.001."
            )
        elif unit is None:
            self.guessed = values
        which = "Its bare numbers" if mixed else f"The service times in {name!r}"
        rows.notes.append(f"{which} are read as {SPOKEN[unit or 's']} (see --service-scale).")
        return UNITS[unit or "s"]


class Ends:
    """A column of the times when requests ended, less a column of starts or else the arrivals."""

    def __init__(
        self, name: str, time: list[str], rows: Rows, spelling: Spelling, scale: float | None
    ) -> None:
        self.name, self._rows, self._scale = name, rows, scale
        self._ends = Times([name], rows, spelling)
        starts = [
            one
            for one, cells in rows.sample.items()
            if says(one, BEGIN) and one != name and column_kind(cells) == self._ends.kind
            if self._ends.kind != "number"
            or bool(epoch_of(cells)) == bool(epoch_of(rows.sample[name]))
            if says_end(one, BEGIN) or self._ends.kind != "number"
        ]
        begin = starts if len(starts) == 1 else time
        begin = begin[-1:] if self._ends.kind == "clock" else begin
        self._begin, self._begins = begin[-1], Times(begin, rows, spelling)
        # Columns that are written alike are settled together, so that one reading fits both.
        self._alike = self._spelled(name) == ("date" if begin[1:] else self._spelled(begin[0]))
        self.fields = {
            "end": Field(
                [name], self._ends, "an end time like the others", signed=True, optional=True
            ),
            "begin": Field(
                begin,
                self._ends if self._alike else self._begins,
                "a start time like the others",
                signed=True,
                optional=True,
                join=self._begins.join,
            ),
        }

    def seconds(self, parts: Parts) -> Floats:
        """For each row. It takes its records out of `parts`."""
        begins, ends = parts.pop("begin"), parts.pop("end")
        known = usable(self.fields["begin"], begins) & usable(self.fields["end"], ends)
        values = np.zeros(len(known))
        if known.any():
            values[known] = np.round(self._differences(begins[known], ends[known]), 9)
        if (early := values < 0).any():
            raise InputError(
                f"{self.name!r} is before {self._begin!r} in {early.sum():,} rows, first in "
                f"request {early.argmax() + 1:,}. Mend them, or name the column of ends or of "
                "durations with --service-column."
            )
        times = f", times {self._scale:g}" if self._scale else ""
        self._rows.notes.append(f"A service time is {self.name!r} minus {self._begin!r}{times}.")
        if self._scale not in (None, 1):
            self._rows.warnings.append(
                f"--service-scale multiplies the seconds from start to end by {self._scale:g}. "
                "Leave it out to take them as they are."
            )
        return _filled(values * (self._scale or 1), ~known, self.name, self._rows)

    def _spelled(self, name: str) -> object:
        cells = self._rows.sample[name]
        if (kind := column_kind(cells)) != "number":
            return "clock" if kind == "clock" else "date"
        return epoch_of(cells)

    def _differences(self, begins: np.ndarray, ends: np.ndarray) -> Floats:
        if self._alike and self._ends.kind == "clock":
            return np.asarray((ends["ns"][:, 0] - begins["ns"][:, 0]) / 1e9 % _DAY)
        if self._alike:
            self._ends.name = self._begin if unit_in_name(self._begin) else self.name
            both = self._ends.settle(np.concatenate([begins, ends]), [])
            return both[len(begins) :] - both[: len(begins)]
        values = self._ends.settle(ends, []) - self._begins.settle(begins, [])
        first, last = self._begins.start, self._ends.start
        if not (first and last) or (first.tzinfo is None) != (last.tzinfo is None):
            raise InputError(
                f"{self._begin!r} and {self.name!r} aren't on one clock. Write them the same way, "
                "or give --time-zone if only one has a zone."
            )
        return np.round(values + elapsed(first, last), 6)


def _filled(values: Floats, unknown: Flags, name: str, rows: Rows) -> Floats:
    """A request that was cancelled has no duration, but it still arrived."""
    if unknown.all():
        raise InputError(f"no row has a value for {name!r}. Choose another --service-column.")
    if unknown.any():
        values[unknown] = values[~unknown].mean()
        told = rows.warnings if unknown.mean() > 0.5 else rows.notes
        told.append(
            f"{unknown.sum():,} jobs have no {name!r}, and get the mean of the others "
            "(see --service-column)."
        )
    return values


def holds_ends(name: str, time: list[str], rows: Rows) -> bool:
    """Whether the service column has the times when requests ended, and not durations."""
    cells, arrivals = rows.sample[name], rows.sample[time[0]]
    if (kind := column_kind(cells, digit_dates=says_end(name))) in ("stamp", "date"):
        return True
    if kind != "number":
        return kind == "clock" and says_end(name) and column_kind(rows.sample[time[-1]]) == kind
    if epoch_of(cells) and says_end(name):
        return True
    if column_kind(arrivals) != "number":
        return False
    # A completion_time may be a duration, and a duration in nanoseconds is as large as an epoch.
    reader = Durations(name, rows.decimal, None)
    ends, starts = (reader.parse(cells_of(one))["value"] for one in (cells, arrivals))
    if epoch_of(arrivals):
        return bool(np.mean((ends >= starts) & (ends < 1.01 * starts)) > 0.5)
    return says_end(name) and bool((ends >= starts).sum() > 9 * (ends < starts).sum())
