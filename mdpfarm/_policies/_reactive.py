"""The families of Gandhi and others, which start a server when a job has to wait."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdpfarm._model import WIDEST_RATIO, Farm
from mdpfarm._policies._base import Policy
from mdpfarm._policies._rules import Rules
from mdpfarm._support import InputError, rate_value, shown, time_value, whole


@dataclass(frozen=True)
class Setup(Policy):
    """M/M/k/setup: each waiting job starts a server, and a server turns off when it idles."""

    family: ClassVar[str] = "setup"
    _fits_models: ClassVar[bool] = True

    def _rules(self, farm: Farm) -> Rules:
        return _on_demand(farm, step=1)


@dataclass(frozen=True)
class OneAtATime(Policy):
    """As `Setup`, but with at most one server in setup."""

    family: ClassVar[str] = "one-at-a-time"
    _fits_models: ClassVar[bool] = True

    def _rules(self, farm: Farm) -> Rules:
        return _on_demand(farm, step=0)


@dataclass(frozen=True, kw_only=True)
class DelayedOff(Policy):
    """As `Setup`, but an idle server turns off only after a wait with mean `delay`."""

    family: ClassVar[str] = "delayed-off"
    delay: float

    def __post_init__(self) -> None:
        self._set("delay", time_value("delay", self.delay, zero=True))

    def _rules(self, farm: Farm) -> Rules:
        rules = _on_demand(farm, step=1)
        if not self.delay:
            return rules
        _require_near(f"delay {shown(self.delay)}", self.delay * farm.service_rate)
        return rules._replace(off=np.full(farm.servers + 1, -1), idle_wait=self.delay)


@dataclass(frozen=True, kw_only=True)
class Sleep(Policy):
    """As `Setup`, but `sleepers` servers sleep in place of turning off, and wake at `wake_rate`.

    As in the RRR paper, those servers are the first to start and the last to stop. A sleeping
    server draws the farm's sleep power, and a waking one counts as being in setup.
    """

    family: ClassVar[str] = "sleep"
    sleepers: int
    wake_rate: float

    def __post_init__(self) -> None:
        self._set("sleepers", whole("sleepers", self.sleepers, least=0))
        self._set("wake_rate", rate_value("wake rate", self.wake_rate))

    def _rules(self, farm: Farm) -> Rules:
        if self.sleepers > farm.servers:
            raise InputError(
                f"policy {self} has {self.sleepers} sleepers, but the farm has {farm.servers} "
                f"servers. Use at most {farm.servers}."
            )
        _require_near(f"wake rate {shown(self.wake_rate)}", self.wake_rate / farm.service_rate)
        return _on_demand(farm, step=1)._replace(sleepers=self.sleepers, wake_rate=self.wake_rate)


def _on_demand(farm: Farm, step: int) -> Rules:
    rows, ones = np.arange(-1, farm.servers + 2), np.ones(farm.servers, np.int64)
    full = rows * farm.slots
    off, first = np.maximum(full[:-2], -1), np.minimum(rows[1:], farm.servers)
    return Rules(off, first, full[1:-2] + 1, ones, step * farm.slots * ones)


def _require_near(value: str, ratio: float) -> None:
    if not 1 / WIDEST_RATIO <= ratio <= WIDEST_RATIO:
        raise InputError(
            f"{value} is over {WIDEST_RATIO:g} times off the service's scale. Use one time unit."
        )
