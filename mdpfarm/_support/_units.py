"""The units of time, and the grammar of a duration: 757.9 ms, 1m30s, 1-03:46:40 or PT1.5S."""

import functools
import itertools
import math
import re
from datetime import timedelta
from fractions import Fraction
from typing import Any

from mdpfarm._support._checks import is_numpy_time, number_or_text, real, shown
from mdpfarm._support._errors import InputError

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86_400.0}
SPOKEN = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
UNIT_OF_WORD = {
    word: unit
    for unit, more in {
        "s": "sec secs",
        "ms": "msec msecs milli millis millisec millisecs",
        "us": "µs μs usec usecs micro micros microsec microsecs",
        "ns": "nsec nsecs nano nanos nanosec nanosecs",
        "min": "mins",
        "h": "hrs",
        "d": "",
    }.items()
    for word in (unit, SPOKEN[unit], SPOKEN[unit][:-1], *more.split())
}
# After a number, more words are clear than in the name of a column.
SECONDS_IN = {word: UNITS[unit] for word, unit in UNIT_OF_WORD.items()} | {
    "m": 60.0,
    "hr": 3600.0,
    "\ufffds": 1e-6,  # µs in a legacy code page
    **dict.fromkeys(("w", "wk", "week", "weeks"), 604_800.0),
}

WORD = r"(?:[^\W\d_]|\ufffd)+"
DECIMAL = r"(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
LONGEST = 80

_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_SINGLE = re.compile(rf"({DECIMAL})\s*({WORD})\.?")
_PART = re.compile(rf"({_NUMBER})\s*({WORD})(?:,?\s*(?:and\s+)?)")
_DAYS, _TWO = r"\s*(?:d|days?),?\s*", "[0-9]{1,2}"
_LAST = rf"(?P<s>{_TWO}(?:[.,][0-9]+)?)"
MINUTES_AND_SECONDS = re.compile(rf"(?P<m>[0-9]+):{_LAST}")
_FORMS = (
    re.compile(rf"(?:(?P<d>[0-9]+)(?:[-.: ]|{_DAYS}))?(?P<h>[0-9]+):(?P<m>{_TWO}):{_LAST}"),
    re.compile(rf"(?P<d>[0-9]+)(?:-|{_DAYS})(?P<h>{_TWO}):(?P<m>[0-9][0-9])"),
    MINUTES_AND_SECONDS,
    re.compile(  # ISO 8601
        rf"p(?:(?P<w>{_NUMBER})w)?(?:(?P<d>{_NUMBER})d)?"
        rf"(?:t(?:(?P<h>{_NUMBER})h)?(?:(?P<m>{_NUMBER})m)?(?:(?P<s>{_NUMBER})s)?)?"
    ),
)

# Where each number of a duration starts and ends, and the seconds in its unit.
Parts = list[tuple[int, int, float]]


@functools.lru_cache(maxsize=1024)
def duration_parts(text: str) -> Parts:
    """None at all if the text is no duration."""
    if len(text) > LONGEST or len(lower := text.lower()) != len(text):
        return []
    for pattern in _FORMS:
        if match := pattern.fullmatch(lower):
            units = (unit for unit, number in match.groupdict().items() if number)
            return [(*match.span(unit), SECONDS_IN[unit]) for unit in units]
    parts: Parts = []
    at = 0
    while (match := _PART.match(lower, at)) and match[2] in SECONDS_IN:
        parts.append((*match.span(1), SECONDS_IN[match[2]]))
        at = match.end()
    falling = all(a[2] > b[2] for a, b in itertools.pairwise(parts))
    return parts if at == len(text) and falling else []


def exact_seconds(text: str) -> Fraction | None:
    """A duration that states its units. Being exact, 0.1h and 6m round to the same float."""
    single = _SINGLE.fullmatch(text.lower()) if len(text) <= LONGEST else None
    if single and single[2] in SECONDS_IN:
        return exact(single[1]) * exact(repr(SECONDS_IN[single[2]]))
    parts = [
        exact(text[start:end]) * exact(repr(unit)) for start, end, unit in duration_parts(text)
    ]
    return sum(parts, Fraction()) if parts else None


def seconds_in(text: str) -> float | None:
    """The seconds in a duration that states its units, or None if the text isn't one."""
    return None if (seconds := exact_seconds(text)) is None else rounded(seconds)


def exact(decimal: str) -> Fraction:
    """The number as it is written. It passes through a float, which bounds its exponent."""
    number = float(decimal.replace(",", "."))
    return Fraction(repr(number)) if math.isfinite(number) else Fraction(10**400)


def rounded(number: Fraction) -> float:
    """The nearest float."""
    try:
        return float(number)
    except OverflowError:
        return math.inf


# Times and rates as people type them, such as 2m and 40/s. A bare number is left as it is.

