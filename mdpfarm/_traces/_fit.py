"""A trace's traffic: its rate, its burstiness, its daily cycle, and the farm that models them.

The dispersion I(t) is the variance of the count in t seconds, over its mean. It is 1 for Poisson
traffic. If the rate moves between two values, with mean m, variance v and third central moment w,
and r is the sum of the two rates of moving, then with x = r t

    I(t) = 1 + 2 v / (m r) * (1 - (1 - exp(-x)) / x)

and the count's third factorial cumulant is 6 w (x - 2 + (x + 2) exp(-x)) / r^3.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from mdpfarm import _simulation
from mdpfarm._model import CONSTANT, Farm, MarkovModulated, farm_from, overridden
from mdpfarm._support import (
    Columns,
    Displayed,
    Floats,
    InputError,
    Tabular,
    columns_of,
    number_or_text,
    shown,
    time_value,
    whole,
)
from mdpfarm._traces._read import as_trace
from mdpfarm._traces._trace import Trace, tally_of
from mdpfarm._traces._waiting import recovered

_RISK = 0.01
# A long trace makes any departure significant. One within this factor hardly moves a queue.
_HARMLESS = 1.25
_FEWEST_REQUESTS = 100


@dataclass(frozen=True, kw_only=True)
class Scale(Displayed):
    """The variance over the mean of the counts in `windows` windows of `seconds` each.

    Poisson traffic stays in the `poisson_range` of every scale at once 99% of the time. `model` is
    the fitted traffic's dispersion.
    """

    seconds: float
    windows: int
    dispersion: float
    poisson_range: tuple[float, float]
    model: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit(Tabular):
    """A description of a trace. `poisson` is None if the trace is too short to tell.

    `phases` is the two-phase fit of traffic that is burstier than Poisson. An SCV is a variance
    over a squared mean; that of the gaps is None if the clock is too coarse to show them.

    If a cycle was asked for, `load_curve` holds the rate in each `load_step` seconds from
    `load_origin` on. The farm then has that curve and constant setups, in place of the phases.
    """

    trace: Trace
    arrivals: int
    duration: float
    arrival_rate: float
    interarrival_scv: float | None
    service_time: float | None
    service_scv: float | None
    service_percentiles: Mapping[float, float] | None = field(repr=False)
    burstiness: tuple[Scale, ...] = field(repr=False)
    poisson: bool | None
    verdict: str
    phases: MarkovModulated | None
    load_curve: tuple[float, ...] | None = field(default=None, repr=False)
    load_step: float | None = None
    load_origin: str | None = None
    warnings: tuple[str, ...] = ()

    _headline = "arrivals duration arrival_rate service_time poisson verdict"

    def farm(self, **keys: Any) -> Farm:
        """The fitted farm. Give at least `servers` and `setup_time`, as in a farm file."""
        if self.service_time is None and not keys.keys() & {"service_time", "service_rate"}:
            raise InputError("the trace has no service times. Give service_time, or their column.")
        return farm_from(farm_keys(self, keys))

    def to_dict(self) -> dict[str, Any]:
        """The JSON output of `mdpfarm fit`."""
        keys = _phase_keys(self.phases)
        shares = self.service_percentiles
        return {
            "arrivals": self.arrivals,
            "duration": self.duration,
            "arrival_rate": self.arrival_rate,
            "interarrival_scv": self.interarrival_scv,
            "service_time": self.service_time,
            "service_scv": self.service_scv,
            "service_percentiles": shares and {f"{p:g}": time for p, time in shares.items()},
            "burstiness": [
                asdict(one) | {"poisson_range": list(one.poisson_range)} for one in self.burstiness
            ],
            "poisson": self.poisson,
            "verdict": self.verdict,
            "phase_rates": keys.get("phase_rates"),
            "phase_generator": keys.get("phase_generator"),
            "load_curve": self.load_curve and list(self.load_curve),
            "load_step": self.load_step,
            "load_origin": self.load_origin,
            "synthetic": self.trace.synthetic,
            "format": self.trace.format,
            "not_requests": dict(self.trace.not_requests),
            "notes": list(self.trace.notes),
            "warnings": list(self.warnings),
        }

    def _frame(self) -> Columns:
        return columns_of(self.burstiness)


def farm_keys(found: Fit, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a farm file that the fit settles, and the `given` ones, which replace them."""
    keys: dict[str, Any] = {"arrival_rate": found.arrival_rate}
    if found.service_time is not None and "service_rate" not in given:
        keys["service_time"] = found.service_time
    if found.load_curve is None:
        return keys | _phase_keys(found.phases) | dict(given)
    del keys["arrival_rate"]
    keys |= {"setup": CONSTANT, "load_step": found.load_step, "load_curve": list(found.load_curve)}
    return overridden(keys, given)


