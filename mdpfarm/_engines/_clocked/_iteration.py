"""The optimum on given stages, by sweeps that alternate with evaluations of their policy.

For any values h, the least and greatest of (h one cycle earlier) - h enclose a cycle's optimal
cost. So the bounds rest on the last sweep alone, however h was found.
"""

from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._chain import Chain
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._stage import Stage, best, positions, seen_from, sweep
from mdpfarm._support import ConvergenceError, Floats, Indices, Ints, report

_ROUNDING = 4e-15  # of one place in a sweep, relative to its values. A repeated one has twice it.
_LONGEST_HORIZON = 1e7  # in cycles
_STALLED = 200  # sweeps in which the gap between the bounds doesn't narrow
_LONG_CYCLE = 24  # in ticks
_MANY_VALUES = 50_000
_PATIENCE = 6  # corrections that may pass without narrowing the gap between the bounds


class Solved(NamedTuple):
    """Values at place 0, the decisions that are best by them, and bounds on the optimal cost."""

    stages: list[Stage]
    values: Floats
    choices: list[Indices]
    bounds: tuple[float, float]
    sweeps: int


def iterate(
    problem: Problem, stages: list[Stage], values: Floats | None, tolerance: float, limit: int
) -> Solved:
    """Stop when the bounds meet the relative `tolerance`, or after `limit` sweeps."""
    tie = 1e-3 * min(tolerance, 1e-9) * problem.tick / problem.farm.service_rate
    corrector = _Corrector(problem, stages, warm=values is not None)
    values = _first_values(problem, stages) if values is None else values
    narrowest = np.inf, 0
    for count in range(1, limit + 1):
        report(f"Solving: sweep {count}, about {values.size * len(stages):,} states")
        earlier, choices = sweep(stages, values, tie)
        change, noise = earlier - values, _ROUNDING * (2 * len(stages) - 1) * np.abs(earlier).max()
        low, high = float(change.min() - noise), float(change.max() + noise)
        if high - low <= max(tolerance * low, 3 * noise) or count == limit:
            break
        narrowest = min(narrowest, (high - low, count), key=lambda gap: gap[0] * 1.001 ** gap[1])
        if count > narrowest[1] + _STALLED:
            break
        values = values + corrector.step(change, choices, high - low)
        values -= values.min()
    return Solved(stages, values, choices, (low / problem.cycle, high / problem.cycle), count)


class _Corrector:
    """Chooses how to move the values after each sweep. It tries the cheapest ways first.

    A long cycle forgets its start, so sweeps alone are enough. With many states, the slow errors
    depend mostly on the total of servers on and starting, so a *rough* correction solves a chain
    of those totals. The *full* correction evaluates the policy, as in policy iteration.
    """

    def __init__(self, problem: Problem, stages: list[Stage], warm: bool) -> None:
        self._stages, self._n = stages, problem.n
        self._plain, self._gap, self._products = problem.places > 1, np.inf, 60
        many = problem.n > 1 and len(stages[0].states) * len(stages[0].jobs) > _MANY_VALUES
        self._totals = _by_totals(stages) if many else None
        self._sweeps = self._misses = self._setbacks = 0
        self._least, self._smoothing = np.inf, 5 if warm and problem.places == 1 else 0
        self._horizon = max(10 * problem.n / problem.places, 4.0) * (64 if warm and not many else 1)

    def step(self, change: Floats, choices: list[Indices], gap: float) -> Floats:
        self._plain = self._plain and gap < 0.1 * self._gap
        if self._plain:
            self._gap = gap
            return change
        if self._smoothing:  # New states lead quickly to old ones, whose values are good.
            self._smoothing -= 1
            return change
        if self._totals is None:
            self._products = min(self._products + 20, 600)
            return self._correction(Chain(self._stages, choices), change)
        self._sweeps += 1
        if self._sweeps * len(self._stages) <= self._n:
            return change
        stages, rows, nearest = self._totals
        chain = Chain(stages, [choice[at] for choice, at in zip(choices, rows, strict=True)])
        slow = self._correction(chain, change[rows[0]]) - change[rows[0]]
        self._sweeps, self._misses = 0, self._misses + 1
        if gap < 0.5 * self._gap:
            self._gap, self._misses = gap, 0
        elif self._misses > _PATIENCE:
            self._totals = None
        return np.asarray(change + slow[nearest])

    def _correction(self, chain: Chain, change: Floats) -> Floats:
        """The horizon grows while that pays. A setback needs a more accurate solution to undo."""
        gap = float(np.ptp(change))
        self._setbacks = 0 if gap < 1.01 * self._least else self._setbacks + 1
        if self._setbacks > _PATIENCE:
            self._horizon, self._setbacks = max(self._horizon / 30, 4.0), 0
            self._least = gap
        elif not self._setbacks and self._least < np.inf:
            self._horizon = min(8 * self._horizon, _LONGEST_HORIZON)
        self._least = min(self._least, gap)
        accuracy = max(1e-2 * self._least / gap, 1e-9) if gap else 1.0
        return chain.correction(change - np.median(change), self._horizon, accuracy, self._products)


