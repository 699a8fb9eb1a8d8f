"""A plan's figures: what each candidate costs against how it serves, and what it did when."""

import importlib.metadata
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from mdpfarm import _planning
from mdpfarm._plot._figures import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PALE_BLUE,
    PURPLE,
    VERMILION,
    close,
    narrow,
    new_figure,
    plain_ticks,
    rendered,
    time_axis,
)
from mdpfarm._plot._labels import literal, readable
from mdpfarm._plot._layout import add_legend
from mdpfarm._plot._page import Html, bullets, element, glossary, page, picture, table, versions
from mdpfarm._support import InputError, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdpfarm._planning import Candidate, Plan

# Tuned candidates often coincide. Markers of falling size all stay in view.
_LOOKS = {
    "current": ("X", INK, 15),
    "static": ("s", INK, 13),
    "hpa-default": ("o", VERMILION, 12),
    "keda-default": ("D", VERMILION, 5),
    "knative-default": ("^", VERMILION, 10),
    "hpa-tuned": ("o", BLUE, 11),
    "knative-tuned": ("^", BLUE, 9),
    "keda-tuned": ("D", BLUE, 5),
    "forecast": ("p", PURPLE, 11),
    "schedule": ("d", PURPLE, 9),
    "bulk": ("v", GREEN, 8),
    "staggered": ("<", GREEN, 8),
    "reserve": (">", GREEN, 8),
    "delayed-off": ("P", GREEN, 8),
    "setup": ("X", GREEN, 8),
    "one-at-a-time": ("h", GREEN, 8),
    "mdp": ("*", PURPLE, 13),
}
# Results further than this from the target are drawn at the top, to leave room for the rest.
_FURTHEST = 4
_LOAD = "Requests in flight / slots"
_LINES = (BLUE, "-"), (VERMILION, "--"), (GREEN, "-."), (PURPLE, ":")


def trade_off(plan: "Plan", ax: Axes | None = None) -> Axes:
    """Draw each candidate's servers against the target's statistic, and return the axes.

    - `plan`: the result of `mdpfarm.planning.plan`.
    - `ax`: the Matplotlib axes to draw the held-out part on. By default there is a new figure, with
      the tuning part beside it.
    """
    _require_plan(plan)
    if ax is not None:
        _scatter(ax, plan, held_out=True)
        add_legend(ax, own=False)
        return ax
    figure = new_figure(10.5, 5)
    early, later = figure.subplots(1, 2, sharex=True, sharey=True)
    _scatter(early, plan, held_out=False)
    _scatter(later, plan, held_out=True)
    later.set_ylabel("")
    figure.suptitle(literal(plan.trace.headline), fontsize=11)
    add_legend(later, own=True)
    assert isinstance(later, Axes)
    return later


def _scatter(ax: Axes, plan: "Plan", *, held_out: bool) -> None:
    target, drawn, best = plan.target, _planning.distinct_candidates(plan), plan.recommended
    measures = [(one.tuning, one.held_out) for one in drawn]
    top = _FURTHEST * max(target.seconds, best.tuning.value, best.held_out.value)
    looks = _LOOKS | {one.name: ("d", INK, 8) for one in plan.candidates if one.name not in _LOOKS}
    for one in sorted(drawn, key=lambda one: list(looks).index(one.name)):
        (marker, colour, size), seen = looks[one.name], one.held_out if held_out else one.tuning
        point = seen.mean_servers, min(seen.value, top)
        (dot,) = ax.plot(*point, marker, color=colour, ms=size, mec="white", mew=0.7)
        dot.set(label=readable(one.name), zorder=3 if one is plan.fallback else 2)
        if one is best:
            ax.vlines(point[0], *np.minimum(seen.value_interval, top), color=ORANGE, zorder=1)
            ax.plot(*point, "o", ms=20, mfc="none", mec=ORANGE, mew=2, zorder=1)
        if one is plan.fallback:
            ax.plot(*point, "s", ms=18, mfc="none", mec=INK, mew=1.5, zorder=1)
    ax.plot([], [], "o", ms=10, mfc="none", mec=ORANGE, mew=2, label="The choice")
    if plan.fallback:
        ax.plot([], [], "s", ms=10, mfc="none", mec=INK, mew=1.5, label="The fallback")
    if held_out and plan.hindsight and plan.hindsight.meets_target:
        ax.axvline(plan.hindsight.mean_servers, color="0.45", lw=1, ls="--", label="Hindsight")
    ax.axhline(target.seconds, color=INK, lw=1, zorder=0, label="Target")
    if not held_out and plan.margin:
        ax.axhline(target.seconds * (1 - plan.margin), color=INK, lw=1, ls=":", label="With margin")
    if any(both[held_out].value > top for both in measures):
        ax.axhline(top, color="0.7", lw=0.8, zorder=0)
        ax.annotate(
            f"{top:.3g} s or more",
            (1, top),
            (-4, 7),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            ha="right",
            color="0.35",
            fontsize=8,
        )
    ax.set(xscale="log", yscale="log", xlabel="Mean servers paid for")
    ax.set_ylabel(f"{target._statistic} of {target._quantity} (s)")
    ax.set_title("Held out" if held_out else "In tuning", fontsize=10, loc="left")
    ax.margins(0.08, 0.14)
    plain_ticks(ax.xaxis, ax.yaxis)


