"""The clocked engine: every state if that is quick, else a close timetable, else a band."""

import numpy as np

from mdpfarm._engines._clocked._answer import BandAnswer, TimetableAnswer
from mdpfarm._engines._clocked._band import (
    can_certify,
    checked_problem,
    first_band,
    is_whole,
    require_room,
    whole_band,
)
from mdpfarm._engines._clocked._bounds import any_clock_bound, curve_bound
from mdpfarm._engines._clocked._evaluate import clocked_metrics
from mdpfarm._engines._clocked._lines import policy_of
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._search import Search, cost_of_full, spills
from mdpfarm._engines._clocked._timetable import (
    best_timetable,
    has_long_ticks,
    timetable_bound,
    timetable_metrics,
)
from mdpfarm._engines._interface import HARMLESS, Answer, CutOff, Engine, Settings
from mdpfarm._model import CLOCK, ON_A_CLOCK, Farm, Metrics, Prices
from mdpfarm._policies import Policy
from mdpfarm._support import ConvergenceError, SizeLimitError

_CLOSE = 0.005  # A timetable is the answer if its cost is proven within this share of the optimum.


def _optimum(farm: Farm, prices: Prices, settings: Settings) -> Answer:
    problem, timetable = checked_problem(farm, prices), None
    if settings.max_jobs is None and not _is_quick(problem):
        timetable = _by_timetable(problem)
    if timetable and not timetable.warnings:
        return timetable
    try:
        require_room(problem, first_band(problem, 0.0))
        return _on_band(problem, settings)
    except SizeLimitError:
        if timetable and has_long_ticks(farm):
            return timetable
        raise


def _is_quick(problem: Problem) -> bool:
    """Whether to go straight to the states. Under long ticks, only if all of them can be solved."""
    if not has_long_ticks(problem.farm):
        return can_certify(problem, first_band(problem, 0.0))
    # Hours near the capacity make far longer queues than a first band allows for.
    if (problem.loads > 0.97 * problem.capacity).sum() > 20:
        return False
    return can_certify(problem, whole_band(problem, first_band(problem, 0.0, rarity=26.0)))


def _by_timetable(problem: Problem) -> TimetableAnswer | None:
    if (day := best_timetable(problem)) is None:
        return None
    farm, cost = problem.farm, problem.prices.cost(day.metrics)
    low = timetable_bound(problem, enough=cost / (1 + _CLOSE / 2))
    loose = (
        "the states are past the size limit, so the policy is a timetable, and one that looks at "
        f"the jobs may cost up to {1 - low / cost:.1%} less. Raise the limit with MDPFARM_MAX_GB."
    )
    return TimetableAnswer(
        policy=day.policy(problem.tick),
        metrics=day.metrics,
        gain=cost * farm.service_rate,
        bounds=(low * farm.service_rate, cost * farm.service_rate),
        iterations=1,
        servers_on=np.bincount(day.decisions[:, 0], minlength=farm.servers + 1) / problem.places,
        warnings=(loose,) if cost > low * (1 + _CLOSE) else (),
        certified=False,
        problem=problem,
        day=day,
    )


def _on_band(problem: Problem, settings: Settings) -> BandAnswer:
    farm, unit, search = problem.farm, problem.farm.service_rate, Search(problem, settings)
    guess = timetable_bound(problem) if has_long_ticks(farm) else any_clock_bound(problem)
    band, solved, run = found = search.optimum(guess)
    any_clock = guess if len(set(farm.load_curve or ())) <= 1 else None
    whole, spill = is_whole(problem, band), spills(band, run)[1]
    low = solved.bounds[0] if whole else any_clock or curve_bound(problem, found)
    if has_long_ticks(farm) and not whole and settings.max_jobs is None:
        low = max(low, guess)
    if any_clock and settings.max_jobs is None:
        # If a static farm is best even with instant setups, only the cut-off separates the two.
        any_clock = min(any_clock, low, run.cost)
    hidden = float(spill.max()) * cost_of_full(problem, band)
    high = run.cost + (2 * hidden if whole and settings.max_jobs is None else 0.0)
    if whole and not high - low <= settings.tolerance * high:
        raise ConvergenceError(
            f"rounding leaves the optimal cost between {low:.15g} and {high:.15g}, not within "
            f"{settings.tolerance:g} relative. Use a larger tolerance."
        )
    return BandAnswer(
        policy=policy_of(problem, found),
        metrics=run.metrics,
        gain=run.cost * unit,
        bounds=(min(low, run.cost) * unit, high * unit),
        iterations=search.sweeps,
        servers_on=run.servers_on,
        cut_off=CutOff(int(band.ceiling.max()), float(spill.mean()), None),
        warnings=_warnings(search, hidden / run.cost, float(spill.mean())),
        certified=whole,
        any_clock_bound=any_clock and any_clock * unit,
        problem=problem,
        settings=settings,
        found=found,
    )


def _warnings(search: Search, hidden: float, edge_mass: float) -> tuple[str, ...]:
    notes = []
    if search.settings.max_jobs is not None and hidden > HARMLESS:
        notes.append(
            f"max jobs {search.settings.max_jobs} changed the answer: the queue is full for "
            f"{edge_mass:.2g} of the time, and the cost leaves out the jobs that are lost. "
            "Leave it out, or raise it."
        )
    if not search.settled:
        notes.append(
            "the band of states reached the size limit before the cost settled, so a cheaper "
            "policy may exist. Use a coarser tick, or raise the limit with MDPFARM_MAX_GB."
        )
    return tuple(notes)


def _metrics(farm: Farm, policy: Policy, screening: bool) -> Metrics:
    quickly = timetable_metrics(farm, policy) if has_long_ticks(farm) else None
    return quickly or clocked_metrics(farm, policy, screening)


ENGINE = Engine(
    methods={"clocked": 1000},
    solves=ON_A_CLOCK,
    optimum=_optimum,
    evaluates=lambda _: ON_A_CLOCK,
    evaluate=_metrics,
    needs=(CLOCK,),
)
