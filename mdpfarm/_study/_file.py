"""A study file, checked whole, and the points that it describes."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._catalogue import assignments
from mdpfarm._model import curve_keys, farm_keys, overridden
from mdpfarm._study import _values
from mdpfarm._study._code import Code, name_of
from mdpfarm._study._columns import OF_FAMILIES, cell
from mdpfarm._study._commands import COMMANDS, FILE_SETUP, FUNCTION, Command, of_function, on_model
from mdpfarm._study._figure_specs import FigureSpec, figure_specs
from mdpfarm._study._values import Value
from mdpfarm._support import (
    InputError,
    PathLike,
    SizeLimitError,
    bare_number,
    kind_of_unit,
    named,
    read_time,
    reading,
    report,
    shown,
    unknown,
    whole,
)

_VERSION = 1
_MOST_POINTS = 1_000_000
# These options may also stand at the top of the file.
_SUBJECTS = "model", FUNCTION, "families", "checks"
# Options that came after studies did. A stored study may have a parameter of such a name.
_ONCE_FREE = (*_SUBJECTS, "cut_offs", "discount_rate", "proxies", "slowdown")
_KEYS = (
    *("title", "description", "command", "samples", "seed"),
    *("options", "parameters", "cases", "figures", *_SUBJECTS),
)
_RANGE_KEYS = "from", "to", "step", "count", "scale", "random", "whole"


@dataclass(frozen=True)
class Axis:
    """A key's values. A `random` axis has one for each sample, and isn't crossed with its like."""

    values: list[Any]
    random: bool = False


class Point(NamedTuple):
    """One run. `key` identifies its inputs, and `labels` are its values as the file gave them."""

    key: str
    labels: dict[str, Any]
    options: dict[str, Any]


@dataclass(frozen=True)
class Study:
    """A checked study. `source` is its file's content, and `swept` the keys that vary.

    `code` has the digests of the models, families, checks and functions, by option. It is None if
    the study has none of those.
    """

    title: str
    description: str
    command: str
    points: list[Point]
    swept: list[str]
    figures: list[FigureSpec]
    source: dict[str, Any]
    code: dict[str, list[str]] | None


def read_study(source: PathLike | Mapping[str, Any]) -> Study:
    """The study in a file, or in a mapping with the same keys."""
    if isinstance(source, Mapping):
        return _study(dict(source), Path())
    with reading(source, "study", _VERSION) as table:
        return _study(table, Path(source).parent)


@contextlib.contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{key}: {error}") from None


def _study(table: dict[str, Any], folder: Path) -> Study:
    for key in table:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    samples = whole("samples", table["samples"], least=1) if "samples" in table else None
    _require_few(samples or 1)
    seed = whole("seed", table.get("seed", 0), least=0)
    cases = _typed(table, "cases", list, "Write each as [[cases]].") or [{}]
    parameters = _typed(table, "parameters", dict, "Write it as [parameters].")
    options = _typed(table, "options", dict, "Write it as [options].")
    for key in table.keys() & options.keys() & set(_SUBJECTS):
        raise InputError(f"{key} is given twice. Keep one.")
    options = {key: table[key] for key in _SUBJECTS if key in table} | options
    for k, case in enumerate(cases):
        if not isinstance(case, dict):
            raise InputError(f"cases[{k}] {shown(case)} is not a table. Give keys and values.")
    maker = _PointMaker(table.get("command"), folder, [options, *cases], set(parameters))
    command = maker.command

    def axes(section: str, given: dict[str, Any], *, free: bool = False) -> dict[str, Axis]:
        found = {}
        for key, values in (given if free else _respelled(given, command)).items():
            with _naming(f"{section}.{key}"):
                _require_name(key, command, free=free and key in maker.free)
                own = key in (command.own or ())
                counts = key in command.counts or (own and _steps_whole(values))
                read = bare_number if own or key in maker.free else _reader(command, key)
                swept = values if own or free else _as_sweep(key, values, command)
                found[key] = _axis_of(key, swept, samples, seed, counts, read)
        return found

    shared = axes("options", options) | axes("parameters", parameters, free=True)
    grids = [shared | axes(f"cases[{k}]", case) for k, case in enumerate(cases)]
    if samples and not any(axis.random for grid in grids for axis in grid.values()):
        raise InputError("samples is given, but no key is random. Add random = true to a range.")
    _require_few(total := sum(_size(grid, samples) for grid in grids))

    points: list[Point] = []
    for labels in (one for grid in grids for one in _expanded(grid, samples)):
        if len(points) % 100 == 0:
            report(f"Reading the study: {len(points):,} of {total:,} points")
        points.append(maker.point(labels))
    names = list(dict.fromkeys(key for grid in grids for key in grid))
    swept = [
        key
        for key in names
        if len(
            {maker.id_of(value) for grid in grids for value in grid.get(key, Axis([None])).values}
        )
        > 1
    ]
    figures = figure_specs(
        _typed(table, "figures", list, "Write each as [[figures]]."), maker.with_columns(), names
    )
    title = _typed(table, "title", str, "Put it in quotes.") or f"A study of {maker.subject}"
    description = _typed(table, "description", str, "Put it in quotes.")
    return Study(title, description, command.name, points, swept, figures, table, maker.code())


def _respelled(given: dict[str, Any], command: Command) -> dict[str, Any]:
    """The options by their own names, where the command line's were used."""
    names = {"family": "families" if command.name == "compare" else "policy", "cut_off": "cut_offs"}
    found: dict[str, Any] = {}
    for key, value in given.items():
        pairs = {key: value}
        if key in names and key not in command.options and names[key] in command.options:
            pairs = {names[key]: value}
        elif key == "set" and key not in command.options and "model" in command.options:
            texts = value if isinstance(value, list) else [value]
            pairs = value if isinstance(value, dict) else assignments(map(str, texts))
        for name in pairs.keys() & found.keys():
            raise InputError(f"{name} is given twice. Keep one.")
        found |= pairs
    return found


