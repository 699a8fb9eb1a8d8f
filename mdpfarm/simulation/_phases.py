"""Drawing the times of Markov-modulated arrivals."""

from collections.abc import Iterator

import numpy as np

from mdpfarm.model._arrays import Floats
from mdpfarm.model._jit import kernel
from mdpfarm.simulation._markov_modulated import MarkovModulated


def modulated_times(
    process: MarkovModulated, rng: np.random.Generator, size: int
) -> Iterator[Floats]:
    """The arrivals among each `size` events. The first phase is drawn from the long-run shares."""
    # A move from a phase to itself stands for an arrival.
    moves = np.array(process.generator)
    np.fill_diagonal(moves, process.rates)
    totals = moves.cumsum(axis=1)
    now, phase = 0.0, int(rng.choice(len(moves), p=process.shares))
    while True:
        times = rng.standard_exponential(size)
        found, now, phase = _walk(totals, times, rng.random(size), now, phase)
        yield times[:found]


@kernel
def _walk(
    totals: Floats, times: Floats, picks: Floats, now: float, phase: int
) -> tuple[int, float, int]:
    """Overwrite the first of `times`, unit exponentials, with the arrivals that they lead to."""
    found, last = 0, len(totals) - 1
    for k in range(len(times)):
        now += times[k] / totals[phase, last]
        target = 0
        while target < last and totals[phase, target] <= picks[k] * totals[phase, last]:
            target += 1
        times[found] = now
        found += target == phase
        phase = target
    return found, now, phase
