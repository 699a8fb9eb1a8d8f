"""report.html: findings, figures, the table, the inputs and the versions."""

import itertools
import json
from collections.abc import Iterable, Sequence
from typing import Any

from mdpfarm._plot import Html, bullets, element, glossary, page, picture, table, versions
from mdpfarm._study._code import name_of
from mdpfarm._study._columns import FARM, THEOREMS
from mdpfarm._study._commands import FUNCTION, column_of
from mdpfarm._study._figure_specs import FigureSpec
from mdpfarm._study._file import Study
from mdpfarm._study._findings import brief, percent
from mdpfarm._study._results import Results

_MOST_ROWS = 500
_LOSS = 'A kind of policy "loses 5%" if, at its best, it costs 5% more than the optimal policy.'
_MEANS = "mean_response_time", "mean_power"
_SIMULATED = "cost", "cost_low", "cost_high", *_MEANS
_MAIN = {
    "solve": ("cost", *_MEANS, "static_servers", "next_turn_on", "next_turn_off"),
    "evaluate": ("cost", *_MEANS, "threshold_holds", "no_off_when_busy_holds", "bulk_setup_holds"),
    "compare": ("best_family", "best_gap", "cost", "gap_given", "phase_worth"),
    "frontier": ("cost", *_MEANS, "best_family", "best_gap"),
    "simulate": _SIMULATED,
    "dispatch": (*_SIMULATED, "exact_cost"),
}
_MEANINGS = {
    "load": "the share of the farm's capacity that the arrivals need",
    "beta": "the price of power: how much mean response time one unit of wasted power is worth",
    "relative_beta": "beta times the arrival rate times a busy server's power",
    "setup_rate": "1 divided by the mean time that a server takes to start",
    "cost": "the measure to keep low, by default response time and power weighed together",
    "cost_low": "the lower end of the cost's interval",
    "cost_high": "the upper end of the cost's interval",
    "exact_cost": "the cost by a formula, where there is one",
    "mean_response_time": "the mean time from a job's arrival to its end",
    "var_response_time": "the variance of the response time",
    "static_servers": "how many servers the optimal policy never turns off",
    "next_turn_on": "the number of jobs at which it starts one more",
    "next_turn_off": "the number of jobs at which it turns that one off",
    "best_family": "the kind of simple policy that costs least",
    "best_gap": "how much more that costs than the optimal policy",
    "phase_worth": "how much more it costs not to know whether a burst is under way",
}


def report(
    study: Study, results: Results, figures: dict[FigureSpec, tuple[bytes, bytes] | None]
) -> str:
    """The page. Each figure has its wide and narrow PNGs, or None if it had nothing to show."""
    columns = results.columns
    failures = [
        [*(brief(row[key]) for key in results.swept), row["error"]]
        for row in results.rows()
        if row["error"]
    ]

    body = [element("p", study.description)] if study.description else []
    body.append(element("h2", "Findings"))
    if "best_gap" in columns:
        body.append(element("p", _LOSS))
    body.append(bullets(results._findings()))
    if doubt := _caution(study, results):
        body.append(element("p", doubt))
    if figures:
        body.append(element("h2", "Figures"))
    for spec, pngs in figures.items():
        words = spec.title or f"{', '.join(spec.y)} against {spec.x}"
        body.append(picture(*pngs, words) if pngs else element("p", f"{words}: no data."))
    body += [element("h2", "Results"), *_results(study, results, list(figures))]
    if failures:
        body += [
            element("h2", "Failures"),
            table([*results.swept, "reason"], failures[:_MOST_ROWS]),
        ]
    ran = "A function" if study.command == FUNCTION else f"The command {study.command}"
    body += [
        element("h2", "Inputs"),
        element("p", f"{ran}, at {results.points:,} points (sets of inputs)."),
        table(("Key", "Value"), _inputs(study.source)),
        versions(*results.versions),
    ]
    return page(results.title, *body)


def _results(study: Study, results: Results, figures: list[FigureSpec]) -> list[Html]:
    """What is fixed, the table of what isn't, and what the names mean."""
    columns, names, same = results.columns, _chosen(study, results, figures), _fixed(study, results)
    count = len(columns["error"])
    rows = ([_cell(name, columns[name][at]) for name in names] for at in range(count))
    shown = f"the first {_MOST_ROWS} of {count:,} rows" if count > _MOST_ROWS else "every row"
    inputs = ", ".join(f"{name}\N{NO-BREAK SPACE}{_cell(name, same[name])}" for name in same)
    return [
        *([element("p", f"The same in every row: {inputs}.")] * bool(same)),
        table(names, itertools.islice(rows, _MOST_ROWS)),
        element(
            "p",
            f"This is {shown}, rounded, in {len(names)} of the {len(columns)} columns. "
            "results.csv has every row, column and digit.",
        ),
        glossary(_meanings([*same, *names], study)),
    ]


