"""A solution on a clock in words: how sure its cost is, and what to do at each tick."""

import itertools
import math
from typing import TYPE_CHECKING

from mdpfarm import _engines, _optimum, _policies
from mdpfarm._model import cycle_ticks, rates_in_tick, setup_ticks
from mdpfarm.cli._text import block, counted, paragraph, percent, share_of, table

if TYPE_CHECKING:
    from mdpfarm._optimum import FleetDecisions, Solution, UsualDecisions

_FLEETS = 7
_STRETCHES = 12
_RARE = 5e-4
_WHOLE_POLICY = "--out writes the whole policy."


def cost_lines(solution: "Solution") -> str:
    """The cost, and what is proven about the optimum on this clock and on any other."""
    (low, high), floor = solution.cost_bounds, solution.any_clock_bound
    lines = [
        f"Optimal cost {solution.cost:.8g} at tick {solution.tick:.6g}, certified to "
        f"{(high - low) / high:.0e} relative over every state and action"
        if solution.certified
        else f"Cost {solution.cost:.8g} at tick {solution.tick:.6g}. That is the policy's own "
        "cost, and it isn't proven optimal: the optimum lies between the proven bound "
        f"{low:.8g} and it, so at most {percent(1 - low / high)} lower."
    ]
    if peak := _engines.overload(solution.farm):
        lines.insert(0, peak.capitalize())
    if solution.max_jobs is not None and solution.warnings:
        jobs = counted(solution.max_jobs, "job")
        lines.append(f"That is for a queue cut off at {jobs}, edge mass {solution.edge_mass:.3g}.")
    if floor is not None:
        lines.append(f"No policy costs less than {floor:.8g}, however often it decides.")
    return "\n".join(map(paragraph, lines))


def instructions(solution: "Solution") -> str:
    """The policy in a few lines."""
    usual_decisions = _optimum.usual_decisions_of(solution)
    return (
        _steady(usual_decisions)
        if cycle_ticks(solution.farm) == 1
        else _through_the_cycle(usual_decisions)
    )


def _steady(usual_decisions: "UsualDecisions") -> str:
    fleets = [
        fleet_decisions
        for fleet_decisions in usual_decisions.likeliest(0, _FLEETS)
        if fleet_decisions.share >= _RARE
    ]
    fleets = fleets or usual_decisions.likeliest(0, _FLEETS)
    if fleets[0].share > 1 - _RARE and not any(fleets[0].fleet[1:]) and _holds(fleets[0]):
        return block("What to do", _nearly_static(fleets[0]))
    n = setup_ticks(usual_decisions.farm)
    dues = f"Due in {', '.join(map(str, range(1, n))) if n < 5 else f'1 to {n - 1}'}"
    rows = [["  On", f"{dues} tick{'s' * (n > 2)}", "Start 1, 2, 4 at", "Stop 1, 2, 4 at"]]
    rows[0].append("Share of ticks")
    for fleet_decisions in fleets:
        on, *due = fleet_decisions.fleet
        steps = _steps(fleet_decisions, 1), _steps(fleet_decisions, -1)
        rows.append(
            [f"  {on:,}", ", ".join(map(str, due)), *steps, share_of(fleet_decisions.share)]
        )
    rows = [list(itertools.compress(row, (True, n > 1, True, True, True))) for row in rows]
    stop = "turn off or cancel" if n > 1 and usual_decisions.farm.cancel else "turn off"
    lines = [
        f"At each tick, count the jobs. Start 1, 2 or 4 servers from the jobs shown up, and "
        f"{stop} as many from the jobs shown down. These are the likeliest states; {_WHOLE_POLICY}"
    ]
    return block("What to do", lines) + table("", rows)


def _holds(fleet_decisions: "FleetDecisions") -> bool:
    """Whether it changes nothing until the queue is long."""
    return bool(fleet_decisions.changes[0] == 0 and fleet_decisions.changes.min() == 0)


def _nearly_static(fleet_decisions: "FleetDecisions") -> list[str]:
    lines, starts = (
        [f"Keep {counted(fleet_decisions.fleet[0], 'server')} on."],
        fleet_decisions.jobs[fleet_decisions.changes > 0],
    )
    if len(starts):
        jobs = counted(int(starts[0]), "job")
        lines.append(f"Start more only at a tick with {jobs} or more; {_WHOLE_POLICY}")
    return lines


def _steps(fleet_decisions: "FleetDecisions", sign: int) -> str:
    """The fewest jobs at which 1, 2 and 4 servers start, or the most at which they stop."""
    found = (
        fleet_decisions.jobs[sign * fleet_decisions.changes >= count][::sign] for count in (1, 2, 4)
    )
    ends = [f"{jobs[0]:,}" for jobs in found if len(jobs)]
    return f"{', '.join(ends)} job{'s' * (ends != ['1'])}" if ends else "-"


def _through_the_cycle(usual_decisions: "UsualDecisions") -> str:
    farm, (on, committed) = usual_decisions.farm, usual_decisions.server_laws
    ticks, steps = len(on), len(farm.load_curve or ())
    assert farm.tick is not None
    count = min(math.ceil(steps / math.ceil(steps / _STRETCHES)), ticks)
    length = min(math.ceil(steps / _STRETCHES) * ticks / steps, ticks)
    edges = sorted({*(round(k * max(length, 1)) for k in range(count)), ticks})
    rows = [("  From time", "Arrival rate", "Servers on", "5% to 95%", "On or starting at the end")]
    for first, last in itertools.pairwise(edges):
        rates = [rate for place in range(first, last) for rate, _ in rates_in_tick(farm, place)]
        law = on[first:last].sum(axis=0)
        low, middle, high = (int(_optimum.quantile(law, share)) for share in (0.05, 0.5, 0.95))
        rows.append(
            (
                f"  {first * farm.tick:.6g}",
                _span(f"{min(rates):.4g}", f"{max(rates):.4g}"),
                f"{middle:,}",
                _span(f"{low:,}", f"{high:,}"),
                f"{int(_optimum.quantile(committed[last - 1], 0.5)):,}",
            )
        )
    looks = (
        "also looks at the jobs"
        if _policies.last_change(usual_decisions.rules)
        else "follows a timetable"
    )
    lines = [
        "Follow the curve, and start servers one setup time before they are needed. These are "
        f"medians: at each tick the policy {looks}. {_WHOLE_POLICY}"
    ]
    return block("What to do", lines) + table("", rows)


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"
