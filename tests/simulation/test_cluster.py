"""The cluster's loop against the model's loop, queueing formulas, and a SimPy model."""

import random

import numpy as np
import pytest
import simpy

import mdpfarm as mf
from mdpfarm._autoscalers import decide
from mdpfarm._autoscalers._scalers import (
    ARRIVALS,
    DUE,
    JOB_TIME,
    REPLICAS,
    Start,
    scaler_for,
)
from mdpfarm._catalogue import fitting_policy
from mdpfarm._planning._replay import replay_of, scenario_for
from mdpfarm._simulation import Cluster, time_law
from mdpfarm.planning import replay
from mdpfarm.policies import HPA, KEDA, KPA
from mdpfarm.traces import Trace, synthetic

SETUP = 20.5
BURSTS = mf.MarkovModulated.two_phase(low=0.005, high=1.5, low_time=150, high_time=100)
DRAWN = synthetic(duration=6000, arrivals=BURSTS, seed=1)
TRACE = Trace(times=DRAWN.times, service_times=np.random.default_rng(1).exponential(5, len(DRAWN)))
SCALERS = [
    HPA(down_window=0, target=1.5),
    KEDA(cooldown=20, polling_interval=7, down_window=10),
    KPA(stable_window=10, zero_grace=0),
]


def farm_of(servers=12, slots=2, **others):
    return mf.Farm(servers=servers, slots=slots, arrival_rate=1, setup_rate=1 / SETUP, **others)


def scenario_of(cluster, setup="deterministic"):
    law = time_law("setup", setup, SETUP)
    return scenario_for(TRACE, None, law, setup, 0)._replace(cluster=cluster)


@pytest.mark.parametrize("setup", ["deterministic", "exponential", "lognormal:cv=1"])
@pytest.mark.parametrize(
    "farm", [farm_of(), farm_of(40, 1), farm_of(cancel=False), farm_of(max_starting=2)]
)
@pytest.mark.parametrize(
    "policy",
    [
        *SCALERS,
        "static:servers=4",
        "setup",
        "one-at-a-time",
        "bulk:static=0,k=9",
        "staggered:static=1,k=3",
        "reserve:static=2,upper=14,lower=11,block=5",
        "delayed-off:delay=9",
    ],
    ids=str,
)
def test_with_its_effects_off_a_cluster_is_the_models_farm(policy, farm, setup):
    policy = fitting_policy(farm, policy)
    model, plain = (
        replay_of(
            scenario_of(cluster, setup).run(farm, policy, 100, timeline=True),
            100,
        )
        for cluster in (None, Cluster("queue", 0.0, drain=False))
    )
    assert plain.response_times == pytest.approx(model.response_times, abs=1e-8)
    assert plain.server_seconds == pytest.approx(model.server_seconds, rel=1e-8)
    assert plain.starts == model.starts
    assert np.allclose(plain.timeline.servers_on, model.timeline.servers_on)


