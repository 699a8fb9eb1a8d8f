"""Small versions of the papers' experiments, and the rules that judge their claims."""

import importlib
import re
import shutil
import warnings

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

import mdpfarm as mf

PAGE = ROOT / "docs/background/papers.md"
FIGURES = {
    "maccio-down": range(3, 7),
    "rrr": range(7, 13),
    "hyytia": range(3, 9),
    "one-setup": [*range(4, 11), 12],
}


def script(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT)
        return importlib.import_module(f"studies.papers.{name}")


def claims_in(page):
    """The cells of each row of the claims' tables."""
    rows = (line.strip("| ").split(" | ") for line in page.read_text("utf-8").splitlines())
    return [cells for cells in rows if len(cells) == 6 and cells[2].startswith("**")]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    (folder / "background").mkdir()
    shutil.copy(PAGE, folder / "background")
    with warnings.catch_warnings(action="ignore", category=mf.simulation.SimulationWarning):
        script("__main__").main(["--small", "--out", str(folder / "out"), "--docs", str(folder)])
    return folder


@pytest.mark.slow
def test_every_figure_is_drawn_and_shown(small):
    names = {f"{paper}-{n}.png" for paper, numbers in FIGURES.items() for n in numbers}
    names.add("routing.png")
    assert {path.name for path in (small / "images/papers").iterdir()} == names
    assert set(re.findall(r"images/papers/([\w.-]+)", PAGE.read_text("utf-8"))) == names
    for name in names:
        with Image.open(small / "out" / name) as image:
            assert len(image.getcolors()) > 20


@pytest.mark.slow
def test_the_page_lists_todays_claims(small):
    fresh = claims_in(small / "out/claims.md")
    assert {f"Observation {n}" for n in range(1, 8)} <= {cells[0] for cells in fresh}
    assert [cells[:2] for cells in claims_in(PAGE)] == [cells[:2] for cells in fresh]


@pytest.mark.slow
def test_only_the_claims_are_rewritten(small):
    assert (
        claims_in(small / "background/papers.md")
        == claims_in(small / "out/claims.md")
        != claims_in(PAGE)
    )
    old, new = (
        re.split("<!--.*claims -->", page.read_text("utf-8"))
        for page in (PAGE, small / "background/papers.md")
    )
    assert old[::2] == new[::2]


@pytest.mark.slow
@pytest.mark.parametrize("words", ["M/H2/2", "one server is best", "decomposes", "best share"])
def test_the_page_has_todays_numbers_where_a_small_run_is_complete(small, words):
    shown, fresh = (
        [cells for cells in claims_in(page) if words in cells[1]]
        for page in (PAGE, small / "background/papers.md")
    )
    assert shown
    assert shown == fresh


def test_a_page_with_no_place_for_the_claims_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "background").mkdir()
    (tmp_path / "background/papers.md").write_text("# Papers\n")
    with pytest.raises(SystemExit):
        script("__main__").main(["--out", str(tmp_path / "out"), "--docs", str(tmp_path)])
    assert "<!-- claims -->" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("cases", "verdict"),
    [
        ([True, None], "confirmed"),
        ([True, False], "partly confirmed"),
        ([np.True_, np.False_, False], "refuted"),
        ([None], "undecided"),
        ([], "undecided"),
    ],
)
def test_verdicts(cases, verdict):
    assert script("_claims").Claim("", "", "", cases, "").verdict == verdict


@pytest.mark.parametrize(
    ("interval", "positive", "within"),
    [((0.1, 0.5), True, True), ((-0.5, 2), None, None), ((-3, -2), False, False)],
)
def test_an_interval_that_allows_either_answer_is_open(interval, positive, within):
    rules = script("_claims")
    assert rules.positive(interval) is positive
    assert rules.within(interval, 1) is within


def test_three_lines_fit_a_trapezium_and_not_a_wave():
    error, x = script("maccio_down").three_piece_error, np.arange(21.0)
    assert error(x, np.clip(x, 5, 12)) < 1e-12
    assert error(x, np.sin(x)) > 0.2
