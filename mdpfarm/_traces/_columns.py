"""Which columns hold the times, the service times and the counts, and how a day joins its time."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from statistics import median_high
from typing import NamedTuple

from mdpfarm._support import UNIT_OF_WORD, UNITS, InputError, seconds_in
from mdpfarm._traces._names import (
    ARRIVAL,
    END,
    LABEL,
    SPAN,
    TIME,
    column_called,
    key_of,
    may_count,
    names_requests,
    says,
    says_count,
    says_duration,
    says_end,
    words_of,
)
from mdpfarm._traces._numbers import (
    epoch_unit,
    holds_amounts,
    holds_lists,
    holds_rates,
    holds_records,
    unit_in_name,
)
from mdpfarm._traces._rows import FROM_PYTHON, Parsed, Rows, kind_of
from mdpfarm._traces._shapes import PADDING, Cells, cells_of

# A column that is added to a table with no times: the number of each row.
ROW = "row number"
_DAY = {"day", "date", "dt", "ds", "ymd", "yymmdd", "yyyymmdd", "doy", "dow", "weekday", "datum"}
_LONGER = frozenset({"week", "month", "year"})


class Roles(NamedTuple):
    """The columns of a log. `lead` has the durations to take off times that are ends.

    `listed` says that the `counts` are columns whose cells are lists of requests.
    """

    time: list[str]
    service: str | None
    lead: str | None
    counts: list[str]
    listed: bool

    @property
    def used(self) -> list[str]:
        """All of them."""
        return [*self.time, *self.counts, *filter(None, [self.service, self.lead])]


def upright(rows: Rows) -> Rows:
    """The table, or if it is one line of numbers, perhaps after a label, those as a column."""
    line = [cell for cells in rows.sample.values() for cell in cells]
    if len(line) != len(rows.sample) or len(line) < 4 or rows.known:
        return rows
    labelled = bool(re.fullmatch(r"(?!nan$|inf|null$)[a-z][a-z_ :]+", line[0].lower()))
    line = line[labelled : None if line[-1] else -1]
    if not all(map(str.isdecimal, rows.sample)) or not holds_amounts(line):
        return rows
    column = Parsed({"requests": line})
    column.format, column.notes, column.decimal = rows.format, rows.notes, rows.decimal
    column.place = "cell"
    return column


def roles_of(
    rows: Rows, time: str | None, service: str | None, count: str | None, interval: float | None
) -> Roles:
    """Those that the user named, or else the format, or else the columns' names and cells."""
    count = rows.known.get("count") if count is None else count
    names, uncounted = list(rows.sample), str(count).strip().lower() == "none" and count is not None
    service = rows.known.get("service") if service is None else service
    service = service and column_called("service column", service, names)
    counts = [] if uncounted or count is None else _columns_called("count", count, names)
    taken = {service, *counts}
    times = time_columns(rows.sample, time or rows.known.get("time"), taken, bool(interval))
    if not times:
        counts = counts or (names if len(names) == 1 else [])
        times, rows.sample[ROW] = [ROW], ["0"]
        rows.notes.append("It has no times, so its rows are taken for one interval after another.")
    elif time is None and "time" not in rows.known:
        joined = " and ".join(map(repr, times))
        rows.notes.append(f"The arrival times are taken from {joined} (see --time-column).")
    if not counts and not uncounted:
        found = _list_column(rows) or count_column(rows.sample, {service, *times})
        counts = [found] if found else []
    listed = bool(counts) and all(holds_lists(rows.sample[name]) for name in counts)
    lead = None if counts and not listed else _lead(rows, times, service)
    return Roles(times, service or None, lead, counts, listed)


def _columns_called(role: str, given: str, names: list[str]) -> list[str]:
    """A name may itself have commas, so the longest run of pieces that is a name is taken."""
    pieces, found = str(given).split(","), []
    while pieces:
        runs = (k for k in range(len(pieces), 1, -1) if ",".join(pieces[:k]).strip() in names)
        size = next(runs, 1)
        found.append(column_called(f"{role} column", ",".join(pieces[:size]), names))
        del pieces[:size]
    if len(set(found)) < len(found):
        raise InputError(f"--{role}-column {given} has a column twice. Name each once.")
    return found


def _list_column(rows: Rows) -> str | None:
    """The column of lists that is named for requests. Other lists of records get a warning."""
    lists = [name for name, cells in rows.sample.items() if holds_lists(cells)]
    if len(named := list(filter(names_requests, lists))) == 1:
        return named[0]
    doubtful = named or [name for name in lists if holds_records(rows.sample[name])]
    if doubtful and "time" not in rows.known:
        rows.warnings.append(
            f"each row is read as one request, though {doubtful[0]!r} holds a list. If its items "
            f"are the requests give --count-column {doubtful[0]}, or else --count-column none."
        )
    return None


