"""Small invented logs, as real tools write them, give the answers in expected.json."""

import json
from pathlib import Path

import pytest

FOLDERS = [Path(__file__).parent / name for name in ("awkward", "everyday")]
EXPECTED = {
    name: case | {"path": folder / name}
    for folder in FOLDERS
    for name, case in json.loads((folder / "expected.json").read_text()).items()
}
# Where a file is ambiguous, the option that the command must ask for, and its value.
ASKED = {
    "series-with-gaps.csv": ("--count-column", "value"),
    "whole-durations.csv": ("--service-scale", "0.001"),
    "locust.csv": ("--service-scale", "0.001"),
    "loads-only.csv": ("--interval", "1m", "--count-kind", "interval"),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_an_awkward_log(name, cli):
    case = EXPECTED[name]
    command = f"fit --json {case['options']}", case["path"]
    status, output, errors = cli(*command)
    if name in ASKED:
        assert case["may_ask"]
        assert ASKED[name][0] in errors
        status, output, errors = cli(*command, *ASKED[name])
    assert status == 0, errors
    found = json.loads(output)
    rel = 1e-4 if name == "locust.csv" else 1e-6  # Its answer omits the 0.0137 ms in each cell.
    assert not [one for one in found["warnings"] if "--time-column" in one or "--service" in one]
    assert {key: found[key] for key in case["right"]} == pytest.approx(case["right"], rel=rel)
    assert f"read as {found['format']}" in " ".join(
        cli(f"fit {case['options']}", case["path"], *ASKED.get(name, ()))[1].split()
    )
