import numpy as np
import pytest
from helpers import SMALL, farms, log_uniform
from hypothesis import given, settings

import mdpfarm as mf
from mdpfarm._theorems._choices import choices_of_table, unbent
from mdpfarm._theorems._verdicts import judge
from mdpfarm.policies import BulkSetup, StaggeredThreshold, Thresholds

TWO = mf.Farm(servers=2, arrival_rate=1, setup_rate=1)


def states(verdict):
    return [(one.servers_on, one.jobs) for one in verdict.violations]


def holding(theorems):
    return theorems.threshold.holds, theorems.no_off_when_busy.holds, theorems.bulk_setup.holds


@pytest.mark.slow
@settings(max_examples=80)
@given(farms(most_servers=6), log_uniform(0.05, 50))
def test_the_full_action_mdp_obeys_the_theorems(farm, price):
    """Policy iteration knows nothing of thresholds, and `exact` plays no part here."""
    beta = price / farm.arrival_rate
    theorems = mf.check_theorems(mf.solve(farm, beta=beta, method="policy-iteration"))
    assert theorems.threshold.holds
    assert theorems.bulk_setup.holds
    assert theorems.no_off_when_busy.applies == (beta * farm.arrival_rate * farm.idle_power < 1)
    assert theorems.no_off_when_busy.holds or not theorems.no_off_when_busy.applies


@settings(max_examples=25)
@given(farms(loads=(0.05, 0.6)), log_uniform(0.05, 20))
def test_best_actions_are_those_of_trying_every_action(farm, price):
    best = mf.solve(farm, beta=price / farm.arrival_rate)
    last, rows = max(best.turn_on) + 400, farm.servers + 1
    mdp = mf.mdp.farm_mdp(farm, max_jobs=last, beta=best.beta)
    start = np.arange(mdp.size) * rows + farm.servers
    actions = (mf.mdp.policy_iteration(mdp, start=start).policy % rows).reshape(rows, -1)
    for row in best._evidence.choices():
        for jobs in range(max(best.turn_on) + 2):
            action = actions[row.on, jobs] - row.on
            if action < 0:
                assert row.may_stop[jobs]
            else:
                assert row.may_stay[jobs]
                assert row.fewest[jobs] <= action <= row.most[jobs]
        assert (row.fewest == row.most).mean() > 0.8  # Ties are rare, or the above says nothing.


@pytest.mark.parametrize("method", ["exact", "policy-iteration", "value-iteration"])
def test_theorem_2_fails_outside_its_hypothesis(method):
    verdict = mf.check_theorems(mf.solve(SMALL, beta=10, method=method)).no_off_when_busy
    assert not verdict.applies
    assert not verdict.holds
    assert states(verdict) == [(4, jobs) for jobs in range(4, 9)]


@pytest.mark.filterwarnings("ignore::mdpfarm.CutOffWarning")
def test_artefacts_of_a_cut_off_are_not_violations():
    """Cut at 10 jobs, the third server stops when busy too. On the unbounded queue it doesn't."""
    verdict = mf.solve(SMALL, beta=10, max_jobs=10).theorems.no_off_when_busy
    assert states(verdict) == [(4, 4), (4, 5)]
    assert [(one.servers_on, one.jobs) for one in verdict.artefacts] == [(3, 3)]


def test_only_bent_states_are_excused():
    """Both tables have a hole at (1, 2); only the cut-off one has a hole at (0, 3)."""
    roomy = np.array([[0, 2, 2, 2, 2], [0, 1, 0, 1, 1], [0, 0, 0, 0, 0]])
    cut = np.array([[0, 2, 2, 0], [0, 1, 0, 1], [0, 0, 0, 0]])
    trusted = unbent(choices_of_table(cut), choices_of_table(roomy))
    verdict = judge(choices_of_table(cut), trusted, cheap_idling=True).threshold
    assert states(verdict) == [(1, 2)]
    assert [(one.servers_on, one.jobs) for one in verdict.artefacts] == [(0, 3)]


@pytest.mark.parametrize("method", ["exact", "policy-iteration"])
def test_ties_are_not_violations(method):
    """With no prices, many states have several best actions."""
    farm = mf.Farm(servers=25, arrival_rate=1, setup_rate=5)
    best = mf.solve(farm, beta=0, method=method)
    assert any((row.may_stop & row.may_stay).any() for row in best._evidence.choices())
    assert holding(best.theorems) == (True, True, True)


def test_bulk_setup_passes_and_staggered_breaks_theorem_3():
    assert holding(mf.check_theorems(BulkSetup(static=1, k=2), SMALL)) == (True, True, True)
    theorems = mf.check_theorems(StaggeredThreshold(static=2, k=2), SMALL)
    assert holding(theorems) == (True, True, False)
    assert states(theorems.bulk_setup) == [(2, 4), (2, 5)]


def test_a_busy_turn_off_breaks_theorem_2():
    theorems = mf.check_theorems(Thresholds(turn_on=[1, 5], turn_off=[0, 3]), TWO)
    assert holding(theorems) == (True, False, True)
    assert theorems.no_off_when_busy.applies
    assert states(theorems.no_off_when_busy) == [(2, 2), (2, 3)]


@pytest.mark.parametrize(
    ("subject", "state", "reason"),
    [
        ([[0, 2, 2], [0, 0, 1], [0, -1, 0]], (2, 1), "keeps it on with fewer jobs"),
        ([[0, 2, 0], [0, 0, 1], [0, 0, 0]], (0, 2), "fewer setups"),
        (Thresholds(turn_on=[1, 2], turn_off=[0, -1]), (1, 0), "a later server stays on"),
        (Thresholds(turn_on=[1, 0], turn_off=[0, 1]), (1, 0), "past both"),
    ],
)
def test_policies_that_break_theorem_1(subject, state, reason):
    theorems = mf.check_theorems(subject, TWO)
    assert holding(theorems) == (False, True, True)
    assert states(theorems.threshold) == [state]
    assert reason in theorems.threshold.violations[0].reason


def test_long_lists_are_cut_but_counted():
    policy = Thresholds(turn_on=[1, 5000], turn_off=[0, 3000])
    verdict = mf.check_theorems(policy, TWO).no_off_when_busy
    assert (len(verdict.violations), verdict.violation_count) == (1000, 2999)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("always-on",), "on a farm"),
        (([[0], [0]], TWO), "3 rows"),
        (([[0], [0, 1], [0]], TWO), "differ in length"),
        (([[0], [2], [0]], TWO), "action 2 with 1 servers on"),
    ],
)
def test_bad_subjects(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.check_theorems(*arguments)
