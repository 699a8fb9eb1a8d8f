"""Finding the thresholds of a function of the state, by asking it.

A state's *answer* is -1 if a server stops there, and otherwise the number of setups. A rule has
*threshold form* if, for each number of servers on, its answer never falls as the jobs rise, and a
server stops wherever the one below it does. It is asked about every number of jobs up to a limit,
and then at growing gaps up to 2^31. A change within a gap is located by bisection.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mdpfarm._model import Farm, States
from mdpfarm._policies._base import Policy
from mdpfarm._policies._rules import Rules
from mdpfarm._policies._thresholds import Thresholds
from mdpfarm._support import Ints, require_memory

Ask = Callable[[States], Mapping[str, Any]]

_FARTHEST = 2**31
# For a result, and for a search's trial: the most states asked about without gaps, and the number
# of gaps. A trial needs no more jobs without gaps than the servers can nearly hold.
_THOROUGH, _QUICK = (2**20, 400), (2**18, 24)
_MOST_JOBS, _BATCH = 20_000, 2**15


@dataclass(frozen=True)
class Ramps(Policy):
    """A rule's thresholds on one farm. Rules that act alike give equal ones."""

    family: ClassVar[str] = "rule"
    rules: Rules = field(compare=False)
    digest: bytes

    def thresholds(self) -> Thresholds:
        """The same policy, in the form that has a file."""
        rules, turn_on = self.rules, list[Any]()
        for on in range(rules.servers):
            ramps = slice(rules.first[on], rules.first[on + 1])
            starts = np.repeat(rules.start[ramps], np.diff(rules.count[ramps], prepend=0)).tolist()
            bulk = len(starts) == rules.servers - on and starts[0] == starts[-1]
            turn_on.append(starts[0] if bulk else starts)
        return Thresholds(turn_on=turn_on, turn_off=rules.off[1:].tolist())

    def _rules(self, farm: Farm) -> Rules:
        return self.rules


class _OtherFormError(Exception):
    """The rule isn't of threshold form."""


def ramps_of(ask: Ask, farm: Farm, *, quick: bool = False) -> Ramps | None:
    """The rule's thresholds, or None if it has none.

    It is also None if the rule fails or is wrong. The declared engine then asks it again, and
    raises the error with its state and its remedy.
    """
    try:
        on, jobs, answers = _changes(ask, farm, quick)
    except _OtherFormError:
        return None
    servers, starts = farm.servers, answers > 0
    first = np.searchsorted(on[starts], np.arange(servers + 2))
    # A row's first answer that isn't "stop". A row that has none stops whatever the jobs.
    rows, at = np.unique(on[answers >= 0], return_index=True)
    always = max(int(jobs.max()), servers * farm.slots) + 1
    off = np.full(servers + 1, always)
    off[rows] = jobs[answers >= 0][at] - 1
    # No setup may lead into such a row. It is then never visited, and `always` can stand for all.
    entered = (off[1:] == always) & (np.diff(first)[:-1] > 0)
    if entered.any() or (np.diff(off) < 0).any():
        return None
    rules = Rules(off, first, jobs[starts], answers[starts], np.zeros(first[-1], np.int64))
    return Ramps(rules, b"".join(one.tobytes() for one in (off, first, rules.start, rules.count)))


def last_change(ask: Ask, farm: Farm) -> int:
    """The jobs past which any rule's answers stay the same, or 0 if that can't be told."""
    jobs = _probes(farm, quick=False)
    try:
        changes = [np.diff(part).any(0) for _, part in _scan(ask, farm.servers, jobs)]
    except _OtherFormError:
        return 0
    last = int(jobs[1:][np.any(changes, 0)].max(initial=0))
    return last if last < _FARTHEST // 100 else 0


def _probes(farm: Farm, quick: bool) -> Ints:
    states, gaps = _QUICK if quick else _THOROUGH
    most = 3 * farm.servers * farm.slots // 2 + 64 if quick else _MOST_JOBS
    dense = min(max(states // (farm.servers + 1), 64), most)
    return np.append(np.arange(dense), np.geomspace(dense, _FARTHEST, gaps).astype(np.int64))


def _scan(ask: Ask, servers: int, jobs: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Some rows at a time, with their answers at each of `jobs`."""
    count = max(_BATCH // len(jobs), 1)
    for first in range(0, servers + 1, count):
        rows = np.arange(first, min(first + count, servers + 1))
        answers = _answers(ask, servers, rows.repeat(len(jobs)), np.tile(jobs, len(rows)))
        yield rows, answers.reshape(len(rows), -1)


def _changes(ask: Ask, farm: Farm, quick: bool) -> Ints:
    """In order, each (on, jobs, answer) that begins a row or differs from the one before."""
    jobs, found, gaps = _probes(farm, quick), [], []
    for rows, answers in _scan(ask, farm.servers, jobs):
        row, at = (answers[:, 1:] != answers[:, :-1]).nonzero()
        found.append(np.array([rows, 0 * rows, answers[:, 0]]))
        gaps.append([rows[row], jobs[at], jobs[at + 1], answers[row, at], answers[row, at + 1]])
    left = np.concatenate(gaps, axis=1)
    while left.size:
        if (left[4] < left[3]).any():
            raise _OtherFormError
        require_memory("finding the rule's thresholds", 40 * left.size, "Use fewer servers")
        located = left[2] - left[1] == 1
        found.append(left[::2, located])
        on, low, high, before, after = left[:, ~located]
        if not len(on):
            break
        middle = (low + high) // 2
        there = _answers(ask, farm.servers, on, middle)
        halves = [on, low, middle, before, there], [on, middle, high, there, after]
        left = np.concatenate(halves, axis=1)
        left = left[:, left[3] != left[4]]
    changes: Ints = np.concatenate(found, axis=1)
    return changes[:, np.lexsort(changes[1::-1])]


def _answers(ask: Ask, servers: int, on: Ints, jobs: Ints) -> Ints:
    on.flags.writeable = jobs.flags.writeable = False
    try:
        with np.errstate(all="ignore"):
            decided = ask(States(on=on, jobs=jobs))
        stop, setups = np.asarray(decided.get("stop", False)), np.asarray(decided["setups"])
        answers: Ints = np.where(stop & (on > 0), -1, setups)
        sound = (
            decided.keys() <= {"stop", "setups"}
            and stop.dtype == bool
            and {stop.shape, setups.shape} <= {(), on.shape}
            and ((answers >= 0) | (stop & (on > 0))).all()
            and (answers <= servers - on).all()
            and (answers.dtype.kind == "i" or (answers % 1 == 0).all())
        )
    except Exception as error:
        raise _OtherFormError from error
    if not sound:
        raise _OtherFormError
    return answers.astype(np.int64, copy=False)
