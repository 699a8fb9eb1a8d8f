"""A program written against any release keeps working. Each JSON file here records one release."""

import json
from pathlib import Path

import pytest
import surface

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]
every_release = pytest.mark.parametrize("release", RELEASES)


def breaks(old, new):
    """The parameters by which a call that worked with `old` fails, or changes, with `new`."""
    now = {name: (at, kind, default) for at, (name, kind, default) in enumerate(new)}
    broken = []
    for at, (name, kind, default) in enumerate(old):
        place, new_kind, new_default = now.pop(name, (None, None, None))
        callable_so = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        moved = kind.startswith("POSITIONAL") and place != at
        if not callable_so or moved or default not in (None, new_default):
            broken.append(name)
    required = (
        name for name, (_, kind, default) in now.items() if not default and "VAR" not in kind
    )
    return [*broken, *required]


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=5, *, c=2: 0, ["b"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_a_break_is_noticed(changed, broken):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert breaks(old, surface.parameters(changed)) == broken


@every_release
def test_names_and_arguments(release):
    now = surface.names()
    assert sorted(release["names"].keys() - now.keys()) == []
    changes = {name: breaks(old, now[name]) for name, old in release["names"].items() if old}
    assert {name: broken for name, broken in changes.items() if broken} == {}


@every_release
def test_flags(release):
    now, old = surface.flags(), release["flags"]
    assert sorted(old.keys() - now.keys()) == []
    commands = {flag.split()[0] for flag in old}
    required = [flag for flag in now if now[flag] and flag.split()[0] in commands]
    assert [flag for flag in required if not old.get(flag)] == []


@pytest.mark.slow_cases("release0")
@every_release
def test_json_keys(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, line in surface.RUNS.items():
        assert set(release["keys"].get(name, ())) - set(surface.json_keys(line)) == set(), name
