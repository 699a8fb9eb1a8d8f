"""The exact engine: the optimum of the unbounded queue, and how the other layers see it."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mdpfarm._engines._exact._bias import Bias
from mdpfarm._engines._exact._certificate import Proof, differences
from mdpfarm._engines._exact._evaluate import exact_metrics, features_supported
from mdpfarm._engines._exact._search import REMEDY, Candidate, Search, likely_last_threshold
from mdpfarm._engines._interface import Answer, Engine, Settings
from mdpfarm._model import MAX_STARTING, SLOTS, Farm, Prices, Scaled, metrics_from, scaled
from mdpfarm._policies import DelayedOff, Policy, Table, Thresholds
from mdpfarm._support import (
    ConvergenceError,
    Floats,
    Ints,
    SizeLimitError,
    memory_limit,
    require_states,
)
from mdpfarm._theorems import Choices, best_choices, tie_for

# The optimum on the unbounded queue: a search, ending in a certificate.

_ATTEMPTS = 3
# With fewer states than this up to the last threshold, it is quicker to hold them all.
_FEW_STATES = 300_000


@dataclass(frozen=True)
class Optimum:
    """A certified optimum, in the solvers' units. `means` are of jobs, idle servers and setups."""

    farm: Scaled
    off: Ints
    on: Ints
    gain: float
    means: tuple[float, float, float]
    weight: Floats  # the share of time with i servers on
    proof: Proof
    iterations: int
    whole_bias: Bias | None  # if the search held every row

    @property
    def bounds(self) -> tuple[float, float]:
        """Bounds on the optimal gain."""
        return min(self.proof.low, self.gain), max(self.proof.high, self.gain)

    @property
    def width(self) -> float:
        """How far apart the bounds are, relative to the gain."""
        return (self.bounds[1] - self.bounds[0]) / self.gain

    @functools.cached_property
    def bias(self) -> Bias:
        """The bias in every row, which a large farm works out only when asked."""
        return self.whole_bias or Search(self.farm, 1).bias_of(self.off, self.on)


def optimum(farm: Scaled, tolerance: float, max_iterations: int) -> Optimum:
    """The optimal thresholds, certified to the relative `tolerance`.

    The search only proposes; the certificate decides. A large farm is first tried with its far
    rows in windows. A policy that the certificate rejects is evaluated again in every row, with
    more care, and improved by greedy steps. If that doesn't help, this raises.
    """
    _require_least_room(farm)
    first, refusal = None, None
    if farm.servers * likely_last_threshold(farm) > _FEW_STATES:
        try:
            first = _with_far_rows(farm, max_iterations)
        except SizeLimitError as error:
            refusal = SizeLimitError(*error.args)  # Its traceback would keep the arrays alive.
    if first and first.width <= tolerance:
        return first
    if first and first.iterations >= max_iterations:
        raise _uncertified(first, tolerance, exhausted=True)
    try:
        search = Search(farm, max_iterations)
    except SizeLimitError as error:
        if first is None:
            raise refusal or error from None
        raise _uncertified(first, tolerance, exhausted=False) from None
    for attempt in range(1, _ATTEMPTS + 1):
        found = _certified(search, search.run(careful=attempt > 1))
        if found.width <= tolerance:
            return found
        if search.exhausted or attempt == _ATTEMPTS:
            break
        if found.proof.low == -math.inf:  # The repeating part starts further out.
            del found  # It holds the arrays that widening replaces.
            search.widen()
    raise _uncertified(found, tolerance, exhausted=search.exhausted)


def _require_least_room(farm: Scaled) -> None:
    """Refuse, before any array or loop, a farm that is too large for either search.

    These are lower bounds on what the searches ask for. Each goes through the rows and columns up
    to the load, and holds about 25 arrays of one row. A row beyond those that the limit on states
    allows is far, and has two copies of a window that is narrowest in the top row.
    """
    lam, far_rows = farm.arrival, max(farm.servers - 2 * math.sqrt(memory_limit()), 0)
    window = 2 * (7 + 100 / math.log1p(farm.servers * farm.slots / lam))
    size = max(16 * window * far_rows, 200 * max(lam, farm.slots))
    job = f"the exact optimum of {farm.servers:,} servers, at the least,"
    require_states(job, lam * lam / farm.slots, size, REMEDY)


