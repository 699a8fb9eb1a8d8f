"""Moments, Laplace transform and distribution of the time to get through a `TaggedChain`."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdpfarm._model import Farm, jobs_in_service
from mdpfarm._policies import Rules
from mdpfarm._support import (
    ConvergenceError,
    Floats,
    Ints,
    inlined,
    kernel,
    memory_limit,
    report,
    require_memory,
)

# The Markov chain that one job goes through, from its arrival to its departure.
#
# Later arrivals start more setups, so a job's wait depends on them, and can't be read off the
# queue-length distribution. The state is (n, i, m): the job is n-th in line with m behind it, and i
# servers are on. The oldest jobs are served. So when a busy server turns off, the youngest job in
# service goes back to the head of the queue. Once a job can't be displaced any more, it moves to
# state 0, where only its own service is left. The service rate is 1.
#
# n never rises, so the chain is built one layer n at a time, from the arrivals' stationary law. It
# keeps the states that a job visits with a probability that matters in double precision.

_UNLIKELY = 1e-17
_MOST_DROPPED = 1e-10
_BYTES_PER_STATE = 100
_REMEDY = "Use faster setups or fewer servers, or simulate"
ARRIVAL, CLIMB, AHEAD, BEHIND, DONE = range(5)


class TaggedChain(NamedTuple):
    """The states in order of falling n, with their four moves. A move to nowhere leads to 0."""

    entry: Floats  # the probability of starting in each state
    targets: NDArray[np.int32]  # by state, and ARRIVAL to BEHIND
    rates: Floats  # by state, and ARRIVAL to DONE
    layers: Ints  # where each layer starts; the last entry is the number of states
    cyclic: Ints  # whether a layer can move backward


def tagged_chain(farm: Farm, rules: Rules, law: Floats) -> TaggedChain:
    """The chain of a job that arrives to the stationary law `law[i, j]`."""
    rows, columns = law.shape
    require_memory(f"a job's path through {law.size:,} states", 56 * law.size, _REMEDY)
    jobs = np.arange(columns + 1)
    climb = np.array([rules.climb_rates(farm, i, jobs) for i in range(rows)]) / farm.service_rate
    climb[-1] = 0.0
    off, on, slots = rules.off[:rows], np.arange(rows), farm.slots
    exposed = np.flatnonzero(off > np.maximum((on - 1) * slots, -1))
    # With no turn-offs of busy servers, further jobs behind soon change nothing.
    enough = np.maximum.accumulate((rules.row_ends()[:rows] - on * slots - 1)[::-1])[::-1]
    most_behind = np.full(rows, columns) if len(exposed) else np.clip(enough, 0, columns)
    safe = slots * (int(exposed[0]) - 1 if len(exposed) else rows)

    # Pages that stay unused cost nothing, so the room starts large and grows in big steps.
    room, most = max(1 << 16, 40 * law.size), int(memory_limit() / _BYTES_PER_STATE)
    while True:
        room = min(room, most)
        report("Following a job through the farm")
        chain = TaggedChain(
            np.zeros(room),
            np.zeros((room, 4), np.int32),
            np.zeros((room, 5)),
            np.ones(columns + 1, np.int64),
            np.zeros(columns, np.int64),
        )
        size, dropped = _build(
            jobs_in_service(farm), slots, law, climb, off, most_behind, safe, chain
        )
        if size:
            break
        if room == most:
            require_memory(f"a job's path of over {room:,} states", 2 * memory_limit(), _REMEDY)
        room *= 8
    if not dropped < _MOST_DROPPED:
        raise ConvergenceError(f"{dropped:.1e} of a job's paths were lost to rounding. {_REMEDY}.")
    return chain._replace(
        entry=chain.entry[:size], targets=chain.targets[:size], rates=chain.rates[:size]
    )


@kernel
def _build(
    lam: float,
    slots: int,
    law: Floats,
    climb: Floats,
    off: Ints,
    most_behind: Ints,
    safe: int,
    chain: TaggedChain,
) -> tuple[int, float]:
    """Fill `chain`. Returns its size, or 0 if it has too little room, and the mass dropped."""
    rows, columns = law.shape
    # Layer n uses the half n % 2 of these: flow not yet passed on, and each state's number.
    flow = np.zeros((2, rows, most_behind.max() + 1))
    number = np.zeros((2, rows, most_behind.max() + 1), np.int32)
    low, high = np.full((2, rows), columns + 1), np.full((2, rows), -1)
    place = np.empty((len(chain.entry), 2), np.int64)
    moves, rates = np.zeros((4, 2), np.int64), np.zeros(5)
    size, dropped, targets, all_rates = 1, 0.0, chain.targets, chain.rates
    all_rates[0, DONE] = 1.0
    for n in range(columns, 0, -1):
        now, layer = n % 2, columns - n
        for i in range(rows):
            if n <= min(i * slots, safe):
                chain.entry[0] += law[i, n - 1]
            elif law[i, n - 1] > 0.0:
                flow[now, i, 0] += law[i, n - 1]
                low[now, i], high[now, i] = 0, max(high[now, i], 0)

        again = True
        while again:  # Pass the flow on, and mark the states that it uses.
            again = False
            for i in range(rows):
                m = low[now, i]
                while m <= high[now, i]:
                    if flow[now, i, m] > _UNLIKELY:
                        _moves(lam, slots, climb, off, most_behind, safe, n, i, m, moves, rates)
                        share = flow[now, i, m] / (
                            rates[0] + rates[1] + rates[2] + rates[3] + rates[4]
                        )
                        flow[now, i, m], number[now, i, m] = 0.0, -1
                        for move in range(4):
                            to, behind = moves[move, 0], moves[move, 1]
                            if rates[move] > 0.0 and to >= 0:
                                half = 1 - now if move == AHEAD else now
                                flow[half, to, behind] += share * rates[move]
                                low[half, to] = min(low[half, to], behind)
                                high[half, to] = max(high[half, to], behind)
                        again = again or rates[BEHIND] > 0.0
                    m += 1
            chain.cyclic[layer] |= again

        for i in range(rows):
            for m in range(low[now, i], high[now, i] + 1):
                dropped += flow[now, i, m]
                flow[now, i, m] = 0.0
                if number[now, i, m] < 0:
                    if size == len(place):
                        return 0, 0.0
                    number[now, i, m], place[size, 0], place[size, 1] = size, i, m
                    size += 1
            if n > min(i * slots, safe):
                chain.entry[number[now, i, 0]] += law[i, n - 1]
        chain.layers[layer + 1] = size

        for state in range(chain.layers[max(layer - 1, 0)], size):  # Link this layer and the last.
            older = state < chain.layers[layer]
            i, m = place[state, 0], place[state, 1]
            _moves(lam, slots, climb, off, most_behind, safe, n + older, i, m, moves, rates)
            for move in range(5):
                all_rates[state, move] = rates[move]
            for move in range(4):
                if (move == AHEAD) == older and moves[move, 0] >= 0:
                    targets[state, move] = number[now, moves[move, 0], moves[move, 1]]
        for i in range(rows):
            for m in range(low[now, i], high[now, i] + 1):
                number[now, i, m] = 0
            low[now, i], high[now, i] = columns + 1, -1
    return size, dropped


@inlined
def _moves(
    lam: float,
    slots: int,
    climb: Floats,
    off: Ints,
    most_behind: Ints,
    safe: int,
    n: int,
    i: int,
    m: int,
    moves: Ints,
    rates: Floats,
) -> None:
    """Fill the rates out of (n, i, m), and the (i, m) of each move; i is -1 for state 0."""
    jobs = n + m
    stays_on = i + 1 < len(off) and jobs > off[i + 1]
    rates[ARRIVAL] = lam if m < most_behind[i] else 0.0
    rates[CLIMB] = climb[i, min(jobs, climb.shape[1] - 1)] if stays_on else 0.0
    rates[AHEAD], rates[DONE] = min(n - 1, i * slots), n <= i * slots
    rates[BEHIND] = max(min(jobs, i * slots) - n, 0)
    kept = i
    while jobs - 1 <= off[kept]:
        kept -= 1
    for move in range(4):
        on = i + (move == CLIMB) if move <= CLIMB else kept
        behind = m + (move == ARRIVAL) - (move == BEHIND)
        if rates[move] == 0.0 or n - (move == AHEAD) <= min(on * slots, safe):
            moves[move, 0] = -1
        else:
            moves[move, 0], moves[move, 1] = on, min(behind, most_behind[on])


# Moments, Laplace transform and distribution of the time to get through a `TaggedChain`.

# Abate and Whitt's Euler inversion. Its aliasing error is exp(-_DAMPING) times the tail at three
# times the time, and it magnifies rounding by exp(_DAMPING / 2).
_DAMPING = 21.0
_AVERAGED = 11
_WEIGHTS = np.array([math.comb(_AVERAGED, k) / 2**_AVERAGED for k in range(_AVERAGED + 1)])
_SETTLED = 1e-10
_BATCH = 32
_MOST_TERMS = 4000


def moments(chain: TaggedChain) -> tuple[float, float]:
    """The mean and the variance. A tiny imaginary step reads off both with no cancellation."""
    step = 1e-40
    (value,) = _tail_transform(chain, np.array([step * 1j]))
    return float(value.real), float(-2 * value.imag / step - value.real**2)


def transform(chain: TaggedChain, s: complex) -> complex:
    """E exp(-s T), for Re s >= 0."""
    return complex(1 - s * _tail_transform(chain, np.array([s], complex))[0])


def tail_and_density(chain: TaggedChain, time: float) -> tuple[float, float]:
    """P(T > time) to about 1e-9, and the density there."""
    terms = np.empty((0, 2))
    while len(terms) < _MOST_TERMS:
        report(f"Inverting the response time's transform at {time:.6g} service times")
        k = np.arange(len(terms), len(terms) + _BATCH)
        s = (_DAMPING + 2j * math.pi * k.astype(complex)) / (2 * time)
        value, sign = _tail_transform(chain, s), np.where(k == 0, 0.5, (-1.0) ** k)
        terms = np.vstack((terms, (sign * np.array([value, 1 - s * value]).real).T))
        sums = np.cumsum(terms, axis=0) * (math.exp(_DAMPING / 2) / time)
        tail, density = _WEIGHTS @ sums[-_AVERAGED - 1 :]
        earlier = np.convolve(sums[-_AVERAGED - 4 :, 0], _WEIGHTS, "valid")
        if np.ptp(earlier) <= _SETTLED:
            return min(max(float(tail), 0.0), 1.0), float(density)
    raise ConvergenceError("the response time's transform can't be inverted here. Simulate it.")


def quantile(chain: TaggedChain, share: float, mean: float, variance: float) -> float:
    """The time within which `share` of the jobs finish: Newton's method on the log of the tail."""
    spread = math.sqrt(variance)
    # Cantelli's inequality gives the bracket, and a lognormal fit the first guess.
    low = max(mean - spread * math.sqrt((1 - share) / share), 0.0)
    high = mean + spread * math.sqrt(share / (1 - share))
    sigma = math.sqrt(math.log1p(variance / mean**2))
    time = mean * math.exp(sigma * NormalDist().inv_cdf(share) - sigma**2 / 2)
    for _ in range(60):
        time = time if low < time < high else (low + high) / 2
        tail, density = tail_and_density(chain, time)
        low, high = (time, high) if tail > 1 - share else (low, time)
        step = math.log(tail / (1 - share)) * tail / density if min(tail, density) > 0 else math.inf
        if abs(step) <= 1e-5 * min(time, spread):  # The next error is about the square of this.
            return time + step
        if high - low <= 1e-9 * high:
            return time
        time += step
    raise ConvergenceError(f"the {100 * share:g}th percentile didn't settle. Simulate it.")


