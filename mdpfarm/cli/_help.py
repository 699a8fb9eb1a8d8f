"""The layout of the help: options in groups, whole summaries, and examples that can be pasted.

It is plain text, the same in a terminal and in a pipe. Typer's own groups need Rich.
"""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

from mdpfarm._support import InputError, warn_unused
from mdpfarm.cli import _help_text

_OPTION_COLUMN = 26
_GLUE = "\N{NO-BREAK SPACE}"
# What someone with a latency target tries on the commands that weigh time against power.
_SIZING = "--target", "--price", "--headroom", "--max-servers", "--latency", "--slo", "--sla"
# Options that only shape the files that --out writes.
_FOR_FILES = {
    None: "figure_format name in_flight_metric arrivals_metric",
    "fit": "figure_format servers setup_time slots",
}
_LOAD = "--arrival-rate", "--load-curve"
_USE_SIZE = f"use mdpfarm size, as in\n  {_help_text.SIZE_EXAMPLE}"

Row = tuple[str, str]


class Command(TyperCommand):
    """A command whose help is laid out by its page in `_help_text`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own = {flag for one in self.params for flag in one.opts}
        given = [arg.partition("=")[0] for arg in args]
        if not {"-h", "--help"} & set(given):
            for flag in (flag for flag in given if flag not in own):
                if flag in _SIZING and own & {"--beta", "--max-beta"}:
                    raise InputError(
                        f"{self.name} has no {flag}: it weighs response time against power. For a "
                        f"latency target and the price of a server-hour, {_USE_SIZE}"
                    )
                if flag in _LOAD and self.name == "plan":
                    raise InputError(
                        f"plan has no {flag}: it takes the load from a request log. With no log, "
                        f"{_USE_SIZE}"
                    )
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        for name in _FOR_FILES.get(self.name, _FOR_FILES[None]).split():
            given = name in ctx.params and ctx.get_parameter_source(name).name == "COMMANDLINE"
            warn_unused((name, given and not ctx.params["out"], "no file is written without --out"))
        return super().invoke(ctx)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(one.metavar) for one in self.params if _is_argument(one))]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        page, rows = _help_text.PAGES[str(self.name)], _rows(self, ctx)
        _write_examples(formatter, page.examples)
        for title, names in page.groups.items():
            _write_rows(
                formatter, title, [rows.pop(name) for name in names.split() if name in rows]
            )
        _write_rows(formatter, "Other options", rows.values())
        kinds = {one.metavar for one in self.params}
        notes = [row for row in _help_text.VALUES.items() if row[0] in kinds]
        _write_rows(formatter, "How values are written", notes, column=10)


class Commands(TyperGroup):
    """The list of commands, by what their user has in hand."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for title, names in _help_text.COMMANDS.items():
            rows = [(name, self.commands[name].help or "") for name in names.split()]
            _write_rows(formatter, title, rows, column=12)
        _write_examples(formatter, _help_text.FIRST_EXAMPLES)
        _write_rows(formatter, "Options", _rows(self, ctx).values(), column=14)
        formatter.write("\nFor a command's options and examples, run mdpfarm COMMAND --help.\n")


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _rows(command: Any, ctx: Any) -> dict[str, Row]:
    """By each parameter's name in Python. Typer would add an argument's Python type to its own."""
    return {
        one.name: (one.metavar if _is_argument(one) else record[0], record[1])
        for one in command.get_params(ctx)
        if (record := one.get_help_record(ctx))
    }


def _write_rows(
    formatter: Any, title: str, rows: Iterable[Row], column: int = _OPTION_COLUMN
) -> None:
    """Typer's own lists break a name such as --max-jobs at its hyphens."""
    lines = []
    for name, text in rows:
        text = " ".join(text.split()).replace("efault: ", f"efault:{_GLUE}")
        wrapped = _wrapped(text, formatter.width, column)
        if wrapped and len(name) + 4 <= column:
            lines += [f"  {name}".ljust(column) + wrapped[0][column:], *wrapped[1:]]
        else:
            lines += [f"  {name}", *wrapped]
    if lines:
        formatter.write("\n".join(["", f"{title}:", *lines, ""]).replace(_GLUE, " "))


def _write_examples(formatter: Any, examples: Mapping[str, str]) -> None:
    formatter.write(f"\nExample{'s' * (len(examples) > 1)}:")
    for purpose, command in examples.items():
        # An option stays with its value, and a backslash carries the command on.
        glued = _GLUE.join(command.split()).replace(f"{_GLUE}--", " --")
        lines = " \\\n  ".join(_wrapped(glued, formatter.width - 4, 4)).replace(_GLUE, " ")
        formatter.write("\n".join(["", *_wrapped(purpose, formatter.width, 2), lines, ""]))


def _wrapped(text: str, width: int, indent: int) -> list[str]:
    margin = " " * indent
    return textwrap.wrap(
        text,
        width,
        initial_indent=margin,
        subsequent_indent=margin,
        break_on_hyphens=False,
        break_long_words=False,
    )
