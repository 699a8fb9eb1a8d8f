"""A farm's optimum at a cut-off, by the engine for declared models, as an `Answer`."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from mdpfarm._engines._declared import MODEL_METHODS, Batch, Grid, Solved, Task, solve_at
from mdpfarm._engines._exact import Optimum, exact_choices, likely_last_threshold, optimum
from mdpfarm._engines._farm._evaluate import farm_metrics
from mdpfarm._engines._farm._long_steps import long_steps
from mdpfarm._engines._farm._model import (
    FarmModel,
    configurations_of,
    in_service_times,
    neighbours,
    uniformization_rate,
)
from mdpfarm._engines._interface import (
    HARMLESS,
    HOLD,
    NO_STATE,
    PUT_TO_SLEEP,
    SET_UP,
    TURN_OFF,
    WAKE,
    Answer,
    CutOff,
    Engine,
    Panel,
    Settings,
)
from mdpfarm._model import (
    BURSTS,
    MAX_STARTING,
    NO_CANCEL,
    SLEEP,
    SLOTS,
    Actions,
    Farm,
    Prices,
    Scaled,
    features,
    scaled,
)
from mdpfarm._policies import Policy, Sleep, Table, Thresholds
from mdpfarm._support import ConvergenceError, Floats, Indices, SizeLimitError
from mdpfarm._theorems import Choices, best_choices, thresholds_of, tie_for

_FEATURES = SLOTS, MAX_STARTING, NO_CANCEL, SLEEP, BURSTS
_REFERENCE = Settings("modified-policy-iteration", None, 1e-7, 1000)
_MOST_PANELS = 6
# On so large a grid, a cut-off that already looks right is checked by a slightly higher one.
_MANY_STATES, _SLIGHT_GROWTH = 15_000_000, 1.1


class _Cut:
    """A `Solved` farm, in mean service times. Arrays are by [configuration, jobs]."""

    def __init__(self, model: FarmModel, solved: Solved) -> None:
        self.model, self.solved, self.last = model, solved, solved.grid.cut_offs["jobs"]
        self.problem, run = scaled(model.farm, model.prices), solved.long_run
        self.configs = configurations_of(solved.grid.variables(solved.grid.line_starts[:-1]))
        self.shape = self.configs.shape[1], self.last + 1
        self.edge_mass = float(run.shares[run.states % self.shape[1] == self.last].sum())
        self.shares = np.bincount(run.states // self.shape[1], run.shares, self.shape[0])
        self.has_thresholds = not {NO_CANCEL, SLEEP, BURSTS} & {*features(model.farm)}

    def actions(self, jobs: slice) -> list[Indices]:
        """At these jobs: the configuration to move to, and the setups and wake-ups to run there."""
        solved = self.solved
        rest = solved.rest.reshape(self.shape)[:, jobs]
        used, running = np.zeros(solved.grid.size, bool), np.zeros((2, solved.grid.size), np.int32)
        used[rest] = True
        for batch in solved.grid.batches(np.flatnonzero(used)):
            a = Actions(**batch.chosen(solved.option[batch.states]))
            running[0, batch.states], running[1, batch.states] = self.model.running(batch.s, a)
        return [rest // self.shape[1], *(counts[rest] for counts in running)]

    def table(self, last: int) -> Table:
        """The actions up to `last` jobs. Those of that column go on for ever."""
        target, setups, waking = self.actions(slice(last + 1))
        changes = np.zeros(target.shape, bool)
        changes[:, 0] = True
        for part in target, setups, waking:
            changes[:, 1:] |= part[:, 1:] != part[:, :-1]
        (config, jobs), (_, on, _, asleep) = changes.nonzero(), self.configs[:, target[changes]]
        lines = np.vstack(
            (self.configs[:, config], jobs, on, setups[changes], asleep, waking[changes])
        )
        lines = lines[:, np.lexsort(lines[4::-1])]
        # These lines are whole and in order. Checking a million of them would take many seconds.
        table = Table(lines=lines.T[:1].tolist())
        table._set("lines", tuple(zip(*lines.tolist(), strict=True)))
        return table

    def keeps_growing(self, jobs: int) -> bool:
        """Whether the actions at `jobs` can go on for ever: none stops or waits with room."""
        (target, setups, waking), on = self.actions(slice(jobs, jobs + 1)), self.configs[1, :, None]
        return bool(((on[target, 0] == on) & ((setups + waking > 0) | (on == on.max()))).all())

    def fits(self, turn_on: list[int | None], turn_off: list[int]) -> bool:
        """Whether these thresholds pick a best action in every state up to each row's turn-on."""
        for row in self.choices():
            stop = turn_off[row.on - 1] if row.on else -1
            start = turn_on[row.on] if row.on < len(turn_on) else stop + 1
            if start is None or max(start, stop + 1) >= len(row.most):
                return False
            if not (
                row.may_stop[: stop + 1].all()
                and row.may_stay[stop + 1 : start + 1].all()
                and not row.fewest[stop + 1 : start].any()
                and (row.most[start] or not row.spare)
            ):
                return False
        return True

    def choices(self) -> Iterator[Choices]:
        """The best actions, slice by slice."""
        assert self.solved.values is not None
        values, farm = self.solved.values.reshape(self.shape), self.problem
        if not self.has_thresholds:
            return self._choices_by_slice(values)
        slopes = np.diff(values, append=values[:, -1:])
        nets = -np.diff(values, axis=0, append=values[-1:]) - farm.setup_cost / farm.setup
        rows = ((on, slopes[on], nets[on]) for on in range(farm.servers, -1, -1))
        return best_choices(farm, rows, self.solved.bounds)

    def _choices_by_slice(self, values: Floats) -> Iterator[Choices]:
        """Each action is scored by one uniformized step. Only setups beyond the state's count."""
        farm, tie, (phase, on, starting, asleep) = (
            self.problem,
            tie_for(self.solved.bounds),
            self.configs,
        )
        worth, running = self._options(values)
        staying: dict[int, list[int]] = {}  # the configurations reached without stopping a server
        stay, stop = worth.min(1), np.full(self.shape, np.inf)
        moves = neighbours(self.solved.grid)
        for k in np.lexsort((-starting, asleep, on)).tolist():
            staying[k] = [k]
            for there in (to[k] for to in moves.values() if to[k] >= 0):
                if on[there] < on[k]:
                    stop[k] = np.minimum(stop[k], np.minimum(stay[there], stop[there]))
                else:
                    staying[k] += staying[there]
                    stay[k] = np.minimum(stay[k], stay[there])
        chosen = np.add(*self.actions(slice(None))[1:])
        for k in np.lexsort((-on, asleep, starting, phase)).tolist():
            more = running[staying[k], :, None] - starting[k]
            best, may_stay = worth[staying[k]] <= stay[k] + tie, stay[k] <= stop[k] + tie
            yield Choices(
                on=int(on[k]),
                may_stop=stop[k] <= stay[k] + tie,
                may_stay=may_stay,
                fewest=np.where(may_stay, np.where(best, more, farm.servers).min((0, 1)), 0),
                most=np.where(
                    may_stay, np.where(best, more, 0).max((0, 1)), chosen[k] - starting[k]
                ),
                spare=int(min(farm.servers - on[k], farm.most_starting) - starting[k]),
                slots=farm.slots,
                slice=(int(phase[k]), int(starting[k]), int(asleep[k])),
            )

    def _options(self, values: Floats) -> tuple[Floats, Indices]:
        """By [configuration, option]: its worth by jobs, and the servers starting."""
        grid, flat, rate = self.solved.grid, values.ravel(), uniformization_rate(self.model.farm)
        first = Batch(grid, grid.line_starts[:-1])
        running = [np.add(*self.model.running(first.s, Actions(**a))) for a in first.options()]
        worth = np.empty((len(running), grid.size))
        for batch in grid.batches():
            here = flat[batch.states]
            for option, events in enumerate(map(batch.events, batch.options())):
                steps = zip(events.rates, events.targets, strict=True)
                drift = sum(flow * (flat[to] - here) for flow, to in steps)
                worth[option, batch.states] = events.total_cost() + drift + rate * here
        return worth.reshape(-1, *self.shape).swapaxes(0, 1), np.transpose(running)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Answer(Answer):
    farm: Farm
    cut: _Cut
    reference: _Cut | Optimum | None  # with a longer queue

    def choices(self) -> Iterator[Choices]:
        return self.cut.choices()

    def reference_choices(self) -> Iterator[Choices] | None:
        if isinstance(self.reference, Optimum):
            return exact_choices(self.cut.problem, self.reference)
        return self.reference.choices() if self.reference else None

    def likeliest(self, count: int) -> list[tuple[tuple[int, ...], float]]:
        shares, configs = self.cut.shares, self.cut.configs.T.tolist()
        found = (-shares).argsort()[:count]
        return [(tuple(configs[k]), float(shares[k])) for k in found if shares[k]]

    def panels(self, also: Collection[tuple[int, ...]] = ()) -> list[Panel]:
        farm, cut, run = self.farm, self.cut, self.cut.solved.long_run
        (target, setups, waking), (_, on, starting, asleep) = cut.actions(slice(None)), cut.configs
        tests = (
            asleep[target] > asleep[:, None],
            on[target] < on[:, None],
            setups > starting[:, None],
        )
        regions = np.select([*tests, waking > 0], [PUT_TO_SLEEP, TURN_OFF, SET_UP, WAKE], HOLD)
        law = np.bincount(run.states, run.shares, target.size).reshape(cut.shape)
        keys, which = np.unique(cut.configs[[0, 2, 3]].T, axis=0, return_inverse=True)
        shares, panels = np.bincount(which.ravel(), cut.shares), []
        asked = {k for k, key in enumerate(keys.tolist()) if tuple(key) in also}
        for k in sorted({*np.argsort(-shares, kind="stable")[:_MOST_PANELS], *asked}):
            inside, shape = which.ravel() == k, (farm.servers + 1, cut.last + 1)
            shown, part = np.full(shape, NO_STATE), np.zeros(shape)
            shown[on[inside]], part[on[inside]] = regions[inside], law[inside]
            phase, started, sleeping = keys[k]
            words = [
                f"arrival rate {farm.phases.rates[phase]:.4g}" if farm.phases else "",
                "" if farm.cancel else f"{started} starting",
                f"{sleeping} asleep" if farm.sleep_wake_rate else "",
            ]
            title = f"{', '.join(filter(None, words))}: {shares[k]:.1%} of the time"
            panels.append(Panel(title if len(keys) > 1 else "", shown, part, tuple(keys[k])))
        return panels


