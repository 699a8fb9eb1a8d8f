"""A priced farm on a clock, in the user's units, and how its fleet moves from tick to tick."""

from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._step import Pieces
from mdpfarm._model import (
    Farm,
    Prices,
    cycle_ticks,
    most_starting,
    rates_in_tick,
    scaled,
    setup_ticks,
)
from mdpfarm._policies import ClockRules, clock_decision
from mdpfarm._support import Floats, Ints


class Problem(NamedTuple):
    """Ticks with the same arrivals are of one *kind*, and share their transition matrices."""

    farm: Farm
    prices: Prices
    tick: float
    n: int  # ticks in a setup
    most_starting: int
    kinds: tuple[Pieces, ...]
    kind_of: Ints  # by place
    loads: Floats  # by place: the tick's mean arrival rate over the service rate

    @property
    def places(self) -> int:
        return len(self.kind_of)

    @property
    def cycle(self) -> float:
        """The length of a cycle: one tick on steady traffic."""
        return self.places * self.tick

    @property
    def capacity(self) -> int:
        """The jobs that the whole farm can serve at once."""
        return self.farm.servers * self.farm.slots

    @property
    def idle_price(self) -> float:
        return self.prices.beta * self.farm.idle_power

    @property
    def setup_price(self) -> float:
        return self.prices.beta * self.farm.setup_power

    @property
    def start_price(self) -> float:
        """All that it costs to bring one server on."""
        return self.setup_price * self.n * self.tick + self.prices.switch_cost

    def by_kind(self, values: Floats | Ints) -> Floats:
        """For each place, the greatest of `values` over the places of its kind."""
        most = np.full(len(self.kinds), -np.inf)
        np.maximum.at(most, self.kind_of, values)
        return most[self.kind_of]


def problem_of(farm: Farm, prices: Prices) -> Problem:
    """The problem of a farm that has a tick."""
    assert farm.tick is not None
    scaled(farm, prices)  # It refuses prices that would overflow.
    kinds: dict[Pieces, int] = {}
    places = range(cycle_ticks(farm))
    kind_of = np.array([kinds.setdefault(rates_in_tick(farm, at), len(kinds)) for at in places])
    arrivals = np.array([sum(rate * time for rate, time in pieces) for pieces in kinds])
    loads = arrivals[kind_of] / (farm.tick * farm.service_rate)
    ticks = farm.tick, setup_ticks(farm), most_starting(farm)
    return Problem(farm, prices, *ticks, tuple(kinds), kind_of, loads)


def shifted(decisions: Ints) -> Ints:
    """The states one tick later."""
    states = decisions[:, 1:].copy()
    states[:, 0] += decisions[:, 0]
    return states


def repeating_decisions(
    farm: Farm, rules: ClockRules, jobs: int, fleet: Ints | None = None
) -> Ints:
    """The decisions that repeat while there are so many jobs, as rows for one or more cycles.

    The farm begins at place 0 with this fleet, or else with every server on.
    """
    fleet = np.append([farm.servers] + [0] * (setup_ticks(farm) - 1) if fleet is None else fleet, 0)
    seen, decisions = dict[bytes, int](), list[list[int]]()
    while (first := seen.setdefault(fleet.tobytes(), len(decisions))) == len(decisions):
        for place in range(cycle_ticks(farm)):
            clock_decision(rules, place, fleet, jobs)
            decisions.append(fleet.tolist())
            fleet[:-1], fleet[-1] = fleet[1:], 0
            fleet[0] += decisions[-1][0]
    return np.array(decisions[first:])
