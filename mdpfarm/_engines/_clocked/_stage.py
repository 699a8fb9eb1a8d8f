"""The MDP at each place in the cycle, and the Bellman operator on it (a *sweep*).

A *state* is a fleet (on, due_1, ..., due_{n-1}). A *decision* is the fleet that runs during the
tick, (on, due_1, ..., due_{n-1}, start). Its first n numbers are what was *kept*. A state can keep
any fleet below it, so its best decision is a running minimum over neighbouring kept fleets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._band import Band, over_ticks
from mdpfarm._engines._clocked._problem import Problem, shifted
from mdpfarm._engines._clocked._step import Step, tick_step
from mdpfarm._support import Floats, Indices, Ints, kernel

Steps = dict[tuple[int, int, int, int], Step]  # by kind, servers on, floor and ceiling
_CHUNK = 2**16  # values in one product, so that they are still cached when they are compared


class Level(NamedTuple):
    """The decisions `first` to `last` - 1, which have the same servers on."""

    first: int
    last: int
    step: Step
    costs: Floats  # of the tick's jobs and idle servers, by the jobs at its start


class Stage(NamedTuple):
    """One place. Minima are taken over *nodes*, which are the kept fleets."""

    jobs: Ints
    states: Ints
    decisions: Ints
    levels: list[Level]
    prices: Floats  # by decision: the cost of its setups
    following: Ints  # by decision: the next place's state
    node_of: Ints  # by decision
    nodes: int
    links: Ints  # rows (a, b), in order: node a may do whatever node b does
    link_costs: Floats  # by link: the cost of taking it
    entry: Ints  # by state: its node


def stages_of(problem: Problem, band: Band, steps: Steps) -> list[Stage]:
    """A stage for each place. `steps` lends matrices, and is left with those in use."""
    decisions = _viable(problem, band)
    keys = [
        [(kind, on, floor, ceiling) for on in np.unique(rows[:, 0]).tolist()]
        for rows, kind, floor, ceiling in zip(
            decisions, problem.kind_of.tolist(), *np.array(band[3:5]).tolist(), strict=True
        )
    ]
    for unused in steps.keys() - {key for row in keys for key in row}:
        del steps[unused]
    stages: list[Stage] = []
    for place, rows in enumerate(decisions):
        alike = place and keys[place] == keys[place - 1]
        if alike and all(np.array_equal(rows, decisions[place - back]) for back in (1, 2)):
            stages.append(stages[-1])
            continue
        states = distinct(shifted(decisions[place - 1]))[0]
        kept, node_of = distinct(rows[:, :-1])
        edges = np.append(np.searchsorted(rows[:, 0], [key[1] for key in keys[place]]), len(rows))
        levels = [
            _level(problem, int(first), int(last), _step(problem, steps, key), key[1])
            for key, first, last in zip(keys[place], edges, edges[1:], strict=False)
        ]
        setups = problem.setup_price * problem.tick * rows[:, 1:].sum(1)
        links = _links(kept, problem.n if problem.farm.cancel else 1)
        stages.append(
            Stage(
                jobs=np.arange(band.floor[place], band.ceiling[place] + 1),
                states=states,
                decisions=rows,
                levels=levels,
                prices=setups + problem.prices.switch_cost * rows[:, 1],
                following=distinct(shifted(rows))[1],
                node_of=node_of,
                nodes=len(kept),
                links=links,
                link_costs=np.zeros(len(links)),
                entry=_entries(kept, states),
            )
        )
    return stages


def _level(problem: Problem, first: int, last: int, step: Step, on: int) -> Level:
    """A level that pays for `on` servers."""
    idle = on * problem.tick - step.busy / problem.farm.slots
    costs = step.jobs / problem.farm.arrival_rate + problem.idle_price * idle
    return Level(first, last, step, costs)


def positions(table: Ints, rows: Ints) -> Ints:
    """Where each of `rows` is in the sorted `table`, or -1."""
    known, wanted = _keys(table, rows)
    at = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[at] == wanted, at, -1)


def _keys(*tables: Ints) -> Iterator[Indices]:
    """One value for each row of whole numbers from 0 up, which sorts as the rows do."""
    base, width = max(int(table.max(initial=0)) for table in tables) + 1, tables[0].shape[1]
    for table in tables:
        if base**width < 2**63:
            yield table @ base ** np.arange(width - 1, -1, -1)
        else:
            yield np.ascontiguousarray(table, ">u4").view(f"S{4 * width}").ravel()


def distinct(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows in order, and which of them each row is."""
    _, first, which = np.unique(next(_keys(rows)), return_index=True, return_inverse=True)
    return rows[first], which


