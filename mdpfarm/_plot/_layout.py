"""Layout by measurement: legends clear of the data, ticks clear of each other, and any width.

To fit a width, the panels are moved and not made again, and their places come from measuring each.
Matplotlib's own layout can't change their grid, and would take longer than all the rest.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import Locator
from matplotlib.transforms import Bbox, ScaledTranslation

DPI = 150
# In inches.
_GAP, _BAR_HEIGHT, _LEAST_PANEL = 0.06, 0.12, 1.6
# The width of a digit in Matplotlib's default font, as a share of the font's size.
_DIGIT = 0.64
# The ids of a legend that `_legend_below` made, and of dots that are sized to a map's cells.
_BELOW, DOTS = "legend-below", "time-spent"


class _Spaced(Locator):
    """Every k-th tick of another locator, with the least k at which the labels don't touch."""

    def __init__(self, inner: Locator) -> None:
        self.inner = inner

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        slack, across = 1e-9 * (high - low), axis.axis_name == "x"
        ticks = np.array([one for one in self.inner() if low - slack <= one <= high + slack])
        if len(ticks) < 2:
            return ticks
        label = axis.majorTicks[0].label1
        scaled = axis.get_transform().transform(np.r_[low, high, ticks])
        length = axis.axes.bbox.size[0 if across else 1] * 72 / axis.figure.dpi
        places = length * scaled[2:] / (scaled[1] - scaled[0])
        sizes = np.full(len(ticks), 1.2)
        if across and not label.get_rotation():
            texts = axis.get_major_formatter().format_ticks(ticks)
            letters = [len(re.sub(r"\\[a-z]+|[${}^]", "", text)) for text in texts]
            sizes = _DIGIT * np.array(letters) + 0.4
        for k in range(1, len(ticks)):
            needed = label.get_fontsize() * (sizes[::k][1:] + sizes[::k][:-1]) / 2
            if (np.abs(np.diff(places[::k])) >= needed).all():
                return ticks[::k]
        return ticks[:1]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self.inner.nonsingular(v0, v1)

    def set_params(self, **kwargs: Any) -> None:
        self.inner.set_params(**kwargs)


def space_ticks(*axes: Axis) -> None:
    """Leave out ticks whose labels would collide, at whatever size the axes are drawn."""
    for axis in axes:
        if not isinstance(locator := axis.get_major_locator(), _Spaced):
            axis.set_major_locator(_Spaced(locator))


def add_legend(ax: Axes, handles: Iterable[Artist] | None = None, *, own: bool) -> None:
    """Put the legend below the data: below our `own` figure, or else below the user's axes."""
    figure = ax.figure.figure
    if handles is None:
        panels = figure.axes if own else [ax]
        handles = (one for panel in panels for one in panel.get_legend_handles_labels()[0])
    keys = {str(one.get_label()): one for one in handles}
    if own:
        make = partial(figure.legend, loc="outside lower center")
        _legend(make, list(keys.values()), list(keys), figure.get_figwidth() - 0.2, 9)
        return
    space_ticks(ax.xaxis, ax.yaxis)
    if not hasattr(figure.canvas, "get_renderer"):
        FigureCanvasAgg(figure)  # Or each measurement would make a renderer of its own.
    if figure.get_layout_engine():
        _wrap_labels(ax)
        _legend_below(ax, list(keys.values()), list(keys))
        return
    # Nothing else will make room, so the axes shrink until all fits in the space that they had.
    room = Bbox.intersection(_extent(ax), _inches(figure).padded(-_GAP)) or _inches(ax)
    if len(figure.axes) == 1:
        room = _inches(figure).padded(-_GAP)
    for _ in range(2):  # New ticks and wrapped labels change the margins.
        _wrap_labels(ax)
        _legend_below(ax, list(keys.values()), list(keys))
        excess = (room.get_points() - _extent(ax).get_points()) * [[1], [-1]]
        box = _inches(ax).get_points() + np.maximum(excess, 0) * [[1], [-1]]
        box[0] = np.minimum(box[0], box[1] - 0.4)
        ax.set_position(Bbox(box / figure.get_size_inches()))
        ax.set_in_layout(True)


def _legend_below(ax: Axes, handles: Sequence[Any], labels: list[str]) -> None:
    if old := ax.get_legend():
        old.remove()
    outer, inner = _extent(ax), _inches(ax)
    down = ScaledTranslation(0, outer.y0 - inner.y0 - 0.03, ax.figure.figure.dpi_scale_trans)
    make = partial(
        ax.legend, loc="upper right", bbox_to_anchor=(1, 0), bbox_transform=ax.transAxes + down
    )
    _legend(make, handles, labels, inner.x1 - max(outer.x0, 0), 7).set_gid(_BELOW)


