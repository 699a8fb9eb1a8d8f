"""Policies as they are run without a clock: deciding at every event, under constant setups.

No exact cost is known for them, so they are tuned on one simulated run and measured on another.
"""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from mdpfarm import _simulation
from mdpfarm._catalogue import fitting_policy
from mdpfarm._engines import has_long_ticks
from mdpfarm._model import Farm, Prices, cycle_time
from mdpfarm._optimum import solve
from mdpfarm._policies import DelayedOff, OneAtATime, Policy, Setup, Sleep
from mdpfarm._support import ConvergenceError, InputError, SizeLimitError
from mdpfarm._tuning._local import BY_THRESHOLDS, FIXED, searched, space_of, steady_guide
from mdpfarm._tuning._trials import Search

EXPONENTIAL, AT_PEAK = "exponential-optimum", "exponential-optimum-at-peak"
_TUNING_SEED, _MEASURING_SEED = 1, 2
# A trial spans this many setup times, within these numbers of jobs, and at least 4 cycles.
_SETUPS, _FEWEST_JOBS, _MOST_JOBS, _CYCLES = 300, 200_000, 1_000_000, 4
# A family gets this many trials, or fewer in proportion if each has over this many jobs.
_TRIALS, _USUAL_JOBS = 30, 600_000
# A tick takes about as long to simulate as this many jobs.
_JOBS_PER_TICK = 30
# The measured run is this many trials long, if that stays under this many jobs.
_LONGER, _MEASURED_JOBS = 8, 50_000_000


class Entrant(NamedTuple):
    """A policy to measure, and how it was found."""

    policy: Policy
    search: Search | None = None


def simulated_rivals(
    farm: Farm,
    prices: Prices,
    wake_rate: float | None,
    given: Mapping[str, Policy],
    asked: Mapping[str, str] | None = None,
) -> "tuple[dict[str, tuple[_simulation.Simulation, Search | None]], list[str]]":
    """Each rival's measured run by its name, and the names of those that are left out.

    `asked` replaces the usual families, and has each under its label or its own name.
    """
    too_long, farm = is_long_day(farm), dataclasses.replace(farm, tick=None)
    names = [EXPONENTIAL, *[AT_PEAK] * (len(set(farm.load_curve or ())) > 1), *BY_THRESHOLDS]
    names += [DelayedOff.family, Setup.family, OneAtATime.family]
    names += [Sleep.family] * (wake_rate is not None)
    skipped = names if too_long and asked is None else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _simulation.SimulationWarning)  # Each run keeps its own.
        asked = {name: name for name in names if name not in skipped} if asked is None else asked
        found = {key: _entrant(name, farm, prices, wake_rate) for key, name in asked.items()}
        entrants = {name: one for name, one in found.items() if one}
        entrants |= {f"given {name}": Entrant(policy) for name, policy in given.items()}
        runs = _measured(farm, prices, [one.policy for one in entrants.values()])
    results: dict[str, tuple[_simulation.Simulation, Search | None]] = {}
    left_out = skipped + [name for name, one in found.items() if not one]
    for (key, entrant), run in zip(entrants.items(), runs, strict=True):
        if key in found and any("looks unstable" in message for message in run.warnings):
            left_out.append(key)
        else:
            name = (
                str(entrant.policy)
                if entrant.search and asked[key] == key
                else key.removeprefix("given ")
            )
            results.setdefault(name, (run, entrant.search))
    return results, left_out


def is_long_day(farm: Farm) -> bool:
    """Whether ticks are long, and a cycle has too many jobs to tune by simulation unasked."""
    return has_long_ticks(farm) and _trial_jobs(farm) > _MOST_JOBS


def simulated_cost(farm: Farm, prices: Prices, policy: Policy) -> float:
    """The cost in one short run, always on the same jobs. It is infinite if there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _simulation.SimulationWarning)
        try:
            return _simulation.simulate(
                farm,
                policy,
                setup="deterministic",
                jobs=_trial_jobs(farm),
                seed=_TUNING_SEED,
                **vars(prices),
            ).cost
        except (InputError, ConvergenceError):
            return math.inf


def affordable(farm: Farm, trials: int) -> int:
    """So many short runs, or fewer if they would take too long."""
    ticks_per_job = 1 / (farm.arrival_rate * farm.tick) if farm.tick else 0.0
    work = _trial_jobs(farm) * max(_JOBS_PER_TICK * ticks_per_job, 1.0)
    return min(trials, int(trials * _USUAL_JOBS / work))


def _entrant(name: str, farm: Farm, prices: Prices, wake_rate: float | None) -> Entrant | None:
    """None if the policy is unstable here, or is past a size limit."""
    jobs = _trial_jobs(farm)
    if jobs > _MEASURED_JOBS:
        return None

    score = functools.partial(simulated_cost, farm, prices)
    try:
        if name in (EXPONENTIAL, AT_PEAK):
            rate = max(farm.load_curve or ()) if name == AT_PEAK else farm.arrival_rate
            guide, scaled = steady_guide(farm, prices, rate)
            entrant = Entrant(solve(guide, **vars(scaled)).policy)
        elif name in FIXED:
            entrant = Entrant(FIXED[name])
        else:
            budget = max(affordable(farm, _TRIALS), 3)
            entrant = Entrant(*searched(space_of(name, farm, prices, wake_rate), score, budget))
        fitting_policy(farm, entrant.policy)
    except (InputError, SizeLimitError, ConvergenceError):
        return None
    return entrant if name != Sleep.family or score(entrant.policy) < math.inf else None


def _measured(
    farm: Farm, prices: Prices, policies: list[Policy]
) -> "tuple[_simulation.Simulation, ...]":
    if not policies:
        return ()
    jobs = _trial_jobs(farm)
    return _simulation.simulate_all(
        farm,
        policies,
        setup="deterministic",
        jobs=min(_LONGER * jobs, _MEASURED_JOBS),
        seed=_MEASURING_SEED,
        workers=os.cpu_count() or 1,
        **vars(prices),
    )


def _trial_jobs(farm: Farm) -> int:
    jobs = min(max(_SETUPS * farm.arrival_rate / farm.setup_rate, _FEWEST_JOBS), _MOST_JOBS)
    return int(max(jobs, _CYCLES * cycle_time(farm) * farm.arrival_rate))
