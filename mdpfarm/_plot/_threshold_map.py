"""The threshold map: what the policy does in each state, and where the system spends its time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from mdpfarm._catalogue import PolicyLike
from mdpfarm._engines import NO_STATE, Panel, visited_table
from mdpfarm._model import Prices, refuse_for_farm, refuse_for_model
from mdpfarm._optimum import Solution, resolved
from mdpfarm._plot._figures import GREEN, INK, new_figure
from mdpfarm._plot._layout import add_legend
from mdpfarm._plot._map_parts import (
    BLANK,
    MOST_ADDED,
    REGIONS,
    State,
    Window,
    around,
    draw_outline,
    draw_regions,
    draw_time,
    draw_violations,
    extent_of,
    is_of_model,
    keys_of,
    likely_window,
    name_of,
    require_solution,
    require_variables,
    sampled,
    title_of,
    union,
    violating_states,
)
from mdpfarm._policies import NEVER, Policy, Rules, rules_for
from mdpfarm._support import Ints

if TYPE_CHECKING:
    from mdpfarm._optimum import ModelSolution

_ZOOM_FROM_SERVERS = 25
_ZOOM_FROM_JOBS = 120
# A map that had less than this share of a common axis couldn't be read.
_LEAST_SHARE = 1 / 16
_SLICED = "phase", "starting", "asleep"


def threshold_map(
    solution: "Solution | ModelSolution",
    ax: Axes | None = None,
    *,
    overlay: PolicyLike | None = None,
    zoom: bool | None = None,
    legend: bool = True,
    x: str | None = None,
    y: str | None = None,
    fixed: Mapping[str, int | Iterable[int]] | None = None,
    control: str | None = None,
    violations: Any = None,
) -> Axes:
    """Draw what the optimum does with each number of jobs and of servers on, and return the axes.

    Shades and hatching show the actions, and dots show where the system spends its time.

    - `solution`: the result of `mdpfarm.solve`.
    - `ax`: the Matplotlib axes to draw on. By default there is a new figure.
    - `overlay`: another policy, whose thresholds are added.
    - `zoom`: true shows only the states near the dots, and false all thresholds. By default a new
      figure for a large farm shows both, side by side.
    - `legend`: whether to add a legend.
    - `violations`: the result of a `structure` check or of `check_theorems`, whose violations are
      marked. The map widens, and gains panels, to show them.

    If the state has more to it, a new figure has a panel for each of its likeliest values, and `ax`
    gets the likeliest. On a clock, the rows count servers on or starting, and the shade says how
    many start or stop. Under a load curve there is a panel for each of a few times in the cycle.

    For a declared model, `solution` may also come from `evaluate` or `models.load`. Moves are
    hatched, and each control has a column of panels. States that the cut-off has bent are left out.

    - `x`, `y`: the variables that run across and up. By default they are the longest.
    - `fixed`: the other variables, as in `{"phase": 0}`. A list gives a row of panels for each
      value. By default the three likeliest settings are shown, and on `ax` the likeliest.
    - `control`: the only one to show. By default `ax` gets the first that varies.

    >>> import mdpfarm as mf
    >>> best = mf.solve(mf.Farm(servers=4, arrival_rate=1, setup_time=5))
    >>> mf.plot.save(mf.plot.threshold_map(best, overlay="setup"), "map.png")
    """
    broken = violating_states(violations)
    if is_of_model(solution):
        from mdpfarm._plot._model_map import model_map  # SciPy is slow to load.

        refuse_for_model(overlay=overlay)
        return model_map(solution, ax, x, y, fixed, control, zoom, legend, broken)
    solution = cast("Solution", solution)
    refuse_for_farm(x=x, y=y, fixed=fixed, control=control)
    require_variables(broken, ("on", "jobs"))
    first, keys = drawn_map(require_solution(solution), ax, overlay, zoom, legend, broken)
    if ax is None:
        first.figure.suptitle(title_of(solution), fontsize=11)
    if legend:
        add_legend(first, keys, own=ax is None)
    return first


def compared_maps(solutions: Sequence[Solution], axes: Sequence[Axes]) -> str:
    """Draw one on each ax, with one legend. Returns a caution if one scale couldn't serve all."""
    own = [_window_of(solution) for solution in solutions]
    scales: list[int] = []
    for edge in sorted({window.most_jobs for window in own}, reverse=True):
        if not scales or edge < _LEAST_SHARE * scales[-1]:
            scales.append(edge)
    scale_of = [min(edge for edge in scales if edge >= window.most_jobs) for window in own]
    keys: list[Artist] = []
    for solution, ax, scale in zip(solutions, axes, scale_of, strict=True):
        window = union(one for one, its in zip(own, scale_of, strict=True) if its == scale)
        keys += drawn_map(solution, ax, None, None, False, [], window)[1]
        ax.axis(extent_of(window))
        ax.patch.set(**BLANK)
        _, right, _, top = ax.images[0].get_extent()
        blanks = {"No such state": top < window.most_on, "Not solved": right < window.most_jobs}
        keys += [Patch(label=label, **BLANK) for label in blanks if blanks[label]]
    add_legend(axes[0], keys, own=True)
    if clocked := [ax for ax, one in zip(axes, solutions, strict=True) if one.farm.tick]:
        from mdpfarm._plot._clocked_map import shade_changes

        shade_changes(clocked, bar=True, own=True)
    return f"The panels have {len(scales)} different scales of jobs" * (len(scales) > 1)


