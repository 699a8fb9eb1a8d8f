"""The layout of the help: options in groups, whole summaries, and examples that can be pasted.

It is plain text, the same in a terminal and in a pipe. Typer's own groups need Rich.
"""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup

from mdpfarm._support import InputError, warn_unused

# What the help says beyond each option's own line: groups, examples and the forms of values.


class Page(NamedTuple):
    """`examples` maps a purpose to a command, and `groups` a title to the names of its options."""

    examples: dict[str, str]
    groups: dict[str, str]


COMMANDS = {
    "If you run a service and have a latency target": "size plan fit generate",
    "To find and judge policies in the exact model": "solve compare evaluate frontier",
    "To simulate, run many cases, or use other tools": "simulate dispatch study export",
}
VALUES = {
    "TIME": "A time such as 500ms, 90s, 2m, 1.5h or 1d, which is turned into seconds. A bare "
    "number is left as it is, so it means seconds if you also use units or a log.",
    "RATE": "A rate such as 40/s, 600/min or 5/h, which is turned into a number per second. A "
    "bare number is left as it is.",
    "POLICY": "A policy file, or a family and its parameters, such as always-on, "
    "static:servers=58, bulk:static=58,k=3 or delayed-off:delay=2m.",
    "DIST": "A distribution of times, such as exponential, deterministic or lognormal:cv=2.",
}

SIZE_EXAMPLE = (
    "mdpfarm size --arrival-rate 40/s --service-time 500ms --setup-time 2m --target p95=2s "
    "--price 0.10"
)
_SMALL = "--servers 10 --arrival-rate 5/s --service-time 1s --setup-time 10s"
_SIZE = {"How many servers keep 95% of requests under 2 seconds, and at what cost?": SIZE_EXAMPLE}
_COMPARE = {
    "How much do simple policies lose against the best one?": f"mdpfarm compare {_SMALL} --beta 0.2"
}
FIRST_EXAMPLES = _SIZE | _COMPARE

_FARM = {
    "The farm": "servers arrival_rate service_time service_rate setup_time setup_rate farm_file"
}
_MODEL = {"A model in place of the farm": "model settings cut_offs discount_rate"}
_POWER = "idle_power busy_power setup_power sleep_power"
_COST = {"The cost": f"beta switch_cost {_POWER}"}
_RICHER = {
    "Richer farms": "slots max_starting cancel sleep_wake_rate burst_ratio burst_time calm_time",
    "Constant setups and daily load": "setup tick load_curve load_step",
}
_LOG = {
    "If the durations include waiting": "logged_servers server_column",
    "Using a part of the log": "since until where load_scale",
    "Reading the log (inferred where the file is clear)": "time_column time_unit date_order "
    "time_zone decimal service_column service_scale count_column count_kind interval skip_bad_rows",
}
_OUTPUT = {"Output": "out format force figure_format overlay json help"}

