"""`tune`: the best member of one family, under any cost or a response-time limit."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from mdpfarm._model import (
    Farm,
    Metrics,
    Model,
    Prices,
    prices_for,
    refuse_for_model,
    require_clock_for_curve,
    unused_keys,
)
from mdpfarm._optimum import evaluate
from mdpfarm._policies import AlwaysOn, DelayedOff, Family, Policy, Rule, Sleep
from mdpfarm._support import (
    Columns,
    ConvergenceError,
    InputError,
    Tabular,
    columns_of,
    rate_value,
    shown,
    warn_unused,
)
from mdpfarm._tuning._candidates import FamilyLike, Pinned, as_family, candidates_of
from mdpfarm._tuning._family_searches import tuned
from mdpfarm._tuning._goals import CostLike, Goal, goal_for
from mdpfarm._tuning._on_clock import CLOCK_FAMILIES, tuned_on_clock
from mdpfarm._tuning._settings import Candidates, Scores
from mdpfarm._tuning._trials import Search, Trials, Tried

if TYPE_CHECKING:
    from mdpfarm._tuning._on_model import ModelCost
NO_LONG_RUN = "each setting of {} that was tried is unstable, or its cost depends on the start"
# A search may work through about this many states. Without the exact engine, each is dearer.
_AFFORDABLE, _DEARER = 180_000_000, 15
_AFFORDABLE_ON_CLOCK = 100


@dataclass(frozen=True, kw_only=True)
class Tuning(Tabular):
    """A policy with its exact cost and metrics. `search` is None if there was nothing to search.

    `same_hardware` is false for a policy that uses a sleep state which the farm doesn't have.
    On a model, `metrics` is the policy's `ModelSolution`, with its `means` and `rates`.
    """

    policy: Policy
    cost: float
    metrics: Metrics
    search: Search | None
    same_hardware: bool = True

    @property
    def _headline(self) -> str:  # type: ignore[override]
        return f"policy cost {self._leading_metrics()}"

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each of the policy's parameters."""
        return self.policy._parameters()

    def to_dict(self) -> dict[str, object]:
        """One entry of `families` in the JSON output."""
        search = None
        if self.search:
            ranges = {name: list(ends) for name, ends in self.search.ranges.items()}
            search = dataclasses.asdict(self.search) | {"ranges": ranges}
        return {
            "policy": str(self.policy),
            "family": self.policy.family,
            **({"parameters": _printable(self.parameters)} if self._has_parameters() else {}),
            "cost": self.cost,
            "metrics": self.metrics.to_dict(),
            "same_hardware": self.same_hardware,
            "search": search,
        }

    def _leading_metrics(self) -> str:
        if isinstance(self.metrics, Metrics):
            return "metrics.mean_response_time metrics.mean_power"
        return "metrics.means"

    def _row(self) -> dict[str, Any]:
        """On a model, its cells in a table."""
        return {"policy": str(self.policy), "cost": self.cost} | long_run_cells(self.metrics)

    def _frame(self) -> Columns | None:
        return None if isinstance(self.metrics, Metrics) else columns_of([self._row()])

    def _has_parameters(self) -> bool:
        return self.policy.family not in ("thresholds", "table", "clocked", "schedule")


def long_run_cells(found: Any) -> dict[str, float]:
    """A `ModelSolution`'s means and rates, as cells of a table."""
    means = {f"mean_{name}": value for name, value in found.means.items()}
    return means | {f"{name}_rate": value for name, value in found.rates.items()}


def _printable(values: dict[str, Any]) -> dict[str, Any]:
    plain = int | float | str | None
    return {name: one if isinstance(one, plain) else shown(one) for name, one in values.items()}


