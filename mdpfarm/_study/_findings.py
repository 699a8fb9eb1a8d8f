"""What a study found, in sentences worked out from its columns."""

import collections
import statistics
from collections.abc import Sequence
from typing import Any

_THEOREMS = {
    "threshold": "Theorem 1 (threshold structure)",
    "no_off_when_busy": "Theorem 2 (no turn-off when busy)",
    "bulk_setup": "Theorem 3 (bulk setup)",
}


def findings(
    columns: dict[str, list[Any]], swept: Sequence[str], of_function: Sequence[str] | None = None
) -> list[str]:
    """Failures, gaps, theorems, checks and ranges. A function's results get only the last two."""

    def place(row: int) -> str:
        values = ((name, columns[name][row]) for name in swept)
        words = ", ".join(f"{name} {brief(value)}" for name, value in values if value is not None)
        return f" (at {words})" if words else ""

    def known(name: str) -> list[tuple[float, int]]:
        values = enumerate(columns.get(name, ()))
        return [(x, row) for row, x in values if isinstance(x, int | float)]

    lines = []
    if errors := [(row, error) for row, error in enumerate(columns["error"]) if error]:
        row, error = errors[0]
        lines.append(f"{len(errors):,} of the points failed. The first{place(row)}: {error}")
    if warned := [(row, text) for row, text in enumerate(columns.get("warnings", ())) if text]:
        lines.append(
            f"{len(warned):,} of the points have warnings. "
            f"The first{place(warned[0][0])}: {warned[0][1]}"
        )

    def verdict(label: str, name: str) -> str:
        failing = [row for holds, row in known(name) if not holds]
        count = len(known(name))
        first = f" It first fails{place(failing[0])}." if failing and swept else ""
        return f"{label} holds at {count - len(failing):,} of the {count:,} points.{first}"

    def span(name: str) -> str:
        (low, first), (high, last) = min(known(name)), max(known(name))
        words = f"runs from {brief(low)}{place(first)} to {brief(high)}{place(last)}"
        return f"The {name.replace('_', ' ')} {words if low < high else f'is {brief(low)}'}."

    if of_function is not None:
        return lines + [
            verdict(name, name) if isinstance(known(name)[0][0], bool) else span(name)
            for name in filter(known, of_function)
        ]
    gaps = {name[4:]: known(name) for name in columns if name.startswith("gap_") and known(name)}
    for family, values in sorted(gaps.items(), key=lambda item: max(item[1])):
        (most, row), median = max(values), statistics.median(gap for gap, _ in values)
        lines.append(
            f"{family} loses {percent(median)} in the median, "
            f"and at most {percent(most)}{place(row)}."
        )
    for key, name in _THEOREMS.items():
        pairs = zip(columns.get(f"{key}_applies", ()), columns.get(f"{key}_holds", ()), strict=True)
        tally = collections.Counter(pairs)
        inside, outside = (tally[met, True] + tally[met, False] for met in (True, False))
        if inside:
            lines.append(
                f"{name} holds at {tally[True, True]:,} of the {inside:,} points where it applies."
            )
        if outside:
            lines.append(
                f"{name} fails at {tally[False, False]:,} of the {outside:,} "
                "points outside its hypothesis."
            )
        if key == "no_off_when_busy" and tally[False, False] and "model" not in columns:
            least, row = min(
                (beta * columns["arrival_rate"][row] * columns["idle_power"][row], row)
                for beta, row in known("beta")
                if columns[f"{key}_holds"][row] is False
            )
            lines.append(
                "The least beta * arrival rate * idle power at which it fails is "
                f"{least:.3g}{place(row)}."
            )
    for name in filter(known, columns):
        if name.endswith("_holds") and name[:-6] not in _THEOREMS:
            lines.append(verdict(f"The check {name[:-6]}", name))
    return lines + list(map(span, filter(known, ("cost", "mean_response_time", "mean_power"))))


def brief(value: object) -> str:
    """A value for reading, rather than for computing with."""
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def percent(share: float) -> str:
    """A share for reading."""
    return f"{100 * share:,.0f}%" if share >= 9 else f"{round(100 * share, 8):.3g}%"
