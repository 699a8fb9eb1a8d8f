"""The simulator against exact results, closed forms, and a plain simulation of its rules."""

import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
from helpers import SMALL, explore, stationary

import mdpfarm as mf
from mdpfarm.policies import Thresholds
from mdpfarm.simulation import MarkovModulated, SimulationWarning

pytestmark = pytest.mark.filterwarnings("ignore::mdpfarm.simulation.SimulationWarning")

FARM = mf.Farm(servers=5, arrival_rate=4, service_rate=2, setup_rate=0.5, sleep_power=0.2)
ONE = mf.Farm(servers=1, arrival_rate=0.6, setup_rate=0.25)
PREEMPTING = Thresholds(turn_on=[[1, 3], 4, [6, 6, 9], 8, 9], turn_off=[0, 2, 3, 5, 5])
POLICIES = [
    "always-on",
    "static:servers=3",
    "bulk:static=2,k=3",
    "staggered:static=1,k=2",
    "reserve:static=2,upper=9,lower=4",
    "setup",
    "one-at-a-time",
    "delayed-off:delay=3",
    "sleep:sleepers=2,wake-rate=4",
    "optimal",
    PREEMPTING,
]


def flat(record):
    values = record.to_dict()
    return {**values.pop("percentiles", {}), **values}


def assert_agrees(run, exact):
    """Twice the 95% interval is four standard errors, and must itself be narrow."""
    found, intervals = flat(run.metrics), flat(run.intervals)
    assert found.keys() == intervals.keys() == flat(exact).keys()
    for name, value in flat(exact).items():
        width = intervals[name][1] - intervals[name][0]
        assert abs(found[name] - value) <= width + 1e-12, name
        assert width <= 0.25 * value, name


@pytest.mark.parametrize("policy", POLICIES, ids=str)
def test_agrees_with_the_exact_mean_variance_and_percentiles(policy):
    asked = {"variance": True, "percentiles": [50, 95, 99], "beta": 0.8, "switch_cost": 0.1}
    run, exact = mf.simulate(FARM, policy, seed=1, **asked), mf.evaluate(FARM, policy, **asked)
    assert_agrees(run, exact)
    assert run.cost == pytest.approx(run.metrics.cost(beta=0.8, switch_cost=0.1))
    assert not run.warnings


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES[2:], ids=str)
def test_timers_kept_one_by_one_agree_with_the_exact_results(policy):
    # One Erlang stage is exponential, but the simulator doesn't take it for memoryless.
    wait = "erlang:k=1" if "delay" in str(policy) else None
    run = mf.simulate(FARM, policy, setup="erlang:k=1", idle_wait=wait, seed=2, percentiles=[90])
    assert_agrees(run, mf.evaluate(FARM, policy, percentiles=[90]))


def test_a_large_farm_agrees():
    farm = mf.Farm(servers=300, arrival_rate=150, setup_rate=0.5)
    for setup in None, "erlang:k=1":
        run = mf.simulate(farm, "bulk:static=155,k=3", setup=setup, jobs=2_000_000, seed=1)
        assert_agrees(run, mf.evaluate(farm, "bulk:static=155,k=3"))


@pytest.mark.slow
def test_intervals_cover_the_exact_values_95_times_in_100():
    asked = {"variance": True, "percentiles": [50, 95]}
    policies, runs = ["bulk:static=2,k=3", "setup"], 300
    first, second = (mf.evaluate(FARM, policy, **asked) for policy in policies)
    exact = flat(first) | {"gap": second.cost(beta=0.25) - first.cost(beta=0.25)}
    covered = dict.fromkeys(exact, 0)
    for seed in range(runs):
        one, other = mf.simulate_all(FARM, policies, jobs=50_000, seed=seed, **asked)
        for name, (low, high) in (flat(one.intervals) | {"gap": other.minus(one).interval}).items():
            covered[name] += low <= exact[name] <= high
    shares = {name: count / runs for name, count in covered.items()}
    assert all(0.91 <= share <= 0.985 for share in shares.values()), shares
    assert 0.935 <= np.mean(list(shares.values())) <= 0.965


