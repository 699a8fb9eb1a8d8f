"""The written queries, evaluated offline by Prometheus's own promtool."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import yaml

import mdpfarm as mf
from mdpfarm._autoscalers import Start
from mdpfarm._planning._replay import Scenario
from mdpfarm._simulation import ARRIVED, RESPONSE, Cluster, time_law
from mdpfarm.planning import manifest
from mdpfarm.policies import KEDAForecast, KEDALearned, KEDASchedule

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool isn't on the PATH")

TICKS, SERVERS, SLOTS = 600, 40, 2  # A timeline then has a bin for each tick.
# With these, the replicas are the demand itself.
DIRECT = {"tolerance": 0, "down_window": 0, "up_pods": SERVERS}
GAUGE, COUNTER = (
    f'requests_{name}{{namespace="my-namespace",service="my-service",pod="%d"}}'
    for name in ("in_flight", "arrived_total")
)
VLLM = {
    "in_flight_metric": "vllm:num_requests_running + vllm:num_requests_waiting",
    "arrivals_metric": 'vllm:request_success_total{pod=~"[01]"}',
}


def trigger_of(policy, **metrics):
    document = yaml.safe_load(manifest(policy, servers=SERVERS, slots=SLOTS, **metrics))
    return document["spec"]["triggers"][0]["metadata"]


def promtool(folder, series, expression, values):
    """Its complaints, unless `expression` has these values just after each scrape."""
    checks = [
        {
            "expr": expression,
            "eval_time": f"{15 * scrape + 1}s",
            "exp_samples": [] if value is None else [{"labels": "{}", "value": value}],
        }
        for scrape, value in values.items()
    ]
    inputs = [{"series": key, "values": " ".join(map(str, row))} for key, row in series.items()]
    group = {"interval": "15s", "input_series": inputs, "promql_expr_test": checks}
    (folder / "test.yaml").write_text(json.dumps({"evaluation_interval": "15s", "tests": [group]}))
    command = "promtool", "test", "rules", folder / "test.yaml"
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return (done.stdout + done.stderr)[:2000] if done.returncode else None


def replayed(policy):
    """The metrics of two exporters at each scrape, and the replicas after the tick that read it."""
    rng, rates = np.random.default_rng(0), [0, 1, 3, 8, 2, 0.1, 0, 6, 7, 1]
    spells = [900 * (k + rng.random(rng.poisson(900 * rate))) for k, rate in enumerate(rates)]
    times, setup = np.sort(np.concatenate(spells)), time_law("setup", "deterministic", 60)
    works, cluster = rng.exponential(5, len(times)), Cluster("queue", 15.0, drain=False)
    scenario = Scenario(times, works, setup, "deterministic", 0, 15.0 * TICKS, Start(1), cluster)
    farm = mf.Farm(servers=SERVERS, slots=SLOTS, arrival_rate=3, service_rate=0.2, setup_rate=1)
    passage = scenario.run(farm, policy, 0.0, timeline=True)

    series, scrapes = {}, 15.0 * np.arange(TICKS - 1)
    for pod in 0, 1:
        rows = passage.departures[pod::2]
        came = np.searchsorted(np.sort(rows[:, ARRIVED]), scrapes)
        gone = np.searchsorted(np.sort(rows[:, ARRIVED] + rows[:, RESPONSE]), scrapes)
        running = np.minimum(came - gone, 5)
        series |= {
            GAUGE % pod: came - gone,
            COUNTER % pod: 10**6 + came,
            f'vllm:request_success_total{{pod="{pod}"}}': 10**6 + gone,
            f'vllm:num_requests_running{{pod="{pod}"}}': running,
            f'vllm:num_requests_waiting{{pod="{pod}"}}': came - gone - running,
        }
    replicas = (passage.timeline.servers_on + passage.timeline.setups)[1:]
    assert replicas == pytest.approx(replicas.round())
    assert len(set(replicas.round())) > 15
    return series, dict(enumerate(replicas.round().tolist()))


def demand(trigger):
    """KEDA cuts the value to thousandths, and the HPA rounds up. With no value, 1 replica stays."""
    value = f"floor(1000 * ({trigger['query']}) + 1e-6) / 1000"
    return f"clamp(ceil({value} / {trigger['threshold']}), 1, {SERVERS}) or vector(1)"


@pytest.mark.parametrize(
    ("policy", "metrics"),
    [
        (KEDAForecast(service_time=5, **DIRECT), {}),
        (KEDAForecast(service_time=5, window=30, backlog=0, spare=0.3, target=1.5, **DIRECT), {}),
        (KEDAForecast(service_time=5, window=120, trend=2, slack=0.5, **DIRECT), {}),
        (KEDAForecast(service_time=5, trend=0.5, **DIRECT), VLLM),
        (KEDAForecast(service_time=5, **DIRECT), {"arrivals_metric": "requests_arrived_total + 0"}),
        (KEDASchedule(floors=[1], target=3, **DIRECT), VLLM),
    ],
    ids=["usual", "short", "trend", "completions", "expression", "schedule"],
)
def test_the_query_gives_the_replays_demand_at_every_tick(policy, metrics, tmp_path):
    series, replicas = replayed(policy)
    assert promtool(tmp_path, series, demand(trigger_of(policy, **metrics)), replicas) is None


BAND = {
    "loads": [0, 3, 8, 14, 20],
    "fewest": [1, 3, 6, 9, 12],
    "most": [3, 5, 9, 12, 15],
    "top": 25,
}
HELD = 'kube_deployment_spec_replicas{namespace="my-namespace",deployment="my-service"}'


@pytest.mark.parametrize(
    ("options", "metrics"),
    [({}, {}), ({"backlog": 0.2, "window": 60}, {}), ({"backlog": 0.1, "slack": 1}, VLLM)],
    ids=["band", "backlog", "completions"],
)
def test_the_learned_query_gives_the_replays_demand_at_every_tick(options, metrics, tmp_path):
    policy = KEDALearned(service_time=5, **BAND, **DIRECT, **options)
    series, replicas = replayed(policy)
    # The tick that reads scrape k comes just after scrape k + 1.
    series[HELD] = [1, 1, *map(int, replicas.values())]
    assert promtool(tmp_path, series, demand(trigger_of(policy, **metrics)), replicas) is None


def test_with_no_count_of_replicas_the_learned_query_keeps_the_top_of_the_band(tmp_path):
    query = trigger_of(KEDALearned(service_time=5, **BAND))["query"]
    series = {COUNTER % 0: ["1000+30x20"]}  # The load is 10.
    assert promtool(tmp_path, series, query, {20: 9}) is None
    assert promtool(tmp_path, series | {HELD: ["2+0x20"]}, query, {20: 6}) is None
    assert promtool(tmp_path, {HELD: ["2+0x20"]}, query, {20: None}) is None


def test_a_window_one_scrape_longer_is_told_apart(tmp_path):
    series, replicas = replayed(KEDAForecast(service_time=5, **DIRECT))
    other = trigger_of(KEDAForecast(service_time=5, window=195))
    assert "got:" in promtool(tmp_path, series, demand(other), replicas)


@pytest.mark.parametrize("policy", [KEDAForecast(service_time=6), KEDASchedule(floors=[1]), "keda"])
def test_a_broken_metric_is_an_error_and_not_an_idle_service(policy, tmp_path):
    trigger, counter = trigger_of(policy), {COUNTER % 0: ["1000+90x20"]}
    assert trigger["ignoreNullValues"] == "false"
    whole = counter | {GAUGE % 0: ["42+0x20"]}
    assert promtool(tmp_path, whole, f"round({trigger['query']})", {20: 42}) is None
    for series in counter, counter | {GAUGE % 0: ["NaN"] * 21}:
        assert promtool(tmp_path, series, trigger["query"], {20: None}) is None


@pytest.mark.parametrize(
    ("counter", "counted", "gauge", "slots"),
    [
        # 32 requests come each second, and a full pool ends 10.
        ("http_requests_total", 10, "0+330x20", 32),
        ("http_requests_total + 0", 10, "0+330x20", 32),
        ("http_server_requests_seconds_count", 10, "0+330x20", 32),
        ("jobs_total", 10, "0+330x20", 32),
        # A backlog drains at 4 a second. The name doesn't say which of 32 and 36 is counted.
        ("jobs_total", 32, "2000-60x20", 32),
        ("jobs_total", 36, "2000-60x20", 36),
        ("http_requests_total", 36, "2000-60x20", 32),
    ],
)
def test_no_counter_hides_the_demand(counter, counted, gauge, slots, tmp_path):
    policy = KEDAForecast(service_time=1, spare=0, backlog=0)
    query = trigger_of(policy, arrivals_metric=counter, name="my-namespace/my-service")["query"]
    name = counter.split()[0] + '{namespace="my-namespace"}'
    series = {name: [f"9000+{15 * counted}x20"], GAUGE % 0: [gauge]}
    assert promtool(tmp_path, series, f"round({query})", {20: slots}) is None


def test_a_namesake_in_another_namespace_is_not_counted(tmp_path):
    query = trigger_of(KEDALearned(service_time=5, **BAND), name="shop/my-service")["query"]
    series = {COUNTER % 0: ["1000+900x20"], HELD: ["30+0x20"]}
    ours = {COUNTER % 0: ["1000+30x20"], HELD: ["2+0x20"]}
    series |= {key.replace("my-namespace", "shop"): row for key, row in ours.items()}
    assert promtool(tmp_path, series, query, {20: 6}) is None
