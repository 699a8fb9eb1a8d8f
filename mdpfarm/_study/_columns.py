"""From a command's JSON to rows of scalars, and the names of the columns that each can have."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from mdpfarm._model import Farm, Metrics, farm_from

Row = dict[str, Any]

_STATES_KEPT = 10
_FAMILIES = (
    *("always_on", "static", "square_root", "bulk", "staggered", "reserve"),
    *("setup", "one_at_a_time", "delayed_off", "sleep", "given"),
)
_ON_CLOCK = "schedule", "square_root_rule", "exponential_optimum", "exponential_optimum_at_peak"
_UNTUNED = "always-on", "setup", "one-at-a-time"
FARM = (*(field.name for field in dataclasses.fields(Farm)), "load")
_METRICS = tuple(field.name for field in dataclasses.fields(Metrics) if field.name != "percentiles")
_THEOREMS = tuple(
    f"{theorem}_{part}"
    for theorem in ("threshold", "no_off_when_busy", "bulk_setup")
    for part in ("applies", "holds", "violations")
)
_ENDS = tuple(f"{name}_{end}" for name in ("cost", *_METRICS) for end in ("low", "high"))
_GAPS = tuple(f"{part}_{family}" for family in _FAMILIES for part in ("gap", "cost", "policy"))
_CLOCK_GAPS = (
    *(f"{part}_{family}" for family in _ON_CLOCK for part in ("gap", "cost", "policy")),
    *(f"cost_{family}_{end}" for family in (*_FAMILIES, *_ON_CLOCK) for end in ("low", "high")),
)
_PRICED = (*FARM, "beta", "switch_cost", "cost", *_METRICS)

EVALUATE = (*_PRICED, *_THEOREMS)
SOLVE = (
    *EVALUATE,
    *("cost_low", "cost_high", "static_servers", "next_turn_on", "next_turn_off"),
    *("iterations", "max_jobs", "edge_mass", "cut_off_effect"),
)
COMPARE = (*SOLVE, *_GAPS, *_CLOCK_GAPS, "best_family", "best_gap", "phase_worth")
FRONTIER = (*_PRICED, *_GAPS, "lower_bound", "proven", "best_family", "best_gap")
SIMULATE = (*_PRICED, *_ENDS, "jobs", "seed", "warm_up")
DISPATCH = (
    *("arrival_rate", "load", "power_weight", "jobs", "seed", "never_off", "cost"),
    *("exact_cost", "exact_response_time", *_METRICS, *_ENDS),
)


def trimmed(result: dict[str, Any]) -> dict[str, Any]:
    """The JSON with only the first few violating states, since a store can hold a million."""
    for verdict in result.get("theorems", {}).values():
        for key in "violations", "artefacts":
            verdict[key] = verdict[key][:_STATES_KEPT]
    return result


def one_row(result: Mapping[str, Any]) -> list[Row]:
    """The row of a result that has one policy."""
    row = _farm_row(result)
    row |= {key: value for key, value in result.items() if isinstance(value, int | float | str)}
    if ends := result.get("cost_bounds") or result.get("cost_interval"):
        row["cost_low"], row["cost_high"] = ends
    row |= _metrics_row(result["metrics"])
    for name, (low, high) in _metrics_row(result.get("intervals", {})).items():
        row |= {f"{name}_low": low, f"{name}_high": high}
    if off := result.get("turn_off"):
        row["static_servers"] = static = off.count(-1)
        row["next_turn_on"] = [*result["turn_on"], None][static]
        row["next_turn_off"] = [*off, None][static]
    for name, verdict in result.get("theorems", {}).items():
        row |= {f"{name}_{part}": verdict[part] for part in ("applies", "holds")}
        row[f"{name}_violations"] = verdict["violation_count"]
    if "warnings" in result:
        row["warnings"] = " ".join(result["warnings"]) or None
    return [row]


def compare_row(result: Mapping[str, Any]) -> list[Row]:
    """The optimum's row, with each family's gap, cost and policy."""
    (row,) = one_row(result["optimum"])
    if "phase_blind" in result:
        row["phase_worth"] = result["phase_blind"]["gap"]
    if warnings := result.get("warnings"):
        row["warnings"] = " ".join(warnings)
    rule = result["square_root"] | {"family": "square_root"}
    row |= _families_row([*result["families"], rule], row["cost"])
    if labels := result.get("labels"):  # Older stores have none.
        row = {name: value for name, value in row.items() if "_given" not in name}
        row |= _given_row(result["families"], labels)
    return [row]


def _given_row(entries: Iterable[Mapping[str, Any]], names: Mapping[str, str]) -> Row:
    """The best of the study's own policies, and each if there are several. `names` is by label."""
    by_name = {entry["policy"]: entry for entry in entries}
    given = {label: by_name[names[label]] for label in sorted(names)}
    best = min(given, key=lambda label: given[label]["cost"])
    row = _entry_row("given", given[best], given[best]["gap"])
    if len(given) > 1:
        row["policy_given"] = best
        for label, entry in given.items():
            row |= {f"gap_given_{label}": entry["gap"], f"cost_given_{label}": entry["cost"]}
    return row