def _lead(rows: Rows, time: list[str], service: str | None) -> str | None:
    """If the times are ends, the column that says how long before them each request came."""
    stamped = rows.known.get("time is end") and rows.known.get("time", time[0]) in time
    if stamped or not says_end(time[-1]):
        return rows.known.get("duration", service) if stamped else None
    if service and says_duration(service):
        return service
    spans = [
        name
        for name, cells in rows.sample.items()
        if says_duration(name) and name not in time
        if column_kind(cells) == "number" or any(map(seconds_in, cells[:10]))
    ]
    if lead := spans[0] if len(spans) == 1 else service:
        return lead
    rows.notes.append("The times are ends, and stand for the arrivals (see --service-column).")
    return None


Sample = Mapping[str, list[str]]

_SHORT_DATE = re.compile(r"\d\d(0[1-9]|1[0-2])[0-3]\d|\d\d?/\d\d?")
_DIGIT_DATE = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?"
)


def column_kind(cells: list[str], *, digit_dates: bool = True) -> str:
    """What most of the filled cells are, as in `kind_of`. Dates among stamps are midnights."""
    filled = list(filter(None, (cell.strip(PADDING) for cell in cells)))
    if digit_dates and filled and all(map(_DIGIT_DATE.fullmatch, filled)):
        return "stamp" if len(filled[0]) > 8 else "date"
    kinds = Counter(map(kind_of, filled))
    if kinds["stamp"]:
        kinds["stamp"] += kinds.pop("date", 0)
    kinds[""] -= kinds[""] // 2 + 1  # Damaged cells are reported later, row by row.
    return kinds.most_common(1)[0][0]


def time_columns(
    sample: Sample, given: str | None, taken: set[str | None], spaced: bool
) -> list[str]:
    """The column of the times, after any that hold their day. Rows that are `spaced` need none."""
    kinds = {name: column_kind(cells) for name, cells in sample.items() if name not in taken}
    # A duration such as 0:03:20 looks like a time of day.
    kinds |= {
        name: ""
        for name in kinds
        if kinds[name] == "clock" and says_duration(name) and len(kinds) > 1
    }

    def of_kind(kind: str) -> list[str]:
        return [name for name in kinds if kinds[name] == kind]

    days = of_kind("date") or [
        name
        for name in kinds
        if kinds[name] in ("number", "") and _DAY & {*words_of(name)} and not says(name, SPAN)
        if day_writer(sample[name], None)
    ]
    days = days[:1] if len(days) == 1 else [one for one in days if key_of(one) == "date"]
    if given is not None:
        found = _columns_called("time", given, list(sample))
        if found == of_kind("date") == days and len(of_kind("clock")) == 1:
            return days + of_kind("clock")
        return days + found if len(found) == 1 and found[0] in of_kind("clock") else found

    numbers = [name for name in of_kind("number") if not says(name, SPAN)]
    epochs = [name for name in numbers if epoch_of(sample[name])]
    # nginx's request_time is how long a request took.
    timely = [
        name
        for name in numbers
        if (says(name, TIME) or says_end(name) or key_of(name) in UNIT_OF_WORD)
        and (key_of(name) != "requesttime" or name in epochs)
    ]
    absolute = of_kind("stamp") + [name for name in epochs if name in timely]
    timely = [name for name in timely if not says_count(name)]
    found = absolute or of_kind("clock") or timely or epochs or of_kind("date")
    if not found and spaced:
        return []
    if not found and len(sample) == 1:
        found = numbers
    found = [name for name in found if not says(name, END)] or found
    found = [name for name in found if says(name, ARRIVAL)] or found
    if not absolute and days and len(found) == 1 and kinds[found[0]] == "clock":
        return days + found
    if not absolute and of_kind("date") and set(found) - set(of_kind("date")):
        raise InputError(
            f"column {of_kind('date')[0]!r} has dates, and {found[0]!r} may have the time of day. "
            f"Give --time-column {of_kind('date')[0]},{found[0]}, or name the one to use."
        )
    if not found and all(name.isdecimal() for name in sample) and "" in kinds.values():
        raise InputError(
            "its format isn't recognised: it has no header, and its lines have no clear time. "
            "Export it as CSV or JSON Lines, or if it is a table give --time-column a number. "
            + FROM_PYTHON
        )
    if len(found) != 1:
        problem = "could each hold" if found else "don't clearly hold"
        listed = ", ".join(map(repr, (found or list(sample))[:40]))
        raise InputError(
            f"columns {listed} {problem} the arrival times. Name the one with --time-column."
            + " For counts with no times, give --interval." * (not found)
        )
    return found


def looks_like_days(name: str, cells: list[str]) -> bool:
    """Whether its name or its cells are those of a date, or of a part of one."""
    if len(values := set(cells) - {""}) < 2:
        return False
    if {*words_of(name)} & (_DAY | _LONGER) and not says(name, SPAN):
        return True
    coded = len(values) <= len(cells) / 2 and all(map(_SHORT_DATE.fullmatch, values))
    return coded or column_kind(cells) == "date"


