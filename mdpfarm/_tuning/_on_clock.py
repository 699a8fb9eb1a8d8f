"""The best member of each family whose cost on a farm with a tick can be worked out exactly."""

import dataclasses
import functools
import math

import numpy as np

from mdpfarm._engines import best_static, has_long_ticks, static_bounds, timetable_sizes
from mdpfarm._model import Farm, Prices, cycle_ticks, prices_for, scaled
from mdpfarm._policies import (
    Schedule,
    SquareRoot,
    Static,
)
from mdpfarm._support import InputError
from mdpfarm._tuning._family_searches import Tuned, roughly_tuned
from mdpfarm._tuning._line_search import descend
from mdpfarm._tuning._schedule import best_schedule
from mdpfarm._tuning._simulated import (
    BY_THRESHOLDS,
    FIXED,
    affordable,
    is_long_day,
    searched,
    simulated_cost,
    space_of,
    steady_guide,
)
from mdpfarm._tuning._trials import Search, Trials

CLOCK_FAMILIES = Schedule.family, SquareRoot.family
# Exact trials, simulated ones, and the exact ones that follow those.
_BUDGET, _SCOUTED, _POLISHED = 80, 90, 12
# With more ticks in a cycle, only the first guess and the best simulated member are evaluated.
_LONG_CYCLE = 48


def tuned_on_clock(family: str, trials: Trials, prices: Prices | None) -> Tuned:
    """As `tuned`. Families with thresholds look at them only at the ticks."""
    farm = trials.farm
    if family in FIXED:
        return FIXED[family], None
    if family == Static.family:
        return _static(trials, prices)
    if family == Schedule.family:
        if prices is None:
            raise InputError(
                "the schedule family is tuned only for the default cost. Use beta, or tune the "
                "square-root family."
            )
        return _schedule(trials, prices)
    if family not in (SquareRoot.family, *BY_THRESHOLDS):
        raise InputError(
            f"the {family} family has timers of its own, so it has no exact cost with --tick. "
            "Use compare, which tunes it by simulation."
        )
    if family == SquareRoot.family and prices and (sizes := _timetable(farm, prices)):
        return _staffing(trials, sizes)
    space = space_of(family, farm, prices or prices_for(farm, None, 0.0))
    if prices and (runs := affordable(farm, _SCOUTED)) >= _POLISHED:
        # Poor members have long queues, which are dear to evaluate and cheap to simulate.
        scout = functools.partial(simulated_cost, farm, prices), runs
        exact = _POLISHED if cycle_ticks(farm) <= _LONG_CYCLE else 2
        policy, search = searched(space, trials, exact, scout)
    else:
        policy, search = searched(space, trials, _BUDGET)
    return policy, dataclasses.replace(search, skipped=trials.search([]).skipped)


def _timetable(farm: Farm, prices: Prices) -> list[int] | None:
    """The best servers for each tick by Erlang's formula, on a day that is too long to simulate."""
    return timetable_sizes(farm, prices) if is_long_day(farm) else None


def _staffing(trials: Trials, sizes: list[int]) -> Tuned:
    """Square-root rules that ignore the jobs, near the spare servers that the timetable has."""
    farm = trials.farm
    loads = np.array(farm.load_curve) / farm.service_rate
    spare = (np.mean(sizes) - 0.5 - farm.offered_load) * farm.slots / np.sqrt(loads).mean()
    near = (max(round(20 * spare) + step, 1) / 20 for step in (0, 1, -1))
    best = min((SquareRoot(low=one, high=one, gain=0) for one in near), key=trials)
    return best, trials.search(["low", "high", "gain"])


def _schedule(trials: Trials, prices: Prices) -> Tuned:
    if sizes := _timetable(trials.farm, prices):
        return Schedule(sizes), Search(
            ranges={"servers": (min(sizes), max(sizes))}, evaluations=1, skipped=0, proven=False
        )
    static, search = _static(trials, prices)
    assert isinstance(static, Static)
    if not trials.farm.load_curve:
        return Schedule([static.servers]), search
    return best_schedule(trials.farm, prices, static.servers)


def _static(trials: Trials, prices: Prices | None) -> Tuned:
    """It starts from the peak's size, since sizes that let the queue build up are dear to try."""
    farm = trials.farm
    peak = max(farm.load_curve or [farm.arrival_rate])
    if prices and has_long_ticks(farm) and peak < farm.servers * farm.slots * farm.service_rate:
        bounds, best = static_bounds(farm, prices), farm.servers
        bounds[: int(farm.offered_load) + 1] = math.inf
        for size in np.argsort(bounds).tolist():
            if bounds[size] >= trials(Static(best)):
                break
            best = min(best, size, key=lambda one: trials(Static(one)))
        return Static(best), trials.search(["servers"], proven=not trials.unknown)
    guide, at_peak = steady_guide(farm, prices or prices_for(farm, None, 0.0), peak)
    if not farm.load_curve:  # The clock makes no difference to servers that stay on.
        return roughly_tuned(Static.family, Trials(guide, trials.goal), prices, None)
    least, (start, _) = int(farm.offered_load) + 1, best_static(scaled(guide, at_peak))
    best = descend(lambda size: trials(Static(size)), max(start, least), 1, least, farm.servers)
    if prices:
        best = _proven_size(trials, prices.beta * farm.idle_power, best)
    return Static(best), trials.search(["servers"], proven=bool(prices) and not trials.unknown)


def _proven_size(trials: Trials, idle_price: float, best: int) -> int:
    """Rule out every other size: fewer servers never shorten the response, and more idle more."""
    farm: Farm = trials.farm
    size, response = farm.servers, 1 / farm.service_rate
    while size > farm.offered_load:
        if response + idle_price * (size - farm.offered_load) < trials(Static(best)):
            if math.isinf(trials(Static(size))) or not (metrics := trials.tried[Static(size)]):
                break
            best = min(best, size, key=lambda one: trials(Static(one)))
            response = metrics.mean_response_time
        size -= 1
    return best
