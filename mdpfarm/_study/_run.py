"""`run` and `load`."""

import contextlib
import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mdpfarm._study._commands import FUNCTION, solution_of
from mdpfarm._study._figure_specs import FigureSpec, default_specs, is_number
from mdpfarm._study._file import Study, read_study
from mdpfarm._study._results import Results, as_csv, results_from
from mdpfarm._study._store import FILE_NAME, Store
from mdpfarm._study._workers import outcomes
from mdpfarm._support import (
    BackupWarning,
    CutOffWarning,
    InputError,
    PathLike,
    collecting_unused,
    figure_format,
    whole,
    write_files,
)


def run(
    study: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    figure_formats: Sequence[str] = ("png",),
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Run one command on every combination of some options, and collect the results in a table.

    Each combination is a point. A point that fails doesn't raise: see `Results.failed`.

    - `study`: the path of a study file, or a mapping with the same keys. In a mapping, `model` may
      be a class, `families` and `checks` may hold the objects themselves, and `function` may be any
      function from the options to a dict of columns.
    - `out`: a folder. Each point is stored there as it finishes, and only the missing ones are
      computed, with those whose code has changed. Then results.csv, the figures and report.html are
      written. One that you have edited, or put there yourself, is renamed, as to results.csv.bak,
      with a warning.
    - `workers`: the number of local processes, by default one for each core.
    - `scheduler`: the address of a Dask scheduler, to use in their place.
    - `fresh`: whether to compute the stored points again.
    - `figure_formats`: any of "png", "svg", "pdf", "eps", "pgf" and "tiff".
    - `progress`: a function that is called with the numbers of points done and in all.

    >>> from mdpfarm import study
    >>> options = {"servers": 4, "arrival_rate": 1, "setup_time": 5, "beta": [0.5, 5]}
    >>> results = study.run({"command": "solve", "options": options}, workers=1)
    >>> results.to_frame()[["beta", "mean_response_time", "mean_power"]].round(2)
       beta  mean_response_time  mean_power
    0   0.5                1.21        1.72
    1   5.0                2.41        1.33
    """
    checked, folder = read_study(study), None if out is None else Path(out)
    workers = None if workers is None else whole("workers", workers, least=1)
    if workers and scheduler:
        raise InputError("workers and a scheduler are both given. Keep one.")
    figure_formats = list(map(figure_format, figure_formats))
    if folder:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder} can't be made ({error.strerror}). Use another.") from None

    layout = {
        "title": checked.title,
        "command": checked.command,
        "swept": checked.swept,
        "points": [(point.key, point.labels) for point in checked.points],
        **({"code": checked.code} if checked.code else {}),
    }
    with contextlib.closing(Store(folder)) as store:
        if folder:
            _keep_earlier(store, checked, folder)
        store.set_layout(layout)
        distinct = {point.key: point for point in checked.points}
        stored = set() if fresh else store.solved()
        missing = [point for key, point in distinct.items() if key not in stored]
        done, tell = len(distinct) - len(missing), progress or (lambda *_: None)
        tell(done, len(distinct))
        with contextlib.closing(outcomes(checked.command, missing, workers, scheduler)) as batches:
            for batch in batches:
                store.add(batch)
                done += len(batch)
                tell(done, len(distinct))
        results = results_from(store, layout, len(missing))
    if folder:
        write_files(folder, {"results.csv": as_csv(results)}, _warn)  # Drawing can fail.
        write_files(folder, _figures_and_report(checked, results, figure_formats), _warn)
    return results


def load(out: PathLike) -> Results:
    """The results of the latest study that was run in the folder `out`, finished or not."""
    if not (Path(out) / FILE_NAME).is_file():
        raise InputError(f"{Path(out) / FILE_NAME} doesn't exist. Give a study's --out folder.")
    with contextlib.closing(Store(Path(out))) as store:
        if (layout := store.layout()) is None:
            raise InputError(
                f"{Path(out) / FILE_NAME} holds no study yet. Run one with this --out."
            )
        return results_from(store, layout, 0)


def _keep_earlier(store: Store, study: Study, folder: Path) -> None:
    """If code that made the folder's latest rows has changed, say so, and write those rows out."""
    before, now = store.layout() or {}, study.code or {}
    changed = [
        key for key, old in before.get("code", {}).items() if set(old) - set(now.get(key, old))
    ]
    if changed and (earlier := results_from(store, before, 0)).failed < earlier.points:
        table = as_csv(earlier)
        name = f"results-{hashlib.sha256(table.encode()).hexdigest()[:8]}.csv"
        write_files(folder, {name: table}, _warn)
        message = (
            f"the code of the study's {' and '.join(changed)} has changed, so the points that use "
            f"it get new rows. The earlier ones are in {folder / name}, and stay in the store."
        )
        warnings.warn(message, BackupWarning, stacklevel=3)


def _warn(message: str) -> None:
    warnings.warn(message, BackupWarning, stacklevel=4)  # At the line that called `run`.


def _default_figures(results: Results) -> list[FigureSpec]:
    """A function may have no cost, so its first number is drawn."""
    specs = default_specs(results)
    if results.command != FUNCTION or "cost" in results.columns:
        return specs
    numeric = [name for name in results._main() if any(map(is_number, results.columns[name]))]
    return [dataclasses.replace(one, name="results", y=(y,)) for one in specs for y in numeric[:1]]


def _figures_and_report(
    study: Study, results: Results, formats: Sequence[str]
) -> dict[str, str | bytes]:
    from mdpfarm._plot import figure_files, narrow, rendered  # Matplotlib is slow to load.
    from mdpfarm._study._figures import draw
    from mdpfarm._study._report import report

    files: dict[str, str | bytes] = {}
    pictures: dict[FigureSpec, tuple[bytes, bytes] | None] = {}
    for spec in study.figures or _default_figures(results):
        with warnings.catch_warnings(action="ignore", category=CutOffWarning), collecting_unused():
            figure = draw(spec, results, lambda row: solution_of(study.points[row].options))
        pictures[spec] = None
        if figure:
            for kind in formats:
                files |= figure_files(figure, f"{spec.name}.{kind}", spec.dpi)
            plain = None if spec.dpi else files.get(f"{spec.name}.png")
            pictures[spec] = (
                plain if isinstance(plain, bytes) else rendered(figure, "png"),
                narrow(figure),
            )
    return files | {"report.html": report(study, results, pictures)}
