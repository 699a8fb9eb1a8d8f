"""A real day: a tick lasts so many service times that the best policy is all but a timetable.

A *timetable* has so many servers on in each tick, whatever the jobs. A *stretch* is a time with one
arrival rate and one number of servers, during which the farm is an M/M/s queue with s slots.

**The policy.** The queue forgets its start early in a tick, so a tick costs about what Erlang's C
formula says. Dynamic programming over (tick, servers) weighs that against the price of starts.

**Its true cost.** The law p of the jobs is carried from stretch to stretch. With stationary law pi,
mean L and bias w, a stretch of length t holds t L + (p - p_end) w job-seconds. The end law is pi to
within chi(p, pi) exp(-gap t), and the spectral gap is at least the less of mu / 2 and
(sqrt(s mu) - sqrt(lambda))^2 (van Doorn, Adv. Appl. Prob. 17, 1985). Where that doesn't settle the
matter, the forward equations are integrated. A long backlog is a free random walk.

**A lower bound for every policy.** A job's response is its service plus its wait, and the idle
servers are those on less the load. So a policy changes only the waiting, the servers on and the
starts. Whatever it has seen, a tick with c servers has at least the waiting that it would have from
an empty farm. The same dynamic programme on those costs, with starts that take no time but pay in
full, therefore costs no more than any policy.

Where even the whole farm is crowded, an empty start forgives too much. But no policy has less
waiting there than keeping every server on, and a weighted mean of the two bounds is a bound too.
"""

import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._clocked._problem import Problem, problem_of, repeating_decisions, shifted
from mdpfarm._model import Farm, Metrics, Prices, cycle_ticks, metrics_from
from mdpfarm._policies import (
    AlwaysOn,
    Clocked,
    ClockRules,
    Policy,
    Schedule,
    clock_rules,
    last_change,
)
from mdpfarm._support import Floats, Ints, memory_limit

_LONG_TICK = 50  # service times, from which a timetable is tried before anything else
_NEGLIGIBLE = 1e-15  # a chance that is dropped from the ends of a law
_ACCURACY = 1e-9  # of a law, in total variation
_MOST_JOBS = 300_000  # in the range of one law; past it, a stretch takes many seconds
_MOST_CYCLES = 12  # A day forgets its start in two or three, so more would be in vain.
_MIXED = 40  # relaxation times in a cycle, after which nothing of its start is left


class Law(NamedTuple):
    """The chances of `first`, `first` + 1, ... jobs."""

    first: int
    chances: Floats

    @property
    def end(self) -> int:
        return self.first + len(self.chances)

    @property
    def mean(self) -> float:
        return float(self.chances @ np.arange(self.first, self.end))

    def on(self, first: int, end: int) -> Floats:
        """The chances over a range that holds them all."""
        return np.pad(self.chances, (self.first - first, end - self.end))


class Stretch(NamedTuple):
    """Parts of ticks, each (place, (arrival rate, duration)), and its job-seconds of waiting."""

    pieces: list[tuple[int, tuple[float, float]]]
    waiting: float


class Day(NamedTuple):
    """A timetable's long run. The first three are by place."""

    fleets: Ints  # rows (on, due_1, ..., due_{n-1})
    decisions: Ints  # rows (keep_on, keep_1, ..., keep_{n-1}, start)
    laws: list[Law]  # for drawing: at the end of the stretch that leads up to the place
    metrics: Metrics
    stretches: list[Stretch]

    def policy(self, tick: float) -> Clocked:
        """One line for each place."""
        places, n = self.fleets.shape
        lines = np.column_stack([range(places), self.fleets, [0] * places, self.decisions])
        return Clocked(tick=tick, setup_ticks=n, cycle_ticks=places, lines=lines)


def has_long_ticks(farm: Farm) -> bool:
    """Whether the load follows a curve, and a tick is many service times."""
    return (
        len(set(farm.load_curve or ())) > 1 and (farm.tick or 0) * farm.service_rate >= _LONG_TICK
    )


def best_timetable(problem: Problem) -> Day | None:
    """None if it is too large, or the queue is too slow to forget."""
    if (on := timetable_sizes(problem.farm, problem.prices)) is None:
        return None
    return _day_of(problem, clock_rules(Schedule(on), problem.farm))


