"""What the figures of a solution share: the title, the window, the regions and the marks."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from mdpfarm import _optimum
from mdpfarm._model import described
from mdpfarm._optimum import Solution
from mdpfarm._plot._figures import BLUE, INK, VERMILION, whole_ticks
from mdpfarm._plot._labels import readable
from mdpfarm._plot._layout import DOTS, space_ticks
from mdpfarm._policies import Policy
from mdpfarm._support import Floats, InputError, Ints, shown
from mdpfarm._theorems import Theorems

if TYPE_CHECKING:
    from mdpfarm._optimum import ModelSolution

Look = dict[str, Any]
State = Mapping[str, int]
Extent = tuple[float, float, float, float]


def hatched(fill: str, hatch: str, ink: str = "#3D6A8A") -> Look:
    """The style of a region that can be told from the others without colour."""
    return {"facecolor": fill, "hatch": hatch, "edgecolor": ink, "linewidth": 0}


# In the order of the engines' codes. Only two are plain, and they differ in lightness.
REGIONS: dict[str, Look] = {
    "Turn off": hatched("#A9CFEA", "///"),
    "Hold": {"facecolor": "#F7F7F5", "edgecolor": "0.55"},
    "Set up": {"facecolor": "#F0BC5E", "edgecolor": "0.55"},
    "Put to sleep": hatched("#E3BCD2", "xxx"),
    "Wake": hatched("#B5E3D4", "|||"),
    "No such state": hatched("#BDBDBD", "++", "white"),
}
HOLD, BLANK = REGIONS["Hold"]["facecolor"], REGIONS["No such state"]
# Panels are added for violations up to this many, largest first.
MOST_ADDED = 4
_MOST_CELLS = 1500
_MARKS = {"Violation": "X", "Violation at other values of the state": "D"}


class Window(NamedTuple):
    """The states shown, ends included."""

    least_jobs: int
    most_jobs: int
    least_on: int
    most_on: int


def union(windows: Iterable[Window]) -> Window:
    """The least window that holds them all."""
    left, right, bottom, top = zip(*windows, strict=True)
    return Window(min(left), max(right), min(bottom), max(top))


def is_of_model(solution: object) -> TypeGuard["ModelSolution"]:
    """Whether it is a declared model's solution. A farm's map then needn't load that engine."""
    return not isinstance(solution, Solution) and isinstance(solution, _optimum.ModelSolution)


def require_solution(solution: Solution) -> Solution:
    """The solution itself, if it is one."""
    if is_of_model(solution):
        raise InputError("this figure is for a Farm, and not for a model. Use threshold_map.")
    if not isinstance(solution, Solution):
        raise InputError(f"{shown(solution)} is not a solution. Pass the result of solve().")
    return solution


def title_of(solution: Solution) -> str:
    """The problem and its cost."""
    farm = solution.farm
    is_cut = solution.max_jobs and (farm.tick is None or solution.warnings)
    cut = f", cut off at {solution.max_jobs:,} jobs" if is_cut else ""
    switching = f", switch cost {solution.switch_cost:.4g}" if solution.switch_cost else ""
    problem = (
        f"arrival rate {farm.arrival_rate:.4g}, service rate {farm.service_rate:.4g}, setup rate "
        f"{farm.setup_rate:.4g}, beta {solution.beta:.4g}{switching}{described(farm)}"
    )
    lines = math.ceil(len(problem) / 95)
    return (
        f"{'Optimal policy of' if solution.certified else 'Best policy found for'} "
        f"{farm.servers:,} server{'s' * (farm.servers > 1)}{cut}: cost {solution.cost:.8g};\n"
        f"{textwrap.fill(problem, len(problem) // lines + 10)}"
    )


