"""`distributions`: the long-run laws of the state, the jobs, the power and the response time."""

import cmath
import functools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpfarm._engines._exact import _response_time
from mdpfarm._engines._exact._evaluate import features_supported, first_columns, law_table
from mdpfarm._engines._exact._response_time import TaggedChain, tagged_chain
from mdpfarm._model import Farm, require_only
from mdpfarm._policies import Rules
from mdpfarm._support import (
    Columns,
    Displayed,
    Floats,
    InputError,
    Tabular,
    percent,
    shown,
    time_value,
    whole,
)

_NEGLECT = 1e-17


@dataclass(frozen=True, eq=False)
class DiscreteLaw(Tabular):
    """The law of a quantity: its `values`, in rising order, and their `probabilities`.

    Values that together have a probability under 1e-17 are left out.
    """

    values: Floats
    probabilities: Floats

    _headline = "mean variance"

    @property
    def mean(self) -> float:
        """The mean."""
        return float(self.probabilities @ self.values)

    @property
    def variance(self) -> float:
        """The variance."""
        return float(self.probabilities @ (self.values - self.mean) ** 2)

    def transform(self, z: complex) -> Any:
        """E z^X, for |z| <= 1. It is a float if z is real and not negative."""
        if not (_is_number(z) and abs(z) <= 1 + 1e-15):
            raise InputError(f"z {shown(z)} is out of range. Use a number with |z| <= 1.")
        base = z if isinstance(z, numbers.Real) and z >= 0 else complex(z)
        return (self.probabilities * np.power(base, self.values)).sum().item()

    def _frame(self) -> Columns:
        return {"value": self.values, "probability": self.probabilities}


class ResponseTime(Displayed):
    """The law of a job's time in the system. Jobs are served in order of arrival.

    When a busy server turns off, the youngest job in service goes back to the head of the queue.
    """

    _headline = "mean variance"

    def __init__(self, chain: TaggedChain, rate: float) -> None:
        self._chain, self._rate = chain, rate
        self._moments = _response_time.moments(chain)

    @property
    def mean(self) -> float:
        """The mean."""
        return self._moments[0] / self._rate

    @property
    def variance(self) -> float:
        """The variance."""
        return self._moments[1] / self._rate**2

    def transform(self, s: complex) -> Any:
        """The Laplace transform E exp(-s T), for Re s >= 0. It is a float if s is real."""
        if not (_is_number(s) and s.real >= 0):
            raise InputError(
                f"s {shown(s)} is out of range. Use a number with real part 0 or more."
            )
        value = _response_time.transform(self._chain, s / self._rate)
        return value.real if isinstance(s, numbers.Real) else value

    def cdf(self, time: float | str) -> float:
        """P(T <= time), to about 1e-9."""
        scaled = time_value("time", time, zero=True) * self._rate
        return (
            1 - _response_time.tail_and_density(self._chain, scaled)[0] if scaled > 1e-12 else 0.0
        )

    def percentile(self, percent_of_jobs: float) -> float:
        """The time within which that many percent of the jobs finish."""
        share = percent(percent_of_jobs) / 100
        return _response_time.quantile(self._chain, share, *self._moments) / self._rate


class Distributions(Displayed):
    """A policy's long-run laws, from `distributions`. Each is worked out when first asked for."""

    _headline = "_farm.servers _farm.arrival_rate _farm.setup_rate"

    def __init__(self, farm: Farm, rules: Rules) -> None:
        what = "delayed-off's distribution" if rules.idle_wait else "an exact distribution"
        require_only(farm, what, *features_supported(rules.idle_wait), remedy="Use simulate")
        self._farm, self._rules = farm, rules

    def states(self, max_jobs: int) -> Floats:
        """The stationary law up to `max_jobs`: `[i, j]` is P(i servers on, j jobs)."""
        return first_columns(self._farm, self._rules, whole("max jobs", max_jobs, least=0))

    @functools.cached_property
    def jobs(self) -> DiscreteLaw:
        """The number of jobs in the system."""
        return DiscreteLaw(np.arange(self._table.shape[1], dtype=float), self._table.sum(0))

    @functools.cached_property
    def power(self) -> DiscreteLaw:
        """The power drawn."""
        farm, rules, jobs = self._farm, self._rules, np.arange(self._table.shape[1])
        parts = []
        for on, law in enumerate(self._table):
            busy, setups = np.minimum(on, jobs / farm.slots), rules.setups(on, jobs)
            power = (
                farm.busy_power * busy + farm.idle_power * (on - busy) + farm.setup_power * setups
            )
            power += farm.sleep_power * np.maximum(rules.sleepers - on - setups, 0)
            parts.append(_merged(power, law))
        return DiscreteLaw(*_merged(*map(np.concatenate, zip(*parts, strict=True))))

    @functools.cached_property
    def response_time(self) -> ResponseTime:
        """The response time, found by following one job."""
        chain = tagged_chain(self._farm, self._rules, self._table)
        return ResponseTime(chain, self._farm.service_rate)

    @functools.cached_property
    def _table(self) -> Floats:
        return law_table(self._farm, self._rules, _NEGLECT)


def _merged(values: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """Sort, drop what never occurs, and join values that differ only by rounding."""
    order = np.flatnonzero(probabilities > 0)
    order = order[np.argsort(values[order])]
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-14 * values)
    return values[starts], np.add.reduceat(probabilities[order], starts)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Complex) and cmath.isfinite(value)
