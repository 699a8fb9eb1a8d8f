"""The optimum: on every fleet if that is affordable, and otherwise on a band that widens.

Each band is solved by `iterate`. The policy's stationary law then shows which edges it meets. The
range of jobs grows until the cost that it hides is within the tolerance. The range of fleets grows
until the policy keeps clear of its edges or the cost stops falling. That last test proves nothing,
so an answer on a band is never certified, and takes its lower bound from an easier farm.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._band import (
    Band,
    can_certify,
    can_widen_to,
    first_band,
    is_whole,
    over_ticks,
    require_room,
    size_of,
    whole_band,
)
from mdpfarm._engines._clocked._iteration import Solved, carried_law, carried_values, iterate
from mdpfarm._engines._clocked._long_run import LongRun, stationary, summed_up, ticks_of
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._stage import Stage, Steps, stages_of
from mdpfarm._engines._interface import Settings
from mdpfarm._support import ConvergenceError, Floats, SizeLimitError, memory_limit

_WORTH_A_PILOT = 1e8  # flops in a sweep, from which a band finds the first values
# What a band's cut-off may hide of the cost: while it widens, and in the answer. The second makes
# the cost that of the returned policy to about 1e-8, and `_RARITY` usually meets it at once.
_WHILE_WIDENING, _IN_THE_ANSWER, _RARITY = 3e-7, 3e-8, 23.0
_NEGLIGIBLE = 1e-21  # Most states are rarer than this, and to move them would be most of the work.


class Found(NamedTuple):
    """A policy that is optimal within its band."""

    band: Band
    solved: Solved
    run: LongRun


class Search:
    """Solves on one band after another, each from the values of the last."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.sweeps = problem, settings, 0
        self.settled = True  # False if the band stopped widening for lack of room
        self._steps: Steps = {}
        self._latest: tuple[Stage, Floats | None, Floats] | None = None

    def optimum(self, guess: float) -> Found:
        """`guess` is a rough optimal cost."""
        problem = self.problem
        whole = self._cut(whole_band(problem, first := first_band(problem, guess, _RARITY)))
        if can_certify(problem, whole):
            if problem.places == 1 and size_of(problem, whole).sweep > _WORTH_A_PILOT:
                self.on(first._replace(floor=whole.floor, ceiling=whole.ceiling))
            return self._with_room(self.on(whole), 0.0)
        if size_of(problem, first).memory > memory_limit() / 4:  # The room is needed for widening.
            first = first_band(problem, guess)
        found = self._with_room(self.on(self._cut(first)), _WHILE_WIDENING)
        while True:
            enough = _least_gain(problem, found.band)
            band = wider(problem, found.band, found.solved.stages, found.run, 10 * enough)
            if band.same_as(found.band):
                break
            if not can_widen_to(problem, band):
                self.settled = False
                break
            before = found.run.cost
            del found
            found = self._with_room(self.on(band), _WHILE_WIDENING)
            if found.run.cost > before * (1 - max(enough, _least_gain(problem, band))):
                break
        with contextlib.suppress(SizeLimitError):
            found = self._with_room(found, _IN_THE_ANSWER)
        return found._replace(run=self._long_run(found.solved, found.run.laws[0], _IN_THE_ANSWER))

    def on(self, band: Band) -> Found:
        """The optimum on exactly this band."""
        problem, settings = self.problem, self.settings
        require_room(problem, band)
        stages = stages_of(problem, band, self._steps)
        values = law = None
        if self._latest:
            old, values, law = self._latest
            values = None if values is None else carried_values(problem, old, values, stages[0])
            law = carried_law(old, law, stages[0])
        tolerance, accuracy = settings.tolerance, 0.3 * min(settings.tolerance, 1e-9)
        if not is_whole(problem, band):  # The policy is far closer to the best than the bounds are.
            least_gain = _least_gain(problem, band)
            tolerance, accuracy = max(tolerance, 10 * least_gain), least_gain
        limit = max(settings.limit - self.sweeps, 1)
        solved = iterate(problem, stages, values, tolerance / 2, limit)
        self.sweeps += solved.sweeps
        self._require_converged(solved, tolerance)
        run = self._long_run(solved, law, accuracy)
        forgets = problem.places > 1 and solved.sweeps == 1 and values is None
        self._latest = (
            stages[0]._replace(levels=[]),
            None if forgets else solved.values,
            run.laws[0],
        )
        return Found(band, solved, run)

    def _long_run(self, solved: Solved, law: Floats | None, accuracy: float) -> LongRun:
        if law is None:
            law = np.zeros(solved.values.shape)
            law.flat[solved.values.argmin()] = 1.0
        farm, ticks = self.problem.farm, ticks_of(solved.stages, solved.choices)
        laws = stationary(farm, ticks, law, accuracy, _NEGLIGIBLE).laws
        return summed_up(farm, ticks, laws, self.problem.prices)

    def _with_room(self, found: Found, hidden: float) -> Found:
        """The optimum with its range of jobs grown, until that hides so little of the cost."""
        problem, tolerance = self.problem, self.settings.tolerance
        while True:
            band = found.band
            loosest = tolerance if is_whole(problem, band) else max(tolerance, hidden)
            allowed = 0.2 * loosest * found.run.cost / cost_of_full(problem, band)
            grown = roomier(problem, band, found.run, float(np.clip(allowed, 1e-14, 1e-6)))
            if grown is None or band.same_as(grown := self._cut(grown)):
                return found
            if found.run.full.mean() > 0.5:  # It is still cheapest to lose the jobs.
                _require_short_batches(problem)
            del found
            found = self.on(grown)

    def _cut(self, band: Band) -> Band:
        if (last := self.settings.max_jobs) is None:
            return band
        return band._replace(floor=band.floor * 0, ceiling=band.ceiling * 0 + last, imposed=True)

    def _require_converged(self, solved: Solved, tolerance: float) -> None:
        low, high = solved.bounds
        # The policy's own cost will replace the upper bound, which takes away half the rounding.
        if not high - low <= 2 * tolerance * high:
            exhausted = self.sweeps >= self.settings.limit
            raise ConvergenceError(
                f"after {self.sweeps} iterations the optimal cost is known only to lie between "
                f"{low:.12g} and {high:.12g}, not to {tolerance:g} relative. "
                + ("Raise max_iterations." if exhausted else "Use a larger tolerance.")
            )


