"""The optimum of a large farm, computed only near the thresholds, and certified everywhere."""

import math
from typing import NamedTuple

import numpy as np

from mdpfarm._engines._exact._bias import ROUNDING, Bias, policy_bias, refine
from mdpfarm._engines._exact._certificate import (
    Proof,
    Tally,
    check_rows,
    new_tally,
    proof_from,
    record,
    weigh,
)
from mdpfarm._engines._exact._row import (
    Workspace,
    add_exactly,
    climb_rate,
    close_right,
    eliminate_left,
    eliminate_right,
    fill_source,
    holding_cost,
    lower_tail,
    plain_slope,
    setup_price,
    substitute,
    workspace,
)
from mdpfarm._engines._exact._search import (
    REMEDY,
    Candidate,
    Search,
    best_start,
    best_static,
    improve,
)
from mdpfarm._engines._exact._stationary import LOG_NEGLIGIBLE, stationary_law
from mdpfarm._engines._exact._tail import roots
from mdpfarm._model import Scaled
from mdpfarm._support import Floats, Ints, kernel, report, require_states

# Policy iteration on a large farm, which holds only the rows that are visited and not far.
#
# The rows fall into three groups. The *far* rows, from a ceiling up, follow from the gain alone:
# see `_large_farms`. The *near* rows, from the always-on servers up to the ceiling, hold all the
# probability and are iterated on. The *low* rows below those are never visited. They are solved
# once, a block at a time, and the certificate checks each block before the next replaces it.
#
# Near and low rows end at column J, where the ceiling's window ends.

_BLOCK_STATES = 1 << 19
# The bias is refined if rounding would widen the bounds by more than this share of the gain.
_WORTH_REFINING = 1e-11


class NoFarRows(Exception):
    """Too few rows are far for this search to pay."""


