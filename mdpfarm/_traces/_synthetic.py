"""Traces drawn from a model."""

import math

import numpy as np

from mdpfarm._model import MarkovModulated
from mdpfarm._simulation import (
    TimeLike,
    arrival_times,
    as_arrivals,
    checked_seed,
    require_few_changes,
    time_law,
)
from mdpfarm._simulation import arrival_rate as rate_of
from mdpfarm._support import InputError, rate_value, require_memory, shown, time_value, warn_unused
from mdpfarm._times import Distribution
from mdpfarm._traces._trace import Trace


def synthetic(
    *,
    duration: float | str,
    arrival_rate: float | str | None = None,
    arrivals: Distribution | MarkovModulated | str | None = None,
    service_time: float | str = 1.0,
    service: TimeLike = None,
    seed: int = 0,
) -> Trace:
    """Make up a trace of requests, timed to the microsecond and marked as synthetic.

    - `duration`: its length in seconds.
    - `arrival_rate`: the mean number of requests per second.
    - `arrivals`: how they arrive, as in `mdpfarm.simulate`. The default is a Poisson stream.
    - `service_time`: the mean seconds that a request takes to serve.
    - `service`: the distribution of those times, by default exponential.
    - `seed`: the same seed gives the same trace.

    If `arrivals` or `service` has a mean of its own, it keeps that mean.

    >>> from mdpfarm import traces
    >>> trace = traces.synthetic(duration=3600, arrival_rate=2, service_time=0.5, seed=1)
    >>> round(len(trace), -3), round(float(trace.service_times.mean()), 1)
    (7000, 0.5)
    """
    duration = time_value("duration", duration)
    if arrivals is None and arrival_rate is None:
        raise InputError("the traffic isn't described. Give --arrival-rate or --arrivals.")
    rate = None if arrival_rate is None else rate_value("arrival rate", arrival_rate)
    process = as_arrivals(arrivals, rate)
    if isinstance(process, np.ndarray):
        raise InputError("given times aren't synthetic. Give a process, such as poisson.")
    law = time_law("service", service, mean := time_value("service time", service_time))
    warn_unused(
        (
            "arrival_rate",
            rate and not math.isclose(rate, rate_of(process)),
            f"the arrivals have their own rate of {rate_of(process):.6g}",
        ),
        (
            "service_time",
            mean != 1 and not math.isclose(mean, law.mean),
            f"the service times have their own mean of {law.mean:.6g}",
        ),
    )
    expected = duration * rate_of(process)
    require_memory(f"a trace of {expected:.3g} requests", 300 * expected, "Shorten it")
    require_few_changes(process, duration)
    coming, serving = np.random.default_rng(checked_seed(seed)).spawn(2)
    chunks = []
    for chunk in arrival_times(process, coming, 1 << 14):
        chunks.append(chunk[chunk <= duration])
        if len(chunks[-1]) < len(chunk):
            break
    times = np.concatenate(chunks)
    if len(times) < 2:
        raise InputError(
            f"duration {shown(duration)} drew {len(times)} request{'s' * (len(times) != 1)}, and a "
            f"trace needs 2. Use a longer --duration, such as "
            f"{max(100 / rate_of(process), 10 * duration):.3g}."
        )
    return Trace(
        times=np.round(times - times[:1], 6),
        service_times=np.round(law.sample(serving, len(times)), 6),
        synthetic=True,
        name="synthetic trace",
    )
