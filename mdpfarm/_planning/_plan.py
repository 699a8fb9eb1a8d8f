"""`plan`: tune every candidate on the first part of a trace, and measure it on the rest."""

import dataclasses
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import loky
import numpy as np

from mdpfarm._autoscalers import Start, checked_metric
from mdpfarm._model import Farm
from mdpfarm._planning import _verdict
from mdpfarm._planning._as_logged import as_logged
from mdpfarm._planning._current import read_current
from mdpfarm._planning._held_out import HeldOutEvaluation
from mdpfarm._planning._hindsight import hindsight
from mdpfarm._planning._replay import Scenario, clock_of, service_law
from mdpfarm._planning._results import Candidate, Part, Plan
from mdpfarm._planning._stock_spaces import stock_notes
from mdpfarm._planning._target import Target, as_target
from mdpfarm._planning._traffic import SLOWER, Traffic
from mdpfarm._planning._tuner import Tuner, allowed, recommended
from mdpfarm._planning._verdict import saving
from mdpfarm._simulation import TimeLike, checked_seed, cluster_for, replaced, time_law
from mdpfarm._support import (
    Floats,
    InputError,
    PathLike,
    SizeLimitError,
    memory_limit,
    real,
    report,
    shown,
    time_value,
    warn_unused,
    whole,
)
from mdpfarm._times import Distribution
from mdpfarm._traces import Trace, as_trace, fit, recovered

# How large a plan may be, and the threads that share it.

_LONGEST_DAYS = 400
_MOST_SERVERS = 10_000
# For each request: the bytes of all the versions of the traffic, and of one replay.
_SHARED_BYTES, _THREAD_BYTES = 120, 40


def require_size(trace: Trace, servers: int) -> None:
    """Refuse what is too large, without listing the requests of a trace that counts them."""
    if len(trace) > (most := memory_limit() / (_SHARED_BYTES + 2 * _THREAD_BYTES)):
        raise SizeLimitError(
            f"the trace has {len(trace):,} requests, and a plan's size limit is {most:,.0f}. Take "
            "a part with --from and --until, lighten the load with --load-scale, or raise the "
            "limit with MDPFARM_MAX_GB."
        )
    if (days := trace.duration / 86_400) > _LONGEST_DAYS:
        raise SizeLimitError(
            f"the trace lasts {days:,.0f} days, past the size limit of {_LONGEST_DAYS}. Take a "
            "part with --from and --until, and check --time-unit and any stray dates."
        )
    if servers > _MOST_SERVERS:
        raise SizeLimitError(
            f"{servers:,} servers are past the size limit of {_MOST_SERVERS:,}. Use fewer."
        )


@contextmanager
def threads(workers: int | None, trace: Trace) -> Iterator[Executor]:
    """That many, or one for each core, as far as memory allows. An error drops waiting work."""
    wanted = loky.cpu_count() if workers is None else whole("workers", workers, least=1)
    room = int((memory_limit() / len(trace) - _SHARED_BYTES) / _THREAD_BYTES)
    pool = ThreadPoolExecutor(max(min(wanted, room), 1))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


# `plan`: tune every candidate on the first part of a trace, and measure it on the rest.

_WARM_UP = 0.1
_FEWEST_REQUESTS = 10
_USUAL_DELAY = 15.0


