"""Small versions of the studies of constant setups show the same findings."""

import runpy

import pytest
from test_own_studies import STUDIES, smaller

from mdpfarm._study._file import read_study


@pytest.mark.parametrize(("name", "points"), [("clocked-census", 900), ("clocked-gains", 54)])
def test_the_files_are_valid(name, points):
    assert len(read_study(STUDIES / f"{name}.toml").points) == points


@pytest.mark.slow
def test_bulk_setup_fails_on_most_farms(tmp_path, capsys):
    results = smaller("clocked-census", {"setup_time": 1}, tmp_path, samples=20)
    failures = results.columns["bulk_setup_holds"].count(False)
    assert failures > 10
    runpy.run_path(STUDIES / "clocked_census.py")["main"](tmp_path)
    printed = capsys.readouterr().out.splitlines()
    assert printed[1].split("\t")[-1] == str(failures)
    assert printed[-1].startswith("bulk_setup: {'servers': 2,")


@pytest.mark.slow
def test_dynamic_control_needs_short_setups(tmp_path):
    cases = [{"setup_time": time, "tick": time} for time in (0.1, 10)]
    results = smaller("clocked-gains", {"servers": 10, "relative_beta": 1}, tmp_path, cases=cases)
    script = runpy.run_path(STUDIES / "clocked_gains.py")
    ((fast, slow),) = script["gaps"](results).values()
    assert fast["most"] > fast["gap"] > 0.15
    assert -1e-8 < slow["gap"] <= slow["most"] < 0.01
    script["main"](tmp_path)
    assert (tmp_path / "clocked-gains.png").read_bytes().startswith(b"\x89PNG")
