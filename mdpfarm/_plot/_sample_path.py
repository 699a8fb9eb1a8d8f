"""A stretch of a simulation: jobs, servers on and servers in setup over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mdpfarm._plot._figures import (
    BLUE,
    INK,
    PALE_BLUE,
    PALE_ORANGE,
    new_figure,
    whole_ticks,
)
from mdpfarm._plot._labels import readable
from mdpfarm._plot._layout import add_legend
from mdpfarm._simulation import Simulation
from mdpfarm._support import InputError, shown, time_value

_SLOWEST_TIMES = 20
_FEWEST_EVENTS = 300


def sample_path(
    result: Simulation | Sequence[Simulation],
    ax: Axes | None = None,
    *,
    duration: float | str | None = None,
) -> Axes:
    """Draw the jobs and servers of a simulation over time, and return the (first) axes.

    The drawing starts after the warm-up. Setups are stacked on the servers that are on.

    - `result`: the result of `mdpfarm.simulate`, or several, which get a panel each over one
      stretch.
    - `ax`: the Matplotlib axes to draw on. By default there is a new figure.
    - `duration`: the time to show, by default 20 setup or service times, whichever is longer. It
      can't reach past the events in `Simulation.path`.

    >>> import mdpfarm as mf
    >>> run = mf.simulate(mf.Farm(servers=4, arrival_rate=1, setup_time=2), "setup", jobs=50_000)
    >>> mf.plot.save(mf.plot.sample_path(run, duration=60), "run.png")
    """
    runs = list(result) if isinstance(result, Sequence) else [result]
    if not runs or not all(isinstance(run, Simulation) for run in runs):
        raise InputError(f"{shown(result)} is not a simulation. Pass the result of simulate().")
    if ax is not None and len(runs) > 1:
        raise InputError(f"{len(runs)} runs don't fit on one ax. Pass one run, or leave ax out.")
    farm, times = runs[0].farm, runs[0].path.times
    if duration is None:
        slowest = _SLOWEST_TIMES / min(farm.setup_rate, farm.service_rate)
        duration = max(slowest, times[:_FEWEST_EVENTS][-1] - times[0])
    else:
        duration = time_value("duration", duration)
    duration = min(duration, *(float(np.ptp(run.path.times)) or duration for run in runs))

    if ax is not None:
        panels = [ax]
    else:
        figure = new_figure(10, 1.6 + 2.3 * len(runs))
        panels = list(figure.subplots(len(runs), sharex=True, sharey=True, squeeze=False)[:, 0])
        figure.suptitle(
            f"{farm.servers:,} server{'s' * (farm.servers > 1)}, arrival rate "
            f"{farm.arrival_rate:.4g}, mean service time {1 / farm.service_rate:.4g}, "
            f"mean setup time {1 / farm.setup_rate:.4g}",
            fontsize=11,
        )
    for panel, run in zip(panels, runs, strict=True):
        _draw(panel, run, duration)
    panels[-1].set_xlabel("Time since the warm-up")
    panels[0].set_ylim(bottom=0)
    add_legend(panels[0], own=ax is None)
    return panels[0]


def _draw(ax: Axes, run: Simulation, duration: float) -> None:
    path = run.path
    times = path.times - path.times[0]
    end = int(np.searchsorted(times, duration)) + 1
    on, setups = path.servers_on[:end], path.setups[:end]
    ax.plot(times[:end], path.jobs[:end], drawstyle="steps-post", color=INK, lw=0.7, label="Jobs")
    # Most events leave the servers as they are, and would only swell a vector file.
    changes = np.append(True, (np.diff(on) != 0) | (np.diff(setups) != 0))
    changes[-1] = True
    at, on, setups = times[:end][changes], on[changes], setups[changes]
    ax.fill_between(at, on, step="post", color=PALE_BLUE, lw=0, label="Servers on")
    ax.fill_between(at, on, on + setups, step="post", color=PALE_ORANGE, lw=0,
                    label="Servers in setup")  # fmt: skip
    ax.plot(at, on, drawstyle="steps-post", color=BLUE, lw=1.2)
    ax.set(xlim=(0, duration), ylabel="Jobs or servers")
    ax.set_title(f"{readable(run.name)}: cost {run.cost:.4g}", fontsize=10, loc="left")
    whole_ticks(ax.yaxis)
