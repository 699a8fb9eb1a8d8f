"""`fit` recovers the model that made a trace, and doesn't call other traffic Poisson."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import mdpfarm as mf
from mdpfarm._traces._fit import dispersion_of
from mdpfarm.traces import Trace, fit, synthetic

BURSTS = mf.MarkovModulated.two_phase(low=2, high=10, low_time=60, high_time=15)


def test_a_long_poisson_trace_gives_back_its_parameters():
    found = fit(synthetic(duration=100_000, arrival_rate=5, service_time=0.7, seed=1))
    assert (found.poisson, found.phases) == (True, None)
    assert found.arrival_rate == pytest.approx(5, rel=0.005)
    assert found.service_time == pytest.approx(0.7, rel=0.005)
    assert [found.interarrival_scv, found.service_scv] == pytest.approx([1, 1], rel=0.01)
    assert found.service_percentiles[95] == pytest.approx(0.7 * np.log(20), rel=0.01)


def test_poisson_traffic_is_seldom_rejected():
    verdicts = [fit(synthetic(duration=600, arrival_rate=2, seed=k)).poisson for k in range(300)]
    assert verdicts.count(True) >= 293


@pytest.mark.parametrize("tick", [0, 1, 10])
def test_two_phases_are_recovered_whatever_the_clock(tick):
    times = synthetic(duration=300_000, arrivals=BURSTS, seed=2).times
    found = fit(Trace(times=times // tick * tick if tick else times, resolution=tick))
    assert found.poisson is False
    assert found.phases.rates == pytest.approx(BURSTS.rates, rel=0.05)
    assert np.array(found.phases.generator) == pytest.approx(np.array(BURSTS.generator), rel=0.12)
    assert found.phases.mean_rate == pytest.approx(found.arrival_rate)


def test_the_dispersion_formula_matches_the_counts_generating_function():
    generator, rates, step = np.array(BURSTS.generator), np.diag(BURSTS.rates), 1e-4
    for time in 0.5, 20:
        low, high = (
            np.log(BURSTS.shares @ expm((generator + np.expm1(s) * rates) * time).sum(1))
            for s in (-step, step)
        )
        expected = (high + low) / step**2 / (BURSTS.mean_rate * time)
        assert dispersion_of(BURSTS, np.array(time)) == pytest.approx(expected, rel=1e-4)


def test_slow_swings_are_seen_though_the_gaps_look_exponential():
    slow = mf.MarkovModulated.two_phase(low=4.5, high=7, low_time=300, high_time=200)
    found = fit(synthetic(duration=3600, arrivals=slow, seed=3))
    assert found.interarrival_scv < 1.2
    assert found.poisson is False


def test_a_coarse_clock_doesnt_make_poisson_traffic_bursty(tmp_path):
    seconds = synthetic(duration=2000, arrival_rate=30, seed=5).times.astype(int)
    rows = (f"{1_700_000_000 + at}\n" for at in seconds)
    (tmp_path / "each.csv").write_text("time\n" + "".join(rows))
    rows = (f"{10 * k},{count}\n" for k, count in enumerate(np.bincount(seconds // 10)))
    (tmp_path / "counts.csv").write_text("time_s,count\n" + "".join(rows))
    for name in "each.csv", "counts.csv":
        found = fit(mf.traces.read(tmp_path / name))
        assert (found.arrivals, found.poisson, found.interarrival_scv) == (len(seconds), True, None)
        assert found.arrival_rate == pytest.approx(len(seconds) / 2000, rel=0.001)


def test_regular_and_short_traces():
    regular = fit(synthetic(duration=2000, arrival_rate=2, arrivals="erlang:k=5"))
    assert (regular.poisson, regular.phases) == (False, None)
    assert "more regular" in regular.verdict
    short = fit(Trace(times=[0, 1.5, 2]))
    assert short.poisson is None
    mf.plot.burstiness(short)


def test_the_farm_file_goes_into_the_other_commands(cli, tmp_path):
    trace, out = tmp_path / "made.csv", tmp_path / "out"
    bursts = "mmpp:low=1,high=4,low-time=30,high-time=10"
    assert cli(f"generate --duration 5000 --arrivals {bursts} --out", trace)[0] == 0
    status, text, errors = cli("fit --service-column service_s --servers 5", trace, "--out", out)
    assert status == 0
    assert "SYNTHETIC" in text
    assert "not a fair model" in text
    assert "farm.toml needs --setup-time" in errors
    found = json.loads((out / "fit.json").read_text())
    assert found["arrival_rate"] == found["arrivals"] / found["duration"]
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    solved = json.loads(cli("solve --setup-time 5 --json --farm", out / "farm.toml")[1])
    assert solved["farm"]["phase_rates"] == pytest.approx(found["phase_rates"])
    assert solved["farm"]["service_rate"] == pytest.approx(1 / found["service_time"])
    status, _, errors = cli("fit --service-column service_s --servers 1", trace)
    assert (status, "Use at least 2 servers" in errors) == (2, True)
