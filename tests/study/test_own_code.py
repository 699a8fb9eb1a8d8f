"""Studies of a user's models, families, checks and functions."""

import json
import os
import runpy
import shutil
import sqlite3
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
import scipy.stats
from helpers import ROOT, SMALL

import mdpfarm as mf
from mdpfarm._study._code import Code
from mdpfarm._study._columns import checks_row
from mdpfarm._study._file import read_study
from mdpfarm.models import Family, Impatient, Plain

SAMPLE = ROOT / "tests/formats/study-v2"
FARM = {"servers": 4, "arrival_rate": 2, "setup_rate": 0.1}
NOTEBOOK = """
import functools, math
from dataclasses import dataclass, field
import numpy as np, pandas as pd
from mdpfarm.models import Family, Plain

RATE, UNUSED = 2.0, 1
TABLE = {"weights": np.arange(2000.0), "names": {"a", "b", "c", "d"}, "log": pd.Series([4.5])}

@functools.cache
def helper(n, power=2):
    "A docstring."
    try:
        return RATE if n < 1 else helper(n - 1) ** power
    except KeyError:
        pass
    return 0

def scaled(factor):
    return lambda x: factor * x

double = scaled(2)

class Settings:
    floor = 0.25
    def __init__(self):
        self.cap = 7

settings = Settings()

@dataclass(frozen=True)
class Base(Plain):
    extra: float = 0.5
    more: tuple = field(default_factory=lambda: (1, 2))

    @property
    def price(self):
        return sum(helper(k) for k in range(2)) + math.sqrt(3)

    @functools.cached_property
    def limit(self):
        return min(settings.cap, 11) + settings.floor

    @staticmethod
    def tax():
        return TABLE["weights"][1000] * ("a" in TABLE["names"])

@dataclass(frozen=True)
class Mine(Base):
    def cost(self, s, a):
        return super().cost(s, a) + double(self.price) + self.limit + self.tax() + self.extra

def rule(model, s, *, n):
    return {"stop": s.on > s.jobs, "setups": (s.jobs >= n) * (model.servers - s.on)}

everything = Mine, Family(rule, n=range(1, 3))
"""


def digest(source):
    exec(compile(source, "<cell>", "exec"), cell := {"__name__": "__main__"})
    return Code(cell["everything"]).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 2.0, 1", "= 2.5, 1"),
        ("power=2", "power=3"),
        ("n < 1", "n <= 1"),
        ("KeyError", "IndexError"),
        ("scaled(2)", "scaled(3)"),
        ("factor * x", "factor + x"),
        ("floor = 0.25", "floor = 0.5"),
        ("settings = Settings()", "settings = Settings(); settings.cap = 8"),
        ("np.arange(2000.0)", "np.arange(2000.0) + (np.arange(2000) == 1000)"),
        ('{"a", "b"', '{"e", "b"'),
        ("[4.5]", "[5.5]"),
        ("float = 0.5", "float = 0.75"),
        ("(1, 2))", "(1, 3))"),
        ("math.sqrt", "math.log"),
        ("range(2)", "range(3)"),
        ("11)", "12)"),
        ("[1000]", "[999]"),
        ("import Family, Plain", "import Family, Speeds as Plain"),
        ("s.jobs >= n", "s.jobs > n"),
        ("range(1, 3)", "range(1, 4)"),
    ],
)
def test_an_edit_of_anything_that_the_code_uses_is_noticed(old, new):
    assert NOTEBOOK.count(old) == 1
    assert digest(NOTEBOOK.replace(old, new)) != digest(NOTEBOOK)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\ndef ", "\n# A comment.\n\n\ndef "),
        ('    "A docstring."\n', ""),
        ("(Base):\n", '(Base):\n    """New words."""\n'),
        ("= 2.0, 1", "= 2.0, 5"),
        ("min(settings.cap, 11)", "min(\n  settings.cap,\n  11,\n)"),
    ],
)
def test_layout_and_unused_names_are_not_edits(old, new):
    assert old in NOTEBOOK
    assert digest(NOTEBOOK.replace(old, new)) == digest(NOTEBOOK)