def _phase_keys(phases: MarkovModulated | None) -> dict[str, Any]:
    if phases is None:
        return {}
    return {"phase_rates": list(phases.rates), "phase_generator": list(map(list, phases.generator))}


def fit(
    trace: Trace | Any,
    *,
    service_time: float | str | None = None,
    cycle: str | float | None = None,
    load_step: float | str | None = None,
    logged_servers: int | None = None,
    slots: int = 1,
    routing: str | None = None,
    **columns: Any,
) -> Fit:
    """Measure a trace, and judge whether its requests arrive at random, as a Poisson stream's do.

    The test uses the dispersion, which is the variance over the mean of the numbers of requests in
    equal windows of time. The trace fails if, at some length of window, that is both outside the
    range of a Poisson stream and over 1.25 times away from 1.

    - `trace`: the result of `read` or `synthetic`, or a DataFrame, Series or arrays for `read`.
    - `service_time`: the mean seconds of service, for a trace that has no service times.
    - `cycle`: "day", "week" or a time, such as "12h". It asks for the load curve over that time.
    - `load_step`: the seconds in each step of that curve. The default is an hour, or a 24th of a
      cycle that isn't whole days.
    - `logged_servers`, `slots`: how many replicas wrote the log, and how many requests each served
      at once. The waiting is then taken out of its durations, as with `read`'s `server_column`.
    - `routing`: how those replicas were picked, as in `mdpfarm.simulate`. Otherwise it is inferred.
    - `columns`: for a table or arrays, the options of `mdpfarm.traces.read`, such as `time_column`.

    >>> from mdpfarm import traces
    >>> found = traces.fit(traces.synthetic(duration=3600, arrival_rate=2, seed=1))
    >>> round(found.arrival_rate, 1), found.poisson
    (2.0, True)
    >>> round(found.farm(servers=10, setup_time=30).load, 1)
    0.2
    """
    trace = as_trace(trace, columns)
    cluster = _simulation.cluster_for(routing, None) if routing else None
    slots = whole("slots", slots, least=1)
    trace = recovered(trace, logged_servers, slots, cluster.routing if cluster else None).trace
    works = (tally := tally_of(trace)).works
    if service_time is not None and works is not None:
        raise InputError("the trace has service times, and --service-time is given too. Keep one.")
    if cycle is None and load_step is not None:
        raise InputError(f"load step {load_step} has no cycle. Add --cycle day or --cycle week.")
    curve = {} if cycle is None else curve_of(trace, cycle, load_step)
    lengths = np.array(window_lengths(trace))
    windows, seen = np.zeros((2, len(lengths)))
    for k, length in enumerate(lengths):
        counts = counts_in(trace, length)
        windows[k], seen[k] = len(counts), counts.var(ddof=1) / counts.mean()
    ranges = [poisson_range(int(many), _RISK / len(lengths)) for many in windows]
    low, high = np.reshape(ranges, (-1, 2)).T
    bursty, smooth = seen > np.maximum(high, _HARMLESS), seen < np.minimum(low, 1 / _HARMLESS)

    phases, poisson = None, None
    if bursty.any():
        phases, poisson = two_phases(trace, lengths, windows, seen), False
        at = int(np.where(bursty, seen, 0).argmax())
        verdict = (
            f"Poisson is not a fair model: the traffic is burstier. {_varies(lengths, seen, at)}"
        )
    elif smooth.any():
        at, poisson = int(np.where(smooth, seen, np.inf).argmin()), False
        verdict = (
            f"Poisson is not a fair model: the traffic is more regular. "
            f"{_varies(lengths, seen, at)} Phases can't describe that, so the model stays Poisson, "
            "which overstates queues."
        )
    elif len(trace) < _FEWEST_REQUESTS or not len(lengths):
        verdict = "The trace is too short to tell whether Poisson is a fair model."
    else:
        poisson = True
        verdict = (
            f"Poisson is a fair model: counts over {lengths[0]:g} to {lengths[-1]:g} s vary about "
            "as much as it predicts."
        )

    model = dispersion_of(phases, lengths) if phases else np.ones(len(lengths))
    (gap, gap_variance), shares = tally.gap_moments(), (50.0, 95.0, 99.0)
    mean = None if service_time is None else time_value("service time", service_time)
    service_scv, percentiles = None, None
    if works is not None:
        mean, variance = tally.work_moments()
        service_scv, slow = variance / mean**2, tally.work_quantiles(np.divide(shares, 100))
        percentiles = dict(zip(shares, slow.tolist(), strict=True))
    return Fit(
        trace=trace,
        arrivals=len(trace),
        duration=trace.duration,
        arrival_rate=len(trace) / trace.duration,
        interarrival_scv=None if trace.resolution > gap / 5 else gap_variance / gap**2,
        service_time=mean,
        service_scv=service_scv,
        service_percentiles=percentiles,
        burstiness=tuple(
            Scale(
                seconds=float(lengths[k]),
                windows=int(windows[k]),
                dispersion=float(seen[k]),
                poisson_range=ranges[k],
                model=float(model[k]),
            )
            for k in range(len(lengths))
        ),
        poisson=poisson,
        verdict=verdict,
        phases=phases,
        **{"warnings": trace.warnings, **curve},
    )


