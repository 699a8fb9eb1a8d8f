"""Two choices, several proxies, slowdown and waits, against closed forms and a plain model."""

import math

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._planning import Scenario, as_target
from mdpfarm._simulation import ARRIVED, RESPONSE, ROUTINGS, WAITED, Cluster
from mdpfarm.policies import HPA, AlwaysOn

WEB = {"arrival_rate": 40, "service_time": 0.5, "target": "p95=2"}
CALLS = {"arrival_rate": "200/h", "service_time": "3m", "routing": "queue", "headroom": 0}


def run(servers, rate, slots=1, jobs=300_000, policy="always-on", **options):
    farm = mf.Farm(servers=servers, slots=slots, arrival_rate=rate, setup_time=1)
    return mf.simulate(farm, policy, jobs=jobs, seed=3, **options)


def birth_death_response(rate, slots, slowdown):
    serving = np.minimum(np.arange(1, 3000), slots)
    weights = np.append(1, np.cumprod(rate * (1 + slowdown * (serving - 1)) / serving))
    return weights @ np.arange(3000) / weights.sum() / rate


@pytest.mark.parametrize("load", [0.5, 0.8])
def test_two_choices_reach_mitzenmachers_limit(load):
    limit = sum(load ** (2**i - 2) for i in range(1, 12))
    found = run(500, 500 * load, jobs=600_000, routing="two-choices")
    assert found.metrics.mean_response_time == pytest.approx(limit, rel=0.015)


@pytest.mark.parametrize(("rate", "slots", "slowdown"), [(2, 8, 0.2), (1, 3, 0.5), (0.4, 2, 2)])
def test_a_server_that_slows_down_is_a_birth_death_chain(rate, slots, slowdown):
    expected = birth_death_response(rate, slots, slowdown)
    alone = run(1, rate, slots, slowdown=slowdown)
    many = run(30, 30 * rate, slots, slowdown=slowdown, routing="random")
    for found in alone, many:
        assert found.metrics.mean_response_time == pytest.approx(expected, rel=0.025)


@pytest.mark.parametrize("law", ["deterministic", "lognormal:cv=1.5"])
def test_slowdown_1_is_processor_sharing_whatever_the_service_times(law):
    found = run(1, 0.6, slots=500, slowdown=1, service=law)
    assert found.metrics.mean_response_time == pytest.approx(1 / 0.4, rel=0.03)


def stepwise(arrivals, works, slots, slowdown):
    """One replica's responses and waits, by taking the work done off each request in service."""
    left, held, now, coming = works.copy(), [], 0.0, 0
    starts, ends = np.full((2, len(works)), np.inf)
    while coming < len(works) or held:
        serving = held[:slots]
        starts[serving] = np.minimum(starts[serving], now)
        pace = 1 + slowdown * max(len(serving) - 1, 0)
        first = min(serving, key=left.__getitem__, default=None)
        leaves = math.inf if first is None else now + left[first] * pace
        then = min(leaves, arrivals[coming] if coming < len(works) else math.inf)
        left[serving] -= (then - now) / pace
        now = then
        if then == leaves:
            ends[first] = now
            held.remove(first)
        else:
            held.append(coming)
            coming += 1
    return ends - arrivals, starts - arrivals


@pytest.mark.parametrize(("slots", "slowdown"), [(1, 0), (3, 0), (3, 0.4), (40, 0.1)])
def test_every_response_and_wait_matches_a_stepwise_model(slots, slowdown):
    rng, cluster = np.random.default_rng(0), Cluster("round-robin", slowdown=slowdown, waits=True)
    arrivals = rng.exponential(1 / (2.1 * cluster.throughput(slots)), 1500).cumsum()
    works, law = rng.exponential(1, 1500), mf.times.Deterministic(mean=1)
    farm = mf.Farm(servers=2, slots=slots, arrival_rate=0.1, setup_time=1)
    scenario = Scenario(arrivals, works, law, None, 0, arrivals[-1], cluster=cluster)
    rows = scenario.run(farm, AlwaysOn(), 0).departures
    rows = rows[np.argsort(rows[:, ARRIVED])]
    for turn in 0, 1:
        responses, waits = stepwise(arrivals[turn::2], works[turn::2], slots, slowdown)
        assert waits.max() > 0
        assert rows[turn::2, RESPONSE] == pytest.approx(responses, abs=1e-7)
        assert rows[turn::2, WAITED] == pytest.approx(waits, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "measured"),
    [({"proxies": 2}, 2.22), ({"proxies": 3}, 2.6), ({"routing": "two-choices"}, 3.06)],
)
def test_27_servers_miss_the_target_as_they_do_behind_real_proxies(options, measured):
    """`measured` is the p95 of a real pool, at the README's rate with its headroom."""
    found = run(27, 24, percentiles=[95], **options)
    assert 0.5 * found.metrics.percentiles[95] == pytest.approx(measured, rel=0.1)
    assert found.metrics.percentiles[95] > 4


@pytest.mark.parametrize("routing", ["least-requests", "two-choices", "round-robin"])
def test_with_very_many_proxies_a_routing_is_nearly_random(routing):
    found = run(10, 5, routing=routing, proxies=1000)
    assert found.metrics.mean_response_time == pytest.approx(1 / (1 - 0.5), rel=0.03)


