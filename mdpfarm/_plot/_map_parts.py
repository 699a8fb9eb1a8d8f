"""What the figures of a solution share: the title, the window and the dots."""

import math
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from mdpfarm._model import described
from mdpfarm._optimum import ModelSolution, Solution
from mdpfarm._plot._figures import INK
from mdpfarm._support import Floats, InputError, Ints, shown

# They differ in lightness as well as in hue, so they survive grey printing.
REGIONS = {
    "Turn off": "#8DBFE2",
    "Hold": "#F7F7F5",
    "Set up": "#F7D590",
    "Put to sleep": "#E3BCD2",
    "Wake": "#9BD8C4",
    "No such state": "#BDBDBD",
}
_MOST_CELLS = 1500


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


def require_solution(solution: Solution) -> Solution:
    """The solution itself, if it is one."""
    if isinstance(solution, ModelSolution):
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
        f"{farm.servers:,} server{'s' * (farm.servers > 1)}{cut}: cost {solution.cost:.8g}\n"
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
    )
