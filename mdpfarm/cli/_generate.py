"""`mdpfarm generate`."""

from pathlib import Path
from typing import Annotated

import typer

from mdpfarm import _traces
from mdpfarm._support import write_files
from mdpfarm.cli import _output, _work
from mdpfarm.cli._options import (
    Force,
    Json,
    Seed,
    law_option,
    rate_option,
    time_option,
)

_ARRIVALS = "poisson, a DIST of the gaps, or markov-modulated:low=R,high=R,low-time=T,high-time=T."


def generate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    duration: Annotated[float, time_option("TIME", "The trace's length.")] = 3600.0,
    arrival_rate: Annotated[float | None, rate_option("RATE", "The rate of requests.")] = None,
    arrivals: Annotated[str | None, typer.Option(metavar="PROCESS", help=_ARRIVALS)] = None,
    service_time: Annotated[float, time_option("TIME", "Mean service time.")] = 1.0,
    service: Annotated[
        str | None, law_option("--service", "Law of service times. Default: exponential.")
    ] = None,
    seed: Seed = 0,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a synthetic request log, to try fit and plan on."""
    _output.check_file(out)
    trace = _work.run(
        lambda: _traces.synthetic(
            duration=duration,
            arrival_rate=arrival_rate,
            arrivals=arrivals,
            service_time=service_time,
            service=service,
            seed=seed,
        )
    )
    write_files(out.parent, {out.name: _traces.csv_of(trace)}, _output.warn, backups=not force)
    data = {"file": str(out), "arrivals": len(trace), "duration": trace.duration, "synthetic": True}
    summary = f"Wrote {len(trace):,} synthetic requests to {out}. Service times are in service_s.\n"
    _output.deliver(_output.as_json(data) if json else summary)
