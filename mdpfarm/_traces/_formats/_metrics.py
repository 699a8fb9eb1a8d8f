"""A monitoring system's series, added up to the requests of each interval."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdpfarm._support import Floats, InputError
from mdpfarm._traces._counts import counted_so_far
from mdpfarm._traces._rows import Asked, Batch, Parsed, Rows
from mdpfarm._traces._selection import Where
from mdpfarm._traces._shapes import cells_of
from mdpfarm._traces._source import require_rows

_JITTER = 0.05


class Series(NamedTuple):
    """Values at times in seconds since 1970, and the labels that tell them from other series."""

    labels: dict[str, str]
    times: Floats
    values: Floats


class SeriesRows(Rows):
    """Gives a row for each interval. A format says which series count requests, and how."""

    # Whether a count or a rate is of the interval that ends at its time.
    looks_back = False

    def __init__(self, found: Iterable[Series]) -> None:
        super().__init__({"time": [], "requests": []})
        self.known = {"time": "time", "unit": "s", "count": "requests", "count_kind": "interval"}
        self._series, self._table = self._joined(found), Parsed({})
        if not self._series:
            raise InputError("the query found no values. Check its metric, labels and dates.")

    @abstractmethod
    def counting(self, series: list[Series], asked: Asked) -> tuple[list[Series], str]:
        """Those that count requests, and their count kind."""

    def take(self, asked: Asked) -> Asked:
        """As in `Rows`. Series are chosen, and counters are differenced, before they are added."""
        series, kind = self.counting(self._matching(asked), asked)
        if len(series) > 1:
            self.notes.append(f"{len(series):,} series are added (see --where): {listed(series)}.")
        step = asked.interval or _step(series, kind)
        starts, counts = self._added(series, kind, step)
        whole = np.diff(np.round(counts.cumsum()), prepend=0)
        self._table = Parsed(
            {"time": [f"{at:.3f}" for at in starts], "requests": [f"{n:.0f}" for n in whole]}
        )
        self.sample, self.known["interval"] = self._table.sample, str(step)
        return Asked()

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        return self._table.batches(names)

    def without(self, series: list[Series], unwanted: Iterable[bool], reason: str) -> list[Series]:
        """The series that remain. The values of the others are tallied under `reason`."""
        pairs = list(zip(series, unwanted, strict=True))
        self.leave_out(reason, sum(len(one.times) for one, out in pairs if out))
        return [one for one, out in pairs if not out]

    def _matching(self, asked: Asked) -> list[Series]:
        names = list(dict.fromkeys(name for one in self._series for name in one.labels))
        where = Where(asked.where, names)
        cells = {n: cells_of([one.labels.get(n, "") for one in self._series]) for n in where.wanted}
        if not len(kept := where.kept(Batch(np.arange(len(self._series)), cells, {})).lines):
            raise where.no_match()
        if where.wanted:
            self.notes.append(f"Kept {len(kept):,} of {len(self._series):,} series, where {where}.")
        return [self._series[at] for at in kept]

    def _joined(self, found: Iterable[Series]) -> list[Series]:
        """Each series once and in order of time, though it came in pages that overlap."""
        pages: dict[frozenset[tuple[str, str]], list[Series]] = {}
        for one in found:
            pages.setdefault(frozenset(one.labels.items()), []).append(one)
        joined = []
        for parts in pages.values():
            times = np.concatenate([part.times for part in parts])
            values = np.concatenate([part.values for part in parts])
            if not ((times >= 0) & (times < 1e10)).all():
                raise InputError("some of its times aren't dates. Export it again.")
            usable = np.isfinite(values)
            self.leave_out("their value is NaN or infinite", int((~usable).sum()))
            times, first = np.unique(times[usable], return_index=True)
            if len(times):
                joined.append(Series(parts[0].labels, times, values[usable][first]))
        return joined

    def _added(self, series: list[Series], kind: str, step: float) -> tuple[Floats, Floats]:
        """When each interval starts, and its requests."""
        if wrong := [one for one in series if one.values.min() < 0 or one.values.max() > 2.0**63]:
            raise InputError(
                f"{listed(wrong)} has values that can't be numbers of requests, such as negative "
                "ones. Choose other series with --where."
            )
        first = min(one.times[0] for one in series)
        steps = (max(one.times[-1] for one in series) - first) / step
        require_rows(3 * steps, "cells of intervals")
        edges = first + step * np.arange(np.ceil(steps - _JITTER) + 1)
        if kind == "cumulative":
            return edges[:-1], self._rises(series, edges, step)
        counts, seen = np.zeros(len(edges)), np.zeros(len(edges), bool)
        for one in series:
            at = np.round((one.times - first) / step).astype(np.int64)
            np.add.at(counts, at, one.values * (step if kind == "rate" else 1))
            seen[at] = True
        if kind == "rate":
            self.notes.append("The values are read as requests per second (see --count-kind).")
        if self.looks_back:
            self.notes.append(f"Each value is taken to cover the {step:g} s before its time.")
        return edges[seen] - step * self.looks_back, counts[seen]

    def _rises(self, series: list[Series], edges: Floats, step: float) -> Floats:
        """What the counters gain between the edges. A gain across a gap is spread evenly."""
        counts, gaps = np.zeros(len(edges) - 1), 0
        totals = counted_so_far(((one.times, one.values) for one in series), self)
        for one, total in zip(series, totals, strict=True):
            counts += np.diff(np.interp(edges, one.times, total))
            gaps += int((np.diff(one.times) > 1.5 * step).sum())
        if late := [one.values[0] for one in series if one.times[0] > edges[0] + step * 0.99]:
            self.notes.append(
                f"{len(late):,} series start late. The {sum(late):,.0f} requests that they had "
                "counted by then have no times, and are left out."
            )
        if gaps:
            self.warnings.append(
                f"the counters have {gaps:,} gaps. The requests of each are spread evenly over "
                "it, which hides any bursts there."
            )
        if _is_staircase(counts):
            self.warnings.append(
                "the totals stand still between regular jumps, which looks like bursts. The step "
                "is probably shorter than the time between scrapes: give that with --interval."
            )
        return counts


def listed(series: Sequence[Series]) -> str:
    """The first few, by their labels."""
    names = [", ".join(f"{k}={v[:60]}" for k, v in [*one.labels.items()][:6]) for one in series[:3]]
    more = f" and {len(series) - 3:,} more" * (len(series) > 3)
    return ", ".join(f"{{{name}}}" for name in names) + more


def _step(series: list[Series], kind: str) -> float:
    gaps = np.round(np.concatenate([np.diff(one.times) for one in series]), 3)
    if not len(gaps := gaps[gaps > 0]):
        raise InputError("each series has only one value. Export a longer range of time.")
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    if abs(gaps / step - np.round(gaps / step)).max() <= _JITTER:
        return step
    if kind == "cumulative":
        return float(np.median(gaps))
    if (gaps % 60).any():
        raise InputError("its values aren't evenly spaced. Give their step with --interval.")
    return float(np.gcd.reduce(gaps.astype(np.int64)))


def _is_staircase(counts: Floats) -> bool:
    jumps = np.flatnonzero(counts)
    if len(jumps) < 10 or np.median(counts[jumps]) < 10:
        return False
    return bool(len(jumps) < 0.75 * (jumps[-1] - jumps[0]) and np.ptp(np.diff(jumps)) <= 1)
