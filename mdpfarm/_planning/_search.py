"""Choosing a candidate's settings: a seeded search, and the replays that validate each setting."""

import heapq
import math
import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._autoscalers import Space
from mdpfarm._model import Farm
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._target import Target
from mdpfarm._planning._traffic import within
from mdpfarm._policies import Policy, Static
from mdpfarm._simulation import ARRIVED
from mdpfarm._support import Floats

# Whether a policy can be trusted to meet the target, from replays of the tuning part.
#
# A replay's *loss* is 1 where it just meets a limit: for p95 it is the share of requests over the
# limit divided by 5%, and for a mean it is the mean divided by the limit. With every server on
# there is some loss already, and the rest of the way to 1 is the room. A policy's *risk* is the
# share of that room which it uses, in its worst replay. It passes with a risk of at most 1.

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
        scenarios: Sequence[Scenario],
        farm: Farm,
        limit: Target,
        *,
        errors: float = 0.0,
        static_errors: float | None = None,
        exact: bool = False,
    ) -> None:
        self._scenarios, self._farm, self._limit, self._errors = scenarios, farm, limit, errors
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
        blocks, percentile = max(_BLOCKS // len(self._scenarios), 1), self._limit.percentile
        sums, requests, cost = [], 0, 0.0
        for scenario in self._scenarios:
            assert scenario.start
            passage = within(scenario, farm).run(farm, policy, begin := scenario.start.until)
            arrived, took = passage.departures[:, ARRIVED], passage.departures[:, passage.limited]
            requests += len(scenario.arrivals) - len(scenario.until(begin).arrivals)
            if percentile is not None:
                arrived = arrived[took > self._limit.seconds]
            block = np.ceil((arrived - begin) * (blocks / (scenario.end - begin))).clip(0, blocks)
            weights = took if percentile is None else None
            sums.append(np.bincount(block.astype(int), weights, blocks + 1)[1:])
            cost += passage.server_seconds + _CANCELLING * passage.cancelled * scenario.setup.mean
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


# A seeded search over settings that each take one of a few ordered values.
#
# A replay's result jumps about as a setting moves, and the best settings lie on the edge of those
# that miss the target. Descent along one setting at a time stalls there. So this keeps changing a
# few values at once in the best settings found, and in the cheap ones that only just miss.
#
# The best of many settings on one replay is partly lucky. So a quick *screen* only proposes, and a
# setting wins by passing *validation* on other replays. That also shows how much risk on the
# screen is really enough to fail, and the search goes on with that *bar*.

Setting = dict[str, Any]
# A policy's score, which may be cut short once it passes the given one.
Scorer = Callable[[Policy, Score], Score]
_Point = tuple[int, ...]

FAILING = Score(1.0, math.inf)
_EXPLORING = 0.15
_PARENTS = 5
# The weights of a miss, in the rankings that parents are drawn from.
_PENALTIES = 0.03, 0.15, 1e9
# Added to risks before they are divided, since small ones are mostly chance.
_SMALL = 0.2
_LONGEST_LINE, _LEAST_GAIN = 4, 0.003


class Found(NamedTuple):
    """The best setting, its policy and its score in validation, and how many were tried."""

    setting: Setting
    policy: Policy
    score: Score
    trials: int


def search(
    space: Space, screen: Scorer, validation: Scorer, trials: int, validations: int
) -> Found:
    """Screen about `trials` settings, validate `validations` of them, and refine the winner.

    Values that the space's starts leave out are those of the first. The result goes back towards
    those as far as that costs nothing, so that it shows only the changes that matter.
    """
    state = _Search(space, screen, validation)
    state.explore(round(_EXPLORING * trials))
    for share in 0.6, 1.0:
        state.refine(round(share * trials))
        state.validate(math.ceil(validations / 2))
    state.retreat()
    state.descend(min(validations - 1, 4))
    return state.found(state.plainer(state.best()))


def _bar(seen: Score, real: Score) -> float:
    """The risk on the screen that goes with a risk of 1 in validation, judging by one setting."""
    return (seen.risk + _SMALL) * (1 + _SMALL) / (real.risk + _SMALL) - _SMALL


class _Search:
    def __init__(self, space: Space, screen: Scorer, validation: Scorer) -> None:
        self._space, self._screen, self._validation = space, screen, validation
        self._sizes = [len(ladder) for ladder in space.ladders.values()]
        self._rng, self._bar = random.Random(0), 1.0
        self._screened: dict[_Point, Score] = {}
        # Settings that do the same would crowd out the rest, so the first stands for them all.
        self._distinct: dict[Score, _Point] = {}
        self._validated: dict[_Point, Score] = {}
        self._starts = [self._nearest(space.starts[0] | one) for one in space.starts]
        for point in self._starts:
            self._try(point)

    def explore(self, count: int) -> None:
        """Screen settings drawn at random."""
        for _ in range(count):
            self._try(tuple(self._rng.randrange(size) for size in self._sizes))

    def refine(self, total: int) -> None:
        """Screen changes to the best settings, until `total` have been tried."""
        rng, sizes = self._rng, self._sizes
        for _ in range(5 * total):
            if len(self._screened) >= total:
                break
            parents = self._leaders(rng.choice(_PENALTIES))
            child = list(self._distinct[parents[int(len(parents) * rng.random() ** 2)]])
            for k in rng.sample(range(len(sizes)), min(rng.randint(1, 3), len(sizes))):
                step = rng.choice((-1, 1)) * round((1 + sizes[k] / 3) ** rng.random() ** 2)
                child[k] = min(max(child[k] + step, 0), sizes[k] - 1)
            self._try(tuple(child))

    def validate(self, most: int) -> None:
        """Validate the cheapest settings under the bar, and move the bar by what each shows."""
        for _ in range(most):
            waiting = [one for one in self._waiting() if one.risk <= self._bar]
            if not waiting:
                return
            seen = min(waiting, key=lambda one: one.cost)
            real = self._validation_score(self._distinct[seen])
            bar = _bar(seen, real)
            self._bar = max(bar if real.passes else min(bar, 0.9 * seen.risk), seen.risk / 3)

    def retreat(self) -> None:
        """If none has passed, validate ever safer settings."""
        for _ in range(4):
            if self._validated and self._validated[self.best()].passes:
                return
            if not (waiting := self._waiting()):
                return
            self._bar = max(self._bar / 2, min(waiting).risk)
            self.validate(1)

    def descend(self, most: int) -> None:
        """Move one value at a time, while that passes and is cheaper.

        The screen errs alike for settings that are alike, so here the bar is the best one's own.
        """
        for _ in range(most):
            seen, real = self._screened[best := self.best()], self._validated[best]
            if not real.passes:
                return
            self._bar = _bar(seen, real)
            lines = (self._line(best, k, way) for k in range(len(best)) for way in (-1, 1))
            moves = [point for line in lines for point in line]
            if not moves:
                return
            move = min(moves, key=lambda point: self._screened[point].cost)
            if self._screened[move].cost > seen.cost * (1 - _LEAST_GAIN):
                return
            self._validation_score(move)

    def _line(self, point: _Point, k: int, way: int) -> list[_Point]:
        """Steps in value `k`, each cheaper than the last, up to the bar or a failed validation."""
        line: list[_Point] = []
        cost = self._screened[point].cost
        for at in range(point[k] + way, -1 if way < 0 else self._sizes[k], way)[:_LONGEST_LINE]:
            found = self._try(other := (*point[:k], at, *point[k + 1 :]))
            if other in self._validated:
                del line[math.ceil(len(line) / 2) :]
            if other in self._validated or found.risk > self._bar or found.cost >= cost:
                break
            cost = found.cost
            line.append(other)
        return line

    def best(self) -> _Point:
        """The cheapest that passed validation, or else the one that came closest."""
        scores = self._validated
        return min(scores, key=lambda point: (max(scores[point].risk, 1), scores[point].cost))

    def plainer(self, best: _Point) -> _Point:
        """With each value back at the first start's, if that is no worse."""
        point, seen, real = best, self._screened[best], self._validated[best]
        for k, usual in enumerate(self._starts[0]):
            found = self._try(other := (*point[:k], usual, *point[k + 1 :]))
            if found.risk <= seen.risk and found.cost <= seen.cost:
                point = other
        again = self._validation_score(point)
        return point if again.passes and again.cost <= real.cost * 1.002 else best

    def found(self, point: _Point) -> Found:
        """The result, for a point that was validated."""
        setting, tried = self._setting(point), len(self._screened)
        return Found(setting, self._space.build(**setting), self._validated[point], tried)

    def _waiting(self) -> list[Score]:
        """The screen's scores of settings that might yet beat all that have passed."""
        passed = [self._screened[at].cost for at, one in self._validated.items() if one.passes]
        price = min(passed, default=math.inf)
        return [
            one
            for one, point in self._distinct.items()
            if point not in self._validated and one.cost < price
        ]

    def _leaders(self, penalty: float) -> list[Score]:
        def merit(one: Score) -> float:
            miss = math.log(max((one.risk + _SMALL) / (self._bar + _SMALL), 1))
            return (one.cost + 1) * (1 + penalty * miss)

        return heapq.nsmallest(_PARENTS, self._distinct, key=merit)

    def _try(self, point: _Point) -> Score:
        if point not in self._screened:
            safe = (one.cost for one in self._distinct if one.risk <= self._bar)
            hopeless = Score(2 * self._bar + 1, 1.3 * min(safe, default=math.inf))
            found = self._screen(self._space.build(**self._setting(point)), hopeless)
            self._screened[point] = found
            self._distinct.setdefault(found, point)
        return self._screened[point]

    def _validation_score(self, point: _Point) -> Score:
        if point not in self._validated:
            self._validated[point] = self._validation(
                self._space.build(**self._setting(point)), FAILING
            )
        return self._validated[point]

    def _setting(self, point: _Point) -> Setting:
        ladders = self._space.ladders.items()
        return {name: ladder[at] for (name, ladder), at in zip(ladders, point, strict=True)}

    def _nearest(self, setting: Setting) -> _Point:
        return tuple(
            min(range(len(ladder)), key=lambda at: abs(ladder[at] - setting[name]))
            for name, ladder in self._space.ladders.items()
        )