@pytest.mark.parametrize(
    ("service", "setup"),
    [
        ("deterministic", "deterministic"),
        ("uniform", "erlang:k=3"),
        ("hyperexponential:cv=2", "weibull:cv=0.5"),
        ("lognormal:cv=1.5", "bounded-exponential:high=20"),
        ("bounded-pareto:shape=1.5,high=30", mf.times.Empirical([1, 2, 9])),
    ],
)
def test_one_server_agrees_with_the_closed_form_for_general_times(service, setup):
    from mdpfarm._times._reading import as_distribution

    exact = mf.formulas.single_server(
        ONE,
        turn_on_at=2,
        service_second_moment=as_distribution(service, 1).moment(2),
        setup_second_moment=as_distribution(setup, 4).moment(2),
    )
    assert_agrees(mf.simulate(ONE, "bulk:static=0,k=2", service=service, setup=setup), exact)


def test_a_constant_idle_wait_matches_the_exponential_one_that_ends_as_often():
    # A Poisson arrival beats a wait of 2 with probability 1 - exp(-2 * 0.6).
    rate = 0.6 / math.expm1(2 * 0.6)
    run = mf.simulate(ONE, "delayed-off:delay=2", idle_wait="deterministic")
    assert_agrees(run, mf.formulas.single_server(ONE, turn_off_rate=rate))


def test_renewal_arrivals_agree_with_the_d_m_1_queue():
    root = 0.0
    for _ in range(200):
        root = math.exp(-(1 - root) / 0.6)
    run = mf.simulate(ONE, "always-on", arrivals="deterministic", percentiles=[90])
    assert run.metrics.mean_response_time == pytest.approx(1 / (1 - root), rel=0.01)
    assert run.metrics.percentiles[90] == pytest.approx(math.log(10) / (1 - root), rel=0.01)


def test_modulated_arrivals_agree_with_their_markov_chain():
    generator, rates = [[-0.3, 0.2, 0.1], [0, -0.5, 0.5], [1, 0, -1]], [0, 1, 2.2]

    def moves(state):
        phase, jobs = state
        yield (phase, min(jobs + 1, 300)), rates[phase]
        yield (phase, max(jobs - 1, 0)), 1
        yield from (((other, jobs), rate) for other, rate in enumerate(generator[phase]))

    states, chain = explore((0, 0), moves)
    jobs, rate = stationary(chain) @ np.array([(j, rates[phase]) for phase, j in states])
    run = mf.simulate(ONE, "always-on", arrivals=MarkovModulated(generator=generator, rates=rates))
    assert run.farm.arrival_rate == pytest.approx(rate)
    low, high = run.intervals.mean_jobs
    assert abs(run.metrics.mean_jobs - jobs) < high - low < 0.05 * jobs


def by_the_rules(farm, policy, arrivals, work, setup, wait):
    """The response times, server time in setup and idle, under the rules in the manual."""
    now, on, jobs, setups, idle, coming = 0.0, 0, [], [], [], list(arrivals)
    responses, in_setup, in_idle = [], 0.0, 0.0
    while coming or jobs:
        while (action := policy.action(farm, servers_on=on, jobs=len(jobs))) < 0:
            on += action
        setups = (setups + [now + setup] * farm.servers)[:action]
        idle = (idle + [now + wait] * farm.servers)[: max(on - len(jobs), 0)]
        events = [(now + left, 0, k) for k, (_, left) in enumerate(jobs[:on])]
        events += [(end, 1, k) for k, end in enumerate(setups)] + [(t, 2, 0) for t in coming[:1]]
        then, kind, k = min(events + [(end, 3, k) for k, end in enumerate(idle)])
        if coming:
            in_setup += (then - now) * len(setups)
            in_idle += (then - now) * len(idle)
        for job in jobs[:on]:
            job[1] -= then - now
        now = then
        if kind == 0:
            responses.append(now - jobs.pop(k)[0])
        elif kind == 2:
            jobs.append([coming.pop(0), work])
        else:
            (setups if kind == 1 else idle).pop(k)
            on += 1 if kind == 1 else -1
    return np.array(responses), in_setup, in_idle


