"""What all figures share: colours, creation and saving."""

import contextlib
import copy
import io
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from mdpfarm._plot._labels import relabel
from mdpfarm._plot._layout import DPI, reflow, resize, space_ticks
from mdpfarm._support import (
    TEX_PROGRAMS,
    InputError,
    PathLike,
    figure_format,
    figure_size,
    shown,
    write_atomically,
)

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, INK = "#CC79A7", "#56B4E9", "#1A1A1A"
_FINE = 1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8
_UNITS = ("Days", 86_400.0), ("Hours", 3600.0), ("Minutes", 60.0)
_PRINT_DPI, _MOST_PIXELS = 600, 2e8
# EPS has no transparency, so pale colours are mixed beforehand.
PALE_BLUE, PALE_ORANGE = "#B3DDF5", "#EDB440"


class Drawing(Figure):
    """A figure whose PDF and EPS files hold TrueType fonts, since journals reject Type 3."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.first_width = self.get_figwidth()

    def savefig(self, fname: Any, *args: Any, **kwargs: Any) -> None:
        """As `Figure.savefig`."""
        # PdfPages embeds its fonts when it closes, by the settings that hold then. Text encoded
        # for another kind of font would be garbled.
        with contextlib.nullcontext() if hasattr(fname, "get_pagecount") else _true_type():
            super().savefig(fname, *args, **kwargs)


def _true_type() -> contextlib.AbstractContextManager[None]:
    return matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot knows, so that notebooks and `pyplot.show` display it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=Drawing)


def plain_ticks(*axes: Axis) -> None:
    """Label those of the axes that are logarithmic with plain numbers, and with enough of them."""
    for axis in axes:
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            subs = (1,) if high > 50 * low else (1, 2, 5) if high > 15 * low else _FINE
            axis.set_minor_formatter(NullFormatter())
            axis.set_major_locator(LogLocator(subs=subs))
            if low >= 1e-4 and high < 1e5:
                axis.set_major_formatter("{x:g}")
            space_ticks(axis)


def whole_ticks(*axes: Axis) -> None:
    """Put ticks at whole numbers only."""
    for axis in axes:
        low, high = axis.get_view_interval()
        least = 2 if high - low >= 2 else 1  # Asked for more than there are, it gives fractions.
        ticks = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=least)
        axis.set_major_locator(ticks)


def time_axis(ax: Axes, seconds: float) -> float:
    """Span that long in a unit that suits it, and return the unit in seconds."""
    name, unit = next((pair for pair in _UNITS if seconds > 4 * pair[1]), ("Seconds", 1.0))
    ax.set(xlim=(0, seconds / unit), xlabel=f"{name} from the start")
    return unit


def save(
    drawing: Axes | Figure,
    path: PathLike,
    *,
    dpi: float | None = None,
    width: float | None = None,
    labels: Mapping[str, str] | None = None,
) -> None:
    """Write a figure to a file, which is never left half written. The figure stays as it is.

    - `drawing`: the axes that a function here returned, or any Matplotlib figure.
    - `path`: the file. Its suffix picks the format: PNG, TIFF, SVG, PDF, EPS or PGF. PGF needs TeX,
      and keeps a map's shading in PNG files beside it.
    - `dpi`: dots per inch, by default 600 for TIFF and otherwise 150.
    - `width`: in inches, such as 3.4 for a journal's column. The panels and the legend are
      rearranged to fit, with text of 7 to 8 points, and the height follows.
    - `labels`: your words for axes, legend entries and panels. A key is the text as shown, or the
      variable or policy that it stands for. The key "title" sets the title.

    >>> import mdpfarm as mf
    >>> axes = mf.plot.threshold_map(mf.solve(mf.Farm(servers=2, arrival_rate=1, setup_time=5)))
    >>> mf.plot.save(axes, "map.pdf", width=3.4, labels={"jobs": "Orders", "title": ""})
    """
    path, figure = Path(path), _figure_of(drawing)
    figure_format(path.suffix[1:])
    figure_size(dpi=dpi, width=width)
    if not width and isinstance(figure, Drawing) and figure.get_figwidth() < figure.first_width:
        width = figure.get_figwidth()  # The user has narrowed it.
    if width or labels is not None:
        figure = restyled(figure, width, labels)
    for name, content in figure_files(figure, path.name, dpi).items():
        write_atomically(path.with_name(name), content)


def restyled(
    figure: Figure, width: float | None, labels: Mapping[str, str] | None = None
) -> Figure:
    """A copy with that width and those labels."""
    close(figure := copy.deepcopy(figure))  # pyplot adopts a copy of one of its figures.
    figure.set_dpi(DPI)
    FigureCanvasAgg(figure)
    relabel(figure, {} if labels is None else labels)
    if width:
        (reflow if isinstance(figure, Drawing) else resize)(figure, width)
    return figure


def narrow(drawing: Axes | Figure, panel_height: float = 2.2) -> bytes:
    """The PNG for a phone, at about its true size. The figure is changed, so save it first."""
    figure = _figure_of(drawing)
    figure.set_dpi(DPI)
    reflow(figure, 3.7, panel_height, font=10)
    return rendered(figure, "png")


def figure_files(drawing: Axes | Figure, name: str, dpi: float | None = None) -> dict[str, bytes]:
    """The file of that name, after any that it refers to."""
    if (suffix := figure_format(name.rpartition(".")[2])) != "pgf":
        return {name: rendered(drawing, suffix, dpi)}
    from matplotlib.backends.backend_pgf import LatexError

    tex = next(filter(shutil.which, (matplotlib.rcParams["pgf.texsystem"], *TEX_PROGRAMS)))
    with tempfile.TemporaryDirectory() as folder, matplotlib.rc_context({"pgf.texsystem": tex}):
        try:
            _figure_of(drawing).savefig(Path(folder, name), format="pgf", dpi=dpi or DPI)
        except (LatexError, RuntimeError, ValueError) as error:
            reason = next((line for line in str(error).splitlines() if line[:1] == "!"), error)
            raise InputError(
                f"{tex} couldn't set the text of {name}: {shown(str(reason))}. Use PDF."
            ) from error
        paths = sorted(Path(folder).iterdir(), key=lambda path: path.name == name)
        return {path.name: path.read_bytes() for path in paths}


def rendered(drawing: Axes | Figure, suffix: str, dpi: float | None = None) -> bytes:
    """The figure as a file's bytes. They hold no date, so the same figure gives the same bytes."""
    figure, buffer, tiff = _figure_of(drawing), io.BytesIO(), suffix in ("tif", "tiff")
    area = figure.get_figwidth() * figure.get_figheight()
    if dpi and dpi**2 * area > _MOST_PIXELS:
        raise InputError(f"dpi {dpi:g} would make {dpi**2 * area:.2g} pixels. Use a lower dpi.")
    dpi = dpi or (min(_PRINT_DPI, int((_MOST_PIXELS / area) ** 0.5)) if tiff else DPI)
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(suffix)
    more: Any = {"pil_kwargs": {"compression": "tiff_lzw"}} if tiff else {"metadata": undated}
    with matplotlib.rc_context({"svg.hashsalt": "mdpfarm"}), _true_type():
        figure.savefig(buffer, format=suffix, dpi=dpi, **more)
    if suffix == "eps":
        return re.sub(rb"%%CreationDate: .*\n", b"", buffer.getvalue(), count=1)
    return buffer.getvalue()


def _figure_of(drawing: Axes | Figure) -> Figure:
    if not isinstance(drawing, Axes | Figure):
        raise InputError(f"{shown(drawing)} is not a figure. Pass the axes that a plot returned.")
    return drawing.figure.figure


def close(drawing: Axes | Figure) -> None:
    """Release a figure made by `new_figure`."""
    from matplotlib import pyplot

    pyplot.close(_figure_of(drawing))
