import contextlib
import csv
import html.parser
import json
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, SMALL

import mdpfarm as mf
from mdpfarm._study._file import read_study

FARM = {"servers": 4, "arrival_rate": 2, "setup_rate": 0.1}
LONG = """
command = "solve"
[options]
servers = 40
load = { from = 0.1, to = 0.9, count = 20 }
setup_rate = { from = 0.05, to = 5, count = 15, scale = "log" }
"""
OWN = """
model = "server.py:Server"
checks = ["server.py:mostly_off"]
[options]
arrival_rate = { from = 0.1, to = 0.6, count = 20 }
setup_rate = { from = 0.2, to = 5, count = 15, scale = "log" }
"""


def points(command="solve", **more):
    study = {"command": command} | more | {"options": FARM | more.get("options", {})}
    return [point.labels for point in read_study(study).points]


def start(folder, out, *more, **options):
    command = [sys.executable, "-m", "mdpfarm", "study", "long.toml", "--out", out, "--json", *more]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes, **options)


def stored(out):
    try:
        with sqlite3.connect(f"file:{out}/results.sqlite?mode=ro", uri=True) as db:
            return db.execute("SELECT count(*) FROM points").fetchone()[0]
    except sqlite3.Error:
        return 0


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def undisturbed(request, tmp_path_factory):
    """A folder with a study of 300 points, and the CSV of running it on one worker."""
    folder = tmp_path_factory.mktemp("long")
    (folder / "long.toml").write_text(OWN if getattr(request, "param", "") == "model" else LONG)
    shutil.copy(ROOT / "tests/formats/study-v2/server.py", folder)
    assert not mf.study.run(folder / "long.toml", out=folder / "plain", workers=1).failed
    return folder, (folder / "plain/results.csv").read_bytes()


of_a_farm_and_a_model = pytest.mark.parametrize("undisturbed", ["farm", "model"], indirect=True)


def resumes(folder, out, expected):
    before = stored(folder / out)
    assert 0 < before < 300
    assert mf.study.load(folder / out).failed == 300 - before
    assert mf.study.run(folder / "long.toml", out=folder / out).computed == 300 - before
    assert (folder / out / "results.csv").read_bytes() == expected


def test_ranges():
    options = {
        "servers": {"from": 3, "to": 5},
        "beta": {"from": 0.1, "to": 0.3, "step": 0.1},
        "setup_rate": {"from": 0.01, "to": 1, "count": 3, "scale": "log"},
    }
    frame = pd.DataFrame(points(options=options))
    assert len(frame) == 27
    assert [frame[key].unique().tolist() for key in options] == [
        [3, 4, 5],
        [0.1, 0.2, 0.3],
        [0.01, 0.1, 1],
    ]


def test_more_samples_keep_the_earlier_ones():
    options = {
        "servers": {"from": 3, "to": 6, "random": True},
        "beta": {"from": 0.01, "to": 100, "scale": "log", "random": True},
    }
    few, many = (points(options=options, samples=count, seed=4) for count in (10, 400))
    assert many[:10] == few != points(options=options, samples=10, seed=5)
    assert {point["servers"] for point in many} == {3, 4, 5, 6}
    assert 160 < sum(point["beta"] < 1 for point in many) < 240


