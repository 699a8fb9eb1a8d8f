"""Whether a policy can be trusted to meet the target, from replays of the tuning part.

A replay's *loss* is 1 where it just meets a limit: for p95 it is the share of requests over the
limit divided by 5%, and for a mean it is the mean divided by the limit. With every server on there
is some loss already, and the rest of the way to 1 is the room. A policy's *risk* is the share of
that room which it uses, in its worst replay. It passes with a risk of at most 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._planning._replay import Bench
from mdpfarm._planning._target import Target
from mdpfarm._planning._traffic import within
from mdpfarm._policies import Policy, Static
from mdpfarm._simulation import ARRIVED
from mdpfarm._support import Floats

_BLOCKS = 12
# Where even all the servers leave less room than this, a policy must come this close to them.
_LEAST_ROOM = 0.03
# A start that is called off is charged this share of a setup, on top of the time that it ran.
_CANCELLING = 0.5


class Score(NamedTuple):
    """A risk, and the server-seconds at the trace's own load with a charge for cancelled starts."""

    risk: float
    cost: float

    @property
    def passes(self) -> bool:
        """Whether it stays within the room."""
        return self.risk <= 1 + 1e-9


class Check:
    """One replay, perhaps in several stretches, and the limit that it must meet.

    It must do so by `errors` standard errors. Those come from the differences between blocks of
    time, so they are large where the late requests come in a few episodes, which is when other
    traffic is likeliest to turn out worse. A static size may have its own `static_errors`. An
    `exact` check allows no loss over 1 if any can pass.
    """

    def __init__(
        self,
        benches: Sequence[Bench],
        farm: Farm,
        limit: Target,
        *,
        errors: float = 0.0,
        static_errors: float | None = None,
        exact: bool = False,
    ) -> None:
        self._benches, self._farm, self._limit, self._errors = benches, farm, limit, errors
        self._static_errors = errors if static_errors is None else static_errors
        self._floor = self._losses(Static(farm.servers), farm)[0]
        floor = float(self._floor.sum())
        least = 1e-9 if exact and floor <= 1 else _LEAST_ROOM * max(floor, 1)
        self._room = max(1 - floor, least)

    def score(self, policy: Policy, farm: Farm | None = None) -> Score:
        """Replay the policy, perhaps on a farm of its own."""
        losses, cost = self._losses(policy, farm or self._farm)
        added = losses - self._floor
        error = math.sqrt(len(added) * float(added.var(ddof=1)))
        errors = self._static_errors if isinstance(policy, Static) else self._errors
        return Score(max(float(added.sum()) + errors * error, 0.0) / self._room, cost)

    def _losses(self, policy: Policy, farm: Farm) -> tuple[Floats, float]:
        """Each block's part of the loss, and the cost."""
        blocks, percentile = max(_BLOCKS // len(self._benches), 1), self._limit.percentile
        sums, requests, cost = [], 0, 0.0
        for bench in self._benches:
            assert bench.start
            passage = within(bench, farm).run(farm, policy, begin := bench.start.until)
            arrived, took = passage.departures[:, ARRIVED], passage.departures[:, passage.limited]
            requests += len(bench.arrivals) - len(bench.until(begin).arrivals)
            if percentile is not None:
                arrived = arrived[took > self._limit.seconds]
            block = np.ceil((arrived - begin) * (blocks / (bench.end - begin))).clip(0, blocks)
            weights = took if percentile is None else None
            sums.append(np.bincount(block.astype(int), weights, blocks + 1)[1:])
            cost += passage.server_seconds + _CANCELLING * passage.cancelled * bench.setup.mean
        allowed = self._limit.seconds * requests
        if percentile is not None:  # One fewer, since a percentile lies between two requests.
            allowed = (1 - percentile / 100) * (requests - 1)
        return np.concatenate(sums) / max(allowed, 1e-9), cost


class Validation(NamedTuple):
    """Checks at the trace's own load, which give the cost, and under more work."""

    usual: Sequence[Check]
    heavy: Sequence[Check]

    def score(self, policy: Policy, hopeless: Score, farm: Farm | None = None) -> Score:
        """The worst risk and the mean cost, stopping early once either passes `hopeless`."""
        risk, costs = 0.0, []
        for check in self.usual[0], *self.heavy, *self.usual[1:]:
            found = check.score(policy, farm)
            risk = max(risk, found.risk)
            costs += [found.cost] * (check in self.usual)
            if risk > hopeless.risk + 1e-9 or costs[0] > hopeless.cost:
                break
        return Score(risk, sum(costs) / len(costs))
