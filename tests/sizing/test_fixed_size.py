"""A fixed size, against textbook formulas and the cluster simulator."""

import dataclasses
import doctest
import json
import math

import numpy as np
import pytest
from scipy import integrate, stats

import mdpfarm as mf
from mdpfarm._planning import as_target
from mdpfarm._simulation import Cluster
from mdpfarm._sizing import _capacity, _size
from mdpfarm._sizing._capacity import Service

WEB = {"arrival_rate": 40, "service_time": 0.5, "setup_time": 120, "target": "p95=2"}


def late_share(slots, load, time):
    """In an M/M/c queue with mean service 1, from the Poisson law and a numerical convolution."""
    top = stats.poisson.pmf(slots, load) * slots / (slots - load)
    waits, spare = top / (top + stats.poisson.cdf(slots - 1, load)), slots - load
    added = integrate.quad(lambda s: math.exp(-s - spare * (time - s)), 0, time)[0]
    return math.exp(-time) + waits * added


def simulated(found, servers, rate, jobs=400_000):
    """The target's statistic and its interval, from the cluster simulator on another seed."""
    farm = dataclasses.replace(found.farm, servers=servers, arrival_rate=rate)
    share = found.target.percentile
    run = mf.simulate(
        farm,
        f"static:servers={servers}",
        routing=found.routing,
        service=found.service,
        percentiles=[share] if share else [],
        jobs=jobs,
        seed=77,
    )
    if share:
        return run.metrics.percentiles[share], run.intervals.percentiles[share]
    return run.metrics.mean_response_time, run.intervals.mean_response_time


@pytest.mark.parametrize(("rate", "slots"), [(0.3, 1), (40, 1), (40, 4), (10_000, 8)])
def test_a_shared_queue_gets_the_least_size_that_erlang_c_allows(rate, slots):
    found = mf.size(**WEB | {"arrival_rate": rate}, slots=slots, routing="queue")
    total, load = found.servers * slots, rate * 0.5
    assert not found.simulated
    assert late_share(total, 1.2 * load, 4) <= 0.05
    assert total - slots <= 1.2 * load or late_share(total - slots, 1.2 * load, 4) > 0.05
    assert late_share(total, load, found.response_time / 0.5) == pytest.approx(0.05, rel=1e-6)
    most = found.highest_rate * 0.5
    assert late_share(total, most, 4) <= 0.05
    assert total <= 1.005 * most or late_share(total, 1.005 * most, 4) > 0.05


def test_random_routing_makes_each_server_a_queue_of_its_own():
    found = mf.size(**WEB, routing="random", headroom=0)
    assert found.servers == math.ceil(40 / (2 - math.log(20) / 2)) == 80
    assert found.response_time == pytest.approx(math.log(20) / (2 - 40 / 80))
    assert found.one_fewer == pytest.approx(math.log(20) / (2 - 40 / 79))
    assert mf.size(**WEB, routing="queue", headroom=0).random_servers == 80


@pytest.mark.slow_cases("options[0-36]")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"slots": 4, "service": "lognormal:cv=2", "target": "p99=6"},
        {"service": "deterministic", "target": "p95=0.7"},
        {"routing": "round-robin", "target": "mean=0.8"},
        {"routing": "random", "slots": 3, "service": "erlang:k=3", "target": "p90=1.2"},
        {"routing": "random", "service": "weibull:cv=1.5", "target": "mean=1.5"},
        {"routing": "queue", "service": "hyperexponential:cv=2", "target": "p95=3"},
    ],
)
def test_the_cluster_simulator_confirms_a_size(options):
    found = mf.size(**WEB | options)
    limit = found.target.seconds
    assert found.response_time == pytest.approx(simulated(found, found.servers, 40)[0], rel=0.03)
    assert found.highest_rate >= 48
    assert simulated(found, found.servers, found.highest_rate)[1][0] <= limit
    smaller = math.floor(0.95 * found.servers - 0.5)  # It isn't wasteful either.
    assert smaller * found.farm.slots <= 24 or simulated(found, smaller, 48)[0] > limit


@pytest.mark.slow
def test_a_size_found_on_a_smaller_pool_holds_on_the_whole():
    found = mf.size(**WEB | {"arrival_rate": 6000, "target": "p95=1.6"}, slots=8, headroom=0)
    assert found.servers * 8 > 3 * _capacity._MOST_SLOTS
    assert simulated(found, found.servers, 6000, jobs=1_000_000)[0] <= 1.6
    assert found.servers <= 1.06 * 3000 / 8


