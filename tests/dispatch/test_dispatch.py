"""The dispatching simulator, against the formulas and a plain simulator of the same jobs."""

import json
import math
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import mdpfarm as mf
from mdpfarm.dispatch import Queue, simulate
from mdpfarm.times import BoundedExponential, Empirical, Exponential

pytestmark = pytest.mark.filterwarnings("ignore::mdpfarm.simulation.SimulationWarning")


def run(dispatcher="random", discipline="lcfs", **options):
    options = {"setup_delays": [0, 2], "jobs": 400_000} | options
    return simulate(dispatcher=dispatcher, discipline=discipline, **options)


def near(result, exact, metric="mean_response_time"):
    """Within two half-widths, or four standard errors, of an interval narrow enough to tell."""
    low, high = getattr(result.intervals, metric)
    assert high - low < 0.06 * exact
    return abs(getattr(result.metrics, metric) - exact) <= high - low


@pytest.mark.parametrize(
    ("discipline", "service", "shape", "exact"),
    [
        pytest.param("lcfs", "weibull:cv=2", "deterministic", 2 + 1.5, id="equation 7"),
        pytest.param("lcfs", "deterministic", "exponential", 2 + 2, id="equation 7, random setups"),
        pytest.param("ps", "deterministic", "deterministic", 2 + 1.5 * 1.5, id="equation 18"),
        pytest.param("ps", "deterministic", "exponential", 2 + 1.5 * 2, id="equation 19"),
        *((order, "exponential", "deterministic", 2 + 1.5) for order in ("fcfs", "lcfs", "ps")),
        pytest.param("fcfs", "deterministic", "deterministic", 1.5 + 1.5, id="M/D/1"),
    ],
)
def test_one_server_agrees_with_equations_5_7_18_and_20(discipline, service, shape, exact):
    options = {"arrival_rate": 0.5, "discipline": discipline, "service": service}
    result = run(setup_delays=2, setup_shape=shape, running_costs=3, **options)
    assert near(result, exact)
    assert near(result, 0.5 * exact, "mean_jobs")
    assert near(result, 3 * (0.5 + 1) / (1 + 1), "mean_power")
    assert near(result, 0.5 * (1 - 0.5) / (1 + 1), "switch_rate")
    queue = Queue(setup_delay=f"{shape}:mean=2", **options)
    assert [queue.mean_response_time(), result.exact_response_time] == pytest.approx([exact] * 2)


def test_variance_and_percentiles_of_m_m_1():
    result = run(discipline="fcfs", load=0.5, setup_delays=0, variance=True, percentiles="90")
    assert result.metrics.var_response_time == pytest.approx(4, rel=0.05)
    assert result.metrics.percentiles[90] == pytest.approx(2 * math.log(10), rel=0.02)


def test_least_work_left_under_fcfs_is_the_central_queue():
    result = run("lwl", "fcfs", arrival_rate=2, servers=3, setup_delays=5, switch_off="never")
    exact = mf.evaluate(mf.Farm(servers=3, arrival_rate=2, setup_rate=1), "always-on")
    assert near(result, exact.mean_response_time)
    assert near(result, exact.mean_idle, "mean_idle")
    assert (result.metrics.mean_power, result.metrics.switch_rate) == pytest.approx((3, 0))


@pytest.mark.slow
@pytest.mark.parametrize("dispatcher", ["random", "random-opt", "sita-e", "sita-opt"])
@pytest.mark.parametrize("service", ["lognormal:cv=1", Empirical([0, 1, 1, 1, 2.5])], ids=str)
def test_static_dispatchers_agree_with_their_formulas(dispatcher, service):
    servers = {
        "setup_delays": "1,0.5,2",
        "speeds": "1,2,0.7",
        "switch_off": "instant,never,instant",
    }
    result = run(dispatcher, "fcfs", load=0.55, service=service, power_weight=0.5, **servers)
    assert near(result, result.exact_response_time)
    assert result.cost == pytest.approx(result.exact_cost, abs=np.ptp(result.cost_interval))
    if not dispatcher.endswith("opt"):
        assert [one.mean_busy for one in result.servers] == pytest.approx([0.55] * 3, abs=0.01)


