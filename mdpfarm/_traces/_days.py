"""Times that are spread over several columns, written again as one date and time."""

import contextlib
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from statistics import median_high

from mdpfarm._support import UNITS
from mdpfarm._traces._numbers import unit_in_name
from mdpfarm._traces._rows import Rows
from mdpfarm._traces._shapes import PADDING, Cells, cells_of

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
