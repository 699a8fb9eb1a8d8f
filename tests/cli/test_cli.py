import json
import math
import os
import signal
import subprocess
import sys

import pytest
from helpers import ROOT

SMALL = "--servers 4 --arrival-rate 2 --setup-rate 0.1"
PAPER = "--servers 100 --arrival-rate 50 --setup-rate 0.1 --beta 0.02"


def test_the_main_job(cli, tmp_path):
    status, out, _ = cli(f"compare {PAPER} --figure-format png,svg --out", tmp_path / "new/out")
    assert status == 0
    for text in "1.1183293", "Keep 57 servers on", "Start the rest at 83 jobs", "1.1192101":
        assert text in out
    assert out.count(": holds") == 3
    assert len(out.splitlines()) < 50
    assert sorted(os.listdir(tmp_path / "new/out")) == [
        ".mdpfarm-hashes.json",
        "comparison.json",
        "policy.toml",
        "solution.json",
        "threshold-map.png",
        "threshold-map.svg",
    ]


def test_a_solved_policy_evaluates_to_its_cost(cli, tmp_path):
    solved = json.loads(cli(f"solve {SMALL} --beta 10 --json --out", tmp_path)[1])
    assert solved == json.loads((tmp_path / "solution.json").read_text())
    assert solved["turn_on"] == [0, 0, 15, 37]
    assert solved["theorems"]["no_off_when_busy"]["violations"][-1]["jobs"] == 8
    line = f"evaluate {SMALL} --beta 10 --json --check-theorems --policy"
    evaluated = json.loads(cli(line, tmp_path / "policy.toml")[1])
    assert evaluated["cost"] == pytest.approx(solved["cost"], rel=1e-12)
    assert evaluated["metrics"] == pytest.approx(solved["metrics"], rel=1e-12)
    assert evaluated["theorems"] == solved["theorems"]


def test_compare_json_names_policies_that_evaluate_takes(cli):
    result = json.loads(cli(f"compare {SMALL} --beta 10 --json --policy static:servers=4")[1])
    for family in result["families"]:
        again = json.loads(cli(f"evaluate {SMALL} --beta 10 --json --policy", family["policy"])[1])
        assert again["cost"] / result["optimum"]["cost"] - 1 == pytest.approx(family["gap"])


def test_options_override_the_farm_file(cli):
    out = cli("solve --json --servers 60 --setup-time 2 --farm", ROOT / "farms/paper.toml")[1]
    farm = json.loads(out)["farm"]
    assert (farm["servers"], farm["arrival_rate"], farm["setup_rate"]) == (60, 50, 0.5)


def test_a_bent_answer_warns_on_standard_error(cli, tmp_path):
    status, out, err = cli(f"solve {SMALL} --beta 10 --max-jobs 10 --json --out", tmp_path)
    assert status == 0
    assert json.loads(out)["edge_mass"] == pytest.approx(2 / 21)
    assert err.count("warning: the cut-off at 10 jobs has bent the answer") == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{SMALL} --beta 0", "Keep all 4 servers on"),
        (f"{SMALL} --beta 10 --max-jobs 3", "Never start another"),
        ("--servers 1 --arrival-rate 0.1 --setup-rate 5 --beta 100", "Turn it off at 0 jobs"),
    ],
)
def test_advice(cli, line, words):
    assert words in cli(f"solve {line}")[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve --servers 10 --arrival-rate 12 --setup-rate 1", "at least 13 servers"),
        ("solve --servers 4 --arrival-rate nan --setup-rate 1", "arrival rate nan"),
        ("solve --servers 4 --arrival-rate 1 --setup-time 0", "setup time 0"),
        ("solve --servers 4 --arrival-rate 1,5 --setup-time 1", "'1,5' is not a number"),
        ("solve --servers 4.5 --arrival-rate 1 --setup-time 1", "'4.5' has to be a whole number"),
        ("solve --servers 4 --arrival-rate 1", "--setup-rate"),
        (f"solve {SMALL} --setup-time 10", "both given"),
        (f"solve {SMALL} --beta -1", "beta -1"),
        (f"solve {SMALL} --idle-power inf", "idle power inf"),
        (f"solve {SMALL} --method value", "Did you mean 'value-iteration'"),
        (f"solve {SMALL} --method exact --max-jobs 9", "no cut-off"),
        (f"solve {SMALL} --figure-format gif", "'gif'"),
        (f"solve {SMALL} --overlay setup", "Add --out"),
        (f"compare {SMALL} --overlay setup", "Add --out"),
        (f"solve {SMALL} --out {os.devnull}/x", "isn't a folder"),
        ("solve --farm missing.toml", "missing.toml"),
        ("solve --servers 1e6 --arrival-rate 5e5 --setup-rate 1", "GB of memory"),
        (f"evaluate {SMALL} --policy stagered:static=1,k=2", "Did you mean 'staggered'"),
        (f"evaluate {SMALL} --policy bulk:static=1,k", "has no value"),
        (f"evaluate {SMALL} --policy bulk:static=1,k=1,k=2", "twice"),
        (f"evaluate {SMALL} --policy missing.toml", "can't be read"),
        (f"evaluate {SMALL} --policy setup --percentiles 50,100", "percentile 100"),
        (f"evaluate {SMALL} --policy setup --percentiles p95", "'p95'"),
        (f"frontier {SMALL} --max-response-time 1", "1.08695652"),
        (f"frontier {SMALL} --percentile 95", "has no limit"),
        (f"frontier {SMALL} --cost epr", "Did you mean 'erp'"),
        (f"compare {SMALL} --wake-rate 0", "wake rate 0"),
        (f"compare {SMALL} --policy static:servers=2", "without bound"),
    ],
)
def test_bad_input(cli, line, words):
    status, out, err = cli(line)
    assert (status, out) == (2, "")
    assert words in err