def test_cases_and_parameters():
    cases = [
        {"policy": "bulk:static=1,k={k}"},
        {"policy": "staggered:static={servers},k={k}", "servers": 5},
    ]
    assert [
        point["policy"] for point in points("evaluate", cases=cases, parameters={"k": [1, 7]})
    ] == [
        *(
            "bulk:static=1,k=1",
            "bulk:static=1,k=7",
            "staggered:static=5,k=1",
            "staggered:static=5,k=7",
        )
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"comand": "solve"}, "Did you mean 'command'"),
        ({"command": "slove"}, "Did you mean 'solve'"),
        ({"options": {"server": 3}}, "options.server: .*Did you mean 'servers'"),
        ({"options": {"setup_rate": [1, -2]}}, "options.setup_rate: setup rate -2"),
        ({"options": {"beta": []}}, "options.beta: the list is empty"),
        ({"options": {"beta": {"from": 2, "to": 1}}}, "options.beta: .* from 2 to 1"),
        ({"options": {"beta": {"from": 1, "to": 2, "random": True}}}, "no samples"),
        ({"options": {"beta": {"from": 0, "to": 1, "step": 1e-300}}}, "size limit"),
        ({"options": {key: list(range(1, 200)) for key in FARM}}, "7,880,599 points"),
        ({"options": {"load": 0.5}}, "arrival_rate and load are both given"),
        ({"options": {"method": "exakt"}}, "options.method: .*'exact'"),
        ({"command": "evaluate"}, "needs policy"),
        ({"command": "evaluate", "options": {"policy": "bulk:k={k}"}}, "unknown parameter 'k'"),
        (
            {"command": "simulate", "options": {"policy": "setup", "setup": "weibul"}},
            "options.setup:",
        ),
        ({"parameters": {"cost": 1}}, "parameters.cost"),
        ({"figures": [{"x": "servers", "y": "cots"}]}, r"figures\[0\]: .*'cost'"),
        ({"figures": [{"x": "servers", "y": "cost", "name": "../x"}]}, "isn't a file name"),
        ({"title": 3}, "title 3"),
    ],
)
def test_a_study_is_checked_whole_before_any_work(change, message, tmp_path):
    study = {"command": "solve"} | change | {"options": FARM | change.get("options", {})}
    with pytest.raises(mf.InputError, match=message):
        mf.study.run(study, out=tmp_path / "out")
    assert not os.listdir(tmp_path)


def test_the_interfaces_example(cli, tmp_path):
    status, out, _ = cli("study", ROOT / "studies/example.toml", "--out", tmp_path)
    assert status == 0
    assert "static loses" in out
    assert {"gaps.png", "report.html"} < set(os.listdir(tmp_path))
    frame = pd.read_csv(tmp_path / "results.csv")
    assert len(frame) == 9
    (row,) = frame.query("servers == 10 and setup_rate == 0.1").itertuples()
    assert row.cost == pytest.approx(1.3966391026754912)
    assert (row.policy_square_root, row.static_servers) == ("static:servers=8", 7)
    assert row.gap_static == pytest.approx(
        mf.tune(mf.Farm(servers=10, arrival_rate=5, setup_rate=0.1), "static").cost / row.cost - 1
    )


@pytest.mark.slow
def test_each_command_gives_its_own_numbers():
    def run(command, **options):
        given = {"servers": 4, "load": 0.5, "setup_time": 10}
        return pd.DataFrame(mf.study.run({"command": command, "options": given | options}).columns)

    exact = mf.evaluate(SMALL, "setup", percentiles=[95])
    row = run("evaluate", policy="setup", percentiles="50,95", relative_beta=4).iloc[0]
    assert (row.cost, row.percentile_95) == pytest.approx(
        (exact.cost(beta=2), exact.percentiles[95])
    )
    row = run("simulate", policy="setup", jobs=20_000, seed=3).iloc[0]
    assert row.cost_low < row.cost == mf.simulate(SMALL, "setup", jobs=20_000, seed=3).cost
    cluster = {"jobs": 20_000, "routing": "random", "metric_delay": 5}
    assert (
        run("simulate", policy="hpa", **cluster).cost[0]
        == mf.simulate(SMALL, "hpa", **cluster).cost
    )
    assert run("frontier").mean_power.tolist() == [
        p.mean_power for p in mf.frontier(SMALL, families=False).points
    ]
    row = run("frontier", cost="erp").iloc[0]
    assert (row.cost_function, row.cost) == (
        "erp",
        pytest.approx(mf.optimize(SMALL, cost="erp").cost),
    )


@pytest.mark.slow
def test_a_dispatch_study():
    options = {"load": 0.5, "discipline": "lcfs", "dispatcher": "jsq", "jobs": 20_000}
    study = {"command": "dispatch", "options": options | {"setup_delays": ["0,2", [0, 2], [1, 1]]}}
    results = mf.study.run(study)
    assert results.computed == 2
    assert (
        results.columns["cost"][:2]
        == [mf.dispatch.simulate(setup_delays="0,2", **options).cost] * 2
    )


