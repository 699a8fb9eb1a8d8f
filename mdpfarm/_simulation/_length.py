"""How long a simulation runs, and the metrics and doubts that its sums give."""

import math
import numbers
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._model import Farm, Metrics, Prices, cycle_time
from mdpfarm._policies import Rules, visited_rows
from mdpfarm._simulation import _events, _statistics
from mdpfarm._simulation._results import Intervals
from mdpfarm._simulation._run import Run
from mdpfarm._simulation._statistics import (
    CELLS,
    Estimate,
    Histogram,
    cell_edges,
    doubts,
    ratio,
    variance,
)
from mdpfarm._simulation._workload import (
    DEFAULT_CYCLES,
    FEWEST_CYCLES,
    TRUSTED_CYCLES,
    Workload,
    cycles_for,
)
from mdpfarm._support import (
    LARGEST_COUNT,
    ConvergenceError,
    Floats,
    InputError,
    Ints,
    SizeLimitError,
    real,
    report,
    shown,
    whole,
)

# From a run's sums to its metrics, and the reasons to doubt them.

_OVER_TIME = {
    "mean_jobs": _events.JOB_TIME,
    "mean_busy": _events.BUSY_TIME,
    "mean_idle": _events.IDLE_TIME,
    "mean_setup": _events.SETUP_TIME,
    "mean_sleeping": _events.SLEEP_TIME,
    "switch_rate": _events.SWITCHES,
}
_FEWEST_EPISODES = 30


def estimates(farm: Farm, prices: Prices, cells: Floats) -> dict[str, Estimate]:
    """The cost, and every metric but the percentiles, by name."""
    sums = cells.T
    durations, departures = sums[_events.DURATION], sums[_events.DEPARTURES]
    if not (durations.any() and departures.any()):
        problem = "no job finished" if durations.any() else "no time passed"
        raise ConvergenceError(f"{problem} in the measured part of the run. Run more jobs.")
    found = {name: ratio(sums[column], durations) for name, column in _OVER_TIME.items()}
    response = ratio(sums[_events.RESPONSES], departures)
    excess = (
        farm.idle_power * found["mean_idle"]
        + farm.setup_power * found["mean_setup"]
        + farm.sleep_power * found["mean_sleeping"]
    )
    return found | {
        "mean_response_time": response,
        "var_response_time": variance(sums[_events.SQUARES], sums[_events.RESPONSES], departures),
        "excess_power": excess,
        "mean_power": excess + farm.busy_power * found["mean_busy"],
        "cost": response + prices.beta * excess + prices.switch_cost * found["switch_rate"],
    }


def reported(
    found: dict[str, Estimate],
    histogram: Histogram | None,
    percentiles: Sequence[float],
    *,
    variance: bool,
    sleeping: bool,
    stride: int,
) -> tuple[Metrics, Intervals]:
    """The metrics that apply or were asked for, and their intervals."""
    wanted = {"cost": False, "var_response_time": variance, "mean_sleeping": sleeping}
    values: dict[str, Any] = {n: one.value for n, one in found.items() if wanted.get(n, True)}
    ranges: dict[str, Any] = {name: found[name].interval() for name in values}
    if histogram:
        pairs = {share: histogram.percentile(share, stride) for share in percentiles}
        values["percentiles"] = {share: time for share, (time, _) in pairs.items()}
        ranges["percentiles"] = {share: ends for share, (_, ends) in pairs.items()}
    return Metrics(**values), Intervals(**ranges)


def run_doubts(found: dict[str, Estimate], jobs: int, percentiles: Sequence[float]) -> list[str]:
    """Whether the run looks unstable or too short."""
    others = found["cost"], found["excess_power"]
    return doubts(found["mean_response_time"], jobs=jobs, percentiles=percentiles, others=others)


