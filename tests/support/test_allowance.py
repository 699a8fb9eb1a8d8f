"""When a kernel runs as plain Python, and when it moves to machine code.

The clocks here are made up: each reading is a millisecond after the last.
"""

import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from mdpfarm import InputError
from mdpfarm._engines._exact._tail import roots
from mdpfarm._support import _kernels, items, kernel, running_kernels


def add_up(counts, rounds):
    for _ in range(rounds):
        for k in range(len(counts)):
            counts[k] += 1
    return counts[0]


def doubled(value):
    return 2 * value


def spin(counts, rounds):
    while counts[0] < rounds:
        for k in range(1):
            counts[k] += 1
    return counts[0]


def divided(counts, by):
    counts[0] += 1.0
    return counts[0] / by


def root_of(counts, value):
    counts[0] += 1.0
    return math.sqrt(value)


def halved(table):
    row = items(table[1])
    for k in range(len(row)):
        row[k] = row[k] / 2
    return row[0]


@pytest.fixture(autouse=True)
def _fresh_install(tmp_path, monkeypatch):
    ticks = itertools.count()
    clock = SimpleNamespace(thread_time=lambda: next(ticks) / 1000)
    clock.perf_counter = clock.thread_time
    monkeypatch.setattr(_kernels, "time", clock)
    monkeypatch.setattr(_kernels, "EITHER_WAY", (__name__,))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with new_process():
        yield


def new_process(mode="auto"):
    return running_kernels(mode)


def is_compiled(one):
    return bool(one.dispatcher().signatures)


def calls_until_compiled(one):
    return next(calls for calls in range(10**5) if one(1) and is_compiled(one))


def test_a_small_call_is_not_compiled():
    one = kernel(add_up)
    assert (one(np.zeros(3), 5), is_compiled(one)) == (5, False)


@pytest.mark.parametrize("function", [add_up, spin])
def test_a_long_call_is_undone_and_compiled(function):
    one, counts = kernel(function), np.zeros(1)
    assert (one(counts, 10**5), counts[0], is_compiled(one)) == (10**5, 10**5, True)


def test_large_arrays_end_all_interpreting():
    large, small = kernel(add_up), kernel(doubled)
    assert (large(np.zeros(10**6), 1), small(2)) == (1, 4)
    assert is_compiled(large)
    assert is_compiled(small)


def test_a_series_of_small_calls_moves_to_machine_code_for_good(monkeypatch):
    one = kernel(doubled)
    assert 1000 < calls_until_compiled(one) < 3000
    monkeypatch.delattr(_kernels, "_interpret")
    assert one(4) == 8


def test_the_kernels_share_one_allowance():
    _kernels._allowance().charge(add_up, 7.9)
    assert 10 < calls_until_compiled(kernel(doubled)) < 100


def test_saved_code_is_loaded_sooner(monkeypatch):
    with new_process("compiled"):
        kernel(doubled)(1)
    with new_process():
        assert calls_until_compiled(kernel(doubled)) == 0
    modules = {name: module for name, module in sys.modules.items() if name != "numba"}
    monkeypatch.setattr(_kernels, "sys", SimpleNamespace(**vars(sys) | {"modules": modules}))
    with new_process():
        assert 50 < calls_until_compiled(kernel(doubled)) < 300


@pytest.mark.parametrize("mode", ["auto", "python"])
@pytest.mark.parametrize(("function", "value", "text"), [(divided, 0, "inf"), (root_of, -1, "nan")])
def test_bad_arithmetic_gives_what_compiled_code_gives(mode, function, value, text):
    counts = np.zeros(1)
    with new_process(mode):
        assert (repr(kernel(function)(counts, value)), counts[0]) == (text, 1)


@pytest.mark.parametrize(("mode", "compiled"), [("python", False), ("compiled", True)])
def test_the_environment_can_force_either_way(monkeypatch, mode, compiled):
    monkeypatch.setenv("MDPFARM_KERNELS", mode)
    monkeypatch.setattr(_kernels, "_current", None)
    one = kernel(add_up)
    assert (one(np.zeros(1), 1), is_compiled(one)) == (1, compiled)
    assert (one(np.zeros(1), 10**4), is_compiled(one)) == (10**4, compiled)


def test_an_unknown_way_is_refused(monkeypatch):
    monkeypatch.setenv("MDPFARM_KERNELS", "compile")
    monkeypatch.setattr(_kernels, "_current", None)
    with pytest.raises(InputError, match=r"MDPFARM_KERNELS value 'compile'.*'compiled'"):
        kernel(doubled)(1)


def test_threads_can_cross_over_together():
    one = kernel(add_up)
    with ThreadPoolExecutor(4) as threads:
        totals = list(threads.map(lambda rounds: one(np.zeros(50), rounds), range(300)))
    assert (totals, is_compiled(one)) == (list(range(300)), True)


@pytest.mark.parametrize("mode", ["python", "compiled"])
def test_items_are_those_of_the_array_itself(mode):
    table = np.full((2, 2), 3.0)
    with new_process(mode):
        assert (kernel(halved)(table), table.tolist()) == (1.5, [[3, 3], [1.5, 1.5]])


def test_a_kernel_is_pickled_by_its_name():
    assert pickle.loads(pickle.dumps(roots)) is roots
