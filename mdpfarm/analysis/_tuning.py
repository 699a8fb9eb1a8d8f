"""The best parameters of each policy family."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from mdpfarm.analysis._search import descend, lower, scan_doubling, spread_around
from mdpfarm.exact._erlang import best_static
from mdpfarm.exact._evaluate import screening_metrics
from mdpfarm.model._costs import Prices, scaled
from mdpfarm.model._errors import ConvergenceError, SizeLimitError
from mdpfarm.model._farm import Farm
from mdpfarm.model._progress import report
from mdpfarm.policies import BulkSetup, Policy, StaggeredThreshold, Static

_LARGEST_K = 2**20
# With up to this many choices of `static`, each is tried.
_FEW = 16
_STARTS = 3


@dataclass(frozen=True, kw_only=True)
class Search:
    """How far a family was searched.

    `ranges` gives the lowest and highest value tried of each parameter. `proven` is true when no
    other member of the family can be better; otherwise the result is the best local minimum found.
    `skipped` counts the candidates that were past a size limit or beyond double precision.
    """

    ranges: Mapping[str, tuple[int, int]]
    evaluations: int
    skipped: int
    proven: bool


def tune_static(farm: Farm, prices: Prices) -> tuple[Policy, Search]:
    """The best static farm. Its cost is convex, so the search stops once that rises."""
    servers = best_static(scaled(farm, prices))[0]
    least, most = int(farm.offered_load) + 1, min(servers + 1, farm.servers)
    search = Search(
        ranges={"servers": (least, most)}, evaluations=most - least + 1, skipped=0, proven=True
    )
    return Static(servers), search


def tune_static_and_k(
    farm: Farm, prices: Prices, family: type[BulkSetup | StaggeredThreshold]
) -> tuple[Policy, Search]:
    """The best `static` and `k`: a coarse scan of both, then descents from its best points."""
    costs: dict[tuple[int, int], float] = {}

    def cost(static: int, k: int) -> float:
        k = 1 if static == farm.servers else k
        if (static, k) not in costs:
            report(f"Tuning {family.family}: {len(costs)} policies tried")
            try:
                metrics = screening_metrics(farm, family(static=static, k=k)._rules(farm))
                costs[static, k] = prices.cost(metrics)
            except (SizeLimitError, ConvergenceError):
                costs[static, k] = math.inf
        return costs[static, k]

    problem, load = scaled(farm, prices), farm.offered_load
    centre, ceiling = best_static(problem)
    # Keeping s on idles at least s - load, so past `most` the idling alone loses to static.
    most = farm.servers
    if problem.idle_cost > 0:
        most = max(int(min(most, load + (ceiling - 1) / problem.idle_cost)), centre)
    grid = list(range(most + 1))
    if most > _FEW:
        grid = spread_around([centre], 0, most, max(1, int(math.sqrt(load) / 4)))
    rough = {s: scan_doubling(functools.partial(cost, s), _LARGEST_K) for s in grid}
    ranked = sorted(grid, key=lambda s: cost(s, rough[s]))
    best = ranked[0], rough[ranked[0]]
    for start in ranked if most <= _FEW else ranked[:_STARTS]:
        step = max(1, min(abs(start - other) for other in grid if other != start) // 2)
        found = _descend_both(cost, start, rough[start], step, most)
        if lower(cost(*found), cost(*best)):
            best = found

    statics, ks = zip(*costs, strict=True)
    search = Search(
        ranges={"static": (min(statics), max(statics)), "k": (min(ks), max(ks))},
        evaluations=len(costs),
        skipped=sum(map(math.isinf, costs.values())),
        proven=False,
    )
    return family(static=best[0], k=best[1]), search


def _descend_both(
    cost: Callable[[int, int], float], static: int, k: int, step: int, most: int
) -> tuple[int, int]:
    """Descend in `static`, with the best k at each, since the valleys run diagonally."""
    best_k: dict[int, int] = {}

    def profile(at: int) -> float:
        if at not in best_k:
            near = best_k[min(best_k, key=lambda known: abs(known - at))] if best_k else k
            best_k[at] = descend(functools.partial(cost, at), near, near // 8 + 1, 1, _LARGEST_K)
        return cost(at, best_k[at])

    found = descend(profile, static, step, 0, most)
    return found, best_k[found]
