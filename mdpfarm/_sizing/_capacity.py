"""Whether a fixed number of servers meets the target at a steady rate, and the fewest that do.

Every routing comes down to one pool of replicas. A shared queue is one replica with all the slots,
unless replicas slow down. Under random routing each replica has a Poisson stream of its own, and
under one proxy's round-robin every n-th request of one. A formula is used where one is exact, and
otherwise the pool is simulated.
"""

import heapq
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._planning import Scenario, Target
from mdpfarm._policies import AlwaysOn
from mdpfarm._simulation import Cluster
from mdpfarm._support import Floats, InputError, Ints, kernel
from mdpfarm._times import Distribution, Exponential, first_true
from mdpfarm.formulas import erlang_c

# Simulated waits on a fixed number of replicas. The unit of time is the mean service time.
#
# The cluster simulator could find these too, but its autoscalers, cold starts and draining take
# tens of seconds to compile. So it runs only the pools that the small loop here can't.

BATCHES = 20
# The waits that are told apart. Each is rounded up to one of these, which are 1% apart.
_LEAST, _STEP, _BINS = 1e-4, 0.01, 2600
WAITS = np.append(0.0, _LEAST * np.exp(_STEP * np.arange(_BINS)))


class Pool(NamedTuple):
    """Replicas that are given this share of the work that they can do.

    They get every `turn`-th request of a Poisson stream. With no `cluster`, one proxy sends each to
    the replica with the fewest. A cluster that doesn't record waits has its responses measured.
    """

    replicas: int
    slots: int
    utilization: float
    turn: int = 1
    cluster: Cluster | None = None

    @property
    def throughput(self) -> float:
        """Of one full replica."""
        return self.cluster.throughput(self.slots) if self.cluster else self.slots


