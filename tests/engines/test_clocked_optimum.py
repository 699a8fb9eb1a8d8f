"""The optimum on a clock: against brute force, other routes, and its own properties."""

import dataclasses
import itertools
import re

import numpy as np
import pytest
from scipy.linalg import expm

import mdpfarm as mf
from mdpfarm._engines._clocked import _band
from mdpfarm._policies import clock_decisions, clock_rules

DAY = [6, 4, 3, 3, 4, 8, 14, 22, 28, 30, 30, 29, 28, 29, 30, 29, 27, 24, 21, 18, 15, 12, 10, 8]
# By value iteration over every state and action, in another program. Each is good to 1e-7.
REFERENCES = [  # servers, arrival rate or (curve, step), setup time, tick, cancel, beta, cost
    (4, 1, 1, 1, True, 2, 2.34896858),
    (4, 1, 1, 0.25, True, 2, 2.288905),
    (4, 1, 1, 0.25, False, 2, 2.29113862),
    (4, 2, 10, 2.5, True, 10, 6.05373471),
    (6, 2, 0.5, 0.125, True, 2, 2.09223182),
    (6, 3, 10, 2.5, True, 1 / 3, 1.5180755),
    (10, 5, 2, 1, True, 1, 2.09020883),
    (8, ([1, 1, 3, 6, 6, 2], 20), 10, 5, True, 0.5, 1.906385),
    (5, ([0, 2, 5.5, 1], 6), 3, 1, False, 1, 2.53151746),
    (100, 50, 1, 1, False, 0.2, 1.44262952),
    (40, (DAY, 360), 30, 30, False, 0.1, 1.3037918),
]


def farm_of(servers, load, setup, tick, cancel=True, **more):
    traffic = {"arrival_rate": load}
    if isinstance(load, tuple):
        traffic = {"load_curve": load[0], "load_step": load[1]}
    return mf.Farm(
        servers=servers, setup_rate=1 / setup, tick=tick, cancel=cancel, **traffic, **more
    )


def random_farm(seed):
    """A small farm with a setup of one tick, and its prices."""
    rng = np.random.default_rng(seed)
    servers, slots = int(rng.integers(1, 6)), int(rng.integers(1, 3))
    rate, setup = 10 ** rng.uniform(-1, 1, 2)
    load = rng.uniform(0.1, 0.8) * servers * slots * rate
    farm = farm_of(servers, load, setup, setup, bool(seed % 2), slots=slots, service_rate=rate)
    return farm, {"beta": 10 ** rng.uniform(-1, 1) / load, "switch_cost": seed % 3 / load}


@pytest.fixture
def banded(monkeypatch):
    """Solves as if the farm were too large to certify."""

    def solve(farm, **prices):
        with monkeypatch.context() as patch:
            patch.setattr(_band, "_CERTIFIED_FLOPS", 0)
            return mf.solve(farm, **prices)

    return solve


@pytest.mark.slow_cases(r"1\.3037918")
@pytest.mark.parametrize("reference", REFERENCES, ids=lambda row: str(row[-1]))
def test_the_references(reference):
    *farm, beta, cost = reference
    best = mf.solve(farm_of(*farm), beta=beta)
    low, high = best.cost_bounds
    assert best.cost == pytest.approx(cost, rel=1e-7)
    assert low - 1e-8 <= cost <= high + 1e-8  # The references are rounded to eight places.
    assert best.certified
    assert high - low <= 1e-8 * cost