def _varies(lengths: np.ndarray, seen: np.ndarray, at: int) -> str:
    return f"Counts over {lengths[at]:g} s have {seen[at]:.3g} times its variance."


FEWEST_WINDOWS = 10
# A few rows of large counts, far apart, mustn't cost a window for each request.
_MOST_COUNTED_WINDOWS = 2_000_000
_LENGTHS = [
    *(digit * 10.0**power for power in range(-9, 1) for digit in (1, 2, 5)),
    *(unit * many for unit in (1.0, 60.0) for many in (10, 30, 60, 120, 300)),
    *(86_400.0 * many for many in (0.5, 1, 2, 7, 14, 28, 91, 364)),
]
# No real traffic has just two phases, so that a scale with many windows mustn't outvote the rest.
_MODEL_ERROR = 0.05


def window_lengths(trace: Trace) -> list[float]:
    """Round lengths, from one request's worth up. Each is a whole number of the clock's steps."""
    most = min(len(trace), max(len(tally_of(trace).times), _MOST_COUNTED_WINDOWS))
    step, shortest = trace.resolution, trace.duration / most
    lengths = {max(round(one / step), 1) * step if step else one for one in _LENGTHS}
    return sorted(one for one in lengths if shortest <= one <= trace.duration / FEWEST_WINDOWS)


def counts_in(trace: Trace, length: float) -> Floats:
    """The requests in each whole window. The edges lie between the clock's steps."""
    edges = length * np.arange(int(trace.duration / length + 1e-9) + 1) - trace.resolution / 2
    before = (tally := tally_of(trace)).before(edges)
    if before[-1] < len(trace) / 2:  # Most are in the part left over, so leave out the start.
        end = tally.times[-1] + trace.resolution / 2
        before = tally.before(end + edges - edges[-1], "right")
    return np.diff(before).astype(np.float64)


def poisson_range(windows: int, risk: float) -> tuple[float, float]:
    """Where the dispersion of Poisson counts lies, but for this `risk`, by Fisher's test."""
    low, high = special.chdtri(windows - 1, [1 - risk / 2, risk / 2]) / (windows - 1)
    return float(low), float(high)


def dispersion_of(phases: MarkovModulated, lengths: Floats) -> Floats:
    """I(t) of two-phase traffic."""
    moving = phases.generator[0][1] + phases.generator[1][0]
    variance = math.prod(phases.shares) * (phases.rates[1] - phases.rates[0]) ** 2
    return _curve(2 * variance / (phases.mean_rate * moving), moving, lengths)


def _curve(height: float, moving: float, lengths: Floats) -> Floats:
    return 1 + height * (1 + np.expm1(-moving * lengths) / (moving * lengths))


