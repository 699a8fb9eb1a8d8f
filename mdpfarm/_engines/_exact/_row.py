"""One row of the optimality equation, solved for the worth of one more server.

For simplicity this is written for one slot and no cap on setups. With M slots a row serves iM jobs
at once, and with a cap a(j) is at most that.

With bias u, arrival rate lam, setup rate gam and service rate 1, write

    slope(j) = u(i + 1, j + 1) - u(i + 1, j)     what a job costs in the row above,
    net(j)   = u(i, j) - u(i + 1, j) - price     what server i + 1 is worth, less its mean
                                                 setup cost, price = setup_cost / gam,
    rise(j)  = net(j + 1) - net(j).

The server is worth 0, so net = -price, up to `off`, the threshold at which it turns off. Past
that, row i's equation less row i + 1's is

    lam rise(j) - min(i, j) rise(j - 1) - a(j) gam net(j) + source(j) = 0,

where a(j) is C - i from `on` jobs up and 0 below. The source is what that server does for the
cost: it idles if j <= i, and otherwise removes jobs worth slope(j - 1); to this is added what the
row above gains from its own setups. The average cost has dropped out, and u itself, which can be
1e8 times larger than these differences, is never formed.

The system is eliminated from both ends toward `on`, where the row's leak makes it well posed:

    from the right, j >= on:  rise(j - 1) = right(j) - lost(j) net(j - 1),
    from the left,  j < on:   rise(j) = kept(j) net(j + 1) - left(j).
"""

from typing import NamedTuple

import numpy as np

from mdpfarm._engines._exact._tail import TINY, pull_means, roots
from mdpfarm._model import Scaled
from mdpfarm._support import Floats, items, kernel


class Workspace(NamedTuple):
    """The arrays that a sweep carries from row C down to row 0."""

    slope: Floats
    source: Floats
    right: Floats
    lost: Floats
    left: Floats
    kept: Floats
    net: Floats
    means: Floats  # the slope past J, as `_tail` holds a function
    s: Floats
    not_s: Floats
    r: Floats
    not_r: Floats
    exact_tail: bool  # if not, `means[i]` is only a floor under row i + 1's slope past J


def workspace(farm: Scaled, last: int, exact_tail: bool = True) -> Workspace:
    """Arrays for columns 0 to J = `last`, with each row's roots filled in."""
    by_column, by_row = np.zeros((7, last + 2)), np.zeros((5, farm.servers + 1))
    work = Workspace._make((*by_column, *by_row, exact_tail))
    _fill_roots(farm, work.s, work.not_s, work.r, work.not_r)
    return work


@kernel
def climb_rate(farm: Scaled, i: int) -> float:
    """The rate at which a server comes on, with every setup running that can."""
    return farm.setup * min(farm.servers - i, farm.most_starting)


@kernel
def _fill_roots(farm: Scaled, s: Floats, not_s: Floats, r: Floats, not_r: Floats) -> None:
    for i in range(farm.servers + 1):
        s[i], not_s[i], r[i], not_r[i] = roots(farm.arrival, i * farm.slots, climb_rate(farm, i))


@kernel
def holding_cost(farm: Scaled, i: int, j: int) -> float:
    """The cost rate of state (i, j) with no setups."""
    return j / farm.arrival + farm.idle_cost / farm.slots * max(i * farm.slots - j, 0)


@kernel
def setup_price(farm: Scaled) -> float:
    """The mean cost of bringing one server on."""
    return farm.setup_cost / farm.setup


@kernel
def plain_slope(farm: Scaled, gain: float, i: int, j: int) -> float:
    """Row i's slope at j >= i - 1 with no setups: an M/M/1 busy period's cost, less its gain."""
    spare = i * farm.slots - farm.arrival
    return ((j + 1) / farm.arrival + 1.0 / spare - gain) / spare


@kernel
def start_tail(farm: Scaled, work: Workspace, at_edge: float) -> None:
    """Hold row C's slope past J, which rises in a straight line from `at_edge`."""
    per_job = 1.0 / (farm.arrival * (farm.servers * farm.slots - farm.arrival))
    mean = at_edge + per_job
    for k in range(farm.servers - 1, -1, -1):
        mean += per_job * work.s[k] / work.not_s[k]
        work.means[k] = mean


@kernel
def tail_source(farm: Scaled, work: Workspace, i: int) -> float:
    """What the holding cost adds to row i's slope at each step past J."""
    return float(work.s[i] / (farm.arrival * farm.arrival * work.not_s[i]))


@kernel
def tail_drive(farm: Scaled, work: Workspace, i: int) -> float:
    """Row i's slope at J + 1, less r times its slope at J."""
    return tail_source(farm, work, i) + float(work.not_r[i] * work.means[i])


