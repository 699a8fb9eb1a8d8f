"""The exact long run of a given policy on a farm with a tick.

The farm begins with every server on. Its possible fleets are far too many to list, so the chain is
explored: the policy is asked for its decision in each state that becomes likely enough, and a state
that is too rare borrows a neighbour's decision. `stationary` solves that chain. The exploration and
the queue's cut-off grow until the borrowing states and the full queue are too rare to matter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._engines._clocked._long_run import LongRun, Stationary, Tick, stationary, summed_up
from mdpfarm._engines._clocked._problem import repeating_decisions, shifted
from mdpfarm._engines._clocked._step import LazyStep, Pieces, Step, tick_step
from mdpfarm._mdp import closed_classes
from mdpfarm._model import (
    Farm,
    Metrics,
    cycle_ticks,
    erlang_b,
    metrics_from,
    rates_in_tick,
    setup_ticks,
)
from mdpfarm._policies import (
    ClockPolicy,
    ClockRules,
    Policy,
    clock_decision,
    clock_rules,
    last_change,
    rules_for,
)
from mdpfarm._support import (
    Floats,
    Indices,
    InputError,
    Ints,
    SizeLimitError,
    kernel,
    memory_limit,
    require_memory,
)

_ENDLESS_QUEUE = 10**15  # more jobs than any threshold
_NEGLIGIBLE = 1e-120  # Products of smaller chances are subnormal, and very slow.
# Past these cut-offs it is quicker to move the law itself than to build a matrix: for a policy
# that ignores the jobs, and so has one fleet at each place, and for any other.
_LONGEST_FOR_ONE_FLEET, _LONGEST_MATRIX = 300, 2500
_UNSEEN, _RARE = -1, -2  # in place of a decision: not asked for, or asked for and left out


class _Accuracy(NamedTuple):
    law: float  # its total error
    full: float  # the share of time at the cut-off
    borrowing: float  # the probability of the states that borrow a decision
    # A state is explored from this probability. The first is for those that start servers while
    # others are starting, which are very many. The second is tiny, since a level that is entered
    # once in 1e14 ticks may then be kept for 1e18.
    overlapping: float
    other: float
    work: float  # the most events times jobs in a cycle, for each byte of the size limit


# The errors are under the last digit shown, or for screening, under the gaps that tuning tells.
_EXACT = _Accuracy(1e-9, 1e-11, 1e-9, 1e-13, 1e-40, 10.0)
_SCREENING = _Accuracy(1e-3, 1e-5, 1e-4, 1e-8, 1e-9, 0.5)


class PlaceLaw(NamedTuple):
    """The long-run law at one tick of the cycle, before its decision."""

    fleets: Ints  # rows of (on, due_1..due_{n-1}, 0)
    law: Floats  # by [fleet, jobs]


def clocked_metrics(farm: Farm, policy: Policy, screening: bool = False) -> Metrics:
    """The long-run metrics. With `screening`, they are good to about four digits."""
    rules = _checked_rules(farm, policy, goal := _SCREENING if screening else _EXACT)
    if farm.load_curve is None and not last_change(rules) and rules.levels.size:
        return _static_metrics(farm, int(_servers_under_backlog(farm, rules)[0]))
    return _long_run(farm, rules, goal)[1].metrics


def clocked_law(farm: Farm, policy: Policy, screening: bool = False) -> list[PlaceLaw]:
    """The long-run law at each place in the cycle."""
    goal = _SCREENING if screening else _EXACT
    ticks, run = _long_run(farm, _checked_rules(farm, policy, goal), goal)
    fleets = [np.pad(tick.states, ((0, 0), (0, 1))) for tick in ticks]
    return list(map(PlaceLaw, fleets, run.laws))


def _checked_rules(farm: Farm, policy: Policy, goal: _Accuracy) -> ClockRules:
    """The policy's rules, unless it is already plain that its chain is too large."""
    ticks = cycle_ticks(farm)  # Each has a law and its own moves.
    require_memory(f"a chain over {ticks:,} ticks", 1000 * ticks, "Use a longer tick or simulate")
    rules = clock_rules(policy, farm)
    if not isinstance(policy, ClockPolicy):
        # With too few servers for the load, the queue grows until it reaches a threshold.
        plain = rules_for(policy, farm)
        if len(too_few := plain.turn_on()[plain.static() : int(farm.offered_load) + 1]):
            _require_work(farm, int(too_few.min()), goal)
    return rules