def drawn_map(
    solution: Solution,
    ax: Axes | None,
    overlay: PolicyLike | None,
    zoom: bool | None,
    legend: bool,
    broken: Sequence[State],
    shared: Window | None = None,
) -> tuple[Axes, list[Artist]]:
    """A farm's first panel and the legend's entries. It fills what it can of a `shared` window."""
    farm, policy = solution.farm, None
    if overlay is not None:
        policy = resolved(farm, overlay, Prices(solution.beta, solution.switch_cost))
    if farm.tick is not None:
        from mdpfarm._plot._clocked_map import clocked_map  # It loads SciPy, which is slow.

        return clocked_map(solution, ax, policy, zoom is not False, legend, broken, shared)
    theirs = list(dict.fromkeys(tuple(one.get(name, 0) for name in _SLICED) for one in broken))
    panels = solution._evidence.panels(theirs[:MOST_ADDED])
    rules = None if panels else rules_for(solution.policy, farm)
    edge = _edge(solution, panels)
    points = [(one["jobs"], one["on"]) for one in broken]
    if shared or points:
        edge = max([edge, *(int(1.05 * jobs) + 2 for jobs, _ in points)])
        edge = min(
            [shared.most_jobs if shared else edge, *(panel.law.shape[1] - 1 for panel in panels)]
        )
    laws, base = [panel.law for panel in panels], 0
    if rules:
        law, base = visited_table(farm, rules, 1e-6, edge)
        laws = [law]
    whole, likely = (
        Window(0, edge, 0, farm.servers),
        likely_window(np.sum(laws, 0), edge, farm.servers, base),
    )
    if zoom or len(panels) > 1:  # Otherwise a panel shows the whole.
        likely = around(likely, points, whole)

    large = farm.servers >= _ZOOM_FROM_SERVERS or whole.most_jobs >= _ZOOM_FROM_JOBS
    views = [(0, likely if zoom else whole)]
    if ax is not None:
        worst = [k for k, panel in enumerate(panels) if panel.setting in theirs[:1]]
        chosen = worst[0] if worst else int(np.argmax([law.sum() for law in laws]))
        axes, views = [ax], [(chosen, views[0][1])]
    elif len(panels) > 1:
        views = [
            (k, likely if zoom or (large and zoom is None) else whole) for k in range(len(panels))
        ]
        across = 2 if len(panels) in (2, 4) else 3
        figure = new_figure(12, 1.6 + 3.4 * math.ceil(len(panels) / across))
        axes = [
            figure.add_subplot(math.ceil(len(panels) / across), across, k + 1) for k, _ in views
        ]
    elif zoom is None and large and likely != whole:
        axes, views = list(new_figure(12, 5.6).subplots(1, 2)), [(0, whole), (0, likely)]
    else:
        axes = [new_figure(8.5, 5.2).subplots()]

    for one, (k, window) in zip(axes, views, strict=True):
        _draw_regions(one, window, rules or panels[k].regions)
        draw_time(one, shared or window, laws[k], max(law.max() for law in laws), base)
        lines = _draw_thresholds(one, rules_for(policy, farm), policy) if policy else []
        if panels and panels[k].title:
            one.set_title(panels[k].title[:1].upper() + panels[k].title[1:], fontsize=10)
    regions = list(REGIONS.items())[: 5 if farm.sleep_wake_rate else 3]
    if any((panels[k].regions == NO_STATE).any() for k, _ in views if panels):
        regions.append(list(REGIONS.items())[NO_STATE])
    settings = [
        (one, dict(zip(_SLICED, panels[k].setting, strict=True)) if panels else {})
        for one, (k, _) in zip(axes, views, strict=True)
    ]
    lines += draw_violations(settings, broken, points)
    if len(axes) == 2 and len(panels) < 2:
        axes[1].axis(extent_of(likely))
        corner = likely.least_jobs - 0.5, likely.least_on - 0.5
        size = likely.most_jobs + 0.5 - corner[0], likely.most_on + 0.5 - corner[1]
        axes[0].add_patch(Rectangle(corner, *size, fill=False, edgecolor=INK, linewidth=0.8))
        axes[0].set_title("All thresholds", fontsize=10)
        axes[1].set_title("The box enlarged: where the system spends its time", fontsize=10)
    return axes[0], [*keys_of(dict(regions)), *lines]


