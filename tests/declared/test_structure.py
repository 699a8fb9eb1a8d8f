"""Classic results hold, planted faults are found, and a tie or a cut-off makes none."""

from dataclasses import dataclass

import numpy as np
import pytest
from test_optimum import Plain, Queue, TwoClasses

import mdpfarm as mf
from mdpfarm import structure
from mdpfarm.models import UNBOUNDED, Event, Model, Move

pytestmark = pytest.mark.filterwarnings("ignore::mdpfarm.CutOffWarning")
SMALL = mf.Farm(servers=4, arrival_rate=2, setup_rate=0.1)


def busy_servers_stay(s, a):
    return ~(a.stop & (s.on <= s.jobs))


@dataclass(frozen=True)
class Admission(Model):
    """Naor's queue (1969): a job that is let in earns a reward, and costs 1 while it stays."""

    arrival_rate: float
    reward: float

    def variables(self):
        return {"jobs": UNBOUNDED}

    def controls(self, s):
        return {"admit": [False, True]}

    def events(self, s, a):
        yield Event("arrival", self.arrival_rate * a.admit, -self.reward, jobs=+1)
        yield Event("service", s.jobs > 0, jobs=-1)

    def cost(self, s, a):
        return s.jobs


@dataclass(frozen=True)
class Stock(Model):
    """Orders come at once and have a fixed price, so the optimum is (s, S) (Scarf, 1960)."""

    def variables(self):
        return {"stock": range(-3, 16)}

    def moves(self, s):
        for size in range(1, 19):
            yield Move(f"order{size}", cost=20 + size, stock=size)

    def events(self, s, a):
        yield Event("demand", 2.0 * (s.stock > -3), stock=-1)

    def cost(self, s, a):
        return np.maximum(s.stock, -30 * s.stock)


@dataclass(frozen=True)
class Switch(Model):
    """An M/M/1 queue with a switch that changes nothing but the cost, by `prices` at some jobs."""

    prices: tuple = ()
    levels: tuple = (0, 1)

    def variables(self):
        return {"jobs": UNBOUNDED}

    def controls(self, s):
        return {"level": self.levels}

    def events(self, s, a):
        yield Event("arrival", 0.5, jobs=+1)
        yield Event("service", s.jobs > 0, jobs=-1)

    def cost(self, s, a):
        return s.jobs + sum(
            price * (s.jobs == jobs) * (a.level == level) for jobs, level, price in self.prices
        )


@pytest.mark.parametrize("discount_rate", [None, 0.05])
def test_the_best_service_rate_rises_with_the_queue(discount_rate):
    """Crabill, 1972. Near any cut-off it falls, since jobs are lost there for free."""
    model = Queue(1.5, tuple(np.linspace(0, 4, 17).tolist()), price=1)
    found = mf.solve(model, discount_rate=discount_rate)
    assert not found.to_frame().speed.is_monotonic_increasing
    check = structure.monotone(found, "speed", along="jobs")
    assert check.holds
    assert check.judged > 0.9 * found.cut_offs["jobs"]
    assert structure.convex(found, along="jobs").holds
    assert structure.monotone(found, "value", along="jobs").holds
    assert not structure.convex(found, along="jobs", concave=True).holds
    assert not structure.monotone(found, "speed", along="jobs", decreasing=True).holds


def test_admission_has_a_threshold():
    found = mf.solve(Admission(1.2, 9))
    assert structure.monotone(found, "admit", along="jobs", decreasing=True).holds
    (violation,) = structure.monotone(found, "admit", along="jobs").violations
    # Naor's social optimum: the room n that earns most.
    laws = [1.2 ** np.arange(n + 1) / (1.2 ** np.arange(n + 1)).sum() for n in range(12)]
    room = np.argmax([9 * 1.2 * (1 - law[-1]) - law @ np.arange(len(law)) for law in laws])
    assert (violation.state, violation.size, violation.jobs) == ({"jobs": room}, 1, room)


def test_the_c_mu_rule_holds_though_the_cut_offs_bend_it_far_in():
    found = mf.solve(TwoClasses((0.8, 0.3)))
    frame = found.to_frame().query("short > 0")
    assert (frame.serve == "long").any()
    check = structure.always(found, lambda s, a: (a.serve == "short") | (s.short == 0))
    assert check.holds
    assert check.judged > 1000
    assert structure.supermodular(found, "short", "long").holds
    assert not structure.submodular(found, "short", "long").holds


def test_equal_c_mu_indices_tie_everywhere():
    class Tied(TwoClasses):
        def cost(self, s, a):
            return s.short + 2 * s.long

    found = mf.solve(Tied((0.4, 0.2)))
    for first in "short", "long":
        claim = lambda s, a, first=first: (a.serve == first) | (getattr(s, first) == 0)  # noqa: E731
        assert structure.always(found, claim).holds


def test_stock_is_ordered_up_to_one_level():
    found = mf.solve(Stock())
    decision = found.decision(stock=-3)
    level = -3 + int(max(decision, key=decision.get).removeprefix("order"))

    def up_to_the_level(s, a):
        return np.all([~made | (s.stock + int(k[5:]) == level) for k, made in vars(a).items()], 0)

    assert structure.always(found, up_to_the_level).judged == 19
    assert structure.always(found, up_to_the_level).holds
    assert not structure.convex(found, along="stock").holds  # It is only K-convex.


def test_a_tie_is_no_violation():
    found = mf.solve(Switch(((3, 0, 1), (9, 0, 1))))
    assert not found.to_frame().level.is_monotonic_increasing
    assert structure.monotone(found, "level", along="jobs").holds
    assert structure.always(found, lambda s, a: a.level == 1).holds