def timetable_sizes(farm: Farm, prices: Prices) -> list[int] | None:
    """By place, the servers that are best by Erlang's formula. None if it is too large."""
    sizes = _sizes(problem := problem_of(farm, prices))
    if sizes is None:
        return None
    slots, mu = sizes * farm.slots, farm.service_rate
    waits = [sum(t * _erlang(rate / mu, slots)[0] for rate, t in kind) for kind in problem.kinds]
    costs = [waits[kind] for kind in problem.kind_of]
    for place in _overloaded(problem):
        costs[place] = np.where(sizes < sizes[-1], np.inf, 0.0)
    for place, kind in enumerate(problem.kind_of):
        # After a fall, the jobs of the earlier load drain as a fluid. If slowly, they may strand.
        before, now = problem.kinds[problem.kind_of[place - 1]][-1][0], problem.kinds[kind][0][0]
        if before > now and np.isfinite(costs[place][:-1]).any():
            backlog = np.maximum(before / mu - slots, 0)
            time = backlog / np.maximum(slots * mu - now, 1e-9)
            slowly = np.where(time < problem.tick / 2, 1, problem.places)
            costs[place] = costs[place] + backlog * time / 2 * slowly
    on, n = _cheapest(problem, sizes, costs)[1], problem.n
    for place in range(2 * len(on), 0, -1):  # Under a limit on setups, a rise begins earlier.
        early = (place - n) % len(on)
        on[early] = max(on[early], on[place % len(on)] - problem.most_starting)
    return list(on.tolist())


def timetable_bound(problem: Problem, enough: float = 0.0) -> float:
    """A proven lower bound on every policy's cost. It works harder if it is under `enough`."""
    farm, sizes = problem.farm, _sizes(problem)
    if sizes is None:
        return 1 / farm.service_rate
    least = {one: _least_waiting(farm, sizes, *one) for kind in problem.kinds for one in kind}
    by_kind = [sum(least[one] for one in kind) for kind in problem.kinds]

    def bound(crowded: list[Stretch], weight: float) -> float:
        waits = [by_kind[kind] for kind in problem.kind_of]
        for place, piece in (one for stretch in crowded for one in stretch.pieces):
            waits[place] = waits[place] - (1 - weight) * least[piece]
        unavoidable = (1 - weight) * sum(one.waiting for one in crowded) / farm.arrival_rate
        excess = (_cheapest(problem, sizes, waits)[0] + unavoidable) / problem.cycle
        excess -= problem.idle_price * farm.offered_load
        return float(1 / farm.service_rate + max(excess, 0.0)) * (1 - 10 * _ACCURACY)

    low = bound([], 1.0)
    if low < enough and (all_on := _day_of(problem, clock_rules(AlwaysOn(), farm))):
        server = problem.idle_price * farm.arrival_rate * problem.tick  # in job-seconds a tick
        crowded = [
            one
            for one in all_on.stretches
            if one.waiting > sum(least[piece][-1] + server for _, piece in one.pieces)
        ]
        low = max(low, *(bound(crowded, 4.0**-k) for k in range(1, 7 if crowded else 2)))
    return low


def static_bounds(farm: Farm, prices: Prices) -> Floats:
    """Lower bounds on the costs of keeping 0, 1, ..., all servers on under a load curve."""
    assert farm.load_curve
    assert farm.load_step
    sizes, step = np.arange(farm.servers + 1), farm.load_step
    runs = Counter((rate, len(list(same))) for rate, same in itertools.groupby(farm.load_curve))
    waiting = sum(k * _least_waiting(farm, sizes, rate, n * step) for (rate, n), k in runs.items())
    idle = prices.beta * farm.idle_power * (sizes - farm.offered_load)
    return np.asarray(1 / farm.service_rate + waiting / (sum(farm.load_curve) * step) + idle)


def timetable_metrics(farm: Farm, policy: Policy) -> Metrics | None:
    """The long-run metrics, if the policy ignores the jobs and the queue forgets within a cycle."""
    if 1000 * cycle_ticks(farm) > memory_limit() or last_change(rules := clock_rules(policy, farm)):
        return None
    day = _day_of(problem_of(farm, Prices(0.0, 0.0)), rules)
    return day.metrics if day else None


def _overloaded(problem: Problem) -> set[int]:
    """The places that need every server, until twice their fluid backlog would have drained."""
    places, backlog, most = set(), 0.0, problem.capacity * problem.farm.service_rate
    for place in list(range(problem.places)) * 2:
        for rate, time in problem.kinds[problem.kind_of[place]]:
            if backlog or rate / problem.farm.service_rate >= problem.capacity:
                places.add(place)
            backlog = max(backlog + (rate - most) * time * (2 if rate > most else 1), 0.0)
    return places


