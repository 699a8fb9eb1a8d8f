"""What `solve` returns."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mdpfarm._engines import Answer
from mdpfarm._model import Farm, Metrics, Prices, beta_meaning, features, setup_ticks
from mdpfarm._policies import Clocked, Line, Table, Thresholds, clock_decisions, clock_rules
from mdpfarm._support import Columns, Tabular, report
from mdpfarm._theorems import Theorems, judge, judge_on_clock, unbent


@dataclass(frozen=True)
class Slice(Tabular):
    """Where the optimum first starts and stops servers, with the rest of the state fixed.

    `turn_on` and `turn_off` are as in `Solution`. With a sleep state and i servers on, sleepers are
    woken from `wake[i]` jobs up, and at `sleep[i]` jobs or fewer a server that stops goes to sleep.
    """

    phase: int
    starting: int
    asleep: int
    turn_on: list[int | None]
    turn_off: list[int]
    wake: list[int | None] | None = None
    sleep: list[int] | None = None

    def _frame(self) -> Columns:
        sleeping = {"wake": self.wake, "sleep": self.sleep} if self.wake else {}
        return {
            "servers_on": range(len(self.turn_on) + 1),
            "turn_on": [*self.turn_on, None],
            "turn_off": [None, *self.turn_off],
            **sleeping,
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Tabular):
    """An optimal policy that met its tolerance: a solver that doesn't converge raises instead.

    `cost_bounds` enclose the optimal cost. If `max_jobs` was given, they and the metrics are
    those of the cut-off queue, which is full for the share `edge_mass` of the time, and `warnings`
    says whether that changed the answer. `cut_off_effect` is the cost over that of a roomier queue,
    less 1.

    With phases, a sleep state or no cancelling, `policy` is a `Table`. Then `slices` has thresholds
    for each value of the further state, and `turn_on` and `turn_off` are those of the first.

    On a farm with a tick, `policy` is `Clocked`, and its thresholds are those at the start of the
    cycle with no setups running. A large farm is solved on a band of states, or by a timetable.
    Then `certified` is false, and `cost_bounds` run from a proven lower bound to the policy's own
    cost. No policy costs less than `any_clock_bound`, however often it decides.
    """

    farm: Farm
    beta: float
    switch_cost: float
    method: str
    cost: float
    cost_bounds: tuple[float, float]
    policy: Thresholds | Table | Clocked = field(repr=False)
    metrics: Metrics
    iterations: int
    max_jobs: int | None
    edge_mass: float | None
    cut_off_effect: float | None
    warnings: tuple[str, ...]
    _evidence: Answer = field(repr=False)
    certified: bool = True
    any_clock_bound: float | None = None

    _headline = (
        "cost metrics.mean_response_time metrics.mean_power beta farm.servers method certified"
    )

    @property
    def tick(self) -> float | None:
        """The time between decisions, or None if they can fall at any time."""
        return self.farm.tick

    @property
    def turn_on(self) -> list[int | None]:
        """With i servers on, setups run from `turn_on[i]` jobs up. Only a cut-off gives None."""
        return self.slices[0].turn_on

    @property
    def turn_off(self) -> list[int]:
        """The m-th server turns off at `turn_off[m - 1]` jobs or fewer; -1 is never."""
        return self.slices[0].turn_off

    @functools.cached_property
    def slices(self) -> tuple[Slice, ...]:
        """The first thresholds of each (phase, starting, asleep). A plain farm has one."""
        if isinstance(self.policy, Thresholds):
            on = [entry if isinstance(entry, int) else None for entry in self.policy.turn_on]
            return (Slice(0, 0, 0, on, list(self.policy.turn_off)),)
        if isinstance(self.policy, Clocked):
            return (_clocked_slice(self.policy, self.farm, self.max_jobs or 0),)
        by_slice: dict[tuple[int, int, int], list[Line]] = {}
        for line in map(Line._make, self.policy.lines):
            by_slice.setdefault((line.phase, line.starting, line.asleep), []).append(line)
        sleeps = bool(self.farm.sleep_wake_rate)
        return tuple(_slice(by_slice[key], sleeps) for key in sorted(by_slice))

    @property
    def servers_on(self) -> list[float]:
        """The share of time with 0, 1, ..., C servers on."""
        return [float(share) for share in self._evidence.servers_on]

    @functools.cached_property
    def theorems(self) -> Theorems:
        """The verdicts on the three theorems, worked out when first asked for."""
        report("Checking the theorems")
        if (on_clock := self._evidence.clock_choices()) is not None:
            return judge_on_clock(on_clock, self.farm.slots)
        answer, reference = self._evidence, self._evidence.reference_choices()
        return judge(
            answer.doubtful_choices(),
            None if reference is None else unbent(answer.choices(), reference),
            cheap_idling=idling_is_cheap(self.farm, self.beta),
            plain=not features(self.farm),
        )

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm solve`."""
        return {
            "farm": self.farm.to_dict(),
            "beta": self.beta,
            "switch_cost": self.switch_cost,
            "method": self.method,
            "iterations": self.iterations,
            "cost": self.cost,
            "cost_bounds": list(self.cost_bounds),
            "certified": self.certified,
            "any_clock_bound": self.any_clock_bound,
            "tick": self.tick,
            "metrics": self.metrics.to_dict(),
            "turn_on": self.turn_on,
            "turn_off": self.turn_off,
            "theorems": self.theorems.to_dict(),
            "max_jobs": self.max_jobs,
            "edge_mass": self.edge_mass,
            "cut_off_effect": self.cut_off_effect,
            "warnings": list(self.warnings),
            **({"slices": list(map(dataclasses.asdict, self.slices))} if self.slices[1:] else {}),
        }

    def _frame(self) -> Columns:
        return self.policy._frame()

    def _legend(self) -> str:
        return self.policy._legend()

    def _note(self) -> str:
        return beta_meaning(self.beta)


