"""A size past its limit is refused before anything of that size is made."""

import re
import subprocess
import sys

import pytest

RATES = "--arrival-rate 2 --setup-rate 0.1"
SMALL = f"--servers 4 {RATES}"
FLICKER = "markov-modulated:low=1,high=2,low-time=1e-7,high-time=1e-7"
LINES = [
    *(
        f"{command} {RATES} {size}"
        for command in (
            "solve",
            "compare",
            "frontier",
            "simulate --policy optimal",
            "evaluate --policy setup",
            "export --max-jobs 9 --out farm.drn",
        )
        for size in ("--servers 1e9", "--servers 1e8", "--servers 4 --slots 1e9")
        if not (command.startswith("export") and "slots" in size)  # That file is small.
    ),
    "solve --servers 2e7 --arrival-rate 1e7 --setup-rate 1",
    f"solve {RATES} --servers 1e8 --tick 10",
    f"solve {SMALL} --max-jobs 1e9",
    f"evaluate {SMALL} --policy always-on --tick 1e-7",
    f"evaluate {SMALL} --policy always-on --tick 10 --load-curve 1,2 --load-step 1e8",
    f"evaluate {SMALL} --policy bulk:static=1,k=1e9 --tick 10",
    f"simulate --servers 4 --setup-rate 1 --policy setup --arrivals {FLICKER}",
    f"generate --out log.csv --duration 1e5 --arrivals {FLICKER}",
    "generate --out log.csv --duration 1e12 --arrival-rate 1",
]
# The cap keeps a failure from taking the machine down.
SCRIPT = """
import resource, sys
from mdpfarm.cli import main

resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))
for line in sys.argv[1:]:
    sys.argv = ["mdpfarm", *line.split()]
    try:
        main()
    except SystemExit as ended:
        print(ended.code, line, flush=True)
print(next(row.split()[1] for row in open("/proc/self/status") if row.startswith("VmHWM")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_huge_sizes_are_refused_before_they_are_allocated(tmp_path):
    command = [sys.executable, "-c", SCRIPT, *LINES]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    *statuses, peak_kilobytes = done.stdout.splitlines()
    assert statuses == [f"2 {line}" for line in LINES]
    assert len(re.findall("error: .*(size limit|too many)", done.stderr)) == len(LINES)
    assert int(peak_kilobytes) < 400_000
