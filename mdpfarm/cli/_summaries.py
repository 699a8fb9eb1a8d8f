"""A solution in words: what it costs, what to do, and what the theorems say."""

import bisect
import itertools
from typing import TYPE_CHECKING

from mdpfarm import _engines, _policies
from mdpfarm._model import Farm, most_starting
from mdpfarm.cli import _clocked_summary
from mdpfarm.cli._assumption import setup_assumption
from mdpfarm.cli._text import beta_lines, block, counted, farm_line, share_of, table

if TYPE_CHECKING:
    from mdpfarm._optimum import Solution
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
        return f"{problem}\n{_clocked_summary.cost_lines(solution)}"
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
        return _clocked_summary.instructions(solution)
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
