"""Checks on the shape of an optimal policy and of its values, and the three theorems built on them.

A claim about decisions holds if some choice among each state's best actions meets it. Those actions
come from `BestActions`, which allows for ties and for the cut-offs.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._catalogue import Plain
from mdpfarm._engines import (
    ActionList,
    Batch,
    BestActions,
    FarmModel,
    Grid,
    Task,
    UnstableError,
    called,
    cut_off_error,
    solve_settled,
)
from mdpfarm._model import Actions, Prices
from mdpfarm._optimum._model_solution import ModelSolution
from mdpfarm._optimum._solution import Solution
from mdpfarm._support import (
    Columns,
    Displayed,
    Flags,
    Floats,
    InputError,
    SizeLimitError,
    columns_of,
    shown,
    unknown,
)
from mdpfarm._theorems import LISTED, Theorems, Verdict

Found = Solution | ModelSolution
Where = Callable[[Any], Any] | None
# Up to this many servers, a Farm's every number of setups is scored, and not just none and all.
_FEW_SERVERS = 100


@dataclass(frozen=True, kw_only=True)
class StateViolation(Displayed):
    """A `state` in which a claim fails, and by how much. Each check says what its `size` measures.

    The state's variables are attributes too, as in `violation.jobs`.
    """

    state: dict[str, int]
    size: float
    reason: str

    def __getattr__(self, name: str) -> int:
        state = vars(self).get("state", {})
        if (variable := "on" if name == "servers_on" else name) not in state:
            raise AttributeError(name)
        return int(state[variable])


@dataclass(frozen=True, kw_only=True)
class Check(Verdict):
    """The verdict on a claim. It `holds` if it was `judged` in some states, and failed in none.

    `violations` lists the first 1,000 states where it failed, and `violation_count` counts all.
    What only a cut-off causes is never found, so there are no `artefacts`. In a test, write
    `assert check.holds, check`.
    """

    violations: tuple[StateViolation, ...]  # type: ignore[assignment]
    claim: str
    judged: int

    _headline = "claim holds judged violation_count"

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if self.holds or not self.judged:
            verdict = f"holds in all {self.judged:,}" if self.holds else "couldn't be judged in any"
            return f"{self.claim}: {verdict} states"
        first = self.violations[0]
        state = ", ".join(f"{name}={value}" for name, value in first.state.items())
        return (
            f"{self.claim}: fails in {self.violation_count:,} of {self.judged:,} states. At "
            f"{state} it {first.reason} (size {first.size:.3g})"
        )

    def _frame(self) -> Columns:
        rows = (one.state | {"size": one.size, "reason": one.reason} for one in self.violations)
        return columns_of(rows) or {"size": [], "reason": []}


class _Finding(NamedTuple):
    """By state: whether it was judged, and the size of its violation or 0."""

    judged: Flags
    sizes: Floats
    reason: str


def monotone(
    found: Found, name: str, *, along: str, decreasing: bool = False, where: Where = None
) -> Check:
    """Check that a decision never falls as a variable rises, with the others fixed.

    - `found`: the solution of a model or a `Farm`, or a policy's evaluation on a model.
    - `name`: a control, a move, or "value" for the value function. A move counts as 1 where it is
      made and as 0 where it is passed over.
    - `along`: the variable.
    - `decreasing`: check that it never rises.
    - `where`: a function of `s` that picks the states to judge. By default all are, visited or not.

    A violation's size is how far the decision falls from the state before.

    >>> import mdpfarm as mf
    >>> found = mf.solve(mf.Farm(servers=4, arrival_rate=2, setup_rate=0.1), beta=2)
    >>> mf.structure.monotone(found, "setups", along="jobs").holds
    True
    >>> mf.structure.monotone(found, "stop", along="jobs").holds
    False
    """
    claim = f"{name} never {'rises' if decreasing else 'falls'} as {along} rises"
    sign = -1 if decreasing else 1
    return _check(
        found, claim, where, lambda best, among: [_monotone(best, among, name, along, sign)]
    )


def convex(found: Found, *, along: str, concave: bool = False, where: Where = None) -> Check:
    """Check that the value function v is convex in a variable: v(x - 1) - 2 v(x) + v(x + 1) >= 0.

    v is the bias, or the discounted cost. A violation is at x, and its size is the shortfall. The
    arguments are those of `monotone`.
    """
    sign, shape = (-1, "concave") if concave else (1, "convex")
    terms = [(sign, {along: -1}), (-2 * sign, {along: 0}), (sign, {along: 1})]
    claim = f"the value is {shape} in {along}"
    return _check(
        found, claim, where, lambda best, among: [_inequality(best, among, terms, f"isn't {shape}")]
    )


def submodular(found: Found, first: str, second: str, *, where: Where = None) -> Check:
    """Check that the value function v has v(x + 1, y + 1) + v(x, y) <= v(x + 1, y) + v(x, y + 1).

    So one more of `first` saves more, or costs less, the more there is of `second`. A violation is
    at (x, y), and its size is the excess. The other arguments are those of `monotone`.
    """
    return _modular(found, first, second, where, -1, "submodular")


def supermodular(found: Found, first: str, second: str, *, where: Where = None) -> Check:
    """As `submodular`, with the inequality the other way."""
    return _modular(found, first, second, where, 1, "supermodular")


def always(found: Found, claim: Callable[[Any, Any], Any], *, where: Where = None) -> Check:
    """Check that in every state some best action meets `claim(s, a)`.

    `a` has each control, and for each move whether it is made first, as `decision` has them. A
    violation's size is the least that an action which meets the claim costs over the best: in all
    for a move, and per time unit otherwise. It is infinite if none does.

    >>> import mdpfarm as mf
    >>> found = mf.solve(mf.Farm(servers=4, arrival_rate=2, setup_rate=0.1), beta=10)
    >>> check = mf.structure.always(found, lambda s, a: ~(a.stop & (s.on <= s.jobs)))
    >>> check.holds, check.violations[-1].state
    (False, {'on': 4, 'jobs': 8})
    """
    if not callable(claim):
        raise InputError(f"the claim {shown(claim)} is no function. Write lambda s, a: ...")
    name = getattr(claim, "__name__", "")
    words = name.replace("_", " ") if name.isidentifier() else "the claim"
    reason = "has no best action that meets the claim"
    return _check(found, words, where, lambda best, among: [_always(best, among, claim, reason)])


def theorems_of(found: ModelSolution) -> Theorems:
    """Maccio and Down's three theorems, on a model with on, jobs, stop and setups."""
    grid, model = found._solved.grid, found.model
    names = {*grid.ranges, *found._solved.decisions(np.zeros(2, np.int64))}
    if missing := [name for name in ("on", "jobs", "stop", "setups") if name not in names]:
        raise InputError(
            f"the theorems speak of on, jobs, stop and setups, but the model has no {missing[0]}. "
            "State your own with mdpfarm.structure."
        )

    def thresholds(best: BestActions, among: Flags) -> list[_Finding]:
        one_way = "turns a server off and starts one"
        return [
            _monotone(best, among, "stop", "jobs", -1),
            _monotone(best, among, "stop", "on", 1),
            _monotone(best, among, "setups", "jobs", 1),
            _always(best, among, lambda s, a: ~a.stop | (a.setups == 0), one_way),
        ]

    def busy_stay(best: BestActions, among: Flags) -> list[_Finding]:
        reason = "turns off a server that has a job"
        return [_always(best, among, lambda s, a: ~a.stop | (s.jobs < s.on), reason)]

    def bulk(best: BestActions, among: Flags) -> list[_Finding]:
        def all_or_none(s: Any, a: Any) -> Any:
            most = functools.reduce(np.maximum, Batch.of(s).controls_of(model)["setups"])
            return (a.setups == 0) | (a.setups >= most)

        return [_always(best, among, all_or_none, "starts some of the servers, but not all")]

    # They are proved for the paper's own farm and cost, and Theorem 2 only if idling is cheap.
    plain = type(model) is Plain and not found.discount_rate
    cheap = isinstance(model, Plain) and model.beta * model.arrival_rate * model.idle_power < 1
    return Theorems(
        threshold=_check(found, "it acts at thresholds", None, thresholds, plain),
        no_off_when_busy=_check(found, "no busy server stops", None, busy_stay, plain and cheap),
        bulk_setup=_check(found, "setups are all or none", None, bulk, plain),
    )


