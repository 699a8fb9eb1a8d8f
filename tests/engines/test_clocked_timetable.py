"""Timetables for a real day: their costs and their bound, against the engine for every state."""

import numpy as np
import pytest
from scipy.linalg import expm

import mdpfarm as mf
from mdpfarm._engines._clocked import _timetable
from mdpfarm._engines._clocked._evaluate import clocked_metrics
from mdpfarm._engines._clocked._problem import problem_of
from mdpfarm._model import Prices

DAY = [8, 5, 4, 4, 5, 11, 19, 29, 37, 40, 40, 39, 37, 39, 40, 39, 36, 32, 28, 24, 20, 16, 13, 11]


def day(servers, scale, step=3600):
    curve = [scale * rate for rate in DAY]
    clock = {"setup_rate": 1 / 120, "tick": 120, "load_step": step}
    return mf.Farm(servers=servers, service_rate=2, load_curve=curve, **clock)


def small(seed):
    """With rates of 0, ticks that span two rates, slots, long setups and limits on them."""
    rng = np.random.default_rng(seed)
    servers, slots, mu = int(rng.integers(4, 8)), int(rng.choice([1, 1, 2])), rng.choice([0.5, 2])
    curve = rng.uniform(0.05, 0.7, 4) * servers * slots * mu * [1, 1, seed % 3 > 0, 1]
    if seed % 5 == 4:  # The peak passes the capacity.
        curve[0] = 1.03 * servers * slots * mu
    tick = rng.choice([20, 60, 200]) / mu
    farm = mf.Farm(
        servers=servers,
        slots=slots,
        service_rate=mu,
        load_curve=curve.tolist(),
        load_step=tick * rng.choice([1.5, 2, 3]),
        tick=tick,
        setup_rate=1 / (tick * rng.choice([1, 1, 2])),
        cancel=bool(seed % 2),
        max_starting=[None, None, 1, 2][seed % 4],
    )
    return farm, Prices(rng.choice([0.03, 0.3, 1]) / farm.arrival_rate, rng.choice([0, 0, 1]))


def bound_and_optimum(seed):
    farm, prices = small(seed)
    best = mf.solve(farm, **vars(prices))
    assert best.certified
    return _timetable.timetable_bound(problem_of(farm, prices), enough=np.inf), best.cost


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(k, marks=pytest.mark.slow) for k in range(8, 100))]
)
def test_the_bound_and_the_timetable_enclose_the_certified_optimum(seed):
    (farm, prices), (low, optimum) = small(seed), bound_and_optimum(seed)
    found = _timetable.best_timetable(problem_of(farm, prices))
    assert 1 / farm.service_rate < low <= optimum
    if found is None:  # The queue is too slow to forget.
        assert farm.tick * farm.service_rate < 50
        return
    assert optimum <= prices.cost(found.metrics) * (1 + 1e-8)
    slowly = clocked_metrics(farm, found.policy(farm.tick))
    assert found.metrics.to_dict() == pytest.approx(slowly.to_dict(), rel=1e-7)


def test_a_bound_that_forgets_the_empty_start_is_caught(monkeypatch):
    farm = mf.Farm(servers=2, load_curve=[0, 1.8], load_step=60, setup_rate=1 / 60, tick=60)
    problem, optimum = problem_of(farm, Prices(0.01, 0)), mf.solve(farm, beta=0.01).cost
    assert _timetable.timetable_bound(problem) <= optimum
    erlang = _timetable._erlang
    monkeypatch.setattr(_timetable, "_erlang", lambda *at: (erlang(*at)[0], 0.0 * at[1]))
    assert _timetable.timetable_bound(problem) > optimum


def exact_stretch(load, slots, time, size=260):
    """By the first jobs: the law at the end, and the integrals of the jobs and of those waiting."""
    jobs, block = np.arange(size), np.zeros((size + 2, size + 2))
    block[:size, :size] = np.diag([load] * (size - 1), 1) + np.diag(jobs.clip(0, slots)[1:], -1)
    block[jobs, jobs] = -block[:size].sum(1)
    block[:size, size:] = np.column_stack([jobs, (jobs - slots).clip(0)]) / size**2
    whole = expm(block * time)[:size]
    return whole[:, :size], *(size**2 * whole[:, size:].T)