class NearSearch(Search):
    """A search over the near rows. It raises `NoFarRows` if it has to widen too far."""

    _reached = 0.0  # the columns that the latest thresholds need

    def run(self, *, careful: bool) -> Candidate:
        """Policy iteration, and one refinement of the last policy's bias if that needs it."""
        found = super().run(careful=careful)
        while not self._wide_enough(found.on):
            self.widen()
            found = super().run(careful=careful)
        if self.farm.arrival * np.abs(self._shifts).max() <= _WORTH_REFINING * found.gain:
            return found
        self.iterations -= 1
        return self._evaluate(found.off, found.on, careful, self._shifts) or found

    def widen(self) -> None:
        """Move J past the columns that are reached, or if it is past them, raise the ceiling."""
        lam, load = self.farm.arrival, self.farm.arrival / self.farm.slots
        edge = int(min(lam + 1.1 * (self._reached - lam), 2 * self._last))
        if self._reached > self._last and self._solve_far(self._far.lowest, edge):
            return
        self._reached = 0.0
        self._place_ceiling(int(load + 1.6 * (self._far.lowest - load)) + 2)

    def proof(self, found: Candidate) -> Proof:
        """The certificate of the policy that was evaluated last. It fills in the low rows' `on`."""
        farm, far, (off, on, gain, _, bias) = self.farm, self._far, found
        report("Certifying the optimum")
        tally, check = new_tally(farm, gain, self._last), workspace(farm, self._last, False)
        top, check.means[far.lowest - 1] = check_far_rows(farm, far, bias.top, off, on, tally)
        back = off[far.lowest + 1]
        check.slope[:back], check.slope[back:-1] = bias.top[:back], lowest_slope(farm, far)[back:]
        check_rows(farm, check, bias, far.lowest - 1, off, on, tally)

        if tally.extremes[0] > -math.inf and self._check_low_rows(found, check, tally):
            return proof_from(farm, tally, top)
        return Proof(-math.inf, math.inf, math.inf, top, tally.at_stop)

    def _check_low_rows(self, found: Candidate, check: Workspace, tally: Tally) -> bool:
        """Solve them and add them to the tally. False if J is too near for their thresholds."""
        farm, work, (off, on, gain, _, bias) = self.farm, self._work, found
        work.slope[:], work.source[:], work.means[:] = self._below_near
        rows, waits = np.empty((_BLOCK_STATES // self._last + 1, self._last + 1)), True
        for end in range(bias.lowest, 0, -len(rows)):
            report(f"Certifying the optimum: {end:,} rows to go")
            block = Bias(bias.top, bias.empty, rows[:end], max(end - len(rows), 0))
            if not solve_low_rows(farm, work, gain, block, on):
                return False
            # Lower rows will hardly have thresholds either, so a J that is too near shows now.
            if waits and not (waits := on[block.lowest] > 0) and not self._wide_enough(on):
                return False
            check_rows(farm, check, block, end - 1, off, on, tally)
        return self._wide_enough(on)

    def _wide_enough(self, on: Ints) -> bool:
        self._reached = columns_reached(self.farm, on, self._far.lowest)
        return self._reached <= self._last

    def _prepare(self) -> None:
        farm = self.farm
        spread = int(4 * math.sqrt(farm.arrival) / farm.slots) + 8
        self._place_ceiling(best_static(farm)[0] + spread)

    def _place_ceiling(self, lowest: int) -> None:
        """Solve the far rows at the latest gain, from as near to `lowest` as they reach."""
        farm = self.farm
        while not self._solve_far(lowest := outline(farm, self._gain, lowest)[0].lowest):
            lowest += (lowest - int(farm.arrival / farm.slots)) // 4 + 1

    def _solve_far(self, lowest: int, last: int | None = None) -> bool:
        """False if, at the latest gain, not all the rows from `lowest` up are far. J is `last`."""
        farm = self.farm
        if lowest >= min(0.95 * farm.servers, farm.servers - 1):
            raise NoFarRows
        far, worth = outline(farm, self._gain, lowest, last)
        if far.lowest > lowest:
            return False
        self._require_room(lowest, int(far.last[lowest]), states_of(far), lowest)
        if (both := solved(farm, far, worth)) is None:
            return False
        self._far, self._ceiling = both
        self._last = int(far.last[lowest])
        self._work = workspace(farm, self._last, False)
        return True

    def _require_room(self, ceiling: int, last: int, far_states: int, base: int) -> None:
        job = f"the exact optimum of {self.farm.servers:,} servers, near its thresholds,"
        held = 2 * ((ceiling - base + 24) * float(last) + far_states)  # two iterations' arrays
        require_states(job, ceiling * float(last) + far_states, 8 * held, REMEDY)

    def _hold_ceiling(self) -> None:
        work, ceiling = self._work, self._ceiling
        work.slope[:-1], work.net[:] = ceiling.slope, ceiling.net
        work.means[self._far.lowest - 1] = ceiling.floor

    def _join_far(self, off: Ints, on: Ints) -> None:
        row = self._far.lowest
        off[row + 1 :], on[row:] = self._far.off[row + 1 :], self._far.on[row:]

    def _key(self, off: Ints, on: Ints) -> bytes:
        return super()._key(off[: self._far.lowest + 1], on[: self._far.lowest])

    def _sweep(self, off: Ints, on: Ints) -> bool:
        self._join_far(off, on)
        self._hold_ceiling()
        top = self._top_to(self._last)
        return improve(self.farm, self._work, self._gain, top, off, on, self._far.lowest)

    def _evaluate(
        self, off: Ints, on: Ints, careful: bool, shifts: Floats | None = None
    ) -> Candidate | None:
        """None if the far rows hold probability, or don't fit the policy's gain."""
        farm, row, rules = self.farm, self._far.lowest, self._rules(off, on)
        base, last = rules.static(), self._last
        if base >= row or on[:row].max() >= last:
            return None
        self._require_room(row, last, states_of(self._far), base)
        report(f"Solving: iteration {self.iterations + 1}, {(row - base) * last:,} states")
        rows = np.zeros((row + 1 - base, last + 1))
        law = stationary_law(
            farm.arrival, farm.setup, rules, base, farm.servers, last, rows,
            enough=row - 1, lowest=base,
        )  # fmt: skip
        if not law.weight.any():
            return None
        self._gain = gain = self._gain_of(law)
        if not self._solve_far(row, last):
            return None
        self._join_far(off, on)
        self._hold_ceiling()
        work, no_tails = self._work, np.empty((row, 0))
        self._shifts = shifts = np.zeros(farm.servers + 1) if shifts is None else shifts
        bias = policy_bias(farm, work, off, on, law, gain, rows, no_tails, careful, base, shifts)
        self._below_near = work.slope.copy(), work.source.copy(), work.means.copy()
        return self._noted(Candidate(off, on, gain, law, bias))


# The rows far above the load, each solved near its two thresholds only. Notation: see `_row`.
#
# Take a row that serves `full` jobs at once, with spare = full - lam > 0. If it never set up, its
# slope would be that of an M/M/i queue: the *plain slope*, a straight line from column full - 1 on.
# Setups take a *relief* d(j) off that slope, where
#
#     full d(j - 1) = lam d(j) + climb net(j)    from `on` jobs up, and without the last term below.
#
# So left of `on` the relief shrinks by lam / full with each column, and what lies right of `on`
# counts for less by that factor too. A row is therefore held as its relief in a *window* around
# `on`. Left of the window the relief is 0 and the worth is a sum in closed form. Right of it only a
# floor under the slope is known: see `_row.lower_tail`.

# Over each half of a window, lam / full shrinks a number by exp(-_REACH). The threshold may miss
# the middle, but must keep `_LEAST_SHARE` of the window on each side.
_REACH = 100.0
_LEAST_SHARE = 0.4


class FarRows(NamedTuple):
    """Rows `lowest` to C, at one gain. Each window is columns `first[i]` to `last[i]`."""

    lowest: int
    gain: float
    off: Ints
    on: Ints
    first: Ints
    last: Ints
    place: Ints  # relief[place[i] + j] is d(j) in row i
    relief: Floats


class Ceiling(NamedTuple):
    """The lowest far row up to its window's end, J, as the rows below it see it."""

    slope: Floats  # from that row's `back`, off[lowest + 1], on
    net: Floats  # in the window
    floor: float  # no slope past J is lower


def outline(
    farm: Scaled, gain: float, lowest: int, edge: int | None = None
) -> tuple[FarRows, Floats]:
    """The far rows from `lowest` up, or from as near to it as they reach, with no relief yet.

    Also returns each row's worth where its window starts. The lowest window ends at `edge`.
    """
    off, first, last, place = np.zeros((4, farm.servers + 1), np.int64)
    worth, lowest = np.zeros(farm.servers), min(lowest, farm.servers)
    lowest = _outline(farm, gain, lowest, off, first, last, worth)
    if edge is not None:
        last[lowest] = max(edge, first[lowest])
    last[lowest:] = np.maximum.accumulate(last[lowest:])
    first[-1] = last[-1] + 1  # Row C has no setups, and so no window.
    place[lowest:] = np.cumsum((last + 1 - first)[lowest:]) - last[lowest:] - 1
    on = np.zeros(farm.servers, np.int64)
    return FarRows(lowest, gain, off, on, first, last, place, np.empty(0)), worth


def states_of(far: FarRows) -> int:
    """The number of states in the windows."""
    return int(far.place[-1] + far.last[-1] + 1)


def solved(farm: Scaled, far: FarRows, worth: Floats) -> tuple[FarRows, Ceiling] | None:
    """An outline with its turn-on thresholds and relief, or None if a window misses its own."""
    far = far._replace(relief=np.empty(states_of(far)))
    net = np.zeros(far.last[far.lowest] + 2)
    fits, floor = _solve(farm, far, worth, net)
    return (far, Ceiling(lowest_slope(farm, far), net, floor)) if fits else None


def lowest_slope(farm: Scaled, far: FarRows) -> Floats:
    """The slope of the lowest far row, from off[lowest + 1] to its window's end, and 0 before."""
    i = far.lowest
    first, last, place = int(far.first[i]), int(far.last[i]), int(far.place[i])
    slope = np.zeros(last + 1)
    fill_plain(farm, far.gain, i, int(far.off[i + 1]), last, slope)
    slope[first:] -= far.relief[place + first : place + last + 1]
    return slope


@kernel
def fill_plain(farm: Scaled, gain: float, i: int, low: int, high: int, slope: Floats) -> None:
    """Fill columns `low` to `high` with row i's plain slope. `high` is at least full - 1."""
    full = i * farm.slots
    for j in range(max(low, full - 1), high + 1):
        slope[j] = plain_slope(farm, gain, i, j)
    for j in range(full - 1, low, -1):
        slope[j - 1] = (holding_cost(farm, i, j) - gain + farm.arrival * slope[j]) / j


@kernel
def plain_rise(farm: Scaled, gain: float, i: int, j: float) -> float:
    """Row i's plain slope less row i + 1's, where both are straight lines."""
    spare = i * farm.slots - farm.arrival
    inverse, above = 1.0 / spare, 1.0 / (spare + farm.slots)
    return farm.slots * inverse * above * ((j + 1.0) / farm.arrival - gain + inverse + above)


@kernel
def edge_drive(farm: Scaled, i: int, floor: float) -> float:
    """Row i's slope just past its window, less r times the one before, over that `floor` above."""
    s, not_s, _, not_r = roots(farm.arrival, i * farm.slots, climb_rate(farm, i))
    return s / (farm.arrival * farm.arrival * not_s) + not_r * floor


@kernel
def floor_of(farm: Scaled, far: FarRows, i: int, drive: float) -> float:
    """The least that row i's slope can be, from the last column of the row below on."""
    first, last, place = far.first[i], far.last[i], far.place[i]
    column = far.last[max(i - 1, far.lowest)]
    if i == farm.servers:
        return plain_slope(farm, far.gain, i, column)
    floor = drive / roots(farm.arrival, i * farm.slots, climb_rate(farm, i))[3]
    if column < first:
        floor = min(floor, plain_slope(farm, far.gain, i, column))
    for j in range(max(column, first), last + 1):
        floor = min(floor, plain_slope(farm, far.gain, i, j) - far.relief[place + j])
    return floor


@kernel
def _outline(
    farm: Scaled, gain: float, lowest: int, off: Ints, first: Ints, last: Ints, worth: Floats
) -> int:
    """Fill the turn-off thresholds and the windows from the top. Returns the lowest far row."""
    lam, slots, highest, start = farm.arrival, farm.slots, 2**53, 2**53
    for i in range(farm.servers - 1, lowest - 1, -1):
        full = i * slots
        if full <= lam + 1.0 or not lam * gain < 1e15:
            return i + 1
        # Server i + 1 turns off where its worth starts to rise, which it does by column `end`.
        j = end = max(full + slots, min(int(lam * gain) + 1, highest))
        own, above = plain_slope(farm, gain, i, j - 1), plain_slope(farm, gain, i + 1, j - 1)
        net = -setup_price(farm)
        while j > highest or own >= above:
            net += own - above
            j -= 1
            if j <= lam + 1.0:
                return i + 1
            own = (holding_cost(farm, i, j) - gain + lam * own) / min(j, full)
            above = (holding_cost(farm, i + 1, j) - gain + lam * above) / min(j, full + slots)
        off[i + 1] = highest = j

        # From there the plain worth is a parabola. The window is centred where that passes 0.
        bend = slots / (2.0 * lam * (full - lam) * (full + slots - lam))
        rise = plain_rise(farm, gain, i, float(end)) - bend
        distance = (math.sqrt(rise * rise - 4.0 * bend * min(net, 0.0)) - rise) / (2.0 * bend)
        margin = int(_REACH / math.log(full / lam)) + 8
        if not margin + 2.0 < distance < 1e15:
            return i + 1
        start = min(end + int(distance) - margin, start)
        if start <= end + 1:
            return i + 1
        first[i], last[i] = start, end + int(distance) + margin
        worth[i] = net + (start - end) * plain_rise(farm, gain, i, (start + end - 1) / 2.0)
    return lowest


@kernel
def _solve(farm: Scaled, far: FarRows, worth: Floats, net: Floats) -> tuple[bool, float]:
    """Fill `on`, the relief, and the lowest row's `net`. Returns success, and that row's floor.

    From `on` - 1 rightward d(j) = (1 - r) net(j) + ahead(j), and `ahead` is found from the right.
    """
    lam, gain, relief = farm.arrival, far.gain, far.relief
    widest = 0
    for i in range(far.lowest, farm.servers):
        widest = max(widest, far.last[i] + 1 - far.first[i])
    free = np.empty(widest)  # The rise that the worth would have with no relief in this row.
    floor = floor_of(farm, far, farm.servers, 0.0)
    for i in range(farm.servers - 1, far.lowest - 1, -1):
        first, last, place, full = far.first[i], far.last[i], far.place[i], i * farm.slots
        climb, drive = climb_rate(farm, i), edge_drive(farm, i, floor)
        s, _, r, not_r = roots(lam, full, climb)
        for j in range(first, last + 1):
            free[j - first] = plain_rise(farm, gain, i, float(j))
        for j in range(far.first[i + 1], last + 1):
            free[j - first] += relief[far.place[i + 1] + j]

        short = 1.0 / (lam * (full - lam)) + not_r * plain_slope(farm, gain, i, last) - drive
        ahead = not_r * lam * short / climb
        for j in range(last, first - 1, -1):
            ahead += not_r * free[j - first]
            relief[place + j] = ahead
            ahead *= s

        on, value, weight = first, worth[i], lam / (full - lam)
        while on <= last and value < weight * relief[place + on]:
            value += free[on - first]
            on += 1
        if min(on - first, last - on) < _LEAST_SHARE * 2.0 * _REACH / math.log(full / lam):
            return False, 0.0
        far.on[i] = on

        value = (value - weight * relief[place + on]) / (1.0 + not_r * (weight + 1.0) / r)
        left = (not_r * value + s * relief[place + on]) / r
        for j in range(on - 1, first - 1, -1):
            relief[place + j] = left
            left = left * (lam / full) if left > 1e-200 else 0.0
        for j in range(on, last + 1):
            if i == far.lowest:
                net[j] = value
            relief[place + j] += not_r * value
            value += free[j - first] - relief[place + j]
        floor = floor_of(farm, far, i, drive)
    return True, floor


# The certificate's pass over the far rows. Terms: see `_large_farms` and `_certificate`.
#
# It visits the states around each turn-off threshold and in each window. No other state of these
# rows has a lower residual: see docs/background/method.md.


def check_far_rows(
    farm: Scaled, far: FarRows, top: Floats, off: Ints, on: Ints, tally: Tally
) -> tuple[Floats, float]:
    """Add the far rows to `tally`. `top` is the lowest one's slope, left of off[lowest + 1].

    Returns row C's slope up to off[C], and a floor under the lowest row's slope past its window.
    """
    rows, slots = np.arange(far.lowest, farm.servers), farm.slots
    back = off[far.lowest + 1]
    slope = np.zeros(max(farm.servers * slots, off[-1]) + 2)
    ends = np.maximum((rows + 1) * slots, off[rows + 1])
    if not (
        back > farm.arrival
        and (np.diff([off, far.first, far.last])[:, rows] >= 0).all()
        and off[far.lowest - 1] <= off[far.lowest]
        and (ends < far.first[rows]).all()
        and ((far.first[rows] < on[rows]) & (on[rows] <= far.last[rows])).all()
    ):
        record(tally, -math.inf, math.inf, math.inf, False)
        return slope, 0.0
    slope[:back] = top[:back]
    _fill_top(farm, far, off, slope)
    floor = _check(farm, far, off, on, slope.copy(), tally)

    # A plain slope is exact in the formulas, but rounded where it meets a stored one.
    full = far.lowest * slots
    terms = max(far.last[far.lowest], ends[-1]) / farm.arrival + far.gain
    error = ROUNDING * terms * (full + farm.arrival) / (full - farm.arrival)
    tally.slack[0] += error
    return slope, floor


@kernel
def _fill_top(farm: Scaled, far: FarRows, off: Ints, slope: Floats) -> None:
    """Give each column the slope of the highest row that stays on there."""
    for i in range(far.lowest + 1, farm.servers + 1):
        high = max(i * farm.slots, off[i + 1]) if i < farm.servers else len(slope) - 1
        fill_plain(farm, far.gain, i, off[i], high, slope)


@kernel
def _check(farm: Scaled, far: FarRows, off: Ints, on: Ints, slope: Floats, tally: Tally) -> float:
    servers, lam, gain, price = farm.servers, farm.arrival, far.gain, setup_price(farm)
    found, own, relief = (math.inf, -math.inf, 0.0), np.zeros(len(slope)), far.relief
    floor, covered, total = floor_of(farm, far, servers, 0.0), True, 0.0
    for i in range(servers, far.lowest - 1, -1):
        full, climb, net, error = i * farm.slots, climb_rate(farm, i), -price, 0.0
        back = end = len(slope) - 1
        if i < servers:
            back = off[i + 1]
            end = max(full + farm.slots, back)
            fill_plain(farm, gain, i, back, end, own)
        deficit = 0.0
        for j in range(max(min(off[i], full - farm.slots + 1), 0), end + 1):
            rise = 0.0
            if i < servers and j >= back:
                rise, slope[j] = own[j] - slope[j], own[j]
            cost, up = holding_cost(farm, i, j), lam * slope[j]
            down = min(full, j) * slope[max(j - 1, 0)]
            hold, noise = cost + up - down, cost + abs(up) + abs(down)
            found = weigh(found, gain, cost, hold, climb * net, noise, False, j > off[i], True)
            deficit, total = max(deficit, -price - net), total + hold + net
            if j < end:
                net += rise
        tally.at_stop[i] = slope[max(off[i], 0)]
        tally.slack[0] += deficit * (lam + servers * max(farm.slots, farm.setup))
        if i == servers:
            continue

        # Up to the window the residual with no setups is the gain, and the worth only rises.
        first, last, place = far.first[i], far.last[i], far.place[i]
        covered = covered and plain_rise(farm, gain, i, float(end)) >= 0.0 and floor >= 0.0
        net += (first - end) * plain_rise(farm, gain, i, (first + end - 1) / 2.0)
        covered = covered and net <= 0.0
        drive, before = edge_drive(farm, i, floor), 0.0
        for j in range(first, last + 2):
            noise = gain + climb * price
            if j <= last:
                here = relief[place + j]
            else:
                edge = plain_slope(farm, gain, i, last) - before
                here = plain_slope(farm, gain, i, j) - roots(lam, full, climb)[2] * edge - drive
                noise += 2.0 * lam * abs(edge)
            hold, noise = gain - lam * here + full * before, noise + 2.0 * full * abs(before)
            found = weigh(found, gain, j / lam, hold, climb * net, noise, j >= on[i], True, True)
            total += hold + net
            if j == last:
                covered = covered and net >= 0.0
            if j <= last:
                above = relief[far.place[i + 1] + j] if j >= far.first[i + 1] else 0.0
                rise = plain_rise(farm, gain, i, float(j)) + above - here
                net, error = add_exactly(net, error, rise)
                covered = covered and net >= -price
            before = here
        floor = floor_of(farm, far, i, drive)
    if not math.isfinite(total):
        found = -math.inf, math.inf, math.inf
    record(tally, found[0], found[1], found[2], covered and floor >= 0.0)
    return floor


# The rows below the always-on servers, which are never visited. Notation: see `_row`.

# Rounding errors pass from row to row. A row is refined once they may be this share of the gain.
_DRIFT = 1e-12


@kernel
def solve_low_rows(farm: Scaled, work: Workspace, gain: float, block: Bias, on: Ints) -> bool:
    """Fill a block of rows, and their best `on`, from the row above. False if one doesn't fit."""
    slope, last = work.slope, len(block.top) - 1
    correction, net, drift = np.zeros(last + 1), np.zeros(last + 2), 0.0
    for i in range(block.lowest + len(block.rise) - 1, block.lowest - 1, -1):
        rise = block.rise[i - block.lowest]
        close_right(farm, work, gain, i)
        eliminate_right(farm, work, i, 0)
        start = best_start(farm, work, i, -1)
        if start > last:
            return False
        eliminate_left(farm, work, i, -1, start, -setup_price(farm))
        substitute(work, -1, start, rise)
        for j in range(last + 1):
            slope[j] += rise[j]
        drift += ROUNDING * farm.arrival * (abs(work.net[last]) + abs(slope[last]))
        if i * farm.slots <= farm.arrival and (drift > _DRIFT * gain or i == block.lowest):
            refine(farm, work, gain, i, -1, start, rise, correction, net)
            drift = 0.0
        on[i], block.empty[i] = start, work.net[0]
        if i > 0:
            lower_tail(farm, work, i, slope[last], work.means)
            fill_source(farm, work, i, start, 0)
    return True


def columns_reached(farm: Scaled, on: Ints, ceiling: int) -> float:
    """A number of jobs that the farm all but never passes, from a threshold below the `ceiling`.

    Right of its threshold and of `full`, row k lasts an exponential time of rate `climb`. That
    multiplies E exp(t jobs) by climb / (climb - growth), for growth = lam (e^t - 1) - full (1 -
    e^-t). Chernoff's bound follows from the product over the rows that the farm climbs through,
    at the best t for each start. Rows that always set up have no threshold to start from.
    """
    lam, rows = farm.arrival, np.arange(int(np.append(on[:ceiling] > 0, True).argmax()), ceiling)
    full = rows * farm.slots
    climb = farm.setup * np.minimum(farm.servers - rows, farm.most_starting)
    rise = np.full(len(rows), math.inf)
    for t in math.log(ceiling * farm.slots / lam) * 0.8 ** np.arange(30):
        share = np.clip((lam * math.expm1(t) + full * math.expm1(-t)) / climb, 0.0, 1.0)
        with np.errstate(divide="ignore"):
            factors = np.cumsum(-np.log1p(-share[::-1]))[::-1]
        rise = np.minimum(rise, (factors - LOG_NEGLIGIBLE) / t)
    return float((np.maximum(on[rows], full) + rise).max(initial=0.0))
