"""Kernels: functions that run as machine code, or as plain Python while that is the quicker way.

Nobody knows how much work is still to come. So a kernel is interpreted until that has cost about
as much as compiling or loading it would, which is never much worse than the best choice. A call
that outlasts this allowance is undone, and made again in machine code. So is a call that raises:
Python raises on a division by zero, for example, where machine code goes on with an infinity.

Numba is imported, through `_numba`, only when a kernel has to be compiled or loaded.
"""

import functools
import hashlib
import inspect
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np

from mdpfarm._support._checks import unknown

Function = Callable[..., Any]
_Function = TypeVar("_Function", bound=Function)
_Array = TypeVar("_Array")

# The packages whose kernels may start as plain Python. The others always compile.
EITHER_WAY = ("mdpfarm._engines._exact.", "mdpfarm._tuning.")
_VARIABLE, _MODES = "MDPFARM_KERNELS", ("auto", "compiled", "python")
# Seconds of processor time: for all kernels, for one, and for all when there is code to load.
_IN_ALL, _EACH, _BEFORE_LOADING = 8.0, 4.0, 0.3
# A call whose arrays hold more numbers than this belongs to a large job.
_LARGE = 500_000

_lock = threading.RLock()


def kernel(function: _Function) -> _Function:
    """Compile `function` when that pays, and keep the result on disk where that is possible."""
    return cast("_Function", Kernel(function, inline=False))


def inlined(function: _Function) -> _Function:
    """A helper of kernels, pasted into each: a call would count a reference for every array."""
    return cast("_Function", Kernel(function, inline=True))


class Kernel:
    """Stands for Numba's dispatcher, which it makes on first need."""

    def __init__(self, function: Function, *, inline: bool) -> None:
        source_of(function.__module__)
        functools.update_wrapper(self, function)
        self.py_func, self.inline = function, inline
        self.either_way = function.__module__.startswith(EITHER_WAY)
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self.either_way and (allowance := _allowance()).covers(self.py_func):
            try:
                return _interpret(self.py_func, arguments, named, allowance)
            except _CompileInstead:
                allowance.end(self.py_func)
        return (self._dispatcher or self.dispatcher())(*arguments, **named)

    def dispatcher(self) -> Any:
        """The compiled form."""
        from mdpfarm._support import _numba

        with _lock:
            if self._dispatcher is None:
                self._dispatcher = _numba.dispatcher(self) or _without_jit(self.py_func)
        return self._dispatcher

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


class _Allowance:
    """The time that one process has spent in the interpreter."""

    def __init__(self, mode: str) -> None:
        if mode not in _MODES:
            raise unknown(f"{_VARIABLE} value", mode, _MODES)
        self.forced = mode == "python"
        self._open = mode != "compiled"
        self._total = 0.0
        self._spent: dict[Function, float] = {}
        self._compiled: set[Function] = set()
        self._is_saved = functools.cache(_is_saved)

    def covers(self, function: Function) -> bool:
        """False once this kernel has moved to machine code, which it does for good."""
        return self._open and function not in self._compiled

    def left(self, function: Function, numbers: int) -> float:
        """The seconds that this kernel may still take, on arrays of that total size."""
        if self.forced:
            return math.inf
        if numbers > _LARGE or self._total >= _IN_ALL:
            self._open = False
            return 0.0
        if self._is_saved(function):
            return 0.0 if "numba" in sys.modules else _BEFORE_LOADING - self._total
        return min(_IN_ALL - self._total, _EACH - self._spent.get(function, 0.0))

    def charge(self, function: Function, seconds: float) -> None:
        """Count a call. An update lost to another thread only delays compiling a little."""
        self._total += seconds
        self._spent[function] = self._spent.get(function, 0.0) + seconds

    def end(self, function: Function) -> None:
        """This kernel is about to be compiled."""
        if not self.forced:
            self._compiled.add(function)


_current: _Allowance | None = None


def _allowance() -> _Allowance:
    """This process's allowance. The environment is read on first use."""
    global _current
    if _current is None:
        disabled = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
        _current = _Allowance("python" if disabled else os.environ.get(_VARIABLE) or "auto")
    return _current


@contextmanager
def running_kernels(mode: str) -> Iterator[None]:
    """Inside the block, every thread runs kernels as if `MDPFARM_KERNELS` were `mode`."""
    global _current
    before, _current = _current, _Allowance(mode)
    try:
        yield
    finally:
        _current = before


class _CompileInstead(Exception):
    """The call was not made, or was undone."""


class _Deadline(threading.local):
    """When this thread's call must end, by its processor time; and when to look at that next."""

    processor = math.inf
    wall = math.inf


