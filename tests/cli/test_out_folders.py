"""An --out folder loses nothing of the user's, and what is out of date in it is named."""

import io
import re
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import mdpfarm as mf
from mdpfarm._planning import _tuner
from mdpfarm.cli._output import DEPLOYABLE

FARM = "--servers 3 --arrival-rate 1 --setup-rate 0.5"
SIZE = "size --service-time 500ms --setup-time 2m --target p95=2s --routing queue"
STEADY, DAILY = f"{SIZE} --arrival-rate 8/s", f"{SIZE} --load-curve 2/s,8/s --load-step 12h"
PLAN = (
    "plan log.csv --service-column service_s --servers 4 --setup-time 5 --target p95=9 --trials 2"
)
FRONTIER = f"frontier {FARM} --max-beta 2"
COMMANDS = [
    DAILY,
    PLAN,
    "fit log.csv",
    f"solve {FARM} --figure-format png,svg,pdf",
    f"compare {FARM}",
    f"{FRONTIER} --max-response-time 1.5",
    f"simulate {FARM} --policy setup --jobs 2000",
    "study study.toml --workers 1",
]
RECORD = ".mdpfarm-hashes.json"
STUDY = 'command = "solve"\n[options]\nservers = 3\nload = 0.5\nsetup_time = 2\nbeta = [1, 2]\n'


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mf.traces.synthetic(duration=600, arrival_rate=1).save("log.csv")
    Path("study.toml").write_text(STUDY)
    Path("out").mkdir()
    return Path("out")


def held(folder):
    files = (one for one in folder.iterdir() if one.name not in (RECORD, "results.sqlite"))
    return {one.name: one.read_bytes() for one in files}


@pytest.mark.slow_cases("plan|study|frontier|fit|compare")
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_rerun_is_quiet_and_an_edit_to_any_file_is_kept(cli, out, command):
    assert cli(command, "--out", out)[0] == 0
    names = set(held(out))
    status, _, errors = cli(command, "--out", out)
    assert (status, set(held(out))) == (0, names)
    assert "is kept" not in errors
    assert "earlier run" not in errors

    for name, data in held(out).items():
        (out / name).write_bytes(data + b"\n")
    mine = held(out)
    status, _, errors = cli(command, "--out", out)
    after = held(out)
    assert (status, len(after)) == (0, 2 * len(names))
    for name in names:
        assert after[f"{name}.bak"] == mine[name] != after[name]
        assert f"warning: {out / name} held" in errors
        assert f"kept as {out / name}.bak." in errors


def test_no_backup_is_replaced_and_an_empty_file_needs_none(cli, out):
    for text in "first", "", "second":
        (out / "static.yaml").write_text(text)
        assert cli(STEADY, "--out", out)[0] == 0
    backups = {name: data for name, data in held(out).items() if ".bak" in name}
    assert backups == {"static.yaml.bak": b"first", "static.yaml.bak2": b"second"}


def own_figure():
    Figure().savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("command", "name", "content"),
    [
        (STEADY, "farm.toml", b'format = "mdpfarm-farm"\nversion = 1\nservers = 9\n'),
        (STEADY, "size.json", b'{\n  "servers": 9\n}\n'),
        (DAILY, "timetable.csv", b"start,servers\n0,9\n"),
        ("fit log.csv", "fit.png", own_figure()),
    ],
    ids=["farm", "json", "timetable", "figure"],
)
def test_a_file_that_only_resembles_ours_is_kept(cli, out, command, name, content):
    (out / name).write_bytes(content)
    assert cli(command, "--out", out)[0] == 0
    assert held(out)[f"{name}.bak"] == content


def test_each_edit_of_a_value_is_kept(cli, out):
    assert cli(STEADY, "--out", out)[0] == 0
    ours, mine = held(out), {}
    for suffix, digit in (".bak", b"7"), (".bak2", b"9"):
        for name in "static.yaml", "farm.toml":
            mine[name + suffix] = re.sub(rb"(Replicas:|servers =) ", rb"\g<0>" + digit, ours[name])
            (out / name).write_bytes(mine[name + suffix])
        assert cli(STEADY, "--out", out)[0] == 0
    assert held(out) == ours | mine


