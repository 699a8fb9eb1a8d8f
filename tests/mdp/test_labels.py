"""Policies and states given by label, and states that are left at once."""

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm import mdp
from mdpfarm.mdp import Action


def speeds(jobs):
    for speed in 1, 2, 3:
        rates = {jobs + 1: 0.8 * (jobs < 10), jobs - 1: speed * (jobs > 0)}
        yield Action(speed, jobs + speed**3, rates)


def birth_and_death(speed):
    weights = np.cumprod([1] + [0.8 / speed[jobs] for jobs in range(1, 11)])
    return weights @ [jobs + speed[jobs] ** 3 for jobs in range(11)] / weights.sum()


@pytest.mark.parametrize("first", [0, 4])
def test_a_dict_holds_the_users_own_states_and_names(first):
    model = mdp.from_rates(first, speeds)
    found = mdp.policy_iteration(model.mdp)
    best = model.decisions(found)
    assert birth_and_death(best) == pytest.approx(3.3044, abs=5e-5)
    for policy in best, dict.fromkeys(range(11), 2), best | {1: 3}:
        assert mdp.evaluate_policy(model.mdp, policy)[0] == pytest.approx(birth_and_death(policy))
    assert mdp.policy_iteration(model.mdp, start=best).iterations == 1
    with pytest.raises(mf.InputError, match="0 actions named 0"):
        mdp.evaluate_policy(model.mdp, best | {3: 0})
    with pytest.warns(UserWarning, match="as action names it is another policy"):
        mdp.evaluate_policy(model.mdp, [2] * 11)


def test_numbers_serve_where_they_cannot_be_labels():
    table = {
        "up": [Action("run", 0, {"down": 1})],
        "down": [Action("fix", 4, {"up": 1}), Action("fix", 6, {"up": 3})],
    }
    model = mdp.from_rates("up", table.get).mdp
    assert mdp.evaluate_policy(model, {0: 0, 1: 1})[0] == pytest.approx(1.5)
    with pytest.raises(mf.InputError, match="2 actions named 'fix'"):
        mdp.evaluate_policy(model, {"up": "run", "down": "fix"})
    with pytest.raises(mf.InputError, match="no action for state 'down'"):
        mdp.evaluate_policy(model, {"up": "run"})


def test_a_list_with_two_meanings_warns_and_a_solution_has_one():
    model = mdp.FiniteMDP(states=[0, 1, 1], costs=[0, 2, 1], transitions=[[0, 1]] * 3)
    found = mdp.policy_iteration(model)
    assert mdp.evaluate_policy(model, found)[0] == pytest.approx(1)
    with pytest.warns(UserWarning, match="read as pair indices, but as action numbers"):
        mdp.evaluate_policy(model, found.actions)


def test_the_start_is_a_label():
    model = mdp.from_rates(2, lambda s: [Action("go", 0, {0: 1, 1: 3} if s == 2 else {})])
    shares = mdp.stationary_distribution(model.mdp, dict.fromkeys(range(3), "go"), start=2)
    assert dict(zip(model.states, shares, strict=True)) == pytest.approx({2: 0, 0: 0.25, 1: 0.75})


def test_idle_servers_match_the_farms():
    def actions(state):
        was_on, jobs = state
        for wanted in range(5):
            on, setups = min(was_on, wanted), max(wanted - was_on, 0)
            busy = min(on, jobs)
            rates = {(on, jobs + 1): 2 * (jobs < 80), (on, jobs - 1): busy}
            cost = jobs / 2 + 2 * (0.6 * (on - busy) + setups)
            yield Action(wanted - was_on, cost, rates | {(on + 1, jobs): setups / 2}, (on, jobs))

    model = mdp.from_rates((0, 0), actions)
    found = mdp.policy_iteration(model.mdp)
    shares = mdp.stationary_distribution(model.mdp, found.policy)
    assert shares @ [max(on - jobs, 0) for on, jobs in model.states] == pytest.approx(0.5121, 1e-4)
    # Every job is served, so the servers that are busy average the load.
    assert shares @ [min(state) for state in model.states] == pytest.approx(2, rel=1e-9)
    assert not shares[np.array(list(model.decisions(found).values())) < 0].any()


@pytest.mark.parametrize("lump", [0, 1])
def test_a_run_of_states_that_are_left_at_once_gets_no_time(lump):
    table = {
        "a": [Action("go", 0, {"b": 1})],
        "b": [Action("go", 0, {"a": 3}, "c")],
        "c": [Action("go", 0, {"a": 3}, "d")],
        "d": [Action("go", 0, {"a": 3}, lump_cost=lump)],
    }
    policy = dict.fromkeys(table, "go")
    shares = mdp.stationary_distribution(mdp.from_rates("a", table.get).mdp, policy)
    assert shares.tolist() == pytest.approx([0.75, 0, 0, 0.25])
    table["b"] = [Action("go", 0, {"a": 2}, "c")]
    with pytest.warns(UserWarning, match="'c' is entered at once and left at once"):
        mdp.stationary_distribution(mdp.from_rates("a", table.get).mdp, policy)


def test_the_farms_own_mdp_spends_no_time_before_turning_off():
    farm = mf.Farm(servers=4, arrival_rate=2, setup_rate=0.5)
    model = mdp.farm_mdp(farm, max_jobs=80, beta=2)
    shares = mdp.stationary_distribution(model, mdp.policy_iteration(model))
    on, jobs = np.divmod(np.arange(model.size), 81)
    assert shares @ np.maximum(on - jobs, 0) == pytest.approx(0.5121, abs=5e-5)
