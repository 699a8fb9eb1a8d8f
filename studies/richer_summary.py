"""Tabulate the results of richer.toml: each theorem's failures in each model, and the smallest.

Usage: richer_summary.py OUT, the folder that the study was run into.
"""

import sys
from typing import Any

import mdpfarm as mf

THEOREMS = "threshold", "no_off_when_busy", "bulk_setup"
OPTIONS = "max_starting", "slots", "burst_ratio", "burst_time", "calm_time", "sleep_wake_rate"


def options_of(row: dict[str, Any]) -> str:
    """The options that set the row's model apart from the plain one."""
    words = [f"--{key.replace('_', '-')} {row[key]:g}" for key in OPTIONS if row.get(key)]
    words += [f"--sleep-power {row['sleep_power']:g}"] * bool(row["sleep_power"])
    return " ".join(["--no-cancel"] * (row.get("cancel") is False) + words)


def summary(results: mf.study.Results) -> tuple[list[str], list[str]]:
    """A table's lines, and the command for each theorem's smallest counterexample in each model."""
    models: dict[str, list[dict[str, Any]]] = {}
    for row in results.rows():
        models.setdefault(options_of(row), []).append(row)
    lines, commands = (
        ["| Model | Farms | 1 fails | 2 fails | 3 fails |", "|---|---|---|---|---|"],
        [],
    )
    for options, rows in models.items():
        failures = [[row for row in rows if not row[f"{name}_holds"]] for name in THEOREMS]
        counts = " | ".join(str(len(failed)) for failed in failures)
        lines.append(f"| {f'`{options}`' if options else 'plain'} | {len(rows)} | {counts} |")
        for number, failed in enumerate(failures, start=1):
            if failed:
                row = min(failed, key=lambda row: (row["servers"], row["relative_beta"]))
                farm = " ".join(
                    f"--{key.replace('_', '-')} {row[key]:.3g}"
                    for key in ("servers", "arrival_rate", "setup_rate", "beta")
                )
                commands.append(f"mdpfarm solve {farm} {options}  # Theorem {number}")
    return lines, commands


if __name__ == "__main__":
    loaded = mf.study.load(sys.argv[1])
    if loaded.failed:
        raise SystemExit(f"{loaded.failed} points have no result. Finish the study first.")
    print("\n\n".join("\n".join(part) for part in summary(loaded)))