def _optimum(farm: Farm, prices: Prices, settings: Settings) -> Answer:
    model = in_service_times(farm, prices)
    # The paper's own MDP is judged by its thresholds, and against the exact engine.
    plain = not features(farm) and settings.method != _REFERENCE.method
    reference: _Cut | Optimum | None
    both: tuple[float, ...]
    if settings.max_jobs is None:
        cut, reference = _settled(model, settings, plain=plain)
        both, notes = cut.solved.bounds + reference.solved.bounds, ""
        # The roomier solution's actions aren't bent near the cut-off that is reported.
        source = cut if plain else reference
    else:
        source = cut = _solved(model, settings.max_jobs, settings)
        both, (reference, notes) = cut.solved.bounds, _judged(cut, settings, farm, plain=plain)
    policy: Table | Thresholds
    if cut.has_thresholds:
        turn_on, turn_off = thresholds_of(source.choices())
        policy = Thresholds(turn_on=turn_on, turn_off=turn_off)
    else:
        policy = source.table(cut.last)
    solved, run = cut.solved, cut.solved.long_run
    visited = Batch(solved.grid, run.states)
    a = Actions(**visited.chosen(solved.option[run.states]))
    effect = solved.gain / _gain_of(reference) - 1 if reference else None
    return _Answer(
        policy=policy,
        metrics=FarmModel(farm, prices).metrics(visited.s, a, run.shares),
        gain=solved.gain,
        bounds=(min(both), max(both)),
        iterations=solved.iterations,
        servers_on=np.bincount(cut.configs[1], cut.shares).astype(float),
        cut_off=CutOff(cut.last, cut.edge_mass, effect),
        warnings=(f"the cut-off at {cut.last} jobs {notes}.",) if notes else (),
        farm=farm,
        cut=cut,
        reference=reference,
    )


