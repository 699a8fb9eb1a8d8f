"""The ready-made models. Each is declared as a user would declare it, and is a worked example.

A field's type, such as `Rate`, carries the check that turns what was given into its value. The
fields after `KW_ONLY` are given by keyword, so that a subclass can add some with no default.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import numpy as np

from mdpfarm._model import UNBOUNDED, Event, Model, Move
from mdpfarm._support import InputError, rate_value, real, shown, time_value, whole


@dataclass(frozen=True)
class Check:
    """How a field is read: `read(name, value)`, which for a `listed` one gets each item."""

    read: Callable[[str, Any], Any]
    listed: bool = False

    def __repr__(self) -> str:
        return "checked"  # It shows in each model's signature.

    def __call__(self, name: str, value: Any) -> Any:
        if not self.listed:
            return self.read(name, value)
        several = isinstance(value, Iterable) and not isinstance(value, str)
        if not (items := tuple(self.read(name, one) for one in (value if several else [value]))):
            raise InputError(f"{name} {shown(value)} is empty. List at least one.")
        return items


def check_of(field: dataclasses.Field[Any]) -> Check | None:
    """The check that a field's type carries. The fields that a user's subclass adds have none."""
    notes = getattr(field.type, "__metadata__", ())
    return next((note for note in notes if isinstance(note, Check)), None)


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} {shown(value)} is not true or false. Write one of them.")
    return bool(value)


_count = functools.partial(whole, least=1)
Count = Annotated[int, Check(_count)]
CountOrZero = Annotated[int, Check(functools.partial(whole, least=0))]
Rate = Annotated[float, Check(rate_value)]
RateOrZero = Annotated[float, Check(functools.partial(rate_value, zero=True))]
Time = Annotated[float, Check(time_value)]
Amount = Annotated[float, Check(functools.partial(real, zero=True))]
Flag = Annotated[bool, Check(_flag)]


class _Checked(Model):
    def __post_init__(self) -> None:
        declared: Any = self
        for field in dataclasses.fields(declared):
            if check := check_of(field):
                value = check(field.name.replace("_", " "), getattr(self, field.name))
                object.__setattr__(self, field.name, value)


def _setup_counts(off: Any, most: int, all_or_none: bool) -> list[Any]:
    """The numbers of setups to choose from, when `off` servers could be started."""
    return [0, off] if all_or_none else [np.minimum(count, off) for count in range(most + 1)]


@dataclass(frozen=True)
class Plain(_Checked):
    """The farm of Maccio and Down, which `Farm` solves with no cut-off. Subclass it to vary it.

    The state is the servers `on` and the `jobs` present. The move `stop` turns a server off, and
    the control `setups` is how many are starting. The cost is the mean response time, plus `beta`
    times the power of idle and starting servers, plus `switch_cost` for each that comes on.

    - `servers`: the most servers that can be on.
    - `arrival_rate`, `service_rate`, `setup_rate`: as in a `Farm`. In every ready-made model, a
      rate or a time may have a unit, as in "40/s" or "2m", which is turned into seconds.
    - `idle_power`, `setup_power`: what one server draws.
    - `all_or_none`: offer only no setups, or one on every server that is off. The optimum is the
      same, since rates and cost are linear in the setups, and a large farm is solved faster. But
      a rule can then ask for no other number.

    >>> import mdpfarm as mf
    >>> from mdpfarm.models import Plain
    >>> round(mf.solve(Plain(servers=6, arrival_rate=3, setup_rate=0.5, beta=1)).cost, 4)
    1.9954
    """

    servers: Count
    arrival_rate: Rate
    setup_rate: Rate
    beta: Amount
    _: KW_ONLY
    service_rate: Rate = 1.0
    idle_power: Amount = 0.6
    setup_power: Amount = 1.0
    switch_cost: Amount = 0.0
    all_or_none: Flag = False

    def variables(self) -> dict[str, Any]:
        return {"on": range(self.servers + 1), "jobs": UNBOUNDED}

    def moves(self, s: Any) -> Iterator[Move]:
        yield Move("stop", on=-1)

    def controls(self, s: Any) -> dict[str, Any]:
        return {"setups": _setup_counts(self.servers - s.on, self.servers, self.all_or_none)}

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield Event("arrival", self.arrival_rate, jobs=+1)
        yield Event("service", self.service_rate * np.minimum(s.on, s.jobs), jobs=-1)
        yield Event("ready", self.setup_rate * a.setups, on=+1, cost=self.switch_cost)

    def cost(self, s: Any, a: Any) -> Any:
        power = self.idle_power * np.maximum(s.on - s.jobs, 0) + self.setup_power * a.setups
        return s.jobs / self.arrival_rate + self.beta * power  # Little's law


@dataclass(frozen=True)
class Impatient(Plain):
    """A `Plain` farm whose waiting jobs give up, in the event `abandon`. Any load is stable.

    - `patience`: the mean of the exponential time that a job is willing to wait.
    - `penalty`: a job that gives up costs as much as this much more response time.
    """

    patience: Time
    penalty: Amount

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield from super().events(s, a)
        waiting, price = np.maximum(s.jobs - s.on, 0), self.penalty / self.arrival_rate
        yield Event("abandon", waiting / self.patience, jobs=-1, cost=price)


@dataclass(frozen=True)
class FiniteRoom(Plain):
    """A `Plain` farm that turns jobs away when it is full, in the event `lost`.

    - `room`: the most jobs that it holds, waiting or in service.
    - `penalty`: a job that is lost costs as much as this much response time.
    """

    room: Count
    penalty: Amount

    def variables(self) -> dict[str, Any]:
        return super().variables() | {"jobs": range(self.room + 1)}

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        full = s.jobs == self.room
        yield Event("arrival", self.arrival_rate * ~full, jobs=+1)
        yield Event("lost", self.arrival_rate * full, cost=self.penalty / self.arrival_rate)
        yield from (one for one in super().events(s, a) if one.name != "arrival")


@dataclass(frozen=True)
class Batches(Plain):
    """A `Plain` farm whose jobs come in batches. `arrival_rate` still counts jobs.

    - `sizes`: the numbers of jobs that a batch can have. Each has an event, such as `batch_of_5`.
    - `weights`: how common each size is, in any proportion. One number makes them equally common.
    """

    _: KW_ONLY
    sizes: Annotated[tuple[int, ...], Check(_count, listed=True)] = (1, 5)
    weights: Annotated[tuple[float, ...], Check(real, listed=True)] = (1.0,)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.sizes)) < len(self.sizes):
            raise InputError(f"sizes {shown(self.sizes)} repeat. List each once, with its weight.")
        if len(self.weights) not in (1, len(self.sizes)):
            raise InputError(
                f"weights {shown(self.weights)} don't match the sizes {shown(self.sizes)}. Give "
                "one for each size."
            )

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        weights = np.broadcast_to(self.weights, len(self.sizes))
        rates = self.arrival_rate * weights / (weights @ self.sizes)
        for size, rate in zip(self.sizes, rates, strict=True):
            yield Event(f"batch_of_{size}", rate, jobs=+size)
        yield from (one for one in super().events(s, a) if one.name != "arrival")


@dataclass(frozen=True)
class Speeds(Plain):
    """A `Plain` farm with speed scaling: the control `speed` sets the pace of all busy servers.

    The power of busy servers now depends on the policy, so `beta` prices it too.

    - `speeds`: those on offer, as multiples of `service_rate`.
    - `busy_power`, `exponent`: a busy server draws `busy_power * speed ** exponent`.
    """

    _: KW_ONLY
    speeds: Annotated[tuple[float, ...], Check(real, listed=True)] = (0.6, 1.0, 1.5)
    busy_power: Amount = 1.0
    exponent: Amount = 2.0

    def controls(self, s: Any) -> dict[str, Any]:
        return super().controls(s) | {"speed": self.speeds}

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield from (one for one in super().events(s, a) if one.name != "service")
        yield Event("service", a.speed * self.service_rate * np.minimum(s.on, s.jobs), jobs=-1)

    def cost(self, s: Any, a: Any) -> Any:
        power = np.minimum(s.on, s.jobs) * self.busy_power * np.power(a.speed, self.exponent)
        return super().cost(s, a) + self.beta * power


@dataclass(frozen=True)
class TwoPhases(Plain):
    """A `Plain` farm whose service times are more variable than exponential ones, or less.

    They have a Coxian law with the mean 1 / `service_rate`. Every job has a first phase, of half
    that mean. A share 1 / (2 `scv`) goes on to a second, `scv` times as long as the mean. The
    variable `second` counts those. The policy sees it, and can't turn their servers off.

    - `scv`: the service time's variance over its squared mean, from 0.5 up. At 0.5 its law is
      Erlang's, and at 1 exponential.
    """

    _: KW_ONLY
    scv: Amount = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scv < 0.5:
            raise InputError(f"scv {shown(self.scv)} needs more than two phases. Use 0.5 or more.")

    def variables(self) -> dict[str, Any]:
        return super().variables() | {"second": range(self.servers + 1)}

    def allowed(self, s: Any) -> Any:
        return s.second <= np.minimum(s.on, s.jobs)

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield from (one for one in super().events(s, a) if one.name != "service")
        first_ends = 2 * self.service_rate * (np.minimum(s.on, s.jobs) - s.second)
        share = 1 / (2 * self.scv)
        yield Event("short_service", (1 - share) * first_ends, jobs=-1)
        yield Event("goes_on", share * first_ends, second=+1)
        yield Event("long_service", self.service_rate / self.scv * s.second, jobs=-1, second=-1)


@dataclass(frozen=True)
class Breakdowns(Plain):
    """A `Plain` farm whose servers fail while they are on. The job in service waits again.

    The variable `broken` counts those under repair, which draw nothing. A repaired server is off.

    - `failure_rate`: 1 over the mean time that a server runs before it fails.
    - `repair_rate`: 1 over the mean time that a repair takes. Any number can run at once.
    """

    failure_rate: RateOrZero
    repair_rate: Rate

    def variables(self) -> dict[str, Any]:
        return super().variables() | {"broken": range(self.servers + 1)}

    def allowed(self, s: Any) -> Any:
        return s.on + s.broken <= self.servers

    def controls(self, s: Any) -> dict[str, Any]:
        off = self.servers - s.on - s.broken
        return {"setups": _setup_counts(off, self.servers, self.all_or_none)}

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield from super().events(s, a)
        yield Event("failure", self.failure_rate * s.on, on=-1, broken=+1)
        yield Event("repair", self.repair_rate * s.broken, broken=-1)


@dataclass(frozen=True)
class TwoKinds(_Checked):
    """A farm of fast servers and slow ones. A job moves to a fast server as soon as one is free.

    The variables `fast` and `slow` count those that are on. Each kind has its move, `stop_fast` or
    `stop_slow`, and its control, `fast_setups` or `slow_setups`. The cost is the mean response
    time plus `beta` times all the power.

    - `fast_servers`, `slow_servers`: how many there are.
    - `fast_rate`, `slow_rate`: their service rates.
    - `fast_power`, `slow_power`: what one draws when it is busy.
    - `idle_share`, `setup_share`: the part of that which it draws when idle, and when starting.
    - `arrival_rate`, `setup_rate`, `all_or_none`: as in `Plain`.
    """

    fast_servers: CountOrZero
    slow_servers: CountOrZero
    arrival_rate: Rate
    setup_rate: Rate
    beta: Amount
    _: KW_ONLY
    fast_rate: Rate = 2.0
    slow_rate: Rate = 1.0
    fast_power: Amount = 3.0
    slow_power: Amount = 1.0
    idle_share: Amount = 0.6
    setup_share: Amount = 1.0
    all_or_none: Flag = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fast_rate < self.slow_rate:
            raise InputError(
                f"fast rate {shown(self.fast_rate)} is under slow rate {shown(self.slow_rate)}. "
                "Swap the two kinds."
            )

    def variables(self) -> dict[str, Any]:
        fast, slow = range(self.fast_servers + 1), range(self.slow_servers + 1)
        return {"fast": fast, "slow": slow, "jobs": UNBOUNDED}

    def moves(self, s: Any) -> Iterator[Move]:
        yield Move("stop_fast", fast=-1)
        yield Move("stop_slow", slow=-1)

    def controls(self, s: Any) -> dict[str, Any]:
        fast, slow = self.fast_servers, self.slow_servers
        return {
            "fast_setups": _setup_counts(fast - s.fast, fast, self.all_or_none),
            "slow_setups": _setup_counts(slow - s.slow, slow, self.all_or_none),
        }

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        fast, slow = self._busy(s)
        yield Event("arrival", self.arrival_rate, jobs=+1)
        yield Event("service", self.fast_rate * fast + self.slow_rate * slow, jobs=-1)
        yield Event("fast_ready", self.setup_rate * a.fast_setups, fast=+1)
        yield Event("slow_ready", self.setup_rate * a.slow_setups, slow=+1)

    def cost(self, s: Any, a: Any) -> Any:
        fast, slow = self._busy(s)
        fast = fast + self.idle_share * (s.fast - fast) + self.setup_share * a.fast_setups
        slow = slow + self.idle_share * (s.slow - slow) + self.setup_share * a.slow_setups
        power = self.fast_power * fast + self.slow_power * slow
        return s.jobs / self.arrival_rate + self.beta * power

    def _busy(self, s: Any) -> tuple[Any, Any]:
        fast = np.minimum(s.fast, s.jobs)
        return fast, np.minimum(s.slow, s.jobs - fast)


@dataclass(frozen=True)
class Hysteresis(_Checked):
    """A farm with no setup time, where the moves `start` and `stop` each have a price.

    - `servers`, `arrival_rate`, `service_rate`: as in `Plain`.
    - `start_cost`, `stop_cost`: paid each time that a server is turned on, or off.
    - `holding_cost`, `server_cost`: paid per time unit for each job present, and each server on.
    """

    servers: Count
    arrival_rate: Rate
    start_cost: Amount
    stop_cost: Amount = 0.0
    _: KW_ONLY
    service_rate: Rate = 1.0
    holding_cost: Amount = 1.0
    server_cost: Amount = 2.0

    def variables(self) -> dict[str, Any]:
        return {"on": range(self.servers + 1), "jobs": UNBOUNDED}

    def moves(self, s: Any) -> Iterator[Move]:
        yield Move("start", on=+1, cost=self.start_cost)
        yield Move("stop", on=-1, cost=self.stop_cost)

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield Event("arrival", self.arrival_rate, jobs=+1)
        yield Event("service", self.service_rate * np.minimum(s.on, s.jobs), jobs=-1)

    def cost(self, s: Any, a: Any) -> Any:
        return self.holding_cost * s.jobs + self.server_cost * s.on


MODELS: dict[str, type[Model]] = {
    "plain": Plain,
    "impatient": Impatient,
    "finite-room": FiniteRoom,
    "batches": Batches,
    "speeds": Speeds,
    "two-phases": TwoPhases,
    "breakdowns": Breakdowns,
    "two-kinds": TwoKinds,
    "hysteresis": Hysteresis,
}
