"""The server farm, and its file."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mdpfarm.model._checks import real, shown, unknown, whole
from mdpfarm.model._errors import InputError
from mdpfarm.model._files import PathLike, reading, toml_document, write_atomically

_VERSION = 1
_RATE_OF_TIME = {"service_time": "service_rate", "setup_time": "setup_rate"}
# Rates further apart than this overflow or drown in the solvers' products of rates.
WIDEST_RATIO = 1e30


@dataclass(frozen=True, kw_only=True)
class Farm:
    """An M/M/C queue whose servers turn off at once, and on after an exponential setup.

    Rates share one time unit, and powers one power unit; both are yours to choose. A server that
    is off draws no power, and a setup can be cancelled.
    """

    servers: int
    arrival_rate: float
    service_rate: float = 1.0
    setup_rate: float
    idle_power: float = 0.6
    busy_power: float = 1.0
    setup_power: float = 1.0
    sleep_power: float = 0.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(
                self, field.name, checked_farm_value(field.name, getattr(self, field.name))
            )
        for name, rate in ("arrival rate", self.arrival_rate), ("setup rate", self.setup_rate):
            if not 1 / WIDEST_RATIO <= rate / self.service_rate <= WIDEST_RATIO:
                raise InputError(
                    f"{name} {shown(rate)} and service rate {shown(self.service_rate)} are over "
                    f"{WIDEST_RATIO:g} times apart. Give both in the same time unit."
                )
        if self.offered_load >= self.servers:
            raise InputError(
                f"arrival rate {shown(self.arrival_rate)} needs more than {self.servers} "
                f"server{'s' * (self.servers > 1)} at service rate {shown(self.service_rate)}: "
                "the queue would grow without bound. "
                f"Use at least {math.floor(self.offered_load) + 1} servers."
            )

    @property
    def offered_load(self) -> float:
        """The mean number of busy servers: arrival rate over service rate."""
        load = self.arrival_rate / self.service_rate
        # 0.3 / 0.1 falls just short of 3, which would pass 3 servers as stable.
        nearest = float(round(load))
        return nearest if abs(load - nearest) <= 4e-16 * load else load

    @property
    def load(self) -> float:
        """The share of time that a server would be busy if all were on."""
        return self.offered_load / self.servers

    def save(self, path: PathLike) -> None:
        """Write a farm file."""
        write_atomically(path, toml_document("farm", _VERSION, dataclasses.asdict(self)))


FARM_KEYS = (*(field.name for field in dataclasses.fields(Farm)), *_RATE_OF_TIME)


def load_farm(path: PathLike, **overrides: float) -> Farm:
    """Read a farm file. Keyword arguments, named as its keys, replace its values."""
    given = _as_rates(overrides)
    return farm_from(farm_keys(path) | given)


def farm_keys(path: PathLike) -> dict[str, Any]:
    """The checked keys of a farm file, which may be incomplete, with times turned into rates."""
    with reading(path, "farm", _VERSION) as table:
        return _as_rates(table)


def farm_from(keys: Mapping[str, Any]) -> Farm:
    """The farm that the keys of a farm file, or the same options, describe."""
    values = _as_rates(keys)
    for needed in "servers", "arrival_rate", "setup_rate":
        if needed not in values:
            other = " (or --setup-time)" if needed == "setup_rate" else ""
            raise InputError(
                f"the farm has no {needed.replace('_', ' ')}. Give --{needed.replace('_', '-')}"
                f"{other}, or {needed} in a farm file."
            )
    return Farm(**values)


def _as_rates(keys: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for key, value in keys.items():
        if key not in FARM_KEYS:
            raise unknown("key", key, FARM_KEYS)
        rate = _RATE_OF_TIME.get(key)
        if rate and rate in keys:
            raise InputError(
                f"{rate.replace('_', ' ')} {shown(keys[rate])} and {key.replace('_', ' ')} "
                f"{shown(value)} are both given. Keep one."
            )
        values[rate or key] = (
            1 / checked_farm_value(key, value) if rate else checked_farm_value(key, value)
        )
    return values


def checked_farm_value(key: str, value: object) -> float:
    """The value of one of `FARM_KEYS`, checked by itself."""
    if key == "servers":
        return whole(key, value, least=1)
    return real(key.replace("_", " "), value, zero=key.endswith("_power"))
