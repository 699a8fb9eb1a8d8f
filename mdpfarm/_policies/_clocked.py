"""A policy on a clock, written out state by state: the optimum under constant setups."""

import math
import re
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mdpfarm._model import Farm, cycle_ticks, most_starting, setup_ticks
from mdpfarm._policies._on_clock import LINES, ClockPolicy, ClockRules, fitted
from mdpfarm._support import (
    LARGEST_COUNT,
    Columns,
    InputError,
    Ints,
    Tabular,
    shown,
    time_value,
    whole,
)

_REMEDY = "Use the farm that it was solved for, or solve this one."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Clocked(ClockPolicy, Tabular):
    """The optimum's form when decisions fall on ticks, and a setup takes n = `setup_ticks` of them.

    Each of `lines` is (place, on, due_1..due_{n-1}, jobs, keep_on, keep_1..keep_{n-1}, start).
    `place` counts the ticks into a cycle of `cycle_ticks`, and due_k servers come on in k ticks. In
    that state, from `jobs` jobs up to the state's next line, it keeps `keep_on` servers on, keeps
    keep_k of the due_k setups, and starts `start` more. A state's first line also holds below it.

    In a state that isn't listed, it takes the line of the nearest one that is, and comes as close
    as it can to the servers that this line would have on and starting.
    """

    family: ClassVar[str] = "clocked"
    tick: float
    setup_ticks: int
    cycle_ticks: int = 1
    lines: Ints

    def __post_init__(self) -> None:
        self._set("tick", time_value("tick", self.tick))
        for name in "setup_ticks", "cycle_ticks":
            self._set(name, whole(name, getattr(self, name), least=1))
        self._set("lines", _sorted(_table(self.lines, self.setup_ticks), self.setup_ticks + 2))
        self._check_lines()

    def __str__(self) -> str:
        return self.family

    def __repr__(self) -> str:
        return f"<Clocked: tick {self.tick:g}, {len(self.lines):,} lines>"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Clocked)
            and (self.tick, self.cycle_ticks) == (other.tick, other.cycle_ticks)
            and np.array_equal(self.lines, other.lines)
        )

    def __hash__(self) -> int:
        return hash((self.tick, self.cycle_ticks, self.lines.shape))

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"lines": text_of(self.lines)}

    def _usual_tick(self, farm: Farm) -> float:
        return self.tick

    def _columns(self) -> tuple[Ints, Ints]:
        """Each line's (on, due_1..due_{n-1}), and its (keep_on, keep_1..keep_{n-1}, start)."""
        return self.lines[:, 1 : self.setup_ticks + 1], self.lines[:, self.setup_ticks + 2 :]

    def _refuse(self, bad: Any, fault: str) -> None:
        if bad.any():
            raise InputError(f"the policy's line {self.lines[bad.argmax()].tolist()} {fault}")

    def _check_lines(self) -> None:
        (has, keeps), places = self._columns(), self.lines[:, 0]
        self._refuse(
            (keeps[:, :-1] > has).any(axis=1),
            "keeps more servers on or starting than its state has. Keep at most those.",
        )
        self._refuse(
            places >= self.cycle_ticks,
            f"is past the end of the cycle. Use places 0 to {self.cycle_ticks - 1}.",
        )
        keys = self.lines[:, : self.setup_ticks + 2]
        self._refuse(
            (keys[1:] == keys[:-1]).all(axis=1), "has the state and jobs of another. Remove one."
        )
        listed = np.append(np.unique(places), -1)
        if (missing := int((listed != np.arange(len(listed))).argmax())) < self.cycle_ticks:
            raise InputError(
                f"the policy has no line for place {missing}. Give every place from 0 to "
                f"{self.cycle_ticks - 1} at least one."
            )

    def _check_clock(self, farm: Farm) -> None:
        if not math.isclose(farm.tick or 0, self.tick, rel_tol=1e-9):
            raise InputError(
                f"the policy decides every {self.tick:.12g}, but the farm's tick is "
                f"{shown(farm.tick)}. Use --tick {self.tick:.12g}, or solve this farm."
            )
        if setup_ticks(farm) != self.setup_ticks:
            raise InputError(
                f"the policy is for a setup time of {self.setup_ticks * self.tick:.12g}, but the "
                f"farm's is {1 / farm.setup_rate:.12g}. {_REMEDY}"
            )
        if self.cycle_ticks not in (1, cycle_ticks(farm)):
            has = f"repeats every {cycle_ticks(farm) * self.tick:.12g}"
            raise InputError(
                f"the policy is for a load curve that repeats every "
                f"{self.cycle_ticks * self.tick:.12g}, but the farm's load "
                f"{has if farm.load_curve else 'is steady'}. {_REMEDY}"
            )

    def _clock_rules(self, farm: Farm) -> ClockRules:
        self._check_clock(farm)
        has, keeps = self._columns()
        if (most := keeps.sum(axis=1).max()) > farm.servers:
            raise InputError(
                f"the policy uses up to {most} servers, but the farm has {farm.servers}. {_REMEDY}"
            )
        if not farm.cancel:
            cancels = (keeps[:, 1:-1] < has[:, 1:]).any(axis=1)
            self._refuse(cancels, f"cancels a setup, which --no-cancel forbids. {_REMEDY}")
        if most_starting(farm) < farm.servers:
            too_many = keeps[:, 1:].sum(axis=1) > most_starting(farm)
            self._refuse(too_many, f"runs more setups than --max-starting allows. {_REMEDY}")
        first = np.searchsorted(self.lines[:, 0], np.arange(self.cycle_ticks + 1))
        return fitted(farm, LINES, table=self.lines, first=first)

    def _frame(self) -> Columns:
        due, keep = (
            [f"{part}_{k}" for k in range(1, self.setup_ticks)] for part in ("due", "keep")
        )
        names = "place", "on", *due, "jobs", "keep_on", *keep, "start"
        return dict(zip(names, self.lines.T, strict=True))


