"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow_cases("richer|studies|planning|clocked|researcher|sizing|logs|frontier")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "(?:python|sh)")],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch, cli):
    for folder in "policies", "farms", "studies":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
        if file := re.match(r"# (\w+\.py)\n", code):  # The reader is told to put it there.
            with open(file[1], "a") as kept:
                kept.write(code)
    for script in blocks(page, "sh"):
        for line in script.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "mdpfarm", "an example that isn't run belongs in a console block"
            status, _, errors = cli("", *arguments)
            assert status == 0, errors


@every_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow_cases("engineer")
@pytest.mark.parametrize("name", ["README.md", "docs/tutorials/engineer.md"])
def test_the_first_pages_show_todays_output(name, tmp_path, monkeypatch, cli):
    """A line of dots stands for any lines."""
    monkeypatch.chdir(tmp_path)
    if "tutorials" in name:  # The reader makes a log, and saves a file.
        exec("".join(blocks(ROOT / name, "python")), {})
        (tmp_path / "today.yaml").write_text("".join(blocks(ROOT / name, "yaml")))
    scripts = blocks(ROOT / name, "console")
    sessions = [one.replace("\\\n", "") for one in scripts if one.startswith("$ mdpfarm ")]
    assert len(sessions) > 1
    for session in sessions:
        command, *shown = session.removeprefix("$ mdpfarm ").splitlines()
        status, printed, errors = cli(command)
        assert status == 0, errors
        lines = (r"(?:.*\n)+" if one.strip() == "..." else re.escape(one + "\n") for one in shown)
        assert re.fullmatch("".join(lines), printed), printed


@pytest.mark.parametrize("name", ["README.md", "docs/tutorials/own-model.md"])
def test_the_examples_of_models_show_todays_output(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / name
    exec("".join(blocks(page, "python")), {})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


def test_every_correction_names_a_test():
    tests = " ".join(
        re.findall(r"def (test_\w+)", "".join(p.read_text() for p in ROOT.glob("tests/**/*.py")))
    )
    names = re.findall(
        r"\| `(\w+)` \|$", (ROOT / "docs/background/corrections.md").read_text(), re.MULTILINE
    )
    assert names
    assert [name for name in names if name not in tests] == []
