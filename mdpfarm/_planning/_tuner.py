"""Choosing each candidate's settings, and one to recommend, from the tuning part alone."""

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

from mdpfarm._autoscalers import AUTOSCALERS, Space
from mdpfarm._model import Farm
from mdpfarm._planning._current import Current
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._search import FAILING, Check, Found, Score, Validation, search
from mdpfarm._planning._spaces import spaces
from mdpfarm._planning._stock_spaces import shows_days
from mdpfarm._planning._target import Target
from mdpfarm._planning._traffic import (
    SLOWER,
    Traffic,
    effort,
    heavier,
    hurried,
    likely_rise,
    reversed_in_time,
    slower,
    stretches,
)
from mdpfarm._policies import OneAtATime, Policy, Setup, Static
from mdpfarm._support import InputError, named, report

# The candidates that a stock cluster runs from a file, from the simplest.
FILES = {
    "static": "static.yaml",
    "hpa-tuned": "hpa.yaml",
    "keda-tuned": "keda.yaml",
    "knative-tuned": "knative.yaml",
    "forecast": "forecast.yaml",
    "schedule": "schedule.yaml",
    "mdp": "mdp.yaml",
}
_MOST_TRIALS, _FEWEST_TRIALS = 100, 50
# In requests: the work of one search's screens, and of a replay that counts as long.
_SEARCH_EFFORT, _LONG = 2e6, 400_000
_SCREENED_SHARE = 0.15
# Standard errors of room. The best of many settings owes part of its result to luck.
_ERRORS = 2.5
# A gain under this share is within what other traffic of the same kind would change.
_NOISE = 0.02

_Order = Callable[[Scenario], Scenario]


class Choice(NamedTuple):
    """A candidate, its score in validation, and how many settings were tried for it.

    One with a `file` may be recommended. Today's autoscaler has a `farm` with its own maximum.
    """

    name: str
    policy: Policy
    score: Score
    trials: int
    file: str | None = None
    farm: Farm | None = None

    @property
    def merit(self) -> tuple[float, float]:
        """Less is better: those that passed come first, by their cost."""
        return 1.0 if self.score.passes else self.score.risk, self.score.cost


def allowed(only: str | Sequence[str] | None) -> list[str]:
    """The candidates with these files, given as in "hpa,keda". With None, all that have one."""
    if only is None:
        return list(FILES)
    known = {file.removesuffix(".yaml"): name for name, file in FILES.items()}
    words = only if isinstance(only, list | tuple) else str(only).split(",")
    return [named("--only candidate", str(x).removesuffix("-tuned"), known) for x in words or [""]]