@pytest.mark.parametrize("rate", [0.2, 0.8, 1.98])
def test_optimal_splits_agree_with_a_scalar_search(rate):
    def jobs(*parts):
        return sum(
            Queue(arrival_rate=rate * p, service=law, discipline="fcfs", setup_delay=s).mean_cost()
            for (p, law), s in zip(parts, (0, 2), strict=True)
        )

    def at_random(p):
        return jobs((p, Exponential(mean=1)), (1 - p, Exponential(mean=1)))

    def by_size(x):
        small, large = (
            BoundedExponential(rate=1, high=x),
            BoundedExponential(rate=1, low=x, high=99),
        )
        return jobs((-math.expm1(-x), small), (math.exp(-x), large))

    shares = max(1 - 1 / rate, 0) + 1e-9, min(1 / rate, 1) - 1e-9
    sizes = [brentq(lambda x, w=w: 1 - (1 + x) * math.exp(-x) - w, 0, 50) for w in shares]
    for name, cost, bounds in ("random-opt", at_random, shares), ("sita-opt", by_size, sizes):
        best = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10}).fun
        found = run(name, "fcfs", arrival_rate=rate, jobs=1000).exact_cost
        assert found == pytest.approx(best, rel=1e-6)


def test_the_optimal_split_leaves_the_local_minimum_of_equal_shares():
    options = {"arrival_rate": 0.2, "servers": 3, "setup_delays": 4, "power_weight": 5}
    alone = Queue(
        arrival_rate=0.2, service="exponential", discipline="lcfs", setup_delay=4, running_cost=5
    )
    assert run("random-opt", jobs=1000, **options).exact_cost == pytest.approx(alone.mean_cost())


@dataclass
class Plain:
    """A server as a list of [work left, arrival time], in the order of service."""

    discipline: str
    speed: float
    delay: float
    wait: float = 0.0
    jobs: list = field(default_factory=list)

    def advance(self, now, until):
        while self.jobs and now < until:
            served = self.jobs if self.discipline == "ps" else self.jobs[:1]
            step = min(until - now, self.wait or min(served)[0] * len(served))
            now += step
            if self.wait:
                self.wait -= step
                continue
            for job in served:
                job[0] -= step / len(served)
            yield from (now - arrived for work, arrived in self.jobs if work < 1e-11)
            self.jobs = [job for job in self.jobs if job[0] >= 1e-11]

    def joined(self, size, now=0.0):
        jobs = [list(job) for job in self.jobs]
        jobs.insert(0 if self.discipline == "lcfs" else len(jobs), [size / self.speed, now])
        wait = self.wait if self.jobs else self.delay
        return Plain(self.discipline, self.speed, self.delay, wait, jobs)

    def state(self):
        return {"remaining": [work for work, _ in self.jobs], "setup_left": self.wait}

    def drained(self, weight):
        """The cost until it empties, if no more jobs come."""
        copy = Plain(self.discipline, 1, 0, self.wait, [[work, 0.0] for work, _ in self.jobs])
        ends = list(copy.advance(0.0, 1e9))
        return sum(ends) + weight * max(ends, default=0)


def plain_scores(name, servers, size, number, queues, rate, service):
    counts, places = [len(one.jobs) for one in servers], range(len(servers))
    if name == "round-robin":
        return [i != number % len(servers) for i in places]
    if name.startswith("jsq"):
        last = name == "jsq-star" or (name == "jsq-prime" and min(counts) > 0)
        return [n - last * i / 100 for i, n in enumerate(counts)]
    if name == "lwl":
        return [one.joined(0).wait + sum(one.state()["remaining"]) for one in servers]
    pairs = list(zip(servers, queues, strict=True))
    if name == "myopic":
        return [
            s.joined(size).drained(q.running_cost) - s.drained(q.running_cost) for s, q in pairs
        ]
    if name == "fpi":
        return [q.value(**s.joined(size).state()) - q.value(**s.state()) for s, q in pairs]

    def plan(this, following):
        return sum(
            queue.lookahead_cost(
                **(one.joined(size) if i == this else one).state(),
                next_rate=rate,
                next_service=service.scaled(service.mean / one.speed) if i == following else None,
            )
            for i, (one, queue) in enumerate(pairs)
        )

    return [min(plan(i, j) for j in places) for i in places]


