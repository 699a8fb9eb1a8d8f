"""A fast path for value iteration on the plain farm: steps from one setup's end to the next.

Where setups are slow, nearly all of the usual steps are arrivals and departures. Here only the
setups are uniformized, at the rate R = C gamma, and the jobs' moves within a step are solved for:

    new(i, j) = min(new(i - 1, j), (cost + R old(i, j) + the best gain from setups, by old
                + lambda new(i, j + 1) + busy new(i, j - 1)) / (R + lambda + busy))

This has the same fixed point. It is tridiagonal in j, and one elimination from the cut-off down
solves it, if each row stops servers only below some number of jobs. The bounds never rely on that:
they come from an ordinary sweep.
"""

import numpy as np

from mdpfarm._mdp import iterate
from mdpfarm._model import Scaled
from mdpfarm._support import Floats, kernel


def long_steps(farm: Scaled, last: int, tolerance: float, limit: int) -> tuple[Floats, int]:
    """Values by state, for the general sweeps to begin from, and the long steps that they took."""
    values, before = np.zeros((2, last + 1, farm.servers + 1))

    def sweeps(values: Floats, count: int) -> Floats:
        _sweeps(farm, values, before, count)
        return np.asarray((values - before + before[0, 0]) * farm.servers * farm.setup)

    # An ordinary sweep finds at most three times the error of a long step.
    done = iterate(sweeps, values, values.size, tolerance / 3, limit)[2]
    return (values.T - values[0, 0]).ravel(), done


@kernel
def _sweeps(farm: Scaled, values: Floats, before: Floats, count: int) -> None:
    """Arrays are by [j, i], so that the rows are eliminated side by side. Time is the unit."""
    width, rows = values.shape
    rate, spare = farm.servers * farm.setup, farm.servers - 1.0 * np.arange(rows)
    cost, scale, share = np.empty((width, rows)), np.empty((width, rows)), np.empty((width, rows))
    own, lost, setups = np.zeros((width + 1, rows)), np.zeros(rows), np.zeros(rows)
    for j in range(width - 1, -1, -1):
        for i in range(rows):
            busy, leak = min(i, j), rate + farm.arrival * lost[i]
            cost[j, i] = j / farm.arrival + farm.idle_cost * (i - busy)
            scale[j, i] = 1 / (leak + busy)
            share[j, i], lost[i] = busy * scale[j, i], leak * scale[j, i]
    for sweep in range(count):
        if sweep == count - 1:
            for j in range(width):
                for i in range(rows):
                    before[j, i] = values[j, i]
        origin = values[0, 0]
        for down in range(width):
            j, after = max(width - 1 - down, 0), max(width - down, 0)  # Known not to be negative.
            for i in range(rows - 1):
                net = farm.setup_cost + farm.setup * (values[j, i + 1] - values[j, i])
                setups[i] = spare[i] * net if net < 0.0 else 0.0
            for i in range(rows):
                total = cost[j, i] + setups[i] + rate * (values[j, i] - origin)
                own[j, i] = (total + farm.arrival * own[after, i]) * scale[j, i]
        for jobs in range(width):
            least, fewer = np.inf, max(jobs - 1, 0)
            for i in range(rows):
                kept = own[jobs, i] + share[jobs, i] * values[fewer, i]
                least = kept if kept < least else least
                values[jobs, i] = least
