"""From a rate or a load curve and a target, to a number of servers and its cost."""

import dataclasses
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from mdpfarm._model import Farm, curve_keys
from mdpfarm._planning import Target, as_target
from mdpfarm._policies import Static
from mdpfarm._simulation import TimeLike, checked_seed, cluster_for, replaced, time_law
from mdpfarm._sizing import _wording
from mdpfarm._sizing._capacity import MOST_SERVERS, Capacity, Service
from mdpfarm._sizing._result import Sizing
from mdpfarm._sizing._timetable import Timetable, timetable_for
from mdpfarm._support import (
    LARGEST_COUNT,
    InputError,
    PathLike,
    rate_value,
    real,
    report,
    shown,
    time_value,
    warn_unused,
    whole,
)
from mdpfarm._times import Distribution

_LEAST_SAVING = 0.02  # A timetable that saves less isn't worth running.
_SHORTEST, _LONGEST = 1e-9, 1e9  # of any time, in seconds
_AT_ONCE = 1e9  # the setup rate of a farm whose setup time isn't given
_MOST_SLOTS_BUSY = 1e7


def size(
    *,
    arrival_rate: float | str | None = None,
    load_curve: Iterable[float] | PathLike | None = None,
    load_step: float | str | None = None,
    service_time: float | str | None = None,
    setup_time: float | str | None = None,
    target: Target | str,
    price: float | None = None,
    slots: int = 1,
    service: TimeLike = None,
    routing: str = "least-requests",
    proxies: int = 1,
    slowdown: float = 0.0,
    headroom: float = 0.2,
    max_servers: int | None = None,
    seed: int = 0,
) -> Sizing:
    """The fewest servers that meet a response-time target, and their cost.

    Requests arrive independently (Poisson), at `arrival_rate` a second or along a `load_curve`
    whose rates each last `load_step` seconds. With both, the curve is scaled to that mean. A
    curve also gets a timetable, which starts servers one cold start, `setup_time`, ahead. A
    steady rate needs no `setup_time`.

    A server serves `slots` requests at once, each for `service_time` seconds on average, and
    `service` is the law of those times: by default exponential. `routing`, `proxies` and
    `slowdown` are as in `simulate`. The `target`, such as "p95=2", "mean=1" or, for the time
    before service, "wait:p80=20s", must still hold with a share `headroom` more requests. `price`
    is that of a server-hour. If the target can't be met, or needs over `max_servers`, an
    `InputError` says why. Where no formula applies, waits are simulated, and the same `seed` gives
    the same answer.

    Times and rates can have units, as in "2m" and "600/min". Bare numbers are in seconds.

    >>> import mdpfarm as mf
    >>> found = mf.size(
    ...     arrival_rate="40/s", service_time="500ms", setup_time="2m", target="p95=2s",
    ...     price=0.40, routing="queue",
    ... )
    >>> found
    <Sizing: 26 servers for p95=2>
    >>> round(found.response_time, 2), round(found.cost["day"], 2)
    (1.51, 249.6)
    """
    goal, cluster = as_target(target), cluster_for(str(routing), None, proxies, slowdown)
    assert cluster
    law, doubts = _service_law(service, service_time)
    headroom, seed = real("headroom", headroom, zero=True), checked_seed(seed)
    if headroom > 5:
        raise InputError(f"headroom {shown(headroom)} is over 5. Give a share, as in 0.2 for 20%.")
    price = None if price is None else _price(price)
    most = MOST_SERVERS if max_servers is None else whole("max servers", max_servers, least=1)
    farm = _roomy_farm(arrival_rate, load_curve, load_step, law, setup_time, slots)
    serving = Service(law, goal, slowed=cluster.slowdown > 0 and farm.slots > 1)
    _time("target", goal.seconds)
    if not serving.reachable:
        raise InputError(_wording.too_slow(serving, assumed=service is None))

    report("Sizing")
    capacity = Capacity(serving, farm.slots, cluster, seed)
    rates = np.array(farm.load_curve or [farm.arrival_rate])
    peak = float(rates.max())
    padded = peak * (1 + headroom)
    servers = _fixed_size(capacity, padded, headroom, most)
    fewer = capacity.response_time(servers - 1, peak)
    scattered = cluster._replace(routing="random")
    plain = capacity if cluster.way.random else Capacity(serving, farm.slots, scattered, seed)
    found = Sizing(
        servers=servers,
        response_time=capacity.response_time(servers, peak),
        one_fewer=fewer if fewer < math.inf else None,
        highest_rate=capacity.highest_rate(servers, padded),
        random_servers=servers if plain is capacity else plain.fewest(padded, servers),
        timetable=(),
        mean_servers=float(servers),
        policy=Static(servers=servers),
        farm=dataclasses.replace(farm, servers=servers),
        target=goal,
        service=law,
        routing=cluster.routing,
        proxies=cluster.proxies,
        slowdown=cluster.slowdown,
        headroom=headroom,
        price=price,
        simulated=False,
        seed=seed,
    )
    fewer_padded, table = capacity.response_time(servers - 1, padded), None
    if farm.load_step:
        cold = 1 / farm.setup_rate
        table = timetable_for(capacity, rates * (1 + headroom), farm.load_step, cold, servers)
        found = _following(found, table)
    found = dataclasses.replace(found, simulated=capacity.simulated > 0)
    warn_unused(
        ("seed", seed and not (found.simulated or plain.simulated), "nothing had to be simulated"),
        *cluster.unused(farm.slots),
    )
    return dataclasses.replace(
        found,
        verdict=tuple(_wording.verdict(found, table, fewer_padded, cold=setup_time is not None)),
        notes=tuple(_wording.notes(found, assumed=service is None)),
        warnings=(*doubts, *_wording.doubts(found, serving)),
    )


