"""The tick that a farm gets when its setups are said to be constant, and no tick is given."""

import dataclasses
import math

from mdpfarm._model._clock import cycle_time, fits, nearest_steps
from mdpfarm._model._farm import CURVE, Farm
from mdpfarm._support import InputError, shown

# The cost falls like 1 / (ticks in a setup), so more than this gain little.
_ENOUGH_TICKS = 4
_MOST_TICKS = 12
# Estimates of `_work` that take a few seconds, and some minutes.
_QUICK, _BEARABLE = 1e6, 1e8


def on_a_clock(farm: Farm) -> Farm:
    """The farm with the finest tick that is quick to solve, or else the coarsest that fits."""
    if farm.tick is not None:
        return farm
    setup = float(f"{1 / farm.setup_rate:.15g}")  # 1 / (1 / 49) isn't 49.
    fitting = [n for n in range(1, _MOST_TICKS + 1) if fits(farm, setup / n)]
    quick = [n for n in fitting if n <= _ENOUGH_TICKS and _work(farm, n) <= _QUICK]
    if not fitting or (fitting[0] > 1 and _work(farm, fitting[0]) > _BEARABLE):
        raise _no_tick(farm, setup)
    return dataclasses.replace(farm, tick=setup / (quick[-1] if quick else fitting[0]))


def require_clock_for_curve(farm: Farm) -> None:
    """Refuse a load curve with exponential setups, which only the simulator takes."""
    if farm.load_curve is not None and farm.tick is None:
        raise InputError(
            f"{CURVE} has exact results only with constant setups. Add --setup deterministic or "
            "--tick (in Python, tick=), or use simulate."
        )


def _work(farm: Farm, ticks: int) -> float:
    """About how many (place, servers by when they come on, jobs) matter, with `ticks` a setup."""
    band = min(farm.servers, 2 * math.isqrt(farm.servers) + 2)
    places = max(cycle_time(farm) * farm.setup_rate * ticks, 1)
    return places * math.comb(band + ticks + 1, band) * (2 * farm.servers * farm.slots + 40)


def _no_tick(farm: Farm, setup: float) -> InputError:
    cycle = cycle_time(farm)
    return InputError(
        f"no usable tick divides both the setup time {shown(setup)} and the load curve's cycle "
        f"of {shown(cycle)}. Use --setup-time {shown(fitting_setup_time(setup, cycle))}, or "
        f"--load-step {nearest_steps(farm, setup)}."
    )


def fitting_setup_time(setup: float, cycle: float) -> float:
    """The nearest setup time of which the cycle is a whole number."""
    return cycle / max(round(min(cycle / setup, 1e9)), 1)
