"""`mdpfarm study`."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from mdpfarm import _study
from mdpfarm._support import BackupWarning, listening
from mdpfarm.cli import _output, _text
from mdpfarm.cli._exit import fail
from mdpfarm.cli._options import FigureFormats, Json, whole_option

_LOG_SECONDS = 10
_MOST_WARNINGS = 5  # The table has them all.


def study(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The study file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Store and write the results here.")],
    workers: Annotated[int | None, whole_option("N", "Processes. Default: all cores.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Compute stored points again.")] = False,
    figure_format: FigureFormats = "png",
    json: Json = False,
) -> None:
    """Run a command over a grid of options. The same command resumes a study that was stopped."""
    formats = _output.figure_formats(figure_format)
    _output.check_folder(out)
    try:
        with (
            (_bar if sys.stderr.isatty() else _log)() as progress,
            warnings.catch_warnings(action="always", category=BackupWarning),
        ):
            warnings.showwarning = lambda message, *_, **__: _output.warn(message)
            results = _study.run(
                file,
                out=out,
                workers=workers,
                scheduler=scheduler,
                fresh=fresh,
                figure_formats=formats,
                progress=progress,
            )
    except KeyboardInterrupt:
        print("Interrupted. Finished points are stored; the same command resumes.", file=sys.stderr)
        raise SystemExit(130) from None
    except _study.StorageError as error:
        fail(1, error)

    counts = f"{_text.counted(results.points, 'point')}, {results.computed:,} computed in this run"
    for text in [*filter(None, dict.fromkeys(results.columns.get("warnings", ())))][
        :_MOST_WARNINGS
    ]:
        _output.warn(f"at some points: {text}")
    summary = _text.sections(
        f"{results.title}\n{counts}",
        _text.block("Findings", results._findings()),
    )
    _output.deliver(_output.as_json(results.to_dict()) if json else summary)
    print(f"Wrote results.csv, report.html and the figures in {out}", file=sys.stderr)
    if results.failed:
        fail(1, f"{_text.counted(results.failed, 'point')} failed. The column 'error' says why.")


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Points", total=None)
        with _while_reading(
            lambda text: bar.update(task, description=text),
            lambda done, total: bar.update(task, description="Points", completed=done, total=total),
        ) as progress:
            yield progress


@contextlib.contextmanager
def _log() -> Iterator[Callable[[int, int], None]]:
    due = time.monotonic() + _LOG_SECONDS / 4

    def say(text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            print(text, file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS

    with _while_reading(say, lambda done, total: say(f"{done:,} of {total:,} points")) as progress:
        yield progress


@contextlib.contextmanager
def _while_reading(
    say: Callable[[str], None], count: Callable[[int, int], None]
) -> Iterator[Callable[[int, int], None]]:
    """Pass reports to `say` until the first count: later ones come from single points."""
    with contextlib.ExitStack() as reading:
        reading.enter_context(listening(say))

        def progress(done: int, total: int) -> None:
            reading.close()
            count(done, total)

        yield progress
