"""Solving a chain: the choice of method, and the result."""

import cmath
import graphlib
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve, solve_triangular
from scipy.sparse.csgraph import connected_components

from mdpfarm._mdp import Matrix, closed_classes, stationary_law
from mdpfarm._support import (
    Columns,
    ConvergenceError,
    Displayed,
    Floats,
    InputError,
    Ints,
    Tabular,
    require_memory,
    shown,
    unknown,
    whole,
)
from mdpfarm.rrr._chain import Chain, Jump

# A chain as the matrices of a quasi-birth-death process.
#
# A level is `width` columns, where `width` is the longest jump, so that no move skips a level. The
# phase of a state is (its column modulo `width`) * (number of rows) + (its row's index).


@dataclass(frozen=True, kw_only=True, eq=False)
class Blocks:
    """Rates between phases, with no diagonal of total rates."""

    states: dict[Any, int]
    rows: dict[Any, int]
    width: int
    forward: Floats
    backward: Floats
    vertical: Floats
    # Over the finite states, then level 0: every move that starts or ends in the finite part.
    boundary: Matrix


def blocks_of(chain: Chain) -> Blocks:
    states = {label: index for index, label in enumerate(chain.finite)}
    rows = {label: index for index, label in enumerate(chain.rows)}
    # Chain has turned every move of a row into a mapping.
    moves: list[Any] = list(chain.rows.values())
    ahead = [*chain.finite.values(), *(row.forward for row in moves)]
    width = max(_landing(target)[1] for targets in [*ahead, [None]] for target in targets)
    phases = width * len(rows)
    require_memory(
        f"a chain with {len(states):,} finite states and {phases:,} phases",
        # The sparse factors are taken to fill in as those of a square grid do.
        200 * phases**2 + 2000 * len(states) + 200 * sum(map(len, ahead)),
        "Use fewer rows, shorter jumps or fewer states",
    )

    by_step = np.zeros((3, phases, phases))
    entries = []
    for index, row in enumerate(moves):
        steps = [(*_landing(target), rate) for target, rate in row.forward.items()]
        steps += [(target, -1, rate) for target, rate in row.backward.items()]
        steps += [(target, 0, rate) for target, rate in row.vertical.items()]
        for offset in range(width):
            for target, columns, rate in steps:
                step, landing = divmod(offset + columns, width)
                by_step[step, offset * len(rows) + index, landing * len(rows) + rows[target]] += (
                    rate
                )
        entries += [(len(states) + index, states[state], rate) for state, rate in row.exit.items()]
    np.fill_diagonal(by_step[0], 0.0)
    for index, targets in enumerate(chain.finite.values()):
        for target, rate in targets.items():
            if target not in states:
                label, columns = _landing(target)
                entries.append((index, len(states) + (columns - 1) * len(rows) + rows[label], rate))
            elif states[target] != index:
                entries.append((index, states[target], rate))
    table = np.array(entries).reshape(-1, 3)
    places = table[:, 0].astype(np.int32), table[:, 1].astype(np.int32)
    return Blocks(
        states=states,
        rows=rows,
        width=width,
        forward=by_step[1],
        backward=by_step[-1],
        vertical=by_step[0],
        boundary=sparse.csr_array((table[:, 2], places), (len(states) + phases,) * 2),
    )


def _landing(target: object) -> tuple[Any, int]:
    return (target.row, target.columns) if isinstance(target, Jump) else (target, 1)


# The left-passage probabilities G.
#
# G[i, d] is the probability that the chain, started in phase i, first reaches the level to its left
# in phase d. With forward, backward and vertical rates F, B and V, and total rates T on a diagonal,
# it is the least non-negative solution of T G = B + V G + F G G.

Flags = NDArray[np.bool_]


def one_way_order(blocks: Blocks) -> list[int] | None:
    """The rows in an order that vertical moves only descend, if RRR's closed form applies."""
    across = blocks.forward + blocks.backward
    if blocks.width > 1 or np.count_nonzero(across) > np.count_nonzero(across.diagonal()):
        return None
    above = {row: np.flatnonzero(rates).tolist() for row, rates in enumerate(blocks.vertical.T)}
    try:
        return list(graphlib.TopologicalSorter(above).static_order())
    except graphlib.CycleError:
        return None


