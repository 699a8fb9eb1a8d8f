"""`compare` and `tune` on farms with a tick."""

import dataclasses
import itertools
import json

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm import policies
from mdpfarm._study._columns import COMPARE, compare_row
from mdpfarm._tuning._compare import _contender
from mdpfarm.cli._compare import _policy_files, _summary

DAY = mf.Farm(servers=8, load_curve=[1, 1, 3, 6, 6, 2], load_step=20, setup_rate=0.1, tick=10)


@pytest.fixture(scope="module")
def day():
    return mf.compare(DAY, beta=0.5, policies=["hpa", "bulk:static=4,k=2"])


@pytest.mark.slow
def test_exact_costs_agree_with_simulation(day):
    exact = [one for one in day.families if not one.simulation]
    families = {"static", "always-on", "schedule", "square-root", "bulk"}
    assert {one.policy.family for one in exact} == families
    for one in exact:
        run = mf.simulate(DAY, one.policy, beta=0.5, jobs=300_000)
        assert abs(run.cost - one.cost) < run.cost_interval[1] - run.cost_interval[0]
        assert one.gap > 0


@pytest.mark.slow
def test_simulated_figures_are_marked_and_come_from_fresh_jobs(day):
    entries = {one["policy"]: one for one in json.loads(json.dumps(day.to_dict()))["families"]}
    assert {"exponential-optimum", "exponential-optimum-at-peak", "setup"} < set(entries)
    rows = _summary(day, beta_given=True).splitlines()
    for name, entry in entries.items():
        assert ("cost_interval" in entry) == ("gap_interval" in entry) == entry["simulated"]
        assert any(f" {name} (simulated) " in row for row in rows) == entry["simulated"]
    tuned = next(one for one in day.families if one.policy.family == "staggered")
    entry, farm = entries[tuned.name], dataclasses.replace(DAY, tick=None)
    options = {"setup": "deterministic", "jobs": entry["jobs"], "seed": entry["seed"]}
    assert mf.simulate(farm, tuned.name, beta=0.5, **options).cost == entry["cost"]
    assert "schedule.toml" in _policy_files(day)


@pytest.mark.slow
def test_a_study_has_columns_for_the_rivals(day):
    size = {"policy": "static:servers=8", "cost": 9.0, "gap": 1.0}
    (row,) = compare_row(day.to_dict() | {"square_root": size})
    assert row["cost_square_root_rule"] < row["cost_static"] < row["cost_square_root"]
    assert row["cost_bulk_low"] < row["cost_bulk"] < row["cost_bulk_high"]
    assert {"gap_schedule", "gap_exponential_optimum"} < set(row) & set(COMPARE)


@pytest.mark.slow
def test_deciding_between_ticks_can_beat_the_optimum():
    farm = mf.Farm(servers=2, arrival_rate=0.05, setup_rate=0.2, tick=5)
    result = mf.compare(farm, beta=30)
    assert result.families[0].gap_interval[1] < 0
    assert "shorter --tick" in " ".join(_summary(result, beta_given=True).split())


@pytest.mark.slow
def test_a_policy_on_the_clock_under_the_lower_bound_is_an_error(day):
    entry = mf.tune(DAY, "static", beta=0.5)
    wrong = dataclasses.replace(entry, cost=0.999 * day.optimum.cost_bounds[0])
    with pytest.raises(mf.ConvergenceError, match="one of the two is wrong"):
        _contender("static", wrong, day.optimum)


@pytest.mark.parametrize("seed", range(4))
def test_no_policy_on_the_clock_beats_the_optimum(seed):
    rng = np.random.default_rng(seed)
    farm = mf.Farm(
        servers=4,
        load_curve=rng.uniform(0.2, 3, 3).tolist(),
        load_step=4,
        setup_rate=0.5,
        tick=2 / rng.integers(1, 3),
        cancel=bool(seed % 2),
    )
    beta = rng.uniform(0.3, 3)
    least = mf.solve(farm, beta=beta).cost_bounds[0]
    rule = policies.SquareRoot(low=rng.uniform(), high=1.0, gain=rng.uniform(0.3, 1))
    for policy in mf.tune(farm, "schedule", beta=beta).policy, rule, "staggered:static=2,k=2":
        assert mf.evaluate(farm, policy).cost(beta=beta) > least * (1 - 1e-7)


@pytest.mark.parametrize(("step", "beta"), [(1, 2), (8, 1), (8, 0.2)])
def test_the_schedule_and_the_static_size_are_the_best_of_all(step, beta):
    farm = mf.Farm(
        servers=3, load_curve=[0.1, 0.1, 0.3, 1.9], load_step=step, setup_rate=1 / step, tick=step
    )
    costs = {}
    for servers in itertools.product([1, 2, 3], repeat=4):
        costs[servers] = mf.evaluate(farm, policies.Schedule(servers)).cost(beta=beta)
    assert mf.tune(farm, "schedule", beta=beta).cost <= min(costs.values()) * (1 + 1e-8)
    static = mf.tune(farm, "static", beta=beta)
    assert static.cost == pytest.approx(min(costs[(size,) * 4] for size in (1, 2, 3)))
    assert static.search.proven


@pytest.mark.parametrize(
    ("tick", "family", "options", "words"),
    [
        (10, "delayed-off", {}, "delayed-off family"),
        (10, "sleep", {}, "sleep family"),
        (10, "schedule", {"cost": "erp"}, "schedule family"),
        (None, "static", {}, "load curve"),
    ],
)
def test_tune_refuses_by_name(tick, family, options, words):
    with pytest.raises(mf.InputError, match=words):
        mf.tune(dataclasses.replace(DAY, tick=tick), family, **options)
