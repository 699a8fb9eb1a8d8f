"""Hyytiä, Righter and Aalto: Figures 7 and 8, on four servers with running costs.

This is a script since it needs the cost of every switch-off mix, and a study keeps only the best.
"""

import itertools
import math

import mdpfarm as mf

from ._charts import Chart, Line, Panel
from ._claims import Claim, positive, span
from ._run import Findings, Run

Runs = dict[str, dict[float, mf.dispatch.Result]]

DISPATCHERS = "jsq", "lookahead", "fpi", "myopic", "lwl", "random"


def reproduce(run: Run) -> Findings:
    loads = (0.2, 0.7) if run.small else (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    runs = {
        name: {
            load: mf.dispatch.simulate(
                load=load,
                servers=4,
                setup_delays=1,
                discipline="lcfs",
                dispatcher=name,
                power_weight=1,
                switch_off="best",
                jobs=2_000 if run.small else 200_000,
            )
            for load in loads
        }
        for name in DISPATCHERS
    }
    return _charts(runs), [_lookahead_is_best(runs), _the_pool_grows(runs)]


def _charts(runs: Runs) -> list[Chart]:
    costs, pools = {}, {}
    for name, curve in runs.items():
        pairs = [(result, runs["jsq"][load]) for load, result in curve.items()]
        costs[name] = Line(
            list(curve),
            [result.cost / jsq.cost for result, jsq in pairs],
            [_reach(result.minus(jsq).interval) / jsq.cost for result, jsq in pairs],
        )
        counts = [result.mixes[0].switch_off.count("never") for result in curve.values()]
        pools[name] = Line(list(curve), counts)
    label = "cost / that of JSQ"
    close = {name: line for name, line in costs.items() if name not in ("lwl", "random")}
    return [
        Chart(
            "hyytia-7",
            "Hyytiä et al., Figure 7: four LCFS servers, each dispatcher with its best mix",
            [Panel("all six", "load", label, costs), Panel("the best four", "load", label, close)],
        ),
        Chart(
            "hyytia-8",
            "Hyytiä et al., Figure 8: the best switch-off mix",
            [Panel(n, "load", "servers never off", {n: pools[n]}) for n in ("jsq", "lookahead")],
        ),
    ]


def _reach(interval: tuple[float, float]) -> float:
    return (interval[1] - interval[0]) / 2


def _lookahead_is_best(runs: Runs) -> Claim:
    cases, gaps, losses = [], [], []
    for load, result in runs["lookahead"].items():
        rival = min((runs[n][load] for n in runs if n != "lookahead"), key=lambda one: one.cost)
        gap = rival.minus(result)
        cases.append(None if rival.warnings or result.warnings else positive(gap.interval))
        gaps.append(gap.value / rival.cost)
        if cases[-1] is False:
            losses.append(f"{rival.dispatcher} at {load:g}")
    return Claim(
        "Figure 7",
        "With running costs, Lookahead is best at every load",
        "The cost is lower, at one load, than the best rival's",
        cases,
        f"Margin: {span(gaps, '+.1%')}" + (f"; beaten by {', '.join(losses)}" if losses else ""),
    )


def _plausible_pools(result: mf.dispatch.Result) -> set[int]:
    """The numbers of servers never off, in the mixes that aren't clearly worse than the best."""
    return {
        mix.switch_off.count("never")
        for mix in result.mixes
        if mix.cost - result.cost
        <= math.hypot(_reach(mix.cost_interval), _reach(result.cost_interval))
    }


def _the_pool_grows(runs: Runs) -> Claim:
    cases, numbers = [], []
    for name in "jsq", "lookahead":
        for low, high in itertools.combinations(map(_plausible_pools, runs[name].values()), 2):
            cases.append(positive((min(high) - max(low), max(high) - min(low))))
        best = [str(result.mixes[0].switch_off.count("never")) for result in runs[name].values()]
        numbers.append(f"{name}: {' '.join(best)}")
    return Claim(
        "Figure 8",
        "More servers stay on as the load grows",
        "Of two loads, the higher keeps more on, in all mixes that aren't clearly worse than best",
        cases,
        "; ".join(numbers),
    )
