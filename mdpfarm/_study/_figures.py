"""Drawing a study's figures."""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from mdpfarm._optimum import Solution
from mdpfarm._plot import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Drawing,
    add_legend,
    compared_maps,
    laid_out,
    literal,
    plain_ticks,
    readable,
    reflow,
    space_ticks,
    threshold_map,
    whole_ticks,
)
from mdpfarm._study._figure_specs import MOST_LABELS, FigureSpec, is_number
from mdpfarm._study._findings import brief
from mdpfarm._study._results import Results

Row = dict[str, Any]

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
_MARKERS = "os^Dv<>PX"
_DASHES = ("-", "--", ":")  # one for each round of the colours
_MOST_PANELS = 36


def draw(spec: FigureSpec, results: Results, solve: Callable[[int], Solution]) -> Figure | None:
    """The figure, or None if no row has its columns. `solve` solves a row's point again."""
    needed = [name for name in (spec.x, spec.colour, *spec.panels) if name]
    rows = [
        row | {"#": at}
        for at, row in enumerate(results.rows())
        if not row["error"]
        and all(row.get(name) is not None for name in needed)
        and any(row.get(name) is not None for name in spec.y)
    ]
    if not rows:
        return None
    if spec.kind == "threshold-maps":
        return _maps(spec, rows, solve)
    groups = list(_grouped(rows, spec.panels, spec).items())[:_MOST_PANELS]
    across = len(groups) if len(groups) <= 3 else 2 if len(groups) == 4 else 3
    if len(spec.panels) > 1:  # A column for each value of the last key, where that is a full grid.
        last = _levels(rows, spec.panels[-1])
        if len(last) <= 6 and len(groups) == len(last) * len(_grouped(rows, spec.panels[:-1])):
            across, order = len(last), [_levels(rows, name) for name in spec.panels]
            groups.sort(
                key=lambda group: [
                    at[group[1][0][k]] for at, k in zip(order, spec.panels, strict=True)
                ]
            )
    down = math.ceil(len(groups) / across)
    width = (4.4 if across < 3 else 3.3) * across + 1.4
    letters = max(
        (len(_value(spec, row[spec.x])) for row in rows if isinstance(row[spec.x], str)), default=0
    )
    upright = letters > 8  # Side by side, such names on the x axis would overlap.
    height = (3.6 if across < 3 else 3) + 0.07 * min(letters, 80) * upright
    figure = Drawing((width, height * down + 1.2), layout="constrained")
    styles: dict[str, dict[str, Any]] = {}
    first, shades = None, None
    for at, (label, part) in enumerate(groups):
        ax = figure.add_subplot(down, across, at + 1, sharex=first, sharey=first)
        first = first or ax
        ax.set_title(_filled(label, 36), fontsize=10)
        if spec.kind == "heatmap":
            shades = _heatmap(ax, spec, part, rows)
        else:
            shades = _series(ax, spec, part, rows, results.swept, styles)
    for ax in figure.axes:
        if spec.kind != "heatmap":
            _scales(ax, spec, rows)
        if letters:
            ax.xaxis.set_gid("names")
            ax.tick_params(axis="x", labelrotation=90 * upright)
        space_ticks(ax.yaxis, *[ax.xaxis] * (not letters))
    entries = {h.get_label(): h for ax in figure.axes for h in ax.get_legend_handles_labels()[0]}
    if shades:
        percent = FuncFormatter(_percent) if _is_gap(spec.colour) else None
        bar = figure.colorbar(shades, ax=figure.axes, format=percent, location="bottom", aspect=35)
        bar.set_label(_words(spec, spec.colour))
    if 1 < len(entries) <= MOST_LABELS:
        add_legend(figure.axes[0], entries.values(), own=True)
    return _finished(figure, spec, spec.title or results.title)


def _finished(figure: Figure, spec: FigureSpec, title: str) -> Figure:
    title = dict(spec.labels).get("title", literal(title))
    figure.suptitle(_filled(title, int(11 * figure.get_figwidth())), fontsize=11)
    laid_out(figure)
    if spec.width:
        reflow(figure, spec.width)
    return figure


def _style(index: int) -> dict[str, Any]:
    lap, colour = divmod(index, len(_COLOURS))
    return {
        "color": _COLOURS[colour],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[lap % len(_DASHES)],
    }