def _check(
    found: Found,
    claim: str,
    where: Where,
    find: Callable[[BestActions, Flags], list[_Finding]],
    applies: bool = True,
) -> Check:
    violations, judged, count = list[StateViolation](), 0, 0
    if (best := _best_actions(found)) is not None:
        among = best.unbent
        if where is not None:
            among = among & np.concatenate(
                [_mask(one, "`where`", where) for one in best.grid.batches()]
            )
        findings = find(best, among)
        sizes = np.array([one.sizes for one in findings])
        broken = np.flatnonzero(sizes.any(0))
        judged, count = (
            int((sizes.any(0) | np.any([one.judged for one in findings], 0)).sum()),
            len(broken),
        )
        for state in broken[:LISTED].tolist():
            first = int((sizes[:, state] > 0).argmax())
            violations.append(
                StateViolation(
                    state={name: int(values[state]) for name, values in best.variables.items()},
                    size=float(sizes[first, state]),
                    reason=findings[first].reason,
                )
            )
    return Check(
        claim=claim,
        applies=applies,
        holds=judged > 0 and not count,
        judged=judged,
        violations=tuple(violations),
        violation_count=count,
        artefacts=(),
        artefact_count=0,
    )


def _best_actions(found: Found) -> BestActions | None:
    """Kept with the solution. None if the model has no optimum without its cut-offs."""
    if not isinstance(found, Solution | ModelSolution):
        raise InputError(f"{shown(found)} is no solution. Give what mdpfarm.solve returns.")
    if "_best_actions" not in vars(found):
        best = None
        with contextlib.suppress(UnstableError):
            best = _of_farm(found) if isinstance(found, Solution) else _of_model(found)
        vars(found)["_best_actions"] = best
    return vars(found)["_best_actions"]  # type: ignore[no-any-return]


