"""Models and families as a command or a study names them, with parameters given as text.

This is the only module that runs a user's Python file, and it runs only one named as FILE.py:NAME.
"""

import ast
import dataclasses
import functools
import hashlib
import inspect
import re
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from mdpfarm._catalogue._models import MODELS, check_of
from mdpfarm._model import Model
from mdpfarm._policies import FAMILIES, Family
from mdpfarm._support import (
    InputError,
    bare_number,
    kind_of_unit,
    opened_input,
    read_rate,
    read_time,
    shown,
    time_value,
    unknown,
)

_IN_FILE = re.compile(r"(?P<path>.+?\.py)(?::(?P<name>[^:]*)(?::(?P<setting>.*))?)?", re.IGNORECASE)
_WORDS = {"true": True, "false": False, "none": None}
_TRUTHS = {"yes": True, "no": False, "1": True, "0": False, "true": True, "false": False}


def assignments(texts: Iterable[str]) -> dict[str, str]:
    """Texts such as "patience=2m", by name."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{shown(text)} sets nothing. Write NAME=VALUE, with no spaces.")
        if (name := name.replace("-", "_")) in found:
            raise InputError(f"{name} is given twice, as {found[name]} and {value}. Keep one.")
        found[name] = value
    return found


def model_class(text: str) -> type[Model]:
    """The ready-made model of this name, or the class that FILE.py:CLASS names."""
    if (match := _IN_FILE.fullmatch(text)) and match["setting"] is None:
        kind: type[Model] = _defined("model", match, _is_model)
        if missing := " or ".join(f"{name}()" for name in sorted(kind.__abstractmethods__)):
            raise InputError(f"{kind.__name__} has no {missing}. Add that to the class.")
        return kind
    for name, kind in MODELS.items():
        if re.sub("[-_]", "", text.lower()) == name.replace("-", ""):
            return kind
    raise InputError(f"{unknown('model', text, MODELS)} For your own, write FILE.py:CLASS.")


def parameter_names(kind: type[Model]) -> list[str]:
    """What `model_from` takes. As in a `Farm`, a mean time can stand in for two of the rates."""
    names = list(_parameters(kind))
    times = (f"{one}_time" for one in ("service", "setup") if f"{one}_rate" in names)
    return [*names, *(time for time in times if time not in names)]


def model_from(kind: type[Model], values: Mapping[str, object]) -> Model:
    """The model with these parameters. A text is read as the type of its field says."""
    taken, given = _parameters(kind), dict[str, object]()
    for name, value in values.items():
        if name not in (known := parameter_names(kind)):
            raise unknown(f"{kind.__name__} parameter", name, known)
        if name in taken:
            given[name] = _typed(kind, name, value) if isinstance(value, str) else value
        elif (rate := name.replace("_time", "_rate")) in values:
            raise InputError(f"{name} and {rate} are both given. Keep one.")
        else:
            given[rate] = 1 / time_value(name.replace("_", " "), value)
    if missing := [k for k, one in taken.items() if one.default is one.empty and k not in given]:
        remedy = " ".join(f"--set {name}=..." for name in missing)
        raise InputError(f"{kind.__name__} needs {', '.join(missing)}. Add {remedy}")
    return kind(**given)


def family_from(text: str) -> tuple[Family, dict[str, Any]] | str:
    """The family that FILE.py:NAME names, and the values after it, as in FILE.py:NAME:k=3,m=1.

    The text of a built-in family comes back as it is.
    """
    if not (match := _IN_FILE.fullmatch(text)):
        name, known = text.partition(":")[0], [kind.family for kind in FAMILIES]
        if name.strip().lower().replace("_", "-") in known:
            return text
        raise InputError(f"{unknown('family', name, known)} For your own, write FILE.py:NAME.")
    family: Family = _defined("family", match, lambda thing: isinstance(thing, Family))
    setting = assignments(filter(str.strip, (match["setting"] or "").split(",")))
    for name in setting.keys() - family.ranges.keys():
        raise unknown(f"{family.name} parameter", name, family.ranges)
    return family, {name: plain_value(value) for name, value in setting.items()}


def function_from(text: str) -> Callable[..., Any]:
    """The function that FILE.py:NAME names."""
    if not (match := _IN_FILE.fullmatch(text)) or match["setting"] is not None:
        raise InputError(f"{shown(text)} names no function. Write FILE.py:NAME.")
    function: Callable[..., Any] = _defined("function", match, callable)
    return function


def parameter_value(kind: type[Model], name: str, value: object) -> object:
    """One parameter as the model will hold it, as far as that is known without the others."""
    if name not in _parameters(kind):
        return time_value(name.replace("_", " "), value)
    value = _typed(kind, name, value) if isinstance(value, str) else value
    field = getattr(kind, "__dataclass_fields__", {}).get(name)
    check = field and check_of(field)
    return check(name.replace("_", " "), value) if check else value


def plain_value(text: str) -> Any:
    """What a text spells: a Python literal such as 3, 0.5 or 1,2, a time, a rate, or itself."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        if "," in text:
            return tuple(plain_value(part.strip()) for part in text.split(","))
        if kind_of_unit(text) or text.lstrip("+-") == "inf":
            return bare_number(text)
        return _WORDS.get(text.lower(), text)


