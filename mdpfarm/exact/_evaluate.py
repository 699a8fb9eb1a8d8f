"""The long-run behaviour of a given policy on the unbounded queue."""

import math

import numpy as np

from mdpfarm.exact._stationary import Law, stationary_law
from mdpfarm.model._arrays import Floats
from mdpfarm.model._farm import Farm
from mdpfarm.model._limits import require_memory, require_states
from mdpfarm.model._metrics import Metrics, metrics_from
from mdpfarm.policies._rules import Rules, visited_rows

_REMEDY = "Use lower thresholds or fewer servers"


def exact_metrics(farm: Farm, rules: Rules) -> Metrics:
    """The policy's metrics, with nothing truncated."""
    base, top = visited_rows(farm, rules)
    return metrics_of_means(
        farm, _law(farm, rules, base, top, rules.last_change(base, top)).means()
    )


def screening_metrics(farm: Farm, rules: Rules) -> Metrics:
    """The metrics to about 1e-11, skipping thresholds that the queue all but never reaches."""
    return metrics_of_means(farm, _likely_part(farm, rules, 1e-14)[0].means())


def occupancy(farm: Farm, rules: Rules, edge: int) -> tuple[int, Floats]:
    """The lowest row visited, and from it up the probability of each state, to about 1e-6.

    States with more than `edge` jobs, which lies past the last threshold, are left out.
    """
    law, base, top, last = _likely_part(farm, rules, 1e-6)
    if law.weight @ law.beyond > 1e-6:
        last = edge
    require_memory(f"a map of {top + 1:,} by {last + 1:,} states", 8 * (top + 1) * last, _REMEDY)
    rows = np.zeros((top + 1, last + 1))
    stationary_law(farm.offered_load, _setup_rate(farm), rules, base, top, last, rows)
    rows = rows[base:]
    rows *= law.weight[base : top + 1, None]
    return base, rows


def metrics_of_means(farm: Farm, means: tuple[float, float, float]) -> Metrics:
    """The metrics, from the mean numbers of jobs, idle servers and setups."""
    jobs, idle, setups = means
    return metrics_from(farm, jobs=jobs, busy=farm.offered_load, idle=idle, setup=setups)


def _likely_part(farm: Farm, rules: Rules, neglect: float) -> tuple[Law, int, int, int]:
    """The law when thresholds past some column J are dropped, with P(jobs > J) under `neglect`.

    Returns it with the lowest and highest row, and J.
    """
    base, top = visited_rows(farm, rules)
    full, lam = rules.last_change(base, top), farm.offered_load
    reach = np.maximum(rules.turn_on()[base:top], rules.off[base + 1 : top + 1] + 1)
    reach = np.maximum.accumulate(np.maximum(reach, np.arange(base + 1, top + 1)))
    spread = 10 * math.sqrt(lam) + 20
    needed = min(max(int(lam + spread / 10) - base, 0), len(reach) - 1)
    last = int(max(base, reach[needed] if len(reach) else 0) + spread)
    while last < full:
        highest = base + int(np.searchsorted(reach, last, side="right"))
        law = _law(farm, rules, base, highest, last)
        if law.weight @ law.beyond < neglect:
            return law, base, highest, last
        last *= 2
    return _law(farm, rules, base, top, full), base, top, full


def _law(farm: Farm, rules: Rules, base: int, top: int, last: int) -> Law:
    job = f"a policy with {top - base + 1:,} server counts and thresholds up to {last:,} jobs"
    require_states(job, (top - base + 1) * last, 24 * last + 100 * farm.servers, _REMEDY)
    return stationary_law(farm.offered_load, _setup_rate(farm), rules, base, top, last)


def _setup_rate(farm: Farm) -> float:
    return farm.setup_rate / farm.service_rate
