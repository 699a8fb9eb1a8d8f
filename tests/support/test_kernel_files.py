"""A cache that is damaged or can't be written, or a Numba that has changed, only costs time."""

import errno
import os
import re
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import mdpfarm
from mdpfarm._support import _numba, inlined, kernel


def doubled(value):
    return 2 * value


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_new_process(value=2):
    """The result, and whether its code was loaded."""
    one = kernel(doubled)
    return one(value), bool(one.dispatcher().stats.cache_hits)


def test_code_is_kept_for_each_type():
    found = [in_new_process(value) for value in (2, 1.25, 2, 1.25)]
    assert found == [(4, False), (2.5, False), (4, True), (2.5, True)]


def test_swapped_files_are_compiled_again(cache):
    in_new_process(2), in_new_process(1.25)
    one, other = cache.rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1])
    other.write_bytes(contents[0])
    assert (in_new_process(1.25), in_new_process(2)) == ((2.5, False), (4, False))


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "longer": lambda content: content + b"\n",
    "one bit": lambda content: content[:400] + bytes([content[400] ^ 1]) + content[401:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_costs_one_compile(cache, damage):
    in_new_process()
    (file,) = (path for path in cache.rglob("*") if path.is_file())
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert (in_new_process(), in_new_process()) == ((4, False), (4, True))


def test_a_folder_in_the_place_of_a_file_is_no_error(cache):
    in_new_process()
    (file,) = cache.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert (in_new_process(), list(file.parent.iterdir())) == ((4, False), [file])


def test_a_file_in_the_place_of_the_folder_is_no_error(cache):
    cache.touch()
    assert (in_new_process(), in_new_process()) == ((4, False), (4, False))


def test_a_full_disk_is_no_error(cache, monkeypatch):
    def fail(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert (in_new_process(), list(cache.glob("*/*"))) == ((4, False), [])


def test_the_next_folder_is_used_if_the_first_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "install").touch()
    places = [tmp_path / "install/code.nbc", tmp_path / "user/code.nbc"]
    monkeypatch.setattr(_numba, "cache_files", lambda *_: places)
    assert (in_new_process(), in_new_process()) == ((4, False), (4, True))


@pytest.mark.parametrize(
    "name",
    [
        "caching.NullCache",
        "compiler.CompileResult._rebuild",
        "compiler.CompileResult._reduce",
        "codegen.CPUCodegen.magic_tuple",
    ],
)
def test_kernels_compile_without_a_private_name(monkeypatch, name):
    monkeypatch.delattr(f"numba.core.{name}")
    assert (in_new_process(), in_new_process()) == ((4, False), (4, False))


@pytest.mark.parametrize("missing", [None, "caching", "datamodel", "serialize"])
def test_kernels_call_and_borrow_without_a_private_module(monkeypatch, missing):
    if missing:
        monkeypatch.setitem(sys.modules, f"numba.core.{missing}", None)
    borrowed, called, pasted = _numba._borrowing(), kernel(doubled), inlined(doubled)
    assert hasattr(borrowed, "__code__") == (missing == "datamodel")

    def fill(values):
        view, (factor, _) = borrowed((values, (3.0, values)))
        view[1] = called(pasted(view[0])) * factor

    values = np.ones(2)
    numba.njit(fill)(values)
    assert values.tolist() == [1, 12]


def test_one_module_alone_reaches_into_numba():
    files = Path(mdpfarm.__file__).parent.rglob("*.py")
    inside = re.compile(r"numba\.(core|np|cpython|misc)|_numba_type_|import.*\bintrinsic")
    assert [file.name for file in files if inside.search(file.read_text("utf-8"))] == ["_numba.py"]