class Requests:
    """Random requests, which every pool shares so that their results differ only by the pool."""

    def __init__(self, service: Distribution, seed: int) -> None:
        self._service, self._seed = service, seed
        self._drawn: dict[int, tuple[Floats, Floats, Floats]] = {}

    def wait_shares(self, pool: Pool, count: int) -> Floats:
        """For each batch of a run of `count` requests, the share that had each of `WAITS`."""
        times, works, remaining = self._draws(count)
        if pool.turn > 1:
            gaps = np.random.default_rng([self._seed, 1]).gamma(pool.turn, size=count)
            times = np.cumsum(gaps / gaps.mean())
        load = pool.utilization * pool.replicas * pool.throughput
        busy = remaining[: round(load)]  # The run starts as busy as it will be on average.
        times, works = np.append(np.zeros(len(busy)), times / load), np.append(busy, works)
        if pool.cluster:
            farm = Farm(servers=pool.replicas, slots=pool.slots, arrival_rate=load, setup_time=1)
            laws = self._service, None  # No server starts or stops.
            scenario = Scenario(times, works, *laws, self._seed, times[-1], cluster=pool.cluster)
            waits = scenario.run(farm, AlwaysOn(), 0.0).responses(-1.0)
        else:
            waits, replicas = np.zeros(len(times)), np.zeros((3, pool.replicas), np.int64)
            serve(times, works, pool.slots, replicas, np.zeros(len(times), np.int64), waits)
        # The first tenth of the run is a warm-up.
        batches = waits[-(count * 9 // 10 // BATCHES * BATCHES) :].reshape(BATCHES, -1)
        return np.array([_shares(batch) for batch in batches])

    def _draws(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Arrival times at rate 1, service times, and what remains of services in progress.

        The means are made exact, since an error in the load would outweigh all other noise.
        """
        if count not in self._drawn:
            rng = np.random.default_rng([self._seed, 0, count])
            gaps, works = rng.standard_exponential(count), self._service.sample(rng, count)
            works = works / works.mean()
            met = rng.choice(works, count // 50, p=works / count)  # Long services are met oftener.
            self._drawn[count] = np.cumsum(gaps / gaps.mean()), works, met * rng.random(len(met))
        return self._drawn[count]


def _shares(waits: Floats) -> Floats:
    waited = waits[waits > 0]
    bins = 1 + np.ceil((np.log(waited) - math.log(_LEAST)) / _STEP).clip(0, _BINS - 1)
    counts = np.bincount(bins.astype(np.int64), minlength=len(WAITS))
    counts[0] = len(waits) - len(waited)
    return counts / len(waits)


@kernel
def serve(
    times: Floats, works: Floats, slots: int, replicas: Ints, behind: Ints, waits: Floats
) -> None:
    """Fill in `waits`. A request goes to the replica with the fewest, and equals take turns.

    The rows of `replicas` are each one's number of requests, and the first and last that wait on
    it. `behind` links each waiting request to the next. All three arrays start as zeros.
    """
    held, first, last = replicas[0], replicas[1], replicas[2]
    ends = [(math.inf, 0)]
    size, fewest, turn = len(held), 0, 0  # No replica holds under `fewest`.
    for request in range(len(times) + 1):
        now = times[request] if request < len(times) else 1e300
        while ends[0][0] <= now:
            end, place = heapq.heappop(ends)
            held[place] -= 1
            fewest = min(fewest, held[place])
            if held[place] >= slots:
                served = first[place]
                first[place], waits[served] = behind[served], end - times[served]
                heapq.heappush(ends, (end + works[served], place))
        if request == len(times):
            return
        place = turn
        while held[place] > fewest:
            place = place + 1 if place + 1 < size else 0
            fewest += place == turn
        turn = place + 1 if place + 1 < size else 0
        if held[place] < slots:
            heapq.heappush(ends, (now + works[request], place))
        elif held[place] == slots:
            first[place] = request
        else:
            behind[last[place]] = request
        last[place] = request
        held[place] += 1


# A service's response times: its own service times, after a wait that doesn't depend on them.
#
# That is how a simulation's waits are used, unless the target is on the waits themselves, or
# servers slow down. Then the simulation measures the target's own times *directly*.


class Service:
    """A law of service times, and the target that it is held to."""

    def __init__(self, law: Distribution, target: Target, *, slowed: bool = False) -> None:
        self.law, self.target, self.slowed = law, target, slowed
        self._direct = slowed or target.waiting
        self.share = None if target.percentile is None else target.percentile / 100
        self.variability = law.moment(2) / law.mean / law.mean  # 1 + cv squared

    @cached_property
    def unqueued(self) -> float:
        """The target's statistic if no request ever waits or is slowed."""
        if self.target.waiting:
            return 0.0
        if (share := self.share) is None:
            return self.law.mean
        return first_true(lambda time: self.law.cdf(time) >= share, 0, math.inf)

    @property
    def reachable(self) -> bool:
        """Whether service alone leaves some of the target's time."""
        return self.unqueued < self.target.seconds if self._direct else self.allowance > 0

    @cached_property
    def allowance(self) -> float:
        """What waiting may add: the share of requests that it makes late, or the mean wait."""
        if self.share is None:
            return self.target.seconds / self.law.mean - (not self._direct)
        return (1.0 if self._direct else self.law.cdf(self.target.seconds)) - self.share

    @cached_property
    def harm(self) -> Floats:
        """How much of the allowance each of `WAITS` would use, if every request had it."""
        if self.share is None:
            return WAITS
        if self._direct:
            return np.asarray(WAITS * self.law.mean > self.target.seconds, float)
        on_time = self._cdf(self.target.seconds - WAITS * self.law.mean)
        return np.asarray(on_time[0] - on_time)

    def after(self, shares: Floats) -> float:
        """The target's statistic, if these shares of the requests have each of `WAITS`."""
        waits, shares = WAITS[shares > 0] * self.law.mean, shares[shares > 0]
        if (share := self.share) is None:
            return self.law.mean * (not self._direct) + float(shares @ waits)
        if self._direct:
            return float(waits[np.searchsorted(shares.cumsum()[:-1], share)])
        return first_true(
            lambda time: float(shares @ self._cdf(time - waits)) >= share,
            self.unqueued,
            2 * (self.unqueued + waits[-1]),
        )

    def exact(self, slots: int, load: float) -> float | None:
        """The target's statistic for one queue with Poisson arrivals, if a formula gives it."""
        mean, spare, own = self.law.mean, slots - load, not self.target.waiting
        if self.share is None and slots == 1:  # Pollaczek and Khinchine
            return mean * (own + load * self.variability / (2 * spare))
        if not isinstance(self.law, Exponential):
            return None
        waits, gap = erlang_c(slots, load), abs(spare - 1)
        if (share := self.share) is None:
            return mean * (own + waits / spare)
        if self.target.waiting:
            return mean * math.log(max(waits / (1 - share), 1)) / spare

        def on_time(time: float) -> bool:
            """A request that waits does so for an exponential time, at the rate `spare`."""
            spread = -math.expm1(-gap * time) / gap if gap else time
            return math.exp(-time) + waits * math.exp(-min(spare, 1) * time) * spread <= 1 - share

        return mean * first_true(on_time, 0, 1e30)

    def _cdf(self, times: Floats) -> Floats:
        """The law's, at the table's next time down, so that it errs on the slow side."""
        grid, values = self._table
        return values[np.searchsorted(grid, times, side="right") - 1]

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        ladder = self.unqueued * np.exp(0.002 * np.arange(-3000, 4000))
        grid = np.unique([-math.inf, 0.0, self.target.seconds, self.law.mean, *ladder])
        return grid, np.array([self.law.cdf(time) for time in grid.tolist()])


# Whether a fixed number of servers meets the target at a steady rate, and the fewest that do.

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
