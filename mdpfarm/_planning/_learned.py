"""The candidate `mdp`: an MDP learned from a trace, and the settings that tuning tries for it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from mdpfarm._autoscalers import KEDALearned, Space
from mdpfarm._mdp import FiniteMDP, policy_iteration
from mdpfarm._model import Farm
from mdpfarm._planning._lateness import Lateness, lateness
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._stock_spaces import BACKLOGS, rate_windows
from mdpfarm._planning._target import Target
from mdpfarm._support import Floats, Ints, listening

# An MDP that is learned from a trace, and the band of replicas that its optimum keeps.
#
# The load is the arrival rate over a window, times the mean service time. A state is a bin of the
# load's square root, with the replicas that are on or starting, and an action is the next number of
# replicas. Moves between bins are counted from the trace. A step costs the replicas' seconds, a
# setup for each start, and a price times the lateness that this size had one setup after that bin
# was seen.

_STEP = 60.0
_MOST_BINS = 20
_FEWEST_TICKS = 8  # in a bin
# Each bin is also counted as moving this often to its neighbours, so that all are linked.
_PRIOR = 0.1


class Learned(NamedTuple):
    """Bin b holds the loads from `edges[b]`, and `moves[b]` is the law of the bin a `step` later.

    `late[b, k]` is the lateness per second on `sizes[k]` replicas, which the bin allows from
    `k = smallest[b]`. `top` is the highest load that was seen.
    """

    edges: Floats
    top: float
    moves: Floats
    step: float
    sizes: Ints
    smallest: Ints
    late: Floats


def learn(late: Lateness, loads: Floats, slots: int, lag: float) -> Learned:
    """From the load seen at the start of each tick, or NaN. A decision acts `lag` seconds later."""
    first = int(np.argmax(~np.isnan(loads)))
    loads, table, sizes = loads[first:], late.table[first:, 1:], late.sizes[1:]
    edges = _edges(loads, slots)
    bins = np.searchsorted(edges, loads, side="right") - 1
    ticks = math.ceil(_STEP / late.tick)
    later = np.minimum(np.arange(len(bins)) + round(lag / late.tick), len(bins) - 1)
    counts = np.bincount(bins)
    means = np.array([np.bincount(bins, column[later]) / counts for column in table.T])
    # More load is never better, and bins with few ticks borrow from their neighbours.
    smooth = np.array([isotonic_regression(row, weights=counts).x for row in means]).T
    # Lateness can't pass all the requests, which would make giving up on a heavy load look cheap.
    lightest = np.maximum(edges, loads.min())
    smallest = np.minimum(np.searchsorted(sizes, lightest // slots), len(sizes) - 1)
    moves = _moves(bins, ticks)
    return Learned(
        edges, float(loads.max()), moves, ticks * late.tick, sizes, smallest, smooth / late.tick
    )


def _edges(loads: Floats, slots: int) -> Floats:
    """Even steps of the square root, with thin bins joined to the next."""
    ordered = np.sort(loads)
    roots = np.linspace(math.sqrt(ordered[0]), math.sqrt(ordered[-1]), _MOST_BINS + 1)[1:-1]
    edges, below = [0.0], 0
    for root in roots:
        edge = float(f"{root**2:.4g}")
        count = int(np.searchsorted(ordered, edge))
        if min(count - below, len(ordered) - count) >= _FEWEST_TICKS:
            edges, below = [*edges, edge], count
    return np.array(edges)


def _moves(bins: Ints, ticks: int) -> Floats:
    """Counted both ways, since a load that only rose in this trace will fall again."""
    size = int(bins.max()) + 1
    counts = _PRIOR * (np.eye(size) + np.eye(size, k=1))
    np.add.at(counts, (bins[:-ticks], bins[ticks:]), 1)
    counts = counts + counts.T
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def mdp_of(model: Learned, setup: float, price: float) -> tuple[FiniteMDP, Ints]:
    """State (b, k) is number b * len(sizes) + k. Also each pair's next size, as an index."""
    sizes, bins, count = model.sizes, len(model.edges), len(model.sizes)
    allowed = np.arange(count) >= model.smallest[:, None, None]
    at, held, chosen = np.nonzero(np.broadcast_to(allowed, (bins, count, count)))
    costs = model.step * (sizes[chosen] + price * model.late[at, chosen])
    costs += setup * np.maximum(sizes[chosen] - sizes[held], 0)
    after = sparse.csr_array(sparse.kron(model.moves, sparse.identity(count), format="csr"))
    transitions = after[at * count + chosen]
    return FiniteMDP(states=at * count + held, costs=costs, transitions=transitions), chosen


