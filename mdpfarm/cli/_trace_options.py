"""The options that say how to read a trace."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mdpfarm import _traces
from mdpfarm.cli._options import real_option, time_option, whole_option, with_options

if TYPE_CHECKING:
    from mdpfarm._traces import Trace

TracePath = Annotated[
    list[Path],
    typer.Argument(
        metavar="TRACE...", help="A log, or its rotated files; plain, compressed or in an archive."
    ),
]
ServiceTime = Annotated[
    float | None, time_option("TIME", "Mean service time, if no column has the times.")
]
Slots = Annotated[int, whole_option("M", "Requests that a server serves at once.")]

_WORDS = {
    "service_column": ("NAME", "The column with each request's duration, end or size."),
    "server_column": ("NAME", "The column that names the replica, to take waiting out."),
    "time_column": ("NAME", "The column of arrival times, by name or number."),
    "time_unit": ("UNIT", "Of times that are numbers: s, ms, us, ns, min, h or d."),
    "date_order": ("ORDER", "day-first or month-first."),
    "time_zone": ("ZONE", "Of times that have none, as in UTC or Europe/Helsinki."),
    "decimal": ("MARK", "The decimal mark: point or comma."),
    "count_column": ("NAME", "The column that counts requests; A,B to add several; or none."),
    "count_kind": ("KIND", "What that column holds: interval, cumulative or rate."),
}
_READING: dict[str, Any] = {
    **{
        key: Annotated[
            str | None, typer.Option(f"--{key.replace('_', '-')}", metavar=name, help=text)
        ]
        for key, (name, text) in _WORDS.items()
    },
    "service_scale": Annotated[
        float | None,
        time_option("TIME", "The time that each unit of the service column stands for."),
    ],
    "logged_servers": Annotated[
        int | None, whole_option("N", "The replicas that wrote the log, to take waiting out.")
    ],
    "interval": Annotated[float | None, time_option("TIME", "The length of a counted interval.")],
    "since": Annotated[
        str | None,
        typer.Option("--from", metavar="WHEN", help="Start at this time, or an offset such as 2d."),
    ],
    "until": Annotated[
        str | None, typer.Option("--until", metavar="WHEN", help="Stop before this time or offset.")
    ],
    "where": Annotated[
        list[str] | None,
        typer.Option("--where", metavar="COLUMN=VALUE", help="Keep only such rows. Repeatable."),
    ],
    "load_scale": Annotated[float | None, real_option("X", "The same traffic, X times as heavy.")],
    "skip_bad_rows": Annotated[
        bool | None, typer.Option("--skip-bad-rows", help="Leave out rows that can't be read.")
    ],
}

Reader = Callable[[list[Path]], "Trace"]


def reads_trace(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` these options in place of its first parameter, a `Reader`."""

    def reader(given: dict[str, Any]) -> Reader:
        def read(paths: list[Path]) -> "Trace":
            return _traces.read(paths, **given)

        return read

    return with_options(command, _READING, reader)
