"""Whether a fixed number of servers meets the target at a steady rate, and the fewest that do.

Every routing comes down to one pool of replicas. A shared queue is one replica with all the slots,
unless replicas slow down. Under random routing each replica has a Poisson stream of its own, and
under one proxy's round-robin every n-th request of one. A formula is used where one is exact, and
otherwise the pool is simulated.
"""

import math
from collections.abc import Callable

from mdpfarm._simulation import Cluster
from mdpfarm._sizing._service import Service
from mdpfarm._sizing._waits import BATCHES, Pool, Requests
from mdpfarm._support import Floats, InputError

MOST_SERVERS = 10**6
_LENGTHS = 125_000, 500_000, 2_000_000  # of a run, in requests
# Past this many simulated requests in all, a close call counts as a miss without a longer run.
_BUDGET = 20_000_000
# A larger pool is simulated at this size. That is cautious: it could be split into such pools, and
# sharing between them only shortens the waits.
_MOST_SLOTS, _FEW_SLOTS = 1000, 64
_GRAIN = 0.002  # Reduced pools round their utilization up by this share, and so share their runs.
_ERRORS = 3  # the standard errors by which a simulated size must beat the target
_UNSEEN = 10  # the late requests that a run is taken to have missed by luck
_LEAST_ALLOWANCE, _MOST_CV = 5e-5, 20


class Capacity:
    """What servers with these `slots` can carry in that `cluster`."""

    def __init__(self, service: Service, slots: int, cluster: Cluster, seed: int) -> None:
        self.service, self._slots, self._cluster = service, slots, cluster
        self._throughput = cluster.throughput(slots)
        self._requests = Requests(service.law, seed)
        self._runs: dict[tuple[Pool, int], Floats] = {}
        self.simulated = 0  # requests, so far
        self._coarse = False

    def coarsen(self) -> None:
        """From now on, round large pools down to a few sizes, so that many rates share runs."""
        self._coarse = True

    def response_time(self, servers: int, rate: float) -> float:
        """The target's statistic, which is infinite if the queue grows without bound."""
        if (exact := self._exact(servers, rate)) is not None:
            return exact
        pool = self._pool(servers, rate)
        wanted = max(self._needed(pool), _LENGTHS[self.simulated < _BUDGET])
        length = next((one for one in _LENGTHS if one >= wanted), _LENGTHS[-1])
        return self.service.after(self._run(pool, length).mean(axis=0))

    def meets(self, servers: int, rate: float) -> bool:
        """Whether they surely meet the target. What a simulation leaves in doubt doesn't."""
        if (exact := self._exact(servers, rate)) is not None:
            return exact <= self.service.target.seconds
        pool, allowance = self._pool(servers, rate), self.service.allowance
        if (needed := self._needed(pool)) > _LENGTHS[-1]:
            return False
        for length in _LENGTHS:
            used = self._run(pool, length) @ self.service.harm
            error = _ERRORS * used.std(ddof=1) / math.sqrt(BATCHES)
            if used.mean() - error > allowance:
                return False
            if length >= needed:
                if used.mean() + error + _UNSEEN / length <= allowance:
                    return True
                if self.simulated > _BUDGET:
                    return False
        return False

    def fewest(self, rate: float, guess: int | None = None) -> int | None:
        """The fewest servers that meet the target, or None if over `MOST_SERVERS` are needed."""
        busy = rate * self.service.law.mean / self._throughput
        guess = guess or math.ceil(busy + math.sqrt(busy / self._throughput))
        return _first(lambda servers: self.meets(servers, rate), min(max(guess, 1), MOST_SERVERS))

    def highest_rate(self, servers: int, met: float) -> float:
        """The most that they can take, to within 0.5%, given a rate that they `met`."""
        missed = servers * self._throughput / self.service.law.mean
        while missed > 1.005 * met:
            middle = math.sqrt(met) * math.sqrt(missed)
            met, missed = (middle, missed) if self.meets(servers, middle) else (met, middle)
        return met

    def _exact(self, servers: int, rate: float) -> float | None:
        load = rate * self.service.law.mean
        if load >= servers * self._throughput * (1 - 1e-12):
            return math.inf
        if not load:
            return self.service.unqueued
        if self.service.slowed:
            return None
        if self._cluster.way.shared or servers == 1:
            return self.service.exact(servers * self._slots, load)
        if self._cluster.way.random:
            return self.service.exact(self._slots, load / servers)
        return None

    def _pool(self, servers: int, rate: float) -> Pool:
        self._require_simulable()
        most = min(_MOST_SLOTS, int(_LENGTHS[-1] / 200 / self.service.variability))
        if self._coarse and servers * self._slots > _FEW_SLOTS:
            most = min(most, 2 ** int(math.log2(servers * self._slots)))
        utilization = rate * self.service.law.mean / (servers * self._throughput)
        cluster, way, slowed = self._cluster, self._cluster.way, self.service.slowed
        merged, apart = way.shared and not slowed, way.blind and cluster.views == 1
        slots = self._slots if slowed else min(self._slots * (servers if merged else 1), most)
        fitting = max(most // math.ceil(cluster.throughput(slots) if slowed else slots), 1)
        replicas = 1 if merged or apart else min(servers, fitting)
        turn = min(servers, _MOST_SLOTS) if apart and way.in_turn else 1
        if replicas * slots * turn < servers * self._slots:
            utilization = math.exp(_GRAIN * math.ceil(math.log(utilization) / _GRAIN))
        if not slowed and (replicas == 1 or (way.emptiest and cluster.views == 1)):
            return Pool(replicas, slots, utilization, turn)
        cluster = cluster._replace(waits=self.service.target.waiting or not slowed)
        return Pool(replicas, slots, utilization, turn, cluster)

    def _needed(self, pool: Pool) -> float:
        """The requests in a run that is many times longer than the pool's memory of its past."""
        settling = 4 / max(1 - pool.utilization, 1e-9) ** 2 + pool.replicas * pool.throughput
        return 100 * self.service.variability * settling

    def _run(self, pool: Pool, length: int) -> Floats:
        if (pool, length) not in self._runs:
            self._runs[pool, length] = self._requests.wait_shares(pool, length)
            self.simulated += length
        return self._runs[pool, length]

    def _require_simulable(self) -> None:
        service = self.service
        if service.variability > 1 + _MOST_CV**2:
            raise InputError(
                f"service times {service.law} vary too widely to simulate: their deviation is over "
                f"{_MOST_CV} times their mean. Give a law that ends at your time-out, such as "
                "bounded-pareto."
            )
        if service.allowance < _LEAST_ALLOWANCE:
            raise InputError(
                f"target {service.target} leaves too little room for waiting to check by "
                f"simulation: service alone has a {service.target.name} of "
                f"{service.unqueued:.6g} s. Allow more time, or use a percentile up to p99.99."
            )


def _first(holds: Callable[[int], bool], guess: int) -> int | None:
    """The least number of servers for which it holds, by steps that double and then halve."""
    low, high, step = guess, guess, max(guess // 64, 1)
    if holds(guess):
        while (low := max(high - step, 0)) and holds(low):
            high, step = low, 2 * step
    else:
        while not holds(high := min(low + step, MOST_SERVERS)):
            if high == MOST_SERVERS:
                return None
            low, step = high, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
