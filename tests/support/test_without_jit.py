"""Every command runs under NUMBA_DISABLE_JIT=1, and gives what machine code gives."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest

from mdpfarm._support import _numba, inlined, kernel

FARM = "--servers 4 --arrival-rate 2 --setup-rate 0.1"
SIMULATE = f"simulate {FARM} --jobs 3000 --workers 1"
LOG = "LOG --service-column service_s"
LINES = [
    f"{SIMULATE} --policy hpa",
    f"{SIMULATE} --policy knative --routing random --metric-delay 15",
    f"{SIMULATE} --policy delayed-off:delay=2 --service lognormal:cv=2 --percentiles 95",
    "solve --servers 2 --arrival-rate 0.5 --setup-rate 0.5 --sleep-power 0.1 --sleep-wake-rate 1",
    "solve --servers 2 --arrival-rate 0.5 --setup-time 2 --tick 1",
    f"frontier {FARM}",
    "dispatch --servers 2 --load 0.5 --setup-delays 1 --discipline fcfs --dispatcher jsq"
    " --jobs 3000",
    "size --arrival-rate 1/s --service-time 500ms --setup-time 2s --target p95=3s",
    f"fit {LOG}",
    f"plan {LOG} --servers 4 --setup-time 10s --target p95=5s --trials 2 --workers 1",
]


def without_jit(line, *more):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-m", "mdpfarm", *line.split(), *more]
    return subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


def rounded(text):
    """Machine code fuses multiplications with additions, so the last digits differ."""
    return json.loads(text, parse_float=lambda one: pytest.approx(float(one), rel=1e-5, abs=1e-6))


def test_an_autoscaler_is_simulated():
    assert b"mean_response_time" in without_jit(LINES[0], "--json")


@pytest.mark.slow
@pytest.mark.parametrize("line", LINES)
def test_a_command_gives_the_same_numbers(cli, tmp_path, line):
    if "LOG" in line:
        log = tmp_path / "log.csv"
        without_jit("generate --duration 5m --arrival-rate 1/s --service-time 1s --out", log)
        line = line.replace("LOG", str(log))
    assert json.loads(without_jit(line, "--json")) == rounded(cli(line, "--json")[1])


@inlined
def logarithm(value):
    return math.log(value)


def extremes(pair):
    return pair[0] / pair[1], logarithm(pair[1]), math.sqrt(-pair[0]), math.exp(1e3 * pair[0])


def test_bad_arithmetic_gives_what_machine_code_gives(monkeypatch):
    monkeypatch.setattr(_numba, "_JIT_IS_OFF", True)
    found = kernel(extremes)((1.0, 0.0))
    np.testing.assert_array_equal(found, [math.inf, -math.inf, math.nan, math.inf])
    assert {*map(type, found)} == {float}