@pytest.mark.parametrize(
    "source",
    [
        "import {0}\ndef everything(): return {0}.price()",
        "from {0} import price\ndef everything(): return price()",
        "def everything():\n    import {0}\n    return {0}.price()",
    ],
)
def test_an_edit_in_another_of_the_users_files_is_noticed(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for text in "1", "1  # the same", "2":
        (tmp_path / "own_prices.py").write_text(f"LOW = {text}\ndef price(): return LOW")
        found.append(digest(source.format("own_prices")))
        sys.modules.pop("own_prices", None)
    assert found[0] == found[1] != found[2]


@pytest.mark.slow
def test_a_scripts_class_runs_on_workers_and_resumes_in_another_process(tmp_path):
    script = f"""{NOTEBOOK}
import mdpfarm as mf
options = {FARM} | {{"beta": 1, "extra": [0, 3]}}
found = mf.study.run({{"model": Mine, "options": options}}, out="out", workers=1)
direct = mf.solve(Mine(**options | {{"extra": 3}})).cost
print(found.computed, found.failed, abs(found.columns["cost"][1] / direct - 1) < 1e-9)
"""
    (tmp_path / "script.py").write_text(script)
    for seed, expected in ("1", "2 0 True\n"), ("2", "0 0 True\n"):
        settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONHASHSEED": seed}, "text": True}
        assert subprocess.check_output([sys.executable, "script.py"], **settings) == expected


def test_version_2_results_open_without_running_code(tmp_path):
    """The sample stands for what users have stored. Never regenerate it."""
    out = shutil.copytree(SAMPLE, tmp_path / "study")
    (out / "server.py").write_text("raise SystemExit('it ran')")
    old = mf.study.load(out).columns
    own = types.SimpleNamespace(**runpy.run_path(str(SAMPLE / "server.py"), run_name="builtins"))
    model = own.Server(arrival_rate=0.4)
    best, tuned = mf.solve(model), mf.tune(model, own.waiting)
    assert (old["cost"][1], old["mean_jobs"][1]) == pytest.approx((best.cost, best.means["jobs"]))
    assert old["rate_service"] == pytest.approx([0.2, 0.4])
    assert old["cost_waiting"][1] == pytest.approx(tuned.cost)
    assert old["tuned_waiting_n"][1] == tuned.parameters["n"]
    assert old["mostly_off_holds"] == [True, False]


@pytest.mark.slow
def test_changed_code_gets_new_rows_and_the_old_ones_are_kept(cli, tmp_path):
    out = shutil.copytree(SAMPLE, tmp_path / "study")
    source, stored = (out / "server.py").read_text(), mf.study.load(out).columns

    def run(text):
        (out / "server.py").write_text(f"{text}\nprint('Loaded.')")
        status, printed, errors = cli("study --json --workers 1", out / "study.toml", "--out", out)
        assert status == 0
        return json.loads(printed)["computed"], "has changed" in errors, mf.study.load(out).columns

    computed, _, first = run(source)
    assert computed == 0 or sys.version_info[:2] != (3, 11)  # The sample's instructions are 3.11's.
    assert first["cost"] == pytest.approx(stored["cost"])
    table = (out / "results.csv").read_bytes()
    computed, warned, dearer = run(source.replace("POWER = 10", "POWER = 20"))
    assert (computed, warned) == (2, True)
    assert all(new > old + 1 for new, old in zip(dearer["cost"], first["cost"], strict=True))
    assert table in [file.read_bytes() for file in out.glob("results-*.csv")]
    assert run(f"# Back again.\n{source}")[::2] == (0, first)
    assert run(source.replace("< 0.3", "< 0.9"))[2]["mostly_off_holds"] == [True, True]
    assert "The check mostly_off holds at 2 of the 2" in (out / "report.html").read_text()


def spare(model, s, *, margin):
    wanted = np.clip(s.jobs + margin, 0, model.servers)
    return {"stop": s.on > wanted, "setups": np.maximum(wanted - s.on, 0)}


@pytest.mark.slow
def test_a_family_and_a_check_give_the_same_on_a_farm_and_on_its_model(tmp_path):
    family = Family(spare, margin=range(3))
    checks = {"counted": lambda best: types.SimpleNamespace(holds=False, violation_count=3)}
    study = {"families": [family, "bulk"], "checks": checks}
    options = FARM | {"beta": [0.5, 2], "policy": "always-on"}
    figures = [
        {"x": "beta", "y": ["gap_spare", "tuned_spare_margin", "counted_violations"]},
        {"kind": "threshold-maps", "x": "beta", "y": "servers"},
    ]
    farm, model = (
        mf.study.run(study | more | {"options": options, "figures": figures}, out=tmp_path).columns
        for more in ({}, {"model": "plain"})
    )
    assert farm["error"] == model["error"] == [None, None]
    assert farm["cost_spare"][1] == pytest.approx(mf.tune(SMALL, family, beta=2).cost)
    for name in "cost", "gap_spare", "gap_bulk", "gap_given", "tuned_spare_margin":
        assert model[name] == pytest.approx(farm[name], abs=1e-6)
    for name in "best_family", "counted_holds", "counted_violations", "bulk_setup_holds":
        assert model[name] == farm[name]
    assert farm["counted_violations"] == [3, 3]


@pytest.mark.slow
def test_each_command_runs_on_models():
    model, rule = Plain(**FARM, beta=1), Family(spare, margin=[1])(margin=1)

    def run(command, **more):
        options = FARM | {"beta": 1} | more
        study = {"command": command, "model": Plain, "options": options}
        (row,) = mf.study.run(study, workers=1).rows()
        assert row["error"] is None
        return row

    assert run("evaluate", policy=rule)["cost"] == pytest.approx(mf.evaluate(model, rule).cost)
    row = run("simulate", policy=rule, jobs=20_000, seed=3)
    assert row["mean_on"] == mf.simulate(model, rule, jobs=20_000, seed=3).means["on"]
    row = run("solve", cut_off="jobs=150", discount_rate=0.1)
    assert row["cut_off_jobs"] == 150
    assert row["cost"] == pytest.approx(mf.solve(model, discount_rate=0.1).cost)
    assert run("compare")["gap_always_on"] > 0


def test_models_can_be_swept_and_spelled_as_on_the_command_line():
    shared = {"servers": {"from": 3, "to": 4}, "arrival_rate": 1, "setup_time": "2s", "beta": 1}
    cases = [{"model": "plain"}, {"model": "impatient", "set": ["patience=1m", "penalty=5"]}]
    spelled = read_study({"options": shared, "cases": cases})
    direct = {"model": Impatient, "options": shared, "parameters": {"patience": 60, "penalty": 5}}
    assert [one.key for one in spelled.points[2:]] == [one.key for one in read_study(direct).points]
    assert len({one.key for one in spelled.points}) == 4


def test_any_function_is_a_study(tmp_path):
    offset, calls = 10, []

    def measure(n, shape, note="none"):
        calls.append(n)
        assert calls == [n]
        if n == 3:
            return {"bad": object()}
        return {"total": np.float64(shape(sum(range(n))) + offset), "odd": n % 2 == 1, "n": n}

    study = {"function": measure, "options": {"n": {"from": 2, "to": 5}, "shape": [abs, np.square]}}
    results = mf.study.run(study, out=tmp_path, workers=1)
    assert results.columns["total"] == [11, 11, None, None, 16, 46, 20, 110]
    assert results.columns["shape"][:2] == ["abs", "square"]
    assert "Return numbers or text" in results.columns["error"][2]
    assert any(line.startswith("odd holds at 2 of the 6") for line in results.to_dict()["findings"])
    assert {"results.png", "report.html"} < set(os.listdir(tmp_path))
    assert mf.study.load(tmp_path).columns == results.columns
    with sqlite3.connect(tmp_path / "results.sqlite") as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)