@pytest.mark.parametrize("price", [1, 1e-4, 1e-8])
@pytest.mark.parametrize("jobs", [5, 35])
def test_a_planted_violation_is_found_however_near_a_tie(price, jobs):
    found = mf.solve(Switch(((2, 0, price), (jobs, 1, price))), cut_offs={"jobs": 35})
    (violation,) = structure.monotone(found, "level", along="jobs").violations
    assert violation.state == {"jobs": jobs}
    (violation,) = structure.always(found, lambda s, a: a.level == 1).violations
    assert violation.size == pytest.approx(price, rel=1e-3)
    assert structure.always(found, lambda s, a: a.level == 1, where=lambda s: s.jobs < 5).holds


def test_ties_with_a_gap_must_fit_one_policy():
    """Only level 1 is best at 2 and 4 jobs, and only the others at 3. Any two states would fit."""
    only_one = [(jobs, level, 1) for jobs in (2, 4) for level in (0, 2)]
    found = mf.solve(Switch((*only_one, (3, 1, 1)), (0, 1, 2)))
    assert not structure.monotone(found, "level", along="jobs").holds


@pytest.mark.parametrize("bump", [1e-3, 1e-7])
def test_a_small_dent_in_a_straight_value_function_is_found(bump):
    @dataclass(frozen=True)
    class Drain(Model):
        """Each job takes a time 1, at a cost of 1, so the bias is the jobs, and the bump."""

        def variables(self):
            return {"jobs": range(20)}

        def events(self, s, a):
            yield Event("service", s.jobs > 0, jobs=-1)

        def cost(self, s, a):
            return (s.jobs > 0) + bump * (s.jobs == 7)

    (violation,) = structure.convex(mf.solve(Drain()), along="jobs").violations
    assert (violation.jobs, violation.size) == (7, pytest.approx(bump, rel=1e-5))


@pytest.mark.parametrize("given", [None, {"jobs": 8}])
def test_a_cut_off_makes_no_violation(given):
    found = mf.solve(Plain(4, 3, 0.02, 0.5), cut_offs=given)
    frame = found.to_frame()
    bias = frame.pivot(index="on", columns="jobs", values="value").to_numpy()
    assert np.diff(np.diff(bias, axis=0)).max() > 0.01  # Near the cut-off it isn't submodular.
    theorems = mf.check_theorems(found)
    assert all(one.holds for one in vars(theorems).values())
    assert theorems.bulk_setup.judged == len(frame)
    assert structure.submodular(found, "on", "jobs").holds


@pytest.mark.parametrize("seed", range(12))
def test_the_general_checks_agree_with_the_exact_engines(seed):
    rng = np.random.default_rng(seed)
    servers = int(rng.integers(1, 7))
    given = servers, servers * rng.uniform(0.2, 0.8), *10 ** rng.uniform([-1.5, -1], [0.5, 1.5])
    model = mf.models.Plain(*given)
    exact, theorems = Plain(*given).exact(), mf.check_theorems(mf.solve(model))
    for name, verdict in vars(exact.theorems).items():
        ours = getattr(theorems, name)
        assert (ours.applies, ours.holds) == (verdict.applies, verdict.holds)
        assert [one.state for one in ours.violations] == [one.state for one in verdict.violations]
    on_the_farm = structure.always(exact, busy_servers_stay)
    assert on_the_farm.violation_count == exact.theorems.no_off_when_busy.violation_count


def test_a_richer_farm_is_checked_as_a_model():
    found = mf.solve(mf.Farm(servers=3, arrival_rate=1, setup_rate=0.2, cancel=False))
    assert structure.monotone(found, "start", along="jobs").holds
    assert not structure.always(found, lambda s, a: ~a.start).holds


def test_a_policy_is_judged_by_its_own_actions():
    model = Plain(4, 2, 0.1, 1)
    theorems = mf.check_theorems("staggered:static=2,k=2", model)
    assert (theorems.threshold.holds, theorems.bulk_setup.holds) == (True, False)
    assert theorems.bulk_setup.violations[0].state == {"on": 2, "jobs": 4}


def test_a_check_that_judged_nothing_does_not_hold():
    found = mf.solve(Plain(1, 0.5, 1, 1))
    unstable = mf.solve(Plain(1, 2, 1, 1), cut_offs={"jobs": 10})
    for check in (
        structure.convex(found, along="on"),
        structure.always(found, lambda s, a: True, where=lambda s: s.on > 1),
        structure.monotone(found, "stop", along="on"),
        structure.always(unstable, lambda s, a: True),
    ):
        assert (check.holds, check.judged, check.violations, bool(check)) == (False, 0, (), False)
        assert "couldn't be judged" in str(check)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: structure.monotone(f, "setup", along="jobs"), "Did you mean 'setups'"),
        (lambda f: structure.convex(f, along="job"), "Did you mean 'jobs'"),
        (lambda f: structure.submodular(f, "on", "on"), "two variables"),
        (lambda f: structure.always(f, lambda s, a: not a.stop), "~ for `and`"),
        (lambda f: structure.always(f, lambda s, a: s.jobs), "Give a test"),
        (lambda f: structure.convex(f.farm, along="jobs"), "is no solution"),
        (lambda f: mf.check_theorems(mf.solve(Queue(0.5))), "model has no on"),
    ],
)
def test_a_wrong_argument_is_refused(call, message):
    with pytest.raises(mf.InputError, match=message):
        call(mf.solve(SMALL))