def _series(
    ax: Axes,
    spec: FigureSpec,
    rows: list[Row],
    everything: list[Row],
    swept: Sequence[str],
    styles: dict[str, dict[str, Any]],
) -> ScalarMappable | None:
    """Lines or points, and any that need a colour bar. A line keeps other swept keys fixed."""
    dots = None
    by = [spec.colour] if spec.colour else []
    if spec.kind == "line":
        by = _separating(
            rows, [*by, *(k for k in swept if k != spec.x and k not in spec.panels)], spec.x
        )
    shaded = spec.kind == "scatter" and spec.colour and is_number(rows[0][spec.colour])
    for y, (label, part) in itertools.product(
        spec.y, _grouped(rows, [] if shaded else by, spec).items()
    ):
        part = [
            row
            for row in part
            if row.get(y) is not None and (spec.y_scale == "linear" or row[y] > 1e-14)
        ]
        if part and is_number(part[0][spec.x]):
            part.sort(key=lambda row: row[spec.x])
        xs, ys = ([_value(spec, row[name]) for row in part] for name in (spec.x, y))
        # Where the axis says that all are gaps, the legend needs only to say whose.
        short = y not in dict(spec.labels) and all(one.startswith("gap_") for one in spec.y)
        words = _words(spec, y.removeprefix("gap_").removeprefix("given_") if short else y)
        name = ", ".join(filter(None, (words * (len(spec.y) > 1), label)))
        style = styles.setdefault(name, _style(len(styles)))
        if shaded:
            shades = [row[spec.colour] for row in part]
            dots = ax.scatter(
                xs,
                ys,
                c=shades,
                s=25 if len(rows) < 500 else 9,
                linewidths=0,
                norm=_norm(spec, everything),
            )
        elif spec.kind == "scatter":
            (points,) = ax.plot(xs, ys, markersize=5 if len(rows) < 500 else 2, label=name, **style)
            points.set_linestyle("")
        else:
            ax.plot(
                xs, ys, markersize=4, markevery=max(len(xs) // 15, 1), lw=1.3, label=name, **style
            )
        if part and all(row.get(f"{y}_low") is not None for row in part):
            lows, highs = ([row[f"{y}_{end}"] for row in part] for end in ("low", "high"))
            ax.vlines(xs, lows, highs, color=style["color"], lw=1)
    return dots


def _scales(ax: Axes, spec: FigureSpec, rows: list[Row]) -> None:
    """Label the axes. They are shared, so every panel must be drawn first."""
    gaps = all(map(_is_gap, spec.y))
    up = ", ".join(_words(spec, y) for y in spec.y)
    up = "Gap to the optimum" if gaps and len(spec.y) > 1 else up
    given = dict(spec.labels)
    ax.set(xlabel=_words(spec, spec.x), ylabel=given.get("y", up))
    if all(type(row[spec.x]) is int for row in rows):
        whole_ticks(ax.xaxis)
    for names, scale, set_scale in (
        ((spec.x,), spec.x_scale, ax.set_xscale),
        (spec.y, spec.y_scale, ax.set_yscale),
    ):
        values: Iterable[Any] = (row.get(name) for row in rows for name in names)
        if scale == "log" and any(is_number(value) and value > 1e-14 for value in values):
            set_scale("log")
    plain_ticks(ax.xaxis, ax.yaxis)
    if gaps:
        ax.yaxis.set_major_formatter(_percent)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)


def _is_gap(column: str) -> bool:
    return column.startswith("gap_") or column == "best_gap"


def _percent(share: float, _: object) -> str:
    return f"{100 * share:g}%"


def _separating(rows: list[Row], keys: list[str], x: str) -> list[str]:
    """The fewest of `keys` that tell the lines apart. Keys that merely follow x are dropped."""
    kept = list(dict.fromkeys(keys))
    for key in sorted(kept, key=lambda key: -len({row.get(key) for row in rows})):
        rest = [other for other in kept if other != key]
        points = {tuple(row.get(name) for name in (x, *rest)) for row in rows}
        if len(points) == len({tuple(row.get(name) for name in (x, *kept)) for row in rows}) and (
            len(_grouped(rows, kept)) == len(rows)
            or len(_grouped(rows, rest)) == len(_grouped(rows, kept))
        ):
            kept = rest
    return kept


