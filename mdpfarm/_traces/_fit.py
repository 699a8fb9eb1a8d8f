"""`fit`: a trace's rate, service times and burstiness, and the farm that models it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mdpfarm._model import CONSTANT, Farm, MarkovModulated, farm_from, overridden
from mdpfarm._support import Columns, Displayed, InputError, Tabular, columns_of, time_value
from mdpfarm._traces import _burstiness
from mdpfarm._traces._cycle import curve_of
from mdpfarm._traces._read import as_trace
from mdpfarm._traces._trace import Trace, tally_of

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
    - `columns`: for a table or arrays, the options of `mdpfarm.traces.read`, such as `time_column`.

    >>> from mdpfarm import traces
    >>> found = traces.fit(traces.synthetic(duration=3600, arrival_rate=2, seed=1))
    >>> round(found.arrival_rate, 1), found.poisson
    (2.0, True)
    >>> round(found.farm(servers=10, setup_time=30).load, 1)
    0.2
    """
    trace = as_trace(trace, columns)
    works = (tally := tally_of(trace)).works
    if service_time is not None and works is not None:
        raise InputError("the trace has service times, and --service-time is given too. Keep one.")
    if cycle is None and load_step is not None:
        raise InputError(f"load step {load_step} has no cycle. Add --cycle day or --cycle week.")
    curve = None if cycle is None else curve_of(trace, cycle, load_step)
    lengths = np.array(_burstiness.window_lengths(trace))
    windows, seen = np.zeros((2, len(lengths)))
    for k, length in enumerate(lengths):
        counts = _burstiness.counts_in(trace, length)
        windows[k], seen[k] = len(counts), counts.var(ddof=1) / counts.mean()
    ranges = [_burstiness.poisson_range(int(many), _RISK / len(lengths)) for many in windows]
    low, high = np.reshape(ranges, (-1, 2)).T
    bursty, smooth = seen > np.maximum(high, _HARMLESS), seen < np.minimum(low, 1 / _HARMLESS)

    phases, poisson = None, None
    if bursty.any():
        phases, poisson = _burstiness.two_phases(trace, lengths, windows, seen), False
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

    model = _burstiness.dispersion_of(phases, lengths) if phases else np.ones(len(lengths))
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
        load_curve=curve.rates if curve else None,
        load_step=curve.step if curve else None,
        load_origin=curve.origin if curve else None,
        warnings=trace.warnings + (curve.warnings if curve else ()),
    )


def _varies(lengths: np.ndarray, seen: np.ndarray, at: int) -> str:
    return f"Counts over {lengths[at]:g} s have {seen[at]:.3g} times its variance."
