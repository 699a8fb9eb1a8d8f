"""The server farm."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Any, cast

from mdpfarm._model._clock import check_clock
from mdpfarm._model._curve import checked_curve, mean_rate, with_mean
from mdpfarm._support import (
    Displayed,
    InputError,
    PathLike,
    UnstableError,
    Unused,
    rate_value,
    real,
    shown,
    time_value,
    toml_document,
    whole,
    write_atomically,
)

if TYPE_CHECKING:
    from mdpfarm._model._markov_modulated import MarkovModulated

# The assumptions that a farm can drop, by the names that messages give them.

SLOTS, MAX_STARTING, NO_CANCEL = "--slots", "--max-starting", "--no-cancel"
BURSTS, SLEEP = "bursty traffic", "a sleep state"
CLOCK, CURVE = "constant setups (--tick)", "a load curve (--load-curve)"
ON_A_CLOCK = SLOTS, MAX_STARTING, NO_CANCEL, CURVE, CLOCK  # the features that go with a tick


def most_starting(farm: "Farm") -> int:
    """The most setups that can run at once."""
    return min(farm.max_starting or farm.servers, farm.servers)


def features(farm: "Farm") -> list[str]:
    """The assumptions that the farm drops, as messages name them."""
    dropped = {
        SLOTS: farm.slots > 1,
        MAX_STARTING: most_starting(farm) < farm.servers,
        NO_CANCEL: not farm.cancel,
        SLEEP: farm.sleep_wake_rate,
        BURSTS: farm.phases,
        CURVE: farm.load_curve,
        CLOCK: farm.tick,
    }
    return [name for name, used in dropped.items() if used]


def unused_keys(
    farm: "Farm", *, sleeps: object = False, follows_farm: bool = True, starts: bool = True
) -> list[Unused]:
    """The farm's keys that can go unused, for `warn_unused`.

    A policy that `follows_farm` uses the farm's sleep state, if there is one. One that `sleeps` has
    a wake rate of its own. One that `starts` servers needs setups.
    """
    wakes, fixed = farm.sleep_wake_rate, "no policy here starts or stops a server"
    return [
        (
            "sleep_power",
            farm.sleep_power and not (sleeps or (wakes and follows_farm)),
            "no server sleeps here",
        ),
        (
            "sleep_wake_rate",
            wakes and not follows_farm,
            "no policy here uses the farm's sleep state",
        ),
        (
            "max_starting",
            (farm.max_starting or 0) >= farm.servers,
            "it lets every server start at once",
        ),
        ("max_starting", farm.max_starting and not starts, fixed),
        ("cancel", not farm.cancel and not starts, fixed),
    ]


def described(farm: "Farm") -> str:
    """The assumptions that it drops, as the end of a list for people to read."""
    rates = farm.phases.rates if farm.phases else ()
    curve = farm.load_curve or (0.0,)
    words = {
        SLOTS: f"{farm.slots} slots",
        MAX_STARTING: f"at most {farm.max_starting} starting",
        NO_CANCEL: "no cancelling",
        SLEEP: f"wake rate {farm.sleep_wake_rate or 0:.4g}",
        BURSTS: f"phases at rates {' and '.join(f'{rate:.4g}' for rate in rates)}",
        CURVE: f"a load curve of {len(curve)} steps of {farm.load_step or 0:.6g} "
        f"(rates {min(curve):.4g} to {max(curve):.4g})",
        CLOCK: f"constant setups, tick {farm.tick or 0:.6g}",
    }
    return "".join(f", {words[name]}" for name in features(farm))


def require_only(farm: "Farm", what: str, *supported: str, remedy: str = "Leave it out") -> None:
    """Refuse, by name, a feature that `what` doesn't support."""
    for name in features(farm):
        if name not in supported:
            raise InputError(f"{what} doesn't support {name}. {remedy}.")


# The other names that describe a farm: times in place of rates, and the keys of its traffic.

RATE_OF_TIME = {"service_time": "service_rate", "setup_time": "setup_rate"}
BURST = "burst_ratio", "burst_time", "calm_time"
PHASES = "phase_rates", "phase_generator"
CONSTANT, EXPONENTIAL = "deterministic", "exponential"


