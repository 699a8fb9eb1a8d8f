"""Estimates and 95% intervals from one long run, in memory that doesn't grow with the run.

A simulator discards `warm_up(jobs)` jobs, splits the next `jobs` into `CELLS` consecutive cells
at `cell_edges(jobs)`, and keeps sums for each cell. Then::

    response = ratio(response_sums, job_counts)     # or ratio(areas, durations)
    spread = variance(square_sums, response_sums, job_counts)
    cost = response + 0.02 * ratio(energy, durations)
    cost.value, cost.interval()

    histogram = Histogram(typical_time)             # from `_statistics`
    histogram.add(cell, response_times)             # as often as needed
    value, (low, high) = histogram.percentile(95)

    for message in doubts(response, jobs=jobs, percentiles=[95]):
        warnings.warn(message, SimulationWarning)   # from `_results`

Intervals are those of batch means: neighbouring cells are pooled into batches long enough to be
nearly independent. A function of several means is linearised first (the delta method).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mdpfarm._support import Floats, Ints, kernel

CELLS = 128
Interval = tuple[float, float]

# Student's t at 97.5%, by the number of batches, which saves importing scipy.
_STUDENT = {
    4: 3.182446305284263,
    8: 2.364624251592785,
    16: 2.131449545559323,
    32: 2.039513446396408,
}
# Correlations between neighbouring cells. Under an AR(1) model, batches of 4 cells at the first,
# and of 8 at the second, miss 10% and 17% of the variance.
_MILD, _STRONG = 0.2, 0.5
_FEWEST_JOBS = 2000
_FEWEST_IN_TAIL = 100
_WIDEST = 0.25


def warm_up(jobs: int) -> int:
    """How many jobs to run and discard before `jobs` are measured: a tenth, or some 13 cells."""
    return jobs // 10


def cell_edges(jobs: int) -> Ints:
    """`CELLS` + 1 counts from 0 to `jobs`: cell k holds measured jobs edges[k] to edges[k+1]-1."""
    return np.arange(CELLS + 1, dtype=np.int64) * jobs // CELLS


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and each cell's deviation from it. Sums and multiples are estimates too.

    The difference of two runs on the same random numbers is paired cell by cell.
    """

    value: float
    deviations: Floats

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.deviations + other.deviations)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Estimate":
        return Estimate(factor * self.value, factor * self.deviations)

    def correlation(self) -> float:
        """The correlation between neighbouring cells; 0 if they differ only by rounding."""
        largest = np.abs(self.deviations).max()
        if not largest > 1e-7 * abs(self.value):
            return 0.0
        unit = self.deviations / largest
        return float(unit[1:] @ unit[:-1] / (unit @ unit))

    def half_width(self) -> float:
        """Half the width of the 95% interval."""
        cells = len(self.deviations)
        batches = 32 if cells == CELLS and self.correlation() < _MILD else min(cells, 16)
        means = self.deviations.reshape(batches, -1).mean(axis=1)
        return float(_STUDENT[batches] * means.std(ddof=1) / np.sqrt(batches))

    def interval(self, *, least: float = 0.0) -> Interval:
        """The 95% interval, cut off at the `least` value that the quantity can have."""
        half = self.half_width()
        return min(max(self.value - half, least), self.value), self.value + half


def ratio(tops: Floats, bottoms: Floats) -> Estimate:
    """The sum of `tops` over the sum of `bottoms`, each given cell by cell."""
    value = float(tops.sum() / bottoms.sum())
    return Estimate(value, (tops - value * bottoms) / bottoms.mean())


def variance(squares: Floats, sums: Floats, counts: Floats) -> Estimate:
    """The variance of values, from each cell's sum of squares, sum and count."""
    second, first = ratio(squares, counts), ratio(sums, counts)
    return Estimate(
        max(second.value - first.value**2, 0.0),
        second.deviations - 2 * first.value * first.deviations,
    )


def halved(cells: Floats) -> Floats:
    """Room for a run twice as long: rows are added in pairs, and the second half is empty."""
    return np.concatenate((cells[::2] + cells[1::2], np.zeros_like(cells[::2])))