def closed_form(blocks: Blocks, order: list[int]) -> Floats:
    """Equations 55 to 57 of Gandhi et al., from the last row up, arranged so nothing cancels."""
    vertical = blocks.vertical[np.ix_(order, order)]
    passage = np.zeros_like(vertical)
    descends = np.zeros(len(order))  # 1 - G[i, i]
    for i, row in reversed(list(enumerate(order))):
        if not vertical[i].any():
            passage[i, i] = 1.0
            continue
        total = blocks.forward[row, row] + blocks.backward[row, row] + vertical[i].sum()
        right, left = blocks.forward[row, row] / total, blocks.backward[row, row] / total
        down = vertical[i].sum() / total
        slack = left + down - right
        root = math.hypot(slack, 2 * math.sqrt(right * down))
        passage[i, i] = 2 * left / (1 + root)
        # 1 - right * (1 + G[i, i])
        gap = (slack + root) / 2 if slack >= 0 else 2 * right * down / (root - slack)
        below = passage[i + 1 :, i + 1 :]
        system = -right * below
        np.fill_diagonal(system, gap + right * descends[i + 1 :])
        passage[i, i + 1 :] = solve_triangular(
            system, vertical[i, i + 1 :] / total @ below, trans="T", check_finite=False
        )
        descends[i] = passage[i, i + 1 :].sum()
    place = np.argsort(order)
    return passage[np.ix_(place, place)]


def logarithmic_reduction(blocks: Blocks, max_iterations: int) -> Floats:
    """Latouche and Ramaswami's method: each step watches the chain on every second level."""
    right, left = _next_level(blocks.vertical, blocks.forward, blocks.backward)
    passage, unfinished = left, right
    for _ in range(max_iterations):
        right, left = _next_level(right @ left + left @ right, right @ right, left @ left)
        passage = passage + unfinished @ left
        unfinished = unfinished @ right
        missing = unfinished.sum(axis=1).max()
        if missing <= 1e-16:
            return np.where(_possible_passages(blocks), passage, 0.0)
    raise ConvergenceError(
        f"logarithmic reduction still lacks probability {missing:.3g} after {max_iterations} "
        "iterations. Raise max_iterations, or lower the load."
    )


def sojourn(within: Floats, leaving: Floats) -> Floats:
    """The mean time in each phase before leaving, from rates between phases and rates out."""
    system = -within
    np.fill_diagonal(system, 0.0)
    # Summing the rates out, and not subtracting the returns, keeps slow leaks accurate.
    np.fill_diagonal(system, leaving - system.sum(axis=1))
    try:
        times: Floats = np.maximum(np.linalg.inv(system), 0.0)
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "the repeating part is singular in double precision: some rows are left too rarely. "
            "Merge the rows that have very fast moves between them."
        ) from None
    return times


def reachable(links: Flags) -> Flags:
    """Which phases lead to which, in any number of steps or none."""
    reach = links | np.eye(len(links), dtype=bool)
    while not np.array_equal(further := followed_by(reach, reach), reach):
        reach = further
    return reach


def followed_by(first: Flags, second: Flags) -> Flags:
    """The Boolean product, in floats because BLAS is much the faster."""
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def _next_level(within: Floats, right: Floats, left: Floats) -> tuple[Floats, Floats]:
    times = sojourn(within, (right + left).sum(axis=1))
    return times @ right, times @ left


def _possible_passages(blocks: Blocks) -> Flags:
    """Where G is positive. Rounding noise elsewhere would join classes that are separate."""
    possible = blocks.backward > 0
    while True:
        within = (blocks.vertical > 0) | followed_by(blocks.forward > 0, possible)
        more = followed_by(reachable(within), blocks.backward > 0)
        if np.array_equal(more, possible):
            return possible
        possible = more


# The stationary law, from the left-passage probabilities.
#
# Watched only on the finite part and level 0, the chain is finite: an excursion to the right
# returns as G says. Level n then has the law (level 0) R^n, where R[i, d] is the mean time spent in
# phase d of the next level for each unit of time in phase i. Summing a reward against this law
# gives RRR's ratio of reward to time in a cycle, and one sparse solve serves every reward.