def test_numpys_shared_generator_is_no_part_of_the_code():
    law = scipy.stats.expon(2)
    before = Code(law).digest
    law.rvs()
    assert before == Code(law).digest != Code(scipy.stats.expon(3)).digest


def test_a_check_must_give_one_verdict():
    with pytest.raises(mf.InputError, match="check each returned"):
        checks_row({"each": lambda _: np.ones(2, bool)}, None)


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"model": "impatent"}, "Did you mean 'impatient'"),
        ({"model": "impatient"}, "needs patience"),
        ({"model": int}, "not a model's class"),
        ({"model": "nowhere.py:Mine"}, "can't be read"),
        ({"model": Plain, "options": {"bta": 1}}, "Did you mean 'beta'"),
        ({"model": Plain, "options": {"beta": [1, -1]}}, "options.beta: beta -1"),
        ({"model": Plain, "command": "frontier"}, "frontier takes no model"),
        ({"model": Plain, "command": "evaluate"}, "needs policy"),
        ({"model": Plain, "options": {"model": Plain}}, "given twice"),
        ({"model": [Plain, Impatient], "options": {"patience": 1}}, "that model's"),
        ({"command": "solve", "cases": [{"model": Plain}, {}]}, "have no model"),
        ({"model": Plain, "families": "bluk"}, "Did you mean 'bulk'"),
        ({"model": Plain, "checks": [lambda _: True, lambda _: False]}, "two are called"),
        ({"model": Plain, "checks": {"threshold": bool}}, "is taken"),
        ({"model": Plain, "checks": "convex"}, "Write FILE.py:NAME"),
        ({"model": Plain, "figures": [{"x": "beta", "y": "convex_holds"}]}, "unknown column"),
        ({"function": lambda servers: {}}, "unknown option of function"),
        ({"function": lambda **_: {}, "command": "solve"}, "Keep one"),
        ({"function": lambda **_: {"held": LOCK.locked()}}, "can't be sent"),
    ],
)
def test_a_study_of_code_is_checked_before_any_work(study, message):
    with pytest.raises(mf.InputError, match=message):
        read_study(study | {"options": FARM | {"beta": 1} | study.get("options", {})})
