"""A plan's findings in plain words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mdpfarm._planning import _needs
from mdpfarm._planning._as_logged import differs
from mdpfarm._planning._results import Candidate, Part, Plan
from mdpfarm._planning._target import Target
from mdpfarm._planning._traffic import SLOWER
from mdpfarm._policies import Static
from mdpfarm._simulation import ROUTINGS

# The case for a candidate in words: what it saves, how sure that is, and what is left to gain.

_WORTH_SAYING = 0.02


def proposed(plan: Plan) -> Candidate:
    """The candidate that the advice is about: the choice, or its fallback."""
    return (
        plan.fallback
        if plan.fallback and plan.recommended.tuning.meets_target
        else plan.recommended
    )


def keeps_current(plan: Plan) -> bool:
    """Whether today's autoscaler passed every test, and no change would save enough to matter."""
    today, one = plan.current, proposed(plan)
    if not (today and today.robust and today.tuning.meets_target and today.held_out.meets_target):
        return False
    used = today.held_out.server_seconds
    return not one.held_out.meets_target or one.held_out.server_seconds > (1 - _WORTH_SAYING) * used


def saving(candidate: Candidate, rival: Candidate) -> float:
    """The share of the rival's held-out server-seconds that the candidate does without."""
    return 1 - candidate.held_out.server_seconds / rival.held_out.server_seconds


def case_for(plan: Plan, one: Candidate) -> Iterator[str]:
    """For a candidate that met the target on both parts."""
    yield f"Saving: {usage(plan, one)} {' '.join(_savings(plan, one))}"
    yield f"How sure: {' '.join(_spread(plan, one))}"
    yield f"Slower service: {under_slower(plan, one)}"
    yield f"Routing: {_needs.routing(plan, one)}"
    if metrics := _needs.metrics(plan, one):
        yield f"Metrics: {metrics}"
    if others := _needs.without_add_on(plan, one):
        yield others
    if left := " ".join(_left_to_gain(plan, one)):
        yield f"Left to gain: {left}"


def under_slower(plan: Plan, one: Candidate) -> str:
    """Whether a candidate with a file survives slower service."""
    assert one.under_slower
    survives = "survives" if one.under_slower.meets_target else "does NOT survive"
    return (
        f"It {survives} service {SLOWER:.0%} slower: {plan.target.name} was then "
        f"{_needs.seconds(one.under_slower.value)} against {plan.target.seconds:,g} s."
    )


def against_today(plan: Plan, today: Candidate, one: Candidate) -> str:
    """Both on the held-out part."""
    before, after = (
        f"ran {x.held_out.mean_servers:,.2f} servers and {_needs.outcome(plan, x.held_out)}"
        for x in (today, one)
    )
    return f"Today against proposed: Today's autoscaler {before}. {one.file} {after}."


def against_log(plan: Plan) -> str:
    """The log beside its replay on the pool that wrote it."""
    if plan.as_logged is None:
        return "Not checked. That needs logged durations, and --logged-servers or --server-column."
    observed, replayed = (_needs.seconds(plan.as_logged[key]) for key in ("observed", "replayed"))
    both = f"{plan.target.name} was {observed} in the log, and {replayed} replayed on its replicas."
    if not differs(plan.as_logged, plan.target):
        return f"They agree: {both}"
    return f"They DIFFER: {both} Don't act on this plan until they agree."


def usage(plan: Plan, one: Candidate) -> str:
    """Its mean servers on the held-out part, and their price."""
    later, cost = one.held_out, ""
    if later.cost:
        cost = f", which costs {later.cost * 86_400 / plan.held_out.seconds:,.2f} a day"
    return f"It ran {later.mean_servers:,.2f} servers on average{cost}."


def _savings(plan: Plan, one: Candidate) -> Iterator[str]:
    rival, static = plan.best_default, plan["static"]
    if plan.current and plan.current.held_out.server_seconds:
        yield f"It used {_against(saving(one, plan.current))} today's autoscaler."
    if rival is None:
        if any(other.name.endswith("-default") for other in plan.candidates):
            yield "No autoscaler at its defaults met the target on the held-out part."
    else:
        yield (
            f"It used {_against(saving(one, rival))} {rival.name}, the cheapest autoscaler that "
            "met the target at its default settings."
        )
        if saving(one, rival) < -_WORTH_SAYING:
            why = "cost more" if rival.robust else "failed some of the replays"
            yield f"In tuning that default {why}, but if you already run it, consider keeping it."
    if one is not static:
        missed = "" if static.held_out.meets_target else ", which missed the target"
        yield f"It used {_against(saving(one, static))} {static_farm(static)}{missed}."


