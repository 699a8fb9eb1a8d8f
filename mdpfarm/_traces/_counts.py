"""From columns of counts, rates or running totals to the requests of each interval."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mdpfarm._support import SPOKEN, UNIT_OF_WORD, UNITS, Floats, InputError, Ints
from mdpfarm._traces._clock import JITTER, fits, step_of
from mdpfarm._traces._names import words_of
from mdpfarm._traces._numbers import Reader
from mdpfarm._traces._rows import Rows, require_rows
from mdpfarm._traces._shapes import Cells
from mdpfarm._traces._trace import Tally, require_countable

KINDS = "interval", "cumulative", "rate"
_RATES = {"rps": "s", "qps": "s", "rate": "s", "irate": "s", "rpm": "min"}
_FEWEST_RISES = 10
# An interval is hardly ever empty by chance if the others have this many requests.
_NEVER_EMPTY = 10


class Samples(NamedTuple):
    """The rows of count column `name`. `per_second` says that its cells were rates with a unit."""

    name: str
    times: Floats
    values: Floats
    works: Floats | None
    labels: list[Floats]
    per_second: bool = False


def samples_of(
    times: Floats,
    columns: dict[str, Floats],
    works: Floats | None,
    labels: list[Floats],
    rates: list[str],
) -> Samples:
    """Each column is a series of its own, without its NaNs. Those in `rates` are per second."""
    if rates and (plain := [name for name in columns.keys() - rates if (columns[name] > 0).any()]):
        raise InputError(
            f"column {rates[0]!r} holds rates, and {min(plain)!r} plain numbers. Give "
            "--count-column columns of one kind."
        )
    values = np.stack(list(columns.values()))
    column, row = np.nonzero(~np.isnan(values))
    if not len(row):
        raise InputError("its count columns are empty. Check --count-column.")
    return Samples(
        " + ".join(columns),
        times[row],
        values[column, row],
        None if works is None else works[row],
        [column.astype(float), *(one[row] for one in labels)],
        bool(rates),
    )


class _Points(NamedTuple):
    """One value for each series and time, in that order. `follows` marks all but each first."""

    times: Floats
    values: Floats
    follows: np.ndarray
    of_row: Ints
    gaps: Floats  # within each series


def requests_of(
    samples: Samples, kind: str | None, interval: float | None, rows: Rows
) -> tuple[Tally, float]:
    """The requests in intervals, by the time at which each starts, and the length of one."""
    name, notes = samples.name, rows.notes
    series = series_of(samples.times, samples.labels, known="series" in rows.known)
    points = _points(samples, series)
    kind, per = _kind(samples, points, kind)
    step = interval or _step(points, name, uneven=kind == "cumulative")
    notes.append(f"Column {name!r} counts the requests in the {step:g} s from each row's time.")
    if (many := int((~points.follows).sum())) > 1:
        notes.append(f"Its {many:,} series are added.")
    elif len(points.times) < len(samples.times):
        notes.append("Rows with the same time are added.")
    if kind == "cumulative":
        times, values, works = _increases(points, samples.works, step, rows)
        return Tally(times, works, _whole(times, values)), step
    starts, values = _on_grid(points, step), samples.values
    if kind == "rate":
        values = values * (_covered(points, starts, step) / UNITS[per])[points.of_row]
        notes.append(f"It is read as requests per {SPOKEN[per][:-1]} (see --count-kind).")
    elif (values != np.round(values)).any():
        notes.append("Its fractions are rounded.")
    _report_missing(starts[points.of_row], values, step, rows)
    times = starts[points.of_row]
    return Tally(times, samples.works, _whole(times, values)), step


def _points(samples: Samples, series: Ints) -> _Points:
    order = np.lexsort((samples.times, series))
    times, same = samples.times[order], np.append(False, np.diff(series[order]) == 0)
    new = ~same | np.append(True, np.diff(times) != 0)
    of_row = np.empty(len(order), np.int64)
    of_row[order] = new.cumsum() - 1
    values = np.bincount(of_row, samples.values).astype(float)
    return _Points(times[new], values, same[new], of_row, np.diff(times[new])[same[new][1:]])


def _kind(samples: Samples, points: _Points, given: str | None) -> tuple[str, str]:
    """One of `KINDS`, and the unit of time of a rate."""
    name = samples.name
    if samples.per_second and given not in (None, "rate"):
        raise InputError(f"the cells of column {name!r} are rates. Leave out --count-kind {given}.")
    per = "s" if samples.per_second else _rate_unit(name)
    if given or per:
        return given or "rate", per or "s"
    if _keeps_rising(points, name):
        raise InputError(
            f"column {name!r} keeps rising, so it may be a running total. Give --count-kind "
            "cumulative if it is, or --count-kind interval if it isn't."
        )
    if (samples.values != np.round(samples.values)).any() and "increase" not in words_of(name):
        raise InputError(
            f"column {name!r} has fractions, so it may hold rates. Give --count-kind rate if "
            "it is per second, or --count-kind interval if it counts each interval."
        )
    return "interval", "s"


def _keeps_rising(points: _Points, name: str) -> bool:
    old, new = points.values[:-1][points.follows[1:]], points.values[points.follows]
    rises, falls = int((new > old).sum()), int((new < old).sum())
    restarts_only = falls == (new < old / 2).sum() and rises > len(new) / 2
    fewest = 3 if "total" in words_of(name) else _FEWEST_RISES
    return rises >= max(fewest, (4 if restarts_only else 20) * falls)


def _rate_unit(name: str) -> str | None:
    """The unit of time in a name such as requests/s, rpm, or PromQL's rate(...)."""
    words = words_of(name.replace("/", " per "))
    units = [UNIT_OF_WORD.get(b) for a, b in itertools.pairwise(words) if a == "per"]
    return next(filter(None, [*units, *map(_RATES.get, words)]), None)