def own_names(values: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Farm` as its fields. One that is the `usual` object was left out."""
    fields = {name: values[name] for name in usual}

    def require_alone(name: str, other: str) -> None:
        if fields[name] is not usual[name] and fields[name] is not None:
            raise both_given(name, fields[name], other, values[other])

    for time, rate in RATE_OF_TIME.items():
        if values[time] is not None:
            require_alone(rate, time)
            fields[rate] = 1 / checked_number(time, values[time])
    if fields["setup_rate"] is None:
        raise InputError("the farm has no setup rate. Give setup_time or setup_rate.")
    if burst := [name for name in BURST if values[name] is not None]:
        require_alone("phases", burst[0])
        fields["phases"] = phases_from({name: checked_number(name, values[name]) for name in burst})
    if values["setup"] is not None and checked_setup(values["setup"]) == EXPONENTIAL:
        if fields["tick"] not in (None, usual["tick"]):
            raise InputError(
                f"tick {shown(fields['tick'])} makes setups constant, but setup is {EXPONENTIAL}. "
                "Keep one."
            )
        fields["tick"] = None
    return fields


def checked_setup(law: object) -> object:
    """The name of a law of setup times for which there are exact results."""
    if law not in (CONSTANT, EXPONENTIAL):
        raise InputError(
            f"setup {shown(law)} has no exact result. Use {CONSTANT} or {EXPONENTIAL}, "
            "with --setup-time for its length; simulate takes other laws."
        )
    return law


def checked_number(key: str, value: object) -> float:
    """A time, a rate or a plain number, as the key's name says. The first two can have units."""
    name = key.replace("_", " ")
    if key.endswith("_time") or key in ("tick", "load_step"):
        return time_value(name, value)
    if key.endswith("_rate"):
        return rate_value(name, value)
    return real(name, value, zero=key.endswith("_power"))


def both_given(name: str, value: object, other: str, other_value: object) -> InputError:
    """The error for two ways to say one thing."""
    return InputError(
        f"{name.replace('_', ' ')} {shown(value)} and {other.replace('_', ' ')} "
        f"{shown(other_value)} are both given. Keep one."
    )


def phases_from(values: dict[str, Any]) -> Any:
    """Take the traffic's keys out of `values`."""
    from mdpfarm._model._markov_modulated import MarkovModulated  # NumPy is slow to load.

    given = {key: values.pop(key) for key in (*BURST, *PHASES) if key in values}
    if tuple(given) == PHASES:
        return MarkovModulated(rates=given["phase_rates"], generator=given["phase_generator"])
    if tuple(given) != BURST:
        raise InputError(
            f"{' and '.join(given)} can't describe the traffic. Give all of burst_ratio, "
            "burst_time and calm_time; or in a file, phase_rates and phase_generator."
        )
    ratio, burst, calm = given.values()
    return MarkovModulated.two_phase(low=1, high=ratio, low_time=calm, high_time=burst)


# The server farm.

FILE_VERSION = 1
# Rates further apart than this overflow or drown in the solvers' products of rates.
WIDEST_RATIO = 1e30

CLOCK_KEYS = "tick", "load_curve", "load_step"
_RICHER = "slots", "max_starting", "cancel", "sleep_wake_rate", "phases", *CLOCK_KEYS


@dataclass(frozen=True, kw_only=True, init=False)
class Farm(Displayed):
    """A pool of servers that share one queue. A server turns off at once, and on after a setup.

    Jobs arrive at random (a Poisson stream), and service and setup times are exponential. Plain
    numbers share one time unit, which is yours to choose. A text with a unit, such as "2m", "500ms"
    or "40/s", is turned into seconds.

    - `servers`: the most servers that can be on.
    - `arrival_rate`: the mean number of jobs that arrive per time unit.
    - `service_time`: the mean time that a job takes to serve. It is 1 if left out.
    - `setup_time`: the mean time that a server takes to start, also called its cold start.
    - `service_rate`, `setup_rate`: 1 over those times. Give a time or its rate, not both.
    - `idle_power`, `busy_power`, `setup_power`, `sleep_power`: what one server draws in each state,
      in any one unit. A server that is off draws nothing.

    The other arguments each drop an assumption:

    - `slots`: how many jobs a server serves at once.
    - `max_starting`: the most setups that can run at once.
    - `cancel`: whether a setup can be called off before it ends.
    - `sleep_wake_rate`: lets servers sleep, and is 1 over the mean time that they take to wake.
    - `burst_ratio`, `burst_time`, `calm_time`: traffic comes in bursts that are that many times as
      heavy as the calm between them, with those mean lengths.
    - `phases`: any such traffic, as a `MarkovModulated`. It is scaled to the mean `arrival_rate`.
    - `tick`: decisions fall on ticks this far apart, and every setup takes exactly `setup_time`,
      which must be a whole number of ticks.
    - `setup`: "deterministic" picks such a tick for you, and "exponential" is the default.
    - `load_curve`, `load_step`: arrival rates that each last `load_step`, and repeat. They are
      scaled to the mean `arrival_rate`, if that is given too.

    A farm can't be changed. `dataclasses.replace` makes a changed copy, by any of these names.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=10, arrival_rate="4/s", service_time="500ms", setup_time=20)
    >>> farm.service_rate, farm.setup_rate, farm.load
    (2.0, 0.05, 0.2)
    """

    servers: int
    arrival_rate: float = cast(float, None)  # A number once the farm is built.
    service_rate: float = float(1)
    setup_rate: float = cast(float, None)
    idle_power: float = 0.6
    busy_power: float = 1.0
    setup_power: float = 1.0
    sleep_power: float = 0.0
    slots: int = 1
    max_starting: int | None = None
    cancel: bool = True
    sleep_wake_rate: float | None = None
    phases: "MarkovModulated | None" = None
    tick: float | None = None
    load_curve: tuple[float, ...] | None = None
    load_step: float | None = None

    if TYPE_CHECKING:  # As fields, a type checker lets them be both read and replaced.
        service_time: float = 1.0
        setup_time: float = 1.0
    else:
        service_time = property(lambda self: 1 / self.service_rate, doc="1 / `service_rate`.")
        setup_time = property(lambda self: 1 / self.setup_rate, doc="1 / `setup_rate`.")
        # `dataclasses.replace` passes this on, which tells a copied rate from one that was given.
        _original: InitVar[object] = property(lambda self: self)

    def __init__(
        self,
        *,
        servers: int,
        arrival_rate: float | str | None = None,
        service_time: float | str | None = None,
        setup_time: float | str | None = None,
        service_rate: float | str = service_rate,
        setup_rate: float | str | None = None,
        idle_power: float = idle_power,
        busy_power: float = busy_power,
        setup_power: float = setup_power,
        sleep_power: float = sleep_power,
        slots: int = slots,
        max_starting: int | None = None,
        cancel: bool = cancel,
        sleep_wake_rate: float | str | None = None,
        burst_ratio: float | None = None,
        burst_time: float | str | None = None,
        calm_time: float | str | None = None,
        phases: "MarkovModulated | None" = None,
        setup: str | None = None,
        tick: float | str | None = None,
        load_curve: Sequence[float] | None = None,
        load_step: float | str | None = None,
        _original: object = None,
    ) -> None:
        given = dict(locals())
        usual = {
            field.name: getattr(_original, field.name, field.default)
            for field in dataclasses.fields(Farm)
        }
        vars(self).update(own_names(given, usual))
        self.__post_init__()
        if setup == CONSTANT:
            from mdpfarm._model._tick_choice import on_a_clock  # It imports this module.

            vars(self).update(vars(on_a_clock(self)))

    def __post_init__(self, *_: object) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name != "phases" and (value is not None or field.default is not None):
                object.__setattr__(self, field.name, checked_farm_value(field.name, value))
        self._settle_traffic()
        for name in "arrival_rate", "setup_rate", "sleep_wake_rate":
            rate = getattr(self, name) or self.service_rate
            if not 1 / WIDEST_RATIO <= rate / self.service_rate <= WIDEST_RATIO:
                raise InputError(
                    f"{name.replace('_', ' ')} {shown(rate)} and service rate "
                    f"{shown(self.service_rate)} are over {WIDEST_RATIO:g} times apart. "
                    "Give both in the same time unit."
                )
        if self.load >= 1:
            slots = f" with {self.slots} slots" * (self.slots > 1)
            raise UnstableError(
                f"arrival rate {shown(self.arrival_rate)} needs more than {self.servers} "
                f"server{'s' * (self.servers > 1)}{slots} at service rate "
                f"{shown(self.service_rate)}: the queue would grow without bound. "
                f"Use at least {math.floor(self.offered_load) + 1} servers."
            )
        if self.sleep_wake_rate and not self.cancel:
            raise InputError(f"{SLEEP} can't be combined with {NO_CANCEL}. Keep one.")
        if self.phases is not None:
            object.__setattr__(self, "phases", _rescaled(self.phases, self.arrival_rate))
        check_clock(self)

    def _settle_traffic(self) -> None:
        """Make the arrival rate and the curve's mean agree."""
        rate: float | None = self.arrival_rate
        if self.load_curve is None:
            if self.load_step is not None:
                raise InputError(
                    f"load step {shown(self.load_step)} has no curve. "
                    "Give --load-curve too, or leave it out."
                )
            if rate is None:
                raise InputError("the farm has no arrival rate. Give arrival_rate or load_curve.")
            return
        if self.load_step is None:
            raise InputError(
                "the load curve has no step. Give --load-step, the time that each rate lasts."
            )
        if self.phases is not None:
            raise InputError(f"{CURVE} can't be combined with {BURSTS}. Keep one.")
        own = real("the load curve's mean", mean_rate(self.load_curve))
        object.__setattr__(self, "arrival_rate", rate or own)
        object.__setattr__(self, "load_curve", with_mean(self.load_curve, rate or own))

    @property
    def offered_load(self) -> float:
        """The mean number of busy servers. A server with slots counts by the share in use."""
        return jobs_in_service(self) / self.slots

    @property
    def load(self) -> float:
        """The share of time that a server would be busy if all were on."""
        return self.offered_load / self.servers

    def to_dict(self) -> dict[str, Any]:
        """The keys of its file and of the JSON output. Assumptions that it keeps have none."""
        values = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in _RICHER or getattr(self, field.name) != field.default
        }
        if phases := values.pop("phases", None):
            values["phase_rates"] = list(phases.rates)
            values["phase_generator"] = list(map(list, phases.generator))
        if self.load_curve:
            values["load_curve"] = list(self.load_curve)
        return values

    def save(self, path: PathLike) -> None:
        """Write a farm file."""
        write_atomically(path, toml_document("farm", FILE_VERSION, self.to_dict()))


def jobs_in_service(farm: Farm) -> float:
    """Their mean number: arrival rate over service rate."""
    load = farm.arrival_rate / farm.service_rate
    # 0.3 / 0.1 falls just short of 3, which would pass 3 servers as stable.
    nearest = float(round(load))
    return nearest if abs(load - nearest) <= 4e-16 * load else load


def checked_farm_value(key: str, value: object) -> Any:
    """The value of a key, checked by itself."""
    name = key.replace("_", " ")
    if key == "load_curve":
        return checked_curve(value)
    if key == "cancel":
        if not isinstance(value, bool):
            raise InputError(f"cancel {shown(value)} is not true or false. Write one, unquoted.")
        return value
    if key in ("servers", "slots", "max_starting"):
        return whole(name, value, least=1)
    return checked_number(key, value)


def _rescaled(phases: object, mean: float) -> "MarkovModulated":
    from mdpfarm._model._markov_modulated import MarkovModulated  # NumPy is slow to load.

    if not isinstance(phases, MarkovModulated):
        raise InputError(f"phases {shown(phases)} is unusable. Use mdpfarm.MarkovModulated(...).")
    scale = mean / phases.mean_rate
    if abs(scale - 1) < 1e-14:
        return phases
    return dataclasses.replace(phases, rates=[scale * rate for rate in phases.rates])
