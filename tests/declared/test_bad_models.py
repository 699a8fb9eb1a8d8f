"""Each way to write a model or a rule wrongly gets a message that names the place and a remedy."""

import math
import traceback
import tracemalloc

import numpy as np
import pytest
from test_optimum import Plain, Queue, TwoClasses

import mdpfarm as mf
from mdpfarm.models import UNBOUNDED, Event, Move

FARM = Plain(3, 1, 0.5, 1)


def changed(**methods):
    return type("Changed", (Plain,), methods)(3, 1, 0.5, 1)


def with_event(make):
    return changed(events=lambda self, s, a: [*Plain.events(self, s, a), make(s, a)])


def with_moves(make):
    return changed(moves=lambda self, s: make(s))


def with_cost(make):
    return changed(cost=lambda self, s, a: make(s, a))


BAD = {
    "event 'x' has the rate -2 in the state on=0, jobs=0": with_event(
        lambda s, a: Event("x", s.jobs - 2)
    ),
    "event 'x' has the rate nan in the state on=0, jobs=0": with_event(
        lambda s, a: Event("x", s.on / s.jobs)
    ),
    "'x' has the rate -1 in the state on=0, jobs=0 with setups=1": with_event(
        lambda s, a: Event("x", -1.0 * ((a.setups == 1) & (s.on == 0)))
    ),
    "'x' has the rate 1 in .*jobs=0.*leads to on=0, jobs=-1": with_event(
        lambda s, a: Event("x", 1, jobs=-1)
    ),
    "'x' .* state on=3, jobs=0.*leads to on=4": with_event(lambda s, a: Event("x", 1, on=1)),
    "'service' .* leads to on=2, jobs=0, which doesn't": changed(
        allowed=lambda self, s: (s.on != 2) | (s.jobs > 0)
    ),
    "'x' changes an unknown variable 'job'. Did you mean 'jobs'": with_event(
        lambda s, a: Event("x", 1, job=1)
    ),
    "move 'y' changes an unknown variable 'onn'": with_moves(lambda s: [Move("y", onn=1)]),
    r"cost\(\), at line .*unknown variable 'job'": with_cost(lambda s, a: s.job),
    "unknown control 'setup'. Did you mean 'setups'": with_cost(lambda s, a: a.setup),
    r"rate of event 'x' has the shape \(3,\)": with_event(lambda s, a: Event("x", np.ones(3))),
    r"cost\(\) has the shape \(\d+, 1\)": with_cost(lambda s, a: s.jobs[:, None]),
    "'x' changes jobs by 0.5": with_event(lambda s, a: Event("x", 1, jobs=0.5)),
    "1 if s.jobs > 0 else 0.*np.where": with_cost(lambda s, a: 1 if s.jobs > 0 else 0),
    r"events\(\).*np.minimum": with_event(lambda s, a: Event("x", min(s.on, s.jobs))),
    "np.sqrt": with_cost(lambda s, a: math.sqrt(s.jobs)),
    r"Index np.array\(values\)": with_cost(lambda s, a: [1, 2, 3, 4][s.on]),
    r"cost\(\) is inf in the state on=0, jobs=0": with_cost(lambda s, a: 1 / s.jobs),
    r"cost\(\) is None": with_cost(lambda s, a: None),
    r"Write it as events\(self, s, a\)": changed(events=lambda self, s: []),
    "two named 'arrival'": with_event(lambda s, a: Event("arrival", 1)),
    "Yield each Event": with_event(lambda s, a: Move("x")),
    "`when` of move 'y' is": with_moves(lambda s: [Move("y", s.jobs, on=-1)]),
    "negative cost.*from the state on=.*'up'": with_moves(
        lambda s: [Move("up", cost=1, on=1), Move("down", cost=-1.001, on=-1)]
    ),
    "negative cost.*'nothing'": with_moves(lambda s: [Move("nothing", cost=-1)]),
    r"variable 'on' has the values \[0, 1\]": changed(variables=lambda self: {"on": [0, 1]}),
    "can't be named 'rate'": changed(variables=lambda self: {"rate": UNBOUNDED}),
    "false in every state": changed(allowed=lambda self, s: s.on < 0),
    r"control 'setups' is \[\]": changed(controls=lambda self, s: {"setups": []}),
    "control 'setups' is array.*Give a list": changed(controls=lambda _, s: {"setups": 3 - s.on}),
    "is a class. Give its parameters": Plain,
}


