"""A declared model as a `FiniteMDP`, with every action listed: for other tools and for HiGHS.

An action is a chain of moves, and an option in the state where they end. Of the chains that end in
one state only the cheapest counts. The chain is uniformized at a rate R (Puterman, Markov Decision
Processes, 1994, section 11.5). A step is charged the cost rate, and R times the price of its moves,
so that the average cost per step is the model's average cost per time unit.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._engines._declared._bellman import Policy, Table
from mdpfarm._engines._declared._grid import Batch, Events, Grid
from mdpfarm._engines._declared._iteration import APERIODIC, Converged, policy_iteration
from mdpfarm._mdp import FiniteMDP, Matrix
from mdpfarm._support import Floats, Indices, Ints, kernel, require_memory

# The state-option pairs that are compared at once.
_BATCH_PAIRS = 200_000


class Listing(NamedTuple):
    """The MDP, with what other tools need to read it."""

    mdp: FiniteMDP
    actions: Ints  # by pair, the place of its name
    names: list[str]
    variables: Mapping[str, Ints]  # by state
    rate: float = 1.0  # steps per time unit
    initial: int = 0


def require_pairs(pairs: float, bytes_per_pair: int) -> None:
    """Refuse a listing that wouldn't fit in memory."""
    job = f"listing at least {pairs:,.0f} state-action pairs"
    require_memory(job, pairs * bytes_per_pair, "Use a smaller model or a lower cut-off")


