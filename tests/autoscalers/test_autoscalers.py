"""The autoscalers against their projects' documented examples, and against a plain simulation."""

import numpy as np
import pytest
import yaml

import mdpfarm as mf
from mdpfarm._autoscalers._decide import decide
from mdpfarm._autoscalers._scalers import DUE, JOB_TIME, REPLICAS, Start, scaler_for
from mdpfarm.planning import manifest, replay
from mdpfarm.policies import HPA, KEDA, KPA


def course(policy, start, jobs, seconds, *, servers=200, slots=1, ready=None):
    """By tick, the replicas under `jobs` in flight: a number, or a function of the time."""
    scaler, seen, before = scaler_for(policy, servers, slots, Start(start)), {}, 0
    while (now := scaler.memory[DUE]) <= seconds:
        level = jobs(now) if callable(jobs) else jobs
        scaler.memory[JOB_TIME] += level * (now - before)
        on = int(scaler.memory[REPLICAS]) if ready is None else ready
        seen[int(now)], before = decide(scaler, level, on), now
    return seen


def changes(seen):
    times = list(seen)
    return {
        now: seen[now] for k, now in enumerate(times) if not k or seen[now] != seen[times[k - 1]]
    }


def test_hpa_doubles_and_halves_with_the_metric():
    assert course(HPA(target=100), 4, 4 * 200, 15) == {15: 8}
    assert course(HPA(target=100, down_window=0), 4, 4 * 50, 15) == {15: 2}


def test_hpa_ignores_changes_within_its_tolerance():
    for tolerance, inside in (0.1, 110), (0.05, 105):
        policy = HPA(target=100, tolerance=tolerance, down_window=0)
        assert course(policy, 20, 20 * inside, 15) == {15: 20}
        assert course(policy, 20, 20 * inside + 1, 15)[15] > 20
        assert course(policy, 20, 20 * (200 - inside), 15) == {15: 20}
        assert course(policy, 20, 20 * (200 - inside) - 1, 15)[15] < 20


def test_hpa_adds_four_pods_or_doubles_by_default():
    assert list(course(HPA(target=1), 1, 70, 90).values()) == [5, 10, 20, 40, 70, 70]


def test_hpa_scales_down_from_80_as_documented():
    policy = HPA(target=1, down_window=0, down_pods=4, down_percent=10, down_period=60)
    steps = changes(course(policy, 80, 10, 1200))
    assert list(steps.values()) == [72, 64, 57, 51, 45, 40, 36, 32, 28, 24, 20, 16, 12, 10]
    assert set(np.diff(list(steps))) == {60}


def test_hpa_counts_the_replicas_that_it_finds_as_a_recommendation():
    assert changes(course(HPA(target=1), 10, 2, 400)) == {15: 10, 315: 2}
    assert changes(course(HPA(target=1, up_window=60), 2, 6, 400)) == {15: 2, 75: 6}


def test_hpa_rounds_a_percentage_as_the_controllers_floats_do():
    assert course(HPA(target=1, up_pods=0, up_percent=10), 50, 200, 15) == {15: 56}
    assert course(HPA(target=1, up_pods=0, up_percent=10), 20, 200, 15) == {15: 22}
    assert course(HPA(target=1, down_window=0, down_percent=80), 50, 1, 15) == {15: 9}


def test_hpa_selects_the_smallest_change_or_none():
    rules = {"target": 1, "down_window": 0, "down_pods": 5, "down_percent": 10, "down_period": 60}
    steps = changes(course(HPA(**rules, down_select="Min"), 60, 1, 360))
    assert list(steps.values()) == [55, 50, 45, 40, 36, 32]
    assert changes(course(HPA(**rules, down_select="Disabled"), 60, 1, 360)) == {15: 60}


def test_the_stabilisation_window_is_a_rolling_maximum():
    def jobs(now):
        return {15: 10, 105: 7, 210: 4}.get(now, 2)

    # A cooldown would wait 300 s from each change, and then drop to 2.
    assert changes(course(HPA(target=1), 10, jobs, 900)) == {15: 10, 315: 7, 405: 4, 510: 2}
    rising = course(HPA(target=1, up_window=60), 2, lambda now: 2 if now < 30 else 6, 120)
    assert changes(rising) == {15: 2, 75: 6}


def test_kedas_activation_beats_its_threshold():
    policy = KEDA(target=10, activation=50)
    assert changes(course(policy, 4, 40, 900)) == {15: 4, 300: 0}
    assert changes(course(policy, 0, 50, 900)) == {15: 0}
    assert changes(course(KEDA(target=10, activation=50, min_replicas=1), 4, 40, 900)) == {15: 4}


def test_keda_leaves_zero_only_at_a_poll():
    assert changes(course(KEDA(target=10, polling_interval=50), 0, 30, 200)) == {
        15: 0,
        50: 1,
        60: 3,
    }