@pytest.mark.parametrize(
    "policy", ["setup", "bulk:static=0,k=1", "delayed-off:delay=2", PREEMPTING]
)
def test_constant_times_follow_the_written_rules_through_ties(policy):
    policy = mf.policies.parse(policy) if isinstance(policy, str) else policy
    wait = getattr(policy, "delay", math.inf)
    # Quarters are exact in binary, so that ties are many and true.
    times = np.append(0, np.random.default_rng(5).integers(1, 6, 1500).cumsum() / 4)
    laws = {"service": "deterministic:mean=1.75", "setup": "deterministic:mean=1.5"}
    laws["idle_wait"] = "deterministic" if wait < math.inf else None
    run = mf.simulate(FARM, policy, arrivals=times + 1e9, warm_up=0, variance=True, **laws)
    responses, in_setup, in_idle = by_the_rules(FARM, policy, times, 1.75, 1.5, wait)
    assert run.jobs == len(responses)
    found = run.metrics
    assert (found.mean_response_time, found.var_response_time) == pytest.approx(
        (responses.mean(), responses.var()), rel=1e-10
    )
    assert (found.mean_setup, found.mean_idle) == pytest.approx(
        (in_setup / times[-1], in_idle / times[-1]), rel=1e-10
    )


def test_the_path_takes_the_policy_s_actions():
    path = mf.simulate(FARM, PREEMPTING, jobs=5000).path
    assert (np.diff(path.times) > 0).all()
    states = set(zip(path.servers_on, path.jobs, path.setups, strict=True))
    assert len(states) > 30
    assert all(PREEMPTING.action(FARM, servers_on=i, jobs=j) == a for i, j, a in states)


def test_a_seed_gives_one_result_on_any_number_of_threads():
    asked = {"jobs": 100_000, "seed": 2**70, "setup": "lognormal:cv=1", "percentiles": [99]}
    policies = ["setup", "bulk:static=2,k=3"]
    alone = tuple(mf.simulate(FARM, policy, **asked) for policy in policies)
    for workers in 1, 2, 4:
        assert mf.simulate_all(FARM, policies, workers=workers, **asked) == alone
    assert mf.simulate(FARM, "setup", workers=2, **asked) == alone[0]
    assert mf.simulate(FARM, "setup", **asked | {"seed": 1}).cost != alone[0].cost


def test_common_random_numbers_narrow_a_difference():
    base, paired = mf.simulate_all(FARM, ["static:servers=4", "always-on"], jobs=100_000)
    apart = mf.simulate(FARM, "always-on", jobs=100_000, seed=1)
    widths = [np.ptp(run.minus(base, "mean_response_time").interval) for run in (paired, apart)]
    assert widths[0] < widths[1] / 2
    with pytest.raises(mf.InputError, match="can't be paired"):
        base.minus(mf.simulate(FARM, "always-on", jobs=5000))


def test_a_run_to_a_precision_equals_a_run_of_its_final_length():
    run = mf.simulate(FARM, "setup", jobs=12_800, precision=0.005, percentiles=[90])
    assert run.jobs > 50_000
    assert np.ptp(run.intervals.mean_response_time) <= 0.01 * run.metrics.mean_response_time
    whole = mf.simulate(FARM, "setup", jobs=run.jobs, warm_up=run.warm_up, percentiles=[90])
    for name, ends in flat(whole.intervals).items():
        assert flat(run.intervals)[name] == pytest.approx(ends)
    with pytest.raises(mf.ConvergenceError, match="less precision"):
        mf.simulate(FARM, "setup", jobs=100_000, precision=1e-7)


