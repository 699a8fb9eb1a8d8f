"""The exact long run of a given policy on a farm with a tick, by moving its law forward in time.

The farm begins with every server on. The queue's cut-off grows, and rarer states are followed,
until neither can matter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._engines._clocked._evaluate_chain import (
    COME_ON,
    DROPPED,
    FULL,
    JOBS,
    KEPT_ON,
    SETUP,
    Chain,
    Rarity,
)
from mdpfarm._engines._clocked._evaluate_moves import trim_cache
from mdpfarm._engines._clocked._evaluate_settle import Settled, settled
from mdpfarm._mdp import closed_classes
from mdpfarm._model import Farm, Metrics, cycle_ticks, metrics_from, rates_in_tick, setup_ticks
from mdpfarm._policies import (
    ClockPolicy,
    ClockRules,
    Policy,
    clock_decision,
    clock_rules,
    last_change,
    rules_for,
)
from mdpfarm._support import Floats, InputError, Ints, SizeLimitError, memory_limit, require_memory

_ENDLESS_QUEUE = 10**15


class _Care(NamedTuple):
    tolerance: float  # of the law's change in one cycle
    full: float  # the share of time at the cut-off
    dropped: float  # the probability of the states that aren't followed
    rarity: Rarity
    work: float  # the most events times jobs in a cycle, for each byte of the size limit


_EXACT = _Care(1e-11, 1e-11, 1e-9, Rarity(1e-13, 1e-40), 10.0)
_SCREENING = _Care(1e-6, 1e-5, 1e-4, Rarity(1e-8, 1e-9), 0.5)


class PlaceLaw(NamedTuple):
    """The long-run law at one tick of the cycle, before its decision."""

    fleets: Ints  # rows of (on, due_1..due_{n-1}, 0)
    law: Floats  # by [fleet, jobs]


def clocked_metrics(farm: Farm, policy: Policy, screening: bool = False) -> Metrics:
    """The long-run metrics. With `screening`, they are good to about four digits."""
    assert farm.tick is not None
    rules = _checked_rules(farm, policy, _SCREENING if screening else _EXACT)
    if farm.load_curve is None and not last_change(rules) and rules.levels.size:
        return _static_metrics(farm, int(_servers_under_backlog(farm, rules, _all_on(farm))[0]))
    means = _long_run(farm, rules, _SCREENING if screening else _EXACT)[1].cycle.means
    means = (means / (1 - means[DROPPED])).tolist()
    return metrics_from(
        farm,
        jobs=means[JOBS],
        busy=farm.offered_load,
        idle=max(means[KEPT_ON] - farm.offered_load, 0.0),
        setup=means[SETUP],
        switch_rate=means[COME_ON] / farm.tick,
    )


def clocked_law(farm: Farm, policy: Policy, screening: bool = False) -> list[PlaceLaw]:
    """The long-run law at each place in the cycle."""
    care = _SCREENING if screening else _EXACT
    chain = _long_run(farm, _checked_rules(farm, policy, care), care)[0]
    return [PlaceLaw(at.fleets[: len(at.law)], at.law / at.law.sum()) for at in chain.places]


def _checked_rules(farm: Farm, policy: Policy, care: _Care) -> ClockRules:
    """The policy's rules, unless it is already plain that its chain is too large."""
    ticks = cycle_ticks(farm)  # Each has a law and its own moves.
    require_memory(f"a chain over {ticks:,} ticks", 1000 * ticks, "Use a longer tick or simulate")
    rules = clock_rules(policy, farm)
    if not isinstance(policy, ClockPolicy):
        # With too few servers for the load, the queue grows until it reaches a threshold.
        plain = rules_for(policy, farm)
        if len(too_few := plain.turn_on()[plain.static() : int(farm.offered_load) + 1]):
            _require_work(farm, int(too_few.min()), care)
    return rules


def _static_metrics(farm: Farm, servers: int) -> Metrics:
    """Erlang's formulas, which hold however near the load is to the capacity."""
    load, places, blocked = farm.offered_load * farm.slots, servers * farm.slots, 1.0
    for place in range(1, places + 1):
        if not (blocked := load * blocked / (place + load * blocked)):
            break
    waits = places * blocked / (places - load * (1 - blocked))
    jobs, busy = load + waits * load / (places - load), farm.offered_load
    return metrics_from(farm, jobs=jobs, busy=busy, idle=servers - busy, setup=0.0)


def _long_run(farm: Farm, rules: ClockRules, care: _Care) -> tuple[Chain, Settled]:
    last, changes = _first_cut_off(farm, rules), last_change(rules)
    if len(set(farm.load_curve or ())) > 4 and rules.levels.size:
        # Each rate needs its own matrices, and levels that follow a varied curve never last.
        care = care._replace(rarity=Rarity(care.rarity.overlapping, max(care.rarity.other, 1e-15)))
    while True:
        _require_work(farm, last, care)
        trim_cache()
        chain = Chain(farm, rules, last, care.rarity, few=not changes)
        result = settled(chain, _first_law(chain), 1e-3)
        if result.cycle.means[FULL] < 1e3 * care.full:
            result = _refined(chain, result, care)
        law = result.cycle.law
        if law[:, -1].any():
            _servers_under_backlog(farm, rules, chain.places[0].fleets[law[:, -1].argmax()])
        # A decision past the cut-off may lead to a level that is then kept for very long.
        hidden = min(result.stay, 1e60) if last <= changes and care.rarity.other < 1e-20 else 1.0
        if result.cycle.means[FULL] * max(hidden / 1e3, 1.0) < care.full:
            _require_one_long_run(result)
            return chain, result
        last = _next_cut_off(chain, result.cycle.means[FULL], care.full)