def test_kedas_cooldown_governs_only_the_step_to_zero():
    for cooldown in 120, 600:
        policy = KEDA(target=1, cooldown=cooldown, down_window=0)
        steps = changes(course(policy, 5, lambda now: 5 * (now <= 60), 900))
        assert steps == {15: 5, 75: 1, 60 + cooldown: 0}


def test_hpa_forgets_a_scale_event_that_a_later_one_overwrites():
    def after_two_rises(up_period):
        down = {"down_window": 0, "down_pods": 2, "down_percent": 0, "down_period": 120}
        policy = HPA(target=1, up_period=up_period, **down)
        return course(policy, 10, lambda now: {15: 14, 30: 18}.get(now, 1), 45)

    # The second rise overwrites the first, so the period seems to have begun at 14 and not 10.
    assert after_two_rises(15) == {15: 14, 30: 18, 45: 12}
    assert after_two_rises(30) == {15: 14, 30: 18, 45: 8}


def test_kpa_gives_five_pods_to_50_requests_at_a_target_of_10():
    assert set(course(KPA(utilization=100), 1, 50, 300, slots=10).values()) == {5}


def test_kpa_aims_at_7_of_10_slots():
    assert [course(KPA(), 1, jobs, 100, slots=10)[100] for jobs in (7, 8)] == [1, 2]


def test_kpa_panics_at_twice_the_target_and_holds_for_a_stable_window():
    def burst(level):
        jobs = lambda now: level if 100 < now <= 110 else 100  # noqa: E731
        return course(KPA(utilization=100), 10, jobs, 300, slots=10, ready=10)

    assert max(burst(190).values()) == 12  # 100 + 90 * 10 / 60 requests, over the stable window
    seen = burst(200)
    assert [seen[now] for now in (104, 106, 170, 172)] == [11, 20, 20, 10]


def test_kpa_at_most_halves_in_a_tick_and_keeps_the_last_pod_for_a_window():
    assert list(course(KPA(utilization=100), 16, 1, 10).values()) == [8, 4, 2, 1, 1]
    assert course(KPA(utilization=100, up_rate=2), 1, 50, 8) == {2: 2, 4: 4, 6: 8, 8: 16}
    for grace in 0, 30:
        seen = course(KPA(zero_grace=grace), 1, lambda now: int(now <= 100), 400, slots=10)
        assert changes(seen) == {2: 1, 160 + grace: 0}


def test_kpas_scale_down_delay():
    def fall(delay):
        policy = KPA(utilization=100, stable_window=6, down_delay=delay)
        seen = course(policy, 4, lambda now: 4 if now <= 100 else 3, 2000)
        return min(now for now in seen if seen[now] == 3)

    assert (fall(0), fall(900)) == (106, 104 + 900)


def plainly(policy, trace, servers, slots, setup):
    """Response times and server-seconds, from lists of jobs and in steps of 1/4 s."""
    scaler, step = scaler_for(policy, servers, slots, Start(servers)), 0.25
    coming = list(zip(trace.times.tolist(), trace.service_times.tolist(), strict=True))
    jobs, starting, responses, on, used, now = [], [], [], servers, 0.0, 0.0

    def resize(wanted):
        nonlocal on
        on = min(on, wanted)
        starting[:] = (starting + [now + setup] * servers)[: wanted - on]

    while coming or jobs:
        responses += [(arrived, now - arrived) for arrived, left in jobs if not left]
        jobs = [job for job in jobs if job[1]]
        if now == scaler.memory[DUE]:
            resize(decide(scaler, len(jobs), on))
        on, starting[:] = on + starting.count(now), [due for due in starting if due > now]
        if coming and coming[0][0] == now:
            jobs.append(list(coming.pop(0)))
            if isinstance(policy, KPA) and not scaler.memory[REPLICAS]:
                scaler.memory[REPLICAS] = 1
                resize(1)
        for job in jobs[: on * slots]:
            job[1] -= step
        scaler.memory[JOB_TIME] += step * len(jobs)
        used, now = used + step * (on + len(starting)) * bool(coming), now + step
    return [response for _, response in sorted(responses)], used


@pytest.mark.parametrize(
    "policy",
    [
        HPA(down_window=0, target=3),
        KEDA(cooldown=20, polling_interval=7, down_window=30),
        KPA(stable_window=10, zero_grace=0),
    ],
    ids=str,
)
def test_the_event_loop_matches_a_plain_simulation(policy):
    bursts = mf.MarkovModulated.two_phase(low=0.01, high=1.5, low_time=100, high_time=60)
    drawn = mf.traces.synthetic(duration=5000, arrivals=bursts, seed=1)
    times = np.unique(np.floor(4 * drawn.times)) / 4
    works = np.random.default_rng(1).integers(1, 30, len(times)) / 4
    trace = mf.traces.Trace(times=times, service_times=works)
    farm = mf.Farm(servers=8, slots=2, arrival_rate=1, setup_rate=1 / 16)
    found, (responses, used) = replay(farm, policy, trace), plainly(policy, trace, 8, 2, 16)
    assert found.starts > 30
    assert found.response_times.tolist() == responses
    assert found.server_seconds == used