@dataclass(frozen=True, kw_only=True, eq=False)
class Law:
    """The law on the recurrent states. A transient row must not narrow a transform's domain."""

    states: dict[Any, int]
    rows: dict[Any, int]
    width: int
    live_states: Ints
    live_phases: Ints
    finite: Floats
    first_level: Floats
    all_levels: Floats
    ratio: Floats  # R
    decay: float  # The spectral radius of R.


def require_stable(blocks: Blocks) -> None:
    """Refuse a chain unless it drifts left in every set of rows that it can stay in."""
    moves, totals = _jump_chain(
        sparse.csr_array(blocks.forward + blocks.backward + blocks.vertical)
    )
    labels = list(blocks.rows)
    for phases in closed_classes(moves):
        share = stationary_law(moves, phases) / totals
        share *= blocks.width / share.sum()
        right, left = share @ blocks.forward.sum(axis=1), share @ blocks.backward.sum(axis=1)
        if right >= left * (1 - 1e-14):
            rows = [labels[row] for row in np.unique(phases % len(labels))]
            raise InputError(
                f"the chain is unstable in rows {shown(rows)}: the mean forward rate {right:.6g} "
                f"is not below the mean backward rate {left:.6g}. Lower the forward rates, raise "
                "the backward rates, or add a move out of these rows."
            )


def law_of(blocks: Blocks, passage: Floats) -> Law:
    count = len(blocks.states)
    within = blocks.vertical + blocks.forward @ passage
    np.fill_diagonal(within, 0.0)
    returns = sparse.block_diag([sparse.csr_array((count, count)), sparse.csr_array(within)])
    moves, totals = _jump_chain(sparse.csr_array(blocks.boundary + returns))
    classes = closed_classes(moves)
    if len(classes) > 1:
        # A stable chain always comes back to the finite part, so each class starts there.
        first, second = (shown(list(blocks.states)[states[0]]) for states in classes[:2])
        raise InputError(
            f"the chain has {len(classes)} recurrent classes: states {first} and {second} never "
            "reach each other, so the long run depends on the start. Join the classes with a "
            "move, or solve each as its own chain."
        )
    live = classes[0]
    weights = stationary_law(moves, live) / totals

    links = followed_by(blocks.forward > 0, reachable(within > 0))
    phases = np.flatnonzero(reachable(links)[live[live >= count] - count].any(axis=0))
    ratio = blocks.forward @ sojourn(within, blocks.backward.sum(axis=1))
    ratio = np.where(links, ratio, 0.0)[np.ix_(phases, phases)]
    decay = _spectral_radius(ratio)
    if not decay < 1 - 1e-13:
        raise ConvergenceError(
            f"the columns' probabilities fall by a factor of {decay:.16g}, too near 1 for double "
            "precision. Lower the load, or raise the slowest rates."
        )
    first_level = weights[count + phases]
    all_levels = np.linalg.solve(np.eye(len(phases)) - ratio.T, first_level)
    total = weights[:count].sum() + all_levels.sum()
    return Law(
        states=blocks.states,
        rows=blocks.rows,
        width=blocks.width,
        live_states=live[live < count],
        live_phases=phases,
        finite=weights[:count] / total,
        first_level=first_level / total,
        all_levels=all_levels / total,
        ratio=ratio,
        decay=decay,
    )


def _jump_chain(rates: Matrix) -> tuple[Matrix, Floats]:
    """The chain of moves, and each state's total rate. A state with no move gets a loop."""
    totals = rates.sum(axis=1)
    loops = (totals == 0).astype(float)
    totals = totals + loops
    moves = sparse.csr_array(sparse.diags_array(1 / totals) @ rates + sparse.diags_array(loops))
    moves.eliminate_zeros()
    return moves, totals


def _spectral_radius(matrix: Floats) -> float:
    """Taken block by block, since rounding scatters an eigenvalue that several blocks share."""
    if not matrix.size:
        return 0.0
    count, block = connected_components(sparse.csr_array(matrix), connection="strong")
    parts = (matrix[np.ix_(block == index, block == index)] for index in range(count))
    return max(float(np.abs(np.linalg.eigvals(part)).max()) for part in parts)


# Moments and transforms of a reward under the stationary law.

Values = float | Mapping[Any, float] | Callable[[Any], float]

