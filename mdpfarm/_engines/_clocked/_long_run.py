"""A policy's Markov chain P over one cycle, its stationary law, and the means under that law.

The solver and the evaluator both use this. A *law* is an array by [fleet, jobs], taken at a tick
before the decision. A fleet's *level* is its servers on plus those starting.

Multiplying a law by P again and again is slow for two reasons. The level may change once in 1e15
ticks, so after each pass the levels' shares are solved for directly, given the law within each
(iterative aggregation: Takahashi, 1975). And a loaded queue is slow to forget its length, so the
passes are combined by Anderson's method (Walker and Ni, 2011).

A small residual |law P - law| proves nothing by itself: the error can be the residual times the
chain's longest mean hitting time (Cho and Meyer, 2000). So the iteration stops on that product,
with `_crossing_time` as the hitting time within a level. Where rounding would hide so small a
residual, the chain is solved directly.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm import _mdp
from mdpfarm._engines._clocked._stage import Stage, on_jobs
from mdpfarm._engines._clocked._step import LazyStep, Step, tick_step
from mdpfarm._model import Farm, Metrics, Prices, metrics_from
from mdpfarm._support import ConvergenceError, Floats, Indices, Ints, kernel, memory_limit

_LEAST_RESIDUAL = 1e-14  # that rounding lets a pass show
_WORST_ERROR = 1e-7  # accepted from a chain that is too slow to iterate and too large to eliminate
_SLOW = 1e5  # cycles of hitting time, past which elimination is tried first
_MOST_ENTRIES = 1e7  # of a matrix to eliminate, which takes some seconds
# Most chains need under a hundred passes. The first limit costs about as much as an elimination.
_PASSES_BEFORE_ELIMINATION, _MOST_PASSES = 1000, 20_000
# Anderson's method misleads far from the answer. It waits for this residual or this many passes,
# and starts again if the residual grows by this factor.
_NEAR, _PLAIN_PASSES, _SETBACK = 0.02, 30, 5.0
# Every level keeps this share, and returns to the others at this rate, so that none is forgotten.
_FLOOR = 1e-100


class Tick:
    """What a policy does at one place in the cycle. The words are those of `Stage`.

    `choice` has a row of `decisions` for each [state, jobs], and `steps` is by servers on.
    """

    def __init__(
        self,
        jobs: Ints,
        states: Ints,
        decisions: Ints,
        following: Ints,
        choice: Indices,
        steps: Mapping[int, Step | LazyStep],
    ) -> None:
        self.jobs, self.states, self.decisions, self.choice = jobs, states, decisions, choice
        self.levels, self.next_levels = states.sum(1), decisions.sum(1)
        on = decisions[:, 0]
        fewest, small = int(on.min()), np.uint16 if np.ptp(on) < 2**16 else np.int64
        which = (on - fewest).astype(small)[choice.ravel()]  # NumPy sorts short integers fastest.
        pairs = np.argsort(which, kind="stable")
        targets, edges = following[choice.ravel()[pairs]], np.bincount(which).cumsum().tolist()
        # For each number of servers on: its step, its flat [state, jobs], and their next states.
        self.groups = [
            (steps[size], pairs[first:last], targets[first:last])
            for size, (first, last) in enumerate(itertools.pairwise([0, *edges]), fewest)
            if first < last
        ]

    def advance(self, law: Floats, states: int, negligible: float) -> Floats:
        """The law at the tick's end, over so many `states`. `negligible` chances may be lost."""
        assert law.shape == self.choice.shape  # The kernel checks no index.
        ends, flat = np.zeros((states, len(self.jobs))), law.ravel()
        for step, pairs, targets in self.groups:
            if isinstance(step, Step):
                _advance(step.moves, pairs, targets, flat, negligible, ends)
            else:
                rows, which = np.unique(targets, return_inverse=True)
                starts = np.zeros((len(rows), len(self.jobs)))
                np.add.at(starts, (which, pairs % len(self.jobs)), flat[pairs])
                ends[rows] += step.advance(starts)[0]
        return ends


def ticks_of(stages: list[Stage], choices: list[Indices]) -> list[Tick]:
    """The chain of the solver's `choices`."""
    made: dict[tuple[int, int], Tick] = {}  # A long day repeats the same few objects.
    for stage, choice in zip(stages, choices, strict=True):
        if (key := (id(stage), id(choice))) not in made:
            steps = {int(stage.decisions[level.first, 0]): level.step for level in stage.levels}
            made[key] = Tick(*stage[:3], stage.following, choice, steps)
    return [made[id(stage), id(choice)] for stage, choice in zip(stages, choices, strict=True)]


