"""Common sense: the signs that a log, though it could be read, was understood wrongly.

Each check names the option that settles its doubt, and is silent on an ordinary log.
"""

from collections.abc import Iterator

import numpy as np

from mdpfarm._support import Floats, InputError
from mdpfarm._traces._clock import gaps_of, sampling_step
from mdpfarm._traces._columns import (
    ROW,
    Roles,
    column_kind,
    epoch_of,
    label_columns,
    looks_like_days,
)
from mdpfarm._traces._names import OF_A_REQUEST, TIME, may_count, says, says_count
from mdpfarm._traces._numbers import holds_amounts
from mdpfarm._traces._rows import Batch, Rows

_HOUR, _MONTH = 3600, 28 * 86_400
_FEWEST_ADDED = 4
_LOADS = frozenset({"load", "loads", "demand", "traffic", "rate", "utilization", "throughput"})
_REPLIES = frozenset({"response", "latency", "rt", "ttfb"})


def doubts_of_times(rows: Rows, roles: Roles, times: Floats, *, dated: bool) -> Iterator[str]:
    """Warnings on the times, in the order of their rows. `dated` says that they tell the day."""
    name, steps = roles.time[-1], np.diff(times)
    steps = steps[steps != 0]
    back = abs(steps[steps < 0 if (steps < 0).sum() <= len(steps) / 2 else steps > 0])
    # Shuffled rows go back at every other step, and rows in order of completion by little.
    runs = len(steps) > 3 and 0 < len(back) <= len(steps) / 3
    unused = [one for one in rows.sample if one not in roles.used]
    labels = label_columns(rows, roles.used) if roles.counts else []
    series = [one for one in labels if 1 < len({*rows.sample[one]}) <= len(rows.sample[one]) / 2]
    if name == ROW:
        for one in series[:1]:
            yield f"each row is one interval, though {one!r} may name series. See --where."
    elif not dated and (days := [one for one in unused if looks_like_days(one, rows.sample[one])]):
        yield (
            f"column {days[0]!r} looks like a date, but isn't used, so several days may be folded "
            f"into one. Give --time-column {days[0]},{','.join(roles.time)}, or pick one value of "
            "it with --where."
        )
    elif not dated and runs and not series and back.max() > np.ptp(times) / 4:
        yield (
            f"the times in {name!r} jump back and start again, so several days or runs may be "
            "folded into one. Give the day's column too, as in --time-column date,time, or pick "
            "one run with --where."
        )
    elif (
        runs
        and len(back) > 1
        and 6 * _HOUR < back.min() <= back.max() < 12 * _HOUR < np.ptp(times) / 2
    ):
        yield f"the times in {name!r} keep jumping back, as if PM is lost. Check --time-column."
    digits = (
        len(roles.time) > 1 and len(day := rows.sample[roles.time[0]][0]) == 6 and day.isdecimal()
    )
    if digits and abs(steps).max(initial=0) >= _MONTH:
        yield f"the dates in {roles.time[0]!r} leap by a month or more. Check --date-order."


def doubts_of_gaps(times: Floats) -> Iterator[str]:
    """Warnings on times that look damaged."""
    gaps = gaps_of(times)
    if (distinct := np.count_nonzero(gaps) + 1) < min(50, len(times) / 20):
        yield f"it has only {distinct} different times. Check that they weren't rounded."
    elif len(gaps) >= 100 and gaps.max() > gaps.sum() / 2:
        yield (
            f"one gap of {gaps.max():,.0f} s, after request {gaps.argmax() + 1:,} in order of "
            "time, is most of the trace. Check for a stray date."
        )


def doubts_of_seconds(name: str, bare: Floats, span: float, requests: int) -> Iterator[str]:
    """Warnings on durations with no unit, which were taken for seconds."""
    mean = float(bare.mean())
    in_flight = requests * mean / span if span else 0  # Little's law
    long = in_flight > 50 or mean > span / 10 or (mean > 30 and says(name, _REPLIES))
    whole = (bare == np.round(bare)).all()
    if whole or in_flight > 2000 or (mean > 5 and long):
        yield (
            f"column {name!r} has {'whole ' * bool(whole)}numbers with no unit. They are read as "
            f"seconds, with a mean of {mean:,.4g} s and {in_flight:,.3g} requests in flight. If "
            "they are milliseconds give --service-scale 0.001, or to confirm seconds give "
            "--service-scale 1."
        )


def doubts_of_blanks(batch: Batch) -> Iterator[str]:
    """A warning if rows with no times have gaps, since an empty cell alone is a blank line."""
    lines = np.append(batch.start - 1, batch.lines) if batch.start else batch.lines
    if len(steps := np.diff(lines)) > 1 and steps[bool(batch.start) :].min() < steps.max():
        line = lines[steps.argmax()] + 1
        yield f"line {line:,} has no count, so later rows come one --interval early. Write 0 there."


def without_totals(records: np.ndarray, name: str, rows: Rows) -> slice:
    """All the rows but a first or last one whose number is the sum of too many to be chance."""
    if "value" in (records.dtype.names or ()) and (records["value"] > 0).sum() > _FEWEST_ADDED:
        half = np.nansum(records["value"]) / 2
        for end, at, kept in ("last", -1, slice(-1)), ("first", 0, slice(1, None)):
            if abs(records["value"][at] - half) < 1e-4 * half:  # A total may be rounded.
                rows.warnings.append(
                    f"left out the {end} row as one of totals: its {name!r} is the sum of the rest."
                )
                return kept
    return slice(None)


def require_arrivals(rows: Rows) -> None:
    """Refuse to take a lone column of small numbers for times, if it may be a series of loads."""
    (name, cells), *others = rows.sample.items()
    if others or column_kind(cells) != "number" or epoch_of(cells):
        return
    plain = (cell.replace(",", ".") for cell in cells)
    steps = np.diff([float(cell) for cell in plain if cell.replace(".", "", 1).isdecimal()])
    wanders = min((steps < 0).sum(), (steps > 0).sum()) > len(steps) / 10
    counts = says_count(name) and not says(name, TIME)
    if counts or says(name, _LOADS) or (wanders and (says_count(name) or not says(name, TIME))):
        raise InputError(
            f"its only column, {name!r}, looks like counts or loads, and not like times. Give the "
            "time that each row covers with --interval, and --count-kind rate if they are per "
            f"second. If they are arrival times, give --time-column {name}."
        )


def require_no_series(rows: Rows, times: Floats, used: list[str]) -> None:
    """Refuse to take rows on a regular grid, which requests seldom are, for a request each."""
    others = [name for name in rows.sample if name not in used]
    if not others or not (step := sampling_step(times)):
        return
    numbers = [name for name in others if holds_amounts(rows.sample[name])]
    likely = list(filter(may_count, numbers))
    if step > 1.5 or len(numbers) == len(others):
        likely += [name for name in numbers if not says(name, OF_A_REQUEST)]
    if likely:
        raise InputError(
            f"the rows are evenly spaced, so column {likely[0]!r} may count the requests in "
            f"each {step:g} s. Name it with --count-column, or give --count-column none if each "
            "row is one request."
        )
    rows.warnings.append("the rows are evenly spaced. For counts, give --count-column.")


def doubt_of_skipped(skipped: int, total: int, first_fault: str) -> str:
    """The warning on rows that can't be read."""
    return (
        f"left out {skipped:,} of {total:,} rows that can't be read. The first is {first_fault}."
        + (
            " That is most of them, so the columns are probably wrong. Check --time-column and "
            "--service-column, or keep one kind of row with --where."
        )
        * (skipped > total / 2)
    )
