"""Figures for a paper: formats, labels, violations, and a layout that is measured at 3.4 inches."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import PAPER, SMALL
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from PIL import Image

import mdpfarm as mf
from mdpfarm import models, plot
from mdpfarm._plot import readable
from mdpfarm._plot._figures import restyled
from mdpfarm._plot._map_parts import REGIONS
from mdpfarm._study._commands import solution_of
from mdpfarm._study._figures import draw
from mdpfarm._study._file import read_study

BULK = "bulk:static=2,k=13"
CURVE = mf.Farm(servers=8, load_curve=[1, 1, 3, 6, 6, 2], load_step=20, setup_rate=0.1, tick=5)


def trace():
    return mf.traces.synthetic(duration=900, arrival_rate=1)


def plan():
    return mf.planning.plan(trace(), servers=4, setup_time=5, target="p95=9", trials=2, workers=1)


KINDS = {
    "plain": lambda ax: plot.threshold_map(mf.solve(SMALL), ax, overlay=BULK),
    "large": lambda ax: plot.threshold_map(mf.solve(PAPER), ax),
    "clocked": lambda ax: plot.threshold_map(mf.solve(CURVE, beta=0.5), ax),
    "model": lambda ax: plot.threshold_map(mf.solve(models.TwoKinds(3, 4, 4, 0.5, 0.3)), ax),
    "day": lambda ax: plot.day(mf.solve(CURVE, beta=0.5), ax),
    "frontier": lambda ax: plot.frontier(mf.frontier(SMALL), ax),
    "path": lambda ax: plot.sample_path(mf.simulate(SMALL, "setup", jobs=200_000), ax),
    "chain": lambda ax: plot.transition_diagram(SMALL, "setup", ax),
    "bursts": lambda ax: plot.burstiness(mf.traces.fit(trace()), ax),
    "trade": lambda ax: plot.trade_off(plan(), ax),
}


def collisions(figure):
    """The panels, legends and texts that overlap one another, or the figure's edge."""
    FigureCanvasAgg(figure).draw()
    parts = [*figure.legends, *figure.texts]
    for ax in (one for top in figure.axes for one in (top, *top.child_axes)):
        parts += [ax, ax.get_legend(), ax.title, ax._left_title]
        for axis in ax.xaxis, ax.yaxis:
            ticks = axis._update_ticks()  # Those in view.
            parts += [
                axis.label,
                *(label for tick in ticks for label in (tick.label1, tick.label2)),
            ]
    parts = [one for one in parts if one and one.get_visible()]
    boxes = [
        (one, one.get_window_extent())
        for one in parts
        if getattr(one, "get_text", id) is id or one.get_text()
    ]
    boxes = [(one, box.padded(-0.5)) for one, box in boxes]
    found = [
        (a, b) for (a, box), (b, other) in itertools.combinations(boxes, 2) if box.overlaps(other)
    ]
    return found + [one for one, box in boxes if figure.bbox.count_contains(box.corners()) < 4]


def legend_of(ax):
    return [text.get_text() for text in (ax.get_legend() or ax.figure.legends[0]).get_texts()]


@pytest.mark.slow_cases("^(?!.*plain)")
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_collides_at_a_columns_width(kind):
    figure = restyled(KINDS[kind](None).figure, 3.4)
    assert (figure.get_figwidth(), collisions(figure)) == (3.4, [])
    assert min(ax.bbox.width for ax in figure.axes) > figure.dpi


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_collides_on_the_users_axes(kind, layout):
    assert collisions(KINDS[kind](pyplot.subplots(figsize=(3.4, 3), layout=layout)[1]).figure) == []


