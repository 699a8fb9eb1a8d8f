"""What the script of each paper is given, and what it gives back."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mdpfarm as mf

from ._charts import Chart
from ._claims import Claim

Row = dict[str, Any]
Findings = tuple[list[Chart], list[Claim]]


@dataclass(frozen=True)
class Run:
    """A `small` run has coarse grids and short simulations, and stores no studies."""

    out: Path
    small: bool

    def study(self, name: str, *, small: Mapping[str, object]) -> list[Row]:
        """The rows of a study file. In a small run, `small` replaces the values that it names."""
        path = Path(__file__).with_name(f"{name}.toml")
        if self.small:
            study = tomllib.loads(path.read_text(encoding="utf-8"))
            for table in study["options"], study.get("parameters", {}), *study.get("cases", ()):
                for key in table.keys() & small.keys():
                    # A single value of a case says which figure the case is for.
                    if key == "jobs" or isinstance(table[key], list | dict):
                        table[key] = small[key]
            results = mf.study.run(study, workers=1)
        else:
            results = mf.study.run(path, out=self.out / name)
        if results.failed:
            reason = next(filter(None, results.columns["error"]))
            raise SystemExit(f"{results.failed} points of {path.name} failed. The first: {reason}")
        return results.rows()