def likely_window(law: Floats, edge: int, servers: int, base: int = 0) -> Window:
    """The states that hold nearly all the time, with a margin. `law` starts at row `base`."""

    def span(mass: Floats, most: int) -> tuple[int, int]:
        low, high = np.searchsorted(np.cumsum(mass) / mass.sum(), [2e-4, 1 - 2e-4])
        margin = max(3, (high - low) // 8)
        return int(max(low - margin, 0)), int(min(high + margin, most))

    by_row = np.pad(law.sum(1), (base, 0))
    return Window(*span(law.sum(0)[: edge + 1], edge), *span(by_row, servers))


def sampled(least: int, most: int) -> Ints:
    """The whole numbers between them, or an even sample if they are too many to draw."""
    count = min(most - least + 1, _MOST_CELLS)
    return least + ((np.arange(count) + 0.5) * (most - least + 1) / count).astype(np.int64)


def extent_of(window: Window) -> Extent:
    """Its left, right, bottom and top edges."""
    left, right, bottom, top = window
    return left - 0.5, right + 0.5, bottom - 0.5, top + 0.5


def draw_regions(
    ax: Axes, extent: Extent, shades: Any, regions: Ints, looks: Mapping[int, Look], **scale: Any
) -> None:
    """Shade the states, hatch the `regions` that have such a look, and rule lines between all."""
    ax.imshow(
        shades, origin="lower", aspect="auto", interpolation="nearest", extent=extent, **scale
    )
    ax.set(xlim=extent[:2], ylim=extent[2:])
    xs = np.linspace(*extent[:2], regions.shape[1] + 1)
    ys = np.linspace(*extent[2:], regions.shape[0] + 1)
    for code, look in looks.items():
        # A box for each run of such states along a row.
        row, edge = np.nonzero(np.diff(np.pad(regions == code, ((0, 0), (1, 1)))))
        if "hatch" in look and len(row):
            x0, x1, y0, y1 = xs[edge[::2]], xs[edge[1::2]], ys[row[::2]], ys[row[::2] + 1]
            boxes = np.transpose([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], (2, 0, 1))
            ax.add_artist(PathPatch(Path.make_compound_path_from_polys(boxes), **look))
    row, at = np.nonzero(np.diff(regions, axis=1))
    upright = np.transpose([(xs[at + 1], ys[row]), (xs[at + 1], ys[row + 1])], (2, 0, 1))
    row, at = np.nonzero(np.diff(regions, axis=0))
    level = np.transpose([(xs[at], ys[row + 1]), (xs[at + 1], ys[row + 1])], (2, 0, 1))
    if len(ends := np.concatenate([upright, level]).reshape(-1, 2)):
        rules = Path(ends, [Path.MOVETO, Path.LINETO] * (len(ends) // 2))
        ax.add_artist(PathPatch(rules, fill=False, edgecolor="0.3", lw=0.6, capstyle="projecting"))
    whole_ticks(ax.xaxis, ax.yaxis)


def colour_bar(panels: Sequence[Axes], label: str, names: Sequence[str], *, own: bool) -> Colorbar:
    """Below our `own` panels, or beside the user's. `names` are those of its steps."""
    image, figure = panels[0].images[0], panels[0].figure
    if own:
        place: dict[str, Any] = {"location": "bottom", "aspect": 30, "pad": 0.03}
        bar = figure.colorbar(image, ax=list(panels), label=label, **place)
    else:
        bar = figure.colorbar(image, cax=panels[0].inset_axes((1.03, 0, 0.05, 1)))
        bar.set_label(label, fontsize=7)
        bar.ax.tick_params(labelsize=7)
    if names:
        steps: Any = image.norm
        bar.set_ticks((steps.boundaries[1:] + steps.boundaries[:-1]) / 2, labels=names)
        bar.minorticks_off()
        bar.ax.xaxis.set_gid("names")
    if not own:
        space_ticks(bar.ax.yaxis)
    return bar


def keys_of(looks: Mapping[str, Look], dots: str = "Time spent") -> list[Artist]:
    """The legend's entries for some regions, and for the dots."""
    key = Line2D([], [], color=INK, marker="o", ls="", label=f"{dots} (by area)")
    return [*(Patch(label=label, **look) for label, look in looks.items()), key]


def draw_outline(
    ax: Axes, rows: Ints, starts: Floats, stops: Floats, policy: Policy
) -> list[Line2D]:
    """The jobs at which another policy starts and stops servers, by row. NaN is never."""
    heights, lines = np.column_stack((rows - 0.5, rows + 0.5)).ravel(), []
    for edge, colour, style, verb in (
        (starts, VERMILION, "--", "starts setups"),
        (stops, BLUE, "-", "turns off"),
    ):
        if not np.isnan(edge).all():
            label = f"{name_of(policy)} {verb}"
            lines += ax.plot(np.repeat(edge, 2), heights, style, color=colour, lw=1.8, label=label)
            lines[-1].set_path_effects([withStroke(linewidth=3, foreground="white")])
    return lines


def name_of(policy: Policy) -> str:
    """With its parameters, unless they would crowd the legend."""
    return readable(str(policy) if len(str(policy)) <= 60 else policy.family)


def violating_states(check: Any) -> list[State]:
    """Those of a check's result, of a `Theorems` or of a list of violations, largest first."""
    if check is None:
        return []
    if isinstance(check, Theorems):
        verdicts = check.threshold, check.no_off_when_busy, check.bulk_setup
        check = [one for verdict in verdicts for one in verdict.violations]
    found = getattr(check, "violations", check)
    if not isinstance(found, list | tuple) or not all(hasattr(one, "state") for one in found):
        raise InputError(
            f"violations is {shown(check)}. Pass the result of a check from mdpfarm.structure, or "
            "of check_theorems."
        )
    return [
        {"place": one.place, **one.state} if hasattr(one, "place") else one.state
        for one in sorted(found, key=lambda one: -getattr(one, "size", 0))
    ]


def require_variables(states: Sequence[State], needed: Iterable[str]) -> None:
    """Refuse the violations of another model."""
    for state in states:
        if not set(needed) <= set(state):
            raise InputError(
                f"the violation at {shown(state)} is not a state of this solution. Check the "
                "solution that you draw."
            )


def around(window: Window, points: Iterable[tuple[int, int]], whole: Window) -> Window:
    """The window, widened to hold these (jobs, on) with a margin, as far as `whole` allows."""
    left, right, bottom, top = union(
        [window, *(Window(x - 1, x + 1 + x // 30, y - 1, y + 1) for x, y in points)]
    )
    return Window(
        max(left, whole.least_jobs),
        min(right, whole.most_jobs),
        max(bottom, whole.least_on),
        min(top, whole.most_on),
    )


def draw_violations(
    panels: Sequence[tuple[Axes, State]], states: Sequence[State], points: Sequence[tuple[int, int]]
) -> list[Line2D]:
    """Mark each state's point on the panels whose setting it has, or else on the first panel."""
    marks: dict[tuple[Axes, str], list[tuple[int, int]]] = {}
    here, elsewhere = _MARKS
    for state, point in zip(states, points, strict=True):
        homes = [ax for ax, fixed in panels if all(state.get(k, 0) == v for k, v in fixed.items())]
        for ax in homes or [panels[0][0]]:
            marks.setdefault((ax, here if homes else elsewhere), []).append(point)
    lines = []
    for (ax, label), places in marks.items():
        xs, ys = np.unique(places, axis=0).T
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        ax.set_xlim(min(left, xs.min() - 0.5), max(right, xs.max() + 0.5))
        ax.set_ylim(min(bottom, ys.min() - 0.5), max(top, ys.max() + 0.5))
        style: Look = {"mfc": "white", "mec": "#8B0000", "mew": 1, "zorder": 5 + (label == here)}
        lines += ax.plot(xs, ys, _MARKS[label], ms=7 if label == here else 4, label=label, **style)
    return lines


def draw_time(
    ax: Axes, window: Window, law: Floats, peak: float, base: int = 0, widest: float = 24
) -> PathCollection | None:
    """A dot for each state, or for each block of states where single ones would be too small.

    The likeliest state of all the panels, whose probability is `peak`, sets the scale. `law`
    starts at row `base`. No dot is over `widest` points across.
    """
    if not law.any():
        return None
    box = ax.get_position()
    inches = ax.figure.figure.get_size_inches()
    width, height = 72 * inches[0] * box.width, 72 * inches[1] * box.height
    columns, rows = window.most_jobs - window.least_jobs + 1, window.most_on - window.least_on + 1
    across, up = int(np.ceil(4 * columns / width)), int(np.ceil(4 * rows / height))

    on, jobs = np.nonzero(law > 1e-7 * law.max())
    mass, on = law[on, jobs], on + base
    block = np.unique(on // up * (law.shape[1] + 1) + jobs // across, return_inverse=True)[1]
    total = np.bincount(block, mass)
    seen = total > 1e-3 * total.max()
    diameter = np.clip(1.35 * min(across * width / columns, up * height / rows), 6, widest)
    return ax.scatter(
        (np.bincount(block, mass * jobs) / total)[seen],
        (np.bincount(block, mass * on) / total)[seen],
        s=diameter**2 * total[seen] / total.max() * (law.max() / peak),
        color=INK,
        linewidths=0,
        zorder=3,
        gid=DOTS,
    )