def plan(
    trace: Trace | Any,
    *,
    servers: int,
    setup_time: float | str,
    target: Target | str,
    slots: int = 1,
    service_time: float | str | None = None,
    service: TimeLike = None,
    setup: TimeLike = "deterministic",
    margin: float = 0.1,
    tune_share: float = 0.5,
    price: float | None = None,
    trials: int | None = None,
    seed: int = 0,
    routing: str = "least-requests",
    proxies: int = 1,
    slowdown: float = 0.0,
    metric_delay: float | str | None = None,
    workers: int | None = None,
    in_flight_metric: str | None = None,
    arrivals_metric: str | None = None,
    current: PathLike | None = None,
    name: str | None = None,
    min_servers: int = 0,
    only: str | Sequence[str] | None = None,
    logged_servers: int | None = None,
    **columns: Any,
) -> Plan:
    """Find the way to scale that meets a latency target on a trace with the least server time.

    Each candidate, such as a fixed size or a Kubernetes autoscaler, is tuned on the first part of
    the trace. It is then judged on the rest, the held-out part. Times are in seconds.

    - `trace`: the result of `mdpfarm.traces.read` or `mdpfarm.traces.synthetic`, or a pandas
      DataFrame, a Series or arrays, as `read` takes them.
    - `servers`: the most servers that may run.
    - `setup_time`: the time that a server takes to start, also called its cold start.
    - `target`: the limit on response times, such as "p95=2" (95% within 2 seconds) or "mean=500ms".
      "wait:p80=20s" limits the time before service starts.
    - `slots`: how many requests a server serves at once.
    - `service_time`, `service`: the mean and the distribution of service times, for a trace that
      has none. The distribution is exponential by default.
    - `setup`: the distribution of setup times, as in `mdpfarm.simulate`.
    - `margin`: the share by which a candidate must beat the target in tuning.
    - `tune_share`: the share of the trace's time that tuning sees.
    - `price`: the price of a server-hour, to have costs in money.
    - `trials`: how many settings of each autoscaler to try.
    - `seed`: the same seed gives the same plan.
    - `routing`, `proxies`, `slowdown`: as in `mdpfarm.simulate`.
    - `metric_delay`: the age of the measurements that autoscalers see. The default is 15 seconds,
      but they are fresh for Knative.
    - `workers`: the number of threads, by default one for each core. It doesn't change the result.
    - `in_flight_metric`, `arrivals_metric`: the metrics to name in the YAML, as in `manifest`.
    - `current`: the YAML file of the HPA, ScaledObject or Knative Service in use. It becomes the
      candidate "current". If the file has several, `name` picks one.
    - `min_servers`: the fewest servers that may run.
    - `only`: what may be recommended, as in "hpa,keda". The others are static, knative, forecast,
      schedule and mdp.
    - `logged_servers`: how many replicas wrote the log, to take the waiting out of its durations.
    - `columns`: for a table or arrays, the options of `mdpfarm.traces.read`, such as `time_column`.

    >>> from mdpfarm import planning, traces
    >>> trace = traces.synthetic(duration=1200, arrival_rate=1, seed=1)
    >>> found = planning.plan(trace, servers=4, setup_time=5, target="p95=6", trials=2)
    >>> measure = found.recommended.held_out
    >>> measure.meets_target, round(measure.mean_servers)
    (True, 2)
    """
    trace = as_trace(trace, columns)
    goal, setup_time = as_target(target), time_value("setup time", setup_time)
    margin, tune_share = _share("margin", margin, zero=True), _share("tune share", tune_share)
    price = None if price is None else real("price", price)
    trials = None if trials is None else whole("trials", trials, least=2)
    servers, slots = whole("servers", servers, least=1), whole("slots", slots, least=1)
    in_flight_metric = checked_metric("in-flight metric", in_flight_metric)
    arrivals_metric = checked_metric("arrivals metric", arrivals_metric, counter=True)
    routing = "least-requests" if routing is None else routing
    cluster = cluster_for(routing, metric_delay, proxies, slowdown)
    assert cluster
    cluster = cluster._replace(waits=goal.waiting)
    warn_unused(*cluster.unused(slots))
    names, least = allowed(only), whole("min servers", min_servers, least=0)
    if least > servers:
        raise InputError(f"min servers {least} is over --servers. Use at most {servers}.")
    today = None
    if current is not None:
        today = read_current(current, slots=slots, name=name, in_flight_metric=in_flight_metric)
        require_size(trace, today.most or getattr(today.policy, "min_replicas", 0))
    require_size(trace, servers)
    log = recovered(
        trace, logged_servers, slots, cluster.routing, slowdown=cluster.slowdown, redo_failed=True
    )
    trace = log.trace
    mean = _mean_service_time(trace, service_time, service)
    serving, starting = service_law(trace, service, mean), time_law("setup", setup, setup_time)

    none, seed = np.empty(0), checked_seed(seed)
    blank = Scenario(
        none, none, starting, "deterministic", seed, 0.0, None, cluster, clock_of(trace)
    )
    logged, mismatch = as_logged(log, blank, slots, goal)
    traffic = Traffic(trace, serving, blank, tune_share * trace.duration)
    with threads(workers, trace) as pool:
        scenario = traffic.whole(0)
        first, rest = _parts(scenario, traffic.split, slots)
        early = scenario.until(first.end)
        fitted = _fitted_farm(trace, early, servers=servers, slots=slots, setup_time=starting.mean)
        farm = dataclasses.replace(fitted, phases=None)
        # Given more than the load needs, a setting that only ever scales down would look good.
        start = Start(int(farm.offered_load) + 1, first.start)
        traffic = traffic._replace(blank=blank._replace(start=start))
        scenario = scenario._replace(start=start)

        ideal = pool.submit(hindsight, scenario, farm, goal, rest.start)
        tuner = Tuner(traffic, fitted, goal, margin, pool)
        choices = tuner.choices(trials, names, least) + ([tuner.today(today)] if today else [])
        versions = [scenario, *pool.map(traffic.whole, range(1, tuner.versions))]
        evaluation = HeldOutEvaluation(versions, farm, first, rest, goal, margin, price)
        ranked = evaluation.candidates(sorted(choices, key=lambda one: one.merit), pool)
        yardstick = ideal.result()

    best = _chosen(ranked, recommended(choices).name)
    rival, met = _verdict.best_default(ranked), best.held_out.meets_target
    doubts = [*mismatch, *trace.warnings, *_verdict.doubts(best, first, rest, goal)]
    doubts += replaced("setup", starting.mean, setup_time, "the given")
    doubts += replaced("service", serving.mean, mean, "the given") if serving and mean else []
    notes = *trace.notes, *stock_notes(early), *_assumptions(trace, serving, starting, tuner.rise)
    notes += today.notes if today else ()
    found = Plan(
        trace=trace,
        farm=fitted,
        target=goal,
        margin=margin,
        rise=tuner.rise,
        price=price,
        seed=seed,
        routing=cluster.routing,
        proxies=cluster.proxies,
        slowdown=cluster.slowdown,
        metric_delay=_USUAL_DELAY if cluster.metric_delay is None else cluster.metric_delay,
        in_flight_metric=in_flight_metric,
        arrivals_metric=arrivals_metric,
        tuning=first,
        held_out=rest,
        candidates=tuple(ranked),
        recommended=best,
        deployable=best,
        fallback=None if met else _fallback(ranked),
        best_default=rival,
        saving=saving(best, rival) if rival and met else None,
        saving_interval=_saving_interval(best, rival) if rival and met else None,
        current=next((one for one in ranked if one.name == "current"), None),
        workload=today.workload if today else None,
        hindsight=yardstick,
        as_logged=logged,
        verdict=(),
        notes=notes,
        warnings=tuple(doubts),
    )
    unqueued = 0.0 if goal.waiting else goal.of(early.works[early.arrivals > first.start])
    assumed = serving is not None and service is None
    verdict = _verdict.verdict(
        found, tuner.floor(), unqueued, assumed=assumed, may_wait=log.may_wait
    )
    return dataclasses.replace(found, verdict=verdict)