@pytest.mark.parametrize("message", BAD)
def test_a_wrong_model_is_refused(message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(BAD[message])


def test_circles_that_cost_nothing_are_fine():
    """0.1 + 0.2 - 0.3 isn't quite 0. With free starts, each job has a server: M/M/3."""
    free = with_moves(
        lambda s: [
            Move("one", cost=-0.1, on=1),
            Move("two", cost=-0.2, on=2),
            Move("three", cost=0.3, on=-3),
            Move("back", cost=0.1, on=-1),
        ]
    )
    right = mf.evaluate(mf.Farm(servers=3, arrival_rate=1, setup_rate=1), "always-on")
    assert mf.solve(free).cost == pytest.approx(right.mean_response_time)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Plain(3, 3.5, 0.5, 1), "unstable: jobs grows without bound.* by 0.5 per"),
        (Plain(3, 3, 0.5, 1), "unstable: jobs grows without bound"),
        (Queue(0.3, (0, 1), batch=4), "unstable: jobs"),
        (TwoClasses((0.1, 1.2)), "unstable: long"),
        pytest.param(TwoClasses((1.2, 0.6)), "looks unstable", marks=pytest.mark.slow),
        (with_cost(lambda s, a: 1.0 * s.on), "looks unstable: jobs.*give jobs a cost"),
    ],
)
def test_an_unstable_model_is_refused(model, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(model)


@pytest.mark.slow
def test_an_infinite_mean_is_refused():
    class HeavyTail(Queue):  # The chance of j jobs falls as 1 / j^2.
        def events(self, s, a):
            yield Event("arrival", 1, jobs=+1)
            yield Event("service", (1 + 2 / np.maximum(s.jobs, 1)) * (s.jobs > 0), jobs=-1)

    with pytest.raises(mf.InputError, match="still grows with jobs"):
        mf.solve(HeavyTail(1))


@pytest.mark.parametrize("method", ["policy-iteration", "value-iteration"])
def test_a_cost_that_depends_on_the_start_is_refused(method):
    two_worlds = changed(
        variables=lambda self: Plain.variables(self) | {"world": range(2)},
        cost=lambda self, s, a: Plain.cost(self, s, a) + s.world,
    )
    with pytest.raises(mf.InputError, match=r"depends on the starting state.*world=0.*world=1"):
        mf.solve(two_worlds, method=method, cut_offs={"jobs": 30})


def test_parts_of_equal_cost_are_fine():
    twins = changed(variables=lambda self: Plain.variables(self) | {"world": range(2)})
    assert mf.solve(twins).cost == pytest.approx(mf.solve(FARM).cost)


@pytest.mark.parametrize("model", [Plain(10**9, 1, 1, 1), Plain(20_000, 1, 1, 1)], ids=repr)
def test_a_huge_model_is_refused_before_it_allocates(model):
    mf.solve(FARM)
    tracemalloc.start()
    with pytest.raises(mf.SizeLimitError, match="MDPFARM_MAX_GB"):
        mf.solve(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_an_exception_in_the_users_code_keeps_its_traceback():
    def mine(s, a):
        raise ValueError("my own slip")

    with pytest.raises(ValueError, match="my own slip") as caught:
        mf.solve(with_cost(mine))
    assert type(caught.value) is ValueError
    assert traceback.extract_tb(caught.tb)[-1].name == "mine"


BAD_RULES = {
    "sets control 'setups' to 3 in the state on=1, jobs=0.*one of 0, 1, 2": lambda _, s: {
        "setups": 3
    },
    "sets control 'setups' to 0.5": lambda _, s: {"setups": 0.5},
    "unknown move or control 'stops'": lambda _, s: {"stops": True, "setups": 0},
    "gives control 'setups' no value": lambda _, s: {"stop": False},
    "Return a dict": lambda _, s: None,
    "the rule, at line.*np.minimum": lambda _, s: {"setups": max(3 - s.on, 0)},
    "the rule is unstable: jobs": lambda _, s: {"stop": s.on > 1, "setups": 1 * (s.on == 0)},
    "depends on the starting state": lambda _, s: {"setups": 1 * (s.on < 2)},
}


@pytest.mark.parametrize("message", BAD_RULES)
def test_a_wrong_rule_is_refused(message):
    with pytest.raises(mf.InputError, match=message):
        mf.evaluate(FARM, BAD_RULES[message])


def test_a_rule_whose_moves_never_end_is_refused():
    model = with_moves(lambda s: [Move("up", on=1), Move("down", on=-1)])
    with pytest.raises(mf.InputError, match=r"never end: from the state on=1, jobs=0, 'up' and"):
        mf.evaluate(model, lambda _, s: {"up": s.on < 2, "down": s.on > 1, "setups": 0})


def test_a_rule_that_never_acts_at_the_cut_off_itself():
    def even(model, s):
        return {"stop": s.jobs == 0, "setups": (model.servers - s.on) * (s.jobs % 2 == 0)}

    right = mf.evaluate(FARM, even, cut_offs={"jobs": 400}).cost
    assert mf.evaluate(FARM, even).cost == pytest.approx(right, rel=1e-8)


def test_an_unstable_built_in_policy_with_a_control_left_to_choose():
    with pytest.raises(mf.InputError, match="unstable: jobs"):
        mf.evaluate(mf.models.Speeds(6, 3, 0.5, 1), "static:servers=1")


def test_a_rule_that_acts_only_past_the_first_cut_off():
    def late(model, s):
        return {"stop": s.jobs == 0, "setups": (model.servers - s.on) * (s.jobs >= 300)}

    policy = mf.policies.Thresholds(turn_on=[300] * 3, turn_off=[0] * 3)
    farm = mf.Farm(servers=3, arrival_rate=1, setup_rate=0.5)
    assert mf.evaluate(FARM, late).cost == pytest.approx(mf.evaluate(farm, policy).cost(beta=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.solve(FARM, cut_offs={"job": 5}), "Did you mean 'jobs'"),
        (lambda: mf.solve(FARM, cut_offs={"jobs": 0}), "cut-off of jobs 0"),
        (lambda: mf.solve(FARM, beta=1), "among its own parameters"),
        (lambda: mf.solve(FARM, method="exact"), "unknown method"),
        (lambda: mf.solve(FARM, discount_rate=-1), "discount rate -1"),
        (lambda: mf.solve(FARM).decision(on=1), "has no jobs"),
        (lambda: mf.solve(FARM).value(on=1, jobs=10**6), "higher cut-off"),
        (lambda: mf.solve(FARM).value(on=0.5, jobs=1), "on 0.5 is out of range"),
    ],
)
def test_a_wrong_argument_is_refused(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()