def doubts(
    response: Estimate,
    *,
    jobs: int,
    percentiles: Iterable[float] = (),
    others: Iterable[Estimate] = (),
    what: str = "mean response time",
    unit: str = "jobs",
) -> list[str]:
    """Reasons to distrust a run, from its mean `response` time and any `others` that it reports."""
    quarters = response.value + response.deviations.reshape(4, -1).mean(axis=1)
    rising = bool((np.diff(quarters) > 0).all()) and quarters[-1] > 2 * quarters[0]
    if rising and response.correlation() > 0.8:
        return [
            f"the run looks unstable: the {what} rose from {quarters[0]:.3g} in its "
            f"first quarter to {quarters[-1]:.3g} in its last. Lower the load, or run more {unit} "
            "to see whether it settles."
        ]
    reason = None
    if jobs < _FEWEST_JOBS:
        reason = f"intervals need {_FEWEST_JOBS:,} at the very least"
    elif (linked := max(one.correlation() for one in (response, *others))) > _STRONG:
        reason = f"one stretch of it still predicts the next (correlation {linked:.2f})"
    elif (width := response.half_width()) > _WIDEST * response.value:
        reason = f"the {what} is known only to {width / response.value:.0%}"
    if reason:
        return [
            f"the run of {jobs:,} {unit} looks too short: {reason}. The intervals may be too "
            f"narrow. Run {max(10 * jobs, _FEWEST_JOBS):,} {unit} or more."
        ]
    tails = ((share, min(share, 100 - share) / 100) for share in percentiles)
    return [
        f"the run of {jobs:,} jobs is too short for percentile {share:g}: under {_FEWEST_IN_TAIL} "
        f"jobs lie beyond it. Run {round(_FEWEST_IN_TAIL / tail):,} jobs or more."
        for share, tail in tails
        if jobs < round(_FEWEST_IN_TAIL / tail)
    ]


# Percentiles of a long run, with intervals, from a histogram of fixed size.
#
# A bin is read off the leading bits of a double, which gives 128 bins to each doubling, so none is
# wider than 0.8% of its value. Each bin also keeps its least, greatest and total value. These place
# a percentile within the bin, and find an atom such as a constant service time.
#
# The interval is Woodruff's: take the interval for the share of values under the percentile, by
# batch means, and map its ends back through the distribution.

_SHIFT = 52 - 7
_BINS = 64 << 7
_ROWS = 32


class Histogram:
    """Counts of non-negative values within a factor of 4e9 of `typical`, by part of the run.

    Values outside that range share the two end bins.
    """

    def __init__(self, typical: float) -> None:
        self._first = (int(np.float64(typical).view(np.int64)) >> _SHIFT) - _BINS // 2
        self._counts = np.zeros((_ROWS, _BINS))
        self._contents = np.tile([np.inf, 0.0, 0.0], (_BINS, 1))

    def add(self, cell: int, values: Floats) -> None:
        """Count `values`, which belong to cell number `cell` of the run."""
        values = np.ascontiguousarray(values, np.float64)
        row = self._counts[cell * _ROWS // CELLS]
        _count(values, values.view(np.int64), self._first, row, self._contents)

    def halve(self) -> None:
        """Make room for a run twice as long, as `halved` does."""
        self._counts = halved(self._counts)

    def percentile(self, percent: float, stride: int = 1) -> tuple[float, Interval]:
        """The percentile, from 0 to 100, and its 95% interval. Every `stride`-th cell is in use."""
        share, totals = percent / 100, self._counts.sum(axis=0).cumsum()
        value, at, part = self._quantile(share, totals)
        counts = self._counts[:: max(stride * _ROWS // CELLS, 1)]
        under = counts[:, :at].sum(axis=1) + part * counts[:, at]
        half = ratio(under, counts.sum(axis=1)).half_width()
        low, high = (self._quantile(share + shift, totals)[0] for shift in (-half, half))
        return value, (low, high)

    def _quantile(self, share: float, totals: Floats) -> tuple[float, int, float]:
        """The quantile, its bin, and the share of that bin which lies under it."""
        rank = min(max(share * totals[-1], 1e-9), totals[-1])
        at = int(np.searchsorted(totals, rank))
        before = totals[at - 1] if at else 0.0
        count, (least, most, total) = totals[at] - before, self._contents[at]
        part = float((rank - before) / count)
        if most == least:
            return float(least), at, part
        # The curve part**k has the bin's mean: straight if the bin is even, flat at an atom.
        mean = np.clip((total / count - least) / (most - least), 1e-9, 1.0)
        return float(least + (most - least) * part ** (1 / mean - 1)), at, part


@kernel
def _count(values: Floats, bits: Ints, first: int, counts: Floats, contents: Floats) -> None:
    for k in range(len(values)):
        at = min(max((bits[k] >> _SHIFT) - first, 0), _BINS - 1)
        counts[at] += 1.0
        contents[at, 0] = min(contents[at, 0], values[k])
        contents[at, 1] = max(contents[at, 1], values[k])
        contents[at, 2] += values[k]
