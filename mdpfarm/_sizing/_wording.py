"""A sizing in plain words."""

import math
from collections.abc import Iterator

from mdpfarm._model import cycle_time
from mdpfarm._simulation import Cluster
from mdpfarm._sizing._capacity import Service
from mdpfarm._sizing._result import Sizing
from mdpfarm._sizing._timetable import DAY, Timetable

_WIDE_CV = 3
_MANY_CHANGES = 100


def too_slow(service: Service, *, assumed: bool) -> str:
    """Why no number of servers meets the target. `assumed` says that no law was given."""
    target, mean = service.target, service.law.mean
    alone = f"service alone has a {target.name} of {_time(service.unqueued)}"
    if assumed and mean < target.seconds:
        return (
            f"service times were assumed to be exponential, and so to vary widely. Then "
            f"{alone}, so no number of servers meets target {target}. If yours vary less around "
            f"their mean of {_time(mean)}, say so: --service lognormal:cv=0.3 for a standard "
            "deviation of 30% of the mean, or --service deterministic for none."
        )
    return (
        f"{alone}, which leaves no time to wait, so no number of servers meets target {target}. "
        "Speed up the service, or loosen the target."
    )


def verdict(
    found: Sizing, table: Timetable | None, fewer_padded: float, *, cold: bool
) -> Iterator[str]:
    """The decision first. `fewer_padded` is the result of one server fewer with the headroom.

    `cold` says that the time of a cold start is known.
    """
    farm, target = found.farm, found.target
    peak = max(farm.load_curve or [farm.arrival_rate])
    at = f"{'the peak of ' * bool(table)}{_number(peak)} requests a second"
    reached = (
        f"At {at}, the {target._statistic} {target._quantity} is {_time(found.response_time)}, "
        f"against a target of {_time(target.seconds)}."
    )
    if found.timetable:
        least = min(servers for _, servers in found.timetable)
        yield (
            f"Follow the timetable, from {least:,} to {_servers(found.servers)}. It meets the "
            f"target in every step of the curve. {reached}"
        )
    else:
        futile = " A timetable would save next to nothing." * bool(table)
        yield f"Run {_servers(found.servers)}. {reached}{futile}"
    yield from _costs(found)
    elsewhere = f" Every other step has at least {share(found.headroom)} to spare."
    yield (
        f"Headroom: The target holds up to {_number(found.highest_rate)} requests a second on "
        f"{_servers(found.servers)}, which is {share(found.highest_rate / peak - 1)} more."
        + elsewhere
        * bool(found.timetable and found.headroom)
    )
    if found.servers > 1:
        yield f"One fewer: {_one_fewer(found, fewer_padded)}"
    yield f"Routing: {_routing(found)}"
    if cold:
        yield f"Cold start: {_cold_start(found, table)}"


def _costs(found: Sizing) -> Iterator[str]:
    mean = f"{found.mean_servers:,.1f} servers on average. " * bool(found.timetable)
    if cost := found.cost:
        yield (
            f"Cost: {mean}{_money(cost['hour'])} an hour, {_money(cost['day'])} a day, "
            f"{_money(cost['month'])} a month."
        )
    else:
        hours = _number(24 * found.mean_servers)
        yield f"Cost: {mean}{hours} server-hours a day. Add --price to see that as money."
    if found.timetable:
        text = f"Saving: {share(found.saving)} against a fixed {_servers(found.servers)}"
        if cost and (fixed := found.fixed_cost):
            text += (
                f", which would also meet the target, for {_money(fixed['month'])} a month. The "
                f"timetable saves {_money(fixed['month'] - cost['month'])} of that"
            )
        yield text + ("." if cost else ", which would also meet the target.")


def _one_fewer(found: Sizing, padded: float) -> str:
    opening = f"With {_servers(found.servers - 1)}"
    name = found.target._statistic + " wait" * found.target.waiting
    if found.one_fewer is None:
        return f"{opening}, the queue would grow without bound."
    text = f"{opening}, the {name} would be {_time(found.one_fewer)}"
    if found.headroom:
        result = "the queue would grow without bound"
        result = result if padded == math.inf else f"it would be {_time(padded)}"
        text += f". With {share(found.headroom)} more requests, {result}"
    unsure = ", which is too near the target, or a full load, to be sure of"
    return f"{text}{unsure * (padded <= found.target.seconds)}."


