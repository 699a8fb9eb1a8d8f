"""Policy iteration over threshold policies, with every row held up to the last threshold."""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._exact._bias import Bias, policy_bias
from mdpfarm._engines._exact._certificate import Proof, certify, differences
from mdpfarm._engines._exact._row import (
    Workspace,
    climb_rate,
    close_right,
    eliminate_left,
    eliminate_right,
    fill_source,
    holding_cost,
    lower_tail,
    plain_slope,
    setup_price,
    start_tail,
    step_left,
    substitute,
    workspace,
)
from mdpfarm._engines._exact._stationary import Law, stationary_law
from mdpfarm._model import Scaled, erlang_b
from mdpfarm._policies import Rules, bulk_rules
from mdpfarm._support import Floats, Ints, kernel, report, require_memory

REMEDY = "Use fewer servers, a smaller beta or faster setups"


class Candidate(NamedTuple):
    """A policy that has been evaluated."""

    off: Ints
    on: Ints
    gain: float
    law: Law
    bias: Bias


def likely_last_threshold(farm: Scaled) -> float:
    """A little over the optimum's highest threshold.

    In the fluid limit, one more server saves j^2 / (2 lam spare^2) while a queue of j drains at
    rate `spare`. That passes the price of a setup at j = spare * sqrt(2 lam price).
    """
    lam = farm.arrival
    full = farm.servers * farm.slots
    drain = (full - lam + 1) * math.sqrt(2 * lam * farm.setup_cost / farm.setup / farm.slots)
    return full + 1.1 * (drain + lam * farm.idle_cost) + 10


class Search:
    """Policy iteration's state: the arrays, the latest policy, and the best one."""

    def __init__(self, farm: Scaled, limit: int) -> None:
        self.farm, self.limit, self.iterations = farm, limit, 0
        self._gain, self._top = _static_start(farm)
        off, on = np.full(farm.servers + 1, -1), np.zeros(farm.servers, np.int64)
        self._best = math.inf, off, on
        self._prepare()

    @property
    def exhausted(self) -> bool:
        """Whether the iterations are used up."""
        return self.iterations >= self.limit

    def run(self, *, careful: bool) -> Candidate:
        """Policy iteration, widening until every threshold fits."""
        while (found := self._iterate(careful)) is None:
            self.widen()
        return found

    def proof(self, found: Candidate) -> Proof:
        """The certificate of the policy that was evaluated last."""
        report(f"Certifying the optimum over {found.bias.rise.size:,} states")
        return certify(self.farm, found.gain, found.bias, found.off, found.on)

    def widen(self) -> None:
        """Move the repeating part further out."""
        self._allocate(1.5 * self._last)

    def bias_of(self, off: Ints, on: Ints) -> Bias:
        """The bias of any thresholds."""
        while self._last <= on.max():
            self.widen()
        found = self._evaluate(off, on, False)
        assert found is not None
        return found.bias

    def _prepare(self) -> None:
        self._allocate(likely_last_threshold(self.farm))

    def _iterate(self, careful: bool) -> Candidate | None:
        """Improve and evaluate from the best policy until one repeats. None if one doesn't fit."""
        _, off, on = self._best
        latest = self._evaluate(off, on, careful) if careful else None
        seen = set()
        while latest is None or not self.exhausted:
            off, on = off.copy(), on.copy()
            if not self._improve(latest, off, on, careful):
                return None
            key = self._key(off, on)
            if key in seen or (latest and key == self._key(latest.off, latest.on)):
                break
            seen.add(key)
            if (latest := self._evaluate(off, on, careful)) is None:
                break
        return latest

    def _key(self, off: Ints, on: Ints) -> bytes:
        return off.tobytes() + on.tobytes()

    def _improve(self, latest: Candidate | None, off: Ints, on: Ints, careful: bool) -> bool:
        """Move the thresholds to the next policy's. False if they pass the end of the arrays."""
        if careful and latest:
            return greedy(self.farm, latest.gain, latest.bias, off, on)
        if latest and latest.gain > self._best[0] * (1 + 1e-9) and self._halve_step(off, on):
            return True
        return self._sweep(off, on)

    def _sweep(self, off: Ints, on: Ints) -> bool:
        top = self._top_to(self._last)
        return improve(self.farm, self._work, self._gain, top, off, on, self.farm.servers)

    def _top_to(self, last: int) -> Floats:
        return np.concatenate((self._top, np.zeros(max(last + 1 - len(self._top), 0))))

    def _allocate(self, last: float) -> None:
        rows = self.farm.servers + 1
        require_memory(
            f"the exact optimum of {self.farm.servers:,} servers, with thresholds up to about "
            f"{last:,.0f} jobs,",
            8 * (rows * (last + rows) + 24 * last),
            REMEDY,
        )
        self._last, self._work = int(last), workspace(self.farm, int(last))
        self._rows, self._tails = np.empty((rows, int(last) + 1)), np.zeros((rows, rows))

    def _evaluate(self, off: Ints, on: Ints, careful: bool) -> Candidate | None:
        """None if the policy doesn't fit the arrays."""
        farm, rows, tails, rules = self.farm, self._rows, self._tails, self._rules(off, on)
        report(f"Solving: iteration {self.iterations + 1}, {rows.size:,} states")
        base, top = rules.static(), farm.servers
        tails[base:, :base] = 0.0
        law = stationary_law(farm.arrival, farm.setup, rules, base, top, self._last, rows, tails)
        gain = self._gain_of(law)
        bias = policy_bias(farm, self._work, off, on, law, gain, rows, tails, careful)
        return self._noted(Candidate(off, on, gain, law, bias))

    def _rules(self, off: Ints, on: Ints) -> Rules:
        farm = self.farm
        return bulk_rules(off, on)._replace(slots=farm.slots, most_starting=farm.most_starting)

    def _gain_of(self, law: Law) -> float:
        farm, (jobs, idle, setups) = self.farm, law.means()
        return jobs / farm.arrival + farm.idle_cost * idle + farm.setup_cost * setups

    def _noted(self, found: Candidate) -> Candidate:
        self.iterations += 1
        self._gain, self._top = found.gain, found.bias.top
        if found.gain <= self._best[0] * (1 + 1e-13):
            self._best = found.gain, found.off, found.on
        return found

    def _halve_step(self, off: Ints, on: Ints) -> bool:
        """Move thresholds that raised the cost half-way back to the best. False if they can't."""
        _, best_off, best_on = self._best
        off[:] = np.maximum.accumulate(best_off + np.fix((off - best_off) / 2).astype(np.int64))
        on[:] = np.maximum(best_on + np.fix((on - best_on) / 2).astype(np.int64), off[1:] + 1)
        return not (np.array_equal(off, best_off) and np.array_equal(on, best_on))


