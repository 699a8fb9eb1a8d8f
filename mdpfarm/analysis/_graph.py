"""`transition_graph`: any policy's Markov chain, for networkx."""

from typing import TYPE_CHECKING

from mdpfarm.analysis._evaluate import resolved
from mdpfarm.model._checks import whole
from mdpfarm.model._costs import prices_for
from mdpfarm.model._farm import Farm
from mdpfarm.policies._base import rules_for
from mdpfarm.policies._graph import State, chain_graph
from mdpfarm.policies._reading import PolicyLike
from mdpfarm.policies._rules import visited_rows

if TYPE_CHECKING:
    import networkx as nx


def transition_graph(
    farm: Farm, policy: PolicyLike, *, max_jobs: int | None = None, beta: float | None = None
) -> "nx.DiGraph[State]":
    """The policy's chain up to `max_jobs`, by default to where it starts to repeat.

    Nodes are (servers on, jobs), with their number of `setups`. Edges have a `rate`, and an
    `event`: "arrival", "departure", "setup" or "turn-off".
    """
    rules = rules_for(resolved(farm, policy, prices_for(farm, beta)), farm)
    if max_jobs is None:
        max_jobs = rules.last_change(*visited_rows(farm, rules)) + 2
    return chain_graph(farm, rules, whole("max jobs", max_jobs, least=1))
