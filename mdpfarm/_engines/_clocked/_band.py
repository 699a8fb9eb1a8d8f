"""The part of the state space that is solved: a first guess at it, its size, and what is too large.

The guess is square-root staffing (Halfin and Whitt, 1981) around a fluid model of the load. Its
constants affect only the speed, since the search moves any edge that the policy meets.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._problem import Problem, problem_of
from mdpfarm._engines._clocked._step import doublings
from mdpfarm._engines._clocked._timetable import has_long_ticks
from mdpfarm._model import Farm, Prices, cycle_ticks, setup_ticks
from mdpfarm._support import (
    Floats,
    InputError,
    Ints,
    SizeLimitError,
    memory_limit,
    require_memory,
    shown,
)

_FLOPS_PER_ENTRY = 150  # what handling one value costs beside the matrix products
_FLOPS_PER_CALL = 4e5  # the interpreter's share of one product
_CERTIFIED_FLOPS = 3e11  # some seconds
_WIDENED_FLOPS_PER_BYTE = 1000  # a few minutes at the default limit
_FLOPS_PER_BYTE = 2500  # Time is limited with the memory, so that one setting lifts both.
_MOST_TICKS_SUGGESTED = 8  # in a setup; the states grow as a power of this


class Band(NamedTuple):
    """Limits for each place in the cycle. Places of one kind share `floor` and `ceiling`."""

    fewest: Ints  # servers on
    most: Ints
    starting: int  # the most setups at once
    floor: Ints  # jobs
    ceiling: Ints
    imposed: bool = False  # whether the ceiling is the user's own

    def same_as(self, other: "Band") -> bool:
        return self.starting == other.starting and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("fewest", "most", "floor", "ceiling")
        )


class Size(NamedTuple):
    """Estimates, made before anything is built."""

    values: float  # one for each decision and number of jobs
    sweep: float  # the arithmetic of one pass through the cycle
    steps: float  # that of the transition matrices
    memory: float


def first_band(problem: Problem, gain: float, rarity: float = 18.0) -> Band:
    """Around the load, by the square-root rule. `gain` is a guess at the optimal cost.

    The jobs should leave their range with a chance of about exp(-`rarity`).
    """
    farm, n = problem.farm, problem.n
    rarity += 10 * has_long_ticks(farm)  # No start then cuts a queue short, so its tail is longer.
    served, backlog = _fluid(problem)
    spread = np.sqrt(served + 1)
    # A queue that costs as much as the optimum must fit, or to lose every job would look cheap.
    queue = max(gain * farm.arrival_rate - problem.loads.mean(), 0.0)
    fewest = np.floor((served - 0.8 * spread) / farm.slots).clip(0, farm.servers - 1)
    most = np.ceil((served + 1.8 * spread) / farm.slots) + 1
    most = np.maximum(most, over_ticks(fewest, -n, n) + 1).clip(1, farm.servers)
    rises = np.maximum(np.roll(fewest, -1) - fewest, 0)
    starting = max(
        float(np.sum([np.roll(rises, k) for k in range(min(n, len(rises)))], 0).max()), 0.0
    )
    starting += math.ceil(spread.max() / farm.slots) + 1
    above = over_ticks(served + backlog, -1, 0) + _tail(problem, over_ticks(spread, -1, 0), rarity)
    ceiling = above + 2 * queue
    floor = over_ticks(math.sqrt(2 * rarity) * spread - served, -1, 1)
    band = Band(
        fewest.astype(np.int64),
        most.astype(np.int64),
        min(int(starting), problem.most_starting),
        (-problem.by_kind(floor)).clip(0).astype(np.int64),
        problem.by_kind(ceiling).clip(0, 1e15).astype(np.int64),
    )
    # A limit on setups may keep a farm from following the load, so no size can be ruled out.
    slow = problem.places > 1 and problem.most_starting < min(starting, farm.servers)
    return whole_band(problem, band) if slow else band


def _tail(problem: Problem, spread: Floats, rarity: float) -> Floats:
    """How far the queue strays: as in a static farm, or until new servers can be on."""
    farm, load = problem.farm, problem.loads.mean()
    price = problem.idle_price * farm.arrival_rate / farm.slots
    static = (rarity - 3.5) * spread * math.sqrt(price) / 0.7
    delay = (problem.n + 1) * problem.tick * farm.service_rate
    stray = np.minimum(static, spread * math.sqrt(4 * (rarity - 3.5) * delay))
    all_on = (rarity - 3.5) / math.log(problem.capacity / load)
    return np.asarray(np.maximum(stray, np.maximum(spread * math.sqrt(2 * rarity), all_on)) + 10)


def whole_band(problem: Problem, band: Band) -> Band:
    """Every fleet and every decision, and a queue longer than the farm can serve at once."""
    servers, none = problem.farm.servers, np.zeros(problem.places, np.int64)
    ceiling = np.maximum(band.ceiling, problem.capacity + 2)
    return Band(none, none + servers, problem.most_starting, none, ceiling, band.imposed)


def is_whole(problem: Problem, band: Band) -> bool:
    """Whether the band leaves out nothing but long queues."""
    return band.same_as(whole_band(problem, band)._replace(ceiling=band.ceiling))


def over_ticks(values: Floats | Ints, first: int, last: int) -> Floats:
    """For each place, the greatest of `values` from `first` to `last` ticks later."""
    shifts = range(first, min(last + 1, first + len(values)))
    return np.asarray(np.max([np.roll(values, -shift) for shift in shifts], axis=0), float)


def size_of(problem: Problem, band: Band) -> Size:
    """About what it takes to solve on this band."""
    n, jobs = problem.n, band.ceiling - band.floor + 1.0
    spans = (over_ticks(band.most, 0, n) - band.fewest).astype(np.int64)
    unique, which = np.unique(spans, return_inverse=True)
    decisions, states = (
        np.array([_fleets(int(span), band.starting, dues) for span in unique])[which]
        for dues in (n, n - 1)
    )
    levels = problem.by_kind(band.most) + problem.by_kind(-band.fewest) + 1
    share = 1 / np.bincount(problem.kind_of)[problem.kind_of]
    events = (problem.loads + band.most * problem.farm.slots) * problem.farm.service_rate
    products = np.array([len(pieces) for pieces in problem.kinds])[problem.kind_of] * (
        doublings(events.max() * problem.tick) + 200 / jobs
    )
    calls = _FLOPS_PER_CALL * (band.most - band.fewest + 4)
    return Size(
        values=float(decisions @ jobs),
        sweep=float((decisions * jobs * (2 * jobs + _FLOPS_PER_ENTRY) + calls).sum()),
        steps=float((share * levels * products * 2 * jobs**3).sum()),
        memory=float(
            (8 * share * (levels + 3) * jobs**2 + 48 * states * jobs).sum()
            + (8 * (n + 4) * decisions + 48 * n * states).sum()
            + (400 * states * jobs + 24 * n * decisions).max()
        ),
    )


def _fleets(span: int, starting: int, dues: int) -> float:
    """The ways to have up to `span` servers on or due, with at most `starting` of them due."""
    most = min(span, starting)
    if math.lgamma(most + dues + 1) - math.lgamma(most + 1) - math.lgamma(dues + 1) > 200:
        return 1e90
    return math.comb(most + dues, dues) * (span + 1 - most * dues / (dues + 1))


def _fluid(problem: Problem) -> tuple[Floats, Floats]:
    """By place, the jobs in service and the backlog if all servers were on and nothing varied."""
    per_tick = problem.tick * problem.farm.service_rate
    excess = np.tile(problem.loads - problem.capacity, 2).cumsum() * per_tick
    backlog = (excess - np.minimum.accumulate(np.minimum(excess, 0)))[problem.places :]
    served = problem.loads - (backlog - np.roll(backlog, 1)) / per_tick
    # Jobs that arrived earlier are still in service, which smooths a curve with short steps.
    kept = math.exp(-per_tick)
    if problem.places > 1:
        gains = np.exp(-per_tick * np.arange(problem.places))
        ends = np.fft.irfft(np.fft.rfft(served) * np.fft.rfft(gains / gains.sum()), len(served))
        served = served + (np.roll(ends, 1) - served) * (1 - kept) / per_tick
    return served.clip(0, problem.capacity), backlog


def can_certify(problem: Problem, band: Band) -> bool:
    """Whether this band, of every fleet, is quick to solve."""
    work, memory = _needs(problem, band)
    return work <= _CERTIFIED_FLOPS and memory <= memory_limit() / 2


def can_widen_to(problem: Problem, band: Band) -> bool:
    """Whether this band is worth its time, when a narrower one has been solved."""
    work, memory = _needs(problem, band)
    return work <= _WIDENED_FLOPS_PER_BYTE * memory_limit() and memory <= memory_limit()


def checked_problem(farm: Farm, prices: Prices) -> Problem:
    """The farm's problem, unless even its clock is too large."""
    # However narrow the band, the answer has entries for each number of servers.
    require_memory(
        f"the optimum of {farm.servers:,} servers", 200 * farm.servers, "Use fewer servers"
    )
    if excess := _excess(0.0, _clock_memory(farm)):
        raise _refusal(farm, prices, excess)
    return problem_of(farm, prices)