def _inputs(source: dict[str, object]) -> list[tuple[str, str]]:
    rows = []
    for key, value in source.items():
        parts = (
            value
            if isinstance(value, dict)
            else dict(enumerate(value))
            if isinstance(value, list)
            else None
        )
        if parts is not None:
            rows += [
                (f"{key}.{name}", json.dumps(part, default=name_of)) for name, part in parts.items()
            ]
        elif key not in ("title", "description"):
            rows.append((key, name_of(value)))
    return rows


def _chosen(study: Study, results: Results, figures: Iterable[FigureSpec]) -> list[str]:
    """What varies, the first of the results, what was asked for, and the other main results."""
    columns, main = results.columns, _MAIN.get(results.command, ())
    if _is_own(study):
        main = tuple(results._main())
    checks = [name for name in columns if name.endswith("_holds") and name[:-6] not in THEOREMS]
    if results.command == "frontier" and "lower_bound" not in columns:  # A row for each corner.
        main = "beta", *_MEANS
    asked = [name for name in columns if name.startswith(("percentile_", "var_"))]
    asked = [name for name in asked if not name.endswith(("_low", "_high"))]
    if main[1:2] == ("cost_low",):
        main = "cost", *(name for name in asked if name.startswith("percentile_")), *main[1:]
    plotted = [name for one in figures for name in (*one.panels, one.x, *one.y, one.colour)]
    names = [*main[:1], *plotted, *asked, *main] if study.figures else [*main, *asked, *plotted]
    settled = _fixed(study, results)
    return [
        name
        for name in dict.fromkeys([*results.swept, "beta", *names, *checks])
        if name not in settled and any(value is not None for value in columns.get(name, ()))
    ]


def _is_own(study: Study) -> bool:
    """Whether it runs a model or a function, whose names may not mean what a farm's do."""
    return bool({"model", FUNCTION} & set(study.code or ()))


def _fixed(study: Study, results: Results) -> dict[str, Any]:
    """The inputs that are the same at every point, whether given or left at their defaults."""
    given = (column_of(name) for point in study.points[:1] for name in point.labels)
    found = {}
    usual = (*FARM, "beta", "switch_cost", "power_weight", "seed") * (study.command != FUNCTION)
    for name in dict.fromkeys([*given, *usual]):
        values = set(results.columns.get(name, ())) - {None}
        if len(values) == 1 and name not in results.swept:
            found[name] = values.pop()
    return found


def _caution(study: Study, results: Results) -> str:
    """What to know before comparing rows, if the study leaves a beta that varies to its default."""
    given = all({"beta", "relative_beta"} & set(point.labels) for point in study.points)
    betas = set(results.columns.get("beta", ())) - {None}
    if given or len(betas) < 2 or study.command == "frontier" or _is_own(study):
        return ""
    return (
        "Beta differs between points: by default it is 1 divided by the arrival rate and by a busy "
        "server's power. So their costs weigh power differently. Set beta to compare them."
    )


def _cell(name: str, value: object) -> str:
    """A value as the table shows it. Gaps are percentages, as in the findings and figures."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and (
        name.startswith("gap_") or name in ("best_gap", "phase_worth")
    ):
        return "<0.01%" if 0 < value < 1e-4 else f"{value:.2%}" if value < 0.01 else percent(value)
    return brief(value)


def _meanings(names: Sequence[str], study: Study) -> list[tuple[str, str]]:
    """Those of the columns whose names don't explain them, each with its meaning."""
    if study.command == FUNCTION:
        return []
    known = ("best_family", "best_gap") if _is_own(study) else _MEANINGS
    found = [(name, _MEANINGS[name]) for name in names if name in known]
    if any(name.startswith("gap_") for name in names):
        found.append(
            ("gap_F", "how much more the best policy of kind F costs than the optimal one")
        )
    if any(name.startswith("percentile_") for name in names):
        found.append(("percentile_P", "the response time that P% of the jobs stay within"))
    return found
