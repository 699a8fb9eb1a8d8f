"""A value with a unit gives what its bare number gives, in options, strings and files."""

import json
import re
import time

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm._model import farm_from
from mdpfarm._study._file import read_study
from mdpfarm._support import _units

FARM = "--servers 3 --arrival-rate [60/min|1] --service-time [500ms|0.5] --setup-time [0.1m|6]"
CURVE = "--load-curve [30/min,0,1/s|0.5,0,1] --load-step [2000ms|2] --tick [1s|1]"
RUN = "--jobs 2000"


def both(text):
    """The text with the first of each [unit|number], and with the second."""
    return [re.sub(r"\[([^][|]*)\|([^][|]*)\]", side, text) for side in (r"\1", r"\2")]


@pytest.mark.parametrize(
    "line",
    [
        f"solve {FARM}",
        "solve --servers 2 --arrival-rate 1 --service-rate [2rps|2] --setup-rate [1/10s|0.1]",
        f"evaluate {FARM} --policy delayed-off:delay=[2m|120]",
        f"evaluate {FARM} --sleep-wake-rate [1/s|1] --policy sleep:sleepers=1,wake-rate=[1/s|1]",
        f"evaluate {FARM} --burst-ratio 2 --burst-time [1m|60] --calm-time [5m|300] --policy setup",
        f"evaluate --servers 2 --setup-time [2s|2] {CURVE} --policy static:servers=2",
        f"frontier {FARM} --max-response-time [900ms|0.9] --wake-rate [60/m|1] --no-families",
        f"simulate {FARM} {RUN} --policy hpa:down-window=[5m|300] --metric-delay [0.5m|30]",
        f"dispatch {RUN} --arrival-rate [30/min|0.5] --setup-delays [0,0.1m|0,6] --discipline fcfs "
        "--dispatcher jsq --service uniform:low=[100ms|0.1],high=[2s|2]",
    ],
)
def test_options(cli, line):
    with_units, bare = (cli(f"{one} --json") for one in both(line))
    assert with_units[0] == 0, with_units[2]
    assert json.loads(with_units[1]) == json.loads(bare[1])


def test_a_log_is_written_and_read_with_units(cli, tmp_path):
    made = "generate --duration [10m|600] --service-time [250ms|0.25] --arrivals "
    made += "mmpp:low=[1/s|1],high=[300/min|5],low-time=[1m|60],high-time=[30s|30] --out"
    read = "fit --json --cycle [2m|120] --load-step [0.5m|30] --setup-time [1m|60] --from [1m|60]"
    log, seen = tmp_path / "log.csv", []
    for making, reading in zip(both(made), both(read), strict=True):
        assert cli(making, log)[0] == 0
        found = json.loads(cli(reading, log)[1])
        seen.append((log.read_bytes(), found["load_curve"], found["load_step"], found["duration"]))
    assert seen[0] == seen[1]


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--setup-time 40/s", "'--setup-time': '40/s' is a rate, not a time"),
        ("--setup-rate 2m", "'--setup-rate': '2m' is a time, not a rate"),
        ("--setup-time 2mo", "unknown unit 'mo'"),
        ("--setup-time 1 --load-curve 1m,2m", "load curve rate '1m' is a time, not a rate"),
        ("--setup-time 1 --policy delayed-off:delay=1/s", "delay '1/s' is a rate, not a time"),
        ("--setup-time 1 --policy hpa:up-window=2h", "up-window 7200 is out of range"),
        ("--setup-time 1 --policy hpa:up-pods=2m", "up-pods '2m' is not a whole number"),
        ("--setup-time 1 --service lognormal:cv=2s", "cv '2s' is not a number"),
        ("--setup-time 1 --setup 2m", "write deterministic:mean=2m"),
        ("--setup-time 1 --arrivals 40/s", "Give it as --arrival-rate"),
    ],
)
def test_mistakes(cli, option, words):
    status, _, err = cli(f"simulate --servers 3 --arrival-rate 1 --policy setup {option}")
    assert status == 2
    assert words in err