def _as_sweep(key: str, given: object, command: Command) -> object:
    """Some options take a list or a table as one value."""
    if key == "load_curve":
        return _curves_of(given)
    named = key == "checks" or (key == "families" and command.name == "compare")
    return [given] if named or (key == "cut_offs" and isinstance(given, dict)) else given


def _steps_whole(given: object) -> bool:
    """Whether it is a range such as {from = 1, to = 5}."""
    stepped = isinstance(given, dict) and given.keys() <= {"from", "to", "step"}
    return stepped and all(type(number) is int for number in given.values())  # type: ignore[attr-defined]


def _typed(table: dict[str, Any], key: str, kind: type, remedy: str) -> Any:
    value = table.get(key, kind())
    if not isinstance(value, kind):
        raise InputError(f"{key} {shown(value)} has the wrong form. {remedy}")
    return value


def _require_name(key: str, command: Command, *, free: bool) -> None:
    if not free:
        if key not in command.options:
            raise unknown(f"option of {command.name}", key, command.options)
    elif key not in _ONCE_FREE and (
        not re.fullmatch(r"[A-Za-z]\w*", key) or key in command.options or command.gives(key)
    ):
        raise InputError("it isn't a free name. Use a plain word that no option or result has.")


def _reader(command: Command, key: str) -> Callable[[str], object]:
    """An option's own check knows whether it is a time or a rate. A parameter can be either."""
    check = command.options.get(key)
    return (lambda text: check(text).usable) if check else bare_number


def _label(given: object, value: Value | None) -> object:
    """An option with a unit is shown as its number, so that a figure has a scale."""
    if (
        value
        and isinstance(given, str)
        and type(value.usable) in (int, float)
        and not kind_of_unit(given)
    ):
        return value.usable
    if not _values.is_plain(given):
        if isinstance(given, list | tuple):
            return [_label(one, None) for one in given]
        if isinstance(given, Mapping):
            return cell(given) if _values.is_plain(list(given.values())) else list(given)
        return name_of(given)
    if not (value and isinstance(number := value.usable, float) and kind_of_unit(given)):
        return given
    return int(number) if number.is_integer() and number < 1e15 else number


