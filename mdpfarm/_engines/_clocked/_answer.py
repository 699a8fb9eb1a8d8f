"""A clocked optimum, read place by place: its law, its decisions and what each is worth.

The theorem checks get the acceptable decisions in the states that a policy visits. A *decision* is
the fleet that runs during the tick: (keep_on, keep_1, ..., keep_{n-1}, start).
"""

import functools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._evaluate import clocked_law
from mdpfarm._engines._clocked._lines import likely_columns, policy_of
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._search import Found, Search
from mdpfarm._engines._clocked._stage import backwards, worth
from mdpfarm._engines._clocked._timetable import Day
from mdpfarm._engines._interface import Answer, Settings
from mdpfarm._model import Farm, most_starting
from mdpfarm._policies import ClockRules, Policy, clock_decisions, clock_rules
from mdpfarm._support import Flags, Floats, Indices, Ints, kernel
from mdpfarm._theorems import Choices, ClockChoices

# States with less than this share of the ticks at their place aren't judged. The band and the
# cut-off are only made wide enough for the cost, so they can bend the decisions of rarer states.
_VISITED = 1e-6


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
            yield _choices_of_rules(rules, at, place.states, place.law, int(place.jobs[0]))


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
        """Every decision that ties with a state's best, at each place."""
        farm, uncut = self.problem.farm, _uncut(self)
        for at, values in self.worths():
            place = self.places[at]
            rows, columns, judged = _visited(place.law)
            fleets, jobs, chosen = (
                place.states[rows],
                place.jobs[columns],
                place.chosen[rows, columns],
            )
            bent = _on_edge(self, at, place)[chosen]
            if uncut is not None:
                bent |= (_decided(uncut, at, fleets, jobs) != place.decisions[chosen]).any(axis=-1)
            few = slice(np.searchsorted(place.decisions[:, 0], fleets[:, 0].max(), "right"))
            ties = tied(farm, fleets, judged, place.decisions[few], values[few, columns], self.tie)
            yield ClockChoices(at, fleets, jobs, judged, bent & judged, *ties)


class _Limits(NamedTuple):
    servers: int
    most_starting: int
    cancel: bool


def choices_of_policy(farm: Farm, policy: Policy) -> Iterator[ClockChoices]:
    """A given policy's own decisions."""
    rules = clock_rules(policy, farm)
    for at, place in enumerate(clocked_law(farm, policy)):
        yield _choices_of_rules(rules, at, place.fleets[:, :-1], place.law)


def _choices_of_rules(
    rules: ClockRules, at: int, fleets: Ints, law: Floats, first: int = 0
) -> ClockChoices:
    """Those at one place. `law` is by [fleet, jobs - `first`]."""
    rows, columns, judged = _visited(law)
    fleets, jobs = fleets[rows], first + np.arange(columns.start, columns.stop)
    decided = _decided(rules, at, fleets, jobs)
    on, start, setups = decided[..., 0], decided[..., -1], decided[..., 1:].sum(axis=-1)
    one_way = (on == fleets[:, :1]) | (start == 0)
    whole = (start == 0) | (on + setups == rules.servers) | (setups == rules.most_starting)
    ranges = on, on, setups, setups
    return ClockChoices(at, fleets, jobs, judged, judged & False, *ranges, one_way, whole)


def tied(
    farm: Farm, fleets: Ints, judged: Flags, decisions: Ints, worth: Floats, tie: float
) -> tuple[Ints, Ints, Ints, Ints, Flags, Flags]:
    """The last six fields of `ClockChoices`, from sorted decisions and their worth by jobs."""
    # Decisions that differ only in their starts are open to the same fleets.
    firsts = np.flatnonzero(np.append(True, np.diff(decisions[:, :-1], axis=0).any(axis=1)))
    limits, worth = _Limits(farm.servers, most_starting(farm), farm.cancel), worth.copy()
    groups = np.append(firsts, len(decisions)), np.minimum.reduceat(worth, firsts)
    ranges, flags = _ties(limits, fleets, judged, decisions, worth, *groups, tie)
    return ranges[0], ranges[1], ranges[2], ranges[3], flags[0], flags[1]


