import dataclasses
import json
import re
import runpy
import tomllib

import numpy as np
import pytest
from helpers import REFERENCE, ROOT, explore, farms, log_uniform, means, stationary
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpfarm as mf
from mdpfarm._model._farm_file import farm_from

BASE = mf.Farm(servers=4, arrival_rate=2, setup_rate=0.5, sleep_power=0.08)
BURSTS = mf.MarkovModulated.two_phase(low=1, high=3, low_time=12, high_time=4)
CHANGES = {
    "no-cancel": {"cancel": False},
    "max-starting": {"max_starting": 1},
    "slots": {"slots": 2},
    "bursts": {"phases": BURSTS},
    "sleep": {"sleep_wake_rate": 4},
    "no-cancel-and-more": {"cancel": False, "slots": 2, "max_starting": 2, "phases": BURSTS},
    "sleep-and-more": {"sleep_wake_rate": 4, "slots": 2, "max_starting": 1, "phases": BURSTS},
}
every_model = pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
SMALL_FARMS, PRICES = (
    farms(most_servers=4, loads=(0.1, 0.6), setup_rates=(0.2, 10)),
    log_uniform(0.2, 10),
)
pytestmark = pytest.mark.filterwarnings("ignore::mdpfarm.simulation.SimulationWarning")


def changed(farm=BASE, **change):
    return dataclasses.replace(farm, **change)


def cost(farm, beta, **change):
    return mf.solve(changed(farm, **change), beta=beta).cost


@pytest.mark.parametrize("entry", REFERENCE["richer"][:3], ids=lambda entry: str(entry["change"]))
def test_reference_values(entry):
    best = mf.solve(mf.Farm(**entry["farm"], **entry["change"]), beta=entry["beta"])
    assert best.cost == pytest.approx(entry["cost"], rel=1e-7)
    assert (best.method == "exact") == ("cancel" not in entry["change"])


@every_model
def test_the_methods_agree_and_the_policy_has_its_cost(change, tmp_path):
    farm = changed(**change)
    best = mf.solve(farm, beta=2, switch_cost=0.3)
    for method in "policy-iteration", "value-iteration":
        other = mf.solve(farm, beta=2, switch_cost=0.3, method=method)
        assert other.cost == pytest.approx(best.cost, rel=1e-8)
        assert abs(other.cut_off_effect) < 1e-8
    farm.save(tmp_path / "farm.toml")
    best.policy.save(tmp_path / "policy.toml")
    assert mf.load_farm(tmp_path / "farm.toml") == farm
    again = mf.evaluate(farm, tmp_path / "policy.toml")
    assert again.cost(beta=2, switch_cost=0.3) == pytest.approx(best.cost, rel=1e-8)
    assert again.to_dict() == pytest.approx(best.metrics.to_dict(), rel=1e-6)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    farms(most_servers=8, setup_rates=(0.1, 50)),
    log_uniform(0.1, 50),
    st.integers(1, 6),
    st.integers(1, 8),
)
def test_the_untruncated_method_with_slots_and_a_cap(farm, price, slots, cap):
    farm = changed(farm, slots=slots, max_starting=cap, arrival_rate=farm.arrival_rate * slots)
    exact = mf.solve(farm, beta=price / farm.arrival_rate)
    cut = mf.solve(farm, beta=exact.beta, method="modified-policy-iteration", tolerance=1e-7)
    assert exact.cost == pytest.approx(cut.cost, rel=1e-7)
    law = mf.distributions(farm, exact.policy)
    assert law.response_time.mean == pytest.approx(exact.metrics.mean_response_time, rel=1e-9)
    assert law.power.mean == pytest.approx(exact.metrics.mean_power, rel=1e-9)