class Peer:
    """A cluster as SimPy processes. It shares only the autoscaler's formulas with the package."""

    def __init__(self, policy, trace, farm, routing, delay, seed=0):
        self.env, self.farm, self.routing, self.delay = simpy.Environment(), farm, routing, delay
        self.knative = self.activator = isinstance(policy, KPA)
        self.scaler = scaler_for(
            policy, farm.servers, farm.slots, Start(farm.servers, delay + 1e-6)
        )
        self.times, self.works, self.end = trace.times, trace.service_times, trace.times[-1]
        self.left, self.luck = np.full(len(trace), np.inf), random.Random(seed)
        self.ready, self.starting, self.held, self.modes = [], [], [], set()
        self.turn = self.paid = self.starts = self.cancelled = 0
        for _ in range(farm.servers):
            self.env.process(self.pod(0))
        self.env.process(self.autoscale())
        self.env.process(self.arrive())
        self.env.run(self.end + 2000)
        self.responses = self.left - self.times

    def pod(self, setup):
        env, born = self.env, self.env.now
        pod = simpy.Resource(env, self.farm.slots)
        pod.removed, pod.requests = env.event(), []
        self.paid += max(self.end - born, 0)
        if setup:
            self.starting.append(pod)
            yield env.timeout(setup) | pod.removed
        if not pod.removed.triggered:
            if setup:
                self.starting.remove(pod)
                self.starts += env.now <= self.end
            self.ready.append(pod)
            if not self.one_queue:
                yield env.timeout(0)
            self.dispatch()
            yield pod.removed
            yield env.all_of([*pod.requests, env.timeout(30 * self.knative)])
        self.paid -= max(self.end - env.now, 0)

    @property
    def one_queue(self):
        return self.activator or self.routing == "queue"

    def dispatch(self):
        while self.held and self.ready:
            turn = self.turn if self.turn < len(self.ready) else 0
            pods = self.ready[turn:] + self.ready[:turn]
            if self.one_queue or self.routing == "least-requests":
                pod = min(pods, key=lambda one: len(one.requests))
            else:
                pod = self.luck.choice(pods) if self.routing == "random" else pods[0]
            if self.one_queue and len(pod.requests) >= self.farm.slots:
                return
            self.turn = self.ready.index(pod) + 1
            pod.requests.append(self.env.process(self.request(self.held.pop(0), pod)))

    def request(self, number, pod):
        with pod.request() as slot:
            yield slot
            yield self.env.timeout(self.works[number])
        self.left[number] = self.env.now
        pod.requests.remove(self.env.active_process)
        self.dispatch()

    def arrive(self):
        for number, time in enumerate(self.times):
            yield self.env.timeout(max(time - self.env.now, 0))
            self.held.append(number)
            if self.knative and not self.scaler.memory[REPLICAS]:
                self.scale(1)
            self.dispatch()

    def scale(self, wanted):
        self.scaler.memory[REPLICAS] = wanted
        for _ in range(wanted - len(self.ready) - len(self.starting)):
            self.env.process(self.pod(SETUP))
        while len(self.ready) + len(self.starting) > wanted:
            self.cancelled += bool(self.starting) and self.env.now <= self.end
            (self.starting or self.ready).pop().removed.succeed()

    def in_flight(self, time):
        return int(((self.times < time) & (time < self.left)).sum())

    def job_time(self, time):
        return (np.minimum(self.left, time) - self.times).clip(0).sum()

    def autoscale(self):
        memory = self.scaler.memory
        while True:
            yield self.env.timeout(memory[DUE] - self.env.now)
            now, then = self.env.now, self.env.now - self.delay
            memory[JOB_TIME], memory[ARRIVALS] = self.job_time(then), (self.times < then).sum()
            wanted = decide(self.scaler, self.in_flight(then), len(self.ready))
            if self.knative:  # Its panic window is 1 s, read as half of the last 2 s.
                lately = (self.job_time(then) - self.job_time(then - 2)) / 2
                self.activator = len(self.ready) * self.farm.slots - lately - 211 < 0
                self.modes.add(self.activator)
                wanted = max(wanted, min(self.in_flight(now), 1))
            self.scale(wanted)
            self.dispatch()


def assert_same(found, peer):
    assert found.response_times == pytest.approx(peer.responses, abs=1e-6)
    assert found.server_seconds == pytest.approx(peer.paid, rel=1e-7)
    assert (found.starts, found.cancelled) == (peer.starts, peer.cancelled)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("routing", "delay"), [("queue", 40), ("least-requests", None), ("round-robin", 3.3)]
)
@pytest.mark.parametrize("policy", SCALERS, ids=str)
def test_every_request_fares_as_in_simpy(policy, routing, delay):
    usual = 2 if isinstance(policy, KPA) else 15
    peer = Peer(policy, TRACE, farm_of(), routing, delay or usual)
    assert peer.starts > 30
    assert peer.cancelled
    assert_same(replay(farm_of(), policy, TRACE, routing=routing, metric_delay=delay), peer)


def test_knatives_activator_leaves_the_path_of_a_farm_with_slots_to_spare():
    bursts = mf.MarkovModulated.two_phase(low=1, high=40, low_time=60, high_time=30)
    times = synthetic(duration=400, arrivals=bursts, seed=2).times
    trace = Trace(times=times, service_times=np.random.default_rng(2).exponential(8, len(times)))
    farm, policy = farm_of(70, 4), KPA(stable_window=10, utilization=10, down_delay=20)
    peer = Peer(policy, trace, farm, "round-robin", 2)
    assert peer.modes == {True, False}
    assert_same(replay(farm, policy, trace, routing="round-robin"), peer)
    assert not np.allclose(
        replay(farm, policy, trace, routing="queue").response_times, peer.responses
    )


