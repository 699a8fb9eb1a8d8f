"""`mdpfarm export`."""

from pathlib import Path
from typing import Annotated

import typer

from mdpfarm import _engines
from mdpfarm._model import Farm, prices_for
from mdpfarm._support import write_files
from mdpfarm.cli import _output, _text, _work
from mdpfarm.cli._options import Beta, Force, Json, SwitchCost, takes_farm, whole_option

_FORMAT = "drn, prism, npz or graphml. Default: the file's suffix."


@takes_farm
def export(
    farm: Farm,
    max_jobs: Annotated[int, whole_option("J", "Cut the queue off here.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    format: Annotated[str | None, typer.Option(metavar="NAME", help=_FORMAT)] = None,
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write the farm's Markov decision process for Storm, PRISM, SciPy or a graph tool."""
    prices, kind = prices_for(farm, beta, switch_cost), format or out.suffix.lstrip(".")
    _output.check_file(out)

    def work() -> str | bytes:
        return _engines.exported(farm, kind, max_jobs, beta, switch_cost)

    write_files(out.parent, {out.name: _work.run(work)}, _output.warn, backups=not force)
    data = {"file": str(out), "format": kind, "farm": farm.to_dict(), "beta": prices.beta}
    text = f"Wrote {out}: {kind}, cut off at {max_jobs:,} jobs, beta {prices.beta:.6g}\n"
    text += f"{_text.beta_lines(prices.beta)}\n"
    _output.deliver(_output.as_json(data | {"max_jobs": max_jobs}) if json else text)
