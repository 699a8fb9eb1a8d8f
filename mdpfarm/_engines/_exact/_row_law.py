"""One row of a stationary law, from the flow into it. Notation: see `_stationary`."""

import math

from mdpfarm._engines._exact._tail import TINY, push_masses, roots
from mdpfarm._support import Floats, items, kernel

_RESCALE_BITS = 400
_RESCALE_AT = 2.0**_RESCALE_BITS


@kernel
def solve_row(
    lam: float,
    gam: float,
    i: int,
    full: int,
    base: int,
    low: int,
    back: int,
    speed: Floats,
    rate: float,
    mixture: Floats,
    ratio: Floats,
    p: Floats,
    closed: bool,
) -> tuple[int, float, float]:
    """Turn row i's inflow, in `p` and `mixture`, into its law over 2^bits, from column `low` on.

    `mixture` holds the masses, s and 1 - s of `_tail`, and `rate` is the climb rate past J. A
    `closed` row has no way down. `full` jobs can be in service.
    Returns bits, and the mass and the jobs past J.
    """
    masses, s, not_s, last = items(mixture[0]), items(mixture[1]), items(mixture[2]), len(p) - 1
    s[i], not_s[i], r, not_r = roots(lam, full, rate)
    inflow = 0.0
    for k in range(base, i):
        inflow += masses[k]
    fed = push_masses(masses, s, not_s, base, i, r, not_r) * s[i] / lam
    _eliminate(lam, gam, full, low, back, speed, not_r, fed, inflow, ratio, p)
    if closed:
        p[low] = 1.0
    bits = _substitute(low, ratio, p)

    scale = math.ldexp(s[i] / (lam * not_s[i]), -bits)
    masses[i] = p[last] * s[i] / not_s[i]
    beyond, jobs = 0.0, 0.0
    for k in range(base, i + 1):
        if k < i:
            masses[k] *= scale
        beyond += masses[k]
        jobs += beyond * (s[k] / not_s[k])
    return bits, beyond, jobs + beyond * (last + 1)


@kernel
def _eliminate(
    lam: float,
    gam: float,
    full: int,
    low: int,
    back: int,
    setups: Floats,
    lost: float,
    fed: float,
    inflow: float,
    ratio: Floats,
    p: Floats,
) -> None:
    """Turn the inflow in `p` into fed(j), and fill `ratio`.

    `lost` is the chance of climbing before moving one column left, `fed` is fed(J + 1), and
    `inflow` the inflow past J.
    """
    setups, ratio, p = items(setups), items(ratio), items(p)
    returned = fed * full
    exits, inverse = -1.0, 0.0
    for j in range(len(p) - 1, max(back, low - 1), -1):
        served = min(full, j)
        leak = lam * lost + gam * setups[j]
        if served + leak != exits:  # Long stretches repeat, and division is the slow step.
            exits = served + leak
            inverse = 1.0 / exits
        lost = leak * inverse
        inflow += p[j]
        ratio[j] = lam * inverse
        arriving = p[j] + returned
        p[j] = arriving * inverse
        returned = arriving * (served * inverse)
        if lost < TINY:
            lost = 0.0
        if returned < TINY:
            returned = 0.0
    for j in range(back, low - 1, -1):
        inflow += p[j]
        served = max(min(full, j), 1)
        ratio[j] = lam / served
        p[j] = inflow / served


@kernel
def _substitute(low: int, ratio: Floats, p: Floats) -> int:
    """Turn fed(j) in `p` into p(j) / 2^bits, and return bits."""
    ratio, p = items(ratio), items(p)
    bits, scale, value = 0, 1.0, p[low]
    for j in range(low + 1, len(p)):
        value = ratio[j] * value + p[j] * scale
        if value < TINY:
            value = 0.0
        elif value > _RESCALE_AT:
            bits += _RESCALE_BITS
            scale /= _RESCALE_AT
            value /= _RESCALE_AT
            for k in range(j - 1, low - 1, -1):
                if p[k] == 0.0:
                    break
                p[k] = p[k] / _RESCALE_AT if p[k] > TINY * _RESCALE_AT else 0.0
        p[j] = value
    return bits
