"""`falsify` finds, shrinks, confirms and prints counterexamples."""

import subprocess
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import hypothesis
import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm.models import UNBOUNDED, Event, Model, Plain

FARMS = {
    "servers": (1, 12),
    "arrival_rate": (0.1, 10.0),
    "setup_rate": (0.01, 10.0),
    "beta": (0.01, 100.0),
}
ONE = {"servers": 2, "arrival_rate": 1, "setup_rate": 1}


@dataclass(frozen=True)
class Queue(Model):
    """M/M/1, whose cost is load / (1 - load)."""

    load: float

    def variables(self):
        return {"jobs": UNBOUNDED}

    def events(self, s, a):
        yield Event("arrival", self.load, jobs=+1)
        yield Event("service", 1.0 * (s.jobs > 0), jobs=-1)

    def cost(self, s, a):
        return s.jobs


def theorem_2(best):
    return best.theorems.no_off_when_busy


def draws(examples=200, seed=0, **parameters):
    seen = []

    def build(**given):
        seen.append(given)
        return mf.Farm(**ONE)

    mf.falsify(build, lambda best: True, examples=examples, seed=seed, **parameters)
    return seen


def rerun(result):
    names = {}
    exec(str(result), names)
    assert names["model"] == result.counterexample
    assert names["solution"].cost == result.solution.cost
    return names["solution"]


@pytest.mark.slow_cases("[1-9]")
@pytest.mark.parametrize("seed", range(6))
def test_two_servers_break_theorem_2_without_its_hypothesis(seed):
    result = mf.falsify(mf.Farm, theorem_2, seed=seed, **FARMS)
    assert result.counterexample.servers == 2
    assert all(value == float(f"{value:.1g}") for value in result.parameters.values())
    assert not result.check.holds
    assert not result.check.applies
    by_program = mf.solve(result.counterexample, beta=rerun(result).beta, method="linear-program")
    assert by_program.turn_off[1] >= 2


def test_none_does_with_it():
    def cheap_idling(servers, arrival_rate, setup_rate, beta):
        if beta * arrival_rate * 0.6 < 1:
            return mf.Farm(servers=servers, arrival_rate=arrival_rate, setup_rate=setup_rate)

    result = mf.falsify(cheap_idling, theorem_2, examples=40, **FARMS)
    assert (result.counterexample, result.tried) == (None, 40)
    assert result.skipped == sum(result.skip_reasons.values())
    assert result.skip_reasons["left out"] > 0
    assert "No counterexample: 40 tried" in str(result)


def test_a_model_shrinks_to_the_roundest_number_that_fails():
    result = mf.falsify(Queue, lambda best: not 2.6 < best.cost < 3.1, load=(0.3, 0.9))
    assert result.parameters == {"load": 0.75}  # The loads from 0.723 to 0.756 fail.
    assert rerun(result).cost == pytest.approx(3)


def test_each_kind_of_parameter_is_drawn_as_documented():
    given = {"n": (2, 5), "wide": (0.001, 1000.0), "flat": (-1, 1.0), "item": ["a", (1, 2)]}
    seen = draws(100, **given, fixed=(1, 2, 3))
    columns = {name: [one[name] for one in seen] for name in seen[0]}
    assert len(seen) == 100
    assert set(columns["n"]) == {2, 3, 4, 5}
    assert set(columns["item"]) == {"a", (1, 2)}
    assert set(columns["fixed"]) == {(1, 2, 3)}
    for shares in np.log10(columns["wide"]) / 3, np.array(columns["flat"]):
        assert abs(shares).max() <= 1
        assert len(set(shares)) > 90
        assert np.histogram(shares, 4, (-1, 1))[0].min() > 12


def test_a_small_space_is_tried_once_through():
    assert sorted(one["n"] for one in draws(n=range(7))) == list(range(7))
    assert draws() == [{}]