def overload(farm: Farm) -> str:
    """A sentence for a load curve whose peak passes the capacity, or else nothing."""
    busy = max(farm.load_curve or [0]) / (farm.service_rate * farm.slots)
    if busy < farm.servers:
        return ""
    return (
        f"the peak needs over {int(busy * (1 + 1e-12)):,} server{'s' * (busy >= 2)}, and the farm "
        f"has {farm.servers:,}, so a backlog builds up in each cycle."
    )


def require_room(problem: Problem, band: Band) -> None:
    """Refuse a band that needs too much memory or time."""
    if excess := _excess(*_needs(problem, band)):
        raise _refusal(problem.farm, problem.prices, excess, band)


def _needs(problem: Problem, band: Band) -> tuple[float, float]:
    """The arithmetic and the bytes of a typical solution. A long cycle needs few sweeps."""
    size, sweeps = size_of(problem, band), 15 if problem.n == 1 else 25 * problem.n
    return size.steps + size.sweep * (2 + sweeps / problem.places), size.memory


def _clock_memory(farm: Farm) -> float:
    """What the places take, however few their states."""
    return cycle_ticks(farm) * (2e4 + 100 * setup_ticks(farm))


def _excess(work: float, memory: float) -> str:
    limit = memory_limit()
    if memory > limit:
        needed = f"about {memory / 1e9:.3g}" if memory < 1e18 else "over a billion"
        return f"needs {needed} GB of memory, past the size limit of {limit / 1e9:g} GB"
    if work > _FLOPS_PER_BYTE * limit:
        most = _FLOPS_PER_BYTE * limit
        return f"needs about {work:.1g} operations, past the size limit of {most:.1g}"
    return ""