def test_an_autoscaler_that_cant_move_simulates_as_the_static_farm():
    farm = mf.Farm(servers=6, arrival_rate=3, setup_rate=0.1)
    policies = ["static:servers=4", "hpa:min-replicas=4,target=1000"]
    static, pinned = mf.simulate_all(farm, policies, jobs=100_000)
    assert pinned.cost == pytest.approx(static.cost, rel=1e-9)


def test_random_setups_outlast_a_pool_of_draws():
    farm = mf.Farm(servers=10, arrival_rate=3, setup_rate=0.5)
    run = mf.simulate(farm, "knative:stable-window=6", setup="uniform", jobs=600_000)
    assert run.metrics.switch_rate * 200_000 > 30_000
    assert run.metrics.mean_jobs == pytest.approx(3 * run.metrics.mean_response_time, rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hpa:min-replicas=0", "Use 1 to"),
        ("hpa:down-window=3601", "Use 0 to 3,600"),
        ("keda:up-period=1801", "Use 1 to 1,800"),
        ("hpa:up-pods=0,up-percent=0", "no scaling policy"),
        ("hpa:up-select=most", "Choose from: max, min, disabled"),
        ("knative:stable-window=5", "Use 6 to 3,600"),
        ("knative:panic-threshold=100", "Use 110 to 1,000"),
        ("knative:utilization=101", "Use 1 to 100"),
        ("knative:min-replicas=7", "Keep at most 6"),
    ],
)
def test_settings_past_the_projects_limits(text, message):
    with pytest.raises(mf.InputError, match=message):
        mf.simulate(mf.Farm(servers=6, arrival_rate=3, setup_rate=0.1), text)


def test_what_an_autoscaler_cant_do():
    with pytest.raises(mf.InputError, match="Use simulate"):
        mf.evaluate(mf.Farm(servers=6, arrival_rate=3, setup_rate=0.1), "hpa")
    with pytest.raises(mf.SizeLimitError, match="in seconds"):
        mf.simulate(mf.Farm(servers=6, arrival_rate=1e-4, setup_rate=0.1), "hpa")


def test_manifests_hold_the_settings_under_their_projects_names():
    rules = {"target": 2.5, "up_pods": 0, "down_window": 60, "down_pods": 2, "down_select": "min"}
    hpa, keda, kpa = (
        yaml.safe_load(
            manifest(policy, servers=9, slots=4, name="no", in_flight_metric="haproxy_n")
        )
        for policy in (
            HPA(**rules),
            KEDA(**rules, cooldown=90),
            KPA(utilization=55, down_delay=120),
        )
    )
    everything = {"type": "Percent", "value": 100, "periodSeconds": 15}
    behavior = {
        "scaleUp": {
            "stabilizationWindowSeconds": 0,
            "selectPolicy": "Max",
            "policies": [everything],
        },
        "scaleDown": {
            "stabilizationWindowSeconds": 60,
            "selectPolicy": "Min",
            "policies": [{"type": "Pods", "value": 2, "periodSeconds": 15}, everything],
        },
    }
    assert {one["metadata"]["name"] for one in (hpa, keda, kpa)} == {"no"}
    assert (hpa["apiVersion"], hpa["kind"]) == ("autoscaling/v2", "HorizontalPodAutoscaler")
    spec = hpa["spec"]
    assert (spec["minReplicas"], spec["maxReplicas"], spec["behavior"]) == (1, 9, behavior)
    assert spec["metrics"][0]["external"]["target"] == {
        "type": "AverageValue",
        "averageValue": "2500m",
    }

    spec = keda["spec"]
    assert (spec["minReplicaCount"], spec["maxReplicaCount"], spec["cooldownPeriod"]) == (0, 9, 90)
    assert spec["advanced"]["horizontalPodAutoscalerConfig"]["behavior"] == behavior
    assert spec["triggers"][0]["metadata"]["threshold"] == "2.5"

    template = kpa["spec"]["template"]
    assert template["spec"]["containerConcurrency"] == 4
    annotations = template["metadata"]["annotations"]
    assert all(isinstance(value, str) for value in annotations.values())
    for key, value in ("target-utilization-percentage", "55"), ("scale-down-delay", "120s"):
        assert annotations[f"autoscaling.knative.dev/{key}"] == value

    assert "sync-period=5s" in manifest("hpa:sync-period=5", servers=3)
    with pytest.raises(mf.InputError, match="isn't a Kubernetes name"):
        manifest("hpa", servers=3, name="a\nb: c")
