"""A given policy's metrics on a richer farm, with a cut-off that doesn't change them.

It isn't enough that the queue is rarely full. A server that starts once in 1e15 time units, and
then stays on for 1e21, is almost always on. So the share of time at the cut-off is weighed by how
long the consequences of a visit there can last.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from mdpfarm._engines._declared import (
    Batch,
    Chain,
    Grid,
    Ruled,
    Solved,
    StartMatters,
    Task,
    UnstableError,
    forced_chain,
    solve_settled,
)
from mdpfarm._engines._exact import rarity_of_stop
from mdpfarm._engines._farm._model import (
    CONFIGURATION,
    FarmModel,
    configurations_of,
    uniformization_rate,
)
from mdpfarm._mdp import Matrix, closed_classes, precise_law, stationary_law
from mdpfarm._model import Actions, Event, Farm, Metrics, Move, Prices, jobs_in_service
from mdpfarm._policies import (
    Policy,
    Rule,
    Rules,
    Table,
    configurations,
    fitted_lines,
    rules_for,
    visited_rows,
)
from mdpfarm._support import Floats, Indices, InputError, Ints, SizeLimitError

# The cut-off grows until the system is full less often than this.
_EDGE_MASS, _SCREENING_EDGE_MASS = 1e-13, 1e-10
_SCREENING_STATES, _TABLE_STATES = 400_000, 50_000
# Those shares of time leave room for stays of this many steps of the uniformized chain.
_ORDINARY_STAY = 1e4
# Smaller shares of time can be rounding errors, unless the law is found by `precise_law`.
_NOISE = 1e-14
_FREE = Prices(0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class _Steered(FarmModel):
    """A farm whose one move leads to the configuration that a policy wants.

    `decide(s)` gives the `on` and `asleep` to keep, and the `setups` and `waking` to run. Each
    wholly idle server also turns off at `idle_rate`.
    """

    decide: Callable[[Any], Mapping[str, Any]]
    idle_rate: float = 0.0

    def moves(self, s: Any) -> Iterator[Move]:
        wanted = self.decide(s)
        wanted = {**wanted, "starting": wanted["setups"]}
        change = {name: wanted[name] - now for name, now in vars(s).items() if name in wanted}
        yield Move("decide", np.any(list(change.values()), axis=0), **change)

    def controls(self, s: Any) -> Mapping[str, Sequence[Any]]:
        return {name: [one] for name, one in self.decide(s).items() if name not in CONFIGURATION}

    def events(self, s: Any, a: Any) -> Iterator[Event]:
        yield from super().events(s, a)
        if self.idle_rate:
            idle = np.maximum(s.on * self.farm.slots - s.jobs, 0) // self.farm.slots
            yield Event("timeout", self.idle_rate * idle, on=-1)


def farm_metrics(farm: Farm, policy: Policy, screening: bool) -> Metrics:
    """A policy's metrics. `screening` accepts a lower cut-off, and refuses a very high one."""
    if isinstance(policy, Table):
        return _metrics_of_table(farm, policy)
    awake = dataclasses.replace(farm, sleep_wake_rate=None) if farm.sleep_wake_rate else farm
    if isinstance(policy, Rule):
        return _metrics_of_own_rule(awake, policy, screening)
    return _metrics_of_rules(awake, rules_for(policy, farm), screening)


def _metrics_of_own_rule(farm: Farm, rule: Rule, screening: bool) -> Metrics:
    steered = _steered_by(farm, rule)
    solved = _settled(steered, rule, screening)
    return _metrics(steered, solved.grid, solved.long_run.states, solved.long_run.shares)


