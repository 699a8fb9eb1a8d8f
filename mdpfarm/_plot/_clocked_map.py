"""The threshold map on a clock: how many servers the policy starts or stops at a tick."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap
from matplotlib.lines import Line2D

from mdpfarm._model import Farm, cycle_ticks, rates_in_tick, setup_ticks
from mdpfarm._optimum import Solution, UsualDecisions, usual_decisions_of
from mdpfarm._plot._figures import new_figure
from mdpfarm._plot._map_parts import (
    BLANK,
    HOLD,
    MOST_ADDED,
    REGIONS,
    Look,
    State,
    Window,
    around,
    colour_bar,
    draw_outline,
    draw_regions,
    draw_time,
    draw_violations,
    extent_of,
    keys_of,
    likely_window,
    union,
)
from mdpfarm._policies import ClockRules, Policy, clock_decisions, clock_rules
from mdpfarm._support import Floats, Ints

# Darker is more. The stopping side is also hatched, since grey would make the two sides alike.
_STOPS = LinearSegmentedColormap.from_list("stops", ["#C3DDF0", "#3F8FC6"])
_STARTS = LinearSegmentedColormap.from_list("starts", ["#F7D590", "#E59A3C", "#B8591B"])
_STOPPING: Look = REGIONS["Turn off"] | {"fill": False}
_MOST_STEPS = 4


class _Panel(NamedTuple):
    """One place in the cycle. Each row is a number of servers on or starting."""

    place: int
    window: Window
    law: Floats  # by [row, jobs]
    fleets: dict[int, Ints]  # each row's likeliest fleet, or else the one with the most on
    changes: Floats  # what the decision adds to the row, in the window; NaN if it wasn't solved


def clocked_map(
    solution: Solution,
    ax: Axes | None,
    overlay: Policy | None,
    zoom: bool,
    legend: bool,
    broken: Sequence[State],
    window: Window | None = None,
) -> tuple[Axes, list[Artist]]:
    """`drawn_map` for a farm with a tick."""
    farm, usual_decisions = solution.farm, usual_decisions_of(solution)
    other = None if overlay is None else clock_rules(overlay, farm)
    moments, places = _moments(farm), list(dict.fromkeys(one.get("place", 0) for one in broken))
    for place in [place for place in places if place not in moments][:MOST_ADDED]:
        moments[place] = f"Time {place * (farm.tick or 0):.6g}"
    drawn = list(moments) if ax is None else [*places, *moments][:1]
    points = [(one["jobs"], one["on"] + one.get("starting", 0)) for one in broken]
    window = window or union(_panel(usual_decisions, place, zoom).window for place in drawn)
    window = around(window, points, Window(0, 10**9, 0, max(farm.servers, window.most_on)))
    panels = [_panel(usual_decisions, place, zoom, window) for place in drawn]
    axes, lines = _new_axes(len(panels)) if ax is None else [ax], []
    for one, panel in zip(axes, panels, strict=True):
        regions = np.nan_to_num(np.sign(panel.changes), nan=2).astype(np.int64)
        draw_regions(one, extent_of(window), panel.changes, regions, {-1: _STOPPING, 2: BLANK})
        draw_time(one, window, panel.law, panel.law.max())
        one.set(xlabel="Jobs", ylabel="Servers on" + " or starting" * (setup_ticks(farm) > 1))
        one.set_title(moments[panel.place], fontsize=10)
        if other is not None and overlay is not None:
            lines += _draw_overlay(one, window, _changes(other, panel), overlay)
    shade_changes(axes, bar=legend, own=ax is None)
    settings = [(one, {"place": place}) for one, place in zip(axes, drawn, strict=True)]
    lines += draw_violations(settings, broken, points)
    looks = {"Turn off or cancel": REGIONS["Turn off"]} | {
        k: REGIONS[k] for k in ("Hold", "Set up")
    }
    looks |= {"Not solved": BLANK} if any(np.isnan(one.changes).any() for one in panels) else {}
    return axes[0], [*keys_of(looks, "Share of ticks"), *lines]


def shade_changes(axes: Sequence[Axes], *, bar: bool, own: bool) -> None:
    """Give clocked maps one scale, with a step for each whole number or range of them."""
    tables: list[Any] = [ax.images[0].get_array() for ax in axes]
    changes = np.concatenate([[0], *(table.compressed() for table in tables)])
    stops, starts = _steps(int(-changes.min())), _steps(int(changes.max()))
    edges = [*(-high - 0.5 for _, high in stops[::-1]), -0.5, 0.5]
    edges += [high + 0.5 for _, high in starts]
    colours = [*_STOPS(np.linspace(0, 1, len(stops)))[::-1], HOLD]
    shades = ListedColormap([*colours, *_STARTS(np.linspace(0, 1, len(starts)))])
    norm = BoundaryNorm(edges, shades.N)
    for ax in axes:
        ax.images[0].set(cmap=shades, norm=norm)
    if bar:
        steps = [*stops[::-1], (0, 0), *starts]
        names = [f"{low}" if low == high else f"{low}\N{EN DASH}{high}" for low, high in steps]
        strip = colour_bar(axes, "Servers stopped (hatched) or started", names, own=own).ax
        (strip.axvspan if own else strip.axhspan)(edges[0], -0.5, zorder=3, **_STOPPING)


def _steps(most: int) -> list[tuple[int, int]]:
    """The numbers from 1 to `most`, in a few ranges that widen."""
    highs = list(range(1, max(most, 1) + 1))
    if most > _MOST_STEPS:
        spread = np.geomspace(1, most, _MOST_STEPS).round()
        highs = [max(int(high), k + 1) for k, high in enumerate(spread)]
    return list(zip([1, *(high + 1 for high in highs)], highs, strict=False))


def clocked_window(solution: Solution) -> Window:
    """What `clocked_map` shows on one ax."""
    return _panel(
        usual_decisions_of(solution), next(iter(_moments(solution.farm))), zoom=True
    ).window


def _moments(farm: Farm) -> dict[int, str]:
    """The places to draw, with their titles. The first is the most telling."""
    assert farm.tick is not None
    ticks, n = cycle_ticks(farm), setup_ticks(farm)
    if ticks == 1:
        return {0: ""}
    rates = np.array([sum(r * t for r, t in rates_in_tick(farm, p)) for p in range(ticks)])
    rates /= farm.tick
    steps = rates - np.roll(rates, 1)
    named = [(_middle(rates, rates.max()), "at the peak")]
    if steps.max() > 0:
        named = [
            ((int(steps.argmax()) - n) % ticks, "one setup time before the steepest rise"),
            *named,
            (int(steps.argmin()), "at the steepest fall"),
            (_middle(rates, rates.min()), "at the trough"),
        ]
    moments: dict[int, str] = {}
    for place, name in named:
        title = f"Time {place * farm.tick:.6g}, {name}: arrival rate {rates[place]:.4g}"
        moments.setdefault(place, title)
    return moments


def _middle(rates: Floats, rate: float) -> int:
    """The middle of the first run of ticks at this rate."""
    first = int((rates == rate).argmax())
    return first + int(np.append(rates[first:] != rate, True).argmax()) // 2


def _new_axes(count: int) -> list[Axes]:
    if count == 1:
        return [new_figure(9, 5.8).subplots()]
    rows = math.ceil(count / 2)
    figure = new_figure(12, 1.8 + 3.3 * rows)
    return [figure.add_subplot(rows, 2, k + 1) for k in range(count)]


def _panel(
    usual_decisions: UsualDecisions, place: int, zoom: bool, given: Window | None = None
) -> _Panel:
    here = usual_decisions.answer.places[place]
    totals, first, last = (
        here.states.sum(axis=1),
        int(here.jobs[0]),
        int(here.jobs[here.likely - 1]),
    )
    law = np.zeros((usual_decisions.farm.servers + 1, last + 1))
    np.add.at(law[:, first:], totals, here.law[:, : here.likely])
    order = np.lexsort((here.states[:, 0], here.law.sum(axis=1).round(9)))
    rows = dict(zip(totals[order].tolist(), order.tolist(), strict=True))
    window = Window(first, last, min(rows), max(rows))
    if zoom:
        near = likely_window(law, last, window.most_on)
        window = Window(
            max(near.least_jobs, first), near.most_jobs, max(near.least_on, min(rows)), near.most_on
        )
    window, fleets = given or window, {total: here.states[row] for total, row in rows.items()}
    if len(here.decisions) == 1:  # A timetable aims for the same servers from every state.
        aims = here.decisions.sum() - np.arange(window.least_on, window.most_on + 1.0)
        return _Panel(place, window, law, fleets, aims[:, None])
    changes = np.full((window.most_on + len(law), max(last, window.most_jobs) + 1), np.nan)
    for total, row in rows.items():
        decided = here.decisions[here.chosen[row, : here.likely]]
        changes[total, first : last + 1] = decided.sum(axis=1) - total
    changes = changes[:, window.least_jobs : window.most_jobs + 1]
    return _Panel(place, window, law, fleets, changes[window.least_on : window.most_on + 1])


def _changes(rules: ClockRules, panel: _Panel) -> Floats:
    """The panel's `changes`, under another policy."""
    least_jobs, most_jobs, least_on, most_on = panel.window
    jobs = np.arange(least_jobs, most_jobs + 1)
    changes = np.full((most_on - least_on + 1, len(jobs)), np.nan)
    for total, fleet in panel.fleets.items():
        if least_on <= total <= most_on:
            decided = clock_decisions(rules, panel.place, np.append(fleet, 0), jobs)
            changes[total - least_on] = decided.sum(axis=1) - total
    return changes


def _draw_overlay(ax: Axes, window: Window, changes: Floats, policy: Policy) -> list[Line2D]:
    left = np.where(np.isnan(changes[:, 0]), np.nan, window.least_jobs - 0.5)
    starts, stops = left + (changes <= 0).sum(axis=1), left + (changes < 0).sum(axis=1)
    return draw_outline(ax, np.arange(window.least_on, window.most_on + 1), starts, stops, policy)
