"""The simple families. Each is its parameters, and the rules that they give."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdpfarm._model import WIDEST_RATIO, Farm
from mdpfarm._policies._base import Policy
from mdpfarm._policies._rules import Rules, one_ramp_each
from mdpfarm._support import InputError, Ints, rate_value, shown, time_value, whole

# The families built on static servers. Each is its parameters, and the rules that they give.


@dataclass(frozen=True)
class AlwaysOn(Policy):
    """Every server stays on: the M/M/C queue."""

    family: ClassVar[str] = "always-on"
    _fits_models: ClassVar[bool] = True

    def _rules(self, farm: Farm) -> Rules:
        return Static(farm.servers)._rules(farm)


@dataclass(frozen=True)
class Static(Policy):
    """`servers` servers stay on, and the rest are never started."""

    family: ClassVar[str] = "static"
    _fits_models: ClassVar[bool] = True
    servers: int

    def __post_init__(self) -> None:
        self._set("servers", whole("servers", self.servers, least=1))

    def _rules(self, farm: Farm) -> Rules:
        off, on = _off_when_idle(self, farm, self.servers), np.arange(farm.servers)
        return one_ramp_each(off, 0 * on, np.where(on < self.servers, farm.servers - on, 0))


@dataclass(frozen=True, kw_only=True)
class _StaticAndDynamic(Policy):
    """`static` servers stay on. Each other one answers for `k` jobs, and stops when it idles."""

    static: int
    k: int

    def __post_init__(self) -> None:
        self._set("static", whole("static", self.static, least=0))
        self._set("k", whole("k", self.k, least=1))

    def _ramps(self, farm: Farm, *, bulk: bool) -> Rules:
        off, on = _off_when_idle(self, farm, self.static), np.arange(farm.servers)
        step, count = self.k + farm.slots - 1, farm.servers - on
        start = self.static * farm.slots + (on - self.static) * step + self.k
        start[: self.static] = 0
        if not bulk:
            count[self.static :] = 1
        return one_ramp_each(off, start, count, 0 if bulk else step)


@dataclass(frozen=True, kw_only=True)
class BulkSetup(_StaticAndDynamic):
    """Maccio and Down's bulk setup.

    `static` servers stay on. With i on, all the others are in setup from
    static + (i - static + 1) * k jobs up. They turn off when they idle.
    """

    family: ClassVar[str] = "bulk"
    _fits_models: ClassVar[bool] = True

    def _rules(self, farm: Farm) -> Rules:
        return self._ramps(farm, bulk=True)


@dataclass(frozen=True, kw_only=True)
class StaggeredThreshold(_StaticAndDynamic):
    """Maccio and Down's staggered threshold.

    `static` servers stay on. Server m > static is started from static + (m - static) * k jobs
    up, and turns off when it idles.
    """

    family: ClassVar[str] = "staggered"
    _fits_models: ClassVar[bool] = True

    def _rules(self, farm: Farm) -> Rules:
        return self._ramps(farm, bulk=False)


@dataclass(frozen=True, kw_only=True)
class ReserveBlock(Policy):
    """Mitrani's reserves: `static` servers stay on, and a `block` more start and stop together.

    The block, by default all the other servers, is started at `upper` jobs and stopped at `lower`.
    Until its first server is on, falling below `upper` cancels its setups.
    """

    family: ClassVar[str] = "reserve"
    _fits_models: ClassVar[bool] = True
    static: int
    upper: int
    lower: int
    block: int | None = None

    def __post_init__(self) -> None:
        for name in "static", "upper", "lower":
            self._set(name, whole(name, getattr(self, name), least=0))
        if self.block is not None:
            self._set("block", whole("block", self.block, least=1))
        if self.upper <= self.lower:
            raise InputError(
                f"upper {self.upper} would start the block where lower {self.lower} stops it. "
                "Make upper the greater."
            )

    def _rules(self, farm: Farm) -> Rules:
        off, on = _off_when_idle(self, farm, self.static), np.arange(farm.servers)
        most = farm.servers if self.block is None else self.static + self.block
        if most > farm.servers:
            raise InputError(
                f"policy {self} needs {most} servers, but the farm has {farm.servers}. "
                f"Use a block of at most {farm.servers - self.static}."
            )
        off[self.static + 1 :] = self.lower
        start = np.select([on < self.static, on == self.static], [0, self.upper], self.lower + 1)
        return one_ramp_each(off, start, np.maximum(most - on, 0))


@dataclass(frozen=True)
class Optimal(Policy):
    """Stands for the optimal policy of whichever farm and cost it is used with."""

    family: ClassVar[str] = "optimal"

    def _rules(self, farm: Farm) -> Rules:
        raise InputError("policy 'optimal' depends on the cost. Use solve(farm, beta=...).policy.")


def _off_when_idle(policy: Policy, farm: Farm, static: int) -> Ints:
    if static > farm.servers:
        raise InputError(
            f"policy {policy} keeps {static} servers on, but the farm has {farm.servers}. "
            f"Keep at most {farm.servers} on."
        )
    off = np.arange(-1, farm.servers) * farm.slots
    off[: static + 1] = -1
    return off


# The families of Gandhi and others, which start a server when a job has to wait.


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
