"""Files of measured times: one number on each line."""

import math
import re
from pathlib import Path

from mdpfarm.model._checks import shown
from mdpfarm.model._errors import InputError
from mdpfarm.model._files import PathLike, _text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|infinity|nan)", re.IGNORECASE)
# A line that opens like a number is data gone wrong. To skip it as a header would lose a sample.
_OPENS_AS_NUMBER = re.compile(r"\W*\d")


def read_samples(path: PathLike) -> list[float]:
    """The times in a file. Blank lines, # comments and words above the first time are skipped."""
    times: list[float] = []
    for number, line in enumerate(_text(Path(path)).split("\n"), start=1):
        cell = line.partition("#")[0].strip().rstrip(",;\t ").strip("\"' ")
        if _NUMBER.fullmatch(cell):
            if not 0 <= float(cell) < math.inf:
                raise InputError(
                    f"{cell} on line {number} is out of range. Use finite times, 0 or more."
                )
            times.append(float(cell))
        elif cell and (times or _OPENS_AS_NUMBER.match(cell)):
            raise InputError(
                f"{shown(cell)} on line {number} is not a number. Write one time on each line, "
                "with a point for decimals and no unit or thousands separator."
            )
    if not times:
        raise InputError("it holds no times. Write one number on each line, in a single column.")
    return times
