"""A study's results as columns, and as CSV."""

import csv
import io
import json
from dataclasses import dataclass, field
from typing import Any

from mdpfarm._study._columns import Row, cell
from mdpfarm._study._commands import COMMANDS, FUNCTION, column_of
from mdpfarm._study._findings import findings
from mdpfarm._study._store import Store
from mdpfarm._support import Columns, Tabular

_UNFINISHED = "not computed yet"


@dataclass(frozen=True, kw_only=True, eq=False)
class Results(Tabular):
    """The results of a study. `pandas.DataFrame(results.columns)` takes them as they are.

    Every column has one entry for each row, with None where there is no value. A point that failed
    has its reason in the column `error`. `computed` counts the points that this run worked out;
    the rest were already stored. `versions` are those of mdpfarm that computed them.
    """

    title: str
    command: str
    columns: dict[str, list[Any]] = field(repr=False)
    swept: tuple[str, ...]
    points: int
    failed: int
    computed: int
    versions: tuple[str, ...]
    _inputs: tuple[str, ...] = field(default=(), repr=False)

    _headline = "title command points failed swept"

    def rows(self) -> list[dict[str, Any]]:
        """The same values, row by row."""
        rows = zip(*self.columns.values(), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in rows]

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm study`."""
        counts = {"points": self.points, "computed": self.computed, "failed": self.failed}
        found = self._findings()
        return {"title": self.title, "command": self.command, **counts, "findings": found}

    def _findings(self) -> list[str]:
        if self.command == FUNCTION:
            return findings(self.columns, self.swept, self._main())
        return findings(self.columns, self.swept)

    def _frame(self) -> Columns:
        return self.columns

    def _leading(self) -> tuple[str, ...]:
        main = "cost", "mean_response_time", "mean_power", "best_family", "best_gap", "error"
        if self.command == FUNCTION or "model" in self.columns:
            return *self.swept, *self._main(), "error"
        return *self.swept, *main

    def _main(self) -> list[str]:
        """The main results of a user's model or function."""
        if self.command == FUNCTION:
            return [name for name in self.columns if name not in (*self._inputs, "error")]
        found = [name for name in self.columns if name.startswith("mean_")]
        found = [name for name in found if not name.endswith(("_low", "_high"))]
        return [
            name for name in ("best_family", "best_gap", "cost", *found) if name in self.columns
        ]


def results_from(store: Store, layout: dict[str, Any], computed: int) -> Results:
    """The results of the points that `layout` lists, in its order."""
    command, columns = layout["command"], dict[str, list[Any]]()
    count, errors, failed, versions = 0, list[str | None](), 0, set[str]()
    for _, labels in layout["points"]:
        for name in labels:
            columns.setdefault(column_of(name), [])
    inputs = tuple(columns)
    for key, labels in layout["points"]:
        outcome = store.get(key)
        error = _UNFINISHED if outcome is None else outcome.error
        failed += error is not None
        versions |= {outcome.version} if outcome else set()
        given = {column_of(name): cell(value) for name, value in labels.items()}
        for row in (
            _rows(command, json.loads(outcome.result)) if outcome and outcome.result else [{}]
        ):
            for name, value in (row | given).items():
                column = columns.setdefault(name, [])
                column.extend([None] * (count - len(column)))
                column.append(value)
            errors.append(error)
            count += 1
    if command != FUNCTION:
        columns.setdefault("cost", [])
    for column in columns.values():
        column.extend([None] * (count - len(column)))
    return Results(
        title=layout["title"],
        command=command,
        columns=columns | {"error": errors},
        swept=tuple(map(column_of, layout["swept"])),
        points=len(layout["points"]),
        failed=failed,
        computed=computed,
        versions=tuple(sorted(versions)),
        _inputs=inputs,
    )


def as_csv(results: Results) -> str:
    """One header row, then the rows. Numbers keep all their digits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(results.columns)
    writer.writerows(
        zip(*(map(_inert, column) for column in results.columns.values()), strict=True)
    )
    return text.getvalue()


def _rows(command: str, result: dict[str, Any]) -> list[Row]:
    if "row" not in result:
        return COMMANDS[command].rows(result)
    doubts = " ".join(result.get("warnings", ()))
    return [result["row"] | ({"warnings": doubts} if doubts else {})]


def _inert(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@")) or value.startswith(tuple("\t\r"))
    )
    return f"'{value}" if risky else value
