"""`mdpfarm size`."""

from typing import TYPE_CHECKING, Annotated

import typer

from mdpfarm import _planning, _sizing
from mdpfarm.cli import _output, _text, _work
from mdpfarm.cli._options import (
    Json,
    Out,
    Proxies,
    Routing,
    Seed,
    Slowdown,
    law_option,
    rate_option,
    real_option,
    time_option,
    whole_option,
)
from mdpfarm.cli._trace_options import Slots

if TYPE_CHECKING:
    from mdpfarm._sizing import Sizing

_TARGET = "The limit on response times, as in p95=2s or mean=800ms, or on waits: wait:p80=20s."
_CURVE = "Arrival rates that repeat, as in 10,40,25. A daily curve starts at 00:00 UTC."
_SERVICE = "Law of service times, as in lognormal:cv=0.5. Default: exponential."
_SETUP = "How long a cold start takes. Only a load curve needs it."
_HEADROOM = "The target must hold with this share more requests."
_MOST_ROWS = 50


def size(
    *,
    arrival_rate: Annotated[float | None, rate_option("RATE", "Requests, as in 40/s.")] = None,
    load_curve: Annotated[str | None, typer.Option(metavar="LIST|FILE", help=_CURVE)] = None,
    load_step: Annotated[float | None, time_option("TIME", "How long each rate lasts.")] = None,
    service_time: Annotated[float | None, time_option("TIME", "Mean time of a request.")] = None,
    setup_time: Annotated[float | None, time_option("TIME", _SETUP)] = None,
    target: Annotated[str, typer.Option(metavar="p95=TIME", help=_TARGET)],
    price: Annotated[float | None, real_option("P", "The price of a server-hour.")] = None,
    slots: Slots = 1,
    service: Annotated[str | None, law_option("--service", _SERVICE)] = None,
    routing: Routing = "least-requests",
    proxies: Proxies = 1,
    slowdown: Slowdown = 0.0,
    headroom: Annotated[float, real_option("X", _HEADROOM)] = 0.2,
    max_servers: Annotated[int | None, whole_option("C", "Fail if more are needed.")] = None,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The service's name in the YAML.")
    ] = "my-service",
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Find the servers that a latency target needs, and their cost."""
    _output.check_folder(out)

    def work() -> tuple[str, _output.Files, tuple[str, ...]]:
        if out:
            _planning.checked_name(name)
        result = _sizing.size(
            arrival_rate=arrival_rate,
            load_curve=load_curve,
            load_step=load_step,
            service_time=service_time,
            setup_time=setup_time,
            target=target,
            price=price,
            slots=slots,
            service=service,
            routing=routing,
            proxies=proxies,
            slowdown=slowdown,
            headroom=headroom,
            max_servers=max_servers,
            seed=seed,
        )
        data = _output.as_json(result.to_dict())
        files: _output.Files = {**_sizing.files_of(result, name), "size.json": data} if out else {}
        return data if json else _summary(result, written=bool(out)), files, result.warnings

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts, stale=_output.DEPLOYABLE)


def _summary(result: "Sizing", *, written: bool) -> str:
    hint = "Add --out FOLDER to write the files for Kubernetes."
    if written:
        hint = f"Apply {'schedule' if result.timetable else 'static'}.yaml."
    if written and not result.policy:
        hint = "Give timetable.csv to a scheduler of your own, or apply static.yaml."
    rows, title = _sizing.timetable_rows(result), "Timetable"
    if len(result.timetable) > _MOST_ROWS:
        title += f": the first {_MOST_ROWS} rows. --out and --json have all {len(rows) - 1:,}"
    return _text.sections(
        _text.block("What to do", [*result.verdict, hint]),
        _text.table(title, rows[: _MOST_ROWS + 1]) if result.timetable else "",
        _text.block("What was assumed", result.notes),
    )
