"""A solution in words: what it costs, what to do, and what the theorems say."""

import bisect
import dataclasses
import itertools
import math
from typing import TYPE_CHECKING

from mdpfarm import _engines, _optimum, _policies
from mdpfarm._model import (
    NO_CANCEL,
    ON_A_CLOCK,
    Farm,
    cycle_ticks,
    features,
    most_starting,
    rates_in_tick,
    setup_ticks,
)
from mdpfarm._policies import last_change
from mdpfarm.cli._text import (
    beta_lines,
    block,
    counted,
    farm_line,
    paragraph,
    percent,
    share_of,
    table,
)

if TYPE_CHECKING:
    from mdpfarm._optimum import FleetDecisions, Solution, UsualDecisions
    from mdpfarm._policies import Policy
    from mdpfarm._theorems import Theorems, Violation
    from mdpfarm._tuning import Comparison, Search

_THEOREMS = {
    "threshold": "1, threshold structure",
    "no_off_when_busy": "2, no turn-off when busy",
    "bulk_setup": "3, bulk setup",
}
_MORE_STATE = "phase", "starting", "asleep", "place"
_LADDER = 5
_STATES = 10


def headline(solution: "Solution", *, beta_given: bool) -> str:
    """The problem, the optimal cost and how sure it is, and what beta trades."""
    return f"{_problem_and_cost(solution)}\n{beta_lines(solution.beta, given=beta_given)}"


def _problem_and_cost(solution: "Solution") -> str:
    problem = farm_line(solution.farm, solution.beta, solution.switch_cost)
    if solution.tick is not None:
        return f"{problem}\n{cost_lines(solution)}"
    low, high = solution.cost_bounds
    how = "unbounded queue"
    if solution.max_jobs is not None:
        how = f"cut off at {counted(solution.max_jobs, 'job')}, edge mass {solution.edge_mass:.3g}"
    return (
        f"{problem}\n"
        f"Optimal cost {solution.cost:.8g}, certified to {(high - low) / high:.0e} relative "
        f"({solution.method}, {how})"
    )


def advice(solution: "Solution", command: str = "solve") -> str:
    """What to do, and what that assumes about setups. `command` is the one that is running."""
    return _policy_in_words(solution) + setup_assumption(
        solution.farm, solution.beta, solution.switch_cost, command
    )


def _policy_in_words(solution: "Solution") -> str:
    """The policy as instructions, with only a few of a long list of thresholds."""
    if solution.tick is not None:
        return instructions(solution)
    if solution.slices[1:]:
        return _by_state(solution)
    return _instructions(solution.farm, solution.turn_on, solution.turn_off, solution.servers_on)


def _by_state(solution: "Solution") -> str:
    """The thresholds of the likeliest states, where the state is more than the servers on."""
    farm, slices = solution.farm, {(s.phase, s.starting, s.asleep): s for s in solution.slices}
    rows = [["Rate", "On", "Starting", "Asleep", "Wake at", "Start more at", "Stop one at"]]
    rows[0] += ["Asleep, not off, at", "Share of time"]
    for (phase, on, starting, asleep), share in sorted(solution._evidence.likeliest(_STATES)):
        one = slices[phase, starting, asleep]
        wake, sleep = (side[on] if side else None for side in (one.wake, one.sleep))
        thresholds = wake, [*one.turn_on, None][on], [-1, *one.turn_off][on], sleep
        rows.append(
            [
                f"{farm.phases.rates[phase]:.4g}" if farm.phases else "",
                *map(str, (on, starting, asleep)),
                *("never" if at in (None, -1) else counted(at or 0, "job") for at in thresholds),
                share_of(share),
            ]
        )
    sleeps = farm.sleep_wake_rate
    kept = farm.phases, True, not farm.cancel, sleeps, sleeps, True, True, sleeps, True
    rows = [list(itertools.compress(row, kept)) for row in rows]
    return table("What to do in the likeliest states (--out writes the whole policy)", rows)


def advice_for(farm: Farm, policy: "Policy") -> str:
    """As `advice`, for a policy that isn't a solution's."""
    if not isinstance(policy, _policies.Thresholds):
        return block("What to do", [f"Use {policy}."])
    on = [jobs if isinstance(jobs, int) else None for jobs in policy.turn_on]
    return _instructions(
        farm,
        on,
        list(policy.turn_off),
        _engines.shares_of_rows(farm, _policies.rules_for(policy, farm)),
    )


def _instructions(farm: Farm, on: list[int | None], off: list[int], shares: list[float]) -> str:
    servers = len(on)
    static = next((server for server, jobs in enumerate(off) if jobs >= 0), servers)
    if static == servers:
        kept = "the server" if servers == 1 else f"all {servers:,} servers"
        return block("What to do", [f"Keep {kept} on at all times."])

    first, rest = on[static], "the rest" if static else "them all"
    lines = [f"Keep {counted(static, 'server')} on." if static else "Keep no server on for good."]
    if first is None:
        return block("What to do", [*lines, "Never start another: the cut-off drops jobs instead."])
    if servers - static == 1:
        rest = "the last one" if static else "it"
    if most_starting(farm) < servers - static:
        rest = f"{farm.max_starting} more"
    lines.append(
        f"Start {rest} at {counted(first, 'job')}, and cancel if the jobs fall below that."
    )
    if servers - static == 1:
        return block("What to do", [*lines, f"Turn it off at {counted(off[-1], 'job')} or fewer."])
    lines.append("Each time that a server comes on or goes off, move to its line:")
    return f"{block('What to do', lines)}\n{_ladder(on, [-1, *off], shares, static)}"


