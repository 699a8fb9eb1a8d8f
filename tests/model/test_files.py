import math
import os

import pytest
from helpers import PAPER, ROOT, SMALL

import mdpfarm as mf
from mdpfarm.policies import BulkSetup, Thresholds

SAMPLES = ROOT / "tests/formats"
EXAMPLES = sorted((ROOT / "policies").glob("*.toml"))


def test_version_1_samples_still_load():
    """These files stand for what users have stored. Never regenerate them."""
    load = mf.policies.load
    assert mf.load_farm(SAMPLES / "farm-v1.toml") == SMALL
    assert load(SAMPLES / "policy-v1-bulk.toml") == BulkSetup(static=2, k=3)
    assert load(SAMPLES / "policy-v1-keda.toml") == mf.policies.KEDA(
        target=2.5, down_select="min", down_pods=2, cooldown=60
    )
    assert load(SAMPLES / "policy-v1-knative.toml") == mf.policies.KPA(
        utilization=85, down_delay=30
    )
    assert load(SAMPLES / "policy-v1-optimum.toml") == mf.solve(SMALL, beta=10).policy
    assert load(SAMPLES / "policy-v1-general.toml") == Thresholds(
        turn_on=[0, [1, 4], [3], None], turn_off=[-1, 0, 1, 2]
    )


@pytest.mark.parametrize(
    "text",
    [
        "always-on",
        "delayed-off:delay=5",
        "hpa",
        "hpa-cpu",
        "one-at-a-time",
        "optimal",
        "reserve:static=1,upper=3,lower=0,block=1",
        "setup",
        "sleep:sleepers=2,wake_rate=1",
        "staggered:static=1,k=2",
        "static:servers=3",
    ],
)
def test_samples_of_the_simple_families_still_load(text):
    policy = mf.policies.parse(text)
    assert mf.policies.load(SAMPLES / f"policy-v1-{policy.family}.toml") == policy


@pytest.mark.filterwarnings("ignore::mdpfarm.simulation.SimulationWarning")
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_round_trip_and_fit_a_farm(path, tmp_path):
    policy = mf.policies.load(path)
    assert policy.family == path.stem
    policy.save(tmp_path / "copy.toml")
    assert mf.policies.load(tmp_path / "copy.toml") == policy
    farm = SMALL if path.stem == "thresholds" else mf.load_farm(ROOT / "farms/paper.toml")
    if isinstance(policy, mf.policies.Autoscaler):
        assert mf.simulate(farm, path).metrics.mean_response_time > 0.99
    else:
        assert mf.evaluate(farm, path).mean_response_time >= 1
    if path.stem != "thresholds":
        assert mf.policies.parse(str(policy)) == policy


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    text = "# café\nservers = 100\narrival_rate = 50\nsetup_time = 10\n".replace("\n", newline)
    (tmp_path / "farm.toml").write_bytes(text.encode(encoding))
    assert mf.load_farm(tmp_path / "farm.toml") == PAPER


def test_an_override_replaces_the_rate_or_its_time():
    farm = mf.load_farm(ROOT / "farms/paper.toml", setup_time=4, servers=60)
    assert (farm.setup_rate, farm.servers) == (0.25, 60)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no family"),
        ("family = bulk", "isn't valid TOML.*line 1"),
        ('family = "bulc"', "Did you mean 'bulk'"),
        ('family = "bulk"\nstatic = 1', "needs k"),
        ('family = "bulk"\nstatik = 1\nk = 2', "Did you mean 'static'"),
        ('family = "bulk"\nstatic = true\nk = 2', "static True is not a whole number"),
        ('family = "bulk"\nstatic = 1\nk = 0', "k 0 is out of range"),
        ('version = 2\nfamily = "always-on"', "Upgrade mdpfarm"),
        ('format = "mdpfarm-farm"', "Give a policy file"),
        ('family = "thresholds"\nturn_on = 3\nturn_off = [0]', "turn_on 3 is not a list"),
        ('family = "thresholds"\nturn_on = [1, 2]\nturn_off = [0]', "2 entries"),
        ('family = "thresholds"\nturn_on = [1.5]\nturn_off = [0]', r"turn_on\[0\] 1.5"),
        ('family = "thresholds"\nturn_on = [[1, 2]]\nturn_off = [0]', "only 1 are off"),
        ('family = "thresholds"\nturn_on = [[2, 1], 3]\nturn_off = [0, 1]', "falls"),
        ("\0\1\2", "isn't text"),
    ],
)
def test_malformed_policy_files(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(mf.InputError, match=f"bad.toml.*{message}"):
        mf.policies.load(tmp_path / "bad.toml")


@pytest.mark.parametrize("name", ["arrival_rate", "service_rate", "setup_rate"])
@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "fast", "1s", None, True])
def test_bad_rates(name, value):
    with pytest.raises(mf.InputError, match=name.replace("_", " ")):
        mf.Farm(**({"servers": 4, "arrival_rate": 1, "setup_rate": 1} | {name: value}))


def test_a_load_of_one_is_unstable_despite_rounding():
    with pytest.raises(mf.InputError, match="at least 4 servers"):
        mf.Farm(servers=3, arrival_rate=0.3, service_rate=0.1, setup_rate=1)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    SMALL.save(tmp_path / "farm.toml")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(mf.InputError, match="No space left"):
        PAPER.save(tmp_path / "farm.toml")
    assert mf.load_farm(tmp_path / "farm.toml") == SMALL
    assert os.listdir(tmp_path) == ["farm.toml"]


def test_a_legacy_code_page_is_refused_outside_comments(tmp_path):
    (tmp_path / "study.toml").write_bytes('title = "Café"\ncommand = "solve"'.encode("cp1252"))
    with pytest.raises(mf.InputError, match="Save it as UTF-8"):
        mf.study.run(tmp_path / "study.toml")
