"""Scoring candidate policies for a search, each only once."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mdpfarm import _engines
from mdpfarm._engines import Distributions, metrics_of
from mdpfarm._model import Farm, Metrics
from mdpfarm._policies import Policy, Rule, rules_for
from mdpfarm._support import ConvergenceError, Displayed, InputError, SizeLimitError, report
from mdpfarm._tuning._bounds import has_plain_states
from mdpfarm._tuning._goals import Goal

# The metrics of the policies tried on one farm; None where there are none to be had.
Tried = dict[Policy, Metrics | None]


@dataclass(frozen=True, kw_only=True)
class Search(Displayed):
    """How far a family was searched.

    `ranges` gives the lowest and highest value tried of each parameter. `proven` is true when no
    other member of the family is better by over 1e-8 of the cost; otherwise one may be.
    `skipped` counts the candidates that were past a size limit or beyond double precision.
    `exhaustive` is true when every setting of the parameters was tried.
    """

    ranges: Mapping[str, tuple[float, float]]
    evaluations: int
    skipped: int
    proven: bool
    exhaustive: bool = False


class Trials:
    """Scores policies against a goal; lower is better.

    One that breaks the goal's limit scores above all that keep it, and by how much it breaks it,
    so that a descent finds its way in.
    """

    def __init__(self, farm: Farm, goal: Goal, tried: Tried | None = None) -> None:
        self.farm, self.goal, self.tried = farm, goal, {} if tried is None else tried
        self.scores: dict[Policy, float] = {}
        # The policies that were skipped, or ruled out without proof.
        self.unknown: set[Policy] = set()
        # Whether to work out even a percentile that is all but sure to break the limit.
        self.careful = False
        # Whether a policy is scored by the exact engine's means alone, which takes little time.
        self.quick = has_plain_states(farm) and goal.percentile is None
        self._skipped = 0
        most = max(farm.idle_power, farm.busy_power, farm.setup_power, farm.sleep_power)
        self._penalty = 2 * farm.servers * most + 1

    def __call__(self, policy: Policy) -> float:
        if policy not in self.scores:
            report(f"Tuning {policy.family}: {len(self.scores)} policies tried")
            try:
                self.scores[policy] = self._score(policy)
            except (SizeLimitError, ConvergenceError):
                self._skipped += 1
                self.unknown.add(policy)
                self.scores[policy] = math.inf
        return self.scores[policy]

    def meets(self, policy: Policy) -> bool:
        """Whether the policy is stable, and keeps the goal's limit."""
        return self(policy) < (math.inf if self.goal.limit is None else self._penalty)

    def search(
        self, names: Iterable[str], *, proven: bool = False, exhaustive: bool = False
    ) -> Search:
        """The report on the parameters `names`."""
        values = {name: [getattr(policy, name) for policy in self.scores] for name in names}
        return Search(
            ranges={name: (min(tried), max(tried)) for name, tried in values.items()},
            evaluations=len(self.scores),
            skipped=self._skipped,
            proven=proven,
            exhaustive=exhaustive,
        )

    def _score(self, policy: Policy) -> float:
        farm, goal = self.farm, self.goal
        if isinstance(policy, Rule):  # Many settings of a rule may act alike.
            policy = policy._ramps(farm, quick=True) or policy
        if policy not in self.tried:
            try:
                self.tried[policy] = metrics_of(farm, policy, screening=True)
            except SizeLimitError:
                raise
            except InputError as error:  # It is unstable, unless it is a rule that is wrong.
                if isinstance(policy, Rule) and not isinstance(
                    error, _engines.UnstableError | _engines.StartMatters
                ):
                    raise
                self.tried[policy] = None
        metrics = self.tried[policy]
        if metrics is None:
            return math.inf
        excess = 0.0 if goal.limit is None else self._excess(policy, metrics, goal.limit)
        if excess > 0:
            return self._penalty * (1 + excess)
        cost, read = goal.measure(farm, policy, metrics)
        self.quick &= read is metrics
        return cost

    def _excess(self, policy: Policy, metrics: Metrics, limit: float) -> float:
        mean = metrics.mean_response_time / limit
        if self.goal.percentile is None:
            return mean - 1
        late = 1 - self.goal.percentile / 100
        if mean > 1 and late <= 0.25 and not self.careful:
            # Far from the limit, and dear to work out. It could pass only with a tail heavier than
            # these policies give, and a search that overlooks a policy is still safe.
            self.unknown.add(policy)
            return mean
        law = Distributions(self.farm, rules_for(policy, self.farm)).response_time
        return 1 - law.cdf(limit) - late