def band(model: Learned, setup: float, price: float) -> tuple[Ints, Ints]:
    """By bin, what the optimum grows to from the fewest replicas, and shrinks to from the most."""
    mdp, chosen = mdp_of(model, setup, price)
    policy = policy_iteration(mdp, tolerance=1e-6).policy
    sizes = model.sizes[chosen[policy]].reshape(len(model.edges), -1)
    return np.maximum.accumulate(sizes[:, 0]), np.maximum.accumulate(sizes[:, -1])


# What tuning tries for `mdp`: the price in the learned MDP, its window, and the backlog term.

_SIZES = 32
_SYNC = KEDALearned.sync_period
_WINDOWS = 120, 180, 600
_WAITS = 0, 30, 90, 270, 570
# Of a late request, in the server-seconds that a request's work takes.
_PRICES = 0.5, 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 22, 32, 50, 100, 300, 1000, 10_000


def learned_space(scenario: Scenario, farm: Farm, static: int, target: Target) -> Space:
    """From the tuning part's `scenario`. `static` servers meet the target."""
    late, setup = lateness(scenario, farm, target, _SIZES), scenario.setup.mean
    service_time = max(float(f"{scenario.works.mean():.4g}"), 1e-9)
    delay = scenario.cluster.metric_delay if scenario.cluster else 0.0
    age = math.ceil(_SYNC if delay is None else delay)

    @functools.cache
    def model(window: int) -> Learned:
        return learn(late, service_time * _rates(scenario, late, window), farm.slots, setup + age)

    @functools.cache
    def solved(window: int, price: float) -> dict[str, Any]:
        learned = model(window)
        with listening(lambda _: None):
            fewest, most = band(learned, setup, price * service_time / farm.slots)
        top = float(f"{learned.top:.4g}")
        # An unseen load gets the highest one's share of spare slots, but at most as many again.
        share = np.clip(fewest[-1] * farm.slots / max(top, 1e-9), 1, 2)
        beyond = {"top": top, "growth": float(f"{share / farm.slots:.3g}")}
        return {"loads": learned.edges, "fewest": fewest, "most": most, **beyond}

    def build(price: float, window: int, backlog: float, wait: int, **others: Any) -> KEDALearned:
        return KEDALearned(
            service_time=service_time,
            window=window,
            backlog=backlog / farm.slots,
            count_age=age,
            # Until the query has seen a rise of the replicas, it would take the rise back.
            down_window=min(age + 2 * _SYNC + wait, 3600),
            **solved(window, price),
            **others,
        )

    ladders: dict[str, Any] = {
        "price": _PRICES,
        "window": rate_windows(scenario, _WINDOWS),
        "backlog": BACKLOGS,
        "slack": [0, 1, 2, 3, 5, 8],
        "wait": _WAITS,
        "min_replicas": range(1, static + 1),
    }
    # A backlog should be gone in about the time that a new replica takes to come.
    backlog = min(service_time / max(setup, target.seconds), 0.4)
    usual = {"price": 4, "window": 180, "backlog": backlog, "slack": 3, "wait": 0}
    starts = [usual | {"min_replicas": 1}, *({"price": price} for price in (1.4, 11, 100))]
    return Space(build, ladders, [*starts, {"price": 0, "backlog": 0, "min_replicas": static}])


def _rates(scenario: Scenario, late: Lateness, window: int) -> Floats:
    """What the query would read at each tick's start. NaN marks those with too little past."""
    ends, span = late.tick * np.arange(len(late.table)), window - _SYNC
    counts = np.searchsorted(scenario.arrivals, ends) - np.searchsorted(
        scenario.arrivals, ends - span
    )
    if ends[-1] < span:
        return np.full(len(ends), len(scenario.arrivals) / scenario.end)
    return np.where(ends < span, np.nan, counts / span)
