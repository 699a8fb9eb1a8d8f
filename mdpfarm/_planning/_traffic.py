"""Versions of one trace's traffic: drawn again, made heavier or slower, reordered, or cut up."""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._autoscalers import Start
from mdpfarm._model import Farm
from mdpfarm._planning._replay import Scenario
from mdpfarm._support import Floats
from mdpfarm._times import Distribution
from mdpfarm._traces import Trace

# Every clock of an autoscaler divides this many seconds. Steps of the golden ratio spread evenly.
_CLOCKS, _GOLDEN = 30.0, (math.sqrt(5) - 1) / 2
_LEAST_RISE, _MOST_RISE = 0.15, 0.4
SLOWER = 0.25
_PLAIN = 2.0  # standard errors of growth that chance might explain
_NEIGHBOURS = 8
_TICK_SECONDS = 8
_STRETCHES, _LEAD = 6, 0.2


class Traffic(NamedTuple):
    """A trace that is cut at `split`. `blank` has all that a scenario needs but the requests.

    The two parts are drawn apart, so that not even the number of later requests moves a draw of
    the first. Each `version` has its own clock phase, service draws and spreading.
    """

    trace: Trace
    service: Distribution | None
    blank: Scenario
    split: float

    def first(self, version: int) -> Scenario:
        """The part to tune on."""
        return self._scenario(version, *self._drawn(version, later=False)).until(self.split)

    def whole(self, version: int) -> Scenario:
        """Both parts."""
        parts = self._drawn(version, later=False), self._drawn(version, later=True)
        return self._scenario(version, *map(np.concatenate, zip(*parts, strict=True)))

    def _drawn(self, version: int, *, later: bool) -> tuple[Floats, Floats]:
        trace, rng = self.trace, np.random.default_rng([self.blank.seed, version, 2 + later])
        count = np.searchsorted(trace.times, self.split, side="right")
        rows = slice(count, None) if later else slice(count)
        times = trace.times[rows]
        if trace.resolution:
            times = times + trace.resolution * rng.random(len(times))
        if self.service:
            return np.sort(times), self.service.sample(rng, len(times))
        assert trace.service_times is not None
        return times, trace.service_times[rows]

    def _scenario(self, version: int, arrivals: Floats, works: Floats) -> Scenario:
        arrivals, works = _in_order(arrivals, works)
        end = max(self.trace.duration, float(arrivals[-1]))
        scenario = self.blank._replace(
            arrivals=arrivals, works=works, end=end, seed=self.blank.seed + version
        )
        return scenario.shifted(_CLOCKS * (version * _GOLDEN % 1))


def _in_order(arrivals: Floats, works: Floats) -> tuple[Floats, Floats]:
    if (arrivals[:-1] <= arrivals[1:]).all():
        return arrivals, works
    order = np.argsort(arrivals, kind="stable")
    return arrivals[order], works[order]


def likely_rise(scenario: Scenario) -> float:
    """The share by which later traffic may well be heavier: more if it is plainly growing."""
    edges = np.linspace(0, 1, 13)
    counts = np.diff(np.searchsorted(scenario.arrivals, edges * scenario.end))
    (slope, _), spread = np.polyfit(edges[1:], counts, 1, cov=True)
    growth = max(float(slope - _PLAIN * math.sqrt(spread[0, 0])), 0.0) / float(counts.max())
    return round(min(_LEAST_RISE + growth, _MOST_RISE), 2)


def heavier(scenario: Scenario, rise: float) -> Scenario:
    """With that share more requests, each like one of the scenario's and close to it in time."""
    rng, count = np.random.default_rng([scenario.seed, 4]), len(scenario.arrivals)
    places = np.flatnonzero(rng.random(count) < rise).astype(float)
    places = np.sort(np.clip(places + rng.normal(0, _NEIGHBOURS, len(places)), 0, count - 1))
    like = np.clip(places + rng.normal(0, _NEIGHBOURS, len(places)), 0, count - 1).astype(int)
    before = np.minimum(places.astype(int), count - 2)
    left, right = scenario.arrivals[before], scenario.arrivals[before + 1]
    times = np.minimum(left + (places - before) * (right - left), right)
    return scenario._replace(
        arrivals=np.insert(scenario.arrivals, before + 1, times),
        works=np.insert(scenario.works, before + 1, scenario.works[like]),
    )


def slower(scenario: Scenario) -> Scenario:
    """With each request's work longer by the share `SLOWER`."""
    return scenario._replace(works=scenario.works * (1 + SLOWER))


def within(scenario: Scenario, farm: Farm) -> Scenario:
    """Starting with no more servers than the farm has."""
    assert scenario.start
    return scenario._replace(
        start=Start(min(scenario.start.servers, farm.servers), scenario.start.until)
    )


def reversed_in_time(scenario: Scenario) -> Scenario:
    """The same requests, last first, so that each fall in the load is a rise."""
    return _moved(scenario, scenario.end - scenario.arrivals)


def hurried(scenario: Scenario) -> Scenario:
    """The same levels of load, passed through forward and then back at twice the speed."""
    back = np.random.default_rng([scenario.seed, 5]).random(len(scenario.arrivals)) < 0.5
    return _moved(
        scenario, np.where(back, scenario.end - scenario.arrivals / 2, scenario.arrivals / 2)
    )


def _moved(scenario: Scenario, times: Floats) -> Scenario:
    arrivals, works = _in_order(times, scenario.works)
    return scenario._replace(arrivals=arrivals, works=works)


def effort(scenario: Scenario) -> float:
    """The work of one replay, in requests. An autoscaler's ticks count too."""
    return len(scenario.arrivals) + scenario.end / _TICK_SECONDS


def stretches(scenario: Scenario, farm: Farm, share: float, offset: float) -> list[Scenario]:
    """About that share of the scenario, in stretches that range from its lightest to its heaviest.

    `offset`, from 0 to 1, says which are taken. Each has its own warm-up. Stretches too short for
    an autoscaler to settle would mislead, so then there are fewer, or just the whole scenario.
    """
    assert scenario.start
    shortest = 30 * max(1 / farm.setup_rate, 1 / farm.service_rate, 60)
    pieces = int(min(_STRETCHES / share, scenario.end / shortest))
    taken = max(round(share * pieces), 3)
    if 2 * taken > pieces:
        return [scenario]
    edges = np.linspace(0, scenario.end, pieces + 1)
    by_load = np.argsort(np.diff(np.searchsorted(scenario.arrivals, edges)), kind="stable")
    chosen = by_load[((np.arange(taken) + offset) * pieces / taken).astype(int)]
    return [_warmed(scenario.stretch(edges[k], edges[k + 1]), farm) for k in chosen]


def _warmed(stretch: Scenario, farm: Farm) -> Scenario:
    lead = _LEAD * stretch.end
    load = float(stretch.until(lead).works.sum()) / lead
    servers = min(int((load + math.sqrt(load)) / farm.slots) + 1, farm.servers)
    return stretch._replace(start=Start(servers, lead))