def test_the_seed_fixes_the_draws_and_no_file_is_left(tmp_path):
    here = [one["x"] for one in draws(20, 3, n=(1, 10**6), x=(0.0, 1.0))]
    assert here != [one["x"] for one in draws(20, 4, n=(1, 10**6), x=(0.0, 1.0))]
    code = f"""
import sys, mdpfarm as mf
search, seen = mf.falsify, []
assert "hypothesis" not in sys.modules
build = lambda n, x: seen.append(x) or mf.Farm(**{ONE})
search(build, lambda best: True, examples=20, seed=3, n=(1, 10**6), x=(0.0, 1.0))
assert seen == {here}
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert not list(tmp_path.iterdir())


def test_the_users_profile_changes_nothing_and_is_kept():
    usual, before = draws(10, x=(0.0, 1.0)), hypothesis.settings.default
    hypothesis.settings.register_profile("odd", max_examples=1, derandomize=True, phases=[])
    hypothesis.settings.register_profile("before", before)
    hypothesis.settings.load_profile("odd")
    try:
        assert draws(10, x=(0.0, 1.0)) == usual
        assert hypothesis.settings.default.max_examples == 1
    finally:
        hypothesis.settings.load_profile("before")


def test_draws_that_cannot_be_judged_are_counted():
    def build(load):
        hypothesis.assume(load != 0.1)
        return (
            None
            if load == 0.2
            else mf.Farm(**ONE | {"arrival_rate": 5})
            if load == 3
            else Queue(load)
        )

    def claim(best):
        return SimpleNamespace(holds=False, judged=0) if best.model.load == 0.3 else True

    result = mf.falsify(build, claim, load=[0.1, 0.2, 0.3, 0.5, 2, 3])
    assert (result.counterexample, result.tried, result.skipped) == (None, 1, 5)
    assert result.skip_reasons == {"left out": 2, "nothing to judge": 1, "unstable": 2}


@pytest.mark.parametrize("rates", [(2.0, 9.0), (1.9, 9.0), [3, 4]])
def test_too_few_judged_is_an_error(rates):
    with pytest.raises(mf.InputError, match=r"could be judged \(\d+ unstable"):
        mf.falsify(mf.Farm, lambda best: True, **ONE | {"arrival_rate": rates})


def test_a_failure_that_a_higher_cut_off_removes_is_none():
    usual = mf.solve(Queue(0.5)).cut_offs["jobs"]
    assert not mf.falsify(
        Queue, lambda best: best.cut_offs["jobs"] > usual, load=0.5
    ).counterexample
    assert mf.falsify(
        Queue, lambda best: best.cut_offs["jobs"] > 2 * usual, load=0.5
    ).counterexample


@pytest.mark.parametrize("build", [mf.Farm, lambda **given: mf.Farm(**given)])
def test_a_farms_prices_go_to_solve(build):
    result = mf.falsify(build, lambda best: best.beta < 3, **ONE, beta=[1, 4], switch_cost=2)
    assert rerun(result).cost == pytest.approx(mf.solve(Plain(2, 1, 1, 4, switch_cost=2)).cost)


def test_theorems_must_all_hold():
    result = mf.falsify(mf.Farm, lambda best: best.theorems, **ONE, beta=[0.1, 100])
    assert result.parameters["beta"] == 100
    assert "turns off a server that has a job" in str(result)


def test_a_mistake_keeps_its_type_and_names_the_draw():
    with pytest.raises(ZeroDivisionError) as caught:
        mf.falsify(Queue, lambda best: 1 / 0, load=0.5)
    assert caught.value.__notes__ == ["falsify was trying load=0.5"]


@pytest.mark.parametrize(
    ("build", "claim", "given", "message"),
    [
        (mf.Farm, bool, ONE | {"setup_rate": (-2.0, -1.0)}, "setup rate -2 is out of range"),
        (Queue, lambda best: None, {"load": 0.5}, "the claim returned None"),
        (Queue, lambda best: best.cost, {"load": 0.5}, "Return a bool"),
        (lambda: 3, bool, {}, "build returned 3"),
        (Queue, bool, {"load": 0.5, "beta": 1}, "doesn't take beta"),
        (Queue, bool, {"load": (0.9, 0.1)}, "is no range"),
        (Queue, bool, {"load": (0.1, np.inf)}, "is no range"),
        (Queue, bool, {"load": []}, "is empty"),
        (Queue, bool, {"load": 0.5, "examples": 0}, "examples 0"),
        (Queue(0.5), bool, {}, "can't be called"),
    ],
)
def test_bad_input_is_refused(build, claim, given, message):
    with pytest.raises(mf.InputError, match=message):
        mf.falsify(build, claim, **given)
