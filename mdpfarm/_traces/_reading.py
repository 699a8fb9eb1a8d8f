"""From a file's rows, and the roles of its columns, to a `Trace`."""

from datetime import datetime

import numpy as np

from mdpfarm._support import Floats, InputError, Unused
from mdpfarm._traces._checks import (
    doubts_of_gaps,
    doubts_of_seconds,
    doubts_of_times,
    require_no_series,
)
from mdpfarm._traces._clock import on_clock
from mdpfarm._traces._columns import ROW, Roles, label_columns
from mdpfarm._traces._counts import (
    Labels,
    requests_of,
    samples_of,
)
from mdpfarm._traces._numbers import Amounts, Lists, gave_rates
from mdpfarm._traces._rows import Rows
from mdpfarm._traces._selection import Where, Window
from mdpfarm._traces._service import Ends, Lengths, holds_ends
from mdpfarm._traces._tally import Tally
from mdpfarm._traces._times import Spelling, Times, later
from mdpfarm._traces._trace import Trace
from mdpfarm._traces._values import Field, Parts, Thinning, parsed


class Reading:
    """One pass over a log: `load` parses its rows, and `trace` makes requests of them."""

    def __init__(
        self,
        rows: Rows,
        roles: Roles,
        spelling: Spelling,
        scale: float | None,
        counting: str | None,
        interval: float | None,
        window: Window,
    ) -> None:
        if scale is not None and not (roles.service or roles.lead):
            raise InputError(f"--service-scale {scale:g} has no column. Add --service-column.")
        if (interval or counting) and not roles.counts:
            raise InputError("--interval and --count-kind need counts. Add --count-column.")
        self._rows, self._roles, self._window = rows, roles, window
        self._counting = counting or rows.known.get("count_kind")
        self._interval = interval or float(rows.known.get("interval", 0)) or None
        self._counted = bool(roles.counts) and (not roles.listed or bool(interval))
        numbered = roles.time == [ROW]
        self._times = Times(roles.time, rows, spelling._replace(unit="s") if numbered else spelling)
        self._service: Lengths | Ends | None = None
        if (name := roles.service) and holds_ends(name, roles.time, rows):
            self._service = Ends(name, roles.time, rows, spelling, scale)
        elif name:
            self._service = Lengths(name, rows, spelling, scale)
        self._lead = self._service if isinstance(self._service, Lengths) and roles.lead else None
        if roles.lead and roles.lead != roles.service:
            self._lead = Lengths(
                roles.lead, rows, spelling, None if roles.service else scale, "lead"
            )
        self._counts = {
            f"count {name}": Field(
                [name],
                Lists() if roles.listed else Amounts(name, rows.decimal, spelling.mark),
                "a list of requests" if roles.listed else "a number of requests",
                optional=len(roles.counts) > 1,
            )
            for name in roles.counts
        }
        self._labels = {
            f"label {name}": Field([name], Labels(), "a label")
            for name in (label_columns(rows, roles.used) if self._counted else [])
        }
        self._parts: Parts = {}
        self._thinning = Thinning(window, self._times, self._lead is None and not self._counted)

    def unused(self, spelling: Spelling) -> list[Unused]:
        """The options on how times are written that this log's times didn't need, once read."""
        if isinstance(self._service, Ends):  # They may be for that column.
            return []
        numbers, bounded = self._times.kind == "number", bool(self._window)
        undated = numbers and not bounded
        return [
            ("time_unit", spelling.unit and not numbers, "the times are not plain numbers"),
            ("date_order", spelling.order and undated, "the times are plain numbers"),
            (
                "time_zone",
                spelling.zone and undated and not self._times.start,
                "the times have no date",
            ),
        ]

    def load(self, where: Where, skip_bad_rows: bool) -> None:
        """Parse the rows that `where` keeps."""
        time = Field(
            self._roles.time,
            self._times,
            "a time like the others",
            signed=True,
            join=self._times.join,
        )
        fields = {"time": time}
        for one in self._service, self._lead:
            fields |= one.fields if one else {}
        fields |= self._counts | self._labels
        self._parts = parsed(self._rows, fields, where, skip_bad_rows, self._thinning.thin)

    def trace(self, name: str, *, synthetic: bool, may_be_counts: bool) -> Trace:
        """The requests in the window. `may_be_counts` asks about rows that look like a series."""
        rows, roles = self._rows, self._roles
        times = self._times.settle(self._parts.pop("time"), rows.notes)
        if roles.time == [ROW] and self._interval:
            times *= self._interval
        self._thinning.require_whole()
        dated = self._times.start is not None and self._times.start.year > 1900
        rows.warnings += doubts_of_times(rows, roles, times, dated=dated)
        works = self._service.seconds(self._parts) if self._service else None
        if (times[1:] < times[:-1]).any():
            rows.notes.append("The rows weren't in order of time, and were sorted.")
        if may_be_counts and not roles.counts and "time" not in rows.known:
            require_no_series(rows, times, roles.used)
        tally, step = self._requests(times, works)
        times, works, counts = tally.times, tally.works, tally.counts
        span = float(np.ptp(times))
        times, start = self._arrivals(times, works)
        for one in dict.fromkeys([self._service, self._lead]):
            if isinstance(one, Lengths) and one.guessed is not None:
                rows.warnings += doubts_of_seconds(one.name, one.guessed, span, tally.total)
        if self._window:
            inside = self._window.holds(times, start)
            times, works = times[inside], None if works is None else works[inside]
            counts = None if counts is None else counts[inside]
            left_out = len(inside) - len(times) + self._thinning.dropped
            rows.notes.append(f"{self._window} leaves out {left_out:,} rows.")
        held = times if self._counted or counts is None or not counts.any() else times[counts > 0]
        quiet = float(held.min() - times.min()), float(times.max() - held.max())
        rows.warnings += doubts_of_gaps(times)
        return Trace(
            times=times,
            service_times=works,
            resolution=step,
            counted=self._counted,
            repeats=counts,
            synthetic=synthetic,
            name=name,
            notes=tuple(rows.notes),
            warnings=tuple(rows.warnings),
            start=start and later(start, float(held.min())),
            quiet=quiet,
            format=rows.format,
            not_requests=dict(rows.not_requests),
        )

    def _arrivals(self, times: Floats, works: Floats | None) -> tuple[Floats, datetime | None]:
        """Seconds from the first arrival, and when that was. A log may hold ends in their place."""
        start, lead = self._times.start, self._lead
        if lead is None:
            return times, start
        times = times - (
            works if works is not None and lead is self._service else lead.seconds(self._parts)
        )
        self._rows.notes.append(
            f"The times are when requests ended, so an arrival is its time minus {lead.name!r}."
        )
        first = float(times.min())
        return np.round(times - first, 9), start and later(start, first)

    def _requests(self, times: Floats, works: Floats | None) -> tuple[Tally, float]:
        """The requests by row, and the finest time that is known."""
        rows, counts = self._rows, None
        columns = {
            one.names[0]: one.reader.settle(self._parts.pop(key), rows.notes)
            for key, one in self._counts.items()
        }
        if self._counted:
            labels = [self._parts.pop(key)["value"] for key in self._labels]
            rates = [one.names[0] for one in self._counts.values() if gave_rates(one.reader)]
            samples = samples_of(times, columns, works, labels, rates)
            return requests_of(samples, self._counting, self._interval, rows)
        if columns:
            name = " + ".join(columns)
            rows.notes.append(
                f"Each item of the lists in {name!r} is a request (see --count-column)."
            )
            counts = np.nansum(list(columns.values()), axis=0).astype(np.int64)
        times, step = on_clock(times, counts, rows.notes)
        return Tally(times, works, counts), step