def _legend(
    make: Callable[..., Legend], handles: Sequence[Any], labels: list[str], room: float, size: float
) -> Legend:
    """The legend with the fewest rows that is no wider than `room` inches."""
    style = {"frameon": False, "borderaxespad": 0, "columnspacing": 1.2, "handleheight": 1.1}
    style |= {"fontsize": size, "labelspacing": 0.3, "handletextpad": 0.5, "borderpad": 0.2}
    trial, em = make(handles, labels, **style), size / 72
    for text in trial.get_texts():
        _wrap(text, room - 3 * em)
    labels = [text.get_text() for text in trial.get_texts()]
    widths = np.array([_inches(text).width for text in trial.get_texts()]) + 3.7 * em
    trial.remove()
    counts = (math.ceil(len(labels) / rows) for rows in range(1, len(labels)))
    fits = (n for n in counts if sum(map(max, np.array_split(widths, n))) <= room + 0.8 * em)
    legend = make(handles, labels, ncols=next(fits, 1), **style)
    for key in legend.get_lines():  # A larger marker would touch its neighbours.
        key.set_markersize(min(key.get_markersize(), size))
    return legend


def _entries(legend: Legend) -> tuple[list[Any], list[str]]:
    """Its handles, and its labels without their line breaks."""
    return legend.legend_handles, [one.get_text().replace("\n", " ") for one in legend.get_texts()]


def freeze(figure: Figure) -> None:
    """Keep the panels where they are, whatever the user's settings. Saving is then quicker."""
    with matplotlib.rc_context(
        {"figure.autolayout": False, "figure.constrained_layout.use": False}
    ):
        figure.set_layout_engine(None)


def laid_out(figure: Figure) -> Figure:
    """The finished figure, laid out once and not again for each file."""
    figure.set_dpi(DPI)
    FigureCanvasAgg(figure)
    ConstrainedLayoutEngine().execute(figure)
    freeze(figure)
    return figure


def resize(figure: Figure, width: float) -> None:
    """Give a user's own figure that width, in the same proportions and the same grid."""
    figure.set_size_inches(width, width * figure.get_figheight() / figure.get_figwidth())
    for ax in figure.axes:
        if (legend := ax.get_legend()) and legend.get_gid() == _BELOW:
            _wrap_labels(ax)
            _legend_below(ax, *_entries(legend))
    if not figure.get_layout_engine():
        figure.tight_layout(pad=0.4)


def reflow(
    figure: Figure, width: float, panel_height: float | None = None, font: float = 8
) -> None:
    """Lay one of our figures out again, `width` inches wide and as high as that needs.

    From the top come the title, the panels in as many columns as fit, and the legend. A colour bar
    follows the panels that it explains. No text is larger than `font` points.
    """
    freeze(figure)
    FigureCanvasAgg(figure)
    before = {ax: math.prod(_inches(ax).size) for ax in figure.axes}
    figure.set_size_inches(width, 4)
    shaded = (one for ax in figure.axes for one in (*ax.images, *ax.collections))
    bars = [one.colorbar for one in shaded if one.colorbar and one.colorbar.ax in figure.axes]
    panels = [ax for ax in figure.axes if ax not in [bar.ax for bar in bars]]
    columns = len({round(ax.get_position().x0, 2) for ax in panels})
    # A few panels are stacked at a readable size. Many would make a figure higher than a page.
    least = _LEAST_PANEL if len(panels) > 3 and not panel_height else 2 * _LEAST_PANEL
    columns = max(min(columns, int(width / least)), 1)
    rows: list[list[Axes]] = []
    for bar in list[Any](bars) or [None]:
        group = [ax for ax in panels if len(bars) < 2 or (bar and ax.images[0].norm is bar.norm)]
        rows += [group[k : k + columns] for k in range(0, len(group), columns)]
        rows += [[bar.ax]] if bar else []
    for text in figure.findobj(Text):
        text.set_fontsize(min(float(text.get_fontsize()), font))

    titles = [text for text in figure.texts if text.get_text()]
    for title in titles:
        _wrap(title, width - 2 * _GAP)
    below = partial(figure.legend, loc="upper center")
    old, figure.legends = figure.legends, []
    legends = [_legend(below, *_entries(one), width - 2 * _GAP, font) for one in old]
    cell, margins, heights = (width - _GAP) / columns, dict[Axes, Any](), dict[Axes, float]()
    left, right = 0.5, 0.1
    for _ in range(2):  # The margins set the panels' size, which sets their ticks and line breaks.
        for ax in figure.axes:
            wide = max((cell if ax in panels else width - _GAP) - left - right - _GAP, 0.3)
            high = panel_height or min((0.7 if len(rows) < 4 else 0.55) * wide + 0.1, 3.2)
            if ax not in panels:
                high = _BAR_HEIGHT
            elif ax.get_aspect() != "auto":
                high = wide * ax.get_data_ratio()
            elif not len(ax.get_yticks()):  # A map of one variable.
                high = 0.4
            ax.set_box_aspect(None)
            ax.set_position((0.1, 0.2, wide / width, high / 4))
            margins[ax], heights[ax] = _margins(ax, font, bar=ax not in panels), high
        left, right = (max(margin[side] for margin in margins.values()) for side in (0, 1))

    top, boxes, tops = _GAP, {}, dict[Text | Legend, float]()
    for title in titles:
        tops[title], top = top, top + _inches(title).height + _GAP
    for row in rows:
        top += max(margins[ax][2] for ax in row)
        for k, ax in enumerate(row):
            wide = max((cell if ax in panels else width - _GAP) - left - right - _GAP, 0.3)
            boxes[ax] = _GAP + left + k * cell, top + heights[ax], wide
        top += max(heights[ax] + margins[ax][3] for ax in row) + _GAP
    for legend in legends:
        tops[legend], top = top, top + _inches(legend).height + _GAP
    figure.set_size_inches(width, top)
    for ax, (x, bottom, wide) in boxes.items():
        ax.set_position((x / width, 1 - bottom / top, wide / width, heights[ax] / top))
        for dots in ax.collections:
            if isinstance(dots, PathCollection) and dots.get_gid() == DOTS:
                dots.set_sizes(dots.get_sizes() * wide * heights[ax] / before[ax])
    for title in titles:
        title.set(y=1 - tops[title] / top, va="top")
    for legend in legends:
        legend.set_bbox_to_anchor((0.5, 1 - tops[legend] / top))