def rare_setups(farm: Farm, rules: Rules, cells: Floats) -> list[str]:
    """A doubt if the policy starts servers, but so seldom that the run hardly saw it happen."""
    base, top = visited_rows(farm, rules)
    episodes = np.count_nonzero(cells[:, _events.SETUP_TIME])
    # A clocked policy has the rules of always-on, so only its run tells that it starts servers.
    if (base == top and not (farm.tick and episodes)) or episodes * CELLS >= _FEWEST_EPISODES * len(
        cells
    ):
        return []
    return [
        f"setups ran in only {episodes} of the run's {len(cells)} parts, so the intervals may miss "
        "their effect. Run more jobs."
    ]


# How long a simulation is, and running several side by side for that long.

DEFAULT_JOBS = 1_000_000
# A clock of this many service times still resolves a thousandth of one.
_LONGEST_CLOCK = 4e12
# Jobs between two chances to report progress, or to hear Ctrl-C.
STRIDE = 1 << 21


class Length(NamedTuple):
    """The jobs to skip and to measure. `drains` if they use up given arrival times.

    Under a load curve the run is a whole number of `cycles`, after `warm_cycles`, and the numbers
    of jobs are those that arrive in them on average.
    """

    warm_up: int
    jobs: int
    precision: float | None
    drains: bool
    cycles: int | None = None
    warm_cycles: int = 0

    @property
    def stride(self) -> int:
        """Every so many cells, one is in use: a cell holds no less than a cycle."""
        return max(CELLS // (self.cycles or CELLS), 1)

    def doubled(self) -> "Length":
        """With twice as much measured."""
        return self._replace(jobs=2 * self.jobs, cycles=self.cycles and 2 * self.cycles)


def checked_seed(seed: object) -> int:
    """`seed` as an int of any size."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed {shown(seed)} can't be used. Use a whole number, 0 or more.")
    return int(seed)


def checked_counts(
    jobs: int | None, warm_up: int | None, precision: float | None
) -> tuple[int | None, int | None, float | None]:
    """The settings of a run's length, each still None if it was left out."""
    jobs = None if jobs is None else whole("jobs", jobs, least=1)
    warm_up = None if warm_up is None else whole("warm-up", warm_up, least=0)
    if precision is not None and (precision := real("precision", precision)) >= 1:
        raise InputError(f"precision {shown(precision)} is relative. Use 0.01 for 1%.")
    return jobs, warm_up, precision


def checked_length(
    workload: Workload, jobs: int | None, warm_up: int | None, precision: float | None
) -> Length:
    """The same settings, with their defaults filled in."""
    jobs, warm_up, precision = checked_counts(jobs, warm_up, precision)
    if workload.cycle:
        length = _in_cycles(workload, jobs, warm_up, precision)
    else:
        length = _in_jobs(workload, jobs, warm_up, precision)
    farm = workload.farm
    if (length.warm_up + length.jobs) / farm.offered_load > _LONGEST_CLOCK:
        raise InputError(
            f"{length.jobs:,} jobs at arrival rate {shown(farm.arrival_rate)} span too many "
            "service times for the clock to tell them apart. Use fewer jobs, or check the time "
            "unit."
        )
    return length


def _in_cycles(
    workload: Workload, jobs: int | None, warm_up: int | None, precision: float | None
) -> Length:
    each = workload.cycle * workload.farm.arrival_rate
    if FEWEST_CYCLES * each > LARGEST_COUNT:
        raise SizeLimitError(
            f"a cycle of the load curve has {each:.3g} jobs, and the {FEWEST_CYCLES} cycles that "
            f"an interval needs are past the size limit of {LARGEST_COUNT:.0e} jobs. Use a "
            "shorter --load-step."
        )
    cycles = cycles_for(jobs or max(DEFAULT_JOBS, DEFAULT_CYCLES * each), each)
    while cycles <= CELLS and cycles * each > LARGEST_COUNT:
        cycles //= 2
    first = math.ceil(cycles / 10 if warm_up is None else warm_up / each - 1e-9)
    return Length(
        round(first * each), max(round(cycles * each), 1), precision, False, cycles, first
    )


def _in_jobs(
    workload: Workload, jobs: int | None, warm_up: int | None, precision: float | None
) -> Length:
    given = len(workload.arrivals) if isinstance(workload.arrivals, np.ndarray) else None
    if given is None:
        jobs = jobs or DEFAULT_JOBS
    elif precision:
        raise InputError(
            f"precision {shown(precision)} may need more than the {given:,} arrival times given. "
            "Leave it out."
        )
    if warm_up is None:
        warm_up = _statistics.warm_up(jobs or given or 0)
        warm_up = warm_up if given is None else min(warm_up, max(given - (jobs or 0), 0))
    jobs = jobs or max((given or 0) - warm_up, 1)
    if given is not None and warm_up + jobs > given:
        raise InputError(
            f"a warm-up of {warm_up:,} and {jobs:,} more jobs need {warm_up + jobs:,} arrival "
            f"times, but {given:,} are given. Use fewer, or leave both options out."
        )
    return Length(warm_up, jobs, precision, warm_up + jobs == given)


def run_together(
    runs: Sequence[Run], length: Length, farm: Farm, prices: Prices, threads: Executor | None
) -> Length:
    """Take all of `runs` through the same jobs, and return the length that was measured."""
    each = threads.map if threads else map

    def advance(cell: int | None, start: int, end: int, message: str) -> None:
        """From one count to another, of jobs or of cycles."""
        stride = STRIDE
        if length.cycles:
            stride = max(STRIDE * length.cycles // length.jobs, 1)
        for done in range(start, end, stride):
            report(message)
            step, cells = min(end - done, stride), [cell] * len(runs)
            if length.cycles:
                list(
                    each(
                        Run.advance_to, runs, cells, [(done + step) * cycle_time(farm)] * len(runs)
                    )
                )
            else:
                list(each(Run.advance, runs, cells, [step] * len(runs)))

    skipped, first = length.warm_cycles if length.cycles else length.warm_up, 0
    advance(None, 0, skipped, "Warming up")
    while True:
        edges = (skipped + _edges(length)).tolist()
        for cell in range(first, CELLS):
            message = f"Simulated {cell * length.jobs // CELLS:,} of {length.jobs:,} jobs"
            advance(cell, edges[cell], edges[cell + 1], message)
        if not length.precision or _is_precise(runs, farm, prices, length, length.precision):
            return length
        for run in runs:
            run.halve()
        length, first = length.doubled(), CELLS // 2


def _edges(length: Length) -> Ints:
    """Where each cell starts. Cycles are rounded up, so that cell 0 is among those in use."""
    return -cell_edges(-length.cycles) if length.cycles else cell_edges(length.jobs)


def _is_precise(
    runs: Sequence[Run], farm: Farm, prices: Prices, length: Length, precision: float
) -> bool:
    """Whether to stop. Gives up as soon as the precision is clearly out of reach."""
    jobs = length.jobs
    if (length.cycles or CELLS) < TRUSTED_CYCLES and 2 * jobs <= LARGEST_COUNT:
        return False
    try:
        results = [estimates(farm, prices, run.cells[:: length.stride]) for run in runs]
    except ConvergenceError:  # Nothing has been measured yet.
        if 2 * jobs > LARGEST_COUNT:
            raise
        return False
    watched = [found[name] for found in results for name in ("mean_response_time", "cost")]
    width = max(one.half_width() / one.value if one.value else 0.0 for one in watched)
    trusted, last = not any(run_doubts(one, jobs, ()) for one in results), 2 * jobs > LARGEST_COUNT
    if width <= precision:
        return trusted or last
    needed = jobs * (width / precision) ** 2
    if last or (trusted and needed > 4 * LARGEST_COUNT):
        raise ConvergenceError(
            f"precision {shown(precision)} needs about {needed:.1e} jobs, and a run stops at "
            f"{LARGEST_COUNT:.0e}. After {jobs:,} jobs it was {width:.2g}. Ask for less precision."
        )
    return False