def _spread(plan: Plan, one: Candidate) -> Iterator[str]:
    name, (low, high) = plan.target.name, one.held_out.value_interval
    gain = ""
    if one is plan.recommended and plan.saving_interval:
        gain = f", and it {_against_default(*plan.saving_interval)}"
    yield (
        f"Replayed with the autoscaler's timing shifted and new random draws, {name} was "
        f"{_span(_needs.seconds(low), _needs.seconds(high))}{gain}."
    )
    if high > plan.target.seconds:
        yield "That range passes the target, so a larger --margin would be safer."
    yield from _stretches(plan, one)
    held = "also met" if one.robust else "did NOT reliably meet"
    yield f"In tuning it {held} the target under {plan.rise:.0%} more requests."
    yield "Traffic unlike the log's can do worse."


def _against_default(least: float, most: float) -> str:
    if least < 0 < most:
        return f"used from {most:.1%} less to {-least:.1%} more than the default"
    sizes = (f"{share:.1%}" for share in sorted((abs(least), abs(most))))
    way = "more" if least < 0 else "less"
    return f"used {' to '.join(dict.fromkeys(sizes))} {way} than the default"


def _span(low: str, high: str) -> str:
    return f"{low} each time" if low == high else f"{low} to {high}"


def _stretches(plan: Plan, one: Candidate) -> Iterator[str]:
    """A target that holds over the whole part can still be broken for a while."""
    length = plan.held_out.end / len(one.values)
    values = one.values[math.ceil(plan.held_out.start / length - 1e-3) :]
    if len(values := values[~np.isnan(values)]):
        over = (values > plan.target.seconds).sum() or "none"
        yield (
            f"It was over the target in {over} of {len(values)} stretches of {length:,.0f} s, and "
            f"the worst had {_needs.seconds(values.max())}."
        )


def _left_to_gain(plan: Plan, one: Candidate) -> Iterator[str]:
    used = one.held_out.server_seconds
    if (ideal := plan.hindsight) and ideal.meets_target:
        if ideal.server_seconds < used:
            yield (
                f"With hindsight, a schedule that knew every request beforehand used "
                f"{1 - ideal.server_seconds / used:.1%} fewer server-seconds."
            )
        else:
            yield "With hindsight, a schedule that knew every request beforehand did no better."
    own = (
        other
        for other in plan.candidates
        if not (other.deployable or other.name.endswith(("-default", "static", "current")))
        and other.robust
        and other.held_out.meets_target
    )
    if (other := next(own, None)) and (gain := saving(other, one)) >= _WORTH_SAYING:
        yield f"{other.name} used {gain:.1%} fewer, but needs a controller of your own."


def _against(share: float) -> str:
    if abs(share) < 5e-4:
        return "as many server-seconds as"
    return f"{abs(share):.1%} {'fewer' if share > 0 else 'more'} server-seconds than"


def static_farm(one: Candidate) -> str:
    """As in "a static farm of 3 servers"."""
    assert isinstance(one.policy, Static)
    return f"a static farm of {one.policy.servers:,} server{'s' * (one.policy.servers > 1)}"


# A plan's findings in plain words.

_FEWEST_BEYOND = 20
_FEWEST_SETUPS = 5
_FEWEST_TARGETS = 20
_SHIFT = 0.2
CLOSE = 0.03
_KINDS = {
    "forecast": "KEDA, scaling on the arrival rate",
    "schedule": "KEDA, with a floor by the time of day",
    "mdp": "KEDA, with a policy learned from the trace",
}


def best_default(candidates: Sequence[Candidate]) -> Candidate | None:
    """The cheapest default autoscaler that met the target on the held-out part."""
    defaults = (one for one in candidates if one.name.endswith("-default"))
    met = (one for one in defaults if one.held_out.meets_target and one.held_out.server_seconds)
    return min(met, key=lambda one: one.held_out.server_seconds, default=None)


def verdict(
    plan: Plan, floor: float, unqueued: float, *, assumed: bool, may_wait: bool = False
) -> tuple[str, ...]:
    """The decision first, and then what it saves, how sure that is and what it needs.

    In tuning, the target's statistic is `floor` with every server on, and `unqueued` for service
    alone. `assumed` says that service times are exponential only because no law was given.
    """
    best = plan.recommended
    if keeps_current(plan):
        lines = ["Keep what you run today. It passed every test, and no change saves 2% of it."]
    elif not best.tuning.meets_target:
        lines = [_unreachable(plan, floor, unqueued, assumed, may_wait), *_closest(plan)]
    elif not best.held_out.meets_target:
        lines = list(_missed(plan))
    else:
        lines = [_decision(plan), *case_for(plan, best)]
    if plan.current:
        lines.insert(0, against_today(plan, plan.current, proposed(plan)))
    if plan.as_logged:
        place = 0 if differs(plan.as_logged, plan.target) else len(lines)
        lines.insert(place, f"Replay against the log: {against_log(plan)}")
    return tuple(lines)


