"""The settings that tuning tries, for each autoscaler and family."""

from collections.abc import Sequence

import numpy as np

from mdpfarm._autoscalers import AUTOSCALERS, Space
from mdpfarm._model import Farm
from mdpfarm._planning._learned import learned_space
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._stock_spaces import stock_spaces
from mdpfarm._planning._target import Target
from mdpfarm._policies import BulkSetup, DelayedOff, Policy, ReserveBlock, StaggeredThreshold

_SECONDS = 0, 30, 60, 120, 180, 300, 600, 900, 1800, 3600


def ladder(least: float, most: float, rungs: int) -> list[float]:
    """Values in equal ratios, to two digits."""
    return sorted({float(f"{value:.2g}") for value in np.geomspace(least, most, rungs)})


def _counts(most: float) -> list[int]:
    return sorted({round(value) for value in np.geomspace(1, max(most, 1), 40)})


def spaces(scenario: Scenario, farm: Farm, static: int, target: Target) -> dict[str, Space]:
    """By candidate, from the simplest. `static` servers meet the target on the tuning part."""
    return {
        **_autoscalers(farm, static, scenario.end),
        **stock_spaces(scenario, farm, static, target),
        "mdp": learned_space(scenario, farm, static, target),
        **_families(farm, static, scenario.end),
    }


def _autoscalers(farm: Farm, static: int, seconds: float) -> dict[str, Space]:
    """A window longer than a third of the `seconds` of tuning would be judged on too little."""
    waits = [wait for wait in _SECONDS if wait <= max(seconds / 3, 300)]
    hold = max(2 / farm.setup_rate, 120)
    # Starts that span the setting that matters most spare a short search from finding it.
    guesses: dict[str, list[dict[str, float]]] = {
        "hpa": [
            {"target": share * farm.slots, "down_window": hold, "min_replicas": least}
            for share in (0.5, 0.8, 1.1, 1.5)
            for least in (1, static // 2)
        ],
        "knative": [
            {"utilization": share, "stable_window": window, "down_delay": hold / 2}
            for share in (50, 75, 90)
            for window in (60, 300)
        ],
    }
    found = {}
    for kind in AUTOSCALERS:
        space = kind._space(static, farm.slots, waits)
        starts = [*space.starts, *guesses.get(kind.family, [])]
        found[f"{kind.family}-tuned"] = space._replace(starts=starts)
    return found


def _families(farm: Farm, static: int, seconds: float) -> dict[str, Space]:
    slots, spare = farm.slots, farm.servers
    queues = _counts(20 * static * slots + 50)
    dynamic: dict[str, Sequence[int]] = {"static": range(static + 1), "k": queues}
    near = [
        {"static": static, "k": queues[-1]},
        *({"static": static - 1, "k": k} for k in queues[::8]),
    ]

    def reserve(static: int, block: int, lower: int, gap: int) -> Policy:
        # The block must bring the farm past its load.
        block = min(max(block, int(farm.offered_load) + 1 - static), spare - static)
        lower = max(static * slots + lower, 0)
        return ReserveBlock(static=static, block=block, lower=lower, upper=lower + gap)

    below = [-jobs for jobs in reversed(_counts(static * slots))]
    return {
        "bulk": Space(BulkSetup, dynamic, near),
        "staggered": Space(StaggeredThreshold, dynamic, near),
        "reserve": Space(
            reserve,
            {
                "static": range(min(static + 1, spare)),
                "block": _counts(spare),
                "lower": [*below, 0, *_counts(static * slots)],
                "gap": queues,
            },
            [
                {"static": static - 1, "block": 1, "lower": 0, "gap": slots},
                {"gap": 1, "lower": -1e9},
            ],
        ),
        "delayed-off": Space(
            DelayedOff,
            {"delay": ladder(0.1 / farm.service_rate, max(seconds / 3, 1 / farm.service_rate), 40)},
            [{"delay": 1 / farm.setup_rate}],
        ),
    }
