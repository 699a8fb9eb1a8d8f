"""The exact long run of a policy on a clock, against brute force and closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import expm

import mdpfarm as mf
from mdpfarm import policies
from mdpfarm._engines._clocked import _evaluate
from mdpfarm._engines._clocked._evaluate import clocked_law, clocked_metrics

STEADY = mf.Farm(servers=4, arrival_rate=2, service_rate=2, setup_rate=1, tick=0.5)
CURVE = mf.Farm(servers=4, load_curve=[0, 1, 4.2], load_step=1, setup_rate=1 / 1.5, tick=0.75)
RULE = policies.SquareRoot(low=-0.5, high=0.6, gain=0.5)


def brute_force(farm, decide, last=60):
    """Mean jobs, on, in setup and coming on, from the whole chain written out."""
    n, curve = round(1 / farm.setup_rate / farm.tick), farm.load_curve or [farm.arrival_rate]
    step = farm.load_step or farm.tick
    cycle, jobs, part = round(len(curve) * step / farm.tick), np.arange(last + 1), farm.tick / 3
    ticks = {}
    for place in range(cycle):
        for on in range(farm.servers + 1):
            whole = np.eye(last + 2)
            for third in range(3):
                rate = curve[int((place * 3 + third + 0.5) * part / step)]
                down = farm.service_rate * np.minimum(jobs[1:], on * farm.slots)
                rates = np.diag(np.full(last, float(rate)), 1) + np.diag(down, -1)
                block = np.zeros((last + 2, last + 2))
                block[:-1, :-1], block[:-1, -1] = rates - np.diag(rates.sum(1)), jobs
                whole = whole @ expm(block * part)
            ticks[place, on] = whole
    states, rows = [(0, farm.servers, *[0] * (n - 1))], []
    for place, on, *due in states:
        for j in jobs:
            kept, *setups = decide(place, on, due, int(j))
            after = ((place + 1) % cycle, kept + setups[0], *setups[1:])
            if after not in states:
                states.append(after)
            line = ticks[place, kept][j]
            means = line[-1] / farm.tick, kept, sum(setups), setups[0] / farm.tick
            rows.append((states.index(after) * (last + 1), line[:-1], means))
    system = -np.eye(len(rows))
    for row, (first, line, _) in enumerate(rows):
        system[row, first : first + last + 1] += line
    system[:, 0] = 1
    return np.linalg.solve(system.T, np.eye(len(rows))[0]) @ [row[2] for row in rows]


def means(metrics):
    on = metrics.mean_busy + metrics.mean_idle
    return [metrics.mean_jobs, on, metrics.mean_setup, metrics.switch_rate]


@pytest.mark.parametrize(
    "farm",
    [
        STEADY,
        dataclasses.replace(STEADY, cancel=False),
        dataclasses.replace(STEADY, slots=2, arrival_rate=5, max_starting=2),
        CURVE,
    ],
)
def test_the_rule_agrees_with_brute_force(farm):
    def decide(place, on, due, jobs):
        chosen = RULE.decision(farm, servers_on=on, due=due, jobs=jobs, place=place)
        return chosen["keep_on"], *chosen["keep_due"], chosen["start"]

    expected = brute_force(farm, decide)
    assert means(mf.evaluate(farm, RULE)) == pytest.approx(expected, rel=1e-7)
    assert means(clocked_metrics(farm, RULE, True)) == pytest.approx(expected, rel=1e-3)


def test_thresholds_are_looked_at_only_at_ticks():
    def decide(place, on, due, jobs):
        kept = min(on, jobs)
        wanted = min(jobs, 4) - kept
        return kept, min(due[0], wanted), max(wanted - due[0], 0)

    assert means(mf.evaluate(STEADY, "setup")) == pytest.approx(brute_force(STEADY, decide), 1e-8)


@pytest.mark.parametrize(("rate", "slots"), [(2.0, 1), (2.9, 1), (7.0, 3)])
def test_a_static_farm_follows_erlang(rate, slots):
    plain = mf.Farm(servers=3 * slots, arrival_rate=rate, setup_rate=1)
    expected = mf.evaluate(plain, "always-on").mean_jobs
    farm = mf.Farm(servers=5, arrival_rate=rate, setup_rate=1, tick=1, slots=slots)
    flat = dataclasses.replace(farm, load_curve=[rate, rate], load_step=1.5)
    for each in farm, flat:
        metrics = mf.evaluate(each, "static:servers=3")
        assert means(metrics) == pytest.approx([expected, 3, 0, 0], rel=1e-7, abs=1e-9)


def test_long_queues_give_the_same_without_matrices(monkeypatch):
    expected = means(mf.evaluate(CURVE, RULE))
    monkeypatch.setattr(_evaluate, "_LONGEST_MATRIX", 0)
    assert means(mf.evaluate(CURVE, RULE)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("farm", [STEADY, CURVE])
def test_the_optimum_costs_what_solve_says(farm):
    solution = mf.solve(farm, beta=2)
    assert mf.evaluate(farm, solution.policy).cost(beta=2) == pytest.approx(solution.cost, 1e-8)


def test_a_periodic_policy():
    lines = [[0, 2, 0, 2, 1], [0, 3, 0, 3, 1], [0, 4, 0, 2, 0]]
    farm = mf.Farm(servers=4, arrival_rate=1, setup_rate=1, tick=1)
    expected = brute_force(farm, lambda _, on, *__: (2, 0) if on == 4 else (on, 1))
    policy = policies.Clocked(tick=1, setup_ticks=1, lines=lines)
    assert means(mf.evaluate(farm, policy)) == pytest.approx(expected, rel=1e-8)


def test_a_level_that_is_rarely_entered_and_more_rarely_left_counts():
    # The extra servers start at 150 jobs, a chance near 1e-14, and stop at none, near 1e-18.
    farm = mf.Farm(servers=60, arrival_rate=42, setup_rate=1, tick=1)
    lines = [[0, 55, 0, 55, 0], [0, 55, 150, 55, 5], [0, 60, 0, 55, 0], [0, 60, 1, 60, 0]]
    metrics = mf.evaluate(farm, policies.Clocked(tick=1, setup_ticks=1, lines=lines))
    assert 59.9 < metrics.mean_busy + metrics.mean_idle < 60


def test_a_schedule_starts_its_servers_ahead():
    farm = mf.Farm(servers=5, load_curve=[0.5, 2], load_step=4, setup_rate=1, tick=1)
    policy = policies.Schedule([1, 4])
    metrics = mf.evaluate(farm, policy)
    assert means(metrics)[1:] == pytest.approx([2.5, 3 / 8, 3 / 8])
    on = [place.law.sum(1) @ place.fleets[:, 0] for place in clocked_law(farm, policy)]
    assert on == pytest.approx([4, 1, 1, 1, 4, 4, 4, 4])


def test_policies_with_no_one_long_run_are_refused():
    farm = mf.Farm(servers=4, arrival_rate=1, setup_rate=1, tick=1)
    stuck = [[0, 2, 0, 2, 0], [0, 3, 0, 3, 0], [0, 4, 0, 2, 0], [0, 4, 1, 3, 0]]
    for lines, message in ([[0, 1, 0, 1, 0]], "without bound"), (stuck, "no one long run"):
        with pytest.raises(mf.InputError, match=message):
            mf.evaluate(farm, policies.Clocked(tick=1, setup_ticks=1, lines=lines))


@pytest.mark.parametrize("policy", ["delayed-off:delay=1", "sleep:sleepers=1,wake-rate=2", "hpa"])
def test_other_families_are_refused_by_name(policy):
    with pytest.raises(mf.InputError, match=policy.partition(":")[0]):
        mf.evaluate(STEADY, policy)


@pytest.mark.parametrize("policy", [RULE, "setup", "static:servers=3"])
@pytest.mark.parametrize("asked", [{"variance": True}, {"percentiles": [95]}])
def test_percentiles_are_left_to_simulate(policy, asked):
    with pytest.raises(mf.InputError, match=r"percentiles.*--tick.*simulate"):
        mf.evaluate(STEADY, policy, **asked)
