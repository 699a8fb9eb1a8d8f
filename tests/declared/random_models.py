"""Seeded random models, and their optimum by a route that shares no code with the engine."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from mdpfarm import mdp
from mdpfarm.models import Event, Model, Move


@dataclass(frozen=True)
class RandomModel(Model):
    """Tables of random rates, jumps and costs of either sign, on a grid with holes and steps.

    A rare jump to a random state links all the states. `spread` is the decades that rates span.
    """

    seed: int
    spread: float = 1.0

    @cached_property
    def drawn(self):
        rng = np.random.default_rng(self.seed)
        ranges = {}
        for name in "xyz"[: rng.integers(1, 4)]:
            start, step = int(rng.integers(-2, 2)), int(rng.choice([1, 1, 2]))
            ranges[name] = range(start, start + step * int(rng.integers(2, 5)), step)
        cells = np.array(list(itertools.product(*ranges.values())))
        exists = rng.random(len(cells)) < rng.choice([0.8, 1.1])
        exists[:2] = True
        states, size = np.flatnonzero(exists), len(cells)
        counts = rng.choice([1, 2, 3, 6], rng.integers(0, 3)).tolist()
        shape = int(rng.integers(1, 4)), size, *counts
        ring = np.zeros(size, int)
        ring[states] = np.roll(states, 1)
        moves = int(rng.integers(0, 3))
        potential = rng.normal(size=size) * rng.integers(2)
        move_to = rng.integers(size, size=(moves, size))
        prices = rng.choice([0, 0.3, 2], (moves, 1)) + potential[move_to] - potential
        return SimpleNamespace(
            ranges=ranges,
            cells=cells,
            exists=exists,
            counts=counts,
            ring=ring,
            rate=10 ** rng.uniform(-self.spread, self.spread, shape) * (rng.random(shape) < 0.7),
            to=rng.choice(states, shape),
            price=rng.normal(size=shape[0]) * rng.integers(2),
            cost=rng.normal(size=shape[1:]) * 3 + rng.choice([-5, 5]),
            move_to=move_to,
            move_when=rng.random((moves, size)) < 0.5,
            move_price=prices,
        )

    def cell(self, s):
        places = [(getattr(s, k) - one.start) // one.step for k, one in self.drawn.ranges.items()]
        return np.ravel_multi_index(places, [len(one) for one in self.drawn.ranges.values()])

    def change(self, here, there):
        steps = self.drawn.cells[there] - self.drawn.cells[here]
        return dict(zip(self.drawn.ranges, steps.T, strict=True))

    def variables(self):
        return self.drawn.ranges

    def allowed(self, s):
        return self.drawn.exists[self.cell(s)]

    def moves(self, s):
        drawn, here = self.drawn, self.cell(s)
        for k, to in enumerate(drawn.move_to):
            given = drawn.move_when[k, here], drawn.move_price[k, here]
            yield Move(f"move{k}", *given, **self.change(here, to[here]))

    def controls(self, s):
        return {f"c{k}": list(range(count)) for k, count in enumerate(self.drawn.counts)}

    def events(self, s, a):
        drawn, here = self.drawn, self.cell(s)
        at = here, *vars(a).values()
        yield Event("ring", 10**-self.spread, **self.change(here, drawn.ring[here]))
        for k, price in enumerate(drawn.price):
            yield Event(f"event{k}", drawn.rate[k][at], price, **self.change(here, drawn.to[k][at]))

    def cost(self, s, a):
        return self.drawn.cost[self.cell(s), *vars(a).values()]


def listed(model):
    """The uniformized MDP, with the moves folded in by Floyd and Warshall, and its rate."""
    drawn = model.drawn
    states = np.flatnonzero(drawn.exists)
    number = np.cumsum(drawn.exists) - 1
    far = np.where(np.eye(len(states)), 0.0, np.inf)
    for to, when, price in zip(drawn.move_to, drawn.move_when, drawn.move_price, strict=True):
        for cell in states[(when & drawn.exists[to])[states]]:
            pair = number[cell], number[to[cell]]
            far[pair] = min(far[pair], price[cell])
    for via in range(len(states)):
        far = np.minimum(far, far[:, [via]] + far[via])
    rate = 1.1 * (drawn.rate.sum(0).max() + 10**-model.spread)
    pairs = []
    for here, there in np.argwhere(far < np.inf):
        for option in itertools.product(*map(range, drawn.counts)):
            at, row = (slice(None), states[there], *option), np.zeros(len(states))
            np.add.at(row, number[drawn.to[at]], drawn.rate[at] / rate)
            row[number[drawn.ring[states[there]]]] += 10**-model.spread / rate
            row[there] += 1 - row.sum()
            running = drawn.cost[at[1:]] + drawn.rate[at] @ drawn.price
            pairs.append((here, running, far[here, there], row))
    return *map(np.array, zip(*pairs, strict=True)), rate


def average_cost(model):
    states, running, lumps, rows, rate = listed(model)
    problem = mdp.FiniteMDP(states=states, costs=running + rate * lumps, transitions=rows)
    return mdp.policy_iteration(problem).cost


def discounted_costs(model, discount_rate):
    """By state, in the order of `drawn.cells`."""
    states, running, lumps, rows, rate = listed(model)
    costs = lumps + running / (rate + discount_rate)
    problem = mdp.FiniteMDP(states=states, costs=costs, transitions=rows)
    return mdp.discounted(problem, discount=rate / (rate + discount_rate), tolerance=1e-10).values