def tune(
    farm: Farm | Model,
    family: FamilyLike,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    cost: "CostLike | ModelCost | None" = None,
    max_response_time: float | str | None = None,
    percentile: float | None = None,
    wake_rate: float | str | None = None,
) -> Tuning:
    """Find the best parameters for one kind of policy.

    - `farm`: the servers and their traffic, or a `models.Model`.
    - `family`: the kind of policy, such as "static" (keep some servers on) or "bulk", or a
      `models.Family` of your own. "bulk:k=3" pins k, and tunes the rest.
    - `beta`, `switch_cost`: the weights in the cost that is minimised, as in `solve`.
    - `cost`: another cost to minimise. It is "erp" (mean power times mean response time), or any
      function of the `Metrics`. It may read `var_response_time` and any of the `percentiles`,
      which makes the search slower. On a model, it is a function of the `ModelSolution`.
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
    aim: Any = cost
    if isinstance(farm, Model):
        refuse_for_model(
            beta=beta,
            switch_cost=switch_cost or None,
            cost=None if callable(cost) else cost,
            max_response_time=max_response_time,
            percentile=percentile,
            wake_rate=wake_rate,
        )
        chosen = as_family(family)
        if found := tuned_on_model(farm, chosen, aim):
            return found
        raise InputError(f"{NO_LONG_RUN.format(chosen.name)}. Widen its ranges, or lower the load.")
    prices, goal = prices_for(farm, beta, switch_cost), goal_for(aim, max_response_time, percentile)
    require_clock_for_curve(farm)
    chosen = as_family(family)
    name = chosen.name if isinstance(chosen, Pinned) else Rule.family
    if goal and (beta is not None or switch_cost):
        raise InputError("beta and switch cost belong to the default cost. Leave them out here.")
    sleeps = name == Sleep.family
    if isinstance(chosen, Pinned):
        wake_rate = chosen.pins.get("wake_rate", wake_rate)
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
    require_tunable(farm, chosen, wake_rate)
    if goal:
        require_reachable(farm, goal)
    best = best_member(farm, chosen, goal or prices, checked_wake_rate(wake_rate), {})
    if best is None:
        raise InputError(
            f"no {chosen.name} policy that was tried meets the goal on this farm. Use another "
            "family, or a looser limit."
        )
    return best


def require_tunable(farm: Farm, family: Family | Pinned, wake_rate: object) -> None:
    """Refuse a built-in family that lacks a clock or a wake rate."""
    if farm.tick or isinstance(family, Family):
        return
    if family.name in CLOCK_FAMILIES:
        raise InputError(
            f"the {family.name} family needs a clock, and the farm has none. Give a tick."
        )
    if family.name == Sleep.family and family.pins.get("wake_rate", wake_rate) is None:
        raise InputError("the sleep family has no wake rate. Give wake_rate.")


def tuned_on_model(
    model: Model, family: Family | Pinned, cost: "ModelCost | None" = None
) -> Tuning | None:
    """The family's best member, or None if none that was tried has a long-run cost."""
    from mdpfarm._tuning._on_model import best_on_model  # SciPy is slow to load.

    if not (best := best_on_model(model, candidates_of(family, model), cost)):
        return None
    found, value, search = best
    assert found.rule
    return Tuning(policy=found.rule, cost=value, metrics=cast(Metrics, found), search=search)


def checked_wake_rate(wake_rate: float | str | None) -> float | None:
    """The wake rate as a positive number, if there is one."""
    return None if wake_rate is None else rate_value("wake rate", wake_rate)


def best_member(
    farm: Farm,
    family: str | Family | Pinned,
    aim: Goal | Prices,
    wake_rate: float | None,
    tried: Tried,
) -> Tuning | None:
    """The family's best member, evaluated exactly. None if none that was tried meets the goal."""
    goal, prices = (aim, None) if isinstance(aim, Goal) else (Goal(aim.cost), aim)
    trials = Trials(farm, goal, tried)
    family = Pinned(family, {}) if isinstance(family, str) else family
    if isinstance(family, Family) or family.pins.keys() - {"wake_rate"}:
        policy, search = _by_settings(candidates_of(family, farm, wake_rate), trials)
    elif farm.tick:
        policy, search = tuned_on_clock(family.name, trials, prices)
    else:
        policy, search = tuned(family.name, trials, prices, family.pins.get("wake_rate", wake_rate))
    if policy is None or (metrics := _exactly(trials, policy)) is None:
        return None
    (cost, metrics), same = goal.measure(farm, policy, metrics), has_hardware(farm, policy)
    return Tuning(policy=policy, cost=cost, metrics=metrics, search=search, same_hardware=same)


def _by_settings(family: Candidates, trials: Trials) -> tuple[Policy | None, Search | None]:
    """The general search, which is for a user's family and for one with pins."""
    farm, scores = trials.farm, Scores(family, trials)
    sample = scores.middle()
    affordable = _AFFORDABLE // ((farm.servers + 50) * (farm.servers * farm.slots + 200))
    if farm.tick:
        affordable = _AFFORDABLE_ON_CLOCK
    elif not trials.quick or (isinstance(sample, Rule) and not sample._ramps(farm, quick=True)):
        affordable //= _DEARER
    trials.careful = True
    ranked, search = scores.search(affordable)
    if search and trials.unknown:
        search = dataclasses.replace(search, skipped=len(trials.unknown), proven=False)
    if ranked and isinstance(ranked[0], Rule):
        return dataclasses.replace(ranked[0], _farm=farm), search
    return ranked[0] if ranked else None, search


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