# Binomial coefficients overflow a double soon after this.
_HIGHEST_ORDER = 1000


class Reward(Displayed):
    """The stationary distribution of a reward. `ChainSolution.reward` makes one."""

    _headline = "mean variance"

    def __init__(self, law: Law, finite: Values, rows: Values, per_column: float) -> None:
        slope = _number("per_column", per_column)
        offset, row = np.divmod(law.live_phases, len(law.rows))
        self._law = law
        self._weights = law.finite[law.live_states]
        self._finite = np.array(_values("finite", finite, law.states))[law.live_states]
        self._first_level = np.array(_values("rows", rows, law.rows))[row] + slope * offset
        self._per_level = slope * law.width

    def __repr__(self) -> str:
        return f"Reward(mean={self.mean:.6g}, variance={self.variance:.6g})"

    @property
    def mean(self) -> float:
        """The long-run average of the reward."""
        return self.moment(1)

    @property
    def variance(self) -> float:
        """The variance, summed about the mean so that a large mean costs no digits."""
        return self.moment(2, about=self.mean)

    def moment(self, order: int, *, about: float = 0.0) -> float:
        """E[(reward - about) ** order]."""
        order, about = whole("order", order, least=0), _number("about", about)
        too_high = InputError(f"moment {order} is past double precision. Use a lower order.")
        if order > _HIGHEST_ORDER:
            raise too_high
        law = self._law
        with np.errstate(all="ignore"):
            # sums[k] is the sum over levels n of (per_level * n)^k times the law of level n.
            # Expanding (n + 1)^k gives each from those before it.
            sums = [law.all_levels]
            factors = lu_factor(np.eye(len(law.ratio)) - law.ratio.T)
            for k in range(1, order + 1):
                lower = _expansion(k, np.float64(self._per_level), sums)
                sums.append(lu_solve(factors, lower @ law.ratio, check_finite=False))
            total = self._weights @ (self._finite - about) ** order
            total += _expansion(order, self._first_level - about, sums).sum()
        if not math.isfinite(total):
            raise too_high
        return float(total)

    @overload
    def transform(self, z: float) -> float: ...
    @overload
    def transform(self, z: complex) -> complex: ...
    def transform(self, z: complex) -> complex:
        """E[z ** reward], real for a real z. Fractional powers take the principal branch."""
        if isinstance(z, bool) or not isinstance(z, numbers.Complex) or not cmath.isfinite(z):
            raise InputError(f"z {shown(z)} is not a finite number. Use a real or complex one.")
        law, is_real = self._law, isinstance(z, numbers.Real)
        base = np.float64(z.real) if is_real else np.complex128(z)
        with np.errstate(all="ignore"):
            step = base**self._per_level if law.ratio.any() else 0.0
            if np.abs(base) ** self._per_level * law.decay >= 1 - 1e-14:
                radius = np.float64(law.decay) ** (-1 / self._per_level)
                raise InputError(
                    f"the transform diverges at z = {shown(z)}: its radius of convergence is "
                    f"{radius:.12g}. Use |z| {'below' if self._per_level > 0 else 'above'} that."
                )
            levels = np.linalg.solve(np.eye(len(law.ratio)) - step * law.ratio.T, law.first_level)
            total = self._weights @ base**self._finite + levels @ base**self._first_level
        if not cmath.isfinite(total):
            raise InputError(
                f"z ** reward is not a finite {'real ' * is_real}number at z = {shown(z)}. Use a "
                "complex z for fractional powers of a negative number, and otherwise |z| nearer 1."
            )
        return float(total) if is_real else complex(total)


def _expansion(order: int, shift: Any, sums: list[Any]) -> Any:
    """The binomial expansion of (shift + x)^order, as far as `sums` gives the powers of x."""
    return sum(float(math.comb(order, k)) * shift ** (order - k) * x for k, x in enumerate(sums))


def _values(name: str, given: Values, labels: Mapping[Any, int]) -> list[float]:
    if isinstance(given, Mapping):
        for label in given:
            if label not in labels:
                raise InputError(
                    f"the reward's {name} has unknown label {shown(label)}. "
                    f"Use the keys of the chain's {name}."
                )
        values = [given.get(label, 0.0) for label in labels]
    else:
        values = [given(label) if callable(given) else given for label in labels]
    return [_number(f"{name} reward", value) for value in values]


