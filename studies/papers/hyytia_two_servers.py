"""Hyytiä, Righter and Aalto: Figures 3 to 6, on two servers."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from ._charts import Chart, Line, Panel
from ._claims import Claim, positive, span
from ._run import Findings, Run


class Estimate(NamedTuple):
    value: float
    reach: float
    doubtful: bool


Curve = dict[float, Estimate]
# (discipline, setup delays, what x is) to each dispatcher's mean response time over x.
Curves = dict[tuple[str, str, str], dict[str, Curve]]

LOAD, CV = "load", "coefficient of variation of job sizes"
PLAIN, DELAYED = "0,0", "0,2"
STATIC = "random", "random-opt", "sita-e", "sita-opt"


def reproduce(run: Run) -> Findings:
    rows = run.study("hyytia", small={"jobs": 2_000, "load": [0.5]})
    curves: Curves = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        _, _, cv = row["service"].partition("cv=")
        axis, x = (CV, float(cv)) if cv else (LOAD, row["load"])
        reach = (row["mean_response_time_high"] - row["mean_response_time_low"]) / 2
        curve = curves[row["discipline"], row["setup_delays"], axis][row["dispatcher"]]
        if exact := row.get("exact_response_time"):
            curve[x] = Estimate(exact, 0, doubtful=False)
        else:
            curve[x] = Estimate(row["mean_response_time"], reach, bool(row["warnings"]))
    return _charts(curves), _claims(curves)


def _panel(title: str, axis: str, shown: dict[str, Curve], jsq: Curve) -> Panel:
    lines = {
        name: Line(
            list(curve),
            [at.value / jsq[x].value for x, at in curve.items()],
            [at.reach / jsq[x].value for x, at in curve.items()],
        )
        for name, curve in shown.items()
    }
    wide = max(max(line.y) for line in lines.values()) > 3
    return Panel(title, axis, "mean response time / that of JSQ", lines, log="y" * wide)


def _charts(curves: Curves) -> list[Chart]:
    def panel(title: str, key: tuple[str, str, str], *names: str) -> Panel:
        group = curves[key]
        return _panel(title, key[2], {name: group[name] for name in names or group}, group["jsq"])

    by_load = "lcfs", DELAYED, LOAD
    lookahead = {
        f"{order.upper()}, delay {delays[-1]}": curves[order, delays, LOAD]["lookahead"]
        for delays in (PLAIN, DELAYED)
        for order in ("lcfs", "fcfs")
    }
    by_cv = {
        f"{order.upper()}, {name}": curves[order, PLAIN, CV][name]
        for name in ("lookahead", "jsq")
        for order in ("lcfs", "fcfs")
    }
    return [
        Chart(
            "hyytia-3",
            "Hyytiä et al., Figure 3: two LCFS servers with no setup delay",
            [
                panel("exponential jobs", ("lcfs", PLAIN, LOAD)),
                panel("Weibull jobs, load 0.9", ("lcfs", PLAIN, CV)),
            ],
        ),
        Chart(
            "hyytia-4",
            "Hyytiä et al., Figure 4: two LCFS servers, the second with setup delay 2",
            [
                panel("(a) static", by_load, "jsq", *STATIC),
                panel(
                    "(b) by queue length", by_load, "jsq", "jsq-star", "jsq-prime", "round-robin"
                ),
                panel("(c) by backlog", by_load, "jsq", "lookahead", "fpi", "myopic", "lwl"),
                panel("(d) Weibull jobs, load 0.9", ("lcfs", DELAYED, CV)),
            ],
            across=2,
        ),
        Chart(
            "hyytia-5",
            "Hyytiä et al., Figure 5: LCFS and FCFS, relative to LCFS under JSQ with no delay",
            [
                _panel("Lookahead", LOAD, lookahead, curves["lcfs", PLAIN, LOAD]["jsq"]),
                _panel("Weibull jobs, load 0.9", CV, by_cv, curves["lcfs", PLAIN, CV]["jsq"]),
            ],
        ),
        Chart(
            "hyytia-6",
            "Hyytiä et al., Figure 6: two PS servers, the second with setup delay 2",
            [panel("constant jobs", ("ps", DELAYED, LOAD))],
        ),
    ]


def _faster(
    source: str, text: str, cases: str, pairs: Iterable[tuple[Estimate, Estimate]]
) -> Claim:
    """The claim that the first of each pair is the lower.

    The two are treated as independent. They share their jobs, so this errs towards "open".
    """
    outcomes, gaps = [], []
    for low, high in pairs:
        gap, reach = high.value - low.value, math.hypot(low.reach, high.reach)
        doubtful = low.doubtful or high.doubtful
        outcomes.append(None if doubtful else positive((gap - reach, gap + reach)))
        gaps.append(gap / high.value)
    return Claim(source, text, f"E[T] is lower, {cases}", outcomes, f"Margin: {span(gaps, '+.1%')}")


def _against(
    group: dict[str, Curve], name: str, rivals: Iterable[str]
) -> list[tuple[Estimate, Estimate]]:
    """At each x, `name` and the best of the other `rivals`."""
    others = [group[rival] for rival in rivals if rival != name]
    return [(at, min(other[x] for other in others)) for x, at in group[name].items()]


def _claims(curves: Curves) -> list[Claim]:
    plain, plain_cv = curves["lcfs", PLAIN, LOAD], curves["lcfs", PLAIN, CV]
    delayed, delayed_cv = curves["lcfs", DELAYED, LOAD], curves["lcfs", DELAYED, CV]
    sharing, fcfs_cv = curves["ps", DELAYED, LOAD], curves["fcfs", PLAIN, CV]["lookahead"]
    least, most = min(fcfs_cv), max(fcfs_cv)
    heuristics = [name for name in delayed if name not in ("fpi", "lookahead")]
    each = "at one load, than the best rival's"
    return [
        _faster(
            "Figure 3",
            "With no delay, JSQ beats random, round-robin and LWL",
            each,
            _against(plain, "jsq", ("random", "round-robin", "lwl")),
        ),
        _faster(
            "Figure 3",
            "With no delay, Lookahead is best",
            "at one load or variability, than the best rival's",
            _against(plain, "lookahead", plain) + _against(plain_cv, "lookahead", plain_cv),
        ),
        _faster(
            "Figure 3",
            "For very variable jobs, even random beats LWL",
            f"at a coefficient of variation of {most:g}",
            [(plain_cv["random"][most], plain_cv["lwl"][most])],
        ),
        _faster(
            "Figure 4",
            "With a delay, JSQ or JSQ' is at least as good as JSQ*",
            "at one load, for the better of the two",
            [pair[::-1] for pair in _against(delayed, "jsq-star", ("jsq", "jsq-prime"))],
        ),
        *(
            _faster(
                "Figure 4",
                f"With a delay, {label} beats all {len(heuristics)} heuristics at every load",
                each,
                _against(delayed, name, heuristics),
            )
            for name, label in (("fpi", "FPI"), ("lookahead", "Lookahead"))
        ),
        _faster(
            "Figure 4",
            "More variable jobs hurt LWL and round-robin",
            f"for one dispatcher, at a coefficient of variation of {least:g} than of {most:g}",
            [(delayed_cv[name][least], delayed_cv[name][most]) for name in ("lwl", "round-robin")],
        ),
        _faster(
            "Figure 4",
            "More variable jobs help SITA, JSQ, JSQ*, FPI and Lookahead",
            f"for one dispatcher, at a coefficient of variation of {most:g} than of {least:g}",
            [
                (delayed_cv[name][most], delayed_cv[name][least])
                for name in ("sita-e", "jsq", "jsq-star", "fpi", "lookahead")
            ],
        ),
        _faster(
            "Figure 5",
            "Under Lookahead, FCFS beats LCFS on exponential jobs, except at low load with a delay",
            "at one load; with a delay, from 0.5 up",
            [
                (at, curves["lcfs", delays, LOAD]["lookahead"][load])
                for delays in (PLAIN, DELAYED)
                for load, at in curves["fcfs", delays, LOAD]["lookahead"].items()
                if delays == PLAIN or load >= 0.5
            ],
        ),
        _faster(
            "Figure 5",
            "Under Lookahead, LCFS overtakes FCFS at a coefficient of variation of 1.5",
            "for FCFS at a point below 1.5, and for LCFS at one above",
            [
                (fcfs_cv[cv], at) if cv < 1.5 else (at, fcfs_cv[cv])
                for cv, at in plain_cv["lookahead"].items()
                if cv != 1.5
            ],
        ),
        _faster("Figure 6", "Under PS, FPI is best", each, _against(sharing, "fpi", sharing)),
    ]
