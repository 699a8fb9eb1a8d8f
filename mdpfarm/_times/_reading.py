"""Distributions from DIST strings."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

from mdpfarm._support import InputError, kind_of_unit, named, parse_spec, real, shown, unknown
from mdpfarm._times._base import Distribution, first_true, without_unit
from mdpfarm._times._empirical import Empirical
from mdpfarm._times._families import (
    BoundedExponential,
    BoundedPareto,
    Deterministic,
    Erlang,
    Exponential,
    Hyperexponential,
    Lognormal,
    Uniform,
    Weibull,
)

DistributionLike = Distribution | str

_CLASSES: tuple[Any, ...] = (
    Exponential,
    Deterministic,
    Uniform,
    Erlang,
    Hyperexponential,
    Weibull,
    Lognormal,
    BoundedExponential,
    BoundedPareto,
    Empirical,
)
_FAMILIES = {kind.family: kind for kind in _CLASSES}


def parse(text: str) -> Distribution:
    """The distribution that a DIST string such as ``weibull:mean=1,cv=2`` names."""
    return as_distribution(text)


def as_distribution(value: DistributionLike, mean: float | None = None) -> Distribution:
    """A distribution, given as itself or as a DIST string.

    `mean` is used only if the string neither states a mean nor implies one by bounds or a file.
    """
    if isinstance(value, Distribution):
        return value
    if not isinstance(value, str):
        raise InputError(
            f"{shown(value)} is not a distribution. Use a class of mdpfarm.times, or a DIST "
            "string such as 'exponential:mean=1'."
        )
    if os.path.isfile(value) and value not in _FAMILIES:
        raise InputError(f"{shown(value)} is a file. To draw from it, write empirical:file={value}")
    if kind_of_unit(value) == "time":
        raise InputError(
            f"{shown(value)} is a time, not a distribution. For a constant time, write "
            f"deterministic:mean={value}."
        )
    name, values = parse_spec("distribution", value)
    kind = named("distribution", name, _FAMILIES)
    values = {key: without_unit(kind.family, key, given) for key, given in values.items()}
    if kind is Empirical:
        return _empirical(values)
    fields = [field for field in dataclasses.fields(kind) if field.init]
    # In these families, the mean can stand in for one of the parameters.
    stand_in, solve = _FROM_MEAN.get(kind, ("mean", None))
    _require_known(kind.family, values, [*(field.name for field in fields), "mean"])
    if solve and stand_in in values and "mean" in values:
        raise InputError(f"{shown(value)} sets its mean twice. Leave out mean or {stand_in}.")
    if stand_in not in values and mean is not None:
        values.setdefault("mean", mean)
    given = {*values, stand_in} if "mean" in values else set(values)
    for field in fields:
        if field.name not in given and field.default is dataclasses.MISSING:
            wanted = f"{field.name} or mean" if solve and field.name == stand_in else field.name
            raise InputError(f"{kind.family} needs {wanted}. Add {field.name}=... to it.")
    if solve and "mean" in values:
        return solve(real(f"{kind.family} mean", values.pop("mean")), **values)
    built: Distribution = kind(**values)
    return built


def _require_known(family: str, values: dict[str, object], known: list[str]) -> None:
    for key in values:
        if key not in known:
            raise unknown(f"{family} parameter", key, dict.fromkeys(known))


def _empirical(values: dict[str, object]) -> Distribution:
    _require_known("empirical", values, ["file", "mean"])
    if not values.get("file"):
        raise InputError("empirical needs file. Write empirical:file=PATH.")
    file = values["file"]
    loaded = Empirical.load(file if isinstance(file, str) else shown(file))
    return loaded.scaled(real("empirical mean", values["mean"])) if "mean" in values else loaded


def _uniform(mean: float, low: float = 0.0) -> Distribution:
    low = real("uniform low", low, zero=True)
    _require_reachable("uniform", mean, low, math.inf)
    return Uniform(low=low, high=2 * mean - low)


def _bounded_exponential(mean: float, high: float, low: float = 0.0) -> Distribution:
    def at(rate: float) -> Distribution:
        return BoundedExponential(rate=rate, low=low, high=high)

    at(1.0)  # Checks the bounds.
    _require_reachable("bounded-exponential", mean, low, (low + high) / 2)
    return at(first_true(lambda rate: at(rate).mean <= mean, 1e-12 / high, 1 / (mean - low)))


def _bounded_pareto(mean: float, shape: float, high: float) -> Distribution:
    def at(low: float) -> Distribution:
        return BoundedPareto(shape=shape, low=low, high=high)

    least = 1e-100 * mean
    _require_reachable("bounded-pareto", mean, at(least).mean, high)
    return at(first_true(lambda low: at(low).mean >= mean, least, mean))


def _require_reachable(family: str, mean: float, least: float, most: float) -> None:
    if not least < mean < most:
        limit = f"above {shown(least)}" if mean <= least else f"below {shown(most)}"
        raise InputError(
            f"{family} can't have mean {shown(mean)} within its bounds. Use a mean {limit}, or "
            "move the bounds."
        )


_FROM_MEAN: dict[type, tuple[str, Callable[..., Distribution] | None]] = {
    Uniform: ("high", _uniform),
    BoundedExponential: ("rate", _bounded_exponential),
    BoundedPareto: ("low", _bounded_pareto),
}
