"""`transition_graph`: any policy's Markov chain, for networkx."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpfarm._catalogue import PolicyLike, as_policy
from mdpfarm._engines import Ruled, Task, checked_cut_offs, solve_at
from mdpfarm._model import Farm, Model, prices_for, refuse_for_farm, refuse_for_model
from mdpfarm._optimum._model_solution import model_solution
from mdpfarm._optimum._solve import resolved
from mdpfarm._policies import Optimal, Policy, chain_graph, rules_for, visited_rows
from mdpfarm._support import require_memory, whole

if TYPE_CHECKING:
    import networkx as nx


def transition_graph(
    farm: Farm | Model,
    policy: PolicyLike,
    *,
    max_jobs: int | None = None,
    beta: float | None = None,
    cut_offs: Mapping[str, int] | None = None,
) -> "nx.DiGraph[Any]":
    """The policy's chain up to `max_jobs`, by default to where it starts to repeat.

    Nodes are (servers on, jobs), with their number of `setups`. Edges have a `rate`, and an
    `event`: "arrival", "departure", "setup" or "turn-off".

    For a declared model, nodes are the values of its variables, in the states where the policy
    rests in the long run. They have each control, and their `probability`. An edge ends where the
    moves that follow its event do. Events with the same ends share an edge, as in
    "service+abandon", and `rates` has each one's part. The graph stops at `cut_offs`, by default
    the solver's, which don't change the policy.
    """
    if isinstance(farm, Model):
        refuse_for_model(max_jobs=max_jobs, beta=beta)
        return _model_graph(farm, as_policy(policy), checked_cut_offs(farm, cut_offs))
    refuse_for_farm(cut_offs=cut_offs)
    rules = rules_for(resolved(farm, policy, prices_for(farm, beta)), farm)
    if max_jobs is None:
        max_jobs = rules.last_change(*visited_rows(farm, rules)) + 2
    return chain_graph(farm, rules, whole("max jobs", max_jobs, least=1))


def _model_graph(model: Model, policy: Policy, given: dict[str, int]) -> "nx.DiGraph[Any]":
    import networkx as nx

    found = model_solution(model, None if isinstance(policy, Optimal) else policy)
    solved = found._solved
    if given:
        solved = solve_at(Ruled(model, found.policy), found.cut_offs | given, Task(forced=True))
    grid, run = solved.grid, solved.long_run
    size = len(run.states)
    require_memory(f"a graph of {size:,} states", 3000 * size, "Use lower cut_offs")

    def nodes(states: Any) -> list[tuple[int, ...]]:
        return list(zip(*(one.tolist() for one in grid.variables(states).values()), strict=True))

    graph: nx.DiGraph[Any] = nx.DiGraph()
    for node, share in zip(nodes(run.states), run.shares.tolist(), strict=True):
        graph.add_node(node, probability=share)
    for batch in grid.batches(run.states):
        here, controls = nodes(batch.states), batch.chosen(solved.option[batch.states])
        for name, values in controls.items():
            nx.set_node_attributes(graph, dict(zip(here, values.tolist(), strict=True)), name)
        events = batch.events(controls)
        for name, rates, targets in zip(events.names, events.rates, events.targets, strict=True):
            each = np.broadcast_to(rates, len(here)).tolist()
            for start, end, rate in zip(here, nodes(solved.rest[targets]), each, strict=True):
                if rate > 0 and start != end:
                    parts = graph.get_edge_data(start, end, {}).get("rates", {}) | {name: rate}
                    total, event = sum(parts.values()), "+".join(parts)
                    graph.add_edge(start, end, rate=total, event=event, rates=parts)
    return graph