def timelines(plan: "Plan", names: Sequence[str] | None = None) -> Axes:
    """Draw servers and requests over the whole trace, a panel for each name, and return the first.

    - `plan`: the result of `mdpfarm.planning.plan`.
    - `names`: the candidates to draw. The default is the recommended one, its fallback if it has
      one, and today's autoscaler or else the best default.
    """
    _require_plan(plan)
    if names is None:
        default = next((one for one in plan.candidates if one.name.endswith("-default")), None)
        rival = plan.current or plan.best_default or default
        names = [one.name for one in (plan.recommended, plan.fallback, rival) if one]
    chosen = [plan[name] for name in dict.fromkeys([names] if isinstance(names, str) else names)]
    if not chosen:
        raise InputError("the list of candidates is empty. Name at least one.")
    figure = new_figure(10.5, 3 + 1.9 * len(chosen))
    *panels, last = figure.subplots(len(chosen) + 1, sharex=True)
    unit = time_axis(last, plan.held_out.end)
    most = max((one.timeline.servers_on + one.timeline.setups).max() for one in chosen)
    for k, (panel, one) in enumerate(zip(panels, chosen, strict=True)):
        _servers(panel, one, unit)
        panel.set_ylim(0, 1.3 * most)
        colour, dashes = _LINES[k % len(_LINES)]
        edges = np.linspace(0, plan.held_out.end / unit, len(one.values) + 1)
        last.stairs(
            one.values,
            edges,
            baseline=None,
            color=colour,
            ls=dashes,
            lw=1.4,
            label=readable(one.name),
        )
    last.axhline(plan.target.seconds, color=INK, lw=1, label="Target")
    last.set(yscale="log", ylabel=f"{plan.target.name} (s)")
    last.set_title("Response times, by time of arrival", fontsize=10, loc="left")
    plain_ticks(last.yaxis)
    for panel in *panels, last:
        panel.axvline(plan.held_out.start / unit, color=INK, lw=1, ls="--", label="Tuning ends")
    add_legend(last, own=True)
    figure.suptitle(literal(plan.trace.headline), fontsize=11)
    assert isinstance(panels[0], Axes)
    return panels[0]


def _servers(ax: Axes, one: "Candidate", unit: float) -> None:
    line, edges = one.timeline, one.timeline.edges / unit
    on, later = line.servers_on, one.held_out
    steps = (
        StepPatch(on, edges, color=PALE_BLUE, lw=0, label="Servers on"),
        StepPatch(on + line.setups, edges, color=ORANGE, lw=0, label="In setup"),
        StepPatch(line.jobs / one.farm.slots, edges, fill=False, color=INK, lw=0.6, label=_LOAD),
    )
    steps[1].set_data(baseline=on)  # type: ignore[arg-type]  # Its stub allows only a number.
    for patch in steps:  # The limits are set, so `stairs` would only spend time on finding them.
        ax.add_artist(patch)
    outcome = "met" if later.meets_target else "missed"
    title = f"{readable(one.name)}: {later.mean_servers:.3g} servers held out, target {outcome}"
    ax.set_title(title, fontsize=10, loc="left")
    ax.set_ylabel("Servers")


def _require_plan(plan: object) -> None:
    if not isinstance(plan, _planning.Plan):
        raise InputError(f"{shown(plan)} is not a plan. Pass the result of planning.plan().")


# A plan as one HTML page.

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