@pytest.mark.slow
def test_timelines_and_the_measure_itself():
    figure = restyled(plot.timelines(plan()).figure, 3.4)
    assert collisions(figure) == []
    figure.axes[0].legend()
    assert collisions(figure)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    [
        {"y": ["gap_static", "gap_bulk"], "x_scale": "log", "panels": "setup_rate"},
        {"kind": "scatter", "x": "policy_bulk", "y": "cost", "colour": "mean_power"},
        {"kind": "heatmap", "y": "setup_rate", "colour": "gap_bulk"},
        {"kind": "threshold-maps", "y": "setup_rate"},
    ],
)
def test_a_studys_figures_fit_and_take_labels(spec):
    options = {"servers": 4, "load": 0.5, "setup_rate": [0.125, 1], "beta": [0.125, 0.35, 1.25]}
    labels = {"beta": "Price", "policy_bulk": "Price"}
    figures = [{"x": "beta", "width": 3.4, "labels": labels} | spec]
    study = {"command": "compare", "options": options, "figures": figures}
    checked, results = read_study(study), mf.study.run(study, workers=1)
    drawn = draw(checked.figures[0], results, lambda row: solution_of(checked.points[row].options))
    assert (drawn.get_figwidth(), collisions(drawn)) == (3.4, [])
    assert "Price" in drawn.axes[0].get_xlabel() + drawn.axes[0].get_title()


@pytest.fixture
def small():
    return plot.threshold_map(mf.solve(SMALL), overlay=BULK)


@pytest.mark.slow_cases("svg|pdf")
@pytest.mark.parametrize(
    ("suffix", "magic"), [("svg", b"<?xml"), ("pdf", b"%PDF"), ("eps", b"%!PS-Adobe-3.0 EPSF")]
)
def test_vector_formats(small, tmp_path, caplog, suffix, magic):
    plot.save(small, tmp_path / f"map.{suffix}")
    content = (tmp_path / f"map.{suffix}").read_bytes()
    assert content.startswith(magic)
    assert b"CreationDate" not in content
    assert "transparency" not in caplog.text


def test_width_and_dpi_give_the_pixels_and_leave_the_figure_alone(small, tmp_path):
    plot.save(small, tmp_path / "map.TIFF", width=3.4, dpi=100, labels={"jobs": "Orders"})
    with Image.open(tmp_path / "map.TIFF") as image:
        assert (image.format, image.width, image.info["dpi"]) == ("TIFF", 340, (100, 100))
    assert (small.figure.get_figwidth(), small.get_xlabel()) == (8.5, "Jobs")
    assert pyplot.get_fignums()[-1] == small.figure.number


def test_pgf_without_tex_is_refused_before_any_work(small, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(mf.InputError, match="needs TeX"):
        plot.save(small, tmp_path / "map.pgf")
    line = "solve --servers 3 --arrival-rate 1 --setup-rate 0.5 --figure-format pgf --out"
    assert "needs TeX" in cli(line, tmp_path / "out")[2]
    assert not list(tmp_path.iterdir())


def test_bad_options_are_refused(small, tmp_path):
    for options, message in (
        ({"dpi": 0}, "dpi is 0"),
        ({"dpi": 2400}, "lower dpi"),
        ({"width": 86}, "inches"),
        ({"width": "3.4"}, "inches"),
        ({"labels": ["Jobs"]}, "Give a dict"),
        ({"labels": {"Job count": "n"}}, "unknown label"),
        ({"labels": {"Jobs": r"$\nope$"}}, "bad formula"),
    ):
        with pytest.raises(mf.InputError, match=message):
            plot.save(small, tmp_path / "map.png", **options)


def test_labels_go_by_the_text_or_by_what_it_stands_for(small):
    assert "Bulk setup (static = 2, k = 13) starts setups" in legend_of(small)
    labels = {BULK: "Ours", "on": "$i$", "Hold": "Wait", "title": ""}
    (ax,) = restyled(small.figure, None, labels).axes
    assert (ax.get_ylabel(), ax.figure.get_suptitle()) == ("$i$", "")
    assert {"Ours starts setups", "Wait"} < set(legend_of(ax))


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("mean_jobs", "Mean jobs"),
        ("mean_on", "Mean servers on"),
        ("rate_arrival", "Long-run rate of arrival"),
        ("gap_spare", "Gap of spare"),
        ("cost_bulk_low", "Cost of bulk setup (low end)"),
        ("bulk_setup_holds", "Theorem 3 holds"),
        ("delayed-off:delay=0.123456789", "Delayed off (delay = 0.1235)"),
        ("hpa-tuned", "HPA tuned"),
        ("My $5 rule", r"My \$5 rule"),
    ],
)
def test_default_labels(name, label):
    assert readable(name) == label


def test_regions_differ_in_hatching_or_in_grey():
    def grey(look):
        return np.dot(to_rgb(look["facecolor"]), [0.299, 0.587, 0.114])

    for a, b in itertools.combinations(REGIONS.values(), 2):
        assert a.get("hatch") != b.get("hatch") or abs(grey(a) - grey(b)) > 0.15


