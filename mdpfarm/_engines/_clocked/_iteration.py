"""The optimum on given stages, by modified policy iteration (Puterman, 1994, section 8.7).

A sweep applies the Bellman operator T over one cycle. For any values h, the least and greatest of
T h - h enclose a cycle's optimal cost (Odoni, 1969). The iteration stops on these bounds, so all
that is done to h between sweeps affects only the speed.

Between sweeps, h is corrected towards the bias of the latest policy, whose chain is P, by solving
equations in I - a P. With a = 1 - 1 / horizon, they have one solution even if P is periodic or
has several closed classes. GMRES (Saad and Schultz, 1986) solves them. It is slow where a farm
keeps its servers for very long, so P's blocks that switch nothing are inverted as a preconditioner.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mdpfarm._engines._clocked._long_run import expected, lumped, ticks_of
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._stage import Stage, best, on_jobs, positions, sweep
from mdpfarm._support import Floats, Indices, Ints, report

_ROUNDING = 4e-15  # of one place in a sweep, relative to its values. A repeated one has twice it.
_LONGEST_HORIZON = 1e7  # in cycles; past it, I - a P is too near singular to solve
_STALLED = 200  # sweeps in which the gap between the bounds doesn't narrow
_LONG_CYCLE = 24  # ticks, from which a sixth of a cycle is enough to improve a first guess
_MANY_VALUES = 50_000  # from which correcting an aggregated chain is the quicker way
_PATIENCE = 6  # corrections that may pass without narrowing the gap between the bounds
_MOST_BLOCK_FLOPS = 3e9  # on the preconditioner, which past this costs more than it saves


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

    1. Plain value iteration, while each sweep narrows the bounds tenfold, as on a long cycle.
    2. With many states, a correction on a chain with one state for each total of servers on and
       starting, since the errors that fade slowly depend mostly on that total.
    3. A correction on the policy's whole chain, as in policy iteration.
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
            return self._correction(self._stages, choices, change)
        self._sweeps += 1
        if self._sweeps * len(self._stages) <= self._n:
            return change
        stages, rows, nearest = self._totals
        fewer = [choice[at] for choice, at in zip(choices, rows, strict=True)]
        slow = self._correction(stages, fewer, change[rows[0]]) - change[rows[0]]
        self._sweeps, self._misses = 0, self._misses + 1
        if gap < 0.5 * self._gap:
            self._gap, self._misses = gap, 0
        elif self._misses > _PATIENCE:
            self._totals = None
        return np.asarray(change + slow[nearest])

    def _correction(self, stages: list[Stage], choices: list[Indices], change: Floats) -> Floats:
        """The sum of `change` along the chain, less its mean, over about a horizon of cycles.

        An early policy may be poor in the long run, so the horizon starts short. It grows while
        the bounds narrow, and shrinks if they stay wider than they have been.
        """
        gap = float(np.ptp(change))
        self._setbacks = 0 if gap < 1.01 * self._least else self._setbacks + 1
        if self._setbacks > _PATIENCE:
            self._horizon, self._setbacks = max(self._horizon / 30, 4.0), 0
            self._least = gap
        elif not self._setbacks and self._least < np.inf:
            self._horizon = min(8 * self._horizon, _LONGEST_HORIZON)
        self._least = min(self._least, gap)
        accuracy = max(1e-2 * self._least / gap, 1e-9) if gap else 1.0
        ticks, keep = ticks_of(stages, choices), 1 - 1 / self._horizon
        inverses = [
            (pairs, np.linalg.inv(np.eye(len(pairs)) - keep * block))
            for pairs, block in _unswitched_blocks(stages, choices)
        ]

        def preconditioned(vector: Floats) -> Floats:
            vector = vector.copy()
            for pairs, inverse in inverses:
                vector[pairs] = inverse @ vector[pairs]
            return vector

        def equations(guess: Floats) -> Floats:
            values = preconditioned(guess)
            return np.asarray(values - keep * expected(ticks, values) + scale * values.sum())

        scale = 1 / preconditioned(np.ones(change.size)).sum()
        right = (change - np.median(change)).ravel()
        restart = min(self._products, max(40, min(4_000_000 // len(right), 300)))  # about 32 MB
        matrix, rounds = LinearOperator((len(right),) * 2, equations, dtype=float), self._products
        solution = gmres(matrix, right, rtol=accuracy, restart=restart, maxiter=rounds // restart)[
            0
        ]
        return preconditioned(solution).reshape(change.shape)


def _unswitched_blocks(stages: list[Stage], choices: list[Indices]) -> list[tuple[Ints, Floats]]:
    """For each number of servers on: the pairs that switch nothing, and P among them."""
    found, size = [], len(stages[0].jobs)
    if 2 * (len(stages) - 1) * len(stages[0].levels) * size**3 > _MOST_BLOCK_FLOPS:
        return []
    idle = [
        {int(stage.decisions[level.first, 0]): level for level in stage.levels} for stage in stages
    ]
    for start in np.flatnonzero(~stages[0].states[:, 1:].any(1)).tolist():
        state, on = start, int(stages[0].states[start, 0])
        block = held = None
        for place, stage in enumerate(stages):
            level = idle[place].get(on)
            if level is None or stage.decisions[level.first, 1:].any():
                break
            rows = np.flatnonzero(choices[place][state] == level.first)
            held = rows if held is None else held
            moves, later = level.step.moves[rows], stages[(place + 1) % len(stages)]
            moves = lumped(moves, stage.jobs, later.jobs)
            block = moves if block is None else block[:, rows] @ moves
            state = int(stage.following[level.first])
        else:
            if held is not None and block is not None and state == start and _lasts(block[:, held]):
                found.append((start * size + held, block[:, held]))
    return found


def _lasts(block: Floats) -> bool:
    """Whether the chain can stay in the block for long enough to make its inverse worth having."""
    stays = block.sum(1)
    for _ in range(7):
        stays = block @ stays
    return bool(stays.max(initial=0.0) > 0.3)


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
        ahead = on_jobs(values, stages[place + 1].jobs, stages[place].jobs)
        values = best(stages[place], ahead, 0.0)[0]
    return np.asarray(values - values.min())


def carried_values(problem: Problem, old: Stage, values: Floats, stage: Stage) -> Floats:
    """Values for a new first stage. A new fleet takes those of an old one with the same total."""
    rows, known = positions(old.states, stage.states), _one_for_each_total(old.states)[0]
    nearest = np.searchsorted(old.states[known].sum(1), stage.states.sum(1))
    values = values[np.where(rows < 0, known[nearest.clip(max=len(known) - 1)], rows)]
    short = np.maximum(old.states[known[0]].sum() - stage.states.sum(1), 0)
    values += problem.start_price * short[:, None]
    slope = np.maximum(np.diff(values).max(1, keepdims=True), 0)
    inside = on_jobs(values, old.jobs, stage.jobs)
    return np.ascontiguousarray(inside + slope * np.maximum(stage.jobs - old.jobs[-1], 0))


def carried_law(old: Stage, law: Floats, stage: Stage) -> Floats | None:
    """The old first stage's law on the new one, which has at least its jobs."""
    rows = positions(stage.states, old.states)
    moved = np.zeros((len(stage.states), len(stage.jobs)))
    moved[rows[rows >= 0]] = lumped(law[rows >= 0], old.jobs, stage.jobs)
    return moved / moved.sum() if moved.sum() > 0.5 else None
