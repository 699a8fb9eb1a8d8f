"""The optimality equation of a declared model, as a table and the kernels that read it.

With values h, discount rate alpha (0 for the average cost) and option a, a state s has the residual

    r(s, a) = cost(s, a) + sum over events of rate (h(target) - h(s)) - alpha h(s).

Let h be closed under the moves: h(s) <= price + h(target) for each. Then no policy's gain is under
the least residual, and a policy whose moves meet that with equality has a gain of at most its
greatest residual (Odoni, 1969; Puterman, Markov Decision Processes, 1994, section 8.5.5). With
discounting and h = 0 in the first state, these bound alpha times that state's discounted cost
(MacQueen, 1966; Puterman, section 6.6.3).

A model can have very many options, and most are never the best. So the table holds only a few for
each state, in *slots*. `Table.try_all_options` looks at the rest before any bound counts.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpfarm._engines._declared._grid import BATCH, Batch, Events, Grid
from mdpfarm._mdp import Matrix
from mdpfarm._support import (
    Flags,
    Floats,
    Indices,
    InputError,
    Ints,
    inlined,
    kernel,
    require_states,
)

REST = -1  # in place of a move
_MOST_SLOTS = 8
# What solving needs for a state, beside the table: values, policies, and a policy's chain.
_WORKING_BYTES = 50
# The most numbers that `controls` should return from one call.
_MOST_LISTED = 8_000_000
_ROUNDING = 2.0**-52


class Equation(NamedTuple):
    """The arrays that the kernels read."""

    rate: Floats  # by [state, slot, event]
    target: Indices
    cost: Floats  # by [state, slot]; infinite where a move must be made
    move_target: Indices  # by [state, move]; -1 where it isn't offered
    move_cost: Floats  # the same, or one row for all states
    discount: float


class Policy(NamedTuple):
    """By state: the move to make, or `REST`, and the slot to use when resting there."""

    move: Indices
    slot: Indices


class Table:
    """A model's equation. With `forced`, the first move that is offered must be made."""

    def __init__(self, grid: Grid, discount: float = 0.0, *, forced: bool = False) -> None:
        self.grid, self.forced = grid, forced
        sample = Batch(grid, np.arange(max(min(grid.size, 50), 2)) % grid.size)
        moves = sample.moves()
        self.move_names, count = moves.names, len(moves.names)
        priced = any(cost.ndim for cost in moves.costs)
        self._move_bytes = count * (4 + 8 * priced)
        grid.require_memory(self._move_bytes + _WORKING_BYTES)
        move_target = self._move_target = np.empty((grid.size, count), np.int32)
        move_cost = np.empty((grid.size if priced else 1, count))
        for batch in grid.batches() if count else ():
            moves, free = batch.moves(), np.ones(len(batch.states), bool)
            _require_same("moves()", self.move_names, moves.names)
            for k, target in enumerate(moves.targets):
                move_target[_part(batch), k] = np.where(free, target, -1) if forced else target
                move_cost[_part(batch) if priced else 0, k] = moves.costs[k]
                free &= target < 0
        self._resting = np.flatnonzero((move_target < 0).all(1)) if forced else None
        if self._resting is not None:
            self._require_an_end()
            sample = Batch(grid, self._resting[sample.states % len(self._resting)])

        self.counts, self.event_names = sample.counts, sample.events(next(sample.options())).names
        for name in {*self.move_names} & {*sample.controls, *self.event_names}:
            raise InputError(f"{name!r} names a move and also a control or event. Rename one.")
        first = _first_options(self.counts)
        self.complete = len(first) == math.prod(self.counts)
        job = f"trying {math.prod(self.counts):,} combinations of controls in {grid.size:,} states"
        require_states(job, math.prod(self.counts) * max(grid.size, 3000), 0, "Offer fewer values")
        self._require_slots(len(first))
        shape = grid.size, len(first), len(self.event_names)
        # By [state, slot], the option that it holds.
        self.option = np.broadcast_to(np.array(first, np.int32), shape[:2])
        arrays = np.zeros(shape), np.zeros(shape, np.uint32), np.full(shape[:2], np.inf)
        self.equation = Equation(*arrays, move_target, move_cost, discount)
        self._first, self._spare = first, len(first)
        # After `rebase`: the values that the costs include, and the rounding error of that.
        self.base: Floats | None = None
        self.rounding = 0.0
        for batch in self._batches():
            for slot, controls in enumerate(batch.options(first)):
                self._store(batch, slot, batch.events(controls), slice(None))
        if not forced and move_cost.min(initial=0) < 0:
            self._require_no_gainful_circle()

    @property
    def widened(self) -> bool:
        """Whether some option beyond the first ones has been the best."""
        return bool(self.option.shape[1] > self._spare)

    @functools.cached_property
    def small_cost(self) -> float:
        """The size that a tenth of the costs are under, of those that aren't 0."""
        sizes = abs(self.equation.cost[:, 0])
        sizes = sizes[(sizes > 0) & (sizes < math.inf)]
        return float(np.quantile(sizes, 0.1)) if len(sizes) else 1.0

    def try_all_options(self, values: Floats, scale: float, margin: float) -> tuple[float, bool]:
        """The least residual of `scale` times the values, and whether the table has changed.

        An option that beats a state's slots by over `margin` goes into the spare slot.
        """
        low, changed = math.inf, False
        for batch in self._batches():
            here, best, noise = values[batch.states], *np.empty((2, len(batch.states)))
            _least_residuals(self.equation, values, scale, batch.states, best, noise)
            least, steps = best.copy(), dict[int, tuple[Ints, Floats]]()
            level = 0.0 if self.base is None else self.base[batch.states]
            best -= margin + noise + self.rounding
            for option, controls in enumerate(batch.options()):
                events = batch.events(controls)
                _require_same("events()", self.event_names, events.names)
                residual = events.total_cost() - scale * self.equation.discount * (here + level)
                for k, (rate, target) in enumerate(zip(events.rates, events.targets, strict=True)):
                    if k not in steps or steps[k][0] is not target:
                        steps[k] = target, scale * (values[target] - here)
                        if self.base is not None:
                            steps[k][1][:] += self.base[target] - level
                    residual += rate * steps[k][1]
                np.minimum(least, residual, out=least)
                if len(better := np.flatnonzero(residual < best)):
                    self._keep(batch, option, events, better)
                    best[better], changed = residual[better], True
            low = min(low, float((least - noise).min()))
        return low - self.rounding, changed

    def fitted(self, move: Indices, options: Indices) -> Policy | None:
        """The policy with these moves, where they are offered, and options. None if it circles."""
        if self.forced:
            move = self._forced_moves()
        for k in range(len(self.move_names)):
            move[(move == k) & (self._move_target[:, k] < 0)] = REST
        if state_on_circle(self._move_target, move) >= 0:
            return None
        slots = np.full(self.grid.size, self._spare, np.int8)
        for slot, option in enumerate(self._first):
            slots[options == option] = slot
        for batch in self._batches() if (slots == self._spare).any() else ():
            wanted = np.where(slots[batch.states] == self._spare, options[batch.states], -1)
            used = np.unique(wanted[wanted >= 0])
            for option, controls in zip(used, batch.options(used), strict=True):
                self._keep(batch, option, batch.events(controls), np.flatnonzero(wanted == option))
        return Policy(move, np.minimum(slots, self.option.shape[1] - 1))

    def rebase(self, values: Floats) -> None:
        """Fold `values` into the costs and set them to 0, so that what is added keeps its digits.

        A value is rounded in proportion to its size, and a residual multiplies that by a rate. The
        differences between neighbours are far smaller, and only they enter the new costs.
        """
        self.grid.require_memory(self.bytes_per_state + 8 + 8 * len(self.move_names))
        self.small_cost  # noqa: B018 (It must be read before the costs change.)
        self.base, states = values.copy(), np.arange(len(values))
        prices = self.equation.move_cost + (values[self._move_target] - values[:, None])
        self.equation = self.equation._replace(move_cost=np.maximum(prices, 0.0))
        for slot in range(self.option.shape[1]):
            self.rounding = max(self.rounding, _fold(self.equation, self.base, states, slot))
        values[:] = 0.0

    def options_of(self, policy: Policy) -> Indices:
        """By state, the option in the policy's slot."""
        if self.option.shape[1] == 1:
            return self.option[:, 0]
        return np.take_along_axis(self.option, policy.slot[:, None], 1)[:, 0]

    def only_policy(self) -> Policy:
        """The policy of a table that leaves nothing to choose."""
        return Policy(self._forced_moves(), np.zeros(self.grid.size, np.int8))

    def residuals(self, values: Floats) -> Floats:
        """Each state's least residual, over every option."""
        if not self.complete:
            self.try_all_options(values, 1.0, 0.0)
        least, noise = np.empty((2, len(values)))
        _least_residuals(self.equation, values, 1.0, np.arange(len(values)), least, noise)
        return least

    def graph(self) -> Matrix:
        """A matrix with an entry wherever a move, or an event under any option, leads."""
        states, moves = np.nonzero(self._move_target >= 0)
        pairs: list[tuple[Indices, Indices]] = [(states, self._move_target[states, moves])]
        for batch in self._batches():
            reached: dict[bytes, tuple[Ints, Flags]] = {}
            for events in map(batch.events, batch.options()):
                for rate, target in zip(events.rates, events.targets, strict=True):
                    _, used = reached.setdefault(target.tobytes(), (target, target < 0))
                    used |= rate > 0
            pairs += [(batch.states[used], target[used]) for target, used in reached.values()]
        edges = tuple(map(np.concatenate, zip(*pairs, strict=True)))
        return sparse.csr_array((np.ones(len(edges[0])), edges), (self.grid.size,) * 2)

    def _forced_moves(self) -> Indices:
        offered = self._move_target >= 0
        return np.asarray(offered @ np.arange(1, offered.shape[1] + 1) + REST, np.int16)

    def _batches(self) -> Iterator[Batch]:
        most = min(BATCH, max(_MOST_LISTED // max(sum(self.counts), 1), 1000))
        return map(self._checked, self.grid.batches(self._resting, most))

    def _checked(self, batch: Batch) -> Batch:
        _require_same("controls()", self.counts, batch.counts)
        return batch

    def _store(self, batch: Batch, slot: int, events: Events, places: Ints | slice) -> None:
        _require_same("events()", self.event_names, events.names)
        whole = isinstance(places, slice) and self._resting is None
        states, equation = _part(batch) if whole else batch.states[places], self.equation
        cost = events.total_cost()
        equation.cost[states, slot] = cost[places] if cost.ndim else cost
        for k, (rate, target) in enumerate(zip(events.rates, events.targets, strict=True)):
            equation.rate[states, slot, k] = rate[places] if rate.ndim else rate
            equation.target[states, slot, k] = target[places]

    def _keep(self, batch: Batch, option: int, events: Events, places: Ints) -> None:
        """Put an option in the spare slot of some of a batch's states."""
        if not self.widened:
            self._require_slots(2 * self._spare + 1)  # The old arrays are copied.
            slots, old = [*range(self._spare), 0], self.equation
            self.option = np.ascontiguousarray(self.option[:, slots])
            self.equation = old._replace(
                rate=old.rate.take(slots, 1),
                target=old.target.take(slots, 1),
                cost=old.cost.take(slots, 1),
            )
        self._store(batch, self._spare, events, places)
        self.option[batch.states[places], self._spare] = option
        if self.base is not None:
            error = _fold(self.equation, self.base, batch.states[places], self._spare)
            self.rounding = max(self.rounding, error)

    def _require_slots(self, slots: int) -> None:
        self.bytes_per_state = (
            slots * (12 * len(self.event_names) + 8) + self._move_bytes + _WORKING_BYTES
        )
        self.grid.require_memory(self.bytes_per_state)

    def _require_an_end(self) -> None:
        move = self._forced_moves()
        if (state := state_on_circle(self._move_target, move)) >= 0:
            raise InputError(
                f"the rule's moves never end: {self._circle(move, state)}. Make the "
                "mask of one of them false somewhere on that way."
            )

    def _require_no_gainful_circle(self) -> None:
        """Bellman and Ford's method, which finds such a circle among the moves that it picks."""
        values, move = np.zeros(self.grid.size), np.full(self.grid.size, REST, np.int16)
        while not _relaxed(self.equation, values, move, 4):
            if (state := state_on_circle(self.equation.move_target, move)) >= 0:
                raise InputError(
                    "a circle of moves has a negative cost, so the total has no floor: "
                    f"{self._circle(move, state)}. Make the costs "
                    "around it add up to 0 or more."
                )

    def _circle(self, move: Indices, state: int) -> str:
        names, at = list[str](), state
        while not names or at != state:
            names.append(repr(self.move_names[move[at]]))
            at = self._move_target[at, move[at]]
        moves = " and ".join(dict.fromkeys(names))
        return f"from the state {self.grid.named(state)}, {moves} can lead back to it"


def _first_options(counts: tuple[int, ...]) -> list[int]:
    """All, if they are few. Else the ends of each list, where a linear control has its optimum."""
    if math.prod(counts) <= _MOST_SLOTS // 2:
        return list(range(math.prod(counts)))
    if 2 ** sum(count > 1 for count in counts) > _MOST_SLOTS:
        return [0, math.prod(counts) - 1]
    corners = itertools.product(*(sorted({0, count - 1}) for count in counts))
    return [int(np.ravel_multi_index(corner, counts)) for corner in corners]


def _part(batch: Batch) -> slice:
    return slice(batch.states[0], batch.states[-1] + 1)


def _require_same(method: str, first: object, second: object) -> None:
    if first != second:
        raise InputError(
            f"{method} gives {first} in one call and {second} in another. List the same ones "
            "each time. Give an event the rate 0 where it can't happen, and repeat a control's "
            "value where fewer are possible."
        )


class Bounds(NamedTuple):
    """On the gain, for the options in the table. `low` came from `scale` times the values."""

    low: float
    high: float
    scale: float


def greedy(
    table: Table, values: Floats, gain: float, slack: float, rate: float = 0.0
) -> tuple[Policy, Bounds]:
    """One `step`, in place. Returns the policy that is then best, and the bounds.

    Any multiple of the values gives bounds too. One that is `slack` off 1 gives each state room in
    proportion to its cost, which absorbs the larger rounding errors far out on the grid.
    """
    equation = table.equation
    policy = Policy(np.empty(len(values), np.int16), np.empty(len(values), np.int8))
    step(equation, values, policy.move, gain, rate, 1)
    # Scaled values stay closed under the moves only if none has a negative price.
    slack *= table.base is None and equation.move_cost.min(initial=0) >= 0
    low, scaled_low, high, scaled_high = _bounds(equation, values, policy, slack)
    scale = 1 - slack if scaled_low > low else 1.0
    low, high = max(low, scaled_low) - table.rounding, min(high, scaled_high) + table.rounding
    return policy, Bounds(low, high, scale)


@inlined
def _drift(equation: Equation, values: Floats, state: int, slot: int) -> tuple[float, float]:
    """A residual less its cost, and the sum of its terms' sizes."""
    here = values[state]
    drift = -equation.discount * here
    size = abs(drift)
    for event in range(equation.rate.shape[2]):
        change = values[equation.target[state, slot, event]] - here
        drift += equation.rate[state, slot, event] * change
        size += equation.rate[state, slot, event] * abs(change)
    return drift, size


@kernel
def _bounds(
    equation: Equation, values: Floats, policy: Policy, slack: float
) -> tuple[float, float, float, float]:
    """Pick the slots. Returns the lower bound, plain and scaled, and the upper one likewise."""
    low = scaled_low = np.inf
    high = scaled_high = -np.inf
    rounding = (equation.rate.shape[2] + 4) * _ROUNDING
    for state in range(len(values)):
        best = above = scaled_above = np.inf
        policy.slot[state] = 0
        for slot in range(equation.cost.shape[1]):
            cost = equation.cost[state, slot]
            if cost < np.inf:
                drift, size = _drift(equation, values, state, slot)
                residual, error = cost + drift, rounding * (abs(cost) + size)
                if not error < np.inf:
                    return -np.inf, -np.inf, np.inf, np.inf
                low = min(low, residual - error)
                scaled_low = min(scaled_low, residual - slack * drift - error)
                if residual < best:
                    best, above, policy.slot[state] = residual, residual + error, slot
                    scaled_above = above + slack * drift
        if policy.move[state] == REST:
            high, scaled_high = max(high, above), max(scaled_high, scaled_above)
    return low, scaled_low, high, scaled_high


@kernel
def _fold(equation: Equation, values: Floats, states: Ints, slot: int) -> float:
    """Replace these states' costs by their residuals. Returns the largest rounding error."""
    largest = 0.0
    for state in states:
        if equation.cost[state, slot] < np.inf:
            drift, size = _drift(equation, values, state, slot)
            size += abs(equation.cost[state, slot])
            equation.cost[state, slot] += drift
            # Where little has cancelled, `_bounds` allows for the error through the new cost.
            if size > 2 * abs(equation.cost[state, slot]):
                largest = max(largest, size)
    return float((equation.rate.shape[2] + 4) * _ROUNDING * largest)


@kernel
def _least_residuals(
    equation: Equation, values: Floats, scale: float, states: Ints, least: Floats, noise: Floats
) -> None:
    """Each state's least residual over its slots, and the rounding error of a like one."""
    for at, state in enumerate(states):
        least[at], noise[at] = np.inf, 0.0
        for slot in range(equation.cost.shape[1]):
            drift, size = _drift(equation, values, state, slot)
            if equation.cost[state, slot] + scale * drift < least[at]:
                least[at] = equation.cost[state, slot] + scale * drift
                noise[at] = abs(equation.cost[state, slot]) + size
        noise[at] *= 2 * (equation.rate.shape[2] + 4) * _ROUNDING


@kernel
def rate_range(equation: Equation) -> tuple[float, float]:
    """The least rate of an event that changes the state, and the most at which a state is left."""
    slowest, fastest = np.inf, 0.0
    for state in range(len(equation.rate)):
        for slot in range(equation.rate.shape[1]):
            total = equation.discount
            for event in range(equation.rate.shape[2]):
                rate = equation.rate[state, slot, event]
                if rate > 0 and equation.target[state, slot, event] != state:
                    slowest, total = min(slowest, rate), total + rate
            fastest = max(fastest, total)
    fastest = fastest if fastest else 1.0
    # A rate that fades away, such as exp(-jobs), sets no time scale.
    return min(max(slowest, 1e-8 * fastest), fastest), fastest


@kernel
def step(
    equation: Equation, values: Floats, move: Indices, gain: float, rate: float, count: int
) -> None:
    """Take `count` steps of relative value iteration, on the chain uniformized at `rate`.

    With a rate of 0, each state has its own: the most at which it can be left.
    """
    costs, rates, targets = equation.cost, equation.rate, equation.target
    stepped = np.empty(len(values))
    for _ in range(count):
        for state in range(len(values)):
            best, fastest, here = np.inf, 0.0, values[state]
            for slot in range(costs.shape[1]):
                residual, leaving = costs[state, slot], 0.0
                for event in range(rates.shape[2]):
                    residual += rates[state, slot, event] * (
                        values[targets[state, slot, event]] - here
                    )
                    leaving += rates[state, slot, event]
                best, fastest = min(best, residual), max(fastest, leaving)
            fastest = rate if rate else fastest + equation.discount
            best -= gain + equation.discount * here
            stepped[state], move[state] = here + (best / fastest if fastest else best), REST
        _relaxed(equation, stepped, move, len(values) + 2)
        for state in range(len(values)):
            values[state] = stepped[state] - stepped[0]


@kernel
def _relaxed(equation: Equation, values: Floats, move: Indices, most: int) -> bool:
    """Close the values under the moves, by passes up and down. False if `most` weren't enough.

    A move is picked only if it is better, so the picked ones form no circle that costs 0 or more.
    """
    targets, costs, size = equation.move_target, equation.move_cost, len(values)
    stride, priced = 1 if len(costs) > 1 else 0, costs.any()
    for done in range(most):
        # Whether a value fell after an earlier state of this pass could have read it.
        fell = read_ahead = False
        first, way = (size - 1, -1) if done % 2 else (0, 1)
        for count in range(size):
            state = np.uint64(first + way * count)
            best, choice = values[state], move[state]
            for one in range(targets.shape[1]):
                target = targets[state, one]
                if target >= 0:
                    there, rounding = values[np.uint32(target)], 0.0
                    if priced:
                        cost = costs[stride * np.int64(state), one]
                        there += cost
                        rounding = 4 * _ROUNDING * (abs(cost) + abs(there)) if cost else 0.0
                    if there + rounding < best:
                        best, choice, fell = there, one, True
                    read_ahead |= (target - np.int64(state)) * way >= 0
            values[state], move[state] = best, choice
        if not (fell and read_ahead):
            return True
    return False


@kernel
def state_on_circle(move_target: Indices, move: Indices) -> int:
    """A state to which these moves lead back, or -1."""
    walk = np.full(len(move), -1, np.int32)
    for first in range(len(move)):
        state = first
        while walk[state] < 0 and move[state] != REST:
            walk[state], state = first, move_target[state, move[state]]
        if walk[state] == first:
            return state
    return -1


@kernel
def improve_lines(
    equation: Equation, starts: Ints, order: Ints, values: Floats, gain: float, damping: float
) -> None:
    """Solve the lines in `order`, each given the others' latest values, in place.

    Given the other lines, a line's equations are tridiagonal. Eliminating along it, and choosing
    each action on the way (Brennan and Schwartz, 1977), moves a threshold any distance in one pass.
    Howard's improvement step alone moves the threshold of a move by one state. At the rate
    `damping` a state returns to its old value, which keeps a line that is never left finite.
    """
    _, slots, events = equation.rate.shape
    longest = 0
    for line in range(len(starts) - 1):
        longest = max(longest, starts[line + 1] - starts[line])
    # By [place, slot]: the residual, the rates one place down and up, and that of all the rest.
    terms = np.empty((longest, slots, 4))
    moved, share, change = np.empty(longest), np.empty(longest), np.empty(longest + 2)
    for line in order:
        first, count = starts[line], starts[line + 1] - starts[line]
        change[0] = change[count + 1] = 0.0
        for at in range(count):
            state = first + at
            here, best = values[state], np.inf
            for one in range(equation.move_target.shape[1]):
                target = equation.move_target[state, one]
                if target >= 0:
                    cost = equation.move_cost[min(state, len(equation.move_cost) - 1), one]
                    best = min(best, cost + values[target] - here)
            moved[at], change[at + 1] = best, min(best, 0.0)
            for slot in range(slots):
                residual = equation.cost[state, slot] - gain - equation.discount * here
                down, up, away = 0.0, 0.0, damping + equation.discount
                for event in range(events):
                    to, rate = (
                        equation.target[state, slot, event],
                        equation.rate[state, slot, event],
                    )
                    residual += rate * (values[to] - here)
                    if to == state - 1 and at > 0:
                        down += rate
                    elif to == state + 1 and at < count - 1:
                        up += rate
                    elif to != state:
                        away += rate
                terms[at, slot, 0], terms[at, slot, 1] = residual, down
                terms[at, slot, 2], terms[at, slot, 3] = up, away
        for way in range(1, -2, -2):
            _eliminate(terms, moved, change, share, count, way)
        for at in range(count):
            values[first + at] += change[at + 1]


@kernel
def _eliminate(
    terms: Floats, moved: Floats, change: Floats, share: Floats, count: int, way: int
) -> None:
    """Better the `change` to add to each value of a line. The best move would add `moved`.

    Each change is found as a part of its own, plus a `share` of the next one's. The action is the
    best if the next one's is as last guessed.
    """
    own, lost, first = 0.0, 1.0, 0 if way > 0 else count - 1
    for at in range(first, first + way * count, way):
        carried, leaked, guess = own, lost, change[at + 1 + way]
        best, own, lost, share[at] = moved[at], moved[at], 1.0, 0.0
        for slot in range(terms.shape[1]):
            behind, ahead = terms[at, slot, (3 - way) // 2], terms[at, slot, (3 + way) // 2]
            total, leak = (
                terms[at, slot, 0] + behind * carried,
                terms[at, slot, 3] + behind * leaked,
            )
            if total + ahead * guess < best * (leak + ahead):
                scale = 1 / (leak + ahead)
                best, own = (total + ahead * guess) * scale, total * scale
                lost, share[at] = leak * scale, ahead * scale
        change[at + 1] = own
    own = 0.0
    for at in range(first + way * (count - 1), first - way, -way):
        own = change[at + 1] + share[at] * own
        change[at + 1] = own
