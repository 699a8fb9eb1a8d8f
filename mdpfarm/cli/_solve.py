"""`mdpfarm solve`."""

from typing import Annotated

import typer

from mdpfarm import _optimum
from mdpfarm._model import Farm, prices_for
from mdpfarm.cli import _on_model, _output, _summaries, _text, _work
from mdpfarm.cli._model_options import takes_model
from mdpfarm.cli._options import (
    Beta,
    FigureFormats,
    Json,
    Out,
    Overlay,
    SwitchCost,
    real_option,
    takes_farm,
    whole_option,
)

_METHODS = (
    "exact (the default), policy-iteration, value-iteration, linear-program or "
    "modified-policy-iteration."
)
_MAX_JOBS = "Cut the queue off here. With no --method, selects policy-iteration."


@takes_model(_on_model.solve)
@takes_farm
def solve(
    farm: Farm,
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    method: Annotated[str | None, typer.Option(metavar="NAME", help=_METHODS)] = None,
    max_jobs: Annotated[int | None, whole_option("J", _MAX_JOBS)] = None,
    tolerance: Annotated[float, real_option("X", "Relative width of the cost's bounds.")] = 1e-8,
    max_iterations: Annotated[
        int | None, whole_option("N", "Give up after this many iterations.")
    ] = None,
    out: Out = None,
    figure_format: FigureFormats = "png",
    overlay: Overlay = None,
    json: Json = False,
) -> None:
    """Find the best policy for turning servers on and off, and check three theorems on it."""
    prices_for(farm, beta, switch_cost)
    formats, drawn = _output.checked_map(farm, out, figure_format, overlay)

    def work() -> tuple[str, _output.Files, tuple[str, ...]]:
        best = _optimum.solve(
            farm,
            beta=beta,
            switch_cost=switch_cost,
            method=method,
            max_jobs=max_jobs,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        text = _output.as_json(best.to_dict()) if json else _summary(best, beta is not None)
        return text, _output.solution_files(best, formats, drawn) if out else {}, best.warnings

    text, files, warnings = _work.run(work)
    _output.deliver(text, out, files, warnings)


def _summary(best: "_optimum.Solution", beta_given: bool) -> str:
    return _text.sections(
        _summaries.headline(best, beta_given=beta_given),
        _summaries.advice(best),
        _text.metrics_table(best.metrics),
        _summaries.verdicts(best.theorems, best.farm),
    )
