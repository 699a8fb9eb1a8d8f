"""`compare`: what each simple family loses against the optimum."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdpfarm._catalogue import PolicyLike, as_policy, fitting_policy, labelled, names_of
from mdpfarm._engines import HARMLESS
from mdpfarm._model import (
    Farm,
    Model,
    Prices,
    beta_meaning,
    prices_for,
    refuse_for_model,
    unused_keys,
)
from mdpfarm._optimum import Solution, evaluate, solve
from mdpfarm._policies import (
    AlwaysOn,
    DelayedOff,
    Family,
    OneAtATime,
    Optimal,
    Policy,
    Rule,
    Schedule,
    Setup,
    Sleep,
    SquareRoot,
    Static,
    Thresholds,
    runs_on_clock,
)
from mdpfarm._support import (
    Columns,
    ConvergenceError,
    InputError,
    SizeLimitError,
    Tabular,
    columns_of,
    listening,
    row_of,
    warn_unused,
)
from mdpfarm._tuning._bounds import has_plain_states
from mdpfarm._tuning._candidates import FamilyLike, Pinned, as_family
from mdpfarm._tuning._family_searches import families
from mdpfarm._tuning._goals import Goal
from mdpfarm._tuning._line_search import descend, descend_each
from mdpfarm._tuning._simulated import AT_PEAK, EXPONENTIAL, is_long_day, simulated_rivals
from mdpfarm._tuning._trials import Trials, Tried
from mdpfarm._tuning._tune import (
    NO_LONG_RUN,
    Tuning,
    best_member,
    checked_wake_rate,
    has_hardware,
    long_run_cells,
    measured,
    require_tunable,
    tuned_on_model,
)

if TYPE_CHECKING:
    from mdpfarm._optimum import ModelSolution
    from mdpfarm._simulation import Simulation

_OF_A_RUN = "cost_interval", "intervals", "jobs", "seed", "warnings"
_RESERVED = dict.fromkeys((EXPONENTIAL, AT_PEAK, "phase-blind"))
# The exact costs of two engines agree to this share, without a clock and with one.
_ROUNDING, _ROUNDING_ON_CLOCK = 1e-10, 1e-7
_ON_MODELS = "static", "always-on", "bulk", "staggered"
_NONE_FOUND = "every member that was tried is unstable, past a size limit or unsupported"
_TOO_LONG = "a cycle has too many jobs to simulate"

_Families = dict[str, Family | Pinned]


class _Given(NamedTuple):
    """The policies and families that were asked for. Each list of labels may be empty."""

    sources: list[PolicyLike]
    policies: list[Policy]
    labels: list[str]
    families: _Families | None
    family_labels: list[str]


@dataclass(frozen=True, kw_only=True)
class Contender(Tuning):
    """A policy set against the optimum. `gap` is its extra cost over the optimal cost's size.

    `name` is its label, its POLICY string, or the path that it was read from. Given policies that
    would share a name each get a digest of their content after it, as in ``thresholds#5d41402a``.
    The gap can be negative only where `same_hardware` is false, the policy is simulated, or the
    optimum isn't certified.

    A simulated policy decides at every event, where the optimum waits for a tick. Its cost and
    metrics are those of its `simulation`, and `gap_interval` is the gap's 95% interval.
    """

    name: str
    gap: float
    gap_interval: tuple[float, float] | None = None
    simulation: "Simulation | None" = field(default=None, repr=False)

    @property
    def _headline(self) -> str:  # type: ignore[override]
        return f"name cost gap {self._leading_metrics()}"

    def _row(self) -> dict[str, Any]:
        first = {"name": self.name, "policy": "", "cost": 0.0, "gap": self.gap}
        return first | super()._row()

    def to_dict(self) -> dict[str, object]:
        """One entry of `families` in the JSON output."""
        run = self.simulation
        entry = super().to_dict() | {"policy": self.name, "gap": self.gap, "simulated": bool(run)}
        if run and self.gap_interval:
            measured = run.to_dict()
            entry |= {key: measured[key] for key in _OF_A_RUN}
            entry["gap_interval"] = list(self.gap_interval)
        if isinstance(self.policy, Schedule):
            entry["servers"] = list(self.policy.servers)
        return entry


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison(Tabular):
    """The optimum, and each family at its best, best first.

    `left_out` names the families that are past a size limit here, unstable, or unsupported, and
    `why_left_out` has the reason for each. On a model, `optimum` is a `ModelSolution`.
    Under bursty traffic, `phase_blind` is the best policy found that doesn't see the phase, so its
    gap is the most that knowing the phase is worth. `given` has the names in `families` of the
    policies that were given, in the order given.

    `to_frame` has a column for each tuned parameter, and says whether each search was `proven` and
    `exhaustive`. A parameter with another column's name, such as `cost`, is `parameter_cost`.
    """

    optimum: Solution
    families: tuple[Contender, ...]
    left_out: tuple[str, ...] = ()
    phase_blind: Contender | None = None
    given: tuple[str, ...] = ()
    why_left_out: Mapping[str, str] = field(default_factory=dict)

    @property
    def _headline(self) -> str:  # type: ignore[override]
        farm = "optimum.farm.servers optimum.beta" * isinstance(self.optimum, Solution)
        return f"{farm} optimal_cost=optimum.cost families"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about simulated figures, each after its policy's name."""
        runs = ((one.name, one.simulation) for one in self.families)
        return tuple(f"{name}: {doubt}" for name, run in runs if run for doubt in run.warnings)

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm compare`."""
        blind = self.phase_blind
        return {
            "optimum": self.optimum.to_dict(),
            "families": [family.to_dict() for family in self.families],
            "given": list(self.given),
            "left_out": list(self.left_out),
            "why_left_out": dict(self.why_left_out),
            "warnings": list(self.warnings),
            **({"phase_blind": blind.to_dict() | blind.policy._stored()} if blind else {}),
        }

    def _frame(self) -> Columns:
        best = self.optimum
        first = {"name": "optimal", "policy": "optimal", "cost": best.cost, "gap": 0.0}
        ranked = [*self.families, *filter(None, [self.phase_blind])]
        if isinstance(best, Solution):
            rows = [first | row_of(best.metrics), *map(row_of, ranked)]
        else:
            rows = [first | long_run_cells(best), *(one._row() for one in ranked)]
        if self.phase_blind:
            rows[-1]["name"] = "phase-blind"
        taken = {*columns_of(rows), "family", "proven", "exhaustive"}
        for row, one in zip(rows[1:], ranked, strict=True):
            row["family"] = one.policy.family
            row["proven"] = one.search.proven if one.search else None
            row["exhaustive"] = one.search.exhaustive if one.search else None
            for name, value in one.parameters.items() if one._has_parameters() else ():
                row[f"parameter_{name}" if name in taken else name] = value
        return columns_of(rows)

    def _note(self) -> str:
        if isinstance(self.optimum, Solution):
            return beta_meaning(self.optimum.beta)
        return " ".join(f"Left out {name}: {why}." for name, why in self.why_left_out.items())

    def _legend(self) -> str:
        return "The gap is the share by which a policy costs more than the optimum: 0.05 is 5%."

    def _leading(self) -> tuple[str, ...]:
        means = getattr(self.optimum, "means", ("response_time", "power"))
        return "name", "cost", "gap", *(f"mean_{name}" for name in means)


def compare(
    farm: Farm | Model,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    policies: Iterable[PolicyLike] | Mapping[str, PolicyLike] = (),
    wake_rate: float | str | None = None,
    families: Iterable[FamilyLike] | Mapping[str, FamilyLike] | None = None,
) -> Comparison:
    """Find out how much more each simple policy costs than the optimum.

    A family is a kind of policy with a few parameters, such as "keep n servers on". This solves the
    farm, finds the best member of each family, and ranks them by cost.

    - `farm`: the servers and their traffic, or a `models.Model`.
    - `beta`, `switch_cost`: the weights in the cost, as in `solve`.
    - `policies`: further policies to rank, each as in `evaluate`. A dict gives them your names.
    - `families`: the families to tune, each as in `tune`, in a list or a dict by name. By default
      they are the built-in ones. On a model, those are static, always-on, bulk and staggered, if
      they fit it.
    - `wake_rate`: 1 over the mean time that a sleeping server takes to wake. The sleep family takes
      part only if this is given, or the farm has a sleep state.

    On a farm with a tick, the best static size, schedule and square-root rule have exact costs. The
    optimum for exponential setups and the other families are simulated with constant setups,
    deciding at every event.

    >>> import mdpfarm as mf
    >>> ranking = mf.compare(mf.Farm(servers=4, arrival_rate=1, setup_time=5), beta=0.5)
    >>> gaps = {one.name: one.gap for one in ranking.families}
    >>> print(f"Keeping every server on costs {gaps['always-on']:.0%} more than the optimum.")
    Keeping every server on costs 21% more than the optimum.
    """
    sources, labels = labelled(policies)
    chosen, (asked, tags) = list(map(as_policy, sources)), _asked(families, labels)
    given = _Given(sources, chosen, labels, asked, tags)
    if isinstance(farm, Model):
        refuse_for_model(beta=beta, switch_cost=switch_cost or None, wake_rate=wake_rate)
        return _on_model(farm, given)
    prices, wake_rate = prices_for(farm, beta, switch_cost), checked_wake_rate(wake_rate)
    sleeps = wake_rate or any(isinstance(one, Sleep) for one in chosen)
    warn_unused(*unused_keys(farm, sleeps=sleeps))
    for family in (asked or {}).values():
        require_tunable(farm, family, wake_rate or farm.sleep_wake_rate)
    if farm.tick or farm.load_curve:
        return _on_clock(farm, prices, given, wake_rate)
    wake_rate = wake_rate or farm.sleep_wake_rate
    names = names_of(sources, chosen, _RESERVED, labels)
    own = {name: _evaluated(farm, one, prices) for name, one in zip(names, chosen, strict=True)}
    best = solve(farm, beta=prices.beta, switch_cost=prices.switch_cost)
    if asked is None:
        found = best_of_each(farm, prices, wake_rate)
    else:
        found = {name: best_member(farm, one, prices, wake_rate, {}) for name, one in asked.items()}
    left_out = {name: _NONE_FOUND for name, entry in found.items() if entry is None}
    blind = None
    if farm.phases:
        entry = best_blind(best, [one.policy for one in found.values() if one and _is_blind(one)])
        blind = _contender(str(entry.policy), entry, best)
    return Comparison(
        optimum=best,
        families=_ranked(_contenders(found, own, best, tags)),
        left_out=tuple(left_out),
        why_left_out=left_out,
        phase_blind=blind,
        given=tuple(names),
    )


def _is_blind(entry: Tuning) -> bool:
    """A rule of the user's own may read the phase."""
    return entry.same_hardware and not isinstance(entry.policy, Rule)


def _asked(families: object, taken: list[str]) -> tuple[_Families | None, list[str]]:
    """The families by their labels, or else by their own names; and the labels."""
    if families is None:
        return None, []
    sources, labels = labelled(families)
    for label in set(labels) & set(taken):
        raise InputError(f"the label {label!r} names a policy and a family. Rename one.")
    asked: _Families = {}
    for at, family in enumerate(map(as_family, sources)):
        name = labels[at] if labels else family.name if isinstance(family, Family) else str(family)
        asked[name if asked.get(name, family) == family else f"{name}#{at + 1}"] = family
    return asked, labels


def _on_model(model: Model, given: _Given) -> Comparison:
    from mdpfarm._optimum import model_solution  # SciPy is slow to load.

    best: Any = model_solution(model)
    names, own = names_of(given.sources, given.policies, None, given.labels), {}
    for name, policy in zip(names, given.policies, strict=True):
        run: Any = best if isinstance(policy, Optimal) else model_solution(model, policy)
        own[name] = Tuning(policy=policy, cost=run.cost, metrics=run, search=None)
    found: dict[str, Tuning | None] = {}
    left_out, usual = {}, {name: Pinned(name, {}) for name in _ON_MODELS}
    for name, family in (usual if given.families is None else given.families).items():
        try:
            found[name] = tuned_on_model(model, family)
        except (InputError, ConvergenceError) as error:
            if given.families is not None:
                raise
            left_out[name] = str(error).partition(". ")[0].rstrip(".")
        if found.get(name) is None:
            left_out.setdefault(name, NO_LONG_RUN.format("it"))
    return Comparison(
        optimum=best,
        families=_ranked(_contenders(found, own, best, given.family_labels)),
        left_out=tuple(left_out),
        why_left_out=left_out,
        given=tuple(names),
    )


def _on_clock(farm: Farm, prices: Prices, wanted: _Given, wake_rate: float | None) -> Comparison:
    sources, chosen, labels, asked, tags = wanted
    for policy in chosen:
        fitting_policy(farm, policy)
    best = solve(farm, beta=prices.beta, switch_cost=prices.switch_cost)
    farm = best.farm
    exact = [Static.family, AlwaysOn.family, SquareRoot.family]
    exact += [Schedule.family] * bool(farm.load_curve)
    tried: Tried = {}
    rivals = None
    if asked is None:
        asked = {name: Pinned(name, {}) for name in exact}
    else:
        plain = {
            key: one.name for key, one in asked.items() if isinstance(one, Pinned) and not one.pins
        }
        rivals = {key: name for key, name in plain.items() if name not in (*exact, Schedule.family)}
        asked = {key: one for key, one in asked.items() if key not in rivals}
    found = {name: _within_limits(farm, one, prices, tried) for name, one in asked.items()}
    taken = {str(one.policy): one.policy for one in found.values() if one}
    names = names_of(sources, chosen, {**_RESERVED, **taken}, labels)
    given = dict(zip(names, chosen, strict=True))
    own = {
        name: _evaluated(farm, best.policy if isinstance(policy, Optimal) else policy, prices)
        for name, policy in given.items()
        if runs_on_clock(policy) or isinstance(policy, Optimal)
    }
    others = {name: policy for name, policy in sorted(given.items()) if name not in own}
    runs, left_out = simulated_rivals(farm, prices, wake_rate, others, rivals)
    left_out[:0] = (name for name, entry in found.items() if entry is None)
    # One rule can appear twice: as given, deciding at the ticks, and as a simulated family.
    twins = {name: f"{name} (at ticks)" for name in own if name in runs}
    own = {twins.get(name, name): one for name, one in own.items()}
    simulated = [
        Contender(
            name=name,
            policy=run.policy,
            cost=run.cost,
            metrics=run.metrics,
            search=search,
            same_hardware=has_hardware(farm, run.policy),
            gap=run.cost / best.cost - 1,
            gap_interval=(
                run.cost_interval[0] / best.cost - 1,
                run.cost_interval[1] / best.cost - 1,
            ),
            simulation=run,
        )
        for name, (run, search) in runs.items()
    ]
    return Comparison(
        optimum=best,
        families=_ranked([*_contenders(found, own, best, tags), *simulated]),
        left_out=tuple(left_out),
        why_left_out={
            name: _TOO_LONG if is_long_day(farm) and name not in found else _NONE_FOUND
            for name in left_out
        },
        given=tuple(twins.get(name, name) for name in names),
    )


def _within_limits(
    farm: Farm, family: Family | Pinned, prices: Prices, tried: Tried
) -> Tuning | None:
    try:
        return best_member(farm, family, prices, None, tried)
    except SizeLimitError:
        return None


def _evaluated(farm: Farm, policy: Policy, prices: Prices) -> Tuning:
    metrics = evaluate(farm, policy, beta=prices.beta, switch_cost=prices.switch_cost)
    same = has_hardware(farm, policy)
    return Tuning(
        policy=policy, cost=prices.cost(metrics), metrics=metrics, search=None, same_hardware=same
    )


def _contenders(
    found: dict[str, Tuning | None], given: dict[str, Tuning], best: Solution, labels: list[str]
) -> list[Contender]:
    """A given policy that is also its family's best is listed once, unless it has a label."""
    entries: dict[str, Tuning] = {}
    for at, (key, entry) in enumerate(found.items()):
        if entry:
            name = key if labels else str(entry.policy)
            if given.get(name, entries.get(name, entry)).policy != entry.policy:
                name = f"{name} (family {at + 1})"
            entries.setdefault(name, entry)
    entries |= {name: one for name, one in sorted(given.items()) if name not in entries}
    return [_contender(name, entry, best) for name, entry in entries.items()]


def _ranked(contenders: list[Contender]) -> tuple[Contender, ...]:
    return tuple(sorted(contenders, key=lambda one: one.cost))


def _on_model_contender(name: str, entry: Tuning, best: "ModelSolution") -> Contender:
    """A model's cost may be negative, or 0."""
    extra, size = entry.cost - best.cost, abs(best.cost)
    noise = HARMLESS * size + best.cost_bounds[1] - best.cost_bounds[0] + 1e-12
    if extra < -noise:
        raise ConvergenceError(
            f"policy {name} costs {entry.cost!r}, under the optimum {best.cost!r}, so a cut-off "
            "has bent one of the two. Compare solve and evaluate at higher cut_offs."
        )
    gap = max(extra, 0.0) / size if size else math.inf if extra > noise else 0.0
    return Contender(name=name, gap=gap, **vars(entry))


def _contender(name: str, entry: Tuning, best: Solution) -> Contender:
    if not isinstance(best, Solution):
        return _on_model_contender(name, entry, best)
    gap, rounding = entry.cost / best.cost - 1, _ROUNDING_ON_CLOCK if best.tick else _ROUNDING
    if entry.same_hardware:
        if entry.cost < best.cost_bounds[0] * (1 - rounding):
            bound = f"certified optimum {best.cost!r}"
            if not best.certified:
                bound = f"lower bound {best.cost_bounds[0]!r}"
            raise ConvergenceError(
                f"policy {name} costs {entry.cost!r}, under the {bound}, so one of the two is "
                "wrong. Please report this farm."
            )
        if best.certified or gap > -rounding:
            gap = max(gap, 0.0)
    return Contender(name=name, gap=gap, **vars(entry))


# Tuning every family, on two cores if the farm is large. No search depends on another.

# From this size up, these families spend nearly all of their time in kernels, which need no GIL.
_LARGE = 400
_ASIDE = Setup.family, OneAtATime.family, DelayedOff.family


def best_of_each(farm: Farm, prices: Prices, wake_rate: float | None) -> dict[str, Tuning | None]:
    """Each family's best member under the linear cost, or None where it has none."""
    names = families(wake_rate)
    if farm.servers < _LARGE or not has_plain_states(farm):
        return {name: best_member(farm, name, prices, wake_rate, {}) for name in names}

    from concurrent.futures import CancelledError, ThreadPoolExecutor

    ended = threading.Event()

    def go_on(_progress: str = "") -> None:
        if ended.is_set():
            raise CancelledError

    def aside(name: str) -> Tuning | None:
        go_on()
        with listening(go_on):  # A search reports each trial, so Ctrl-C waits for only one.
            return best_member(farm, name, prices, wake_rate, {})

    with ThreadPoolExecutor(1) as pool:
        try:
            pending = {name: pool.submit(aside, name) for name in _ASIDE}
            here = (name for name in names if name not in pending)
            found = {name: best_member(farm, name, prices, wake_rate, {}) for name in here}
            return {
                name: found[name] if name in found else pending[name].result() for name in names
            }
        finally:
            ended.set()


# The best threshold policy found for bursty traffic, when it can't see the phase.

_ROWS_NUDGED = 5


def best_blind(best: Solution, rivals: list[Policy]) -> Tuning:
    """Search from the optima of steady traffic at several rates. A better rival wins.

    Whole lists of thresholds are shifted first, and then those of the likeliest rows one by one.
    """
    farm = best.farm
    assert farm.phases
    goal = Goal(Prices(best.beta, best.switch_cost).cost)
    trials = Trials(farm, goal)
    peak = min(max(farm.phases.rates), 0.98 * farm.arrival_rate / farm.load)
    steady = dataclasses.replace(farm, phases=None, cancel=True, sleep_wake_rate=None)
    starts = []
    for rate, share in itertools.product(np.linspace(farm.arrival_rate, peak, 4), (0.3, 1.0)):
        price = share * farm.arrival_rate / rate
        guide = solve(
            dataclasses.replace(steady, arrival_rate=float(rate)),
            beta=best.beta * price,
            switch_cost=best.switch_cost * price,
        )
        starts.append([[jobs or 0 for jobs in guide.turn_on], guide.turn_off])

    def policy(on: list[int], off: list[int]) -> Thresholds:
        rising = list(itertools.accumulate((max(jobs, -1) for jobs in off), max))
        return Thresholds(
            turn_on=[max(a, b + 1) for a, b in zip(on, rising, strict=True)], turn_off=rising
        )

    def shifted(later: int, sooner: int, rows: int) -> list[list[int]]:
        at = np.clip(np.arange(farm.servers) - rows, 0, farm.servers - 1).tolist()
        return [[on[k] + later for k in at], [off[k] + sooner * (off[k] >= 0) for k in at]]

    on, off = min(starts, key=lambda lists: trials(policy(*lists)))
    reach = (
        (-max(on) - 1, 4 * max(on) + 9),
        (-max(off) - 1, max(on) + 9),
        (-farm.servers, farm.servers),
    )
    lists = shifted(*descend_each(lambda *move: trials(policy(*shifted(*move))), (0, 0, 0), reach))

    def nudged(which: int, row: int, jobs: int) -> float:
        changed = [list(one) for one in lists]
        changed[which][row] = jobs
        return trials(policy(*changed))

    likely = np.argsort(best.servers_on[:-1])[::-1][:_ROWS_NUDGED].tolist()
    for row, which in itertools.product(likely * 2, (0, 1)):
        now = lists[which][row]
        lists[which][row] = descend(lambda jobs: nudged(which, row, jobs), now, 2, -1, 4 * now + 50)  # noqa: B023
    found = min([policy(*lists), *rivals], key=trials)
    metrics = measured(farm, found, goal)
    return Tuning(policy=found, cost=goal.value(metrics), metrics=metrics, search=trials.search([]))
