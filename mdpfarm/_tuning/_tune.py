"""`tune`: the best member of one family, under any cost or a response-time limit."""

import dataclasses
from dataclasses import dataclass

from mdpfarm._model import Farm, Metrics, Prices, prices_for, require_clock_for_curve, unused_keys
from mdpfarm._optimum import evaluate
from mdpfarm._policies import AlwaysOn, DelayedOff, Policy, Sleep
from mdpfarm._support import (
    ConvergenceError,
    InputError,
    Tabular,
    named,
    rate_value,
    shown,
    warn_unused,
)
from mdpfarm._tuning._family_searches import families, tuned
from mdpfarm._tuning._goals import CostLike, Goal, goal_for
from mdpfarm._tuning._on_clock import CLOCK_FAMILIES, tuned_on_clock
from mdpfarm._tuning._trials import Search, Trials, Tried


@dataclass(frozen=True, kw_only=True)
class Tuning(Tabular):
    """A policy with its exact cost and metrics. `search` is None if there was nothing to search.

    `same_hardware` is false for a policy that uses a sleep state which the farm doesn't have.
    """

    policy: Policy
    cost: float
    metrics: Metrics
    search: Search | None
    same_hardware: bool = True

    _headline = "policy cost metrics.mean_response_time metrics.mean_power"

    def to_dict(self) -> dict[str, object]:
        """One entry of `families` in the JSON output."""
        search = None
        if self.search:
            ranges = {name: list(ends) for name, ends in self.search.ranges.items()}
            search = dataclasses.asdict(self.search) | {"ranges": ranges}
        return {
            "policy": str(self.policy),
            "family": self.policy.family,
            "cost": self.cost,
            "metrics": self.metrics.to_dict(),
            "same_hardware": self.same_hardware,
            "search": search,
        }


def tune(
    farm: Farm,
    family: str,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    cost: CostLike | None = None,
    max_response_time: float | str | None = None,
    percentile: float | None = None,
    wake_rate: float | str | None = None,
) -> Tuning:
    """Find the best parameters for one kind of policy.

    - `farm`: the servers and their traffic.
    - `family`: the kind of policy, such as "static" (keep some servers on) or "bulk".
    - `beta`, `switch_cost`: the weights in the cost that is minimised, as in `solve`.
    - `cost`: another cost to minimise. It is "erp" (mean power times mean response time), or any
      function of the `Metrics`. It may read `var_response_time` and any of the `percentiles`,
      which makes the search slower.
    - `max_response_time`: asks instead for the least mean power that keeps the mean response time
      within this limit.
    - `percentile`: puts that limit on a percentile, such as 95, in place of the mean.
    - `wake_rate`: 1 over the mean time that a sleeping server takes to wake. "sleep" needs it.

    On a farm with a tick, policies decide at the ticks, and "schedule" and "square-root" can be
    tuned too. "delayed-off" and "sleep" can't.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=6, arrival_rate=2, setup_time=5)
    >>> best = mf.tune(farm, "static", max_response_time=1.1)
    >>> print(best.policy, round(best.metrics.mean_response_time, 3))
    static:servers=4 1.087
    """
    prices, goal = (
        prices_for(farm, beta, switch_cost),
        goal_for(cost, max_response_time, percentile),
    )
    require_clock_for_curve(farm)
    name = named("family to tune", family, {one: one for one in (*families(1.0), *CLOCK_FAMILIES)})
    if not farm.tick and name in CLOCK_FAMILIES:
        raise InputError(f"the {name} family needs a clock, and the farm has none. Give a tick.")
    if goal and (beta is not None or switch_cost):
        raise InputError("beta and switch cost belong to the default cost. Leave them out here.")
    sleeps = name == Sleep.family
    warn_unused(
        *unused_keys(
            farm,
            sleeps=sleeps,
            follows_farm=sleeps and wake_rate is None,
            starts=name not in ("always-on", "static"),
        ),
        ("wake_rate", wake_rate is not None and not sleeps, "only the sleep family sleeps"),
    )
    wake_rate = farm.sleep_wake_rate if wake_rate is None else wake_rate
    if sleeps and wake_rate is None and not farm.tick:
        raise InputError("the sleep family has no wake rate. Give wake_rate.")
    if goal:
        require_reachable(farm, goal)
    best = best_member(farm, name, goal or prices, checked_wake_rate(wake_rate), {})
    if best is None:
        raise InputError(
            f"no {name} policy that was tried meets the goal on this farm. Use another family, "
            "or a looser limit."
        )
    return best


def checked_wake_rate(wake_rate: float | str | None) -> float | None:
    """The wake rate as a positive number, if there is one."""
    return None if wake_rate is None else rate_value("wake rate", wake_rate)


def best_member(
    farm: Farm, family: str, aim: Goal | Prices, wake_rate: float | None, tried: Tried
) -> Tuning | None:
    """The family's best member, evaluated exactly. None if none that was tried meets the goal."""
    goal, prices = (aim, None) if isinstance(aim, Goal) else (Goal(aim.cost), aim)
    trials = Trials(farm, goal, tried)
    if farm.tick:
        policy, search = tuned_on_clock(family, trials, prices)
    else:
        policy, search = tuned(family, trials, prices, wake_rate)
    if (metrics := _exactly(trials, policy)) is None:
        return None
    (cost, metrics), same = goal.measure(farm, policy, metrics), has_hardware(farm, policy)
    return Tuning(policy=policy, cost=cost, metrics=metrics, search=search, same_hardware=same)


def _exactly(trials: Trials, policy: Policy) -> Metrics | None:
    """The policy's metrics, if it meets the goal. No policy is evaluated twice without need."""
    farm, goal = trials.farm, trials.goal
    if trials.quick and goal.limit is None and not trials.scores:
        try:
            return measured(farm, policy, goal)
        except (InputError, ConvergenceError):
            return None
    if not trials.meets(policy):
        return None
    if trials.quick and isinstance(policy, DelayedOff):  # Its screening leaves nothing out.
        return trials.tried[policy]
    return measured(farm, policy, goal)


def has_hardware(farm: Farm, policy: Policy) -> bool:
    """Whether the optimum could do what the policy does."""
    return not isinstance(policy, Sleep) or policy.wake_rate == farm.sleep_wake_rate


def measured(farm: Farm, policy: Policy, goal: Goal) -> Metrics:
    """The exact metrics, with the percentile that the goal limits."""
    return evaluate(farm, policy, percentiles=() if goal.percentile is None else [goal.percentile])


def require_reachable(farm: Farm, goal: Goal) -> None:
    """Refuse a limit that not even always-on, which delays no job, can keep."""
    if goal.limit is None:
        return
    metrics, what = measured(farm, AlwaysOn(), goal), "mean response time"
    least = metrics.mean_response_time
    if metrics.percentiles and goal.percentile:
        least, what = metrics.percentiles[goal.percentile], f"percentile {goal.percentile:g}"
    if least > goal.limit:
        raise InputError(
            f"no policy keeps the {what} within {shown(goal.limit)}: with every server always on "
            f"it is {least!r}, the least possible. Use a limit of at least that."
        )
