"""The frontier of response time against power, with the families around it."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from mdpfarm._model import Metrics
from mdpfarm._plot._figures import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    new_figure,
    plain_ticks,
)
from mdpfarm._plot._labels import readable
from mdpfarm._plot._layout import add_legend
from mdpfarm._support import InputError, shown
from mdpfarm._tuning import Frontier

_COLOURS = (BLUE, "0.45", SKY, "0.45", VERMILION, ORANGE, GREEN, PURPLE, SKY)
_SMALLEST_GAP = 1e-6
_MARKERS = "sPXDo^v<*"


def frontier(result: Frontier, ax: Axes | None = None) -> Axes:
    """Draw power against response time, for the optimum and each family, and return the axes.

    - `result`: the result of `mdpfarm.frontier`.
    - `ax`: the Matplotlib axes to draw on. By default there is a new figure, with a second panel
      for the gap between each family and the optimum.

    >>> import mdpfarm as mf
    >>> found = mf.frontier(mf.Farm(servers=2, arrival_rate=1, setup_time=5), families=False)
    >>> mf.plot.save(mf.plot.frontier(found), "frontier.png")
    """
    if not isinstance(result, Frontier):
        raise InputError(f"{shown(result)} is not a frontier. Pass the result of frontier().")
    farm, gaps, own = result.farm, None, ax is None
    if ax is None:
        figure = new_figure(12 if result.curves else 7, 5.4)
        ax, *others = figure.subplots(1, 1 + bool(result.curves), squeeze=False)[0]
        gaps = others[0] if others else None
        figure.suptitle(
            f"Response time against power: {farm.servers:,} servers, arrival rate "
            f"{farm.arrival_rate:.4g}, service rate {farm.service_rate:.4g}, setup rate "
            f"{farm.setup_rate:.4g}",
            fontsize=11,
        )
    assert ax is not None
    times = np.array([point.mean_response_time for point in result.points])
    powers = np.array([point.mean_power for point in result.points])
    # An edge is straight only on linear axes, so it is drawn in pieces.
    fine = np.unique(np.concatenate((times, np.geomspace(times[0], times[-1], 300))))
    ax.plot(fine, np.interp(fine, times, powers), color=INK, lw=1.8, label="Frontier", zorder=3)
    ax.plot(times, powers, ".", color=INK, markersize=5, zorder=3, label="Optimal policies")

    reach = max(times[-1], 1.5 * times[0])
    styles = zip(result.curves.items(), itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for (family, curve), colour, marker in styles:
        x = np.array([metrics.mean_response_time for _, metrics in curve])
        y = np.array([metrics.mean_power for _, metrics in curve])
        label = readable(family) + " (other hardware)" * (family == "sleep")
        size = 7 if len(x) == 1 or family == "static" else 4  # Other families include static ones.
        style = {"color": colour, "marker": marker, "markersize": size, "ls": ""}
        ax.plot(x, y, label=label, **style)  # type: ignore[arg-type]
        reach = max(reach, min(x, default=0))
        if gaps is not None:
            losses = np.array([_least_gap(result, metrics) for _, metrics in curve])
            gaps.plot(x, 100 * np.maximum(losses, _SMALLEST_GAP), **style)
    if result.best:
        best = result.best.metrics
        ax.plot(best.mean_response_time, best.mean_power, "o", ms=13, mfc="none", mec=INK, mew=1.5,
                label="Best for the goal", zorder=4)  # fmt: skip
    if result.max_response_time and not result.percentile:
        ax.axvline(result.max_response_time, color="0.4", linestyle="--", lw=1, label="Limit")

    _time_axis(ax, times[0], reach, "Mean power")
    if gaps is not None:
        gaps.set_yscale("log")
        gaps.yaxis.set_major_formatter(StrMethodFormatter("{x:g}%"))
        label = f"Least gap to the optimum, for beta up to {result.points[-1].beta:.3g}"
        _time_axis(gaps, times[0], reach, label)
    add_legend(ax, own=own)
    return ax


def _least_gap(result: Frontier, metrics: Metrics) -> float:
    points = result.points[1:] or result.points  # At beta 0, any waste of power is free.
    return min(metrics.cost(beta=p.beta) / p.metrics.cost(beta=p.beta) for p in points) - 1


def _time_axis(ax: Axes, least: float, most: float, ylabel: str) -> None:
    margin = (most / least) ** 0.04
    ax.set(xscale="log", xlim=(least / margin, most * margin), xlabel="Mean response time")
    plain_ticks(ax.xaxis)
    ax.set_ylabel(ylabel)
    ax.grid(color="0.92")
