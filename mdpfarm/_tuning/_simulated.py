"""Policies as they are run without a clock: deciding at every event, under constant setups.

No exact cost is known for them, so they are tuned on one simulated run and measured on another.
"""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from mdpfarm import _simulation
from mdpfarm._catalogue import fitting_policy
from mdpfarm._engines import has_long_ticks
from mdpfarm._model import Farm, Prices, cycle_time
from mdpfarm._optimum import solve
from mdpfarm._policies import (
    AlwaysOn,
    BulkSetup,
    DelayedOff,
    OneAtATime,
    Policy,
    ReserveBlock,
    Setup,
    Sleep,
    SquareRoot,
    StaggeredThreshold,
)
from mdpfarm._support import ConvergenceError, InputError, SizeLimitError
from mdpfarm._tuning._family_searches import roughly_tuned
from mdpfarm._tuning._goals import Goal
from mdpfarm._tuning._line_search import descend, descend_each
from mdpfarm._tuning._trials import Search, Trials

# Local searches with a budget, for a farm with a clock, where every trial is dear.
#
# Each family is a few whole numbers, on scales where a step of 1 is small but felt. A search starts
# from the members that are best with exponential setups.

FIXED: dict[str, Policy] = {one.family: one for one in (AlwaysOn(), Setup(), OneAtATime())}
BY_THRESHOLDS = BulkSetup.family, StaggeredThreshold.family, ReserveBlock.family
Point = tuple[int, ...]
Score = Callable[[Policy], float]

# Thresholds and delays are tried at this many steps to a doubling, out to this many steps.
_STEPS, _FARTHEST = 3, 48
# The square-root rule's parameters are tried at multiples of 1 / this.
_PARTS = 20
_FIRST_STEP = 4


class Space(NamedTuple):
    """A family's members by their points, with the limits of each number and where to start."""

    member: Callable[..., Policy]
    limits: Sequence[tuple[int, int]]
    starts: Sequence[Point]


def steady_guide(farm: Farm, prices: Prices, rate: float) -> tuple[Farm, Prices]:
    """The farm with exponential setups at a steady `rate`, and prices that keep a job's price."""
    rate = min(rate, max(0.98 * farm.arrival_rate / farm.load, farm.arrival_rate))
    guide = dataclasses.replace(
        farm, tick=None, load_curve=None, load_step=None, cancel=True, arrival_rate=rate
    )
    scale = farm.arrival_rate / rate
    return guide, Prices(prices.beta * scale, prices.switch_cost * scale)


def space_of(family: str, farm: Farm, prices: Prices, wake_rate: float | None = None) -> Space:
    """The search space of a family that has parameters."""
    servers = farm.servers
    if family == SquareRoot.family:
        ranges = {k: [round(_PARTS * v) for v in ends] for k, ends in SquareRoot._ranges.items()}
        return Space(
            lambda *at: SquareRoot(**{k: v / _PARTS for k, v in zip(ranges, at, strict=True)}),
            [(least, most) for least, _, most in ranges.values()],
            [tuple(guess for _, guess, _ in ranges.values())],
        )
    if family == DelayedOff.family:
        return Space(
            lambda at: DelayedOff(delay=float(f"{2 ** (at / _STEPS) / farm.setup_rate:.3g}")),
            [(-_FARTHEST, _FARTHEST)],
            [(0,), (4 * _STEPS,)],
        )
    if family == Sleep.family:
        return Space(
            lambda at: Sleep(sleepers=at, wake_rate=wake_rate or 1.0), [(0, servers)], [(servers,)]
        )
    guides = _guides(family, farm, prices)
    if family == ReserveBlock.family:
        return Space(
            functools.partial(_reserve, servers),
            [(0, servers - 1), (1, servers), (0, 4 * servers * farm.slots), (0, _FARTHEST)],
            [
                (one.static, one.block or servers, one.lower, _step_of(one.upper - one.lower))
                for one in guides
                if isinstance(one, ReserveBlock)
            ],
        )
    kind = BulkSetup if family == BulkSetup.family else StaggeredThreshold
    return Space(
        lambda static, k: kind(static=static, k=1 if static == servers else _jobs_at(k)),
        [(0, servers), (0, _FARTHEST)],
        [(one.static, _step_of(one.k)) for one in guides if isinstance(one, kind)],
    )


def searched(
    space: Space, score: Score, budget: int, scout: tuple[Score, int] | None = None
) -> tuple[Policy, Search]:
    """The best member found in `budget` trials: long steps on each axis, and then short ones.

    A `scout` is a rough but cheap score with its own budget. It takes the long steps.
    """
    scores: dict[Policy, float] = {}
    scouted: dict[Policy, float] = {}
    cost = _budgeted(space, score, budget, scores)
    rough = _budgeted(space, *scout, scouted) if scout else cost

    def along(point: Point, axis: int, value: int) -> float:
        return rough(*point[:axis], value, *point[axis + 1 :])

    point = min(space.starts, key=lambda start: rough(*start))
    for axis, ends in enumerate(space.limits):
        value = descend(functools.partial(along, point, axis), point[axis], _FIRST_STEP, *ends)
        point = (*point[:axis], value, *point[axis + 1 :])
    point = descend_each(rough, point, space.limits)
    if scout:
        point = min(point, space.starts[0], key=lambda start: cost(*start))
        point = descend_each(cost, point, space.limits)
    best, tried = space.member(*point), scouted | scores
    values = {name: [getattr(one, name) for one in tried] for name in best._stored()}
    ranges = {name: (min(seen), max(seen)) for name, seen in values.items()}
    return best, Search(ranges=ranges, evaluations=len(tried), skipped=0, proven=False)


def _budgeted(
    space: Space, score: Score, budget: int, scores: dict[Policy, float]
) -> Callable[..., float]:
    """The score at a point, kept in `scores`. Once the budget is spent, no new point is better."""

    def cost(*point: int) -> float:
        policy = space.member(*point)
        if policy not in scores and len(scores) < budget:
            scores[policy] = score(policy)
        return scores.get(policy, math.inf)

    return cost


def _guides(family: str, farm: Farm, prices: Prices) -> list[Policy]:
    """The family's best with exponential setups, at the mean, highest and lowest load."""
    curve, found = farm.load_curve or (farm.arrival_rate,), []
    rates = farm.arrival_rate, max(curve), max(min(curve), farm.arrival_rate / 10)
    for rate in dict.fromkeys(rates):
        guide, scaled = steady_guide(farm, prices, rate)
        found.append(roughly_tuned(family, Trials(guide, Goal(scaled.cost)), scaled, None)[0])
    return found


def _reserve(servers: int, static: int, block: int, lower: int, gap: int) -> Policy:
    block = min(block, servers - static)
    return ReserveBlock(static=static, block=block, lower=lower, upper=lower + _jobs_at(gap))


def _jobs_at(step: int) -> int:
    """1, 2, 3, and so on, until doubling in `_STEPS` steps is faster."""
    return max(step + 1, round(2 ** (step / _STEPS + 1)) - 1)


def _step_of(jobs: int) -> int:
    return min(range(_FARTHEST + 1), key=lambda step: abs(_jobs_at(step) - jobs))


# Policies as they are run without a clock: deciding at every event, under constant setups.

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
