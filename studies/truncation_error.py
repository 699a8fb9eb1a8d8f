"""Set each cut-off answer of truncation.toml beside the exact one, which is in another row.

Usage: python studies/truncation_error.py OUT, where OUT is the folder of the finished study.
"""

import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import mdpfarm as mf
import mdpfarm.plot

# Smaller errors are rounding, and not the cut-off.
FLOOR = 1e-12


def errors(results: mf.study.Results) -> dict[str, list[dict[str, Any]]]:
    """Each farm's cut-off rows, with the `shortfall` of the cost and whether `next_is_right`."""
    farms: dict[str, list[dict[str, Any]]] = {}
    for row in results.rows():
        farms.setdefault(f"load {row['load']}, β λ = {row['relative_beta']:g}", []).append(row)
    for rows in farms.values():
        (exact,) = (row for row in rows if row["max_jobs"] is None)
        rows.remove(exact)
        for row in rows:
            row["shortfall"] = 1 - row["cost"] / exact["cost"]
            row["next_is_right"] = all(
                row[key] == exact[key]
                for key in ("static_servers", "next_turn_on", "next_turn_off")
            )
    return farms


def settled(rows: list[dict[str, Any]], good: list[bool]) -> int | None:
    """The least cut-off from which every row is good."""
    return next((row["max_jobs"] for at, row in enumerate(rows) if all(good[at:])), None)


def main(out: Path) -> None:
    """Print the cut-offs that each farm needs, and draw OUT/truncation-error.png."""
    figure = Figure((9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    print("farm", "cost to 1%", "to 1e-6", "next server", "no warning", "error / mass", sep="\t")
    for at, (farm, rows) in enumerate(errors(mf.study.load(out)).items()):
        seen = [row for row in rows if row["shortfall"] > FLOOR]
        ratios = [row["shortfall"] / row["edge_mass"] for row in seen]
        print(
            farm,
            *(settled(rows, [row["shortfall"] < most for row in rows]) for most in (0.01, 1e-6)),
            settled(rows, [row["next_is_right"] for row in rows]),
            settled(rows, [not row["warnings"] for row in rows]),
            f"{min(ratios):.2g} to {max(ratios):.3g}",
            sep="\t",
        )
        shortfalls = [row["shortfall"] for row in seen]
        style: dict[str, Any] = {"marker": "os^Dv<"[at % 6], "ms": 3, "lw": 1.2}
        left.semilogy([row["max_jobs"] for row in seen], shortfalls, label=farm, **style)
        right.loglog([row["edge_mass"] for row in seen], shortfalls, **style)
    right.plot([FLOOR, 1], [FLOOR, 1], color="0.5", ls="--", lw=1, label="error = edge mass")
    left.set(xlabel="cut-off, in jobs", ylabel="relative error of the cost")
    right.set(xlabel="edge mass")
    for ax in left, right:
        ax.grid(color="0.92")
    figure.legend(loc="outside right center", frameon=False)
    mf.plot.save(figure, out / "truncation-error.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
