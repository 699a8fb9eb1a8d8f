"""Families and rules of a user's own, on declared models and on a `Farm`."""

import dataclasses
import itertools
import json
import math
from dataclasses import dataclass

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._support import listening
from mdpfarm._tuning._settings import Candidates, Scores
from mdpfarm.models import UNBOUNDED, Event, Family, Model, Move
from mdpfarm.policies import BulkSetup, StaggeredThreshold, Static, Thresholds


@dataclass(frozen=True)
class Plain(Model):
    servers: int = 6
    arrival_rate: float = 3
    setup_rate: float = 0.5
    beta: float = 1

    def variables(self):
        return {"on": range(self.servers + 1), "jobs": UNBOUNDED}

    def moves(self, s):
        yield Move("stop", on=-1)

    def controls(self, s):
        return {"setups": [np.minimum(k, self.servers - s.on) for k in range(self.servers + 1)]}

    def events(self, s, a):
        yield Event("arrival", self.arrival_rate, jobs=+1)
        yield Event("service", np.minimum(s.on, s.jobs), jobs=-1)
        yield Event("ready", a.setups * self.setup_rate, on=+1)

    def cost(self, s, a):
        idle = np.maximum(s.on - s.jobs, 0)
        return s.jobs / self.arrival_rate + self.beta * (0.6 * idle + a.setups)


class Impatient(Plain):
    def events(self, s, a):
        yield from super().events(s, a)
        waiting = np.maximum(s.jobs - s.on, 0)
        yield Event("abandon", waiting / 2, jobs=-1, cost=5 / self.arrival_rate)


class AllOrNone(Impatient):
    def controls(self, s):
        return {"setups": [0, self.servers - s.on]}


class Paid(Impatient):
    def cost(self, s, a):
        return super().cost(s, a) - 10


class Wasteful(Plain):
    def controls(self, s):
        return super().controls(s) | {"waste": [2.0, 0.0]}

    def cost(self, s, a):
        return super().cost(s, a) + a.waste


def spare(model, s, *, floor, margin):
    wanted = np.clip(s.jobs + margin, floor, model.servers)
    return {"stop": s.on > wanted, "setups": np.maximum(wanted - s.on, 0)}


def capped(model, s, *, most):
    wanted = np.minimum(s.jobs, most)
    return {"stop": s.on > wanted, "setups": np.maximum(wanted - s.on, 0)}


def on_even(model, s):
    wanted = np.where(s.jobs % 2, 1, 3)
    return {"stop": s.jobs < s.on - 1, "setups": np.minimum(wanted, model.servers - s.on)}


def with_pause(model, s):
    starts = (s.jobs > s.on) & ((s.jobs < 5) | (s.jobs > 8))
    return {"stop": s.jobs < s.on, "setups": (model.servers - s.on) * starts}


def top_stays(model, s):
    return {"stop": (s.jobs < s.on) & ((s.on < 6) | (s.jobs == 0)), "setups": 6 - s.on}


def wasted_setups(model, s):
    return {"stop": s.on > 4, "setups": np.minimum(model.servers - s.on, 1)}


FARM = mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5)
SPARE = Family(spare, floor=range(7), margin=range(-6, 3))
OTHER_FORMS = on_even, with_pause, top_stays, wasted_setups


@pytest.mark.parametrize(
    ("subject", "options", "margin", "cost"),
    [
        (Plain(), {}, -5, 2.073343868),
        (FARM, {"beta": 1}, -5, 2.073343868),
        (Impatient(), {}, -6, 2.226295153),
    ],
)
def test_a_family_is_tuned_to_its_reference_value(subject, options, margin, cost):
    messages = []
    with listening(messages.append):
        tuned = mf.tune(subject, SPARE, **options)
    assert tuned.parameters == {"floor": 4, "margin": margin}
    assert tuned.cost == pytest.approx(cost, rel=1e-8)
    assert (tuned.search.exhaustive, tuned.search.proven) == (True, True)
    assert tuned.search.evaluations == 63
    assert "Tuning spare: 62 policies tried" in messages
    assert json.loads(json.dumps(tuned.to_dict()))["parameters"] == tuned.parameters


