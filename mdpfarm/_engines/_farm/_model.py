"""A `Farm` with exponential setups, as a declared model in the user's own units.

The plain farm is the MDP of Maccio and Down's Appendix A, with the variables `on` and `jobs`.
Bursty traffic adds `phase`, no cancelling adds `starting`, and a sleep state adds `asleep`, which
includes the sleepers that are waking. A *configuration* is (phase, on, starting, asleep).
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpfarm._engines._declared import Batch, Grid
from mdpfarm._model import (
    UNBOUNDED,
    Event,
    Farm,
    Metrics,
    Model,
    Move,
    Prices,
    metrics_from,
    most_starting,
    scaled,
)
from mdpfarm._support import Floats, Ints

CONFIGURATION = "phase", "on", "starting", "asleep"


@dataclass(frozen=True)
class FarmModel(Model):
    """It also has the farm's attributes, such as `servers`, for a user's rule to read."""

    farm: Farm
    prices: Prices
    # An option's worth is linear in the setups and the wake-ups, so the optimum is at a corner.
    corners_only: bool = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("farm", "prices"):
            raise AttributeError(name)
        return getattr(self.prices if name in ("beta", "switch_cost") else self.farm, name)

    def variables(self) -> Mapping[str, Any]:
        farm, counts = self.farm, range(self.farm.servers + 1)
        found = {
            "phase": farm.phases and range(len(farm.phases.rates)),
            "on": counts,
            "starting": not farm.cancel and range(most_starting(farm) + 1),
            "asleep": farm.sleep_wake_rate and counts,
            "jobs": UNBOUNDED,
        }
        return {name: values for name, values in found.items() if values}

    def allowed(self, s: Any) -> Any:
        if self.farm.sleep_wake_rate:
            return s.on + s.asleep <= self.farm.servers
        return self.farm.cancel or s.on + s.starting <= self.farm.servers

    def moves(self, s: Any) -> Iterator[Move]:
        yield Move("stop", on=-1)
        if self.farm.sleep_wake_rate:
            yield Move("sleep", on=-1, asleep=+1)
            yield Move("stop_sleeper", asleep=-1)
        if not self.farm.cancel:
            yield Move("start", starting=+1)

    def controls(self, s: Any) -> Mapping[str, Sequence[Any]]:
        """Each list begins with its highest value, which therefore wins a tie."""
        farm, most = self.farm, most_starting(self.farm)
        if not farm.cancel:
            return {}
        off = farm.servers - s.on - (s.asleep if farm.sleep_wake_rate else 0)
        counts = (most, 0) if self.corners_only else range(most, -1, -1)
        found = {"setups": [np.minimum(off, count) for count in counts]}
        if farm.sleep_wake_rate:
            found["waking"] = [np.minimum(s.asleep, count) for count in counts]
            if self.corners_only and most < farm.servers:
                found["setups"].insert(1, np.minimum(off, most - found["waking"][0]))
        return found

    def running(self, s: Any, a: Any) -> tuple[Any, Any]:
        """The setups and the wake-ups under way. Where not all may run, wake-ups give way."""
        if not self.farm.sleep_wake_rate:
            return a.setups if self.farm.cancel else s.starting, 0
        return a.setups, np.minimum(a.waking, most_starting(self.farm) - a.setups)

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        farm, (setups, waking) = self.farm, self.running(s, a)
        arrivals = np.array(farm.phases.rates)[s.phase] if farm.phases else farm.arrival_rate
        yield Event("arrival", arrivals, jobs=+1)
        yield Event("service", farm.service_rate * np.minimum(s.jobs, s.on * farm.slots), jobs=-1)
        ended = {} if farm.cancel else {"starting": -1}
        yield Event("ready", farm.setup_rate * setups, on=+1, **ended)
        if farm.sleep_wake_rate:
            yield Event("awake", farm.sleep_wake_rate * waking, on=+1, asleep=-1)
        if farm.phases:
            switches = np.array(farm.phases.generator)
            for ahead in range(1, len(switches)):
                to = (s.phase + ahead) % len(switches)
                yield Event(f"phase+{ahead}", switches[s.phase, to], phase=to - s.phase)

    def cost(self, s: Any, a: Any) -> Any:
        farm, beta, switch_cost = self.farm, self.prices.beta, self.prices.switch_cost
        setups, waking = self.running(s, a)
        idle = np.maximum(s.on - s.jobs / farm.slots, 0)
        cost = s.jobs / farm.arrival_rate + beta * farm.idle_power * idle
        cost = cost + (beta * farm.setup_power + switch_cost * farm.setup_rate) * setups
        if farm.sleep_wake_rate:
            cost = cost + (beta * farm.setup_power + switch_cost * farm.sleep_wake_rate) * waking
            cost = cost + beta * farm.sleep_power * (s.asleep - waking)
        return cost

    def metrics(self, s: Any, a: Any, shares: Floats) -> Metrics:
        """Those of resting in the states `s`, under the controls `a`, for these shares of time."""
        farm, (setups, waking) = self.farm, self.running(s, a)
        busy, wake_rate = np.minimum(s.on, s.jobs / farm.slots), farm.sleep_wake_rate or 0.0

        def mean(count: Any) -> float:
            return float((shares * count).sum())

        return metrics_from(
            farm,
            jobs=mean(s.jobs),
            busy=mean(busy),
            idle=mean(s.on - busy),
            setup=mean(setups + waking),
            sleeping=mean(s.asleep - waking) if wake_rate else None,
            switch_rate=farm.setup_rate * mean(setups) + wake_rate * mean(waking),
        )


def in_service_times(farm: Farm, prices: Prices) -> FarmModel:
    """The model to optimise. Its time unit is the mean service time, so that units drop out."""
    problem, unit, phases = scaled(farm, prices), farm.service_rate, farm.phases
    if phases and unit != 1:
        rates, switches = (
            np.divide(one, unit).tolist() for one in (phases.rates, phases.generator)
        )
        phases = dataclasses.replace(phases, rates=rates, generator=switches)
    farm = dataclasses.replace(
        farm,
        arrival_rate=problem.arrival,
        service_rate=1.0,
        setup_rate=problem.setup,
        sleep_wake_rate=farm.sleep_wake_rate and farm.sleep_wake_rate / unit,
        phases=phases,
    )
    prices = Prices(prices.beta * unit, prices.switch_cost * unit * unit)
    return FarmModel(farm, prices, corners_only=True)


def neighbours(grid: Grid) -> dict[str, list[int]]:
    """For each move, the line of the grid to which it leads from each line, or -1."""
    moves, width = Batch(grid, grid.line_starts[:-1]).moves(), grid.cut_offs["jobs"] + 1
    return {
        name: (to // width).tolist() for name, to in zip(moves.names, moves.targets, strict=True)
    }


def configurations_of(variables: Mapping[str, Ints]) -> Ints:
    """The four rows of `CONFIGURATION`, with 0 for a variable that the farm doesn't have."""
    return np.array([variables.get(name, 0 * variables["on"]) for name in CONFIGURATION])


def uniformization_rate(farm: Farm) -> float:
    """At least the rate at which any state is left."""
    arrivals = farm.arrival_rate
    if farm.phases:
        arrivals = max(np.array(farm.phases.rates) + np.maximum(farm.phases.generator, 0).sum(1))
    fastest = max(farm.slots * farm.service_rate, farm.setup_rate, farm.sleep_wake_rate or 0)
    return float(arrivals + farm.servers * fastest)
