"""Lower bounds on the optimal cost: the optima of easier farms, whose setups take no time.

Such a farm pays for each start what the real one pays for a whole setup. It can copy any policy
of the real farm, by starting each server when the real one comes on, so its optimum is no higher.
On steady traffic it decides at any time. Under a curve it keeps the clock, and gets more help:

- It chooses a *block* of sizes, serves as the largest would, and pays as the smallest would.
  The blocks are single sizes where the solved policy spends its time.
- It loses the jobs that pass its cut-off. It pays the idle price for every server that is on, less
  that of the servers which the load keeps busy, so to have fewer jobs never costs it more.
"""

import dataclasses
import itertools

import numpy as np

from mdpfarm._engines._clocked._iteration import iterate
from mdpfarm._engines._clocked._problem import Problem
from mdpfarm._engines._clocked._search import Found
from mdpfarm._engines._clocked._stage import Level, Stage
from mdpfarm._engines._clocked._step import doublings, tick_step
from mdpfarm._engines._exact import differences, optimum
from mdpfarm._model import Scaled, scaled
from mdpfarm._support import ConvergenceError, Ints, SizeLimitError, memory_limit, report

_FAST = 1e6  # setups this much quicker than any other event stand in for instant ones
_MOST_FLOPS = 1e12  # about a minute; the bound is not worth more
_LIKELY = 1e-3  # A size with this share of the ticks gets a block of its own.
_SWEEPS = 40  # Every sweep gives a valid bound, and later ones add little.


def any_clock_bound(problem: Problem) -> float:
    """A bound on every policy's cost at the mean arrival rate, whenever it decides."""
    farm = dataclasses.replace(problem.farm, max_starting=None)
    rate = _FAST * problem.capacity
    price = problem.start_price * farm.service_rate**2
    fast = scaled(farm, problem.prices)._replace(setup=rate, setup_cost=price * rate)
    try:
        return max(_instant_bound(fast), 1.0) / farm.service_rate
    except (ConvergenceError, SizeLimitError):
        return 1 / farm.service_rate  # Every job must at least be served.


def _instant_bound(fast: Scaled) -> float:
    """The exact engine's values u for very fast setups, turned into a proof for instant ones.

    Let v(i, j) be the least of u(k, j) + (k - i) * price over k >= i. No instant start or stop
    gains by v, so the least of (cost rate + generator applied to v) bounds every policy's cost.
    Past the last column, that quantity only grows with the jobs.
    """
    low, gains = np.inf, np.zeros(1)
    for on, slope, net in differences(optimum(fast, 1e-3, 1000).bias):
        gains = np.maximum(gains + net, 0.0)  # u - v
        rises, jobs = slope[:-1] - np.diff(gains), np.arange(len(slope) - 1)
        busy = np.minimum(on * fast.slots, jobs)
        costs = jobs / fast.arrival + fast.idle_cost * (on - busy / fast.slots)
        rates = costs + fast.arrival * rises - busy * np.append(0.0, rises[:-1])
        low = min(low, float((rates - 1e-12 * (costs + fast.arrival * np.abs(rises))).min()))
    return low


def curve_bound(problem: Problem, found: Found) -> float:
    """A proven lower bound on the optimal cost. If even this farm is too large, a service time."""
    report("Bounding the optimal cost from below")
    blocks, ceilings = _blocks(problem, found), _ceilings(problem, found)
    service_time = 1 / problem.farm.service_rate
    if not _affordable(problem, blocks, ceilings):
        return service_time
    levels = [_levels(problem, *kind) for kind in zip(itertools.count(), blocks, ceilings)]
    kinds = problem.kind_of.tolist()
    stages = [
        _stage(problem, blocks[kinds[place - 1]], blocks[kind], levels[kind])
        for place, kind in enumerate(kinds)
    ]
    return max(iterate(problem, stages, None, 1e-6, _SWEEPS).bounds[0], service_time)


def _blocks(problem: Problem, found: Found) -> list[Ints]:
    """By kind, rows (smallest, largest) that cover every size from 0 up to the whole farm."""
    servers = problem.farm.servers
    likely = np.zeros((len(problem.kinds), servers + 1), bool)
    for kind, stage, share in zip(
        problem.kind_of, found.solved.stages, found.run.shares, strict=True
    ):
        mass = np.bincount(stage.decisions[:, 0], share, servers + 1)
        likely[kind] |= mass >= min(_LIKELY, mass.max())
    blocks, doubling = [], 2 ** np.arange(1, servers.bit_length() + 1)
    for sizes in map(np.flatnonzero, likely):
        singles = np.arange(sizes[0] - 1, sizes[-1] + 3)
        edges = np.concatenate(
            [[0, servers + 1], singles, singles[0] - doubling, singles[-1] + doubling[:4]]
        )
        edges = np.unique(edges.clip(0, servers + 1))
        blocks.append(np.column_stack([edges[:-1], edges[1:] - 1]))
    return blocks


def _ceilings(problem: Problem, found: Found) -> list[int]:
    """By kind, a queue that costs more than it would save to turn every server off."""
    farm, run = problem.farm, found.run
    jobs = [
        law.sum(0) @ stage.jobs for law, stage in zip(run.laws, found.solved.stages, strict=True)
    ]
    saved = (
        problem.idle_price * problem.loads / farm.slots + run.cost - run.metrics.mean_response_time
    )
    needed = problem.by_kind(
        np.maximum(1.25 * (jobs + saved * farm.arrival_rate), found.band.ceiling)
    )
    return [int(needed[at]) for at in np.unique(problem.kind_of, return_index=True)[1]]


def _affordable(problem: Problem, blocks: list[Ints], ceilings: list[int]) -> bool:
    counts, jobs = np.array([len(rows) for rows in blocks]), np.array(ceilings) + 1.0
    events = (problem.loads.max() + problem.capacity) * problem.farm.service_rate * problem.tick
    products = np.array([len(pieces) for pieces in problem.kinds]) * (doublings(events) + 1)
    memory = 8 * counts @ jobs**2 + 40 * (counts * (jobs + counts))[problem.kind_of].sum()
    return bool(counts @ (2 * products * jobs**3) <= _MOST_FLOPS and memory <= memory_limit() / 2)


def _levels(problem: Problem, kind: int, blocks: Ints, ceiling: int) -> list[Level]:
    farm, levels = problem.farm, []
    for at, (smallest, largest) in enumerate(blocks.tolist()):
        step = tick_step(problem.kinds[kind], farm.service_rate, largest * farm.slots, 0, ceiling)
        idle = problem.idle_price * (smallest - farm.offered_load) * problem.tick
        levels.append(Level(at, at + 1, step, step.jobs / farm.arrival_rate + idle))
    return levels


def _stage(problem: Problem, before: Ints, blocks: Ints, levels: list[Level]) -> Stage:
    """A state is the block of the tick before, and has a link to each block of this one."""
    own, entry = np.arange(len(blocks)), len(blocks) + np.arange(len(before))
    starts = np.maximum(blocks[:, 0] - before[:, 1:], 0)
    return Stage(
        jobs=np.arange(len(levels[0].costs)),
        states=before[:, :1],
        decisions=blocks[:, :1],
        levels=levels,
        prices=np.zeros(len(blocks)),
        following=own,
        node_of=own,
        nodes=len(blocks) + len(before),
        links=np.column_stack([entry.repeat(len(own)), np.tile(own, len(entry))]),
        link_costs=problem.start_price * starts.ravel(),
        entry=entry,
    )