def solution_from(farm: Farm, prices: Prices, method: str, answer: Answer) -> Solution:
    """An engine's answer, in the user's units."""
    time_unit, (max_jobs, edge_mass, effect) = 1 / farm.service_rate, answer.cut_off or (None,) * 3
    return Solution(
        farm=farm,
        beta=prices.beta,
        switch_cost=prices.switch_cost,
        method=method,
        cost=answer.gain * time_unit,
        cost_bounds=(answer.bounds[0] * time_unit, answer.bounds[1] * time_unit),
        policy=answer.policy,
        metrics=answer.metrics,
        iterations=answer.iterations,
        max_jobs=max_jobs,
        edge_mass=edge_mass,
        cut_off_effect=effect,
        warnings=answer.warnings,
        _evidence=answer,
        certified=answer.certified,
        any_clock_bound=answer.any_clock_bound and answer.any_clock_bound * time_unit,
    )


def _clocked_slice(policy: Clocked, farm: Farm, max_jobs: int) -> Slice:
    """The thresholds at place 0, with no setups running."""
    rules, jobs = clock_rules(policy, farm), np.arange(max_jobs + 2)
    fleet, turn_off = np.zeros(setup_ticks(farm) + 1, np.int64), []
    turn_on: list[int | None] = []
    for on in range(farm.servers + 1):
        fleet[0] = on
        decisions = clock_decisions(rules, 0, fleet, jobs)
        starts = jobs[decisions.sum(1) > on]
        turn_on.append(int(starts[0]) if len(starts) else None)
        turn_off.append(int(jobs[decisions[:, 0] < on].max(initial=-1)))
    return Slice(0, 0, 0, turn_on[:-1], turn_off[1:])


def _slice(lines: list[Line], sleeps: bool) -> Slice:
    """The thresholds in a table's lines for one (phase, starting, asleep)."""
    rows = [list(row) for _, row in itertools.groupby(lines, lambda line: line.on)]

    def first(acts: Callable[[Line], bool]) -> list[int | None]:
        return [next((a.jobs for a in row if a.keep_on == a.on and acts(a)), None) for row in rows]

    def last(acts: Callable[[Line], bool]) -> list[int]:
        pairs = map(itertools.pairwise, rows)
        return [max((b.jobs - 1 for a, b in row if acts(a)), default=-1) for row in pairs]

    return Slice(
        lines[0].phase,
        lines[0].starting,
        lines[0].asleep,
        first(lambda line: line.setups > line.starting)[:-1],
        last(lambda line: line.keep_on < line.on)[1:],
        first(lambda line: line.waking > 0) if sleeps else None,
        last(lambda line: line.keep_asleep > line.asleep) if sleeps else None,
    )


def idling_is_cheap(farm: Farm, beta: float) -> bool:
    """The hypothesis of Theorem 2: an idle server costs less than a waiting job."""
    return beta * farm.arrival_rate * farm.idle_power < 1
