"""What all figures share: colours, creation and saving."""

import io
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mdpfarm.model._checks import unknown
from mdpfarm.model._files import FIGURE_FORMATS, PathLike, write_atomically

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, INK = "#CC79A7", "#56B4E9", "#1A1A1A"


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot knows, so that notebooks and `pyplot.show` display it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def save(drawing: Axes | Figure, path: PathLike) -> None:
    """Write the figure atomically, as PNG, SVG or PDF according to the path's suffix."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FIGURE_FORMATS:
        raise unknown("figure format", suffix, FIGURE_FORMATS)
    write_atomically(path, rendered(drawing, suffix))


def rendered(drawing: Axes | Figure, suffix: str) -> bytes:
    """The figure as a file's bytes. They hold no date, so the same figure gives the same bytes."""
    figure = drawing if isinstance(drawing, Figure) else drawing.figure.figure
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(suffix)
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "mdpfarm"}):
        figure.savefig(buffer, format=suffix, dpi=150, metadata=undated)
    return buffer.getvalue()


def close(drawing: Axes | Figure) -> None:
    """Release a figure made by `new_figure`."""
    from matplotlib import pyplot

    pyplot.close(drawing if isinstance(drawing, Figure) else drawing.figure.figure)