@pytest.mark.parametrize(
    "text",
    [
        "hpa:sync-period=[1m|60],up-window=[1m|60],up-period=[2m|120],down-period=[3m|180]",
        "knative:stable-window=[2m|120],down-delay=[1h|3600],zero-grace=[1m|60]",
        "keda:polling-interval=[1m|60],cooldown=[1h30m|5400]",
        "keda-forecast:service-time=[250ms|0.25],window=[5m|300]",
        "keda-schedule:floors=1-2,lead=[10m|600]",
    ],
)
def test_autoscalers(text):
    with_units, bare = map(mf.policies.parse, both(text))
    assert (with_units, str(with_units)) == (bare, str(bare))


@pytest.mark.parametrize(
    "text",
    [
        "weibull:mean=[2m|120],cv=2",
        "uniform:mean=[1m|60],low=[500ms|0.5]",
        "bounded-exponential:rate=[6/min|0.1],low=[1s|1],high=[1m|60]",
        "bounded-exponential:mean=[5s|5],high=[1m|60]",
        "bounded-pareto:mean=[1s|1],shape=1.5,high=[1h|3600]",
    ],
)
def test_distributions(text):
    with_units, bare = map(mf.times.parse, both(text))
    assert with_units == bare


def test_farm_and_policy_files(tmp_path):
    (farm := tmp_path / "farm.toml").write_text(
        'servers = 9\nservice_time = "500ms"\nsetup_time = "2m"\n'
        'phase_rates = ["60/min", 3]\nphase_generator = [["-6/min", "6/min"], [0.1, -0.1]]\n'
    )
    phases = mf.MarkovModulated(rates=[1, 3], generator=[[-0.1, 0.1], [0.1, -0.1]])
    assert mf.load_farm(farm) == mf.Farm(
        servers=9, arrival_rate=2, service_rate=2, setup_rate=1 / 120, phases=phases
    )
    mf.policies.DelayedOff(delay=120).save(policy := tmp_path / "policy.toml")
    policy.write_text(policy.read_text().replace("120.0", '"2 min"'))
    assert "2 min" in policy.read_text()
    assert mf.policies.load(policy).delay == 120


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("60/min\n0\n3/s\n", None),
        ("rate\n60 per minute\n0 req/s\n3 req/s\n", None),
        ("60/min, 0, 3/s\n", None),
        ('A title\n""\nrate\n60/min\n0\n3/s\n', None),
        ("time,rate\n0,60/min\n30m,0\n1h,3/s\n", 1800),
        ("time;rate\n0 h;1,0/s\n0,5 h;0,0\n1 h;3/s\n", 1800),
        ("0m 1/s\n30m 0/s\n60m 3/s\n", 1800),
        ("00:00,1/s\n00:30,0/s\n01:00,3/s\n", 1800),
    ],
)
def test_curve_files(tmp_path, text, step):
    (tmp_path / "day.csv").write_text(text)
    (tmp_path / "farm.toml").write_text(
        'servers = 9\nsetup_time = "30m"\nload_curve = "day.csv"\n'
        + 'load_step = "30m"' * (step is None)
    )
    farm = mf.load_farm(tmp_path / "farm.toml")
    assert (farm.load_curve, farm.load_step) == ((1, 0, 3), 1800)


def study(command="solve", parameters=None, **options):
    base = {"servers": 3, "arrival_rate": 1} | options
    return read_study({"command": command, "options": base, "parameters": parameters or {}})


@pytest.mark.parametrize(
    ("with_units", "bare"),
    [
        (["30s", "2m"], [30, 120]),
        ({"from": "1m", "to": "2m", "step": "30s"}, [60, 90, 120]),
        ({"from": 6, "to": "10m", "count": 3, "scale": "log"}, [6, 60, 600]),
    ],
)
def test_a_studys_axis_has_the_same_points_and_labels(with_units, bare):
    assert study(setup_time=with_units).points == study(setup_time=bare).points