def _size(grid: dict[str, Axis], samples: int | None) -> int:
    drawn = (samples or 1) if any(axis.random for axis in grid.values()) else 1
    return drawn * math.prod(len(axis.values) for axis in grid.values() if not axis.random)


def _expanded(grid: dict[str, Axis], samples: int | None) -> Iterator[dict[str, Any]]:
    fixed = {key: axis.values for key, axis in grid.items() if not axis.random}
    for values in itertools.product(*fixed.values()):
        chosen = dict(zip(fixed, values, strict=True))
        for k in range(1 if len(fixed) == len(grid) else samples or 1):
            yield {
                key: axis.values[k] if axis.random else chosen[key] for key, axis in grid.items()
            }


class _PointMaker:
    """Checks each distinct value once, and reads each file once."""

    def __init__(
        self, name: object, folder: Path, tables: list[dict[str, Any]], parameters: set[str]
    ) -> None:
        """`tables` are the options and the cases, which say what models or functions are run."""
        self._folder = folder
        self._known: dict[tuple[object, ...], Value] = {}
        self._key_sets: set[tuple[int, frozenset[str]]] = set()
        self._held: list[object] = []
        keys = {key for table in tables for key in table}
        self._subject = next((key for key in (FUNCTION, "model") if key in keys), "")
        if self._subject == FUNCTION and name is not None:
            raise InputError("command and function are both given. Keep one.")
        if name is None and not (self._subject or "families" in keys):
            raise InputError(f"it has no command. Add command = ..., one of {', '.join(COMMANDS)}.")
        usual = "compare" if keys & {"families", "family"} else "solve"
        self.command = base = named("command", usual if name is None else name, COMMANDS)
        self.subject, self._commands = base.name, dict[object, Command]()
        names = []
        for given in (table[self._subject] for table in tables if self._subject in table):
            for one in given if isinstance(given, list | tuple) else [given]:
                check = _values.function if self._subject == FUNCTION else _values.model
                code = self._checked((self._subject, self.id_of(one)), check, one).usable
                self._commands[self.id_of(one)] = (
                    of_function(code.thing, keys | parameters)
                    if self._subject == FUNCTION
                    else on_model(base, code.thing)
                )
                names.append(code.name)
        if self._subject:
            if not names or not (
                self._subject in tables[0] or all(self._subject in t for t in tables[1:])
            ):
                raise InputError(f"some points have no {self._subject}. Give one in every case.")
            self.subject = ", ".join(dict.fromkeys(names))
            self.command = functools.reduce(_joined, self._commands.values())
        self.free = parameters - set(self.command.options if self._subject else ())

    def with_columns(self) -> Command:
        """The command, with the columns that the checks and families of the points so far add."""
        results, prefixes = self.command.results, self.command.prefixes
        for (key, *_), value in self._known.items():
            if key == "checks" and self._subject != FUNCTION:
                results += tuple(
                    f"{k}_{end}" for k in value.usable for end in ("holds", "violations")
                )
            prefixes += OF_FAMILIES * (key == "families" and self.command.name == "compare")
        return dataclasses.replace(self.command, results=results, prefixes=prefixes)

    def code(self) -> dict[str, list[str]] | None:
        """The digests of all the code in the points so far."""
        found: dict[str, list[str]] = {}
        for (key, *_), value in self._known.items():
            parts = value.usable.values() if isinstance(value.usable, dict) else [value.usable]
            digests = [one.digest for one in parts if isinstance(one, Code)]
            if digests or (key == "families" and isinstance(value.usable, dict)):
                found[str(key)] = sorted({*found.get(str(key), ()), *digests})
        return found or None

    def point(self, labels: dict[str, Any]) -> Point:
        command = (
            self._commands[self.id_of(labels[self._subject])] if self._subject else self.command
        )
        labels = {
            key: value if key == self._subject else self._filled(key, value, labels)
            for key, value in labels.items()
        }
        values = {k: self._value(command, k, v) for k, v in labels.items() if k not in self.free}
        labels = {key: _label(given, values.get(key)) for key, given in labels.items()}
        if "load_curve" in values and not self._subject:
            step = values["load_step"].usable if "load_step" in values else None
            values |= self._curve(values["load_curve"].usable, step)
        if "farm" in values and not self._subject:
            values = self._with_file(values.pop("farm").usable, values)
        if (keys := (id(command), frozenset(values))) not in self._key_sets:
            self._key_sets.add(keys)
            with _naming("options"):
                command.require_keys(set(values))
        identity = json.dumps([command.name, sorted((k, v.identity) for k, v in values.items())])
        key = hashlib.sha256(identity.encode()).hexdigest()
        options = {name: value.usable for name, value in values.items()}
        with _naming("options"):
            command.require_support(options)
        return Point(key, labels, options)

    def _curve(self, given: object, step: object) -> dict[str, Value]:
        """A curve is identified by its rates, so that an edit of its file is noticed."""
        name = "curve", repr((given, step))
        if name not in self._known:
            with _naming("options.load_curve"):
                self._known[name] = Value(curve_keys(given, self._folder, step=step), None)
        return {key: Value(value, value) for key, value in self._known[name].usable.items()}

    def _with_file(self, stored: dict[str, Any], values: dict[str, Value]) -> dict[str, Value]:
        """The values, and the keys of a farm file that they don't replace."""
        own = {key: value.usable for key, value in values.items()}
        if simulated := self.command.name == "simulate":
            own.pop("setup", None)
        kept = overridden(stored, own).keys() - own.keys() - {"arrival_rate" * ("load" in own)}
        return {
            FILE_SETUP if simulated and key == "setup" else key: Value(value, value)
            for key, value in stored.items()
            if key in kept
        } | values

    def _filled(self, key: str, value: object, labels: dict[str, Any]) -> object:
        """`value`, with each {name} in it replaced."""
        if key == "families" and isinstance(value, list):
            return [self._filled(key, one, labels) for one in value]
        if not isinstance(value, str) or "{" not in value:
            return value

        def fill(match: re.Match[str]) -> str:
            if match[1] not in labels:
                raise InputError(f"options.{key}: {unknown('parameter', match[1], labels)}")
            return str(labels[match[1]]).removesuffix(".0")

        return re.sub(r"\{(\w*)\}", fill, value)

    def _value(self, command: Command, key: str, given: object) -> Value:
        if key not in command.options:  # Another of the study's models has it.
            error = unknown("option of one of the models", key, command.options)
            raise InputError(f"options.{key}: {error} Put it in that model's [[cases]].")
        name = key, self.id_of(given), *[id(command)] * (key in (command.own or ()))
        if key == "farm" and not self._subject:
            return self._checked(name, lambda path: Value(farm_keys(str(path)), None), given)
        return self._checked(name, command.options[key], given)

    def _checked(self, name: tuple[object, ...], check: _values.Check, given: object) -> Value:
        if name not in self._known:
            self._held.append(given)  # So that no other object gets its id.
            # Paths can hide inside DIST strings, and are relative to the study's file.
            with _naming(f"options.{name[0]}"), contextlib.chdir(self._folder):
                self._known[name] = check(given)
        return self._known[name]

    def id_of(self, given: object) -> object:
        """Two classes or arrays can print alike, and yet differ."""
        if isinstance(given, list) and not _values.is_plain(given):
            return tuple(map(self.id_of, given))
        return repr(given) if _values.is_plain(given) else id(given)