def _of_model(found: ModelSolution) -> BestActions:
    solved = settled = found._solved
    if found.cut_offs and (found._lower_gain is None or solved.task.tolerance > Task().tolerance):
        task = Task(discount=solved.task.discount, forced=solved.task.forced)
        settled = solve_settled(solved.grid.model, task, first=found.cut_offs)[1]
    return BestActions(solved.grid, settled)


def _of_farm(found: Solution) -> BestActions:
    """On the farm as a model, up to `max_jobs`, or else past its last threshold."""
    if found.farm.tick is not None:
        raise InputError("these checks don't support a farm with a tick. Use solution.theorems.")
    prices = Prices(found.beta, found.switch_cost)
    model = FarmModel(found.farm, prices, corners_only=found.farm.servers > _FEW_SERVERS)
    settled = solve_settled(model, Task())[1]
    thresholds = [one for one in (*found.turn_on, *found.turn_off) if one is not None]
    last = found.max_jobs or max(
        math.ceil(1.1 * max(thresholds)) + 2, settled.grid.cut_offs["jobs"]
    )
    with contextlib.suppress(SizeLimitError):
        return BestActions(Grid(model, {"jobs": last}), settled)
    return BestActions(settled.grid, settled)


def _mask(batch: Batch, what: str, function: Callable[..., Any], *more: Any) -> Flags:
    found = batch.mask(what, called(what, lambda: function(batch.s, *more)))
    return np.broadcast_to(found, batch.states.shape)


