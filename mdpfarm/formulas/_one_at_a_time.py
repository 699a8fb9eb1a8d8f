"""M/M/k with at most one server in setup, and idle servers off (Gandhi and Harchol-Balter).

With a the offered load, b = arrival rate / (arrival rate + setup rate) and r = a / k, the
probability of i servers on and i + m jobs is proportional to

    a^i / i! * b^m                                  for i < k,
    a^k / k! * (sum over l = 0..m of b^l r^(m-l))   for i = k.

The report writes that sum as a quotient, which is 0/0 at b = r.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mdpfarm._model import REACH, Farm, Metrics, erlang_b, metrics_from
from mdpfarm._support import Tabular, real, whole
from mdpfarm.formulas._arguments import require_farm


@dataclass(frozen=True, kw_only=True)
class OneAtATime(Tabular):
    """The long run of a farm that sets up one server at a time and serves jobs in order."""

    farm: Farm
    metrics: Metrics
    var_response_time: float

    _headline = "farm.servers metrics.mean_response_time metrics.mean_power var_response_time"

    def probability(self, *, servers_on: int, jobs: int) -> float:
        """The limiting probability of a state. A server in setup doesn't count as on."""
        on = whole("servers on", servers_on, least=0)
        waiting = whole("jobs", jobs, least=0) - on
        counts, masses = self._rows
        if waiting < 0 or not counts[0] <= on <= counts[-1]:
            return 0.0
        farm = self.farm
        odds = farm.setup_rate / farm.arrival_rate
        head = float(masses[on - counts[0]]) * odds / (1 + odds)
        log_b = -math.log1p(odds)
        if on < farm.servers:
            return head * math.exp(waiting * log_b)
        low, high = sorted([log_b, math.log(farm.load)])
        gap = low - high
        series = math.expm1((waiting + 1) * gap) / math.expm1(gap) if gap else waiting + 1
        return head * (1 - farm.load) * math.exp(waiting * high) * series

    def perf(self, *, response_weight: float) -> float:
        """The report's PERF: mean power + response_weight * mean response time."""
        weight = real("response weight", response_weight, zero=True)
        return self.metrics.mean_power + weight * self.metrics.mean_response_time

    @cached_property
    def _rows(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        return _law_of_servers_on(self.farm)


def one_at_a_time(farm: Farm) -> OneAtATime:
    """The long run of `farm` when idle servers turn off, and only one at a time can be in setup.

    Each job then takes one setup time longer than with every server on.

    >>> import mdpfarm as mf
    >>> result = mf.formulas.one_at_a_time(mf.Farm(servers=2, arrival_rate=1, setup_time=5))
    >>> round(result.metrics.mean_response_time, 3)
    6.333
    """
    require_farm(farm)
    counts, masses = _law_of_servers_on(farm)
    all_on = float(masses[counts == farm.servers].sum())
    some_off = float(masses[counts < farm.servers].sum())
    spare = farm.servers - farm.offered_load
    # Every row has a geometric queue of ratio b, and the last row a second one of ratio r.
    queued = farm.arrival_rate / farm.setup_rate + all_on * farm.offered_load / spare
    busy = float(counts @ masses)
    setup = some_off * _setup_share(farm)
    # No later arrival changes a job's wait, so the distributional Little's law applies: the wait
    # is that of M/M/k plus an independent setup time.
    variance = (1 + all_on * (2 - all_on) / spare**2) / farm.service_rate / farm.service_rate
    return OneAtATime(
        farm=farm,
        metrics=metrics_from(farm, jobs=busy + queued, busy=busy, idle=0.0, setup=setup),
        var_response_time=variance + 1 / farm.setup_rate / farm.setup_rate,
    )


def best_server_count(farm: Farm, *, response_weight: float) -> int:
    """How many of the farm's servers to use, when only one at a time can be in setup.

    - `farm`: its `servers` is the most that can be used.
    - `response_weight`: the cost, called PERF, is mean power + this weight * mean response time.

    PERF is a constant less ErlangC(k) * (saving - delay / (k - a)), for k servers and offered load
    a. That product rises while it is negative and is log-concave after, so the first k that the
    next doesn't beat is the best.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=100, arrival_rate=30, setup_time=10)
    >>> mf.formulas.best_server_count(farm, response_weight=1)
    33
    """
    require_farm(farm)
    delay = real("response weight", response_weight, zero=True) / farm.service_rate
    saving = farm.setup_power * _setup_share(farm)
    load = farm.offered_load
    if delay == 0:
        return math.floor(load) + 1
    if saving * (farm.servers - load) <= delay:
        return farm.servers
    count = min(math.floor(load + delay / saving) + 1, farm.servers)
    loss = erlang_b(count, load)
    while count < farm.servers:
        # Only the ratio of successive Erlang C values is formed, as the values can underflow.
        fall = load / (count + 1 + load * loss)
        spare = count - load
        ratio = fall * (1 + 1 / count) * (spare + load * loss) / (spare + 1 + load * loss * fall)
        if ratio * (saving - delay / (spare + 1)) <= saving - delay / spare:
            break
        count, loss = count + 1, loss * fall
    return count


def _setup_share(farm: Farm) -> float:
    """The chance that a setup is under way, given that some server isn't on."""
    return 1 / (1 + farm.setup_rate / farm.arrival_rate)


def _law_of_servers_on(farm: Farm) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The numbers of servers on whose probabilities don't underflow, and those probabilities."""
    load = farm.offered_load
    mode = math.floor(load)
    reach = math.ceil(REACH * (math.sqrt(load) + 10))
    first, last = max(mode - reach, 0), min(mode + reach, farm.servers)
    # Products taken outwards from the mode only shrink, so none overflows.
    below = np.cumprod(np.arange(mode, first, -1) / load)[::-1]
    above = np.cumprod(load / np.arange(mode + 1, last + 1))
    weights = np.concatenate([below, [1.0], above])
    if last == farm.servers:
        weights[-1] *= farm.servers / (farm.servers - load)
    return np.arange(first, last + 1, dtype=np.int64), weights / weights.sum()