def _parameters(kind: type[Model]) -> Mapping[str, inspect.Parameter]:
    listed = inspect.signature(kind).parameters
    return {name: one for name, one in listed.items() if "VAR" not in one.kind.name}


def _typed(kind: type[Model], name: str, text: str) -> object:
    field = getattr(kind, "__dataclass_fields__", {}).get(name)
    note, label = _parameters(kind)[name].annotation, name.replace("_", " ")
    if isinstance(field, dataclasses.Field) and check_of(field):
        if kind_of_unit(text):
            return text  # The model's own check knows which kind of unit it takes.
        note = note.__origin__
    # A type is matched by its words, since `from __future__ import annotations` leaves only those.
    words = re.findall(r"\w+", note.__name__ if isinstance(note, type) else str(note))
    optional = "None" in words or "Optional" in words
    words = [word for word in words if word not in ("typing", "Optional", "None")]
    value = plain_value(text)
    if optional and value is None:
        return None
    if words == ["str"]:
        return text
    if words == ["bool"]:
        if text.lower() not in _TRUTHS:
            raise InputError(f"{label} {shown(text)} is not true or false. Write one of them.")
        return _TRUTHS[text.lower()]
    if words in (["int"], ["float"]):
        read = {"rate": read_rate, "time": read_time}.get(name.rpartition("_")[2])
        number: Any = read(label, text) if read else value
        if type(number) not in (int, float) or (words == ["int"] and number % 1):
            wanted = "whole number" if words == ["int"] else "number"
            raise InputError(f"{label} {shown(text)} is not a {wanted}. Write it as in 3.")
        return int(number) if words == ["int"] else float(number)
    if {"tuple", "list", "sequence"} & {word.lower() for word in words}:
        return tuple(value) if isinstance(value, tuple | list) else (value,)
    return value


def _is_model(thing: object) -> bool:
    return isinstance(thing, type) and issubclass(thing, Model) and thing is not Model


def _defined(what: str, match: re.Match[str], fits: Callable[[object], bool]) -> Any:
    """The object of the kind `what` that a file defines under a name."""
    path, name = match["path"], match["name"]
    try:
        with opened_input(Path(path).expanduser()) as file:
            source = file.read()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{what} file {path} can't be read ({reason}). Check the path.") from None
    defined = vars(_module(Path(path).expanduser().resolve(), source))
    if name in defined and fits(defined[name]):
        return defined[name]
    remedy = {
        "model": "Name a subclass of mdpfarm.models.Model",
        "family": "Name one that is made as in my_family = Family(my_rule, k=range(5))",
        "function": "Name a function",
    }[what]
    if choices := [f"{path}:{key}" for key, thing in defined.items() if fits(thing)]:
        remedy = f"Choose from: {', '.join(choices)}"
    if not name:
        raise InputError(f"{what} {path} names only a file. {remedy}.")
    problem = f"is not a {what}" if name in defined else "is not defined"
    raise InputError(f"{name} {problem} in {path}. {remedy}.")


@functools.cache
def _module(path: Path, source: bytes) -> types.ModuleType:
    """Run a file once, so that a model and a family from it share its classes."""
    module = types.ModuleType(f"_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # `dataclass` looks for it there.
    sys.path.append(str(path.parent))  # It may import its neighbours, but they shadow nothing.
    try:
        exec(compile(source, path, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
    return module
