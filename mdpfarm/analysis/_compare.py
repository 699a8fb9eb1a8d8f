"""`compare`: what each simple family loses against the optimum."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

from mdpfarm.analysis._evaluate import evaluate
from mdpfarm.analysis._solution import Solution
from mdpfarm.analysis._solve import solve
from mdpfarm.analysis._tuning import Search, tune_static, tune_static_and_k
from mdpfarm.model._costs import prices_for
from mdpfarm.model._errors import ConvergenceError
from mdpfarm.model._farm import Farm
from mdpfarm.model._metrics import Metrics
from mdpfarm.policies import AlwaysOn, BulkSetup, Policy, StaggeredThreshold
from mdpfarm.policies._reading import PolicyLike, as_policy


@dataclass(frozen=True, kw_only=True)
class Contender:
    """A policy set against the optimum. `gap` is cost / optimal cost - 1.

    `name` is its POLICY string, or the path that it was read from. `search` says how its
    parameters were found, and is None if there was nothing to search.
    """

    name: str
    policy: Policy
    cost: float
    gap: float
    metrics: Metrics
    search: Search | None

    def to_dict(self) -> dict[str, object]:
        """One entry of `families` in the JSON output."""
        search = None
        if self.search:
            ranges = {name: list(ends) for name, ends in self.search.ranges.items()}
            search = dataclasses.asdict(self.search) | {"ranges": ranges}
        return {
            "policy": self.name,
            "family": self.policy.family,
            "cost": self.cost,
            "gap": self.gap,
            "metrics": self.metrics.to_dict(),
            "search": search,
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """The optimum, and each family at its best, best first."""

    optimum: Solution
    families: tuple[Contender, ...]

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm compare`."""
        families = [family.to_dict() for family in self.families]
        return {"optimum": self.optimum.to_dict(), "families": families}


def compare(
    farm: Farm,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    policies: Iterable[PolicyLike] = (),
) -> Comparison:
    """Solve the farm, tune each family, and rank them and any further `policies` by cost."""
    prices = prices_for(farm, beta, switch_cost)

    def measured(policy: Policy) -> Metrics:
        return evaluate(farm, policy, beta=prices.beta, switch_cost=prices.switch_cost)

    given: list[tuple[str, Policy, Metrics, Search | None]] = []
    for source in [policies] if isinstance(policies, str | Policy) else policies:
        policy = as_policy(source)
        name = str(source if policy.family == "thresholds" else policy)
        given.append((name, policy, measured(policy), None))
    best = solve(farm, beta=prices.beta, switch_cost=prices.switch_cost)
    tuned = [
        tune_static(farm, prices),
        (AlwaysOn(), None),
        tune_static_and_k(farm, prices, BulkSetup),
        tune_static_and_k(farm, prices, StaggeredThreshold),
    ]
    entries = [(str(policy), policy, measured(policy), search) for policy, search in tuned]
    entries += [entry for entry in given if all(entry[1] != policy for policy, _ in tuned)]

    families = []
    for name, policy, metrics, search in entries:
        cost = prices.cost(metrics)
        if cost < best.cost_bounds[0] * (1 - 1e-11):
            raise ConvergenceError(
                f"policy {name} costs {cost!r}, under the certified optimum {best.cost!r}, so one "
                "of the two is wrong. Please report this farm."
            )
        gap = max(cost / best.cost - 1, 0.0)
        families.append(
            Contender(name=name, policy=policy, cost=cost, gap=gap, metrics=metrics, search=search)
        )
    return Comparison(optimum=best, families=tuple(sorted(families, key=lambda one: one.cost)))
