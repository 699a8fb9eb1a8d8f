"""What tuning tries for `mdp`: the price in the learned MDP, its window, and the backlog term."""

import functools
import math
from typing import Any

import numpy as np

from mdpfarm._autoscalers import KEDALearned, Space
from mdpfarm._model import Farm
from mdpfarm._planning._lateness import Lateness, lateness
from mdpfarm._planning._learned_mdp import Learned, band, learn
from mdpfarm._planning._replay import Bench
from mdpfarm._planning._stock_spaces import BACKLOGS, rate_windows
from mdpfarm._planning._target import Target
from mdpfarm._support import Floats, listening

_SIZES = 32
_SYNC = KEDALearned.sync_period
_WINDOWS = 120, 180, 600
_WAITS = 0, 30, 90, 270, 570
# Of a late request, in the server-seconds that a request's work takes.
_PRICES = 0.5, 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 22, 32, 50, 100, 300, 1000, 10_000


def learned_space(bench: Bench, farm: Farm, static: int, target: Target) -> Space:
    """From the tuning part's `bench`. `static` servers meet the target."""
    late, setup = lateness(bench, farm, target, _SIZES), bench.setup.mean
    service_time = max(float(f"{bench.works.mean():.4g}"), 1e-9)
    delay = bench.cluster.metric_delay if bench.cluster else 0.0
    age = math.ceil(_SYNC if delay is None else delay)

    @functools.cache
    def model(window: int) -> Learned:
        return learn(late, service_time * _rates(bench, late, window), farm.slots, setup + age)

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
        "window": rate_windows(bench, _WINDOWS),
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


def _rates(bench: Bench, late: Lateness, window: int) -> Floats:
    """What the query would read at each tick's start. NaN marks those with too little past."""
    ends, span = late.tick * np.arange(len(late.table)), window - _SYNC
    counts = np.searchsorted(bench.arrivals, ends) - np.searchsorted(bench.arrivals, ends - span)
    if ends[-1] < span:
        return np.full(len(ends), len(bench.arrivals) / bench.end)
    return np.where(ends < span, np.nan, counts / span)