@kernel
def lower_tail(farm: Scaled, work: Workspace, i: int, at_edge: float, means: Floats) -> None:
    """Fill `means` with row i's slope past J, given that slope at J and the row above.

    Over a floor, each slope is at least r times the one before plus the drive. So none falls below
    both the slope at J and that recurrence's fixed point, which gives the next floor.
    """
    if not work.exact_tail:
        if i > 0:
            means[i - 1] = min(at_edge, tail_drive(farm, work, i) / work.not_r[i])
        return
    source = tail_source(farm, work, i)
    pull_means(work.means, means, work.s, work.not_s, i, work.r[i], work.not_r[i], source, at_edge)


@kernel
def close_right(farm: Scaled, work: Workspace, gain: float, i: int) -> None:
    """Start the elimination from the right, with row i's equation at column J + 1."""
    lam, last = farm.arrival, len(work.slope) - 2
    work.lost[last + 1] = work.not_r[i]
    work.right[last + 1] = (work.s[i] / (lam * work.not_s[i])) * (
        (last + 1) / lam
        - gain
        + lam * tail_drive(farm, work, i)
        - i * farm.slots * work.not_s[i] * work.slope[last]
    )


@kernel
def eliminate_right(farm: Scaled, work: Workspace, i: int, stop: int) -> None:
    """Fill `right` and `lost` for columns J down to `stop`, with setups running."""
    lam, source, right, lost = farm.arrival, items(work.source), items(work.right), items(work.lost)
    climb, start, full = climb_rate(farm, i), len(source) - 2, i * farm.slots
    s, not_r = work.s[i], work.not_r[i]
    inverse, value = s / lam, right[start + 1]
    for j in range(start, max(stop, full) - 1, -1):
        value = s * value + source[j] * inverse
        right[j], lost[j] = value, not_r
    for j in range(full - 1, stop - 1, -1):
        leak = lam * lost[j + 1] + climb
        inverse = 1.0 / (j + leak)
        value = (lam * value + source[j]) * inverse
        right[j], lost[j] = value, leak * inverse


@kernel
def step_left(
    lam: float, served: int, source: float, kept: float, left: float
) -> tuple[float, float]:
    """One step of the elimination from the left: kept(j) and left(j) from those of j - 1."""
    inverse = 1.0 / (lam + served * kept)
    kept *= served * inverse
    return (kept if kept > TINY else 0.0), (served * left + source) * inverse


@kernel
def eliminate_left(farm: Scaled, work: Workspace, i: int, off: int, on: int, left: float) -> None:
    """Fill `kept` and `left` for columns `off` to `on` - 1, given net(`off`) = `left`."""
    source, kept_at, left_at = work.source, work.kept, work.left
    kept = 1.0
    if off >= 0:
        kept_at[off], left_at[off] = kept, left
    for j in range(off + 1, on):
        kept, left = step_left(farm.arrival, min(i * farm.slots, j), source[j], kept, left)
        kept_at[j], left_at[j] = kept, left


@kernel
def substitute(work: Workspace, off: int, on: int, rise: Floats) -> None:
    """Fill `net` and `rise` from column `off` on, once both eliminations reach `on`."""
    net, right, lost = items(work.net), items(work.right), items(work.lost)
    left, kept, rise = items(work.left), items(work.kept), items(rise)
    top, bottom = right[on], lost[on]
    if on > 0:
        top += (1.0 - lost[on]) * left[on - 1]
        bottom += (1.0 - lost[on]) * kept[on - 1]
    net[on] = value = top / bottom
    for j in range(on - 1, max(off, 0) - 1, -1):
        rise[j] = kept[j] * value - left[j]
        value -= rise[j]
        net[j] = value
    value = net[on]
    for j in range(on, len(rise)):
        rise[j] = right[j + 1] - lost[j + 1] * value
        value += rise[j]
        net[j + 1] = value


@kernel
def fill_source(farm: Scaled, work: Workspace, i: int, on: int, low: int) -> None:
    """Fill row i - 1's source from column `low` on, from row i's slope, net and `on`."""
    source, slope, net = items(work.source), items(work.slope), items(work.net)
    end, full, slots, climb = len(source) - 1, i * farm.slots, farm.slots, climb_rate(farm, i)
    for j in range(low, full):
        used = max(j - full + slots, 0)
        source[j] = (
            used * slope[j - 1] - farm.idle_cost * (1.0 - used / slots) if used else -farm.idle_cost
        )
    for j in range(max(low, full), end):
        source[j] = slots * slope[j - 1]
    for j in range(max(low, on), end):
        source[j] += climb * net[j]


@kernel
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    """One step of Kahan's summation: the new total, and the rounding error to carry."""
    term -= error
    rounded = total + term
    return rounded, (rounded - total) - term
