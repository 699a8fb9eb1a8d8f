"""A plan's problem and tables as text, for both the summary and the report."""

import math

from mdpfarm._planning._needs import seconds
from mdpfarm._planning._results import Candidate, Measure, Plan
from mdpfarm._planning._traffic import SLOWER
from mdpfarm._planning._verdict import keeps_current, proposed, under_slower

_LABELS = (
    *("Today against", "Replay against", "Fallback", "Saving", "How sure", "Slower service"),
    *("Routing", "Metrics", "Without", "Left to gain"),
)


def problem(plan: Plan) -> list[str]:
    """What was asked, and how the trace was divided."""
    farm, first, rest = plan.farm, plan.tuning, plan.held_out
    return [
        f"Target: {plan.target.name} at most {plan.target.seconds:g} s, on up to {farm.servers:,} "
        f"servers with {farm.slots:,} slot{'s' * (farm.slots > 1)} each and a setup of "
        f"{1 / farm.setup_rate:.6g} s",
        f"Tuned on {first.start:,.0f} to {first.end:,.0f} s ({first.requests:,} requests), and "
        f"held out from there to {rest.end:,.0f} s ({rest.requests:,})",
    ]


def decision(plan: Plan) -> list[str]:
    """The verdict's lines on what to do, without the labelled ones that make its case."""
    return [line for line in plan.verdict if not line.startswith(_LABELS)]


def comparison_rows(plan: Plan) -> list[list[str]]:
    """A header, and the proposal beside today's autoscaler, or else beside the usual ways."""
    one, name = proposed(plan), plan.target.name
    usable = one.tuning.meets_target and one.held_out.meets_target and not keeps_current(plan)
    rivals = [plan.current] if plan.current else [plan["static"], plan.best_default]
    labels = {x: "Today" if x is plan.current else x.name for x in rivals if x and x is not one}
    labels[one] = f"{'Proposed' if usable else 'Best file'}: {one.file}"
    rows = [["", "Servers", "Cost a day", name, f"{name} if {SLOWER:.0%} slower"]]
    for x, label in labels.items():
        later, slow = x.held_out, x.under_slower
        rows.append(
            [
                label,
                f"{later.mean_servers:,.2f}",
                f"{(later.cost or 0) * 86_400 / plan.held_out.seconds:,.2f}",
                _result(later.value, later.meets_target),
                _result(slow.value, slow.meets_target) if slow else "",
            ]
        )
    return rows if plan.price is not None else [[*row[:2], *row[3:]] for row in rows]


def comparison_notes(plan: Plan) -> list[str]:
    """How to read `comparison_rows`."""
    notes = [f"These are replays of the held-out part. A miss of {plan.target}s is marked with !."]
    today = plan.current
    if today and today.held_out.meets_target and not keeps_current(plan):
        if not today.tuning.meets_target:
            notes.append(f"In tuning, today's autoscaler had {seconds(today.tuning.value)}.")
        elif not today.robust:
            notes.append("Today's autoscaler failed some of the harder replays in tuning.")
    return notes + [note for note in plan.notes if note.startswith("Today's")][:1]


def main_risks(plan: Plan) -> list[str]:
    """What would most likely break the advice. Slower service is named whenever it does."""
    one = plan.current if plan.current and keeps_current(plan) else proposed(plan)
    if not (one.tuning.meets_target and one.held_out.meets_target):
        return []
    name, risks = plan.target.name, []
    if one.under_slower and not one.under_slower.meets_target:
        risks.append(under_slower(plan, one))
    if one is plan.fallback:
        risks.append("It was picked by looking at the held-out part, so check it on another log.")
    if one.under_random and not one.under_random.meets_target:
        risks.append(
            f"It needs {plan.routing} routing. Behind a plain Kubernetes Service, {name} was "
            f"{seconds(one.under_random.value)}: for that, plan again with --routing random."
        )
    if not one.robust:
        risks.append("It failed some of tuning's replays with more requests or slower service.")
    if (worst := one.held_out.value_interval[1]) > plan.target.seconds:
        risks.append(f"In another replay {name} was {seconds(worst)}. Try a larger --margin.")
    tried = f"Tuning allowed for {plan.rise:.0%} more requests."
    return risks[:2] or [f"Traffic unlike the log's. {tried} {under_slower(plan, one)}"]