def _static_metrics(farm: Farm, servers: int) -> Metrics:
    """Erlang's formulas, which hold however near the load is to the capacity."""
    load, places = farm.offered_load * farm.slots, servers * farm.slots
    blocked = erlang_b(places, load)
    waits = places * blocked / (places - load * (1 - blocked))
    jobs, busy = load + waits * load / (places - load), farm.offered_load
    return metrics_from(farm, jobs=jobs, busy=busy, idle=servers - busy, setup=0.0)


def _long_run(farm: Farm, rules: ClockRules, goal: _Accuracy) -> tuple[list[Tick], LongRun]:
    last, changes = _first_cut_off(farm, rules), last_change(rules)
    if len(set(farm.load_curve or ())) > 4 and rules.levels.size:
        # Each rate needs its own matrices, and levels that follow a varied curve never last.
        goal = goal._replace(other=max(goal.other, 1e-15))
    while True:
        _require_work(farm, last, goal)
        chain = _Explored(farm, rules, last, goal)
        law = _first_law(farm, last)
        # A rough law shows a cut-off that is far too low. On a long cycle it would be no quicker.
        for error, borrowing in [(1.0, 1.0)] * (cycle_ticks(farm) < 24) + [
            (goal.law, goal.borrowing)
        ]:
            ticks, result = chain.solved(law, error, borrowing)
            run, law = summed_up(farm, ticks, result.laws, None), result.laws[0]
            if run.full.mean() > 1e3 * goal.full:
                break
        if (at_cut_off := law[:, -1]).any():
            _servers_under_backlog(farm, rules, ticks[0].states[at_cut_off.argmax()])
        # A decision past the cut-off may lead to a level that is then kept for very long.
        hidden = min(result.stay, 1e60) if last <= changes and goal.other < 1e-20 else 1.0
        full = float(run.full.mean()) * max(last / 100, 1)  # A longer queue's tail weighs more.
        if full * max(hidden / 1e3, 1.0) < goal.full:
            _require_one_long_run(result)
            return ticks, run
        last = _next_cut_off(run.laws, full, goal.full)


class _Place:
    """The fleets and decisions met so far at one place in the cycle. The words are `Stage`'s."""

    def __init__(self, n: int, last: int, pieces: Pieces) -> None:
        self.pieces = pieces
        self.states, self.decisions = np.zeros((0, n), np.int64), np.zeros((0, n + 1), np.int64)
        self.state_rows, self.decision_rows = dict[bytes, int](), dict[bytes, int]()
        self.following: Ints = np.zeros(0, np.int64)
        self.choice: Indices = np.zeros((0, last + 1), np.int32)
        self.tick: Tick | None = None  # None once it is out of date

    def rows_of(self, states: Ints) -> Ints:
        """The rows of these states. Those that are new are added."""
        self.states, rows = _numbered(self.states, self.state_rows, states)
        if more := len(self.states) - len(self.choice):
            unseen = np.full((more, self.choice.shape[1]), _UNSEEN, np.int32)
            self.choice, self.tick = np.concatenate([self.choice, unseen]), None
        return rows


def _numbered(table: Ints, known: dict[bytes, int], rows: Ints) -> tuple[Ints, Ints]:
    """The table with any new `rows` at its end, and where each of `rows` is."""
    keys = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}")[:, 0].tolist()
    numbers = {key: known.setdefault(key, len(known)) for key in dict.fromkeys(keys)}
    at = np.fromiter(map(numbers.get, keys), np.int64, len(keys))
    table = np.concatenate([table, np.empty((len(known) - len(table), rows.shape[1]), np.int64)])
    table[at] = rows
    return table, at


