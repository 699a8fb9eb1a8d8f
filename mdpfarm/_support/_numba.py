"""Compiling kernels, and keeping their machine code. Only this module uses Numba's internals.

Each use has a fallback. A Numba that lacks one of the names still gives the same results, through
its public `njit` alone: it compiles in every process, or its event loops count references.

Numba's own cache isn't used, for two reasons. It runs whatever it finds in a damaged file. And it
watches only the file that defines a kernel, though the machine code also holds the kernels that it
calls, the constants that it reads and the layout of its arguments, wherever those are defined.
"""

import hashlib
import importlib
import inspect
import os
import pickle
import uuid
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.extending import intrinsic, register_jitable, typeof_impl

from mdpfarm._support._kernels import Function, Kernel, cache_files, names_in, source_of
from mdpfarm._support._progress import report
from mdpfarm._support._version import VERSION

_JIT_IS_OFF = bool(getattr(numba.config, "DISABLE_JIT", False))
_TUPLES: Any = numba.types.BaseTuple

# What Numba needs to know of a kernel that another calls: its type, and whether to paste it in.
typeof_impl.register(Kernel, lambda kernel, _: numba.typeof(kernel.dispatcher()))
cast("Any", Kernel).targetoptions = property(lambda kernel: kernel.dispatcher().targetoptions)


def dispatcher(kernel: Kernel) -> Any:
    """Numba's form of a kernel, or None if Numba has been told to compile nothing."""
    if _JIT_IS_OFF:
        return None
    # Fused multiply-add is the only liberty taken with floating point: the certificate relies on
    # NaN and infinity behaving. Releasing the GIL lets the progress display move.
    options: dict[str, Any] = {
        "error_model": "numpy",
        "fastmath": False if kernel.either_way else {"contract"},
        "nogil": True,
    }
    if kernel.inline:
        return numba.njit(inline="always", **options)(kernel.py_func)
    compiled: Any = numba.njit(**options)(kernel.py_func)
    with suppress(ImportError, AttributeError):
        cache = type("Cache", (_Cache, _internal("caching").NullCache), {})
        compiled._cache = cache(kernel.py_func, repr(options))
    return compiled


def _internal(module: str) -> Any:
    return importlib.import_module(f"numba.core.{module}")


class _Cache:
    """One file for each kernel and list of argument types: a checksum, then the machine code.

    The checksum covers all that went into the code too. So a file that is stale, damaged or
    another kernel's is never unpickled, and is replaced. No failure here costs more than a compile.
    """

    def __init__(self, function: Function, options: str) -> None:
        self._function, self._options = function, options

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            context.refresh()
            files, key = self._entry(signature, context.codegen())
            for file in files:
                if code := _read(file, key):
                    return _internal("compiler").CompileResult._rebuild(
                        context, *pickle.loads(code)
                    )
        report("Compiling, on this first run only")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # They are addresses in this process.
                files, key = self._entry(signature, result.codegen)
                code = _internal("serialize").dumps(result._reduce())
                any(_write(file, _checksum(key, code) + code) for file in files)

    def _entry(self, signature: Any, codegen: Any) -> tuple[list[Path], bytes]:
        """The places for the file, and all that must be the same for it to be valid."""
        function, classes = self._function, list(_tuple_classes(signature))
        variant = repr((signature, classes, codegen.magic_tuple(), numba.__version__))
        parts = _ingredients([function, *classes], function.__module__.partition(".")[0])
        key = [VERSION, function.__module__, function.__qualname__, self._options, variant]
        label = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return cache_files(function, label), "\n".join([*key, *sorted({*parts})]).encode()


def _checksum(key: bytes, code: bytes) -> bytes:
    return hashlib.sha256(key + code).digest()


def _read(file: Path, key: bytes) -> bytes | None:
    with suppress(OSError):
        content = file.read_bytes() if file.is_file() else b""
        if content[:32] == _checksum(key, content[32:]):
            with suppress(OSError):
                os.utime(file)  # It is still valid, even if its source has a later date.
            return content[32:]
    return None


def _write(file: Path, content: bytes) -> bool:
    """In one step, since other processes may be reading or writing it. False if that failed."""
    draft = file.with_suffix(f".{uuid.uuid4().hex}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(file)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


def _tuple_classes(kinds: Any) -> Iterator[type]:
    """The named tuples among these Numba types, at any depth."""
    for kind in kinds:
        if hasattr(kind, "instance_class"):
            yield kind.instance_class
        yield from _tuple_classes(getattr(kind, "types", ()))


def _ingredients(pending: list[Any], package: str) -> Iterator[str]:
    """The source of every file of `package` that is reached, and each constant's value."""
    seen = set()
    while pending:
        thing = inspect.unwrap(pending.pop())
        home = getattr(thing, "__module__", None) or ""
        if home.partition(".")[0] != package or not callable(thing) or thing in seen:
            continue
        seen.add(thing)
        yield source_of(home)
        if inspect.isclass(thing):  # It may name the kernels that an overload picks.
            yield f"{home}.{thing.__name__}{getattr(thing, '_fields', ())}"
            pending += vars(thing).values()
        elif inspect.isfunction(thing):
            for name, value in _values_used(thing, package):
                pending.append(value)
                if text := _constant(value):
                    yield f"{home}.{name} = {text}"


def _values_used(function: Any, package: str) -> Iterator[tuple[str, Any]]:
    """Its defaults, and what it reads from its own module and from the package's others."""
    for k, value in enumerate(function.__defaults__ or ()):
        yield f"{function.__name__}.{k}", value
    names = set(names_in(function.__code__))
    pending = [
        (name, function.__globals__[name]) for name in sorted(names & {*function.__globals__})
    ]
    seen = set()
    for name, value in pending:
        if not inspect.ismodule(value):
            yield name, value
        elif value.__name__.partition(".")[0] == package and value not in seen:
            seen.add(value)  # A front door has a name only once it is asked for it.
            keys = (key for key in sorted(names) if hasattr(value, key))
            pending += ((f"{name}.{key}", getattr(value, key)) for key in keys)


def _constant(value: Any) -> str:
    """The whole of a value that Numba freezes into the code, or "" for any other."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}{[*map(_constant, value)]}"
    frozen = int | float | complex | str | bytes | np.generic | np.dtype | Enum | None
    return repr(value) if isinstance(value, frozen) else ""


def _borrowing() -> Any:
    """The function `borrowed`, or one that returns its argument where that can't be made."""
    try:
        models = _internal("datamodel").default_manager
        owner = models[numba.typeof(np.empty(0))].get_field_position("meminfo")
    except (ImportError, AttributeError, LookupError):
        owner = None
    if owner is None or _JIT_IS_OFF:
        return register_jitable(lambda arrays: arrays)

    def view(builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            return builder.insert_value(value, value.type.elements[owner](None), owner)
        for at, inner in enumerate(kind.types if isinstance(kind, _TUPLES) else ()):
            item = view(builder, inner, builder.extract_value(value, at))
            value = builder.insert_value(value, item, at)
        return value

    def borrowed(typing_context: Any, arrays: Any) -> Any:
        return arrays(arrays), lambda _, builder, __, values: view(builder, arrays, values[0])

    return intrinsic(borrowed)


# Inside a kernel, a view that counts no references, of an array that the caller keeps alive. Numba
# can't prune the counts from a loop with as many branches as an event loop has, and they cost
# about as much as the events do. Of a tuple, every array is borrowed, at any depth.
borrowed: Any = _borrowing()