def _decision(plan: Plan) -> str:
    best = plan.recommended
    opening = "Don't autoscale: apply" if isinstance(best.policy, Static) else "Use"
    return (
        f"{opening} {_called(best)}. On the held-out part, which had no say in the choice, it "
        f"{_needs.outcome(plan, best.held_out)}."
    )


def _missed(plan: Plan) -> Iterator[str]:
    best, other = plan.recommended, plan.fallback
    first = (
        f"On the held-out part the choice, {_called(best)}, "
        f"{_needs.outcome(plan, best.held_out)}. Don't apply it."
    )
    if other is None:
        yield f"{first} Nothing that a stock cluster runs met the target on both parts."
        yield "Plan again with a longer trace, a larger --margin or more --servers."
        yield f"Routing: {_needs.routing(plan, best)}"
        return
    yield f"{first} The best that met the target on both parts is {_called(other)}."
    yield (
        f"Fallback: On the held-out part, {other.name} {_needs.outcome(plan, other.held_out)}. "
        "It was picked by looking at that part, so check it on another trace. The lines below "
        "are about it."
    )
    yield from case_for(plan, other)


def _unreachable(plan: Plan, floor: float, unqueued: float, assumed: bool, may_wait: bool) -> str:
    target, mean = plan.target, 1 / plan.farm.service_rate
    limit, goal = (1 - plan.margin) * target.seconds, f"{target.name} of {target.seconds:g} s"
    short, looser = "", "loosen the target"
    if floor <= target.seconds:
        short, looser = f" with a {100 * plan.margin:g}% margin", f"lower --margin, or {looser}"
    others = any(one.tuning.meets_target for one in plan.candidates)
    failure = f"No candidate{' with a file' * others} met the target {goal}{short} in tuning"
    alone = f"service alone has a {target.name} of {_needs.seconds(unqueued)}"
    if assumed and mean <= limit < unqueued:
        return (
            f"Service times were assumed to be exponential, and with that law {alone}. {failure} "
            "for that reason. If your service times vary less, say so with --service, as in "
            "--service lognormal:cv=0.3 or --service deterministic, or give --service-column."
        )
    if unqueued > limit and may_wait:
        return (
            f"{failure}: the logged durations have a {target.name} of {_needs.seconds(unqueued)}, "
            "and were replayed as work. They may include waiting, which more servers would "
            "remove. Give --logged-servers or --server-column, and plan again."
        )
    if unqueued > limit:
        return f"{failure}: {alone}, and no scaling can change that. Speed it up, or {looser}."
    better = ", route by least requests" * ROUTINGS[plan.routing].blind
    return (
        f"{failure}: with all the servers on, {target.name} is {_needs.seconds(floor)}. "
        f"Allow more --servers{better}, or {looser}."
    )


def _closest(plan: Plan) -> Iterator[str]:
    best, closest = plan.recommended, min(x.tuning.value for x in plan.candidates if x.file)
    yield (
        f"The best {plan.target.name} of any file in tuning was {_needs.seconds(closest)}. The "
        f"cheapest within {CLOSE:.0%} of that is {_called(best)}. On the held-out part it "
        f"{_needs.outcome(plan, best.held_out)}. {usage(plan, best)}"
    )
    yield f"Routing: {_needs.routing(plan, best)}"


def _called(one: Candidate) -> str:
    kind = _KINDS.get(one.name, one.name)
    if isinstance(one.policy, Static):
        kind = static_farm(one)
    return f"{one.file} ({kind})" if one.file else one.name


def doubts(best: Candidate, tuning: Part, held_out: Part, target: Target) -> list[str]:
    """Reasons to trust the recommendation less."""
    found, setup_time = [], 1 / best.farm.setup_rate
    if not isinstance(best.policy, Static) and not best.held_out.starts:
        found.append(f"{best.name} never added a server in the held-out part, so that is untested.")
    share = 1.0 if target.percentile is None else 1 - target.percentile / 100
    if (beyond := share * min(tuning.requests, held_out.requests)) < _FEWEST_BEYOND:
        found.append(f"{target.name} rests on only {beyond:.2g} requests. Use a longer trace.")
    if (seconds := min(tuning.seconds, held_out.seconds)) < _FEWEST_SETUPS * setup_time:
        found.append(
            f"a part of {seconds:,.0f} s is only {seconds / setup_time:.2g} setup times long. "
            "Use a longer trace."
        )
    if seconds < _FEWEST_TARGETS * target.seconds:
        found.append(
            f"a part of {seconds:,.0f} s is short beside the target, so requests left waiting at "
            "its end are served for free. Use a longer trace."
        )
    if abs(held_out.busy_servers - tuning.busy_servers) > _SHIFT * tuning.busy_servers:
        found.append(
            f"the load went from {tuning.busy_servers:.3g} busy servers in tuning to "
            f"{held_out.busy_servers:.3g} afterwards. A trace with a whole cycle in each part is "
            "a fairer test."
        )
    return found
