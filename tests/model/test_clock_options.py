"""A farm's tick and load curve: as options, in files and in studies."""

import dataclasses
import json
import re
import shlex

import pytest
from helpers import ROOT

import mdpfarm as mf
from mdpfarm._model import cycle_ticks, farm_from, rates_in_tick, setup_ticks

KEYS = {"servers": 8, "setup_time": 10, "load_curve": [1, 2, 6], "load_step": 20}
DAY = farm_from(KEYS | {"tick": 5})
SAMPLE = ROOT / "tests/formats/farm-v1-clocked.toml"


def test_stored_farms_load_and_round_trip(tmp_path):
    assert mf.load_farm(SAMPLE) == DAY
    fitted = mf.load_farm(ROOT / "tests/formats/farm-v1-fitted-curve.toml")
    assert fitted.tick
    assert dataclasses.replace(fitted, tick=5) == DAY
    scaled = dataclasses.replace(DAY, arrival_rate=0.7)
    scaled.save(tmp_path / "farm.toml")
    assert mf.load_farm(tmp_path / "farm.toml") == scaled


def test_overrides():
    assert mf.load_farm(SAMPLE, arrival_rate=1.5).load_curve == pytest.approx((0.5, 1, 3))
    assert mf.load_farm(SAMPLE, load_curve="1,9").arrival_rate == 5
    assert mf.load_farm(SAMPLE, setup="deterministic").tick == 5
    assert mf.load_farm(SAMPLE, setup="exponential").tick is None


def test_a_step_need_not_be_whole_ticks():
    farm = farm_from(
        KEYS | {"setup_time": 0.3, "tick": 0.1, "load_curve": [0, 4], "load_step": 0.25}
    )
    assert (setup_ticks(farm), cycle_ticks(farm)) == (3, 5)
    assert [rates_in_tick(farm, place) for place in (1, 2, 3)] == [
        ((0, 0.1),),
        ((0, 0.05), (4, 0.05)),
        ((4, 0.1),),
    ]


@pytest.mark.parametrize(
    "change",
    [
        {"tick": 3},
        {"tick": 20},
        {"tick": 5, "load_step": 7},
        {"setup": "deterministic", "setup_time": 17.3},
    ],
)
def test_what_an_error_suggests_works(change):
    with pytest.raises(mf.InputError) as error:
        farm_from(KEYS | change)
    remedies = re.findall(r"--([a-z-]+) ([\d.]*\d)(?: or ([\d.]*\d))?", str(error.value))
    assert len(remedies) >= 2
    for option, *values in remedies:
        for value in filter(None, values):
            assert farm_from(KEYS | change | {option.replace("-", "_"): float(value)}).tick


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"load_curve": [0, 0]}, "no arrivals"),
        ({"load_curve": "1,-2"}, "rate -2 is out of range"),
        ({"load_curve": "1,x"}, "'x' is not a number"),
        ({"load_curve": 3}, "not a list"),
        ({"load_curve": [1, 15]}, "at least 9 servers"),
        ({"load_curve": "absent.csv"}, "absent.csv.*can't be read"),
        ({"load_step": None}, "Give --load-step"),
        ({"load_curve": None, "arrival_rate": 1}, "Give --load-curve"),
        ({"setup": "lognormal"}, "simulate takes other laws"),
        ({"setup": "exponential", "tick": 5}, "Keep one"),
        ({"burst_ratio": 2, "burst_time": 1, "calm_time": 1}, "bursty traffic"),
        ({"tick": 1e-300}, "longer tick"),
    ],
)
def test_bad_keys(change, message):
    with pytest.raises(mf.InputError, match=message):
        farm_from({key: value for key, value in (KEYS | change).items() if value is not None})


