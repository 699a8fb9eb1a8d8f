"""A plan's figures: what each candidate costs against how it serves, and what it did when."""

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
    new_figure,
    plain_ticks,
    time_axis,
)
from mdpfarm._plot._labels import literal, readable
from mdpfarm._plot._layout import add_legend
from mdpfarm._support import InputError, shown

if TYPE_CHECKING:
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
