"""The exact engine's bounds, against the same residuals in rational arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import SMALL

import mdpfarm as mf
from mdpfarm._engines._exact import optimum
from mdpfarm._engines._exact._certificate import _SHRINK, certify, new_tally, proof_from
from mdpfarm._engines._exact._large_farms import NearSearch, check_far_rows, lowest_slope
from mdpfarm._engines._exact._search import Search
from mdpfarm._model import prices_for, scaled

fractions = np.vectorize(Fraction, otypes=[object])


def priced(farm, beta):
    return scaled(farm, prices_for(farm, beta, 0.0))


def exact_extremes(farm, bias, off, on):
    """The least residual of the shrunk bias, and the policy's greatest of the stretched one."""
    lam, slope, share = Fraction(farm.arrival), fractions(bias.top), Fraction(_SHRINK)
    jobs, net, lows, highs = np.arange(len(slope)).astype(object), 0 * slope, [], []
    for i in range(farm.servers, -1, -1):
        starts, busy = False, np.minimum(jobs, i)
        if i < farm.servers:
            rise, starts = fractions(bias.rise[i]), jobs >= on[i]
            slope, net = slope + rise, np.cumsum([Fraction(bias.empty[i]), *rise[:-1]])
        cost = jobs / lam + Fraction(farm.idle_cost) * (i - busy)
        hold = cost + lam * slope - busy * np.roll(slope, 1)
        saving = Fraction(farm.setup) * (farm.servers - i) * net
        best, own = hold - np.maximum(saving, 0), hold - saving * starts
        lows.extend(best + share * (cost - best))
        if i == farm.servers or off[i + 1] >= 0:
            highs.extend((own - share * (cost - own))[off[i] + 1 :])
    return min(lows), max(highs)


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_allow_for_their_own_rounding(seed):
    rng = np.random.default_rng(seed)
    servers = 1 + seed % 3
    load, setup = rng.uniform(0.2, 0.7) * servers, 10 ** rng.uniform(-0.5, 1)
    farm = priced(mf.Farm(servers=servers, arrival_rate=load, setup_rate=setup), 3 / load)
    best = optimum(farm, 1e-8, 100)
    least, most = exact_extremes(farm, best.bias, best.off, best.on)
    assert least - 1e-10 < best.proof.low <= least
    assert most <= best.proof.high < most + 1e-10


@pytest.mark.parametrize("setup_rate", [0.1, 3, 30])
def test_the_bias_of_a_poor_policy_gives_no_bound_above_the_optimum(setup_rate):
    """A policy that never turns off has equal residuals, so only the turn-offs show it up."""
    farm = mf.Farm(servers=4, arrival_rate=2, setup_rate=setup_rate)
    model, never = priced(farm, 2), np.full(5, -1)
    poor = Search(model, 1)._evaluate(never, np.zeros(4, np.int64), True)
    low, high = certify(model, poor.gain, poor.bias, poor.off, poor.on)[:2]
    assert low <= mf.solve(farm, beta=2, method="policy-iteration").cost < poor.gain
    assert high == pytest.approx(mf.evaluate(farm, "always-on").cost(beta=2))


@pytest.mark.parametrize("setup_rate", [0.1, 30])
def test_a_turn_off_that_pays_is_charged_at_the_fastest_rate_of_events(setup_rate):
    """A policy may turn a server off after each of them."""
    farm = priced(mf.Farm(servers=4, arrival_rate=2, setup_rate=setup_rate), 1)
    tally = new_tally(farm, 5.0, 9)
    tally.extremes[:2], tally.deficit[3] = 5.0, 2.0**-10
    fastest = max(2 + on + (4 - on) * setup_rate for on in range(5))
    assert proof_from(farm, tally, np.zeros(10)).low <= 5 - fastest * 2.0**-10


def test_the_lower_bound_looks_one_column_past_the_stored_bias():
    """A steeper last step lowers no residual but that of the column after it."""
    farm = priced(SMALL, 10)
    best = optimum(farm, 1e-8, 100)
    top = best.bias.top.copy()
    top[-1] += 1e-3
    low = certify(farm, best.gain, best.bias._replace(top=top), best.off, best.on).low
    assert -math.inf < low <= best.gain - 0.99e-3 * (farm.servers - farm.arrival)


@pytest.fixture
def large():
    """A search with far rows, and the optimum that it found."""
    search = NearSearch(priced(mf.Farm(servers=120, arrival_rate=11.3, setup_rate=0.1), 0.3), 100)
    return search, search.run(careful=False)


def far_tally(search, found):
    tally = new_tally(search.farm, found.gain, search._last)
    check_far_rows(search.farm, search._far, found.bias.top, found.off, found.on, tally)
    return tally


@pytest.mark.parametrize(
    "fault",
    [
        "turns off below the load",
        "turn-offs out of order",
        "turn-offs out of order with the near rows",
        "turns off inside a window",
        "turns on before a window",
        "turns on after a window",
    ],
)
def test_far_rows_of_another_shape_give_no_bounds(large, fault):
    """The states that the pass skips are then not known to lie between those that it visits."""
    search, found = large
    far, off, on = search._far, found.off, found.on
    assert far_tally(search, found).extremes[:2] == pytest.approx([found.gain] * 2)
    array, where, value = {
        "turns off below the load": (off, slice(far.lowest + 2), int(search.farm.arrival)),
        "turn-offs out of order": (off, -3, off[-2] + 1),
        "turn-offs out of order with the near rows": (off, far.lowest - 1, off[far.lowest] + 1),
        "turns off inside a window": (off, -1, far.first[-2]),
        "turns on before a window": (on, -2, far.first[-3]),
        "turns on after a window": (on, -2, far.last[-3] + 1),
    }[fault]
    array[where] = value
    assert far_tally(search, found).extremes[:2].tolist() == [-math.inf, math.inf]


def test_the_bounds_allow_for_the_rounding_of_the_far_rows_slopes(large):
    """The near rows build on these slopes, which the far pass takes to be exact."""
    search, found = large
    farm, far = search.farm, search._far
    lam, row = Fraction(farm.arrival), far.lowest
    jobs = np.arange(max(far.off[row + 1], row), far.first[row])
    exact = ((jobs.astype(object) + 1) / lam + 1 / (row - lam) - Fraction(far.gain)) / (row - lam)
    errors = fractions(lowest_slope(farm, far)[jobs]) - exact
    moved = abs(lam * errors[1:] - row * errors[:-1]).max()

    tally = far_tally(search, found)
    (low, high), proof = fractions(tally.extremes[:2]), proof_from(farm, tally, found.bias.top)
    assert 0 < moved <= min(low - Fraction(proof.low), Fraction(proof.high) - high)


def test_no_lower_bound_if_a_turn_off_pays_inside_a_window(large):
    """The worth dips for one column, and is as it was from there on."""
    search, found = large
    far = search._far
    first = far.place[far.lowest] + far.first[far.lowest]
    far.relief[first : first + 2] += [1e3, -1e3]
    assert far_tally(search, found).extremes[0] == -math.inf


def test_a_late_turn_off_in_a_far_row_lowers_the_lower_bound(large):
    """The server then stays on in a state where it is worth less than nothing."""
    search, found = large
    found.off[search._far.lowest + 1] -= 1
    tally = far_tally(search, found)
    assert tally.extremes[0] > -math.inf
    assert proof_from(search.farm, tally, found.bias.top).low < tally.extremes[0] - 1e-6
