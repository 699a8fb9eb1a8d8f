"""A user's own policies keep their identity, and a user's own cost may read any metric."""

import dataclasses

import pytest

import mdpfarm as mf
from mdpfarm.policies import BulkSetup, Schedule, Static, Thresholds

FARM = mf.Farm(servers=4, arrival_rate=2, setup_rate=0.1)
PAIR = mf.Farm(servers=2, arrival_rate=0.6, setup_rate=0.5)
EAGER = Thresholds(turn_on=[1, 2, 3, 4], turn_off=[0, 1, 2, 3])
LAZY = Thresholds(turn_on=[0, 0, 0, 9], turn_off=[-1, -1, -1, 3])


def cost_of(policy):
    return mf.evaluate(FARM, policy).cost(beta=10)


def test_compare_lists_every_given_policy_in_any_order():
    one, other = (mf.compare(FARM, beta=10, policies=p) for p in ([EAGER, LAZY], [LAZY, EAGER]))
    costs = {entry.name: entry.cost for entry in one.families}
    assert len(costs) == len(one.families)
    assert [costs[name] for name in one.given] == pytest.approx([cost_of(EAGER), cost_of(LAZY)])
    assert one.given == other.given[::-1]
    assert one.to_dict()["families"] == other.to_dict()["families"]


def test_simulations_have_names_that_tell_them_apart():
    def names(*policies):
        return [run.name for run in mf.simulate_all(FARM, policies, jobs=200_000)]

    first, second, third = names(LAZY, "always-on", dataclasses.replace(LAZY, turn_on=[0, 0, 0, 5]))
    assert (first != third, second) == (True, "always-on")
    assert names(dataclasses.replace(LAZY, turn_on=[0, 0, 0, 5]), LAZY) == [third, first]
    assert names(LAZY) == ["thresholds"]


@pytest.mark.slow
def test_a_given_policy_is_told_from_the_families_on_a_clock():
    farm = mf.Farm(servers=3, load_curve=[0.5, 1.0], load_step=2, setup_time=1, tick=1)
    result = mf.compare(farm, policies=[Schedule([3, 2]), "setup"])
    found = {entry.name: entry for entry in result.families}
    assert len(found) == len(result.families)
    schedule, setup = (found[name] for name in result.given)
    assert schedule.policy == Schedule([3, 2]) != found["schedule"].policy
    assert (setup.name, setup.simulation) == ("setup (at ticks)", None)
    assert found["setup"].simulation


@pytest.mark.parametrize("order", [1, -1])
def test_a_study_reports_each_given_policy(tmp_path, order):
    EAGER.save(tmp_path / "eager.toml")
    LAZY.save(tmp_path / "lazy.toml")
    (tmp_path / "study.toml").write_text(
        'command = "compare"\n[options]\nservers = 4\narrival_rate = 2\nsetup_rate = 0.1\n'
        f"beta = 10\npolicy = [{['eager.toml', 'lazy.toml'][::order]}]\n"
    )
    (row,) = mf.study.run(tmp_path / "study.toml", out=tmp_path / "out", workers=1).rows()
    costs = {"eager.toml": cost_of(EAGER), "lazy.toml": cost_of(LAZY)}
    assert {name: row[f"cost_given_{name}"] for name in costs} == pytest.approx(costs)
    assert row["policy_given"] == min(costs, key=costs.get)
    assert row["gap_given"] == pytest.approx(min(costs.values()) / row["cost"] - 1)


class Idle:
    def action(self, farm, *, servers_on, jobs):
        return 0


class Mixed(Idle, Static):
    pass


class Deciding(Schedule):
    def decision(self, farm, **state):
        return super().decision(farm, **state) | {"start": 0}


@pytest.mark.parametrize("policy", [Mixed(3), Deciding([3])], ids=["action", "decision"])
@pytest.mark.parametrize(
    "use",
    [
        mf.evaluate,
        mf.distributions,
        mf.simulate,
        mf.transition_graph,
        lambda farm, policy: mf.compare(farm, policies=[policy]),
        lambda farm, policy: mf.check_theorems(policy, farm),
        lambda farm, policy: policy.save("policy.toml"),
    ],
)
def test_an_override_that_would_be_ignored_is_refused(policy, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mf.InputError, match=r"overrides (action|decision)\(\)"):
        use(FARM, policy)


def test_a_subclass_that_keeps_the_decisions_is_taken():
    class Labelled(Static):
        def decision(self):  # Static has no method of this name.
            return "three"

    assert mf.evaluate(FARM, Labelled(3)) == mf.evaluate(FARM, Static(3))


TAIL_COSTS = [
    lambda m: m.percentiles[95] + 10 * m.mean_power,
    lambda m: m.var_response_time + 10 * m.mean_power,
    lambda m: m.percentiles.get(50) + m.percentiles[99.9] / 10 + 3 * m.mean_power,
]


def in_full(policy):
    return mf.evaluate(PAIR, policy, variance=True, percentiles=[50, 95, 99.9])


@pytest.mark.parametrize("cost", TAIL_COSTS)
def test_a_tuned_cost_may_read_the_variance_and_percentiles(cost):
    best = mf.tune(PAIR, "bulk", cost=cost)
    members = [BulkSetup(static=static, k=k) for static in range(3) for k in range(1, 9)]
    assert best.cost == pytest.approx(min(cost(in_full(one)) for one in members))
    assert type(best.metrics) is mf.Metrics
    assert cost(best.metrics) == best.cost


def test_optimize_claims_no_bound_for_a_cost_of_the_tail():
    cost = TAIL_COSTS[0]
    best = mf.optimize(PAIR, cost=cost)
    assert best.cost == pytest.approx(cost(in_full(best.policy)))
    assert best.cost <= mf.tune(PAIR, "bulk", cost=cost).cost * (1 + 1e-9)
    assert (best.lower_bound, best.proven, best.proven_among_thresholds) == (None, False, False)


def test_a_cost_of_the_tail_is_refused_on_a_clock():
    with pytest.raises(mf.InputError, match="reads the variance or a percentile"):
        mf.tune(dataclasses.replace(PAIR, tick=1), "static", cost=TAIL_COSTS[1])
