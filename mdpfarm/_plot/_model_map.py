"""The threshold map of a declared model: its decisions over two of its variables.

A state in which a move is made is hatched. The others are shaded by a control, darker for more, so
that neither needs colour to be read. Each control has a column of panels, and each setting of the
other variables a row.
"""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, Normalize

from mdpfarm._optimum import ModelSolution
from mdpfarm._plot._figures import new_figure, whole_ticks
from mdpfarm._plot._labels import literal, readable
from mdpfarm._plot._layout import add_legend
from mdpfarm._plot._map_parts import (
    BLANK,
    HOLD,
    MOST_ADDED,
    REGIONS,
    Extent,
    Look,
    State,
    Window,
    around,
    colour_bar,
    draw_regions,
    draw_time,
    draw_violations,
    hatched,
    keys_of,
    likely_window,
    require_variables,
    sampled,
)
from mdpfarm._support import Flags, Floats, InputError, Ints, clipped, shown, unknown

# Its lightness falls steadily, and black dots still show on the darkest.
_SHADES = LinearSegmentedColormap.from_list("control", [HOLD, "#F7D590", "#E59A3C", "#B8591B"])
_MOVE_FILLS = "#A9CFEA", "#B5E3D4", "#E3BCD2", "#D5D0F0"
_HATCHES = "///", "\\\\\\", "xxx", "|||", "---", "+++", "ooo"
# A control with more values than this gets a continuous scale.
_FEW_VALUES = 8
_LIKELIEST_ROWS, _MOST_ROWS = 3, 24


class _Slice(NamedTuple):
    """The states that share the other variables' values, by place along y and x. -1 is none."""

    setting: State
    states: Ints
    law: Floats


