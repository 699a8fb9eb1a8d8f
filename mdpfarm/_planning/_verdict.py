"""A plan's findings in plain words."""

from collections.abc import Iterator, Sequence

from mdpfarm._planning import _needs
from mdpfarm._planning._as_logged import differs
from mdpfarm._planning._case import (
    against_log,
    against_today,
    case_for,
    keeps_current,
    proposed,
    static_farm,
    usage,
)
from mdpfarm._planning._results import Candidate, Part, Plan
from mdpfarm._planning._target import Target
from mdpfarm._policies import Static
from mdpfarm._simulation import ROUTINGS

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
