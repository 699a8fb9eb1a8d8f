"""`compare`: what each simple family loses against the optimum."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mdpfarm._catalogue import PolicyLike, as_policy, fitting_policy, names_of
from mdpfarm._model import Farm, Prices, beta_meaning, prices_for, unused_keys
from mdpfarm._optimum import Solution, evaluate, solve
from mdpfarm._policies import (
    AlwaysOn,
    Optimal,
    Policy,
    Schedule,
    Sleep,
    SquareRoot,
    Static,
    runs_on_clock,
)
from mdpfarm._support import (
    Columns,
    ConvergenceError,
    SizeLimitError,
    Tabular,
    columns_of,
    row_of,
    warn_unused,
)
from mdpfarm._tuning._each_family import best_of_each
from mdpfarm._tuning._phase_blind import best_blind
from mdpfarm._tuning._simulated import AT_PEAK, EXPONENTIAL, simulated_rivals
from mdpfarm._tuning._trials import Tried
from mdpfarm._tuning._tune import Tuning, best_member, checked_wake_rate, has_hardware

if TYPE_CHECKING:
    from mdpfarm._simulation import Simulation

_OF_A_RUN = "cost_interval", "intervals", "jobs", "seed", "warnings"
_RESERVED = dict.fromkeys((EXPONENTIAL, AT_PEAK, "phase-blind"))
# The exact costs of two engines agree to this share, without a clock and with one.
_ROUNDING, _ROUNDING_ON_CLOCK = 1e-10, 1e-7


@dataclass(frozen=True, kw_only=True)
class Contender(Tuning):
    """A policy set against the optimum. `gap` is cost / optimal cost - 1.

    `name` is its POLICY string, or the path that it was read from. Given policies that would share
    a name each get a digest of their content after it, as in ``thresholds#5d41402a``. The gap can
    be negative only where `same_hardware` is false, the policy is simulated, or the optimum isn't
    certified.

    A simulated policy decides at every event, where the optimum waits for a tick. Its cost and
    metrics are those of its `simulation`, and `gap_interval` is the gap's 95% interval.
    """

    name: str
    gap: float
    gap_interval: tuple[float, float] | None = None
    simulation: "Simulation | None" = field(default=None, repr=False)

    _headline = "name cost gap metrics.mean_response_time metrics.mean_power"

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

    `left_out` names the families that are past a size limit here, unstable, or unsupported.
    Under bursty traffic, `phase_blind` is the best policy found that doesn't see the phase, so its
    gap is the most that knowing the phase is worth. `given` has the names in `families` of the
    policies that were given, in the order given.
    """

    optimum: Solution
    families: tuple[Contender, ...]
    left_out: tuple[str, ...] = ()
    phase_blind: Contender | None = None
    given: tuple[str, ...] = ()

    _headline = "optimum.farm.servers optimum.beta optimal_cost=optimum.cost families"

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
            "warnings": list(self.warnings),
            **({"phase_blind": blind.to_dict() | blind.policy._stored()} if blind else {}),
        }

    def _frame(self) -> Columns:
        best = self.optimum
        first = {"name": "optimal", "policy": "optimal", "cost": best.cost, "gap": 0.0}
        blind = [row_of(one) | {"name": "phase-blind"} for one in [self.phase_blind] if one]
        return columns_of([first | row_of(best.metrics), *self.families, *blind])

    def _note(self) -> str:
        return beta_meaning(self.optimum.beta)

    def _legend(self) -> str:
        return "The gap is the share by which a policy costs more than the optimum: 0.05 is 5%."

    def _leading(self) -> tuple[str, ...]:
        return "name", "cost", "gap", "mean_response_time", "mean_power"