def model_map(
    found: ModelSolution,
    ax: Axes | None,
    x: str | None,
    y: str | None,
    fixed: Mapping[str, Any] | None,
    control: str | None,
    zoom: bool | None,
    legend: bool,
    broken: Sequence[State],
) -> Axes:
    """`threshold_map` for a model."""
    policy, grid = found._decisions, found._solved.grid
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
        raise InputError(f"fixed is {shown(fixed)}. Give a dict such as {{'phase': [0, 1]}}.")
    x, y = _axes(found, x, y, fixed)
    if control is not None and control not in list(policy.controls):
        raise unknown("control", control, policy.controls)
    require_variables(broken, {x, y or x})
    across = grid.ranges[x][: policy.trusted[x] + 1 if x in policy.trusted else None]
    up = grid.ranges[y][: policy.trusted[y] + 1 if y in policy.trusted else None] if y else range(1)
    axes = {x: np.array(across)} | ({y: np.c_[up]} if y else {})
    slices = _slices(found, axes, fixed, ax, broken)
    points = [(state[x], state[y] if y else 0) for state in broken]
    cells = [((a - across.start) // across.step, (b - up.start) // up.step) for a, b in points]
    window = around(_window(found, slices, zoom), cells, Window(0, len(across) - 1, 0, len(up) - 1))
    rows = sampled(window.least_on, window.most_on)[:, None]
    tables = [one.states[rows, sampled(window.least_jobs, window.most_jobs)] for one in slices]
    seen = np.concatenate([table[table >= 0] for table in tables])
    resting = seen[policy.move[seen] < 0]
    levels = {name: _distinct(values[resting]) for name, values in policy.controls.items()}
    varying = [name for name in levels if len(levels[name]) > 1]
    controls: list[Any] = [control] if control else varying or [*levels][:1] or [None]

    if ax is None:
        height = (0.6 if not y else 2.3 if len(slices) == 1 else 1.45) * len(slices)
        height += 0.14 * max(len(np.unique(policy.move[seen])) - 3, 0)  # For a long legend.
        figure = new_figure(max(4.8, 2.3 * len(controls)), height + 1.5 + 0.7 * bool(levels))
        panels = figure.subplots(len(slices), len(controls), squeeze=False)
        figure.suptitle(_title(found), fontsize=10)
    else:
        panels = np.array([[ax]])
    left, right = _ends(across[window.least_jobs : window.most_jobs + 1])
    bottom, top = _ends(up[window.least_on : window.most_on + 1])
    extent, peak = (left, right, bottom, top), max(one.law.max() for one in slices)
    for column, name in zip(panels.T, controls, strict=False):
        values = levels.get(name, [])
        scale = _scale(values)
        for panel, one, table in zip(column, slices, tables, strict=True):
            shade = _shade(policy.controls[name][table], values) if values else 0 * table
            _draw_regions(panel, extent, table >= 0, policy.move[table], shade, scale)
            panel.set_title(_words(one.setting), fontsize=10, pad=3)
            panel.set(xlabel=readable(x), ylabel=y and readable(y), **({} if y else {"yticks": []}))
            if ax is None:
                panel.xaxis.label.set_visible(panel is column[-1])
                panel.yaxis.label.set_visible(name == controls[0])
        if values and legend:
            names = [] if _is_continuous(values) else list(map(_value, values))
            bar = colour_bar(list(column), readable(name), names, own=ax is None)
            if not names and isinstance(values[0], int):
                whole_ticks(bar.ax.xaxis if ax is None else bar.ax.yaxis)
    for row, one in zip(panels, slices, strict=True):
        for panel in row:
            if dots := draw_time(panel, window, one.law, peak, widest=13):
                places = np.asarray(dots.get_offsets())
                dots.set_offsets(places * (across.step, up.step) + (across.start, up.start))

    settings = [
        (panel, one.setting) for row, one in zip(panels, slices, strict=True) for panel in row
    ]
    marks = draw_violations(settings, broken, points)
    first: Axes = panels[0, 0]
    if legend:
        made = np.unique(policy.move[seen]).tolist()
        looks = {readable(policy.move_names[k]): _hatched(k) for k in made if k >= 0}
        looks |= {"No move": REGIONS["Hold"]} if policy.move_names and not levels else {}
        looks |= {"No such state": BLANK} if any((one < 0).any() for one in tables) else {}
        add_legend(first, [*keys_of(looks), *marks], own=ax is None)
    return first


def _axes(
    found: ModelSolution, x: str | None, y: str | None, fixed: Mapping[str, Any]
) -> tuple[str, str | None]:
    """By default the two longest, with the longer across. Ties keep the declared order."""
    ranges, named = found._solved.grid.ranges, [one for one in (x, y, *fixed) if one is not None]
    for name in named:
        if name not in list(ranges):
            raise unknown("variable", name, ranges)
        if named.count(name) > 1:
            raise InputError(f"{name} is given twice. Use it in only one of x, y and fixed.")
    free = [name for name in ranges if name not in named]
    free.sort(key=lambda name: -math.inf if name in found.cut_offs else -len(ranges[name]))
    if x is None and not free:
        raise InputError("no variable is left to run across the map. Give one as x.")
    return x or free.pop(0), y or next(iter(free), None)


def _slices(
    found: ModelSolution,
    axes: Mapping[str, Ints],
    fixed: Mapping[str, Any],
    ax: Axes | None,
    broken: Sequence[State],
) -> list[_Slice]:
    """One for each setting that is `fixed`, with the remaining variables at their likeliest.

    Settings that hold a `broken` state are added, or on `ax` come first.
    """
    grid, run, trusted = found._solved.grid, found._solved.long_run, found._decisions.trusted
    others = [name for name in grid.ranges if name not in axes]
    listed = {name: list(one) if np.iterable(one) else [one] for name, one in fixed.items()}
    for name, values in listed.items():
        sound = range(trusted[name] + 1) if name in trusted else grid.ranges[name]
        if not values or any(np.ndim(value) or value not in sound for value in values):
            raise InputError(
                f"{name} is fixed at {shown(fixed[name])}. Use values from {sound[0]} to "
                f"{sound[-1]}{', or solve with a higher cut-off' * (name in trusted)}."
            )
    if (count := math.prod(map(len, listed.values()))) > (_MOST_ROWS if ax is None else 1):
        most = f"Use at most {_MOST_ROWS}" if ax is None else "With ax, give each one value"
        raise InputError(f"fixed asks for {count:,} panels. {most}.")
    free, visited = [name for name in others if name not in fixed], grid.variables(run.states)
    settings, shares = [], found._shares
    for chosen in itertools.product(*listed.values()):
        setting = dict(zip(listed, map(int, chosen), strict=True))
        if not free:
            settings.append(setting)
            continue
        # Where the chosen values are never visited, those that are likeliest anywhere count.
        matching = np.all([visited[name] == value for name, value in setting.items()], axis=0)
        columns = np.column_stack([visited[name] for name in free])
        rests, place = np.unique(columns, axis=0, return_inverse=True)
        mass = np.bincount(place.ravel(), run.shares * (matching + 1e-12))
        likeliest = np.argsort(-mass)[: _LIKELIEST_ROWS if count == 1 and ax is None else 1]
        settings += [setting | dict(zip(free, rests[k], strict=True)) for k in sorted(likeliest)]
    theirs = dict.fromkeys(tuple(state.get(name, 0) for name in others) for state in broken)
    wanted = [dict(zip(others, values, strict=True)) for values in theirs]
    wanted = [
        one
        for one in wanted
        if all(one[name] in listed.get(name, grid.ranges[name]) for name in others)
    ]
    added = [one for one in wanted if one not in settings][:MOST_ADDED]
    if added:
        settings = sorted([*settings, *added], key=lambda one: [one[name] for name in others])
    slices = []
    for setting in settings if ax is None else wanted[:1] or settings:
        states = np.atleast_2d(grid.numbers({**axes, **setting}))
        ordered = {name: setting[name] for name in others}
        if states.max() < 0:
            raise InputError(f"no state has {_words(ordered)}. Fix values that are allowed().")
        slices.append(_Slice(ordered, states, np.where(states >= 0, shares[states], 0.0)))
    return slices


def _window(found: ModelSolution, slices: list[_Slice], zoom: bool | None) -> Window:
    """Where the time is spent, and by default also the changes of decision that lie near it."""
    policy, law = found._decisions, np.sum([one.law for one in slices], axis=0)
    whole = Window(0, law.shape[1] - 1, 0, law.shape[0] - 1)
    if zoom is False or not law.any():
        return whole
    likely = likely_window(law, whole.most_jobs, whole.most_on)
    if zoom:
        return likely
    ends = []
    for axis, near, last in (
        (2, likely.most_jobs, whole.most_jobs),
        (1, likely.most_on, whole.most_on),
    ):
        states = np.moveaxis(np.array([one.states for one in slices]), axis, 0)
        before, after = states[:-1], states[1:]
        changed = policy.move[before] != policy.move[after]
        for values in policy.controls.values():
            changed |= (values[before] != values[after]) & (policy.move[after] < 0)
        changes = np.flatnonzero((changed & (before >= 0) & (after >= 0)).any(axis=(1, 2)))
        end = max(near, min(int(1.12 * changes.max(initial=0)) + 3, 3 * near))
        ends.append(last if last < 1.25 * end else end)
    return Window(0, ends[0], 0, ends[1])


def _ends(values: range) -> tuple[float, float]:
    return values[0] - values.step / 2, values[-1] + values.step / 2


def _distinct(values: Any) -> list[Any]:
    return list(np.unique(values.astype(str) if values.dtype == object else values).tolist())


def _is_continuous(levels: list[Any]) -> bool:
    return len(levels) > _FEW_VALUES and not isinstance(levels[0], str)


def _shade(values: Any, levels: list[Any]) -> Any:
    """A control's place on its scale."""
    if _is_continuous(levels):
        return values
    return np.searchsorted(levels, values.astype(str) if values.dtype == object else values)


def _scale(levels: list[Any]) -> ScalarMappable:
    if _is_continuous(levels):
        return ScalarMappable(Normalize(levels[0], levels[-1]), _SHADES)
    count = max(len(levels), 1)
    shades = _SHADES(np.linspace(0, min(0.4 * (count - 1), 1.0), max(count, 2)))
    steps = LinearSegmentedColormap.from_list("steps", shades, len(shades))
    return ScalarMappable(BoundaryNorm(np.arange(count + 1) - 0.5, steps.N), steps)


def _hatched(move: int) -> Look:
    return hatched(_MOVE_FILLS[move % len(_MOVE_FILLS)], _HATCHES[move % len(_HATCHES)])


def _draw_regions(
    ax: Axes, extent: Extent, exists: Flags, move: Any, shade: Any, scale: ScalarMappable
) -> None:
    # On a continuous scale only the least value, which is often "none", is set apart.
    band = shade if isinstance(scale.norm, BoundaryNorm) else shade > scale.norm.vmin
    regions = np.where(exists, np.where(move >= 0, -2 - move, band), -1)
    looks = {-2 - k: _hatched(k) for k in range(move.max() + 1)} | {-1: BLANK}
    shades = np.ma.masked_where(~exists, shade)
    draw_regions(ax, extent, shades, regions, looks, cmap=scale.cmap, norm=scale.norm)


def _words(setting: State) -> str:
    return ", ".join(f"{readable(name)} = {value}" for name, value in setting.items())


def _value(level: Any) -> str:
    return f"{level:.3g}" if isinstance(level, float) else literal(str(level))


def _title(found: ModelSolution) -> str:
    """The problem and its cost."""
    name, parameters = found._about
    policy = readable(clipped(str(found.rule or "Optimal policy"), 60)).replace(r"\$", "$")
    cost = f"{'discounted cost' if found.discount_rate else 'cost'} {found.cost:.6g}"
    values = ", ".join(
        f"{key.replace('_', ' ')} "
        + (f"{value:.4g}" if isinstance(value, float) else clipped(str(value), 20))
        for key, value in parameters.items()
    )
    cut = ", bent by the cut-off" * bool(found.warnings)
    lines = f"{policy} on {name}: {cost}{cut}", textwrap.shorten(values, 100, placeholder=" ...")
    return literal("\n".join(textwrap.fill(line, 58) for line in lines if line))