def test_a_server_that_stops_with_jobs_in_its_slots():
    """The sweeps stall on this farm, so greedy steps have to finish."""
    farm = mf.Farm(servers=1, slots=16, arrival_rate=2.864, setup_rate=3.364)
    best = mf.solve(farm, beta=7.9)
    assert best.turn_off[0] > 0
    assert best.cost == pytest.approx(
        mf.solve(farm, beta=7.9, method="value-iteration").cost, rel=1e-8
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(SMALL_FARMS, PRICES)
def test_each_model_reduces_to_the_plain_one(farm, price):
    beta = price / farm.arrival_rate
    plain = pytest.approx(cost(farm, beta), rel=1e-8)
    steady = mf.MarkovModulated.two_phase(low=1, high=1, low_time=3, high_time=1)
    assert cost(farm, beta, max_starting=farm.servers, slots=1) == plain
    assert mf.solve(farm, beta=beta, method="modified-policy-iteration").cost == plain
    assert cost(farm, beta, phases=steady) == plain
    assert cost(farm, beta, sleep_wake_rate=farm.setup_rate) == plain
    # Phases that flicker average out, and setups that end at once leave nothing to cancel.
    flicker = mf.MarkovModulated.two_phase(low=1, high=2, low_time=1e-3, high_time=1e-3)
    loose = {"beta": beta, "tolerance": 1e-5}
    assert mf.solve(changed(farm, phases=flicker), **loose).cost == pytest.approx(
        plain.expected, rel=2e-3
    )
    quick = changed(farm, setup_rate=2000)
    assert mf.solve(changed(quick, cancel=False), **loose).cost == pytest.approx(
        cost(quick, beta), rel=5e-3
    )


@pytest.mark.slow
@settings(max_examples=25)
@given(SMALL_FARMS, PRICES, log_uniform(0.3, 30))
def test_a_constraint_never_helps_and_an_option_never_hurts(farm, price, wake):
    beta, slack = price / farm.arrival_rate, 1 + 1e-8
    farm = changed(farm, sleep_power=0.1)
    plain, two, one = (cost(farm, beta, max_starting=cap) for cap in (None, 2, 1))
    assert plain <= two * slack <= one * slack**2
    assert plain <= cost(farm, beta, cancel=False) * slack
    assert one <= cost(farm, beta, cancel=False, max_starting=1) * slack
    assert cost(farm, beta, sleep_wake_rate=wake * farm.setup_rate) <= plain * slack


@pytest.mark.slow
@every_model
@settings(max_examples=4)
@given(SMALL_FARMS, PRICES)
def test_simulating_the_optimum_gives_its_cost(change, farm, price):
    farm = changed(farm, sleep_power=0.05, **change)
    best = mf.solve(farm, beta=price / farm.arrival_rate, tolerance=1e-6)
    run = mf.simulate(farm, best.policy, beta=best.beta, jobs=400_000, seed=1)
    assert abs(run.cost - best.cost) < np.ptp(run.cost_interval) < 0.15 * best.cost


@every_model
@pytest.mark.parametrize("policy", ["bulk:static=1,k=2", "setup", "delayed-off:delay=2"])
def test_families_agree_with_simulation(change, policy):
    farm = changed(**change)
    exact, run = mf.evaluate(farm, policy), mf.simulate(farm, policy, jobs=400_000, seed=2)
    for name, value in exact.to_dict().items():
        assert (
            abs(getattr(run.metrics, name) - value) <= np.ptp(getattr(run.intervals, name)) + 1e-9
        )


def test_setup_without_cancelling_matches_a_chain_written_by_hand():
    def settle(on, starting, jobs):
        on = min(on, jobs)
        return on, max(starting, min(jobs, 4) - on), jobs

    def moves(state):
        on, starting, jobs = state
        yield settle(on, starting, min(jobs + 1, 300)), 2
        yield settle(on, starting, max(jobs - 1, 0)), on
        yield settle(on + 1, starting - 1, jobs), 0.5 * starting

    states, generator = explore((0, 0, 0), moves)
    _, starting, jobs = stationary(generator) @ states
    assert means(mf.evaluate(changed(cancel=False), "setup")) == pytest.approx(
        (jobs, 0, starting), rel=1e-9
    )


def test_slots_make_one_server_an_erlang_c_queue():
    farm = mf.Farm(servers=3, slots=4, arrival_rate=9, setup_rate=1)
    metrics, twelve = mf.evaluate(farm, "always-on"), changed(farm, servers=12, slots=1)
    assert metrics.mean_response_time == pytest.approx(mf.formulas.mmc_response_time(twelve))
    assert (metrics.mean_busy, metrics.mean_idle) == pytest.approx((2.25, 0.75))


@pytest.mark.slow
def test_knowing_the_phase_is_worth_something():
    result = mf.compare(changed(phases=BURSTS), beta=2)
    blind = result.phase_blind
    assert 0.001 < blind.gap <= result.families[0].gap
    assert mf.evaluate(result.optimum.farm, blind.policy).cost(beta=2) == blind.cost
    calm, burst = result.optimum.slices
    assert burst.turn_on[-1] < calm.turn_on[-1]


def test_with_a_sleep_state_the_sleep_family_has_the_same_hardware():
    result = mf.compare(changed(sleep_wake_rate=4), beta=2)
    (sleep,) = (one for one in result.families if one.policy.family == "sleep")
    assert sleep.same_hardware
    assert sleep.gap > 0
    assert result.optimum.metrics.mean_sleeping > 0.1


def test_bulk_setup_fails_without_cancelling():
    best = mf.solve(changed(cancel=False), beta=2)
    verdict = best.theorems.bulk_setup
    assert (verdict.applies, verdict.holds) == (False, False)
    for one in verdict.violations:
        now = best.policy.decision(servers_on=one.servers_on, jobs=one.jobs, starting=one.starting)
        assert one.starting < now["setups"] < 4 - one.servers_on


def test_a_low_cut_off_is_reported():
    with pytest.warns(mf.CutOffWarning, match="long queue costs 2.56448"):
        best = mf.solve(changed(cancel=False), beta=2, max_jobs=8)
    assert best.cut_off_effect < -0.01


@pytest.mark.slow
def test_the_command_line_and_the_small_multiples(cli, tmp_path):
    line = "--servers 4 --arrival-rate 2 --setup-rate 0.5 --beta 2 --no-cancel"
    line += " --burst-ratio 3 --burst-time 4 --calm-time 12"
    status, out, _ = cli(f"solve {line} --out", tmp_path)
    assert (status, "Starting" in out, "no cancelling" in out) == (0, True, True)
    solved = json.loads((tmp_path / "solution.json").read_text())
    farm = farm_from(solved["farm"])
    assert farm == changed(cancel=False, phases=BURSTS, sleep_power=0)
    again = json.loads(cli(f"evaluate {line} --json --policy", tmp_path / "policy.toml")[1])
    assert again["cost"] == pytest.approx(solved["cost"], rel=1e-8)
    assert cli(f"simulate {line} --jobs 1000 --policy optimal")[0] == 0
    panels = mf.plot.threshold_map(mf.solve(changed(phases=BURSTS), beta=2)).figure.axes
    assert [ax.get_title().split(":")[1] for ax in panels] == [
        " 75.0% of the time",
        " 25.0% of the time",
    ]


def test_version_1_samples_still_load():
    """These files stand for what users have stored. Never regenerate them."""
    farm = mf.load_farm(ROOT / "tests/formats/farm-v1-richer.toml")
    metrics = mf.evaluate(farm, ROOT / "tests/formats/policy-v1-table.toml")
    assert metrics.cost(beta=2) == pytest.approx(mf.solve(farm, beta=2).cost, rel=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: changed(cancel=False, sleep_wake_rate=1),
            "sleep state can't be combined with --no-cancel",
        ),
        (lambda: changed(slots=2, arrival_rate=9), "with 2 slots.*at least 5 servers"),
        (lambda: changed(max_starting=0), "max starting 0"),
        (lambda: farm_from(BASE.to_dict() | {"burst_ratio": 2}), "burst_time and calm_time"),
        (
            lambda: mf.solve(changed(cancel=False), method="exact"),
            "exact doesn't support --no-cancel",
        ),
        (lambda: mf.solve(changed(servers=400, cancel=False)), "GB of memory"),
        (lambda: mf.frontier(changed(phases=BURSTS)), "frontier doesn't support bursty traffic"),
        (lambda: mf.evaluate(changed(cancel=False), "setup", variance=True), "--no-cancel"),
        (lambda: mf.formulas.one_at_a_time(changed(slots=2)), "--slots"),
        (
            lambda: mf.evaluate(BASE, mf.solve(changed(cancel=False)).policy),
            "for 4 servers, --no-cancel, aren't the farm's",
        ),
        (
            lambda: mf.simulate(changed(phases=BURSTS), "optimal", arrivals="poisson"),
            "reads the phase",
        ),
        (lambda: mf.policies.Table(lines=[[0, 0, 0, 0, 1, 0, 0, 0, 0]]), "leaves a gap"),
        (
            lambda: mf.evaluate(
                changed(servers=3),
                mf.policies.Table(lines=[[0, i, 0, 0, 0, 0, 0, 0, 0] for i in range(4)]),
            ),
            "no long run",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_theorem_study_finds_counterexamples_that_solve_confirms(cli):
    study = tomllib.loads((ROOT / "studies/richer.toml").read_text()) | {"samples": 12}
    summary = runpy.run_path(str(ROOT / "studies/richer_summary.py"))["summary"]
    lines, commands = summary(mf.study.run(study))
    assert lines[2] == "| plain | 12 | 0 | 0 | 0 |"
    documented = re.findall(
        r"^mdpfarm (solve.*)  # Theorem 3", (ROOT / "docs/guides/richer.md").read_text(), re.M
    )
    assert len(commands) == len(documented) == 2
    for command in documented:
        assert not json.loads(cli(f"{command} --json")[1])["theorems"]["bulk_setup"]["holds"]


@pytest.mark.parametrize("change", [{"cancel": False}, {"sleep_wake_rate": 1, "sleep_power": 0.1}])
def test_long_queues_dont_drown_the_bounds_in_rounding(change):
    farm = mf.Farm(servers=4, arrival_rate=3.96, setup_rate=0.1, **change)
    low, high = mf.solve(farm).cost_bounds
    always_on = mf.evaluate(mf.Farm(servers=4, arrival_rate=3.96, setup_rate=0.1), "always-on")
    assert high - low <= 1e-8 * low
    assert low == pytest.approx(always_on.cost(beta=1 / 3.96), rel=1e-8)


def test_the_slices_say_what_the_table_does(cli):
    farm = mf.Farm(servers=6, arrival_rate=3, setup_rate=0.1, sleep_wake_rate=2, sleep_power=0.1)
    best = mf.solve(farm)
    one = next(one for one in best.slices if one.asleep == 2)

    def does(key, jobs):
        return best.policy.decision(servers_on=4, jobs=jobs, asleep=2)[key]

    assert [does("waking", one.wake[4] + k) for k in (-1, 0)] == [0, 2]
    assert [does("keep_on", one.turn_off[3] + k) for k in (0, 1)] == [3, 4]
    assert [does("keep_asleep", one.sleep[4] + k) for k in (0, 1)] == [3, 2]
    assert (
        "Wake at" in cli("solve --servers 3 --arrival-rate 1 --setup-time 9 --sleep-wake-rate 2")[1]
    )
