"""Measuring the tuned candidates on both parts. Nothing here feeds back into a choice."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._planning._replay import Passage, Scenario, Timeline
from mdpfarm._planning._results import Candidate, Measure, Part
from mdpfarm._planning._target import Target
from mdpfarm._planning._traffic import slower, within
from mdpfarm._planning._tuner import Choice
from mdpfarm._simulation import ARRIVED, RESPONSE
from mdpfarm._support import Floats, report


class HeldOutEvaluation(NamedTuple):
    """`scenarios` are versions of the whole trace. The first gives the figures, and all the ranges.

    Only the tuning part must beat the target by the margin.
    """

    scenarios: Sequence[Scenario]
    farm: Farm
    first: Part
    rest: Part
    target: Target
    margin: float
    price: float | None

    def candidates(self, choices: Sequence[Choice], pool: Executor) -> list[Candidate]:
        """In the same order."""
        found = []
        for one in pool.map(self._candidate, choices):
            report(f"Measuring {one.name}")
            found.append(one)
        return found

    def _candidate(self, choice: Choice) -> Candidate:
        file, farm = choice.file, choice.farm or self.farm
        scenario, *others = (within(one, farm) for one in self.scenarios)
        stressed = file or choice.name == "current"
        others = others if stressed or choice.name.endswith("-default") else []
        after = scenario.run(farm, choice.policy, self.rest.start, timeline=True)
        assert after.timeline
        assert scenario.cluster
        held_out = [self._measure(after, self.rest), *(self._later(x, choice) for x in others)]
        scattered = scenario._replace(cluster=scenario.cluster._replace(routing="random"))
        return Candidate(
            name=choice.name,
            policy=choice.policy,
            farm=farm,
            trials=choice.trials,
            tuning=self._earlier(scenario, choice),
            held_out=_with_ranges(held_out),
            timeline=after.timeline,
            values=self._values(after, after.timeline),
            deployable=file is not None,
            file=file,
            under_random=self._later(scattered, choice) if file else None,
            under_slower=self._later(slower(scenario), choice) if stressed else None,
            robust=choice.score.passes,
        )

    def _earlier(self, scenario: Scenario, choice: Choice) -> Measure:
        farm = choice.farm or self.farm
        passage = scenario.until(self.first.end).run(farm, choice.policy, self.first.start)
        return self._measure(passage, self.first, 1 - self.margin)

    def _later(self, scenario: Scenario, choice: Choice) -> Measure:
        passage = scenario.run(choice.farm or self.farm, choice.policy, self.rest.start)
        return self._measure(passage, self.rest)

    def _values(self, passage: Passage, timeline: Timeline) -> Floats:
        """The target's statistic in every ten of the timeline's stretches."""
        count = len(timeline.jobs) // 10
        places = passage.departures[:, ARRIVED] * (count / timeline.edges[-1])
        places = np.minimum(places, count - 1).astype(np.uint8)
        took = passage.departures[:, passage.limited][np.argsort(places, kind="stable")]
        groups = np.split(took, np.bincount(places, minlength=count).cumsum()[:-1])
        return np.array([self.target.of(group) if len(group) else np.nan for group in groups])

    def _measure(self, passage: Passage, part: Part, room: float = 1.0) -> Measure:
        responses, used = passage.responses(part.start, RESPONSE), passage.server_seconds
        shares = sorted({50.0, 95.0, 99.0, self.target.percentile or 50.0})
        mean = float(responses.mean())
        responses.sort()  # NumPy sorts faster than it selects several ranks.
        ranks = np.array(shares) / 100 * (len(responses) - 1)
        low, high = responses[np.floor(ranks).astype(int)], responses[np.ceil(ranks).astype(int)]
        percentiles = dict(zip(shares, (low + (high - low) * (ranks % 1)).tolist(), strict=True))
        value = mean if self.target.percentile is None else percentiles[self.target.percentile]
        if self.target.waiting:
            value = self.target.of(passage.responses(part.start))
        return Measure(
            server_seconds=used,
            mean_servers=used / part.seconds,
            starts=passage.starts,
            cancelled=passage.cancelled,
            mean_response_time=mean,
            percentiles=percentiles,
            value=value,
            meets_target=value <= room * self.target.seconds * (1 + 1e-9),
            cost=self.price and self.price * used / 3600,
            value_interval=(value, value),
            server_seconds_interval=(used, used),
        )


def _with_ranges(versions: Sequence[Measure]) -> Measure:
    values, used = [one.value for one in versions], [one.server_seconds for one in versions]
    return dataclasses.replace(
        versions[0],
        value_interval=(min(values), max(values)),
        server_seconds_interval=(min(used), max(used)),
    )