@pytest.mark.parametrize("routing", ROUTINGS)
def test_what_proxies_see_adds_up_while_replicas_come_and_go(routing):
    rng, cluster = np.random.default_rng(1), Cluster(routing, proxies=3, slowdown=0.3)
    arrivals, law = np.sort(rng.beta(2, 2, 4000)) * 3000, mf.times.Deterministic(mean=10)
    farm = mf.Farm(servers=20, slots=2, arrival_rate=1, setup_time=10)
    scenario = Scenario(arrivals, rng.exponential(5, 4000), law, None, 0, 3000, cluster=cluster)
    simulator = scenario._simulator(farm, HPA(down_window=0))
    done, sums, sizes = 0, np.zeros(16), set()
    while done < 4000:
        coming = scenario.arrivals[done : done + 20], scenario.works[done : done + 20]
        done += simulator.advance(*coming, sums[:10], np.empty(0), np.empty((3, 0), np.int64))[0]
        fleet = simulator._site.fleet
        sizes.add(on := fleet.counts[0])
        if cluster.views > 1:
            assert (fleet.seen[:, :on].sum(axis=0) == fleet.loads[:on]).all()
            assert fleet.seen[:, :on].min() >= 0
    assert len(sizes) > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proxies": 0}, "proxies 0 is out of range"),
        ({"proxies": 1001}, "proxies 1001 is out of range"),
        ({"slowdown": -1}, "slowdown -1 is out of range"),
        ({"slowdown": 101}, "slowdown 101 is out of range"),
        ({"slowdown": 1}, "without bound on 2. Use at least 4 servers"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mf.InputError, match=message):
        run(2, 3, slots=4, **options)


@pytest.mark.parametrize("options", [{"slowdown": 1}, {"proxies": 2, "routing": "random"}])
def test_an_option_with_no_effect_is_named(options):
    with pytest.warns(mf.InputWarning, match=f"{next(iter(options))} has no effect"):
        mf.size(**WEB | {"routing": "queue"} | options)


def test_a_call_centre_needs_14_agents():
    found = mf.size(**CALLS, target="wait:p80=20s")
    assert (found.servers, found.simulated, str(found.target)) == (14, False, "wait:p80=20")
    terms = [10**k / math.factorial(k) for k in range(14)]
    queued = terms[13] * 13 / 3
    waits = queued / (sum(terms[:13]) + queued)
    assert waits * math.exp(-3 * found.one_fewer / 180) == pytest.approx(0.2)
    assert mf.size(**CALLS, target="wait:mean=20s").response_time == pytest.approx(waits * 60)
    assert not any("Cold start" in line for line in found.verdict)


@pytest.mark.parametrize("target", ["wait:p90=60s", "wait:mean=20s"])
def test_simulated_waits_agree_with_erlang(target):
    exact = mf.size(**CALLS, target=target)
    found = mf.size(**CALLS, target=target, service="erlang:k=1")
    assert (found.servers, found.simulated) == (exact.servers, True)
    assert found.response_time == pytest.approx(exact.response_time, rel=0.06)


def test_a_timetable_still_needs_the_setup_time():
    with pytest.raises(mf.InputError, match="Give --setup-time"):
        mf.size(load_curve=[1, 2], load_step=60, service_time=1, target="p95=5")


@pytest.mark.parametrize("target", ["mean=2.2", "wait:mean=0.06"])
def test_size_with_slowdown_is_the_least_that_the_birth_death_chain_allows(target):
    def statistic(servers):
        rate = 10 / servers
        serving = np.minimum(np.arange(1, 3000), 4)
        weights = np.append(1, np.cumprod(rate * (1 + 0.5 * (serving - 1)) / serving))
        jobs = np.maximum(np.arange(3000) - 4 * as_target(target).waiting, 0)
        return weights @ jobs / weights.sum() / rate

    options = {"slots": 4, "slowdown": 0.5, "routing": "random", "headroom": 0}
    found = mf.size(arrival_rate=10, service_time=1, target=target, **options)
    assert statistic(found.servers) <= found.target.seconds < 1.1 * statistic(found.servers - 1)
    assert found.response_time == pytest.approx(statistic(found.servers), rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"proxies": 2},
        pytest.param({"routing": "two-choices"}, marks=pytest.mark.slow),
        pytest.param({"routing": "round-robin", "proxies": 4}, marks=pytest.mark.slow),
    ],
)
def test_size_agrees_with_simulate(options):
    servers = mf.size(**WEB, **options).servers
    met, missed = (run(n, 24, percentiles=[95], **options) for n in (servers, int(0.92 * servers)))
    assert servers > 27
    assert met.metrics.percentiles[95] < 4.03
    assert missed.metrics.percentiles[95] > 4


def test_a_plan_holds_waits_to_the_target_and_still_reports_responses():
    trace = mf.traces.synthetic(duration=6000, arrival_rate=1, service_time=10, seed=1)
    options = {"servers": 30, "setup_time": 5, "routing": "queue", "trials": 2}
    found = mf.planning.plan(trace, target="wait:p80=1", **options)
    static = found["static"].held_out
    assert 14 <= static.mean_servers <= 18  # Erlang's C formula asks for 14, with no margin.
    assert static.value <= 1
    assert static.mean_response_time == pytest.approx(10, rel=0.1)
