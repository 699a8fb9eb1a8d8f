"""The least expected total cost, with no discount: a stochastic shortest path problem.

A task ends in a *free set*: states among which a policy can move for ever at no cost. Each free set
is merged into one state, which gains an action that stops (de Alfaro, 1999). Policy iteration then
runs over the *proper* policies, which are sure to stop (Bertsekas and Tsitsiklis, 1991).

The proof is that of `_discounted_bounds`, with b = 1. Its inequalities are strict, which also shows
that every policy that may never stop costs infinitely much.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import lgmres

from mdpfarm._mdp._bounds import by_row, lasting_pairs
from mdpfarm._mdp._chains import closed_classes, factor, outflow
from mdpfarm._mdp._discounted_bounds import EPSILON, greedy, residuals
from mdpfarm._mdp._discounted_chains import Chains
from mdpfarm._mdp._precise import precise_gain_and_bias
from mdpfarm._mdp._problem import FiniteMDP, Matrix, least_by_state, owners, state_name
from mdpfarm._support import ConvergenceError, Floats, InputError, Ints, report

_MOST_REFINEMENTS = 5
_REMEDY = "Use a discount under 1, finite_horizon, or policy_iteration for the average."


def least_total(
    mdp: FiniteMDP, tolerance: float, floor: float, limit: int
) -> tuple[Floats, Ints, Floats, int]:
    """The costs, the policy, the errors and the iterations. Values under `floor` count as it."""
    task = _Task(mdp, limit)
    merged, policy = task.merged, task.first_policy()
    costs, rounding, values = merged.costs, np.zeros(len(merged.costs)), np.zeros(merged.size)
    adding = np.zeros(merged.size)
    # Each round solves for the error of the last, by taking its residuals as the costs.
    for _ in range(_MOST_REFINEMENTS):
        policy, step = task.optimum(costs, rounding, policy)
        found, values = residuals(merged, 1.0, costs, step), values + step
        costs, rounding = found.values, rounding + found.rounding
        adding += EPSILON * abs(values)
        needs = -costs
        needs[policy] = abs(costs[policy])
        sizes = abs(merged.costs[policy]) + task.chain(policy) @ abs(values)
        allowed = tolerance * np.maximum(sizes, floor)
        if (needs[policy] > allowed).any():
            continue
        errors = task.proven_errors(needs + rounding, policy) + adding
        if (errors <= allowed).all():
            return values[task.part], task.unmerged(policy), errors[task.part], task.iterations
    raise ConvergenceError(
        f"because of rounding, the totals can't be proven to {tolerance:g}. Use a larger "
        "tolerance, or a discount under 1."
    )


class _Task:
    """State s of `mdp` is state `part[s]` of `merged`, whose last state and pair mean "stopped"."""

    def __init__(self, mdp: FiniteMDP, limit: int) -> None:
        self.mdp, self.limit, self.iterations = mdp, limit, 0
        self.free = lasting_pairs(mdp, mdp.costs == 0)
        self.kept = np.flatnonzero(~self.free)
        stop, self.part = connected_components(_graph(mdp, self.free), connection="strong")
        stopping = np.append(np.unique(self.part[mdp.states[self.free]]), stop)
        rows, more = mdp.transitions[self.kept], len(stopping)
        # Moves into one free set stay separate entries, since adding them would round.
        entries = (
            np.append(rows.data, np.ones(more)),
            np.append(self.part[rows.indices], np.full(more, stop)),
            np.append(rows.indptr, rows.nnz + 1 + np.arange(more)),
        )
        self.merged = FiniteMDP(
            states=np.append(self.part[mdp.states[self.kept]], stopping),
            costs=np.append(mdp.costs[self.kept], np.zeros(more)),
            transitions=sparse.csr_array(entries, (len(self.kept) + more, stop + 1)),
        )
        self.factorise = Chains(self.merged, 1.0).elimination_cost < np.inf
        self.payoff = "cost" if mdp.sign > 0 else "reward"

    def first_policy(self) -> Ints:
        """A proper policy. One exists if every state has some way to stop."""
        merged = self.merged
        policy, steps = _toward(merged, np.ones(len(merged.costs), bool), [merged.size - 1])
        if np.isinf(steps).any():
            raise InputError(
                f"at discount 1, the total {self.payoff} from state {self._name(steps.argmax())} "
                f"isn't a finite sum: under every policy, {self.payoff}s go on for ever. Let the "
                f"task end in a state that stays put with {self.payoff} 0. {_REMEDY}"
            )
        return policy

    def chain(self, policy: Ints) -> Matrix:
        chain: Matrix = self.merged.transitions[policy]
        chain.sum_duplicates()
        return chain

    def optimum(self, costs: Floats, rounding: Floats, policy: Ints) -> tuple[Ints, Floats]:
        """Policy iteration from a proper policy, for `costs` that are known to `rounding`."""
        seen, states = set(), self.merged.states
        while True:
            if self.iterations == self.limit:
                raise ConvergenceError(
                    f"after {self.limit:,} iterations, the totals aren't proven. Raise "
                    "max_iterations."
                )
            self.iterations += 1
            report(f"Total values of {self.mdp.size:,} states: iteration {self.iterations:,}")
            seen.add(hash(policy.tobytes()))
            values = self._evaluate(policy, costs[policy])
            found = residuals(self.merged, 1.0, costs, values)
            noise = rounding + found.rounding + 16 * EPSILON * (abs(values)[states] + found.ahead)
            better = greedy(states, found.values, noise, policy)
            if hash(better.tobytes()) in seen:
                return policy, values
            policy = better

    def _evaluate(self, policy: Ints, costs: Floats) -> Floats:
        chain = self.chain(policy)
        for states in closed_classes(chain)[:-1]:
            raise self._endless(chain[states][:, states], policy[states])
        values, scale = np.zeros(len(policy)), abs(costs[:-1]).max() or 1.0
        system = sparse.diags_array(1 / chain.sum(axis=1)[:-1]) @ outflow(chain)[:-1, :-1]
        if self.factorise:
            # Pivots on the diagonal keep a large cost out of the states that can't reach it.
            factors = factor(system, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            values[:-1] = factors.solve(costs[:-1])
        else:
            values[:-1] = scale * lgmres(system, costs[:-1] / scale, rtol=1e-13, maxiter=100)[0]
        if not np.isfinite(values).all():
            raise ConvergenceError(
                f"the totals pass the range of floating point. Scale the {self.payoff}s down."
            )
        return values

    def _endless(self, chain: Matrix, pairs: Ints) -> Exception:
        """The error for a recurrent class that looked no worse than stopping."""
        state, costs = self._name(self.merged.states[pairs[0]]), self.merged.costs[pairs]
        average = precise_gain_and_bias(chain, costs, [np.arange(len(pairs))])[0][0]
        if average < -len(pairs) * EPSILON * abs(costs).max() or (costs <= 0).all():
            return InputError(
                f"at discount 1, the total {self.payoff} from state {state} isn't finite: a "
                f"policy can return there for ever, and gain each time. {_REMEDY}"
            )
        return ConvergenceError(
            f"at discount 1, the total {self.payoff} from state {state} may have no limit: a "
            f"policy can return there for ever, with {self.payoff}s that cancel or are lost in "
            f"rounding. {_REMEDY}"
        )

    def proven_errors(self, needs: Floats, policy: Ints) -> Floats:
        """A w whose m exceeds `needs`: the most that a policy adds up of them, with some room."""
        zeros, padded = np.zeros(len(needs)), np.where(needs > 0, 2 * needs, needs / 2)
        for room in 2.0**-44, 2.0**-38, 2.0**-32, 2.0**-26:
            policy, totals = self.optimum(-padded, zeros, policy)
            errors = abs(totals)
            found = residuals(self.merged, 1.0, zeros, errors)
            if (-found.values - found.rounding > needs + EPSILON * abs(needs))[:-1].all():
                return errors
            size = errors[self.merged.states] + found.ahead if self.factorise else errors.max()
            padded = padded + room * size
        return np.full(len(policy), np.inf)

    def unmerged(self, policy: Ints) -> Ints:
        """The same policy in `mdp`. In a free set, it heads for the state that has the way out."""
        pairs = self.kept[policy[policy < len(self.kept)]]
        full = _toward(self.mdp, self.free, self.mdp.states[pairs])[0]
        full[self.mdp.states[pairs]] = pairs
        return full

    def _name(self, part: int | np.integer) -> str:
        return state_name(self.mdp, int(np.argmax(self.part == part)))


def _graph(mdp: FiniteMDP, usable: Ints) -> Matrix:
    """The moves between states that the pairs in a mask can make."""
    return sparse.csr_array(owners(mdp)[:, usable] @ mdp.transitions[usable])


def _toward(mdp: FiniteMDP, usable: Ints, goals: Ints | list[int]) -> tuple[Ints, Floats]:
    """For each state, a `usable` pair that can move nearer a goal, and the fewest steps to one."""
    graph, rows = _graph(mdp, usable).T.tocsr(), mdp.transitions
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    steps = dijkstra(graph, indices=goals, unweighted=True, min_only=True)
    ahead = np.minimum(steps, mdp.size)[rows.indices]
    nearer = np.minimum.reduceat(ahead, rows.indptr[:-1]) < steps[mdp.states]
    scores = np.where(nearer, by_row(rows, rows.data * ahead), 2 * mdp.size)
    return least_by_state(mdp, np.where(usable, scores, np.inf))[1], steps
