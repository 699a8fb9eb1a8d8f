"""The KEDAs on the arrival rate and with a daily floor, and the manifests of every autoscaler."""

import numpy as np
import pytest
import yaml
from helpers import ROOT

import mdpfarm as mf
from mdpfarm._autoscalers._decide import decide
from mdpfarm._autoscalers._scalers import ARRIVALS, DUE, Start, scaler_for
from mdpfarm.planning import manifest
from mdpfarm.policies import KEDAForecast, KEDALearned, KEDASchedule, load, parse

FORECAST = KEDAForecast(service_time=6, window=120, trend=0.5, down_window=60)
SCHEDULE = KEDASchedule(floors=[1, 2, 6, 4], lead=75, target=5)
LEARNED = KEDALearned(service_time=6, loads=[0, 3], fewest=[1, 2], most=[2, 3], top=5)


def ticks(policy, start, count, *, rate=0, jobs=0, clock=0.0):
    scaler, replicas = scaler_for(policy, 100, 4, Start(start), clock), []
    for _ in range(count):
        scaler.memory[ARRIVALS] = rate * scaler.memory[DUE]
        replicas.append(decide(scaler, jobs, start))
    return replicas


def written(policy, **options):
    return yaml.safe_load(manifest(policy, servers=20, slots=4, **options))


def test_a_forecast_waits_for_two_samples_and_then_follows_its_formula():
    policy = KEDAForecast(service_time=6, down_window=0)
    assert ticks(policy, 30, 40, rate=6, jobs=48) == [30] + [11] * 39  # 36 + 6 slots
    assert ticks(policy, 30, 2, rate=6, jobs=88) == [30, 13]  # and 40 / 4 more


def test_a_forecast_passes_through_the_hpa():
    assert ticks(KEDAForecast(service_time=6), 10, 30, rate=6) == [10] * 30  # 10.5 is close enough
    assert ticks(KEDAForecast(service_time=6), 1, 4, rate=6) == [1, 5, 10, 10]
    assert ticks(KEDAForecast(service_time=6), 30, 21, rate=6)[-2:] == [30, 11]


def cron_floor(spec, second):
    """A cron trigger is active if its next end comes before its next start."""
    floor = spec["minReplicaCount"]
    for trigger in spec["triggers"][1:]:
        cron = trigger["metadata"]
        assert (trigger["type"], cron["timezone"]) == ("cron", "Etc/UTC")
        assert cron["start"] != cron["end"]
        start, end = (
            (60 * int(minute) + 3600 * int(hour) - second - 1) % 86_400
            for minute, hour, *_ in (cron["start"].split(), cron["end"].split())
        )
        floor = max(floor, int(cron["desiredReplicas"]) * (end < start))
    return floor


@pytest.mark.parametrize(("steps", "lead"), [(1, 0), (2, 43_200), (4, 0), (24, 75), (48, 4000)])
def test_the_cron_triggers_give_the_replays_floor_at_every_tick(steps, lead):
    floors = np.random.default_rng(steps).integers(0, 9, steps)
    policy = KEDASchedule(floors=floors, lead=lead, down_window=0, up_pods=9, tolerance=0)
    spec, times = written(policy)["spec"], range(50_015, 50_015 + 86_400, 15)
    replicas = ticks(policy, 1, len(times), clock=50_000.0)
    assert replicas == [cron_floor(spec, time) for time in times]
    assert len(spec["triggers"]) <= steps
    for ahead in 0, lead:
        assert (replicas >= floors[(np.array(times) + ahead) * steps // 86_400 % steps]).all()


def test_a_schedule_leads_a_rise_and_follows_the_larger_trigger():
    noon = 43_200.0
    assert ticks(SCHEDULE, 2, 3, clock=noon - 150) == [2, 6, 6]
    assert ticks(SCHEDULE, 6, 1, clock=noon, jobs=50) == [10]
    for floor, replicas in (22, 20), (23, 23):  # The tolerance applies to a cron trigger too.
        assert ticks(KEDASchedule(floors=[floor, 1]), 20, 1) == [replicas]


@pytest.mark.parametrize("policy", [FORECAST, SCHEDULE], ids=lambda policy: policy.family)
def test_policies_come_back_from_their_strings_and_files(policy, tmp_path):
    policy.save(tmp_path / "policy.toml")
    assert parse(str(policy)) == load(tmp_path / "policy.toml") == policy
    assert load(ROOT / f"tests/formats/policy-v1-{policy.family}.toml") == policy


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("keda-forecast", "needs service.time"),
        ("keda-forecast:service-time=0", "service-time 0 is out of range"),
        ("keda-forecast:service-time=1,window=15", "Use 30"),
        ("keda-forecast:service-time=1,window=100", "Use 105"),
        ("keda-forecast:service-time=1,min-replicas=0", "min-replicas 0 is out of range"),
        ("keda-schedule:floors=1-2-3-4-5-6-7", "don't fit a day"),
        ("keda-schedule:floors=1-many", "floor 'many'"),
        ("keda-schedule:floors=21", "keeps 21 replicas"),
        ("static:servers=21", "Keep at most 20"),
        ("setup", "has no manifest"),
    ],
)
def test_bad_settings_are_refused(text, message):
    with pytest.raises(mf.InputError, match=message):
        written(text)


@pytest.mark.parametrize("metric", ["", 3, "a{b='c'", "a) + (b", "rate(a[1m])", 'a{b="c}', "a # b"])
def test_a_metric_that_would_break_the_query_is_refused(metric):
    with pytest.raises(mf.InputError, match="can't be put in a query"):
        written(FORECAST, arrivals_metric=metric)