def _require_variables(best: BestActions, names: Iterable[str]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in best.variables:
            raise unknown("variable", name, best.variables)


def _monotone(best: BestActions, among: Flags, name: str, along: str, sign: int) -> _Finding:
    """Walk up every line at once, taking the lowest best value that is no lower than the last."""
    _require_variables(best, [along])
    reason = f"has {'less' if sign > 0 else 'more'} {name} than at a lower {along}"
    actions, decisions = best.choices, [*best.move_names, *best.choices.controls]
    if name == "value" and name not in decisions:
        return _inequality(best, among, [(sign, {along: 0}), (-sign, {along: -1})], reason)
    if name not in decisions:
        raise unknown("move or control", name, [*decisions, "value"])
    if name in best.move_names:
        k = best.move_names.index(name)
        values, among = actions.move == k, among & best.offered[k]
        reason = (
            f"makes the move {name} at a lower {along}, but not here"
            if sign > 0
            else f"makes the move {name} here, but not at a lower {along}"
        )
    elif (values := actions.controls[name]).dtype.kind not in "biuf":
        raise InputError(f"control {name!r} has no order. Give it numbers, or use always().")
    kept = among[actions.states]
    states, values = actions.states[kept], sign * values[kept].astype(float)
    grid, position = best.grid, best.variables[along][states]
    start = {along: grid.ranges[along][0] - position}
    lines = np.unique(grid.cells(states) + grid.offset(start), return_inverse=True)[1]
    order = np.argsort(position, kind="stable")
    level, sizes = np.full(lines.max(initial=0) + 1, -np.inf), np.zeros(grid.size)
    for part in np.split(order, np.flatnonzero(np.diff(position[order])) + 1):
        line, value = lines[part], values[part]
        lowest, highest = np.full(len(level), np.inf), np.full(len(level), -np.inf)
        np.minimum.at(lowest, line, np.where(value >= level[line], value, np.inf))
        np.maximum.at(highest, line, value)
        sizes[states[part]] = np.maximum(level[line] - highest[line], 0)
        level[line] = np.minimum(lowest, highest)[line]
    once = np.unique(states, return_index=True)[1]
    judged = np.zeros(grid.size, bool)
    judged[states[once]] = np.bincount(lines[once])[lines[once]] > 1
    return _Finding(judged & ~best.doubtful, sizes, reason)


def _always(
    best: BestActions, among: Flags, claim: Callable[[Any, Any], Any], reason: str
) -> _Finding:
    def meets(actions: ActionList) -> Flags:
        found, done = [np.zeros(0, bool)], 0
        for batch in best.grid.batches(actions.states):
            part, done = slice(done, done + len(batch.states)), done + len(batch.states)
            moves = {name: actions.move[part] == k for k, name in enumerate(best.move_names)}
            a = Actions(**moves, **{name: one[part] for name, one in actions.controls.items()})
            found.append(_mask(batch, "the claim", claim, a))
        return np.concatenate(found)

    actions, size = best.choices, best.grid.size
    judged = among & (np.bincount(actions.states, minlength=size) > 0)
    broken = judged & (np.bincount(actions.states, meets(actions), size) == 0)
    sizes, listed = np.where(broken, np.inf, 0.0), np.flatnonzero(broken)[:LISTED]
    for others, regret in best.alternatives(listed) if len(listed) else ():
        sizes[listed] = np.minimum(
            sizes[listed], np.where(meets(others) & (regret > 0), regret, np.inf)
        )
    return _Finding(judged & ~best.doubtful, sizes, reason)


def _modular(found: Found, first: str, second: str, where: Where, sign: int, shape: str) -> Check:
    if first == second:
        raise InputError(f"{shape} needs two variables, and got {first!r} twice. Use convex().")
    terms = [(sign * (-1) ** (x + y), {first: x, second: y}) for x in (0, 1) for y in (0, 1)]
    claim = f"the value is {shape} in {first} and {second}"
    return _check(
        found, claim, where, lambda best, among: [_inequality(best, among, terms, f"isn't {shape}")]
    )


def _inequality(
    best: BestActions, among: Flags, terms: list[tuple[int, dict[str, int]]], reason: str
) -> _Finding:
    """Where a weighted sum of the values some steps away is negative by more than its error."""
    grid, values, total, size = best.grid, best.values, np.zeros((2, 1)), np.zeros(1)
    cells, inside = grid.cells(np.arange(grid.size)), among
    for weight, steps in terms:
        _require_variables(best, steps)
        change = {name: count * grid.ranges[name].step for name, count in steps.items()}
        there = grid.shifted(cells, best.variables, change)
        inside = inside & (there >= 0) & among[there]
        total, size = total + weight * values[:, there], size + abs(weight * values[1, there])
    error, moved = 4 * best.value_error(size / 4), cut_off_error(total)
    broken = inside & (total[1] < -error - moved)
    return _Finding(inside & (total[1] >= moved - error), np.where(broken, -total[1], 0.0), reason)
