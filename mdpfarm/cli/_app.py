"""The commands, and the translation of errors into exit statuses."""

import warnings
from typing import Annotated, Any

import typer

from mdpfarm import _support
from mdpfarm._support import ConvergenceError, InputError, InputWarning
from mdpfarm.cli import (
    _compare,
    _dispatch,
    _evaluate,
    _export,
    _fit,
    _frontier,
    _generate,
    _output,
    _plan,
    _simulate,
    _size,
    _solve,
    _study,
)
from mdpfarm.cli._exit import fail
from mdpfarm.cli._help import Command, Commands

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    _solve.solve,
    _evaluate.evaluate,
    _compare.compare,
    _frontier.frontier,
    _simulate.simulate,
    _dispatch.dispatch,
    _study.study,
    _export.export,
    _fit.fit,
    _size.size,
    _plan.plan,
    _generate.generate,
):
    app.command(cls=Command)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mdpfarm {_support.VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """When should a server farm turn servers on and off?"""


def run() -> None:
    """Run the command that the arguments name."""
    usual = warnings.showwarning
    _output.WARNED.clear()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is InputWarning:
            _output.warn(message)
        else:
            usual(message, category, *rest, **named)

    try:
        with (
            _support.sparing_inputs(),
            warnings.catch_warnings(action="always", category=InputWarning),
        ):
            warnings.showwarning = show
            app(prog_name="mdpfarm")
    except InputError as error:
        fail(2, error)
    except ConvergenceError as error:
        fail(1, error)
    except MemoryError:
        fail(1, "this machine ran out of memory. Use a smaller problem, or a larger machine.")
