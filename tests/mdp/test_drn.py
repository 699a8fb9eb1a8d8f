import gzip
import random
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import mdpfarm as mf
from mdpfarm import mdp

SAMPLE = Path(__file__).parents[1] / "formats/mdp-v1.drn"
TEXT = """// A comment
@type: MDP
@value_type: rational
@parameters

@placeholders
$0 : 1/4
@reward_models
time
@nr_states
2
@nr_choices
3
@model
state 0 [1] init "two words"
//[s=0]
\taction go [1/2]
\t\t0 : $0
\t\t1 : 3/4
\taction __NOLABEL__ [$0]
\t\t1 : 1
state 1 [-2]
\taction 0
\t\t0 : 0.9999999
\t\t1 : 1e-7
"""


def parts(model):
    arrays = model.states, model.actions, model.costs, model.transitions.toarray()
    return model.sign, *(array.tolist() for array in arrays)


def forbidding():
    moves = [[[0.1, 0.9], [1, 0]], [[0, 1], [1 / 3, 2 / 3]]]
    return mdp.FiniteMDP.from_arrays(transitions=moves, rewards=[[-np.inf, 0.1], [2, -3]])


@pytest.mark.parametrize("seed", range(10))
def test_a_round_trip_is_exact(seed, tmp_path):
    rng = np.random.default_rng(seed)
    states = rng.permutation(np.append(range(6), rng.integers(6, size=9)))
    weights = 10 ** rng.uniform(-15, 0, (15, 6)) * (rng.random((15, 6)) < 0.6) + np.eye(6)[states]
    costs = rng.normal(size=15) * 10 ** rng.uniform(-200, 200, 15)
    model = mdp.FiniteMDP(states=states, costs=costs, transitions=weights / weights.sum(1)[:, None])
    mdp.write(model, tmp_path / "a.drn")
    assert parts(mdp.read(tmp_path / "a.drn")) == parts(model)


def test_rewards_and_action_numbers_are_kept(tmp_path):
    mdp.write(forbidding(), tmp_path / "a.drn")
    assert parts(mdp.read(tmp_path / "a.drn")) == parts(mdp.read(SAMPLE)) == parts(forbidding())
    assert mdp.read(SAMPLE).actions.min() == 0 < mdp.read(SAMPLE).actions[0]
    assert mdp.read(SAMPLE, maximize=False).costs.tolist() == (-forbidding().costs).tolist()


def test_repeated_entries_of_a_matrix_are_added(tmp_path):
    matrix = sparse.csr_array(([0.5, 0.5], [0, 0], [0, 2]), (1, 1))
    mdp.write(mdp.FiniteMDP(states=[0], costs=[1], transitions=matrix), tmp_path / "a.drn")
    assert mdp.read(tmp_path / "a.drn").transitions.data.tolist() == [1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "  \n"])
def test_a_file_from_elsewhere(saved, encoding, newline):
    model = mdp.read(saved(TEXT.replace("\n", newline).encode(encoding)))
    rows = [[0.25, 0.75], [0, 1], [0.9999999, 1e-7]]
    assert parts(model) == (1, [0, 0, 1], [0, 1, 0], [1.5, 1.25, -2], rows)


def test_a_farms_export_is_read(tmp_path):
    farm = mf.Farm(servers=3, arrival_rate=2, setup_rate=0.5, cancel=False)
    mf.export(farm, tmp_path / "farm.drn", max_jobs=80)
    found = mdp.policy_iteration(mdp.read(tmp_path / "farm.drn"))
    assert found.cost == pytest.approx(mf.solve(farm).cost, rel=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MDP", "CTMC", "line 2: .*type is 'CTMC'"),
        ("MDP", "POMDP", "type is 'POMDP'"),
        ("MDP", "DTMC", "line 20: .*two actions"),
        ("@parameters\n", "@parameters\np q", "line 5: .*parametric, in 'p q'"),
        ("rational", "double-interval", "double-interval"),
        ("3/4", "[0.5, 0.8]", "line 19: .*interval"),
        ("time", "time energy", "Choose one with reward_model"),
        ("time", "time time", "repeats"),
        ("[-2]", "[1, 2]", "line 22: .*2 values, not 1"),
        ("[-2]", "[-2", "line 22: .*doesn't belong"),
        ("[-2]", "init [-2]", "line 22: .*doesn't belong"),
        ("[-2]", "[nan]", "'nan' isn't a finite"),
        ("3/4", "3/0", "'3/0' isn't a finite"),
        ("3/4", "-3/4", "isn't a probability"),
        ("3/4", "0.749", "action on line 17 sum to 0.999"),
        ("1e-7", "1e-400", "too small"),
        ("0 : $0", "0 : $1", "has no value"),
        ("0 : $0", "1 : $0", "state 1 twice"),
        ("1 : 1\n", "2 : 1\n", "line 21: there is no state 2"),
        ("state 1", "state 0", "out of order"),
        ("states\n2", "states\n1000000", "1,000,000, but the file ends at 2"),
        ("choices\n3", "choices\n2", "more actions than 2"),
        ("choices\n3", "choices\n4", "is 4, but the file ends at 3"),
    ],
)
def test_a_fault_is_named(saved, old, new, message):
    with pytest.raises(mf.InputError, match=message):
        mdp.read(saved(TEXT.replace(old, new)))


