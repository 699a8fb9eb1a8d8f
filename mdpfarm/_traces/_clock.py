"""How finely a log tells the time: a metric's sampling step, or the tick of a coarse clock."""

import numpy as np

from mdpfarm._support import Floats, Ints

# Scrapers are late by a little. Many rows can show their step through more jitter than a few.
JITTER = 0.05
_WIDE_JITTER, _MANY_GAPS, _MOST_FIT = 0.3, 20, 0.9
_SPARSEST = 10
_SAMPLE, _MOST_STAGGERED = 100_000, 24


def step_of(gaps: Floats, *, strict: bool = False) -> float | None:
    """The longest step of which these gaps, all above 0, are whole numbers, but for jitter."""
    if not len(gaps):
        return None
    gaps = gaps[:: len(gaps) // _SAMPLE + 1]
    rough = np.quantile(gaps, [0.75, 0.5, 0.25, 0.1, 0.02, 0], method="lower")
    steps = [_refined(gaps, float(one)) for one in dict.fromkeys(rough)]
    steps = [one for one in steps if np.median(gaps) < (_SPARSEST + 0.5) * one]
    for step in steps:
        if gaps.min() > step / 2 and _misfit(gaps, step).max() <= JITTER:
            return step
    return next((step for step in steps if not strict and fits(gaps, step)), None)


def fits(gaps: Floats, step: float) -> bool:
    """Whether too many of the gaps are near whole numbers of steps for it to be chance."""
    misfit = _misfit(gaps, step)
    if (misfit <= JITTER).all():
        return True
    misfit = misfit[gaps > JITTER * step]  # Rows of one scrape prove nothing.
    room = _WIDE_JITTER * min(len(misfit) / _MANY_GAPS, 1)
    return bool((misfit <= room).mean() >= _MOST_FIT)


def _misfit(gaps: Floats, step: float) -> Floats:
    return np.asarray(abs(gaps / step - np.round(gaps / step)))


def _refined(gaps: Floats, step: float) -> float:
    """Short gaps settle the step well enough to count the steps in longer ones."""
    single = gaps[abs(gaps / step - 1) < 0.45]
    step = float(np.quantile(single, 0.5, method="lower"))
    if (abs(single - step) < 1e-6).mean() > 0.8 and abs(single.mean() / step - 1) < 1e-3:
        return float(f"{step:.6g}") if abs(float(f"{step:.6g}") - step) < 1e-6 else step
    for most in 1, 4, 32, 1024:
        many = np.round(gaps / step)
        used = (many >= 1) & (many <= most) & (_misfit(gaps, step) <= 0.45)
        step = float(gaps[used].sum() / many[used].sum()) if used.any() else step
    # The errors of gaps in a row cancel, so they add up as the root of the breaks in the row.
    runs = np.sqrt(16 + (many != 1).sum())
    # A round step is preferred, if the jitter can explain the difference.
    slack = max(3 * float(_misfit(gaps, step).mean()), 1e-9) * step * runs / many.sum()
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 10))
    return next((one for one in rounded if abs(one - step) <= min(slack, JITTER * step)), step)


_TICKS = 86_400.0, 3600.0, 60.0, 1.0, 0.1, 0.01, 0.001


def gaps_of(times: Floats) -> Floats:
    """Between the times, once they are sorted."""
    return np.diff(np.sort(times, kind="stable"))  # Linear on rows that are in order.


def on_clock(times: Floats, counts: Ints | None, notes: list[str]) -> tuple[Floats, float]:
    """The times without any jitter, and the step of their clock, or 0 if it is fine enough."""
    tick = _tick(times if counts is None else times.repeat(np.minimum(counts, 2)))
    if counts is None and (found := coarse_clock(times, tick)):
        jitter = float(f"{abs(times - found[0]).max():.2g}")
        times, tick = found
        notes.append(
            f"The requests come in clumps {tick:g} s apart"
            + f", give or take {jitter:g} s" * (jitter > 1e-5)
            + ". That is taken for the step of a coarse clock, and not for bursts."
        )
    if tick:
        notes.append(f"The times are in steps of {tick:g} s, so nothing finer is known.")
    return times, tick


