"""The same traffic, X times as heavy: what X times as many of the same users would send.

Traffic is taken to be Poisson around a rate that moves. Scaling that rate by X turns a dispersion
I into 1 + X (I - 1). Keeping each request with probability X does just that. Copying requests
would not, since it would scale their chance differences too, and so invent bursts.

So a heavier load is dealt out from the top. The trace is halved again and again, and a stretch's
new requests are split between its halves by a binomial draw. The draw leans the way that the log
does, by as much as the log's halves of that length differ beyond chance.
"""

import dataclasses
import math

import numpy as np

from mdpfarm._support import Floats, InputError, Ints, real
from mdpfarm._traces._times import later
from mdpfarm._traces._trace import Tally, Trace, require_countable, require_listable, tally_of

# In standard errors: a difference that one stretch proves alone, and one that all prove together.
_PLAIN, _SIGNIFICANT = 4.5, 3.0
# A new request takes the service time of one within about this many requests of it.
_NEIGHBOURS = 100


def scaled(trace: Trace, load_scale: float, seed: int = 0) -> Trace:
    """The trace with `load_scale` times its requests, in the same time."""
    if (factor := real("load scale", load_scale)) == 1:
        return trace
    require_countable(factor * len(trace))
    rng, total = np.random.default_rng(seed), round(factor * len(trace))
    if factor < 1:
        new, how = _thinned(tally_of(trace), total, rng), "a random share of its requests is kept"
    else:
        new, how = _thickened(trace, total, rng), "requests are drawn at random around its rate"
    busy = new.times if new.counts is None else new.times[new.counts > 0]
    if not len(busy) or busy[0] == busy[-1]:
        raise InputError(
            f"--load-scale {factor:g} leaves too few of its {len(trace):,} requests. Raise it."
        )
    cut = float(busy[0]), max(float(tally_of(trace).times[-1] - busy[-1]), 0.0)
    if trace.counted:  # It keeps its first and last intervals, even if they are now empty.
        counts = np.ones(len(new.times), np.int64) if new.counts is None else new.counts
        times = np.concatenate(([0], new.times, tally_of(trace).times[-1:]))
        works = None if new.works is None else np.pad(new.works, 1)
        new, cut = Tally(times, works, np.pad(counts, 1)), (0.0, 0.0)
    return dataclasses.replace(
        trace,
        times=new.times,
        service_times=new.works,
        repeats=new.counts,
        notes=(*trace.notes, f"The load is {factor:g} times the log's: {how}."),
        start=trace.start and later(trace.start, cut[0]),
        quiet=(trace.quiet[0] + cut[0], trace.quiet[1] + cut[1]),
    )


def _thinned(old: Tally, total: int, rng: np.random.Generator) -> Tally:
    if old.counts is None:
        kept = np.sort(rng.choice(old.total, total, replace=False, shuffle=False))
        return Tally(old.times[kept], None if old.works is None else old.works[kept], None)
    if old.total < 10**9:  # NumPy's limit for an exact total
        return Tally(old.times, old.works, rng.multivariate_hypergeometric(old.counts, total))
    return Tally(old.times, old.works, rng.binomial(old.counts, total / old.total))


def _thickened(trace: Trace, total: int, rng: np.random.Generator) -> Tally:
    old, step = tally_of(trace), trace.resolution
    if not (trace.counted and step):
        require_listable(total)
        old = old.listed
    if step:
        cells = round(old.times[-1] / step) + 1
    else:
        gaps = np.diff(old.times)
        cells = math.ceil(min(trace.duration / np.median(gaps[gaps > 0]) * 2, 2.0**50))
    width = step or trace.duration / cells
    places = np.minimum((old.times + step / 2) // width, cells - 1)
    at, counts = _dealt(Tally(places, None, old.counts), cells, total, rng)
    if trace.counted and step:
        return Tally(step * at.astype(np.float64), _mean_works(old, places, at), counts)
    times = at.repeat(counts) * width
    if not step:
        times = np.sort(times + width * rng.random(total))
    if old.works is None:
        return Tally(times, None, None)
    ranks = np.arange(total) * (old.total / total)
    shuffled = np.argsort(ranks + _NEIGHBOURS * rng.random(total))
    return Tally(times, old.works[ranks[shuffled].astype(np.int64)], None)


def _mean_works(old: Tally, places: Floats, at: Ints) -> Floats | None:
    """The mean service time of each interval, or of those around it."""
    if old.works is None:
        return None
    known, row = np.unique(places, return_inverse=True)
    weights = np.ones(len(row)) if old.counts is None else old.counts
    means = np.bincount(row, weights * old.works) / np.bincount(row, weights)
    return np.asarray(np.interp(at, known, means))


def _dealt(old: Tally, cells: int, total: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The cells that get requests, and how many. The `old` times are numbers of cells."""
    low, high, new = np.array([0]), np.array([cells]), np.array([total])
    while (high - low).max() > 1:
        middle = (low + high + 1) // 2
        first, half, end = (old.before(edge.astype(float)) for edge in (low, middle, high))
        even = (middle - low) / (high - low)
        left = _split(new, end - first, half - first, even, total / old.total, rng)
        halves = (low, middle), (middle, high), (left, new - left)
        low, high, new = (np.column_stack(pair).ravel() for pair in halves)
        low, high, new = low[new > 0], high[new > 0], new[new > 0]
    return low, new


def _split(
    new: Ints, old: Ints, old_left: Ints, even: Floats, factor: float, rng: np.random.Generator
) -> Ints:
    """The new requests of each left half, which is the share `even` of its stretch."""
    surplus, chance = old_left - even * old, old * even * (1 - even)
    lean, plain = surplus / np.maximum(old, 1), surplus**2 > _PLAIN**2 * chance
    excess = (surplus**2 - chance)[~plain].sum()
    error = math.sqrt(2 * (chance**2 * (1 - 1 / np.maximum(old, 1)))[~plain].sum())
    trust = 0.0
    if excess > _SIGNIFICANT * error > 0:
        full = (lean**2 * new * (new - 1.0))[~plain].sum()
        trust = math.sqrt(factor**2 * excess / max(full, factor**2 * excess))
    share = (even + np.where(plain, 1, trust) * lean).clip(0, 1)
    left = rng.binomial(new, share)
    if excess < -_SIGNIFICANT * error < 0:  # Traffic that is more regular than Poisson stays so.
        calm = math.sqrt(max(1 + excess / chance[~plain].sum(), 0))
        mean = new * share
        left = np.floor(mean + calm * (left - mean) + rng.random(len(new))).astype(np.int64)
    return np.asarray(left.clip(0, new))
