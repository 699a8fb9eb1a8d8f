"""What the summary, the report and the YAML files say, for each way that a plan can turn out."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
import yaml

import mdpfarm as mf
from mdpfarm._planning import candidate_rows, table_notes, tuned_manifests
from mdpfarm._planning._hindsight import Hindsight
from mdpfarm._planning._needs import metrics
from mdpfarm._planning._verdict import verdict
from mdpfarm._plot import report_of
from mdpfarm._plot._figures import close
from mdpfarm.cli._plan import _summary
from mdpfarm.planning import plan
from mdpfarm.traces import Trace, synthetic

TRACE = synthetic(duration=900, arrival_rate=2, seed=1)
OPTIONS = {"servers": 8, "setup_time": 5, "target": "p95=10", "trials": 4}


def measured(like, servers, value, **more):
    used = 100.0 * servers
    figures = {
        "mean_servers": servers,
        "server_seconds": used,
        "server_seconds_interval": (used, used),
        "value": value,
        "value_interval": (value - 0.5, value + 0.5),
        "meets_target": value <= 10,
        "starts": 7,
        "cancelled": 470,
    }
    return replace(like, **figures | more)


@pytest.fixture(scope="module")
def planned():
    return plan(TRACE, **OPTIONS)


@pytest.fixture
def staged(planned):
    """Builds a plan with round figures, in which keda-tuned was chosen."""

    def candidate(name, servers, value, **more):
        one = planned[name]
        return replace(
            one,
            tuning=measured(one.tuning, servers, 8, **more),
            held_out=measured(one.held_out, servers, value, **more),
            robust=True,
            values=np.array([50.0] * 30 + [np.nan, 12, 11] + [7] * 27),
            under_random=one.file and measured(one.held_out, servers, 24.1),
            under_slower=one.file and measured(one.held_out, servers, 1.3 * value),
        )

    def build(value=8, *, fallback=False, **changes):
        candidates = best, other, default, *_ = (
            candidate("keda-tuned", 4, value),
            candidate("hpa-tuned", 4.5, 7),
            candidate("hpa-default", 5, 6),
            candidate("bulk", 3, 9),
            candidate("static", 8, 5, starts=0, cancelled=0),
            candidate("staggered", 8, 5, starts=0, cancelled=0),
            candidate("delayed-off", 8, 5, starts=0, cancelled=0),
            candidate("reserve", 8, 5, starts=0),
        )
        ideal = Hindsight(
            server_seconds=360, mean_servers=3.6, starts=2, value=9, meets_target=True
        )
        found = replace(
            planned,
            candidates=candidates,
            recommended=best,
            deployable=best,
            best_default=default,
            fallback=other if fallback else None,
            saving_interval=(0.18, 0.23),
            hindsight=ideal,
            **changes,
        )
        return replace(found, verdict=verdict(found, 5, 3, assumed=False))

    return build


def says_use(lines):
    return bool(re.search(r"\bUse\b|Don't autoscale", " ".join(lines)))


def test_the_decision_comes_first_and_then_its_case(staged):
    first, *rest = staged().verdict
    assert first.startswith("Use keda.yaml")
    assert "met the target: p95 was 8 s against 10 s" in first
    lines = dict(line.split(": ", 1) for line in rest)
    assert "20.0% fewer server-seconds than hpa-default" in lines["Saving"]
    assert "50.0% fewer server-seconds than a static farm" in lines["Saving"]
    assert re.search(r"7.5 s to 8.5 s.*18.0% to 23.0%", lines["How sure"])
    assert re.search(r"2 of 29 stretches of 15 s, and the worst had 12 s", lines["How sure"])
    assert "--margin" not in lines["How sure"]
    assert re.search(r"least-requests.*random.*MISSED.*24.1 s", lines["Routing"])
    assert re.search(r"KEDA.*in flight.*15 s old", lines["Metrics"])
    assert re.search(r"hindsight.*10.0% fewer.*bulk used 25.0%.*controller", lines["Left to gain"])


def test_an_interval_that_passes_the_target_is_pointed_out(staged):
    assert "That range passes the target" in " ".join(staged(9.8).verdict)


def test_a_loss_to_a_default_and_a_failed_validation_are_said(staged):
    found = staged()
    dearer = replace(found["hpa-tuned"], robust=False)
    found = replace(found, recommended=dearer, best_default=found["bulk"])
    text = " ".join(verdict(found, 5, 3, assumed=False))
    assert re.search(r"50.0% more server-seconds.*consider keeping it.*did NOT reliably", text)


@pytest.mark.parametrize("fallback", [False, True])
def test_a_miss_is_the_first_thing_said(staged, fallback):
    found = staged(70, fallback=fallback)
    assert "MISSED the target: p95 was 70 s" in found.verdict[0]
    assert not says_use(found.verdict)
    assert ("both parts is hpa.yaml" if fallback else "Nothing that") in found.verdict[0]
    assert "20.0% fewer server-seconds than" not in " ".join(found.verdict)
    files = tuned_manifests(found, "web")
    assert files["keda.yaml"].startswith("# Don't apply")
    assert files["hpa.yaml"].startswith("# This is the fallback") == fallback


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "service", "blamed"),
    [("p95=2", None, True), ("p95=2", "exponential", False), ("p95=0.9", None, False)],
)
def test_service_alone_breaks_the_target(target, service, blamed):
    options = OPTIONS | {"target": target, "service_time": 1, "service": service}
    lines = plan(Trace(times=TRACE.times), **options).verdict
    assert not says_use(lines)
    assert "service alone" in lines[0]
    assert lines[0].startswith("Service times were assumed to be exponential") == blamed
    assert ("--service lognormal" in lines[0]) == blamed


def test_the_table_marks_the_choice_and_folds_copies_of_the_static_farm(staged):
    found = staged(price=2.0)
    header, *rows = candidate_rows(found)
    assert len(set(header)) == len(header)
    table = {row[0].strip(): dict(zip(header, row, strict=True)) for row in rows}
    assert list(table) == [
        *("* keda-tuned", "hpa-tuned", "hpa-default", "bulk", "static", "reserve", "hindsight")
    ]
    assert (table["reserve"]["Starts"], table["reserve"]["Cancelled"]) == ("0", "470")
    assert table["* keda-tuned"]["Random p95"] == "24.1 s !"
    assert table["hindsight"]["Cost"] == "0.20"
    assert table_notes(found)[0] == "Left out, as no different from static: staggered, delayed-off."


def test_every_file_states_its_routing_and_its_result_under_random_routing(planned):
    files = tuned_manifests(planned, "web")
    assert set(files) >= {"hpa.yaml", "keda.yaml", "knative.yaml", "forecast.yaml"}
    for one in planned.candidates:
        if one.deployable:
            text = files[one.file].replace("\n# ", " ")
            assert "needs least-requests routing" in text
            assert re.search(rf"random routing.*p95 was {one.under_random.value:.4g} s", text)
            assert yaml.safe_load(files[one.file])["metadata"]["name"] == "web"


def test_a_plan_for_random_routing_asks_for_no_other(staged):
    found = staged(routing="random")
    for text in " ".join(found.verdict), tuned_manifests(found, "web")["keda.yaml"]:
        assert "no more than the random routing" in text
        assert "least-requests" not in text


def test_the_summary_and_the_report_lead_with_the_decision(staged):
    found = staged()
    assert _summary(found, written=True).startswith("What to do\n  Use keda.yaml")
    assert "Add --out" in _summary(found, written=False)
    page = report_of(found, "web", b"", b"")
    assert html.escape(found.verdict[0]) in page.split("<p>")[1]
    assert page.count("<mark>") == page.count("<mark>* keda-tuned") == 1


@pytest.mark.parametrize(("replayed", "leads"), [(11.9, False), (12.1, True), (7.9, True)])
def test_a_replay_unlike_the_log_is_the_first_thing_said(staged, replayed, leads):
    found = staged(as_logged={"observed": 10.0, "replayed": replayed})
    summary, page = _summary(found, written=True), report_of(found, "web", b"", b"")
    assert f"was 10 s in the log, and {replayed} s replayed" in summary
    for text in summary, found.verdict[0], page.split("<h2>")[1]:
        assert text.startswith("Replay against the log") == leads


@pytest.mark.parametrize(("value", "survives"), [(7, True), (8, False)])
def test_a_miss_under_slower_service_is_the_main_risk(staged, value, survives):
    summary = _summary(staged(value), written=True)
    assert ("Main risk\n  It does NOT survive service 25% slower" not in summary) == survives
    assert len(summary.splitlines()) <= 25


def test_the_figure_has_each_distinct_candidate_and_hindsight(staged):
    axes = mf.plot.trade_off(staged())
    lines = {line.get_label(): line.get_xdata() for line in axes.lines}
    assert (lines["Hindsight"][0], lines["KEDA tuned"][0]) == (3.6, 4)
    assert "Staggered setup" not in lines
    assert "Hindsight" in [text.get_text() for text in axes.figure.legends[0].texts]
    close(axes)


def test_the_needs_name_kube_state_metrics_where_the_query_reads_it(planned):
    files = tuned_manifests(planned, "web")
    for one in planned["mdp"], planned["forecast"]:
        needed = "kube-state-metrics" in metrics(planned, one)
        assert needed == ("kube_deployment_spec_replicas" in files[one.file])


@pytest.mark.parametrize("name", ["mdp", "forecast"])
@pytest.mark.parametrize(
    ("backlog", "counter", "read"), [(0, None, False), (0.5, None, True), (0, "finished", True)]
)
def test_a_gauge_is_asked_for_only_if_the_query_reads_it(planned, name, backlog, counter, read):
    one = replace(planned[name], policy=replace(planned[name].policy, backlog=backlog))
    found = replace(planned, candidates=(one,), arrivals_metric=counter)
    comments, _, document = tuned_manifests(found, "web")[one.file].partition("apiVersion")
    assert ("requests_in_flight" in document) == ("requests_in_flight" in comments) == read
    assert ("gauge" in metrics(found, one)) == read
    assert ("arrivals alone" in metrics(found, one)) == ("arrivals alone" in comments) == (not read)


def test_a_learned_file_gives_its_rule_in_words(planned):
    band = {"loads": (0, 2, 4, 6), "fewest": (2, 2, 3, 5), "most": (2, 2, 4, 5), "top": 8}
    policy = replace(planned["mdp"].policy, service_time=2, growth=1, backlog=0, **band)
    text = mf.planning.manifest(policy, servers=8)
    assert "a second: 2 from 0, 3 to 4 from 2, 5 from 3, and more past 4.\n" in text


def test_files_are_named_for_a_cluster_without_the_add_on(staged):
    found = staged()
    line = "Without KEDA: These met the target on both parts: "
    assert line + "hpa.yaml (4.50 servers), static.yaml (8.00 servers)." in found.verdict
    failed = tuple(replace(one, robust=one.name != "hpa-tuned") for one in found.candidates)
    assert line + "static.yaml (8.00 servers)." in verdict(
        replace(found, candidates=failed), 5, 3, assumed=False
    )
    assert "Without" not in " ".join(staged(70, fallback=True).verdict)


@pytest.mark.parametrize(
    ("interval", "words"),
    [
        ((0.1, 0.2), "10.0% to 20.0% less"),
        ((-0.2, -0.1), "10.0% to 20.0% more"),
        ((-0.1, 0.2), "from 20.0% less to 10.0% more"),
        ((0.1, 0.1), "10.0% less"),
    ],
)
def test_a_loss_is_not_called_a_saving(staged, interval, words):
    lines = verdict(replace(staged(), saving_interval=interval), 5, 3, assumed=False)
    assert f"it used {words} than the default" in " ".join(lines)


@pytest.mark.slow
@pytest.mark.parametrize("fallback", [False, True])
def test_the_report_never_points_at_a_file_that_missed(staged, fallback):
    found = staged(70, fallback=fallback)
    page = report_of(found, "web", b"", b"")
    assert re.findall("<mark>(.*?)</mark>", page) == ["+ hpa-tuned"] * fallback
    assert re.findall(r"<h3>(\w+.yaml)", page) == ["hpa.yaml"] * fallback
    assert "chosen, but missed" in page
    assert ("The fallback" in mf.plot.trade_off(found).get_legend_handles_labels()[1]) == fallback
