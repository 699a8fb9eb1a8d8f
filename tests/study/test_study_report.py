"""What a study's table leads with, and the scales that its panels share."""

import io
import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mdpfarm as mf
from mdpfarm._plot import narrow
from mdpfarm._study._commands import COMMANDS, solution_of
from mdpfarm._study._figures import draw
from mdpfarm._study._file import read_study
from mdpfarm._study._report import report

FARM = {"servers": 4, "arrival_rate": 1.5, "setup_rate": [0.1, 1]}
MEANS = "mean_response_time mean_power"
DISPATCH = {"servers": 2, "load": [0.3, 0.6], "setup_delays": 1, "discipline": "fcfs"}
LEADS = [
    ("solve", FARM, f"setup_rate cost {MEANS} static_servers"),
    ("compare", FARM, "setup_rate best_family best_gap cost"),
    ("frontier", FARM, f"setup_rate beta {MEANS}"),
    ("frontier", FARM | {"max_response_time": 1.5}, f"setup_rate cost {MEANS} best_family"),
    (
        "evaluate",
        FARM | {"policy": "setup", "percentiles": 95},
        f"setup_rate cost {MEANS} percentile_95",
    ),
    ("simulate", FARM | {"policy": "setup", "jobs": 5000}, "setup_rate cost cost_low cost_high"),
    ("dispatch", DISPATCH | {"dispatcher": "jsq", "jobs": 5000}, "load cost cost_low cost_high"),
]


def table_of(page):
    """The first table's header, and the statement above it."""
    first = page.split("<table>")[1].split("</tr>")[0].replace("<wbr>", "")
    same = re.search("The same in every row: (.*)", page)[1].replace("\xa0", " ")
    return re.findall("<th>(.*)</th>", first), same


def test_every_command_has_a_case():
    assert {command for command, _, _ in LEADS} == set(COMMANDS)


@pytest.mark.slow_cases("options[1-6]")
@pytest.mark.parametrize(("command", "options", "leading"), LEADS)
def test_the_table_leads_with_what_varies_and_the_main_results(command, options, leading):
    study = {"command": command, "options": options}
    header, same = table_of(report(read_study(study), mf.study.run(study, workers=1), {}))
    assert header[: len(leading.split())] == leading.split()
    assert len(header) <= 9
    assert "servers" not in header
    assert same.startswith(f"servers {options['servers']}, ")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("price", "shown", "cautioned"),
    [({}, True, True), ({"relative_beta": 2}, True, False), ({"beta": 2}, False, False)],
)
def test_a_beta_that_varies_is_shown_and_a_percentile_comes_early(price, shown, cautioned):
    options = {"servers": 4, "load": [0.3, 0.6], "setup_time": 10, "policy": "setup", "jobs": 5000}
    study = {"command": "simulate", "options": options | price | {"percentiles": [95]}}
    page = report(read_study(study), mf.study.run(study, workers=1), {})
    leading = ["load", *["beta"] * shown, "cost", "percentile_95", "cost_low", "cost_high"]
    assert table_of(page)[0][: len(leading)] == leading
    assert "the price of power" in page
    assert ("Beta differs between points" in page) == cautioned


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "greys"),
    [
        ({"servers": [3, 6], "beta": 1}, {"No such state"}),
        ({"servers": 3, "beta": [1, 2]}, set()),
        ({"servers": 3, "beta": [0.1, 200], "sleep_wake_rate": 2}, {"Not solved"}),
    ],
)
def test_the_grey_of_compared_maps_is_in_the_legend(options, greys):
    options = {"load": 0.3, "setup_rate": [0.5, 1]} | options
    x = "beta" if options["servers"] == 3 else "servers"
    figure = {"kind": "threshold-maps", "x": x, "y": "setup_rate"}
    study = {"command": "solve", "options": options, "figures": [figure]}
    checked, results = read_study(study), mf.study.run(study, workers=1)
    drawn = draw(checked.figures[0], results, lambda row: solution_of(checked.points[row].options))
    labels = {text.get_text() for text in drawn.legends[0].get_texts()}
    assert labels >= greys
    assert greys or not labels & {"No such state", "Not solved"}


def test_a_released_store_gets_the_same_table_and_its_csv_keeps_every_column(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "formats/study-v1", tmp_path / "study")
    results = mf.study.run(out / "study.toml", out=out)
    header, same = table_of((out / "report.html").read_text(encoding="utf-8"))
    assert (results.computed, header[:2]) == (0, ["beta", "cost"])
    assert same.startswith("servers 4, load 0.5, setup_rate 0.1, ")
    assert (out / "results.csv").read_text().split("\n")[0].split(",") == list(results.columns)


@pytest.mark.slow
def test_what_a_figure_plots_comes_early():
    study = {
        "command": "solve",
        "options": FARM,
        "figures": [{"x": "setup_rate", "y": "mean_idle"}],
    }
    checked = read_study(study)
    page = report(checked, mf.study.run(study, workers=1), dict.fromkeys(checked.figures))
    assert table_of(page)[0][:3] == ["setup_rate", "cost", "mean_idle"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "figure",
    [
        {"y": "cost", "y_scale": "log"},
        {"kind": "scatter", "y": "cost", "colour": "mean_power"},
        {"kind": "heatmap", "y": "setup_rate", "colour": "cost"},
        {"kind": "threshold-maps", "y": "setup_rate"},
    ],
)
def test_panels_share_their_scales_and_nothing_is_cut_off_when_they_are_stacked(figure):
    cases = [{"servers": 3, "beta": [1, 2]}, {"servers": 6, "beta": [2, 9]}]
    study = {"command": "solve", "options": {"load": 0.5, "setup_rate": 0.5}, "cases": cases}
    study["figures"] = [figure | {"x": "beta", "panels": "servers", "title": "A long title " * 6}]
    checked, results = read_study(study), mf.study.run(study, workers=1)
    drawn = draw(checked.figures[0], results, lambda row: solution_of(checked.points[row].options))
    panels = [ax for ax in drawn.axes if ax.get_title()]
    assert len(panels) > 1
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in panels}) == 1
    if "colour" in figure:
        values = results.columns[figure["colour"]]
        shaded = (one for ax in panels for one in ax.images or ax.collections[:1])
        assert {one.get_clim() for one in shaded} == {(min(values), max(values))}
        assert len(drawn.axes) == len(panels) + 1

    ink = np.array(Image.open(io.BytesIO(narrow(drawn))).convert("L")) < 255
    assert ink.sum() == ink[2:-2, 2:-2].sum() > 0
    boxes = [ax.get_tightbbox() for ax in panels]
    assert all(upper.y0 > lower.y1 for upper, lower in itertools.pairwise(boxes))