def _tick(times: Floats) -> float:
    """The step of a clock so coarse that over 1% of the requests tie, or else 0."""
    gaps = gaps_of(times)
    if (gaps == 0).sum() <= 0.01 * len(gaps):
        return 0.0
    gaps = gaps[gaps > 0]
    for tick in _TICKS:
        if len(gaps) and abs(gaps - tick * np.round(gaps / tick)).max() < 1e-5:
            return tick
    return 0.0


_FEWEST_CLUMPS, _PROBES = 12, 1000
# A clump is at most this share of a step wide, and at most this many seconds.
_WIDEST_SHARE, _WIDEST = 0.2, 2.0
# Clumps whose sizes vary less than this share of Poisson's variance are real batches.
_BATCHES = 0.3


def coarse_clock(times: Floats, tick: float) -> tuple[Floats, float] | None:
    """The times without their jitter, and the clock's step, if it is longer than `tick`."""
    ordered = times if (times[1:] >= times[:-1]).all() else np.sort(times)
    if len(ordered) < _FEWEST_CLUMPS or ordered[0] == ordered[-1]:
        return None
    # Most moments lie between clumps, so the gaps around them suggest the step.
    probes = np.linspace(ordered[0], ordered[-1], _PROBES, endpoint=False)
    after = np.unique(np.searchsorted(ordered, probes, "right").clip(1, len(ordered) - 1))
    guesses = np.quantile(ordered[after] - ordered[after - 1], [0.5, 0.25, 0.1, 0.02])
    for guess in guesses[guesses > 1.5 * tick]:
        early = ordered[: np.searchsorted(ordered, ordered[0] + 5 * _PROBES * guess)]
        if len(early) > _PROBES and not _clumps(early, guess, tick):
            continue
        if found := _clumps(ordered, guess, tick):
            firsts, steps, step = found
            return ordered[0] + step * steps[np.searchsorted(firsts, times, "right") - 1], step
    return None


def _clumps(ordered: Floats, guess: float, tick: float) -> tuple[Floats, Floats, float] | None:
    """Each clump's first time, the steps that come before it, and the step."""
    starts = np.append(0, np.flatnonzero(np.diff(ordered) > guess / 3) + 1)
    if not _FEWEST_CLUMPS <= len(starts) < 0.99 * len(ordered):
        return None
    ends = np.append(starts[1:], len(ordered))
    sizes, widths = ends - starts, ordered[ends - 1] - ordered[starts]
    width = np.quantile(widths[sizes > 1], 0.9)
    if width > min(guess / 3, _WIDEST):
        return None
    gaps = np.diff(ordered[(starts + ends) // 2])
    if (step := step_of(gaps)) is None or step < 1.5 * tick or width > _WIDEST_SHARE * step:
        return None
    steps = np.round(gaps / step)
    if np.quantile(abs(gaps - steps * step), 0.9) > min(_WIDEST_SHARE * step, _WIDEST):
        return None
    if sizes.mean() >= 2 and sizes.var() < _BATCHES * (sizes.mean() - 1):
        return None
    return ordered[starts], np.append(0, steps.cumsum()), step


def sampling_step(times: Floats) -> float | None:
    """The step of rows that look like a metric's, and not like requests on a coarse clock."""
    times = np.sort(times[:_SAMPLE], kind="stable")  # Linear on rows that are in order.
    firsts = np.flatnonzero(np.append(True, times[1:] != times[:-1]))
    distinct, rows = times[firsts], np.diff(firsts, append=len(times))
    if len(gaps := np.diff(distinct)) < 4:
        return None
    if step := step_of(gaps):
        alike = float((rows == np.median(rows)).mean())
        filled = len(gaps) * step / gaps.sum()
        # By chance, about len(gaps) * filled / 2 of a coarse clock's steps would have more rows.
        if alike > 0.98 and len(gaps) * filled > 6 and step >= 0.1:
            return step
        if step > 1.5 and (alike > 0.7 or rows.var() < 0.3 * (rows.mean() - 1)):
            return step
    # Series that are scraped at different moments take turns.
    for many in range(1, min(_MOST_STAGGERED, len(gaps) // 4) + 1):
        rounds = distinct[many:] - distinct[:-many]
        step = float(np.median(rounds))
        regular = (abs(rounds / step - 1) <= JITTER) & (rows[many:] == np.median(rows))
        if step >= min(many, 5) and regular.mean() > 0.7 and (many == 1 or gaps.min() != 1):
            return step
    return None