def count_column(sample: Sample, taken: set[str | None]) -> str | None:
    """The column whose name or cells say that it counts requests, if there is one."""
    found = [
        name
        for name, cells in sample.items()
        if name not in taken and (holds_rates(cells) or (says_count(name) and holds_amounts(cells)))
    ]
    if len(found) > 1:
        raise InputError(
            f"columns {', '.join(map(repr, found))} could each count the requests. Name the one "
            "with --count-column, or give --count-column none if each row is one request."
        )
    return found[0] if found else None


def epoch_of(cells: list[str]) -> str | None:
    """The unit in which most of the cells count from 1970, if they do."""
    wholes = (cell.strip(PADDING).replace(",", ".").partition(".")[0] for cell in cells)
    dated = [unit for whole in wholes if whole.isdecimal() and (unit := epoch_unit(float(whole)))]
    return Counter(dated).most_common(1)[0][0] if len(dated) > len(cells) / 2 else None


def label_columns(rows: Rows, used: list[str]) -> list[str]:
    """The columns that may tell one series from another."""
    if "series" in rows.known:
        return [name for name in rows.known["series"].split(",") if name in rows.sample]
    kinds = {name: column_kind(cells) for name, cells in rows.sample.items() if name not in used}
    return [
        name
        for name, kind in kinds.items()
        if (not kind and not holds_amounts(rows.sample[name]))
        or (kind == "number" and says(name, LABEL) and not may_count(name))
    ]


_PACKED: dict[int, dict[str | None, str]] = {
    6: {None: "%y%m%d", "day-first": "%d%m%y", "month-first": "%m%d%y"},
    7: {None: "%Y%j"},
    8: {None: "%Y%m%d", "day-first": "%d%m%Y", "month-first": "%m%d%Y"},
}
_WEEKDAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_NUMBERED = re.compile(r"(?:d|day)?[ _-]?(\d{1,5})")


def day_writer(sample: list[str], order: str | None) -> Callable[[str], str] | None:
    """What writes such cells as dates, if most can be. Of 260310's readings, the shortest wins."""
    cells = {_digits(cell.strip(PADDING)) for cell in sample} - {""}
    forms = _PACKED.get(median_high(map(len, cells or {""})), {})
    spans = {}
    for form in [
        *([forms[order], forms[None]] if order and order in forms else forms.values()),
        "",
    ]:
        days = [day for cell in cells if (day := _day(cell, form))]
        if len(days) > len(cells) / 2:
            spans[form] = -len(days), not order and max(days) - min(days)
    best = min(spans, key=spans.__getitem__, default=None)
    return None if best is None else lambda cell: str(_day(_digits(cell), best) or cell)


def _digits(cell: str) -> str:
    """A spreadsheet takes 260310 for a number, and may write 260,310, 260310.0 or 2.6031E+5."""
    if re.fullmatch(r"\d{1,8}\.0|\d(\.\d+)?[eE]\+?0?\d", cell):
        return f"{float(cell):.0f}"
    return re.sub(r"\D", "", cell) if re.fullmatch(r"\d{1,3}(\W\d{3})+", cell) else cell


def _day(cell: str, form: str) -> date | None:
    """Days that are only numbered fall in 1900, which stands for no date. Day 1 is a Monday."""
    if form:
        with contextlib.suppress(ValueError):
            return (
                datetime.strptime(cell, form).date() if len(cell) > 4 and cell.isdecimal() else None
            )
    elif found := _NUMBERED.fullmatch(cell.lower()):
        number = int(found[1])  # A spreadsheet's days are past 35,000.
        return (date(1899, 12, 30) if number > 35_000 else date(1900, 1, 7)) + timedelta(number)
    elif cell[:3].lower() in _WEEKDAYS and cell.isalpha():
        return date(1900, 1, 8 + _WEEKDAYS.index(cell[:3].lower()))
    return None


def joiner(names: list[str], rows: Rows, order: str | None) -> Callable[[Sequence[Cells]], Cells]:
    """For a day, or a year, month and day, and then a time of day."""
    write = day_writer(rows.sample[names[0]], order) if len(names) == 2 else None
    unit = UNITS.get(unit_in_name(names[-1]) or "")

    def clock(cell: str) -> str:
        if not cell.isdecimal():
            return cell
        if unit and len(cell) < 9:
            return str(timedelta(seconds=int(cell) * unit))
        return ":".join(re.findall("..", cell)) if len(cell) in (4, 6) else cell

    numeric = any(cell.isdecimal() for cell in rows.sample[names[-1]])

    def join(columns: Sequence[Cells]) -> Cells:
        *parts, clocks = ([cell.strip(PADDING) for cell in one.tolist()] for one in columns)
        days = list(map("-".join, zip(*parts, strict=True)))
        dates = {day: write(day) if write else day for day in set(days)}
        pairs = zip(days, map(clock, clocks) if numeric else clocks, strict=True)
        return cells_of([f"{dates[day]} {time}" for day, time in pairs])

    return join