PAGES = {
    "size": Page(
        _SIZE
        | {
            "A day with four levels of load, and the files for Kubernetes:": "mdpfarm size "
            "--load-curve 2/s,8/s,12/s,5/s --load-step 6h --service-time 500ms --setup-time 2m "
            "--target p95=2s --out sized"
        },
        {
            "The load": "arrival_rate load_curve load_step",
            "The service": "service_time setup_time slots slowdown service routing proxies",
            "The goal": "target price headroom max_servers",
            "The run": "name seed",
            **_OUTPUT,
        },
    ),
    "plan": Page(
        {
            "Which autoscaler keeps 95% of a log's requests under 4 seconds at the least cost?": (
                "mdpfarm plan requests.csv --service-column service_s --servers 20 "
                "--setup-time 1m --target p95=4s --out plan"
            )
        },
        {
            "The service": "trace servers setup_time slots service_time service setup routing "
            "proxies slowdown metric_delay",
            "The goal": "target price margin current min_servers only",
            "Tuning": "tune_share trials workers seed details",
            "Names in the YAML": "name in_flight_metric arrivals_metric",
            **_LOG,
            **_OUTPUT,
        },
    ),
    "fit": Page(
        {
            "Describe a log's traffic:": "mdpfarm fit requests.csv --service-column service_s",
            "Write a farm file from it, for solve and compare:": "mdpfarm fit requests.csv "
            "--service-column service_s --servers 20 --setup-time 1m --out fitted",
        },
        {
            "The log and its farm": "trace service_time servers setup_time slots routing",
            "A load curve": "cycle load_step",
            **_LOG,
            **_OUTPUT,
        },
    ),
    "generate": Page(
        {
            "Write two hours of requests:": "mdpfarm generate --duration 2h --arrival-rate 300/min "
            "--service-time 800ms --out requests.csv"
        },
        {"The traffic": "duration arrival_rate arrivals service_time service seed", **_OUTPUT},
    ),
    "solve": Page(
        {
            "Find the best policy, and save it with its map:": f"mdpfarm solve {_SMALL} --beta 0.2 "
            "--out best",
            "The same, when every setup takes exactly as long:": f"mdpfarm solve {_SMALL} "
            "--beta 0.2 --setup deterministic",
            "A ready-made model, whose jobs give up after waiting about a minute:": "mdpfarm solve "
            "--model impatient --servers 10 --arrival-rate 5/s --setup-time 10s --beta 0.2 "
            "--set patience=1m --set penalty=30",
        },
        _FARM
        | _COST
        | _RICHER
        | _MODEL
        | {"The solver": "method max_jobs tolerance max_iterations"}
        | _OUTPUT,
    ),
    "compare": Page(
        _COMPARE
        | {
            "Rank a policy of your own with them:": f"mdpfarm compare {_SMALL} --beta 0.2 "
            "--policy delayed-off:delay=2m"
        },
        _FARM | _COST | {"The policies": "policy families wake_rate"} | _RICHER | _MODEL | _OUTPUT,
    ),
    "evaluate": Page(
        {
            "What if a server turns off after about 2 idle minutes?": f"mdpfarm evaluate {_SMALL} "
            "--policy delayed-off:delay=2m --percentiles 95"
        },
        {"The policy, and what to measure": "policy families variance percentiles check_theorems"}
        | _FARM
        | _COST
        | _RICHER
        | _MODEL
        | _OUTPUT,
    ),
    "frontier": Page(
        {
            "What is the least power that keeps the mean response time under 1.3 seconds?": (
                f"mdpfarm frontier {_SMALL} --max-response-time 1.3s"
            )
        },
        _FARM
        | {
            "The goal": "max_response_time percentile cost",
            "The search": "max_beta tolerance families wake_rate",
            "Power": _POWER,
            "Richer farms": "slots max_starting",
            "Not supported here (use solve at several betas)": " ".join(_RICHER.values()),
        }
        | _OUTPUT,
    ),
    "simulate": Page(
        {
            "Compare two policies on the same jobs, with constant setups:": (
                f"mdpfarm simulate {_SMALL} --setup deterministic --policy static:servers=7 "
                "--policy hpa:down-window=5m --jobs 1e5"
            )
        },
        {"The policies": "policy families routing proxies slowdown metric_delay"}
        | _FARM
        | {
            "The distributions of times": "arrivals service setup idle_wait",
            "The run": "jobs warm_up precision seed workers variance percentiles",
        }
        | _COST
        | _RICHER
        | _MODEL
        | _OUTPUT,
    ),
    "dispatch": Page(
        {
            "Send each job to the shorter of two queues, one of which has a setup delay:": (
                "mdpfarm dispatch --load 0.5 --setup-delays 0,2s --discipline fcfs --dispatcher jsq"
            )
        },
        {
            "The jobs": "arrival_rate load service",
            "The servers": "setup_delays discipline servers speeds running_costs switch_off "
            "setup_shape",
            "The dispatcher": "dispatcher base power_weight",
            "The run": "jobs precision seed variance percentiles",
            **_OUTPUT,
        },
    ),
    "study": Page(
        {
            "Run the example that comes with the source:": "mdpfarm study studies/example.toml "
            "--out results"
        },
        {"The study": "file workers scheduler fresh", **_OUTPUT},
    ),
    "export": Page(
        {
            "Write a small farm's model for Storm:": f"mdpfarm export {_SMALL} --max-jobs 50 "
            "--out farm.drn"
        },
        _FARM | {"The cut-off": "max_jobs"} | _COST | _RICHER | _MODEL | _OUTPUT,
    ),
}


# The layout of the help: options in groups, whole summaries, and examples that can be pasted.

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
_USE_SIZE = f"use mdpfarm size, as in\n  {SIZE_EXAMPLE}"

Row = tuple[str, str]


class Command(TyperCommand):
    """A command whose help is laid out by its page in `_help`."""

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
        page, rows = PAGES[str(self.name)], _rows(self, ctx)
        _write_examples(formatter, page.examples)
        for title, names in page.groups.items():
            _write_rows(
                formatter, title, [rows.pop(name) for name in names.split() if name in rows]
            )
        _write_rows(formatter, "Other options", rows.values())
        kinds = {one.metavar for one in self.params}
        notes = [row for row in VALUES.items() if row[0] in kinds]
        _write_rows(formatter, "How values are written", notes, column=10)


class Commands(TyperGroup):
    """The list of commands, by what their user has in hand."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for title, names in COMMANDS.items():
            rows = [(name, self.commands[name].help or "") for name in names.split()]
            _write_rows(formatter, title, rows, column=12)
        _write_examples(formatter, FIRST_EXAMPLES)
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