def _step(problem: Problem, steps: Steps, key: tuple[int, int, int, int]) -> Step:
    if key not in steps:
        (kind, on, floor, ceiling), farm = key, problem.farm
        pieces = problem.kinds[kind]
        steps[key] = tick_step(pieces, farm.service_rate, on * farm.slots, floor, ceiling)
    return steps[key]


def _viable(problem: Problem, band: Band) -> list[Ints]:
    """Each place's decisions, less those after which a moving band can't be followed."""
    places, tops = problem.places, over_ticks(band.most, 0, problem.n).astype(np.int64)
    decisions = [_inside(problem, band, place, tops[place]) for place in range(places)]
    place, unchecked = 0, places if np.ptp(band.fewest) or np.ptp(band.most) else 0
    while unchecked:
        kept, place = distinct(decisions[place][:, :-1])[0], (place - 1) % places
        viable = _entries(kept, shifted(decisions[place])) >= 0
        decisions[place] = decisions[place][viable]
        unchecked = unchecked - 1 if viable.all() else max(unchecked - 1, 1)
    return decisions


def _inside(problem: Problem, band: Band, place: int, top: int) -> Ints:
    """The decisions within the band, in order."""
    total = np.arange(band.fewest[place], band.most[place] + 1)
    on, parents, columns = total, [], [total]
    for due in range(1, problem.n + 1):
        least = np.maximum(band.fewest[(place + due) % problem.places] - total, 0)
        counts = np.maximum(np.minimum(top, on + band.starting) - total - least + 1, 0)
        parent = np.repeat(np.arange(len(total)), counts)
        column = np.arange(len(parent)) - (counts.cumsum() - counts - least)[parent]
        on, total = on[parent], total[parent] + column
        parents.append(parent)
        columns.append(column)
    rows, at = np.empty((len(total), problem.n + 1), np.int64), np.arange(len(total))
    for due in range(problem.n, 0, -1):
        rows[:, due], at = columns[due][at], parents[due - 1][at]
    rows[:, 0] = on
    return rows


def _entries(kept: Ints, states: Ints) -> Ints:
    """The kept fleet that each state reaches by turning off the fewest servers, or -1."""
    found, lowered = positions(kept, states), states.copy()
    lowered[:, 0] = np.minimum(lowered[:, 0], kept[-1, 0] + 1)
    while len(missing := np.flatnonzero((found < 0) & (lowered[:, 0] > kept[0, 0]))):
        lowered[missing, 0] -= 1
        found[missing] = positions(kept, lowered[missing])
    return found


def _links(kept: Ints, columns: int) -> Ints:
    """From each fleet to those with one fewer in one of the first `columns`, lowest fleet first."""
    links = []
    for column in range(columns - 1, -1, -1):
        above = np.flatnonzero(kept[:, column])
        lower = kept[above]
        lower[:, column] -= 1
        below = positions(kept, lower)
        links.append(np.column_stack([above, below])[below >= 0])
    every = np.concatenate(links)
    return every[np.argsort(every[:, 0], kind="stable")]