def test_the_chosen_tick_is_coarser_on_larger_farms_and_fits_the_cycle():
    def ticks(**keys):
        return setup_ticks(farm_from({"setup_time": 10, "setup": "deterministic"} | keys))

    assert ticks(servers=4, arrival_rate=2) == 4
    assert ticks(servers=1000, arrival_rate=500) == 1
    assert ticks(servers=2, load_curve=[1, 0], load_step=20 / 3) == 3


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("1\n2.5\n6\n", None),
        ("1, 2.5, 6", None),
        ("1 2.5 6", None),
        ("\ufeff# a comment\r\nrate\r\n1\r\n\r\n2.5\r\n6\r\n", None),
        ("a,b,c\n1,2.5,6", None),
        ("day,rate\nMon,1\nTue,2.5\nWed,6", None),
        ("Our load\ntime,rate\n0,1\n20,2.5\n40,6", 20),
        ("rate,time\n6,40\n1,0\n2.5,20", 20),
        ("site,time,rate\na,0,1\na,20,2.5\na,40,6", 20),
        ("time;rate\n0;1\n0,5;2,5\n1;6", 0.5),
        ("time,0,20,40\nrate,1,2.5,6", 20),
        ("time;rate\n13.03.2026 06:00;1\n13.03.2026 07:00;2,5\n13.03.2026 08:00;6", 3600),
        ("13.03.2026 06:00 1\n13.03.2026 07:00 2.5\n13.03.2026 08:00 6", 3600),
        ("01/03/2026,1\n02/03/2026,2.5\n03/03/2026,6", 86400),
        ("03/01/2026,1\n03/02/2026,2.5\n03/03/2026,6", 86400),
        ("Mar 13 2026 11:00 AM,1\nMar 13 2026 12:00 PM,2.5\nMar 13 2026 1:00 PM,6", 3600),
        ("11:00 PM,1\n12:00 AM,2.5\n1:00 AM,6", 3600),
        ("202603132330,1\n202603140000,2.5\n202603140030,6", 1800),
        ("2026-03-13T06,1\n2026-03-13T07,2.5\n2026-03-13T08,6", 3600),
        ("date,time,rate\n13.3.26,12:00,1\n14.3.26,0:00,2.5\n14.3.26,12:00,6", 43200),
        ("date,time,rate\n20260313,12:00,1\n20260314,00:00,2.5\n20260314,12:00,6", 43200),
        ("23:00\t1\n00:00\t2.5\n01:00\t6", 3600),
        ("2024-05-06 00:00,1\n2024-05-06 00:30,2.5\n2024-05-06 01:00,6", 1800),
    ],
)
def test_curve_files(saved, text, step):
    keys = {"servers": 8, "setup_time": 1, "load_curve": saved(text)}
    farm = farm_from(keys if step else keys | {"load_step": 7})
    assert (farm.load_curve, farm.load_step) == ((1, 2.5, 6), step or 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate\n", "no rates"),
        ("01/03/2026,1\n02/03/2026,2", "day or the month first"),
        ("13.03.2026,1\n32.03.2026,2", "line 2.*not a time"),
        ("1773100800000,1\n1773100860000,2", "Give --load-step"),
        ("rate\nabout 1\n2\n3", "line 2"),
        ('rate\n""\n2\n3', "line 2"),
        ("time\n0\n20", "holds times"),
        ("45418,1\n45418.5,2", "Give --load-step"),
        ("1\nx\n3", "line 2: 'x'"),
        ("NaN\n2\n3", "line 1: 'NaN'"),
        ("#N/A\n2\n3", "line 1"),
        ("0,1\n1,\n2,3", "line 2"),
        ("0,1\n1,2\n3,3", "line 3.*even spacing"),
        ("rate\n0,5\n1,5", "point for decimals"),
        ("t;rate\n0;1,200\n1;900", "'1,200'"),
        ("hour,rate\n0,1\n1,2", "Give --load-step"),
        ("1,2,3\n4,5,6\n7,8,9", "3 columns"),
    ],
)
def test_unclear_curve_files(saved, text, message):
    with pytest.raises(mf.InputError, match=message):
        farm_from({"servers": 8, "setup_time": 1, "load_curve": saved(text)})


def test_a_curve_file_is_found_beside_its_farm_file(tmp_path):
    (tmp_path / "day.csv").write_text("0,1\n20,2\n40,6")
    (tmp_path / "farm.toml").write_text('servers = 8\nsetup_time = 10\nload_curve = "day.csv"')
    assert mf.load_farm(tmp_path / "farm.toml", tick=5) == DAY


@pytest.mark.parametrize(
    "command",
    ["solve", "compare", "evaluate --policy always-on", "export --max-jobs 9 --out x.drn"],
)
def test_a_curve_needs_constant_setups(cli, command):
    status, _, errors = cli(f"{command} --servers 3 --setup-time 1 --load-curve 1,2 --load-step 2")
    assert status == 2
    assert "--setup deterministic" in errors


def test_tuning_needs_them_too():
    with pytest.raises(mf.InputError, match="--setup deterministic"):
        mf.tune(farm_from(KEYS), "static")


