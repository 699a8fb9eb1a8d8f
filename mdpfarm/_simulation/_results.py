"""What `simulate` returns for a farm, and the warning of both simulators."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mdpfarm._model import Farm, Metrics, beta_meaning
from mdpfarm._policies import Policy
from mdpfarm._simulation._statistics import Estimate
from mdpfarm._support import Columns, Displayed, Floats, InputError, Ints, Tabular, shown, unknown

# The warning of both simulators.


class SimulationWarning(UserWarning):
    """A run looks unstable or too short, so its intervals may miss more often than they should."""


# The parts of a simulation's result.


@dataclass(frozen=True, kw_only=True)
class Intervals(Tabular):
    """The 95% interval (low, high) of each field of `Metrics`."""

    mean_response_time: tuple[float, float]
    mean_jobs: tuple[float, float]
    mean_busy: tuple[float, float]
    mean_idle: tuple[float, float]
    mean_setup: tuple[float, float]
    mean_power: tuple[float, float]
    excess_power: tuple[float, float]
    switch_rate: tuple[float, float]
    mean_sleeping: tuple[float, float] | None = None
    var_response_time: tuple[float, float] | None = None
    percentiles: Mapping[float, tuple[float, float]] | None = field(default=None, hash=False)

    def to_dict(self) -> dict[str, object]:
        """The `intervals` object of the JSON output."""
        values: dict[str, object] = {
            name: list(ends) for name, ends in vars(self).items() if isinstance(ends, tuple)
        }
        if self.percentiles is not None:
            values["percentiles"] = {f"{p:.12g}": list(at) for p, at in self.percentiles.items()}
        return values


@dataclass(frozen=True, kw_only=True)
class Difference(Displayed):
    """How much higher a quantity is under one policy than another, with its 95% interval."""

    value: float
    interval: tuple[float, float]

    def to_dict(self) -> dict[str, object]:
        """As in the JSON output."""
        return {"value": self.value, "interval": list(self.interval)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SamplePath(Tabular):
    """The state after each of the first events of a run. Entry k holds from `times[k]` on."""

    times: Floats
    jobs: Ints
    servers_on: Ints
    setups: Ints

    def __repr__(self) -> str:
        return f"<SamplePath of {len(self.times):,} events>"

    def _frame(self) -> Columns:
        return {
            "time": self.times,
            "jobs": self.jobs,
            "servers_on": self.servers_on,
            "setups": self.setups,
        }


# The result of `simulate`.


@dataclass(frozen=True, kw_only=True)
class Simulation(Tabular):
    """What a policy achieved in one long run, with 95% intervals.

    `farm` has the rates that were simulated. `name` is the policy as it was given, and `policy`
    the one that ran. `jobs` arrivals were measured, after `warm_up` that were not. Under a load
    curve, a whole number of `cycles` were measured, and these counts are their means.

    `routing` is None unless the farm ran as a cluster. `metric_delay` is then the age of what the
    policy saw, if it is an autoscaler.
    """

    name: str
    cost: float
    cost_interval: tuple[float, float]
    metrics: Metrics
    intervals: Intervals
    farm: Farm
    policy: Policy = field(repr=False)
    beta: float
    switch_cost: float
    jobs: int
    warm_up: int
    seed: int
    warnings: tuple[str, ...]
    path: SamplePath = field(repr=False, compare=False)
    cycles: int | None = None
    routing: str | None = None
    metric_delay: float | None = None
    proxies: int = 1
    slowdown: float = 0.0
    _estimates: Mapping[str, Estimate] = field(repr=False, compare=False)

    _headline = "name cost cost_interval metrics.mean_response_time metrics.mean_power jobs"

    def _note(self) -> str:
        return beta_meaning(self.beta)

    def minus(self, other: "Simulation", metric: str = "cost") -> Difference:
        """This run's cost, or another metric, less that of a run of the same length.

        The interval pairs the runs part by part. With one seed they saw the same jobs, so it is
        usually much narrower than their own intervals suggest.
        """
        if not isinstance(other, Simulation):
            raise InputError(f"{shown(other)} is not a simulation. Pass a result of simulate().")
        if (self.jobs, self.warm_up) != (other.jobs, other.warm_up):
            raise InputError(
                f"runs of {self.warm_up:,} + {self.jobs:,} and {other.warm_up:,} + {other.jobs:,} "
                "jobs can't be paired. Run both policies in one call of simulate_all()."
            )
        if metric not in self._estimates:
            raise unknown("metric", metric, self._estimates)
        gap = self._estimates[metric] - other._estimates[metric]
        return Difference(value=gap.value, interval=gap.interval(least=-np.inf))

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm simulate`."""
        cluster = {k: getattr(self, k) for k in ("routing", "metric_delay", "proxies", "slowdown")}
        return {
            "farm": self.farm.to_dict(),
            "beta": self.beta,
            "switch_cost": self.switch_cost,
            "policy": self.name,
            "jobs": self.jobs,
            "warm_up": self.warm_up,
            **({"cycles": self.cycles} if self.cycles else {}),
            **(cluster if self.routing else {}),
            "seed": self.seed,
            "cost": self.cost,
            "cost_interval": list(self.cost_interval),
            "metrics": self.metrics.to_dict(),
            "intervals": self.intervals.to_dict(),
            "warnings": list(self.warnings),
        }