def _step(points: _Points, name: str, *, uneven: bool) -> float:
    """The step of each series, or that of all of them if they are only parts of one."""
    gaps, merged = points.gaps, np.diff(np.unique(points.times))
    if not len(merged):
        raise InputError("its counts cover one interval. Give at least two.")
    step = step_of(gaps) or step_of(merged) or (uneven and len(gaps) and float(np.median(gaps)))
    if not step:
        raise InputError(
            f"column {name!r} looks like counts, but the rows aren't evenly spaced. Give "
            "--interval SECONDS if it is, or --count-column none if each row is one request."
        )
    return step


def _on_grid(points: _Points, step: float) -> Floats:
    """Each point's time without its jitter, if the points are whole steps apart."""
    times, origin = points.times, points.times.min()
    if not fits(points.gaps, step):
        return times
    places = (times - origin) / step
    if abs(places - np.round(places)).max() > 0.4:  # The series are staggered, or they drift.
        moves = np.round(np.diff(places, prepend=0)).cumsum()
        first = np.flatnonzero(~points.follows)[(~points.follows).cumsum() - 1]
        staggered = np.floor(places[first] + JITTER)
        places = staggered + moves - moves[first]
    return np.asarray(origin + step * np.round(places))


def _covered(points: _Points, starts: Floats, step: float) -> Floats:
    """The seconds for which each rate holds. A series' extra scrapes share their interval."""
    again = np.append(False, (np.diff(starts) == 0) & (np.diff(points.times) > JITTER * step))
    interval = (~points.follows | np.append(True, np.diff(starts) != 0)).cumsum() - 1
    return np.asarray(step / (1 + np.bincount(interval, again & points.follows))[interval])


