"""Our HPA and its files, against Kubernetes' own API server and controller on 127.0.0.1.

No pod runs. The test serves the controller both its metrics and the objects that it scales.
"""

import contextlib
import http.client
import json
import secrets
import shutil
import socket
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml

from mdpfarm._autoscalers._decide import decide
from mdpfarm._autoscalers._scalers import Start, scaler_for
from mdpfarm.planning import manifest
from mdpfarm.policies import HPA

PROGRAMS = "etcd", "kube-apiserver", "kube-controller-manager", "openssl"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(shutil.which, PROGRAMS)), reason=f"needs {PROGRAMS} on the PATH"
    ),
]

HOST, PATIENCE = "127.0.0.1", 120
PERIOD, SYNCS, SERVERS = 2, 16, 80
HPAS = "/apis/autoscaling/v2/namespaces/default/horizontalpodautoscalers"
METRICS, POOLS = "external.metrics.k8s.io/v1beta1", "pools.example.com/v1"
RESOURCES = {
    METRICS: [{"name": "requests_in_flight", "kind": "ExternalMetricValueList"}],
    POOLS: [
        {"name": "pools", "kind": "Pool"},
        {"name": "pools/scale", "kind": "Scale", "group": "autoscaling", "version": "v1"},
    ],
}


def free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in held]