def _sizes(problem: Problem) -> Ints | None:
    """The numbers of servers to choose from. With the last, no job waits, or all are on."""
    peak = max(problem.farm.load_curve or [problem.farm.arrival_rate]) / problem.farm.service_rate
    most = min(problem.farm.servers, math.ceil(_far_above(peak) / problem.farm.slots))
    fits = 8 * (3 * problem.places * most + 20 * _far_above(peak)) <= memory_limit()
    return np.arange(most + 1) if fits else None


def _far_above(load: float) -> int:
    """A Poisson count with this mean all but never gets so high."""
    return int(load + 10 * math.sqrt(load) + 30)


def _erlang(load: float, slots: Ints) -> tuple[Floats, Floats]:
    """By slots, the M/M/s queue's mean waiting jobs, and pi w - w(0) for their bias w.

    Time is in service times. The second is all the waiting that an empty start ever saves, which is
    the sum over j of (w(j + 1) - w(j)) P(jobs > j). Both are infinite if the queue is unstable.
    """
    queue, saved = np.zeros((2, len(slots)))
    if not load:
        return queue, saved
    logs = np.append(0.0, np.log(load / np.arange(1, _far_above(load))).cumsum())
    log_sums = np.logaddexp.accumulate(logs)
    count = int((log_sums - logs < 100).sum())  # With more slots, no job waits.
    inverse_b = np.exp(log_sums - logs, where=log_sums - logs < 100, out=logs * 0)[:count]
    below = np.exp(log_sums - log_sums[-1])[:count]
    queue[slots <= load] = saved[slots <= load] = np.inf
    s = slots[some := (slots > load) & (slots < count)]
    r = load / (s - load)
    waits = (1 + r) / (inverse_b[s] + r)  # Erlang's C formula, from his B
    queue[some] = mean = waits * r
    total = below[s] * (1 + r / inverse_b[s])
    under = inverse_b.cumsum()[s - 1] - (inverse_b * below).cumsum()[s - 1] / total
    saved[some] = mean * (under + r * (2 * r + 1 - mean)) / load
    return queue, saved


def _least_waiting(farm: Farm, sizes: Ints, rate: float, time: float) -> Floats:
    """By servers, a lower bound on the job-seconds of waiting in a stretch, from any start."""
    mu, slots = farm.service_rate, sizes * farm.slots
    queue, saved = _erlang(load := rate / mu, slots)
    least, stable, short = np.zeros(len(sizes)), slots > load, slots < load
    least[stable] = time * queue[stable] - saved[stable] / mu
    # By Jensen's inequality the mean jobs stay above a fluid, which fills the slots and overflows.
    filled = -np.log1p(-slots[short] / load) / mu
    least[short] = (rate - slots[short] * mu) * np.maximum(time - filled, 0) ** 2 / 2
    return np.maximum.accumulate(least.clip(0)[::-1])[::-1]  # Fewer servers never wait less.


def _cheapest(problem: Problem, sizes: Ints, waits: list[Floats]) -> tuple[float, Ints]:
    """A lower bound on a cycle's cost with these waits and instant starts, and the best sizes.

    It is value iteration, and the bound is the least rise of a value in one cycle (Odoni's).
    """
    idle, starts = problem.idle_price * problem.tick * sizes, problem.start_price * sizes
    values, worths = np.zeros(len(sizes)), np.empty((len(waits), len(sizes)))
    for _ in range(_MOST_CYCLES):
        later = values = values - values.min()
        for place in reversed(range(len(waits))):
            worths[place] = worth = waits[place] / problem.farm.arrival_rate + idle + values
            raised = _least_ahead(worth + starts, problem.most_starting) - starts
            values = np.minimum(np.minimum.accumulate(worth), raised)
        rises = (values - np.nan_to_num(later))[np.isfinite(values)]
        if np.ptp(rises) <= 1e-9 * abs(rises.max()):
            break
    on, size = np.zeros(len(waits), np.int64), int(values.argmin())
    for place in list(range(len(waits))) * 2:
        worth = worths[place] + np.maximum(starts - starts[size], 0)
        on[place] = size = int(worth[: size + problem.most_starting + 1].argmin())
    return float(rises.min()), on


