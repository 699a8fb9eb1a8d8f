"""Checking one value of a study's option, before any work starts."""

import contextlib
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from mdpfarm import _catalogue, _engines, _policies, _simulation, _times, _tuning
from mdpfarm._model import Model
from mdpfarm._study._code import Code, name_of
from mdpfarm._study._columns import THEOREMS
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


def model_method(given: object) -> Value:
    """A method that solves a declared model."""
    return choice("method for a model", _engines.MODEL_METHODS)(given)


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
    if isinstance(given, str) and re.match(r".+\.py(:|$)", given, re.IGNORECASE):
        family, setting = _loaded(_catalogue.family_from, given)
        given = family(**setting)
    found = _catalogue.as_policy(given if _is_object(given) else _text(given))  # type: ignore[arg-type]
    if isinstance(found, _policies.Rule):
        return code(found)
    return Value(found, _policies.policy_document(found))


def policies(given: object) -> Value:
    """One policy, or a list, by label: the POLICY string, or the name of the file."""
    each = {name_of(one): policy(one) for one in (given if isinstance(given, list) else [given])}
    if isinstance(given, list) and len(each) < len({repr(one) for one in given}):
        raise InputError(f"two policies share a name among {', '.join(each)}. Rename one.")
    short = [os.path.basename(text) if os.path.isfile(text) else text for text in each]
    labels = short if len(set(short)) == len(each) else list(each)
    identity = [one.identity for one in each.values()]
    return Value(
        {label: one.usable for label, one in zip(labels, each.values(), strict=True)},
        identity if len(each) < 2 else [identity, labels],  # With several, the labels name columns.
    )


def _is_object(given: object) -> bool:
    return callable(given) or isinstance(given, _policies.Policy)


def code(thing: object) -> Value:
    """Any Python object, identified by its code and data."""
    found = Code(thing)
    return Value(found, found.digest)


def is_plain(given: object) -> bool:
    """Whether JSON holds it."""
    if type(given) in (list, tuple):
        return all(map(is_plain, given))  # type: ignore[call-overload]
    return given is None or type(given) in (bool, int, float, str)


def anything(given: object) -> Value:
    """A parameter of the user's model or function."""
    return Value(given, given) if is_plain(given) else code(given)


def _loaded(load: Callable[[str], Any], text: str) -> Any:
    with contextlib.redirect_stdout(sys.stderr):  # Standard output may be for JSON.
        return load(text)


def model(given: object) -> Value:
    """A model's class, given as itself, by its name or as FILE.py:CLASS."""
    kind = _loaded(_catalogue.model_class, given) if isinstance(given, str) else given
    if not (isinstance(kind, type) and issubclass(kind, Model)) or inspect.isabstract(kind):
        raise InputError(
            f"{shown(given)} is not a model's class. Give a subclass of Model with variables, "
            "events and cost, and put its parameters among the options."
        )
    return code(kind)


def function(given: object) -> Value:
    """A function, given as itself or as FILE.py:NAME."""
    found = _loaded(_catalogue.function_from, given) if isinstance(given, str) else given
    if not callable(found):
        raise InputError(f"{shown(given)} is no function. Give one, or write FILE.py:NAME.")
    return code(found)


def _family(given: Any) -> Value:
    found = _loaded(_catalogue.family_from, given) if isinstance(given, str) else given
    if isinstance(found, tuple) and isinstance(given, str):
        family, pins = found
        found = _policies.Family(family.rule, **family.ranges | {k: [pins[k]] for k in pins})
    found = _tuning.as_family(found)
    if isinstance(found, _policies.Family):
        return code(found)
    return Value(str(found), str(found))


def _by_name(check: Check, taken: tuple[str, ...]) -> Check:
    """One thing, a list or a table of them. Each name goes into the names of columns."""

    def each(given: Any) -> Value:
        if isinstance(given, Mapping):
            found = {_text(name): check(one) for name, one in given.items()}
        else:
            found = {}
            for one in given if isinstance(given, list | tuple) else [given]:
                value = check(one)
                name = name_of(value.usable)
                if isinstance(one, str) and isinstance(value.usable, Code):
                    name = re.split(r"(?i)\.py:", one, maxsplit=1)[1]
                if (name := name if ":" in name else name.replace("-", "_")) in found:
                    raise InputError(f"two are called {name}. Give a table, with a name for each.")
                found[name] = value
        if not found:
            raise InputError("the list is empty. Give at least one, or leave it out.")
        for name in found:
            if name.startswith("given_") or name in taken:
                raise InputError(f"the name {name} is taken. Give a table, with another name.")
        identity = sorted((name, one.identity) for name, one in found.items())
        return Value({name: one.usable for name, one in found.items()}, identity)

    return each


families = _by_name(_family, ("given", "low", "high", "function"))
checks = _by_name(function, THEOREMS)


@plain
def cut_offs(given: Any) -> dict[str, int]:
    """A table such as {jobs = 80}, or text such as "jobs=80"."""
    if not isinstance(given, Mapping):
        texts = _catalogue.assignments(_text(given).split(","))
        given = {name: number_or_text(text) for name, text in texts.items()}
    return {name: whole(f"cut-off of {name}", given[name], least=1) for name in sorted(given)}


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
