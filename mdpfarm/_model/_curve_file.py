"""A load curve from text such as "1,3,6", or from a file of rates, perhaps with their times."""

import csv
import itertools
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from mdpfarm._model._curve import checked_curve, require_units
from mdpfarm._support import (
    UNITS,
    InputError,
    InputWarning,
    kind_of_unit,
    number_or_text,
    rate_value,
    read_text,
    report,
    shown,
    time_value,
)

_DAY = 86_400
# A spreadsheet's day numbers from 1995 to 2064.
_SERIAL = 35_000, 60_000
# Times since 1970 that are larger than this aren't in seconds.
_EPOCH_MS = 1e11
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")
# A cell and the next, if they can be the halves of one number: 1,200 or 1,200.5/min.
_HALVES = r"(?<![^\s,\[])[1-9]\d{0,2},\d{3}(?!\d)[^,\]]{0,80}"
# In a table, also 1 200 and 1,200,000.
_PIECES = r"(?<![^\s,])[1-9]\d{0,2}(?:[, ]\d{3})+(?!\d)[^,]*"
# In a list, 100,200 is most likely two rates. Not so 1,200 or 12,000, or 12,500 in "900, 12,500".
_LIKELY_HALVES = r"\d,|\d+,0"
_PLAIN_COLUMN = re.compile(r"(?:[^\W\d]+\n)?((?:[0-9]++(?:\.[0-9]*+)?+(?:\n++|\Z)){2,}+)")
_TIME_OF_DAY = r"\d\d?:\d\d[\d:.]*(?:\s?[ap]m)?"
_DIGIT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")
_NO_VALUE = re.compile(r"[+-]?(nan|inf|infinity|null|none|n/?a|#.*|\W*)", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"(?<![a-z])(h|hrs?|hours?|mins?|minutes?|days?|ms)(?![a-z])", re.I)
_RATE_NAME = re.compile(r"rate|load|rps|qps|arrival|request", re.IGNORECASE)
_TIME_NAME = re.compile(r"time|date|hour|start", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]
    text: str = ""  # The line, unless tabs or the like show where its cells end.


def curve_keys(given: object, folder: Path, *, step: object) -> dict[str, Any]:
    """`load_curve` as rates; and if `step` is None, the `load_step` of a file with times."""
    report("Reading the load curve")
    if isinstance(given, str):
        parts = [number_or_text(part) for part in given.strip("[], ").split(",")]
        numbers = [isinstance(part, float) or kind_of_unit(part) == "rate" for part in parts]
        timed = any(map(kind_of_unit, parts))  # A mistake, which the check of the rates names.
        if all(numbers) or ((any(numbers) or timed) and not os.path.exists(folder / given)):
            _check_list(given)
            given = parts
    if not isinstance(given, str | os.PathLike):
        return {"load_curve": checked_curve(given)}
    step = None if step is None else time_value("load step", step)
    try:
        text = read_text(folder / given)
        plain = _PLAIN_COLUMN.fullmatch(text)
        if (
            plain
            and not _TIME_NAME.search(head := text[: plain.start(1)])
            and (not head or _is_word(head.strip()))
        ):
            return {"load_curve": checked_curve(map(float, plain[1].split()))}
        rates, own = _curve(_rows(text), step)
        return {"load_curve": checked_curve(rates)} | ({"load_step": own} if own else {})
    except InputError as error:
        raise InputError(f"load curve file {shown(os.fspath(given))}: {error}") from None


def _check_list(text: str) -> None:
    """Object to a comma in a list of rates that may mark thousands."""
    spaced = ", " in text
    for match in re.finditer(f"(?=({_HALVES}))", text):
        pair = match[1].strip()
        if spaced or re.match(_LIKELY_HALVES, pair) or kind_of_unit(pair.replace(",", "")):
            _doubt(pair, "two rates", "put a space after every comma")
            return


