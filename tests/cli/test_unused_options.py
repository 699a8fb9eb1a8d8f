"""An option that has no effect gets a warning, and one that has an effect doesn't."""

import json
import warnings

import pytest
from helpers import SMALL

import mdpfarm as mf
from mdpfarm import study, traces

FARM = "--servers 4 --arrival-rate 2 --setup-rate 0.1"
SIMULATE = f"simulate {FARM} --jobs 2000 --policy"
DISPATCH = "dispatch --load 0.5 --discipline fcfs --jobs 2000 --setup-delays"
SIZE = "size --arrival-rate 2 --service-time 1 --setup-time 9 --target p95=5 --routing queue"
SLEEP = "sleep:sleepers=2,wake-rate=1"
pytestmark = pytest.mark.usefixtures("logs")


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "numbers.csv").write_text("time_s\n1\n2\n4\n7\n")
    (tmp_path / "dates.csv").write_text("time\n2024-01-01T10:00:01\n2024-01-01T10:00:09\n")


def answer(cli, line):
    """The JSON, and the options that it and standard error both call useless."""
    status, out, err = cli(f"{line} --json")
    assert status == 0, err
    data = json.loads(out)
    said = data.pop("warnings")
    assert all(err.count(f"warning: {text}\n") == 1 for text in said)
    unused = [text.split()[0] for text in said if "has no effect" in text]
    assert err.count("has no effect") == len(unused)
    return {key: data[key] for key in data if key not in ("farm", "seed", "setup_shape")}, unused


@pytest.mark.parametrize(
    ("line", "option"),
    [
        (f"{SIMULATE} hpa", "--sleep-power 0.1"),
        (f"{SIMULATE} hpa", "--sleep-wake-rate 1"),
        (f"{SIMULATE} {SLEEP}", "--sleep-wake-rate 3"),
        (f"{SIMULATE} always-on", "--no-cancel"),
        (f"{SIMULATE} static:servers=3", "--setup deterministic"),
        (f"{SIMULATE} setup --arrivals poisson", "--burst-ratio 3 --burst-time 5 --calm-time 9"),
        (f"{SIMULATE} setup", "--figure-format svg"),
        (f"solve {FARM}", "--sleep-power 0.1"),
        (f"solve {FARM}", "--max-starting 4"),
        (f"solve {FARM}", "--figure-format png"),
        (f"evaluate {FARM} --policy always-on", "--max-starting 1"),
        (f"evaluate {FARM} --policy optimal", "--sleep-power 0.1"),
        (f"frontier {FARM} --no-families --max-beta 1", "--wake-rate 1"),
        (f"export {FARM} --max-jobs 6 --out farm.drn", "--sleep-power 0.1"),
        (f"{DISPATCH} 0,1 --dispatcher jsq", "--base random"),
        (f"{DISPATCH} 0,0 --dispatcher jsq", "--setup-shape exponential"),
        (SIZE, "--name shop"),
        (SIZE, "--seed 3"),
        ("generate --out a.csv --duration 99 --arrivals exponential:mean=2", "--arrival-rate 7"),
        ("fit numbers.csv", "--setup-time 9"),
        ("fit numbers.csv", "--date-order day-first"),
        ("fit numbers.csv", "--time-zone UTC"),
        ("fit dates.csv", "--time-unit ms"),
    ],
)
def test_an_option_that_changes_nothing_is_named(cli, line, option):
    plain, unused = answer(cli, line)
    assert not unused
    assert answer(cli, f"{line} {option}") == (plain, option.split()[:1])


@pytest.mark.parametrize(
    ("line", "option"),
    [
        (f"{SIMULATE} hpa --policy {SLEEP}", "--sleep-power 0.1"),
        (f"{SIMULATE} setup", "--max-starting 1"),
        (f"evaluate {FARM} --policy setup", "--beta 3"),
        (f"compare {FARM} --wake-rate 1", "--sleep-power 0.1"),
        (f"{DISPATCH} 0,1 --dispatcher fpi", "--base random"),
    ],
)
def test_an_option_that_changes_something_is_not(cli, line, option):
    changed, unused = answer(cli, f"{line} {option}")
    assert not unused
    assert changed != answer(cli, line)[0]


def test_a_doubt_about_an_input_reaches_the_json(cli):
    line = "simulate --servers 300 --setup-time 1 --load-curve 1,200 --load-step 1 --jobs 1000"
    said = json.loads(cli(f"{line} --policy always-on --json")[1])["warnings"]
    assert any("in the load curve was read as" in text for text in said)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("beta", lambda: mf.evaluate(SMALL, "setup", beta=2)),
        ("switch_cost", lambda: mf.distributions(SMALL, "setup", switch_cost=2)),
        ("wake_rate", lambda: mf.tune(SMALL, "static", wake_rate=2)),
        ("setup", lambda: mf.simulate(SMALL, "always-on", setup="deterministic", jobs=1000)),
        (
            "service_time",
            lambda: traces.synthetic(
                duration=99, arrival_rate=1, service_time=3, service="exponential:mean=2"
            ),
        ),
    ],
)
def test_python_warns_once_at_the_callers_line(name, call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    (only,) = (one for one in caught if one.category is mf.InputWarning)
    assert str(only.message).startswith(f"{name} has no effect")
    assert only.filename == __file__


def test_a_study_marks_only_the_points_concerned():
    options = {"servers": 4, "arrival_rate": 2, "setup_rate": 0.1, "sleep_power": 0.1}
    spec = {"command": "evaluate", "options": options | {"policy": ["setup", SLEEP]}}
    first, second = study.run(spec, workers=1).columns["warnings"]
    assert first.startswith("sleep_power has no effect")
    assert second is None
