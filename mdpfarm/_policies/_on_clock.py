"""Fitting any policy to a farm with a tick, and the base of the policies that need one."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpfarm._model import Farm, cycle_ticks, most_starting, require_farm, setup_ticks
from mdpfarm._policies._base import Policy, rules_for
from mdpfarm._policies._clock_rules import LEVELS, RAMPS, ClockRules, clock_decision
from mdpfarm._policies._families import (
    AlwaysOn,
    BulkSetup,
    ReserveBlock,
    StaggeredThreshold,
    Static,
)
from mdpfarm._policies._own import Rule
from mdpfarm._policies._probe import Ramps
from mdpfarm._policies._reactive import OneAtATime, Setup
from mdpfarm._policies._rules import Rules, visited_rows
from mdpfarm._policies._thresholds import Thresholds
from mdpfarm._support import Floats, InputError, Ints, require_memory, shown, whole

_BY_THRESHOLDS = BulkSetup, StaggeredThreshold, ReserveBlock, Setup, OneAtATime, Thresholds


@dataclass(frozen=True)
class ClockPolicy(Policy):
    """A policy that decides only at the ticks of a clock."""

    def decision(
        self, farm: Farm, *, servers_on: int, jobs: int, due: Sequence[int] = (), place: int = 0
    ) -> dict[str, Any]:
        """What to do at a tick: `keep_on` servers, `keep_due` of the setups, and `start` more.

        `place` counts ticks from the start of the load curve. `servers_on` includes those that
        have just come on, and `due[k - 1]` more come on in k ticks.
        """
        rules, n = clock_rules(self, farm), setup_ticks(farm)
        if isinstance(due, str) or not hasattr(due, "__len__") or len(due) >= n:
            raise InputError(
                f"due {shown(due)} doesn't fit a setup of {n} tick{'s' * (n > 1)}. "
                f"Give a list of at most {n - 1} numbers."
            )
        fleet = np.zeros(n + 1, np.int64)
        fleet[0] = whole("servers on", servers_on, least=0)
        fleet[1 : len(due) + 1] = [whole("due", count, least=0) for count in due]
        if fleet.sum() > farm.servers:
            raise InputError(
                f"{fleet.sum()} servers on or due is more than the farm has. "
                f"Use at most {farm.servers}."
            )
        place = whole("place", place, least=0) % cycle_ticks(farm)
        clock_decision(rules, place, fleet, whole("jobs", jobs, least=0))
        keep_on, *keep_due, start = fleet.tolist()
        return {"keep_on": keep_on, "keep_due": keep_due, "start": start}

    def _rules(self, farm: Farm) -> Rules:
        self._require_tick(farm)
        raise InputError(
            f"the {self.family} family decides on a clock, and this needs a policy of thresholds. "
            "Use its decision method for one state, or simulate for percentiles."
        )

    def _require_tick(self, farm: Farm) -> None:
        if farm.tick is None:
            raise InputError(
                f"the {self.family} family decides on a clock, and the farm has none. "
                f"Add --tick {self._usual_tick(farm):.12g}."
            )

    def _usual_tick(self, farm: Farm) -> float:
        return 1 / farm.setup_rate

    @abstractmethod
    def _clock_rules(self, farm: Farm) -> ClockRules:
        """The policy's rules on `farm`, which has a tick. Raises `InputError` if it doesn't fit."""


def clock_rules(policy: Policy, farm: Farm) -> ClockRules:
    """The rules of `policy` on a farm with a tick. Thresholds are looked at only at ticks."""
    require_farm(farm)
    if farm.tick:
        ticks = setup_ticks(farm) + cycle_ticks(farm)
        require_memory(f"a setup and a cycle of {ticks:,} ticks", 48 * ticks, "Use a longer tick")
    if isinstance(policy, ClockPolicy):
        policy._require_tick(farm)
        return policy._clock_rules(farm)
    if not runs_on_clock(policy):
        raise InputError(
            f"the {policy.family} family doesn't support --tick. Use another family, or simulate "
            "it with --setup deterministic and no --tick."
        )
    rules = rules_for(policy, farm)
    visited_rows(farm, rules)
    if isinstance(policy, Static | AlwaysOn):
        return fixed_levels(farm, np.full(cycle_ticks(farm), rules.static()))
    ramps = np.column_stack([rules.start, rules.count, rules.step])
    return fitted(farm, RAMPS, table=ramps, first=rules.first, off=rules.off)


def runs_on_clock(policy: Policy) -> bool:
    """Whether its decisions depend only on the place in the cycle, the fleet and the jobs."""
    return isinstance(policy, (ClockPolicy, AlwaysOn, Static, Rule, Ramps, *_BY_THRESHOLDS))


def fixed_levels(farm: Farm, servers: Ints) -> ClockRules:
    """Rules that have `servers[place]` on or starting, whatever the jobs."""
    levels = np.zeros((len(servers), 6))
    levels[:, 0] = servers
    return fitted(farm, LEVELS, levels=levels)


def fitted(
    farm: Farm,
    kind: int,
    *,
    table: Ints | None = None,
    first: Ints | None = None,
    off: Ints | None = None,
    levels: Floats | None = None,
) -> ClockRules:
    """Rules whose arrays all have the one type that the kernels are compiled for."""

    def array(values: Any, dimensions: int, dtype: type) -> Any:
        empty: Any = np.zeros((0,) * dimensions, dtype)
        return empty if values is None else np.require(values, dtype, ["C", "W"])

    arrays = array(table, 2, np.int64), array(first, 1, np.int64), array(off, 1, np.int64)
    limits = farm.servers, most_starting(farm), farm.cancel
    return ClockRules(kind, *limits, *arrays, array(levels, 2, np.float64))