def test_units_inside_text_keep_a_points_identity():
    def keys(*texts):
        names = "policy", "service", "arrivals", "metric_delay"
        options = dict(zip(names, texts, strict=True)) | {"setup_time": 1}
        window = {"window": {"from": "1m", "to": "2m", "count": 2}}
        return [point.key for point in study("simulate", window, **options).points]

    texts = [
        both("hpa:down-window={window},up-window=[1m|60]"),
        both("lognormal:mean=[500ms|0.5],cv=2"),
        both("mmpp:low=[1/s|1],high=[120/min|2],low-time=[2m|120],high-time=9"),
        ["1m", 60],
    ]
    with_units, bare = (keys(*side) for side in zip(*texts, strict=True))
    assert with_units == bare
    assert len(set(bare)) == 2


def test_a_list_of_rates_is_one_curve():
    options = {"setup_time": 1, "tick": "1s", "load_step": "1m"}
    (point,) = study(load_curve=["30/min", "1/s"], **options).points
    assert point.key == study(load_curve=[0.5, 1], **options).points[0].key


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"setup_time": {"from": "1/s", "to": "2/s", "count": 2}}, "'1/s' is a rate, not a time"),
        ({"setup_time": {"from": "1s", "to": "2/s", "count": 2}}, "mixes times and rates"),
        ({"setup_time": {"from": "1m", "to": "5m"}}, "Give a step or a count"),
        ({"setup_time": 1, "beta": {"from": "1s", "to": "2s", "count": 2}}, "not a number"),
    ],
)
def test_a_range_with_the_wrong_units_is_refused(options, words):
    with pytest.raises(mf.InputError, match=words):
        study(**options)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("setup_time=2m", 'line 2: 2m has a unit, so it needs quotes. Write "2m".'),
        ("setup_time = 1.5 h  # slow", 'Write "1.5 h".'),
        ('load_curve = ["1/s", 40/s]', 'Write "40/s".'),
        ("setup_time = {from = 1m, to = 2}", 'Write "1m".'),
        ("setup_time = 1,5s", "a point for decimals"),
        pytest.param("a = " + "[" * 5000 + "]" * 5000, "nested over 32 deep", id="lists"),
        pytest.param("a = " + "{b=" * 5000 + "1" + "}" * 5000, "nested over 32 deep", id="tables"),
    ],
)
def test_a_file_that_is_not_toml_gets_its_own_remedy(saved, line, message):
    with pytest.raises(mf.InputError, match=re.escape(message)):
        mf.load_farm(saved(f"servers = 4\n{line}"))


def test_too_short_a_trace_asks_for_a_longer_duration(cli, tmp_path):
    status, _, errors = cli("generate --arrival-rate 1 --duration 1ms --out", tmp_path / "a.csv")
    assert status == 2
    assert "longer --duration, such as 100." in errors


@pytest.mark.parametrize(
    "take",
    [
        lambda time: mf.Farm(servers=4, arrival_rate=2, setup_time=time),
        lambda time: mf.times.Exponential(mean=time),
        lambda time: mf.times.Exponential(mean=100).cdf(time),
        lambda time: mf.times.Empirical([time]),
        lambda time: mf.times.Empirical(np.array([time])),
        lambda time: mf.traces.Trace(times=np.array([0 * time, time])).duration,
        lambda time: study(setup_time=[time], arrival_rate=1).points[0].key,
    ],
)
@pytest.mark.parametrize("time", [(120 * 10**9, "ns"), (2, "m"), (4, "30s")])
def test_numpy_times_are_seconds(take, time):
    assert take(np.timedelta64(*time)) == take(120)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("setup_time", ("NaT", "s"), "missing time"),
        ("setup_time", (2, "M"), "no fixed length"),
        ("setup_time", (2, "Y"), "no fixed length"),
        ("arrival_rate", (2, "ns"), "not a number"),
        ("servers", (4, "ns"), "not a whole number"),
    ],
)
def test_numpy_times_that_mean_nothing(key, value, message):
    keys = {"servers": 4, "arrival_rate": 2, "setup_time": 1, key: np.timedelta64(*value)}
    with pytest.raises(mf.InputError, match=message):
        mf.Farm(**keys)


def test_a_distribution_takes_a_time_with_a_unit():
    law = mf.times.Exponential(mean=1)
    assert (law.cdf("2s"), law.partial_moment(1, "500ms")) == (
        law.cdf(2),
        law.partial_moment(1, 0.5),
    )


