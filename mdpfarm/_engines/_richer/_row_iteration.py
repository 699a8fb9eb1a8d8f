"""Modified policy iteration on a `Model`, with both its steps done a row at a time.

Nothing here is exact, and none of it is trusted: it only proposes values, and one step of value
iteration over every state and action bounds the gain.
"""

import math

import numpy as np

from mdpfarm._engines._richer._model import (
    BYTES_TO_STAY,
    ON,
    STARTING,
    Actions,
    Model,
    require_room,
)
from mdpfarm._engines._richer._rows import improve_rows, row_order
from mdpfarm._engines._richer._steps import chain_of
from mdpfarm._engines._richer._sweep import greedy, greedy_and_bounds
from mdpfarm._mdp import Lines, cheapest_law, correction_by_lines
from mdpfarm._support import Floats, Indices, Ints, kernel, report

# How many setup times ahead a row looks, when it is improved and when it is evaluated.
_IMPROVING_HORIZON = 2
_EVALUATING_HORIZON = 1e4
# Once the bounds are this close, the thresholds have all but settled.
_NEARLY = 1e-5
# The bounds must halve within so many iterations.
_PATIENCE = 12
# Aiming this far past the tolerance settles the actions that nearly tie.
_MARGIN = 30


def row_iteration(
    model: Model, values: Floats, actions: Actions, gain: float, tolerance: float, limit: int
) -> tuple[tuple[float, float] | None, int]:
    """Improve on the policy `actions`. `gain` and `values` are guesses; `values` change in place.

    Returns bounds on the gain, or None if they didn't meet, and the iterations.
    """
    order, damping = row_order(model), _setup_chance(model) / _IMPROVING_HORIZON
    aim = tolerance / _MARGIN
    gain = _evaluate(model, actions, values, gain, 1e-4, aim)
    width, narrowest, stalled = math.inf, math.inf, 0
    for iterations in range(1, limit + 1):
        if width > _NEARLY:
            improve_rows(model, values, np.tile(order, 2), gain, damping)
            actions = greedy(model, values)
        gain = _evaluate(model, actions, values, gain, 1e-2 if width > _NEARLY else 1e-4, aim)
        actions, (low, high) = greedy_and_bounds(model, values)
        before, width = width, (high - low) / abs(high) if high else math.inf
        if width <= aim or (width <= tolerance and before <= tolerance):
            return (low, high), iterations
        narrowest, stalled = (width, 0) if width < narrowest / 2 else (narrowest, stalled + 1)
        if stalled > _PATIENCE or not math.isfinite(width):
            break
        report(f"Solving {values.size:,} states: iteration {iterations}, error {width:.1e}")
    return (low, high) if width <= tolerance else None, iterations


def always_on(model: Model, width: int) -> Actions:
    """The policy that starts every server, and never stops one."""
    pull = 2.0 * model.configs[:, ON] + model.configs[:, STARTING]
    column = greedy(model, np.repeat(-1e100 * pull[:, None], 2, axis=1))
    return Actions(*(np.repeat(part[:, 1:], width, axis=1) for part in column))


def gain_and_law(model: Model, actions: Actions, start: Floats | None) -> tuple[float, Floats]:
    """Those of the policy's cheapest recurrent class. `start` is the law at a lower cut-off."""
    states, _, costs, chain = chain_of(model, actions)
    law: Floats = np.zeros(actions.target.shape)
    guess = None
    if start is not None:
        config, jobs = np.divmod(states, law.shape[1])
        guess = start[config, np.minimum(jobs, start.shape[1] - 1)] * (jobs < start.shape[1])
    shares = cheapest_law(chain, costs, _lines(model, states, law.shape), guess)
    law.ravel()[states[shares > 0]] = shares[shares > 0]
    return float(shares @ costs), law


def _evaluate(
    model: Model, actions: Actions, values: Floats, gain: float, shrink: float, aim: float
) -> float:
    """Move `values` toward the policy's bias, in place, and return its gain."""
    staying = np.count_nonzero(actions.target == np.arange(len(values), dtype=np.int32)[:, None])
    require_room(values.size, values.shape[1] - 1, int(staying) * BYTES_TO_STAY)
    states, place, costs, chain = chain_of(model, actions, merged=False)
    lines = _lines(model, states, values.shape)
    with np.errstate(all="ignore"):
        bias = values.take(states)
        residual = costs - gain + chain @ bias - chain.sum(1) * bias
        more, change, _ = correction_by_lines(chain, lines, residual, shrink, aim * abs(gain), 5)
        gain, bias = gain + more, bias + change
        _spread(bias - bias[place[0]], place, values.ravel())
    return gain


@kernel
def _spread(bias: Floats, place: Indices, values: Floats) -> None:
    """As `take`, which would first copy the indices to twice their size."""
    for state in range(len(values)):
        values[state] = bias[place[state]]


def _lines(model: Model, states: Ints, shape: tuple[int, ...]) -> Lines:
    starts = np.searchsorted(states, np.arange(shape[0] + 1) * shape[1])
    return Lines(starts, row_order(model), _setup_chance(model) / _EVALUATING_HORIZON)


def _setup_chance(model: Model) -> float:
    """The chance that a setup ends in one step, or a service if that is slower."""
    return min(model.farm.setup, 1.0) / model.rate
