"""The table in docs/planning.md: `plan` on the two Azure LLM traces of 2023.

    python studies/azure.py FOLDER

FOLDER holds AzureLLMInferenceTrace_conv.csv and AzureLLMInferenceTrace_code.csv.
"""

import itertools
import sys
from pathlib import Path

import mdpfarm as mf

TARGETS = {"conv": (16, 20), "code": (5, 10)}
SETUPS = 10, 60, 300


def cell(candidate: mf.planning.Candidate | None) -> str:
    if candidate is None:
        return "none"
    later = candidate.held_out
    missed = "" if later.meets_target else " **missed**"
    return f"`{candidate.name}` {later.mean_servers:.2f}, {later.value:.1f} s{missed}"


def main(folder: Path) -> None:
    print("| Trace | p95 | Setup | Recommended | Deployable | Static | Best default | Saving |")
    print("|---" * 8 + "|")
    for name, targets in TARGETS.items():
        path = folder / f"AzureLLMInferenceTrace_{name}.csv"
        trace = mf.traces.read(path, service_column="GeneratedTokens", service_scale=0.03)
        for seconds, setup in itertools.product(targets, SETUPS):
            found = mf.planning.plan(
                trace, servers=40, slots=4, setup_time=setup, target=f"p95={seconds}"
            )
            cells = (
                name,
                f"{seconds} s",
                f"{setup} s",
                cell(found.recommended),
                "the same" if found.deployable is found.recommended else cell(found.deployable),
                f"{found['static'].held_out.mean_servers:.0f}",
                cell(found.best_default),
                "" if found.saving is None else f"{found.saving:.1%}",
            )
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
