"""No command destroys a user's file, and a monstrous file gets a clear end."""

import os
import tomllib

import pytest
from helpers import SMALL

import mdpfarm as mf
from mdpfarm._support import _files

FARM = "--servers 3 --arrival-rate 1 --setup-rate 0.5"
GENERATE, EXPORT = "generate --arrival-rate 1 --duration 30", f"export {FARM} --max-jobs 6"
SINGLE = [(GENERATE, "csv"), *((EXPORT, kind) for kind in ("drn", "prism", "npz", "graphml"))]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("command", "suffix"), SINGLE)
def test_only_force_loses_a_file_of_the_users(cli, tmp_path, command, suffix):
    (path := tmp_path / f"mine.{suffix}").write_bytes(b"precious")
    status, _, errors = cli(command, "--out", path)
    assert status == 0
    assert f"kept as {path}.bak." in errors
    ours = path.read_bytes()
    for flags, edit in ("", b"\n"), ("--force", b"\n\n"):
        path.write_bytes(ours + edit)
        assert cli(f"{command} {flags}", "--out", path)[0] == 0
        assert not path.read_bytes().endswith(ours + edit)
    backups = [one.read_bytes() for one in sorted(tmp_path.glob("*.bak*"))]
    assert backups == [b"precious", ours + b"\n"]


@pytest.mark.parametrize(("command", "suffix"), SINGLE)
def test_an_empty_file_and_our_own_are_replaced(cli, tmp_path, command, suffix):
    (path := tmp_path / f"ours.{suffix}").touch()
    assert cli(command, "--out", path)[0] == 0
    first = path.read_bytes()
    assert cli(command, "--out", path, "--arrival-rate", 2)[0] == 0
    assert path.read_bytes() != first
    assert not list(tmp_path.glob("*.bak*"))


def test_a_folder_is_not_a_file(cli, tmp_path):
    status, _, errors = cli(GENERATE, "--out", tmp_path, "--force")
    assert status == 2
    assert "isn't a plain file" in errors


def test_an_input_is_kept_under_any_name_even_with_force(cli, tmp_path):
    SMALL.save(path := tmp_path / "farm.toml")
    before = path.read_bytes()
    os.symlink(path, "link.toml")
    status, _, errors = cli(
        "export --farm link.toml --max-jobs 9 --format drn --force --out ./farm.toml"
    )
    assert (status, path.read_bytes()) == (2, before)
    assert "is an input" in errors


@pytest.mark.parametrize(
    ("command", "name", "text", "other"),
    [
        (f"solve {FARM} --overlay", "policy.toml", 'family = "setup"\n', "solution.json"),
        ("fit", "farm.toml", "time\n" + "".join(f"{k * 1.5}\n" for k in range(200)), "fit.json"),
    ],
    ids=["policy", "log"],
)
def test_an_input_in_the_out_folder_is_kept_and_the_rest_is_written(
    cli, tmp_path, command, name, text, other
):
    (tmp_path / name).write_text(text)
    status, printed, errors = cli(command, name, "--out", ".")
    assert (status, (tmp_path / name).read_text()) == (2, text)
    assert "is an input" in errors
    assert printed
    assert (tmp_path / other).exists()


def test_a_later_run_or_a_program_may_replace_what_was_read(cli):
    SMALL.save("farm.toml")
    assert cli("solve --farm farm.toml")[0] == 0
    mf.load_farm("farm.toml").save("farm.toml")
    assert mf.load_farm("farm.toml") == SMALL


DEEP = {
    "header": "[" + "a." * 10_000 + "a]\n",
    "quoted key": '"a" . ' * 200_000 + "a = 1\n",
    "short keys": "servers = " + ("{" + "a." * 100 + "a = ") * 100 + "1" + "}" * 100,
    "list": "servers = " + "[" * 100 + "]" * 100,
}


@pytest.mark.parametrize("kind", DEEP)
@pytest.mark.parametrize(
    "command", ["solve --farm", f"evaluate {FARM} --policy", "study --out out"]
)
def test_deep_nesting_is_refused(cli, saved, command, kind):
    status, _, errors = cli(command, saved(DEEP[kind]))
    assert status == 2
    assert "nested over" in errors


def test_a_huge_policy_is_read_and_judged(cli, saved):
    entries = "3, " * 300_000
    path = saved(f'family = "thresholds"\nturn_on = [{entries}]\nturn_off = [{entries}]\n')
    status, _, errors = cli(f"evaluate {FARM} --policy", path)
    assert status == 2
    assert "300000 servers" in errors


def test_a_huge_file_that_is_slow_to_parse_is_refused(cli, saved):
    status, _, errors = cli(f"evaluate {FARM} --policy", saved(f"lines = [{'0x1, ' * 600_000}]"))
    assert status == 2
    assert "too many to read" in errors


@pytest.mark.parametrize(
    "text",
    [
        'a = [\n LONG # [a comment], "x"\n [1, -2,], "never", 1.5e3,\n]\ne = [1]\n[1]\nb = 2',
        "a = [LONG]\n[t]\na = [LONG 7]",
        "b = '''\na = [LONG]\n'''",
        "a = []\n[t]\na = [LONG]",
        "a = [LONG 1_000, +2]",
    ],
)
def test_long_lists_are_read_as_tomllib_reads_them(text):
    text = text.replace("LONG", "12, " * 6000)
    assert _files.parsed(text) == tomllib.loads(text)


def test_an_error_after_a_long_list_names_its_line():
    with pytest.raises(mf.InputError, match="line 9003"):
        _files.parsed("a = [\n" + "12,\n" * 9000 + "]\nb = oops")