def test_memory_does_not_grow_with_the_jobs():
    peaks = []
    for jobs in 1000, 100_000, 3_000_000:  # The first run loads the kernels.
        tracemalloc.start()
        mf.simulate(FARM, "setup", jobs=jobs, percentiles=[99])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_a_constant_service_time_is_found_as_a_percentile():
    run = mf.simulate(FARM, "always-on", service="deterministic", jobs=50_000, percentiles=[50])
    assert run.metrics.percentiles[50] == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("farm", "policy", "options", "words"),
    [
        (ONE, "always-on", {"arrivals": np.append(np.arange(50_000) / 2, 1e6), "jobs": 40_000},
         "looks unstable"),
        (dataclasses.replace(ONE, arrival_rate=0.99), "setup", {"jobs": 20_000}, "too short"),
        (FARM, "setup", {"jobs": 50}, "too short"),
        (FARM, "setup", {"jobs": 50_000, "percentiles": [99.99]}, "percentile 99.99"),
        (FARM, "bulk:static=4,k=20", {"jobs": 50_000}, "setups ran in only"),
        (FARM, "setup", {"jobs": 50_000, "setup": "erlang:mean=1,k=2"}, "place of the farm's 2"),
        (ONE, "bulk:static=0,k=3", {"arrivals": [0, 1, 2, 900]}, "never serves the last 1"),
    ],
)  # fmt: skip
def test_doubtful_runs_warn(farm, policy, options, words):
    with pytest.warns(SimulationWarning) as caught:
        run = mf.simulate(farm, policy, **options)
    assert any(words in message for message in run.warnings)
    assert [(str(one.message), one.filename) for one in caught] == [
        (message, __file__) for message in run.warnings
    ]


def test_a_law_s_own_mean_replaces_the_farm_s():
    run = mf.simulate(FARM, "optimal", setup="exponential:mean=0.25", jobs=5000)
    same = mf.simulate(dataclasses.replace(FARM, setup_rate=4), "optimal", jobs=5000)
    assert (run.farm, run.policy, run.metrics) == (same.farm, same.policy, same.metrics)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"service": "exponental"}, "service times: unknown distribution 'exponental'"),
        ({"setup": "weibull:shape=2"}, "unknown weibull parameter 'shape'"),
        ({"setup": "deterministic:mean=inf"}, "infinite"),
        ({"service": "deterministic:mean=2"}, "at least 5 servers"),
        ({"arrivals": "mmpp:low=1,high=9,low-time=1,high-time=1"}, "grow without bound"),
        ({"arrivals": "mmpp:low=1,high=2"}, "needs low_time"),
        ({"arrivals": "poison"}, "can also be poisson"),
        ({"arrivals": "missing.txt"}, "arrivals file missing.txt"),
        ({"arrivals": [0, 2, 1]}, "time number 3, 1, is earlier"),
        ({"arrivals": [0, math.nan]}, "time number 2 is nan"),
        ({"arrivals": [3, 3]}, "no time passes"),
        ({"arrivals": [[1], [2, 3]]}, "not an arrival process"),
        ({"arrivals": 2.0}, "not an arrival process"),
        ({"arrivals": range(100), "jobs": 101}, "100 are given"),
        ({"arrivals": range(100), "precision": 0.1}, "Leave it out"),
        ({"arrivals": "exponential:mean=1e20"}, "too many service times"),
        ({"idle_wait": "deterministic"}, "has no effect"),
        ({"jobs": 0}, "jobs 0"),
        ({"seed": -1}, "seed -1"),
        ({"workers": 0}, "workers 0"),
        ({"precision": 5}, "0.01 for 1%"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(mf.InputError, match=words):
        mf.simulate(SMALL, "setup", **options)


def test_a_policy_too_small_for_the_simulated_load_is_refused():
    with pytest.raises(mf.InputError, match="never has more than 3 servers"):
        mf.simulate(SMALL, "static:servers=3", service="deterministic:mean=1.6")


@pytest.mark.parametrize(
    ("generator", "rates", "words"),
    [
        ([[-1, 1], [1, -1]], [0, 0], "can't be arrival rates"),
        ([[-1, 1], [1, -1]], [1], "doesn't fit 1 rates"),
        ([[0, 1], [1, 0]], [1, 2], "sum to 0"),
        ([[-1, 1], [0, 0]], [1, 2], "from phase 1 to phase 0"),
        ([[-1, 1], [0]], [1, 2], "can't be read"),
    ],
)
def test_a_bad_modulated_process_is_refused(generator, rates, words):
    with pytest.raises(mf.InputError, match=words):
        MarkovModulated(generator=generator, rates=rates)