def _refined(chain: Chain, result: Settled, care: _Care) -> Settled:
    while (
        dropping := result.cycle.means[DROPPED] > care.dropped
    ) or result.change > care.tolerance:
        if dropping:
            chain.rarity = Rarity(*(chance / 10 for chance in chain.rarity))
        result = settled(chain, result.cycle.law / result.cycle.law.sum(), care.tolerance)
    return result


def _all_on(farm: Farm) -> Ints:
    return np.array([farm.servers] + [0] * setup_ticks(farm))


def _first_law(chain: Chain) -> Floats:
    """Every server on, with the jobs that they would have if none waited."""
    chain.places[0].rows_of(_all_on(chain.farm)[None])
    load = max(rates_in_tick(chain.farm, -1)[-1][0] / chain.farm.service_rate, 1e-3)
    logs = np.append(0.0, np.log(load / np.arange(1, chain.last + 1)).cumsum())
    law = np.exp(logs - logs.max())
    return np.asarray(law[None] / law.sum())


def _servers_under_backlog(farm: Farm, rules: ClockRules, fleet: Ints) -> Floats:
    """The servers on in each tick, once a long queue has lasted. Refuses too few to drain it."""
    fleet, seen, on = fleet.copy(), dict[bytes, int](), list[int]()
    while (first := seen.setdefault(fleet.tobytes(), len(on))) == len(on):
        for place in range(cycle_ticks(farm)):
            clock_decision(rules, place, fleet, _ENDLESS_QUEUE)
            on.append(int(fleet[0]))
            fleet[:-1], fleet[-1] = fleet[1:], 0
            fleet[0] += on[-1]
    if (mean := np.mean(on[first:])) <= farm.offered_load:
        raise InputError(
            f"however long the queue, the policy has {mean:.6g} servers on, on average, and the "
            f"load keeps {farm.offered_load:.6g} busy: the queue would grow without bound. "
            "Let it start more servers when there are many jobs."
        )
    return np.array(on[first:], float)


def _first_cut_off(farm: Farm, rules: ClockRules) -> int:
    """Room for the peak load, and for the backlog that builds up even with the most servers."""
    servers, backlog, most, peak = _servers_under_backlog(farm, rules, _all_on(farm)), 0.0, 0.0, 0.0
    for place, on in enumerate(servers.tolist() * 2):
        for rate, time in rates_in_tick(farm, place):
            backlog = max(backlog + (rate - on * farm.slots * farm.service_rate) * time, 0.0)
            most, peak = max(most, backlog), max(peak, rate / farm.service_rate)
    peak = min(peak, farm.servers * farm.slots) + most
    return _on_grid(peak + 9 * math.sqrt(peak) + 25)


def _next_cut_off(chain: Chain, full: float, allowed: float) -> int:
    """Where the tail falls geometrically, go straight to where it is negligible."""
    tail, growth = sum(place.law.sum(axis=0) for place in chain.places), 1.0
    assert isinstance(tail, np.ndarray)
    inner, edge = tail[chain.last * 3 // 4], tail[-1]
    if 0 < edge < inner / 2 and full > allowed:
        growth = min(math.log(full / allowed) / math.log(inner / edge) / 4, 3.0)
    return _on_grid(chain.last * (1.05 + growth))


def _on_grid(jobs: float) -> int:
    """Few different cut-offs are used, so that evaluations can share their matrices."""
    return round(2 ** (math.ceil(2 * math.log2(jobs)) / 2))


def _require_work(farm: Farm, last: int, care: _Care) -> None:
    assert farm.tick is not None
    rate = farm.arrival_rate + farm.servers * farm.slots * farm.service_rate
    work = (rate * farm.tick + 30) * max(cycle_ticks(farm), 100) * last
    if last > 4 * farm.servers * farm.slots + 1000 and work > care.work * memory_limit():
        raise SizeLimitError(
            f"the policy's queue can reach about {last:,} jobs, past the size limit for an "
            "exact result. Use simulate, or a policy with more servers on."
        )


def _require_one_long_run(result: Settled) -> None:
    held = np.flatnonzero(result.shares > 1e-9)
    classes = closed_classes(sparse.csr_array(result.cycle.between_levels))
    if sum(np.isin(levels, held).any() for levels in classes) > 1:
        raise InputError(
            "the policy has no one long run: it can get stuck at different numbers of servers. "
            "Let it start servers when there are many jobs, or stop them when there are few."
        )