def compare(
    farm: Farm,
    *,
    beta: float | None = None,
    switch_cost: float = 0.0,
    policies: Iterable[PolicyLike] = (),
    wake_rate: float | str | None = None,
) -> Comparison:
    """Find out how much more each simple policy costs than the optimum.

    A family is a kind of policy with a few parameters, such as "keep n servers on". This solves the
    farm, finds the best member of each family, and ranks them by cost.

    - `farm`: the servers and their traffic.
    - `beta`, `switch_cost`: the weights in the cost, as in `solve`.
    - `policies`: further policies to rank, each as in `evaluate`.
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
    prices, wake_rate = prices_for(farm, beta, switch_cost), checked_wake_rate(wake_rate)
    sources: list[PolicyLike] = (
        [policies] if isinstance(policies, str | os.PathLike | Policy) else list(policies)
    )
    chosen = list(map(as_policy, sources))
    sleeps = wake_rate or any(isinstance(one, Sleep) for one in chosen)
    warn_unused(*unused_keys(farm, sleeps=sleeps))
    if farm.tick or farm.load_curve:
        return _on_clock(farm, prices, sources, chosen, wake_rate)
    wake_rate = wake_rate or farm.sleep_wake_rate
    names = names_of(sources, chosen, _RESERVED)
    given = dict(zip(names, chosen, strict=True))
    own = {name: _evaluated(farm, policy, prices) for name, policy in given.items()}
    best = solve(farm, beta=prices.beta, switch_cost=prices.switch_cost)
    found = best_of_each(farm, prices, wake_rate)
    blind = None
    if farm.phases:
        entry = best_blind(
            best, [one.policy for one in found.values() if one and one.same_hardware]
        )
        blind = _contender(str(entry.policy), entry, best)
    return Comparison(
        optimum=best,
        families=_ranked(_contenders(found, own, best)),
        left_out=tuple(name for name, entry in found.items() if entry is None),
        phase_blind=blind,
        given=tuple(names),
    )


def _on_clock(
    farm: Farm,
    prices: Prices,
    sources: list[PolicyLike],
    chosen: list[Policy],
    wake_rate: float | None,
) -> Comparison:
    for policy in chosen:
        fitting_policy(farm, policy)
    best = solve(farm, beta=prices.beta, switch_cost=prices.switch_cost)
    farm = best.farm
    exact = [Static.family, AlwaysOn.family, SquareRoot.family]
    exact += [Schedule.family] * bool(farm.load_curve)
    tried: Tried = {}
    found = {name: _within_limits(farm, name, prices, tried) for name in exact}
    taken = {str(one.policy): one.policy for one in found.values() if one}
    names = names_of(sources, chosen, {**_RESERVED, **taken})
    given = dict(zip(names, chosen, strict=True))
    own = {
        name: _evaluated(farm, best.policy if isinstance(policy, Optimal) else policy, prices)
        for name, policy in given.items()
        if runs_on_clock(policy) or isinstance(policy, Optimal)
    }
    others = {name: policy for name, policy in sorted(given.items()) if name not in own}
    runs, left_out = simulated_rivals(farm, prices, wake_rate, others)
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
        families=_ranked([*_contenders(found, own, best), *simulated]),
        left_out=(*(name for name, entry in found.items() if entry is None), *left_out),
        given=tuple(twins.get(name, name) for name in names),
    )


def _within_limits(farm: Farm, family: str, prices: Prices, tried: Tried) -> Tuning | None:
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
    found: dict[str, Tuning | None], given: dict[str, Tuning], best: Solution
) -> list[Contender]:
    """A given policy that is also its family's best is listed once."""
    entries = [(str(entry.policy), entry) for entry in found.values() if entry]
    listed = [(name, entry.policy) for name, entry in entries]
    entries += [
        (name, one) for name, one in sorted(given.items()) if (name, one.policy) not in listed
    ]
    return [_contender(name, entry, best) for name, entry in entries]


def _ranked(contenders: list[Contender]) -> tuple[Contender, ...]:
    return tuple(sorted(contenders, key=lambda one: one.cost))


def _contender(name: str, entry: Tuning, best: Solution) -> Contender:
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