def static_twins(plan: Plan) -> list[Candidate]:
    """The candidates that only repeat the static farm, unless the verdict names them."""
    static = plan["static"]

    def same(ours: Measure, fixed: Measure) -> bool:
        return (
            not (ours.starts or ours.cancelled)
            and ours.meets_target == fixed.meets_target
            and math.isclose(ours.server_seconds, fixed.server_seconds, rel_tol=1e-3)
        )

    return [
        one
        for one in plan.candidates
        if one not in (static, plan.recommended, plan.fallback, plan.best_default, plan.current)
        and same(one.tuning, static.tuning)
        and same(one.held_out, static.held_out)
    ]


def distinct_candidates(plan: Plan) -> list[Candidate]:
    """Those that get a row and a marker of their own."""
    twins = static_twins(plan)
    return [one for one in plan.candidates if one not in twins]


def candidate_rows(plan: Plan) -> list[list[str]]:
    """A header, a row for each distinct candidate, and one for hindsight."""
    rows = [_cells(plan, one) for one in distinct_candidates(plan)]
    if ideal := plan.hindsight:
        rows.append(
            {
                "Candidate": "  hindsight",
                "Servers": f"{ideal.mean_servers:,.2f}",
                "Cost": f"{(plan.price or 0) * ideal.server_seconds / 3600:,.2f}",
                plan.target.name: _result(ideal.value, ideal.meets_target),
                "Starts": f"{ideal.starts:,}",
            }
        )
    names = [name for name in rows[0] if name != "Cost" or plan.price is not None]
    return [names, *([row.get(name, "") for name in names] for row in rows)]


def _cells(plan: Plan, one: Candidate) -> dict[str, str]:
    name, later, early, plain = plan.target.name, one.held_out, one.tuning, one.under_random
    mark = "*" if one is plan.recommended else "+" if one is plan.fallback else " "
    return {
        "Candidate": f"{mark} {one.name}",
        "File": one.file or "",
        "Servers": f"{later.mean_servers:,.2f}",
        "Cost": f"{later.cost or 0:,.2f}",
        name: _result(later.value, later.meets_target),
        f"Random {name}": _result(plain.value, plain.meets_target) if plain else "",
        "Starts": f"{later.starts:,}",
        "Cancelled": f"{later.cancelled:,}",
        "Tuning servers": f"{early.mean_servers:,.2f}",
        f"Tuning {name}": _result(early.value, early.meets_target),
    }


def _result(value: float, met: bool) -> str:
    return seconds(value) + ("" if met else " !")


def table_notes(plan: Plan) -> list[str]:
    """How to read `candidate_rows`, and who is left out of them."""
    fallback = " + is the fallback." * (plan.fallback is not None)
    notes = [
        f"* is the choice made in tuning.{fallback} ! marks a missed target, which in tuning "
        "includes the safety margin. "
        f"Servers is the mean number paid for. Random {plan.target.name} is under random routing."
    ]
    if plan.price is not None:
        notes[0] += f" Cost is for the whole held-out part, at {plan.price:g} a server-hour."
    if twins := static_twins(plan):
        notes.insert(
            0, f"Left out, as no different from static: {', '.join(one.name for one in twins)}."
        )
    return notes


def table_terms(plan: Plan) -> list[tuple[str, str]]:
    """The words of `candidate_rows` that a newcomer won't know, each with its meaning."""
    terms = [
        ("Tuning", "the first part of the log, on which the settings and the choice were made"),
        ("Held-out", "the rest, which checks them. All but the Tuning columns are measured there"),
    ]
    if (name := plan.target.name).startswith("p"):
        terms.append((name, f"the response time that {name[1:]}% of the requests stay within"))
    terms.append(("File", "the YAML to apply. A candidate without one is there for comparison"))
    if plan.current:
        terms.append(("current", "the autoscaler that you run today"))
    if plan.hindsight:
        terms.append(("hindsight", "a schedule made by knowing every request in advance"))
    return terms


def settings(plan: Plan) -> list[tuple[str, str]]:
    """Each tuned candidate's POLICY string."""
    return [
        (one.name, str(one.policy))
        for one in distinct_candidates(plan)
        if one.trials or one is plan.current
    ]
