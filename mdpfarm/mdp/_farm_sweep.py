"""A value-iteration sweep of the farm's MDP over all its actions, in O(1) time for each state.

Turning servers off is worth the least of the rows below, a running minimum. The worth of a setups
is linear in a, so its minimum lies at none or all.
"""

import numpy as np

from mdpfarm.mdp._farm import step_rate
from mdpfarm.model._arrays import Floats, Ints
from mdpfarm.model._costs import Scaled
from mdpfarm.model._jit import kernel


def farm_sweeps(farm: Scaled, values: Floats, count: int) -> Floats:
    """Run `count` sweeps on `values[i, j]` in place, and return what one more would add."""
    rate, padded = step_rate(farm), _padded(values)
    _sweeps(farm, rate, padded, count, True)
    values[:] = padded[:-1, 1:-1]
    _sweeps(farm, rate, padded, 1, False)
    return padded[:-1, 1:-1] - values


def greedy_targets(farm: Scaled, values: Floats) -> Ints:
    """For each state, i + a for the action a that is best against `values`."""
    rate, padded = step_rate(farm), _padded(values)
    on, jobs = np.indices(values.shape)
    busy = np.minimum(on, jobs)
    hold = jobs / farm.arrival + farm.idle_cost * (on - busy) + values
    hold += (farm.arrival * (padded[:-1, 2:] - values) + busy * (padded[:-1, :-2] - values)) / rate
    start = (farm.servers - on) * (
        farm.setup_cost + farm.setup * (padded[1:, 1:-1] - values) / rate
    )
    least = np.minimum.accumulate(hold, axis=0)
    kept = np.maximum.accumulate(np.where(hold <= least, on, 0), axis=0)
    return np.where(hold + start < least, farm.servers, kept).astype(np.int64)


def _padded(values: Floats) -> Floats:
    return np.pad(values, ((0, 1), (1, 1)), mode="edge")


@kernel
def _sweeps(farm: Scaled, rate: float, values: Floats, count: int, relative: bool) -> None:
    """`values` has a spare row on top and a spare column on each side."""
    width = values.shape[1] - 2
    jobs, least, fresh = np.empty(width), np.empty(width), np.empty(width)
    for j in range(width):
        jobs[j] = j
    up, down, holding, idle_cost = farm.arrival / rate, 1.0 / rate, 1 / farm.arrival, farm.idle_cost
    for _ in range(count):
        drift = 0.0
        for j in range(width):
            least[j] = np.inf
        for i in range(farm.servers + 1):
            row, above, on = values[i], values[i + 1], float(i)
            price, climb = (
                (farm.servers - i) * farm.setup_cost,
                (farm.servers - i) * farm.setup / rate,
            )
            for j in range(width):  # Written with conditionals, which the compiler vectorises.
                here, busy = row[j + 1], jobs[j] if jobs[j] < on else on
                hold = here + (
                    holding * jobs[j]
                    + idle_cost * (on - busy)
                    + up * (row[j + 2] - here)
                    + down * busy * (row[j] - here)
                )
                start = hold + (price + climb * (above[j + 1] - here))
                kept = hold if hold < least[j] else least[j]
                least[j] = kept
                fresh[j] = start if start < kept else kept
            if relative and i == 0:
                drift = fresh[0] - row[1]
            for j in range(width):
                row[j + 1] = fresh[j] - drift
            row[width + 1] = row[width]
