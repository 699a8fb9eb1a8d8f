"""Each counterexample in the census of models, confirmed on an MDP that is written out by hand."""

import itertools
import re
import runpy
from types import SimpleNamespace

import pytest
from helpers import ROOT

import mdpfarm as mf
from mdpfarm import mdp

CENSUS = SimpleNamespace(**runpy.run_path(str(ROOT / "studies/model_census.py")))
PAGE = (ROOT / "docs/background/findings.md").read_text(encoding="utf-8")
TABLE = re.findall(r"^\| (.*?) \|(.*)\|$", PAGE.partition(CENSUS.HEADER)[2].split("\n\n")[0], re.M)
EXAMPLES = [
    pytest.param(name, claim, eval(f"dict({given})"), eval(state), id=f"{name}-{claim}")
    for name, cells in TABLE
    for claim, given, state in re.findall(r"([\w.]+): `(.*?)` at (\(.*?\))", cells)
]


def one_kind(top, servers, arrival_rate, setup_rate, beta, **p):
    """A state is (on, jobs, extra), where extra counts broken servers or jobs in a second phase."""
    room, sizes, scv = p.get("room", top), p.get("sizes", (1,)), p.get("scv")

    def actions(state):
        on, jobs, extra = state
        for kept in range(extra if scv else 0, on + 1):
            yield from keeping(kept, jobs, extra)

    def keeping(on, jobs, extra):
        busy = min(on, jobs)
        for setups in range(servers - on - (0 if scv else extra) + 1):
            for speed in (0.6, 1, 1.5) if "exponent" in p else (1,):
                cost = jobs / arrival_rate + beta * (0.6 * (on - busy) + setups)
                moves = [((on + 1, jobs, extra), setups * setup_rate)]
                for size in sizes:
                    moves += [((on, min(jobs + size, room), extra), arrival_rate / sum(sizes))]
                if scv:
                    moves += [
                        ((on, jobs - 1, extra), (busy - extra) * (2 - 1 / scv)),
                        ((on, jobs, extra + 1), (busy - extra) / scv),
                        ((on, jobs - 1, extra - 1), extra / scv),
                    ]
                else:
                    moves += [((on, jobs - 1, extra), busy * speed)]
                if "exponent" in p:
                    cost += beta * busy * speed ** p["exponent"]
                if "patience" in p:
                    moves += [((on, jobs - 1, extra), leaving := (jobs - busy) / p["patience"])]
                    cost += leaving * p["penalty"] / arrival_rate
                if "room" in p and jobs == room:
                    cost += p["penalty"]
                if "failure_rate" in p:
                    moves += [
                        ((on - 1, jobs, extra + 1), on * p["failure_rate"]),
                        ((on, jobs, extra - 1), extra * p["repair_rate"]),
                    ]
                yield mdp.Action((on, setups, speed), cost, added(moves))

    return actions


def two_kinds(top, fast_servers, slow_servers, arrival_rate, setup_rate, beta, fast_power):
    def actions(state):
        for fast, slow in itertools.product(range(state[0] + 1), range(state[1] + 1)):
            yield from keeping(fast, slow, state[2])

    def keeping(fast, slow, jobs):
        f, s = min(fast, jobs), min(slow, max(jobs - fast, 0))
        for x in range(fast_servers - fast + 1):
            for y in range(slow_servers - slow + 1):
                power = fast_power * (0.4 * f + 0.6 * fast + x) + 0.4 * s + 0.6 * slow + y
                moves = [
                    ((fast, slow, min(jobs + 1, top)), arrival_rate),
                    ((fast, slow, jobs - 1), 2 * f + s),
                    ((fast + 1, slow, jobs), x * setup_rate),
                    ((fast, slow + 1, jobs), y * setup_rate),
                ]
                yield mdp.Action(
                    (fast, slow, x, y), jobs / arrival_rate + beta * power, added(moves)
                )

    return actions


