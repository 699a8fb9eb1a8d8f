"""The least expected discounted cost, by value, policy or modified policy iteration."""

import warnings
from dataclasses import dataclass

import numpy as np

from mdpfarm._mdp._discounted_bounds import (
    EPSILON,
    Residuals,
    greedy,
    proven_errors,
    refresh,
    residuals,
)
from mdpfarm._mdp._discounted_chains import Chains
from mdpfarm._mdp._problem import FiniteMDP
from mdpfarm._mdp._total import least_total
from mdpfarm._support import (
    Columns,
    ConvergenceError,
    Floats,
    InputError,
    Ints,
    Tabular,
    real,
    report,
    shown,
    whole,
)

_METHODS = ("auto", "value-iteration", "policy-iteration", "modified-policy-iteration")
_MOST_RESTARTS = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscountedSolution(Tabular):
    """In state s, use pair `policy[s]`, whose action number is `actions[s]`.

    `values` are rewards if the model was given rewards, and otherwise costs. Both the optimal value
    of state s and the policy's own lie within `errors[s]` of `values[s]`.
    """

    values: Floats
    policy: Ints
    actions: Ints
    errors: Floats
    iterations: int

    _headline = "values error_bound iterations"

    @property
    def error_bound(self) -> float:
        """The largest of `errors`: no value is further than this from the optimum."""
        return float(self.errors.max())

    def _frame(self) -> Columns:
        return {
            "state": range(len(self.values)),
            "action": self.actions,
            "pair": self.policy,
            "value": self.values,
            "error": self.errors,
        }


def discounted(
    mdp: FiniteMDP,
    *,
    discount: float,
    method: str = "auto",
    tolerance: float = 1e-8,
    max_iterations: int = 1_000_000,
) -> DiscountedSolution:
    """Find the policy with the best expected sum of costs or rewards, when later steps count less.

    - `mdp`: the model.
    - `discount`: from 0 to 1. Step t counts `discount ** t` times. Use 1 for a task that ends: if
      its total isn't finite, the error names a state that shows it.
    - `method`: "value-iteration", "policy-iteration", "modified-policy-iteration", or "auto", which
      picks between the last two. A discount of 1 always uses policy iteration.
    - `tolerance`: each state's value is proven to this share of its own size, or `ConvergenceError`
      is raised.
    - `max_iterations`: the most sweeps over the states.

    >>> from mdpfarm import mdp
    >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
    >>> model = mdp.FiniteMDP.from_arrays(transitions=[stay, swap], rewards=[[0, 1], [2, 0]])
    >>> best = mdp.discounted(model, discount=0.5)
    >>> best.values.round(3).tolist(), best.actions.tolist()
    ([3.0, 4.0], [1, 0])
    """
    discount = real("discount", discount, zero=True)
    if discount > 1:
        raise InputError(f"discount {shown(discount)} is above 1. Use one from 0 to 1.")
    name = method.replace("_", "-") if isinstance(method, str) else ""
    if name not in _METHODS:
        raise InputError(f"method {shown(method)} is unknown. Use one of {', '.join(_METHODS)}.")
    limit = whole("max iterations", max_iterations, least=1)
    mdp, tolerance = require_mdp(mdp), real("tolerance", tolerance)
    if discount == 1 and name not in ("auto", "policy-iteration"):
        message = f"method {name} has no effect at discount 1, which uses policy iteration."
        warnings.warn(f"{message} Leave it out.", stacklevel=2)
    with np.errstate(all="ignore"):
        if discount < 1:
            return _Search(mdp, discount, name, tolerance, limit).run()
        return _solution(mdp, *least_total(mdp, tolerance, _floor(mdp), limit))


def _floor(mdp: FiniteMDP) -> float:
    """A value under this counts as zero. No cost, however large, raises it past 1e-9."""
    return max(1e-9 * float(np.min(abs(mdp.costs), where=mdp.costs != 0, initial=1.0)), 1e-250)


