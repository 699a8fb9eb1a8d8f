"""Discounted and finite-horizon values, against exact fractions, QuantEcon and a textbook."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from mdpfarm import ConvergenceError, InputError, SizeLimitError, mdp

METHODS = ["auto", "value-iteration", "policy-iteration", "modified-policy-iteration"]
build = mdp.FiniteMDP.from_arrays
FOREST = build(
    transitions=[[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3],
    rewards=[[0, 0], [0, 1], [4, 2]],
)


def draw(seed):
    """Probabilities down to 1e-15, costs over 15 orders, ties, and pairs in any order."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 7)
    states = rng.permutation(np.append(np.arange(size), rng.integers(size, size=2 * size)))
    states = np.sort(states) if seed % 3 else states
    shape = len(states), size
    rows = 10 ** rng.uniform(rng.choice([-15, -1]), 0, shape) * (rng.random(shape) < 0.4)
    rows[np.arange(len(states)), rng.integers(size, size=len(states))] = 1
    rows *= (1 + rng.choice([0, 9e-11]) * rng.random((len(rows), 1))) / rows.sum(1, keepdims=True)
    costs = 10 ** rng.uniform(-3, 12, len(states)) if seed % 5 else np.ones(len(states))
    costs *= rng.choice([[1, 1, 1], [1, 1, 0], [-1, -1, 0], [1, -1, 0]][seed % 4], len(states))
    discount = rng.choice([0, 1e-9, 0.5, 0.9, 0.99, 0.999, 1 - 1e-6, 1 - 1e-12, 1 - 2.0**-53])
    return mdp.FiniteMDP(states=states, costs=costs, transitions=rows), float(discount)


fractions = np.vectorize(Fraction, otypes=[object])


class Exact:
    def __init__(self, model, discount):
        rows = fractions(model.transitions.toarray())
        self.rows = Fraction(discount) * rows / rows.sum(1, keepdims=True)
        self.costs = fractions(model.costs)
        self.pairs = [np.flatnonzero(model.states == state) for state in range(model.size)]

    def step(self, values):
        totals = self.costs + self.rows @ values
        policy = [min(pairs, key=totals.__getitem__) for pairs in self.pairs]
        return totals[policy], policy

    def evaluate(self, policy):
        system = np.eye(len(policy), dtype=object) - self.rows[policy]
        system = np.column_stack([system, self.costs[policy]])
        for row in range(len(policy)):
            pivot = system[row] / system[row, row]
            system -= np.outer(system[:, row], pivot)
            system[row] = pivot
        return system[:, -1]

    def optimum(self, policy):
        while True:
            values = self.evaluate(policy)
            stepped, policy = self.step(values)
            if (stepped == values).all():
                return values


@pytest.mark.slow
@pytest.mark.parametrize(("method", "least"), list(zip(METHODS, [0.9, 0.7, 0.9, 0.7], strict=True)))
def test_values_are_right_in_every_state_or_refused(method, least):
    answered, draws = 0, 120
    for seed in range(draws):
        model, discount = draw(seed)
        try:
            found = mdp.discounted(model, discount=discount, method=method, max_iterations=50_000)
        except ConvergenceError:
            assert discount > 0.999, seed
            continue
        answered += 1
        exact = Exact(model, discount)
        for truth in (exact.optimum(found.policy), exact.evaluate(found.policy)):
            assert (abs(fractions(found.values) - truth) <= fractions(found.errors)).all(), seed
        exact.costs = abs(exact.costs)
        sizes = np.maximum(exact.evaluate(found.policy).astype(float), 1e-9)
        assert (found.errors <= 1.001e-8 * sizes).all(), seed
    assert answered >= least * draws


def test_finite_horizon_values_are_within_their_bound():
    for seed in range(100):
        model, discount = draw(seed)
        discount, terminal = (1.0 if seed % 2 else discount), np.arange(model.size) / 3
        found = mdp.finite_horizon(model, steps=5, discount=discount, terminal=terminal)
        exact, truth = Exact(model, discount), fractions(terminal)
        for step in reversed(range(5)):
            pairs = found.policy[step]
            own, truth = exact.costs[pairs] + exact.rows[pairs] @ truth, exact.step(truth)[0]
            assert abs(fractions(found.values[step]) - truth).max() <= found.error_bound
            assert (own - truth).max() <= 2 * found.error_bound
            if model.costs.min() >= 0:
                assert found.values[step] == pytest.approx(truth.astype(float), rel=1e-13, abs=0)
        assert found.error_bound <= 1e-12 * abs(found.values).max() + 1e-280


@pytest.mark.parametrize("method", METHODS)
def test_the_forest(method):
    found = mdp.discounted(FOREST, discount=0.96, method=method)
    assert found.values == pytest.approx([74.6496, 78.1056, 82.1056], rel=1e-8)
    assert (list(found.actions), list(found.policy)) == ([0, 0, 0], [0, 2, 4])
    assert list(mdp.discounted(FOREST, discount=0, method=method).values) == [0, 1, 4]


def test_the_forest_over_three_steps():
    found = mdp.finite_horizon(FOREST, steps=3, discount=0.9)
    right = [[2.6973, 5.9373, 9.9373], [0.81, 3.24, 7.24], [0, 1, 4], [0, 0, 0]]
    assert found.values == pytest.approx(np.array(right))
    assert found.actions.tolist() == [[0, 0, 0], [0, 0, 0], [0, 1, 0]]
    assert mdp.finite_horizon(FOREST, steps=0, terminal=[1, 2, 3]).values.tolist() == [[1, 2, 3]]


