"""Where results go: standard output, standard error and the --out folder."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mdpfarm import _catalogue, _plot, _policies, _support
from mdpfarm._model import Farm
from mdpfarm._support import (
    InputError,
    is_input,
    recorded_hashes,
    report,
    require_no_input,
    write_files,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdpfarm._optimum import Solution
    from mdpfarm._policies import Policy

Files = dict[str, str | bytes]

# The warnings that this command has printed so far.
WARNED: list[str] = []

# What `size` and `plan` write for putting to use. No run writes them all.
DEPLOYABLE = (
    *("static.yaml", "schedule.yaml", "hpa.yaml", "keda.yaml", "knative.yaml", "forecast.yaml"),
    *("mdp.yaml", "timetable.csv", "policy.toml"),
)


def figure_formats(text: str) -> list[str]:
    """The formats that --figure-format lists."""
    return list(map(_support.figure_format, text.split(",")))


def check_folder(folder: Path | None) -> None:
    """Refuse an --out that can't be written, before any work is done."""
    if folder is None:
        return
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        problem = "isn't writable" if nearest.is_dir() else "isn't a folder"
        raise InputError(f"--out {folder} can't be used: {nearest} {problem}. Choose another.")


def check_file(path: Path) -> None:
    """Refuse an --out file that can't be written, before any work is done."""
    check_folder(path.parent)
    require_no_input(path)
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"--out {path} exists, and isn't a plain file. Give a file's name.")


def checked_map(
    farm: Farm, folder: Path | None, figure_format: str, overlay: str | None
) -> tuple[list[str], "Policy | None"]:
    """The threshold map's formats and overlaid policy, refused now if it can't be written."""
    formats = figure_formats(figure_format)
    drawn = None if overlay is None else _catalogue.fitting_policy(farm, overlay)
    if overlay is not None and folder is None:
        raise InputError(f"--overlay {overlay} is drawn on the threshold map. Add --out DIR.")
    check_folder(folder)
    return formats, drawn


def as_json(data: Mapping[str, object]) -> str:
    """Strict JSON: one line for each top-level key. Its `warnings` gain those printed so far."""
    own = cast("Iterable[str]", data.get("warnings", ()))
    data = {**data, "warnings": list(dict.fromkeys([*WARNED, *own]))}
    lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def figure_files(name: str, formats: Iterable[str], draw: "Callable[[], Axes]") -> Files:
    """A figure's files, drawn without a display."""
    report("Drawing")
    import matplotlib

    matplotlib.use("agg")
    axes = draw()
    files: Files = {}
    for suffix in formats:
        files |= _plot.figure_files(axes, f"{name}.{suffix}")
    _plot.close(axes)
    return files


def solution_files(solution: "Solution", formats: list[str], overlay: "Policy | None") -> Files:
    """The files of `solve --out`."""
    files: Files = {
        "policy.toml": _policies.policy_document(solution.policy),
        "solution.json": as_json(solution.to_dict()),
        **figure_files(
            "threshold-map", formats, lambda: _plot.threshold_map(solution, overlay=overlay)
        ),
    }
    if solution.farm.load_curve:
        files |= figure_files("day", formats, lambda: _plot.day(solution))
    return files


def warn(warning: object) -> None:
    """Print a warning, once."""
    if (text := str(warning)) not in WARNED:
        WARNED.append(text)
        print(f"warning: {text}", file=sys.stderr)


def deliver(
    text: str,
    folder: Path | None = None,
    files: Files | None = None,
    warnings: Iterable[str] = (),
    *,
    stale: Iterable[str] = (),
) -> None:
    """Print the result, then write the files: if writing fails, the result isn't lost.

    `stale` names the files that could pass for this run's, if an earlier run left them.
    """
    sys.stdout.write(text)
    sys.stdout.flush()
    for warning in warnings:
        warn(warning)
    if folder is None or not files:
        return
    write_files(folder, files, warn)
    print(f"Wrote {', '.join(files)} in {folder}", file=sys.stderr)
    earlier = recorded_hashes(folder).keys() - files.keys()
    if left := [name for name in stale if name in earlier and not is_input(folder / name)]:
        warn(
            f"{folder} still holds {', '.join(left)} from an earlier run. "
            f"Don't use {'them' if left[1:] else 'it'} with this result."
        )