def test_a_real_parameter_reaches_the_best_of_the_steps_that_it_spans():
    def rounded(model, s, *, floor, margin):
        return spare(model, s, floor=floor, margin=math.floor(margin))

    tuned = mf.tune(Impatient(), Family(rounded, floor=[3, 4, 5], margin=(-6, 2)))
    assert tuned.cost == pytest.approx(2.226295153, rel=1e-8)
    assert (tuned.search.exhaustive, tuned.search.proven) == (False, False)


@pytest.mark.parametrize("seed", range(10))
def test_the_pattern_search_finds_the_deeper_of_two_slanted_valleys(seed):
    centres = np.random.default_rng(seed).integers(0, 200, (2, 2))

    def cost(point):
        x, y = (point - centres).T
        return float(np.min(np.array([1, 30]) + (x + y) ** 2 + 0.1 * (x - y) ** 2))

    family = Candidates("bowl", {"x": range(200), "y": range(200)}, lambda x, y: (x, y))
    ranked, search = Scores(family, cost).search(1000)
    assert cost(ranked[0]) == 1
    assert search.evaluations < 1000


@pytest.mark.parametrize("subject", [Plain(), FARM])
def test_an_unstable_setting_loses_a_search_and_is_refused_alone(subject):
    family = Family(capped, most=range(7))
    costs = {}
    for most in 4, 5, 6:
        found = mf.evaluate(subject, family(most=most))
        costs[most] = found.cost if subject is not FARM else found.cost(beta=1 / 3)
    assert mf.tune(subject, family).cost == pytest.approx(min(costs.values()))
    with pytest.raises(mf.InputError, match="without bound"):
        mf.evaluate(subject, family(most=3))
    hopeless = Family(capped, most=range(3))
    with pytest.raises(mf.InputError, match="capped"):
        mf.tune(subject, hopeless)
    assert mf.compare(subject, families=[hopeless]).left_out == ("capped",)


