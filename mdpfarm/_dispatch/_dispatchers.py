"""Each dispatcher, as the rule and the numbers that the kernel follows."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from mdpfarm._dispatch import _costs, _kernel
from mdpfarm._dispatch._costs import Station, has_mean
from mdpfarm._dispatch._system import System
from mdpfarm._support import Floats, InputError, report, shown
from mdpfarm._times import Deterministic, first_true

# Static dispatchers, which make each server an M/G/1 queue of its own.
#
# Line the jobs up, by size for SITA and in random order otherwise. A split cuts that line into one
# stretch for each server, and a cut is placed by the share of all work that lies before it.

# For each: whether it splits by size, and whether it is optimised.
STATIC: dict[str, tuple[bool, bool]] = {
    "random": (False, False),
    "random-opt": (False, True),
    "sita-e": (True, False),
    "sita-opt": (True, True),
}
_GRID = 256
_ROUNDS = 40
_FINEST = 1e-8
# The columns of a cut. The first three are E[X^k] over the jobs before it. Those jobs are the ones
# under SIZE, and the share TIE of the ones that have exactly that size.
_MOMENTS, _SIZE, _TIE = slice(3), 3, 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Split:
    """Where each server's stretch ends, and its lambda, rho and lambda E[X^2] at its own speed."""

    by_size: bool
    sizes: Floats
    ties: Floats
    rates: Floats
    loads: Floats
    square_rates: Floats


def split_for(system: System, name: str) -> Split:
    """The split of the static dispatcher `name`."""
    by_size, optimised = STATIC[name]
    line = _Line(system, by_size)
    speeds = system.speeds.cumsum()
    cuts = np.concatenate(([0.0], speeds / speeds[-1]))
    if optimised and len(speeds) > 1:
        if not _has_means(system, by_size):
            sizes = "deterministic" if by_size else "deterministic or exponential"
            raise InputError(
                f"{name} needs each queue's mean response time, and none is known for ps with a "
                f"setup and service {system.service}. Use {sizes} service, or "
                f"{'sita-e' if by_size else 'random'}."
            )
        report(f"Optimising {name}")
        cuts = _best_cuts(system, line, cuts)
    table = line.at(cuts)
    rates, loads, squares = _traffic(system, system.speeds, np.diff(table[:, _MOMENTS], axis=0))
    return Split(
        by_size=by_size,
        sizes=table[1:, _SIZE].copy(),
        ties=table[1:, _TIE].copy(),
        rates=rates,
        loads=loads,
        square_rates=squares,
    )


def exact_means(system: System, split: Split) -> tuple[float, float] | None:
    """The mean response time and the cost under `split`, if the formulas cover it."""
    if not _has_means(system, split.by_size):
        return None
    jobs, cost = 0.0, system.power_weight * float(system.running_costs @ system.never_off)
    for i, station in enumerate(system.stations()):
        traffic = float(split.rates[i]), float(split.loads[i]), float(split.square_rates[i])
        jobs += station.mean_jobs(*traffic)
        cost += station.mean_cost(*traffic)
    return jobs / system.arrival_rate, cost


def _has_means(system: System, by_size: bool) -> bool:
    by_size = by_size and len(system.speeds) > 1
    return has_mean(system.discipline, system.service, setup=system.delays.max(), by_size=by_size)


class _Line:
    """The jobs in line, and what lies before any cut."""

    def __init__(self, system: System, by_size: bool) -> None:
        self._law, self._square, self._by_size = system.service, system.service_square, by_size
        self._cut = cache(self._locate)

    def at(self, shares: Floats) -> Floats:
        return np.array([self._cut(share) for share in shares.tolist()])

    def _locate(self, share: float) -> tuple[float, ...]:
        law, work = self._law, share * self._law.mean
        if not self._by_size or share == 0:
            return share, work, share * self._square, 0.0, share
        if share == 1:
            return 1.0, work, self._square, math.inf, 1.0
        size = first_true(lambda x: law.partial_moment(1, x) >= work, 0.0, 1e300)
        # A cut can fall among jobs of one size, and `beyond` is their probability past it.
        beyond = max(law.partial_moment(1, size) - work, 0.0) / size
        atom = law.cdf(size) - law.cdf(math.nextafter(size, 0))
        square = law.partial_moment(2, size) - beyond * size * size if self._square else 0.0
        return law.cdf(size) - beyond, work, square, size, 1 - beyond / atom if atom > 0 else 1.0


def _traffic(system: System, speed: Floats, moments: Floats) -> tuple[Floats, Floats, Floats]:
    rates = system.arrival_rate * np.maximum(moments, 0.0)
    return rates[..., 0], rates[..., 1] / speed, rates[..., 2] / speed**2


def _best_cuts(system: System, line: _Line, balanced: Floats) -> Floats:
    """A search of the whole line, then of ever finer grids around the best cuts so far.

    Setups and running costs are concave in the traffic, so a descent could stop at a local
    minimum. The balanced cuts are candidates, which ensures a stable choice at any load.
    """
    stations, grid = system.stations(), np.linspace(0, 1, _GRID + 1)
    cost, cuts = _cheapest(system, stations, line, [np.append(at, grid) for at in balanced[1:-1]])
    step, offsets = 0.25 / max(_GRID, len(stations)), np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])
    for _ in range(_ROUNDS):
        nearby = [np.clip(at + step * offsets, 0, 1) for at in cuts[1:-1]]
        lower, moved = _cheapest(system, stations, line, nearby)
        at_edge = lower < cost and np.abs(moved - cuts).max() > 3.5 * step
        cost, cuts, step = lower, moved, step * (2 if at_edge else 0.25)
        if step < _FINEST:
            break
    return cuts


