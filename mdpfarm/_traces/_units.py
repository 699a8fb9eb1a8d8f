"""The unit of times that are written as numbers."""

import numpy as np

from mdpfarm._support import SPOKEN, UNIT_OF_WORD, UNITS, Floats, InputError
from mdpfarm._traces._names import words_of

# Epoch seconds from 1979 to 2103. No two units overlap on it.
_EPOCH = 3e8, 4.2e9
# A spreadsheet's day numbers from 1995 to 2064.
_SERIAL = 35_000, 60_000


def unit_in_name(name: str) -> str | None:
    """The unit in a name such as `latency_ms`. Only milliseconds are clear before its end."""
    units = [UNIT_OF_WORD.get(word) for word in words_of(name)]
    return "ms" if "ms" in units else units[-1] if units else None


def epoch_unit(value: float) -> str | None:
    """The unit in which `value` is a plausible count from 1970."""
    units = "s", "ms", "us", "ns"
    return next((unit for unit in units if _EPOCH[0] <= value * UNITS[unit] <= _EPOCH[1]), None)


def in_seconds(values: Floats, name: str, given: str | None, notes: list[str]) -> Floats:
    """Seconds from the earliest of a column of epoch times or offsets."""
    low, high = float(values.min()), float(values.max())
    unit = given
    if unit is None:
        unit, reason = _inferred(values, name, low, high)
        notes.append(f"The times are read as {SPOKEN[unit]}{reason} (see --time-unit).")
    # A double holds an epoch time to a quarter of a microsecond. The rest is noise.
    return np.round((values - low) * UNITS[unit], 6 if high * UNITS[unit] > 1e6 else 9)


def since_1970(values: Floats, given: str | None) -> float | None:
    """The earliest value in seconds, if the column counts from 1970."""
    unit = epoch_unit(low := float(values.min()))
    return low * UNITS[unit] if unit and given in (None, unit) else None


def _inferred(values: Floats, name: str, low: float, high: float) -> tuple[str, str]:
    first, last, named = epoch_unit(low), epoch_unit(high), unit_in_name(name)
    where = f"column {name!r} runs from {low:.15g} to {high:.15g}"
    if first and first == last:
        if named not in (None, first) and UNITS[named] <= 1:
            raise InputError(
                f"{where}, like {SPOKEN[first]} since 1970, but its name says {SPOKEN[named]}. "
                f"Give --time-unit {first} or --time-unit {named}."
            )
        return first, " since 1970, from their size"
    middle = epoch_unit(float(np.median(values)))
    if middle and not named and (first or last) and (values * UNITS[middle] > 1e9).mean() > 0.4:
        raise InputError(
            f"{where}, so it mixes times since 1970 with other units or with placeholders. "
            "Write them all one way, or if they are offsets give --time-unit."
        )
    whole = (values == np.round(values)).all()
    if (
        not whole
        and named in (None, "h", "min")
        and _SERIAL[0] < low <= high < min(_SERIAL[1], low + 366)
    ):
        raise InputError(
            f"{where}, which could be {SPOKEN[named or 's']} or a spreadsheet's days. "
            f"Give --time-unit {named or 's'} or --time-unit d."
        )
    if named:
        return named, ", from the column's name"
    if whole:
        raise InputError(
            f"{where} in whole numbers, which could be seconds or milliseconds. "
            f"Give --time-unit s or --time-unit ms (or {', '.join(list(UNITS)[2:])})."
        )
    return "s", ", since they are offsets with fractions"