def test_a_gzipped_file_is_the_same_model(saved):
    plain = mdp.read(saved(TEXT), reward_model="time")
    packed = mdp.read(saved(gzip.compress(TEXT.encode("utf-16"))), reward_model="time")
    assert packed.costs.tolist() == plain.costs.tolist()
    assert packed.transitions.toarray().tolist() == plain.transitions.toarray().tolist()


def test_a_damaged_gzip_file_is_refused(saved):
    whole = gzip.compress(TEXT.encode())
    for content in whole[:5], whole[:-3], whole[:-8] + bytes(8), whole[:10] + b"\xff" * 40:
        with pytest.raises(mf.InputError, match="damaged gzip"):
            mdp.read(saved(content), reward_model="time")


def test_the_size_limit_counts_the_unpacked_text(saved, monkeypatch):
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.001")
    with pytest.raises(mf.SizeLimitError, match="the text"):
        mdp.read(saved(gzip.compress((b"//" + b"x" * 999 + b"\n") * 3000)))


def test_what_is_not_a_drn_file(saved, tmp_path):
    for content, message in (b"", "ends before"), (b"PK\3\4", "zip"), (b"\0", "text"):
        with pytest.raises(mf.InputError, match=message):
            mdp.read(saved(content))
    with pytest.raises(mf.InputError, match="can't be read"):
        mdp.read(tmp_path / "absent.drn")
    with pytest.raises(mf.InputError, match="Did you mean 'time'"):
        mdp.read(saved(TEXT), reward_model="tmie")
    with pytest.raises(mf.InputError, match="Give a FiniteMDP"):
        mdp.write("a.drn", forbidding())


def test_a_file_cut_anywhere_is_refused(saved):
    for text in TEXT.rstrip(), SAMPLE.read_text().rstrip():
        for end in range(len(text)):
            with pytest.raises(mf.InputError):
                mdp.read(saved(text[:end]))


def test_size_limits(saved, monkeypatch):
    def refused(text, message):
        with pytest.raises(mf.SizeLimitError, match=message):
            mdp.read(saved(text))

    refused(TEXT.replace("states\n2", f"states\n{10**15}"), "line 11: a model with @nr_states")
    refused("x" * 2**21, "line 1: it is over 1 MB")
    monkeypatch.setenv("MDPFARM_MAX_GB", "0.0001")
    refused(TEXT + "\n" * 200_000, "log: it needs")
    refused("@type: MDP\n@nr_states\n1\n@model\nstate 0\n" + "action a\n0:1\n" * 2000, "the model")


def test_a_damaged_file_is_read_or_refused(saved):
    rng, messages = random.Random(1), []
    pieces = [*"0123456789[],:/$@-.e \n\0é²", "", "state ", "action ", "9" * 5000, "1e308", "inf"]
    for _ in range(1500):
        text = rng.choice([TEXT, SAMPLE.read_text()])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 1, 9]) :]
        try:
            model = mdp.read(saved(text))
        except mf.InputError as error:
            messages.append(str(error))
        else:
            assert model.transitions.sum(axis=1) == pytest.approx(1, abs=1e-10)
    assert 1000 < len(messages) < 1500
    assert all(len(message) < 600 and ", line " in message for message in messages)
