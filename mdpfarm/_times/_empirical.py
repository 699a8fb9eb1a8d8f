"""Measured times, drawn with replacement."""

import math
import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from mdpfarm._support import (
    Floats,
    InputError,
    PathLike,
    kind_of_unit,
    read_text,
    read_times,
    report,
    shown,
    time_value,
)
from mdpfarm._times._base import Distribution


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Empirical(Distribution):
    """Each of `samples` with equal probability. They are kept sorted, and their order is lost."""

    family: ClassVar[str] = "empirical"
    samples: Floats
    mean: float
    _file: str | None = field(default=None)
    _rescaled: bool = field(default=False)

    def __init__(self, samples: ArrayLike) -> None:
        samples = read_times("sample", samples)
        try:
            values = np.array(samples, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not values.size:
            raise InputError(
                f"samples {shown(samples)} are not a list of numbers. Give one time or more, or "
                "read a file with Empirical.load."
            )
        bad = values[~(np.isfinite(values) & (values >= 0))]
        if bad.size:
            raise InputError(
                f"sample {shown(float(bad[0]))} is out of range. Use finite times, 0 or more."
            )
        if not values.any():
            raise InputError("every sample is 0. Give at least one time above 0.")
        values.sort()
        values.flags.writeable = False
        self._set("samples", values)
        self._set("mean", float((values / len(values)).sum()))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a text file with one time on each line, under an optional header."""
        try:
            loaded = cls(read_samples(path))
        except InputError as error:
            raise InputError(f"samples file {os.fspath(path)}: {error}") from None
        loaded._set("_file", os.fspath(path))
        return loaded

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and np.array_equal(self.samples, other.samples)

    def __hash__(self) -> int:
        return hash((len(self.samples), self.mean))

    def __repr__(self) -> str:
        return f"<Empirical: {len(self.samples):,} samples, mean {self.mean:.6g}>"

    def __str__(self) -> str:
        if self._file is None:
            return f"empirical ({len(self.samples):,} samples, mean {self.mean:.6g})"
        return f"empirical:file={self._file}" + f",mean={shown(self.mean)}" * self._rescaled

    @cached_property
    def _sums(self) -> dict[int, Floats]:
        """Running sums of powers, by order: a search for thresholds asks for thousands."""
        return {}

    def _partial(self, k: int, time: float) -> float:
        if k not in self._sums:
            with np.errstate(over="ignore"):
                self._sums[k] = np.cumsum(self.samples**k) / len(self.samples)
        count = int(self.samples.searchsorted(time, side="right"))
        return float(self._sums[k][count - 1]) if count else 0.0

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self.samples[(rng.random(n) * len(self.samples)).astype(np.int64)]

    def _scaled(self, mean: float) -> Self:
        copy = type(self)(self.samples * (mean / self.mean))
        for name, value in ("mean", mean), ("_file", self._file), ("_rescaled", True):
            copy._set(name, value)
        return copy


# Files of measured times: one on each line, as a number or with a unit.

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|infinity|nan)", re.IGNORECASE)
# A line that opens like a number, or marks a missing one, is data and not a header.
_DAMAGED = re.compile(r"#|\W*\d|(n/?a|null|none|-+)$", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! stands for a sample, so it doesn't open a comment.
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?]).*")


def read_samples(path: PathLike) -> list[float]:
    """The times in a file. Blank lines, # comments and words above the first time are skipped."""
    times: list[float] = []
    headed = False
    bare = stated = 0  # The last lines with a time above 0 and no unit, and with a unit.
    for number, line in enumerate(read_text(Path(path)).split("\n"), start=1):
        cell = _COMMENT.sub("", line).strip().rstrip(",;\t ").strip("\"' ")
        if _NUMBER.fullmatch(cell):
            if not 0 <= (time := float(cell)) < math.inf:
                raise InputError(
                    f"{cell} on line {number} is out of range. Use finite times, 0 or more."
                )
            times.append(time)
            bare = number if time else bare
        elif not cell:
            continue
        elif (times or _DAMAGED.match(cell)) and "," not in cell and kind_of_unit(cell):
            report(f"Reading times: line {number:,}")
            times.append(time_value(f"line {number}:", cell, zero=True))
            stated = number
        elif times or _DAMAGED.match(cell) or (headed and _NUMBER.fullmatch(cell.split()[-1])):
            raise InputError(
                f"{shown(cell)} on line {number} is not a number. Write one time alone on each "
                "line, as in 0.5 or 500ms, with a point for decimals and no thousands separator."
            )
        else:
            headed = True
        if bare and stated:
            raise InputError(
                f"line {stated} has a unit and line {bare} has none. Give every time its unit."
            )
    if not times:
        raise InputError("it holds no times. Write one number on each line, in a single column.")
    return times