def _cheapest(
    system: System, stations: list[Station], line: _Line, candidates: list[Floats]
) -> tuple[float, Floats]:
    """The least cost with each inner cut among its `candidates`, by dynamic programming."""
    places = [np.zeros(1), *candidates, np.ones(1)]
    totals, before, choices = np.zeros(1), line.at(places[0])[:, _MOMENTS], []
    for i, station in enumerate(stations):
        after = line.at(places[i + 1])[:, _MOMENTS]
        rate, load, square = _traffic(system, system.speeds[i], after - before[:, None])
        allowed = (places[i + 1] >= places[i][:, None]) & (load < 1)
        costs = station.mean_cost(rate, np.where(allowed, load, 0.0), square)
        paths = totals[:, None] + np.where(allowed, costs, np.inf)
        choices.append(paths.argmin(axis=0))
        totals, before = paths.min(axis=0), after
    cuts, at = np.ones(len(places)), 0
    for i in reversed(range(len(stations))):
        at = choices[i][at]
        cuts[i] = places[i][at]
    return float(totals[0]), cuts


# Each dispatcher, as the rule and the numbers that the kernel follows.

DISPATCHERS: tuple[str, ...] = (
    "random",
    "random-opt",
    "round-robin",
    "jsq",
    "jsq-star",
    "jsq-prime",
    "lwl",
    "sita-e",
    "sita-opt",
    "myopic",
    "fpi",
    "lookahead",
)
IMPROVERS = ("fpi", "lookahead")
_BY_COUNT = {
    "round-robin": _kernel.IN_TURN,
    "jsq": _kernel.SHORTEST_FIRST,
    "jsq-star": _kernel.SHORTEST_LAST,
    "jsq-prime": _kernel.SHORTEST_MIXED,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """`coefficients` has a row of admission costs for each server, and `traits` one of the rest."""

    rule: int
    traits: Floats
    coefficients: Floats = field(default_factory=lambda: np.zeros((0, _costs.TERMS)))
    exact: tuple[float, float] | None = None


def plan_for(system: System, name: str, base: str) -> Plan:
    """The plan of the dispatcher `name`. Those that improve on a static one start from `base`."""
    traits = np.zeros((len(system.speeds), _kernel.TRAITS))
    traits[:, _kernel.PACE], traits[:, _kernel.DELAY] = 1 / system.speeds, system.delays
    traits[:, _kernel.SWITCHES_OFF] = ~system.never_off
    if name in STATIC:
        split = split_for(system, name)
        traits[:, _kernel.CUT], traits[:, _kernel.TIE] = split.sizes, split.ties
        rule = _kernel.BY_SIZE if split.by_size else _kernel.AT_RANDOM
        return Plan(rule=rule, traits=traits, exact=exact_means(system, split))
    if name in _BY_COUNT:
        if name == "round-robin":
            _require_even_share(system)
        return Plan(rule=_BY_COUNT[name], traits=traits)
    if name == "lwl":
        rows = np.zeros((len(traits), _costs.TERMS))
        rows[:, _costs.U], rows[:, _costs.OFF] = 1.0, system.delays
        return Plan(rule=_kernel.CHEAPEST, traits=traits, coefficients=rows)
    if name == "myopic":
        rows = np.array([station.coefficients(0.0, 0.0) for station in system.stations()])
        rule = _kernel.CHEAPEST_SHARING if system.discipline == _costs.PS else _kernel.CHEAPEST
        return Plan(rule=rule, traits=traits, coefficients=rows)
    _require_costs(system, name)
    return _improved(system, split_for(system, base), traits, lookahead=name == "lookahead")


def _improved(system: System, split: Split, traits: Floats, *, lookahead: bool) -> Plan:
    queues = zip(system.stations(), split.rates, split.loads, strict=True)
    rows = np.array([station.coefficients(rate, load) for station, rate, load in queues])
    traits[:, _kernel.NEXT_MEAN] = system.service.mean / system.speeds
    traits[:, _kernel.NEXT_SQUARE] = system.service_square / system.speeds**2
    traits[:, _kernel.BASE_SHARE] = split.rates / system.arrival_rate
    for column, total in (
        (_kernel.BASE_MEAN, split.loads),
        (_kernel.BASE_SQUARE, split.square_rates),
    ):
        np.divide(total, split.rates, out=traits[:, column], where=split.rates > 0)
    rule = _kernel.LOOKAHEAD if lookahead else _kernel.CHEAPEST
    return Plan(rule=rule, traits=traits, coefficients=rows)


def _require_costs(system: System, name: str) -> None:
    remedy = f"Use fcfs or lcfs with {name}, or myopic or jsq with ps."
    _costs.require_value(system.discipline, system.service, remedy)
    if name == "lookahead" and system.discipline == _costs.PS:
        raise InputError(
            "lookahead doesn't cover ps: its costs are worked out for fcfs and lcfs only. Use one "
            "of those, or fpi."
        )
    if name == "lookahead" and not isinstance(system.setup_shape, Deterministic):
        raise InputError(
            f"lookahead doesn't cover setup shape {system.setup_shape}: it has to know how long "
            "the setup that it starts will take. Use deterministic, or fpi."
        )


def _require_even_share(system: System) -> None:
    capacity = len(system.speeds) * system.speeds.min() / system.service.mean
    if system.arrival_rate >= capacity:
        raise InputError(
            f"round-robin is unstable at arrival rate {shown(system.arrival_rate)}: the queue at "
            f"the server of speed {shown(float(system.speeds.min()))} would grow without bound. "
            f"Use a rate below {capacity:.6g}, or another dispatcher."
        )