def _by_totals(stages: list[Stage]) -> tuple[list[Stage], list[Ints], Ints]:
    """Stages with one state for each total, the rows of those states, and place 0's nearest."""
    rows, nearest = zip(*(_one_for_each_total(stage.states) for stage in stages), strict=True)
    fewer = [
        stage._replace(states=stage.states[at], following=later[stage.following])
        for stage, at, later in zip(stages, rows, nearest[1:] + nearest[:1], strict=True)
    ]
    return fewer, list(rows), nearest[0]


def _one_for_each_total(states: Ints) -> tuple[Ints, Ints]:
    """For each total, the state with the most servers on; and for each state, its total's rank."""
    _, last, which = np.unique(states.sum(1)[::-1], return_index=True, return_inverse=True)
    return len(states) - 1 - last, which[::-1]


def long_run(problem: Problem, solved: Solved, accuracy: float, law: Floats | None) -> list[Floats]:
    """The stationary law at each place, by [state, jobs]. `law` is a guess at that of place 0."""
    chain, before = Chain(solved.stages, solved.choices), np.inf
    if law is None:
        law = np.zeros(solved.values.shape)
        law.flat[solved.values.argmin()] = 1.0
    for attempt in range(1, 30):
        *laws, after = chain.laws(law)
        drift = np.abs(after - laws[0]).sum()
        if drift <= accuracy:
            return laws
        if drift < 0.05 * before:
            law = after
        else:
            for _ in range(5 * problem.n // problem.places if chain.is_large else 0):
                after = chain.laws(after)[-1]  # It spreads to the states that it will need.
            law = chain.settled(
                after.ravel(), 100 * _LONGEST_HORIZON, 0.2 * accuracy, 200 * attempt
            )
        before = drift
    raise ConvergenceError(
        f"the long run of the policy on tick {problem.tick:g} didn't settle. Use a longer tick."
    )


def _first_values(problem: Problem, stages: list[Stage]) -> Floats:
    """A guess: a backlog drains at the square root of the load, and a server is worth its start.

    In a long cycle the guess is made some ticks after place 0, and swept back to it.
    """
    last = len(stages) // 6 if len(stages) >= _LONG_CYCLE else 0
    load, farm, stage = problem.loads.mean(), problem.farm, stages[last]
    drain = min(problem.capacity - load, np.sqrt(load) + 1) * farm.service_rate
    queue = np.maximum(stage.jobs - load, 0) ** 2 / (2 * drain * farm.arrival_rate)
    values: Floats = queue - 0.5 * problem.start_price * stage.states.sum(1)[:, None]
    for place in reversed(range(last)):
        values = best(stages[place], seen_from(stages[place], stages[place + 1], values), 0.0)[0]
    return np.asarray(values - values.min())


def carried_values(problem: Problem, old: Stage, values: Floats, stage: Stage) -> Floats:
    """Values for a new first stage. A new fleet takes those of an old one with the same total."""
    rows, known = positions(old.states, stage.states), _one_for_each_total(old.states)[0]
    nearest = np.searchsorted(old.states[known].sum(1), stage.states.sum(1))
    values = values[np.where(rows < 0, known[nearest.clip(max=len(known) - 1)], rows)]
    short = np.maximum(old.states[known[0]].sum() - stage.states.sum(1), 0)
    values += problem.start_price * short[:, None]
    slope = np.maximum(np.diff(values).max(1, keepdims=True), 0)
    inside = values[:, (stage.jobs - old.jobs[0]).clip(0, len(old.jobs) - 1)]
    return np.ascontiguousarray(inside + slope * np.maximum(stage.jobs - old.jobs[-1], 0))


def carried_law(old: Stage, law: Floats, stage: Stage) -> Floats | None:
    """The old first stage's law on the new one, which has at least its jobs."""
    rows, moved = (
        positions(stage.states, old.states),
        np.zeros((len(stage.states), len(stage.jobs))),
    )
    moved[np.ix_(rows[rows >= 0], old.jobs - stage.jobs[0])] = law[rows >= 0]
    return moved / moved.sum() if moved.sum() > 0.5 else None