@pytest.mark.parametrize(("replicas", "slots"), [(1, 1), (1, 5), (7, 1), (4, 3)])
def test_the_kernel_gives_each_request_the_wait_that_a_plain_count_gives(replicas, slots):
    rng = np.random.default_rng(3)
    times = np.cumsum(rng.exponential(1 / (0.95 * replicas * slots), 1500))
    works, waits = rng.lognormal(-0.5, 1, 1500), np.zeros(1500)
    state = np.zeros((3, replicas), np.int64), np.zeros(1500, np.int64)
    _capacity.serve(times, works, slots, *state, waits)
    ends, turn, expected = [[] for _ in range(replicas)], 0, []
    for now, work in zip(times, works, strict=True):
        ends = [sorted(end for end in own if end > now) for own in ends]
        place = min(range(replicas), key=lambda k: (len(ends[k]), (k - turn) % replicas))
        start = ends[place][-slots] if len(ends[place]) >= slots else now
        ends[place].append(start + work)
        turn = place + 1
        expected.append(start - now)
    assert max(expected) > 1
    assert waits == pytest.approx(expected)


@pytest.mark.slow
def test_a_close_call_is_never_passed_on_a_lucky_seed():
    """One Erlang phase is the exponential law, but is simulated. The exact answer is a miss."""
    exact = math.log(20) / (1 - 0.8)
    service = Service(mf.times.Erlang(mean=1, k=1), as_target(f"p95={0.998 * exact}"))
    for seed in range(8):
        capacity = _capacity.Capacity(service, 1, Cluster("queue"), seed)
        assert not capacity.meets(1, 0.8)
        assert capacity.meets(1, 0.77)


def test_a_queue_too_full_to_settle_in_a_run_is_not_passed():
    """At 99.99% busy the true mean is 10,000, which a run of our length never sees."""
    service = Service(mf.times.Erlang(mean=1, k=1), as_target("p50=5000"))
    assert not _capacity.Capacity(service, 1, Cluster("queue"), 0).meets(1, 0.9999)


def test_costs_and_the_results_forms():
    found = mf.size(**WEB, price=0.4, routing="queue")
    assert found.cost == pytest.approx({"hour": 10.4, "day": 249.6, "month": 7592})
    assert (found.saving, found.fixed_cost) == (0, found.cost)
    assert found.to_frame().to_dict("list") == {"start": [0], "servers": [26]}
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["policy"] == "static:servers=26"
    assert mf.size(**WEB, routing="queue").cost is None
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.servers = 1


def test_the_docstrings_example():
    assert doctest.testmod(_size) == (0, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "p95=1"}, r"^service times were assumed.*1\.498 s.*--service deterministic"),
        ({"target": "p95=1", "service": "exponential"}, r"^service alone.*Speed up"),
        ({"target": "p95=0.4"}, r"^service alone.*Speed up"),
        ({"target": "mean=0.5"}, "no time to wait"),
        ({"target": "p99.9999=20"}, "too little room"),
        ({"target": "soon"}, "can't be read"),
        ({"max_servers": 20}, "needs 27 servers.*speed up"),
        ({"max_servers": 25}, "needs 27 servers.*lower --headroom"),
        ({"arrival_rate": None}, "no traffic"),
        ({"arrival_rate": 0}, "arrival rate 0"),
        ({"arrival_rate": 1e300}, "Check the units"),
        ({"arrival_rate": 1e7, "routing": "queue"}, "over 1,000,000 servers"),
        ({"service_time": None}, "no service time"),
        ({"service_time": 1e-200}, "service time 1e-200"),
        ({"service": "lognormal:cv=50", "target": "p95=9"}, "vary too widely"),
        ({"setup_time": -1}, "setup time -1"),
        ({"headroom": 20}, "as in 0.2"),
        ({"price": math.nan}, "price nan"),
        ({"price": 1e308}, "price 1e"),
        ({"slots": 0}, "slots 0"),
        ({"routing": "randm"}, "Did you mean 'random'"),
        ({"load_curve": [1, 2]}, "no step"),
        ({"load_step": 60}, "no curve"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.size(**WEB | options)


@pytest.mark.slow
def test_a_law_that_contradicts_the_service_time_or_varies_widely_is_warned_of():
    found = mf.size(**WEB | {"target": "p90=3"}, service="lognormal:mean=0.25,cv=4")
    assert "used in place of the service time 0.5" in found.warnings[0]
    assert "very long values" in found.warnings[1]