class Tuner:
    """Minimises server-seconds among the settings that pass validation.

    That asks for the target less the margin at the trace's own load, and for the target itself at
    a load that is heavier by the share `rise`, each in several versions of the traffic.
    With slower service, the target is stretched by as much as the service is.
    A part of under two days holds few rises, so its heavier versions are also reordered.
    """

    def __init__(
        self, traffic: Traffic, farm: Farm, target: Target, margin: float, pool: Executor
    ) -> None:
        self._traffic, self._target, self._pool = traffic, target, pool
        self._farm = dataclasses.replace(farm, phases=None)
        # A static size is not the best of many, so for Poisson traffic a heavier load will do.
        self._static_errors = _ERRORS if farm.phases else 0.0
        self._strict = dataclasses.replace(target, seconds=target.seconds * (1 - margin))
        self._scenario = traffic.first(0)
        self.rise, self._long = likely_rise(self._scenario), effort(self._scenario) > _LONG
        count = 2 if self._long else 3
        self.versions = 3 if self._long else 5  # for measuring
        report("Preparing the replays")
        usual = pool.map(self._usual, range(count))
        orders: list[_Order | None] = [None] * (count - self._long)
        screened: list[_Order | None] = [None]
        if not shows_days(self._scenario):
            orders, screened = [hurried, None, reversed_in_time], [hurried, None]
        heavy = pool.map(self._heavy, itertools.count(count), orders)
        first = pool.submit(self._usual, 10, 0.25)
        screens = pool.map(self._heavy, itertools.count(11), screened, itertools.repeat(0.75))
        slow, screen = pool.map(self._slow, (8, 9), (None, 0.5))
        self._validation = Validation(list(usual), [*heavy, slow])
        self._screen = Validation([first.result()], [*screens, screen])

    def choices(self, trials: int | None, names: Sequence[str], least: int) -> list[Choice]:
        """The candidates, from the simplest to run, with at `least` so many replicas.

        Only those `names` get a file. Policies that need a controller of the user's own are tried
        only if nothing is ruled out.
        """
        unlimited = not least and set(names) == set(FILES)
        if trials is None:
            screened = effort(self._scenario) * (_SCREENED_SHARE if self._long else 1)
            trials = min(max(round(_SEARCH_EFFORT / screened), _FEWEST_TRIALS), _MOST_TRIALS)
        defaults = [
            self._untuned(f"{kind.family}-default", kind(min_replicas=least) if least else kind())
            for kind in AUTOSCALERS
            if f"{kind.family}-tuned" in names
        ]
        plain = [self._untuned(one.family, one) for one in (Setup(), OneAtATime()) if unlimited]
        size, static = self._static(least)
        searches: dict[str, Future[Found]] = {}
        every = spaces(self._scenario, self._farm, size, self._strict)
        every = {
            name: _at_least(x, least) for name, x in every.items() if unlimited or name in names
        }
        if "static" in names:
            static = static._replace(file=FILES["static"])
        elif not every:
            raise InputError("--only schedule needs 2 days to tune on. Allow another candidate.")
        # A search that follows another goes late, so that no thread need wait for that one.
        for name in sorted(every, key=lambda name: (name not in FILES, bool(every[name].follows))):
            space = every[name]
            leaders = [searches[x] for family in space.follows if (x := f"{family}-tuned") in every]
            searches[name] = self._pool.submit(self._search, name, space, leaders, trials)
        tuned = []
        for name in every:
            report(f"Tuning {name}")
            tuned.append(Choice(name, *searches[name].result()[1:], FILES.get(name)))
        return [static, *(one.result() for one in defaults), *tuned, *(x.result() for x in plain)]

    def today(self, current: Current) -> Choice:
        """The autoscaler in use. Its maximum may be too few for the load, which `Farm` refuses."""
        farm = self._farm
        most = current.most or max(farm.servers, getattr(current.policy, "min_replicas", 0))
        share = 1.0 if most > farm.offered_load else 0.5 * most / farm.offered_load
        farm = dataclasses.replace(farm, servers=most, arrival_rate=share * farm.arrival_rate)
        score = self._validation.score(current.policy, FAILING, farm)
        return Choice("current", current.policy, score, 0, farm=farm)

    def floor(self) -> float:
        """The target's statistic with every server on."""
        scenario = self._scenario
        assert scenario.start
        passage = scenario.run(self._farm, Static(self._farm.servers), scenario.start.until)
        return self._target.of(passage.responses(scenario.start.until))

    def _usual(self, version: int, offset: float | None = None) -> Check:
        scenarios = self._sample(self._traffic.first(version), offset)
        return Check(scenarios, self._farm, self._strict, exact=not version)

    def _heavy(self, version: int, order: _Order | None, offset: float | None = None) -> Check:
        scenario = heavier(self._traffic.first(version), self.rise)
        scenarios = self._sample(order(scenario) if order else scenario, offset)
        return Check(
            scenarios, self._farm, self._target, errors=_ERRORS, static_errors=self._static_errors
        )

    def _slow(self, version: int, offset: float | None) -> Check:
        limit = dataclasses.replace(self._target, seconds=self._target.seconds * (1 + SLOWER))
        return Check(self._sample(slower(self._traffic.first(version)), offset), self._farm, limit)

    def _sample(self, scenario: Scenario, offset: float | None) -> list[Scenario]:
        if offset is None or not self._long:
            return [scenario]
        return stretches(scenario, self._farm, _SCREENED_SHARE, offset)

    def _static(self, least: int) -> tuple[int, Choice]:
        """More servers don't delay requests, so the sizes that are enough are the larger ones."""
        sizes = range(max(int(self._farm.offered_load) + 1, least), self._farm.servers + 1)
        score = functools.cache(lambda size: self._validation.score(Static(size), FAILING))
        reach = 1
        while reach < len(sizes) and not score(sizes[reach - 1]).passes:
            reach *= 2
        last = min(reach, len(sizes)) - 1
        at = bisect.bisect_left(sizes, True, reach // 2, last, key=lambda n: score(n).passes)
        size = sizes[at]
        return size, Choice("static", Static(size), score(size), score.cache_info().currsize)

    def _untuned(self, name: str, policy: Policy) -> Future[Choice]:
        return self._pool.submit(
            lambda: Choice(name, policy, self._validation.score(policy, FAILING), 0)
        )

    def _search(
        self, name: str, space: Space, leaders: Sequence[Future[Found]], trials: int
    ) -> Found:
        """The leaders were submitted earlier, so waiting for them can't block the pool."""
        space = space._replace(starts=[*space.starts, *(one.result().setting for one in leaders)])
        validations = 4 if self._long else 8
        if name not in FILES:
            trials, validations = trials // 6, 1
        elif leaders or name == "mdp":
            trials //= 2
        return search(space, self._screen.score, self._validation.score, trials, validations)


def _at_least(space: Space, least: int) -> Space:
    if not least:
        return space
    floors = [count for count in space.ladders["min_replicas"] if count >= least]
    return space._replace(ladders={**space.ladders, "min_replicas": floors})


def recommended(choices: Sequence[Choice]) -> Choice:
    """The simplest deployable choice whose cost is within the noise of the best one's.

    A default isn't among them, since tuning starts from it and writes the file.
    """
    able = [one for one in choices if one.file]
    risk, cost = min(one.merit for one in able)
    return next(one for one in able if one.merit <= (risk, cost * (1 + _NOISE)))
