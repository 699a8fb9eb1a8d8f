"""`read`: from a log in any of the formats, by the roles of its columns, to a `Trace`."""

from contextlib import nullcontext
from datetime import datetime
from typing import Any, cast

import numpy as np

from mdpfarm._support import (
    ORDERS,
    SPOKEN,
    UNIT_OF_WORD,
    UNITS,
    Flags,
    Floats,
    InputError,
    Unused,
    named,
    real,
    time_value,
    warn_unused,
    whole,
)
from mdpfarm._traces._checks import (
    doubts_of_gaps,
    doubts_of_seconds,
    doubts_of_times,
    require_arrivals,
    require_no_series,
)
from mdpfarm._traces._clock import on_clock
from mdpfarm._traces._columns import (
    ROW,
    Roles,
    column_kind,
    epoch_of,
    label_columns,
    roles_of,
    upright,
)
from mdpfarm._traces._counts import KINDS, Labels, requests_of, samples_of
from mdpfarm._traces._files import Paths, blamed, opened, title_of
from mdpfarm._traces._formats import InMemory, in_memory
from mdpfarm._traces._names import BEGIN, REQUEST_KIND, column_called, says, says_end
from mdpfarm._traces._numbers import (
    LARGEST,
    MARKS,
    Amounts,
    Durations,
    Lists,
    unit_in_name,
)
from mdpfarm._traces._rows import Asked, Rows
from mdpfarm._traces._selection import (
    Conditions,
    Field,
    Parts,
    Thinning,
    When,
    Where,
    Window,
    parsed,
    usable,
)
from mdpfarm._traces._shapes import cells_of
from mdpfarm._traces._times import Spelling, Times, elapsed, later
from mdpfarm._traces._trace import Tally, Trace, require_trace
from mdpfarm._traces._waiting import (
    Log,
    Names,
    outcome_columns,
    replica_field,
    replicas_of,
)

_KIND = frozenset({"type", "kind", "event", "record"})


