"""The theorem checks on a clock, against brute force and against policies built to break them."""

import dataclasses
import json

import numpy as np
import pytest
from clock_brute_force import best_action, worth_of_actions

import mdpfarm as mf
from mdpfarm._engines._clocked._answer import tied
from mdpfarm._engines._clocked._search import Search
from mdpfarm._theorems import ClockChoices, judge_on_clock

FARM = mf.Farm(servers=4, arrival_rate=1, setup_rate=1, tick=1)
SHORT = [[0, 1, 0, 1, 0], [0, 1, 3, 1, 2], [0, 3, 0, 1, 0], [0, 3, 2, 3, 0]]


def states(verdict):
    return [(v.servers_on, *v.due, v.jobs) for v in verdict.violations]


@pytest.mark.parametrize(("tick", "cancel"), [(1, True), (0.5, True), (0.5, False)])
def test_the_visited_states_that_break_a_theorem_are_those_of_brute_force(tick, cancel):
    farm = dataclasses.replace(FARM, tick=tick, cancel=cancel)
    best, (cost, worth) = mf.solve(farm, beta=4), worth_of_actions(farm, 4)
    assert best.cost == pytest.approx(cost, rel=1e-7)
    (place,) = best._evidence.places
    busy, partial = [], []
    for row, jobs in np.argwhere(place.law >= 1e-6).tolist():
        fleet = tuple(place.states[row].tolist())
        action = best_action(worth, fleet, jobs)
        busy += [(*fleet, jobs)] * (action[0] < min(fleet[0], jobs))
        partial += [(*fleet, jobs)] * (action[-1] > 0 and sum(action) < 4)
    assert min(len(busy), len(partial)) > 0
    assert states(best.theorems.no_off_when_busy) == busy
    assert states(best.theorems.bulk_setup) == partial
    assert mf.check_theorems(best.policy, farm) == best.theorems


@pytest.mark.parametrize(
    ("more", "broken", "reason", "state"),
    [
        ([], None, None, None),
        ([[0, 3, 4, 2, 0], [0, 3, 5, 3, 0], [0, 2, 0, 2, 1]], "threshold", "fewer jobs", (3, 4)),
        ([[0, 1, 4, 1, 0], [0, 1, 5, 1, 2]], "threshold", "fewer setups", (1, 4)),
        ([[0, 3, 1, 1, 2]], "threshold", "the same tick", (3, 1)),
        ([[0, 1, 2, 1, 1], [0, 2, 0, 1, 0], [0, 2, 3, 2, 1]], "threshold", "later server", (2, 2)),
        ([[0, 1, 2, 1, 1], [0, 2, 0, 1, 0], [0, 2, 3, 2, 1]], "no_off_when_busy", "job", (2, 2)),
        ([[0, 1, 2, 1, 1], [0, 2, 0, 2, 1]], "bulk_setup", "not all", (1, 2)),
    ],
)
def test_a_policy_that_breaks_a_theorem_is_flagged(more, broken, reason, state):
    policy = mf.policies.Clocked(tick=1, setup_ticks=1, lines=SHORT + more)
    theorems = mf.check_theorems(policy, dataclasses.replace(FARM, servers=3))
    if broken is None:
        assert all(verdict["holds"] for verdict in theorems.to_dict().values())
    else:
        found = getattr(theorems, broken).violations
        assert [(v.servers_on, v.jobs) for v in found if reason in v.reason] == [state]


@pytest.mark.parametrize(("gap", "holds"), [(1e-10, True), (1e-8, False)])
def test_a_tie_is_no_violation(gap, holds):
    """With 1 on and 1 job, the best decision turns that server off, and starts one of four."""
    fleets, judged = np.array([[1]]), np.array([[True]])
    decisions, worth = np.array([[0, 0], [0, 1], [1, 0]]), np.array([[1.0], [0.0], [gap]])
    ties = tied(FARM, fleets, judged, decisions, worth, 1e-9)
    theorems = judge_on_clock([ClockChoices(0, fleets, np.array([1]), judged, ~judged, *ties)], 1)
    assert [verdict["holds"] for verdict in theorems.to_dict().values()] == [holds] * 3


