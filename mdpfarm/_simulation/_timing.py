"""When a policy decides: at the ticks of a clock, or whenever something happens."""

import dataclasses

from mdpfarm._model import Farm, MarkovModulated, cycle_time
from mdpfarm._policies import ClockPolicy, Optimal, Policy, Schedule, runs_on_clock
from mdpfarm._support import SizeLimitError, shown

_MOST_TICKS = 1e10


def needs_clock(policy: Policy) -> bool:
    """Whether the policy can decide only at ticks."""
    return isinstance(policy, ClockPolicy)


def timed_farm(farm: Farm, policy: Policy) -> Farm:
    """The farm with the tick at which `policy` decides, or with none if it keeps its own time."""
    if farm.tick is None and isinstance(policy, ClockPolicy):
        return dataclasses.replace(farm, tick=_own_tick(farm, policy))
    if farm.tick is None or runs_on_clock(policy) or isinstance(policy, Optimal):
        return farm
    return dataclasses.replace(farm, tick=None)


def _own_tick(farm: Farm, policy: ClockPolicy) -> float:
    """A schedule that doesn't have an entry for each step of the curve has one for each tick."""
    steps = len(farm.load_curve or ())
    if isinstance(policy, Schedule) and steps and len(policy.servers) not in (1, steps):
        return cycle_time(farm) / len(policy.servers)
    return policy._usual_tick(farm)


def off_the_clock(farm: Farm, timed: Farm) -> list[str]:
    """A note if the farm has a tick that the policy doesn't keep to."""
    if farm.tick is None or timed.tick:
        return []
    return [f"the policy keeps its own time, so it decides between ticks of {shown(farm.tick)}."]


def require_few_ticks(farm: Farm, jobs: int) -> None:
    """Refuse a run with too many ticks to go through."""
    if farm.tick and (ticks := jobs / farm.arrival_rate / farm.tick) > _MOST_TICKS:
        raise SizeLimitError(
            f"{jobs:,} jobs span {ticks:.3g} ticks of {shown(farm.tick)}, which is past the size "
            f"limit of {_MOST_TICKS:g}. Use fewer jobs or a longer tick."
        )


def require_few_changes(arrivals: object, duration: float) -> None:
    """Refuse traffic that changes phase too often to go through in this time."""
    if isinstance(arrivals, MarkovModulated):
        rate = -sum(share * arrivals.generator[k][k] for k, share in enumerate(arrivals.shares))
        if (changes := rate * duration) > _MOST_TICKS:
            raise SizeLimitError(
                f"the traffic would change phase {changes:.3g} times, which is past the size limit "
                f"of {_MOST_TICKS:g}. Use longer phases or a shorter run."
            )