_REMEDIES = {
    "time": "Write a time as a number, or as in 500ms, 90s, 2m, 1.5h or 1d.",
    "rate": "Write a rate as a number, or as in 40/s, 600/min or 5/h.",
}
_THINGS = r"r|q|(?:req|request|job|task|call|msg|message|event|op|arrival)s?|query|queries"
_RATE = re.compile(
    rf"(?P<count>{DECIMAL})\s*(?P<many>k|(?-i:M))?\s*"
    rf"(?:(?:{_THINGS})?\s*(?:/|per\b|an?\b)\s*(?P<span>.+)|[rqt]p(?P<unit>[smhd])|hz)",
    re.IGNORECASE,
)
_MANY = {None: 1, "k": 1000, "K": 1000, "M": 1_000_000}
_GROUPED = re.compile(r"(?<![\d.])[1-9]\d{0,2},\d{3}(?!\d)")
_LAST_WORD = re.compile(rf"(?:[\d/]|\bper)\s*({WORD})$", re.IGNORECASE)

_NUMPY_MULTIPLES = {"W": 604_800, "D": 86_400, "h": 3600, "m": 60, "s": 1}
_NUMPY_PARTS = {"ms": 1e3, "us": 1e6, "ns": 1e9, "ps": 1e12, "fs": 1e15, "as": 1e18}


def time_value(name: str, value: object, *, zero: bool = False) -> float:
    """`value` as a time that is positive, or with `zero` non-negative. Units become seconds."""
    return real(name, read_time(name, value), zero=zero)


def rate_value(name: str, value: object, *, zero: bool = False) -> float:
    """`value` as a rate that is positive, or with `zero` non-negative. Units become per second."""
    return real(name, read_rate(name, value), zero=zero)


def read_time(name: str, value: object) -> object:
    """The number that a text or a `timedelta` stands for. Other values pass, for a later check."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if is_numpy_time(value):
        return _numpy_seconds(name, value)
    return _read(name, value, "time") if isinstance(value, str) else value


def read_times(name: str, values: Any) -> Any:
    """`read_time` for a list or an array. Other values pass, for a later check."""
    if isinstance(values, list | tuple) and not set(map(type, values)) <= {float, int}:
        return [read_time(name, value) for value in values]
    return _numpy_seconds(name, values) if is_numpy_time(values) else values


def read_rate(name: str, value: object) -> object:
    """The number that a text stands for. Other values pass, for a later check."""
    return _read(name, value, "rate") if isinstance(value, str) else value


def kind_of_unit(value: object) -> str | None:
    """For a text that states its unit, "time" or "rate". For any other value, None."""
    readings = _readings(value) if isinstance(value, str) else {}
    return next((kind for kind, number in readings.items() if number is not None), None)


def is_per_second(rate: str) -> bool:
    """Whether a text such as 40/s means the same without its unit."""
    match = _RATE.fullmatch(rate.strip().lstrip("+-"))
    return match is not None and _per_second(match[0]) == float(match["count"].replace(",", "."))


def bare_number(text: str) -> float:
    """The number that a text stands for, whether it is a time or a rate."""
    return _read("", text, kind_of_unit(text) or "time")


def _numpy_seconds(name: str, value: object) -> object:
    import numpy as np  # It is slow to load, and whoever has such a value has loaded it.

    times = np.asarray(value)
    unit, count = np.datetime_data(times.dtype)
    if np.isnat(times).any():
        raise InputError(f"{name} NaT is a missing time. Give a time, such as '2m'.")
    if unit not in _NUMPY_MULTIPLES | _NUMPY_PARTS:
        raise InputError(
            f"{name} {shown(value)} has no fixed length in seconds. Use a unit of weeks or less, "
            "as in numpy.timedelta64(30, 'D')."
        )
    seconds = (
        times.astype(float) * count * _NUMPY_MULTIPLES.get(unit, 1) / _NUMPY_PARTS.get(unit, 1)
    )
    return seconds if times.ndim else float(seconds)


def _read(name: str, text: str, kind: str) -> float:
    if isinstance(bare := number_or_text(text), float):
        return bare
    readings, remedy = _readings(text), _REMEDIES[kind]
    number, other = readings.pop(kind), next(iter(readings))
    word = _LAST_WORD.search(text.strip()[-LONGEST:])
    if readings[other] is not None:
        problem = f"is a {other}, not a {kind}"
    elif number is None and word and word[1].lower() not in SECONDS_IN:
        problem = f"has the unknown unit {word[1]!r}"
    elif number is None:
        problem = f"is not a number or a {kind}"
    elif _GROUPED.search(text):
        problem = "has a comma that could mark thousands or decimals"
        remedy = "Leave it out, or write a point."
    elif MINUTES_AND_SECONDS.fullmatch(text.strip()):
        problem = "could be hours and minutes, or minutes and seconds"
        remedy = "Write it as in 1h30m or 1m30s."
    else:
        return number
    raise InputError(f"{name} {shown(text)} {problem}. {remedy}".lstrip())


def _readings(text: str) -> dict[str, float | None]:
    """The text as a time and as a rate, of which it is at most one."""
    text = text.strip()
    sign, text = (-1 if text[0] == "-" else 1, text[1:]) if text[:1] in ("-", "+") else (1, text)
    found = {"time": seconds_in(text), "rate": _per_second(text)}
    return {kind: None if number is None else sign * number for kind, number in found.items()}


def _per_second(text: str) -> float | None:
    if len(text) > LONGEST or not (match := _RATE.fullmatch(text)):
        return None
    span = match["span"] or match["unit"] or "s"
    if not (seconds := exact_seconds(span if span[0] in ".0123456789" else f"1{span}")):
        return None
    return rounded(exact(match["count"]) * _MANY[match["many"]] / seconds)
