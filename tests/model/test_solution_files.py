"""A model's solution opens again with no code, and its chain is a graph."""

import io
import json
import pickle
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from small_models import Queue, Shuttle, Stock, Tandem, spare

import mdpfarm as mf
from mdpfarm import models

SAMPLE = ROOT / "tests/formats/solution-v1.zip"
PLAIN = models.Plain(6, 3, 0.5, 1)
SPARE = models.Family(spare, floor=range(7), margin=range(-6, 3))(floor=4, margin=-5)


@pytest.mark.parametrize(
    ("model", "policy", "discount"),
    [
        (models.TwoPhases(3, 1, 0.5, 2), "optimal", None),
        (PLAIN, SPARE, None),
        (Shuttle(2), "optimal", 0.1),
        (Tandem(0.3), "optimal", None),
        (Stock(), "optimal", None),
        (Queue(0.5), "optimal", None),
    ],
)
def test_a_solution_comes_back(model, policy, discount, tmp_path):
    found = mf.evaluate(model, policy, discount_rate=discount)
    found.save(tmp_path / "first")
    opened = models.load(tmp_path / "first")
    assert opened.to_dict() == found.to_dict()
    pd.testing.assert_frame_equal(opened.to_frame(), found.to_frame())
    state = dict.fromkeys(found.means, 2)
    assert opened.decision(**state) == found.decision(**state)
    assert opened.value(**state) == found.value(**state)
    again = mf.evaluate(model, opened, discount_rate=discount)
    assert again.cost == pytest.approx(found.cost, rel=1e-7)
    opened.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


def test_the_version_1_sample_still_loads():
    """It stands for what users have stored. Never regenerate it."""
    opened = models.load(SAMPLE)
    best = mf.solve(mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5), beta=1)
    assert opened.cost == pytest.approx(best.cost, rel=1e-8)
    assert opened.mean(lambda s: s.jobs) == pytest.approx(best.metrics.mean_jobs)
    assert opened.mean(lambda s, a: a.setups) == pytest.approx(best.metrics.mean_setup)
    assert opened.decision(on=4, jobs=best.turn_on[4]) == {"stop": False, "setups": 2}
    assert mf.evaluate(PLAIN, opened).cost == pytest.approx(best.cost, rel=1e-8)
    with pytest.raises(mf.InputError, match="none of its model's code"):
        mf.solve(opened.model)


def changed(name, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(SAMPLE) as old, zipfile.ZipFile(buffer, "w") as new:
        for entry in old.namelist():
            if (
                content := change(old.read(entry)) if entry == name else old.read(entry)
            ) is not None:
                new.writestr(entry, content)
    return buffer.getvalue()


def with_header(**values):
    return changed("solution.json", lambda text: json.dumps(json.loads(text) | values))


def with_array(name, change):
    def content(data):
        np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(data))))
        return buffer.getvalue()

    return changed(f"{name}.npy", content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: with_header(version=2), "newer.*Upgrade"),
        (lambda: with_header(format="mdpfarm-farm"), "its format is"),
        (lambda: with_header(cost=None), "damaged"),
        (lambda: with_header(cut_offs={"jobs": 3}), "damaged"),
        (lambda: with_array("move", lambda move: move + 5), "damaged.*'move'"),
        (lambda: with_array("value", lambda value: value[1:]), "damaged.*length"),
        (lambda: with_array("probability", lambda share: share / 2), "damaged.*add up"),
        (lambda: with_array("control-0", lambda one: one.astype(object)), "damaged"),
        (lambda: changed("rest.npy", lambda data: None), "damaged.*lacks 'rest'"),
        (lambda: SAMPLE.read_bytes()[:-99], "damaged"),
        (lambda: pickle.dumps(PLAIN), "isn't a saved solution"),
        (lambda: b"", "isn't a saved solution"),
    ],
)
def test_a_bad_file_is_refused(content, message, tmp_path):
    (tmp_path / "bad").write_bytes(content())
    with pytest.raises(mf.InputError, match=f"solution file .*bad: .*{message}"):
        models.load(tmp_path / "bad")


def test_a_changed_byte_never_changes_the_answer(tmp_path):
    data, right, refused = SAMPLE.read_bytes(), models.load(SAMPLE), 0
    for at in np.random.default_rng(0).integers(len(data), size=150):
        (tmp_path / "bad").write_bytes(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        try:
            opened = models.load(tmp_path / "bad")
        except mf.InputError:
            refused += 1
        else:
            assert opened.to_dict() == right.to_dict()
            assert opened.to_frame().equals(right.to_frame())
    assert refused > 100
    with pytest.raises(mf.InputError, match="can't be read"):
        models.load(tmp_path / "absent")


def test_the_graph_of_the_plain_model_is_the_farm_s():
    farm = mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5)
    theirs = mf.transition_graph(farm, "optimal", beta=1, max_jobs=15)
    ours = mf.transition_graph(PLAIN, "optimal", cut_offs={"jobs": 15})
    assert dict(ours.nodes(data="setups")) == dict(theirs.nodes(data="setups"))
    assert nx.get_edge_attributes(ours, "rate") == nx.get_edge_attributes(theirs, "rate")
    with pytest.raises(mf.InputError, match="cut_offs"):
        mf.transition_graph(PLAIN, "optimal", max_jobs=15)


def test_a_graph_s_flows_balance():
    graph = mf.transition_graph(models.Impatient(6, 3, 0.5, 1, 2, 5), SPARE)
    assert graph.edges[(4, 6), (4, 5)]["rates"] == {"service": 4, "abandon": 1}
    shares = np.array([share for _, share in graph.nodes(data="probability")])
    rates = nx.to_numpy_array(graph, weight="rate")
    assert shares @ rates == pytest.approx(shares * rates.sum(axis=1), abs=1e-10)
