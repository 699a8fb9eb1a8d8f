"""A KEDA that keeps the replicas inside a band, which moves in steps with the load.

With L the arrival rate over a window times the service time, n the requests in flight and c the
replicas that the Deployment asks for, its query gives

    replicas = max(min(c, most(L)), fewest(L) + backlog * max(n - L - slack * sqrt(L), 0))

Prometheus is taken to scrape once a sync period, as for `KEDAForecast`.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mdpfarm._autoscalers._base import Controller, Manifest
from mdpfarm._autoscalers._forecast import rate_remarks, require_window, rise
from mdpfarm._autoscalers._hpa import HpaRule
from mdpfarm._autoscalers._keda import Triggered, sync_on
from mdpfarm._autoscalers._scalers import OWN, Scaler, Seen
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import Floats, InputError, kernel, real, shown, whole

# In `Scaler.memory`: a count, a ring of the counter's samples, and a ring of the replicas.
_SCRAPES, _RINGS = OWN, OWN + 1
_NOISE = 1e-9  # A load on an edge is in the upper bin, however it was rounded.


@dataclass(frozen=True, kw_only=True)
class KEDALearned(Triggered):
    """From the load `loads[b]` to the next, it keeps from `fewest[b]` to `most[b]` replicas.

    The load L is the arrival rate over `window` seconds times the mean `service_time`. Each unit
    of load past `top` raises the band by `growth` replicas. Each request in flight beyond
    L + `slack` √L adds `backlog` to the fewest. It sees the replicas as of `count_age` seconds ago.
    """

    family: ClassVar[str] = "keda-learned"
    service_time: float
    loads: Sequence[float]
    fewest: Sequence[int]
    most: Sequence[int]
    top: float
    growth: float = 1.0
    window: int = 180
    backlog: float = 0.0
    slack: float = 2.0
    count_age: int = 15

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_times(1e-9, 1e9, "service_time")
        self._require(0.0, 1e9, "top")
        self._require_times(1, 86_400, "window")
        self._require_times(0, 86_400, "count_age")
        self._require(0.0, 1000, "growth", "backlog", "slack")
        require_window(self, self.window)
        self._set("loads", tuple(real("a load", x, zero=True) for x in self._listed("loads")))
        for name in "fewest", "most":
            self._set(name, tuple(whole(name, x, least=1) for x in self._listed(name)))
        self._require_band()

    def _listed(self, name: str) -> Sequence[object]:
        values = getattr(self, name)
        if not isinstance(values, list | tuple | np.ndarray) or not len(values):
            raise InputError(f"{self.family} {name} {shown(values)} is no list. Give one.")
        return list(values)

    def _require_band(self) -> None:
        if not len(self.loads) == len(self.fewest) == len(self.most):
            raise InputError(
                f"{self.family} has {len(self.loads)} loads, {len(self.fewest)} fewest and "
                f"{len(self.most)} most. Give one of each for every load."
            )
        if self.loads[0] or any(a >= b for a, b in itertools.pairwise(self.loads)):
            raise InputError(
                f"{self.family} loads {shown(self.loads)} are out of order. Let them rise from 0."
            )
        for load, fewest, most in zip(self.loads, self.fewest, self.most, strict=True):
            if fewest > most:
                raise InputError(
                    f"{self.family} keeps from {fewest} to {most} replicas at load {load:g}. "
                    "Make the fewest at most the most."
                )

    def __str__(self) -> str:
        """A summary, since the lists fit only in a policy file."""
        return f"{self.family} ({self.fewest[0]} to {self.most[-1]} replicas, by load)"

    def _target(self, slots: int) -> float:
        """The query counts replicas."""
        return 1.0 if self.target is None else super()._target(slots)

    def _controller(self, slots: int) -> Controller:
        hpa, samples = super()._controller(slots), self.window // self.sync_period
        age = math.ceil(self.count_age / self.sync_period)
        band = np.array([self.loads, self.fewest, self.most], float)
        terms = self.service_time, self.top, self.growth, self.backlog, self.slack
        rule = LearnedRule(hpa.rule, samples, age, band, *terms)
        return hpa._replace(rule=rule, memory=(0.0,) * (1 + samples + age + 1))

    def _query(self, workload: Workload) -> str:
        rate = workload.rate(self.window, self.sync_period)
        load = f"{self.service_time:.12g} * {rate}"
        fewest, most = self._steps(load, self.fewest), self._steps(load, self.most)
        if self.backlog:
            excess = f"{workload.in_flight} - {load} - {self.slack:.12g} * sqrt({load})"
            fewest += f" + {self.backlog:.12g} * clamp_min({excess}, 0)"
        # With no count of replicas, it errs towards the top of the band.
        held = f"{workload.replicas} or vector(1e9)"
        return f"clamp_min(clamp_max({held}, scalar({most})), scalar({fewest}))"

    def _steps(self, load: str, replicas: Sequence[int]) -> str:
        terms = [str(replicas[0])]
        for edge, step in zip(self.loads[1:], np.diff(replicas), strict=True):
            terms += [f"{step} * ({load} >= bool {edge - _NOISE * edge:.15g})"] * bool(step)
        beyond = f"{self.growth:.12g} * clamp_min({load} - {self.top:.12g}, 0)"
        return " + ".join([*terms, beyond])

    def _in_words(self) -> str:
        steps: list[str] = []
        rows = zip(self.loads, self.fewest, self.most, strict=True)
        for (fewest, most), same in itertools.groupby(rows, key=lambda row: row[1:]):
            band = f"{fewest} to {most}" if fewest < most else f"{fewest}"
            steps.append(f"{band} from {next(same)[0] / self.service_time:.4g}")
        growth = f", and more past {self.top / self.service_time:.4g}" * bool(self.growth)
        backlog = " A backlog of requests adds to these." * bool(self.backlog)
        return f"Its replicas, by requests a second: {', '.join(steps)}{growth}.{backlog}"

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        manifest = super()._manifest(servers, slots, workload)
        manifest.remarks.extend(
            [
                self._in_words(),
                *rate_remarks(self, self.service_time, self.window, workload),
                "The query reads kube_deployment_spec_replicas from kube-state-metrics. Without "
                "that metric, it keeps more replicas than planned.",
            ]
        )
        return manifest


class LearnedRule(NamedTuple):
    """The window holds `samples` scrapes, and the count of replicas is `age` scrapes old."""

    hpa: HpaRule
    samples: int
    age: int
    band: Floats  # rows: the loads, the fewest replicas and the most
    service_time: float
    top: float
    growth: float
    backlog: float
    slack: float

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        memory, latest = scaler.memory, int(scaler.memory[_SCRAPES])
        counter, held = memory[_RINGS : _RINGS + self.samples], memory[_RINGS + self.samples :]
        counter[latest % len(counter)], held[latest % len(held)] = seen.arrivals, seen.replicas
        memory[_SCRAPES] += 1
        wanted = -1.0  # One sample gives no rate.
        if latest:
            load = self.service_time * rise(counter, latest, self.samples) / self.hpa.period
            count = held[max(latest - self.age, 0) % len(held)]
            wanted = replicas_wanted(self, load, seen.jobs, count)
        return sync_on(self.hpa, scaler, seen, wanted), seen.now + self.hpa.period


@kernel
def replicas_wanted(s: LearnedRule, load: float, jobs: int, count: float) -> float:
    """The query's value."""
    at = 0
    while at + 1 < s.band.shape[1] and load >= s.band[0, at + 1] * (1 - _NOISE):
        at += 1
    beyond = s.growth * max(load - s.top, 0.0)
    fewest, most = s.band[1, at] + beyond, s.band[2, at] + beyond
    excess = max(jobs - load - s.slack * math.sqrt(load), 0.0)
    return float(max(min(count, most), fewest + s.backlog * excess))
