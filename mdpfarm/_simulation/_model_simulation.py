"""`simulate` on a declared model: the run's length, its statistics and its result."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mdpfarm._catalogue import PolicyLike, as_policy
from mdpfarm._model import Model, parameters_of
from mdpfarm._optimum import model_solution
from mdpfarm._policies import Optimal, Policy
from mdpfarm._simulation._length import DEFAULT_JOBS, STRIDE, Length, checked_counts
from mdpfarm._simulation._model_run import AREAS, COST, TIME, ModelRun, RunawayError
from mdpfarm._simulation._results import Difference
from mdpfarm._simulation._statistics import (
    CELLS,
    Estimate,
    Interval,
    cell_edges,
    doubts,
    halved,
    ratio,
    warm_up,
)
from mdpfarm._support import (
    LARGEST_COUNT,
    Columns,
    ConvergenceError,
    Displayed,
    Floats,
    InputError,
    Tabular,
    columns_of,
    report,
    shown,
    unknown,
)


@dataclass(frozen=True, kw_only=True)
class ModelIntervals(Displayed):
    """The 95% interval (low, high) of each of a run's `means` and `rates`."""

    means: dict[str, Interval]
    rates: dict[str, Interval]


@dataclass(frozen=True, kw_only=True)
class ModelSimulation(Tabular):
    """What a policy achieved on a declared model in one long run, with 95% intervals.

    `cost`, `means` and `rates` estimate those of a `ModelSolution`. `name` is the policy as it was
    given, and `policy` the one that ran. `events` were measured, after `warm_up` that were not.
    """

    name: str
    cost: float
    cost_interval: Interval
    means: dict[str, float]
    rates: dict[str, float]
    intervals: ModelIntervals
    model: Model
    policy: Policy = field(repr=False, compare=False)
    events: int
    warm_up: int
    seed: int
    warnings: tuple[str, ...]
    _estimates: Mapping[str, Estimate] = field(repr=False, compare=False)

    _headline = "name cost cost_interval events"

    def minus(self, other: "ModelSimulation", metric: str = "cost") -> Difference:
        """This run's cost, or a mean or a rate by its name, less that of a run of equal length."""
        if not isinstance(other, ModelSimulation) or other.events != self.events:
            raise InputError(
                f"{shown(other)} is not a model's run of {self.events:,} events. Run both policies "
                "in one call of simulate_all()."
            )
        if metric not in (shared := [name for name in self._estimates if name in other._estimates]):
            raise unknown("metric", metric, shared)
        gap = self._estimates[metric] - other._estimates[metric]
        return Difference(value=gap.value, interval=gap.interval(least=-math.inf))

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm simulate --model`."""
        return {
            "model": type(self.model).__name__,
            "parameters": parameters_of(self.model),
            "policy": self.name,
            "events": self.events,
            "warm_up": self.warm_up,
            "seed": self.seed,
            "cost": self.cost,
            "cost_interval": list(self.cost_interval),
            "means": self.means,
            "rates": self.rates,
            "intervals": {
                kind: {name: list(ends) for name, ends in by_name.items()}
                for kind, by_name in vars(self.intervals).items()
            },
            "warnings": list(self.warnings),
        }

    def _frame(self) -> Columns:
        rows = [("cost", "cost", self.cost, *self.cost_interval)]
        for kind, values, ends in (
            ("mean", self.means, self.intervals.means),
            ("rate", self.rates, self.intervals.rates),
        ):
            rows += [(kind, name, value, *ends[name]) for name, value in values.items()]
        heads = "kind", "name", "value", "value_low", "value_high"
        return columns_of(dict(zip(heads, row, strict=True)) for row in rows)


def simulate_model(
    model: Model,
    policies: Sequence[PolicyLike],
    labels: Sequence[str] | None,
    seed: int,
    events: int | None,
    skipped: int | None,
    precision: float | None,
) -> tuple[ModelSimulation, ...]:
    """Run each policy for the same number of events, on the same random numbers."""
    events, skipped, precision = checked_counts(events, skipped, precision)
    events = events or DEFAULT_JOBS
    if events < CELLS:
        raise InputError(f"{events} events are too few for an interval. Use {CELLS} or more.")
    length = Length(warm_up(events) if skipped is None else skipped, events, precision, False)
    chosen = list(map(as_policy, policies))
    texts = list(labels or map(str, chosen))
    names = [f"{one}#{k + 1}" if texts.count(one) > 1 else one for k, one in enumerate(texts)]
    left = {name: _complete(model, one) for name, one in zip(names, chosen, strict=True)}
    watched, results = set(names), dict[str, ModelSimulation]()
    while left:
        runs = {name: ModelRun(model, policy, seed) for name, policy in left.items()}
        for name, run in runs.items():
            run.watched = name in watched
        try:
            results |= _measured(model, runs, length, seed)
            break
        except RunawayError as error:
            name = next(name for name, run in runs.items() if run is error.args[0])
            so_far = Length(0, max(error.args[1], CELLS), None, False)
        # Its statistics so far decide whether to give it up, or to start again and let it run.
        watched.remove(name)
        short = _measured(model, {name: ModelRun(model, left[name], seed)}, so_far, seed)[name]
        if _is_unstable(short):
            if precision:
                raise _out_of_reach(short, precision)
            note = f"the run was stopped after {short.events:,} events, since it kept growing."
            results[name] = dataclasses.replace(short, warnings=(*short.warnings, note))
            del left[name]
    return tuple(results[name] for name in names)


def _complete(model: Model, policy: Policy) -> Policy:
    """A built-in policy leaves the controls that it doesn't know to the solver."""
    rule = None if isinstance(policy, Optimal) else policy
    if rule is None or ModelRun(model, policy, 0).open_choice:
        return model_solution(model, rule)._decisions
    return policy


def _measured(
    model: Model, runs: Mapping[str, ModelRun], length: Length, seed: int
) -> dict[str, ModelSimulation]:
    cells, first = {}, 0
    for name, run in runs.items():
        cells[name] = np.zeros((CELLS, len(_advanced(run, length.warm_up, "Warming up"))))
    while True:
        edges = cell_edges(length.jobs).tolist()
        for cell in range(first, CELLS):
            message = f"Simulated {edges[cell]:,} of {length.jobs:,} events"
            for name, run in runs.items():
                cells[name][cell] = _advanced(run, edges[cell + 1] - edges[cell], message)
        results = {
            name: _result(model, name, runs[name], cells[name], length, seed) for name in runs
        }
        if not length.precision or all(
            _is_precise(one, length.precision) for one in results.values()
        ):
            return results
        cells = {name: halved(sums) for name, sums in cells.items()}
        length, first = length.doubled(), CELLS // 2


def _advanced(run: ModelRun, events: int, message: str) -> Floats:
    sums = run.advance(0)
    for done in range(0, events, STRIDE):
        report(message)
        sums += run.advance(min(events - done, STRIDE))
    return sums


def _result(
    model: Model, name: str, run: ModelRun, cells: Floats, length: Length, seed: int
) -> ModelSimulation:
    if run.absorbed:
        cells = np.tile(run.advance(1), (CELLS, 1))
    sums, counts = cells.T, AREAS + len(run.ranges)
    cost = ratio(sums[COST], sums[TIME])
    means = {key: ratio(sums[AREAS + k], sums[TIME]) for k, key in enumerate(run.ranges)}
    rates = {key: ratio(sums[counts + k], sums[TIME]) for k, key in enumerate(run.names)}
    if run.absorbed:
        notes = [f"the run ended in the state {run.state}, where no event can happen."]
    else:
        # Only an unbounded variable can show that the run is unstable.
        watched = {f"mean of {key}": means[key] for key in run.unbounded}
        notes = [
            note
            for what, one in (watched or {"": Estimate(1.0, np.zeros(CELLS))}).items()
            for note in doubts(
                one, jobs=length.jobs, others=[cost, *means.values()], what=what, unit="events"
            )
        ]
        notes = [note for note in notes if "unstable" in note] or notes[:1]
    return ModelSimulation(
        name=name,
        cost=cost.value,
        cost_interval=cost.interval(least=-math.inf),
        means={key: one.value for key, one in means.items()},
        rates={key: one.value for key, one in rates.items()},
        intervals=ModelIntervals(
            means={key: one.interval(least=run.ranges[key].start) for key, one in means.items()},
            rates={key: one.interval() for key, one in rates.items()},
        ),
        model=model,
        policy=run.policy,
        events=length.jobs,
        warm_up=length.warm_up,
        seed=seed,
        warnings=tuple(notes),
        _estimates=rates | means | {"cost": cost},
    )


def _is_precise(result: ModelSimulation, precision: float) -> bool:
    """Whether to stop. Gives up as soon as the precision is clearly out of reach."""
    half, events = result._estimates["cost"].half_width(), result.events
    doubted = any("looks" in note for note in result.warnings)
    if events >= DEFAULT_JOBS and _is_unstable(result):
        raise _out_of_reach(result, precision)
    last = 2 * events > LARGEST_COUNT
    if half <= precision * abs(result.cost):
        return last or not doubted
    needed = events * (half / precision / result.cost) ** 2 if result.cost else math.inf
    if last or (not doubted and needed > 4 * LARGEST_COUNT):
        raise ConvergenceError(
            f"precision {shown(precision)} needs about {needed:.1e} events, and a run stops at "
            f"{LARGEST_COUNT:.0e}. Ask for less precision."
        )
    return False


def _is_unstable(result: ModelSimulation) -> bool:
    return any("looks unstable" in note for note in result.warnings)


def _out_of_reach(result: ModelSimulation, precision: float) -> ConvergenceError:
    return ConvergenceError(f"precision {shown(precision)} is out of reach: {result.warnings[0]}")