def brute_force(farm, beta, switch_cost, cut):
    """Value iteration with every action written out, for steady traffic."""
    n, jobs = round(1 / farm.setup_rate / farm.tick), np.arange(cut + 1)
    steps = []
    for on in range(farm.servers + 1):
        busy = np.minimum(jobs, on * farm.slots)
        rates = np.diag([farm.arrival_rate] * cut, 1) + np.diag(farm.service_rate * busy[1:], -1)
        block = np.zeros((cut + 2, cut + 2))
        block[:-1, :-1] = rates - np.diag(rates.sum(1))
        block[:-1, -1] = jobs / farm.arrival_rate + beta * farm.idle_power * (
            on - busy / farm.slots
        )
        steps.append(expm(block * farm.tick)[:-1])
    fleets = [
        fleet
        for fleet in itertools.product(range(farm.servers + 1), repeat=n + 1)
        if sum(fleet) <= farm.servers and sum(fleet[1:]) <= (farm.max_starting or farm.servers)
    ]
    actions = {
        state: [
            fleet
            for fleet in fleets
            if all(a <= b for a, b in zip(fleet, state, strict=False))
            and (farm.cancel or fleet[1:-1] == state[1:])
        ]
        for state in {fleet[:-1] for fleet in fleets}
    }
    values = dict.fromkeys(actions, 0.0 * jobs)
    while True:
        worth = {
            fleet: steps[fleet[0]] @ np.append(values[fleet[0] + fleet[1], *fleet[2:]], 1)
            + beta * farm.setup_power * farm.tick * sum(fleet[1:])
            + switch_cost * fleet[1]
            for fleet in fleets
        }
        gains = {s: np.min([worth[a] for a in actions[s]], 0) - values[s] for s in actions}
        if np.ptp(list(gains.values())) < 1e-9:
            return np.mean(list(gains.values())) / farm.tick
        values = {state: values[state] + 0.8 * gains[state] for state in actions}


@pytest.mark.parametrize(
    "more",
    [
        {"slots": 3, "service_rate": 0.5},
        {"max_starting": 1, "service_rate": 2.0},
        {"max_starting": 2, "cancel": False, "setup_power": 0.2},
    ],
    ids=str,
)
def test_other_features_against_brute_force(more):
    farm = farm_of(3, 1.3, 2, 1, **more)
    best = mf.solve(farm, beta=1.5, switch_cost=0.3)
    assert best.cost == pytest.approx(brute_force(farm, 1.5, 0.3, 60), rel=2e-8)


