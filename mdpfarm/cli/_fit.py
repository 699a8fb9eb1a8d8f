"""`mdpfarm fit`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from mdpfarm import _plot, _traces
from mdpfarm._model import FILE_VERSION, checked_key, fitting_setup_time
from mdpfarm._support import toml_document
from mdpfarm.cli import _output, _text, _work
from mdpfarm.cli._options import (
    FigureFormats,
    Json,
    Out,
    time_option,
    whole_option,
)
from mdpfarm.cli._trace_options import Reader, ServiceTime, Slots, TracePath, reads_trace

if TYPE_CHECKING:
    from mdpfarm._traces import Fit

_NEEDED = "servers", "setup_time", "service_time"
_ROUTING = "How requests reached the logged replicas, as in plan. Default: inferred."
_CYCLE = "Fit the load curve over a day, a week, or a time such as 12h."


@reads_trace
def fit(
    read: Reader,
    trace: TracePath,
    service_time: ServiceTime = None,
    servers: Annotated[
        int | None, whole_option("C", "Number of servers, for the farm file.")
    ] = None,
    setup_time: Annotated[
        float | None, time_option("TIME", "Mean setup time, for the farm file.")
    ] = None,
    slots: Slots = 1,
    routing: Annotated[str | None, typer.Option(metavar="HOW", help=_ROUTING)] = None,
    cycle: Annotated[str | None, typer.Option(metavar="day|week", help=_CYCLE)] = None,
    load_step: Annotated[
        float | None, time_option("TIME", "The length of each step of that curve. Default: 3600.")
    ] = None,
    out: Out = None,
    figure_format: FigureFormats = "png",
    json: Json = False,
) -> None:
    """Describe a request log's traffic, and write the farm file that models it."""
    formats = _output.figure_formats(figure_format)
    _output.check_folder(out)
    options = {"servers": servers, "setup_time": setup_time, "slots": None if slots == 1 else slots}
    given = {key: checked_key(key, value) for key, value in options.items() if value is not None}

    def work() -> tuple[str, _output.Files, list[str]]:
        found = _traces.fit(
            read(trace),
            service_time=service_time,
            cycle=cycle,
            load_step=load_step,
            slots=slots,
            routing=routing,
        )
        doubts = [*found.warnings, *_round_setup_time(given, found)]
        keys = _traces.farm_keys(found, given)
        missing = [f"--{key.replace('_', '-')}" for key in _NEEDED if key not in keys]
        if servers and found.service_time:  # Refuse too few servers now.
            found.farm(**{"setup_time": found.load_step or 1.0} | given)
        if out and missing:
            doubts.append(f"farm.toml needs {', '.join(missing)}, here or where it is used.")
        data, files = _output.as_json(found.to_dict() | {"warnings": doubts}), _output.Files()
        if out:
            files = {"farm.toml": toml_document("farm", FILE_VERSION, keys), "fit.json": data}
            files |= _output.figure_files("fit", formats, lambda: _plot.burstiness(found))
        return data if json else _summary(found), files, doubts

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts)


def _round_setup_time(given: dict[str, Any], found: "Fit") -> list[str]:
    """Make the cycle a whole number of setups, so that a tick fits both. Returns the warning."""
    if not (found.load_curve and found.load_step and (setup := given.get("setup_time"))):
        return []
    fitting = fitting_setup_time(setup, len(found.load_curve) * found.load_step)
    if abs(fitting / setup - 1) < 1e-12:
        return []
    given["setup_time"] = fitting
    return [f"the farm's setup time is {fitting:.6g} s, not {setup:g} s, to divide the cycle."]


def _summary(found: "Fit") -> str:
    rows = [("Arrival rate", f"{found.arrival_rate:.6g} a second")]
    if found.interarrival_scv is not None:
        rows.append(("Gaps", f"SCV {found.interarrival_scv:.3g}, where Poisson has 1"))
    service = "not in the trace; give --service-column or --service-time"
    if found.service_time is not None:
        service = f"mean {found.service_time:.4g} s"
        service += "" if found.service_scv is None else f", SCV {found.service_scv:.3g}"
        service += "".join(
            f", p{p:g} {at:.4g} s" for p, at in (found.service_percentiles or {}).items()
        )
    rows.append(("Service time", service))
    if curve := found.load_curve:
        steps = f"{len(curve):,} steps of {found.load_step:g} s from {found.load_origin}"
        rows.append(("Load curve", f"{min(curve):.4g} to {max(curve):.4g} a second, in {steps}"))
    scales = [("Window", "Windows", "Measured", "Poisson's range", "Fitted")]
    scales += [
        (
            f"{one.seconds:,g} s",
            f"{one.windows:,}",
            f"{one.dispersion:,.2f}",
            "{:.2f} to {:.2f}".format(*one.poisson_range),
            f"{one.model:,.2f}",
        )
        for one in found.burstiness
    ]
    verdict = [found.verdict]
    if found.load_curve:
        verdict.append("The farm has Poisson arrivals that follow the curve, and constant setups.")
    elif phases := found.phases:
        (calm, burst), (up, down) = phases.rates, (phases.generator[0][1], phases.generator[1][0])
        verdict.append(
            f"Two phases: {calm:.3g} requests a second for {1 / up:,.4g} s on average, then "
            f"{burst:.3g} for {1 / down:,.4g} s."
        )
    return _text.sections(
        found.trace.headline,
        _text.block("Verdict", verdict),
        _text.table("Traffic", rows),
        _text.table("Burstiness: the counts' variance over their mean", scales) * (len(scales) > 1),
        _text.block(
            "How it was read", [f"The file is read as {found.trace.format}.", *found.trace.notes]
        ),
    )