def _refusal(farm: Farm, prices: Prices, excess: str, band: Band | None = None) -> SizeLimitError:
    remedy = "No coarser tick is enough: use fewer servers, a lighter load or a smaller beta"
    if farm.load_curve:
        remedy += ", or a curve with fewer steps and a shorter cycle"
    if tick := _coarser_tick(farm, prices, int(band.ceiling.max()) if band else 0):
        remedy = f"Use a coarser tick, such as --tick {tick:.12g}"
    if peak := overload(farm):
        return SizeLimitError(
            f"{peak} Solving for that backlog {excess}. Use more servers than the peak needs, "
            "simulate a policy, or raise the limit with MDPFARM_MAX_GB."
        )
    return SizeLimitError(
        f"the optimum of {farm.servers:,} servers on a tick of {shown(farm.tick)} {excess}. "
        f"{remedy}, or raise the limit with MDPFARM_MAX_GB."
    )


def _coarser_tick(farm: Farm, prices: Prices, jobs: int) -> float | None:
    """The finest of the coarser ticks that leave room to widen, or else the coarsest that fits."""
    found = None
    for n in range(1, min(setup_ticks(farm), _MOST_TICKS_SUGGESTED + 1)):
        try:
            coarser = dataclasses.replace(farm, tick=1 / farm.setup_rate / n)
        except InputError:  # It doesn't divide the cycle.
            continue
        if _excess(0.0, _clock_memory(coarser)):
            break
        problem = problem_of(coarser, prices)
        band = first_band(problem, 0.0)
        band = band._replace(ceiling=band.ceiling + max(jobs - band.ceiling.max(), 0))
        (work, memory), margin = _needs(problem, band), 30 if found else 1
        if _excess(margin * work, margin * memory):
            break
        found = coarser.tick
    return found