@pytest.mark.slow
def test_failures_enlargement_and_edited_files(cli, tmp_path):
    def run(servers):
        text = 'command = "evaluate"\n[options]\nfarm = "farm.toml"\npolicy = "p.toml"\n'
        (tmp_path / "study.toml").write_text(f"{text}servers = {servers}")
        status, out, _ = cli("study --json", tmp_path / "study.toml", "--out", tmp_path / "out")
        return status, json.loads(out)["computed"], mf.study.load(tmp_path / "out").columns

    SMALL.save(tmp_path / "farm.toml")
    mf.policies.Setup().save(tmp_path / "p.toml")
    status, computed, columns = run([2, 3, 4])
    assert (status, computed) == (1, 3)
    assert "at least 3 servers" in columns["error"][0]
    assert (columns["cost"][0], columns["error"][1:]) == (None, [None, None])
    assert run([3.0, 4, 5])[:2] == (0, 1)
    mf.policies.AlwaysOn().save(tmp_path / "p.toml")
    assert run([4])[2]["mean_idle"] == [pytest.approx(2)]


@pytest.mark.slow
@of_a_farm_and_a_model
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=lambda stop: stop.name)
def test_a_stopped_study_resumes(undisturbed, stop):
    folder, expected = undisturbed
    listen = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with start(folder, stop.name, preexec_fn=listen) as process:
        wait_until(lambda: stored(folder / stop.name) > 20)
        (os.kill if stop == signal.SIGKILL else os.killpg)(process.pid, stop)
        errors = process.communicate(timeout=60)[1]  # Ends only when the workers have gone too.
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert "Traceback" not in errors
    resumes(folder, stop.name, expected)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux's /proc")
def test_ctrl_c_while_the_workers_load_is_quiet(tmp_path):
    def loading(pid):
        """Whether a worker has got far enough to have Python's own handler of Ctrl-C."""
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                status = dict(x.split(":", 1) for x in (entry / "status").read_text().splitlines())
                worker = b"popen_loky" in (entry / "cmdline").read_bytes()
                handled = int(status["SigCgt"], 16) | int(status["SigIgn"], 16)
                if worker and int(status["PPid"]) == pid and handled & 1 << signal.SIGINT - 1:
                    return True
        return False

    listen = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    (tmp_path / "long.toml").write_text(LONG)
    with start(tmp_path, "early", preexec_fn=listen) as process:
        wait_until(lambda: loading(process.pid))
        os.killpg(process.pid, signal.SIGSTOP)  # The workers hear it before the parent ends them.
        os.killpg(process.pid, signal.SIGINT)
        os.killpg(process.pid, signal.SIGCONT)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors.count("\n")) == (130, 1), errors


@pytest.mark.slow
def test_a_full_disk_loses_nothing(undisturbed):
    folder, expected = undisturbed
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))  # noqa: E731
    with start(folder, "full", preexec_fn=limit) as process:
        errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1
    assert "make room" in errors
    resumes(folder, "full", expected)


@pytest.mark.slow
def test_two_runs_share_a_folder(undisturbed):
    folder, expected = undisturbed
    with (
        start(folder, "both", "--workers", "1") as one,
        start(folder, "both", "--workers", "1") as two,
    ):
        for process in one, two:
            process.communicate(timeout=200)
    assert (one.returncode, two.returncode, stored(folder / "both")) == (0, 0, 300)
    assert (folder / "both/results.csv").read_bytes() == expected


@pytest.mark.slow
def test_a_local_worker_that_dies_is_replaced(undisturbed):
    import multiprocessing

    folder, expected = undisturbed
    killed = []

    def kill_once(done, _):
        if done > 20 and not killed:
            killed.append(multiprocessing.active_children()[0].pid)
            os.kill(killed[0], signal.SIGKILL)

    mf.study.run(folder / "long.toml", out=folder / "died", progress=kill_once)
    assert killed
    assert (folder / "died/results.csv").read_bytes() == expected


