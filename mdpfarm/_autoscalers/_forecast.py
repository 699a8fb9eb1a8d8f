"""A KEDA that scales on the arrival rate, through one PromQL query.

With r(w) the arrival rate over the last w seconds, and n the requests in flight, the query gives

    L = service_time * max(r(window) + trend * (r(window) - r(2 * window)), 0)
    slots wanted = L + spare * sqrt(L) + backlog * max(n - L - slack * sqrt(L), 0)

Prometheus is taken to scrape once a sync period. A window of k periods then holds k samples, and
`rate` extrapolates them to the slope between the first and the last.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from mdpfarm._autoscalers._base import Controller, Manifest
from mdpfarm._autoscalers._hpa import HpaRule
from mdpfarm._autoscalers._keda import Triggered, sync_on
from mdpfarm._autoscalers._scalers import Scaler, Seen
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import Floats, InputError, kernel


@dataclass(frozen=True, kw_only=True)
class KEDAForecast(Triggered):
    """A KEDA that keeps slots for the load of the last `window` seconds, and some to spare.

    The load L is the arrival rate times the mean `service_time`, and `trend` carries its latest
    change forward. It asks for L + `spare` √L slots, and `backlog` more for each request in
    flight beyond L + `slack` √L. `target`, the slots that a replica counts for, defaults to all.
    """

    family: ClassVar[str] = "keda-forecast"
    service_time: float
    window: int = 180
    trend: float = 0.0
    spare: float = 1.0
    backlog: float = 0.25
    slack: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_times(1e-9, 1e9, "service_time")
        self._require_times(1, 86_400, "window")
        self._require(0.0, 1000, "trend", "spare", "backlog", "slack")
        require_window(self, self.window)

    def _target(self, slots: int) -> float:
        return float(slots) if self.target is None else super()._target(slots)

    def _controller(self, slots: int) -> Controller:
        hpa, samples = super()._controller(slots), self.window // self.sync_period
        terms = self.service_time, self.trend, self.spare, self.backlog, self.slack
        rule = ForecastRule(hpa.rule, samples, *terms)
        return hpa._replace(rule=rule, memory=hpa.memory + (0.0,) * (2 * samples + 1))

    def _query(self, workload: Workload) -> str:
        rate, longer = (workload.rate(k * self.window, self.sync_period) for k in (1, 2))
        if self.trend:
            rate = f"{1 + self.trend:.12g} * {rate} - {self.trend:.12g} * {longer}"
        if self.trend:
            rate = f"clamp_min({rate}, 0)"
        load = f"{self.service_time:.12g} * {rate}"
        query = f"{load} + {self.spare:.12g} * sqrt({load})"
        if self.backlog:
            excess = f"{workload.in_flight} - {load} - {self.slack:.12g} * sqrt({load})"
            query += f" + {self.backlog:.12g} * clamp_min({excess}, 0)"
        return query

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        manifest = super()._manifest(servers, slots, workload)
        manifest.remarks.extend(rate_remarks(self, self.service_time, self.window, workload))
        return manifest


def require_window(scaler: Triggered, window: int) -> None:
    """Refuse a window over which the rate isn't that of whole scrapes."""
    if window % scaler.sync_period or window < 2 * scaler.sync_period:
        fitting = max(math.ceil(window / scaler.sync_period), 2) * scaler.sync_period
        raise InputError(
            f"{scaler.family} window {window} must be two or more whole sync periods of "
            f"{scaler.sync_period} s, since a rate needs two samples. Use {fitting}."
        )


def rate_remarks(
    scaler: Triggered, service_time: float, window: int, workload: Workload
) -> list[str]:
    """What a query on the arrival rate needs."""
    counter = (
        "The counter must count each request when it arrives. Most, such as http_requests_total, "
        "count at the end: give one of those with --arrivals-metric, which changes the query."
        if workload.counts_arrivals
        else "A counter of ended requests hides an overload, so the query adds the growth of the "
        "requests in flight."
    )
    return [
        counter,
        f"Scrape the metrics every {scaler.sync_period} s. With over {window // 2} s between "
        "scrapes, the rate is at times empty.",
        f"The query assumes a mean service time of {service_time:g} s, so plan again if that "
        "changes.",
    ]


class ForecastRule(NamedTuple):
    """The window holds `samples` scrapes. Memory ends with a ring of them, and their count."""

    hpa: HpaRule
    samples: int
    service_time: float
    trend: float
    spare: float
    backlog: float
    slack: float

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        ring, latest = scaler.memory[-1 - 2 * self.samples : -1], int(scaler.memory[-1])
        ring[latest % len(ring)] = seen.arrivals
        scaler.memory[-1] += 1
        # One sample gives no rate, and an HPA with no metric keeps its replicas.
        wanted = slots_wanted(self, ring, latest, seen.jobs) if latest else -1.0
        return sync_on(self.hpa, scaler, seen, wanted), seen.now + self.hpa.period


@kernel
def slots_wanted(s: ForecastRule, ring: Floats, latest: int, jobs: int) -> float:
    """The query's value, once the counter's sample number `latest` is in the ring."""
    rate = rise(ring, latest, s.samples) / s.hpa.period
    longer = rise(ring, latest, 2 * s.samples) / s.hpa.period
    load = s.service_time * max(rate + s.trend * (rate - longer), 0.0)
    root = math.sqrt(load)
    return load + s.spare * root + s.backlog * max(jobs - load - s.slack * root, 0.0)


@kernel
def rise(ring: Floats, latest: int, samples: int) -> float:
    """Per scrape. The time before the first sample is taken to have been like the time since."""
    steps = min(samples - 1, latest)
    return float(ring[latest % len(ring)] - ring[(latest - steps) % len(ring)]) / steps