def two_phases(trace: Trace, lengths: Floats, windows: Floats, seen: Floats) -> MarkovModulated:
    """Match the rate, the dispersions `seen` by least squares in logarithms, and the skew."""
    rate, weights = len(trace) / trace.duration, 1 / (2 / (windows - 1) + _MODEL_ERROR**2)
    highest = max(25, math.log(seen.max()) + 8)

    def best_height(log_moving: float) -> optimize.OptimizeResult:
        def misfit(log_height: float) -> float:
            curve = _curve(math.exp(log_height), math.exp(log_moving), lengths)
            return float(weights @ np.log(curve / np.maximum(seen, 0.1)) ** 2)

        return optimize.minimize_scalar(misfit, bounds=(-7, highest), method="bounded")

    # Phases much shorter than the shortest window, or longer than the trace, can't be told apart.
    grid = np.linspace(math.log(4 / trace.duration), math.log(2 / lengths[0]), 40)
    at = int(np.argmin([best_height(one).fun for one in grid]))
    near = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    log_moving = optimize.minimize_scalar(lambda one: best_height(one).fun, bounds=near).x
    moving = math.exp(log_moving)
    variance = math.exp(best_height(log_moving).x) * rate * moving / 2

    length = float(lengths[np.argmin(abs(np.log(lengths * moving)))])
    counts, x = counts_in(trace, length), moving * length
    cumulant = ((counts - counts.mean()) ** 3).mean() - 3 * counts.var() + 2 * counts.mean()
    third = cumulant * moving**3 / (6 * (x - 2 + (x + 2) * math.exp(-x)))
    skew = third / variance**1.5
    # The share of time in bursts is capped where the calm rate would fall below 0.
    share = min(
        max((1 - skew / math.hypot(skew, 2)) / 2, 1e-3), 0.999, 1 / (1 + variance / rate**2)
    )
    odds = math.sqrt(share / (1 - share))
    return MarkovModulated.two_phase(
        low=max(rate - math.sqrt(variance) * odds, 0.0),
        high=rate + math.sqrt(variance) / odds,
        low_time=1 / (moving * share),
        high_time=1 / (moving * (1 - share)),
    )


_HOUR, _DAY, _WEEK = 3600.0, 86_400.0, 604_800.0
_CYCLES = {"day": _DAY, "daily": _DAY, "week": _WEEK, "weekly": _WEEK}
_MOST_STEPS = 2_000_000
# A step of which the log has a smaller share than this counts as unseen.
_GLIMPSE = 0.1


def curve_of(trace: Trace, cycle: str | float, step: float | str | None) -> dict[str, Any]:
    """The fields of `Fit` for its load curve. A step's rate is over the time that the log spends
    in it, so that part cycles count right."""
    length, step = _lengths(trace, cycle, step)
    steps = round(length / step)
    edges, origin = _edges(trace, length, step)
    seconds, counts = np.diff(edges), np.diff(_requests_before(trace, edges))
    place = np.arange(len(seconds)) % steps
    exposure = np.bincount(place, seconds, steps)
    seen = exposure >= _GLIMPSE * step
    rates = np.full(steps, len(trace) / seconds.sum())
    rates[seen] = np.bincount(place, counts, steps)[seen] / exposure[seen]
    warnings = _too_short(float(seconds.sum()) / length, int((~seen).sum()), steps)
    warnings += _too_varied(counts, rates[place] * seconds, steps)
    if trace.resolution > step:
        warnings.append(
            f"the log's times are {trace.resolution:g} s apart, so it can't show how the load "
            f"changes in steps of {step:g} s. Use a longer --load-step."
        )
    curve, told = tuple(float(f"{rate:.10g}") for rate in rates), (*trace.warnings, *warnings)
    return {"load_curve": curve, "load_step": step, "load_origin": origin, "warnings": told}


def rates_by_cycle(trace: Trace, steps: int, step: float) -> Floats:
    """The rate in each step, with a row for each cycle. It is NaN where the log has none."""
    edges, _ = _edges(trace, step * steps, step)
    seconds, counts = np.diff(edges), np.diff(_requests_before(trace, edges))
    rates = counts / np.where(seconds >= _GLIMPSE * step, seconds, np.nan)
    return np.append(rates, np.full(-len(rates) % steps, np.nan)).reshape(-1, steps)


