"""What is small enough to certify, and what is too large to solve at all."""

import dataclasses

from mdpfarm._engines._clocked._band import Band, first_band, size_of
from mdpfarm._engines._clocked._problem import Problem, problem_of
from mdpfarm._model import Farm, Prices, cycle_ticks, setup_ticks
from mdpfarm._support import InputError, SizeLimitError, memory_limit, require_memory, shown

_CERTIFIED_FLOPS = 3e11  # some seconds
_WIDENED_FLOPS_PER_BYTE = 1000  # a few minutes at the default limit
_FLOPS_PER_BYTE = 2500
_MOST_TICKS_SUGGESTED = 8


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
