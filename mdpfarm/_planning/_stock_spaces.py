"""What tuning tries for `forecast` and `schedule`, the candidates that a stock KEDA runs."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpfarm._autoscalers import KEDAForecast, KEDASchedule, Space
from mdpfarm._model import Farm
from mdpfarm._optimum import solve, usual_decisions_of
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._search import Setting
from mdpfarm._planning._target import Target
from mdpfarm._support import ConvergenceError, Floats, SizeLimitError, listening

# The replicas that each half hour of the day needs, by a square-root rule or by the optimum.

DAY = 86_400
_STEPS = 48
_STEP = DAY / _STEPS
_MOST_TRIGGERS = 24
# The optimum is solved only while that takes about a second.
_MOST_SERVERS, _MOST_LOAD, _MOST_SLOTS = 40, 32, 128
_TICKS_IN_STEP, _LONGEST_SETUP = 3, 10


def daily_load(scenario: Scenario) -> Floats:
    """The slots that the requests keep busy in each step of the day, on average over the days."""
    first = scenario.clock // _STEP
    steps = np.arange(first, (scenario.clock + scenario.end) // _STEP + 1)
    edges = (np.append(steps, steps[-1] + 1) * _STEP - scenario.clock).clip(0, scenario.end)
    counts, places = np.diff(np.searchsorted(scenario.arrivals, edges)), steps.astype(int) % _STEPS
    rates = np.bincount(places, counts, _STEPS) / np.bincount(places, np.diff(edges), _STEPS)
    return np.asarray(rates * scenario.works.mean())


def optimal_servers(load: Floats, farm: Farm, setup_time: float) -> Floats | None:
    """The mean servers on in each step under the clocked optimum, or None if that is too large.

    The model is coarse. It decides once a setup time, a step lasts a few such ticks, and a setup
    lasts at most `_LONGEST_SETUP` service times. An idle slot costs as much as half a waiting job.
    """
    peak = float(load.max())
    servers = min(int((peak + 3 * peak**0.5) / farm.slots) + 2, farm.servers)
    if (
        servers > _MOST_SERVERS
        or peak > _MOST_LOAD
        or not peak < servers * farm.slots <= _MOST_SLOTS
    ):
        return None
    tick = float(np.clip(setup_time * farm.service_rate, 0.1, _LONGEST_SETUP))
    model = Farm(
        servers=servers,
        slots=farm.slots,
        setup_rate=1 / tick,
        idle_power=1.0,
        tick=tick,
        load_curve=tuple(np.maximum(load, peak / 1000)),
        load_step=_TICKS_IN_STEP * tick,
    )
    try:
        with listening(lambda _: None):
            best = solve(model, beta=0.5 * farm.slots / model.arrival_rate, tolerance=1e-4)
    except (ConvergenceError, SizeLimitError):
        return None
    on = usual_decisions_of(best).server_laws[0] @ np.arange(servers + 1)
    return np.asarray(on.reshape(_STEPS, -1).mean(axis=1))


def floors_for(load: Floats, farm: Farm, spare: float, optimum: Floats | None) -> list[int]:
    """With `spare` √load slots to spare. The optimum is taken to have √load, and moved to match.

    Steps are joined in pairs if the floors would otherwise need too many cron triggers.
    """
    root = np.sqrt(load) / farm.slots
    servers = (load / farm.slots + root if optimum is None else optimum) + (spare - 1) * root
    floors = np.rint(servers)
    if (floors != np.roll(floors, 1)).sum() > _MOST_TRIGGERS:
        floors = np.rint(servers.reshape(-1, 2).mean(axis=1))
    return [int(floor) for floor in floors.clip(0, farm.servers)]


# What tuning tries for `forecast` and `schedule`, the candidates that a stock KEDA runs.

# One day can't show what repeats. A log of two days may fall a little short of them.
_FEWEST_DAYS = 1.95
_WINDOWS = 120, 180, 240, 300, 450, 600, 900, 1200, 1800
# With no backlog term, a rule is blind to slower service, and to a queue that has stopped growing.
BACKLOGS = 0.02, 0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 1
_WAITS = 0, 30, 60, 120, 180, 300, 600, 900, 1800


def stock_spaces(scenario: Scenario, farm: Farm, static: int, target: Target) -> dict[str, Space]:
    """By candidate, from the tuning part's `scenario`. `static` servers meet the target."""
    spaces = {"forecast": _forecast_space(scenario, farm, static, target)}
    if shows_days(scenario):
        spaces["schedule"] = _schedule_space(scenario, farm, static)
    return spaces