def _window_of(solution: Solution) -> Window:
    """What `threshold_map` shows on one ax."""
    if solution.farm.tick is not None:
        from mdpfarm._plot._clocked_map import clocked_window

        return clocked_window(solution)
    return Window(0, _edge(solution, solution._evidence.panels()), 0, solution.farm.servers)


def _edge(solution: Solution, panels: list[Panel]) -> int:
    """A little past the last change of action."""
    if not panels:
        rules = rules_for(solution.policy, solution.farm)
        return int(1.12 * rules.last_change(0, rules.servers)) + 3
    changes = np.flatnonzero(np.diff([panel.regions for panel in panels]).any(axis=(0, 1)))
    edge = int(1.12 * max(changes.max(initial=0), solution.farm.servers * solution.farm.slots)) + 3
    last = panels[0].law.shape[1] - 1
    return last if solution.warnings else min(edge, last)


def _draw_regions(ax: Axes, window: Window, source: Rules | Ints) -> None:
    """Colour the states by thresholds, or by a table, which shows a cut-off's artefacts too."""
    jobs = sampled(window.least_jobs, window.most_jobs)
    on = sampled(window.least_on, window.most_on)[:, None]
    if isinstance(source, Rules):
        region = np.where(jobs <= source.off[on], 0, 1 + (jobs >= source.turn_on()[on]))
    else:
        region = source[on, jobs]
    fills = ListedColormap([look["facecolor"] for look in REGIONS.values()])
    looks = dict(enumerate(REGIONS.values()))
    draw_regions(ax, extent_of(window), region, region, looks, cmap=fills, vmin=0, vmax=NO_STATE)
    ax.set(xlabel="Jobs", ylabel="Servers on")


def _draw_thresholds(ax: Axes, rules: Rules, policy: Policy) -> list[Line2D]:
    """Outline another policy's regions, in the rows that it uses."""
    first = rules.turn_on()
    rows = np.arange(rules.static(), int(np.argmax(first == NEVER)) + 1)
    stops = np.where(rules.off[rows] >= 0, rules.off[rows] + 0.5, np.nan)
    starts = np.where(first[rows] < NEVER, first[rows] - 0.5, np.nan)
    lines, name = draw_outline(ax, rows, starts, stops, policy), name_of(policy)
    if len(rows) == 1:
        lines.append(ax.axhline(rows[0] + 0.5, color=GREEN, linestyle="-.", lw=1.5, label=name))
    return lines
