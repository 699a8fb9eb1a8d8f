"""Vector figures hold TrueType fonts, since journals reject Type 3."""

import matplotlib
import pytest
from helpers import SMALL
from matplotlib import pyplot
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

import mdpfarm as mf


def require_true_type(path):
    content = path.read_bytes()
    good, bad = (b"/FontFile2", b"/Type3")
    if path.suffix == ".eps":
        # A TrueType font may name Type 3 too, as a fallback for old printers.
        good, bad = b"/FontType 42", b"from TrueType to Type 3"
    assert (good in content, bad in content) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["map.pdf", "map.eps"])
def test_savefig_needs_no_setting_and_changes_none(tmp_path, name):
    mf.plot.threshold_map(mf.solve(SMALL)).figure.savefig(tmp_path / name)
    require_true_type(tmp_path / name)
    assert matplotlib.rcParams["pdf.fonttype"] == matplotlib.rcParams["ps.fonttype"] == 3


def test_save_covers_a_users_own_figure_and_repeats_its_bytes(tmp_path):
    ax = mf.plot.threshold_map(mf.solve(SMALL), pyplot.subplots()[1])
    for name in "a.pdf", "b.pdf":
        mf.plot.save(ax, tmp_path / name)
    require_true_type(tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes() == (tmp_path / "b.pdf").read_bytes()


@pytest.mark.slow
def test_the_command_line_and_studies(cli, tmp_path):
    line = "solve --servers 3 --arrival-rate 1 --setup-rate 0.5 --figure-format pdf --out"
    assert cli(line, tmp_path / "solve")[0] == 0
    require_true_type(tmp_path / "solve/threshold-map.pdf")
    options = {"servers": 3, "arrival_rate": 1, "setup_rate": [0.5, 1]}
    study = {"command": "solve", "options": options}
    mf.study.run(study, out=tmp_path, workers=1, figure_formats=["pdf"])
    require_true_type(tmp_path / "cost.pdf")


def test_a_page_of_pdf_pages_is_encoded_for_the_font_that_the_file_embeds(tmp_path):
    figure = mf.plot.threshold_map(mf.solve(SMALL)).figure
    figure.set_layout_engine(None)
    for name, save in ("ours", type(figure).savefig), ("plain", Figure.savefig):
        with PdfPages(tmp_path / name, metadata={"CreationDate": None}) as pages:
            save(figure, pages, format="pdf")
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "plain").read_bytes()
