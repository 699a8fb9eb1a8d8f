"""Fitting any policy to a farm with a tick, and the base of the policies that need one."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mdpfarm._model import (
    Farm,
    cycle_ticks,
    most_starting,
    rates_in_tick,
    require_farm,
    setup_ticks,
)
from mdpfarm._policies._base import Policy, rules_for
from mdpfarm._policies._families import (
    AlwaysOn,
    BulkSetup,
    OneAtATime,
    ReserveBlock,
    Setup,
    StaggeredThreshold,
    Static,
)
from mdpfarm._policies._own import Rule
from mdpfarm._policies._probe import Ramps
from mdpfarm._policies._rules import Rules, visited_rows
from mdpfarm._policies._thresholds import Thresholds
from mdpfarm._support import (
    Columns,
    Floats,
    InputError,
    Ints,
    Tabular,
    inlined,
    kernel,
    require_memory,
    shown,
    whole,
)

# The one description of a policy on a clock, which the evaluator, simulator and figures read.
#
# A setup takes n ticks. A *fleet* is the array (on, due_1, ..., due_{n-1}, 0) at a tick, after the
# setups that were due have come on: due_k servers come on k ticks later. A decision overwrites it
# with (keep_on, keep_1, ..., keep_{n-1}, start).

LINES, LEVELS, RAMPS = range(3)


class ClockRules(NamedTuple):
    """A policy fitted to a farm with a tick. `kind` says what `table` and `first` hold.

    LINES: the lines of a `Clocked` policy; place p owns those from `first[p]` to `first[p + 1]`.

    RAMPS: (start, count, step) for each ramp of `Rules`, with its `first` and `off`.

    LEVELS: neither. Row p of `levels` is (a, b, c, d, e, f). With j jobs, servers on plus starting
    are brought up to max(a, b + c j), or down to max(d, e + f j), each rounded up.
    """

    kind: int
    servers: int
    most_starting: int
    cancel: bool
    table: Ints
    first: Ints
    off: Ints
    levels: Floats


@kernel
def clock_decision(rules: ClockRules, place: int, fleet: Ints, jobs: int) -> None:
    """Overwrite `fleet` with the decision at this place in the cycle."""
    if rules.kind == LINES:
        _follow_lines(rules, place, fleet, jobs)
    elif rules.kind == LEVELS:
        row = rules.levels[place]
        up = _rounded_up(max(row[0], row[1] + row[2] * jobs), rules.servers)
        down = max(_rounded_up(max(row[3], row[4] + row[5] * jobs), rules.servers), up)
        fleet[0] = min(fleet[0], down)
        _hold_between(rules, fleet, up, down)
    else:
        while jobs <= rules.off[fleet[0]]:
            fleet[0] -= 1
        wanted = fleet[0] + _setups(rules, fleet[0], jobs)
        _hold_between(rules, fleet, wanted, wanted)


@inlined
def _rounded_up(level: float, servers: int) -> int:
    return math.ceil(min(max(level - 1e-9, 0.0), servers))


@inlined
def _hold_between(rules: ClockRules, fleet: Ints, up: int, down: int) -> None:
    """Cancel the newest setups down to `down` servers on or starting, or start some up to `up`."""
    total = fleet[0]
    for due in range(1, len(fleet) - 1):
        if rules.cancel:
            fleet[due] = min(fleet[due], max(down - total, 0))
        total += fleet[due]
    _start_up_to(rules, fleet, total, up)


@inlined
def _start_up_to(rules: ClockRules, fleet: Ints, total: int, level: int) -> None:
    room = rules.most_starting - (total - fleet[0])
    fleet[-1] = max(min(min(level, rules.servers) - total, room), 0)


@inlined
def _setups(rules: ClockRules, on: int, jobs: int) -> int:
    ramp = _first_above(rules.table, 0, rules.first[on], rules.first[on + 1], jobs) - 1
    if ramp < rules.first[on]:
        return 0
    start, count, step = rules.table[ramp, 0], rules.table[ramp, 1], rules.table[ramp, 2]
    return int(count + ((jobs - start) // step if step else 0))


@inlined
def _follow_lines(rules: ClockRules, place: int, fleet: Ints, jobs: int) -> None:
    """Take the line of the nearest listed state, and come as close to its fleet as can be done.

    Fleets are compared by the servers that they will have on in 0, 1, ..., n - 1 ticks, in turn.
    """
    lines, n = rules.table, len(fleet) - 1
    place %= len(rules.first) - 1  # A policy for steady traffic has one place.
    low, high, surplus = rules.first[place], rules.first[place + 1], 0
    for column in range(1, n + 1):
        wanted = fleet[column - 1] + surplus
        at = _first_above(lines, column, low, high, wanted)
        if at == high or (at > low and wanted - lines[at - 1, column] < lines[at, column] - wanted):
            at -= 1
        found = lines[at, column]
        low, high = (
            _first_above(lines, column, low, at, found - 1),
            _first_above(lines, column, at, high, found),
        )
        surplus = wanted - found
    line = max(_first_above(lines, n + 1, low, high, jobs) - 1, low)
    total = level = 0
    for due in range(n):
        level += lines[line, n + 2 + due]
        if due == 0 or rules.cancel:
            fleet[due] = min(fleet[due], level - total)
        total += fleet[due]
    _start_up_to(rules, fleet, total, level + lines[line, 2 * n + 2])


@inlined
def _first_above(table: Ints, column: int, low: int, high: int, value: int) -> int:
    """The first of rows `low` to `high` - 1 whose entry in the sorted `column` passes `value`."""
    while low < high:
        middle = (low + high) // 2
        if table[middle, column] > value:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def clock_decisions(rules: ClockRules, place: int, fleet: Ints, jobs: Ints) -> Ints:
    """The decision for one fleet at each of `jobs`, as rows."""
    decisions = np.empty((len(jobs), len(fleet)), np.int64)
    for at in range(len(jobs)):
        for due in range(len(fleet)):
            decisions[at, due] = fleet[due]
        clock_decision(rules, place, decisions[at], jobs[at])
    return decisions


def last_change(rules: ClockRules) -> float:
    """A number of jobs past which no decision changes. It is 0 if they ignore the jobs."""
    if rules.kind == LINES:
        return float(rules.table[:, rules.table.shape[1] // 2].max())
    if rules.kind == RAMPS:
        ends = rules.table[:, 0] + rules.table[:, 2] * rules.servers
        return float(max(ends.max(initial=0), rules.off.max() + 1))
    bases, slopes = rules.levels[:, [1, 4]], rules.levels[:, [2, 5]]
    return float(((rules.servers - bases[slopes > 0]) / slopes[slopes > 0]).max(initial=0))


# Fitting any policy to a farm with a tick, and the base of the policies that need one.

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


# A number of servers for each part of the cycle, followed with no regard to the jobs.


@dataclass(frozen=True)
class Schedule(ClockPolicy, Tabular):
    """`servers` lists how many are on in each tick of the cycle, or in each step of the load curve.

    Servers start one setup time before they are wanted. A server that will be wanted again within
    a setup time stays on.
    """

    family: ClassVar[str] = "schedule"
    servers: Sequence[int]

    def __post_init__(self) -> None:
        given = self.servers.tolist() if isinstance(self.servers, np.ndarray) else self.servers
        if isinstance(given, str) or not isinstance(given, Sequence) or not given:
            raise InputError(
                f"servers {shown(given)} is not a list of numbers. Give one for each tick of the "
                "cycle, or for each step of the load curve."
            )
        counts = (whole(f"servers[{at}]", count, least=0) for at, count in enumerate(given))
        self._set("servers", tuple(counts))

    def __str__(self) -> str:
        return self.family

    def _clock_rules(self, farm: Farm) -> ClockRules:
        ticks, parts = cycle_ticks(farm), len(self.servers)
        if parts not in (1, ticks, steps := len(farm.load_curve or [0])):
            raise InputError(
                f"the schedule has {parts} entries, but the farm's cycle has {ticks} "
                f"tick{'s' * (ticks > 1)} and {steps} step{'s' * (steps > 1)} of load. "
                "Give one entry for each tick, or for each step."
            )
        if max(self.servers) > farm.servers:
            raise InputError(
                f"the schedule has up to {max(self.servers)} servers on, but the farm has "
                f"{farm.servers}. Keep at most {farm.servers} on."
            )
        # A tick that spans several steps gets the most servers of any.
        spans = ((at * parts // ticks, -(-(at + 1) * parts // ticks)) for at in range(ticks))
        wanted = np.array([max(self.servers[first:end]) for first, end in spans])
        ahead = range(min(setup_ticks(farm) + 1, ticks))
        levels = np.max([np.roll(wanted, -later) for later in ahead], axis=0)
        on = np.min([np.roll(levels, earlier) for earlier in ahead], axis=0).mean()
        if on <= farm.offered_load:
            raise InputError(
                f"the schedule has {on:.6g} servers on, on average, and the load keeps "
                f"{farm.offered_load:.6g} busy: the queue would grow without bound. "
                "Schedule more servers."
            )
        return fixed_levels(farm, levels)

    def _frame(self) -> Columns:
        return {"step": range(len(self.servers)), "servers": self.servers}


# A rule of a few numbers that a person could run: square-root staffing, moved by the backlog.

_LARGEST = 1e6


@dataclass(frozen=True, kw_only=True)
class SquareRoot(ClockPolicy):
    """Keeps the servers on or starting between two levels that rise with the jobs.

    Let L be the servers that the load keeps busy, at its highest from now until a server started at
    the next tick would be on. Let x be the jobs present, less those that the present load keeps in
    service. At each tick, start servers up to L + `low` sqrt(L) + `gain` x, or turn them off down
    to L + `high` sqrt(L) + `gain` x. With a `floor`, neither level is under L + `floor` sqrt(L).
    Levels are rounded up, and the second is never under the first. With slots, they are worked out
    in slots, and then turned into servers.
    """

    family: ClassVar[str] = "square-root"
    # For each parameter: the least that is sensible, a first guess, and the most.
    _ranges: ClassVar[dict[str, tuple[float, float, float]]] = {
        "low": (-3.0, -0.5, 3.0),
        "high": (-2.0, 0.5, 5.0),
        "gain": (0.0, 0.2, 1.5),
        "floor": (-2.0, 0.0, 3.0),
    }
    low: float
    high: float
    gain: float
    floor: float | None = None

    def __post_init__(self) -> None:
        for name, value in self._stored().items():
            self._set(name, _number(name, value, 0.0 if name == "gain" else -_LARGEST))

    def _clock_rules(self, farm: Farm) -> ClockRules:
        pieces = (np.array(rates_in_tick(farm, place)).T for place in range(cycle_ticks(farm)))
        now = np.array([rate @ time / time.sum() for rate, time in pieces]) / farm.service_rate
        later = range(min(setup_ticks(farm) + 1, len(now)))
        ahead = np.max([np.roll(now, -ticks) for ticks in later], axis=0)
        levels = np.zeros((len(now), 6))
        if self.floor is not None:
            levels[:, 0] = ahead + self.floor * np.sqrt(ahead)
        for column, spare in (1, self.low), (4, self.high):
            levels[:, column] = ahead + spare * np.sqrt(ahead) - self.gain * now
            levels[:, column + 1] = self.gain
        return fitted(farm, LEVELS, levels=levels / farm.slots)


def _number(name: str, value: Any, least: float) -> float:
    numeric = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not numeric or not least <= value <= _LARGEST:
        raise InputError(
            f"{name} {shown(value)} isn't valid. Use a number from {least:g} to {_LARGEST:g}."
        )
    return float(value) + 0.0