def _tail_transform(chain: TaggedChain, s: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """The Laplace transform of P(T > t), at each s."""
    ring = 1 << int(2 * np.diff(chain.layers).max()).bit_length()
    real, imag = np.zeros((2, ring + 1, len(s)))
    real[ring], imag[ring] = (1 / (s + 1)).real, (1 / (s + 1)).imag
    total = np.zeros((2, len(s)))
    if not _solve(chain, s.real.copy(), s.imag.copy(), real, imag, total):
        raise ConvergenceError("a job is displaced too often for its time to settle. Simulate it.")
    return np.asarray(total[0] + 1j * total[1] + chain.entry[0] / (s + 1), complex)


@kernel
def _solve(
    chain: TaggedChain, s_real: Floats, s_imag: Floats, real: Floats, imag: Floats, total: Floats
) -> bool:
    """Solve (s - generator) x = 1 from the last layer back, by Gauss-Seidel where one has cycles.

    A layer needs only itself and the next, so x lives in a ring, with state 0 after its end. All
    the values of s are solved side by side, which vectorises.
    """
    rates, targets, entry, ring, lanes = (
        chain.rates,
        chain.targets,
        chain.entry,
        len(real) - 1,
        len(s_real),
    )
    new_real, new_imag = np.zeros(lanes), np.zeros(lanes)
    for layer in range(len(chain.cyclic) - 1, -1, -1):
        start, end, cyclic = chain.layers[layer], chain.layers[layer + 1], chain.cyclic[layer]
        for sweeps_left in range(1_000_000, -1, -1):
            moved = False
            for state in range(end - 1, start - 1, -1):
                a, b, c, d = rates[state, 0], rates[state, 1], rates[state, 2], rates[state, 3]
                leaving, at = a + b + c + d + rates[state, 4], _slot(state, ring)
                ta, tb = _slot(targets[state, 0], ring), _slot(targets[state, 1], ring)
                tc, td = _slot(targets[state, 2], ring), _slot(targets[state, 3], ring)
                for k in range(lanes):
                    x = 1.0 + a * real[ta, k] + b * real[tb, k] + c * real[tc, k] + d * real[td, k]
                    y = a * imag[ta, k] + b * imag[tb, k] + c * imag[tc, k] + d * imag[td, k]
                    u, v = leaving + s_real[k], s_imag[k]
                    inverse = 1.0 / (u * u + v * v)
                    new_real[k], new_imag[k] = (x * u + y * v) * inverse, (y * u - x * v) * inverse
                if cyclic and not moved:
                    for k in range(lanes):
                        # Lane by lane, since the imaginary part can be 1e40 times the smaller.
                        size = abs(new_real[k]) + abs(new_imag[k])
                        moved |= abs(new_real[k] - real[at, k]) > 1e-14 * size
                        moved |= abs(new_imag[k] - imag[at, k]) > 1e-14 * (
                            abs(new_imag[k]) + size * min(abs(s_imag[k]), 1.0)
                        )
                for k in range(lanes):
                    real[at, k], imag[at, k] = new_real[k], new_imag[k]
            if not moved:
                break
            if not sweeps_left:
                return False
        for state in range(start, end):
            if entry[state] > 0.0:
                for k in range(lanes):
                    total[0, k] += entry[state] * real[_slot(state, ring), k]
                    total[1, k] += entry[state] * imag[_slot(state, ring), k]
    return True


@inlined
def _slot(state: int, ring: int) -> int:
    return state & (ring - 1) if state else ring