def _check_table(body: list[_Row], names: list[str]) -> None:
    """Object to columns that may be the halves of rates with a comma for thousands."""
    if len(names) > 1 and all(names):
        return
    if sum(map(bool, names)) > 1:  # The half of a rate spills over into a column with no name.
        reading, remedy = "two columns", "name every column"
        body = [row for row in body if row.cells[names.index("")]]
    elif all(re.fullmatch(rf"(?:[^,]*\s)?{_PIECES},*|[^,\s]*", row.text) for row in body):
        reading, remedy = "a time and a rate", "add the header time,rate"
    else:
        return
    if match := next(filter(None, (re.search(_PIECES, row.text) for row in body)), None):
        _doubt(match[0].strip(), reading, remedy)


def _doubt(pair: str, reading: str, remedy: str) -> None:
    """Refuse it if it has a unit. Bare numbers can mean what they say, so they get a warning."""
    joined = re.sub(r"[, ](?=\d)", "", pair)
    remedy = f"If it is one rate, write {joined}. If not, {remedy}."
    if kind_of_unit(joined):
        raise InputError(f"{shown(pair)} could be one rate, or {reading}. {remedy}")
    _warn(f"{shown(pair)} in the load curve was read as {reading}. {remedy}")


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def _rows(text: str) -> list[_Row]:
    """The cells of each line, without comments, empty lines and empty columns."""
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;") and not re.match(r"\s*(#(?![A-Z/0]+[!?]?\s*$)|sep=.$)", line)
    }
    if not lines:
        raise InputError("it has no rates. Write one on each line.")
    last = re.sub(r'"[^"]*"', "", lines[max(lines)]).strip(" ")
    marks = [mark for mark in "\t;|," if mark in last]
    spaced = re.fullmatch(r"\S+(\s+\S+)+", last)
    try:
        cells = [
            next(csv.reader([line], delimiter=marks[0] if marks else "\t", skipinitialspace=True))
            if marks or not spaced or kind_of_unit(last) == "rate"
            else _split_at_blanks(line)
            for line in lines.values()
        ]
    except csv.Error as error:
        raise InputError(f"it isn't a table ({error}). Write one rate on each line.") from None
    trimmed = ([cell.strip() for cell in row] for row in cells)
    columns = itertools.zip_longest(*trimmed, fillvalue="")
    kept = zip(*(column for column in columns if any(column)), strict=True)
    split = marks[:1] in ([], [","])
    return [
        _Row(number, list(row), line.strip() * split)
        for (number, line), row in zip(lines.items(), kept, strict=False)
    ]


def _split_at_blanks(line: str) -> list[str]:
    """A date can have blanks of its own."""
    *time, rate = line.split()
    return [" ".join(time), rate] if time[1:] and _is_date(" ".join(time)) else [*time, rate]


def _is_date(cell: str) -> bool:
    """Or a time of day. The parser needs pandas, so it is loaded only for what may be one."""
    if not re.search(r"\d\d[-/.: ]\D*\d|\d[-/.: ]\D*\d\d|\d{8}", cell):
        return False
    from mdpfarm._support import layout_of, shape_of

    return layout_of(shape_of(cell)) is not None


def _with_dates_joined(names: list[str], body: list[_Row]) -> tuple[list[str], list[_Row]]:
    """A column of dates and one of times of day become one."""
    first = body[0].cells
    clocks = [k for k, cell in enumerate(first) if re.fullmatch(_TIME_OF_DAY, cell, re.I)]
    days = [k for k, cell in enumerate(first) if k not in clocks and _is_date(cell)]
    if not len(clocks) == len(days) == 1 or len(first) < 3:
        return names, body
    rest = [k for k in range(len(first)) if k not in clocks + days]
    return ["time", *(names[k] for k in rest)] if names else [], [
        _Row(line, [f"{cells[days[0]]} {cells[clocks[0]]}", *(cells[k] for k in rest)])
        for line, cells, _ in body
    ]