def _least_ahead(values: Floats, reach: int) -> Floats:
    """The least of each value and the next `reach`."""
    if reach >= len(values) - 1:
        return np.minimum.accumulate(values[::-1])[::-1]
    covered = 0
    while shift := min(covered + 1, reach - covered):
        values[:-shift], covered = np.minimum(values[:-shift], values[shift:]), covered + shift
    return values


def _day_of(problem: Problem, rules: ClockRules) -> Day | None:
    """The long run of rules that ignore the jobs. None if this method can't give it."""
    farm, mu = problem.farm, problem.farm.service_rate
    decisions = repeating_decisions(farm, rules, 0)
    if len(decisions) > problem.places or decisions[:, 0].mean() <= farm.offered_load:
        return None
    fleets = shifted(np.roll(decisions, 1, axis=0))
    pieces = [
        ((rate / mu, on * farm.slots), (place, (rate, time)))
        for place, on in enumerate(decisions[:, 0].tolist())
        for rate, time in problem.kinds[problem.kind_of[place]]
    ]
    stretches, groups = [], []
    for (load, slots), group in itertools.groupby(pieces, lambda piece: piece[0]):
        groups.append([piece for _, piece in group])
        stretches.append((load, int(slots), mu * sum(time for _, (_, time) in groups[-1])))
    mixing = [_gap(load, slots) * time for load, slots, time in stretches]
    if sum(mixing) < _MIXED:
        return None
    ends: dict[int, Law] = {}
    held, law, first = np.zeros(len(groups)), Law(0, np.ones(1)), int(np.argmax(mixing))
    for turn in range(first, first + _MOST_CYCLES * len(groups)):
        if (carried := _carried(law, *stretches[at := turn % len(groups)])) is None:
            return None
        law, held[at] = carried
        if at in ends and _distance(law, ends[at]) <= 10 * _ACCURACY:
            break  # From here on, the last cycle repeats.
        ends[at] = law
    else:
        return None
    laws = {place: ends[at] for at, group in enumerate(groups) for place, _ in group}
    means = np.array([ends[at].mean for at in range(len(groups))])
    served = [load * time for load, _, time in stretches] - means + np.roll(means, 1)
    metrics = metrics_from(
        farm,
        jobs=float(held.sum()) / (problem.cycle * mu),
        busy=farm.offered_load,
        idle=float(decisions[:, 0].mean()) - farm.offered_load,
        setup=float(decisions[:, 1:].sum(1).mean()),
        switch_rate=float(decisions[:, 1].mean()) / problem.tick,
    )
    before = [laws[(at - 1) % len(laws)] for at in range(len(laws))]
    return Day(fleets, decisions, before, metrics, list(map(Stretch, groups, (held - served) / mu)))


def _gap(load: float, slots: int) -> float:
    """A lower bound on the M/M/s queue's spectral gap, at service rate 1."""
    return min(0.5, max(math.sqrt(slots) - math.sqrt(load), 0.0) ** 2)


def _distance(one: Law, other: Law) -> float:
    span = min(one.first, other.first), max(one.end, other.end)
    return float(np.abs(one.on(*span) - other.on(*span)).sum())


def _carried(law: Law, load: float, slots: int, time: float) -> tuple[Law, float] | None:
    """The law after a stretch, and the integral of the jobs. Time is in service times."""
    load, start = max(load, 1e-100), max(law.end, _far_above(load))
    stray = 9 * math.sqrt((load + slots) * time) + 30
    reach = start + max(load - slots, 0) * time + stray
    tail = -math.log(_NEGLIGIBLE) / math.log(slots / load) if slots > load else math.inf
    end = int(min(reach, start + tail)) + 1
    first = min(law.first, max(int(min(load, slots) - 9 * math.sqrt(load)) - 1, 0))
    drift = (load - slots) * time
    if law.first + min(drift, 0) - stray > slots:
        return _walked(law, load, slots, time, int(stray))
    if abs(drift) > stray and (drift > 0 or law.first > 2 * _far_above(slots)):
        # A backlog builds up or drains. Most of that is a free walk, which halving finds.
        one = _carried(law, load, slots, time / 2)
        two = one and _carried(one[0], load, slots, time / 2)
        return (two[0], one[1] + two[1]) if one and two else None
    if end - first > _MOST_JOBS:
        return None
    jobs, chances = np.arange(first, end), law.on(first, end)
    down, steady = np.minimum(jobs, slots) * (jobs > first), np.zeros(len(jobs))
    if start + tail <= reach:  # The stationary law fits in the range.
        logs = np.append(0.0, np.log(load / down[1:]).cumsum())
        logs -= np.logaddexp.reduce(logs)
        steady = np.exp(logs) / np.exp(logs).sum()
        with np.errstate(divide="ignore"):
            log_chi = np.logaddexp.reduce(2 * np.log(chances) - logs) / 2
        if log_chi - _gap(load, slots) * time <= math.log(_ACCURACY):
            extra = _bias(jobs - steady @ jobs, logs, load) @ (chances - steady)
            return _trimmed(first, steady), float(time * (steady @ jobs) + extra)
    change, spent = _integrated(chances - steady, np.where(jobs < end - 1, load, 0.0), down, time)
    spent += time * steady
    return _trimmed(first, steady + change), float(time * (spent @ jobs) / spent.sum())


