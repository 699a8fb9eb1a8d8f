"""`mdpfarm simulate`, and its figure."""

import json

import numpy as np
import pytest
from helpers import SMALL

import mdpfarm as mf

FARM = "simulate --servers 4 --arrival-rate 2 --setup-rate 0.1 --jobs 200000"


def data(cli, line, *more):
    status, output, errors = cli(line, *more, "--json")
    assert status == 0, errors
    return json.loads(output)


def test_the_json_is_the_library_s_result(cli):
    found = data(cli, f"{FARM} --policy setup --policy optimal --seed 3 --percentiles 95")
    base, best = mf.simulate_all(SMALL, ["setup", "optimal"], jobs=200_000, seed=3, percentiles=95)
    (other,) = found.pop("others")
    assert found == base.to_dict()
    assert other.pop("differences")["cost"] == best.minus(base).to_dict()
    assert other == best.to_dict()
    low, high = found["intervals"]["percentiles"]["95"]
    assert low < found["metrics"]["percentiles"]["95"] < high


@pytest.mark.parametrize(
    "options",
    [
        "--setup-rate 0.1 --setup deterministic --service-time 0.25 --service uniform",
        "--setup-rate 0.1 --setup deterministic:mean=10 --service uniform:high=0.5",
        "--setup deterministic:mean=10 --service uniform:mean=0.25",
    ],
)
def test_a_mean_can_come_from_the_farm_or_the_law(cli, options):
    farm = mf.Farm(servers=4, arrival_rate=8, service_rate=4, setup_rate=0.1)
    run = mf.simulate(farm, "setup", setup="deterministic", service="uniform", jobs=20_000)
    line = "simulate --servers 4 --arrival-rate 8 --policy setup --jobs 2e4"
    assert data(cli, f"{line} {options}") == run.to_dict() | {"others": []}


def test_a_law_with_no_mean_takes_the_default_service_time(cli):
    assert data(cli, f"{FARM} --policy setup --service uniform")["farm"]["service_rate"] == 1


def test_a_file_of_times_gives_what_the_array_does(cli, tmp_path):
    times = np.random.default_rng(1).exponential(0.5, 30_000).cumsum()
    path = tmp_path / "times.csv"
    path.write_text("time\r\n" + "".join(f"{time}\r\n" for time in times), encoding="utf-16")
    found = data(cli, "simulate --servers 4 --setup-time 10 --policy always-on --arrivals", path)
    run = mf.simulate(mf.Farm(**found["farm"]), "always-on", arrivals=times)
    assert (found["warm_up"], found["jobs"]) == (3000, 27_000)
    assert found["metrics"] == run.metrics.to_dict()


def test_the_summary_ranks_policies_and_writes_files(cli, tmp_path):
    status, output, _ = cli(f"{FARM} --policy optimal --policy setup --out", tmp_path)
    assert status == 0
    assert any(line.startswith("  setup") and "worse" in line for line in output.splitlines())
    assert json.loads((tmp_path / "simulation.json").read_text())["policy"] == "optimal"
    assert (tmp_path / "sample-path.png").read_bytes().startswith(b"\x89PNG")


def test_warnings_and_errors_go_to_standard_error(cli):
    status, output, errors = cli(f"{FARM} --policy setup --jobs 300")
    assert (status, errors.count("too short"), "too short" in output) == (0, 1, False)
    status, output, errors = cli(f"{FARM} --policy setup --service deterministic:mean=3")
    assert (status, output) == (2, "")
    assert "at least 7 servers" in errors


def test_the_figure_draws_the_path():
    run = mf.simulate(SMALL, "setup", jobs=200_000)
    ax = mf.plot.sample_path(run, duration=50)
    times, jobs = ax.lines[0].get_data()
    assert times[-2] < 50 <= times[-1]
    assert list(jobs) == list(run.path.jobs[: len(jobs)])
    with pytest.raises(mf.InputError, match="not a simulation"):
        mf.plot.sample_path(run.metrics)
