"""Simulated waits on a fixed number of replicas. The unit of time is the mean service time.

The cluster simulator could find these too, but its autoscalers, cold starts and draining take
tens of seconds to compile. So it runs only the pools that the small loop here can't.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._planning import Bench
from mdpfarm._policies import AlwaysOn
from mdpfarm._simulation import Cluster
from mdpfarm._support import Floats, Ints, kernel
from mdpfarm._times import Distribution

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
            bench = Bench(times, works, *laws, self._seed, times[-1], cluster=pool.cluster)
            waits = bench.run(farm, AlwaysOn(), 0.0).responses(-1.0)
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
