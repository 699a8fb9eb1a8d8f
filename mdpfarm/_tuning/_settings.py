"""The best setting of any parameters: by trying all of them, or else by a pattern search.

The pattern search (Hooke and Jeeves, 1961) scans a coarse grid, and starts from each of its best
local minima. It tries a step along each axis and each diagonal of two, and halves the steps when
none helps. A rule's cost has level stretches, which stop it, so it ends with a scan of each axis.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mdpfarm._policies import Policy
from mdpfarm._support import ConvergenceError, SizeLimitError, report
from mdpfarm._tuning._line_search import lower
from mdpfarm._tuning._trials import Search

Values = Sequence[Any] | tuple[float, float]
_Point = tuple[int, ...]

#: The values of a threshold that has no highest one. It is scanned at 1, 2, 4, ...
ENDLESS = range(1, 2**20)
# A real parameter's range is divided into this many steps. A rule has finitely many choices in each
# state, so its cost is a step function, and gains little from a finer division.
_REAL_STEPS = 2**14
# The coarse grid has about this share of the affordable trials, within these numbers of points.
_SCANNED, _FEWEST, _MOST = 0.1, 36, 300
_STARTS, _DOUBLINGS = 4, 9


class Candidates(NamedTuple):
    """A family to search: its parameters' values, and the policy at a setting, if there is one."""

    name: str
    ranges: Mapping[str, Values]
    member: Callable[..., Policy | None]