def _require_short_batches(problem: Problem) -> None:
    """Refuse prices at which the optimum lets a very long queue build up before each start.

    The estimate is of a farm just too small for the load, which adds a server at so many jobs and
    drops it at none. The queue rises and falls by its drift, or by diffusion if that is quicker.
    """
    farm, jobs = problem.farm, np.geomspace(1, 1e15, 300)
    spare = 1 - farm.offered_load % 1
    drifts = np.array([[1 - spare], [spare]]) * farm.slots * farm.service_rate
    period = (jobs / np.maximum(drifts, 2 * farm.arrival_rate / jobs)).sum(axis=0)
    costs = jobs / (2 * farm.arrival_rate) + problem.start_price / period
    batch = jobs[costs.argmin()] if costs.min() < problem.idle_price * spare else 0.0
    if batch**2 > memory_limit() / 1e4:  # The time grows at least as the matrices do.
        raise SizeLimitError(
            f"at these prices the optimum lets about {batch:,.0f} jobs queue before it starts a "
            "server, past the size limit on a clock. Use a smaller beta or switch cost, or raise "
            "the limit with MDPFARM_MAX_GB."
        )


def cost_of_full(problem: Problem, band: Band) -> float:
    """The cost that the cut-off hides, for each unit of the share of time that the queue is full.

    A job that is lost would have stayed until the whole queue had drained.
    """
    spare = (problem.capacity - problem.loads.mean()) * problem.farm.service_rate
    return float(band.ceiling.max() / spare * max(problem.loads.max() / problem.loads.mean(), 1))