def _number(name: str, value: Any) -> float:
    # Booleans pass, since the mean of an indicator is a probability.
    if not isinstance(value, numbers.Real | np.bool_) or not math.isfinite(value):
        raise InputError(f"{name} {shown(value)} is unusable. Use a finite real number.")
    return float(value)


# Solving a chain: the choice of method, and the result.

_METHODS = ("auto", "rrr", "logarithmic-reduction")


@dataclass(frozen=True, eq=False)
class ChainSolution(Tabular):
    """A chain's stationary law. `method` is "rrr" or "logarithmic-reduction"."""

    method: str
    _law: Law = field(repr=False)

    _headline = "method"

    def probability(self, state: Hashable, *, column: int | None = None) -> float:
        """The probability of a finite state, of a whole row, or of one column of a row."""
        law = self._law
        if state in law.states and column is None:
            return float(law.finite[law.states[state]])
        if state not in law.rows:
            raise InputError(
                f"{shown(state)} is not a row of the chain. Give a row, or a finite state with "
                "no column."
            )
        if column is None:
            return float(law.all_levels[law.live_phases % len(law.rows) == law.rows[state]].sum())
        level, offset = divmod(whole("column", column, least=0), law.width)
        phases = law.first_level @ np.linalg.matrix_power(law.ratio, level)
        return float(phases[law.live_phases == offset * len(law.rows) + law.rows[state]].sum())

    def reward(
        self, *, finite: Values = 0.0, rows: Values = 0.0, per_column: float = 0.0
    ) -> Reward:
        """The reward that is finite(x) in state x, and rows(i) + per_column * j in row i, column j.

        `finite` and `rows` are each a number, a function of the label, or a mapping in which
        missing labels earn 0.
        """
        return Reward(self._law, finite, rows, per_column)

    def _frame(self) -> Columns:
        law = self._law
        rows = np.bincount(law.live_phases % len(law.rows), law.all_levels, len(law.rows))
        return {
            "state": [str(label) for label in (*law.states, *law.rows)],
            "part": ["finite"] * len(law.states) + ["row"] * len(law.rows),
            "probability": np.append(law.finite, rows),
        }


def solve(chain: Chain, *, method: str = "auto", max_iterations: int = 100) -> ChainSolution:
    """Find the long-run probability of each state of a repeating Markov chain.

    - `chain`: a `Chain`. It must be stable, and have one recurrent class: one set of states that it
      keeps coming back to.
    - `method`: "rrr" is in closed form. It needs vertical moves that go one way, and forward and
      backward moves of one column that keep to their row. "logarithmic-reduction" takes any chain.
      "auto" uses the first where it applies.
    - `max_iterations`: the most steps of logarithmic reduction.

    Here one server is busy half of the time, and column j holds j + 1 jobs:

    >>> from mdpfarm import rrr
    >>> busy = rrr.Row(forward=0.5, backward=1, exit="empty")
    >>> solution = rrr.solve(rrr.Chain(finite={"empty": {"busy": 0.5}}, rows={"busy": busy}))
    >>> round(solution.probability("empty"), 3), round(solution.probability("busy", column=0), 3)
    (0.5, 0.25)
    >>> round(solution.reward(rows=1, per_column=1).mean, 3)  # The mean number of jobs.
    1.0
    """
    if not isinstance(chain, Chain):
        raise InputError(f"{shown(chain)} is not a chain. Use Chain(finite=..., rows=...).")
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    max_iterations = whole("max_iterations", max_iterations, least=1)
    blocks = blocks_of(chain)
    require_stable(blocks)
    order = None if method == "logarithmic-reduction" else one_way_order(blocks)
    if order is not None:
        return ChainSolution("rrr", law_of(blocks, closed_form(blocks, order)))
    if method == "rrr":
        raise InputError(
            "method 'rrr' has no closed form for this chain: its vertical moves form a cycle, or a "
            "forward or backward move changes the row or skips a column. Use method='auto'."
        )
    passage = logarithmic_reduction(blocks, max_iterations)
    return ChainSolution("logarithmic-reduction", law_of(blocks, passage))