def _chosen(ranked: Sequence[Candidate], name: str) -> Candidate:
    """Tuning's choice. If that missed the target there, a file that met it, or came closest."""
    files = sorted((one for one in ranked if one.file), key=lambda one: one.name != name)
    if met := [one for one in files if one.tuning.meets_target]:
        return met[0]
    reach = (1 + _verdict.CLOSE) * min(one.tuning.value for one in files)
    close = (one for one in files if one.tuning.value <= reach)
    return min(close, key=lambda one: one.tuning.server_seconds)


def _fallback(ranked: Sequence[Candidate]) -> Candidate | None:
    met = (one for one in ranked if one.tuning.meets_target and one.held_out.meets_target)
    return next((one for one in met if one.deployable), None)


def _saving_interval(best: Candidate, rival: Candidate) -> tuple[float, float]:
    """From the worst replay of the one against the best of the other, to the reverse."""
    low, high = best.held_out.server_seconds_interval
    least, most = rival.held_out.server_seconds_interval
    return 1 - high / (least or most), 1 - low / most


def _share(name: str, value: object, *, zero: bool = False) -> float:
    if (share := real(name, value, zero=zero)) >= 1:
        raise InputError(f"{name} {shown(share)} is a share. Use under 1, as in 0.3 for 30%.")
    return share


def _mean_service_time(
    trace: Trace, service_time: float | str | None, service: TimeLike
) -> float | None:
    if (trace.service_times is None) == (service_time is None) and service is None:
        raise InputError(
            "service times: none were read. If the log has each request's duration, name that "
            "field with --service-column. Otherwise give their mean with --service-time."
            if service_time is None
            else "service times: the trace has its own, so --service-time isn't needed. Give one "
            "of --service-time and --service-column."
        )
    return None if service_time is None else time_value("service time", service_time)


def _parts(scenario: Scenario, split: float, slots: int) -> tuple[Part, Part]:
    """The part to tune on, which follows a warm-up, and the part that is held out."""
    return _part(scenario, _WARM_UP * split, split, slots), _part(
        scenario, split, scenario.end, slots
    )


def _part(scenario: Scenario, start: float, end: float, slots: int) -> Part:
    inside = (start < scenario.arrivals) & (scenario.arrivals <= end)
    if (requests := int(inside.sum())) < _FEWEST_REQUESTS:
        raise InputError(
            f"only {requests} requests come between {start:,.6g} and {end:,.6g} s, and each part "
            f"needs {_FEWEST_REQUESTS}. Use a longer trace, or another --tune-share."
        )
    busy = float(scenario.works[inside].sum()) / (end - start) / slots
    return Part(start=start, end=end, requests=requests, busy_servers=busy)


def _fitted_farm(trace: Trace, early: Scenario, **keys: float) -> Farm:
    """The model of the tuning part. Every server that isn't off costs the same."""
    report("Fitting the first part")
    times: Floats = trace.times[: len(early.arrivals)] if trace.resolution else early.arrivals
    if times[0] == times[-1]:
        raise InputError("the tuning part has one time only. Use a longer trace.")
    seen = dataclasses.replace(trace, times=times, service_times=early.works)
    return fit(seen).farm(idle_power=1.0, **keys)


def _assumptions(
    trace: Trace, serving: Distribution | None, starting: Distribution, rise: float
) -> Iterator[str]:
    if trace.resolution:
        yield f"Requests are spread at random within each step of {trace.resolution:g} s."
    if serving:
        yield f"The service times are an assumption: they are drawn from {serving}."
    yield f"Setup times are {starting}."
    yield f"Tuning also asked for the target under {rise:.0%} more requests, in case load grows."
    yield f"With service {SLOWER:.0%} slower, it allowed {SLOWER:.0%} over the target."