def _following(fixed: Sizing, table: Timetable) -> Sizing:
    """The advice to follow the timetable, if that saves enough."""
    if (mean := table.mean_servers()) > (1 - _LEAST_SAVING) * fixed.servers:
        return fixed
    changes = tuple((start, servers) for start, servers in table.changes())
    return dataclasses.replace(fixed, timetable=changes, mean_servers=mean, policy=table.policy())


def _fixed_size(capacity: Capacity, rate: float, headroom: float, most: int) -> int:
    target = capacity.service.target
    if (servers := capacity.fewest(rate)) is None:
        raise InputError(
            f"target {target} at {shown(rate / (1 + headroom))} requests a second, of "
            f"{shown(capacity.service.law.mean)} s each, needs over {MOST_SERVERS:,} servers. "
            "Check the units, or loosen the target."
        )
    if servers > most:
        bare = headroom and capacity.meets(most, rate / (1 + headroom))
        remedy = "lower --headroom" if bare else "speed up the service"
        raise InputError(
            f"max servers {most} is too few: target {target} needs {servers:,} servers, with "
            f"{_wording.share(headroom)} headroom. Allow that many, or {remedy}."
        )
    return servers


def _service_law(service: TimeLike, mean: float | str | None) -> tuple[Distribution, list[str]]:
    """The law, and a warning if its own mean contradicts the one given."""
    if mean is None and service is None:
        raise InputError("there is no service time. Give --service-time, the mean for a request.")
    mean = None if mean is None else _time("service time", mean)
    law = time_law("service", service, mean)
    _time("service time", law.mean)
    return law, replaced("service", law.mean, mean or law.mean, "the service time")


def _roomy_farm(
    rate: float | str | None,
    curve: object,
    step: float | str | None,
    law: Distribution,
    setup_time: float | str | None,
    slots: int,
) -> Farm:
    """The problem, checked, as a farm with servers to spare. By default they start at once."""
    if rate is None and curve is None:
        raise InputError(
            "there is no traffic. Give --arrival-rate, or --load-curve and --load-step. With a "
            "request log, use plan."
        )
    rate = None if rate is None else rate_value("arrival rate", rate)
    keys = {"arrival_rate": rate, "load_step": step}
    if curve is not None:
        keys |= curve_keys(curve, Path(), step=step)
    if keys["load_step"] is not None:
        keys["load_step"] = _time("load step", keys["load_step"])
    if setup_time is None and curve is not None:
        raise InputError(
            "there is no setup time, which a load curve's timetable needs. Give --setup-time, the "
            "time that a cold start takes."
        )
    setup_rate = _AT_ONCE if setup_time is None else 1 / _time("setup time", setup_time)
    given: dict[str, Any] = {key: value for key, value in keys.items() if value is not None}
    given |= {"service_rate": 1 / law.mean, "setup_rate": setup_rate}
    mean = rate or max(given["load_curve"])
    if mean * law.mean > _MOST_SLOTS_BUSY:
        raise InputError(
            f"{shown(mean)} requests a second, of {shown(law.mean)} s each, keep over "
            f"{_MOST_SLOTS_BUSY:,.0f} slots busy. Check the units of both."
        )
    return Farm(servers=LARGEST_COUNT, slots=slots, **given)


def _time(name: str, value: object) -> float:
    if not _SHORTEST <= (time := time_value(name, value)) <= _LONGEST:
        raise InputError(
            f"{name} {shown(time)} is out of range. Use {_SHORTEST:g} to {_LONGEST:g} seconds."
        )
    return time


def _price(value: object) -> float:
    if (price := real("price", value, zero=True)) > 1e15:
        raise InputError(f"price {shown(price)} is out of range. Use 0 to 1e15 for a server-hour.")
    return price
