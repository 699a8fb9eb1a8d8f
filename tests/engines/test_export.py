import dataclasses

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import mdpfarm as mf
from mdpfarm.models import UNBOUNDED, Event, Model, Move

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


@dataclasses.dataclass(frozen=True)
class Gears(Model):
    """Moves in a priced circle, with a dear short cut, a refund, and controls that repeat."""

    def variables(self):
        return {"gear": range(3), "data": UNBOUNDED}

    def moves(self, s):
        yield Move("up", cost=0.7, gear=+1)
        yield Move("down", cost=-0.2, gear=-1)
        yield Move("leap", cost=5, gear=+2)

    def controls(self, s):
        return {"boost": [np.minimum(k, s.gear) for k in range(6)], "door": ["wide open", "shut"]}

    def events(self, s, a):
        yield Event("arrival", 1.1 * (a.door == "wide open"), cost=-4, data=+1)
        yield Event("service", (s.gear + a.boost / 2) * (s.data > 0), data=-1)

    def cost(self, s, a):
        return 5 + 0.4 * s.data + 0.5 * s.gear**2 + 0.3 * a.boost**2


MODELS = [Gears(), mf.models.Plain(3, 1.5, 0.5, 1.0)]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_models_arrays_and_linear_program_give_our_cost(model, tmp_path):
    best = mf.solve(model)
    mf.export(model, tmp_path / "model.npz")
    assert mf.mdp.policy_iteration(loaded(tmp_path / "model.npz")).cost == pytest.approx(best.cost)
    for discount in None, 0.1:
        keys = {"cut_offs": dict.fromkeys(best.cut_offs, 15), "discount_rate": discount}
        program = mf.solve(model, method="linear-program", **keys)
        assert program.cost == pytest.approx(mf.solve(model, **keys).cost, rel=1e-8)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_storm_finds_a_models_cost(model, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    mf.export(model, tmp_path / "model.drn")
    read = stormpy.build_model_from_drn(str(tmp_path / "model.drn"))
    result = stormpy.model_checking(read, stormpy.parse_properties("Rmin=? [LRA]")[0])
    assert result.get_value(read.initial_states[0]) == pytest.approx(mf.solve(model).cost, 1e-5)


def test_a_models_actions_are_distinct_and_take_the_cheapest_moves(tmp_path):
    for suffix in "graphml", "npz":
        mf.export(Gears(), tmp_path / f"model.{suffix}", cut_offs={"data": 4})
    graph = nx.read_graphml(tmp_path / "model.graphml", int, force_multigraph=True)
    state = {(node["gear"], node["data"]): k for k, node in graph.nodes(data=True)}

    def costs(gear):
        return {edge["action"]: edge["cost"] for *_, edge in graph.edges(state[gear, 1], data=True)}

    assert np.count_nonzero(loaded(tmp_path / "model.npz").states == state[0, 1]) == (1 + 2 + 3) * 2
    low, middle, top = (costs(gear)["gear2_boost0_doorshut"] for gear in range(3))
    assert top == pytest.approx(5 + 0.4 + 2)
    assert low - top == pytest.approx(2 * (middle - top))


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (Gears(), {"format": "prism"}, "prism is for a Farm"),
        (Gears(), {"max_jobs": 5}, "cut_offs"),
        (PLAIN, {}, "Give max_jobs"),
        (mf.models.Plain(60, 30, 0.1, 1.0), {"cut_offs": {"jobs": 200}}, "state-action pairs"),
    ],
)
def test_refused_exports(model, keys, message, tmp_path):
    with pytest.raises(mf.InputError, match=message):
        mf.export(model, tmp_path / "model.drn", **keys)
