"""The average-cost solvers on badly scaled MDPs, against rational arithmetic and closed forms."""

import decimal
import functools
from fractions import Fraction

import numpy as np
import pytest
from exact_arithmetic import (
    close,
    exact_gain,
    exact_optimum,
    exact_shares,
    hard_mdp,
    policies,
)
from scipy import sparse

import mdpfarm as mf
from mdpfarm import mdp
from mdpfarm._mdp import _linear_program, _policy_iteration, _precise, stationary_law

every_solver = pytest.mark.parametrize(
    "solver", [mdp.relative_value_iteration, mdp.policy_iteration, mdp.linear_program]
)
DRAWS = 120


@functools.cache
def drawn(seed):
    model = hard_mdp(seed)
    return model, exact_optimum(model)


def chain(rows, costs):
    return mdp.FiniteMDP(states=range(len(costs)), costs=costs, transitions=rows)


def holds(found, truth):
    low, high = map(Fraction, found.cost_bounds)
    return low <= min(truth) and max(truth) <= high


@pytest.mark.slow
@every_solver
def test_optima_are_right_and_nearly_all_are_found(solver):
    refused = 0
    for seed in range(DRAWS):
        model, truth = drawn(seed)
        if not close([truth[0]] * model.size, truth):
            with pytest.raises(mf.ConvergenceError, match="depends on the starting state"):
                solver(model)
            continue
        try:
            found = solver(model)
        except mf.ConvergenceError:
            refused += 1
            continue
        assert holds(found, truth), seed
        assert close([found.cost] * model.size, truth), seed
        assert close(exact_gain(model, found.policy), truth), seed
    assert refused <= 0.02 * DRAWS


@pytest.mark.slow
@pytest.mark.parametrize("light_work", [20, -1], ids=["elimination", "refinement"])
def test_the_optimum_from_each_state_is_always_found(light_work, monkeypatch):
    monkeypatch.setattr(_precise, "_LIGHT_WORK", light_work)
    several = 0
    for seed in range(DRAWS):
        model, truth = drawn(seed)
        found = mdp.policy_iteration(model, multichain=True)
        assert holds(found, truth), seed
        assert close(found.costs, truth), seed
        assert close(exact_gain(model, found.policy), truth), seed
        several += len(set(truth)) > 1
    assert several >= 10


@pytest.mark.slow
@pytest.mark.parametrize("quick_work", [300_000, -1], ids=["decimals", "compiled"])
def test_a_policys_costs_and_shares_are_always_found(quick_work, monkeypatch):
    monkeypatch.setattr(_precise, "QUICK_WORK", quick_work)
    for seed in range(DRAWS):
        model = hard_mdp(seed, most_states=7, most_actions=1)
        policy, start = next(policies(model)), seed % model.size
        assert close(mdp.evaluate_policy(model, policy)[0], exact_gain(model, policy), 1e-10), seed
        shares = mdp.stationary_distribution(model, policy, start=start)
        assert close(shares, exact_shares(model, policy, start), 1e-10), seed


