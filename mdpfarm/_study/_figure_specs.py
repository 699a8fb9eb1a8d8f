"""The figures that a study file declares, checked before any work, or else its default one."""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any

from mdpfarm._study._commands import Command
from mdpfarm._study._results import Results
from mdpfarm._support import InputError, figure_size, shown, unknown

MOST_LABELS = 16
_KINDS = ("line", "scatter", "heatmap", "threshold-maps")
_SCALES = ("linear", "log")
_NEEDS = {"line": "x y", "scatter": "x y", "heatmap": "x y colour", "threshold-maps": "x y"}


@dataclass(frozen=True, kw_only=True)
class FigureSpec:
    """One [[figures]] table. `x`, `y`, `colour` and `panels` name columns."""

    name: str
    title: str = ""
    kind: str = "line"
    x: str = ""
    y: tuple[str, ...] = ()
    colour: str = ""
    panels: tuple[str, ...] = ()
    x_scale: str = "linear"
    y_scale: str = "linear"
    colour_scale: str = "linear"
    labels: tuple[tuple[str, str], ...] = ()
    width: float | None = None
    dpi: float | None = None


def default_specs(results: Results) -> list[FigureSpec]:
    """A figure for a study that declares none: its main result against its longest sweep."""
    columns = results.columns
    if results.command == "frontier":
        return [FigureSpec(name="frontier", x="mean_response_time", y=("mean_power",))]
    distinct = {key: set(columns[key]) - {None} for key in results.swept}
    numeric = [key for key in distinct if all(is_number(value) for value in distinct[key])]
    if not distinct:
        return []
    x = max(numeric or distinct, key=lambda key: len(distinct[key]))
    wide = numeric and min(distinct[x]) > 0 and max(distinct[x]) >= 10 * min(distinct[x])
    others = tuple(key for key in distinct if key != x)
    groups = math.prod(len(distinct[key]) for key in others)
    spec: dict[str, Any] = {"name": "cost", "y": ("cost",)}
    if results.command == "compare" and groups <= 12:
        gaps = tuple(name for name in columns if name.startswith("gap_"))
        spec = {"name": "gaps", "y": gaps, "panels": others, "y_scale": "log"}
    kind = "line" if groups <= MOST_LABELS else "scatter"
    return [FigureSpec(kind=kind, x=x, x_scale="log" if wide else "linear", **spec)]


def is_number(value: object) -> bool:
    """Whether it can be placed on a numeric axis."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def figure_specs(tables: list[Any], command: Command, keys: list[str]) -> list[FigureSpec]:
    """The checked figures of a study whose file sets `keys`."""
    specs: list[FigureSpec] = []
    for at, table in enumerate(tables):
        try:
            specs.append(
                _spec(table, f"figure-{at + 1}", command, list(map(command.column_of, keys)))
            )
            if specs[-1].name in (spec.name for spec in specs[:-1]):
                raise InputError(
                    f"name {specs[-1].name!r} is used twice. Give each figure its own."
                )
        except InputError as error:
            raise InputError(f"figures[{at}]: {error}") from None
    return specs


def _spec(table: object, name: str, command: Command, keys: list[str]) -> FigureSpec:
    if not isinstance(table, dict):
        raise InputError(f"{shown(table)} is not a table. Write it as [[figures]].")
    values: dict[str, Any] = {"name": name}
    for key, value in table.items():
        key = key.replace("color", "colour")
        if key not in (field.name for field in dataclasses.fields(FigureSpec)):
            raise unknown("key", key, (field.name for field in dataclasses.fields(FigureSpec)))
        if key in ("width", "dpi", "labels"):
            values[key] = _labels(value) if key == "labels" else value
            continue
        words = tuple(value) if isinstance(value, list) and key in ("y", "panels") else (value,)
        if not all(isinstance(word, str) for word in words):
            raise InputError(f"{key} {shown(value)} is not text. Put it in quotes.")
        values[key] = words if key in ("y", "panels") else value
    spec = FigureSpec(**values)
    figure_size(dpi=spec.dpi, width=spec.width)
    if spec.kind not in _KINDS:
        raise unknown("kind", spec.kind, _KINDS)
    for scale in spec.x_scale, spec.y_scale, spec.colour_scale:
        if scale not in _SCALES:
            raise unknown("scale", scale, _SCALES)
    if not re.fullmatch(r"\w[\w-]{0,80}", spec.name):
        raise InputError(f"name {shown(spec.name)} isn't a file name. Use letters, digits and -.")
    for key in _NEEDS[spec.kind].split():
        if not getattr(spec, key):
            raise InputError(f"a {spec.kind} figure needs {key}. Name a column for it.")
    for column in filter(None, (spec.x, *spec.y, spec.colour, *spec.panels)):
        if column not in keys and not command.gives(column):
            raise unknown("column", column, dict.fromkeys([*keys, *command.results]))
    if spec.kind == "threshold-maps" and command.name not in ("solve", "compare"):
        raise InputError(f"{command.name} has no threshold maps. Use command solve or compare.")
    return spec


def _labels(table: object) -> tuple[tuple[str, str], ...]:
    from mdpfarm._plot import require_drawable  # Matplotlib is slow to load.

    if not isinstance(table, dict) or not all(isinstance(text, str) for text in table.values()):
        raise InputError(f'labels is {shown(table)}. Write it as {{ cost = "Mean cost" }}.')
    for text in table.values():
        require_drawable(text)
    return tuple(table.items())
