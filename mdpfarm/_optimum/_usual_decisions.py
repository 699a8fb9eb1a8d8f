"""What an optimum on a clock usually does: the digest that summaries and figures show."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpfarm._engines import ClockedAnswer
from mdpfarm._model import Farm
from mdpfarm._optimum._solution import Solution
from mdpfarm._policies import ClockRules, clock_decisions, clock_rules
from mdpfarm._support import Floats, Ints


class FleetDecisions(NamedTuple):
    """One fleet, (on, due_1, ..., due_{n-1}), and the decision at each likely number of jobs."""

    fleet: tuple[int, ...]
    share: float  # of the ticks at its place
    jobs: Ints
    changes: Ints  # what the decision adds to the servers on or starting


@dataclass(frozen=True)
class UsualDecisions:
    """A policy with its long-run law at each place in the cycle."""

    farm: Farm
    rules: ClockRules
    answer: ClockedAnswer

    @functools.cached_property
    def server_laws(self) -> tuple[Floats, Floats]:
        """By [place, servers], the law of the servers on, and on or starting, after a decision."""
        size = self.farm.servers + 1
        on, committed = np.zeros((2, len(self.answer.places), size))
        for at, place in enumerate(self.answer.places):
            shares = np.bincount(place.chosen.ravel(), place.law.ravel(), len(place.decisions))
            on[at] = np.bincount(place.decisions[:, 0], shares, size)
            committed[at] = np.bincount(place.decisions.sum(axis=1), shares, size)
        return on, committed

    def likeliest(self, place: int, count: int) -> list[FleetDecisions]:
        """The likeliest fleets at a place, in order of size."""
        here = self.answer.places[place]
        fleets, shares, likely = here.states, here.law.sum(axis=1), here.jobs[: here.likely]
        usual_decisions = (
            FleetDecisions(
                tuple(fleets[k].tolist()),
                float(shares[k]),
                likely,
                self._decided(place, fleets[k], likely).sum(axis=1) - fleets[k].sum(),
            )
            for k in np.argsort(-shares)[:count]
        )
        return sorted(
            usual_decisions,
            key=lambda fleet_decisions: (sum(fleet_decisions.fleet), fleet_decisions.fleet),
        )

    def _decided(self, place: int, fleet: Ints, jobs: Ints) -> Ints:
        return clock_decisions(self.rules, place, np.append(fleet, 0), jobs)


def usual_decisions_of(solution: Solution) -> UsualDecisions:
    """Those of a solution on a clock."""
    farm, answer = solution.farm, solution._evidence
    assert isinstance(answer, ClockedAnswer)
    return UsualDecisions(farm, clock_rules(solution.policy, farm), answer)


def quantile(laws: Floats, share: float) -> Ints:
    """Along the last axis, the least count at which the law's total reaches `share` of it."""
    totals = np.cumsum(laws, axis=-1)
    return np.asarray((totals >= share * totals[..., -1:]).argmax(axis=-1), np.int64)
