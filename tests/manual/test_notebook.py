"""The researcher's notebook is the tutorial, and gives the results that the tutorial shows."""

import pytest

pytest.importorskip("nbclient")

import nbformat
import notebook_of_page as made

PAGE = made.PAGE.read_text()


def test_the_notebook_is_made_from_the_page():
    stored = nbformat.read(made.NOTEBOOK, as_version=4)
    nbformat.validate(stored)
    assert stored.cells == made.converted(PAGE).cells, "Edit the page, then run `make notebook`."


@pytest.mark.slow
def test_the_notebook_gives_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("MDPFARM_KERNELS", raising=False)
    for step, shown in zip(made.STEP.finditer(PAGE), made.outputs(tmp_path), strict=True):
        printed = [output.text for output in shown if output.get("name") == "stdout"]
        printed += [one.data["text/plain"] + "\n" for one in shown if "execution_count" in one]
        assert "".join(printed) == (step["printed"] or "")
        assert len(made.pictures(shown)) == bool(step["picture"])
    assert (tmp_path / "gaps.pdf").read_bytes().startswith(b"%PDF")
