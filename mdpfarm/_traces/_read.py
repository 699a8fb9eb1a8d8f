"""`read`: from a log in any of the formats to a `Trace`."""

from contextlib import nullcontext
from typing import Any, cast

from mdpfarm._support import ORDERS, UNIT_OF_WORD, InputError, named, real, time_value, warn_unused
from mdpfarm._traces._checks import require_arrivals
from mdpfarm._traces._columns import roles_of, upright
from mdpfarm._traces._containers import Paths, opened, title_of
from mdpfarm._traces._counts import KINDS
from mdpfarm._traces._formats import InMemory, in_memory
from mdpfarm._traces._load_scale import scaled
from mdpfarm._traces._names import REQUEST_KIND, says
from mdpfarm._traces._numbers import LARGEST, MARKS
from mdpfarm._traces._reading import Reading
from mdpfarm._traces._rows import Asked, Rows
from mdpfarm._traces._selection import Conditions, When, Where, Window
from mdpfarm._traces._times import Spelling
from mdpfarm._traces._trace import Trace, require_trace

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
    spelling = Spelling(unit, order, time_zone, mark)
    held = in_memory(path)
    title, name = ("in memory", "data") if held else (title_of(path), title_of(path, short=True))
    try:
        window, columns = (
            Window(since, until, spelling),
            [time_column, service_column, count_column],
        )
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
            reading.load(_requests_only(table, where), skip_bad_rows)
        trace = reading.trace(
            name,
            synthetic=rows.synthetic,
            may_be_counts=count_column is None,
        )
        warn_unused(*reading.unused(spelling._replace(unit=time_unit and unit)))
        return scaled(trace, load_scale)
    except InputError as error:
        raise type(error)(f"trace {title}: {error}") from None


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
