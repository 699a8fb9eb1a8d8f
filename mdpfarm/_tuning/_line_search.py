"""Line searches: minimising a costly function of a few whole numbers, with few evaluations."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

# Minimising a costly function of a few whole numbers, with few evaluations.

# Costs this close are equal as far as the search can tell.
FLAT = 1e-11


def lower(cost: float, than: float) -> bool:
    """Whether `cost` is lower by more than noise."""
    return cost < than and (math.isinf(than) or than - cost > FLAT * abs(than))


def descend(cost: Callable[[int], float], start: int, step: int, least: int, most: int) -> int:
    """A local minimum near `start`. The step doubles while it pays, and halves when it doesn't."""
    at, direction = start, 1
    while step:
        for sign in direction, -direction:
            near = min(max(at + sign * step, least), most)
            if lower(cost(near), cost(at)):
                step *= 1 + (sign == direction)
                at, direction = near, sign
                break
        else:
            step //= 2
    return at


def scan_doubling(cost: Callable[[int], float], most: int) -> int:
    """The best of 1, 2, 4, ..., stopping when the cost has clearly turned up, or has levelled."""
    best, at, rises = 1, 1, 0
    while 2 * at <= most and rises < 2:
        at *= 2
        if lower(cost(at), cost(best)):
            best, rises = at, 0
        elif not lower(cost(at), cost(at // 2)):
            rises += 1 + (cost(at) > 1.5 * cost(best))
    return best


def spread_around(centres: Iterable[int], least: int, most: int, unit: int) -> list[int]:
    """Both ends, and points at 0, 1, 2, 4, ... units to each side of each centre."""
    points = {least, most}
    for centre in centres:
        reach = 0
        while centre - reach > least or centre + reach < most:
            points |= {centre - reach, centre + reach}
            reach = max(2 * reach, unit)
    return sorted(point for point in points if least <= point <= most)


def descend_both(
    cost: Callable[[int, int], float], start: tuple[int, int], step: int, most: int, most_k: int
) -> tuple[int, int]:
    """Descend in s from 0 to `most`, with the best k >= 1 at each: the valleys run diagonally."""
    best_k: dict[int, int] = {}

    def profile(at: int) -> float:
        if at not in best_k:
            near = best_k[min(best_k, key=lambda known: abs(known - at))] if best_k else start[1]
            best_k[at] = descend(functools.partial(cost, at), near, near // 8 + 1, 1, most_k)
        return cost(at, best_k[at])

    profile(start[0])
    found = descend(profile, start[0], step, 0, most)
    return found, best_k[found]


def descend_each(
    cost: Callable[..., float], start: Sequence[int], limits: Sequence[tuple[int, int]]
) -> tuple[int, ...]:
    """Descend along each axis and each diagonal of two axes in turn, until none helps."""
    axes = [[int(k == axis) for k in range(len(start))] for axis in range(len(start))]
    lines = axes + [
        [a + sign * b for a, b in zip(first, second, strict=True)]
        for first, second in itertools.combinations(axes, 2)
        for sign in (-1, 1)
    ]

    def moved(origin: tuple[int, ...], line: list[int], steps: int) -> tuple[int, ...]:
        ends = zip(origin, line, limits, strict=True)
        return tuple(min(max(at + steps * way, least), most) for at, way, (least, most) in ends)

    def along(origin: tuple[int, ...], line: list[int], steps: int) -> float:
        return cost(*moved(origin, line, steps))

    point, before, reach = tuple(start), None, max(most for _, most in limits)
    while point != before:
        before = point
        for line in lines:
            point = moved(
                point, line, descend(functools.partial(along, point, line), 0, 1, -reach, reach)
            )
    return point


# Minimising a smooth function of one whole number by parabolas, which takes few evaluations.

Cost = Callable[[int], float]


def parabolic_search(
    cost: Cost, start: int, step: int, limits: tuple[int, int], beat: float = math.inf
) -> int:
    """A local minimum near `start`. The cost may level off to either side of it.

    The search stops early if, taking the cost to be convex, the minimum is well above `beat`.
    """
    left, at, right = _bracket(cost, start, step, *limits)
    widths = [math.inf, math.inf]
    while True:
        falls, rises = lower(cost(at), cost(left)), lower(cost(at), cost(right))
        before, after = (at - left) * falls, (right - at) * rises
        wide = 1 if after > before else -1
        near = at + wide * ((max(before, after) + 2) // 3)
        if max(before, after) <= 1:
            # Two points that tie may lie on the two sides of a dip.
            near = min((left + at + 1) // 2, (at + right) // 2, key=cost)
            if not lower(cost(near), cost(at)):
                return at
        elif at in (left, right):
            near = at + wide
        elif falls and rises and math.isfinite(cost(left) + cost(right)):
            fall, rise = (cost(left) - cost(at)) / before, (cost(right) - cost(at)) / after
            if cost(at) - 2 * max(fall * after, rise * before) > beat:
                return at
            shift = (fall * after - rise * before) / (2 * (fall + rise))
            if abs(shift) < 1.5:
                near = at + (wide if min(before, after) == 1 else 1 if shift > 0 else -1)
            elif 2 * (right - left) <= widths[-2]:  # Or else the parabolas are only creeping.
                near = at + round(shift)
        widths.append(right - left)
        # From a level stretch, a tie is a step towards the dip that may lie at its end.
        if cost(near) < cost(at) or not ((falls and rises) or lower(cost(at), cost(near))):
            left, at, right = (at, near, right) if near > at else (left, near, at)
        else:
            left, right = (left, near) if near > at else (near, right)


def _bracket(cost: Cost, at: int, step: int, least: int, most: int) -> tuple[int, int, int]:
    """Three points, of which the middle is the lowest. At a limit, two are the same."""
    left, right = max(at - step, least), at
    while left < at and not lower(cost(at), cost(left)):
        if lower(cost(left), cost(at)) or not lower(cost(at), cost(right)):
            right = at
        step *= 2
        left, at = max(left - step, (left + least) // 2), left
    if right == at:
        right = min(at + step, most)
        while lower(cost(right), cost(at)):
            step *= 2
            left, at, right = at, right, min(right + step, most)
    return left, at, right