def test_no_trustworthy_answer(cli, tmp_path):
    status, out, err = cli(f"solve {SMALL} --tolerance 1e-17 --json --out", tmp_path / "out")
    assert (status, out) == (1, "")
    assert "certified only to" in err
    assert not os.listdir(tmp_path)


def test_help_and_rejections_load_no_solver():
    code = (
        "import sys; from mdpfarm.cli import main\n"
        "for line in '--help', 'solve --servers 1 --arrival-rate 2 --setup-rate 1':\n"
        "    sys.argv[1:] = line.split()\n"
        "    try: main()\n"
        "    except SystemExit: pass\n"
        "assert not {'numba', 'scipy', 'matplotlib', 'networkx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "mdpfarm", "--help"]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "mdpfarm" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "pandas"}


@pytest.mark.slow
def test_progress_then_ctrl_c(tmp_path):
    line = "solve --servers 300 --arrival-rate 150 --setup-rate 0.001 --method value-iteration"
    with subprocess.Popen(
        [sys.executable, "-m", "mdpfarm", *line.split(), "--max-jobs", "3000", "--out", tmp_path],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        progress = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert progress.endswith(" s)\n")
    assert (process.returncode, out, err) == (130, "", "Interrupted.\n")
    assert not os.listdir(tmp_path)


def test_variance_and_percentiles(cli):
    line = "evaluate --servers 1 --arrival-rate 0.5 --setup-rate 1 --policy always-on --variance"
    metrics = json.loads(cli(f"{line} --percentiles 50,99.9 --json")[1])["metrics"]
    assert metrics["var_response_time"] == pytest.approx(4)
    assert metrics["percentiles"] == pytest.approx(
        {"50": 2 * math.log(2), "99.9": 2 * math.log(1000)}
    )
    assert "Percentile 50 of response time  1.38629" in cli(f"{line} --percentiles 50")[1]


@pytest.mark.slow
def test_frontier_writes_a_policy_that_keeps_the_limit(cli, tmp_path):
    status, out, _ = cli(f"frontier {SMALL} --max-response-time 3 --out", tmp_path)
    assert (status, sorted(os.listdir(tmp_path))) == (
        0,
        [".mdpfarm-hashes.json", "frontier.json", "frontier.png", "policy.toml"],
    )
    assert "Keep 2 servers on" in out
    best = json.loads((tmp_path / "frontier.json").read_text())["best"]
    again = json.loads(cli(f"evaluate {SMALL} --json --policy", tmp_path / "policy.toml")[1])
    assert again["metrics"] == best["metrics"]
    assert best["metrics"]["mean_response_time"] <= 3


def test_export_says_what_beta_trades(cli, tmp_path):
    line = "export --servers 3 --arrival-rate 2 --setup-rate 1 --max-jobs 6 --out"
    assert "Beta 0.5 means that saving one unit of power" in cli(line, tmp_path / "m.drn")[1]
