"""`mdpfarm export`."""

from pathlib import Path
from typing import Annotated

import typer

from mdpfarm import _engines
from mdpfarm._model import Farm, prices_for
from mdpfarm._support import InputError, write_files
from mdpfarm.cli import _on_model, _output, _text, _work
from mdpfarm.cli._model_options import takes_model
from mdpfarm.cli._options import Beta, Force, Json, SwitchCost, takes_farm, whole_option

_FORMAT = "drn, prism, npz or graphml. Default: the file's suffix."


@takes_model(_on_model.export)
@takes_farm
def export(
    farm: Farm,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    max_jobs: Annotated[
        int | None, whole_option("J", "Cut the queue off here. A farm needs it.")
    ] = None,
    format: Annotated[str | None, typer.Option(metavar="NAME", help=_FORMAT)] = None,
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write the farm's Markov decision process for Storm, PRISM, SciPy or a graph tool."""
    if max_jobs is None:
        raise InputError("the farm's queue has no cut-off. Add --max-jobs J.")
    prices, kind = prices_for(farm, beta, switch_cost), format or out.suffix.lstrip(".")
    _output.check_file(out)

    def work() -> str | bytes:
        return _engines.exported(farm, kind, max_jobs, beta, switch_cost)

    write_files(out.parent, {out.name: _work.run(work)}, _output.warn, backups=not force)
    data = {"file": str(out), "format": kind, "farm": farm.to_dict(), "beta": prices.beta}
    text = f"Wrote {out}: {kind}, cut off at {max_jobs:,} jobs, beta {prices.beta:.6g}\n"
    text += f"{_text.beta_lines(prices.beta)}\n"
    _output.deliver(_output.as_json(data | {"max_jobs": max_jobs}) if json else text)
