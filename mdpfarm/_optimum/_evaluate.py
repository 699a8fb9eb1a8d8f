"""`evaluate` and `distributions`: the long run under a given policy."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

from mdpfarm._catalogue import PolicyLike, as_policy, name_of, unused_under
from mdpfarm._engines import Distributions, metrics_of
from mdpfarm._model import (
    Farm,
    Metrics,
    Model,
    Prices,
    prices_for,
    refuse_for_farm,
    refuse_for_model,
    require_clock_for_curve,
)
from mdpfarm._optimum._check_theorems import check_theorems as checked
from mdpfarm._optimum._solve import resolved, written_out
from mdpfarm._policies import Optimal, Policy, rules_for, visited_rows
from mdpfarm._support import ConvergenceError, InputError, percents, warn_unused
from mdpfarm._theorems import Theorems

if TYPE_CHECKING:
    from mdpfarm._optimum._model_solution import ModelSolution


@overload
def evaluate(farm: Farm, policy: PolicyLike, **options: Any) -> Metrics: ...
@overload
def evaluate(farm: Model, policy: PolicyLike, **options: Any) -> "ModelSolution": ...
def evaluate(  # type: ignore[misc]
    farm: Farm | Model,
    policy: PolicyLike,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    variance: bool = False,
    percentiles: Iterable[float] = (),
    cut_offs: Mapping[str, int] | None = None,
    discount_rate: float | None = None,
) -> "Metrics | ModelSolution":
    """Work out exactly what a policy achieves in the long run, with no limit on the queue.

    - `farm`: the servers and their traffic, or a `models.Model`, which gives a `ModelSolution`.
    - `policy`: the rule for turning servers on and off. It is an object from `mdpfarm.policies`, a
      POLICY string such as "static:servers=3", the path of a policy file, or one setting of a
      `models.Family`.
    - `beta`, `switch_cost`: the weights in the cost, as in `solve`. They matter only to the policy
      "optimal".
    - `variance`: whether to add the variance of the response time.
    - `percentiles`: the percentiles of the response time to add, such as [50, 99].
    - `cut_offs`, `discount_rate`: for a model, as in `solve`.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=1, arrival_rate=0.5, setup_time=5)
    >>> round(mf.evaluate(farm, "always-on").mean_response_time, 3)
    2.0
    >>> round(mf.evaluate(farm, "setup").mean_response_time, 3)  # Turn off whenever idle.
    7.0
    """
    wanted = percents(percentiles)
    if isinstance(farm, Model):
        from mdpfarm._optimum._model_solution import model_solution  # SciPy is slow to load.

        refuse_for_model(
            beta=beta,
            switch_cost=switch_cost or None,
            variance=variance or None,
            percentiles=wanted or None,
        )
        given = as_policy(policy)
        rule = None if isinstance(given, Optimal) else given
        return model_solution(farm, rule, cut_offs=cut_offs, discount_rate=discount_rate)
    prices = prices_for(farm, beta, switch_cost)
    refuse_for_farm(cut_offs=cut_offs, discount_rate=discount_rate)
    require_clock_for_curve(farm)
    if farm.tick is not None and (variance or wanted):
        raise InputError(
            "exact variances and percentiles don't support --tick. Leave them out, or use simulate."
        )
    given = as_policy(policy)
    policy = resolved(farm, given, prices)
    metrics = metrics_of(farm, policy)
    _warn_unused(farm, given, beta, switch_cost)
    if not variance and not wanted:
        return metrics
    law = Distributions(farm, rules_for(policy, farm)).response_time
    if not abs(law.mean / metrics.mean_response_time - 1) < 1e-8:
        raise ConvergenceError(
            f"following a job gives a mean response time of {law.mean!r}, but Little's law gives "
            f"{metrics.mean_response_time!r}. Please report this farm and policy."
        )
    return dataclasses.replace(
        metrics,
        var_response_time=law.variance if variance else None,
        percentiles={share: law.percentile(share) for share in wanted} or None,
    )


def distributions(
    farm: Farm, policy: PolicyLike, *, beta: float | None = None, switch_cost: float = 0.0
) -> Distributions:
    """The long-run distributions of the state, the jobs, the power and the response time.

    The arguments are those of `evaluate`, which gives the means.

    >>> import mdpfarm as mf
    >>> laws = mf.distributions(mf.Farm(servers=1, arrival_rate=0.5, setup_time=5), "always-on")
    >>> round(laws.jobs.mean, 3), round(laws.response_time.percentile(95), 3)
    (1.0, 5.991)
    """
    prices, given = prices_for(farm, beta, switch_cost), as_policy(policy)
    written_out(farm, given)  # A rule that is wrong gets its own error.
    rules = rules_for(resolved(farm, given, prices), farm)
    visited_rows(farm, rules)
    _warn_unused(farm, given, beta, switch_cost)
    return Distributions(farm, rules)


def _warn_unused(farm: Farm, policy: Policy, beta: float | None, switch_cost: float) -> None:
    fixed = not isinstance(policy, Optimal)
    why = 'only the policy "optimal" depends on it. For a cost, give it to Metrics.cost'
    warn_unused(
        *unused_under(farm, [policy]),
        ("beta", fixed and beta is not None, why),
        ("switch_cost", fixed and switch_cost, why),
    )


@dataclass(frozen=True)
class Evaluation:
    """A policy's metrics, with the problem that they belong to: what the command reports."""

    farm: Farm
    prices: Prices
    name: str
    metrics: Metrics
    theorems: Theorems | None

    def to_dict(self) -> dict[str, object]:
        """The JSON output."""
        return {
            "farm": self.farm.to_dict(),
            **dataclasses.asdict(self.prices),
            "policy": self.name,
            "cost": self.prices.cost(self.metrics),
            "metrics": self.metrics.to_dict(),
            **({"theorems": self.theorems.to_dict()} if self.theorems else {}),
        }


def evaluation(
    farm: Farm,
    policy: PolicyLike,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    check_theorems: bool = False,
    **options: Any,
) -> Evaluation:
    """Evaluate `policy`, passing `options` on to `evaluate`."""
    prices, chosen = prices_for(farm, beta, switch_cost), as_policy(policy)
    actual = resolved(farm, chosen, prices)
    metrics = evaluate(farm, actual, **options)
    theorems = checked(actual, farm, beta=beta) if check_theorems else None
    return Evaluation(farm, prices, name_of(policy, chosen), metrics, theorems)
