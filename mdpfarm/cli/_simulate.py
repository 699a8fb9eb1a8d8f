"""`mdpfarm simulate`."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from mdpfarm import _plot, _simulation
from mdpfarm._model import Farm, prices_for
from mdpfarm._support import percents
from mdpfarm.cli import _on_model, _output, _text, _work
from mdpfarm.cli._model_options import Families, chosen, takes_model
from mdpfarm.cli._options import (
    Beta,
    FigureFormats,
    Json,
    Out,
    Proxies,
    Seed,
    Slowdown,
    SwitchCost,
    law_option,
    real_option,
    routing_option,
    takes_farm,
    time_option,
    whole_option,
)

_POLICY = "A policy file or POLICY string. Repeat it to compare policies on the same jobs."
_ARRIVALS = (
    "poisson (the default), a DIST of the gaps, a file of times, or "
    "markov-modulated:low=R,high=R,low-time=T,high-time=T."
)
_SERVICE = "Law of service times, such as lognormal:cv=2. Default: exponential."
_SETUP = "Law of setup times, such as deterministic. Default: exponential; with a tick, constant."
_IDLE_WAIT = "Law of delayed-off's idle waits. Default: exponential."
_ROUTING = "Run as a cluster, where a request stays on its replica"
_DELAY = "Run as a cluster, with an autoscaler's metrics this old. Default: 15, and 2 for knative."
_PRECISION = "Run on until the cost and mean response time are known to this share, as in 0.01."


def _rates_from_laws(command: Callable[..., None]) -> Callable[..., None]:
    """Let a law that has its own mean stand in for a rate that isn't given."""

    @functools.wraps(command)
    def wrapper(**options: Any) -> None:
        for name, law in ("arrival", "arrivals"), ("service", "service"), ("setup", "setup"):
            stated = options[f"{name}_rate"], options.get(f"{name}_time")
            if options[law] is not None and stated == (None, None):
                options[f"{name}_rate"] = _simulation.own_rate(name, options[law])
        command(**options)

    return wrapper


@takes_model(_on_model.simulate)
@_rates_from_laws
@takes_farm
def simulate(
    farm: Farm,
    policy: Annotated[
        list[str] | None, typer.Option("--policy", metavar="POLICY", help=_POLICY)
    ] = None,
    families: Families = (),
    arrivals: Annotated[str | None, typer.Option(metavar="PROCESS", help=_ARRIVALS)] = None,
    service: Annotated[str | None, law_option("--service", _SERVICE)] = None,
    setup: Annotated[str | None, law_option("--setup", _SETUP)] = None,
    idle_wait: Annotated[str | None, law_option("--idle-wait", _IDLE_WAIT)] = None,
    routing: Annotated[str | None, routing_option(_ROUTING)] = None,
    proxies: Proxies = 1,
    slowdown: Slowdown = 0.0,
    metric_delay: Annotated[float | None, time_option("TIME", _DELAY)] = None,
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    jobs: Annotated[
        int | None, whole_option("N", "Jobs to measure. Default: 1e6, or all of a file.")
    ] = None,
    warm_up: Annotated[
        int | None, whole_option("N", "Jobs to run first, unmeasured. Default: a tenth.")
    ] = None,
    precision: Annotated[float | None, real_option("X", _PRECISION)] = None,
    seed: Seed = 0,
    workers: Annotated[int, whole_option("N", "Threads. They don't change the result.")] = 1,
    variance: Annotated[
        bool, typer.Option("--variance", help="Add the variance of response time.")
    ] = False,
    percentiles: Annotated[
        str, typer.Option(metavar="LIST", help="Add percentiles of response time, as in 50,95,99.")
    ] = "",
    out: Out = None,
    figure_format: FigureFormats = "png",
    json: Json = False,
) -> None:
    """Simulate policies under any distributions of arrival, service and setup times."""
    prices_for(farm, beta, switch_cost)
    policies = chosen(policy, families)
    shares, formats = percents(percentiles), _output.figure_formats(figure_format)
    _output.check_folder(out)
    laws = {"arrivals": arrivals, "service": service, "setup": setup, "idle wait": idle_wait}

    def work() -> tuple[str, _output.Files, list[str]]:
        warnings.simplefilter("ignore", _simulation.SimulationWarning)  # Printed below.
        results = _simulation.simulate_all(
            farm,
            policies,
            jobs=jobs,
            seed=seed,
            arrivals=arrivals,
            service=service,
            setup=setup,
            idle_wait=idle_wait,
            beta=beta,
            switch_cost=switch_cost,
            variance=variance,
            percentiles=shares,
            warm_up=warm_up,
            precision=precision,
            workers=workers,
            routing=routing,
            proxies=proxies,
            slowdown=slowdown,
            metric_delay=metric_delay,
        )
        data, files = _output.as_json(_to_dict(results)), _output.Files()
        if out:
            draw = functools.partial(_draw, results)
            files = {"simulation.json": data, **_output.figure_files("sample-path", formats, draw)}
        return data if json else _summary(results, laws), files, _simulation.warnings_of(results)

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts)


