"""A schedule of replicas that knows the future, as a yardstick for the candidates.

Dynamic programming picks the size in each tick that minimises the server-seconds, with a setup for
each start, plus a price times the lateness. The lateness comes from farms of fixed size, so it
leaves out the queue that one size hands to the next. The schedule is therefore replayed like any
candidate, and the price is tuned until that replay meets the target. The result can be reached
with foresight, but a better schedule may exist: it is not a proven bound.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter

from mdpfarm._autoscalers import Start, Timetable
from mdpfarm._model import Farm
from mdpfarm._planning._lateness import Lateness, lateness
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._target import Target
from mdpfarm._support import Floats, Ints, Tabular, kernel, report

_SIZES = 48
_PRICES = 0.3, 30_000.0  # of a late request, in the server-seconds that a request's work takes
_HALVINGS = 8
# A queue builds up before its requests are late, so lateness is also charged to the ticks before,
# fading over this many targets.
_FORESIGHTS = 0.0, 0.3, 1.0


@dataclass(frozen=True, kw_only=True)
class Hindsight(Tabular):
    """The cheapest schedule found for the held-out part by knowing its requests beforehand.

    It is a yardstick, and not a proven bound. `value` is the statistic that the target limits.
    If even all the servers miss the target, this is their result.
    """

    server_seconds: float
    mean_servers: float
    starts: int
    value: float
    meets_target: bool

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        return asdict(self)


def hindsight(scenario: Scenario, farm: Farm, target: Target, start: float) -> Hindsight:
    """For the requests after the time `start`, which must meet the target with no margin."""
    report("Scheduling with hindsight")
    lead_in = min(start, scenario.setup.mean + 10 * target.seconds)
    part = scenario.stretch(start - lead_in, scenario.end)._replace(shift=0.0)
    evaluator = _Evaluator(part, dataclasses.replace(farm, phases=None), target, lead_in)
    tried = _schedules(evaluator, lateness(part, farm, target, _SIZES))
    return min(tried, key=lambda one: (not one.meets_target and one.value, one.server_seconds))


@dataclass(frozen=True)
class _Evaluator:
    """Replays schedules, and measures them after `warm_up`."""

    scenario: Scenario
    farm: Farm
    target: Target
    warm_up: float

    def measure(self, serving: Ints, tick: float) -> Hindsight:
        first, timetable = timetable_for(serving, tick, self.scenario.setup.mean)
        passage = self.scenario._replace(start=Start(first)).run(self.farm, timetable, self.warm_up)
        value = self.target.of(passage.responses(self.warm_up))
        return Hindsight(
            server_seconds=passage.server_seconds,
            mean_servers=passage.server_seconds / (self.scenario.end - self.warm_up),
            starts=passage.starts,
            value=value,
            meets_target=value <= self.target.seconds * (1 + 1e-9),
        )


def _schedules(evaluator: _Evaluator, late: Lateness) -> Iterator[Hindsight]:
    """The results of fixed sizes, and of the cheapest schedules at various prices."""
    scenario, farm = evaluator.scenario, evaluator.farm
    yield (largest := evaluator.measure(np.array([farm.servers]), scenario.end))
    if not largest.meets_target:
        return
    yield from _fixed_sizes(evaluator)
    work = float(scenario.works.mean()) / farm.slots
    for foresight in _FORESIGHTS:
        kept = math.exp(-late.tick / (foresight * evaluator.target.seconds)) if foresight else 0.0
        if foresight and kept < 0.1:
            continue
        table = np.ascontiguousarray(lfilter([1 - kept], [1, -kept], late.table[::-1], 0)[::-1])

        def at(price: float, table: Floats = table) -> Hindsight:
            path = cheapest_path(table, late.sizes, late.tick, scenario.setup.mean, price * work)
            return evaluator.measure(path, late.tick)

        yield from _tuning_price(at)


def _fixed_sizes(evaluator: _Evaluator) -> Iterator[Hindsight]:
    """Bisects for the least that meets the target."""
    short, enough = 0, evaluator.farm.servers
    while enough - short > 1:
        size = (short + enough) // 2
        yield (found := evaluator.measure(np.array([size]), evaluator.scenario.end))
        short, enough = (short, size) if found.meets_target else (size, enough)


def _tuning_price(at: Callable[[float], Hindsight]) -> Iterator[Hindsight]:
    """Bisects for the least price that meets the target."""
    low, high = _PRICES
    for _ in range(_HALVINGS):
        price = math.sqrt(low * high)
        yield (found := at(price))
        low, high = (low, price) if found.meets_target else (price, high)


def timetable_for(serving: Ints, tick: float, setup: float) -> tuple[int, Timetable]:
    """The replicas at time 0, and the later requests that have `serving[t]` ready in tick t."""
    serving = np.append(serving, max(serving[-1], 1))  # The last requests must be served.
    changes = np.flatnonzero(np.diff(serving)) + 1
    steps = serving[changes] - serving[changes - 1]
    times, which = np.unique(changes * tick - setup * (steps > 0), return_inverse=True)
    asked = serving[0] + np.cumsum(np.bincount(which, steps)).astype(np.int64)
    past = int(np.searchsorted(times, 0.0, side="right"))
    first = int(asked[past - 1] if past else serving[0])
    return first, Timetable(times=times[past:], replicas=asked[past:])


@kernel
def cheapest_path(table: Floats, sizes: Ints, tick: float, setup: float, price: float) -> Ints:
    """The size in each tick that minimises the server-seconds plus `price` times the lateness.

    Each start costs `setup` server-seconds, and the first tick's replicas are there already.
    """
    ticks, count = table.shape
    cost, source = np.zeros(count), np.empty((ticks, count), np.int16)
    for t in range(ticks):
        for k in range(count):
            source[t, k] = k
        for k in range(count - 2, -1, -1):  # Removing replicas is free.
            if cost[k + 1] < cost[k]:
                cost[k], source[t, k] = cost[k + 1], source[t, k + 1]
        for k in range(1, count):
            grown = cost[k - 1] + setup * (sizes[k] - sizes[k - 1])
            if grown < cost[k]:
                cost[k], source[t, k] = grown, source[t, k - 1]
        for k in range(count):
            cost[k] += tick * sizes[k] + price * table[t, k]
    path, k = np.empty(ticks, np.int64), int(np.argmin(cost))
    for t in range(ticks - 1, -1, -1):
        path[t], k = sizes[k], source[t, k]
    return path