def _ladder(on: list[int | None], off: list[int], shares: list[float], static: int) -> str:
    """The thresholds of the likeliest numbers of servers on, and of the two ends."""
    servers, totals = len(on), list(itertools.accumulate(shares))
    quantiles = (bisect.bisect(totals, share) for share in (0.05, 0.5, 0.95))
    shown = {*(max(i, static) for i in quantiles), static, servers}
    for i in range(static, servers):
        if len(shown) < _LADDER:
            shown.add(i)
    rows = [("  Servers on", "Start setups at", "Turn one off at", "Share of time")]
    for i in sorted(shown):
        if i > static and i - 1 not in shown:
            rows.append(("  ...", "", "", ""))
        start = on[i] if i < servers else None
        rows.append(
            (
                f"  {i:,}",
                "" if i == servers else "never" if start is None else counted(start, "job"),
                counted(off[i], "job") if off[i] >= 0 else "never",
                share_of(shares[i]),
            )
        )
    return table("", rows).lstrip("\n")


def verdicts(theorems: "Theorems", farm: Farm) -> str:
    """One line for each theorem."""
    lines, on_clock = [], farm.tick is not None
    for key, name in _THEOREMS.items():
        verdict = getattr(theorems, key)
        line = f"Theorem {name}: holds"
        if not verdict.holds:
            count, state = counted(verdict.violation_count, "state"), _state(verdict.violations[0])
            line = f"Theorem {name}: fails in {count}, such as {state}"
        if not verdict.applies and theorems.threshold.applies:
            line += "; its hypothesis, beta * arrival rate * idle power < 1, isn't met"
        if verdict.artefact_count:
            cause = "the band or cut-off may break" if on_clock else "the cut-off breaks"
            line += f"; {cause} it in {counted(verdict.artefact_count, 'state')}"
        lines.append(line)
    outside = "" if theorems.threshold.applies else ", whose model this farm is outside"
    where = " (in the states visited)" if on_clock else ""
    return block(f"Theorems of Maccio and Down{outside}{where}", lines)


def _state(state: "Violation") -> str:
    more = (f", {key} {value}" for key in _MORE_STATE if (value := getattr(state, key, 0)))
    return f"{state.servers_on} on, {counted(state.jobs, 'job')}{''.join(more)}"


def searches(result: "Comparison", left_out: list[str]) -> str:
    """The lines about families that were left out, and how far each other one was searched."""
    lines = [
        f"{_family_name(one.policy)}: {_searched(one.search)}"
        for one in result.families
        if one.search
    ]
    return block("How far each was searched", left_out + lines) if left_out or lines else ""


def _family_name(policy: "Policy") -> str:
    return str(policy).partition(":")[0] if isinstance(policy, _policies.Rule) else policy.family


def _searched(search: "Search") -> str:
    if search.proven:
        return "proven best"
    if search.exhaustive:
        return f"best of all {counted(search.evaluations, 'setting')}"
    ranges = ", ".join(f"{name} {low:g}-{high:g}" for name, (low, high) in search.ranges.items())
    skipped = f", of which {search.skipped} were too large" if search.skipped else ""
    return f"not proven; best of {search.evaluations} policies in {ranges}{skipped}"


# The warning that an optimum rests on exponential setups, with the command for constant ones.

_ASSUMES = "This assumes exponential setup times, and can cost far more if they are constant."


def setup_assumption(farm: Farm, beta: float, switch_cost: float, command: str) -> str:
    """Lines to end "What to do" with. The command is never wrapped, so that it can be pasted."""
    if farm.tick is not None:
        return ""
    if not set(features(farm)) <= set(ON_A_CLOCK):
        return (
            f"\n  {_ASSUMES} To check, run"
            "\n    mdpfarm simulate with the same farm and --policy optimal --setup deterministic"
        )
    defaults = {field.name: field.default for field in dataclasses.fields(farm)}
    keys = {key: value for key, value in farm.to_dict().items() if value != defaults[key]}
    keys |= {"beta": beta} | ({"switch_cost": switch_cost} if switch_cost else {})
    options = " ".join(_option(key, value) for key, value in keys.items())
    return f"\n  {_ASSUMES} For those:\n    mdpfarm {command} {options} --setup deterministic"


def _option(key: str, value: float) -> str:
    if key == "cancel":
        return NO_CANCEL
    if key == "setup_rate" or (key == "service_rate" and value < 1):
        key, value = key.replace("rate", "time"), 1 / value
    return f"--{key.replace('_', '-')} {value:.12g}"


# A solution on a clock in words: how sure its cost is, and what to do at each tick.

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
        "also looks at the jobs" if last_change(usual_decisions.rules) else "follows a timetable"
    )
    lines = [
        "Follow the curve, and start servers one setup time before they are needed. These are "
        f"medians: at each tick the policy {looks}. {_WHOLE_POLICY}"
    ]
    return block("What to do", lines) + table("", rows)


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"
