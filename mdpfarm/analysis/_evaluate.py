"""`evaluate`: the metrics of a given policy."""

from mdpfarm.analysis._solve import solve
from mdpfarm.exact._evaluate import exact_metrics
from mdpfarm.model._costs import Prices, prices_for
from mdpfarm.model._farm import Farm
from mdpfarm.model._metrics import Metrics
from mdpfarm.policies import Optimal, Policy
from mdpfarm.policies._base import rules_for
from mdpfarm.policies._reading import PolicyLike, as_policy


def evaluate(
    farm: Farm, policy: PolicyLike, *, beta: float | None = None, switch_cost: float = 0.0
) -> Metrics:
    """The exact long-run metrics of `policy` on the unbounded queue.

    `policy` is a policy, a POLICY string or the path of a policy file. `beta` and `switch_cost`
    matter only to the policy "optimal".
    """
    prices = prices_for(farm, beta, switch_cost)
    return exact_metrics(farm, rules_for(resolved(farm, policy, prices), farm))


def resolved(farm: Farm, policy: PolicyLike, prices: Prices) -> Policy:
    """The policy itself, or for "optimal" the one that it stands for."""
    policy = as_policy(policy)
    if isinstance(policy, Optimal):
        return solve(farm, beta=prices.beta, switch_cost=prices.switch_cost).policy
    return policy
