"""`mdpfarm evaluate`."""

from typing import Annotated

import typer

from mdpfarm import _catalogue, _optimum
from mdpfarm._model import Farm, prices_for
from mdpfarm._support import percents
from mdpfarm.cli import _on_model, _output, _summaries, _text, _work
from mdpfarm.cli._model_options import Families, chosen_one, takes_model
from mdpfarm.cli._options import Beta, Json, SwitchCost, takes_farm

_POLICY = "A policy file, or a POLICY string such as static:servers=58 or bulk:static=58,k=3."


@takes_model(_on_model.evaluate)
@takes_farm
def evaluate(
    farm: Farm,
    policy: Annotated[str | None, typer.Option("--policy", metavar="POLICY", help=_POLICY)] = None,
    families: Families = (),
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    variance: Annotated[
        bool, typer.Option("--variance", help="Add the variance of response time.")
    ] = False,
    percentiles: Annotated[
        str, typer.Option(metavar="LIST", help="Add percentiles of response time, as in 50,95,99.")
    ] = "",
    check_theorems: Annotated[
        bool, typer.Option("--check-theorems", help="Check the three theorems on this policy.")
    ] = False,
    json: Json = False,
) -> None:
    """Compute a given policy's cost and metrics exactly."""
    prices, shares = prices_for(farm, beta, switch_cost), percents(percentiles)
    given = chosen_one(policy, families)

    def work() -> str:
        _catalogue.fitting_policy(farm, given)
        result = _optimum.evaluation(
            farm,
            given,
            beta=beta,
            switch_cost=switch_cost,
            check_theorems=check_theorems,
            variance=variance,
            percentiles=shares,
        )
        if json:
            return _output.as_json(result.to_dict())
        return _text.sections(
            f"{_text.farm_line(farm, prices.beta, prices.switch_cost)}\n"
            f"Policy {result.name} costs {prices.cost(result.metrics):.8g}\n"
            f"{_text.beta_lines(prices.beta)}",
            _text.metrics_table(result.metrics),
            _summaries.verdicts(result.theorems, result.farm) if result.theorems else "",
        )

    _output.deliver(_work.run(work))