def listing(table: Table, require: Callable[[int], None]) -> Listing:
    """Every distinct action. `require` gets a count of pairs before they are stored.

    A discount becomes a jump to the first state at that rate, which has the same equation.
    """
    grid, equation = table.grid, table.equation
    require(grid.size)
    parts, count = [], 0
    for batch in grid.batches(most=max(_BATCH_PAIRS // math.prod(table.counts), 16)):
        parts.append(_distinct_options(batch))
        require(count := count + len(parts[-1][0]))
    owner, option, costs, rates, targets = map(np.concatenate, zip(*parts, strict=True))
    options, found, count = np.bincount(owner), [], 0
    prices, queue = np.full(grid.size, np.inf), np.empty((3, grid.size + 1), np.int64)
    for first in range(grid.size):
        reached = _reach(equation.move_target, equation.move_cost, first, prices, queue)
        rests = np.sort(queue[0, :reached])
        found.append((np.full(len(rests), first), rests, prices[rests]))
        prices[rests] = np.inf
        require(count := count + int(options[rests].sum()))
    state, rest, price = map(np.concatenate, zip(*found, strict=True))
    moved = [
        name
        for name, one in grid.variables(rest).items()
        if (one != grid.variables(state)[name]).any()
    ]

    each = options[rest]
    row = np.repeat(options.cumsum()[rest] - each.cumsum(), each) + np.arange(count)
    rates = np.column_stack((rates, np.full(len(owner), equation.discount)))
    rate = APERIODIC * float(rates.sum(1).max()) or 1.0
    steps = uniformized(owner, rates, np.column_stack((targets, 0 * owner)), rate, grid.size)
    costs = costs[row] + rate * np.repeat(price, each)
    mdp = FiniteMDP(states=np.repeat(state, each), costs=costs, transitions=steps[row])
    names, actions = np.unique(_names(grid, owner, option, moved), return_inverse=True)
    return Listing(mdp, actions[row], names.tolist(), grid.variables(np.arange(grid.size)), rate)


def columns(batch: Batch, events: Events) -> tuple[Floats, Floats, Ints]:
    """By state the cost rate, and by [state, event] the rates and the targets."""
    shape = len(batch.states), len(events.rates)
    rates, targets = np.empty(shape), np.empty(shape, np.int64)
    for k, (rate, target) in enumerate(zip(events.rates, events.targets, strict=True)):
        rates[:, k], targets[:, k] = (
            rate * (target != batch.states),
            np.where(rate, target, batch.states),
        )
    return np.broadcast_to(events.total_cost(), shape[0]), rates, targets


def uniformized(states: Ints, rates: Floats, targets: Ints, rate: float, size: int) -> Matrix:
    """A row for each of `states`: where one step leads, given its events' rates and targets."""
    stay = rate - rates.sum(1)
    chances = np.column_stack((rates, stay * (stay > 1e-13 * rate))) / rate  # Less is rounding.
    to, ends = np.column_stack((targets, states)), np.arange(0, chances.size + 1, chances.shape[1])
    index = np.int32 if chances.size < 2**31 else np.int64
    arrays: Any = chances.ravel(), to.astype(index).ravel(), ends.astype(index)
    steps = sparse.csr_array(arrays, (len(states), size))
    steps.eliminate_zeros()
    steps.sum_duplicates()
    return steps


def linear_program(
    table: Table, values: Floats, gain: float, first: Policy | None, tolerance: float, limit: int
) -> Converged:
    """Take `values` from the linear program. Policy iteration then certifies them."""
    from mdpfarm import _mdp  # SciPy's optimizers are slow to load.

    listed = listing(table, _mdp.require_small)
    found = _mdp.linear_program(listed.mdp, tolerance=tolerance, max_iterations=limit)
    values[:] = (found.bias - found.bias[0]) / listed.rate
    certified = policy_iteration(table, values, found.cost, None, tolerance, limit)
    return certified._replace(iterations=found.iterations)


def _distinct_options(batch: Batch) -> tuple[Any, ...]:
    """In order of state, the state, option and `columns` of each option that is like no earlier."""
    parts = [columns(batch, batch.events(controls)) for controls in batch.options()]
    costs, rates, targets = map(np.concatenate, zip(*parts, strict=True))
    option, place = np.divmod(np.arange(len(costs)), len(batch.states))
    effects = np.column_stack((costs, rates, targets, place))
    order = np.lexsort(effects.T)
    kept = order[np.append(True, (effects[order[1:]] != effects[order[:-1]]).any(1))]
    kept = kept[np.lexsort((kept, place[kept]))]
    return batch.states[place[kept]], option[kept], costs[kept], rates[kept], targets[kept]


def _names(grid: Grid, states: Ints, options: Ints, moved: list[str]) -> list[str]:
    """Such as "on3_setups2": the variables that moves change, and the controls."""
    names: list[str] = []
    for batch in grid.batches(states, 4000):
        own = options[len(names) : len(names) + len(batch.states)]
        values = {name: batch.variables[name] for name in moved} | batch.chosen(own)
        words = [[f"{name}{one}" for one in column.tolist()] for name, column in values.items()]
        names += map("_".join, zip(*words, strict=True)) if words else ["run"] * len(own)
    plain = {name: re.sub(r"[^\w.+-]", "_", name) for name in set(names)}
    return [plain[name] for name in names]


@kernel
def _reach(targets: Indices, costs: Floats, first: int, prices: Floats, work: Ints) -> int:
    """Bellman and Ford's method with a queue, from `first`. Returns how many states it reaches.

    Those go into `work[0]`, and the least price of each into `prices`, which begin as infinite.
    """
    reached, queue, waits = work[0], work[1], work[2]
    reached[0], queue[0], prices[first] = first, first, 0.0
    count, head, tail = 1, 0, 1
    while head != tail:
        state, head = queue[head], (head + 1) % len(queue)
        waits[state] = 0
        for move in range(targets.shape[1]):
            to, cost = targets[state, move], costs[min(state, len(costs) - 1), move]
            price = prices[state] + cost
            if to >= 0 and price + 1e-14 * (abs(cost) + abs(price)) < prices[to]:
                if prices[to] == np.inf:
                    reached[count], waits[to], count = to, 0, count + 1
                if not waits[to]:
                    queue[tail], waits[to], tail = to, 1, (tail + 1) % len(queue)
                prices[to] = price
    return count