class Scores:
    """The cost at each point, worked out once. A point has an index for each parameter."""

    def __init__(self, family: Candidates, score: Callable[[Policy], float]) -> None:
        self._family, self._score = family, score
        self._ranges = list(family.ranges.values())
        self._sizes = [_REAL_STEPS + 1 if _is_real(one) else len(one) for one in self._ranges]
        self._known: dict[_Point, float] = {}
        self._refusals: list[Exception] = []

    def __call__(self, point: _Point) -> float:
        if point not in self._known:
            report(f"Tuning {self._family.name}: {len(self._known)} policies tried")
            try:
                policy = self._policy(point)
                self._known[point] = math.inf if policy is None else self._score(policy)
            except (SizeLimitError, ConvergenceError) as error:
                self._refusals.append(error)
                self._known[point] = math.inf
        return self._known[point]

    def middle(self) -> Policy | None:
        """The member in the middle of every range."""
        return self._policy(tuple(size // 2 for size in self._sizes))

    def search(self, affordable: int) -> tuple[list[Policy], Search | None]:
        """The members with a finite cost, best first. Up to `affordable` settings are all tried."""
        exhaustive = math.prod(self._sizes) <= affordable and not any(
            _is_real(one) or one is ENDLESS for one in self._ranges
        )
        scanned = self._scanned(min(max(_SCANNED * affordable, _FEWEST), _MOST))
        if exhaustive:
            # A good member, found early, makes the poor ones quick to rule out.
            for point in *scanned[1], *itertools.product(*map(range, self._sizes)):
                self(point)
        else:
            self._pattern_search(*scanned)
        least = min(self._known.values())
        if least == math.inf and self._refusals:
            raise self._refusals[0]
        # Of those that tie, the first in the order of the ranges wins.
        ranked = sorted(
            self._known, key=lambda at: (self(at) if lower(least, self(at)) else least, at)
        )
        members = [self._policy(point) for point in ranked if self(point) < math.inf]
        search = Search(
            ranges=self._ends(),
            evaluations=len(self._known),
            skipped=len(self._refusals),
            proven=exhaustive and not self._refusals,
            exhaustive=exhaustive,
        )
        return [one for one in members if one], search if self._ranges else None

    def _policy(self, point: _Point) -> Policy | None:
        values = map(_value, self._ranges, point)
        return self._family.member(**dict(zip(self._family.ranges, values, strict=True)))

    def _ends(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value tried of each parameter that is a number."""
        ends = {}
        for axis, (name, values) in enumerate(self._family.ranges.items()):
            tried = [_value(values, at) for at in {point[axis] for point in self._known}]
            if all(isinstance(value, int | float) for value in tried):
                ends[name] = min(tried), max(tried)
        return ends

    def _marks(self, axis: int, count: int) -> list[int]:
        """About `count` indices that span an axis."""
        if self._ranges[axis] is ENDLESS:
            powers = (_DOUBLINGS * k / max(count, 2) for k in range(count))
            return sorted({round(2**power) - 1 for power in powers})
        count = min(count, self._sizes[axis])
        return [round(k * (self._sizes[axis] - 1) / max(count - 1, 1)) for k in range(count)]

    def _scanned(self, points: float) -> tuple[list[list[int]], list[_Point]]:
        """The marks of a coarse grid on each axis, and its points from the middle outwards."""
        counts = [1] * len(self._sizes)
        while axes := [k for k, size in enumerate(self._sizes) if counts[k] < size]:
            if math.prod(counts) >= points:
                break
            counts[min(axes, key=counts.__getitem__)] += 1
        marks = [
            self._marks(axis, count) if count > 1 else [min(self._sizes[axis], 8) // 2]
            for axis, count in enumerate(counts)
        ]
        return marks, list(itertools.product(*(_middle_first(one) for one in marks)))

    def _pattern_search(self, marks: list[list[int]], grid: list[_Point]) -> None:
        def beside(point: _Point, axis: int) -> list[int]:
            at = marks[axis].index(point[axis])
            return marks[axis][max(at - 1, 0) : at + 2]

        def steps(point: _Point) -> list[int]:
            spans = (beside(point, axis) for axis in range(len(point)))
            return [max((near[-1] - near[0]) // (2 * max(len(near) - 1, 1)), 1) for near in spans]

        def is_lowest(point: _Point) -> bool:
            near = (_with(point, k, at) for k in range(len(point)) for at in beside(point, k))
            return not any(lower(self(one), self(point)) for one in near)

        ranked = sorted(grid, key=self)
        starts: list[_Point] = []
        for point in [*filter(is_lowest, ranked), *ranked]:
            level = any(not lower(*sorted([self(one), self(point)])) for one in starts)
            if len(starts) < _STARTS and not level and self(point) < math.inf:
                starts.append(point)
        ends = [self._descended(start, steps(start)) for start in starts]
        best, before = min(ends or ranked, key=self), None
        while best != before:
            before = best
            for axis in range(len(best)):
                line = [_with(best, axis, at) for at in self._marks(axis, len(grid) // 2)]
                if lower(self(found := min(line, key=self)), self(best)):
                    span = (
                        self._sizes[axis] // len(grid) if self._ranges[axis] is not ENDLESS else 1
                    )
                    best = self._descended(found, [*_with((1,) * len(best), axis, span or 1)])

    def _descended(self, point: _Point, steps: list[int]) -> _Point:
        """A local minimum. A step that helps is repeated, twice as long each time."""
        while True:
            for way in _directions(len(point)):
                start, stride = point, 1
                while lower(self(near := self._moved(point, way, steps, stride)), self(point)):
                    point, stride = near, 2 * stride
                if point != start:
                    break
            else:
                if max(steps) == 1:
                    return point
                steps = [max(step // 2, 1) for step in steps]

    def _moved(self, point: _Point, way: _Point, steps: list[int], stride: int) -> _Point:
        axes = zip(point, way, steps, self._sizes, strict=True)
        return tuple(min(max(at + to * step * stride, 0), size - 1) for at, to, step, size in axes)


def _is_real(values: Values) -> bool:
    return isinstance(values, tuple)


def _value(values: Values, at: int) -> Any:
    if not _is_real(values):
        return values[at]
    low, high = values
    digits = 6 - math.floor(math.log10(high - low))
    return min(max(round(low + (high - low) * at / _REAL_STEPS, digits), low), high)


def _with(point: _Point, axis: int, at: int) -> _Point:
    return *point[:axis], at, *point[axis + 1 :]


def _middle_first(marks: list[int]) -> list[int]:
    return [marks[k] for k in sorted(range(len(marks)), key=lambda k: abs(k - len(marks) // 2))]


@functools.cache
def _directions(axes: int) -> list[_Point]:
    """Both ways along each axis, and then along each diagonal of two."""
    single = [_with((0,) * axes, axis, sign) for axis in range(axes) for sign in (1, -1)]
    sums = (tuple(map(sum, zip(*two, strict=True))) for two in itertools.combinations(single, 2))
    return [*single, *filter(any, sums)]