def expected(ticks: list[Tick], values: Floats) -> Floats:
    """P times the flat `values`."""
    values, later = values.reshape(ticks[0].choice.shape), ticks[0]
    for tick in reversed(ticks):
        ahead, values = on_jobs(values, later.jobs, tick.jobs), np.zeros(tick.choice.shape)
        for step, pairs, targets in tick.groups:
            assert isinstance(step, Step)
            _expect(step.moves, pairs, targets, ahead, values.ravel())
        later = tick
    return values.ravel()


def lumped(law: Floats, old: Ints, new: Ints) -> Floats:
    """A law moved to a new range of jobs. What falls outside joins the nearest end."""
    if old[0] == new[0] and old[-1] == new[-1]:
        return law
    targets, starts = np.unique((old - new[0]).clip(0, len(new) - 1), return_index=True)
    moved = np.zeros((len(law), len(new)))
    moved[:, targets] = np.add.reduceat(law, starts, axis=1)
    return moved


class Stationary(NamedTuple):
    """A chain's stationary law. Levels are counted from the lowest at place 0."""

    laws: list[Floats]  # by place
    shares: Floats  # by level
    between_levels: Floats  # the chances of each level a cycle later
    stay: float  # the most cycles that it takes to get back to the likeliest level


def stationary(
    farm: Farm, ticks: list[Tick], law: Floats, accuracy: float, negligible: float
) -> Stationary:
    """The stationary law, to a total error of `accuracy`. `law` is a guess at that of place 0."""
    levels, hitting = ticks[0].levels - ticks[0].levels.min(), _crossing_time(farm, ticks)
    goal = float(np.clip(accuracy / hitting, _LEAST_RESIDUAL, 1e-3))
    history: _Anderson | None = None
    best = residual = np.inf
    for passes in range(_MOST_PASSES):
        direct = passes == (0 if hitting > _SLOW else _PASSES_BEFORE_ELIMINATION)
        if direct := direct and _can_eliminate(farm, ticks):
            law = _by_elimination(ticks, law)
        elif goal * hitting > 2 * max(accuracy, _WORST_ERROR):
            break
        (*laws, later), between = _one_cycle(ticks, law, negligible)
        masses = np.bincount(levels, later.sum(axis=1)).astype(float)
        later /= np.maximum(masses, 1e-300)[levels, None]
        # While the law within a level still changes, its exits are misjudged, and aggregation
        # would oscillate. So it gets a further exit, which vanishes much faster than that change.
        before = np.maximum(np.bincount(levels, law.sum(axis=1)), 1e-300)[levels]
        doubt = np.bincount(levels, _distances(later, law, 1 / before)).clip(0, 0.7) ** 3
        # It is the same for all likely levels, so that closed classes keep their shares.
        doubt = np.maximum(doubt, doubt[masses > 1e-9].max())
        stay = _level_shares(between, masses)[1]
        shares = _level_shares(between + np.outer(doubt, masses), masses)[0]
        later *= (shares / shares.sum())[levels, None]
        # A rare level may lead to one that lasts, so its error counts relative to its own share,
        # down to shares whose digits are lost with the negligible chances.
        weights = 1 / np.maximum(shares, max(1 / stay, 1e15 * negligible, 1e-40))[levels, None]
        changes = _distances(later, law, np.ones(len(law)))
        residual = float(changes @ weights[:, 0] / (later.sum(axis=1) @ weights[:, 0]))
        if direct or residual <= goal:
            return Stationary(laws, shares, between, stay)
        best = min(best, residual)
        if residual > _NEAR and passes < _PLAIN_PASSES:
            history, law = None, later
        elif not history or history.stale or residual > min(_SETBACK * best, max(best, _NEAR)):
            history, law, best = _Anderson(weights, later.size), later, residual
        else:  # A probability may shrink only so fast, which keeps it positive.
            law = np.maximum(history.mixed(later, later - law), later / 8)
            law /= law.sum()
    raise ConvergenceError(
        f"the policy's queue takes about {hitting * len(ticks):.2g} ticks to forget its length, "
        "too many to find its long run. Use a longer tick, or simulate."
    )


def _crossing_time(farm: Farm, ticks: list[Tick]) -> float:
    """The cycles that the queue takes to cross its range with no drift to help, and a setup's."""
    assert farm.tick is not None
    jobs = max(len(tick.jobs) for tick in ticks)
    time = jobs**2 / (2 * max(farm.arrival_rate, farm.service_rate / 2)) + 1 / farm.setup_rate
    return 1 + time / (farm.tick * len(ticks))