_deadline = _Deadline()


def _interpret(
    function: Function, arguments: tuple[Any, ...], named: dict[str, Any], allowance: _Allowance
) -> Any:
    """The kernel's result. Raises `_CompileInstead`, with the arguments as they were, if none."""
    arrays = list(_arrays((arguments, *named.values())))
    seconds = allowance.left(function, sum(array.size for array in arrays))
    if seconds <= 0:
        raise _CompileInstead
    began = time.thread_time()
    before = [(array, array.copy()) for array in arrays if array.flags.writeable]
    _deadline.processor, _deadline.wall = began + seconds, time.perf_counter() + seconds
    try:
        with np.errstate(all="ignore"):
            return _unboxed(_interpreted(function)(*_unboxed(arguments), **named))
    except Exception as error:
        if allowance.forced and not isinstance(error, ArithmeticError | ValueError):
            raise
        for array, copy in before:
            array[...] = copy
        raise _CompileInstead from error
    finally:
        allowance.charge(function, time.thread_time() - began)


def _range_in_time(*bounds: int) -> range:
    """`range`, unless time is up. The processor's clock is slow to read, so the wall's is first."""
    if time.perf_counter() > _deadline.wall:
        left = _deadline.processor - time.thread_time()
        if left <= 0:
            raise TimeoutError
        _deadline.wall = time.perf_counter() + left
    return range(*bounds)


@functools.cache
def _interpreted(function: Function) -> Function:
    """The function with loops that can be stopped."""
    if function is inspect.unwrap(items):
        return memoryview
    return _with_globals(function, _interpreted, range=_range_in_time)


# NumPy's functions give infinity and NaN where those of `math` raise.
_IEEE_MATH = SimpleNamespace(
    **vars(math)
    | {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "sqrt")}
)


def _without_jit(function: Function) -> Function:
    """Stands for machine code under `NUMBA_DISABLE_JIT`, and like it goes on after 1.0 / 0.0."""

    @functools.cache
    def plain(one: Function) -> Function:
        return _with_globals(one, plain, math=_IEEE_MATH)

    def call(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return _unboxed(plain(function)(*_boxed(arguments), **named))

    return call


def _with_globals(function: Function, form: Callable[[Function], Function], **own: Any) -> Function:
    """A copy that reads the globals `own`, and calls that `form` of other kernels."""
    scope = function.__globals__ | own
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    for name in names_in(function.__code__):
        if isinstance(called := scope.get(name), Kernel):
            scope[name] = copy if called.py_func is function else form(called.py_func)
    return copy


def _arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _arrays(item)


def _boxed(value: Any) -> Any:
    """With NumPy's floats in place of Python's."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_boxed, value))
    return np.float64(value) if type(value) is float else value


def _unboxed(value: Any) -> Any:
    """With Python's numbers in place of NumPy's, as compiled code returns them."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_unboxed, value))
    return value.item() if isinstance(value, np.generic) else value


def cache_files(function: Function, label: str) -> list[Path]:
    """Where its machine code may be kept: in a chosen folder, or beside it or in the user's."""
    source, python = Path(function.__code__.co_filename), sys.implementation.cache_tag
    name = f"{source.stem}.{function.__name__}.{python}.{label}.nbc"
    own = f"{source.parent.name}_{hashlib.sha256(os.fsencode(source.parent)).hexdigest()[:16]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own, name)]
    users = {
        "darwin": "~/Library/Caches/numba",
        "win32": "~/AppData/Local/numba/Cache",
    }.get(sys.platform, (os.environ.get("XDG_CACHE_HOME") or "~/.cache") + "/numba")
    return [source.parent / "__pycache__" / name, Path(os.path.expanduser(users), own, name)]


def _is_saved(function: Function) -> bool:
    """Whether it has machine code that is newer than its source. A wrong answer costs only time."""
    for files in cache_files(function, "*"):
        with suppress(OSError):
            edited = os.path.getmtime(function.__code__.co_filename)
            if any(file.stat().st_mtime >= edited for file in files.parent.glob(files.name)):
                return True
    return False


@functools.cache
def source_of(module: str) -> str:
    """Its text when first asked for. Ask on import: a later edit isn't in the code that runs."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).read_text("utf-8") if file and Path(file).is_file() else ""


def names_in(code: CodeType) -> Iterator[str]:
    """The global names and the attributes that it reads."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


@inlined
def items(array: _Array) -> _Array:
    """For a kernel's hottest loops: the array, of which only single items will be used.

    The interpreter gets a memoryview. That yields Python's own numbers, whose arithmetic is several
    times as fast as that of NumPy's scalars.
    """
    return array