@pytest.mark.parametrize("seed", range(8))
def test_halving_the_tick_never_raises_the_cost_nor_passes_the_bound(seed):
    farm, prices = random_farm(seed)
    found = [mf.solve(dataclasses.replace(farm, tick=farm.tick / n), **prices) for n in (1, 2, 4)]
    for coarse, fine in itertools.pairwise(found):
        assert fine.cost <= coarse.cost * (1 + 1e-8)
    assert 1 / farm.service_rate < found[-1].any_clock_bound <= found[-1].cost
    assert mf.evaluate(farm, found[0].policy).cost(**prices) == pytest.approx(found[0].cost, 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_curve_is_steady_traffic(seed):
    farm, prices = random_farm(seed)
    flat = dataclasses.replace(farm, load_curve=[1] * 3, load_step=farm.tick * (seed + 1) / 3)
    steady, curved = mf.solve(farm, **prices), mf.solve(flat, **prices)
    assert curved.cost == pytest.approx(steady.cost, rel=1e-8)
    assert curved.any_clock_bound == pytest.approx(steady.any_clock_bound)


def test_the_any_clock_bound_is_the_optimum_with_instant_setups():
    """One server then waits for N jobs, which costs (N - 1) / 2 jobs and a start for each cycle."""
    load, beta, setup = 0.4, 30.0, 0.5
    starts = load * (1 - load) * beta * setup
    instant = min(1 / (1 - load) + (n - 1) / 2 / load + starts / n for n in range(1, 50))
    bound = mf.solve(farm_of(1, load, setup, setup), beta=beta).any_clock_bound
    assert instant * (1 - 1e-5) <= bound <= instant


def test_a_curve_within_one_tick_has_no_any_clock_bound():
    assert mf.solve(farm_of(3, ([0, 2], 1), 2, 2), beta=1).any_clock_bound is None


@pytest.mark.parametrize("tick", [1, 0.25])
def test_free_power_keeps_every_server_on(tick):
    best = mf.solve(farm_of(2, 1.2, 1, tick), beta=0)
    assert best.cost == pytest.approx(1 / (1 - 0.6**2), rel=1e-8)


def test_a_short_tick_near_capacity_is_still_certified():
    low, high = mf.solve(farm_of(1, 0.833, 0.037, 0.037 / 4), beta=0.017).cost_bounds
    assert 1 / (1 - 0.833) < low <= high <= low * (1 + 1e-8)


def test_dear_power_does_not_make_it_give_up():
    farm = farm_of(2, 1, 2, 1)
    best = mf.solve(farm, beta=300)
    assert best.metrics.mean_busy == pytest.approx(1, rel=1e-9)
    assert mf.evaluate(farm, best.policy).cost(beta=300) == pytest.approx(best.cost, rel=1e-7)


def test_long_setups_leave_a_static_farm():
    """Every size that is never changed is then a closed class of its own."""
    farm = farm_of(8, 3, 1000, 500)
    static = dataclasses.replace(farm, tick=None)
    costs = [mf.evaluate(static, mf.policies.Static(size)).cost(beta=1) for size in range(4, 9)]
    assert mf.solve(farm, beta=1).cost == pytest.approx(min(costs), rel=1e-8)


@pytest.mark.parametrize("certify", [True, False])
def test_a_huge_backlog_brings_every_server_on(certify, banded):
    farm = farm_of(16, 4, 2, 1)
    best = (mf.solve if certify else banded)(farm, beta=1)
    rules = clock_rules(best.policy, farm)
    for on in range(17):
        fleet = np.array([on, 0, 0])
        for _ in range(8):
            kept, due, start = clock_decisions(rules, 0, fleet, np.array([10_000]))[0]
            fleet = np.array([kept + due, start, 0])
        assert fleet[0] == 16
        near = np.arange(best.max_jobs * 9 // 10, best.max_jobs + 3)
        assert (np.diff(clock_decisions(rules, 0, np.array([on, 0, 0]), near).sum(1)) >= 0).all()


@pytest.mark.slow_cases("farm[023]")
@pytest.mark.parametrize(
    ("farm", "beta"),
    [
        (farm_of(30, 15, 1, 0.5), 0.5),
        (farm_of(30, 40, 3, 3, slots=2), 0.1),
        (farm_of(24, ([2, 10, 25, 6], 12), 4, 2, False), 0.2),
        (farm_of(20, ([0, 14], 2), 3, 1, service_rate=1.5), 0.3),
        (farm_of(20, ([2, 14], 20), 2, 2, max_starting=3), 0.3),
    ],
)
def test_a_band_finds_the_optimum_but_is_not_certified(farm, beta, banded):
    whole, band = mf.solve(farm, beta=beta), banded(farm, beta=beta)
    assert whole.certified
    assert band.cost == pytest.approx(whole.cost, rel=2e-6)
    assert mf.evaluate(farm, band.policy).cost(beta=beta) == pytest.approx(band.cost, rel=1e-6)
    if not farm.max_starting:
        assert not band.certified
        assert 0.8 * whole.cost < band.cost_bounds[0] < whole.cost
        assert band.cost_bounds[1] == band.cost


def test_a_cut_off_that_matters_is_reported():
    with pytest.warns(mf.CutOffWarning, match="max jobs 8 changed"):
        assert mf.solve(farm_of(4, 3, 1, 1), beta=1, max_jobs=8).max_jobs == 8


def test_too_few_iterations_raise():
    with pytest.raises(mf.ConvergenceError, match="Raise max_iterations"):
        mf.solve(farm_of(4, 3, 1, 1), beta=1, max_iterations=2)


@pytest.mark.parametrize(
    ("farm", "options", "words"),
    [
        (farm_of(4, 1, 1, 1, sleep_wake_rate=5), {}, "a sleep state"),
        (farm_of(4, ([1, 2], 5), 1, None), {}, "load curve"),
        (farm_of(4, 1, 1, 1), {"method": "exact"}, "constant setups"),
        (farm_of(4, 1, 1, None), {"method": "clocked"}, "needs a tick"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(farm, options, words):
    with pytest.raises(mf.InputError, match=words):
        mf.solve(farm, **options)


@pytest.mark.parametrize(
    "farm", [farm_of(30, 15, 1, 0.01), farm_of(30, 15, 1, 1e-8), farm_of(4, ([1, 2], 10), 1, 1e-6)]
)
def test_too_fine_a_tick_is_refused_with_a_coarser_one(farm):
    with pytest.raises(mf.SizeLimitError, match="coarser tick") as refusal:
        mf.solve(farm)
    assert 0.1 < float(re.search(r"--tick ([\d.]+)", str(refusal.value))[1]) <= 1


def test_the_json_has_the_clock_on_every_solution():
    keys = "tick", "certified", "any_clock_bound"
    plain = mf.solve(farm_of(4, 1, 1, None)).to_dict()
    assert [plain[key] for key in keys] == [None, True, None]
    best = mf.solve(farm_of(4, 1, 1, 0.5))
    assert [best.to_dict()[key] for key in keys] == [0.5, True, best.any_clock_bound]