def _increases(
    points: _Points, works: Floats | None, step: float, rows: Rows
) -> tuple[Floats, Floats, Floats | None]:
    """Each series' rise in each interval. Between two readings it is taken to rise evenly."""
    series = np.split(np.arange(len(points.times)), np.flatnonzero(~points.follows)[1:])
    if missing := int(np.maximum(np.round(points.gaps / step) - 1, 0).sum()):
        rows.notes.append(f"{missing:,} readings are missing, and the rise is spread over them.")
    require_rows(missing, "missing readings")
    falls = (np.diff(points.values) < 0) & points.follows[1:]
    if falls.any() and len(points.times) < len(points.of_row):
        rows.warnings.append(
            "running totals share a time with nothing to tell them apart, so their restarts are "
            "counted wrongly. Add a column that names each series."
        )
    counters, parts, starts, origin = [], [], _on_grid(points, step), points.times.min()
    for own in series:
        times = points.times[own]
        many = max(round((times[-1] - times[0]) / step), 1)
        edges = np.append(times[0] + step * np.arange(many), times[-1])
        counters.append((times, points.values[own], edges))
        places = round((starts[own[0]] - origin) / step) + np.arange(many)
        reading = own[np.searchsorted(times, edges[:-1] + step / 2, "right") - 1]
        parts.append((origin + step * places, reading))
    times, readings = map(np.concatenate, zip(*parts, strict=True))
    gained = np.concatenate(list(counter_rises(counters, rows)))
    if works is not None:
        works = (np.bincount(points.of_row, works) / np.bincount(points.of_row))[readings]
    return times, gained, works


def _report_missing(times: Floats, values: Floats, step: float, rows: Rows) -> None:
    starts, interval = np.unique(times, return_inverse=True)
    if not (missing := int(np.maximum(np.round(np.diff(starts) / step) - 1, 0).sum())):
        return
    rows.notes.append(f"{missing:,} intervals have no row, and are taken to have no requests.")
    usual = np.quantile(np.bincount(interval, values), 0.1)
    if usual >= _NEVER_EMPTY and (share := missing / (missing + len(starts))) > 0.01:
        rows.warnings.append(
            f"{share:.0%} of the intervals have no row, though the others are busy. If those "
            "weren't recorded, the rate is too low and the bursts too large. Choose a whole "
            "stretch with --from and --until."
        )


def _whole(times: Floats, values: Floats) -> Ints:
    """What rounding takes is carried to the next row."""
    require_countable(values.sum())
    rising = (times[1:] > times[:-1]).all()
    order = slice(None) if rising else np.lexsort((values, times))
    whole = np.empty(len(values), np.int64)
    whole[order] = np.diff(np.round(values[order].cumsum()), prepend=0)
    return whole


# A counter that restarts holds one interval's requests, and so not this many times the most seen.
_RESTART = 10


def counter_rises(
    counters: Iterable[tuple[Floats, Floats, Floats]], rows: Rows
) -> Iterator[Floats]:
    """For each counter's times, values and edges, its gain between the edges, despite restarts."""
    restarts, partial = 0, 0
    for times, values, edges in counters:
        rises, spans = np.diff(values), np.diff(times)
        fell = rises < 0
        pace = rises[~fell] / spans[~fell] if not fell.all() else np.zeros(1)
        dipped = fell & (values[1:] > _RESTART * (pace.max() * spans + 1))
        rises = np.where(dipped, np.median(pace) * spans, np.where(fell, values[1:], rises))
        yield np.diff(np.interp(edges, times, np.append(0.0, rises.cumsum())))
        restarts, partial = restarts + int(fell.sum()), partial + int(dipped.sum())
    rows.notes.append(f"The values are running totals, which restart {restarts:,} times.")
    if partial:
        rows.warnings.append(
            f"a total falls only part of the way to 0, {partial:,} times, as a sum of counters "
            "does when one restarts. Those intervals get its usual rate. Export the counters "
            "without sum()."
        )


class Labels(Reader):
    """Reads a column of labels as numbers, equal where the labels are."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def parse(self, cells: Cells) -> np.ndarray:
        """Records of `value`."""
        codes, labels = pd.factorize(np.asarray(cells, object))
        numbers = [self._numbers.setdefault(label, len(self._numbers)) for label in labels]
        return np.array(numbers, float)[codes].view([("value", float)])


def series_of(times: Floats, labels: list[Floats], *, known: bool) -> Ints:
    """Each row's series, from 0. Labels that aren't `known` count only if they take turns."""
    series = np.zeros(len(times), np.int64)
    for column in labels:
        codes, values = pd.factorize(column)
        if known or len(values) <= len(times) / 2:
            series = pd.factorize(series * len(values) + codes)[0]
    order = np.lexsort((series, times))
    turns = np.diff(series[order]) != 0
    shared = turns & (np.diff(times[order]) == 0)
    return series * (known or shared.any() or turns.sum() > 0.3 * len(turns))
