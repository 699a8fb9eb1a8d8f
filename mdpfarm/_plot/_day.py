"""One cycle of a load curve: the load, and the servers that the optimum is likely to have."""

import numpy as np
from matplotlib.axes import Axes

from mdpfarm._model import Farm, cycle_ticks, cycle_time, setup_ticks
from mdpfarm._optimum import Solution, UsualDecisions, quantile, usual_decisions_of
from mdpfarm._plot._figures import BLUE, INK, ORANGE, PALE_BLUE, new_figure, whole_ticks
from mdpfarm._plot._layout import add_legend
from mdpfarm._plot._map_parts import require_solution, title_of
from mdpfarm._support import Floats, InputError

# With this many setup times in a cycle, one is too short to see, so the steepest rise is enlarged.
_ZOOM_FROM_SETUPS = 40


def day(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw one cycle of the load curve with the optimum's likely servers, and return the axes.

    The load is the number of servers that the arrivals would keep busy.

    - `solution`: the result of `mdpfarm.solve` for a farm with a load curve.
    - `ax`: the Matplotlib axes to draw on. By default there is a new figure, which also enlarges
      the steepest rise if a setup is short beside the cycle.
    """
    farm = require_solution(solution).farm
    if farm.load_curve is None:
        raise InputError("the farm's load is steady, so it has no day. Give it a load_curve.")
    usual_decisions, rise = usual_decisions_of(solution), _steepest_rise(farm)
    if ax is not None:
        _draw(ax, usual_decisions, 0, cycle_ticks(farm))
        add_legend(ax, own=False)
        return ax
    whole: Axes
    if rise and cycle_ticks(farm) >= _ZOOM_FROM_SETUPS * setup_ticks(farm):
        whole, near = new_figure(12, 5).subplots(1, 2, width_ratios=(7, 4))
        _draw(near, usual_decisions, *rise)
        for shift in -cycle_time(farm), 0, cycle_time(farm):
            whole.axvspan(*np.add(near.get_xlim(), shift), color="0.9", zorder=0)
        whole.set_title("One cycle", fontsize=10)
        near.set_title("The grey strip enlarged: the steepest rise", fontsize=10)
    else:
        whole = new_figure(9.5, 5.2).subplots()
    _draw(whole, usual_decisions, 0, cycle_ticks(farm))
    whole.set_ylim(bottom=0)
    whole.figure.suptitle(title_of(solution), fontsize=11)
    add_legend(whole, own=True)
    return whole


def _steepest_rise(farm: Farm) -> tuple[int, int] | None:
    """The ticks from a few setup times before the largest step up, to a few after it."""
    curve, ticks = np.array(farm.load_curve), cycle_ticks(farm)
    steps = curve - np.roll(curve, 1)
    if steps.max() <= 0:
        return None
    at, n = round(int(steps.argmax()) * ticks / len(curve)), setup_ticks(farm)
    return at - 5 * n, at + 5 * n


def _draw(ax: Axes, usual_decisions: UsualDecisions, first: int, last: int) -> None:
    """Ticks `first` to `last`, which may pass either end of the cycle."""
    farm = usual_decisions.farm
    assert farm.tick is not None
    on, committed = (law[np.arange(first, last) % len(law)] for law in usual_decisions.server_laws)
    edges = np.arange(first, last + 1) * farm.tick
    middle, low, high = (quantile(on, share) for share in (0.5, 0.05, 0.95))
    load = _load(farm, edges[0], edges[-1])
    ax.stairs(*load, baseline=None, color=INK, lw=1.2, zorder=4, label="Load (in busy servers)")
    ax.stairs(
        middle, edges, baseline=None, color=BLUE, lw=2.2, zorder=3, label="Servers on (median)"
    )
    ax.stairs(
        high,
        edges,
        baseline=low,
        fill=True,
        color=PALE_BLUE,
        lw=0,
        label="Servers on (5% to 95%)",
    )
    ax.stairs(
        quantile(committed, 0.5),
        edges,
        baseline=middle,
        fill=True,
        color=ORANGE,
        lw=0,
        label="Plus those starting (median)",
    )
    ax.use_sticky_edges = False
    ax.autoscale_view()
    ax.set(xlim=(edges[0], edges[-1]), xlabel="Time in the cycle", ylabel="Servers")
    whole_ticks(ax.yaxis)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def _load(farm: Farm, start: float, end: float) -> tuple[Floats, Floats]:
    """The offered load, in servers, and the times at which it steps."""
    assert farm.load_step is not None
    curve = np.array(farm.load_curve) / (farm.service_rate * farm.slots)
    steps = np.arange(np.floor(start / farm.load_step), np.ceil(end / farm.load_step - 1e-9) + 1)
    return curve[steps[:-1].astype(np.int64) % len(curve)], steps * farm.load_step