def _lengths(trace: Trace, cycle: str | float, step: float | str | None) -> tuple[float, float]:
    given = _CYCLES.get(cycle.lower(), number_or_text(cycle)) if isinstance(cycle, str) else cycle
    if isinstance(given, str) and not any(map(str.isdigit, given)):
        raise InputError(f"cycle {shown(cycle)} is unknown. Use day, week, or a time such as 12h.")
    length = time_value("cycle", given)
    if step is None:
        step = _HOUR if length % _DAY == 0 else length / 24
    steps = length / (step := time_value("load step", step))
    if (length + trace.duration) / step > _MOST_STEPS:
        raise InputError(f"load step {shown(step)} makes over {_MOST_STEPS:,} steps. Lengthen it.")
    if not math.isclose(steps, round(steps), rel_tol=1e-9):
        near = (shown(length / count) for count in (math.ceil(steps), math.floor(steps)) if count)
        raise InputError(
            f"a cycle of {shown(length)} s is not a whole number of steps of {shown(step)} s. "
            f"Use --load-step {' or '.join(near)}."
        )
    return length, step


def _edges(trace: Trace, length: float, step: float) -> tuple[Floats, str]:
    """The steps' edges on the trace's clock, from a cycle's start, cut to what the log covers."""
    first, end = -trace.quiet[0], trace.duration + trace.quiet[1]
    if trace.start is None:
        edges = first + step * np.arange(math.ceil((end - first) / step) + 1)
        return edges.clip(first, end), "the start of the log, which has no dates"
    start = pd.Timestamp(trace.start)
    wall = (start + timedelta(seconds=first)).tz_localize(None)
    weekly = length % _WEEK == 0
    midnight = wall.normalize() - timedelta(days=wall.weekday() * weekly)
    # Steps follow the clock on the wall, which can gain or lose an hour.
    span = (wall - midnight).total_seconds() + end - first + 2 * _HOUR
    marks = midnight + pd.to_timedelta(step * np.arange(math.ceil(span / step) + 1), unit="s")
    summer = np.ones(len(marks), bool)
    marks = marks.tz_localize(start.tz, ambiguous=summer, nonexistent="shift_forward")
    edges = np.asarray((marks - start).total_seconds())
    zone = f" ({trace.start.tzinfo})" if trace.start.tzinfo else ""
    return edges.clip(first, end), f"00:00{' on Monday' * weekly}{zone}"


def _requests_before(trace: Trace, edges: Floats) -> Floats:
    """The requests of a counted interval are spread evenly over it."""
    tally = tally_of(trace)
    if not trace.counted:
        before = tally.before(edges)
        return np.where(edges >= trace.duration, len(trace), before).astype(float)
    begins = np.unique(tally.times)
    ends = np.minimum(begins + trace.resolution, np.append(begins[1:], np.inf))
    totals = np.column_stack((tally.before(begins), tally.before(begins, "right")))
    return np.asarray(np.interp(edges, np.column_stack((begins, ends)).ravel(), totals.ravel()))


def _too_short(cycles: float, unseen: int, steps: int) -> list[str]:
    if cycles >= 1.95:
        return []
    fault = "it can't show that the load repeats"
    if unseen:
        fault = f"{unseen:,} of the {steps:,} steps were never seen, and get the log's mean rate"
    return [
        f"the log is too short for this curve: it covers {cycles:.2g} cycles, so {fault}. "
        "Use a log of two cycles or more."
    ]


def _too_varied(counts: Floats, expected: Floats, steps: int) -> list[str]:
    """Pearson's test of Poisson arrivals around the curve, at 1%, and at twice their variance."""
    counts, expected = counts[expected > 0], expected[expected > 0]
    freedom, statistic = len(counts) - steps, ((counts - expected) ** 2 / expected).sum()
    if freedom < 1 or statistic < max(2 * freedom, special.chdtri(freedom, 0.01)):
        return []
    return [
        f"the counts vary {statistic / freedom:,.1f} times as much around the curve as the model's "
        "Poisson arrivals, so it understates queues. Use plan to test settings on the log itself."
    ]