def _routing(found: Sizing) -> str:
    cluster = Cluster(found.routing, proxies=found.proxies)
    text = f"This needs {cluster.needs}.{cluster.way.caveat}"
    if cluster.way.random:
        return text
    text += " A plain Kubernetes Service routes at random"
    if (plain := found.random_servers) is None:
        return f"{text}, and would need over a million servers."
    if plain <= found.servers:
        return f"{text}, which would do as well for a fixed size."
    cost = found._cost_of(plain)
    money = f", for {_money(cost['month'])} a month" if cost else ""
    return (
        f"{text}, and would need a fixed {_servers(plain)}{money}. If that is what you have, use "
        "--routing random."
    )


def _cold_start(found: Sizing, table: Timetable | None) -> str:
    cold = _time(1 / found.farm.setup_rate)
    if table and found.timetable:
        return (
            f"A server takes {cold} to start, so each rise is asked for {_time(table.lead)} ahead. "
            f"Each fall comes {_time(table.hold)} late, so that requests can finish. The times "
            "and the cost include both."
        )
    return (
        f"It doesn't change a fixed size, since the servers stay on. But one that you add or "
        f"replace is of no use for {cold}, and until then the headroom is all that you have."
    )


def notes(found: Sizing, *, assumed: bool) -> Iterator[str]:
    """What the advice rests on."""
    slots, law = found.farm.slots, found.service
    rate = "the curve's rates" if found.farm.load_curve else "a steady rate"
    yield (
        f"Requests arrive independently of each other (Poisson), at {rate}. Bursts need more "
        "servers. If you have a request log, use mdpfarm plan, which replays your real traffic."
    )
    serves = f"{slots:,} requests at once, at full speed" if slots > 1 else "one request at a time"
    if found.slowdown and slots > 1:
        longest = _number(1 + found.slowdown * (slots - 1))
        serves = f"up to {slots:,} requests at once, which makes each take {longest} times as long"
    times = f"follow {law}."
    if assumed:
        times = (
            f"are exponential, with a mean of {_time(law.mean)}. If yours vary more or less "
            "than that, give --service."
        )
    yield f"A server serves {serves}. Service times {times}"
    if found.timetable:
        start = "at 00:00 UTC" if found.policy else "at time 0"
        yield f"The curve starts {start}, and repeats. A timetable doesn't react to other traffic."
    if found.timetable and found.policy:
        yield "Kubernetes ignores a change of up to 10%, so such sizes are raised to the larger."
    yield (
        "Response times are simulated, and a size counts only if it clearly meets the target."
        if found.simulated
        else "Response times come from exact formulas."
    )


def doubts(found: Sizing, service: Service) -> Iterator[str]:
    """Reasons to trust the advice less, or that it is harder to follow."""
    if found.simulated and service.variability > 1 + _WIDE_CV**2:
        yield (
            f"service times {found.service} have rare, very long values, of which a simulation "
            "sees few. Check the size with a long run of simulate."
        )
    if found.timetable and found.policy is None:
        yield (
            f"the curve repeats every {_time(cycle_time(found.farm))}, so its timetable has no "
            "KEDA or policy file. Those need whole minutes, and a cycle that divides a day."
        )
    if len(found.timetable) > _MANY_CHANGES:
        yield (
            f"the timetable has {len(found.timetable):,} changes. For a simpler one, give a curve "
            "with longer steps, and the highest rate of each."
        )


def timetable_rows(found: Sizing) -> list[tuple[str, str]]:
    """A header, and a row for each change."""
    days = cycle_time(found.farm) > DAY
    seconds = any(start % 60 for start, _ in found.timetable)

    def clock(time: float) -> str:
        day, rest = divmod(int(time), DAY)
        text = f"{rest // 3600:02}:{rest // 60 % 60:02}" + f":{rest % 60:02}" * seconds
        return f"day {day + 1}, " * days + text

    return [("From", "Servers"), *((clock(at), f"{count:,}") for at, count in found.timetable)]


def share(part: float) -> str:
    """As a percentage."""
    return f"{100 * part:,.0f}%" if part >= 0.1 else f"{100 * part:.2g}%"


def _servers(count: int) -> str:
    return f"{count:,} server{'s' * (count != 1)}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _time(seconds: float) -> str:
    return f"{_number(seconds)} s"


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if amount >= 0.1 or not amount else f"{amount:.2g}"