def _solved(model: FarmModel, last: int, settings: Settings, start: _Cut | None = None) -> _Cut:
    method, _, tolerance, limit = settings
    values, sweeps = None, 0
    if method == "value-iteration" and not features(model.farm):
        Grid(model, {"jobs": last})  # It refuses a size that is past the limit.
        values, sweeps = long_steps(scaled(model.farm, model.prices), last, tolerance, limit)
    elif method != "value-iteration" and not (model.farm.cancel or start):
        values = _eager_values(model, last)
    task = Task(method, tolerance, limit)
    solved = solve_at(model, {"jobs": last}, task, start.solved if start else None, values)
    return _Cut(model, dataclasses.replace(solved, iterations=solved.iterations + sweeps))


def _eager_values(model: FarmModel, last: int) -> Floats:
    """Values under which every setup starts. That policy rests in few states, so it is cheap.

    Each setup is worth the most that can be paid before the next event.
    """
    farm, grid = scaled(model.farm, model.prices), Grid(model, {"jobs": last})
    most = last / farm.arrival + farm.servers * (farm.idle_cost + farm.setup_cost)
    lines = grid.variables(grid.line_starts[:-1])
    return np.repeat(-most / farm.arrival * (2 * lines["on"] + lines["starting"]), last + 1)


def _settled(model: FarmModel, settings: Settings, *, plain: bool) -> tuple[_Cut, _Cut]:
    """The first solution that a higher cut-off doesn't change, and the one that shows it."""
    problem, tolerance = scaled(model.farm, model.prices), settings.tolerance
    guess, growth = likely_last_threshold(problem), 2 if plain else 1.5
    guess += guess / 2 if plain else 4 * math.sqrt(problem.arrival) + 10
    if not model.farm.cancel:
        guess = max(guess, _last_commitment(problem))
    Grid(model, {"jobs": int(growth * guess)})  # It refuses a size that is past the limit.
    solved = functools.partial(_solved, model, settings=settings._replace(tolerance=tolerance / 4))
    cut = solved(int(guess))
    while True:
        factor = growth if plain or cut.edge_mass < 1e-6 else growth**2
        if cut.solved.grid.size > _MANY_STATES and cut.edge_mass <= tolerance / 1000:
            factor = _SLIGHT_GROWTH
        roomier = solved(int(cut.last * factor), start=cut)
        both = cut.solved.bounds + roomier.solved.bounds
        if (
            max(both) - min(both) <= tolerance * min(both)
            and cut.edge_mass <= tolerance / 1000
            and (
                roomier.fits(*thresholds_of(cut.choices()))
                if plain
                else roomier.keeps_growing(cut.last)
            )
        ):
            return cut, roomier
        cut = roomier


