"""How late requests would be, by tick and by a fixed number of replicas.

Each size serves the whole trace in order of arrival. A size that is too small for one peak would
carry that queue for hours, and seem too small for the quiet time after it. So a request that
would wait longer than a set patience counts as late, and is left out of the queue.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._target import Target
from mdpfarm._simulation import Cluster
from mdpfarm._support import Floats, Ints, inlined, kernel

_TICK = 15.0
_MOST_TICKS = 50_000
# Under a percentile, a wait as long as the target adds this share of a late request. It keeps a
# high price buying more replicas after the last late request is gone.
_WAIT_WEIGHT = 0.05
_PATIENCE_FOR_MEAN = 4.0  # in targets


class Lateness(NamedTuple):
    """`table[t, k]` is the lateness of the requests that come in tick t, on `sizes[k]` replicas.

    Under a percentile target that is about the number that waiting makes late. Under a mean, it is
    their total wait, in targets.
    """

    tick: float
    sizes: Ints
    table: Floats


def lateness(scenario: Scenario, farm: Farm, target: Target, most_sizes: int) -> Lateness:
    """For at most that many sizes, from 0 to one that leaves no request waiting."""
    tick = _TICK * math.ceil(scenario.end / _TICK / _MOST_TICKS)
    count = max(math.ceil(scenario.end / tick), 1)
    ticks = np.minimum(scenario.arrivals // tick, count - 1).astype(np.int64)
    way = (scenario.cluster or Cluster("queue")).way
    blind, turns = way.blind, np.arange(len(ticks))
    if way.random:
        turns = np.random.default_rng(scenario.seed).integers(1 << 40, size=len(ticks))
    mean = target.percentile is None
    limits = (math.inf, _PATIENCE_FOR_MEAN, 1.0) if mean else (1.0, 1.0, _WAIT_WEIGHT)

    sizes = _sizes(scenario, farm, ticks, tick, blind, most_sizes)
    table = np.zeros((len(sizes), count))
    times, works = scenario.arrivals / target.seconds, scenario.works / target.seconds
    for size, row in zip(sizes, table, strict=True):
        shape = (size, farm.slots) if blind and size else (1, size * farm.slots)
        _serve(times, works, ticks, turns, np.zeros(shape), *limits, target.waiting, row)
    return Lateness(tick, sizes, np.ascontiguousarray(table.T))


def _sizes(
    scenario: Scenario, farm: Farm, ticks: Ints, tick: float, blind: bool, most: int
) -> Ints:
    """Even steps of the square root, as the spare capacity that a load needs grows like that."""
    ends = np.sort(scenario.arrivals + scenario.works)
    at_once = np.arange(1, len(ends) + 1) - np.searchsorted(ends, scenario.arrivals)
    enough = math.ceil(at_once.max(initial=1) / farm.slots)
    # Routing that can't see the queues makes requests wait while other replicas are idle.
    top = min(enough * (4 if blind else 1) + 1, farm.servers)
    if top < most:
        return np.arange(top + 1)
    quiet = np.percentile(np.bincount(ticks, scenario.works), 5) / tick / farm.slots
    roots = np.linspace(math.sqrt(min(max(quiet, 1), top)), math.sqrt(top), most - 1)
    return np.unique(np.append(0, np.rint(roots**2))).astype(np.int64)


@kernel
def _serve(
    times: Floats,
    works: Floats,
    ticks: Ints,
    turns: Ints,
    free: Floats,
    deadline: float,
    patience: float,
    weight: float,
    waiting: bool,
    row: Floats,
) -> None:
    """Add each request's lateness to its tick. `free[q]` is a heap of when queue q's slots end."""
    queues, slots = free.shape
    for k in range(len(times)):
        queue = turns[k] % queues if queues > 1 else 0
        wait = max(free[queue, 0] - times[k], 0.0) if slots else np.inf
        if wait > 0:
            own = 0.0 if waiting else works[k]
            late = own <= deadline < wait + own and deadline < np.inf
            row[ticks[k]] += late + weight * min(wait, patience)
        if wait <= patience:
            _replace_least(free, queue, times[k] + wait + works[k])


@inlined
def _replace_least(heaps: Floats, which: int, value: float) -> None:
    at, child, size = 0, 1, heaps.shape[1]
    while child < size:
        if child + 1 < size:
            child += heaps[which, child + 1] < heaps[which, child]
        if heaps[which, child] >= value:
            break
        heaps[which, at] = heaps[which, child]
        at, child = child, 2 * child + 1
    heaps[which, at] = value
