"""A clocked optimum, read place by place: its law, its decisions and what each is worth."""

import functools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._choices import choices_of_answer, choices_of_rules
from mdpfarm._engines._clocked._lines import likely_columns
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._search import Found
from mdpfarm._engines._clocked._stage import backwards, worth
from mdpfarm._engines._clocked._timetable import Day
from mdpfarm._engines._interface import Answer, Settings
from mdpfarm._policies import clock_rules
from mdpfarm._support import Floats, Indices, Ints
from mdpfarm._theorems import Choices, ClockChoices


class Place(NamedTuple):
    """The solved states at one place in the cycle. Both tables are sorted."""

    states: Ints  # rows (on, due_1, ..., due_{n-1})
    jobs: Ints  # consecutive numbers
    decisions: Ints  # rows (keep_on, keep_1, ..., keep_{n-1}, start)
    chosen: Indices  # by [state, jobs]: a row of `decisions`
    law: Floats  # by [state, jobs], just before the decision; it sums to 1
    likely: int  # The first so many of `jobs` hold all but 1e-9 of the law.


@dataclass(frozen=True, kw_only=True, eq=False)
class ClockedAnswer(Answer):
    """An optimum on a clock."""

    problem: Problem

    @property
    @abstractmethod
    def places(self) -> list[Place]:
        """One for each tick of the cycle."""

    def choices(self) -> Iterator[Choices]:
        return iter(())

    def likeliest(self, count: int) -> list[tuple[tuple[int, ...], float]]:
        on = np.argsort(-self.servers_on)[:count]
        return [((0, int(i), 0, 0), float(self.servers_on[i])) for i in on if self.servers_on[i]]


@dataclass(frozen=True, kw_only=True, eq=False)
class TimetableAnswer(ClockedAnswer):
    """With one fleet and one decision at each place."""

    day: Day

    @functools.cached_property
    def places(self) -> list[Place]:
        places = []
        for fleet, decision, (first, chances) in zip(*self.day[:3], strict=True):
            jobs, law = first + np.arange(len(chances)), chances[None]
            chosen = np.broadcast_to(np.intp(0), law.shape)
            places.append(
                Place(fleet[None], jobs, decision[None], chosen, law, likely_columns(law))
            )
        return places

    def clock_choices(self) -> Iterator[ClockChoices]:
        rules = clock_rules(self.policy, self.problem.farm)
        for at, place in enumerate(self.places):
            yield choices_of_rules(rules, at, place.states, place.law, int(place.jobs[0]))


@dataclass(frozen=True, kw_only=True, eq=False)
class BandAnswer(ClockedAnswer):
    """With the values that the policy was read from."""

    settings: Settings
    found: Found

    @functools.cached_property
    def places(self) -> list[Place]:
        _, solved, run = self.found
        return [
            Place(stage.states, stage.jobs, stage.decisions, chosen, law, likely_columns(law))
            for stage, chosen, law in zip(solved.stages, solved.choices, run.laws, strict=True)
        ]

    @property
    def tie(self) -> float:
        """Decisions whose worths differ by less than this are equally good."""
        low, high = self.found.solved.bounds
        return max(1e-9 * high * self.problem.tick, 10 * (high - low) * self.problem.cycle)

    def worths(self) -> Iterator[tuple[int, Floats]]:
        """Each place, from the last back, with its decisions' values by [decision, jobs].

        Less is better; only differences count. A state may take the decisions that keep no more
        than it has (without cancelling, exactly its setups).
        """
        solved = self.found.solved
        steps, worths = backwards(solved.stages, solved.values, 0.0), np.zeros(0)
        for place, (ahead, _, _) in zip(range(len(solved.stages))[::-1], steps, strict=True):
            worths = worths if ahead is None else worth(solved.stages[place], ahead)
            yield place, worths

    def clock_choices(self) -> Iterator[ClockChoices]:
        return choices_of_answer(self)