def test_a_server_with_slots_is_busy_only_if_the_others_cannot_take_its_jobs():
    lines = [[0, 1, 0, 1, 0], [0, 1, 3, 1, 1], [0, 2, 0, 1, 0], [0, 2, 3, 2, 0]]
    policy = mf.policies.Clocked(tick=1, setup_ticks=1, lines=lines)
    for slots, broken in (1, [(2, 2)]), (2, []):
        farm = dataclasses.replace(FARM, servers=2, slots=slots)
        assert states(mf.check_theorems(policy, farm).no_off_when_busy) == broken


def test_states_with_other_setups_due_are_not_compared():
    fleets, judged, kept = np.array([[2, 1], [3, 0]]), np.ones((2, 1), bool), np.array([[1], [3]])
    choices = ClockChoices(
        0, fleets, np.array([0]), judged, ~judged, kept, kept, 0 * kept, 0 * kept, judged, judged
    )
    assert judge_on_clock([choices], 1).threshold.holds
    assert not judge_on_clock([choices._replace(fleets=fleets * [1, 0])], 1).threshold.holds


@pytest.mark.filterwarnings("ignore::mdpfarm.CutOffWarning")
def test_what_a_cut_off_causes_is_an_artefact():
    free, cut = (mf.solve(FARM, beta=4, max_jobs=jobs).theorems.bulk_setup for jobs in (None, 6))
    assert set(states(cut)) < set(states(free))
    assert cut.artefacts
    assert not set(cut.artefacts) & set(cut.violations)
    assert not free.artefacts


def test_a_start_that_the_band_cuts_short_is_an_artefact():
    best = mf.solve(FARM, beta=4)
    assert not best.theorems.bulk_setup.holds
    answer = best._evidence
    band = answer.found.band._replace(starting=1)
    narrow = dataclasses.replace(answer, found=Search(answer.problem, answer.settings).on(band))
    verdict = judge_on_clock(narrow.clock_choices(), 1).bulk_setup
    assert (verdict.holds, verdict.artefact_count > 0) == (True, True)


def test_the_json_names_the_place_and_the_setups_due(cli):
    line = "solve --servers 4 --load-curve 0.5,2 --load-step 2 --setup-time 1 --tick 0.5 --beta 2"
    verdict = json.loads(cli(line, "--json")[1])["theorems"]["bulk_setup"]
    assert (verdict["applies"], verdict["holds"]) == (False, False)
    found = [(v["place"], v["servers_on"], *v["due"], v["jobs"]) for v in verdict["violations"]]
    assert found == sorted(set(found))
    assert len(found) == verdict["violation_count"]
    assert len({state[0] for state in found}) > 1


@pytest.mark.parametrize(
    ("numbers", "theorem", "fleet", "decisions"),
    [
        ((2, 0.4, 1.5, 0.5, 0.6, 4), "threshold", (1, 1, 0), {0: (0, 1, 0, 0), 1: (1, 0, 0, 0)}),
        ((1, 0.2, 5, 5, 1, 100), "no_off_when_busy", (1,), {1: (0, 0)}),
        ((3, 1, 5, 5, 1, 0.8), "no_off_when_busy", (3,), {3: (2, 0)}),
        ((2, 0.5, 1, 1, 1, 4), "bulk_setup", (0,), {1: (0, 1)}),
    ],
)
def test_brute_force_confirms_the_counterexamples_of_the_findings(
    numbers, theorem, fleet, decisions
):
    servers, rate, setup, tick, power, beta = numbers
    farm = mf.Farm(
        servers=servers,
        arrival_rate=rate,
        setup_rate=1 / setup,
        tick=tick,
        idle_power=1,
        setup_power=power,
    )
    assert (*fleet, max(decisions)) in states(getattr(mf.solve(farm, beta=beta).theorems, theorem))
    worth = worth_of_actions(farm, beta)[1]
    assert {jobs: best_action(worth, fleet, jobs) for jobs in decisions} == decisions
