"""A farm from the keys of its file, or from the same options."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mdpfarm._model._curve_file import curve_keys
from mdpfarm._model._farm import (
    BURST,
    EXPONENTIAL,
    FILE_VERSION,
    PHASES,
    RATE_OF_TIME,
    Farm,
    both_given,
    checked_farm_value,
    checked_setup,
    phases_from,
)
from mdpfarm._support import InputError, PathLike, reading, unknown

SCALAR_KEYS = (
    *(
        field.name
        for field in dataclasses.fields(Farm)
        if field.name not in ("phases", "load_curve")
    ),
    *RATE_OF_TIME,
    *BURST,
    "no_cancel",
    "setup",
)
FARM_KEYS = (*SCALAR_KEYS, *PHASES, "load_curve")


def load_farm(path: PathLike, **overrides: Any) -> Farm:
    """Read a farm file. Keyword arguments, named as its keys, replace its values."""
    return farm_from(overridden(farm_keys(path), _canonical(overrides)))


def farm_keys(path: PathLike) -> dict[str, Any]:
    """The checked keys of a farm file, which may be incomplete."""
    with reading(path, "farm", FILE_VERSION) as table:
        return _canonical(table, Path(path).parent)


def overridden(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A file's keys and the given ones, which replace the other ways to say the same."""
    gone = {RATE_OF_TIME.get(key) for key in given} | {"cancel" * ("no_cancel" in given)}
    gone |= set(PHASES if given.keys() & set(BURST) else ())
    gone |= {"arrival_rate" * ("load_curve" in given), "setup" * ("tick" in given)}
    gone |= {"tick" * (given.get("setup") == EXPONENTIAL)}
    return {key: value for key, value in stored.items() if key not in gone} | dict(given)


def checked_key(key: str, value: object) -> Any:
    """The value of one of `SCALAR_KEYS`, checked by itself."""
    if key == "setup":
        return checked_setup(value)
    return checked_farm_value("cancel" if key == "no_cancel" else key, value)


def farm_from(keys: Mapping[str, Any]) -> Farm:
    """The farm that the keys describe."""
    values = _canonical(keys)
    if values.keys() & {*BURST, *PHASES}:
        own_rates = "phase_rates" in values
        values["phases"] = phases_from(values)
        if own_rates:
            values.setdefault("arrival_rate", values["phases"].mean_rate)
    for needed in "servers", "arrival_rate", "setup_rate":
        if needed not in values and not (needed == "arrival_rate" and "load_curve" in values):
            other = " (or --setup-time)" if needed == "setup_rate" else ""
            hint = " To find how many a latency target needs, use mdpfarm size."
            raise InputError(
                f"the farm has no {needed.replace('_', ' ')}. Give --{needed.replace('_', '-')}"
                f"{other}, or {needed} in a farm file.{hint * (needed == 'servers')}"
            )
    return Farm(**values)


def _canonical(keys: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """The keys checked, with times turned into rates, and a curve's file in `folder` read."""
    values: dict[str, Any] = {}
    for key, value in keys.items():
        if key not in FARM_KEYS:
            raise unknown("key", key, FARM_KEYS)
        if key == "load_curve":
            values |= curve_keys(value, folder, step=keys.get("load_step"))
            continue
        name = "cancel" if key == "no_cancel" else RATE_OF_TIME.get(key, key)
        if name != key and name in keys:
            raise both_given(name, keys[name], key, value)
        value = value if key in PHASES else checked_key(key, value)
        values[name] = value if name == key else not value if key == "no_cancel" else 1 / value
    return values