def _joined(first: Command, second: Command) -> Command:
    """What either takes and gives."""
    return dataclasses.replace(
        first,
        options={**second.options, **first.options},
        results=first.results + second.results,
        own=(first.own or frozenset()) | (second.own or frozenset()),
        counts=first.counts | second.counts,
    )


def _axis_of(
    key: str,
    given: object,
    samples: int | None,
    seed: int,
    counts: bool,
    read: Callable[[str], object],
) -> Axis:
    """Read one key. `counts` says that it takes whole numbers, and `read` reads its units."""
    if not isinstance(given, dict):
        values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
        if not values:
            raise InputError("the list is empty. Give at least one value.")
        values = [read_time("value", v) if isinstance(v, np.timedelta64) else v for v in values]
        return Axis([value.item() if isinstance(value, np.generic) else value for value in values])
    for name in given:
        if name not in _RANGE_KEYS:
            raise unknown("range key", name, _RANGE_KEYS)
    given = _without_units(given, read)
    low, high = _number(given, "from"), _number(given, "to")
    scale, ways = (
        given.get("scale", "linear"),
        [w for w in ("step", "count", "random") if w in given],
    )
    if scale not in ("linear", "log"):
        raise unknown("scale", scale, ("linear", "log"))
    if high < low or (scale == "log" and low <= 0):
        raise InputError(
            f"a {scale} range can't go from {shown(low)} to {shown(high)}. Make it rise, and on a "
            "log scale start above 0."
        )
    if len(ways) > 1 or (scale == "log" and ways in ([], ["step"])):
        raise InputError(
            "the range is unclear. Give one of step, count and random; on a log scale, no step."
        )
    counts = counts or bool(given.get("whole"))
    if given.get("random"):
        if samples is None:
            raise InputError("it is random, but the study has no samples. Add samples = 1000.")
        # Each key has its own stream, so more samples or more keys leave earlier draws alone.
        shares = np.random.default_rng([seed, zlib.crc32(key.encode())]).random(samples)
        if counts:
            drawn = np.floor(_between(low, high + 1, shares, scale))
            return Axis([int(value) for value in drawn], random=True)
        return Axis([float(f"{x:.6g}") for x in _between(low, high, shares, scale)], random=True)
    if "count" in given:
        spaced = _between(low, high, np.linspace(0, 1, _few(given["count"])), scale)
    else:
        step = _number(given, "step") if "step" in given else 1
        if step <= 0:
            raise InputError(f"step {shown(step)} goes nowhere. Use a number above 0.")
        spaced = low + step * np.arange(_few(min((high - low) / step + 1e-9, 1e9 - 1) // 1 + 1))
    tidy = (round(x) if counts else float(f"{x:.12g}") for x in spaced.tolist())
    return Axis(list(dict.fromkeys(tidy)))


def _curves_of(given: object) -> list[Any]:
    """The load curves that a value stands for. A list of numbers is one curve, not a sweep."""
    if isinstance(given, dict):
        raise InputError("a range is no curve. Give a list of rates, or sweep load to scale it.")
    if not isinstance(given, list | tuple | range | np.ndarray):
        return [given]
    items = [item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in given]
    rates = (isinstance(item, int | float) or kind_of_unit(item) == "rate" for item in items)
    return [items] if any(rates) else items


def _require_few(points: int) -> None:
    """Refuse a grid past the size limit."""
    if points > _MOST_POINTS:
        raise SizeLimitError(
            f"the study has {points:,} points (about {points * 5e-6:,.0f} GB of memory), past the "
            f"size limit of {_MOST_POINTS:,}. Use a coarser grid, or random samples."
        )


def _without_units(table: dict[str, Any], read: Callable[[str], object]) -> dict[str, Any]:
    texts = {name: table[name] for name in ("from", "to", "step") if kind_of_unit(table.get(name))}
    if len(set(map(kind_of_unit, texts.values()))) > 1:
        raise InputError(f"the range {shown(texts)} mixes times and rates. Use one or the other.")
    if texts and not table.keys() & {"step", "count", "random"}:
        raise InputError("the range has units, so it needs its spacing. Give a step or a count.")
    return table | {name: read(text) for name, text in texts.items()}


def _few(count: object) -> int:
    number = whole("count", count, least=1)
    _require_few(number)
    return number


def _between(low: float, high: float, shares: Any, scale: str) -> Any:
    return low * (high / low) ** shares if scale == "log" else low + (high - low) * shares


def _number(table: dict[str, Any], name: str) -> float:
    value = table.get(name)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(
            f"the range's {name} is {shown(value)}. Give a finite number, such as 5 or '2m'."
        )
    return value
