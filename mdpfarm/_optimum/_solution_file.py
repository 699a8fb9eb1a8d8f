"""A model's solution as a file: a ZIP archive that holds no code and no pickle.

`solution.json` has the format's version, the results and the names. Each `.npy` array has a row for
each state. `variable-K` is the K-th variable, `move` the number of the first move or -1, and `rest`
the row in which the moves end. `control-K` is the K-th control, and `place-K` its place in the
model's list. `value` and `probability` are as in `to_frame`.
"""

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from mdpfarm._engines import REST, Grid, LongRun, Solved, Task
from mdpfarm._model import UNBOUNDED, Model
from mdpfarm._optimum._model_solution import Decisions, ModelSolution
from mdpfarm._support import (
    ConvergenceError,
    InputError,
    PathLike,
    opened_input,
    require_memory,
    require_version,
    shown,
)

_VERSION, _HEADER = 1, "solution.json"
# What the readers of ZIP, JSON and NumPy files raise, and what values of the wrong kind do.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


class Saved(Model):
    """Stands for the model of an opened solution. It knows the states, and the controls chosen."""

    def __init__(self, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        self.name, self.parameters = str(header["model"]), dict(header["parameters"])
        self._ranges = {name: range(*ends) for name, ends in header["variables"].items()}
        self._unbounded = set(header["cut_offs"])
        self._controls = {name: arrays[f"control-{k}"] for k, name in enumerate(header["controls"])}
        shape = [len(values) for values in self._ranges.values()]
        require_memory("opening it", 4 * math.prod(shape), "Use a smaller model")
        self._columns = {name: arrays[f"variable-{k}"] for k, name in enumerate(self._ranges)}
        self._rows = np.full(shape, -1, np.int32)
        self._rows[self._cells(self._columns)] = np.arange(len(arrays["move"]))

    def _cells(self, state: Mapping[str, Any]) -> tuple[Any, ...]:
        return tuple((state[name] - one.start) // one.step for name, one in self._ranges.items())

    def _row(self, s: Any) -> Any:
        try:
            return self._rows[self._cells(vars(s))]
        except IndexError:  # Past the cut-offs, which only solving it again asks for.
            self.events(s, None)

    def variables(self) -> Mapping[str, Any]:
        return {**self._ranges, **dict.fromkeys(self._unbounded, UNBOUNDED)}

    def allowed(self, s: Any) -> Any:
        return self._row(s) >= 0

    def controls(self, s: Any) -> Mapping[str, Any]:
        return {name: [values[self._row(s)]] for name, values in self._controls.items()}

    def events(self, s: Any, a: Any) -> NoReturn:
        raise InputError(
            f"a saved solution holds none of its model's code. Build {self.name}(...) again."
        )

    cost = events


def solution_archive(found: ModelSolution) -> bytes:
    """The file's content. The same solution gives the same bytes."""
    solved, policy, effect = found._solved, found._decisions, None
    with contextlib.suppress(InputError, ConvergenceError):
        effect = found.cut_off_effect
    header = {
        "format": "mdpfarm-solution",
        "version": _VERSION,
        **found._results(effect),
        "tolerance": solved.task.tolerance,
        "variables": {name: [v.start, v.stop, v.step] for name, v in solved.grid.ranges.items()},
        "trusted": policy.trusted,
        "moves": policy.move_names,
        "controls": list(policy.controls),
    }
    arrays = {"move": solved.move, "rest": solved.rest}
    arrays |= {"value": found._values, "probability": found._shares}
    variables = solved.grid.variables(np.arange(solved.grid.size))
    for kind, by_name in (
        ("variable", variables),
        ("control", policy.controls),
        ("place", policy.places),
    ):
        arrays |= {f"{kind}-{k}": values for k, values in enumerate(by_name.values())}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps(header, indent=1)
        archive.writestr(zipfile.ZipInfo(_HEADER), text, zipfile.ZIP_DEFLATED)
        for name, values in arrays.items():
            content = io.BytesIO()
            np.save(content, values.astype(str) if values.dtype == object else values, False)
            entry = zipfile.ZipInfo(f"{name}.npy")
            archive.writestr(entry, content.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def load(path: PathLike) -> ModelSolution:
    """Open a solution that `ModelSolution.save` wrote. No code runs, and the model isn't needed.

    It has the same numbers, decisions and map, and works as a policy. Its `model` has only the
    `name` and the `parameters`, so it can't be solved or simulated.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{shown(path)} is no path. Give that of a saved solution.")
    where = f"solution file {os.fspath(path)}"
    try:
        file = opened_input(path)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{where}: it can't be read ({reason}). Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            require_memory("opening it", 3 * size, "Use a smaller model")
            header = json.loads(archive.read(_HEADER))
            require_version(header, "solution", _VERSION)
            arrays = {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        return _solution(header, arrays)
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None
    except _DAMAGE as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(
            f"{where}: it is damaged, or isn't a saved solution ({reason}). Solve the model, and "
            "save it again."
        ) from None


def _solution(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> ModelSolution:
    size, moves = len(arrays["move"]), [str(name) for name in header["moves"]]
    if any(values.shape != (size,) for values in arrays.values()):
        raise ValueError("its arrays differ in length")
    for name, allowed in ("move", range(REST, len(moves))), ("rest", range(size)):
        if arrays[name].dtype.kind != "i" or not np.isin(arrays[name], allowed).all():
            raise ValueError(f"its {name!r} is out of range")
    cut_offs, trusted = (
        {name: int(header[key][name]) for name in header["cut_offs"]}
        for key in ("cut_offs", "trusted")
    )
    model = Saved(header, arrays)
    grid = Grid(model, cut_offs)
    # The file's rows need not be in the order in which this version numbers the states.
    states = grid.numbers(model._columns)
    if grid.size != size or states.min() < 0:
        raise ValueError("its states don't match its variables")
    rows = np.argsort(states)
    move, shares = arrays["move"][rows], arrays["probability"][rows].astype(float)
    if not (shares.min() >= -1e-9 and abs(shares.sum() - 1) < 1e-6):
        raise ValueError("its probabilities don't add up to 1")
    values, (low, high) = arrays["value"][rows].astype(float), map(float, header["cost_bounds"])
    means, rates = ({k: float(v) for k, v in header[key].items()} for key in ("means", "rates"))
    cost, discount = float(header["cost"]), float(header["discount_rate"] or 0)
    controls, places = (
        {name: arrays[f"{kind}-{k}"][rows] for k, name in enumerate(header["controls"])}
        for kind in ("control", "place")
    )
    name, ruled = str(header.get("policy", "optimal")), "policy" in header
    policy = Decisions(name, grid, trusted, moves, move, controls, places)
    unit, visited = discount or 1.0, np.flatnonzero(shares)
    solved = Solved(
        grid=grid,
        task=Task(str(header["method"]), float(header["tolerance"]), None, discount, ruled),
        gain=cost * unit,
        bounds=(low * unit, high * unit),
        values=values - cost * bool(discount),
        move=move,
        rest=states[arrays["rest"][rows]],
        option=np.zeros(size, np.int32),
        move_names=moves,
        long_run=LongRun(visited, shares[visited], cost * unit, rates),
        iterations=int(header["iterations"]),
    )
    found = ModelSolution(
        model=model,
        rule=policy if ruled else None,
        method=solved.task.method,
        discount_rate=discount or None,
        cost=cost,
        cost_bounds=(low, high),
        cut_offs=cut_offs,
        means=means,
        rates=rates,
        iterations=solved.iterations,
        warnings=tuple(map(str, header["warnings"])),
        _solved=solved,
        _lower_gain=None,
    )
    # What would be worked out on first use, and needs the model's code.
    vars(found).update(_decisions=policy, _values=values, _about=(model.name, model.parameters))
    if header["cut_off_effect"] is not None:
        vars(found)["cut_off_effect"] = float(header["cut_off_effect"])
    return found