def test_commands_share_a_folder_without_backups(cli, out):
    for command in STEADY, "fit log.csv", DAILY, STEADY:
        assert cli(command, "--out", out)[0] == 0
    assert not list(out.glob("*.bak*"))


SAMPLE = Path(__file__).parents[1] / "formats" / "hashes-v1"
DAMAGE = {
    "missing": Path.unlink,
    "a folder": lambda path: (path.unlink(), path.mkdir()),
    "empty": lambda path: path.write_bytes(b""),
    "binary": lambda path: path.write_bytes(b"\xff\x00\xfe"),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "a list": lambda path: path.write_text("[1]"),
    "deep": lambda path: path.write_text("[" * 100_000),
    "newer": lambda path: path.write_text(path.read_text().replace(": 1,", ": 2,")),
    "wrong types": lambda path: path.write_text(re.sub(r'"\w{64}"', "[]", path.read_text())),
}


def test_a_stored_record_is_read(cli, out):
    shutil.copytree(SAMPLE, out, dirs_exist_ok=True)
    assert cli(STEADY, "--out", out)[0] == 0
    assert held(out)["static.yaml"] != held(SAMPLE)["static.yaml"]
    assert not list(out.glob("*.bak*"))


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_record_costs_only_backups(cli, out, damage):
    shutil.copytree(SAMPLE, out, dirs_exist_ok=True)
    DAMAGE[damage](out / RECORD)
    for _ in range(2):
        assert cli(STEADY, "--out", out)[0] == 0
    backups = {one.name: one.read_bytes() for one in out.glob("*.bak*")}
    assert backups == {f"{name}.bak": data for name, data in held(SAMPLE).items()}


@pytest.mark.slow
def test_a_study_in_python_warns(out):
    (out / "results.csv").write_text("precious")
    with pytest.warns(UserWarning, match=r"results\.csv\.bak") as caught:
        mf.study.run("study.toml", out=out, workers=1)
    assert caught[0].filename == __file__
    assert held(out)["results.csv.bak"] == b"precious"


@pytest.mark.slow_cases("plan|compare|frontier")
@pytest.mark.parametrize(
    ("first", "second", "left"),
    [
        (DAILY, STEADY, "schedule.yaml, timetable.csv"),
        (DAILY, PLAN, "schedule.yaml, timetable.csv"),
        (PLAN, STEADY, "hpa.yaml, keda.yaml"),
        (f"{FRONTIER} --max-response-time 1.5", FRONTIER, "policy.toml"),
        (f"compare {FARM} --tick 1", f"compare {FARM}", "exponential-optimum.toml"),
    ],
)
def test_leftovers_are_named_and_not_deleted(cli, out, first, second, left):
    assert cli(first, "--out", out)[0] == 0
    before = held(out)
    status, _, errors = cli(second, "--out", out)
    assert status == 0
    assert f"warning: out still holds {left}" in errors
    assert all(held(out)[name] == before[name] for name in left.split(", "))


def test_a_users_file_is_no_leftover(cli, out):
    (out / "hpa.yaml").write_text("kind: HorizontalPodAutoscaler\n")
    assert "hpa.yaml" not in cli(STEADY, "--out", out)[2]


def test_every_file_of_a_plan_can_be_a_leftover():
    assert set(_tuner.FILES.values()) <= set(DEPLOYABLE)


@pytest.mark.slow
def test_a_file_whose_address_was_filled_in_is_kept(cli, out):
    assert cli(PLAN, "--out", out)[0] == 0
    mine = (out / "keda.yaml").read_text().replace("prometheus.example", "metrics.test")
    (out / "keda.yaml").write_text(mine)
    assert cli(PLAN, "--out", out)[0] == 0
    assert [one.read_text() for one in out.glob("*.bak")] == [mine]