def _table(lines: object, n: int) -> Ints:
    if isinstance(lines, str):
        lines = lines_from(lines, n)
    try:
        table = np.array(lines)
    except (ValueError, OverflowError):
        table = np.array([])
    if table.ndim != 2 or table.shape[1] != 2 * n + 3 or not len(table):
        raise InputError(
            f"lines {shown(lines)} is not a table for a setup of {n} tick{'s' * (n > 1)}. "
            f"Give at least one line, and {2 * n + 3} numbers in each."
        )
    if table.dtype.kind not in "iu" or not 0 <= table.min() <= table.max() <= LARGEST_COUNT:
        rows = enumerate(table.tolist())
        table = np.array([[whole(f"lines[{at}]", v, least=0) for v in row] for at, row in rows])
    return np.ascontiguousarray(table, np.int64)


def _sorted(lines: Ints, keys: int) -> Ints:
    steps = np.diff(lines[:, :keys], axis=0)
    if (steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)] >= 0).all():
        return lines
    return lines[np.lexsort(lines[:, keys - 1 :: -1].T)]


# The lines of a clocked policy as one block of text, since TOML arrays are slow to read.
#
# Each row is a state, a colon, and that state's lines with commas between them:
#
#     place on due_1 ... : jobs keep_on keep_1 ... start, jobs keep_on keep_1 ... start


def text_of(lines: Ints) -> str:
    """The text of sorted lines."""
    width = (lines.shape[1] - 1) // 2
    states = lines[:, :width]
    starts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    state, decision = " ".join(["%d"] * width), " ".join(["%d"] * (width + 1))
    counts = np.diff(starts, append=len(lines)).tolist()
    form = "".join(f"{state}: {', '.join([decision] * count)}\n" for count in counts)
    written = np.ones(lines.shape, bool)
    written[:, :width] = False
    written[starts] = True
    return form % tuple(lines[written].tolist())


def lines_from(text: str, n: int) -> Ints:
    """The lines in `text`, for a setup of `n` ticks. A # starts a comment."""
    state, decision = (rf"\d{{1,9}}(?:[ \t]+\d{{1,9}}){{{more}}}+" for more in (n, n + 1))
    form = re.compile(rf"{state}\s*:\s*{decision}(?:\s*,\s*{decision})*+", re.ASCII)
    rows = [row for line in text.splitlines() if (row := line.partition("#")[0].strip(" \t,"))]
    for row in rows:
        if not form.fullmatch(row):
            raise InputError(
                f"the row {shown(row)} of lines isn't valid. With setup_ticks = {n}, write {n + 1} "
                f"whole numbers, a colon, and groups of {n + 2} with commas between the groups."
            )
    if not rows:
        raise InputError("lines is empty. Give a row for each state.")
    parts = zip(*(row.replace(",", " ").split(":") for row in rows), strict=True)
    states, decisions = (np.fromstring(" ".join(part), np.int64, sep=" ") for part in parts)
    counts = [row.count(",") + 1 for row in rows]
    return np.hstack([states.reshape(-1, n + 1).repeat(counts, 0), decisions.reshape(-1, n + 2)])