def queue(size, order=None):
    """An M/M/1 queue with two service rates, and a cost of 1e12 when it is full."""
    jobs = np.arange(size)
    order = jobs if order is None else order
    to = order[np.concatenate([np.minimum(jobs + 1, size - 1), np.maximum(jobs - 1, 0), jobs])]
    chances = [np.repeat([0.5, rate, 1.2 - rate], size) / 1.7 for rate in (1, 1.2)]
    matrices = [sparse.coo_array((each, (np.tile(order, 3), to))) for each in chances]
    return build(transitions=matrices, costs=1e12 * (jobs == order[-1]))


def test_a_huge_penalty_leaves_the_other_states_accurate():
    model = queue(41)
    truth = Exact(model, 0.99).optimum(np.arange(41) * 2 + 1).astype(float)
    assert truth[0] < 1e-14 * truth[-1]
    for method in METHODS:
        found = mdp.discounted(model, discount=0.99, method=method)
        assert found.values == pytest.approx(truth, rel=1e-8, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_the_states_does_not_matter(method):
    order = np.random.default_rng(0).permutation(1000)
    banded = mdp.discounted(queue(1000), discount=0.999)
    scattered = mdp.discounted(queue(1000, order), discount=0.999, method=method)
    assert scattered.values[order] == pytest.approx(banded.values, rel=2e-8, abs=2e-17)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_model_too_tangled_to_eliminate(method):
    rng, size = np.random.default_rng(0), 10_000
    where = [(np.repeat(np.arange(size), 4), rng.integers(size, size=4 * size)) for _ in range(2)]
    matrices = [sparse.coo_array((np.full(4 * size, 0.25), at), (size, size)) for at in where]
    model = build(transitions=matrices, rewards=rng.normal(size=(size, 2)))
    found = mdp.discounted(model, discount=0.9, method=method)
    long_run = mdp.finite_horizon(model, steps=350, discount=0.9)
    assert abs(found.values - long_run.values[0]).max() <= found.error_bound + long_run.error_bound
    assert np.array_equal(found.actions, long_run.actions[0])


@pytest.mark.parametrize("drift", [0.3, 0.97])
@pytest.mark.parametrize("penalty", [0, 1e12])
def test_a_slow_grid_gets_the_same_values_by_every_method(drift, penalty):
    places, rng = np.indices((40, 70)).reshape(2, -1), np.random.default_rng(3)
    moves = [[[0], [1]], [[1], [0]], [[0], [-1]], [[-1], [0]]]
    to = np.concatenate([np.ravel_multi_index(places + m, (40, 70), mode="clip") for m in moves])
    chances = np.where(np.eye(4), drift, (1 - drift) / 3).repeat(2800, axis=1)
    matrices = [sparse.coo_array((each, (np.tile(np.arange(2800), 4), to))) for each in chances]
    costs = rng.random((2800, 4))
    costs[0] += penalty
    model = build(transitions=matrices, costs=costs)
    first, *others = (mdp.discounted(model, discount=0.99, method=method) for method in METHODS)
    for other in others:
        assert (abs(first.values - other.values) <= first.errors + other.errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_quantecon_agrees(method):
    markov = pytest.importorskip("quantecon.markov")
    rng = np.random.default_rng(2)
    moves, rewards = rng.dirichlet(np.full(30, 0.1), (30, 4)), rng.normal(size=(30, 4))
    rewards[:, 1:][rng.random((30, 3)) < 0.3] = -np.inf
    peer = markov.DiscreteDP(rewards, moves, 0.95)
    model = build(transitions=np.swapaxes(moves, 0, 1), rewards=rewards)
    found, theirs = mdp.discounted(model, discount=0.95, method=method), peer.solve("pi")
    assert found.values == pytest.approx(theirs.v, rel=1e-8)
    assert np.array_equal(found.actions, theirs.sigma)
    values, actions = markov.backward_induction(peer, 6, rewards[:, 0])
    finite = mdp.finite_horizon(model, steps=6, discount=0.95, terminal=rewards[:, 0])
    assert finite.values == pytest.approx(values, rel=1e-12)
    assert np.array_equal(finite.actions, actions)


HUGE = build(transitions=[[[1]]], costs=[1e308])


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (FOREST, {"discount": 1}, InputError, "finite_horizon"),
        (FOREST, {"discount": 1.5}, InputError, "above 1"),
        (FOREST, {"discount": -0.1}, InputError, "discount"),
        (FOREST, {"method": "newton"}, InputError, "value-iteration"),
        (FOREST, {"tolerance": 1e-18}, ConvergenceError, "rounding"),
        (FOREST, {"method": "value_iteration", "max_iterations": 1}, ConvergenceError, "Raise"),
        (HUGE, {}, ConvergenceError, "range"),
        ([[1]], {}, InputError, "from_arrays"),
        (HUGE, {"steps": 3}, ConvergenceError, "range"),
        (FOREST, {"steps": 3, "discount": 2}, InputError, "above 1"),
        (FOREST, {"steps": 3, "terminal": [1, 2]}, InputError, "3 states"),
        (FOREST, {"steps": 10**9}, SizeLimitError, "fewer steps"),
    ],
)
def test_refusals(model, options, error, message):
    solver = mdp.finite_horizon if "steps" in options else mdp.discounted
    with pytest.raises(error, match=message):
        solver(model, **{"discount": 0.9} | options)
