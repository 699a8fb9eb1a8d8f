"""A user's code in a study: a digest that changes when it does, and a copy for the workers.

The digest is taken from the live objects, so it needs no source file and suits a notebook. It
covers a function's instructions, defaults, closure and the globals that it names, a class's bases
and attributes, and in turn all that those reach. It leaves out comments, docstrings and line
numbers. Python's own library, mdpfarm and other installed packages count by name alone.
"""

import ast
import bisect
import copyreg
import dis
import functools
import hashlib
import importlib.util
import io
import pickle
import random
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from mdpfarm._support import InputError

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CACHED_FUNCTION = type(functools.cache(int))
# What Python notes about a class, and which doesn't change what it does.
_NOTES = frozenset(
    {"__doc__", "__module__", "__dict__", "__weakref__", "__slotnames__", "_abc_impl"}
    | {"__firstlineno__", "__dataclass_fields__", "__dataclass_params__"}
    | {"__annotations__", "__annotate_func__", "__annotations_cache__"}
)
# Each process seeds these anew, and SciPy's distributions hold the second.
_SHARED_GENERATORS = vars(random)["_inst"], vars(np.random.mtrand)["_rand"]
_SHAPE = "co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_varnames"
_STARS = 0x04 | 0x08  # The flags of *args and **kwargs.


class Code:
    """An object as it was when the study was read. Only the copy travels to a worker."""

    def __init__(self, thing: Any) -> None:
        self.thing, self.name = thing, name_of(thing)
        try:
            walk = _Walk(thing)
            self.digest = walk.digest(thing)
            self._copy = _pickled(thing, walk.modules)
        except (TypeError, ValueError, RecursionError, pickle.PickleError) as error:
            raise InputError(
                f"{self.name} can't be sent to the workers ({error}). If it uses an open file, a "
                "lock or a connection, make that inside the function."
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        return {"_copy": self._copy}

    def unpacked(self) -> Any:
        """The object. On a worker each point gets a new copy, so that none affects another."""
        return self.thing if hasattr(self, "thing") else pickle.loads(self._copy)


def unpacked(value: Any) -> Any:
    """An option's value, with the objects in place of their `Code`."""
    if isinstance(value, dict):
        return {key: unpacked(one) for key, one in value.items()}
    return value.unpacked() if isinstance(value, Code) else value


def name_of(thing: object) -> str:
    """What a table calls it, which is the same in every process."""
    name = getattr(thing, "__name__", None) or getattr(thing, "name", None)
    if isinstance(name, str):
        return name.strip("<>")
    return type(thing).__name__ if " at 0x" in str(thing) else str(thing)


def _package(module: object) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _installed(name: str, file: str | None) -> bool:
    """Whether a module is part of Python, of mdpfarm or of an installed package."""
    top = _package(name)
    if top == "__main__" or top.startswith("_user_"):
        return False
    if file is None or top == "mdpfarm":
        return top in (*sys.stdlib_module_names, "mdpfarm")
    path = Path(file)
    packaged = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(packaged) or (top in sys.stdlib_module_names and _in_python(path))


def _in_python(path: Path) -> bool:
    return path.is_relative_to(sys.base_prefix) or path.is_relative_to(sys.base_exec_prefix)


class _Walk:
    """Digests all that an object reaches, and lists the user's own `modules` on the way."""

    def __init__(self, root: object) -> None:
        self.modules: set[types.ModuleType] = set()
        self._seen: dict[int, tuple[object, str]] = {}  # Holding an object keeps its id its own.
        self._depth = 0
        # What the study names is read even if it is installed, since the user may have written it.
        named = getattr(root, "rule", root)
        home = named.__module__ if isinstance(named, type | types.FunctionType) else "builtins"
        self._home = "" if _installed(str(home), None) else _package(home)

    def digest(self, thing: object) -> str:
        if type(thing) in _ATOMS:
            return repr(thing)
        if id(thing) not in self._seen:
            self._depth += 1
            self._seen[id(thing)] = thing, f"loop {self._depth}"
            text = repr([self.digest(part) for part in self._parts(thing)])
            self._seen[id(thing)] = thing, hashlib.sha256(text.encode()).hexdigest()
            self._depth -= 1
        return self._seen[id(thing)][1]

    def _own(self, name: object) -> bool:
        if not isinstance(name, str):  # Some of Cython's types have no module.
            return False
        module = sys.modules.get(name)
        if _installed(name, getattr(module, "__file__", None)):
            return _package(name) == self._home
        if module:
            self.modules.add(module)
        return True

    def _parts(self, thing: Any) -> list[object]:
        kind = type(thing)
        if any(thing is one for one in _SHARED_GENERATORS):
            return [kind]
        if kind in (list, tuple):
            return [kind.__name__, *thing]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest, thing))]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *thing.items()]
        if kind is np.ndarray:
            if thing.dtype.hasobject:
                return ["array", thing.tolist()]
            return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
        if isinstance(thing, types.ModuleType):
            if not self._own(thing.__name__):
                return [thing.__name__]
            return [item for item in sorted(vars(thing).items()) if not item[0].startswith("__")]
        if isinstance(thing, type):
            return self._class(thing)
        if kind is types.FunctionType:
            return self._function(thing)
        if kind is types.CodeType:
            return self._instructions(thing)
        if kind is types.MethodType:
            return [thing.__func__, thing.__self__]
        if isinstance(thing, property):
            return [kind, thing.fget, thing.fset]
        if isinstance(thing, functools.cached_property):
            return [kind, thing.func]
        wraps = hasattr(kind, "__get__") and hasattr(thing, "__wrapped__")
        if wraps and not self._own(kind.__module__):  # A static method, a cache, or Numba's.
            return [kind.__name__, thing.__wrapped__]
        try:
            reduce = copyreg.dispatch_table.get(kind)
            state: Any = reduce(thing) if reduce else thing.__reduce_ex__(4)
        except (TypeError, pickle.PickleError):
            return [kind, getattr(thing, "__dict__", None)]
        if isinstance(state, str):
            return [kind, state]
        return [list(part) if isinstance(part, Iterator) else part for part in state]

    def _class(self, kind: type) -> list[object]:
        # A class that `type()` or `make_dataclass` made may claim a module that doesn't hold it.
        made = kind.__module__ in ("abc", "types", "builtins")
        made = made and any(type(one) is types.FunctionType for one in vars(kind).values())
        made = made and getattr(sys.modules[kind.__module__], kind.__name__, None) is not kind
        if not (made or self._own(kind.__module__)):
            return [_package(kind.__module__), kind.__qualname__]
        held = sorted(item for item in vars(kind).items() if item[0] not in _NOTES)
        return [kind.__name__, type(kind), kind.__bases__, *held]

    def _function(self, function: types.FunctionType) -> list[object]:
        cells = [_content(cell) for cell in function.__closure__ or ()]
        home = function.__globals__.get("__name__", "__main__")
        if not self._own(home):  # A library's decorator may enclose the user's function.
            return [_package(home), function.__qualname__, cells]
        used = dict(sorted(self._globals(function.__code__, function.__globals__)))
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, defaults, cells, used, vars(function)]

    def _globals(self, code: types.CodeType, known: Mapping[str, Any]) -> list[tuple[str, Any]]:
        """What the code looks up, by name. Of a module, only the attribute that is used counts."""
        found: dict[str, Any] = {}
        steps = _steps(code)
        for at, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in known:
                name, value = step.argval, known[step.argval]
                for after in steps[at + 1 :]:
                    if not (
                        isinstance(value, types.ModuleType)
                        and self._own(value.__name__)
                        and after.opname in ("LOAD_ATTR", "LOAD_METHOD")
                    ):
                        break
                    name, value = f"{name}.{after.argval}", getattr(value, after.argval, None)
                found[name] = value
            elif step.opname == "IMPORT_NAME":
                name = (known.get("__package__") or "") if steps[at - 2].argval else step.argval
                found[f"import {name}"] = _sources(_package(name))
        for inner in code.co_consts:
            if isinstance(inner, types.CodeType):
                found.update(self._globals(inner, known))
        return list(found.items())

    def _instructions(self, code: types.CodeType) -> list[object]:
        steps = _steps(code)
        place = functools.partial(bisect.bisect_left, [step.offset for step in steps])

        def argument(step: dis.Instruction) -> object:
            if step.opcode in dis.hasconst:
                return code.co_consts[step.arg or 0]
            if step.opcode in dis.hasjrel:
                return place(step.argval)
            named = step.opcode in (*dis.hasname, *dis.haslocal, *dis.hasfree)
            return step.argval if named else step.arg

        listing: Any = dis.Bytecode(code)
        return [
            *(getattr(code, name) for name in _SHAPE),
            code.co_flags & _STARS,
            [tuple(map(place, entry[:3])) for entry in listing.exception_entries],
            *((step.opname, argument(step)) for step in steps),
        ]


