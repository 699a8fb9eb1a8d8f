"""From a command's JSON to rows of scalars, and the names of the columns that each can have."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mdpfarm._model import Farm, Metrics, farm_from
from mdpfarm._support import InputError, shown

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
THEOREMS = "threshold", "no_off_when_busy", "bulk_setup"
_THEOREMS = tuple(
    f"{one}_{part}" for one in THEOREMS for part in ("applies", "holds", "violations")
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
MODEL = ("cost", "cost_low", "cost_high", "iterations", "cut_off_effect", "events", *_THEOREMS)
# How the names start that come from the user's own model or families.
OF_MODELS = "mean_", "rate_", "cut_off_"
OF_FAMILIES = "gap_", "cost_", "policy_", "proven_", "tuned_", "best_family", "best_gap"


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
    row |= _theorems_row(result)
    if "warnings" in result:
        row["warnings"] = " ".join(result["warnings"]) or None
    return [row]


def _theorems_row(result: Mapping[str, Any]) -> Row:
    row: Row = {}
    for name, verdict in result.get("theorems", {}).items():
        row |= {f"{name}_{part}": verdict[part] for part in ("applies", "holds")}
        row[f"{name}_violations"] = verdict["violation_count"]
    return row


def model_row(result: Mapping[str, Any]) -> Row:
    """The row of a model's solution or simulation."""
    row = {name: cell(value) for name, value in result["parameters"].items()}
    row = {"cost_function" if name == "cost" else name: value for name, value in row.items()}
    row["cost"] = result["cost"]
    row["cost_low"], row["cost_high"] = result.get("cost_bounds") or result["cost_interval"]
    for kind in "mean", "rate", "cut_off":
        row |= {f"{kind}_{name}": value for name, value in result.get(f"{kind}s", {}).items()}
        for name, (low, high) in result.get("intervals", {}).get(f"{kind}s", {}).items():
            row |= {f"{kind}_{name}_low": low, f"{kind}_{name}_high": high}
    extras = "iterations", "cut_off_effect", "events", "seed", "warm_up"
    row |= {name: result[name] for name in extras if name in result and name not in row}
    return row | _theorems_row(result)


def checks_row(checks: Mapping[str, Callable[[Any], Any]], solution: object) -> Row:
    """Whether each check holds, and its violations if it counts them."""
    row: Row = {}
    for name, check in checks.items():
        verdict = check(solution)
        if not isinstance(holds := getattr(verdict, "holds", verdict), bool | np.bool_):
            raise InputError(
                f"check {name} returned {shown(verdict)}. Return True, False or the result of a "
                "check in mdpfarm.structure."
            )
        row[f"{name}_holds"] = bool(holds)
        if hasattr(verdict, "violation_count"):
            row[f"{name}_violations"] = int(verdict.violation_count)
    return row


def tuned_row(comparison: Any, families: Iterable[str] | None, labels: Iterable[str]) -> Row:
    """Each family's gap, cost, policy and parameters. `labels` are those of the given policies."""
    entries = [one.to_dict() for one in comparison.families]
    row, fair = {}, []
    for one, entry in zip(comparison.families, entries, strict=True):
        if one.name in comparison.given:
            continue
        name = one.name if families else one.policy.family.replace("-", "_")
        row[name] = _entry_row(name, entry | {"policy": str(one.policy)}, one.gap)
        row[name] |= {f"proven_{name}": one.search.proven} if one.search else {}
        row[name] |= {f"tuned_{name}_{k}": v for k, v in entry.get("parameters", {}).items()}
        fair += [{"best_family": name, "best_gap": one.gap}] * one.same_hardware
    cells = {k: v for name in families or sorted(row) for k, v in row.get(name, {}).items()}
    if given := dict(zip(labels, comparison.given, strict=True)):
        cells |= _given_row(entries, given)
        cells["policy_given"] = cells["policy_given"].removeprefix("given_")
    return cells | (fair[0] if fair else {})


def function_row(found: object, parameters: Mapping[str, Any]) -> Row:
    """What a user's function returned, as cells."""
    if not isinstance(found, Mapping):
        raise InputError(f"the function returned {shown(found)}. Return a dict of columns.")
    row = {}
    for name, given in found.items():
        value = given.tolist() if isinstance(given, np.generic | np.ndarray) else given
        if not isinstance(name, str) or name == "error":
            raise InputError(f"the function returned the key {shown(name)}. Use another name.")
        if name in parameters:
            if given is parameters[name] or value == parameters[name]:
                continue
            raise InputError(f"the function returned {name}, which is a parameter. Rename it.")
        if not (value is None or isinstance(value, int | float | str | list | tuple)):
            raise InputError(f"the function's {name} is {shown(value)}. Return numbers or text.")
        row[name] = None if isinstance(value, float) and math.isnan(value) else cell(value)
    return row


def cell(value: object) -> object:
    """A list goes into a table as text, such as "0,2"."""
    if isinstance(value, Mapping):
        return ",".join(f"{name}={one}" for name, one in value.items())
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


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
