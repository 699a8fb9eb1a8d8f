"""A solved policy as the lines of a `Clocked`, made safe where the cut-off bends it.

Near the cut-off a lost job looks free, so the solved decisions there may use too few servers. In
that unlikely range more jobs never get fewer servers. Past the cut-off, every server is started,
which is called a *rescue* here.
"""

import numpy as np

from mdpfarm._engines._clocked._band import is_whole
from mdpfarm._engines._clocked._problem import Problem, shifted
from mdpfarm._engines._clocked._search import Found
from mdpfarm._engines._clocked._stage import Stage, distinct, positions
from mdpfarm._policies import Clocked
from mdpfarm._support import Floats, Indices, Ints

_UNLIKELY = 1e-9  # the chance of the jobs at which decisions are no longer trusted
_UNSEEN = 1e-13  # that of a state which isn't listed
_FEW_STATES = 2000  # are all listed


def policy_of(problem: Problem, found: Found) -> Clocked:
    """The policy, in the states that it reaches."""
    stages, laws = found.solved.stages, found.run.laws
    few = sum(len(stage.states) for stage in stages) <= _FEW_STATES
    listed = [np.flatnonzero(few | (law.sum(1) > _UNSEEN)) for law in laws]
    whole = is_whole(problem, found.band)
    blocks, states = [], [stage.states[rows] for stage, rows in zip(stages, listed, strict=True)]
    for place, extra in enumerate(_reached_in_rescue(problem, states, whole)):
        stage = stages[place]
        choice = found.solved.choices[place][listed[place]]
        choice = _monotone_tail(stage, choice, laws[place], found.band.imposed)
        every = np.concatenate([states[place], extra])
        lines = _solved_lines(stage, states[place], choice)
        last = np.column_stack([every, np.full(len(every), stage.jobs[-1] + 1)])
        rescue = np.hstack([last, _rescue(problem, every, whole)])
        block = np.concatenate([lines, _borrowed(problem, lines, extra), rescue])
        block = _merged(block[np.lexsort(block[:, problem.n :: -1].T)], problem.n)
        blocks.append(np.column_stack([np.full(len(block), place), block]))
    lines = np.concatenate(blocks)
    return Clocked(tick=problem.tick, setup_ticks=problem.n, cycle_ticks=len(stages), lines=lines)


def likely_columns(law: Floats) -> int:
    """How many of a place's numbers of jobs come before the unlikely ones."""
    return int((law.sum(0)[::-1].cumsum() > _UNLIKELY).sum())


def _monotone_tail(stage: Stage, choice: Indices, law: Floats, imposed: bool) -> Indices:
    """Among unlikely jobs, a decision gives way to an earlier one that has more servers."""
    first = max(min(likely_columns(law), len(stage.jobs) * 9 // 10) - 1, 0)
    if imposed and law[:, -1].sum() > _UNLIKELY:  # So low a cut-off may bend any decision.
        first = 0
    servers = stage.decisions.sum(1)[choice[:, first:]]
    stands = servers == np.maximum.accumulate(servers, axis=1)
    source = np.maximum.accumulate(stands * np.arange(stands.shape[1]), axis=1)
    choice[:, first:] = np.take_along_axis(choice[:, first:], source, axis=1)
    return choice


def _solved_lines(stage: Stage, states: Ints, choice: Indices) -> Ints:
    """Rows (state, jobs, decision), wherever the decision changes."""
    rows, at = np.nonzero(np.diff(choice, prepend=-1))
    return np.column_stack(
        [states[rows], stage.jobs[at] * (at > 0), stage.decisions[choice[rows, at]]]
    )


def _rescue(problem: Problem, states: Ints, whole: bool) -> Ints:
    """Keep everything, and start all that can start.

    On a band, running setups are waited for first, which keeps the states to list few.
    """
    starting = states[:, 1:].sum(1)
    room = np.minimum(problem.farm.servers - states[:, 0], problem.most_starting) - starting
    return np.column_stack([states, room * (whole | (starting == 0))])


def _reached_in_rescue(problem: Problem, listed: list[Ints], whole: bool) -> list[Ints]:
    """By place, the further states that a rescue passes through."""
    known, extra = list(listed), [states[:0] for states in listed]
    place, waiting, unvisited = 0, listed[0][:0], len(listed)
    while unvisited or len(waiting):
        if unvisited:
            waiting, unvisited = np.concatenate([waiting, listed[place]]), unvisited - 1
        reached = distinct(shifted(_rescue(problem, waiting, whole)))[0]
        place = (place + 1) % len(listed)
        waiting = reached[positions(known[place], reached) < 0]
        if len(waiting):
            extra[place] = np.concatenate([extra[place], waiting])
            known[place] = distinct(np.concatenate([known[place], waiting]))[0]
    return extra


def _borrowed(problem: Problem, lines: Ints, extra: Ints) -> Ints:
    """Lines for after a rescue. Setups finish, and then the nearest solved state is followed."""
    n, busy = problem.n, extra[:, 1:].any(1)
    none = np.zeros((busy.sum(), 1), np.int64)
    blocks = [np.hstack([extra[busy], none, extra[busy], none])]
    for state in extra[~busy]:
        distance = np.abs(lines[:, 0] - state[0]) + 0.5 * lines[:, 1:n].sum(1)
        rows = lines[(lines[:, :n] == lines[distance.argmin(), :n]).all(1)]
        total, on = rows[:, n + 1 :].sum(1), np.minimum(rows[:, n + 1], state[0])
        rows[:, :n], rows[:, n + 1 :] = state, 0
        rows[:, n + 1], rows[:, -1] = on, np.minimum(total - on, problem.most_starting)
        blocks.append(rows)
    return np.concatenate(blocks)


def _merged(lines: Ints, n: int) -> Ints:
    """Without the lines that repeat the one before but for the jobs."""
    differs = np.delete(np.diff(lines, axis=0), n, axis=1).any(1)
    return lines[np.flatnonzero(np.append(True, differs))]