def sweep(stages: list[Stage], values: Floats, tie: float) -> tuple[Floats, list[Indices]]:
    """The values one cycle earlier, and each place's best decision by [state, jobs].

    A decision that turns off, cancels or starts more is chosen only if it gains over `tie`.
    """
    choices = []
    for _, earlier, choice in backwards(stages, values, tie):  # noqa: B007
        choices.append(choice)
    return earlier, choices[::-1]


def backwards(
    stages: list[Stage], values: Floats, tie: float
) -> Iterator[tuple[Floats | None, Floats, Indices]]:
    """From the last place back: the values ahead of it, its own values, and its best decisions.

    Once a stage has raised all values alike, up to rounding, its repeats can only do the same.
    They aren't worked out, and have None for the values ahead.
    """
    later, rise, choice = stages[0], None, np.zeros(0, np.int32)
    for stage in reversed(stages):
        if stage is later and rise is not None:
            ahead, values = None, values + rise
        else:
            ahead, before, rise = on_jobs(values, later.jobs, stage.jobs), values, None
            values, choice = best(stage, ahead, tie)
            if stage is later and np.ptp(rises := values - before) <= 8e-15 * np.abs(values).max():
                rise = (rises.min() + rises.max()) / 2
        yield ahead, values, choice
        later = stage


def on_jobs(values: Floats, old: Ints, new: Ints) -> Floats:
    """`values` by [state, jobs] on a new range of jobs, each taking those of the nearest old."""
    same = old[0] == new[0] and old[-1] == new[-1]
    return values if same else values.take(new - old[0], axis=1, mode="clip")


def best(stage: Stage, ahead: Floats, tie: float) -> tuple[Floats, Indices]:
    """Each state's least value, and the decision that gives it."""
    least = np.full((stage.nodes, len(stage.jobs)), np.inf)
    chosen = np.zeros(least.shape, np.int32)
    for first, expected, costs in _expected(stage, ahead):
        _minimize_over_starts(
            expected, costs, stage.prices, stage.node_of, first, tie, least, chosen
        )
    _minimize_over_links(stage.links, stage.link_costs, tie, least, chosen)
    return least[stage.entry], chosen[stage.entry]


def worth(stage: Stage, ahead: Floats) -> Floats:
    """The value of every decision, by [decision, jobs]."""
    values = np.concatenate([part + costs for _, part, costs in _expected(stage, ahead)])
    return values + stage.prices[:, None]


def _expected(stage: Stage, ahead: Floats) -> Iterator[tuple[int, Floats, Floats]]:
    """For runs of decisions: the first, their expected values after the tick, and its costs."""
    rows = max(_CHUNK // len(stage.jobs), 256)
    for level in stage.levels:
        for first in range(level.first, level.last, rows):
            following = stage.following[first : min(first + rows, level.last)]
            yield first, ahead.take(following, axis=0) @ level.step.moves.T, level.costs


@kernel
def _minimize_over_starts(
    expected: Floats,
    costs: Floats,
    prices: Floats,
    node_of: Ints,
    first: int,
    tie: float,
    least: Floats,
    chosen: Indices,
) -> None:
    for row in range(len(expected)):
        decision = first + row
        node, price = np.uint64(node_of[decision]), prices[decision]
        for j in range(len(costs)):
            value, old = expected[row, j] + costs[j] + price, least[node, j]
            chosen[node, j] = decision if value < old - tie else chosen[node, j]
            least[node, j] = min(value, old)


@kernel
def _minimize_over_links(
    links: Ints, link_costs: Floats, tie: float, least: Floats, chosen: Indices
) -> None:
    for link in range(len(links)):
        node, other, extra = np.uint64(links[link, 0]), np.uint64(links[link, 1]), link_costs[link]
        for j in range(least.shape[1]):
            value, old = least[other, j] + extra, least[node, j]
            chosen[node, j] = chosen[other, j] if value < old - tie else chosen[node, j]
            least[node, j] = min(value, old)