TRACE = mf.traces.Trace(times=[0, 1, 2, 5])
EXPONENTIAL_ONLY = {
    "frontier": mf.frontier,
    "best on the frontier": lambda farm: mf.frontier(farm, max_response_time=9),
    "distributions": lambda farm: mf.distributions(farm, "always-on").response_time,
    "variance": lambda farm: mf.evaluate(farm, "always-on", variance=True),
    "graph": lambda farm: mf.transition_graph(farm, "setup"),
    "diagram": lambda farm: mf.plot.transition_diagram(farm, "setup"),
    "farm_mdp": lambda farm: mf.mdp.farm_mdp(farm, max_jobs=5),
    "table": lambda farm: mf.check_theorems([[1, 1], [0, 0]], farm),
    "replay": lambda farm: mf.planning.replay(farm, "always-on", TRACE),
    "mmc": mf.formulas.mmc_response_time,
    "one at a time": mf.formulas.one_at_a_time,
    "count": lambda farm: mf.formulas.best_server_count(farm, response_weight=1),
    "single": mf.formulas.single_server,
    "best single": lambda farm: mf.formulas.best_single_server(farm, beta=1),
    **{
        method: lambda farm, method=method: mf.solve(farm, method=method)
        for method in ("exact", "policy-iteration", "modified-policy-iteration")
    },
}


@pytest.mark.parametrize("name", EXPONENTIAL_ONLY)
@pytest.mark.parametrize("clock", [{"tick": 1}, {"load_curve": [0, 1], "load_step": 1}])
def test_nothing_ignores_a_clock_or_a_curve(name, clock):
    farm = mf.Farm(servers=1, arrival_rate=0.5, setup_rate=1, **clock)
    with pytest.raises(mf.InputError, match=r"--tick|--load-curve"):
        EXPONENTIAL_ONLY[name](farm)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "compare"])
@pytest.mark.parametrize("more", ["", "--slots 2 --no-cancel --max-starting 1 --switch-cost 0.1"])
def test_the_advice_gives_a_command_for_the_same_farm(cli, command, more):
    line = f"{command} --servers 2 --arrival-rate 0.1 --service-time 3 --setup-time 7 {more}"
    advice = cli(line)[1].split("What to do")[1].split("\n\n")[0]
    assert "assumes exponential setup" in advice
    program, *arguments = shlex.split(advice.splitlines()[-1])
    assert (program, arguments[0]) == ("mdpfarm", command)
    before = json.loads(cli("solve", *line.split()[1:], "--json")[1])
    after = json.loads(cli("solve", *arguments[1:], "--json")[1])
    assert after["farm"] == before["farm"] | {"tick": after["tick"]}
    assert (after["beta"], after["switch_cost"]) == (before["beta"], before["switch_cost"])
    assert "assumes exponential" not in cli("solve", *arguments[1:])[1]


def test_the_advice_points_to_simulate_where_no_clock_is_supported(cli):
    farm = "--servers 2 --arrival-rate 0.5 --setup-time 2 --sleep-wake-rate 5"
    options = re.search(r"mdpfarm simulate with the same farm and (.*)", cli(f"solve {farm}")[1])[1]
    assert cli(f"simulate {farm} {options} --jobs 1e4")[0] == 0


def study(command, **options):
    return mf.study.run({"command": command, "options": options}, workers=1).columns


@pytest.mark.slow
def test_a_curve_in_a_study_is_one_value_that_load_scales():
    shared = KEYS | {"servers": 2, "policy": "always-on", "tick": 10}
    found = study("evaluate", **shared, load=[0.1, 0.3])
    farms = (farm_from(KEYS | {"servers": 2, "tick": 10, "arrival_rate": r}) for r in (0.2, 0.6))
    expected = [mf.evaluate(farm, "always-on").mean_jobs for farm in farms]
    assert found["mean_jobs"] == pytest.approx(expected)
    swept = study("evaluate", **shared | {"load_curve": [[0, 1], "1,0.5,0"]})
    assert swept["arrival_rate"] == [0.5, 0.5]
    with pytest.raises(mf.InputError, match="needs constant setups"):
        study("solve", **KEYS)
    with pytest.raises(mf.InputError, match="frontier doesn't support tick"):
        study("frontier", servers=2, load=0.5, setup_time=1, tick=1)


@pytest.mark.slow
def test_in_a_simulated_study_setup_stays_a_law():
    shared = {"policy": "always-on", "jobs": 5000, "setup": "lognormal:cv=0.3"}
    assert study("simulate", **KEYS, **shared)["error"] == [None]
    path = ROOT / "tests/formats/farm-v1-fitted-curve.toml"
    assert study("simulate", farm=str(path), **shared)["tick"] == [mf.load_farm(path).tick]
