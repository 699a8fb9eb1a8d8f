"""Arrival processes: reading one, and its times in chunks."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdpfarm._model import MarkovModulated
from mdpfarm._support import (
    Floats,
    InputError,
    Ints,
    PathLike,
    build,
    kernel,
    kind_of_unit,
    parse_spec,
    read_times,
    shown,
)
from mdpfarm._times import Distribution, as_distribution, read_samples

# Drawing the times of Markov-modulated arrivals.


def modulated_times(
    process: MarkovModulated, rng: np.random.Generator, size: int
) -> Iterator[Floats]:
    """The arrivals among each `size` events. The first phase is drawn from the long-run shares."""
    for times, phases in _events(process, rng, size):
        yield times[1:][phases[1:] == phases[:-1]]


def phase_changes(
    process: MarkovModulated, rng: np.random.Generator, size: int
) -> Iterator[tuple[Floats, Ints]]:
    """The times and new phases that `modulated_times` goes through with the same generator."""
    for times, phases in _events(process, rng, size):
        changes = np.diff(phases, prepend=-1) != 0
        yield times[changes], phases[changes]


def _events(
    process: MarkovModulated, rng: np.random.Generator, size: int
) -> Iterator[tuple[Floats, Ints]]:
    """Chunks of times and phases, each starting where the last ended."""
    # A move from a phase to itself stands for an arrival.
    moves = np.array(process.generator)
    np.fill_diagonal(moves, process.rates)
    totals = moves.cumsum(axis=1)
    now, phase = 0.0, int(rng.choice(len(moves), p=process.shares))
    while True:
        times, phases = np.append(now, rng.standard_exponential(size)), np.full(size + 1, phase)
        _walk(totals, times, phases, rng.random(size))
        now, phase = times[-1], phases[-1]
        yield times, phases


@kernel
def _walk(totals: Floats, times: Floats, phases: Ints, picks: Floats) -> None:
    """Overwrite the unit exponentials after the first of `times` with the events' times."""
    last = len(totals) - 1
    for k in range(len(picks)):
        phase, target = phases[k], 0
        while target < last and totals[phase, target] <= picks[k] * totals[phase, last]:
            target += 1
        times[k + 1], phases[k + 1] = times[k] + times[k + 1] / totals[phase, last], target


# Arrival processes: reading one, and its times in chunks.

Arrivals = Distribution | MarkovModulated | Floats
ArrivalsLike = Arrivals | Sequence[float] | PathLike | None


@dataclass(frozen=True)
class _TwoPhases:
    low: float
    high: float
    low_time: float
    high_time: float


def as_arrivals(value: ArrivalsLike, rate: float | None) -> Arrivals:
    """The process that `value` stands for. It has this `rate`, unless it has one of its own."""
    if value is None:
        value = "poisson"
    if isinstance(value, Distribution | MarkovModulated):
        return value
    if kind_of_unit(value) == "rate" and not os.path.isfile(str(value)):
        raise InputError(f"arrivals {shown(value)} is a rate. Give it as --arrival-rate.")
    if isinstance(value, os.PathLike) or (isinstance(value, str) and _is_path(value)):
        source = f"arrivals file {os.fspath(value)}"
        try:
            times = read_samples(value)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        return _given_times(times, source)
    if not isinstance(value, str):
        return _given_times(read_times("arrival time", value), "arrivals")
    name = value.partition(":")[0].strip().lower().replace("_", "-")
    if name in ("markov-modulated", "mmpp"):
        phases = build(name, _TwoPhases, parse_spec("arrivals", value)[1])
        return MarkovModulated.two_phase(**vars(phases))
    try:
        poisson = value.strip().lower() == "poisson"
        return as_distribution("exponential" if poisson else value, 1 / rate if rate else None)
    except InputError as error:
        raise InputError(
            f"arrivals: {error} Arrivals can also be poisson, markov-modulated:..., or a file."
        ) from None


def arrival_rate(arrivals: Arrivals) -> float:
    """The long-run rate, or for given times the rate from the first to the last."""
    if isinstance(arrivals, Distribution):
        return 1 / arrivals.mean
    if isinstance(arrivals, MarkovModulated):
        return arrivals.mean_rate
    return float((len(arrivals) - 1) / arrivals[-1])


def arrival_times(arrivals: Arrivals, rng: np.random.Generator, size: int) -> Iterator[Floats]:
    """The times, from 0 up, in chunks of at most `size`. Given times end with one at infinity."""
    if isinstance(arrivals, Distribution):
        now = 0.0
        while True:
            times = now + arrivals.sample(rng, size).cumsum()
            now = times[-1]
            yield times
    elif isinstance(arrivals, MarkovModulated):
        yield from modulated_times(arrivals, rng, size)
    else:
        yield from (arrivals[at : at + size] for at in range(0, len(arrivals), size))
        yield np.array([np.inf])


def _is_path(text: str) -> bool:
    name, _, rest = text.partition(":")
    named_like_one = "=" not in rest and any(mark in text for mark in "./\\")
    return named_like_one or (os.path.isfile(text) and name.lower() != "poisson")


def _given_times(values: object, source: str) -> Floats:
    try:
        times = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or np.asarray(values).dtype.kind in "mM":
        raise InputError(
            f"{source} {shown(values)} is not an arrival process. Use a distribution of the gaps, "
            "a MarkovModulated, a flat list of times as numbers, or the path of a file of times."
        )
    if not np.isfinite(times).all():
        at = int(np.isfinite(times).argmin())
        raise InputError(f"{source}: time number {at + 1} is {times[at]}. Use finite times.")
    if (falls := np.diff(times) < 0).any():
        at = int(falls.argmax()) + 1
        raise InputError(
            f"{source}: time number {at + 1}, {shown(float(times[at]))}, is earlier than the one "
            "before it. Give the times of the arrivals in order, not the gaps between them."
        )
    if len(times) < 2 or times[0] == times[-1]:
        raise InputError(f"{source}: no time passes. Give at least two different times.")
    elapsed: Floats = times - times[0]
    return elapsed