def _draw(results: "Sequence[_simulation.Simulation]") -> Any:
    return _plot.sample_path(results)


def _to_dict(results: "Sequence[_simulation.Simulation]") -> dict[str, object]:
    first, *others = results
    compared = "cost", "mean_response_time", "mean_power"
    listed = [
        one.to_dict() | {"differences": {key: one.minus(first, key).to_dict() for key in compared}}
        for one in others
    ]
    return first.to_dict() | {"others": listed}


def _summary(results: "Sequence[_simulation.Simulation]", laws: dict[str, str | None]) -> str:
    first = results[0]
    named = "; ".join(f"{name} {law}" for name, law in laws.items() if law)
    cycles = f"{first.cycles:,} cycles, or about " if first.cycles else ""
    header = [
        _text.farm_line(first.farm, first.beta, first.switch_cost),
        _text.beta_lines(first.beta),
        named[:1].upper() + named[1:],
        _cluster_line(results),
        f"{cycles}{_text.counted(first.jobs, 'job')} after a warm-up of {first.warm_up:,}, seed "
        f"{first.seed}; +/- gives 95% intervals",
    ]
    if len(results) > 1:
        return _text.sections("\n".join(filter(None, header)), _comparison(results))
    header.append(f"Policy {first.name} costs {_text.with_error(first.cost, first.cost_interval)}")
    rows = [
        (label, _text.with_error(value, getattr(first.intervals, key)))
        for key, label in _text.METRICS.items()
        if (value := getattr(first.metrics, key)) is not None
    ]
    rows += [(f"Percentile {p:g} of response time", text) for p, text in _percentiles(first)]
    return _text.sections("\n".join(filter(None, header)), _text.table("In the long run", rows))


def _cluster_line(results: "Sequence[_simulation.Simulation]") -> str:
    if not (routing := results[0].routing):
        return ""
    delays = dict.fromkeys((one.policy.family, one.metric_delay) for one in results)
    ages = [f"{age:g} s old for {family}" for family, age in delays if age is not None]
    text, first = f"A cluster with {routing} routing", results[0]
    text += f", {first.proxies:,} proxies" * (first.proxies > 1)
    text += f", slowdown {first.slowdown:g}" * (first.slowdown > 0)
    return text + f"; metrics are {', '.join(ages)}" * bool(ages)


def _comparison(results: "Sequence[_simulation.Simulation]") -> str:
    first = results[0]
    columns = {"mean_response_time": "Response", "mean_power": "Power"}
    if first.metrics.var_response_time is not None:
        columns["var_response_time"] = "Variance"
    costs = [("Policy", "Cost", "Against the first", "")]
    details = [("Policy", *columns.values(), *(f"p{p:g}" for p, _ in _percentiles(first)))]
    for one in results:
        gap, against = one.minus(first), ("", "")
        if one is not first:
            low, high = gap.interval
            verdict = "worse" if low > 0 else "better" if high < 0 else "no clear difference"
            against = "+" * (gap.value > 0) + _text.with_error(gap.value, gap.interval), verdict
        costs.append((one.name, _text.with_error(one.cost, one.cost_interval), *against))
        means = (
            _text.with_error(getattr(one.metrics, k), getattr(one.intervals, k)) for k in columns
        )
        details.append((one.name, *means, *(text for _, text in _percentiles(one))))
    tables = _text.table("Costs on the same jobs", costs), _text.table("In the long run", details)
    return "\n\n".join(tables)


def _percentiles(result: "_simulation.Simulation") -> list[tuple[float, str]]:
    times, ranges = result.metrics.percentiles or {}, result.intervals.percentiles or {}
    return [(share, _text.with_error(time, ranges[share])) for share, time in times.items()]
