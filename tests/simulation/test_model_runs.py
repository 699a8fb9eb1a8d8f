"""A declared model's simulation agrees with its solution, and with closed forms."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from small_models import Queue, Shuttle, Stock, Tandem, spare

import mdpfarm as mf
from mdpfarm import models
from mdpfarm._simulation import _model_run
from mdpfarm._support import listening
from mdpfarm.models import Event, Family
from mdpfarm.simulation import SimulationWarning

pytestmark = pytest.mark.filterwarnings("error::mdpfarm.simulation.SimulationWarning")

PLAIN = models.Plain(6, 3, 0.5, 1)
SPARE = Family(spare, floor=range(7), margin=range(-6, 3))(floor=4, margin=-5)


def assert_agree(run, found):
    """Within two half-widths, which is four standard errors."""
    assert (list(run.means), set(run.rates)) == (list(found.means), set(found.rates))
    values = run.means | run.rates | {"cost": run.cost}
    exact = found.means | found.rates | {"cost": found.cost}
    ends = run.intervals.means | run.intervals.rates | {"cost": run.cost_interval}
    for name, value in values.items():
        assert abs(value - exact[name]) <= 2 * (ends[name][1] - value) + 1e-4, name
    assert run.cost_interval[1] - run.cost < 0.03 * abs(run.cost)


@pytest.mark.parametrize(
    "model",
    [
        models.Impatient(6, 3, 0.5, 1, 2, 5),
        models.Batches(6, 3, 0.5, 1),
        models.TwoPhases(4, 1.5, 0.5, 2),
        models.TwoKinds(3, 4, 4, 0.5, 0.3),
        models.Hysteresis(8, 4, 3, 1.5),
        Shuttle(2),
        Tandem(0.4),
        Stock(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_optimum(model):
    found = mf.solve(model)
    assert_agree(mf.simulate(model, found), found)
    assert mf.evaluate(model, found.policy).cost == pytest.approx(found.cost, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "policy"),
    [
        (PLAIN, SPARE),
        (PLAIN, lambda model, s: {"setups": model.servers - s.on}),
        (PLAIN, "bulk:static=3,k=2"),
        (models.Speeds(6, 3, 0.5, 1), "bulk:static=3,k=2"),  # The solver picks the speed.
    ],
)
def test_a_rule(model, policy):
    assert_agree(mf.simulate(model, policy), mf.evaluate(model, policy))


def test_a_solution_runs_on_a_like_model():
    found, busier = mf.solve(PLAIN), models.Plain(6, 4.5, 0.5, 1)
    farm = mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5)
    exact = mf.evaluate(
        mf.Farm(servers=6, arrival_rate=4.5, setup_rate=0.5), mf.solve(farm, beta=1).policy
    )
    moved = mf.evaluate(busier, found)
    assert moved.cost == pytest.approx(exact.cost(beta=1), rel=1e-7)
    assert_agree(mf.simulate(busier, found.policy), moved)
    with pytest.raises(mf.InputError, match="no decision in the state on=7"):
        mf.simulate(models.Plain(7, 3, 0.5, 1), found)
    with pytest.raises(mf.InputError, match="doesn't offer"):
        mf.simulate(models.Plain(5, 3, 0.5, 1), found)
    with pytest.raises(mf.InputError, match="reads on, jobs, but the model has jobs"):
        mf.simulate(Queue(0.5), found)
    with pytest.raises(mf.InputError, match="found for a model"):
        mf.simulate(farm, found)


def test_past_the_cut_off_a_control_keeps_its_place_in_the_list():
    found, crowded = mf.solve(Shuttle(2)), Shuttle(150)
    assert found.cut_offs["jobs"] < crowded.load
    least = min(jobs for jobs in range(20) if found.decision(jobs=jobs)["seats"])
    rule = mf.evaluate(crowded, lambda model, s: {"seats": s.jobs * (s.jobs >= least)})
    assert_agree(mf.simulate(crowded, found, jobs=4_000_000), rule)


def test_decisions_that_the_cut_off_bent_are_not_continued():
    model = models.Speeds(6, 3, 0.5, 1)
    found = mf.solve(model)
    assert found.decision(on=6, jobs=found.cut_offs["jobs"])["speed"] < 1.5
    # Only the top speed can carry this load.
    assert mf.evaluate(models.Speeds(6, 7, 0.5, 1), found).means["jobs"] < 30


def test_intervals_cover_a_closed_form():
    runs = [
        mf.simulate(Queue(0.5, 6), lambda model, s: {}, jobs=20_000, seed=k) for k in range(200)
    ]
    assert 0.9 <= np.mean([run.cost_interval[0] < 1 - 3 < run.cost_interval[1] for run in runs]) < 1


def test_a_seed_fixes_the_run_whatever_is_kept_in_memory(monkeypatch):
    model, rule = Queue(0.98), lambda model, s: {}
    first, other = (mf.simulate(model, rule, jobs=5_000_000, seed=seed) for seed in (1, 2))
    assert first.cost != other.cost
    monkeypatch.setattr(_model_run, "_MOST_BYTES", 0)
    assert mf.simulate(model, rule, jobs=5_000_000, seed=1) == first


def test_policies_side_by_side():
    said = []
    with listening(said.append):
        best, mine = mf.simulate_all(PLAIN, {"best": "optimal", "mine": SPARE}, precision=0.003)
    assert (best.name, mine.name) == ("best", "mine")
    assert best.events == mine.events > 1_000_000
    assert mine.cost_interval[1] - mine.cost <= 0.003 * mine.cost
    assert mine.minus(best).value == pytest.approx(2.073343868 - 1.995376613, abs=0.01)
    assert said[-1].endswith(f"of {best.events:,} events")
    assert json.loads(json.dumps(mine.to_dict()))["intervals"]["means"]["on"][0] >= 4


def test_an_unstable_run_is_reported():
    with pytest.warns(SimulationWarning, match="unstable: the mean of jobs rose"):
        run = mf.simulate(Queue(1.2), lambda model, s: {}, jobs=50_000)
    assert run.means["jobs"] > 1000
    with pytest.raises(mf.ConvergenceError, match="unstable"):
        mf.simulate(Queue(1.02), lambda model, s: {}, precision=0.01)
    with pytest.warns(SimulationWarning, match="500 events looks too short"):
        mf.simulate(Stock(), "optimal", jobs=500)


def test_only_a_run_that_keeps_growing_is_stopped_early(monkeypatch):
    whole = mf.simulate(PLAIN, SPARE)
    monkeypatch.setattr(_model_run, "_MANY_STATES", 0)
    monkeypatch.setattr(_model_run, "_FAR", 300)
    with pytest.warns(SimulationWarning, match="off: "):
        off, mine = mf.simulate_all(PLAIN, {"off": lambda model, s: {"setups": 0}, "mine": SPARE})
    assert off.events < 1000
    assert "unstable" in off.warnings[0]
    assert (mine.cost, mine.warnings) == (whole.cost, ())
    monkeypatch.setattr(_model_run, "_FAR", 60)  # A stable queue gets there now and then.
    assert mf.simulate(Queue(0.9), lambda model, s: {}).events == 1_000_000


def test_a_state_with_no_way_out_is_the_long_run():
    with pytest.warns(SimulationWarning, match="ended in the state stock=-6"):
        run = mf.simulate(Stock(), lambda model, s: {})
    assert (run.cost, run.means, run.rates["demand"]) == (24, {"stock": -6}, 0)


@dataclass(frozen=True)
class Given(Queue):
    extra: object = None

    def events(self, s, a):
        yield from super().events(s, a)
        yield self.extra(s)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda s: Event("odd", 3 - s.jobs), "'odd' is -1 in the state jobs=4"),
        (lambda s: Event("odd", 1, jobs=-1), "'odd'.* leads to jobs=-1"),
        (lambda s: Event("odd", 1, job=1), "'odd' changes an unknown variable"),
        (lambda s: Event("odd", 1, jobs=0.5), "'odd' changes jobs by 0.5"),
        (lambda s: Event("odd", 1, cost=1 / s.jobs), "cost of event 'odd' is inf"),
        (lambda s: Event("odd", min(s.jobs, 1)), "np.minimum"),
    ],
)
def test_a_wrong_model_is_refused(extra, message):
    with pytest.raises(mf.InputError, match=message):
        mf.simulate(Given(0.5, extra=extra), lambda model, s: {})


def test_moves_that_never_end_are_refused():
    with pytest.raises(mf.InputError, match="moves never end"):
        mf.simulate(models.Hysteresis(8, 4, 3), lambda model, s: {"start": s.on < 3, "stop": True})


@pytest.mark.parametrize("option", [{"beta": 1}, {"service": "deterministic"}, {"variance": True}])
def test_what_is_for_a_farm_is_refused(option):
    with pytest.raises(mf.InputError, match=f"{next(iter(option))} .* is for a Farm"):
        mf.simulate(PLAIN, SPARE, **option)
