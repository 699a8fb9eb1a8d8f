"""Every public object has a short repr and an HTML view, and tables convert to DataFrames."""

import copy
import dataclasses
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import samples
from samples import FARM, made

import mdpfarm as mf
from mdpfarm import policies
from mdpfarm._support import Displayed

every_group = pytest.mark.parametrize("group", samples.GROUPS)


def everything(group):
    return [one for thing in made(group).values() for one in samples.inside(thing)]


def page(thing):
    """Its view, which must be well formed."""
    return ElementTree.fromstring(f"<body>{thing._repr_html_()}</body>").find("div")


def words(thing):
    return " ".join(page(thing).itertext())


def test_every_public_class_uses_the_shared_display():
    classes = samples.public_classes()
    assert {mf.Frontier, policies.KPA, mf.rrr.Row} <= classes
    assert [one for one in classes if not issubclass(one, Displayed)] == []
    # The repr that `dataclass` writes is the only one that wraps another function.
    assert [one for one in classes if hasattr(one.__repr__, "__wrapped__")] == []


@pytest.mark.parametrize("group", [samples.solved, samples.tuned, samples.simulated])
def test_a_view_with_a_beta_says_what_it_trades(group):
    priced = [
        one
        for one in everything(group)
        if hasattr(one, "beta") or isinstance(one, mf.Comparison | mf.Frontier)
    ]
    assert priced
    for one in priced:
        assert re.search(r"Beta \S+ means that (saving one unit of )?power", words(one)), one


def test_every_class_with_a_view_of_its_own_has_a_sample():
    seen = {type(one) for group in samples.GROUPS for one in everything(group)}
    own = {"_headline", "_frame"}
    assert {one for one in samples.public_classes() if own & vars(one).keys()} - seen == set()


@every_group
def test_reprs_and_views_are_short(group):
    for thing in everything(group):
        text = repr(thing)
        assert type(thing).__name__ in text
        assert len(text) <= 600, text[:200]
        assert "\n" not in text
        assert type(thing).__name__ in words(thing)
        assert len(thing._repr_html_()) < 25_000, type(thing)