def _steps(code: types.CodeType) -> list[dis.Instruction]:
    """Its instructions, without those that depend only on the layout of the source."""
    return [one for one in dis.get_instructions(code) if one.opname not in ("NOP", "EXTENDED_ARG")]


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # The enclosing function never set it.
        return None


def _sources(package: str) -> list[str]:
    """What an import inside a function will read from the user's files, and what those import."""
    found, waiting, seen = [], [package], {package}
    while waiting:
        try:
            spec = importlib.util.find_spec(waiting.pop())
        except (ImportError, ValueError):
            continue
        if spec is None or _installed(spec.name, spec.origin if spec.has_location else None):
            continue
        folders = map(Path, spec.submodule_search_locations or ())
        files = sorted(file for one in folders for file in one.rglob("*.py"))
        for file in files or [Path(spec.origin or "")]:
            try:
                tree = ast.parse(file.read_bytes())
            except (OSError, SyntaxError, ValueError):  # The import itself will say so.
                continue
            found.append(ast.dump(tree))
            for node in ast.walk(tree):
                names = [one.name for one in node.names] if isinstance(node, ast.Import) else []
                names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
                waiting += (new := sorted(set(map(_package, names)) - seen))
                seen.update(new)
    return found


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also copies the caches of `functools`, which would go by name, or hold a lock."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, functools.cached_property):
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        if isinstance(thing, _CACHED_FUNCTION):
            cached: Any = thing
            return _cached, (cached.__wrapped__, cached.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Any, settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _pickled(thing: object, modules: set[types.ModuleType]) -> bytes:
    """The user's modules go by value: a worker may lack their files, or find them edited."""
    already = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in already]
    added = [module for module in added if sys.modules.get(module.__name__) is module]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO()).dump(thing)
        return file.getvalue()
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