def _least_gain(problem: Problem, band: Band) -> float:
    """The relative gain under which widening stops. It runs from 1e-7 to 1e-4 with the work."""
    work = size_of(problem, band).values * (problem.n**2 / problem.places + 0.02)
    return float(np.clip(1e-7 * (work / 1e6) ** 2, 1e-7, 1e-4))


def spills(band: Band, run: LongRun) -> tuple[Floats, Floats]:
    """By place, the chance of meeting its floor and its ceiling, during a tick or between two."""
    under, over = np.zeros(len(run.ends)), run.full.copy()
    for place, ends in enumerate(run.ends):
        later = (place + 1) % len(run.ends)
        jobs = np.arange(band.floor[place], band.ceiling[place] + 1)
        over[later] += ends[jobs > band.ceiling[later]].sum()
        under[later] += ends[jobs < band.floor[later]].sum()
        if band.floor[place]:
            under[place] += ends[0] + run.laws[place][:, 0].sum()
    return under, over


def roomier(problem: Problem, band: Band, run: LongRun, allowed: float) -> Band | None:
    """With more jobs wherever over `allowed` of the law meets an edge. None if it nowhere does."""
    under, over = (problem.by_kind(side) for side in spills(band, run))
    if max(under.max(), over.max()) <= allowed:
        return None
    # The tail is taken to fall geometrically from the mean, which errs on the long side. Aiming
    # at a tenth of `allowed`, moving every edge within a third of it, and moving by at least 4
    # jobs all save another round. Far from the goal that guess is poor, so the range just doubles.
    means = np.array([ends @ np.arange(len(ends)) for ends in run.ends])
    room = problem.by_kind(band.ceiling - band.floor - means)
    factor = np.log(0.1 * allowed) / np.log(over.clip(1e-300, 0.1)) - 1
    more = np.where(
        factor < 1.5, factor * room + 4, np.maximum(1.5 * room, band.ceiling - band.floor)
    )
    ceiling = band.ceiling + np.where(over > 0.3 * allowed, more.clip(4), 0)
    # Under a curve, a long queue at one place is the next place's too.
    spreading = over_ticks(np.where(over > 1e-3, ceiling, 0), -1, 1)
    # Below the load the law is about normal: a third of a deviation for each factor of 10.
    fewer = np.sqrt(band.floor) * np.log10(under.clip(allowed) / allowed) / 3 + 4
    floor = band.floor - np.where(under > 0.3 * allowed, fewer, 0)
    return band._replace(
        floor=floor.clip(0).astype(np.int64),
        ceiling=problem.by_kind(np.maximum(ceiling, spreading)).astype(np.int64),
    )


def wider(problem: Problem, band: Band, stages: list[Stage], run: LongRun, rare: float) -> Band:
    """With a margin of fleets around all but the `rare` decisions, and never narrower."""
    lows, highs, starting = np.empty(len(stages)), np.empty(len(stages)), 0
    for place, (stage, share) in enumerate(zip(stages, run.shares, strict=True)):
        used = stage.decisions[share >= min(rare, share.max())]
        lows[place], highs[place] = used[:, 0].min(), used[:, 0].max()
        starting = max(starting, int(used[:, 1:].sum(1).max()))
        if used.sum(1).max() >= stage.decisions.sum(1).max():
            highs[place] = max(highs[place], min(used.sum(1).max(), band.most[place]))
    # Growing by a share of the width keeps the rounds few. The least step, 2, leaves a size unused.
    margin = np.ceil(np.maximum((band.most - band.fewest) / 5, 2))
    fewest = np.minimum(band.fewest, -over_ticks(margin - lows, -1, 1)).clip(0)
    most = np.maximum(band.most, over_ticks(highs + margin, -1, 1)).clip(0, problem.farm.servers)
    starting = max(band.starting, starting + max(band.starting // 3, 2))
    return band._replace(
        fewest=fewest.astype(np.int64),
        most=most.astype(np.int64),
        starting=min(starting, problem.most_starting),
    )