@pytest.mark.slow
@every_group
def test_they_stay_short_when_every_list_is_long(group):
    for thing in everything(group):
        grown = copy.copy(thing)
        for name, value in vars(thing).items():
            if isinstance(value, list | tuple):
                vars(grown)[name] = value * (5000 // max(len(value), 1))
        assert len(repr(grown)) <= 600, type(thing)


@every_group
def test_frames_have_plain_cells(group):
    tables = [thing for thing in everything(group) if hasattr(thing, "to_frame")]
    assert tables
    for thing in tables:
        frame = thing.to_frame()
        assert all(isinstance(name, str) for name in frame), type(thing)
        assert len(frame.columns) > 1
        assert all(map(pd.api.types.is_scalar, frame.to_numpy().ravel())), type(thing)


def test_showing_a_result_computes_nothing():
    best, laws = mf.solve(FARM), mf.distributions(FARM, "setup")
    for thing in best, laws:
        held = set(vars(thing))
        assert "3" in repr(thing)
        assert "3" in words(thing)
        assert set(vars(thing)) == held
    counts = made(samples.described)["counts"]  # Too many requests to list.
    assert "2,000,000,000" in repr(counts)
    assert counts.to_frame()["count"].sum() == len(counts)


@pytest.mark.parametrize(
    "thing",
    [
        FARM,
        policies.BulkSetup(static=58, k=3),
        policies.KEDAForecast(service_time=0.123),
        policies.Thresholds(turn_on=[1, [2]], turn_off=[0, -1]),
        mf.times.Uniform(low=1, high=2),
        mf.MarkovModulated.two_phase(low=1, high=3, low_time=7, high_time=3),
    ],
    ids=lambda thing: type(thing).__name__,
)
def test_a_short_repr_rebuilds_the_object(thing):
    assert eval(repr(thing), {type(thing).__name__: type(thing)}) == thing


def test_summaries_give_the_main_numbers():
    best = made(samples.solved)["solution"]
    assert repr(best).startswith(f"<Solution: cost={best.cost:.6g}, mean_response_time=")
    big = made(samples.described)
    assert repr(big["thresholds"]) == "<Thresholds: turn_on=<1,440 items>, turn_off=<1,440 items>>"
    assert str(big["thresholds"]) == "thresholds"
    assert "load_curve=<1,440 items>" in repr(big["curve"])
    assert "idle_power" not in repr(big["curve"])


def test_a_warning_is_never_hidden():
    doubted = dataclasses.replace(made(samples.solved)["solution"], warnings=("Too <short>.",))
    assert "warnings=1" in repr(doubted)
    assert [line.text for line in page(doubted).findall("p[@class]")] == ["Warning: Too <short>."]


def test_text_is_escaped():
    odd = "<b>a & b</b>"
    study = dataclasses.replace(
        made(samples.studied)["study"], title=odd, swept=(odd,), columns={odd: [odd]}
    )
    assert odd not in study._repr_html_()
    assert page(study).findtext("table/thead/tr/th") == odd
    assert page(study).findtext("table/tbody/tr/td") == odd


def test_a_long_table_shows_its_ends():
    schedule = made(samples.described)["schedule"]
    shown = [row[1].text for row in page(schedule).findall("table/tbody/tr")]
    assert shown == [*map(str, range(6)), "...", *map(str, range(1434, 1440))]
    assert "12 of 1,440 rows" in words(schedule)
    assert len(schedule.to_frame()) == 1440


def test_a_solution_s_frame_holds_its_decisions():
    best = made(samples.solved)["solution"]
    frame = best.to_frame().set_index("servers_on")
    for on, jobs in frame["turn_on"].dropna().items():
        assert best.policy.action(FARM, servers_on=on, jobs=int(jobs)) > 0
        assert jobs == 0 or best.policy.action(FARM, servers_on=on, jobs=int(jobs) - 1) <= 0
    assert frame["turn_off"].loc[1:].tolist() == best.turn_off
    table = made(samples.solved)["sleeping"].policy
    line = table.to_frame().iloc[-1].to_dict()
    state = {name: line[name] for name in ("jobs", "phase", "starting", "asleep")}
    assert table.decision(servers_on=line["on"], **state).items() <= line.items()


def test_frames_agree_with_the_json():
    tuned, run = made(samples.tuned), made(samples.simulated)["simulation"]
    points = pd.DataFrame(tuned["frontier"].to_dict()["points"])
    pd.testing.assert_frame_equal(tuned["frontier"].to_frame()[points.columns], points)
    ranked, frame = tuned["comparison"].to_dict(), tuned["comparison"].to_frame()
    assert frame["name"].tolist() == ["optimal", *(one["policy"] for one in ranked["families"])]
    assert frame["gap"].to_numpy() == pytest.approx(frame["cost"] / frame["cost"][0] - 1, abs=1e-7)
    (row,) = run.to_frame().to_dict("records")
    assert [row["cost_low"], row["cost_high"]] == run.to_dict()["cost_interval"]
    assert [row["p95_low"], row["p95_high"]] == run.to_dict()["intervals"]["percentiles"]["95"]
    assert row["p95"] == run.metrics.percentiles[95]
    plan = made(samples.planned)["plan"]
    frame, listed = plan.to_frame(), pd.DataFrame(plan.to_dict()["candidates"])
    assert frame["name"][frame["recommended"]].tolist() == [plan.recommended.name]
    for name in "name", "policy", "server_seconds", "value", "meets_target":
        assert frame[name].tolist() == listed[name].tolist()


def test_frames_of_general_models():
    general = made(samples.general)
    law = general["chain solution"]
    for state, _, chance in law.to_frame().to_numpy():
        assert chance == pytest.approx(law.probability(state))
    horizon = general["horizon"]
    values = horizon.to_frame().pivot(index="step", columns="state", values="value")
    assert np.array_equal(values, horizon.values[:-1])
    rewarded = mf.mdp.FiniteMDP.from_arrays(transitions=[[[1.0]]], rewards=[3.0])
    assert rewarded.to_frame().to_dict("records") == [{"state": 0, "action": 0, "reward": 3.0}]


def test_changing_a_frame_leaves_the_result_alone():
    law = made(samples.solved)["jobs"]
    frame = law.to_frame()
    frame.loc[0, "probability"] = 7
    assert law.probabilities.sum() == pytest.approx(1)


def test_pandas_is_loaded_only_for_a_frame():
    code = """
import sys, mdpfarm as mf
farm = mf.Farm(servers=2, arrival_rate=1, setup_time=1)
repr(farm), farm._repr_html_()
assert "numpy" not in sys.modules
best = mf.solve(farm)
repr(best), best._repr_html_()
assert "pandas" not in sys.modules
"""
    plain = os.environ | {"MDPFARM_KERNELS": "python"}
    subprocess.run([sys.executable, "-c", code], check=True, env=plain)
