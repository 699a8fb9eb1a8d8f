"""Policy iteration on the unbounded queue, ending in a certificate."""

import math
from dataclasses import dataclass

import numpy as np

from mdpfarm.exact._bias import Bias, policy_bias
from mdpfarm.exact._certificate import certify
from mdpfarm.exact._erlang import best_static
from mdpfarm.exact._improve import improve
from mdpfarm.exact._row import workspace
from mdpfarm.exact._stationary import stationary_law
from mdpfarm.model._arrays import Floats, Ints
from mdpfarm.model._costs import Scaled
from mdpfarm.model._errors import ConvergenceError
from mdpfarm.model._limits import require_memory
from mdpfarm.model._progress import report
from mdpfarm.policies._rules import bulk_rules


@dataclass(frozen=True)
class Optimum:
    """A certified optimum, in the solvers' units. `means` are of jobs, idle servers and setups."""

    off: Ints
    on: Ints
    gain: float
    bounds: tuple[float, float]
    means: tuple[float, float, float]
    weight: Floats  # the share of time with i servers on
    bias: Bias
    iterations: int


def likely_last_threshold(farm: Scaled) -> float:
    """A little over the optimum's highest threshold.

    In the fluid limit, one more server saves j^2 / (2 lam spare^2) while a queue of j drains at
    rate `spare`. That passes the price of a setup at j = spare * sqrt(2 lam price).
    """
    lam = farm.arrival
    drain = (farm.servers - lam + 1) * math.sqrt(2 * lam * farm.setup_cost / farm.setup)
    return farm.servers + 1.1 * (drain + lam * farm.idle_cost) + 10


def optimum(farm: Scaled, tolerance: float, max_iterations: int) -> Optimum:
    """The optimal thresholds, certified to the relative `tolerance`.

    The search only proposes; the certificate decides. A policy that it rejects is evaluated
    again with more care; if that doesn't help, or the iterations run out, this raises.
    """
    last = _checked_size(farm, likely_last_threshold(farm))
    gain, top = _static_start(farm, last)
    off, on = np.full(farm.servers + 1, -1), np.zeros(farm.servers, np.int64)
    low, high, iterations, attempts = -math.inf, math.inf, 0, 0
    while iterations < max_iterations and attempts < 3:
        work, rows = workspace(farm, last), np.empty((farm.servers + 1, last + 1))
        tails = np.zeros((farm.servers + 1, farm.servers + 1))
        seen: set[bytes] = set()
        bias, best = None, (math.inf, off, on)
        while iterations < max_iterations:
            new_off, new_on = off.copy(), on.copy()
            damped = gain > best[0] * (1 + 1e-9) and _halve_step(best, new_off, new_on)
            if not damped and not improve(farm, work, gain, top, new_off, new_on):
                bias = None
                break
            key = new_off.tobytes() + new_on.tobytes()
            if key in seen:
                break
            seen.add(key)
            off, on, iterations = new_off, new_on, iterations + 1
            report(f"Solving: iteration {iterations}, {rows.size:,} states")
            rules = bulk_rules(off, on)
            base = rules.static()
            tails[base:, :base] = 0.0
            law = stationary_law(
                farm.arrival, farm.setup, rules, base, farm.servers, last, rows, tails
            )
            jobs, idle, setups = means = law.means()
            gain = jobs / farm.arrival + farm.idle_cost * idle + farm.setup_cost * setups
            bias = policy_bias(farm, work, off, on, law, gain, rows, tails, attempts > 0)
            top, best = bias.top, (gain, off, on) if gain < best[0] else best
        if bias is not None:
            report(f"Certifying the optimum over {rows.size:,} states")
            low, high = certify(farm, work, bias, off, on)
            low, high = min(low, gain), max(high, gain)
            if high - low <= tolerance * gain:
                return Optimum(off, on, gain, (low, high), means, law.weight, bias, iterations)
            attempts += 1
        if bias is None or low == -math.inf:  # The repeating part starts further out.
            last = _checked_size(farm, 1.5 * last)
            top = np.concatenate((top, np.zeros(last + 1 - len(top))))
        del rows, tails, bias
    remedy = "Rounding limits the certificate at such extreme rates: use a larger tolerance."
    if iterations >= max_iterations:
        remedy = "Raise max_iterations."
    elif high - low > 1e-3 * gain:
        remedy = "The search is stuck: use a slightly different beta, or method policy-iteration."
    raise ConvergenceError(
        f"after {iterations} iterations the optimal cost is certified only to "
        f"{(high - low) / gain:.2g} relative, not {tolerance:g}. {remedy}"
    )


def _halve_step(best: tuple[float, Ints, Ints], off: Ints, on: Ints) -> bool:
    """Move thresholds that raised the cost half-way back to the best ones. False if they can't."""
    _, best_off, best_on = best
    off[:] = np.maximum.accumulate(best_off + np.fix((off - best_off) / 2).astype(np.int64))
    on[:] = np.maximum(best_on + np.fix((on - best_on) / 2).astype(np.int64), off[1:] + 1)
    return not (np.array_equal(off, best_off) and np.array_equal(on, best_on))


def _checked_size(farm: Scaled, last: float) -> int:
    rows = farm.servers + 1
    require_memory(
        f"the exact optimum of {farm.servers:,} servers, with thresholds up to about "
        f"{last:,.0f} jobs,",
        8 * (rows * (last + rows) + 16 * last),
        "Use fewer servers, a smaller beta or faster setups",
    )
    return int(last)


def _static_start(farm: Scaled, last: int) -> tuple[float, Floats]:
    """The gain of the best static farm, and its slope where departures are the slower."""
    lam = farm.arrival
    servers, gain = best_static(farm)
    top, slope = np.zeros(last + 1), 0.0
    for j in range(int(lam) + 1):
        top[j] = slope = (gain - j / lam - farm.idle_cost * (servers - j) + j * slope) / lam
    return gain, top