def _curve(rows: list[_Row], step: float | None) -> tuple[list[float], float | None]:
    """The rates, and their step if the file has times."""
    if rows[2:] and not any(rows[1].cells) and _is_heading(rows[0]) and _is_heading(rows[2]):
        rows = [rows[0], *rows[2:]]  # Under a title, "" is an empty row and no missing rate.
    heads = list(itertools.takewhile(_is_heading, rows))
    if len(heads) > 1 and re.search(r"\s[\d.]+$", heads[-1].cells[-1]):  # A mistyped first rate.
        heads.pop()
    body, names = rows[len(heads) :], heads[-1].cells if heads else []
    body = [row for row in body if row.cells != names]
    if not body:
        raise InputError("it has no rates. Write one number on each line.")
    if len(body) == 1 and not (len(names) == 2 and _TIME_NAME.search(names[0])):
        line, cells, text = body[0]
        _check_list(text)
        cells = cells[1:] if cells[1:] and _is_word(cells[0]) else cells
        return _rates([(line, cell) for cell in cells]), None
    names, body = _with_dates_joined(names, body)
    _check_table(body, names)
    if len(body) == 2 < len(body[0].cells) and not heads:  # A row of times, and one of rates.
        pairs = zip(body[0].cells, body[1].cells, strict=True)
        return _curve([_Row(body[1].line, list(pair)) for pair in pairs], step)
    time, rate = _columns(names, body[0])
    rates = _rates([(row.line, row.cells[rate]) for row in body])
    if time is None:
        return rates, None
    times = [(row.line, row.cells[time]) for row in body]
    return _by_time(times, rates, names[time] if names else "", step)


def _columns(names: list[str], first: _Row) -> tuple[int | None, int]:
    """Which column has the times, if any, and which the rates."""
    width = len(first.cells)
    times = [k for k, name in enumerate(names) if _TIME_NAME.search(name)]
    rates = [k for k, name in enumerate(names) if _RATE_NAME.search(name)]
    rates = [k for k in rates if k not in times or "rate" in names[k].lower()]
    if width == 1:
        if times and not rates and names[0].isalpha():
            raise InputError(f"its only column, {names[0]!r}, holds times. Add one of rates.")
        return None, 0
    if width == 2 and all(names):
        return (1, 0) if rates == [0] else (0, 1)
    if len(times) == len(rates) == 1 and times != rates:
        return times[0], rates[0]
    raise InputError(
        f"line {first.line} has {width} columns{' under one name' * (width == 2)}. Give one "
        "column of rates, or two of time and rate, with a point for decimals and no comma for "
        "thousands."
    )


def _is_word(cell: str) -> bool:
    return not (re.match(r"[+-]?[.,]?\d", cell) or _NO_VALUE.fullmatch(cell) or _is_date(cell))


def _is_heading(row: _Row) -> bool:
    """A title or a header, as against a row whose rate is missing or mistyped."""
    return any(map(_is_word, row.cells)) and all(_is_word(c) or not c for c in row.cells)


def _numbers(cells: list[tuple[int, str]]) -> list[float]:
    points = any("." in cell for _, cell in cells)
    commas = not points and any("," in cell and not _GROUPED.fullmatch(cell) for _, cell in cells)
    for line, cell in cells:
        if ("," in cell and not commas) or not _NUMBER.fullmatch(cell):
            raise InputError(
                f"line {line}: {shown(cell)} is not a plain number. Write it as in 1234.5."
            )
    return [float(cell.replace(",", ".")) for _, cell in cells]


def _rates(cells: list[tuple[int, str]]) -> list[float]:
    """A cell that has no unit is in the farm's own."""
    lines: dict[str, int] = {}
    for line, cell in cells:
        lines.setdefault(cell, line)
    stated = {
        cell: rate_value(f"line {line}:", cell, zero=True)
        for cell, line in lines.items()
        if not _NUMBER.fullmatch(cell) and kind_of_unit(cell)
    }
    bare = [(line, cell) for cell, line in lines.items() if cell not in stated]
    numbers = _numbers(bare)
    require_units(stated | {number: number for number in numbers})
    rates = stated | {cell: number for (_, cell), number in zip(bare, numbers, strict=True)}
    return [rates[cell] for _, cell in cells]


