"""The one description of a policy that evaluators, checks and plots all read."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdpfarm._model import MAX_STARTING, SLEEP, SLOTS, Farm, require_only
from mdpfarm._support import Floats, InputError, Ints, require_memory, shown

if TYPE_CHECKING:
    import networkx as nx

# The turn-on threshold of a row that has no setups.
NEVER = 2**62


class Rules(NamedTuple):
    """What a policy does with i servers on and j jobs, for i = 0..C.

    The i-th server turns off when j <= `off[i]`; -1 is never, and `off[0]` is -1.

    The number of setups is given by ramps. Row i owns ramps `first[i]` to `first[i + 1] - 1`,
    ordered by `start`. From j = `start` up to the next ramp, `count` setups run, and one more for
    each further `step` jobs (none if `step` is 0), up to C - i. Below its first ramp a row has no
    setups. Ramps keep the families at O(C) numbers, where a table of thresholds takes O(C^2).

    With an `idle_wait`, each idle server also turns off after a wait of that mean. The first
    `sleepers` servers sleep in place of being off, and come on at `wake_rate`.
    """

    off: Ints
    first: Ints
    start: Ints
    count: Ints  # type: ignore[assignment]
    step: Ints
    idle_wait: float = 0.0
    sleepers: int = 0
    wake_rate: float = 0.0
    slots: int = 1  # the farm's, as is the next
    most_starting: int = NEVER

    @property
    def servers(self) -> int:
        """C."""
        return len(self.off) - 1

    def setups(self, on: int, jobs: Ints) -> Ints:
        """The number of setups in row `on` at each of `jobs`."""
        ramps = slice(self.first[on], self.first[on + 1])
        start, count, step = self.start[ramps], self.count[ramps], self.step[ramps]
        if not len(start):
            return np.zeros_like(jobs)
        at = np.searchsorted(start, jobs, side="right") - 1
        extra = np.where(step[at] > 0, (jobs - start[at]) // np.maximum(step[at], 1), 0)
        return np.where(
            at < 0, 0, np.minimum(count[at] + extra, min(self.servers - on, self.most_starting))
        )

    def decided(self, on: Ints, jobs: Ints) -> dict[str, Any]:
        """For many states at once: whether a server stops, and the number of setups."""
        setups = np.zeros_like(jobs)
        if len(self.start):
            # Each row's ramps lie in a stretch of their own on one axis, so one search does all.
            span = int(jobs.max()) + 2
            rows = np.repeat(np.arange(len(self.off)), np.diff(self.first))
            places = rows * span + np.minimum(self.start, span - 1)
            at = np.searchsorted(places, on * span + jobs, side="right") - 1
            step = self.step[at]
            count = self.count[at] + (step > 0) * ((jobs - self.start[at]) // np.maximum(step, 1))
            room = np.minimum(self.servers - on, self.most_starting)
            setups = np.where(at < self.first[on], 0, np.minimum(count, room))
        return {"stop": jobs <= self.off[on], "setups": setups}

    def climb_rates(self, farm: Farm, on: int, jobs: Ints) -> Floats:
        """The rate at which a server comes on, in row `on` at each of `jobs`."""
        setups = self.setups(on, jobs)
        waking = np.minimum(setups, max(self.sleepers - on, 0))
        return farm.setup_rate * (setups - waking) + self.wake_rate * waking

    def kept(self, on: int, jobs: int) -> int:
        """How many of `on` servers the turn-off thresholds leave on."""
        while jobs <= self.off[on]:
            on -= 1
        return on

    def turn_on(self) -> Ints:
        """For i = 0..C, the fewest jobs at which a setup runs, or `NEVER`."""
        used = self.first[1:] > self.first[:-1]
        on = np.full(len(used), NEVER)
        on[used] = self.start[self.first[:-1][used]]
        return on

    def static(self) -> int:
        """The number of servers below the first one that ever turns off."""
        first_stop = int((self.off >= 0).argmax())
        return 0 if self.idle_wait else first_stop - 1 if first_stop else self.servers

    def last_change(self, lowest: int, highest: int) -> int:
        """The number of jobs past which nothing changes in rows `lowest` to `highest`."""
        ends = self.row_ends()[lowest : highest + 1]
        return int(max(highest * self.slots, ends.max(), self.off[lowest : highest + 1].max() + 1))

    def row_ends(self) -> Ints:
        """For i = 0..C, the number of jobs from which the number of setups stays the same."""
        rows = (self.first[1:] > self.first[:-1]).nonzero()[0]
        ramp, ends = self.first[rows + 1] - 1, np.zeros(len(self.off), np.int64)
        room = np.minimum(self.servers - rows, self.most_starting) - self.count[ramp]
        ends[rows] = self.start[ramp] + self.step[ramp] * np.maximum(room, 0)
        return ends


def one_ramp_each(off: Ints, start: Ints, count: Ints, step: int = 0) -> Rules:
    """Rules with one ramp in each of rows 0..C-1, or none where `count` is 0."""
    used = count > 0
    first = np.zeros(len(off) + 1, np.int64)
    used.cumsum(out=first[1:-1])
    first[-1] = first[-2]
    return Rules(off, first, start[used], count[used], np.full(first[-1], step))


def bulk_rules(off: Ints, on: Ints) -> Rules:
    """Rules under which row i starts every server that is off from `on[i]` jobs up."""
    return one_ramp_each(off, on, np.arange(len(on), 0, -1))


def visited_rows(farm: Farm, rules: Rules) -> tuple[int, int]:
    """The fewest and the most servers on in the long run. Refuses a policy with no long run."""
    falls = rules.off[1:] < rules.off[:-1]
    if falls.any():
        server = int(falls.argmax()) + 1
        raise InputError(
            f"the policy's turn_off falls from {rules.off[server - 1]} for server {server - 1} to "
            f"{rules.off[server]} for server {server}. Servers stop from the last one down, so "
            "list the thresholds in rising order."
        )
    base, top = rules.static(), int((rules.first[1:] == rules.first[:-1]).argmax())
    if top <= farm.offered_load:
        raise InputError(
            f"the policy never has more than {top} server{'s' * (top != 1)} on, and arrival rate "
            f"{shown(farm.arrival_rate)} at service rate {shown(farm.service_rate)} needs more: "
            f"the queue would grow without bound. Let it use at least "
            f"{int(farm.offered_load) + 1} servers."
        )
    if top < base:
        raise InputError(
            f"the policy neither starts nor stops server {top + 1}, so its cost depends on how the "
            f"farm begins. Give turn_on[{top}] a threshold, or that server a turn_off."
        )
    return base, top


# A policy's Markov chain as a graph.

State = tuple[int, int]


def chain_graph(farm: Farm, rules: Rules, max_jobs: int) -> "nx.DiGraph[State]":
    """The states (servers on, jobs) that recur, up to `max_jobs`, and the moves between them."""
    import networkx as nx

    require_only(farm, "a transition graph", SLOTS, MAX_STARTING, SLEEP, remedy="Use export")
    base, top = visited_rows(farm, rules)
    size = (top - base + 1) * (max_jobs + 1)
    require_memory(f"a graph of {size:,} states", 2000 * size, "Use fewer jobs")
    graph: nx.DiGraph[State] = nx.DiGraph()
    for on in range(base, top + 1):
        jobs = np.arange(rules.off[on] + 1 if on else max(rules.off[1], 0), max_jobs + 1)
        columns = jobs.tolist(), rules.setups(on, jobs), rules.climb_rates(farm, on, jobs)
        for j, setups, climb in zip(*columns, strict=True):
            graph.add_node((on, j), setups=int(setups))
            timer = (
                max(on - math.ceil(j / farm.slots), 0) / rules.idle_wait if rules.idle_wait else 0.0
            )
            for event, rate, row, column in (
                ("arrival", farm.arrival_rate * (j < max_jobs), on, j + 1),
                ("departure", farm.service_rate * min(on * farm.slots, j), on, j - 1),
                ("setup", climb, on + 1, j),
                ("turn-off", timer, on - 1, j),
            ):
                if rate > 0 and (target := (rules.kept(row, column), column)) != (on, j):
                    graph.add_edge((on, j), target, rate=float(rate), event=event)
    return graph