def read(
    path: Paths | Any,
    *,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    count_column: str | None = None,
    count_kind: str | None = None,
    interval: float | str | None = None,
    service_column: str | None = None,
    service_scale: float | str | None = None,
    server_column: str | None = None,
    logged_servers: int | None = None,
    skip_bad_rows: bool = False,
    since: When | None = None,
    until: When | None = None,
    where: Conditions | None = None,
    load_scale: float = 1.0,
) -> Trace:
    """Read a log of requests as a trace: their arrival times, and any service times.

    An option that is left out is inferred where the file is clear, and `Trace.notes` says how.
    Where it isn't, the `InputError` names the option.

    - `path`: a log, or a list of its rotated files. They can be plain, compressed or in an archive.
      It can also be the log itself: a pandas DataFrame or Series, a dict of columns, an array of
      times, or a pair of arrays of times and service times.
    - `time_column`: the column of arrival times, by name or number.
    - `time_unit`: the unit of times that are numbers, such as "s" or "ms".
    - `date_order`: "day-first" or "month-first".
    - `time_zone`: the zone of times that have none, such as "UTC".
    - `decimal`: the decimal mark, "point" or "comma".
    - `count_column`: the column that counts requests, if a row stands for many.
    - `count_kind`: what that column holds: "interval" (a count for each), "cumulative" or "rate".
    - `interval`: the seconds that each count covers.
    - `service_column`: the column of durations, or of the times when the requests ended.
    - `service_scale`: the seconds that each unit of a bare number in that column stands for.
    - `server_column`, `logged_servers`: the column that names each request's replica, or the number
      of replicas. With either, `fit` and `plan` take the waiting out of the durations.
    - `skip_bad_rows`: whether a row that can't be read is left out, with a warning, or is an error.
    - `where`: keeps only the rows with some values, as in `{"status": 200}`.
    - `since`, `until`: keep only a stretch of time. Each is a date and time, or an offset from the
      first of those rows, as in "90m". `since` is the command's `--from`.
    - `load_scale`: makes what is left that many times as heavy, the same way on every run.

    >>> from pathlib import Path
    >>> from mdpfarm import traces
    >>> _ = Path("log.csv").write_text("time_s,duration_ms\\n0.5,200\\n1.5,400\\n4.5,300\\n")
    >>> trace = traces.read("log.csv", service_column="duration_ms")
    >>> trace.times.tolist(), trace.service_times.round(3).tolist()
    ([0.0, 1.0, 4.0], [0.2, 0.4, 0.3])
    """
    unit = time_unit and named("time unit", time_unit, UNIT_OF_WORD)
    order = date_order and named("date order", date_order, dict(zip(ORDERS, ORDERS, strict=True)))
    mark = decimal and named("decimal mark", decimal, MARKS | {".": ".", ",": ","})
    counting = count_kind and named("count kind", count_kind, {kind: kind for kind in KINDS})
    interval = None if interval is None else time_value("interval", interval)
    scale = None if service_scale is None else time_value("service scale", service_scale)
    if scale and scale > LARGEST:
        raise InputError(f"service scale {scale:g} is too large. Give the seconds in each unit.")
    load_scale = real("load scale", load_scale)
    if logged_servers is not None:
        logged_servers = whole("logged servers", logged_servers, least=1)
    spelling = Spelling(unit, order, time_zone, mark)
    held = in_memory(path)
    title, name = ("in memory", "data") if held else (title_of(path), title_of(path, short=True))
    with blamed(f"trace {title}"):
        window = Window(since, until, spelling)
        columns = [time_column, service_column, count_column]
        with (
            nullcontext(InMemory(path))
            if held
            else opened(path, columns, filtered=bool(window or where))
        ) as rows:
            asked = rows.take(Asked(where, count_column, counting, interval, unit))
            where, count_column, counting, interval, unit = asked
            spelling = spelling._replace(unit=unit)
            table = upright(rows)
            if not (time_column or unit or interval):
                require_arrivals(table)
            roles = roles_of(table, time_column, service_column, count_column, interval)
            reading = Reading(table, roles, spelling, scale, counting, interval, window)
            reading.load(_requests_only(table, where), skip_bad_rows, server_column)
        log = reading.trace(
            name,
            synthetic=rows.synthetic,
            may_be_counts=count_column is None,
        )
        warn_unused(*reading.unused(spelling._replace(unit=time_unit and unit)))
        stated = server_column is not None
        return log._replace(stated=stated, servers=logged_servers, load_scale=load_scale).attached()


def as_trace(given: object, options: dict[str, Any]) -> Trace:
    """A trace as it is, or a table in memory read with the `options` of `read`."""
    if not isinstance(given, Trace) and in_memory(given):
        return read(given, **options)
    require_trace(given)
    if options:
        raise TypeError(
            f"unexpected keyword argument {min(options)!r} for a trace that is already read"
        )
    return cast(Trace, given)