@pytest.mark.slow
@of_a_farm_and_a_model
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(undisturbed):
    from distributed import Client

    folder, expected = undisturbed
    card, dask = folder / "scheduler.json", [sys.executable, "-m", "dask"]
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", card]
    scheduler = ["scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    processes = [
        subprocess.Popen([*dask, *kind, *shared], **quiet) for kind in (scheduler, worker, worker)
    ]
    try:
        with Client(scheduler_file=str(card), timeout=100) as client:
            client.wait_for_workers(2, timeout=100)
            address = client.scheduler.address

        def kill_one(done, _):
            if done > 20:
                processes[1].kill()

        mf.study.run(
            folder / "long.toml", out=folder / "dask", scheduler=address, progress=kill_one
        )
        assert processes[1].wait(timeout=10) == -signal.SIGKILL
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert (folder / "dask/results.csv").read_bytes() == expected


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    nasty = '=1+1<script>alert("$\\x$")</script>'
    kinds = {"line": "note", "scatter": "note", "heatmap": "cost", "threshold-maps": ""}
    figures = [
        {
            "kind": kind,
            "x": "beta",
            "y": "note" if kind[0] in "ht" else "cost",
            "colour": colour,
            "title": nasty,
        }
        for kind, colour in kinds.items()
    ]
    study = {"command": "solve", "title": nasty, "description": nasty, "figures": figures}
    study |= {"options": FARM | {"beta": [1, 9]}, "parameters": {"note": [nasty, "@x"]}}
    assert mf.study.run(study, out=tmp_path).computed == 2
    with open(tmp_path / "results.csv", newline="") as file:
        assert [row["note"] for row in csv.DictReader(file)] == [f"'{nasty}", "'@x"] * 2

    tags, page = [], (tmp_path / "report.html").read_text()
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert "script" not in dict(tags)
    sources = [
        value for _, given in tags for name, value in given.items() if name in ("src", "href")
    ]
    assert [source[:14] for source in sources] == ["data:image/png"] * 4
    assert sorted(
        range(5),
        key=lambda k: page.index(
            f"<h2>{['Findings', 'Figures', 'Results', 'Inputs', 'Versions'][k]}"
        ),
    ) == list(range(5))


@pytest.mark.parametrize(
    ("sample", "column", "values"),
    [
        ("study-v1", "cost", [1.6869565217391311, 5.735090331014043]),
        ("study-v1-0.2.0", "gap_setup", [0.6351146307459767, 1.193999802155615]),
    ],
)
def test_version_1_results_still_open_and_resume(tmp_path, sample, column, values):
    """The samples stand for what users have stored. Never regenerate them."""
    out = shutil.copytree(ROOT / "tests/formats" / sample, tmp_path / "study")
    old = mf.study.load(out)
    assert old.columns[column] == pytest.approx(values)
    again = mf.study.run(out / "study.toml", out=out)
    assert (again.computed, again.columns) == (0, old.columns)


@pytest.mark.parametrize("name", ["family", "families", "model", "checks", "set", "proxies"])
def test_a_parameter_may_have_a_name_that_is_now_an_option(name):
    options = FARM | {"policy": f"{{{name}}}:static=1,k=2"}
    given = {"options": options, "parameters": {name: ["bulk", "staggered"]}}
    for command in "evaluate", "compare":
        results = mf.study.run(given | {"command": command}, workers=1)
        assert (results.columns[name], results.failed) == (["bulk", "staggered"], 0)


def test_other_files_are_not_overwritten(tmp_path):
    study = {"command": "solve", "options": FARM}
    (tmp_path / "results.sqlite").write_text("someone's notes, which are not a database")
    with pytest.raises(mf.InputError, match="isn't a study's results"):
        mf.study.run(study, out=tmp_path)
    shutil.copy(ROOT / "tests/formats/study-v1/results.sqlite", tmp_path)
    with sqlite3.connect(tmp_path / "results.sqlite") as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(mf.InputError, match="Upgrade mdpfarm"):
        mf.study.run(study, out=tmp_path)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("compare", {"policy": "keda"}, "policy keda has no exact result"),
        ("frontier", {"cancel": False}, "doesn't support cancel = false"),
        ("solve", {"cancel": False, "sleep_wake_rate": 2}, "sleep_wake_rate can't be combined"),
    ],
)
def test_unsupported_combinations_are_refused_before_any_work(command, options, message):
    farm = {"servers": 3, "arrival_rate": 1, "setup_rate": 1}
    with pytest.raises(mf.InputError, match=message):
        mf.study.run({"command": command, "options": farm | options})