class _Explored:
    """The part of a policy's chain that has been explored, on a queue that ends at `last` jobs."""

    def __init__(self, farm: Farm, rules: ClockRules, last: int, goal: _Accuracy) -> None:
        self.farm, self.rules, self.last = farm, rules, last
        self.least = np.array([goal.overlapping, goal.other])
        n, places = setup_ticks(farm), range(cycle_ticks(farm))
        self.places = [_Place(n, last, rates_in_tick(farm, at)) for at in places]
        self.places[0].rows_of(np.array([[farm.servers] + [0] * (n - 1)]))
        self._lazy = last > (_LONGEST_MATRIX if last_change(rules) else _LONGEST_FOR_ONE_FLEET)
        self._steps: dict[tuple[Pieces, int], Step] = {}

    def solved(self, law: Floats, error: float, borrowing: float) -> tuple[list[Tick], Stationary]:
        """Explore and solve in turn, until the solution makes no more states likely."""
        places = range(len(self.places))
        while True:
            for _ in range(30):  # A law that only creeps is better moved by solving.
                found = False
                for at in places:
                    # If the second half finds nothing, the cycle has all but forgotten its start.
                    found |= self._explore(at, law) and at >= len(places) // 2
                    states = len(self.places[(at + 1) % len(places)].states)
                    law = self._tick(at).advance(self._padded(at, law), states, _NEGLIGIBLE)
                if not found:
                    break
            ticks = [self._tick(at) for at in places]
            result = stationary(self.farm, ticks, law, error, _NEGLIGIBLE)
            law, pairs = result.laws[0], list(zip(result.laws, self.places, strict=True))
            if np.mean([one[place.choice < 0].sum() for one, place in pairs]) > borrowing:
                self.least /= 10
            # Going backwards, a place gains new states only after its own turn.
            elif not sum(self._explore(at, result.laws[at]) for at in reversed(places)):
                return ticks, result
            law = self._padded(0, law)

    def _padded(self, at: int, law: Floats) -> Floats:
        """With a row for each state found since. In a cycle of one tick, a place finds its own."""
        more = len(self.places[at].states) - len(law)
        return np.pad(law, ((0, more), (0, 0))) if more else law

    def _explore(self, at: int, law: Floats) -> bool:
        """Decide in the states that have become likely enough. Returns whether there were any."""
        here, there = self.places[at], self.places[(at + 1) % len(self.places)]
        cells, starts, new = _decide(self.rules, at, here.states, law, here.choice, *self.least)
        if len(new):
            here.decisions, rows = _numbered(here.decisions, here.decision_rows, new)
            here.choice.ravel()[cells], here.tick = rows[starts], None
            if len(added := here.decisions[len(here.following) :]):
                here.following = np.append(here.following, there.rows_of(shifted(added)))
            require_memory(
                f"this policy's chain, of {len(there.states):,} fleets at a tick,",
                (40 * len(self.places) + 160) * there.choice.size,
                "Use a longer tick or simulate",
            )
        return len(new) > 0

    def _tick(self, at: int) -> Tick:
        if (here := self.places[at]).tick is None:
            jobs, sizes = np.arange(self.last + 1), set(here.decisions[:, 0].tolist())
            steps = {on: self._step(here.pieces, on) for on in sizes}
            choice = _completed(here.choice, here.states.sum(1), here.decisions.sum(1))
            here.tick = Tick(jobs, here.states, here.decisions, here.following, choice, steps)
        return here.tick

    def _step(self, pieces: Pieces, on: int) -> Step | LazyStep:
        if (pieces, on) not in self._steps:
            step = LazyStep(pieces, self.farm.service_rate, on * self.farm.slots, 0, self.last)
            if self._lazy:
                return step
            size = 8 * (len(self._steps) + 1) * (self.last + 1) ** 2
            what = f"evaluating a policy on a queue of up to {self.last:,} jobs"
            require_memory(what, size, "Use simulate")
            self._steps[pieces, on] = tick_step(*step)
        return self._steps[pieces, on]


@kernel
def _decide(
    rules: ClockRules,
    place: int,
    states: Ints,
    law: Floats,
    choice: Indices,
    overlapping: float,
    other: float,
) -> tuple[Ints, Ints, Ints]:
    """The flat [state, jobs] that are newly likely, each one's row of the third, and decisions."""
    width, size = states.shape[1] + 1, law.shape[1]
    cells, rows = np.empty(law.size, np.int64), np.empty(law.size, np.int64)
    decisions, found, count = np.zeros((64, width), np.int64), 0, 0
    for state in range(len(law)):
        for jobs in range(size):
            seen, chance = choice[state, jobs], law[state, jobs]
            if seen >= 0 or chance <= (overlapping if seen == _RARE else other):
                continue
            if count == len(decisions):
                decisions = np.concatenate((decisions, decisions))
            fleet, starting, same = decisions[count], 0, count > 0
            for due in range(width):
                fleet[due] = states[state, due] if due < width - 1 else 0
                starting += fleet[due] if due else 0
            clock_decision(rules, place, fleet, jobs)
            if chance <= overlapping and starting and fleet[-1]:
                choice[state, jobs] = _RARE
                continue
            for due in range(width):
                same = same and decisions[count - 1, due] == fleet[due]
            count += not same
            cells[found], rows[found], found = state * size + jobs, count - 1, found + 1
    return cells[:found], rows[:found], decisions[:count]