def _one_cycle(ticks: list[Tick], law: Floats, negligible: float) -> tuple[list[Floats], Floats]:
    """The law at each place and then at place 0 again, and the chances between levels there."""
    laws, between = [law], np.eye(np.ptp(ticks[0].levels) + 1)
    for tick, later in zip(ticks, ticks[1:] + ticks[:1], strict=True):
        flows = np.zeros((between.shape[1], np.ptp(later.levels) + 1))
        origins, targets = tick.levels - tick.levels.min(), tick.next_levels - later.levels.min()
        _add_flows(laws[-1], tick.choice, origins, targets, flows)
        between = between @ (flows / np.maximum(flows.sum(axis=1, keepdims=True), 1e-300))
        ends = tick.advance(laws[-1], len(later.states), negligible)
        laws.append(lumped(ends, tick.jobs, later.jobs))
    return laws, between


def _can_eliminate(farm: Farm, ticks: list[Tick]) -> bool:
    assert farm.tick is not None
    jobs = max(len(tick.jobs) for tick in ticks)
    reach = 30 + 20 * np.sqrt(2 * farm.arrival_rate * farm.tick)  # 10 deviations either way
    entries = sum(tick.choice.size for tick in ticks) * min(reach, jobs)
    return bool(entries <= _MOST_ENTRIES and 60 * entries + 24 * jobs**2 <= memory_limit())


def _by_elimination(ticks: list[Tick], guess: Floats) -> Floats:
    """The law at place 0, from the chain on (place, state, jobs) as one sparse matrix."""
    firsts, parts = np.cumsum([0] + [tick.choice.size for tick in ticks]), []
    for place, tick in enumerate(ticks):
        after = (place + 1) % len(ticks)
        jobs = ticks[after].jobs
        for step, pairs, targets in tick.groups:
            moves = (step if isinstance(step, Step) else tick_step(*step)).moves
            rows = sparse.csr_array(lumped(moves, tick.jobs, jobs))[pairs % len(moves)].tocoo()
            to = firsts[after] + targets[rows.row] * len(jobs) + rows.col
            parts.append((rows.data, firsts[place] + pairs[rows.row], to))
    chances, origins, to = map(np.concatenate, zip(*parts, strict=True))
    chain, law = sparse.csr_array((chances, (origins, to)), (firsts[-1],) * 2), 0 * guess
    for states in _mdp.closed_classes(chain):  # Each keeps the share that the guess gives it.
        share = guess.ravel()[states[states < guess.size]].sum() + _FLOOR
        law += share * _mdp.stationary_law(chain, states)[: guess.size].reshape(guess.shape)
    return np.asarray(law / law.sum())