SIZE = "size --service-time 500ms --setup-time 2m --target p95=2s --routing queue --load-step 12h"


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ("1,200/min\n2,400/min\n", "write 1200/min"),
        ("1,200/s\n2,400/s\n", "write 1200/s"),
        ("1 200/min\n2 400/min\n", "write 1200/min"),
        ("1,200.5/min\n2,400/min\n", "write 1200.5/min"),
        ("1,200,000/h\n2,400,000/h\n", "write 1200000/h"),
        ("Mon 1,200/min\nTue 2,400/min\n", "write 1200/min"),
        ("900/min\n1,200/min\n", "write 1200/min"),
        ("rate\n1,200/min\n", "write 1200/min"),
        ("time,rate\n00:00,900/s\n12:00,1,200/s\n", "write 1200/s"),
        ("900/min,1,200/min,800/min", "write 1200/min"),
        ("900/s,12,500/s", "write 12500/s"),
        ("600,1200,1800/min", "600 has no unit, but '1800/min'"),
        ("600\n1200\n1800/min\n", "600 has no unit"),
        ("1,2k/s", "1 has no unit"),
    ],
)
def test_unclear_curves_with_units_are_refused(cli, saved, curve, message):
    status, _, errors = cli(SIZE, "--load-curve", saved(curve) if "\n" in curve else curve)
    assert status == 2
    assert message in errors


def test_a_list_that_mixes_units_is_refused():
    with pytest.raises(mf.InputError, match="600 has no unit"):
        mf.Farm(servers=999, setup_time=1, load_curve=[600, "1200/min"], load_step=1)


@pytest.mark.parametrize(
    ("curve", "rates", "warning"),
    [
        ("1,200\n2,400\n", [200, 400], "'1,200' in the load curve was read as a time and a rate"),
        ("time,rate\n00:00,900\n12:00,1,200\n", [900, 1], "was read as two columns"),
        ("900,1,200", [900, 1, 200], "was read as two rates"),
        ("900, 12,500", [900, 12, 500], "was read as two rates"),
        ("0,5\n20,9\n", [5, 9], "times are 20 apart"),
        ("time,rate\n12,200\n24,400\n", [200, 400], ""),
        ("0,120/min\n12,240/min\n", [2, 4], ""),
        ("50,100,200", [50, 100, 200], ""),
        ("900, 1, 200", [900, 1, 200], ""),
        ("5,0,9/s", [5, 0, 9], ""),
    ],
)
def test_unclear_bare_curves_say_how_they_were_read(cli, saved, curve, rates, warning):
    given = saved(curve) if "\n" in curve else curve
    status, output, errors = cli(SIZE, "--json", "--load-curve", given)
    assert (status, json.loads(output)["farm"]["load_curve"]) == (0, rates)
    assert warning in errors
    assert ("load curve" in errors) == bool(warning)


@pytest.mark.parametrize("rates", ["1.5\n2.5\n", "1/s\n2/s\n"])
def test_a_long_curve_is_not_checked_rate_by_rate(saved, monkeypatch, rates):
    checked = []
    monkeypatch.setattr(_units, "real", lambda _, value, zero: checked.append(1) or value)
    farm = farm_from(
        {"servers": 4, "setup_time": 1, "load_step": 1, "load_curve": saved(rates * 500)}
    )
    assert len(farm.load_curve) == 1000
    assert len(checked) < 50


@pytest.mark.slow
def test_reading_a_study_or_a_farm_shows_progress(cli, saved, tmp_path, monkeypatch):
    monkeypatch.setattr("mdpfarm.cli._study._LOG_SECONDS", 0)
    file = saved('command="solve"\n[options]\nservers=2\nload=0.5\nsetup_time=[1,2]')
    errors = cli("study --workers 1 --out", tmp_path / "out", file)[2]
    assert "Reading the study: 0 of 2 points" in errors

    monkeypatch.setattr("mdpfarm.cli._work._QUIET_SECONDS", 0)
    monkeypatch.setattr("mdpfarm.cli._work._LOG_SECONDS", 0)
    monkeypatch.setattr("mdpfarm._model._curve_file.read_text", lambda _: time.sleep(0.3) or "")
    assert "Reading the load curve" in cli("solve --load-curve day.csv")[2]
