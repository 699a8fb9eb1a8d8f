"""A plan as one HTML page."""

import importlib.metadata
from typing import TYPE_CHECKING

from mdpfarm import _planning
from mdpfarm._plot._figures import close, narrow, rendered
from mdpfarm._plot._page import Html, bullets, element, glossary, page, picture, table, versions
from mdpfarm._plot._plan import timelines, trade_off

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdpfarm._planning import Candidate, Plan

_LONGEST_LABEL = 22
_LIMITS = (
    "The held-out part is one sample of traffic. A margin is no guarantee for heavier days.",
    "A request takes the same time however many share its replica, and none times out.",
    "The replay models each autoscaler from its documented rules. No cluster was run.",
)


def plan_report(plan: "Plan", *, name: str = "my-service") -> str:
    """The HTML of a self-contained page: findings, figures, candidates, YAML and assumptions.

    - `plan`: the result of `mdpfarm.planning.plan`.
    - `name`: the name of the service in the YAML.
    """
    pictures = []
    for draw in trade_off, timelines:
        pictures.append(rendered(axes := draw(plan), "png"))
        close(axes)
    return report_of(plan, name, *pictures)


def report_of(plan: "Plan", name: str, wide_trade_off: bytes, wide_timelines: bytes) -> str:
    """The page, with these two figures. It draws their narrow versions."""

    def section(title: str, *parts: Html) -> Html:
        return Html(element("h2", title) + "".join(parts))

    written = _planning.tuned_manifests(plan, name)
    advised = (usable := _usable(plan)) and usable.file
    files = sorted(written.items(), key=lambda item: item[0] != advised)
    decision = _planning.decision(plan)[0]
    reasons = [line for line in plan.verdict if line != decision]
    header, *compared = _planning.comparison_rows(plan)
    today = section(
        "Today against proposed", table(header, compared), bullets(_planning.comparison_notes(plan))
    )
    checked = section("Replay against the log", element("p", _planning.against_log(plan)))
    warnings = (f"Warning: {one}" for one in plan.warnings)
    return page(
        f"Plan for {plan.trace.headline}",
        *[checked] * _planning.differs(plan.as_logged, plan.target),
        *[today] * (plan.current is not None),
        section(
            "What to do",
            element("p", element("strong", decision)),
            element("ul", *map(_reason, [*reasons, *warnings])),
        ),
        section("The problem", element("p", "\n".join(_planning.problem(plan)))),
        section(
            "The trade-off",
            element("p", "The best candidates lie furthest to the left under the target's line."),
            _figure(wide_trade_off, trade_off(plan), 2.6, "Each one's servers and response time"),
        ),
        section("Candidates on the held-out part", *_candidates(plan)),
        section(
            "Timelines",
            _figure(wide_timelines, timelines(plan), 1.5, "Servers and response times over time"),
        ),
        section(
            "Settings and files",
            table(("Candidate", "Policy"), _planning.settings(plan)),
            *(_file(file, text, shown=file == advised) for file, text in files),
        ),
        section("What was assumed", bullets([*plan.notes, *_LIMITS])),
        versions(importlib.metadata.version("mdpfarm")),
    )


def _usable(plan: "Plan") -> "Candidate | None":
    """The candidate that the page points at: the choice, or if that missed, the fallback."""
    return plan.recommended if plan.recommended.held_out.meets_target else plan.fallback


def _reason(line: str) -> Html:
    """A line of the verdict, with its label in bold if it has one."""
    label, colon, rest = line.partition(": ")
    if len(label) > _LONGEST_LABEL:
        return element("li", line)
    return element("li", element("strong", label + colon), rest)


def _figure(wide: bytes, axes: "Axes", panel_height: float, description: str) -> Html:
    close(axes)
    return picture(wide, narrow(axes, panel_height), description)


def _candidates(plan: "Plan") -> list[Html]:
    """The summary's table, with fuller headings and with what a phone must show first."""
    name, (header, *rows) = plan.target.name, _planning.candidate_rows(plan)
    first = ["Candidate", "Servers", name, "Cost"]
    order = [header.index(key) for key in dict.fromkeys([*first, *header]) if key in header]
    fuller = {
        name: f"Held-out {name}",
        "Cancelled": "Cancelled starts",
    }
    drawn, usable = _planning.distinct_candidates(plan), _usable(plan)
    words = {
        plan.fallback: "the fallback",
        plan.recommended: "recommended" if usable is plan.recommended else "chosen, but missed",
    }
    for one, row in zip(drawn, rows, strict=False):  # The last row may be that of hindsight.
        if one in words:
            label = element("mark" if one is usable else "span", row[0])
            row[0] = Html(label + element("small", words[one]))
    chosen = drawn.index(usable) if usable else None
    cells = ([row[at] for at in order] for row in rows)
    return [
        table([fuller.get(header[at], header[at]) for at in order], cells, chosen=chosen),
        element("p", "\n".join(_planning.table_notes(plan))),
        glossary(_planning.table_terms(plan)),
    ]


def _file(name: str, text: str, *, shown: bool) -> Html:
    if shown:
        return Html(element("h3", name) + element("pre", text))
    return element("details", element("summary", name), element("pre", text))
