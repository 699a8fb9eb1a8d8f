"""`export`: a farm's cut-off MDP as a file for another tool."""

from pathlib import Path

from mdpfarm._engines._clocked_mdp import clocked_model
from mdpfarm._engines._richer import EXPORT_FORMATS, npz_of, uniformized_file
from mdpfarm._mdp import drn_lines
from mdpfarm._model import CLOCK, Farm, Prices, prices_for, require_clock_for_curve, unused_keys
from mdpfarm._support import (
    InputError,
    PathLike,
    named,
    report,
    warn_unused,
    whole,
    write_atomically,
)

# The formats for a farm on a clock, and the bytes that each needs for a transition.
_ON_A_CLOCK = {"drn": 110, "npz": 50}


def export(
    farm: Farm,
    path: PathLike,
    *,
    max_jobs: int,
    format: str | None = None,
    beta: float | None = None,
    switch_cost: float = 0.0,
) -> None:
    """Write the farm's MDP, cut off at `max_jobs`, for another tool.

    `format` is "drn" (Storm), "prism", "npz" (SciPy) or "graphml"; by default the path's suffix.
    A farm with a tick takes "drn" and "npz".
    """
    kind = Path(path).suffix.lstrip(".") if format is None else format
    write_atomically(path, exported(farm, kind, max_jobs, beta, switch_cost))


def exported(
    farm: Farm, kind: str, max_jobs: int, beta: float | None, switch_cost: float
) -> str | bytes:
    """The content of the file."""
    prices, last = prices_for(farm, beta, switch_cost), whole("max jobs", max_jobs, least=1)
    kind = named("format", kind, {name: name for name in EXPORT_FORMATS})
    require_clock_for_curve(farm)
    warn_unused(*unused_keys(farm))
    return (uniformized_file if farm.tick is None else _clocked_file)(farm, prices, last, kind)


def _clocked_file(farm: Farm, prices: Prices, last: int, kind: str) -> str | bytes:
    if kind not in _ON_A_CLOCK:
        raise InputError(f"format {kind} doesn't support {CLOCK}. Use drn or npz.")
    model = clocked_model(farm, prices, last)
    (mdp, actions), names = model.listed(_ON_A_CLOCK[kind]), model.action_names()
    report(f"Writing {mdp.size:,} states")
    if kind == "npz":
        return npz_of(mdp, mdp.costs, actions, names, model.variables())
    title = "// A server farm on a clock, one tick a step. Its optimal cost is Rmin=? [LRA].\n"
    return "".join([title, *drn_lines(mdp, mdp.costs, [names[one] for one in actions.tolist()])])