def _heatmap(ax: Axes, spec: FigureSpec, rows: list[Row], everything: list[Row]) -> ScalarMappable:
    """Where several rows share a cell, it shows their mean."""
    xs, ys = (_levels(everything, name) for name in (spec.x, spec.y[0]))
    total, count = np.zeros((2, len(ys), len(xs)))
    for row in filter(lambda row: isinstance(row[spec.colour], int | float), rows):
        cell = ys[row[spec.y[0]]], xs[row[spec.x]]
        total[cell] += row[spec.colour]
        count[cell] += 1
    norm = _norm(spec, everything)
    cells = np.maximum(total / np.where(count, count, np.nan), norm.vmin or -np.inf)
    image = ax.imshow(cells, origin="lower", aspect="auto", norm=norm)
    for set_ticks, levels in (ax.set_xticks, list(xs)), (ax.set_yticks, list(ys)):
        named = isinstance(levels[0], str)
        shown = range(0, len(levels), 1 if named else len(levels) // 6 + 1)
        texts = [f"{one:.3g}" if isinstance(one, float) else _value(spec, one) for one in levels]
        set_ticks(shown, [str(texts[k]) for k in shown])
    ax.set(xlabel=_words(spec, spec.x), ylabel=_words(spec, spec.y[0]))
    return image


def _maps(spec: FigureSpec, rows: list[Row], solve: Callable[[int], Solution]) -> Figure:
    """A grid of threshold maps. Where several rows share a cell, it shows the first."""
    xs, ys = _grouped(rows, [spec.x], spec), _grouped(rows, [*spec.panels, *spec.y], spec)
    xs, ys = dict(list(xs.items())[:6]), dict(list(ys.items())[:12])
    width = max(min(3.3, 12 / len(xs)), 2.4) * len(xs) + 0.4
    figure = Drawing((max(width, 6), 2.5 * len(ys) + 0.9), layout="constrained")
    solutions, labels = [], []
    for at, ((y, down), (x, across)) in enumerate(itertools.product(ys.items(), xs.items())):
        if shared := {row["#"] for row in down} & {row["#"] for row in across}:
            figure.add_subplot(len(ys), len(xs), at + 1)
            solutions.append(solve(min(shared)))
            labels.append(f"{y}, {x}")
    if isinstance(solutions[0], Solution):
        note = compared_maps(solutions, list(figure.axes))
    else:  # Models may differ in their variables and controls, so each map has its own key.
        note = ""
        for solution, ax in zip(solutions, list(figure.axes), strict=True):
            threshold_map(solution, ax)
    for ax, label in zip(figure.axes, labels, strict=False):
        ax.set_title(_filled(f"{label}\n{ax.get_title()}".strip(), 34), fontsize=8.5)
    return _finished(figure, spec, f"{spec.title}\n{note}".strip())


def _grouped(
    rows: Iterable[Row], keys: Sequence[str], spec: FigureSpec | None = None
) -> dict[str, list[Row]]:
    """By their values of `keys`, which are put in words if there is a `spec`."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    named: dict[str, list[Row]] = {}
    for values, part in groups.items():
        pairs = [pair for pair in zip(keys, values, strict=True) if pair[1] is not None]
        name = ", ".join(_label(spec, *pair) for pair in pairs) if spec else str(pairs)
        named.setdefault(name, []).extend(part)
    return named


def _label(spec: FigureSpec, key: str, value: object) -> str:
    if isinstance(value, str):
        return _words(spec, value)
    if isinstance(value, bool):
        return f"{_words(spec, key)}: {'yes' if value else 'no'}"
    return f"{_words(spec, key)} = {brief(value)}"


def _levels(rows: list[Row], name: str) -> dict[Any, int]:
    values = list(dict.fromkeys(row[name] for row in rows))
    ordered = sorted(values) if all(map(is_number, values)) else values
    return {value: at for at, value in enumerate(ordered)}


def _norm(spec: FigureSpec, rows: list[Row]) -> Normalize:
    values = [float(row[spec.colour]) for row in rows if isinstance(row[spec.colour], int | float)]
    positive = [value for value in values if value > 0]
    if spec.colour_scale == "log" and positive:
        return LogNorm(max(min(positive), 1e-5 * max(positive)), max(positive))
    return Normalize(min(values, default=0), max(values, default=1))


def _words(spec: FigureSpec, name: str) -> str:
    return dict(spec.labels).get(name, readable(name))


def _value(spec: FigureSpec, value: Any) -> Any:
    return _words(spec, value) if isinstance(value, str) else value


def _filled(text: str, letters: int) -> str:
    """In lines of that length, unless a break could fall inside a formula."""
    if any(" " in formula for formula in text.split("$")[1::2]):
        return text
    return "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))