def _margins(ax: Axes, font: float, *, bar: bool) -> tuple[float, float, float, float]:
    """Label the panel in full, and give the room that this takes: left, right, above and below."""
    ax.tick_params(labelsize=font - 1, labelleft=not bar, labelbottom=True, pad=2)
    for axis, group in (ax.xaxis, ax.get_shared_x_axes()), (ax.yaxis, ax.get_shared_y_axes()):
        labels = (getattr(one, f"get_{axis.axis_name}label")() for one in group.get_siblings(ax))
        axis.label.set(text=axis.get_label_text() or max(labels), visible=True)
    if ax.xaxis.get_gid() == "names":  # No name can be guessed from its neighbours.
        boxes = [_inches(text).padded(0.02) for text in ax.get_xticklabels()]
        if any(a.overlaps(b) for a, b in itertools.pairwise(boxes)):
            ax.tick_params(axis="x", labelrotation=90)
    else:
        space_ticks(ax.xaxis)
    space_ticks(ax.yaxis)
    _wrap_labels(ax)
    if (legend := ax.get_legend()) and ax.axison:
        _legend_below(ax, *_entries(legend))
    outer, inner = _extent(ax), _inches(ax)
    right = max(outer.x1 - inner.x1, 0.1)  # A tick may move to the edge.
    return inner.x0 - outer.x0, right, outer.y1 - inner.y1, inner.y0 - outer.y0


def titles_of(ax: Any) -> list[Text]:
    """Its left, centre and right titles."""
    return [one for one in ax.get_children() if isinstance(one, Text) and one not in ax.texts]


def _wrap_labels(ax: Axes) -> None:
    box = _inches(ax)
    for text in *titles_of(ax), ax.xaxis.label:
        _wrap(text, box.width + 0.1)
    for one in ax, *ax.child_axes:
        _wrap(one.yaxis.label, box.height + 0.2)


def _wrap(text: Text, room: float) -> None:
    """Break its lines to `room` inches, but never inside a formula."""
    whole, lines = text.get_text(), list[str]()
    side = 1 if text.get_rotation() else 0
    if not whole or _inches(text).size[side] <= room:
        return
    for word in re.findall(r"(?:\\\$|\$[^$]*\$| = |\S)+", whole.replace("\n", " ")):
        text.set_text(longer := " ".join([*lines[-1:], word]))
        lines[-1:] = [longer] if _inches(text).size[side] <= room else [*lines[-1:], word]
    text.set_text("\n".join(lines))


def _inches(one: Any) -> Bbox:
    return Bbox(one.get_window_extent().get_points() / one.figure.dpi)


def _extent(ax: Axes) -> Bbox:
    return Bbox((ax.get_tightbbox() or ax.bbox).get_points() / ax.figure.dpi)