@kernel
def _completed(choice: Indices, levels: Ints, next_levels: Ints) -> Indices:
    """Each undecided state borrows from its fleet's decided jobs below it, or else above it.

    A fleet with none takes the decision that changes its level least.
    """
    choice = choice.copy()
    for state in range(len(choice)):
        row = choice[state]
        latest = row[np.argmax(row >= 0)]
        if latest < 0:
            latest = np.argmin(np.abs(next_levels - levels[state]))
        for jobs in range(len(row)):
            row[jobs] = latest = row[jobs] if row[jobs] >= 0 else latest
    return choice


def _first_law(farm: Farm, last: int) -> Floats:
    """Every server on, with the jobs that they would have if none waited."""
    load = max(rates_in_tick(farm, -1)[-1][0] / farm.service_rate, 1e-3)
    logs = np.append(0.0, np.log(load / np.arange(1, last + 1)).cumsum())
    law = np.exp(logs - logs.max())
    return np.asarray(law[None] / law.sum())


def _servers_under_backlog(farm: Farm, rules: ClockRules, fleet: Ints | None = None) -> Ints:
    """The servers on in each tick, once a long queue has lasted. Refuses too few to drain it."""
    on = repeating_decisions(farm, rules, _ENDLESS_QUEUE, fleet)[:, 0]
    if (mean := on.mean()) <= farm.offered_load:
        raise InputError(
            f"however long the queue, the policy has {mean:.6g} servers on, on average, and the "
            f"load keeps {farm.offered_load:.6g} busy: the queue would grow without bound. "
            "Let it start more servers when there are many jobs."
        )
    return on


def _first_cut_off(farm: Farm, rules: ClockRules) -> int:
    """Room for the peak load, and for the backlog that builds up even with the most servers."""
    servers, backlog, most, peak = _servers_under_backlog(farm, rules), 0.0, 0.0, 0.0
    for place, on in enumerate(servers.tolist() * 2):
        for rate, time in rates_in_tick(farm, place):
            backlog = max(backlog + (rate - on * farm.slots * farm.service_rate) * time, 0.0)
            most, peak = max(most, backlog), max(peak, rate / farm.service_rate)
    peak = min(peak, farm.servers * farm.slots) + most
    return _on_grid(peak + 9 * math.sqrt(peak) + 25)


def _next_cut_off(laws: list[Floats], full: float, allowed: float) -> int:
    """Where the tail falls geometrically, go straight to where it is negligible."""
    tail, growth = np.sum([law.sum(axis=0) for law in laws], axis=0), 1.0
    last = len(tail) - 1
    inner, edge = tail[last * 3 // 4], tail[-1]
    if 0 < edge < inner / 2 and full > allowed:
        growth = min(math.log(full / allowed) / math.log(inner / edge) / 4, 3.0)
    return _on_grid(last * (1.05 + growth))


def _on_grid(jobs: float) -> int:
    """Few different cut-offs are used, so that evaluations can share their matrices."""
    return round(2 ** (math.ceil(2 * math.log2(jobs)) / 2))


def _require_work(farm: Farm, last: int, goal: _Accuracy) -> None:
    assert farm.tick is not None
    rate = farm.arrival_rate + farm.servers * farm.slots * farm.service_rate
    work = (rate * farm.tick + 30) * max(cycle_ticks(farm), 100) * last
    if last > 4 * farm.servers * farm.slots + 1000 and work > goal.work * memory_limit():
        raise SizeLimitError(
            f"the policy's queue can reach about {last:,} jobs, past the size limit for an "
            "exact result. Use simulate, or a policy with more servers on."
        )


def _require_one_long_run(result: Stationary) -> None:
    held = np.flatnonzero(result.shares > 1e-9)
    classes = closed_classes(sparse.csr_array(result.between_levels))
    if sum(np.isin(levels, held).any() for levels in classes) > 1:
        raise InputError(
            "the policy has no one long run: it can get stuck at different numbers of servers. "
            "Let it start servers when there are many jobs, or stop them when there are few."
        )
