"""`mdpfarm plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mdpfarm import _planning, _plot, _policies
from mdpfarm._model import FILE_VERSION
from mdpfarm._support import toml_document
from mdpfarm.cli import _output, _text, _work
from mdpfarm.cli._options import (
    FigureFormats,
    Json,
    Out,
    Proxies,
    Routing,
    Seed,
    Slowdown,
    law_option,
    real_option,
    time_option,
    whole_option,
)
from mdpfarm.cli._trace_options import Reader, ServiceTime, Slots, TracePath, reads_trace

if TYPE_CHECKING:
    from mdpfarm._planning import Plan

_TARGET = "The limit on response times, as in p95=2.5s or mean=800ms, or on waits: wait:p80=20s."
_SERVICE = "Law of service times, with --service-time. Default: exponential."
_DELAY = "The age of what an autoscaler sees. Default: 15 s, but fresh for Knative."
_IN_FLIGHT = "In the YAML, the gauge of requests that wait or are served."
_ARRIVALS = "In the YAML, the counter of requests."
_CURRENT = "The YAML of the HPA, ScaledObject or Knative Service in use, to compare with."
_ONLY = "What you would run, among static, hpa, keda, knative, forecast, schedule and mdp."
_DETAILS = "Also print every candidate, its settings and the assumptions."
_UNNAMED = "my-service"


@reads_trace
def plan(
    read: Reader,
    trace: TracePath,
    servers: Annotated[int, whole_option("C", "The most replicas.")],
    setup_time: Annotated[float, time_option("TIME", "How long a cold start takes.")],
    target: Annotated[str, typer.Option(metavar="p95=TIME", help=_TARGET)],
    slots: Slots = 1,
    service_time: ServiceTime = None,
    service: Annotated[str | None, law_option("--service", _SERVICE)] = None,
    setup: Annotated[str, law_option("--setup", "Law of setup times.")] = "deterministic",
    margin: Annotated[float, real_option("X", "Tuning must beat the target by this share.")] = 0.1,
    tune_share: Annotated[float, real_option("X", "The share of the time that tuning sees.")] = 0.5,
    price: Annotated[float | None, real_option("P", "The price of a server-hour.")] = None,
    trials: Annotated[int | None, whole_option("N", "Settings to try for each autoscaler.")] = None,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="In the YAML: NAME or NAMESPACE/NAME.")
    ] = _UNNAMED,
    routing: Routing = "least-requests",
    proxies: Proxies = 1,
    slowdown: Slowdown = 0.0,
    metric_delay: Annotated[float | None, time_option("TIME", _DELAY)] = None,
    in_flight_metric: Annotated[str | None, typer.Option(metavar="NAME", help=_IN_FLIGHT)] = None,
    arrivals_metric: Annotated[str | None, typer.Option(metavar="NAME", help=_ARRIVALS)] = None,
    current: Annotated[Path | None, typer.Option(metavar="FILE", help=_CURRENT)] = None,
    min_servers: Annotated[int, whole_option("N", "The fewest replicas.")] = 0,
    only: Annotated[str | None, typer.Option(metavar="LIST", help=_ONLY)] = None,
    details: Annotated[bool, typer.Option("--details", help=_DETAILS)] = False,
    workers: Annotated[int | None, whole_option("N", "Threads. Default: all cores.")] = None,
    seed: Seed = 0,
    out: Out = None,
    figure_format: FigureFormats = "png",
    json: Json = False,
) -> None:
    """Tune autoscalers on the first part of a request log, and check them on the rest."""
    formats = _output.figure_formats(figure_format)
    _output.check_folder(out)

    def work() -> tuple[str, _output.Files, tuple[str, ...]]:
        _planning.checked_name(name)
        goal = _planning.as_target(target)
        result = _planning.plan(
            read(trace),
            servers=servers,
            setup_time=setup_time,
            target=goal,
            slots=slots,
            service_time=service_time,
            service=service,
            setup=setup,
            margin=margin,
            tune_share=tune_share,
            price=price,
            trials=trials,
            seed=seed,
            routing=routing,
            proxies=proxies,
            slowdown=slowdown,
            metric_delay=metric_delay,
            workers=workers,
            in_flight_metric=in_flight_metric,
            arrivals_metric=arrivals_metric,
            current=current,
            name=name,
            min_servers=min_servers,
            only=only,
        )
        data = _output.as_json(result.to_dict())
        service_name = result.workload if result.workload and name == _UNNAMED else name
        files = _files(result, service_name, formats) | {"plan.json": data} if out else {}
        text = _summary(result, written=bool(out), details=details)
        return data if json else text, files, result.warnings

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts, stale=_output.DEPLOYABLE)


def _files(result: "Plan", name: str, formats: list[str]) -> _output.Files:
    wanted, best = dict.fromkeys(["png", *formats]), result.recommended
    figures = _output.figure_files("trade-off", wanted, lambda: _plot.trade_off(result))
    figures |= _output.figure_files("timelines", wanted, lambda: _plot.timelines(result))
    trade_off, timelines = figures["trade-off.png"], figures["timelines.png"]
    assert isinstance(trade_off, bytes)
    assert isinstance(timelines, bytes)
    return {
        "report.html": _plot.report_of(result, name, trade_off, timelines),
        **_planning.tuned_manifests(result, name),
        "policy.toml": _policies.policy_document(best.policy),
        "farm.toml": toml_document("farm", FILE_VERSION, best.farm.to_dict()),
        **{file: data for file, data in figures.items() if file.partition(".")[2] in formats},
    }


def _summary(result: "Plan", *, written: bool, details: bool = False) -> str:
    title = "Today against proposed" if result.current else "Against the usual ways"
    compared = _text.table(title, _planning.comparison_rows(result))
    parts = [
        _text.block("What to do", result.verdict if details else _planning.decision(result)),
        _text.block(compared, _planning.comparison_notes(result)),
    ]
    if result.current:
        parts.reverse()
    checked = _text.block("Replay against the log", [_planning.against_log(result)])
    parts.insert(0 if _planning.differs(result.as_logged, result.target) else 2, checked)
    risks = _planning.main_risks(result)
    hints = ["Add --details for every candidate and assumption."] * (not details)
    hints += ["Add --out FOLDER for the YAML and a report."] * (not written)
    return _text.sections(
        *parts,
        _text.block("Main risk", risks) if risks else "",
        _details(result) if details else "",
        "\n".join([result.trace.headline] * (not details) + [" ".join(hints)]).rstrip(),
    )


def _details(result: "Plan") -> str:
    table = _text.table("On the held-out part", _planning.candidate_rows(result))
    return _text.sections(
        _text.block(result.trace.headline, _planning.problem(result)),
        _text.block(table, _planning.table_notes(result)),
        _text.table("Settings", _planning.settings(result)),
        _text.block("What was assumed", result.notes),
    ).rstrip()