def _with_far_rows(farm: Scaled, max_iterations: int) -> Optimum | None:
    """The best that a search with far rows finds, or None if the farm has too few of them."""
    from mdpfarm._engines._exact._large_farms import NearSearch, NoFarRows

    try:
        search = NearSearch(farm, max_iterations)
        while (found := _certified(search, search.run(careful=False))).proof.low == -math.inf:
            search.widen()
    except NoFarRows:
        return None
    return found


def _certified(search: Search, found: Candidate) -> Optimum:
    farm, (off, on, gain, law, bias) = search.farm, found
    proof, whole = search.proof(found), bias if len(bias.rise) > farm.servers else None
    return Optimum(farm, off, on, gain, law.means(), law.weight, proof, search.iterations, whole)


def _uncertified(found: Optimum, tolerance: float, *, exhausted: bool) -> ConvergenceError:
    remedy = "Rounding limits the certificate at such extreme rates: use a larger tolerance."
    if exhausted:
        remedy = "Raise max_iterations."
    elif found.width > 1e-3:
        remedy = "The optimum may have no thresholds: use method modified-policy-iteration."
    return ConvergenceError(
        f"after {found.iterations} iterations the optimal cost is certified only to "
        f"{found.width:.2g} relative, not {tolerance:g}. {remedy}"
    )


# The exact engine, as the others see it.


@dataclass(frozen=True, kw_only=True, eq=False)
class _Answer(Answer):
    farm: Scaled
    solved: Optimum

    def choices(self) -> Iterator[Choices]:
        return exact_choices(self.farm, self.solved)

    def doubtful_choices(self) -> Iterator[Choices]:
        """The turn-offs of busy servers, if the certificate has cleared every other state.

        It scored every action. Where the policy's own is among the best in every state, and its
        thresholds are in order, those actions are a choice among the ties that fits Theorems 1
        and 3, and fits Theorem 2 except where it stops a busy server.
        """
        off, on, solved = self.solved.off, self.solved.on, self.solved
        in_order = (off[:-1] <= off[1:]).all() and (off[1:] < on)[off[1:] >= 0].all()
        if in_order and solved.proof.regret <= tie_for(solved.bounds) / 2:
            return _busy_stops(self.farm, solved)
        return self.choices()


def _busy_stops(farm: Scaled, solved: Optimum) -> Iterator[Choices]:
    """The best actions up to off[i], in each row where that stops a busy server."""
    proof, rows = solved.proof, np.arange(1, farm.servers + 1)
    for i in rows[solved.off[1:] > (rows - 1) * farm.slots][::-1].tolist():
        slope = np.append(proof.top[: solved.off[i]], proof.at_stop[i])
        net = np.full(len(slope), -farm.setup_cost / farm.setup)
        yield next(best_choices(farm, [(i, slope, net), (i - 1, slope, net)], solved.bounds))


def exact_choices(farm: Scaled, solved: Optimum) -> Iterator[Choices]:
    """The best actions on the unbounded queue."""
    return best_choices(farm, differences(solved.bias), solved.bounds)


def _optimum(farm: Farm, prices: Prices, settings: Settings) -> Answer:
    problem = scaled(farm, prices)
    solved = optimum(problem, settings.tolerance, settings.limit)
    jobs, idle, setup = solved.means
    return _Answer(
        policy=Thresholds(turn_on=solved.on.tolist(), turn_off=solved.off[1:].tolist()),
        metrics=metrics_from(farm, jobs=jobs, busy=farm.offered_load, idle=idle, setup=setup),
        gain=solved.gain,
        bounds=solved.bounds,
        iterations=solved.iterations,
        servers_on=solved.weight,
        farm=problem,
        solved=solved,
    )


def _evaluates(policy: Policy) -> tuple[str, ...] | None:
    if isinstance(policy, Table):
        return None
    return features_supported(policy.delay if isinstance(policy, DelayedOff) else 0.0)


ENGINE = Engine(
    methods={"exact": 1000},
    solves=(SLOTS, MAX_STARTING),
    optimum=_optimum,
    evaluates=_evaluates,
    evaluate=exact_metrics,
    takes_max_jobs=False,
)
