"""What `solve` returns."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mdpfarm.analysis._choices import Choices, best_choices, unbent
from mdpfarm.analysis._verdicts import Theorems, judge
from mdpfarm.exact._certificate import differences
from mdpfarm.exact._optimum import Optimum
from mdpfarm.model._costs import Scaled
from mdpfarm.model._farm import Farm
from mdpfarm.model._metrics import Metrics
from mdpfarm.model._progress import report
from mdpfarm.policies import Thresholds

if TYPE_CHECKING:
    from mdpfarm.mdp._truncated import Truncated


@dataclass(frozen=True)
class Evidence:
    """The solved bias, and for a cut-off solution a roomier one that shows what the cut bent."""

    farm: Scaled
    solved: "Optimum | Truncated"
    reference: "Optimum | Truncated | None" = None

    def choices(self) -> Iterator[Choices]:
        """The best actions."""
        solved = self.solved
        rows = differences(solved.bias) if isinstance(solved, Optimum) else solved.differences()
        return best_choices(self.farm, rows, solved.bounds)

    def truncated(self) -> "Truncated | None":
        """The cut-off solution, if this is one."""
        return None if isinstance(self.solved, Optimum) else self.solved

    def trusted_choices(self) -> Iterator[Choices] | None:
        """The best actions, without those that a cut-off bent. None if there is no cut-off."""
        if self.reference is None:
            return None
        return unbent(self.choices(), Evidence(self.farm, self.reference).choices())


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """An optimal policy that met its tolerance: a solver that doesn't converge raises instead.

    `cost_bounds` enclose the optimal cost. If `max_jobs` was given, they and the metrics are
    those of the cut-off queue, which is full for the share `edge_mass` of the time, and `warnings`
    says whether that changed the answer.
    """

    farm: Farm
    beta: float
    switch_cost: float
    method: str
    cost: float
    cost_bounds: tuple[float, float]
    policy: Thresholds = field(repr=False)
    metrics: Metrics
    iterations: int
    max_jobs: int | None
    edge_mass: float | None
    warnings: tuple[str, ...]
    _evidence: Evidence = field(repr=False)

    @property
    def turn_on(self) -> list[int | None]:
        """With i servers on, setups run from `turn_on[i]` jobs up. Only a cut-off gives None."""
        return [entry if isinstance(entry, int) else None for entry in self.policy.turn_on]

    @property
    def turn_off(self) -> list[int]:
        """The m-th server turns off at `turn_off[m - 1]` jobs or fewer; -1 is never."""
        return list(self.policy.turn_off)

    @property
    def servers_on(self) -> list[float]:
        """The share of time with 0, 1, ..., C servers on."""
        solved = self._evidence.solved
        weight = solved.weight if isinstance(solved, Optimum) else solved.weight()
        return [float(share) for share in weight]

    @functools.cached_property
    def theorems(self) -> Theorems:
        """The verdicts on the three theorems, worked out when first asked for."""
        report("Checking the theorems")
        evidence, cheap = self._evidence, idling_is_cheap(self.farm, self.beta)
        return judge(evidence.choices(), evidence.trusted_choices(), cheap_idling=cheap)

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm solve`."""
        return {
            "farm": dataclasses.asdict(self.farm),
            "beta": self.beta,
            "switch_cost": self.switch_cost,
            "method": self.method,
            "iterations": self.iterations,
            "cost": self.cost,
            "cost_bounds": list(self.cost_bounds),
            "metrics": self.metrics.to_dict(),
            "turn_on": self.turn_on,
            "turn_off": self.turn_off,
            "theorems": self.theorems.to_dict(),
            "max_jobs": self.max_jobs,
            "edge_mass": self.edge_mass,
            "warnings": list(self.warnings),
        }


def idling_is_cheap(farm: Farm, beta: float) -> bool:
    """The hypothesis of Theorem 2: an idle server costs less than a waiting job."""
    return beta * farm.arrival_rate * farm.idle_power < 1
