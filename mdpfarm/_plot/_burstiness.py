"""A trace's rate over time, its burstiness by time scale, and its service times."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from mdpfarm import _traces
from mdpfarm._plot._figures import (
    BLUE,
    INK,
    PALE_BLUE,
    SKY,
    VERMILION,
    new_figure,
    plain_ticks,
    time_axis,
)
from mdpfarm._plot._labels import literal
from mdpfarm._plot._layout import add_legend
from mdpfarm._support import InputError, shown

if TYPE_CHECKING:
    from mdpfarm._traces import Fit

_BINS, _CYCLES = 240, 40


def burstiness(fit: "Fit", ax: Axes | None = None) -> Axes:
    """Draw how bursty a trace is at each time scale, and return those axes.

    The trace is set against the range of a Poisson stream, and against the fitted traffic.

    - `fit`: the result of `mdpfarm.traces.fit`.
    - `ax`: the Matplotlib axes to draw on. By default there is a new figure, which also shows the
      rate over time, and any fitted curve and service times.

    >>> from mdpfarm import plot, traces
    >>> found = traces.fit(traces.synthetic(duration=3600, arrival_rate=2))
    >>> plot.save(plot.burstiness(found), "bursts.png")
    """
    if not isinstance(fit, _traces.Fit):
        raise InputError(f"{shown(fit)} is not a fit. Pass the result of traces.fit().")
    own = ax is None
    if ax is None:
        figure, served = new_figure(10, 9 if fit.load_curve else 6.5), fit.service_scv is not None
        layout = ["rr", *["cc"] * bool(fit.load_curve), "bs" if served else "bb"]
        heights = [2, *[3] * (len(layout) - 1)]
        panels = figure.subplot_mosaic(";".join(layout), height_ratios=heights)
        figure.suptitle(literal(fit.trace.headline), fontsize=11)
        _rate(panels["r"], fit)
        if fit.load_curve:
            _curve(panels["c"], fit)
        if served:
            _service(panels["s"], fit)
        ax = panels["b"]

    ax.set_title(fit.verdict.partition(":")[0], fontsize=10, loc="left")
    if not fit.burstiness:
        ax.set_axis_off()
    else:
        _dispersion(ax, fit)
    if own or fit.burstiness:
        add_legend(ax, own=own)
    return ax


def _dispersion(ax: Axes, fit: "Fit") -> None:
    seconds, seen, model, low, high = np.transpose(
        [(one.seconds, one.dispersion, one.model, *one.poisson_range) for one in fit.burstiness]
    )
    ax.fill_between(seconds, low, high, color=PALE_BLUE, lw=0, label="Poisson, 99% of the time")
    if fit.phases:
        ax.plot(seconds, model, color=VERMILION, ls="-.", label="Two-phase fit")
    ax.plot(seconds, np.maximum(seen, 1e-3), "o", color=INK, ms=4, label="Measured burstiness")
    ax.set(xscale="log", yscale="log", xlabel="Window (s)", ylabel="Variance of counts / mean")
    plain_ticks(ax.xaxis, ax.yaxis)


def _rate(ax: Axes, fit: "Fit") -> None:
    step = fit.trace.resolution
    length = fit.duration / min(_BINS, max(fit.arrivals // 10, 2))
    length = min(max(round(length / step), 1) * step, fit.duration) if step else length
    counts, unit = _traces.counts_in(fit.trace, length), time_axis(ax, fit.duration)
    edges = np.arange(len(counts) + 1) * length / unit
    ax.stairs(counts / length, edges, fill=True, color=SKY, label=f"Rate over {length:.3g} s")
    ax.axhline(fit.arrival_rate, color=INK, lw=1, ls="--", label="Mean rate")
    ax.set(ylabel="Requests a second", ylim=(0, 1.05 * counts.max() / length))


def _curve(ax: Axes, fit: "Fit") -> None:
    """The fitted curve over the log's own cycles, which are laid on top of one another."""
    assert fit.load_curve
    assert fit.load_step
    steps, seen = (
        len(fit.load_curve),
        _traces.rates_by_cycle(fit.trace, len(fit.load_curve), fit.load_step),
    )
    unit = time_axis(ax, steps * fit.load_step)
    edges = np.arange(steps + 1) * fit.load_step / unit
    shown_cycles = seen[:: len(seen) // _CYCLES + 1]
    for k, rates in enumerate(shown_cycles):
        label = None if k else "The log's cycles"
        ax.stairs(rates, edges, baseline=None, color=SKY, lw=0.8, label=label)
    ax.stairs(fit.load_curve, edges, baseline=None, color=VERMILION, lw=2, label="Fitted curve")
    top = max(np.nanmax(shown_cycles, initial=0), *fit.load_curve)
    ax.set(ylabel="Requests a second", xlim=(0, edges[-1]), ylim=(0, 1.05 * top))
    ax.set_title(f"One cycle, from {fit.load_origin}", fontsize=10, loc="left")


def _service(ax: Axes, fit: "Fit") -> None:
    assert fit.service_time
    above = np.geomspace(1, max(1 / fit.arrivals, 1e-5), 300)
    times = _traces.tally_of(fit.trace).work_quantiles(1 - above)
    ax.plot(times, above, color=INK, label="Measured service times")
    ax.plot(-fit.service_time * np.log(above), above, color=BLUE, ls=":", label="Exponential times")
    ax.set(yscale="log", xlabel="Service time (s)", ylabel="Share that takes longer")
    ax.set_xlim(0, 1.1 * times[-1])
    ax.set_title(f"Service times: mean {fit.service_time:.3g} s", fontsize=10, loc="left")
