"""--model, --set, --family, --cut-off and --discount-rate."""

import csv
import json
from pathlib import Path

import pytest

import mdpfarm as mf
from mdpfarm import _catalogue, models

FARM = "--servers 6 --arrival-rate 3 --setup-rate 0.5 --beta 1"
IMPATIENT = f"--model impatient {FARM} --set patience=2 --set penalty=5"
QUEUE = "--model own.py:Queue --set arrival_rate=0.5"
OWN = """
from __future__ import annotations
from dataclasses import dataclass, field
import numpy as np
from mdpfarm.models import UNBOUNDED, Event, Family, Model

print("loaded")

@dataclass(frozen=True)
class Queue(Model):
    arrival_rate: float
    servers: int = 1
    rent: float = 0.0
    limit: int | None = 3
    strict: bool = True
    label: str = ""
    steps: tuple[int, ...] = ()
    other: object = field(default_factory=lambda: np.arange(2))

    def variables(self):
        return {"jobs": UNBOUNDED}

    def events(self, s, a):
        yield Event("arrival", self.arrival_rate, jobs=+1)
        yield Event("service", np.minimum(s.jobs, self.servers), jobs=-1)

    def cost(self, s, a):
        print("asked")
        return s.jobs + self.rent

class Buggy(Queue):
    def cost(self, s, a):
        return {}["slip"]

class Unfinished(Model):
    pass

def spare(model, s, *, floor, margin):
    wanted = np.clip(s.jobs + margin, floor, model.servers)
    return {"stop": s.on > wanted, "setups": np.maximum(wanted - s.on, 0)}

family = Family(spare, floor=range(3, 6), margin=range(-6, -3))

def odd(model, s, *, k):
    return {"stop": (s.jobs == k) & (s.on > 4), "setups": (s.jobs != k) * (model.servers - s.on)}

uneven = Family(odd, k=[1, 2])
"""


@pytest.fixture(autouse=True)
def _own_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(OWN)


@pytest.fixture
def result(cli):
    def run(line):
        status, out, err = cli(f"{line} --json")
        assert status == 0, err
        return json.loads(out)

    return run


def test_a_ready_made_model_takes_the_farms_options_and_units(result):
    line = "--model Impatient --servers 6 --arrival-rate 180/min --setup-time 2s --beta 1"
    found = result(f"solve {line} --set patience=2000ms --set penalty=5")
    assert found["cost"] == pytest.approx(2.218278202, rel=1e-6)


def test_a_ready_made_model_takes_lists_and_flags(result):
    found = result(f"solve --model batches {FARM} --set sizes=1 --set all-or-none=yes")
    assert found["cost"] == pytest.approx(1.995376613, rel=1e-6)
    assert found["parameters"]["all_or_none"] is True


def test_values_get_the_types_of_their_fields(result):
    values = "servers=1e0 rent=-2 limit=none strict=false label=007 steps=4"
    found = result(f"solve {QUEUE} --set {values.replace(' ', ' --set ')}")
    assert found["cost"] == pytest.approx(0.5 / (1 - 0.5) - 2, rel=1e-6)
    assert (
        json.dumps([*found["parameters"].values()])
        == '[0.5, 1, -2.0, null, false, "007", [4], [0, 1]]'
    )


def test_a_cut_off_that_bends_the_answer_is_reported(result):
    found = result(f"solve {QUEUE} --cut-off jobs=1")
    assert found["cost"] == pytest.approx(1 / 3)
    assert "cut-off has bent" in found["warnings"][0]


def test_discounting(result):
    """Two states, entered at the rates 0.5 and 1."""
    found = result(f"solve {QUEUE} --cut-off jobs=1 --discount-rate 0.2")
    assert found["cost"] == pytest.approx(0.5 / (0.2 * (0.2 + 0.5 + 1)))


