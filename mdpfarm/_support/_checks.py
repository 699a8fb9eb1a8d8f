"""Checks on single values and names, with errors that say what to do."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from mdpfarm._support._errors import InputError

# Counts up to here stay exact in a double, and their products fit an int64.
LARGEST_COUNT = 10**9


def shown(value: object) -> str:
    """A value as an error message quotes it: short, and as the user would have typed it."""
    value = str(value) if isinstance(value, str) else value  # NumPy's own strings show their type.
    text = f"{value:.12g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def is_numpy_time(value: object) -> bool:
    """Whether it is a `timedelta64`, which passes for an integer, or an array of them."""
    return getattr(getattr(value, "dtype", None), "kind", None) == "m"


def real(name: str, value: object, *, zero: bool = False) -> float:
    """`value` as a finite float that is positive, or with `zero` non-negative."""
    remedy = "Use a finite number, 0 or more." if zero else "Use a finite number above 0."
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or is_numpy_time(value):
        raise InputError(f"{name} {shown(value)} is not a number. {remedy}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise InputError(f"{name} {shown(number)} is out of range. {remedy}")
    return number + 0.0  # turns -0.0 into 0.0


def whole(name: str, value: object, *, least: int) -> int:
    """`value` as an int from `least` up. A float with no fraction is accepted."""
    if type(value) is int and least <= value <= LARGEST_COUNT:  # Long lists come through here.
        return value
    remedy = f"Use a whole number from {least} to {LARGEST_COUNT:,}."
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or is_numpy_time(value):
        raise InputError(f"{name} {shown(value)} is not a whole number. {remedy}")
    if not least <= int(value) <= LARGEST_COUNT:
        raise InputError(f"{name} {shown(int(value))} is out of range. {remedy}")
    return int(value)


def percent(value: object) -> float:
    """`value` as a percentile that can be computed."""
    number = real("percentile", value)
    if not 1e-4 <= number <= 99.9999:
        raise InputError(f"percentile {shown(number)} is out of range. Use 0.0001 to 99.9999.")
    return number


def percents(values: object) -> list[float]:
    """Percentiles, given as one number, several, or text such as "50,95,99"."""
    if isinstance(values, str):
        values = [number_or_text(part) for part in values.split(",") if part.strip()]
    return [percent(value) for value in (values if isinstance(values, Iterable) else [values])]


def require_inherited(thing: object, methods: Iterable[str], remedy: str) -> None:
    """Refuse an object that overrides one of the package's `methods`, which wouldn't be called."""
    for name in methods:
        owners = [kind for kind in type(thing).__mro__ if name in vars(kind)]
        ours = [kind.__module__.partition(".")[0] == "mdpfarm" for kind in owners]
        if any(ours) and (not ours[0] or name in vars(thing)):
            raise InputError(
                f"{type(thing).__name__} overrides {name}(), which would be ignored: only its "
                f"parameters are read. {remedy}."
            )


def number_or_text(text: str) -> object:
    """The number that `text` spells, or else the text, for a later check to quote."""
    try:
        return float(text)
    except ValueError:
        return text


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that isn't one of `known`, suggesting the nearest."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "None is taken here."
    return InputError(f"unknown {kind} {shown(name)}.{hint} {listing}")


# Strings of the form ``name:key=value,key=value``, and the dataclasses that they stand for.

_Thing = TypeVar("_Thing")


def parse_spec(kind: str, text: str) -> tuple[str, dict[str, object]]:
    """The name and the parameters. Keys come back with underscores, and numbers as floats."""
    name, _, pairs = text.partition(":")
    values: dict[str, object] = {}
    for pair in filter(str.strip, pairs.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not equals or key in values:
            problem = "is given twice" if equals else "has no value"
            raise InputError(
                f"{key!r} {problem} in {kind} {shown(text)}. Write key=value, once each."
            )
        values[key] = number_or_text(value)
    return name.strip(), values


def named(kind: str, name: object, known: Mapping[str, _Thing]) -> _Thing:
    """The entry called `name`, whatever its letter case."""
    key = str(name).strip().lower().replace("_", "-")
    if key not in known:
        raise unknown(kind, name, known)
    return known[key]


def build(name: str, kind: type[_Thing], values: Mapping[str, object]) -> _Thing:
    """The dataclass `kind` with these parameters, of which none may be unknown or missing."""
    factory: Any = kind
    fields = dataclasses.fields(factory)
    for key in values:
        if key not in (field.name for field in fields):
            raise unknown(f"{name} parameter", key, (field.name for field in fields))
    for field in fields:
        if field.name not in values and field.default is dataclasses.MISSING:
            raise InputError(f"{name} needs {field.name}. Add {field.name}=... to it.")
    return kind(**values)