@pytest.mark.slow
def test_random_routing_agrees_with_simpy_on_average():
    policy, seeds = HPA(target=1.2, down_window=60), range(12)
    ours = [replay(farm_of(), policy, TRACE, routing="random", seed=seed) for seed in seeds]
    theirs = [Peer(policy, TRACE, farm_of(), "random", 15, seed) for seed in seeds]
    one = np.array([(run.mean_response_time, run.server_seconds) for run in ours])
    other = np.array([(run.responses.mean(), run.paid) for run in theirs])
    error = np.sqrt((one.var(0, ddof=1) + other.var(0, ddof=1)) / len(seeds))
    assert (abs(one.mean(0) - other.mean(0)) < 3 * error).all()
    assert (error < 0.03 * one.mean(0)).all()


@pytest.mark.parametrize(
    ("routing", "response"),
    # M/M/2; two M/M/1; and two E2/M/1, whose root s of s = (1 / (2 - s))^2 gives 1 / (1 - s).
    [("queue", 4 / 3), ("random", 2), ("round-robin", (1 + 5**0.5) / 2)],
)
def test_two_static_servers_match_queueing_formulas(routing, response):
    farm = mf.Farm(servers=2, arrival_rate=1, setup_rate=1)
    run = mf.simulate(farm, "always-on", routing=routing)
    assert run.metrics.mean_response_time == pytest.approx(response, rel=0.012)
    assert (run.metrics.mean_busy, run.metrics.mean_idle) == pytest.approx((1, 1), rel=0.01)
    assert run.to_dict()["routing"] == routing


def test_a_shift_moves_the_ticks_and_a_stretch_moves_the_clock():
    scenario, policy = scenario_of(Cluster(metric_delay=0.0)), HPA(down_window=30)
    later = scenario._replace(arrivals=scenario.arrivals + 4, end=scenario.end + 4)
    shifted = scenario.shifted(4).run(farm_of(), policy, 100)
    moved = later.run(farm_of(), policy, 104)
    assert shifted.responses(100) == pytest.approx(moved.responses(104))
    assert shifted.server_seconds == pytest.approx(moved.server_seconds)
    assert shifted.server_seconds != scenario.run(farm_of(), policy, 100).server_seconds
    part, inside = (
        scenario.stretch(1000, 3000),
        (scenario.arrivals > 1000) & (scenario.arrivals <= 3000),
    )
    assert (part.clock, part.end) == (1000, 2000)
    assert part.arrivals + 1000 == pytest.approx(scenario.arrivals[inside])
    assert np.array_equal(part.works, scenario.works[inside])


@pytest.mark.parametrize(
    ("farm", "policy", "options", "message"),
    [
        (farm_of(), "hpa", {"routing": "fastest"}, "fastest"),
        (farm_of(), "hpa", {"metric_delay": -1}, "metric delay"),
        (farm_of(), "hpa", {"metric_delay": 1e9}, "out of range"),
        (farm_of(), "setup", {"metric_delay": 5}, "no effect"),
        (farm_of(tick=SETUP), "setup", {"routing": "random"}, "--routing .* a tick"),
        (farm_of(4, 1, cancel=False), "optimal", {"routing": "random"}, "a table"),
        (farm_of(4, 1), "sleep:sleepers=2,wake-rate=1", {"routing": "queue"}, "sleep family"),
    ],
)
def test_what_a_cluster_cannot_run_is_refused_by_name(farm, policy, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.simulate(farm, policy, jobs=100, **options)


def test_the_command_names_the_cluster_and_each_autoscalers_delay(cli):
    farm = "--servers 4 --arrival-rate 1 --setup-time 5 --jobs 5000"
    status, out, _ = cli(f"simulate {farm} --policy hpa --policy knative --routing round-robin")
    assert status == 0
    assert "round-robin routing; metrics are 15 s old for hpa, 2 s old for knative" in out
    assert "cluster" not in cli(f"simulate {farm} --policy hpa")[1]


def test_a_replay_refuses_a_table_in_a_cluster():
    farm = farm_of(4, 1, cancel=False)
    with pytest.raises(mf.InputError, match="a table"):
        replay(farm, mf.solve(farm).policy, TRACE, routing="queue")
