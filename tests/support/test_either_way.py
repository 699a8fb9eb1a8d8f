"""Kernels give the same bits as plain Python and as machine code."""

import importlib
import os
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._support import items, running_kernels
from mdpfarm._support._kernels import EITHER_WAY, Kernel, names_in

POLICIES = (
    "always-on",
    "setup",
    "one-at-a-time",
    "bulk:static={few},k=3",
    "staggered:static={few},k=2",
    "reserve:static={most},upper={many},lower={few},block=2",
    "delayed-off:delay=2.5",
)


def both_ways(job):
    """The job's two results as text, in which each float has all of its digits."""

    def refuse(allowance, function):
        pytest.fail(f"{function.__name__} fell back on compiled code")

    def outcome():
        forget_results()
        try:
            return repr(job())
        except (mf.ConvergenceError, mf.InputError) as error:
            return repr(error)

    with running_kernels("python"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("mdpfarm._support._kernels._Allowance.end", refuse)
        plain = outcome()
    with running_kernels("compiled"):
        return plain, outcome()


def forget_results():
    for name, module in list(sys.modules.items()):
        if name.startswith(EITHER_WAY):
            for value in vars(module).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()


def seeded(seed, most=40, **features):
    """A farm and a beta, from nearly empty to nearly full and from slow setups to quick."""
    rng = np.random.default_rng(seed)
    servers = int(rng.integers(2, most))
    farm = mf.Farm(
        servers=servers,
        arrival_rate=servers * features.get("slots", 1) * rng.uniform(0.02, 0.97),
        setup_rate=10 ** rng.uniform(-2.5, 1.5),
        **features,
    )
    return farm, 10 ** rng.uniform(-3, 1)


@pytest.mark.parametrize("seed", range(40))
def test_optima_agree(seed):
    farm, beta = seeded(seed, **({"slots": 3} if seed % 4 == 0 else {}))
    switch_cost = 2.0 * (seed % 5 == 0)
    plain, compiled = both_ways(
        lambda: mf.solve(farm, beta=beta, switch_cost=switch_cost).to_dict()
    )
    assert "'cost'" in plain
    assert plain == compiled


@pytest.mark.slow_cases("200")
@pytest.mark.parametrize("arrival_rate", [20, 200])
def test_optima_agree_when_most_rows_hold_no_probability(arrival_rate):
    farm = mf.Farm(servers=400, arrival_rate=arrival_rate, setup_rate=1)
    plain, compiled = both_ways(lambda: mf.solve(farm, beta=1 / arrival_rate).to_dict())
    assert "'cost'" in plain
    assert plain == compiled


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("policy", POLICIES)
def test_metrics_agree(seed, policy):
    farm, _ = seeded(seed)
    policy = policy.format(most=farm.servers - 2, few=farm.servers // 2, many=farm.servers + 2)
    plain, compiled = both_ways(lambda: mf.evaluate(farm, policy).to_dict())
    assert "mean_response_time" in plain
    assert plain == compiled


@pytest.mark.parametrize("policy", ["setup", "bulk:static=2,k=3", "staggered:static=1,k=2"])
def test_distributions_agree(policy):
    farm = mf.Farm(servers=4, arrival_rate=2, setup_rate=0.5)

    def job():
        laws = mf.distributions(farm, policy)
        time = laws.response_time
        return "found", laws.states(9).tolist(), time.variance, time.percentile(95), time.cdf(2)

    plain, compiled = both_ways(job)
    assert "found" in plain
    assert plain == compiled


@pytest.mark.slow_cases("[1-5]")
@pytest.mark.parametrize("seed", range(6))
def test_tuned_policies_agree(seed):
    farm, beta = seeded(seed, most=8)
    plain, compiled = both_ways(lambda: mf.compare(farm, beta=beta).to_dict())
    assert "bulk" in plain
    assert plain == compiled


def test_these_kernels_call_none_that_rounds_differently():
    calls = []
    for package in (importlib.import_module(prefix.rstrip(".")) for prefix in EITHER_WAY):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for value in vars(importlib.import_module(found.name)).values():
                if isinstance(value, Kernel) and value.either_way:
                    calls += map(value.py_func.__globals__.get, names_in(value.py_func.__code__))
    called = [value for value in calls if isinstance(value, Kernel)]
    assert called
    assert [value.py_func for value in called if not value.either_way and value is not items] == []


FARM = "--servers 4 --arrival-rate 2 --setup-rate 0.1"
WITHOUT_NUMBA = """
import atexit, sys
atexit.register(lambda: print(sorted({"numba", "scipy", "pandas", "networkx"} & {*sys.modules})))
from mdpfarm.cli import main
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"NUMBA_DISABLE_JIT": "1"}])
@pytest.mark.parametrize(
    "line",
    [
        f"solve {FARM} --json",
        f"evaluate {FARM} --policy bulk:static=2,k=2",
        f"compare {FARM} --out OUT",
    ],
)
def test_a_small_command_prints_the_same_without_numba(cli, tmp_path, line, setting):
    line = line.replace("OUT", str(tmp_path / "out"))
    env = os.environ | {"MDPFARM_KERNELS": "auto", "NUMBA_CACHE_DIR": str(tmp_path)} | setting
    command = [sys.executable, "-c", WITHOUT_NUMBA, *line.split()]
    assert subprocess.check_output(command, env=env, text=True) == cli(line)[1] + "[]\n"