@every_solver
def test_a_large_penalty_keeps_the_tolerance(solver):
    up, rows, costs = 0.5 / 1.7, [], []
    for jobs in range(41):
        for down in 1 / 1.7, 1.2 / 1.7:
            row = np.zeros(41)
            np.add.at(row, [min(jobs + 1, 40), max(jobs - 1, 0)], [up, down])
            row[jobs] += max(1 - row.sum(), 0)
            rows.append(row)
            costs.append(1e12 * (jobs == 40))
    found = solver(mdp.FiniteMDP(states=np.arange(82) // 2, costs=costs, transitions=rows))
    load = Fraction(up) / Fraction(1.2 / 1.7)
    assert holds(found, [10**12 * load**40 * (1 - load) / (1 - load**41)])
    assert found.cost == pytest.approx(3.609666887e-4, rel=1e-8)


@pytest.mark.parametrize("steps", [60, 1500])
def test_haddad_and_monmeges_chain(steps):
    size = 2 * steps + 1
    rows = sparse.lil_array((size, size))
    rows[0, 0] = rows[-1, -1] = 1
    rows[steps, steps - 1], rows[steps, steps + 1] = 0.7, 0.3
    for out in range(1, steps):
        for side in -1, 1:
            rows[steps + side * out, [steps, steps + side * (out + 1)]] = 0.5
    model = chain(rows, np.eye(1, size)[0])
    assert mdp.evaluate_policy(model, range(size))[0][steps] == pytest.approx(0.7, rel=1e-12)
    assert mdp.policy_iteration(model, multichain=True).costs[steps] == pytest.approx(
        0.7, rel=1e-12
    )
    assert mdp.stationary_distribution(model, range(size), start=steps)[0] == pytest.approx(0.7)


E = 1e-15
PAIRS = [[0.3, 0.7, 0, 0], [0.6, 0.4 - E, E, 0], [0, 0, 0.3, 0.7], [E, 0, 0.6, 0.4 - E]]


@every_solver
@pytest.mark.parametrize(
    ("rows", "costs", "right"),
    [
        (PAIRS, [0, 0, 2, 2], 1),
        ([[1 - 1e-7, 1e-7], [2e-7, 1 - 2e-7 + 9e-11]], [0, 1], Fraction(1, 3)),
        ([[1 - 1e-9, 1e-9], [2e-9, 1 - 2e-9]], [0, 1], Fraction(1, 3)),
        ([[0.9, 0.1], [0.2, 0.8]], [1e12, -2e12], 0),
    ],
    ids=["rare links", "row slack", "rare moves", "cancelling costs"],
)
def test_rare_moves(solver, rows, costs, right):
    model, policy = chain(rows, costs), range(len(costs))
    truth = exact_gain(model, policy)
    with decimal.localcontext(decimal.Context(prec=3)):
        found, gain = solver(model), mdp.evaluate_policy(model, policy)[0]
    assert holds(found, truth)
    assert close([found.cost, *gain], [right] * (len(costs) + 1))


def test_two_large_grids_with_a_rare_link():
    """Both walks are symmetric, so the link alone sets each grid's share."""
    line = sparse.diags_array([0.25, 0.25], offsets=[-1, 1], shape=(60, 60))
    rows = sparse.block_diag([sparse.kronsum(line, line)] * 2, "lil")
    rows[0, 3600], rows[3600, 0] = 1e-15, 3e-15
    rows.setdiag(1 - rows.sum(axis=1))
    model, policy = chain(rows, np.repeat([0, 1], 3600)), np.arange(7200)
    law = np.repeat([0.75, 0.25], 3600) / 3600
    assert mdp.evaluate_policy(model, policy)[0] == pytest.approx(0.25, rel=1e-10)
    assert mdp.stationary_distribution(model, policy) == pytest.approx(law, rel=1e-10, abs=0)
    assert stationary_law(model.transitions, policy) == pytest.approx(law, rel=1e-10, abs=0)


@every_solver
def test_rewards_keep_their_sign_and_actions_their_numbers(solver):
    stay, swap = np.eye(2), np.eye(2)[::-1]
    model = mdp.FiniteMDP.from_arrays(transitions=[stay, swap], rewards=[[1, 0], [3, 2]])
    found = solver(model)
    assert found.costs == pytest.approx([3, 3])
    assert found.cost_bounds[0] <= 3 <= found.cost_bounds[1]
    assert found.actions.tolist() == [1, 0]
    assert found.bias[1] - found.bias[0] == pytest.approx(3)
    for policy in found.policy, found.actions, {0: 1, 1: 0}:
        assert mdp.evaluate_policy(model, policy)[0] == pytest.approx([3, 3])
        assert mdp.stationary_distribution(model, policy).tolist() == [0, 1]


@pytest.mark.parametrize(("start", "message"), [(None, "2 recurrent classes"), (2, "from 0 to 1")])
def test_shares_that_depend_on_the_start_need_one(start, message):
    with pytest.raises(mf.InputError, match=message):
        mdp.stationary_distribution(chain(np.eye(2), [0, 1]), [0, 1], start=start)


def test_a_linear_program_that_disagrees_with_its_policy_raises(monkeypatch):
    def off_by_a_thousandth(*args, real=_linear_program.linprog, **options):
        program = real(*args, **options)
        program.fun *= 1.001
        return program

    monkeypatch.setattr(_linear_program, "linprog", off_by_a_thousandth)
    with pytest.raises(mf.ConvergenceError, match=r"cost 2\.002 isn't its policy's, 2"):
        mdp.linear_program(chain([[0, 1], [1, 0]], [1, 3]))


def test_a_long_queue_needs_no_decimals(monkeypatch):
    """Its bias reaches 5e8, where rounding alone nearly fills the tolerance."""
    monkeypatch.delattr(_policy_iteration, "precise_optimum")
    farm = mf.Farm(servers=5, arrival_rate=4.95, setup_rate=0.01)
    found = mf.solve(farm, beta=1, method="policy-iteration")
    assert found.cost == pytest.approx(mf.solve(farm, beta=1).cost, rel=1e-8)
