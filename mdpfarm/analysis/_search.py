"""Minimising a costly function of one or two whole numbers, with few evaluations."""

import math
from collections.abc import Callable, Iterable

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