class _Anderson:
    """Mixes the last few results so that their weighted changes cancel."""

    def __init__(self, weights: Floats, size: int) -> None:
        self._weights, self._depth = weights, min(max(4_000_000 // size, 8), 40)  # about 64 MB
        self._results, self._changes = np.empty((2, self._depth, size))
        self._gram, self._count = np.zeros((self._depth, self._depth)), 0
        self._before: tuple[Floats, Floats] | None = None

    @property
    def stale(self) -> bool:
        return self._count > 4 * self._depth

    def mixed(self, later: Floats, change: Floats) -> Floats:
        result, moved = later.ravel(), (change * self._weights).ravel()
        before, self._before = self._before, (result, moved)
        if before is None or not (norm := np.linalg.norm(difference := moved - before[1])):
            return later
        at, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        np.divide(result - before[0], norm, out=self._results[at])
        np.divide(difference, norm, out=self._changes[at])
        self._gram[at, :used] = self._gram[:used, at] = self._changes[:used] @ self._changes[at]
        gram = self._gram[:used, :used] + 1e-12 * np.eye(used)
        mix = np.linalg.solve(gram, self._changes[:used] @ moved)
        return np.asarray(later - (mix @ self._results[:used]).reshape(later.shape))


def _level_shares(between: Floats, masses: Floats) -> tuple[Floats, float]:
    """The stationary law of the levels, and the longest stay away from the likeliest."""
    order = np.argsort(-masses)[: np.count_nonzero(masses)]
    chances = between[np.ix_(order, order)] + _FLOOR * (masses[order] + _FLOOR)
    # A level that this pass reached for the first time has no moves yet.
    new = chances.sum(axis=1) < 0.5
    if masses[order][new].sum() > 1e-9:
        return masses / masses.sum(), 1.0
    chances[new, 0] = 1.0
    shares = np.zeros(len(masses))
    law, stay = _gth(chances)
    shares[order] = np.maximum(law, _FLOOR)
    return shares, stay


@kernel
def _gth(chances: Floats) -> tuple[Floats, float]:
    """Gaussian elimination that never subtracts (Grassmann, Taksar and Heyman, 1985)."""
    size, stay = len(chances), 1.0
    for last in range(size - 1, 0, -1):
        leaving = chances[last, :last].sum()
        stay = max(stay, 1 / leaving)
        for row in range(last):
            chances[row, last] /= leaving
            for column in range(last):
                chances[row, column] += chances[row, last] * chances[last, column]
    law = np.ones(size)
    for state in range(1, size):
        law[state] = (law[:state] * chances[:state, state]).sum()
    return law / law.sum(), stay


class LongRun(NamedTuple):
    """The lists are by place."""

    metrics: Metrics
    cost: float
    laws: list[Floats]  # each sums to 1
    shares: list[Floats]  # of each decision
    ends: list[Floats]  # the law of the jobs at the end of the tick
    full: Floats  # the share of the tick with the most jobs that fit
    servers_on: Floats


def summed_up(farm: Farm, ticks: list[Tick], laws: list[Floats], prices: Prices | None) -> LongRun:
    """The means over these laws. Without `prices` the cost is NaN."""
    assert farm.tick is not None
    shares, ends, totals = [], [], np.zeros((len(ticks), 3))
    servers_on, setups, switches = np.zeros(farm.servers + 1), 0.0, 0.0
    for tick, law, total in zip(ticks, laws, totals, strict=True):
        ends.append(np.zeros(size := len(tick.jobs)))
        for step, pairs, _ in tick.groups:
            if isinstance(step, Step):
                _integrate(*step, pairs, law.ravel(), ends[-1], total)
            else:
                starts = np.bincount(pairs % size, law.take(pairs), size).astype(float)
                end, integrals = step.advance(starts[None])
                ends[-1] += end[0]
                total += integrals[:, 0]
        share = np.bincount(tick.choice.ravel(), law.ravel(), len(tick.decisions)).astype(float)
        shares.append(share)
        servers_on += np.bincount(tick.decisions[:, 0], share, len(servers_on)) / len(ticks)
        setups += float(share @ tick.decisions[:, 1:].sum(1)) / len(ticks)
        switches += float(share @ tick.decisions[:, 1]) / (len(ticks) * farm.tick)
    jobs, busy, full = totals.T / farm.tick
    working = float(busy.mean()) / farm.slots
    idle = max(float(servers_on @ np.arange(farm.servers + 1)) - working, 0.0)
    metrics = metrics_from(
        farm, jobs=float(jobs.mean()), busy=working, idle=idle, setup=setups, switch_rate=switches
    )
    cost = np.nan if prices is None else prices.cost(metrics)
    return LongRun(metrics, cost, laws, shares, ends, full, servers_on)


@kernel
def _distances(one: Floats, other: Floats, scales: Floats) -> Floats:
    """By row, the sum of |one - scale * other|. NumPy's copies would take as long as a pass."""
    totals = np.zeros(len(one))
    for row in range(len(one)):
        for jobs in range(one.shape[1]):
            totals[row] += abs(one[row, jobs] - scales[row] * other[row, jobs])
    return totals


@kernel
def _add_flows(law: Floats, choice: Indices, origins: Ints, targets: Ints, flows: Floats) -> None:
    for state in range(len(law)):
        for jobs in range(law.shape[1]):
            if law[state, jobs]:
                flows[origins[state], targets[choice[state, jobs]]] += law[state, jobs]


@kernel
def _expect(moves: Floats, pairs: Ints, following: Ints, ahead: Floats, values: Floats) -> None:
    for at in range(len(pairs)):
        values[pairs[at]] = np.dot(moves[pairs[at] % len(moves)], ahead[following[at]])


@kernel
def _advance(
    moves: Floats, pairs: Ints, following: Ints, law: Floats, negligible: float, ends: Floats
) -> None:
    for at in range(len(pairs)):
        mass = law[pairs[at]]
        if mass > negligible:
            start, state = np.uint64(pairs[at] % len(moves)), np.uint64(following[at])
            for j in range(len(moves)):
                ends[state, j] += mass * moves[start, j]


@kernel
def _integrate(
    moves: Floats,
    jobs: Floats,
    busy: Floats,
    full: Floats,
    pairs: Ints,
    law: Floats,
    end: Floats,
    total: Floats,
) -> None:
    """Add the law that these pairs end the tick with, and their integrals."""
    starts = np.zeros(len(moves))
    for pair in pairs:
        starts[pair % len(moves)] += law[pair]
    if starts.any():
        end += starts @ moves
        total += np.array([starts @ jobs, starts @ busy, starts @ full])