def test_the_summary_gives_the_farms_thresholds(cli):
    best = mf.solve(mf.Farm(servers=6, arrival_rate=3, setup_rate=0.5), beta=1)
    text = " ".join(cli(f"solve --model plain {FARM}")[1].split())
    four = text.partition("on=4 ")[2].partition("on=5 ")[0]
    assert f"stop jobs {best.turn_off[3] + 1} to {best.turn_on[4] - 1} setups=0 jobs" in four
    assert "Optimal cost 1.9953766" in text


@pytest.mark.parametrize("problem", [FARM, f"--model plain {FARM}"])
@pytest.mark.parametrize(
    "setting", [":floor=4,margin=-5", " --set floor=4 --set margin=-5", ":floor=4 --set margin=-5"]
)
def test_one_setting_of_a_family(result, problem, setting):
    found = result(f"evaluate {problem} --family own.py:family{setting}")
    assert found["cost"] == pytest.approx(2.073343868, rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "name", "cost"),
    [
        (FARM, "spare:floor=4,margin=-5", 2.073343868),
        (IMPATIENT, "spare:floor=4,margin=-6", 2.226295153),
    ],
)
def test_compare_tunes_a_family(cli, result, problem, name, cost):
    line = f"compare {problem} --family own.py:family"
    found = {one["policy"]: one["cost"] for one in result(line)["families"]}
    assert found[name] == pytest.approx(cost, rel=1e-6)
    assert name in cli(f"{line} --out best")[1]
    assert Path("best/comparison.json").exists()


def test_a_farm_takes_a_rule_with_no_thresholds_beside_a_built_in_family(result):
    found = result(f"compare {FARM} --family own.py:uneven --out best")["families"]
    both = result(f"compare --model plain {FARM} --family own.py:uneven --family static")[
        "families"
    ]
    assert len(both) == 2
    alone = result(f"evaluate {FARM} --family own.py:uneven:{found[0]['policy'].partition(':')[2]}")
    assert alone["cost"] == pytest.approx(found[0]["cost"], rel=1e-6)
    assert found[0]["cost"] in [pytest.approx(one["cost"], rel=1e-6) for one in both]


def test_json_holds_any_parameter(result):
    found = result(f"solve {QUEUE} --set other=inf")
    assert found["parameters"]["other"] == "inf"
    assert result(f"solve {QUEUE}")["parameters"]["other"] == [0, 1]


def test_compare_keeps_what_is_pinned(result):
    found = result(f"compare {IMPATIENT} --family own.py:family:floor=2")["families"]
    assert any(one["policy"].startswith("spare:floor=2,") for one in found)


@pytest.mark.parametrize("problem", [FARM, f"--model plain {FARM}"])
def test_a_simulation_encloses_the_exact_cost(cli, result, problem):
    line = f"simulate {problem} --family own.py:family:floor=4,margin=-5 --jobs 1e5"
    low, high = result(line)["cost_interval"]
    assert low < 2.073343868 < high
    assert "spare:floor=4,margin=-5" in cli(f"{line} --policy optimal")[1]


def test_the_export_has_the_same_optimum(result):
    result(f"export {IMPATIENT} --cut-off jobs=40 --out model.drn")
    found = mf.mdp.policy_iteration(mf.mdp.read("model.drn"))
    assert found.cost == pytest.approx(2.218278202, rel=1e-6)