def _static_start(farm: Scaled) -> tuple[float, Floats]:
    """The gain of the best static farm, and its slope where departures are the slower."""
    lam = farm.arrival
    servers, gain = best_static(farm)
    top, slope = np.zeros(int(lam) + 1), 0.0
    for j in range(int(lam) + 1):
        top[j] = slope = (
            gain - j / lam - farm.idle_cost * (servers - j / farm.slots) + j * slope
        ) / lam
    return gain, top


# The improvement step: every row's best pair of thresholds, in one sweep. Notation: see `_row`.
#
# A greedy step moves a turn-off threshold down by one job at a time, so policy iteration creeps.
# But given the row above, a row's two thresholds solve a one-dimensional stopping problem, which
# can be solved outright. The sweep does that from row C - 1 down, each row building on the new row
# above it. It needs only the current gain and, where departures are slower than arrivals, the
# current slope of row C. A policy that the sweep leaves unchanged is greedy for its own bias.

_ROUNDS = 30


@kernel
def improve(
    farm: Scaled, work: Workspace, gain: float, top: Floats, off: Ints, on: Ints, ceiling: int
) -> bool:
    """Overwrite `off` and `on` with better thresholds. False if one lies past the last column.

    If the `ceiling` row isn't C, `work` must hold it, and rows that are never visited are skipped.
    """
    servers, lam, slope = farm.servers, farm.arrival, work.slope
    last = len(slope) - 2
    rise = np.zeros(last + 1)
    if ceiling == servers:
        for j in range(last + 1):
            in_line = j >= servers * farm.slots - 1
            slope[j] = plain_slope(farm, gain, servers, j) if in_line else top[j]
        stop, start, highest = -1, last + 1, last - 1
    else:
        stop, start, highest = off[ceiling + 1], on[ceiling], off[ceiling + 1]
        for j in range(stop):
            slope[j] = top[j]
    _extend_slope(farm, work, gain, top, ceiling, stop, start)
    if ceiling == servers:
        start_tail(farm, work, slope[last])
    fill_source(farm, work, ceiling, start, 0)
    for i in range(ceiling - 1, -1, -1):
        close_right(farm, work, gain, i)
        if i * farm.slots <= lam and highest > i * farm.slots:
            highest = _last_useful_stop(farm, gain, top, i, highest)
        stop = min(off[i + 1], highest)
        eliminate_right(farm, work, i, 0)
        for rounds_left in range(_ROUNDS, -1, -1):
            start = best_start(farm, work, i, stop)
            better = _best_stop(farm, work, i, min(start, last), highest)
            if better == stop or not rounds_left:
                break
            stop = better
        if start > last:
            return False
        off[i + 1], on[i], highest = stop, start, stop
        if stop < 0 and ceiling < servers:
            for k in range(i + 1):
                off[k], on[k] = -1, 0
            break
        if i == 0:
            break

        eliminate_left(farm, work, i, stop, start, -setup_price(farm))
        substitute(work, stop, start, rise)
        for j in range(max(stop, 0), last + 1):
            slope[j] += rise[j]
        _extend_slope(farm, work, gain, top, i, stop, start)
        lower_tail(farm, work, i, slope[last], work.means)
        fill_source(farm, work, i, start, 0)
    return True


