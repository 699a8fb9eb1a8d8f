"""`mdpfarm compare`."""

from typing import Annotated

import typer

import mdpfarm
from mdpfarm.cli import _output, _summaries, _text, _work
from mdpfarm.cli._options import Beta, FigureFormats, Json, Out, Overlay, SwitchCost, takes_farm
from mdpfarm.cli._policy import checked_policy
from mdpfarm.model._costs import prices_for
from mdpfarm.model._farm import Farm

_POLICY = "Rank this policy too. Can be repeated."


@takes_farm
def compare(
    farm: Farm,
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    policy: Annotated[
        list[str] | None, typer.Option("--policy", metavar="POLICY", help=_POLICY)
    ] = None,
    out: Out = None,
    figure_format: FigureFormats = "png",
    overlay: Overlay = None,
    json: Json = False,
) -> None:
    """Tune each simple family, and measure what it loses against the optimum."""
    prices_for(farm, beta, switch_cost)
    for text in policy or ():
        checked_policy(farm, text)
    formats, drawn = _output.figure_formats(figure_format), checked_policy(farm, overlay)
    _output.check_folder(out)

    def work() -> tuple[str, _output.Files]:
        result = mdpfarm.compare(farm, beta=beta, switch_cost=switch_cost, policies=policy or ())
        data, files = _output.as_json(result.to_dict()), _output.Files()
        if out:
            files = _output.solution_files(
                result.optimum, formats, drawn or result.families[0].policy
            )
            files["comparison.json"] = data
        return data if json else _summary(result), files

    text, files = _work.run(work)
    _output.deliver(text, out, files)


def _summary(result: "mdpfarm.Comparison") -> str:
    best = result.optimum
    rows = [
        ("Policy", "Cost", "Gap", "Response", "Power", "Searched"),
        _row("optimal", best.cost, "", best.metrics, ""),
        *(
            _row(one.name, one.cost, _percent(one.gap), one.metrics, _searched(one.search))
            for one in result.families
        ),
    ]
    return _text.sections(
        _summaries.headline(best),
        _summaries.advice(best),
        _summaries.verdicts(best.theorems),
        _text.table("What the simple policies lose", rows),
    )


def _row(name: str, cost: float, gap: str, metrics: mdpfarm.Metrics, note: str) -> tuple[str, ...]:
    means = f"{metrics.mean_response_time:.5g}", f"{metrics.mean_power:.5g}"
    return name, f"{cost:#.8g}", gap, *means, note


def _percent(gap: float) -> str:
    if gap < 1e-10:
        return "0%"
    return f"{100 * gap:.3g}%" if gap < 9 else f"{100 * gap:,.0f}%"


def _searched(search: "mdpfarm.Search | None") -> str:
    if search is None:
        return ""
    if search.proven:
        return "proven best"
    ranges = ", ".join(f"{name} {low:g}-{high:g}" for name, (low, high) in search.ranges.items())
    skipped = f", {search.skipped} skipped" if search.skipped else ""
    return f"{search.evaluations} in {ranges}{skipped}"
