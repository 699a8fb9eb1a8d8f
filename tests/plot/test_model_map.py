"""A declared model's map shows its decisions, read back from the pixels' sources."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from small_models import Shuttle, Stock, Tandem, spare

import mdpfarm as mf
from mdpfarm import models, plot


@pytest.fixture(scope="module")
def kinds():
    return mf.solve(models.TwoKinds(3, 4, 4, 0.5, 0.3))


def panels(ax):
    return [one for one in ax.figure.axes if one.images]


def hatched(ax, *point):
    return any(patch.get_path().contains_point(point) for patch in ax.patches if patch.get_hatch())


def test_the_plain_model_has_the_farm_s_thresholds():
    best = mf.solve(mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5), beta=1)
    ax = plot.threshold_map(mf.solve(models.Plain(6, 3, 0.5, 1)))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Jobs", "Servers on")
    assert max(best.turn_on) < ax.get_xlim()[1] < 30
    assert (ax.images[0].get_array()[:6] > 0).argmax(axis=1).tolist() == best.turn_on
    stops = [sum(hatched(ax, jobs, on) for jobs in range(20)) - 1 for on in range(1, 7)]
    assert stops == best.turn_off


def test_values_keep_their_places_and_dots_their_shares():
    found = mf.solve(Stock())
    ax = plot.threshold_map(found, zoom=False)
    for stock in range(-6, 21, 2):
        assert hatched(ax, stock, 0) == found.decision(stock=stock)["order"]
    dots, frame = ax.collections[-1], found.to_frame().query("probability > 0")
    assert np.allclose(dots.get_offsets()[:, 0], frame["stock"])
    assert np.allclose(dots.get_sizes() / dots.get_sizes().sum(), frame["probability"])


def test_what_the_cut_off_bent_is_left_out():
    found = mf.solve(models.Speeds(6, 3, 0.5, 1))
    assert found.decision(on=6, jobs=found.cut_offs["jobs"])["speed"] < 1.5
    speeds = plot.threshold_map(found, control="speed", zoom=False).images[0].get_array()[6]
    assert speeds[-1] == 2
    assert (np.diff(speeds[5:]) >= 0).all()


def test_other_variables_are_panels(kinds):
    assert len(panels(plot.threshold_map(kinds))) == 3 * 2
    ax = plot.threshold_map(
        kinds, x="slow", y="fast", fixed={"jobs": [0, 9]}, control="slow_setups"
    )
    assert [one.get_title() for one in panels(ax)] == ["Jobs = 0", "Jobs = 9"]
    for slow, fast in np.ndindex(5, 4):
        decided = kinds.decision(jobs=0, slow=slow, fast=fast)
        assert hatched(ax, slow, fast) == (decided["stop_fast"] or decided["stop_slow"])
    own = Figure(figsize=(3.4, 2.5)).subplots()
    assert plot.threshold_map(kinds, own, fixed={"fast": 2}) is own
    assert own.get_title() == "Fast = 2"


@pytest.mark.parametrize(
    ("model", "policy"),
    [
        (Shuttle(2), "optimal"),
        (Tandem(0.3), "optimal"),
        (models.Plain(30, 9, 0.5, 1), lambda model, s: spare(model, s, floor=4, margin=2)),
    ],
)
def test_a_saved_solution_has_the_same_map(model, policy, tmp_path):
    found = mf.evaluate(model, policy)
    found.save(tmp_path / "found")
    for name, one in ("a.png", found), ("b.png", models.load(tmp_path / "found")):
        plot.save(plot.threshold_map(one), tmp_path / name)
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "job"}, "unknown variable"),
        ({"x": "fast", "fixed": {"fast": 1}}, "given twice"),
        ({"fixed": {"fast": 9}}, "from 0 to 3"),
        ({"fixed": {"jobs": range(30)}}, "30 panels"),
        ({"fixed": 3}, "Give a dict"),
        ({"control": "setups"}, "unknown control"),
        ({"overlay": "setup"}, "for a Farm"),
    ],
)
def test_bad_options_are_refused(kinds, options, message):
    with pytest.raises(mf.InputError, match=message):
        plot.threshold_map(kinds, **options)