def plain_response_time(name, servers, queues, rate, service, jobs):
    gaps, sizes = map(np.random.default_rng, np.random.SeedSequence(0).spawn(2))
    total, now, responses = jobs + jobs // 10, 0.0, []
    draws = zip(gaps.exponential(1 / rate, total), service.sample(sizes, total), strict=True)
    for number, (gap, size) in enumerate(draws):
        left = [time for one in servers for time in one.advance(now, now + gap)]
        responses += left if number >= jobs // 10 else []
        now += gap
        scores = np.array(plain_scores(name, servers, size, number, queues, rate, service), float)
        i = np.argmax(scores <= scores.min() + 1e-9)
        servers[i] = servers[i].joined(size, now)
    return np.mean(responses)


@pytest.mark.parametrize(
    ("name", "discipline"),
    [
        (name, discipline)
        for name in (
            "round-robin",
            "jsq",
            "jsq-star",
            "jsq-prime",
            "lwl",
            "myopic",
            "fpi",
            "lookahead",
        )
        for discipline in ("fcfs", "lcfs", "ps")
        if (name, discipline) != ("lookahead", "ps")
    ],
)
def test_every_decision_matches_a_plain_simulator(name, discipline):
    speeds, delays, powers, rate = [1, 1.4, 0.8], [0.5, 2, 1], [1, 3, 0.5], 2.3
    service = mf.times.parse(
        "deterministic:mean=1" if (name, discipline) == ("fpi", "ps") else "weibull:mean=1,cv=1.3"
    )
    servers = [Plain(discipline, *both) for both in zip(speeds, delays, strict=True)]
    queues = [
        Queue(
            arrival_rate=rate * one.speed / sum(speeds),
            service=service.scaled(1 / one.speed),
            discipline=discipline,
            setup_delay=one.delay,
            running_cost=0.5 * power,
        )
        for one, power in zip(servers, powers, strict=True)
    ]
    options = {"speeds": speeds, "setup_delays": delays, "running_costs": powers, "base": "random"}
    result = run(
        name, discipline, arrival_rate=rate, service=service, power_weight=0.5, jobs=600, **options
    )
    plain = plain_response_time(name, servers, queues, rate, service, 600)
    assert result.metrics.mean_response_time == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("name", ["fpi", "lookahead"])
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_improving_on_sita_matches_a_plain_simulator(name, discipline):
    small, large = [0.3, 0.5, 0.7], [1.5]  # Half of the work each.
    service, servers = Empirical(small + large), [Plain(discipline, 1, s) for s in (0, 2)]
    queues = [
        Queue(
            arrival_rate=2.4 * len(x) / 4,
            service=Empirical(x),
            discipline=discipline,
            setup_delay=s,
        )
        for x, s in ((small, 0), (large, 2))
    ]
    result = run(name, discipline, arrival_rate=2.4, service=service, jobs=600)
    plain = plain_response_time(name, servers, queues, 2.4, service, 600)
    assert result.metrics.mean_response_time == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "ps"])
def test_long_queues_match_a_plain_simulator(discipline):
    service = Exponential(mean=1)
    result = run("jsq", discipline, arrival_rate=1.5, setup_delays="40,150", jobs=1500)
    servers = [Plain(discipline, 1, delay) for delay in (40, 150)]
    plain = plain_response_time("jsq", servers, None, 1.5, service, 1500)
    assert result.metrics.mean_response_time == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("base", ["random", "sita-e"])
def test_fpi_is_jsq_on_identical_lcfs_servers_and_lookahead_beats_it(base):
    options = {"load": 0.8, "servers": 3, "setup_delays": 0, "base": base, "jobs": 200_000}
    jsq = run("jsq", **options)
    assert run("fpi", **options).metrics == jsq.metrics
    assert run("lookahead", **options).minus(jsq, "mean_response_time").interval[1] < -0.02


def test_a_setup_makes_ps_sensitive_but_not_lcfs():
    def gap(discipline, delay):
        steady, varied = (
            run(discipline=discipline, load=0.5, setup_delays=delay, service=service)
            for service in ("deterministic", "exponential")
        )
        return steady.minus(varied, "mean_response_time").value

    gaps = [gap("ps", 0), gap("lcfs", 2), gap("ps", 2)]
    assert gaps == pytest.approx([0, 0, 0.5 * 1.5], abs=0.06)