def _last_commitment(farm: Scaled) -> float:
    """A little over the jobs at which the last server starts, if its setup can't be cancelled.

    In the fluid limit, a queue that drains in x setup times repays the setup once
    x^2 - 2 x + 2 (1 - e^-x) passes `price`. The left side is over x^3 / (3 + x), and close to it.
    """
    price, x = 2 * farm.arrival * farm.setup_cost * farm.setup / farm.slots, 0.0
    for _ in range(8):
        x = (price * (3 + x)) ** (1 / 3)
    full = farm.servers * farm.slots
    return float(full + 1.05 * (full - farm.arrival) * x / farm.setup)


def _judged(
    cut: _Cut, settings: Settings, farm: Farm, *, plain: bool
) -> tuple[_Cut | Optimum | None, str]:
    """The optimum with a long queue, if it is within reach, and what a given cut-off has bent."""
    full, true = f"it is full {cut.edge_mass:.3g} of the time", None
    try:
        if plain:
            true = optimum(cut.problem, HARMLESS / 10, 200)
        reference = true or _settled(cut.model, _REFERENCE, plain=False)[1]
    except (SizeLimitError, ConvergenceError):
        if not plain:
            return None, f"may have bent the answer: {full}"
        return None, (
            f"may have bent the answer, and the theorem checks: {full}, and the unbounded queue "
            "is out of reach for a comparison"
        )
    gain, long_gain, changes = cut.solved.gain, _gain_of(reference), []
    if abs(gain / long_gain - 1) > max(HARMLESS, settings.tolerance):
        which = "the unbounded" if plain else "a long"
        changes.append(
            f"it costs {gain / farm.service_rate:.8g} where {which}"
            f" queue costs {long_gain / farm.service_rate:.8g}"
        )
    if true and not cut.fits(true.on.tolist(), true.off[1:].tolist()):
        changes.append("its thresholds differ from the unbounded queue's")
    note = (
        f"has bent the answer: {', and '.join([full, *changes])}. Raise --max-jobs, or leave it out"
    )
    return reference, note if changes else ""


def _gain_of(reference: _Cut | Optimum) -> float:
    return reference.gain if isinstance(reference, Optimum) else reference.solved.gain


def _evaluates(policy: Policy) -> tuple[str, ...]:
    sleeps = isinstance(policy, Sleep) and policy.sleepers
    return (SLOTS, MAX_STARTING, SLEEP) if sleeps else _FEATURES


ENGINE = Engine(
    methods={name: MODEL_METHODS[name][1] for name in (_REFERENCE.method, *MODEL_METHODS)},
    solves=_FEATURES,
    optimum=_optimum,
    evaluates=_evaluates,
    evaluate=farm_metrics,
)