class Cluster:
    """Starts the programs, and stops them when `stack` closes."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.processes = folder, stack, {}
        self.key, self.cert, self.token = folder / "key", folder / "cert", secrets.token_hex()
        store, peer, self.port = free_ports(3)
        request = (
            f"req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:{HOST}"
        )
        files = "-keyout", self.key, "-out", self.cert
        subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
        self.trust = ssl.create_default_context(cafile=self.cert)
        (folder / "tokens").write_text(f"{self.token},test,test,system:masters\n")
        self.start(
            "etcd",
            f"""--data-dir=etcd --unsafe-no-fsync --listen-client-urls=http://{HOST}:{store}
            --advertise-client-urls=http://{HOST}:{store} --listen-peer-urls=http://{HOST}:{peer}
            --initial-advertise-peer-urls=http://{HOST}:{peer}
            --initial-cluster=default=http://{HOST}:{peer}""",
        )
        self.start(
            "kube-apiserver",
            f"""--etcd-servers=http://{HOST}:{store} --bind-address={HOST} --secure-port={self.port}
            --advertise-address={HOST} --endpoint-reconciler-type=none --token-auth-file=tokens
            --service-cluster-ip-range=10.0.0.0/24 --enable-priority-and-fairness=false
            --service-account-issuer=https://localhost --service-account-key-file=cert
            --service-account-signing-key-file=key --tls-cert-file=cert --tls-private-key-file=key
            --cert-dir=.""",
        )
        self.wait(lambda: self.answers("/readyz") and self.answers("/api/v1/namespaces/default"))

    def start(self, program, flags):
        with (self.folder / f"{program}.log").open("w") as log:
            command = shutil.which(program), *flags.split()
            # An empty environment names no proxy and no other cluster.
            process = subprocess.Popen(command, cwd=self.folder, env={}, stdout=log, stderr=log)
        self.processes[program] = process
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)

    def start_controller(self):
        server = {"server": f"https://{HOST}:{self.port}", "certificate-authority": str(self.cert)}
        config = {
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": self.token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (self.folder / "config").write_text(json.dumps(config))
        self.start(
            "kube-controller-manager",
            """--kubeconfig=config --controllers=horizontalpodautoscaling --leader-elect=false
            --secure-port=0 --horizontal-pod-autoscaler-sync-period=200ms
            --concurrent-horizontal-pod-autoscaler-syncs=50 --kube-api-qps=1000
            --kube-api-burst=2000 --kube-api-content-type=application/json""",
        )

    def call(self, path, body=None):
        """The status and text of a GET, or of a POST of this YAML."""
        link = http.client.HTTPSConnection(HOST, self.port, context=self.trust, timeout=PATIENCE)
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/yaml"}
        with contextlib.closing(link):
            link.request("POST" if body else "GET", path, body, headers)
            answer = link.getresponse()
            return answer.status, answer.read().decode()

    def create(self, path, version, kind, name, spec):
        document = {"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec}
        status, text = self.call(path, json.dumps(document))
        assert status == 201, text

    def answers(self, path, word=""):
        with contextlib.suppress(OSError):
            status, text = self.call(path)
            return status == 200 and word in text
        return False

    def wait(self, done):
        deadline = time.monotonic() + PATIENCE
        while not done():
            ended = any(one.poll() is not None for one in self.processes.values())
            if ended or time.monotonic() > deadline:
                logs = (log.read_text()[-2000:] for log in self.folder.glob("*.log"))
                pytest.fail("\n\n".join(logs))
            time.sleep(0.2)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("kubernetes"), stack)


class Pool:
    """What one HPA scales. `found` holds the replicas that each sync found."""

    def __init__(self, policy, replicas, jobs):
        self.policy, self.replicas, self.jobs = policy, replicas, jobs
        self.found, self.began = [], None

    def next_metric(self):
        """Each answer waits for its turn, so that a busy machine's delays don't add up."""
        sync, self.began = len(self.found), self.began or time.monotonic()
        self.found.append(self.replicas)
        time.sleep(max(self.began + PERIOD * sync - time.monotonic(), 0))
        return self.jobs[min(sync, SYNCS - 1)]

    def agreements(self):
        """By sync, whether our model, run on its own, has the controller's replicas."""
        scaler = scaler_for(self.policy, SERVERS, 1, Start(self.found[0]))
        return [decide(scaler, jobs, 1) == self.found[k + 1] for k, jobs in enumerate(self.jobs)]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        with contextlib.suppress(OSError):  # The controller is stopped in the middle of a sync.
            super().handle()

    def do_GET(self):
        url = urlsplit(self.path)
        version, _, rest = url.path.removeprefix("/apis/").partition("/namespaces/default/")
        if version not in RESOURCES:
            return self.send_error(404)
        if not rest:
            listed = [one | {"namespaced": True, "verbs": ["get"]} for one in RESOURCES[version]]
            return self.reply("v1", "APIResourceList", groupVersion=version, resources=listed)
        if version == METRICS:
            value = self.server.pools[url.query.rpartition("%3D")[2]].next_metric()
            item = {"metricName": rest, "timestamp": "2020-01-01T00:00:00Z", "value": str(value)}
            return self.reply(METRICS, "ExternalMetricValueList", items=[item])
        name = rest.split("/")[1]
        count = {"replicas": self.server.pools[name].replicas}
        status, metadata = count | {"selector": f"app={name}"}, {"name": name}
        return self.reply("autoscaling/v1", "Scale", metadata=metadata, spec=count, status=status)

    def do_PUT(self):
        scale = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.pools[scale["metadata"]["name"]].replicas = scale["spec"]["replicas"]
        self.do_GET()

    def reply(self, version, kind, **fields):
        body = json.dumps({"apiVersion": version, "kind": kind, **fields}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


def serve(cluster, pools):
    """Add our two groups to the API server."""
    server, tls = Server((HOST, 0), Handler), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cluster.cert, cluster.key)
    server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    server.pools = pools
    threading.Thread(target=server.serve_forever, daemon=True).start()
    cluster.stack.callback(server.server_close)
    cluster.stack.callback(server.shutdown)
    address = {"type": "ExternalName", "externalName": "localhost"}
    cluster.create("/api/v1/namespaces/default/services", "v1", "Service", "test", address)
    registry = "apiregistration.k8s.io/v1"
    for served in RESOURCES:
        group, version = served.split("/")
        spec = {
            "service": {"namespace": "default", "name": "test", "port": server.server_port},
            "group": group,
            "version": version,
            "insecureSkipTLSVerify": True,
            "groupPriorityMinimum": 100,
            "versionPriority": 100,
        }
        name = f"{version}.{group}"
        cluster.create(f"/apis/{registry}/apiservices", registry, "APIService", name, spec)
    cluster.wait(lambda: all(cluster.answers(f"/apis/{one}") for one in RESOURCES))


def drawn_pool(seed):
    """Windows and periods end halfway between syncs, so a little lateness changes nothing."""
    rng, settings = np.random.default_rng(seed), {}
    for way, percents in ("up", [0, 10, 50, 100]), ("down", [0, 10, 25, 80, 100]):
        percent = rng.choice(percents)
        settings |= {
            f"{way}_window": rng.choice([0, 0, 3, 5, 9]),
            f"{way}_period": rng.choice([1, 3, 7]),
            f"{way}_percent": percent,
            f"{way}_pods": rng.choice([0, 1, 4] if percent else [1, 4]),
            f"{way}_select": rng.choice(["max", "min"]).item(),
        }
    target, start = rng.choice([0.8, 2.5, 7]), int(rng.choice([3, 10, 20, 50]))
    policy = HPA(target=target, min_replicas=rng.integers(1, 4), sync_period=PERIOD, **settings)
    levels = np.repeat(rng.uniform(0, 70, SYNCS // 4), 4) * rng.uniform(0.8, 1.2, SYNCS)
    return Pool(policy, start, (target * levels).astype(int).tolist())


def test_the_real_controller_agrees_with_our_model(cluster):
    pools = {f"drawn-{seed}": drawn_pool(seed) for seed in range(24)}
    tenth = HPA(target=1, up_pods=0, up_percent=10, up_period=1, sync_period=PERIOD)
    pools["tenth"] = Pool(tenth, 50, [200] * SYNCS)
    scaled = list(pools.values())
    pools |= {f"static-{start}": Pool("static:servers=5", start, []) for start in (2, 9)}
    serve(cluster, pools)
    for name, pool in pools.items():
        spec = yaml.safe_load(manifest(pool.policy, servers=SERVERS, name=name))["spec"]
        spec["scaleTargetRef"] |= {"apiVersion": POOLS, "kind": "Pool"}
        cluster.create(HPAS, "autoscaling/v2", "HorizontalPodAutoscaler", name, spec)
    cluster.start_controller()
    cluster.wait(lambda: all(len(pool.found) > SYNCS for pool in scaled))
    cluster.processes["kube-controller-manager"].kill()

    assert np.mean([pool.agreements() for pool in scaled]) >= 0.97
    assert np.mean([np.diff(pool.found[: SYNCS + 1]) != 0 for pool in scaled]) > 0.3
    assert pools["tenth"].found[:2] == [50, 56]
    # The fixed size holds, though nothing here serves the CPU metric that it is given.
    assert pools["static-2"].replicas == pools["static-9"].replicas == 5
    assert cluster.answers(f"{HPAS}/static-9", "FailedGetResourceMetric")


def test_every_hpa_passes_the_servers_dry_run(cluster):
    def dry_run(text):
        return cluster.call(f"{HPAS}?dryRun=All&fieldValidation=Strict", text)

    space, rng = HPA._space(20, 4, [0, 300, 3600]), np.random.default_rng(0)
    tried = [{key: rng.choice(row) for key, row in space.ladders.items()} for _ in range(30)]
    policies = [HPA(**one) for one in (*space.starts, *tried)]
    policies += ["hpa:up-select=disabled,down-period=1800,target=0.001", "static:servers=20"]
    for policy in policies:
        text = manifest(policy, servers=20, slots=4, name="default/" + "a" * 54, setup_time=900)
        status, stored = dry_run(text)
        assert status == 201, stored
    # The last is the fixed size, whose comment owns up to the metric that the server adds.
    (added,) = json.loads(stored)["spec"]["metrics"]
    assert f"{added['resource']['target']['averageUtilization']}% of CPU" in text
    assert dry_run(text.replace("minReplicas", "minReplica"))[0] == 400
    assert dry_run(text.replace("maxReplicas: 20", "maxReplicas: 19"))[0] == 422
