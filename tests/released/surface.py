"""Everything that a program can rely on: names, arguments, flags and JSON keys.

Run this file at a release to record its surface: python tests/released/surface.py NAME.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import mdpfarm
from mdpfarm.cli import main

FARM = "--servers 3 --arrival-rate 1 --setup-rate 0.5"
MODEL = f"--model plain {FARM} --set beta=1"
BURSTS = "--burst-ratio 2 --burst-time 2 --calm-time 5"
MORE = "--variance --percentiles 95"
STUDY = Path(__file__).parents[1] / "formats/study-v1/study.toml"
# Run in this order, in one folder.
RUNS = {
    "solve": f"solve {FARM} --beta 20",
    "solve, cut off": f"solve {FARM} --max-jobs 5",
    "solve, asleep": f"solve {FARM} --sleep-wake-rate 2 --slots 2 --max-starting 2",
    "solve, on a clock": "solve --servers 3 --arrival-rate 1 --setup-time 2 --setup deterministic",
    "solve, a model": f"solve {MODEL}",
    "evaluate, a model": f"evaluate {MODEL} --policy static:servers=2",
    "compare, a model": f"compare {MODEL}",
    "simulate, a model": f"simulate {MODEL} --policy optimal --jobs 30000",
    "evaluate": f"evaluate {FARM} --policy setup --check-theorems {MORE}",
    "compare": f"compare {FARM} --wake-rate 2",
    "compare, bursts": f"compare --servers 2 --arrival-rate 0.3 --setup-rate 1 {BURSTS}",
    "frontier": f"frontier {FARM} --max-response-time 1.5 --max-beta 2",
    "simulate": f"simulate {FARM} --policy setup --policy always-on --jobs 3000 {MORE}",
    "dispatch": "dispatch --load 0.5 --setup-delays 0,1 --discipline lcfs --dispatcher fpi "
    f"--jobs 3000 --switch-off best {MORE}",
    "study": f"study {STUDY} --out study --workers 1",
    "export": f"export {FARM} --max-jobs 4 --out farm.drn",
    "generate": "generate --out log.csv --duration 900 "
    "--arrivals markov-modulated:low=0.5,high=3,low-time=40,high-time=20",
    "fit": "fit log.csv --service-column service_s",
    "plan": "plan log.csv --service-column service_s --servers 6 --setup-time 5 --target p95=9 "
    "--trials 2 --price 1",
    "size": "size --arrival-rate 4 --service-time 0.5 --setup-time 20 --target p95=2 --price 1",
    "size, curve": "size --load-curve 1,4 --load-step 12h --service-time 0.5 --setup-time 20 "
    "--target p95=2 --routing queue",
}


def parameters(function):
    """Each parameter's name, kind and default. A required one has the default None."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Not callable, or an exception.
        return None
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in listed
        if not one.name.startswith("_")
    ]


def names(module=mdpfarm):
    """The parameters of every public name, and of each class's public members."""
    found = {}
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        found[path] = parameters(thing)
        if inspect.ismodule(thing):
            found |= names(thing)
        elif inspect.isclass(thing):
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            inherited = dir(BaseException) if issubclass(thing, BaseException) else ()
            for member in {*dir(thing), *(field.name for field in fields)}.difference(inherited):
                if not member.startswith("_"):
                    value = getattr(thing, member, None)
                    found[f"{path}.{member}"] = parameters(value) if callable(value) else None
    return found


def flags():
    """Each command's options and arguments, and whether they are required."""
    from typer.main import get_command

    from mdpfarm.cli._app import app

    root = get_command(app)
    return {
        f"{name} {flag}": one.required
        for name, command in {"mdpfarm": root, **root.commands}.items()
        for one in command.params
        for flag in (*one.opts, *one.secondary_opts)
    }


def json_keys(line):
    """The path of every key in the command's JSON, such as "metrics.mean_jobs"."""

    def paths(value, prefix):
        if isinstance(value, list):
            for item in value:
                yield from paths(item, prefix)
        elif isinstance(value, dict):
            for key, item in value.items():
                yield prefix + key
                yield from paths(item, f"{prefix}{key}.")

    printed = io.StringIO()
    with (
        mock.patch("sys.argv", ["mdpfarm", *line.split(), "--json"]),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        main()
    return sorted(set(paths(json.loads(printed.getvalue()), "")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        keys = {name: json_keys(line) for name, line in RUNS.items()}
    parts = {"names": names(), "flags": flags(), "keys": keys}
    sections = (
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
        + "\n}"
        for part, table in parts.items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