def shows_days(scenario: Scenario) -> bool:
    """Whether it is long enough to show what repeats each day."""
    return scenario.end >= _FEWEST_DAYS * DAY


def stock_notes(scenario: Scenario) -> list[str]:
    """Why a candidate is left out."""
    if shows_days(scenario):
        return []
    hours = f"{scenario.end / 3600:.3g}"
    span = "is 1 hour" if hours == "1" else f"are {hours} hours"
    return [
        "The schedule candidate is left out: a daily curve needs 2 days to tune on, and there "
        f"{span}."
    ]


def rate_windows(scenario: Scenario, windows: Sequence[int]) -> list[int]:
    """Those that hold four scrapes, a metric delay apart, and that the scenario is long enough for.

    None is under 120 s, which is two scrapes at Prometheus's own default.
    """
    delay = scenario.cluster.metric_delay if scenario.cluster else None
    least = min(max(120, 60 * math.ceil(4 * (delay or 0) / 60)), DAY)
    return [window for window in windows if least <= window <= scenario.end / 6] or [int(least)]


def _forecast_space(scenario: Scenario, farm: Farm, static: int, target: Target) -> Space:
    service_time = float(f"{scenario.works.mean():.4g}")
    longest = max(scenario.end / 6, 120)
    ladders: dict[str, Any] = {
        "spare": [k / 10 for k in range(16)] + [1.7, 2, 2.3, 2.6, 3, 3.5, 4, 5, 6, 8, 11, 15],
        "window": rate_windows(scenario, _WINDOWS),
        "backlog": BACKLOGS,
        "slack": [0, 1, 2, 3, 5],
        "trend": [0, 0.5, 1, 2],
        "down_window": [wait for wait in _WAITS if wait <= 2 * longest],
        "min_replicas": range(1, static + 1),
    }
    # A backlog should be gone in about the time that a new replica takes to come.
    backlog = round(min(service_time / max(scenario.setup.mean, target.seconds), 0.4), 2)
    usual = {"spare": 1, "window": 240, "backlog": backlog, "slack": 2, "trend": 0}
    usual |= {"down_window": scenario.setup.mean, "min_replicas": 1}
    # `spare` matters most, and a short search seldom changes it alone.
    spares = 0.3, 0.5, 0.6, 0.7, 0.8, 1.2, 1.5, 2, 3, 5
    starts = [usual, *({"spare": spare} for spare in spares)]
    starts += [{"min_replicas": least, "spare": 0.5} for least in (static // 2, static - 1)]
    starts += [{"min_replicas": static, "spare": 0, "backlog": 0}]
    return Space(functools.partial(KEDAForecast, service_time=service_time), ladders, starts)


def _schedule_space(scenario: Scenario, farm: Farm, static: int) -> Space:
    load, setup_time = daily_load(scenario), scenario.setup.mean
    optimum = optimal_servers(load, farm, setup_time)

    def schedule(optimal: int, spare: float, **others: Any) -> KEDASchedule:
        floors = floors_for(load, farm, spare, optimum if optimal else None)
        # The HPA sees a trigger at its next sync.
        lead = min(round(setup_time) + KEDASchedule.sync_period, DAY)
        return KEDASchedule(floors=floors, lead=lead, **others)

    # A target far over the slots suits days like the floor's, and keeps a queue on all others.
    shares = 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2
    ladders: dict[str, Any] = {
        "spare": [k / 5 for k in range(-5, 11)] + [2.5, 3, 4, 6],
        "optimal": [0] if optimum is None else [0, 1],
        "target": [round(share * farm.slots, 3) for share in shares],
        "up_window": [0, 30, 60],
        "up_pods": [1, 2, 4, 16],
        "down_window": _WAITS,
        "min_replicas": range(1, static + 1),
    }
    usual = {"spare": 1, "optimal": 0, "target": 1.1 * farm.slots, "up_window": 30}
    usual |= {"up_pods": 4, "down_window": 2 * setup_time, "min_replicas": 1}
    starts: list[Setting] = [
        usual,
        {"optimal": 1},
        {"spare": 1.4},
        {"spare": 0, "target": farm.slots},
    ]
    starts += [{"target": 0.7 * farm.slots}, {"min_replicas": static}]
    return Space(schedule, ladders, starts)