@pytest.mark.parametrize("problem", [IMPATIENT, QUEUE])
def test_the_files(result, problem):
    found = result(f"solve {problem} --out best")
    assert json.loads(Path("best/solution.json").read_text()) == found
    assert models.load("best/solution.zip").cost == found["cost"]
    rows = csv.DictReader(Path("best/states.csv").read_text().splitlines())
    jobs = sum(int(row["jobs"]) * float(row["probability"]) for row in rows)
    assert jobs == pytest.approx(found["means"]["jobs"])
    assert Path("best/threshold-map.png").exists()
    again = result(f"evaluate {problem} --policy best/solution.zip")
    assert again["cost"] == pytest.approx(found["cost"], rel=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --model impatent", "Did you mean 'impatient'?"),
        ("solve --model os:system", "FILE.py:CLASS"),
        ("solve --model none.py:Queue", "can't be read"),
        ("solve --model own.py", "own.py:Queue"),
        ("solve --model own.py:Line", "Line is not defined"),
        ("solve --model own.py:family", "is not a model"),
        ("solve --model own.py:Unfinished", "has no cost() or events() or variables()"),
        ("solve --model plain --servers 3", "--set arrival_rate=... --set setup_rate=..."),
        (f"solve {QUEUE} --set servrs=2", "Did you mean 'servers'?"),
        (f"solve {QUEUE} --set servers", "NAME=VALUE"),
        (f"solve {QUEUE} --set servers=1.5", "not a whole number"),
        (f"solve {QUEUE} --set rent=lots", "not a number"),
        (f"solve {QUEUE} --set strict=maybe", "true or false"),
        (f"solve {QUEUE} --set arrival_rate=1", "given twice"),
        (f"solve {QUEUE} --arrival-rate 1", "both given"),
        (f"solve {QUEUE} --switch-cost 0", "--switch-cost is for a farm"),
        (f"solve {QUEUE} --max-jobs 9", "--cut-off jobs=N"),
        (f"solve {QUEUE} --cut-off job=9", "'jobs'"),
        (f"solve {QUEUE} --cut-off jobs=many", "not a whole number"),
        ("solve --model own.py:Queue --set arrival_rate=2m", "is a time, not a rate"),
        ("solve --model own.py:Queue --set arrival_rate=2", "without bound"),
        (f"solve {IMPATIENT} --setup-time 2", "both given"),
        (f"solve --model impatient {FARM} --set penalty=1 --set patience=2/s", "not a time"),
        (f"solve {FARM} --cut-off jobs=9", "--max-jobs"),
        (f"solve {FARM} --discount-rate 0.1", "--model plain"),
        (f"solve {FARM} --set patience=2", "--model"),
        (f"evaluate {FARM}", "--policy"),
        (f"evaluate {FARM} --family own.py:family:floor=4", "--set margin=..."),
        (f"evaluate {FARM} --family own.py:family:flor=4", "Did you mean 'floor'?"),
        (f"evaluate {FARM} --family own.py:family:floor=4 --set floor=3", "Keep one"),
        (f"evaluate {FARM} --family own.py:family:floor=4,margin=0 --policy setup", "Keep one"),
        (f"evaluate {FARM} --family own.py:spare", "own.py:family"),
        (f"evaluate {FARM} --family spare", "FILE.py:NAME"),
        (f"evaluate {FARM} --policy own.py", "own.py"),
        (f"simulate {IMPATIENT} --policy optimal --service deterministic", "is for a farm"),
        (f"export {FARM} --out farm.drn", "--max-jobs"),
        (f"export {QUEUE} --cut-off jobs=9 --format drn --out own.py", "is an input"),
    ],
)
def test_bad_input(cli, line, message):
    status, out, err = cli(line)
    assert (status, out) == (2, "")
    assert message in err
    assert Path("own.py").read_text() == OWN


def test_an_exception_in_the_users_code_keeps_its_traceback(cli):
    with pytest.raises(KeyError) as caught:
        cli("solve --model own.py:Buggy --set arrival_rate=0.5")
    assert caught.traceback[-1].path.name == "own.py"


def test_a_file_can_import_its_neighbour_and_is_no_script(result):
    Path("sub").mkdir()
    Path("sub/neighbour_of_mine.py").write_text(OWN)
    Path("sub/mine.py").write_text(
        "from neighbour_of_mine import Queue\nassert __name__ != '__main__'"
    )
    found = result("solve --model sub/mine.py:Queue --arrival-rate 0.5")
    assert found["cost"] == pytest.approx(1, rel=1e-6)


def test_the_help_lists_every_ready_made_model(cli):
    text = cli("solve --help")[1]
    assert [name for name in _catalogue.MODELS if name not in text] == []
    assert {kind.__name__ for kind in _catalogue.MODELS.values()} <= set(models.__all__)