def test_a_metric_reaches_every_manifest_that_needs_it():
    metric = 'busy{path=~"/v[12]/(a|b#"}\n  + waiting'
    for policy in "keda", FORECAST, SCHEDULE:
        query = written(policy, in_flight_metric=metric)["spec"]["triggers"][0]["metadata"]["query"]
        assert 'sum(busy{path=~"/v[12]/(a|b#"} + waiting)' in query
    assert "sum(busy)" in manifest("hpa", servers=3, in_flight_metric="busy")


@pytest.mark.parametrize(
    "counter",
    ["sum(c)", "SUM by (pod) (c)", "a + max without(x)(c)", "job:c:sum", "job:c:rate5m{a='b'}"],
)
def test_a_counter_that_is_already_summed_is_refused(counter):
    with pytest.raises(mf.InputError, match="already summed"):
        written(FORECAST, arrivals_metric=counter)
    trace = mf.traces.synthetic(duration=600, arrival_rate=1)
    with pytest.raises(mf.InputError, match="already summed"):
        mf.planning.plan(trace, servers=4, setup_time=5, target="p95=6", arrivals_metric=counter)
    assert written(FORECAST, arrivals_metric='summaries_count{path="sum(c)"}')


@pytest.mark.parametrize(
    ("gauge", "least"), [(None, 1), ("vllm:num_requests_running", 1), ("haproxy_queue + busy", 0)]
)
def test_keda_goes_to_zero_only_on_a_gauge_from_outside_the_pods(gauge, least):
    assert written("keda", in_flight_metric=gauge)["spec"]["minReplicaCount"] == least
    assert min(mf.policies.KEDA._space(5, 1, [0]).ladders["min_replicas"]) == 1


@pytest.mark.parametrize("policy", ["keda", "keda:min-replicas=2", FORECAST, SCHEDULE, LEARNED])
def test_a_lost_metric_never_removes_a_replica(policy):
    spec = written(policy)["spec"]
    assert spec["triggers"][0]["metadata"]["ignoreNullValues"] == "false"
    assert spec["fallback"]["replicas"] == spec["maxReplicaCount"]
    assert {one["metricType"] for one in spec["triggers"]} == {"AverageValue"}


@pytest.mark.parametrize(
    ("gauge", "scoped"),
    [
        ("a + b{c='d'}", 'a{namespace="shop"} + b{namespace="shop",c=\'d\'}'),
        ('a{namespace="other"}', 'a{namespace="other"}'),
        ("haproxy_queue", "haproxy_queue"),
        ("a * on(pod) b", "a * on(pod) b"),
    ],
)
def test_a_selector_gets_the_namespace_or_a_warning(gauge, scoped):
    text = manifest("keda", servers=3, name="shop/web", in_flight_metric=gauge)
    document = yaml.safe_load(text)
    assert document["metadata"] == {"name": "web", "namespace": "shop"}
    assert document["spec"]["triggers"][0]["metadata"]["query"] == f"(sum({scoped})) >= 0"
    assert ("names no namespace" in text) == ("namespace" not in scoped)


def test_long_requests_get_the_time_to_finish():
    for longest, timeout in (0, 300), (200, 460), ("10m", 1260):
        text = manifest("knative", servers=3, setup_time=60, longest_request=longest)
        pod = yaml.safe_load(text)["spec"]["template"]["spec"]
        assert pod["timeoutSeconds"] == pod["responseStartTimeoutSeconds"] == timeout
        assert (f"max-revision-timeout-seconds: {timeout}" in text) == (timeout > 600)
    for policy in "hpa", "keda", FORECAST, "static:servers=2":
        text = manifest(policy, servers=3, name="shop/web", longest_request=600)
        assert "terminationGracePeriodSeconds: 1200" in text
        assert f"kubectl -n shop delete {yaml.safe_load(text)['kind'].lower()} web" in text


@pytest.mark.parametrize(("setup", "deadline"), [(60, None), (550, "1100s"), (900, "1800s")])
def test_a_slow_start_gets_a_longer_deadline(setup, deadline):
    annotations = written("knative", setup_time=setup)["spec"]["template"]["metadata"][
        "annotations"
    ]
    assert annotations.get("serving.knative.dev/progress-deadline") == deadline
    for policy in "hpa", "keda", FORECAST, "static:servers=2":
        text = manifest(policy, servers=3, setup_time=setup)
        assert (f"progressDeadlineSeconds: {2 * setup}" in text) == bool(deadline)


@pytest.mark.parametrize("policy", ["hpa", "hpa:down-pods=2,up-select=min", "static:servers=3"])
def test_an_hpa_fits_the_kubernetes_schema(policy):
    schemas, document = pytest.importorskip("kubernetes_validate"), written(policy)
    schemas.validate(document, "1.32", strict=True)
    document["spec"]["minReplica"] = 1
    with pytest.raises(schemas.ValidationError):
        schemas.validate(document, "1.32", strict=True)


@pytest.mark.parametrize(
    "policy", ["keda", "keda:min-replicas=2", FORECAST, SCHEDULE, LEARNED, "knative"]
)
def test_a_custom_resource_fits_its_projects_schema(policy):
    module = "knative_serving.serving.v1" if policy == "knative" else "keda.v1alpha1"
    document = written(policy, setup_time=700)
    model = getattr(pytest.importorskip(f"cloudcoil.models.{module}"), document["kind"])

    def kept():
        """The models drop the keys that they don't know."""
        return model.model_validate(document).model_dump(by_alias=True, exclude_unset=True)

    assert kept() == document
    document["spec"]["minReplicas"] = 1
    assert kept() != document
