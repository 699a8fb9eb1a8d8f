"""`export`: the cut-off MDP of a farm or a declared model, as a file for another tool."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mdpfarm._engines._clocked_mdp import clocked_model
from mdpfarm._engines._declared import (
    Grid,
    Listing,
    Table,
    Task,
    checked_cut_offs,
    listing,
    require_pairs,
    solve_settled,
    variables_of,
)
from mdpfarm._engines._farm import ListedFarm
from mdpfarm._mdp import drn_lines
from mdpfarm._model import (
    CLOCK,
    Farm,
    Model,
    prices_for,
    refuse_for_farm,
    refuse_for_model,
    require_clock_for_curve,
    unused_keys,
)
from mdpfarm._support import (
    InputError,
    PathLike,
    named,
    report,
    warn_unused,
    whole,
    write_atomically,
)

# The formats, and the bytes that each needs for a state-action pair.
_FORMATS = {"drn": 1500, "prism": 20, "npz": 500, "graphml": 10_000}
# The formats for a farm on a clock, and the bytes that each needs for a transition.
_ON_A_CLOCK = {"drn": 110, "npz": 50}
_TITLE = "// {}. Its optimal cost is Rmin=? [LRA].\n"


def export(
    farm: Farm | Model,
    path: PathLike,
    *,
    max_jobs: int | None = None,
    format: str | None = None,
    beta: float | None = None,
    switch_cost: float = 0.0,
    cut_offs: Mapping[str, int] | None = None,
) -> None:
    """Write the MDP of a farm, cut off at `max_jobs`, or of a `models.Model`, for another tool.

    `format` is "drn" (Storm), "prism", "npz" (SciPy) or "graphml"; by default the path's suffix.
    A farm with a tick takes "drn" and "npz", and a model all but "prism". A model's `cut_offs` are
    as in `solve`, which chooses those that are left out.

    The file's least average cost per step is the least cost per time unit.
    """
    kind = Path(path).suffix.lstrip(".") if format is None else format
    write_atomically(path, exported(farm, kind, max_jobs, beta, switch_cost, cut_offs))


def exported(
    farm: Farm | Model,
    kind: str,
    max_jobs: int | None = None,
    beta: float | None = None,
    switch_cost: float = 0.0,
    cut_offs: Mapping[str, int] | None = None,
) -> str | bytes:
    """The content of the file."""
    kind = named("format", kind, {name: name for name in _FORMATS})
    if isinstance(farm, Model):
        refuse_for_model(beta=beta, switch_cost=switch_cost or None, max_jobs=max_jobs)
        if kind == "prism":
            raise InputError("format prism is for a Farm. For a model, use drn, npz or graphml.")
        table = Table(Grid(farm, export_cut_offs(farm, cut_offs)))
        listed = listing(table, lambda pairs: require_pairs(pairs, _FORMATS[kind]))
        return _file(listed, kind, f"{type(farm).__name__}, uniformized at rate {listed.rate!r}")
    prices = prices_for(farm, beta, switch_cost)
    refuse_for_farm(cut_offs=cut_offs)
    if max_jobs is None:
        raise InputError("a farm's file needs a cut-off. Give max_jobs, such as that of solve.")
    last = whole("max jobs", max_jobs, least=1)
    require_clock_for_curve(farm)
    warn_unused(*unused_keys(farm))
    if farm.tick is None:
        pairs, title = (
            ListedFarm(farm, prices, last, _FORMATS[kind]),
            "A server farm's uniformized MDP",
        )
        if kind == "prism":
            return _TITLE.format(title) + pairs.prism()
        return _file(pairs.listing(), kind, title)
    if kind not in _ON_A_CLOCK:
        raise InputError(f"format {kind} doesn't support {CLOCK}. Use drn or npz.")
    model = clocked_model(farm, prices, last)
    listed = Listing(*model.listed(_ON_A_CLOCK[kind]), model.action_names(), model.variables())
    return _file(listed, kind, "A server farm on a clock, one tick a step")


def export_cut_offs(model: Model, given: Mapping[str, int] | None) -> dict[str, int]:
    """Those that are given, and the rest as solving chooses them."""
    cut_offs = checked_cut_offs(model, given)
    if all(values or name in cut_offs for name, values in variables_of(model).items()):
        return cut_offs
    return solve_settled(model, Task(), cut_offs)[1].grid.cut_offs


def _file(listed: Listing, kind: str, title: str) -> str | bytes:
    report(f"Writing {listed.mdp.size:,} states")
    if kind != "drn":
        buffer = io.BytesIO()
        (_write_npz if kind == "npz" else _write_graphml)(listed, buffer)
        return buffer.getvalue()
    names = [listed.names[one] for one in listed.actions.tolist()]
    lines = drn_lines(listed.mdp, listed.mdp.costs, names, initial=listed.initial)
    return "".join([_TITLE.format(title), *lines])


def _write_npz(listed: Listing, buffer: io.BytesIO) -> None:
    """`scipy.sparse.load_npz` reads the transitions from it, and `numpy.load` the rest."""
    matrix = listed.mdp.transitions
    arrays: dict[str, Any] = {
        "format": np.array(b"csr"),
        "_is_array": np.array(True),
        "shape": np.array(matrix.shape),
        **{name: getattr(matrix, name) for name in ("data", "indices", "indptr")},
        "states": listed.mdp.states,
        "costs": listed.mdp.costs,
        "actions": listed.actions,
        "action_names": np.array(listed.names),
    }
    for name, values in listed.variables.items():
        arrays[name + "_" * (name in (*arrays, "file", "allow_pickle"))] = values
    np.savez_compressed(buffer, **arrays)


def _write_graphml(listed: Listing, buffer: io.BytesIO) -> None:
    import networkx as nx

    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph()
    rows = zip(*(values.tolist() for values in listed.variables.values()), strict=True)
    graph.add_nodes_from(enumerate(dict(zip(listed.variables, row, strict=True)) for row in rows))
    mdp, steps = listed.mdp, listed.mdp.transitions.tocoo()
    edges = mdp.states[steps.row], steps.col, listed.actions[steps.row], mdp.costs[steps.row]
    rows = zip(*(part.tolist() for part in (*edges, steps.data)), strict=True)
    for key, (state, to, action, cost, chance) in enumerate(rows):
        graph.add_edge(state, to, key, action=listed.names[action], cost=cost, probability=chance)
    nx.write_graphml(graph, buffer)
