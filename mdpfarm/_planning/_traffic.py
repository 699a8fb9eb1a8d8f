"""Versions of one trace's traffic: drawn again, made heavier or slower, reordered, or cut up."""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._autoscalers import Start
from mdpfarm._model import Farm
from mdpfarm._planning._replay import Bench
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
    """A trace that is cut at `split`. `blank` has all that a bench needs but the requests.

    The two parts are drawn apart, so that not even the number of later requests moves a draw of
    the first. Each `version` has its own clock phase, service draws and spreading.
    """

    trace: Trace
    service: Distribution | None
    blank: Bench
    split: float

    def first(self, version: int) -> Bench:
        """The part to tune on."""
        return self._bench(version, *self._drawn(version, later=False)).until(self.split)

    def whole(self, version: int) -> Bench:
        """Both parts."""
        parts = self._drawn(version, later=False), self._drawn(version, later=True)
        return self._bench(version, *map(np.concatenate, zip(*parts, strict=True)))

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

    def _bench(self, version: int, arrivals: Floats, works: Floats) -> Bench:
        arrivals, works = _in_order(arrivals, works)
        end = max(self.trace.duration, float(arrivals[-1]))
        bench = self.blank._replace(
            arrivals=arrivals, works=works, end=end, seed=self.blank.seed + version
        )
        return bench.shifted(_CLOCKS * (version * _GOLDEN % 1))


def _in_order(arrivals: Floats, works: Floats) -> tuple[Floats, Floats]:
    if (arrivals[:-1] <= arrivals[1:]).all():
        return arrivals, works
    order = np.argsort(arrivals, kind="stable")
    return arrivals[order], works[order]


def likely_rise(bench: Bench) -> float:
    """The share by which later traffic may well be heavier: more if it is plainly growing."""
    edges = np.linspace(0, 1, 13)
    counts = np.diff(np.searchsorted(bench.arrivals, edges * bench.end))
    (slope, _), spread = np.polyfit(edges[1:], counts, 1, cov=True)
    growth = max(float(slope - _PLAIN * math.sqrt(spread[0, 0])), 0.0) / float(counts.max())
    return round(min(_LEAST_RISE + growth, _MOST_RISE), 2)


def heavier(bench: Bench, rise: float) -> Bench:
    """With that share more requests, each like one of the bench's and close to it in time."""
    rng, count = np.random.default_rng([bench.seed, 4]), len(bench.arrivals)
    places = np.flatnonzero(rng.random(count) < rise).astype(float)
    places = np.sort(np.clip(places + rng.normal(0, _NEIGHBOURS, len(places)), 0, count - 1))
    like = np.clip(places + rng.normal(0, _NEIGHBOURS, len(places)), 0, count - 1).astype(int)
    before = np.minimum(places.astype(int), count - 2)
    left, right = bench.arrivals[before], bench.arrivals[before + 1]
    times = np.minimum(left + (places - before) * (right - left), right)
    return bench._replace(
        arrivals=np.insert(bench.arrivals, before + 1, times),
        works=np.insert(bench.works, before + 1, bench.works[like]),
    )


def slower(bench: Bench) -> Bench:
    """With each request's work longer by the share `SLOWER`."""
    return bench._replace(works=bench.works * (1 + SLOWER))


def within(bench: Bench, farm: Farm) -> Bench:
    """Starting with no more servers than the farm has."""
    assert bench.start
    return bench._replace(start=Start(min(bench.start.servers, farm.servers), bench.start.until))


def reversed_in_time(bench: Bench) -> Bench:
    """The same requests, last first, so that each fall in the load is a rise."""
    return _moved(bench, bench.end - bench.arrivals)


def hurried(bench: Bench) -> Bench:
    """The same levels of load, passed through forward and then back at twice the speed."""
    back = np.random.default_rng([bench.seed, 5]).random(len(bench.arrivals)) < 0.5
    return _moved(bench, np.where(back, bench.end - bench.arrivals / 2, bench.arrivals / 2))


def _moved(bench: Bench, times: Floats) -> Bench:
    arrivals, works = _in_order(times, bench.works)
    return bench._replace(arrivals=arrivals, works=works)


def effort(bench: Bench) -> float:
    """The work of one replay, in requests. An autoscaler's ticks count too."""
    return len(bench.arrivals) + bench.end / _TICK_SECONDS


def stretches(bench: Bench, farm: Farm, share: float, offset: float) -> list[Bench]:
    """About that share of the bench, in stretches that range from its lightest to its heaviest.

    `offset`, from 0 to 1, says which are taken. Each has its own warm-up. Stretches too short for
    an autoscaler to settle would mislead, so then there are fewer, or just the whole bench.
    """
    assert bench.start
    shortest = 30 * max(1 / farm.setup_rate, 1 / farm.service_rate, 60)
    pieces = int(min(_STRETCHES / share, bench.end / shortest))
    taken = max(round(share * pieces), 3)
    if 2 * taken > pieces:
        return [bench]
    edges = np.linspace(0, bench.end, pieces + 1)
    by_load = np.argsort(np.diff(np.searchsorted(bench.arrivals, edges)), kind="stable")
    chosen = by_load[((np.arange(taken) + offset) * pieces / taken).astype(int)]
    return [_warmed(bench.stretch(edges[k], edges[k + 1]), farm) for k in chosen]


def _warmed(stretch: Bench, farm: Farm) -> Bench:
    lead = _LEAD * stretch.end
    load = float(stretch.until(lead).works.sum()) / lead
    servers = min(int((load + math.sqrt(load)) / farm.slots) + 1, farm.servers)
    return stretch._replace(start=Start(servers, lead))
