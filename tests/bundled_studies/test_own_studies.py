"""The studies behind the manual's findings are valid, and small versions show the same findings."""

import math
import runpy
import tomllib

import pytest
from helpers import ROOT

import mdpfarm as mf
from mdpfarm._study._file import read_study

STUDIES = ROOT / "studies"


def smaller(name, options=(), out=None, **keys):
    """Run the study with some options and keys replaced, and without its figures."""
    study = tomllib.loads((STUDIES / f"{name}.toml").read_text(encoding="utf-8"))
    study |= {"options": study["options"] | dict(options), "figures": []} | keys
    results = mf.study.run(study, out=out, workers=1)
    assert results.failed == 0
    return results


@pytest.mark.parametrize(
    ("name", "points"), [("atlas", 36), ("census", 12_000), ("gaps", 70), ("truncation", 150)]
)
def test_the_files_are_valid(name, points):
    study = read_study(STUDIES / f"{name}.toml")
    assert len(study.points) == points
    assert study.figures


def test_slow_setups_make_the_optimum_static():
    slow, fast = smaller(
        "atlas", {"load": 0.5, "setup_rate": [0.01, 10], "relative_beta": 1}
    ).rows()
    assert (slow["static_servers"], slow["next_turn_on"], fast["static_servers"]) == (13, 56, 1)
    assert slow["switch_rate"] < 1e-4 < 1 < fast["switch_rate"]


@pytest.mark.slow
def test_theorem_2_fails_only_past_twice_its_hypothesis():
    results = smaller("census", samples=200)
    assert all(results.columns["threshold_holds"])
    failing = [row["relative_beta"] for row in results.rows() if not row["no_off_when_busy_holds"]]
    assert len(failing) > 10
    assert min(failing) > 2
    assert any(f"it fails is {min(failing):.3g} " in line for line in results.to_dict()["findings"])


def test_the_boundary_of_theorem_2():
    boundary = runpy.run_path(STUDIES / "census_boundary.py")["boundary"]
    assert boundary(0.001, 0.001) == pytest.approx(2, rel=0.005)  # The light-traffic limit.
    assert 3 < boundary(10, 0.001) < 4 < boundary(10, 1)
    assert math.isnan(boundary(0.1, 10))


@pytest.mark.slow
def test_a_static_farm_needs_slow_setups_and_the_rule_needs_cheap_power():
    cases = [{"servers": 10, "setup_rate": [0.01, 10], "relative_beta": [1, 10]}]
    rows = slow, slow_dear, fast, fast_dear = smaller("gaps", cases=cases).rows()
    assert max(slow["gap_static"], slow["gap_square_root"], slow_dear["gap_static"]) < 0.01
    assert slow_dear["gap_square_root"] > 0.5
    assert fast_dear["gap_static"] > fast["gap_static"] > 0.2
    assert max(row["gap_bulk"] for row in rows) < 0.051


@pytest.mark.slow
def test_a_cut_off_understates_the_cost_by_more_than_its_edge_mass(tmp_path, capsys):
    cases = [{"max_jobs": [12, 64, 160]}, {"method": "exact"}]
    results = smaller("truncation", {"load": 0.9, "relative_beta": 10}, tmp_path, cases=cases)
    script = runpy.run_path(STUDIES / "truncation_error.py")
    ((tight, middle, roomy),) = script["errors"](results).values()
    assert tight["shortfall"] > 0.01 > middle["shortfall"] > 1e-6 > roomy["shortfall"]
    assert all(row["shortfall"] > row["edge_mass"] for row in (tight, middle, roomy))

    script["main"](tmp_path)
    assert capsys.readouterr().out.splitlines()[1].split("\t")[1:5] == ["64", "160", "64", "160"]
    assert (tmp_path / "truncation-error.png").read_bytes().startswith(b"\x89PNG")