def _walked(law: Law, load: float, slots: int, time: float, stray: int) -> tuple[Law, float]:
    """`_carried` while every slot stays busy: add one Poisson count, and take away another."""
    drift, size = (load - slots) * time, 2 ** (len(law.chances) + 2 * stray).bit_length()
    angles, shift = -2j * np.pi * np.fft.rfftfreq(size), int(drift) - stray
    walk = np.exp(time * (load * np.expm1(angles) + slots * np.expm1(-angles)) - shift * angles)
    chances = np.fft.irfft(np.fft.rfft(law.chances, size) * walk, size)
    return _trimmed(law.first + shift, chances), time * (law.mean + drift / 2)


def _bias(excess: Floats, logs: Floats, load: float) -> Floats:
    """The bias of a rising cost with mean 0, in a birth-death chain with this log-stationary law.

    load pi(j) (w(j + 1) - w(j)) is the sum of pi * excess above j, or minus that up to j. The
    side whose terms share a sign is used, so that nothing cancels.
    """
    terms = logs + np.log(np.abs(excess) + 1e-300)
    up_to, above = np.logaddexp.accumulate(terms), np.logaddexp.accumulate(terms[::-1])[::-1]
    steps = np.exp(np.where(excess[1:] <= 0, up_to[:-1], above[1:]) - logs[:-1] - math.log(load))
    return np.append(0.0, steps.cumsum())


def _trimmed(first: int, chances: Floats) -> Law:
    kept = np.flatnonzero(chances > _NEGLIGIBLE)
    chances = chances[kept[0] : kept[-1] + 1].clip(0)
    return Law(first + int(kept[0]), chances / chances.sum())


def _integrated(chances: Floats, up: Floats, down: Floats, time: float) -> tuple[Floats, Floats]:
    """The forward equations' solution and its integral, by steps checked against halves."""
    from scipy.linalg.lapack import zgtsv

    def stepped(now: Floats, step: float) -> Floats:
        total, now = np.zeros((2, len(now))), now + 1e-100  # Subnormal numbers are slow.
        for pole, residue in _pade():
            part = zgtsv(step * up[:-1], -step * (up + down) - pole, step * down[1:], now)[3]
            total += 2 * np.outer([residue, step * residue / pole], part).real
        return total

    spent, step = np.zeros(len(chances)), 0.25
    while time > 0 and np.abs(chances).sum() > _ACCURACY:  # That distance never grows.
        step = min(step, time)
        half = stepped(chances, step / 2)
        both = stepped(half[0], step / 2)
        # The halves are about 2^11 times as accurate as the whole step, whose error this is.
        error = np.abs(stepped(chances, step)[0] - both[0]).sum() / (100 * _ACCURACY)
        if error <= 1:
            chances, spent, time = both[0], spent + half[1] + both[1], time - step
        step *= min(0.8 * (error + 1e-12) ** (-1 / 12), 4.0)
    return chances, spent


@functools.cache
def _pade() -> list[tuple[complex, complex]]:
    """The poles above the real axis, and their residues, of exp's Pade approximant (5, 6)."""
    above = [math.comb(5, k) * math.factorial(11 - k) for k in range(5, -1, -1)]
    below = [math.comb(6, k) * math.factorial(11 - k) * (-1) ** k for k in range(6, -1, -1)]
    poles = [pole for pole in np.roots(below) if pole.imag > 0]
    residues = np.polyval(above, poles) / np.polyval(np.polyder(below), poles)
    residues /= -2 * (residues / poles).real.sum()  # Rounding must not leak probability.
    return list(zip(poles, residues, strict=True))