def _entry_row(family: str, entry: Mapping[str, Any], gap: float) -> Row:
    row = {
        f"gap_{family}": gap,
        f"cost_{family}": entry["cost"],
        f"policy_{family}": entry["policy"],
    }
    ends = entry.get("cost_interval")
    return row | ({f"cost_{family}_low": ends[0], f"cost_{family}_high": ends[1]} if ends else {})


def frontier_rows(result: Mapping[str, Any]) -> list[Row]:
    """One row for a goal; without one, a row for each corner."""
    farm = _farm_row(result)
    if warnings := result.get("warnings"):
        farm["warnings"] = " ".join(warnings)
    if best := result["best"]:
        row = farm | {key: best[key] for key in ("cost", "lower_bound", "proven")}
        return [
            row | _metrics_row(best["metrics"]) | _families_row(result["families"], best["cost"])
        ]
    return [
        farm | point | {"cost": point["mean_response_time"] + point["beta"] * point["excess_power"]}
        for point in result["points"]
    ]


def _farm_row(result: Mapping[str, Any]) -> Row:
    if "farm" not in result:
        return {}
    return {k: v for k, v in result["farm"].items() if not isinstance(v, list)} | {
        "load": float(f"{farm_from(result['farm']).load:.14g}")
    }


def _metrics_row(metrics: Mapping[str, Any]) -> Row:
    row = {name: value for name, value in metrics.items() if name != "percentiles"}
    return row | {f"percentile_{key}": at for key, at in metrics.get("percentiles", {}).items()}


def _families_row(entries: Iterable[Mapping[str, Any]], optimum: float) -> Row:
    """Entries come best first. Policies that the study gave share the name "given"."""
    found: dict[str, Mapping[str, Any]] = {}
    known = *_FAMILIES, *_ON_CLOCK
    for entry in entries:
        family = entry["family"].replace("-", "_")
        tuned = entry.get("search", True) or entry["policy"] in _UNTUNED
        if entry["family"] == "square-root":  # The column `square_root` is a static size.
            family = "square_root_rule"
        elif (name := entry["policy"].replace("-", "_")) in _ON_CLOCK:
            family, tuned = name, True
        elif family == "schedule":  # It was read from a file.
            tuned = False
        found.setdefault(family if tuned and family in known else "given", entry)
    row: Row = {}
    for family in filter(found.__contains__, known):
        entry = found[family]
        gap = entry.get("gap", entry["cost"] / optimum - 1 if optimum else 0.0)
        row |= _entry_row(family, entry, gap)
    if fair := [family for family in found if family not in ("sleep", "given")]:
        row |= {"best_family": fair[0], "best_gap": row[f"gap_{fair[0]}"]}
    return row