def _by_time(
    cells: list[tuple[int, str]], rates: list[float], name: str, step: float | None
) -> tuple[list[float], float | None]:
    """The rates in order of their times, which must be evenly spaced, and that spacing."""
    if all(_DIGIT_DATE.fullmatch(cell) for _, cell in cells):
        times = _seconds(cells)
    elif all(_NUMBER.fullmatch(cell) for _, cell in cells):
        times = _numbers(cells)
        if not step and (
            _OTHER_UNIT.search(name)
            or _SERIAL[0] < min(times) < _SERIAL[1]
            or min(times) > _EPOCH_MS
        ):
            raise InputError(
                "its times may not be in the farm's time unit. Give --load-step, the time "
                "that each rate lasts."
            )
    elif all(_is_word(cell) for _, cell in cells):  # Labels, such as days of the week.
        return rates, None
    elif any(cell[-1:].isalpha() and kind_of_unit(cell) for _, cell in cells):
        times = [time_value(f"line {line}:", cell, zero=True) for line, cell in cells]
    else:
        times = _seconds(cells)
        if re.fullmatch(_TIME_OF_DAY, cells[0][1], re.I):  # Times of day can pass midnight.
            gaps = [(b - a) % _DAY for a, b in itertools.pairwise(times)]
            if len(set(gaps)) == 1 and gaps[0] <= _DAY / 2:
                times = [0.0, *itertools.accumulate(gaps)]
    order = sorted(range(len(times)), key=times.__getitem__)
    gaps = [times[b] - times[a] for a, b in itertools.pairwise(order)]
    for at, gap in zip(order[1:], gaps, strict=True):
        if not (gap > 0 and math.isclose(gap, gaps[0], rel_tol=1e-3)):
            raise InputError(
                f"line {cells[at][0]}: time {shown(cells[at][1])} breaks the even spacing of the "
                "first column. Give one row for each step, with a point for decimals."
            )
    own = float(f"{sum(gaps) / len(gaps):.12g}") if gaps else None
    if own and step:
        ratio = max(own / step, step / own)  # The two may be the same time in different units.
        units = (a / b for a in UNITS.values() for b in UNITS.values())
        if not any(math.isclose(ratio, unit, rel_tol=1e-2) for unit in units):
            _warn(
                f"the load curve's times are {shown(own)} apart, but each of its rates, from "
                f"{shown(rates[order[0]])} on, was given the load step {shown(step)}. To follow "
                "the times, leave out --load-step."
            )
    return [rates[at] for at in order], None if step else own


def _seconds(cells: list[tuple[int, str]]) -> list[float]:
    """Of dates or times of day. The day or the month comes first, whichever spaces them evenly."""
    clocks = [_CLOCK.fullmatch(cell) for _, cell in cells]
    if all(clocks):  # These can count hours beyond 24.
        parts = (map(int, clock.groups("0")) for clock in clocks if clock)
        return [3600.0 * hours + 60 * minutes + seconds for hours, minutes, seconds in parts]
    import numpy as np  # A Farm must load without it.

    from mdpfarm._support import epoch_seconds

    day = "2000-01-01 " if re.fullmatch(_TIME_OF_DAY, cells[0][1], re.I) else ""
    readings = epoch_seconds([day + cell for _, cell in cells])
    if not len(whole := readings[~np.isnan(readings).any(axis=1)]):
        line, cell = cells[np.isnan(readings).argmax(axis=1).max()]
        raise InputError(
            f"line {line}: {shown(cell)} is not a time like the others. Write it as in 3600, 13:00 "
            "or 2024-05-06 13:00."
        )
    even = [one for one in whole if len(set(np.diff(np.sort(one)).round(3))) == 1]
    if even[1:] and np.ptp(even[0] - even[1]):
        raise InputError(
            f"dates such as {shown(cells[0][1])} could have the day or the month first. Write them "
            "as in 2024-05-06."
        )
    return [float(time) for time in (even[0] if even else min(whole, key=np.ptp))]
