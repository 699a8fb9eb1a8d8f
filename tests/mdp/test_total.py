"""The total cost of a task that ends: `discounted` with a discount of 1."""

from fractions import Fraction

import numpy as np
import pytest
from exact_arithmetic import policies, solve
from scipy import sparse

import mdpfarm as mf
from mdpfarm import mdp


def jumps(*pairs):
    """Each pair is its state, its cost and its next state."""
    states, costs, to = zip(*pairs, strict=True)
    return mdp.FiniteMDP(states=states, costs=costs, transitions=np.eye(max(states) + 1)[list(to)])


def draw(seed):
    """Many costs are 0 and some are negative. The last state ends the task."""
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 6))
    states = np.append(np.repeat(np.arange(size - 1), random.integers(1, 3, size - 1)), size - 1)
    rows = np.zeros((len(states), size))
    for row in rows[:-1]:
        chances = [[1], [0.25, 0.75], [2.0**-20, 1 - 2.0**-20]][random.integers(3)]
        row[random.choice(size, len(chances), replace=False)] = chances
    costs = random.choice([0, 0, 1, 1, -1], len(states)) * 10 ** random.uniform(-2, 3, len(states))
    rows[-1, -1], costs[-1] = 1, 0
    return mdp.FiniteMDP(states=states, costs=costs, transitions=rows)


def nearly_total(model, policy):
    """Exact values at a discount so near 1 that they are the totals, or else over 1e100."""
    exact = np.frompyfunc(Fraction, 1, 1)
    rows = exact(model.transitions.toarray()[list(policy)]) * (1 - Fraction(1, 10**200))
    return solve(np.eye(model.size, dtype=int) - rows, exact(model.costs[list(policy)]))


def test_totals_are_within_their_bounds_or_the_named_state_has_none():
    answered = 0
    for seed in range(200):
        model = draw(seed)
        best = np.min([nearly_total(model, policy) for policy in policies(model)], axis=0)
        if abs(best).max() > 1e100:
            with pytest.raises(mf.InputError, match="from state") as caught:
                mdp.discounted(model, discount=1)
            assert abs(best[int(str(caught.value).split("from state ")[1].split()[0])]) > 1e100
            continue
        found, answered = mdp.discounted(model, discount=1), answered + 1
        for truth in best, nearly_total(model, found.policy):
            for value, error, exact in zip(found.values, found.errors, truth, strict=True):
                assert abs(Fraction(value) - exact) <= Fraction(error) + Fraction(1, 10**150), seed
    assert 80 < answered < 180


@pytest.mark.parametrize(("leaving", "total"), [(5, 0), (-5, -5)])
def test_a_free_circle_is_left_only_for_a_gain(leaving, total):
    model = jumps((0, 0, 0), (0, 0, 1), (1, 0, 0), (1, leaving, 2), (2, 0, 2))
    found = mdp.discounted(model, discount=1)
    assert found.values.tolist() == [total, total, 0]
    assert nearly_total(model, found.policy).astype(float) == pytest.approx(found.values)


def test_costs_that_cancel_round_a_circle_have_no_total():
    with pytest.raises(mf.ConvergenceError, match="state 0 may have no limit"):
        mdp.discounted(jumps((0, 1, 1), (1, -1, 0), (1, 5, 2), (2, 0, 2)), discount=1)


def test_a_model_with_no_costs_is_free():
    assert not mdp.discounted(jumps((0, 0, 1), (1, 0, 0)), discount=1).values.any()


def test_the_gamblers_ruin():
    size = 5001
    steps = np.append(0, np.full(size - 2, 0.5))
    walk = sparse.diags_array([steps[::-1], 1 - 2 * np.append(steps, 0), steps], offsets=[-1, 0, 1])
    wealth = np.arange(size)
    for rewards, truth in [
        (2 * np.append(steps, 0), wealth * wealth[::-1]),  # the length of the game
        (0.5 * (wealth == size - 2), wealth / (size - 1) * (wealth < size - 1)),  # the wins
    ]:
        model = mdp.FiniteMDP.from_arrays(transitions=[walk], rewards=rewards)
        found = mdp.discounted(model, discount=1)
        assert (abs(found.values - truth) <= found.errors + 1e-16 * truth).all()
        assert (found.errors <= 1.001e-8 * truth + 1e-17).all()


def test_a_model_too_tangled_to_factorise_matches_its_discounted_twin():
    size, random = 8000, np.random.default_rng(0)
    places = np.repeat(np.arange(2 * size), 4), random.integers(size, size=8 * size)
    rows = sparse.csr_array((np.full(8 * size, 0.25), places), (2 * size, size))
    states, costs = np.repeat(np.arange(size), 2), random.normal(1, 1, 2 * size)
    twin = mdp.discounted(mdp.FiniteMDP(states=states, costs=costs, transitions=rows), discount=0.9)
    ending = sparse.block_array([[0.9 * rows, np.full((2 * size, 1), 0.1)], [None, np.eye(1)]])
    model = mdp.FiniteMDP(states=[*states, size], costs=[*costs, 0], transitions=ending)
    assert mdp.discounted(model, discount=1).values[:-1] == pytest.approx(twin.values, abs=1e-6)


def test_options_at_discount_one():
    model = jumps((0, 1 / 3, 1), (1, 0.1, 2), (2, 0, 2))
    with pytest.warns(UserWarning, match="no effect"):
        mdp.discounted(model, discount=1, method="value-iteration")
    for options, message in ({"tolerance": 1e-18}, "rounding"), ({"max_iterations": 1}, "Raise"):
        with pytest.raises(mf.ConvergenceError, match=message):
            mdp.discounted(model, discount=1, **options)