def test_each_step_of_the_clocked_bar_names_the_changes_that_have_its_shade():
    ax = plot.threshold_map(mf.solve(mf.Farm(servers=7, arrival_rate=3, setup_rate=1, tick=1)))
    image = ax.images[0]
    names = [text.get_text() for text in image.colorbar.ax.get_xticklabels()]
    assert len(names) == image.cmap.N
    for change in np.unique(image.get_array().compressed()):
        ends = [int(end) for end in names[int(image.norm(change))].split("\N{EN DASH}")]
        assert ends[0] <= abs(change) <= ends[-1]


def at(*states):
    return SimpleNamespace(violations=[SimpleNamespace(state=one, size=1.0) for one in states])


def marks(ax):
    """Each violation that is in view, as its panel's title, its place, and if it is at home."""
    return {
        (one.get_title().partition(":")[0], x, y, line.get_label() == "Violation")
        for one in ax.figure.axes
        for line in one.lines
        for x, y in line.get_xydata()
        if line.get_label().startswith("Violation") and one.viewLim.contains(x, y)
    }


@pytest.mark.parametrize("zoom", [None, True])
@pytest.mark.parametrize(
    "subject",
    [SMALL, models.Plain(4, 1, 0.5, 1), mf.Farm(servers=4, arrival_rate=1, setup_rate=1, tick=1)],
)
def test_a_violation_beyond_the_crop_is_shown(subject, zoom):
    ax = plot.threshold_map(mf.solve(subject), zoom=zoom, violations=at({"on": 3, "jobs": 400}))
    assert {mark[1:] for mark in marks(ax)} == {(400, 3, True)}
    assert "Violation" in legend_of(ax)


@pytest.mark.slow
def test_a_violation_in_an_unlikely_slice_gets_a_panel_or_a_mark_of_its_own():
    found = mf.solve(models.TwoKinds(3, 4, 4, 0.5, 0.3))
    check = at({"fast": 0, "slow": 1, "jobs": 9})
    assert marks(plot.threshold_map(found, violations=check)) == {("Fast = 0", 9, 1, True)}
    ax = plot.threshold_map(found, violations=check, fixed={"fast": 2})
    assert marks(ax) == {("Fast = 2", 9, 1, False)}
    best = mf.solve(mf.Farm(servers=8, arrival_rate=5, setup_time=10, sleep_wake_rate=1))
    ax = plot.threshold_map(best, violations=at({"on": 0, "jobs": 7, "asleep": 8}))
    assert marks(ax) == {("8 asleep", 7, 0, True)}


def test_the_results_of_checks_are_drawn_and_others_refused():
    best = mf.solve(mf.Farm(servers=4, arrival_rate=2, setup_time=10), beta=10)
    check = mf.structure.always(best, lambda s, a: (s.jobs < 30) | (s.on > 3) | (a.setups > 0))
    expected = {("", jobs, 3, True) for jobs in range(30, best.turn_on[3])}
    assert marks(plot.threshold_map(best, violations=check)) == expected
    theorems = mf.check_theorems(best)
    expected = {
        ("", one.jobs, one.servers_on, True) for one in theorems.no_off_when_busy.violations
    }
    assert marks(plot.threshold_map(best, violations=theorems)) == expected != set()
    for bad, message in (True, "Pass the result"), (at({"stock": 1}), "not a state"):
        with pytest.raises(mf.InputError, match=message):
            plot.threshold_map(best, violations=bad)


@pytest.mark.parametrize("subject", [SMALL, models.Plain(3, 1, 0.5, 1)])
def test_a_comparisons_frame_has_the_parameters_and_the_searches(subject):
    ranking = mf.compare(subject, families=["bulk"], policies=["always-on"])
    rows = ranking.to_frame().set_index("family")
    (bulk,) = (one for one in ranking.families if one.policy.family == "bulk")
    assert rows.loc["bulk", "policy"] == "bulk:static={static:g},k={k:g}".format(**rows.loc["bulk"])
    assert rows.loc["bulk", "proven"] == bulk.search.proven
    assert rows.loc["bulk", "exhaustive"] == bulk.search.exhaustive
    assert rows.loc["always-on", ["k", "proven"]].isna().all()