def rule_table(farm: Farm, rule: Rule, *, stable: bool = True) -> Table:
    """A rule's decisions up to far more jobs than it ever has. `stable` refuses one that isn't."""
    farm, whole = dataclasses.replace(farm, sleep_wake_rate=None), farm
    steered, last = _steered_by(farm, rule), _first_cut_off(farm)
    with contextlib.suppress(*() if stable else (UnstableError, StartMatters)):
        last = _settled(steered, rule, screening=True).grid.cut_offs["jobs"]
    grid = Grid(steered, {"jobs": max(4 * last, _TABLE_STATES // len(configurations(farm)))})
    here, there = grid.variables(np.arange(grid.size)), Batch(grid, forced_chain(grid).rest())
    acts = np.array([there.s.on, steered.decide(there.s)["setups"]])
    begins = (here["jobs"] == 0) | np.diff(acts, prepend=-1).any(0)
    lines = np.vstack([configurations_of(here), here["jobs"], acts])[:, begins].T.tolist()
    return Table(
        lines=[
            [phase, on, starting, sleepers, *rest, 0, 0]
            for phase, on, starting, _, *rest in lines
            for sleepers in range(farm.servers - on + 1 if whole.sleep_wake_rate else 1)
        ]
    )


def _settled(steered: _Steered, rule: Rule, screening: bool) -> Solved:
    """The cut-off begins past the last change that the rule is seen to make."""
    farm, task = steered.farm, Task(tolerance=1e-7 if screening else 1e-10, forced=True)
    seen = 0 if screening else rule._last_change(farm)
    seen *= seen * len(configurations(farm)) <= _SCREENING_STATES
    return solve_settled(steered, task, first={"jobs": _first_cut_off(farm) + seen})[1]


def _steered_by(farm: Farm, rule: Rule) -> _Steered:
    """As with thresholds, a cap holds back its setups, and those that must finish go on."""
    plain = FarmModel(dataclasses.replace(farm, cancel=True, max_starting=None), _FREE)
    ruled = Ruled(plain, Rule(lambda _, s: rule._decide(farm, s)))
    most = farm.max_starting or farm.servers

    def decide(s: Any) -> Mapping[str, Any]:
        stops = next(iter(ruled.moves(s))).when & (s.on > 0)
        starting = vars(s).get("starting", 0)
        # What it says of the setups counts only where it stops no server.
        stays, setups = np.flatnonzero(~stops), np.zeros(len(stops), np.int64)
        if len(stays):
            batch = Batch(Batch.of(s).grid, Batch.of(s).states[stays])
            setups[stays] = np.round(ruled.controls(batch.s)["setups"][0])
        return {"on": s.on - stops, "setups": np.clip(setups, starting, most)}

    # With these prices the cost moves whenever the jobs or the power do.
    return _Steered(farm, Prices(1 / farm.arrival_rate, 0.0), decide=decide)


def _metrics_of_rules(farm: Farm, rules: Rules, screening: bool) -> Metrics:
    """Thresholds can't see the phase, and can only add to the setups."""
    base, top = visited_rows(farm, rules)
    idle_rate = 1 / rules.idle_wait if rules.idle_wait else 0.0

    def model(last: int) -> _Steered:
        jobs, rows = np.arange(last + 1), np.arange(farm.servers + 1)
        kept = np.maximum.accumulate(np.where(jobs > rules.off[:, None], rows[:, None], 0))
        wanted = np.array([rules.setups(on, jobs) for on in rows.tolist()])[kept, jobs]

        def decide(s: Any) -> Mapping[str, Any]:
            at, starting = s.on * (last + 1) + s.jobs, vars(s).get("starting", 0)
            return {"on": kept.take(at), "setups": np.maximum(wanted.take(at), starting)}

        return _Steered(farm, _FREE, decide=decide, idle_rate=idle_rate)

    edge_mass = _SCREENING_EDGE_MASS if screening else _EDGE_MASS
    reach = np.maximum(rules.turn_on()[base:top], rules.off[base + 1 : top + 1] + 1)
    busiest = max(farm.phases.rates if farm.phases else [farm.arrival_rate]) / farm.service_rate

    def allowed(last: int) -> float:
        hidden = np.flatnonzero(reach >= last)
        if idle_rate or not len(hidden):
            return edge_mass
        return edge_mass * rarity_of_stop(busiest, int(rules.off[base + 1 + hidden[0]]))

    end, most = rules.last_change(0, farm.servers), _SCREENING_STATES if screening else math.inf
    return _long_run(farm, model, allowed, base, end, most)


def _metrics_of_table(farm: Farm, table: Table) -> Metrics:
    """A table's metrics, from a start with every server on."""
    lines = np.array(fitted_lines(table, farm)).T
    shape, end = lines[:5].max(1) + 1, int(lines[4].max())
    begins = np.ravel_multi_index(tuple(lines[:5]), shape)

    def decide(s: Any) -> Mapping[str, Any]:
        state = *configurations_of(vars(s)), np.minimum(s.jobs, end)
        at = np.searchsorted(begins, np.ravel_multi_index(state, shape), side="right") - 1
        return dict(zip(("on", "setups", "asleep", "waking"), lines[5:, at], strict=True))

    # A table may do anything at any number of jobs, so none of its lines can be left out.
    model = _Steered(farm, _FREE, decide=decide)
    return _long_run(
        farm, lambda _: model, lambda last: _EDGE_MASS * (last > end), farm.servers, end
    )


def _long_run(
    farm: Farm,
    model_at: Callable[[int], _Steered],
    allowed_at: Callable[[int], float],
    start: int,
    last_change: int,
    most_states: float = math.inf,
) -> Metrics:
    """From `start` servers on, of a policy that acts the same from `last_change` jobs up.

    For a cut-off, the functions give the model, and the share of time there that is negligible.
    """
    last = _first_cut_off(farm)
    while True:
        while not (allowed := allowed_at(last)):
            last += last // 4
        if Grid(FarmModel(farm, _FREE), {"jobs": 1}).size // 2 * last > most_states:
            raise SizeLimitError("the policy's queue is too long to screen.")
        grid = Grid(FarmModel(farm, _FREE), {"jobs": last})
        grid.model = model = model_at(last)
        chain = forced_chain(grid)
        origin = chain.rest()[grid.number(dict.fromkeys(grid.ranges, 0) | {"on": start})]
        origin = np.searchsorted(chain.states, origin)
        reached = np.sort(breadth_first_order(chain.matrix, origin, return_predecessors=False))
        steps = chain.matrix[reached][:, reached] / uniformization_rate(farm)
        there = grid.variables(chain.states[reached])
        full, classes = there["jobs"] == last, closed_classes(steps)
        if last > last_change and not _drains(farm, there["on"][full], steps[full][:, full]):
            raise _no_long_run()
        shares = np.zeros(len(reached))
        shares[classes[0]] = _law(chain, reached[classes[0]], allowed)
        law = np.bincount(there["jobs"], shares, last + 1)
        mass = law[-1] if len(classes) == 1 else 1.0
        stay = max(_longest_stay(steps, shares, there[one]) for one in {"on", "asleep"} & {*there})
        allowed /= max(stay / _ORDINARY_STAY, 1.0)
        if mass < allowed:
            return _metrics(model, grid, chain.states[reached], shares)
        if last > 4 * last_change + 1000 and len(classes) > 1:
            raise _no_long_run()
        # Where the tail falls geometrically, go straight to where it is negligible.
        inner, need = law[3 * last // 4], 1.0
        if allowed and 0 < mass < inner / 2:
            need = math.log(allowed / mass) / math.log(mass / inner) / 4
        last = int(last * (1.1 + min(1.1 * need, 3)))


def _first_cut_off(farm: Farm) -> int:
    load = jobs_in_service(farm)
    return int(load + 12 * math.sqrt(load) + 40)


def _metrics(model: _Steered, grid: Grid, states: Ints, shares: Floats) -> Metrics:
    batch = Batch(grid, states)
    return model.metrics(batch.s, Actions(**model.decide(batch.s)), shares)


def _law(chain: Chain, places: Indices, least: float) -> Floats:
    """The law of a recurrent class, in which a share of `least` is more than noise."""
    if least > _NOISE:
        return chain.long_run(places).shares
    rates = chain.matrix[places][:, places]
    return precise_law(rates / (rates.sum(1).max() or 1.0))


def _drains(farm: Farm, on: Ints, steps: Matrix) -> bool:
    """Whether a long queue shrinks, however it began, given the `steps` among its states."""
    return all(
        stationary_law(steps, part) @ on > farm.offered_load * (1 + 1e-14)
        for part in closed_classes(steps)
    )


def _longest_stay(steps: Matrix, law: Floats, level: Ints) -> float:
    """Split the states at each `level`: the longest mean stay, in steps, on the rarer side."""
    moves, size = steps.tocoo(), int(level.max()) + 1
    pairs = level[moves.row] * size + level[moves.col]
    flows = np.bincount(pairs, law[moves.row] * moves.data, size * size).reshape(size, size)
    # The flow from levels up to i into levels above i. Differences would lose the small ones.
    upward = np.diagonal(flows.cumsum(0)[:, ::-1].cumsum(1)[:, ::-1], 1)
    shares = np.bincount(level, law)
    rarer = np.minimum(shares.cumsum()[:-1], shares[::-1].cumsum()[::-1][1:])
    real = (upward > 0) & (rarer > _NOISE)
    return float((rarer[real] / upward[real]).max(initial=0.0))


def _no_long_run() -> InputError:
    return InputError(
        "the policy has no long run: its queue grows without bound, or it can get stuck "
        "in more than one way. Let it start servers whenever there are many jobs."
    )