def _solution(
    mdp: FiniteMDP, costs: Floats, policy: Ints, errors: Floats, iterations: int
) -> DiscountedSolution:
    return DiscountedSolution(
        values=mdp.sign * costs + 0.0,
        policy=policy,
        actions=mdp.actions[policy],
        errors=errors,
        iterations=iterations,
    )


def require_mdp(mdp: object) -> FiniteMDP:
    """`mdp`, if it is one."""
    if not isinstance(mdp, FiniteMDP):
        raise InputError(
            f"the model is a {type(mdp).__name__}, not a FiniteMDP. Build one with "
            "FiniteMDP.from_arrays."
        )
    return mdp


def require_finite(values: Floats) -> None:
    """Raise if `values` overflowed."""
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "the values pass the range of floating point. Scale the costs or rewards down, and "
            "forbid an action with an infinite cost, not a huge one."
        )


class _Search:
    """Improves `base + values` until it is proven.

    When `values` has no digits left to improve, it moves into `base`, and its residuals become the
    costs. That MDP has the same optimal policies, and its values are the error that remains.
    """

    def __init__(
        self, mdp: FiniteMDP, discount: float, method: str, tolerance: float, limit: int
    ) -> None:
        self.mdp, self.discount, self.method = mdp, discount, method
        self.tolerance, self.limit, self.chains = tolerance, limit, Chains(mdp, discount)
        self.base, self.values = np.zeros(mdp.size), np.zeros(mdp.size)
        self.costs, self.cost_rounding = mdp.costs, np.zeros(len(mdp.costs))
        self.base_size, self.base_ahead = np.zeros(mdp.size), np.zeros(len(mdp.costs))
        self.restarts = self.iterations = self.next_long_proof = 0
        self.krylov_budget = 60
        self.solved: set[int] = set()
        self.floor = _floor(mdp)

    def run(self) -> DiscountedSolution:
        policy = np.full(self.mdp.size, -1)
        found = self._residuals()
        while True:
            last, policy = policy, greedy(self.mdp.states, found.values, found.rounding, policy)
            own, stalled = found.values[policy], False
            require_finite(own)
            if self.solved or self._within_reach(own):
                allowed = self._allowed(found, policy)
                stalled = self._stalled(found, policy, allowed)
                errors = self._errors(found, policy, allowed, stalled)
                if errors is not None:
                    values = self.base + self.values
                    return _solution(self.mdp, values, policy, errors, self.chains.sweeps)
            self._require_progress(stalled)
            before = self.values.copy()
            if stalled:
                self._restart(self._residuals())
            else:
                self._improve(found, policy, own, np.count_nonzero(policy != last) / len(own))
            # Value iteration uses the residual of every pair.
            if stalled or not before.any() or self.method == "value-iteration":
                found = self._residuals()
            else:
                refresh(self.mdp, self.discount, self.costs, found, policy, before, self.values)

    def _residuals(self) -> Residuals:
        return residuals(self.mdp, self.discount, self.costs, self.values)

    def _within_reach(self, own: Floats) -> bool:
        """A quick test that spares the early rounds an attempt at a proof."""
        size = abs(self.values).max() + self.base_size.max() + self.floor
        return bool(abs(own).max() <= max(2 * self.tolerance * (1 - self.discount), 1e-11) * size)

    def _allowed(self, found: Residuals, policy: Ints) -> Floats:
        """The error allowed in each state. Where terms of both signs cancel, their size counts."""
        ahead = (self.base_ahead if self.restarts else found.ahead)[policy]
        sizes = np.maximum(abs(self.base + self.values), abs(self.mdp.costs[policy]) + ahead)
        return self.tolerance * np.maximum(sizes, self.floor)

    def _stalled(self, found: Residuals, policy: Ints, allowed: Floats) -> bool:
        if self.solved:
            return hash(policy.tobytes()) in self.solved
        noise = found.rounding[policy] + 4 * EPSILON * (abs(self.values) + found.ahead[policy])
        enough = (1 - self.discount) / 1024 * allowed
        return bool((abs(found.values[policy]) <= np.maximum(noise, enough)).all())

    def _errors(
        self, found: Residuals, policy: Ints, allowed: Floats, stalled: bool
    ) -> Floats | None:
        own = abs(found.values[policy])
        # A policy whose values are being solved exactly is worth finishing.
        if (self.solved and not stalled) or (own > allowed).any():
            return None
        needs = -found.values
        needs[policy] = own
        needs += found.rounding + self.cost_rounding
        near = (own <= (1 - self.discount) / 16 * allowed).all()
        search = stalled or (near and self.chains.sweeps >= self.next_long_proof)
        adding = _MOST_RESTARTS * EPSILON * (self.base_size + abs(self.values))
        evaluate = self._evaluate if search else None
        errors = proven_errors(self.mdp, self.discount, needs, allowed - adding, evaluate)
        if search:
            self.next_long_proof = self.chains.sweeps * 5 // 4
        return None if errors is None else errors + adding

    def _improve(self, found: Residuals, policy: Ints, own: Floats, changed: float) -> None:
        self.iterations += 1
        report(f"Discounted values of {self.mdp.size:,} states: iteration {self.iterations:,}")
        left = self.limit - self.chains.sweeps
        if self.method == "value-iteration":
            most = min(8 + self.chains.sweeps // 4, left)
            self.values += self.chains.sweep_all(found.values, most)
        elif self._eliminates():
            self.values = self.chains.eliminate(policy, self.costs[policy])
            self.solved.add(hash(policy.tobytes()))
        elif self.method == "policy-iteration":
            self.values += self._evaluate(policy, own)
        else:
            self.values += self._partial(policy, own, changed, left)

    def _partial(self, policy: Ints, costs: Floats, changed: float, left: int) -> Floats:
        """A rough evaluation. The fewer actions have `changed`, the more precision is worth."""
        most = min(40 if changed else 100 + self.chains.sweeps // 8, left)
        enough = (1 - self.discount) * self.tolerance * abs(self.values).min() / np.ptp(costs)
        shrink = min(max(changed / 2, 1e-6, enough / 2), 0.1)
        # Sweeps always converge, so they take over for good if the quicker method doesn't.
        if self.method == "auto" and self.chains.slow and self.krylov_budget > 0:
            values = self.chains.accelerate(policy, costs, min(most, 200), shrink)
            self.krylov_budget -= 10 if values is None else 1
            if values is not None:
                return values
        return self.chains.sweep(policy, costs, most, shrink)

    def _eliminates(self) -> bool:
        if self.method == "policy-iteration":
            return self.chains.elimination_cost < np.inf
        if self.method != "auto":
            return False
        # Sweeps get the first try, as the estimate takes as long as a few hundred of them.
        return self.chains.banded or (
            self.chains.sweeps > 500 and self.chains.elimination_cost < 0.5 / (1 - self.discount)
        )

    def _evaluate(self, policy: Ints, costs: Floats) -> Floats:
        if self.chains.banded or self._eliminates():
            return self.chains.eliminate(policy, costs)
        most = min(int(100 / (1 - self.discount)), self.limit - self.chains.sweeps)
        # Positive costs come from a proof, which needs the least of them to count too.
        shrink = min(1e-12, costs.min() / costs.max() / 16) if costs.min() > 0 else 1e-12
        return self.chains.sweep(policy, costs, most, shrink)

    def _restart(self, found: Residuals) -> None:
        self.base, self.base_size = self.base + self.values, self.base_size + abs(self.values)
        self.base_ahead = self.discount * (self.mdp.transitions @ abs(self.base))
        self.costs, self.cost_rounding = found.values, self.cost_rounding + found.rounding
        self.values, self.solved = np.zeros(self.mdp.size), set()
        self.restarts += 1

    def _require_progress(self, stalled: bool) -> None:
        goal = f"the values can't be proven to {self.tolerance:g} at discount {self.discount!r}"
        if self.chains.sweeps >= self.limit:
            raise ConvergenceError(
                f"after {self.chains.sweeps:,} sweeps, {goal}. Raise max_iterations, or use a "
                "larger tolerance or another method."
            )
        if stalled and self.restarts == _MOST_RESTARTS:
            raise ConvergenceError(
                f"because of rounding, {goal}. Use a larger tolerance, or a smaller discount."
            )