def no_setups(top, servers, arrival_rate, start_cost, server_cost):
    def actions(state):
        on, jobs, _ = state
        for to in range(servers + 1):
            moves = [
                ((to, min(jobs + 1, top), 0), arrival_rate),
                ((to, jobs - 1, 0), min(to, jobs)),
            ]
            lump = start_cost * max(to - on, 0)
            yield mdp.Action(to, jobs + server_cost * to, added(moves), lump_cost=lump)

    return actions


def added(moves):
    return {to: sum(rate for other, rate in moves if other == to) for to, rate in moves if rate}


def by_hand(name, given):
    """The optimal cost, and each state's bias and decision."""
    write = {"`TwoKinds`": two_kinds, "`Hysteresis`": no_setups}.get(name, one_kind)
    top = 400 if given.get("beta", 0) > 5 else 60  # Dear power makes losing jobs pay.
    model = mdp.from_rates((0, 0, 0), actions := write(top, **given))
    found = mdp.policy_iteration(model.mdp)
    bias, decisions = dict(zip(model.states, found.bias, strict=True)), model.decisions(found)
    # That bias is per step. The optimality equation of the empty farm gives a step's length.
    (first,) = (one for one in actions((0, 0, 0)) if one.name == decisions[0, 0, 0])
    drift = sum(rate * (bias[to] - bias[0, 0, 0]) for to, rate in first.rates.items())
    step = (found.cost - first.cost) / drift
    return found.cost, {state: step * value for state, value in bias.items()}, decisions


def test_the_table_has_every_model_and_an_example_of_each_failure():
    assert [name for name, _ in TABLE] == list(CENSUS.ROWS)
    assert len(EXAMPLES) == sum(cells.count("** of") for _, cells in TABLE) > 0


@pytest.mark.slow_cases("Phases|Speeds|Breakdowns|Batches")
@pytest.mark.parametrize(("name", "claim", "given", "state"), EXAMPLES)
def test_a_counterexample_is_one_on_an_mdp_written_by_hand(name, claim, given, state):
    row = CENSUS.ROWS[name]
    best = mf.solve(row.builder(claim)(**given))
    violation = row.claims[claim](best).violations[0]
    assert tuple(violation.state.values()) == state
    cost, bias, decision = by_hand(name, given)
    assert cost == pytest.approx(best.cost, rel=1e-7)
    x, y, z = (*state, 0)[:3]
    if claim == "A.2":
        if name == "`TwoKinds`":
            excess = bias[x, y + 1, z + 1] + bias[x, y, z] - bias[x, y + 1, z] - bias[x, y, z + 1]
        else:
            excess = bias[x + 1, y + 1, z] + bias[x, y, z] - bias[x + 1, y, z] - bias[x, y + 1, z]
        assert excess > 1e-3
        assert excess == pytest.approx(violation.size, rel=1e-4)
    elif claim == "1":
        assert decision[x, y, z][:2] == (x, y - 1)
        assert decision[x, y, z - 1][:2] == (x - 1, y)
        assert bias[x - 1, y, z] > bias[x, y, z] + 1e-3  # Neither is a tie.
        assert bias[x, y - 1, z - 1] > bias[x, y, z - 1] + 1e-3
    elif claim == "2":
        assert y >= x
        assert decision[x, y, z][0] < x
    else:
        assert 0 < decision[0, y, z] == x < given["servers"]


@pytest.mark.parametrize(("static", "k"), [(0, 1), (1, 3), (2, 2)])
def test_bulk_setup_is_a_case_of_the_thresholds(static, k):
    setting = {"static": static, "start": k, "step": k - 1, "stop": 0}
    rule = mf.models.Family(CENSUS.thresholds, **setting)(**setting)
    exact = mf.evaluate(mf.Farm(servers=4, arrival_rate=2, setup_rate=0.5), f"bulk:{static=},{k=}")
    found = mf.evaluate(mf.models.Plain(4, 2, 0.5, 0), rule)
    assert found.cost == pytest.approx(exact.mean_response_time)


@pytest.mark.slow
def test_a_row_of_the_table_is_what_the_script_gives():
    assert CENSUS.line("`FiniteRoom`") in PAGE