def _visited(law: Floats) -> tuple[Indices, slice, Flags]:
    """The fleets and the range of jobs that hold every state to be judged, and those states."""
    seen = law >= min(_VISITED, law.max())
    rows, jobs = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
    columns = slice(jobs[0], jobs[-1] + 1)
    return rows, columns, np.ascontiguousarray(seen[rows, columns])


def _decided(rules: ClockRules, place: int, fleets: Ints, jobs: Ints) -> Ints:
    """The decisions by [fleet, jobs]."""
    return np.array([clock_decisions(rules, place, np.append(one, 0), jobs) for one in fleets])


def _on_edge(answer: BandAnswer, at: int, place: Place) -> Flags:
    """The decisions at a limit of the band that isn't a limit of the farm."""
    problem, band = answer.problem, answer.found.band
    levels = place.decisions.cumsum(axis=1)  # the servers on in 0, 1, ..., n ticks
    fewest = band.fewest[(at + np.arange(problem.n + 1)) % problem.places]
    on, total, servers = levels[:, 0], levels[:, -1], problem.farm.servers
    edge = ((levels <= fewest) & (fewest > 0)).any(axis=1)
    edge |= ((on == on.max()) & (on < servers)) | ((total == total.max()) & (total < servers))
    edge |= (total - on >= band.starting) & (band.starting < problem.most_starting)
    return np.asarray(edge)


def _uncut(answer: BandAnswer) -> ClockRules | None:
    """The optimum without the user's own cut-off, if there is one."""
    if answer.settings.max_jobs is None:
        return None
    search = Search(answer.problem, answer.settings._replace(max_jobs=None))
    found = search.optimum(answer.found.run.cost)
    return clock_rules(policy_of(answer.problem, found), answer.problem.farm)


@kernel
def _ties(
    limits: _Limits,
    fleets: Ints,
    judged: Flags,
    decisions: Ints,
    worth: Floats,
    firsts: Ints,
    group_best: Floats,
    tie: float,
) -> tuple[Ints, Flags]:
    """The four ranges and two flags of `ClockChoices`, each stacked."""
    count, width = judged.shape
    ranges, flags = np.zeros((4, count, width), np.int64), np.zeros((2, count, width), np.bool_)
    ranges[0], ranges[2] = limits.servers, limits.servers
    usable, best = np.empty(len(group_best), np.int64), np.empty(width)
    for row in range(count):
        best[:], found = np.inf, 0
        for group in range(len(group_best)):
            if _is_open(limits, fleets[row], decisions[firsts[group]]):
                usable[found], found = group, found + 1
                for k in range(width):
                    best[k] = min(best[k], group_best[group, k])
        for group in usable[:found]:
            for k in range(width):
                if not (judged[row, k] and group_best[group, k] <= best[k] + tie):
                    continue
                for at in range(firsts[group], firsts[group + 1]):
                    if worth[at, k] <= best[k] + tie:
                        _note(
                            limits,
                            fleets[row, 0],
                            decisions[at],
                            ranges[:, row, k],
                            flags[:, row, k],
                        )
    return ranges, flags


@kernel
def _is_open(limits: _Limits, fleet: Ints, decision: Ints) -> bool:
    for due in range(len(fleet)):
        if decision[due] > fleet[due] or (due and not limits.cancel and decision[due] < fleet[due]):
            return False
    return True


@kernel
def _note(limits: _Limits, had: int, decision: Ints, ranges: Ints, flags: Flags) -> None:
    """Add an acceptable decision to those of a state with `had` servers on."""
    on, start, setups = decision[0], decision[-1], decision[1:].sum()
    ranges[0], ranges[1] = min(ranges[0], on), max(ranges[1], on)
    ranges[2], ranges[3] = min(ranges[2], setups), max(ranges[3], setups)
    flags[0] |= on == had or start == 0
    flags[1] |= start == 0 or on + setups == limits.servers or setups == limits.most_starting
