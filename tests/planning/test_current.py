"""Reading today's autoscaler, and planning beside it."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import yaml

import mdpfarm as mf
from mdpfarm._catalogue import as_policy
from mdpfarm._planning._current import read_current
from mdpfarm.planning import manifest, plan, replay
from mdpfarm.traces import Trace, synthetic

TRACE = synthetic(duration=1800, arrival_rate=3, seed=1)
OPTIONS = {"servers": 10, "setup_time": 5, "target": "p95=6", "trials": 4}
V1 = """apiVersion: autoscaling/v1
kind: HorizontalPodAutoscaler
metadata: {name: web-hpa}
spec:
  scaleTargetRef: {kind: Deployment, name: web}
  maxReplicas: 12
"""
V2 = V1.replace("/v1", "/v2")
CPU = V1 + "  targetCPUUtilizationPercentage: 30\n"
KEDA = """apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: web}
spec:
  scaleTargetRef: {name: web}
  triggers:
"""
KNATIVE = """apiVersion: serving.knative.dev/v1
kind: Service
metadata: {name: web}
spec:
  template:
    metadata:
      annotations:
        autoscaling.knative.dev/"""


def metric(kind, body):
    return V2 + f"  metrics:\n  - type: {kind}\n    {kind.lower()}: {body}\n"


def pods(name, value):
    return metric("Pods", f"{{metric: {{name: {name}}}, target: {{averageValue: {value}}}}}")


def query(text):
    return KEDA + f"  - type: prometheus\n    metadata: {{threshold: '3', query: '{text}'}}\n"


def listed(*texts):
    items = [yaml.safe_load(text) for text in texts]
    return yaml.safe_dump({"apiVersion": "v1", "kind": "List", "items": items})


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "today.yaml").write_text(text)
        return path

    return save


@pytest.mark.parametrize(
    "policy",
    [
        "static:servers=9",
        "hpa:min-replicas=2,target=2.5,up-window=30,up-percent=0,down-pods=2,down-select=min",
        "hpa-cpu:target=0.55,down-window=60,down-period=120",
        "keda:min-replicas=1,target=1.5,activation=2",
        "knative:min-replicas=1,utilization=85,stable-window=90,panic-window=5,down-delay=30",
    ],
)
def test_a_written_file_reads_back(saved, policy):
    found = read_current(saved(manifest(policy, servers=9, slots=4, name="web")), slots=4)
    assert found[:3] == (as_policy(policy), 9, "web")


RATE = "keda-forecast:service-time=1,spare=0,backlog=0,target=3,window="
OWNED = pods("s0-prometheus", 3).replace("name: web-hpa", "ownerReferences: [{kind: ScaledObject}]")
BEHAVIOR = {"ScaleDown": {"StabilizationWindowSeconds": 0, "Policies": None}, "ScaleUp": None}
ANNOTATION = json.dumps({"autoscaling.alpha.kubernetes.io/behavior": json.dumps(BEHAVIOR)})


@pytest.mark.parametrize(
    ("text", "policy", "most"),
    [
        (V1, "hpa-cpu:target=0.8", 12),
        (V2, "hpa-cpu:target=0.8", 12),
        (
            CPU.replace("name: web-hpa", f"annotations: {ANNOTATION}"),
            "hpa-cpu:target=0.3,down-window=0",
            12,
        ),
        ("kind: Service\napiVersion: v1\n---\n---\n" + CPU, "hpa-cpu:target=0.3", 12),
        (json.dumps(yaml.safe_load(CPU), indent="\t"), "hpa-cpu:target=0.3", 12),
        (pods("http_inflight", "1500m"), "hpa:target=1.5", 12),
        (pods("http_requests_per_second", "'3'"), RATE + "120", 12),
        (listed(OWNED, query('sum(in_flight{a="b"})')), "keda:target=3", 100),
        (query("sum(rate(http_requests_total[1m]))"), RATE + "60", 100),
        (
            KEDA + "  - {type: cpu, metadata: {type: Utilization, value: '60'}}",
            "hpa-cpu:target=0.6",
            100,
        ),
        (KNATIVE + "target: '2'", "knative:utilization=35", None),
        (KNATIVE + "maxScale: '7'\n    spec: {containerConcurrency: 4}", "knative", 7),
    ],
)
def test_the_forms_that_clusters_have(saved, text, policy, most):
    assert read_current(saved(text), slots=4)[:3] == (as_policy(policy), most, "web")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (V1 + " x: [", "isn't valid YAML at line 7"),
        ("a: !!python/name:os.getcwd", "isn't valid YAML"),
        (V1.replace("12", "{{ .Values.most }}"), "Render the template"),
        ("", "has no HorizontalPodAutoscaler"),
        (listed(V1, V2), "2 autoscalers.*--name"),
        (V1 + "  minReplica: 2", "minReplica'.*minReplicas"),
        (V1 + "  minReplicas: 20", "minimum of 20"),
        (V1.replace("12", "many"), "maxReplicas 'many'"),
        (V2 + "  metrics: cpu", "must be a list"),
        (CPU.replace("30", "250"), "250%"),
        (metric("Resource", "{name: memory, target: {averageUtilization: 5}}"), "metric memory"),
        (metric("RESOURCE", "{}"), "unknown metric type"),
        (pods("queue_depth", 3), "queue_depth.*--in-flight-metric"),
        (query("avg(in_flight)"), r"avg\(in_flight\) can't"),
        (query("sum(rate(cpu_seconds_total[1m]))"), "cpu_seconds_total"),
        (KEDA + "  - type: kafka", "metric kafka"),
        (KNATIVE + "metric: rps", "metric rps"),
        (KNATIVE + "window: 1m\n    spec: {containerConcurrency: 8}", "--slots 8"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(mf.InputError, match=f"--current .*today.yaml: .*{message}"):
        read_current(saved(text), slots=4)


def test_the_user_can_name_the_autoscaler_and_its_gauge(saved):
    path = saved(listed(V1, pods("jobs", 3).replace("web", "api")))
    assert read_current(path, slots=1, name="api", in_flight_metric="jobs").policy.target == 3


@pytest.mark.parametrize("routing", [None, "least-requests"])
def test_on_cpu_it_settles_at_the_busy_replicas_over_the_target(routing):
    # Ten requests of 1 s each second keep 5 replicas of two slots busy.
    trace = Trace(times=np.arange(12_000) / 10, service_times=np.ones(12_000))
    farm = mf.Farm(servers=30, slots=2, arrival_rate=10, setup_time=5)
    found = replay(farm, "hpa-cpu:target=0.4,tolerance=0", trace, routing=routing)
    assert found.timeline.servers_on[-1] == pytest.approx(math.ceil(5 / 0.4))


def test_on_cpu_it_cannot_see_the_length_of_a_queue():
    # Full replicas are at 100% however many wait, so a target of 50% doubles them at each sync.
    trace = Trace(times=[0, *[100] * 3000, 400], service_times=np.ones(3002))
    farm = mf.Farm(servers=64, arrival_rate=1, setup_time=1e-3)
    policy = "hpa-cpu:target=0.5,down-window=0,up-pods=64"
    line = replay(farm, policy, trace).timeline
    assert np.interp([130, 145, 160], line.edges[1:], line.servers_on) == pytest.approx([2, 4, 8])


@pytest.mark.parametrize("most", [2, 12])
def test_today_keeps_its_own_maximum(saved, most):
    found = plan(TRACE, **OPTIONS, current=saved(CPU.replace("12", str(most))), only="hpa")
    today = found["current"]
    assert today.timeline.servers_on.max() >= most - 1e-9
    assert today.held_out.mean_servers < most + 0.3
    assert today.held_out.meets_target == today.robust == (most == 12)
    assert found.verdict[0].startswith("Today against proposed")
    assert any("busy share" in note for note in found.notes)


def test_it_says_to_keep_what_is_as_good(saved):
    size = plan(TRACE, **OPTIONS, only="static").recommended.policy.servers
    for more, advice in (0, "Keep what"), (2, "Don't autoscale"):
        today = saved(manifest(f"static:servers={size + more}", servers=20))
        assert plan(TRACE, **OPTIONS, only="static", current=today).verdict[1].startswith(advice)


def test_limits_on_what_the_user_would_run():
    found = plan(TRACE, **OPTIONS, only="keda, forecast", min_servers=7)
    assert {one.file for one in found.candidates} == {None, "keda.yaml", "forecast.yaml"}
    assert found.recommended.file
    assert all(one.timeline.servers_on.min() > 7 - 1e-9 for one in found.candidates)
    for change in {"only": "kead"}, {"only": "schedule"}, {"only": []}, {"min_servers": 11}:
        with pytest.raises(mf.InputError, match=r"only|min servers"):
            plan(TRACE, **OPTIONS | change)


def test_a_rule_on_arrivals_is_tuned_to_survive_slower_service():
    trace = synthetic(duration=1800, arrival_rate=30, seed=2)
    found = plan(
        trace, servers=80, setup_time=5, target="p95=12", trials=30, only="static,forecast"
    )
    slow = replace(trace, service_times=1.25 * trace.service_times)
    for one in found["forecast"], found["static"]:
        again = replay(one.farm, one.policy, slow, warm_up=900, routing="least-requests")
        assert again.percentile(95) < 1.25 * 12
    assert one.under_slower.value == pytest.approx(again.percentile(95), rel=0.01)


def test_the_closest_file_is_named_when_none_meets_the_target():
    found = plan(TRACE, **OPTIONS | {"target": "p95=1"})
    closest = min(one.tuning.value for one in found.candidates if one.file)
    assert found.recommended.tuning.value <= 1.03 * closest
    assert f"{closest:.4g} s" in found.verdict[1]


def test_the_summary_is_short_and_leads_with_today(cli, saved, tmp_path):
    TRACE.save(log := tmp_path / "log.csv")
    line = "plan --service-column service_s --servers 10 --setup-time 5 --target p95=6 --trials 4"
    status, text, _ = cli(line, log, "--current", saved(CPU))
    assert (status, text.splitlines()[0]) == (0, "Today against proposed")
    assert len(text.splitlines()) <= 25
    assert "busy share" in text
    assert "hpa-default" not in text
    assert "hpa-default" in cli(line, log, "--details")[1]
