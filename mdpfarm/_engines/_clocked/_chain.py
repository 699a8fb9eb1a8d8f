"""One policy's Markov chain over a whole cycle, P, and the linear equations in it.

Equations in I - a P, with a just under 1, have one solution even if the chain is periodic or has
several closed classes. GMRES solves them. What makes that slow is a farm that keeps the same
servers for a very long time, so the block of P in which nothing is switched is inverted exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._stage import Stage, columns, same_jobs, seen_from
from mdpfarm._support import Floats, Indices, Ints, kernel

_RESTART = 40
_MOST_BLOCK_FLOPS = 3e9


class _Run(NamedTuple):
    """The (state, jobs) pairs that keep the same servers on, as flat indices."""

    moves: Floats
    pairs: Ints
    following: Ints


class Chain:
    """Vectors are flat, by [state, jobs] at place 0."""

    def __init__(self, stages: list[Stage], choices: list[Indices]) -> None:
        self.stages, self.choices = stages, choices
        self._runs = [_runs(*pair) for pair in zip(stages, choices, strict=True)]
        self._holds: list[tuple[Ints, Floats]] | None = None

    def expect(self, values: Floats) -> Floats:
        """P times `values`."""
        values, later = values.reshape(self.choices[0].shape), self.stages[0]
        for place in reversed(range(len(self.stages))):
            stage = self.stages[place]
            ahead, values = seen_from(stage, later, values), np.zeros(self.choices[place].shape)
            for run in self._runs[place]:
                _expect(*run, ahead, values.ravel())
            later = stage
        return values.ravel()

    def laws(self, law: Floats) -> list[Floats]:
        """The law at each place that follows from `law`, and last that of the next cycle."""
        laws = [law.reshape(self.choices[0].shape)]
        for place, stage in enumerate(self.stages):
            later = self.stages[(place + 1) % len(self.stages)]
            ends = np.zeros((len(later.states), len(stage.jobs)))
            for run in self._runs[place]:
                _advance(*run, laws[-1].ravel(), ends)
            laws.append(ends if same_jobs(stage, later) else _lumped(stage, later, ends))
        return laws

    def correction(self, residual: Floats, horizon: float, accuracy: float, limit: int) -> Floats:
        """What `residual`, less its long-run mean, adds up to over about `horizon` cycles."""
        keep = 1 - 1 / horizon
        undo = self._preconditioner(keep, transposed=False)
        scale = 1 / undo(np.ones(residual.size)).sum()

        def equations(guess: Floats) -> Floats:
            values = undo(guess)
            return np.asarray(values - keep * self.expect(values) + scale * values.sum())

        return undo(_gmres(equations, residual.ravel(), accuracy, limit)).reshape(residual.shape)

    def settled(self, law: Floats, horizon: float, goal: float, limit: int) -> Floats:
        """The mean law over about `horizon` cycles from `law`, until it drifts by about `goal`."""
        keep = 1 - 1 / horizon
        undo = self._preconditioner(keep, transposed=True)
        after = self.laws(law)[-1].ravel()
        # Most states are all but never reached, and to carry them would be most of the work.
        seen = np.flatnonzero(law + after > (1e-3 * goal / len(law) if self.is_large else -1.0))
        shape, spread = law[seen], np.zeros(len(law))

        def change_for(guess: Floats) -> Floats:
            spread[seen] = guess
            return undo(spread)

        def equations(guess: Floats) -> Floats:
            change = change_for(guess)
            moved = self.laws(change)[-1].ravel()[seen]
            return np.asarray(change[seen] - keep * moved + shape * change.sum())

        drift = keep * (after - law)
        accuracy = max(goal / np.abs(drift).sum(), 1e-9)
        law = np.maximum(law + change_for(_gmres(equations, drift[seen], accuracy, limit)), 0.0)
        return np.asarray(law / law.sum())

    @property
    def is_large(self) -> bool:
        """Whether a vector is long enough to make GMRES itself the main cost."""
        return self.choices[0].size > 100_000

    def _preconditioner(self, keep: float, transposed: bool) -> Callable[[Floats], Floats]:
        if self._holds is None:
            self._holds = _holds(self.stages, self.choices)
        inverses = [
            (pairs, np.linalg.inv(np.eye(len(pairs)) - keep * (block.T if transposed else block)))
            for pairs, block in self._holds
        ]

        def undo(vector: Floats) -> Floats:
            vector = vector.copy()
            for pairs, inverse in inverses:
                vector[pairs] = inverse @ vector[pairs]
            return vector

        return undo


def _runs(stage: Stage, choice: Indices) -> list[_Run]:
    sizes = [level.last - level.first for level in stage.levels]
    which = np.repeat(np.arange(len(sizes), dtype=np.uint16), sizes)[choice.ravel()]
    pairs = np.argsort(which, kind="stable")
    following = stage.following[choice.ravel()[pairs]]
    edges = np.append(0, np.bincount(which, minlength=len(sizes)).cumsum()).tolist()
    return [
        _Run(level.step.moves, pairs[first:last], following[first:last])
        for level, first, last in zip(stage.levels, edges, edges[1:], strict=False)
        if first < last
    ]


def _holds(stages: list[Stage], choices: list[Indices]) -> list[tuple[Ints, Floats]]:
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
            moves = moves if same_jobs(stage, later) else _lumped(stage, later, moves)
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


def _lumped(stage: Stage, later: Stage, law: Floats) -> Floats:
    """A law over this stage's jobs, moved to the next stage's."""
    targets, starts = np.unique(columns(stage, later), return_index=True)
    moved = np.zeros((len(law), len(later.jobs)))
    moved[:, targets] = np.add.reduceat(law, starts, axis=1)
    return moved


def _gmres(apply: Callable[[Floats], Floats], right: Floats, accuracy: float, limit: int) -> Floats:
    """The best solution within `limit` products. SciPy's is slower to load than this is to run."""
    solution, left, goal = np.zeros(len(right)), right, accuracy * np.linalg.norm(right)
    restart = min(limit, max(_RESTART, min(4_000_000 // len(right), 300)))
    basis = np.empty((restart + 1, len(right)))
    while (size := np.linalg.norm(left)) > goal and limit > 0:
        basis[0], hessenberg, normal = left / size, np.zeros((restart + 1, restart)), [1.0]
        for k in range(restart):
            vector, limit = apply(basis[k]), limit - 1
            for _ in range(2):
                parts = basis[: k + 1] @ vector
                vector -= parts @ basis[: k + 1]
                hessenberg[: k + 1, k] += parts
                if parts @ parts < 1e4 * (vector @ vector):  # Little cancelled, so once is enough.
                    break
            hessenberg[k + 1, k] = length = max(float(np.linalg.norm(vector)), 1e-100)
            basis[k + 1] = vector / length
            # The residual lies along the one direction that is normal to the columns so far.
            normal.append(-float(np.dot(normal, hessenberg[: k + 1, k])) / length)
            if (done := size <= goal * np.linalg.norm(normal)) or limit <= 0:
                break
        weights = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], size * np.eye(k + 2)[0], 1e-15)[0]
        solution += weights @ basis[: k + 1]
        if done:
            break
        left = right - apply(solution)
    return solution


@kernel
def _expect(moves: Floats, pairs: Ints, following: Ints, ahead: Floats, values: Floats) -> None:
    for at in range(len(pairs)):
        values[pairs[at]] = np.dot(moves[pairs[at] % len(moves)], ahead[following[at]])


@kernel
def _advance(moves: Floats, pairs: Ints, following: Ints, law: Floats, ends: Floats) -> None:
    for at in range(len(pairs)):
        mass = law[pairs[at]]
        if abs(mass) > 1e-21:
            start, state = np.uint64(pairs[at] % len(moves)), np.uint64(following[at])
            for j in range(len(moves)):
                ends[state, j] += mass * moves[start, j]