@pytest.mark.parametrize(("load", "time"), [(0.3, 200), (4.0, 1), (4.0, 20), (4.6, 15)])
def test_the_least_waiting_is_under_that_from_an_empty_farm(load, time):
    sizes, farm = np.arange(9), mf.Farm(servers=8, arrival_rate=1, setup_rate=1)
    exact = [exact_stretch(load, slots, time)[2][0] for slots in sizes]
    least = _timetable._least_waiting(farm, sizes, load, time)
    assert (least <= np.multiply(exact, 1 + 1e-9) + 1e-12).all()
    assert time < 15 or least[-1] == pytest.approx(exact[-1], rel=1e-3)


@pytest.mark.parametrize(
    ("load", "slots", "time"),
    [(20.0, 30, 900), (20.0, 23, 9), (5.0, 5, 30), (6.0, 4, 20), (0.0, 2, 8), (0.0, 0, 5)],
)
def test_a_stretch_is_the_matrix_exponential(load, slots, time):
    start = _timetable.Law(30, np.full(10, 0.1))
    law, held = _timetable._carried(start, load, slots, time)
    moves, jobs, _ = exact_stretch(load, slots, time)
    assert held == pytest.approx(start.on(0, 260) @ jobs, rel=1e-8)
    assert law.on(0, 999)[:260] == pytest.approx(start.on(0, 260) @ moves, abs=1e-8)


@pytest.mark.filterwarnings("ignore:the run covers only")
def test_a_large_day_is_solved_within_half_a_percent_and_simulation_agrees():
    farm = day(600, 25, step=240)
    best = mf.solve(farm, beta=0.001)
    assert not best.certified
    assert best.cost_bounds[0] < best.cost < 1.005 * best.cost_bounds[0]
    assert mf.evaluate(farm, best.policy) == best.metrics
    run = mf.simulate(farm, best.policy, beta=0.001, jobs=7e6, seed=1)
    assert run.cost == pytest.approx(best.cost, rel=3e-3)
    assert not best.theorems.bulk_setup.holds
    for draw in mf.plot.day, mf.plot.threshold_map:
        assert draw(best).has_data()


def test_compare_on_a_long_day_ranks_the_exact_families_and_simulates_nothing():
    farm = day(600, 25)
    ranking = mf.compare(farm, beta=0.001)
    found = {one.policy.family: one for one in ranking.families}
    assert list(found) == ["schedule", "square-root", "static", "always-on"]
    assert "too many jobs" in ranking.why_left_out["delayed-off"]
    for size in found["static"].policy.servers + np.array([-1, 1]):
        metrics = mf.evaluate(farm, f"static:servers={size}")
        assert Prices(0.001, 0).cost(metrics) > found["static"].cost


def test_a_peak_past_the_capacity_is_the_first_thing_said():
    with pytest.raises(mf.SizeLimitError, match=r"^the peak needs over 20 servers"):
        mf.solve(day(18, 1), beta=0.01, max_jobs=10**5)


def test_a_long_backlog_costs_what_a_fluid_does():
    """20,000 jobs build up in 1,000 s, and drain in 500 s."""
    farm = mf.Farm(servers=50, load_curve=[70, 10], load_step=1000, setup_rate=0.01, tick=100)
    best = mf.solve(farm, beta=0.01)
    assert best.metrics.mean_jobs == pytest.approx(20_000 * 1500 / 2 / 2000 + 40, rel=2e-3)
    assert best.cost < 1.005 * best.cost_bounds[0]


@pytest.mark.parametrize(("load", "slots"), [(3.0, 1), (0.5, 3)])
def test_a_free_walk_is_the_matrix_exponential(load, slots):
    start = _timetable.Law(130, np.full(10, 0.1))
    law, held = _timetable._carried(start, load, slots, 10)
    moves, jobs, _ = exact_stretch(load, slots, 10)
    assert held == pytest.approx(start.on(0, 260) @ jobs, rel=1e-10)
    assert law.on(0, 999)[:260] == pytest.approx(start.on(0, 260) @ moves, abs=1e-12)
