"""The laws of a farm's random times, and the farm whose rates are their means."""

import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpfarm._model import Farm, cycle_time
from mdpfarm._simulation._arrivals import Arrivals, ArrivalsLike, arrival_rate, as_arrivals
from mdpfarm._simulation._statistics import CELLS
from mdpfarm._support import Floats, InputError
from mdpfarm._times import Distribution, as_distribution

TimeLike = Distribution | str | None


@dataclass(frozen=True, eq=False)
class Workload:
    """What is simulated, apart from the policy. `notes` lists the rates that were replaced."""

    farm: Farm
    arrivals: Arrivals
    service: Distribution
    setup: Distribution
    notes: tuple[str, ...]

    @property
    def cycle(self) -> float:
        """The time after which the arrivals' rate repeats, or 0. Given times follow no curve."""
        return 0.0 if isinstance(self.arrivals, np.ndarray) else cycle_time(self.farm)


def workload_for(
    farm: Farm, arrivals: ArrivalsLike, service: TimeLike, setup: TimeLike, *, clocked: bool
) -> Workload:
    """Laws with no mean take the farm's, and the others give theirs to the farm.

    With a clock, setups are constant by default, and the farm keeps the setup time that is planned.
    """
    setup = "deterministic" if clocked and setup is None else setup
    process = as_arrivals(farm.phases if arrivals is None else arrivals, farm.arrival_rate)
    serving = time_law("service", service, 1 / farm.service_rate)
    starting = time_law("setup", setup, 1 / farm.setup_rate)
    found = {"arrival": arrival_rate(process), "service": 1 / serving.mean}
    rates: dict[str, Any] = {}
    notes = []
    for name, rate in (found | {"setup": 1 / starting.mean}).items():
        stated = getattr(farm, f"{name}_rate")
        if abs(rate / stated - 1) > 1e-12 and not (clocked and name == "setup"):
            rates[f"{name}_rate"] = rate
        notes += replaced(name, 1 / rate, 1 / stated, "the farm's")
    if farm.load_curve and isinstance(process, np.ndarray):
        notes.append("the given arrival times are used in place of the load curve.")
    return Workload(dataclasses.replace(farm, **rates), process, serving, starting, tuple(notes))


def time_law(name: str, value: TimeLike, mean: float | None) -> Distribution:
    """The law of the `name` times: exponential by default, and with this `mean` if it has none."""
    try:
        law = as_distribution("exponential" if value is None else value, mean)
    except InputError as error:
        raise InputError(f"{name} times: {error}") from None
    if not law.mean > 0:
        raise InputError(f"{name} times {law} have mean 0. Use a mean above 0.")
    return law


def replaced(name: str, mean: float, stated: float, whose: str) -> list[str]:
    """A note if `mean` is used where `stated` was given. Measured times never match exactly."""
    if abs(mean / stated - 1) <= 0.01:
        return []
    what = "gaps between arrivals" if name == "arrival" else f"{name} times"
    return [f"the {what} have mean {mean:.6g}, which is used in place of {whose} {stated:.6g}."]


def own_rate(name: str, text: str) -> float | None:
    """The rate of the arrival, service or setup law in `text`, or None if it gives no mean."""
    try:
        if name == "arrival":
            return arrival_rate(as_arrivals(text, None))
        return 1 / time_law(name, text, None).mean
    except InputError as error:
        if re.search(r"needs (\w+ or )?mean\b", str(error)):
            return None
        raise


# Arrivals that follow a load curve, and how many of its cycles a run measures.
#
# A steady process is bent to the curve by running its clock fast where the load is high. A Poisson
# process stays Poisson, with the curve's rate at each moment.

FEWEST_CYCLES, TRUSTED_CYCLES, DEFAULT_CYCLES = 4, 16, 32


def along_curve(chunks: Iterator[Floats], farm: Farm) -> Iterator[Floats]:
    """The times of steady arrivals at the farm's mean rate, moved to follow its curve."""
    assert farm.load_step
    rates, cycle = np.array(farm.load_curve), cycle_time(farm)
    steps = np.flatnonzero(rates)
    speeds = rates[steps] / rates.mean()
    steady_starts = (speeds.cumsum() - speeds) * farm.load_step
    steady_starts[0], latest = 0.0, 0.0
    for steady in chunks:
        cycles, within = np.divmod(steady, cycle)
        at = np.searchsorted(steady_starts, within, side="right") - 1
        into = (within - steady_starts[at]) / speeds[at]
        times = cycles * cycle + steps[at] * farm.load_step + into
        if len(times):  # Rounding must not put two arrivals out of order.
            times = np.maximum.accumulate(np.maximum(times, latest))
            latest = times[-1]
        yield times


def cycles_for(jobs: float, per_cycle: float) -> int:
    """The cycles that hold at least `jobs`. Few cycles are a power of 2, to split into batches."""
    cycles = max(math.ceil(jobs / per_cycle - 1e-9), FEWEST_CYCLES)
    return cycles if cycles >= CELLS else 1 << (cycles - 1).bit_length()


def few_cycles(cycles: int | None, per_cycle: float) -> list[str]:
    """A doubt if the run has too few cycles to tell how much they differ."""
    if cycles is None or cycles >= TRUSTED_CYCLES:
        return []
    return [
        f"the run covers only {cycles} cycles of the load curve, too few to tell how much they "
        f"differ, so the intervals are rough. Run {math.floor(TRUSTED_CYCLES * per_cycle):,} jobs "
        "or more."
    ]