@kernel
def _extend_slope(
    farm: Scaled, work: Workspace, gain: float, top: Floats, i: int, stop: int, start: int
) -> None:
    """Carry row i's slope left to where its last server idles, as if that never turned off."""
    slope, full = work.slope, i * farm.slots
    for j in range(max(stop, full), full - farm.slots, -1):
        served = min(j, full)
        if served > farm.arrival:
            saved = climb_rate(farm, i) * work.net[j] if j >= start else 0.0
            slope[j - 1] = (
                holding_cost(farm, i, j) - gain + farm.arrival * slope[j] - saved
            ) / served
        elif j <= stop:
            slope[j - 1] = top[j - 1]


@kernel
def _last_useful_stop(farm: Scaled, gain: float, top: Floats, i: int, highest: int) -> int:
    """The most jobs at which stopping a busy server i + 1 can pay, when i servers can't keep up.

    It pays only while row i's jobs cost less than its idle slots. Without this bound, too high a
    gain is matched by the same policy run on top of a standing queue, and the iteration stalls.
    """
    full = i * farm.slots
    slope = top[full - 1] if i else 0.0
    for j in range(full, highest):
        slope = (gain - holding_cost(farm, i, j) + full * slope) / farm.arrival
        used = min(j + 1 - full, farm.slots)
        if used * slope > farm.idle_cost * (1.0 - used / farm.slots):
            return j
    return highest


@kernel
def best_start(farm: Scaled, work: Workspace, i: int, stop: int) -> int:
    """The fewest jobs at which server i + 1 is worth its setup, if it turns off at `stop`."""
    source, right, lost = work.source, work.right, work.lost
    kept, left = 1.0, -setup_price(farm)
    end = len(source) - 1
    for j in range(stop + 1, end):
        if right[j] + (1.0 - lost[j]) * (left if j else 0.0) >= 0.0:
            return j
        kept, left = step_left(farm.arrival, min(i * farm.slots, j), source[j], kept, left)
    return end


@kernel
def _best_stop(farm: Scaled, work: Workspace, i: int, start: int, highest: int) -> int:
    """The most jobs at which server i + 1 has a negative worth, given the turn-on `start`."""
    lam, source, price = farm.arrival, work.source, setup_price(farm)
    for j in range(highest, start - 1, -1):
        if work.right[j] + price * work.lost[j] < 0.0:
            return j
    right, lost = work.right[start] + price * work.lost[start], work.lost[start]
    for j in range(start - 1, -1, -1):
        total = lam * right + source[j]
        if total < 0.0 and j <= highest:
            return j
        inverse = 1.0 / (min(i * farm.slots, j) + lam * lost)
        right, lost = total * inverse, lam * lost * inverse
    return -1


# The textbook improvement step: slow, but it needs no good start. Notation: see `_row`.

_NOISE = 1e-11


def greedy(farm: Scaled, gain: float, bias: Bias, off: Ints, on: Ints) -> bool:
    """Overwrite the policy that has this bias with a greedy one. False if it needs more columns."""
    jobs, was, price = np.arange(len(bias.top)), off.copy(), farm.setup_cost / farm.setup
    nets = []
    for i, slope, net in differences(bias):
        if i < farm.servers:
            useless = np.flatnonzero(net + price < -_NOISE * (gain + price))
            off[i + 1] = useless[-1] if len(useless) else off[i + 1]
            nets.append(int(np.append(net >= 0, True).argmax()))
        served = np.minimum(jobs, i * farm.slots)
        keep = jobs / farm.arrival + farm.idle_cost * (i - served / farm.slots) - gain
        keep += farm.arrival * slope - served * np.roll(slope, 1)
        better_on = np.flatnonzero(keep[: was[i] + 1] < -_NOISE * gain)
        off[i] = better_on[0] - 1 if len(better_on) else off[i]
    off[:] = np.minimum.accumulate(off[::-1])[::-1]
    on[:] = np.maximum(nets[::-1], off[1:] + 1)
    return bool(on.max() < len(jobs))


# The static farm, M/M/c, in closed form.


def best_static(farm: Scaled) -> tuple[int, float]:
    """The cheapest number of servers to keep on for ever, and its cost."""
    lam, blocked = farm.arrival, 1.0
    best = farm.servers, math.inf
    for servers in range(1, farm.servers + 1):
        places = servers * farm.slots
        blocked = erlang_b(places, lam, (places - farm.slots, blocked))
        if (spare := places - lam) > 0:
            wait = places * blocked / (spare + lam * blocked) / spare
            cost = 1 + wait + farm.idle_cost * spare / farm.slots
            if cost >= best[1]:  # The cost is convex in the number of servers.
                break
            best = servers, cost
    return best
