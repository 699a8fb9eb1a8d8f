"""The steps of the toolbox's proofs, fed with arbitrary values and checked in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from exact_arithmetic import hard_mdp

from mdpfarm._mdp._bounds import cost_bounds, least_average, residual_ranges
from mdpfarm._mdp._discounted_bounds import proven_errors, refresh, residuals
from mdpfarm.mdp import FiniteMDP

fractions = np.vectorize(Fraction, otypes=[object])


def draws(count):
    """Models with values of both signs, often far larger than the costs."""
    for seed in range(count):
        model, rng = hard_mdp(seed), np.random.default_rng(seed)
        yield model, rng.normal(size=model.size) * 10 ** rng.uniform(0, 14), rng


def exact_residuals(model, discount, costs, values):
    rows, values = fractions(model.transitions.toarray()), fractions(values)
    ahead = rows @ values / rows.sum(1)
    return fractions(costs) + Fraction(discount) * ahead - values[model.states]


def test_average_residuals_lie_in_their_ranges():
    for model, values, _ in draws(60):
        below, above = residual_ranges(model.transitions, model.states, model.costs, values)
        rows, exact = fractions(model.transitions.toarray()), fractions(values)
        truth = fractions(model.costs) + rows @ exact - rows.sum(1) * exact[model.states]
        assert (fractions(below) <= truth).all()
        assert (truth <= fractions(above)).all()


def test_shrinking_the_values_allows_for_rounding():
    rng = np.random.default_rng(0)
    for _ in range(50):
        costs, found = np.array([rng.uniform(2, 3), 0]), np.array([rng.random(), 9])
        most = Fraction(found[0]) + Fraction(1e-8 / 3) * (Fraction(costs[0]) - Fraction(found[0]))
        assert found[0] < least_average(costs, found, 1e-8) <= most


def test_the_bounds_enclose_a_cycle_whose_residuals_round():
    """Two states that swap cost the mean of their costs."""
    rng = np.random.default_rng(0)
    for _ in range(50):
        costs = rng.normal(size=2) + np.array([1e6, -1e6])
        model = FiniteMDP(states=[0, 1], costs=costs, transitions=[[0, 1], [1, 0]])
        values = np.array([(costs[0] - costs[1]) / 2, 0])
        low, high = cost_bounds(model, np.arange(2), values, 0.0)
        assert low <= fractions(costs).sum() / 2 <= high < low + 1e-7


def test_the_bounds_cover_every_class_and_the_actions_not_taken():
    model = FiniteMDP(states=[0, 0, 1], costs=[2, 1, 5], transitions=[[1, 0], [1, 0], [0, 1]])
    classes = [np.array([0]), np.array([1])]
    assert cost_bounds(model, np.array([0, 2]), np.zeros(2), 1e-8, classes) == (1, 5)


def test_the_bounds_count_a_cheaper_cycle_that_the_policy_avoids():
    model = FiniteMDP(states=[0, 0, 1], costs=[2, 1, 1], transitions=[[1, 0], [0, 1], [1, 0]])
    assert cost_bounds(model, np.array([0, 2]), np.zeros(2), 1e-8, [np.array([0])]) == (1, 2)


@pytest.mark.parametrize("discount", [0.3, 1 - 1e-9])
def test_discounted_residuals_are_within_their_rounding(discount):
    for model, values, rng in draws(60):
        rows = model.transitions.toarray() * (1 + 9e-11 * rng.random((len(model.costs), 1)))
        uneven = FiniteMDP(states=model.states, costs=model.costs, transitions=rows)
        found = residuals(uneven, discount, uneven.costs, values)
        truth = exact_residuals(uneven, discount, uneven.costs, values)
        assert (abs(fractions(found.values) - truth) <= fractions(found.rounding)).all()


def test_a_skipped_pair_keeps_a_lower_bound_and_is_worse_than_the_policy():
    rng, skipped = np.random.default_rng(0), 0
    for _ in range(60):
        states, costs = np.repeat(np.arange(3), 4), rng.uniform(0, 6, 12)
        model = FiniteMDP(states=states, costs=costs, transitions=np.eye(3)[rng.choice(3, 12)])
        (old, new), policy = rng.normal(size=(2, 3)), np.arange(0, 12, 4)
        found = residuals(model, 0.9, costs, old)
        refresh(model, 0.9, costs, found, policy, old, new)
        truth = exact_residuals(model, 0.9, costs, new).astype(float)
        stale = abs(found.values - truth) > 1e-12
        assert (found.values <= truth + 1e-12).all()
        assert (found.values > np.maximum(truth[policy], 0)[states])[stale].all()
        skipped += stale.sum()
    assert skipped > 20


@pytest.mark.parametrize("discount", [0.5, 0.99])
def test_proven_errors_cover_every_pairs_need_and_are_allowed(discount):
    rng, proven = np.random.default_rng(0), 0
    for _ in range(200):
        rows, nothing = rng.dirichlet(np.ones(3), 6), np.zeros(6)
        model = FiniteMDP(states=np.repeat(np.arange(3), 2), costs=nothing, transitions=rows)
        allowed = 10 ** rng.uniform(-1, 1, 3)
        margins = -exact_residuals(model, discount, nothing, allowed).astype(float)
        needs = margins * rng.uniform(0.5, 1.1, 6) * np.where(margins > 0, 1, 1.5)
        if (errors := proven_errors(model, discount, needs, allowed, None)) is not None:
            proven += 1
            assert (-exact_residuals(model, discount, nothing, errors) >= fractions(needs)).all()
            assert (errors <= allowed * (1 + 1e-14)).all()
    assert proven > 20


def test_proven_errors_allow_for_the_rounding_of_a_thin_margin():
    """State 0 leads to a higher error and a lower one, which cancel in all but 1e-6."""
    rng, nothing = np.random.default_rng(0), np.zeros(3)
    for _ in range(30):
        up, low = rng.uniform(0.3, 0.6), rng.uniform(0.1, 0.5)
        rows = [[0, up, 1 - up], [0, 1, 0], [0, 0, 1]]
        model = FiniteMDP(states=range(3), costs=nothing, transitions=rows)
        allowed = np.array([1, ((1 - 1e-6) / (1 - 1e-9) - (1 - up) * low) / up, low])
        needs = np.array([5e-7, 0, 0])
        errors = proven_errors(model, 1 - 1e-9, needs, allowed, None)
        margin = -exact_residuals(model, 1 - 1e-9, nothing, errors)[0]
        assert margin >= Fraction(needs[0])
