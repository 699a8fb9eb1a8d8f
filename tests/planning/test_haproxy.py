"""Real load through a real HAProxy, to backends whose work is known."""

import asyncio
import functools
import shutil
import socket
import subprocess
import time

import numpy as np
import pytest

import mdpfarm as mf

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("haproxy"), reason="needs haproxy"),
]

# Work is long beside the delays of a busy machine, and it is sleep, which needs no core.
REQUESTS, SECONDS, MEAN_WORK = 400, 12.0, 0.2
CONFIG = """\
global
    log stdout format raw local0
    nbthread 1
    maxconn 500
defaults
    mode http
    log global
    option httplog
    timeout connect 10s
    timeout client 30s
    timeout server 30s
frontend web
    bind fd@{listener}
    default_backend pool
backend pool
    balance roundrobin
"""


def traffic():
    rng = np.random.default_rng(4)
    times = np.sort(rng.uniform(0, SECONDS, REQUESTS))
    return times - times[0], rng.gamma(5, MEAN_WORK / 5, REQUESTS)


async def serve(slot, worked, reader, writer):
    """One request at a time. The path is the seconds of work."""
    head = await reader.readuntil(b"\r\n\r\n")
    async with slot:
        began = time.monotonic()
        await asyncio.sleep(float(head.split()[1][1:]))
        worked.append(time.monotonic() - began)
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
    writer.close()


async def ask(port, delay, work):
    await asyncio.sleep(delay)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    began = time.monotonic()
    writer.write(f"GET /{work:.4f} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n".encode())
    assert (await reader.read()).startswith(b"HTTP/1.1 200")
    writer.close()
    return time.monotonic() - began


async def run(log, servers):
    """Write the log. Returns the work that the backends did, and the clients' response times."""
    worked, backends = [], []
    for _ in range(servers):
        handler = functools.partial(serve, asyncio.Lock(), worked)
        backends.append(await asyncio.start_server(handler, "127.0.0.1", 0))
    ports = [one.sockets[0].getsockname()[1] for one in backends]
    # HAProxy inherits a socket that is already bound, so no other program can take its port.
    with socket.create_server(("127.0.0.1", 0), backlog=500) as listener, log.open("w") as out:
        config, port = log.with_suffix(".cfg"), listener.getsockname()[1]
        config.write_text(
            CONFIG.format(listener=listener.fileno())
            + "".join(f"    server s{k} 127.0.0.1:{at}\n" for k, at in enumerate(ports))
        )
        proxy = subprocess.Popen(
            ["haproxy", "-db", "-f", config], stdout=out, pass_fds=[listener.fileno()]
        )
        try:
            async with asyncio.timeout(60):
                await ask(port, 0, 0)  # It is answered once HAProxy is up.
                took = await asyncio.gather(*map(functools.partial(ask, port), *traffic()))
                while log.read_text().count("GET /") <= REQUESTS:
                    await asyncio.sleep(0.05)
        finally:
            proxy.kill()
            proxy.wait()
            for one in backends:
                one.close()
    return np.array(worked), np.array(took)


def test_a_plan_from_one_pool_predicts_another(tmp_path):
    worked, took = asyncio.run(run(tmp_path / "small.log", 7))
    _, later = asyncio.run(run(tmp_path / "large.log", 11))

    # The queues are in the backends, so only the servers' names tell work from waiting.
    trace = mf.traces.read(tmp_path / "small.log", service_column="Ta")
    assert trace.service_times.mean() > 1.5 * worked.mean()
    found = mf.planning.plan(
        trace, servers=16, setup_time=1, target="p95=1", routing="round-robin", trials=2
    )
    assert found.trace.service_times.mean() == pytest.approx(worked.mean(), rel=0.05)
    assert found.as_logged["observed"] == pytest.approx(np.percentile(took, 95), rel=0.1)
    assert found.as_logged["replayed"] == pytest.approx(found.as_logged["observed"], rel=0.2)

    replay = mf.planning.replay(found.farm, "static:servers=11", found.trace, routing="round-robin")
    assert replay.percentile(95) == pytest.approx(np.percentile(later, 95), rel=0.2)
    assert np.percentile(took, 95) > 1.5 * np.percentile(later, 95)
