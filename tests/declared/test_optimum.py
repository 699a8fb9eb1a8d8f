"""The engine's answers, each against a route that shares no code with it."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from random_models import RandomModel, average_cost, discounted_costs

import mdpfarm as mf
from mdpfarm import mdp
from mdpfarm._engines._declared import _bellman, _chain
from mdpfarm.models import UNBOUNDED, Event, Model, Move

METHODS = "policy-iteration", "value-iteration"


@dataclass(frozen=True)
class Plain(Model):
    servers: int
    arrival_rate: float
    setup_rate: float
    beta: float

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

    def exact(self):
        given = {name: value for name, value in vars(self).items() if name != "beta"}
        return mf.solve(mf.Farm(**given), beta=self.beta)


@dataclass(frozen=True)
class Queue(Model):
    """One server, with a choice of speeds that cost their cube."""

    arrival_rate: float
    speeds: tuple = (1.0,)
    price: float = 0.0
    reward: float = 0.0
    batch: int = 1

    def variables(self):
        return {"jobs": UNBOUNDED}

    def controls(self, s):
        return {"speed": self.speeds}

    def events(self, s, a):
        yield Event("arrival", self.arrival_rate, jobs=self.batch)
        yield Event("service", a.speed * (s.jobs > 0), -self.reward, jobs=-1)

    def cost(self, s, a):
        return s.jobs + self.price * a.speed**3


@dataclass(frozen=True)
class TwoClasses(Model):
    """One server for two queues, of service rates 2 and 1, whose jobs cost 1 and 1.5."""

    rates: tuple

    def variables(self):
        return {"short": UNBOUNDED, "long": UNBOUNDED}

    def controls(self, s):
        return {"serve": ["long", "short"]}

    def events(self, s, a):
        for name, arrival, service in zip(("short", "long"), self.rates, (2, 1), strict=True):
            working = (a.serve == name) & (getattr(s, name) > 0)
            yield Event(f"{name}_comes", arrival, **{name: +1})
            yield Event(f"{name}_goes", service * working, **{name: -1})

    def cost(self, s, a):
        return s.short + 1.5 * s.long


@pytest.mark.parametrize("seed", range(40))
def test_random_models_agree_with_the_listed_mdp(seed):
    model = RandomModel(seed, spread=3 if seed % 2 else 1)
    right = average_cost(model)
    for method in METHODS[: 2 - seed % 2]:
        found = mf.solve(model, method=method)
        assert found.cost == pytest.approx(right, rel=2e-8)
        assert found.cost_bounds[0] - 1e-12 * abs(right) <= right
        assert right <= found.cost_bounds[1] + 1e-12 * abs(right)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("method", METHODS)
def test_random_discounted_models_agree_in_every_state(seed, method):
    model = RandomModel(seed)
    found, right = mf.solve(model, discount_rate=0.05, method=method), discounted_costs(model, 0.05)
    states = model.drawn.cells[model.drawn.exists].tolist()
    values = [found.value(**dict(zip(model.variables(), one, strict=True))) for one in states]
    assert values == pytest.approx(right, abs=1e-7 * abs(right).max())
    assert found.cost == pytest.approx(right[0], rel=2e-8)


@pytest.mark.parametrize("seed", range(30))
def test_rough_bounds_still_enclose_the_cost(seed):
    model = RandomModel(seed)
    low, high = mf.solve(model, method="value-iteration", tolerance=0.2).cost_bounds
    assert low - 1e-11 <= average_cost(model) <= high + 1e-11


@pytest.mark.parametrize("seed", range(20))
def test_the_rates_and_the_means_add_up_to_the_cost(seed):
    model = RandomModel(seed)
    found, drawn = mf.solve(model), model.drawn
    frame = found.to_frame()
    again = mf.evaluate(
        model,
        lambda _, s: {
            name: frame[name].to_numpy()[np.argsort(model.cell(frame))][
                (np.cumsum(drawn.exists) - 1)[model.cell(s)]
            ]
            for name in found.decision(**frame.iloc[0][list(drawn.ranges)])
        },
    )
    assert again.cost == pytest.approx(found.cost, rel=1e-7)
    if not len(drawn.move_to):
        paid = sum(price * found.rates[f"event{k}"] for k, price in enumerate(drawn.price))
        assert found.mean(model.cost) + paid == pytest.approx(found.cost, rel=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        Plain(6, 3, 0.5, 1),
        Plain(6, 3, 0.5, 200),  # At a low cut-off, the best policy turns everything off.
        Plain(3, 1, 0.01, 1000),
        Plain(2, 1.99, 0.1, 1),
        Plain(12, 2, 300, 0.3),
        Plain(40, 20, 0.1, 0.05),
    ],
    ids=repr,
)
def test_the_papers_farm_agrees_with_the_exact_engine(model):
    found, exact = mf.solve(model), model.exact()
    assert found.cost == pytest.approx(exact.cost, rel=1e-8)
    assert found.cut_off_effect < 1e-8
    assert found.means["jobs"] == pytest.approx(exact.metrics.mean_jobs, rel=1e-7)
    assert found.rates["stop"] == pytest.approx(exact.metrics.switch_rate, rel=1e-6, abs=1e-12)
    assert found.rates["ready"] == pytest.approx(found.rates["stop"], rel=1e-8, abs=1e-14)
    on = int(np.argmax(exact.servers_on[:-1]))
    if jobs := exact.turn_on[on]:
        starts = [found.decision(on=on, jobs=jobs + k)["setups"] for k in (-1, 0)]
        assert starts == [0, model.servers - on]


def test_a_low_cut_off_is_obeyed_with_a_warning():
    with pytest.warns(mf.CutOffWarning, match="jobs is at or near 20 for 0.7"):
        found = mf.solve(Plain(6, 3, 0.5, 200), cut_offs={"jobs": 20})
    assert found.cost <= 20 / 3  # The cost of turning everything off.
    assert found.cut_off_effect > 0.3
    assert mf.solve(Plain(6, 3, 0.5, 1), cut_offs={"jobs": 90}).cut_offs == {"jobs": 90}


@pytest.mark.parametrize("method", METHODS)
def test_the_best_of_many_speeds_agrees_with_from_rates(method):
    """Here the best option is seldom at an end of the list, where the table begins."""
    speeds = tuple(np.linspace(0, 4, 21).tolist())

    def actions(jobs):
        for speed in speeds:
            rates = {jobs + 1: 1.5 * (jobs < 70), jobs - 1: speed * (jobs > 0)}
            yield mdp.Action(speed, jobs + speed**3, {k: one for k, one in rates.items() if one})

    listed = mdp.from_rates(0, actions)
    best = mdp.policy_iteration(listed.mdp)
    found = mf.solve(Queue(1.5, speeds, price=1), method=method)
    assert found.cost == pytest.approx(best.cost, rel=1e-8)
    wanted = listed.decisions(best)
    assert [found.decision(jobs=j)["speed"] for j in range(20)] == [wanted[j] for j in range(20)]


def test_options_outside_the_table_count_against_the_bound(monkeypatch):
    model = Queue(1.5, tuple(range(5)), price=1)
    right = mf.solve(model).cost
    monkeypatch.setattr(_bellman.Table, "_keep", lambda *_: None)
    with pytest.raises(mf.ConvergenceError):
        mf.solve(model)
    assert mf.solve(Queue(1.5, (0, 4), price=1)).cost > 1.5 * right


def test_closed_forms_of_a_queue_with_no_choice():
    found = mf.solve(Queue(0.9))
    assert (found.cost, found.means["jobs"]) == pytest.approx((9, 9), rel=1e-8)
    assert found.mean(lambda s: s.jobs > 2) == pytest.approx(0.9**3)
    assert found.value(jobs=7) == pytest.approx(7 * 8 / (2 * 0.1))
    # Batches of 4: rho (b + 1) / (2 (1 - rho)) jobs.
    assert mf.solve(Queue(0.2, batch=4)).cost == pytest.approx(10, rel=1e-8)


@pytest.mark.parametrize("reward", [2, 1.999, 10])
def test_a_cost_that_is_zero_or_negative(reward):
    assert mf.solve(Queue(0.5, reward=reward)).cost == pytest.approx(1 - reward / 2, abs=1e-9)


@pytest.mark.filterwarnings("ignore:the cost is sound")
@pytest.mark.parametrize("arrival", [0.5, 1.5])
def test_a_discounted_queue_may_be_unstable(arrival):
    """The Laplace transform of the mean length of an M/M/1 queue that starts with j jobs."""
    rate, found = 0.1, mf.solve(Queue(arrival), discount_rate=0.1)
    total = arrival + 1 + rate
    root = (total - math.sqrt(total**2 - 4 * arrival)) / (2 * arrival)
    for jobs in 0, 5, 20:
        right = jobs / rate + (arrival - 1) / rate**2 + root ** (jobs + 1) / (1 - root) / rate
        assert found.value(jobs=jobs) == pytest.approx(right, rel=1e-7)
    assert bool(found.warnings) == (arrival > 1)


def test_two_unbounded_queues_follow_the_c_mu_rule():
    found = mf.solve(TwoClasses((0.6, 0.3)))
    # Preemptive priority (White and Christie, 1958).
    short, long = 0.3 / 0.7, 0.3 * (1 / 0.7 + (0.6 / 4 + 0.3) / (0.7 * 0.4))
    assert found.means == pytest.approx({"short": short, "long": long}, rel=1e-7)
    assert found.decision(short=1, long=5) == {"serve": "short"}


def test_rates_far_apart_are_still_certified(monkeypatch):
    model = Plain(4, 3.6, 1e7, 1)
    assert mf.solve(model).cost == pytest.approx(model.exact().cost, rel=1e-8)
    monkeypatch.setattr(_bellman.Table, "rebase", lambda *_: None)
    with pytest.raises(mf.ConvergenceError, match="larger tolerance"):
        mf.solve(model)


def test_states_that_lie_far_up():
    class Floor(Queue):
        def allowed(self, s):
            return s.jobs >= 200

        def events(self, s, a):
            yield Event("arrival", self.arrival_rate, jobs=+1)
            yield Event("service", s.jobs > 200, jobs=-1)

    class Crowd(Queue):
        def events(self, s, a):
            yield Event("arrival", self.arrival_rate, jobs=+1)
            yield Event("service", s.jobs, -2, jobs=-1)

    assert mf.solve(Floor(0.5)).cost == pytest.approx(201)
    assert mf.solve(Crowd(50_000)).cost == pytest.approx(-50_000)


def test_a_chain_that_all_but_falls_apart():
    """It crosses from one end to the other once in 1e38 steps. Both ends are alike."""

    class TwoWells(Model):
        def variables(self):
            return {"x": range(-80, 81)}

        def events(self, s, a):
            yield Event("up", np.where(s.x > 0, 3, 1) * (s.x < 80), x=+1)
            yield Event("down", np.where(s.x < 0, 3, 1) * (s.x > -80), x=-1)

        def cost(self, s, a):
            return s.x > 0

    assert mf.solve(TwoWells()).cost == pytest.approx(0.5, rel=1e-12)


def test_each_way_to_the_stationary_distribution_gives_the_same(monkeypatch):
    model = Plain(12, 6, 0.2, 0.3)
    by_band = mf.solve(model)
    monkeypatch.setattr(_chain, "_BAND_WORK", 0)
    monkeypatch.setattr(_chain, "_SMALL_BAND_WORK", 0)
    by_lines = mf.solve(model)
    monkeypatch.setattr(_chain, "law_by_lines", lambda *_: None)
    for found in by_lines, mf.solve(model):
        assert found.means == pytest.approx(by_band.means, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_too_few_iterations_raise(method):
    with pytest.raises(mf.ConvergenceError, match="Raise max_iterations"):
        mf.solve(Plain(6, 3, 0.5, 1), method=method, max_iterations=1)


@pytest.mark.slow
def test_a_hundred_servers():
    assert mf.solve(Plain(100, 50, 0.1, 0.02)).cost == pytest.approx(1.1183293077, rel=1e-9)