@pytest.mark.parametrize("subject", [Plain(), FARM])
@pytest.mark.parametrize(
    ("slip", "error", "words"),
    [
        (lambda s: {"setups": 7}, mf.InputError, "doesn't offer"),
        (lambda s: {"setups": -1}, mf.InputError, "doesn't offer"),
        (lambda s: {"setups": (s.on < 6) / 2}, mf.InputError, "doesn't offer"),
        (lambda s: {"setups": 0, "stpo": True}, mf.InputError, "stpo"),
        (lambda s: {"setups": s.job}, mf.InputError, "job"),
        (lambda s: {"setups": min(s.jobs, 1)}, mf.InputError, "np.minimum"),
        (lambda s: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_search_swallows_no_mistake(subject, slip, error, words):
    def rule(model, s, *, floor):
        return slip(s) if floor == 5 else spare(model, s, floor=floor, margin=0)

    with pytest.raises(error, match=words):
        mf.tune(subject, Family(rule, floor=range(7)))
    for verb in mf.evaluate, *[mf.simulate, mf.distributions] * (subject is FARM):
        with pytest.raises(error, match=words):
            verb(subject, Family(rule, floor=5)(floor=5))


def test_a_cost_function_reads_the_long_run_on_a_model():
    def cost(found):
        return found.means["on"] + 20 * found.rates["abandon"]

    family = Family(spare, floor=range(7), margin=-1)
    least = min(cost(mf.evaluate(Impatient(), family(floor=n, margin=-1))) for n in range(7))
    assert mf.tune(Impatient(), family, cost=cost).cost == least
    with pytest.raises(mf.InputError, match="returned None"):
        mf.tune(Impatient(), family, cost=lambda found: None)


@pytest.mark.parametrize("model", [Plain(), Wasteful()])
@pytest.mark.parametrize(
    "policy",
    ["always-on", "static:servers=4", "bulk:static=2,k=3", "staggered:static=1,k=2", "setup"],
)
def test_built_in_policies_on_a_model_agree_with_the_farm(model, policy):
    exact = mf.evaluate(FARM, policy).cost(beta=1)
    assert mf.evaluate(model, policy).cost == pytest.approx(exact, rel=1e-7)


def test_a_built_in_policy_runs_no_more_setups_than_the_model_offers():
    class TwoAtOnce(Plain):
        def controls(self, s):
            return {"setups": super().controls(s)["setups"][:3]}

    exact = mf.evaluate(dataclasses.replace(FARM, max_starting=2), "bulk:static=1,k=2").cost(beta=1)
    assert mf.evaluate(TwoAtOnce(), "bulk:static=1,k=2").cost == pytest.approx(exact, rel=1e-7)


def test_a_model_is_compared_as_its_farm_is():
    names = ["static", "always-on", "bulk", "staggered"]
    farm, model = mf.compare(FARM, beta=1, families=names), mf.compare(Plain())
    assert [one.name for one in model.families] == [one.name for one in farm.families]
    gaps = [one.gap for one in farm.families]
    assert [one.gap for one in model.families] == pytest.approx(gaps, abs=1e-7)
    assert list(model.to_frame()["gap"])[1:] == pytest.approx(gaps, abs=1e-7)
    assert json.loads(json.dumps(model.to_dict()))["families"][0]["metrics"]["means"]
    assert "bulk" in model._repr_html_()


def test_a_family_that_does_not_fit_is_left_out_with_its_reason():
    found = mf.compare(AllOrNone(servers=3))
    assert found.left_out == ("staggered",)
    assert "doesn't offer" in found.why_left_out["staggered"]
    with pytest.raises(mf.InputError, match="doesn't offer"):
        mf.compare(AllOrNone(servers=3), families=["staggered"])
    with pytest.raises(mf.InputError, match="only on a Farm"):
        mf.tune(Plain(), "delayed-off")


def test_a_gap_is_positive_when_costs_are_negative():
    found = mf.compare(Paid(), families={"mine": SPARE}, policies={"best": "optimal"})
    assert [one.name for one in found.families] == ["best", "mine"]
    assert found.families[1].gap == pytest.approx((2.226295153 - 2.218278202) / 7.781721798)


@pytest.mark.parametrize("subject", [Plain(), FARM])
def test_a_pinned_parameter_stays_and_the_rest_are_tuned(subject):
    options = {"beta": 1} if subject is FARM else {}
    for text, members in {
        "bulk:k=3": [BulkSetup(static=n, k=3) for n in range(7)],
        "staggered:static=3": [StaggeredThreshold(static=3, k=k) for k in range(1, 30)],
        "static:servers=5": [Static(5)],
    }.items():
        best = min(members, key=lambda one: mf.evaluate(FARM, one).cost(beta=1))
        assert mf.tune(subject, text, **options).policy == best
        assert mf.compare(subject, families=text, **options).families[0].policy == best
    for text in "bulk:kk=3", "bulk:k=0", "bulk:static=7", "reserve:lower=x":
        with pytest.raises(mf.InputError, match=r"kk|k 0|keeps 7|lower 'x'"):
            mf.tune(subject, text)


def test_a_pinned_upper_threshold_has_every_lower_one_tried():
    search = mf.tune(FARM, "reserve:upper=40,static=3").search
    assert (search.ranges["lower"], search.evaluations, search.proven) == ((0, 39), 240, True)


def test_labels_name_policies_and_families():
    mine = {"mine": SPARE(floor=4, margin=0), "lazy": "setup"}
    found = mf.compare(FARM, policies=mine, families={"threes": "bulk:k=3"})
    assert {one.name for one in found.families} == {"mine", "lazy", "threes"}
    assert found.given == ("mine", "lazy")
    assert [one.name for one in mf.simulate_all(FARM, mine, jobs=200_000)] == ["mine", "lazy"]
    with pytest.raises(mf.InputError, match="names a policy and a family"):
        mf.compare(FARM, policies=mine, families={"mine": SPARE})


def test_rules_that_share_a_name_stay_apart():
    rules = [lambda m, s, n=n: spare(m, s, floor=n, margin=0) for n in (3, 4)]
    found = mf.compare(FARM, policies=rules, families=[])
    assert found.given == ("rule#1", "rule#2")
    assert len({one.cost for one in found.families}) == 2


def test_a_rule_on_a_farm_agrees_with_the_declared_model():
    rules = [SPARE(floor=f, margin=m) for f, m in itertools.product((0, 4), (-6, 0, 2))]
    rules += [Family(capped, most=5)(most=5)]
    assert all(rule._ramps(FARM) for rule in rules)
    others = [Family(rule)() for rule in OTHER_FORMS]
    assert not any(rule._ramps(FARM) for rule in others)
    for rule in rules + others:
        cost = mf.evaluate(Plain(), rule).cost
        assert mf.evaluate(FARM, rule).cost(beta=1) == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize("far", [700, 123_457])
def test_a_threshold_far_out_is_found_exactly(far, tmp_path):
    def late(farm, s):
        assert farm is FARM
        return {"stop": s.jobs < s.on, "setups": (6 - s.on) * (s.jobs >= far + s.on)}

    same = Thresholds(turn_on=range(far, far + 6), turn_off=range(6))
    assert mf.evaluate(FARM, late) == mf.evaluate(FARM, same)
    Family(late)().save(tmp_path / "late.toml", FARM)
    assert mf.policies.load(tmp_path / "late.toml") == same


def test_a_rule_that_gives_up_on_a_long_queue_is_unstable():
    def gives_up(farm, s):
        return {"stop": s.jobs > 900, "setups": (6 - s.on) * (s.jobs <= 900)}

    with pytest.raises(mf.InputError, match="unstable"):
        mf.evaluate(FARM, gives_up)


@pytest.mark.parametrize(
    "changes", [{}, {"cancel": False}, {"max_starting": 2}, {"slots": 2}, {"sleep_wake_rate": 2}]
)
@pytest.mark.parametrize("rule", [SPARE(floor=2, margin=-1), with_pause, on_even])
@pytest.mark.filterwarnings("ignore::mdpfarm.InputWarning")
def test_a_rule_is_simulated_to_its_exact_cost(rule, changes):
    farm = dataclasses.replace(FARM, **changes)
    exact = mf.evaluate(farm, rule).cost(beta=1)
    assert mf.simulate(farm, rule, beta=1, jobs=300_000).cost == pytest.approx(exact, rel=0.02)


def test_a_rule_has_distributions_theorems_and_a_cost_on_a_clock():
    rule, same = SPARE(floor=0, margin=0), "setup"
    assert mf.distributions(FARM, rule).jobs.mean == pytest.approx(
        mf.evaluate(FARM, same).mean_jobs
    )
    assert mf.check_theorems(rule, FARM).to_dict() == mf.check_theorems(same, FARM).to_dict()
    clocked = dataclasses.replace(FARM, tick=1)
    assert mf.evaluate(clocked, rule) == mf.evaluate(clocked, same)
    verdicts = mf.check_theorems(Family(with_pause)(), FARM)
    assert (verdicts.threshold.holds, verdicts.bulk_setup.holds) == (False, True)


def test_a_rule_is_saved_as_thresholds_or_not_at_all(tmp_path):
    path, tuned = tmp_path / "policy.toml", mf.tune(FARM, SPARE, beta=1)
    for rule, farm, words in [
        (SPARE(floor=1, margin=0), None, "code"),
        (Family(on_even)(), FARM, "has none"),
    ]:
        with pytest.raises(mf.InputError, match=words):
            rule.save(path, farm)
    assert not path.exists()
    tuned.policy.save(path)
    assert mf.evaluate(FARM, path).cost(beta=1) == pytest.approx(2.073343868, rel=1e-8)
