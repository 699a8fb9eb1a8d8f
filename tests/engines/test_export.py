import dataclasses

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import mdpfarm as mf

pytestmark = pytest.mark.filterwarnings("ignore::mdpfarm.CutOffWarning")
PLAIN = mf.Farm(servers=3, arrival_rate=3, service_rate=2, setup_rate=1, sleep_power=0.1)
BURSTS = mf.MarkovModulated.two_phase(low=1, high=3, low_time=5, high_time=2)
CHANGES = [
    {},
    {"cancel": False, "phases": BURSTS},
    {"sleep_wake_rate": 9, "slots": 2, "max_starting": 1},
]
every_farm = pytest.mark.parametrize("farm", [dataclasses.replace(PLAIN, **one) for one in CHANGES])
OPTIONS = {"max_jobs": 25, "beta": 1.5, "switch_cost": 0.2}


def loaded(path):
    with np.load(path) as arrays:
        states, costs = arrays["states"], arrays["costs"]
    return mf.mdp.FiniteMDP(states=states, costs=costs, transitions=sparse.load_npz(path))


def test_the_plain_export_is_the_papers_mdp(cli, tmp_path):
    line = "export --servers 3 --arrival-rate 3 --service-rate 2 --setup-rate 1 --max-jobs 9"
    assert cli(f"{line} --format npz --out", tmp_path / "new/farm.bin")[0] == 0
    found, paper = loaded(tmp_path / "new/farm.bin"), mf.mdp.farm_mdp(PLAIN, max_jobs=9)
    assert found.costs == pytest.approx(paper.costs)
    assert found.transitions.toarray() == pytest.approx(paper.transitions.toarray())
    assert "Did you mean 'drn'" in cli(f"{line} --format dnr --out", tmp_path / "x")[2]


@pytest.mark.slow
@every_farm
def test_arrays_and_graph_give_our_cost(farm, tmp_path):
    expected = pytest.approx(mf.solve(farm, **OPTIONS).cost, rel=1e-8)
    for suffix in "npz", "graphml":
        mf.export(farm, tmp_path / f"farm.{suffix}", **OPTIONS)
    assert mf.mdp.relative_value_iteration(loaded(tmp_path / "farm.npz")).cost == expected

    graph, pairs = nx.read_graphml(tmp_path / "farm.graphml", int, force_multigraph=True), {}
    for state, target, edge in graph.edges(data=True):
        row = pairs.setdefault((state, edge["action"], edge["cost"]), np.zeros(len(graph)))
        row[target] += edge["probability"]
    states, _, costs = zip(*pairs, strict=True)
    mdp = mf.mdp.FiniteMDP(states=states, costs=costs, transitions=np.array(list(pairs.values())))
    assert mf.mdp.relative_value_iteration(mdp).cost == expected


@every_farm
@pytest.mark.parametrize("kind", ["drn", "prism"])
def test_storm_finds_our_cost(farm, kind, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    path = str(tmp_path / f"farm.{kind}")
    mf.export(farm, path, **OPTIONS)
    if kind == "drn":
        model = stormpy.build_model_from_drn(path)
    else:
        model = stormpy.build_model(stormpy.parse_prism_program(path))
    result = stormpy.model_checking(model, stormpy.parse_properties("Rmin=? [LRA]")[0])
    assert result.get_value(model.initial_states[0]) == pytest.approx(
        mf.solve(farm, **OPTIONS).cost, rel=1e-5
    )


def test_a_huge_export_is_refused(tmp_path):
    farm = mf.Farm(servers=60, arrival_rate=30, setup_rate=1, cancel=False)
    with pytest.raises(mf.SizeLimitError, match="state-action pairs"):
        mf.export(farm, tmp_path / "farm.drn", max_jobs=300)


def test_a_model_from_rates_is_checked():
    def actions(state):
        yield mf.mdp.Action("go", 1, {state + 1: 1})

    with pytest.raises(mf.SizeLimitError, match="over 50 states"):
        mf.mdp.from_rates(0, actions, max_states=50)
    with pytest.raises(mf.InputError, match="state 1 has no action"):
        mf.mdp.from_rates(0, lambda state: actions(0) if state == 0 else [])
    with pytest.raises(mf.InputError, match="rate -1"):
        mf.mdp.from_rates(0, lambda _: [mf.mdp.Action("go", 1, {0: -1})])