def test_the_best_mix_agrees_with_the_formulas():
    options = {"load": 0.3, "setup_delays": "0.2,6,0.3", "power_weight": 1, "jobs": 50_000}
    best = run(switch_off="best", **options)
    exact = {
        mix.switch_off: run(switch_off=mix.switch_off, **options).exact_cost for mix in best.mixes
    }
    assert len(exact) == 8
    assert best.mixes[0].switch_off == min(exact, key=exact.get) == ("instant", "never", "instant")
    assert best.cost == run(switch_off="instant,never,instant", **options).cost
    assert len(run(switch_off="best", load=0.3, servers=8, setup_delays=1, jobs=200).mixes) == 9


@pytest.mark.slow
def test_intervals_cover_the_exact_mean():
    results = [run(load=0.5, jobs=20_000, seed=seed) for seed in range(150)]
    ranges, exact = [one.intervals.mean_response_time for one in results], 2.75
    assert 0.89 <= np.mean([low <= exact <= high for low, high in ranges]) <= 0.99


def test_precision_continues_the_same_run():
    result = run(load=0.5, jobs=5000, precision=0.01, percentiles=[50])
    low, high = result.intervals.mean_response_time
    assert result.jobs > 5000
    assert high - low <= 0.02 * result.metrics.mean_response_time
    assert near(result, 2.75)
    with pytest.raises(mf.ConvergenceError, match="would take over"):
        run(load=0.5, precision=1e-6)


def test_a_short_run_warns():
    with pytest.warns(mf.simulation.SimulationWarning, match="too short|unstable"):
        run(load=0.99, jobs=3000)


COMMAND = "dispatch --setup-delays 0,2 --discipline lcfs --dispatcher jsq --jobs 20000"


def test_the_command_prints_what_python_returns(cli):
    status, out, _ = cli(f"{COMMAND} --arrival-rate 1 --seed 3 --percentiles 95 --json")
    data = json.loads(out)
    assert status == 0
    assert data == run("jsq", load=0.5, jobs=20_000, seed=3, percentiles=[95]).to_dict()
    assert data["metrics"].keys() == data["intervals"].keys()
    summary = cli(f"{COMMAND} --load 0.5 --dispatcher random --switch-off best")[1]
    assert "(exactly 2)" in summary
    assert "Mixes, best first" in summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--arrival-rate 2", "arrival rate 2 is unstable"),
        ("--load 1", "load 1 is unstable"),
        ("", "Give an arrival rate or a load"),
        ("--load 0.5 --arrival-rate 1", "Give only one"),
        ("--load 0.5 --speeds 1,2,3", "setup delays lists 2 values, but speeds lists 3"),
        ("--load 0.5 --servers 4", "setup delays lists 2 values, but servers is 4"),
        ("--load 0.5 --setup-delays 0,x", "setup delay 'x' is not a number"),
        ("--load 0.5 --speeds 0", "speed 0 is out of range"),
        ("--load 0.5 --dispatcher lookahed", "Did you mean 'lookahead'?"),
        ("--load 0.5 --service weibul:cv=2", "Did you mean 'weibull'?"),
        ("--load 0.5 --switch-off best,never", "Give it alone"),
        ("--load 0.5 --switch-off best --setup-delays 1,2,3,4,5,6,7,8,9", "over 256 mixes"),
        ("--load 0.8 --speeds 1,3 --dispatcher round-robin", "round-robin is unstable"),
        ("--load 0.5 --discipline ps --dispatcher fpi", "no value function is known for ps"),
        ("--load 0.5 --discipline ps --dispatcher sita-opt", "none is known for ps"),
        ("--load 0.5 --discipline ps --dispatcher lookahead --service deterministic", "cover ps"),
        ("--load 0.5 --dispatcher lookahead --setup-shape exponential", "cover setup shape"),
        (
            "--load 0.5 --discipline fcfs --service bounded-pareto:shape=1.5,high=inf",
            "infinite variance",
        ),
    ],
)
def test_bad_input(cli, options, message):
    status, out, errors = cli(f"{COMMAND} {options}")
    assert (status, out) == (2, "")
    assert message in errors