def _requests_only(rows: Rows, conditions: Conditions | None) -> Where:
    """The user's conditions, and the kind "request" if a column such as `type` has others too."""
    where = Where(conditions, list(rows.sample))
    for name, cells in rows.sample.items():
        if (
            "time" in rows.known
            or name in where.wanted
            or not (name.isdecimal() or says(name, _KIND))
        ):
            continue
        kinds = {cell.strip() for cell in cells} - {""}
        if len(kinds) > 1 and len(found := list(filter(REQUEST_KIND.fullmatch, kinds))) == 1:
            pairs = [f"{key}={one}" for key, values in where.wanted.items() for one in values]
            where = Where([*pairs, f"{name}={found[0]}"], list(rows.sample))
            rows.warnings.append(
                f"column {name!r} has several kinds of row, and only {found[0]!r} is counted. "
                f"Choose the kinds with --where, as in --where {name}={found[0]}."
            )
    return where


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
            self._lead = Lengths(roles.lead, rows, spelling, None if roles.service else scale)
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
        self._replica, self._wait = Names(), None
        if roles.service and not self._counted and "HAProxy" in rows.format:
            self._wait = Durations("Tw", rows.decimal, None)
        found = {} if roles.counts else outcome_columns(rows, numbered=bool(roles.service))
        self._outcomes = {name: (Names(), bad) for name, bad in found.items()}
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

    def load(self, where: Where, skip_bad_rows: bool, server: str | None) -> None:
        """Parse the rows that `where` keeps."""
        times = self._times
        fields = {"time": Field(self._roles.time, times, "a time like the others", join=times.join)}
        for one in self._service, self._lead:
            fields |= one.fields if one else {}
        fields |= self._counts | self._labels
        if server is not None:
            server = column_called("server column", server, list(self._rows.sample))
        elif self._service:
            server = replica_field(self._rows)
        if server:
            fields["replica"] = Field([server], self._replica, "a replica")
        if self._wait:
            fields["wait"] = Field(["Tw"], self._wait, "a time in the queue", optional=True)
        for name, (reader, _) in self._outcomes.items():
            fields[f"outcome {name}"] = Field([name], reader, "an outcome")
        self._parts = parsed(self._rows, fields, where, skip_bad_rows, self._thinning.thin)

    def trace(self, name: str, *, synthetic: bool, may_be_counts: bool) -> Log:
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
        inside: Flags | slice = slice(None)
        if self._window:
            inside = self._window.holds(times, start)
            times, works = times[inside], None if works is None else works[inside]
            counts = None if counts is None else counts[inside]
            left_out = len(tally.times) - len(times) + self._thinning.dropped
            rows.notes.append(f"{self._window} leaves out {left_out:,} rows.")
        held = times if self._counted or counts is None or not counts.any() else times[counts > 0]
        quiet = float(held.min() - times.min()), float(times.max() - held.max())
        rows.warnings += doubts_of_gaps(times)
        trace = Trace(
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
        log = Log(trace, times, works, *self._failed(inside))
        if works is None or counts is not None:
            return log
        if "replica" in self._parts:
            numbers = self._parts["replica"]["value"][inside]
            log = log._replace(replicas=replicas_of(self._replica, numbers))
        if self._wait and roles.service in ("Tr", "Ta", "Tt", "duration"):
            waits = np.fmax(self._wait.settle(self._parts["wait"], [])[inside], 0) * UNITS["ms"]
            log = log._replace(waits=waits, durations=works + waits * (roles.service == "Tr"))
        return log

    def _failed(self, inside: Flags | slice) -> tuple[Flags | None, str]:
        """Which requests failed or timed out, if any did, and the columns that say so."""
        marks = {
            name: reader.matching(bad, self._parts.pop(f"outcome {name}")["value"][inside])
            for name, (reader, bad) in self._outcomes.items()
        }
        if not (telling := [name for name, marked in marks.items() if marked.any()]):
            return None, ""
        return np.logical_or.reduce(list(marks.values())), " and ".join(map(repr, telling))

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
        readers = {one.names[0]: one.reader for one in self._counts.values()}
        columns = {
            name: one.settle(self._parts.pop(f"count {name}"), rows.notes)
            for name, one in readers.items()
        }
        if self._counted:
            labels = [self._parts.pop(key)["value"] for key in self._labels]
            rates = [
                name for name, one in readers.items() if isinstance(one, Amounts) and one.rates
            ]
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


_DAY = 86_400


class Lengths:
    """A column of durations. `scale` is the seconds in each unit of it."""

    def __init__(self, name: str, rows: Rows, spelling: Spelling, scale: float | None) -> None:
        self.name, self._rows, self._scale = name, rows, scale
        self._reader = Durations(name, rows.decimal, spelling.mark)
        wanted = "a service time of 0 or more"
        self.fields = {f"length {name}": Field([name], self._reader, wanted, optional=True)}
        self.guessed: Floats | None = None  # the numbers that were taken for seconds

    def seconds(self, parts: Parts) -> Floats:
        """For each row. It takes its records out of `parts`."""
        name, notes, found = self.name, self._rows.notes, parts.pop(f"length {self.name}")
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
            "end": Field([name], self._ends, "an end time like the others", optional=True),
            "begin": Field(
                begin,
                self._ends if self._alike else self._begins,
                "a start time like the others",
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
