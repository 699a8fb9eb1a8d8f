"""Checking one value of a study's option, before any work starts."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mdpfarm import _catalogue, _engines, _policies, _simulation, _times, _tuning
from mdpfarm._support import (
    InputError,
    bare_number,
    kind_of_unit,
    named,
    number_or_text,
    percents,
    rate_value,
    real,
    shown,
    time_value,
    whole,
)


class Value(NamedTuple):
    """`usable` goes to a worker, which can't see our files. `identity` is its meaning, as JSON."""

    usable: Any
    identity: Any


Check = Callable[[Any], Value]


def plain(check: Callable[[Any], Any]) -> Check:
    """A check whose result is both."""
    return lambda given: Value(*[check(given)] * 2)


def counting(least: int) -> Check:
    """A whole number."""
    return plain(lambda given: whole("value", given, least=least))


positive = plain(lambda given: real("value", given))
non_negative = plain(lambda given: real("value", given, zero=True))
time = plain(lambda given: time_value("value", given))
time_or_zero = plain(lambda given: time_value("value", given, zero=True))
rate = plain(lambda given: rate_value("value", given))
method = plain(lambda given: _engines.checked_method(given))
percentiles = plain(percents)


@plain
def flag(given: object) -> bool:
    """True or false."""
    if not isinstance(given, bool):
        raise InputError(f"{shown(given)} is not true or false. Write one of them, unquoted.")
    return given


@plain
def cost(given: object) -> str:
    """A cost's name."""
    _tuning.goal_for(_text(given), None, None)
    return str(given)


def choice(kind: str, names: Iterable[str]) -> Check:
    """One of `names`."""
    return plain(lambda given: named(kind, given, {name: name for name in names}))


def for_each_server(check: Check) -> Check:
    """One value for all the servers, or one for each, as a list or as text such as "0,2"."""

    def each(given: object) -> Any:
        if isinstance(given, str):
            given = [number_or_text(part.strip()) for part in given.split(",")]
        values = [check(one).usable for one in (given if isinstance(given, list) else [given])]
        return values[0] if len(values) == 1 else values

    return plain(each)


def policy(given: object) -> Value:
    """A policy. One from a file is identified by its content, so that an edit is noticed."""
    found = _catalogue.as_policy(_text(given))
    return Value(found, _policies.policy_document(found))


def policies(given: object) -> Value:
    """One policy, or a list, by label: the POLICY string, or the name of the file."""
    each = {_text(one): policy(one) for one in (given if isinstance(given, list) else [given])}
    short = [os.path.basename(text) if os.path.isfile(text) else text for text in each]
    labels = short if len(set(short)) == len(each) else list(each)
    identity = [one.identity for one in each.values()]
    return Value(
        {label: one.usable for label, one in zip(labels, each.values(), strict=True)},
        identity if len(each) < 2 else [identity, labels],  # With several, the labels name columns.
    )


def distribution(given: object) -> Value:
    """A DIST string. Its mean may come from the farm, so it is built again at each point."""
    found = _with_some_mean(lambda mean: _times.as_distribution(_text(given), mean))
    return (
        _by_content(found)
        if isinstance(found, _times.Empirical)
        else Value(given, _without_units(given))
    )


def arrivals(given: object) -> Value:
    """An arrival process."""
    import numpy as np

    found = _with_some_mean(lambda mean: _simulation.as_arrivals(_text(given), 1 / mean))
    return (
        _by_content(found)
        if isinstance(found, _times.Empirical | np.ndarray)
        else Value(given, _without_units(given))
    )


def _without_units(given: object) -> str:
    """So that ``exponential:mean=2m`` is the same point as ``exponential:mean=120``."""

    def bare(match: re.Match[str]) -> str:
        return (
            repr(bare_number(match[0])).removesuffix(".0") if kind_of_unit(match[0]) else match[0]
        )

    return re.sub(r"(?<==)[^,]+", bare, _text(given))


def _with_some_mean(build: Callable[[float], object]) -> object:
    """Bounds rule out some means, and the point's own isn't known yet."""
    for mean in 1e-9, 1e-6, 1e-3, 1e3, 1e6:
        try:
            return build(mean)
        except InputError:
            continue
    return build(1.0)


def _by_content(found: Any) -> Value:
    import numpy as np

    numbers = np.asarray(getattr(found, "samples", found), "<f8")
    return Value(found, hashlib.sha256(numbers.tobytes()).hexdigest())


def _text(given: object) -> str:
    if not isinstance(given, str):
        raise InputError(f"{shown(given)} is not text. Put it in quotes.")
    return given
