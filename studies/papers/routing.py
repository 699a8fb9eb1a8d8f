"""Maccio's slides: the two examples of random routing."""

import dataclasses

import numpy as np

import mdpfarm as mf
from mdpfarm import formulas

from ._charts import Chart, Line, Panel
from ._claims import Claim
from ._run import Findings, Run

# The arrival rate and the weight of power.
EXAMPLES = (1.9, 22), (1.0, 15)


def reproduce(run: Run) -> Findings:
    shares = np.linspace(0, 0.5, 11 if run.small else 201)
    panels, found, savings = [], [], []
    for rate, weight in EXAMPLES:
        farm = mf.Farm(servers=2, arrival_rate=rate, service_rate=2, setup_rate=0.2)
        best = formulas.best_routing(farm, power_weight=weight)
        costs = [_cost(farm, share, weight) + _cost(farm, 1 - share, weight) for share in shares]
        panels.append(
            Panel(
                f"arrival rate {rate:g}, weight of power {weight}",
                "share of jobs sent to the lighter server",
                "mean jobs + weight * mean power",
                {"": Line(shares, costs, star=(best.share, best.cost))},
            )
        )
        found.append(best)
        savings.append(1 - best.cost / costs[-1])
    share, k = found[0].share, found[0].light and found[0].light.turn_on_at
    return [Chart("routing", "Maccio's slides: each split with its best two policies", panels)], [
        Claim(
            "Example 1",
            "The best share is 0.105, with k = 5",
            "The share is within 0.005; k is the same",
            [abs(share - 0.105) <= 0.005, k == 5],
            f"Share {share:.3f}, k = {k}",
        ),
        Claim(
            "Examples 1, 2",
            "It can pay to treat like servers differently",
            "The best split costs over 1% less than the even one",
            [saving > 0.01 for saving in savings],
            "; ".join(
                f"{saving:.1%} less at share {best.share:.3f}"
                for saving, best in zip(savings, found, strict=True)
            ),
        ),
    ]


def _cost(farm: mf.Farm, share: float, weight: float) -> float:
    """The least cost of one server that gets this share of the jobs. With none, it stays off."""
    if not share:
        return 0.0
    rate = float(share) * farm.arrival_rate
    server = dataclasses.replace(farm, servers=1, arrival_rate=rate)
    metrics = formulas.best_single_server(server, beta=weight / rate).metrics
    return metrics.mean_jobs + weight * metrics.mean_power
