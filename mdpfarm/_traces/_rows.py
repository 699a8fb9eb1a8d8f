"""What the reader of each format gives: named columns of text, in batches."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpfarm._support import Ints, layout_of, shape_of
from mdpfarm._traces._numbers import readings
from mdpfarm._traces._shapes import PADDING, Cells, cells_of

_SAMPLE_ROWS, _BATCH_ROWS = 300, 100_000


class Batch(NamedTuple):
    """Some rows: the line that each starts on, the cells asked for, and why some are unusable."""

    lines: Ints
    cells: dict[str, Cells]
    faults: dict[int, str]


class Asked(NamedTuple):
    """The options of `read` that a format may apply by itself."""

    where: Mapping[str, object] | Iterable[str] | None = None
    count_column: str | None = None
    count_kind: str | None = None
    interval: float | None = None
    time_unit: str | None = None


class Rows(ABC):
    """A file in a known format. `sample` holds the cells of its first rows, by column.

    `known` has the reading options that the format itself settles, and the user's replace:

    - "time", "service" and "count" name a column. "time is end" is "yes" if the time is when a
      request ended, so that its "duration" column, or else its service time, is taken off. A
      "count" of "none" says that each row is one request.
    - "unit" is that of the time, and "unit of COLUMN" that of a duration, as a key of `UNITS`.
    - "count_kind" and "interval" are as in `read`.
    - "series" names the columns, joined by commas, that tell one series of counts from another.
    - "unknown" is the number that stands for no value.
    """

    def __init__(self, sample: dict[str, list[str]]) -> None:
        self.sample = sample
        self.known: dict[str, str] = {}
        self.format = ""  # the module's NAME, unless the reader knows better
        self.not_requests: Counter[str] = Counter()
        self.place = "line"  # what the numbers in the latest batch's `lines` count
        self.decimal = "."
        self.comments = 0
        self.notes: list[str] = []
        self.warnings: list[str] = []

    @abstractmethod
    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """All the rows but blank ones and comments, once."""

    def take(self, asked: Asked) -> Asked:
        """Called once, before `batches`. It returns the options that are still to be applied."""
        return asked

    def leave_out(self, reason: str, count: int = 1) -> None:
        """Tally rows that aren't requests. `reason` follows "12 rows were not requests: "."""
        if count:
            self.not_requests[reason] += int(count)


class Parsed(Rows):
    """Columns that a format has parsed in memory. `lines` are by default the rows' numbers."""

    def __init__(
        self, columns: Mapping[str, Sequence[str] | Cells], lines: Ints | None = None
    ) -> None:
        super().__init__({name: list(cells[:_SAMPLE_ROWS]) for name, cells in columns.items()})
        count = max(map(len, columns.values()), default=0)
        self._columns, self._lines = columns, np.arange(1, count + 1) if lines is None else lines

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        for first in range(0, len(self._lines), _BATCH_ROWS):
            part = slice(first, first + _BATCH_ROWS)
            cells = {name: cells_of(list(self._columns[name][part])) for name in names}
            yield Batch(self._lines[part], cells, {})


def kind_of(cell: str) -> str:
    """One of "number", "stamp", "date" and "clock", or "" for other text."""
    shape = shape_of(cell.strip(PADDING))
    if readings(shape):
        return "number"
    if layout := layout_of(shape):
        return "stamp" if layout.date and layout.clock else "date" if layout.date else "clock"
    return ""
