"""What each format's reader takes and gives: blocks of whole lines, and batches of named cells."""

import io
import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from mdpfarm._support import (
    Flags,
    InputError,
    Ints,
    SizeLimitError,
    layout_of,
    marked_encoding,
    memory_limit,
    shape_of,
)
from mdpfarm._traces._numbers import readings
from mdpfarm._traces._shapes import PADDING, Cells, cells_of

BLOCK = 1 << 22
SAMPLE_ROWS, BATCH_ROWS = 300, 100_000
_BYTES_PER_ROW = 100
REMEDY = "Use a part of it, or raise the limit with MDPFARM_MAX_GB."
FROM_PYTHON = "From Python, fit and plan also take a pandas DataFrame or arrays."

# The first lines that aren't blank, with their numbers.
Head = list[tuple[int, str]]


class EmptyError(InputError):
    """A file has no rows."""


@contextmanager
def refusing(errors: tuple[type[Exception], ...], says: Callable[[str], str]) -> Iterator[None]:
    """Turn what a library raises on bad data into an `InputError`, which `says` its reason."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(says(str(error).strip().partition("\n")[0][:100])) from None


class Block(NamedTuple):
    """Lines that each end in a newline, and the number of the first."""

    first: int
    text: str


def require_rows(rows: float, what: str) -> None:
    """Refuse more requests than fit in memory."""
    if rows > (most := memory_limit() / _BYTES_PER_ROW):
        raise SizeLimitError(f"it has over {most:,.0f} {what}, which is the size limit. {REMEDY}")


def require_bytes(size: int) -> None:
    """Refuse more data than fits in memory."""
    if size > memory_limit():
        raise SizeLimitError(
            f"it holds over {memory_limit() / 1e9:g} GB, which is the size limit. {REMEDY}"
        )


def text_blocks(file: IO[bytes], start: bytes) -> Iterator[Block]:
    """The blocks of a file whose first bytes are `start`."""
    unmarked = "utf-8-sig"
    for name, high, low in ("le", start[1::2], start[::2]), ("be", start[::2], start[1::2]):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            unmarked = f"utf-16-{name}"
    return _blocks(io.TextIOWrapper(file, marked_encoding(start, unmarked), errors="replace"))


def _blocks(stream: IO[str]) -> Iterator[Block]:
    first, left, document = 1, "", None
    while text := left + stream.read(BLOCK):
        rest, left = stream.readline(BLOCK), ""
        text += rest
        if "\0" in text:
            line = first + text.count("\n", 0, text.index("\0"))
            raise InputError(
                f"line {line:,} isn't text. Save it as CSV or JSON Lines, in UTF-8. {FROM_PYTHON}"
            )
        if document is None:
            opening, ended, _ = text.lstrip().partition("\n")
            document = opening.startswith(("[", "{")) and not (ended and opening.endswith("}"))
        if len(rest) == BLOCK:
            if not (cut := document and _after_comma(text)):
                raise SizeLimitError(
                    f"line {first + text.count(chr(10), 0, -1):,} is over {BLOCK // 10**6} MB "
                    "long, which is the size limit. Write one request on each line."
                )
            text, left = text[:cut], text[cut:]
        # Files that were joined have a byte-order mark each, and DOS ended a file with 0x1a.
        text = text.replace("\ufeff", "").rstrip("\x1a")
        yield Block(first, text + "\n" * (not text.endswith("\n")))
        first += occurrences(text.encode(errors="replace"), "\n")


def _after_comma(text: str) -> int:
    """Where JSON on one long line can be broken: after a late comma outside strings, or 0."""
    bare = text.replace("\\\\", "  ").replace('\\"', "  ")
    end, quotes = len(bare), bare.count('"')
    while (comma := bare.rfind(",", len(bare) - BLOCK, end)) >= 0:
        end, quotes = comma, quotes - bare.count('"', comma, end)
        if quotes % 2 == 0:
            return comma + 1
    return 0


def occurrences(data: bytes, letter: str) -> int:
    """What `bytes.count` gives, several times sooner."""
    if ord(letter) not in data:
        return 0
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(letter)))


def head_of(blocks: Iterator[Block]) -> tuple[Head, Iterator[Block]]:
    """The head, and all the blocks again."""
    for block in blocks:
        if not block.text.isspace():
            filled = (
                pair for pair in enumerate(io.StringIO(block.text), block.first) if pair[1].strip()
            )
            return list(itertools.islice(filled, SAMPLE_ROWS)), itertools.chain([block], blocks)
    raise EmptyError("it is empty. Give a log with a row for each request.")


class Batch(NamedTuple):
    """Some rows: the line that each starts on, the cells asked for, and why some are unusable."""

    lines: Ints
    cells: dict[str, Cells]
    faults: dict[int, str]
    start: int | None = None  # in a table, the line from which rows were looked for

    def only(self, keep: Flags) -> "Batch":
        """These rows, with their faults."""
        place, cells = keep.cumsum() - 1, {name: one[keep] for name, one in self.cells.items()}
        faults = {int(place[at]): fault for at, fault in self.faults.items() if keep[at]}
        return Batch(self.lines[keep], cells, faults)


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
    """Columns that are all in memory. Rows go by their numbers."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        super().__init__({})
        self.hold(columns)

    def hold(self, columns: Mapping[str, Any]) -> None:
        """Replace the columns, for a format that can make them only once it is asked."""
        self._columns = columns
        self.sample = {name: list(self._cells(name, slice(SAMPLE_ROWS))) for name in columns}

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        lines = np.arange(max(map(len, self._columns.values()))) + 1
        for first in range(0, len(lines), BATCH_ROWS):
            part = slice(first, first + BATCH_ROWS)
            yield Batch(lines[part], {name: self._cells(name, part) for name in names}, {})

    def _cells(self, name: str, part: slice) -> Cells:
        return cells_of(self._columns[name][part])


def kind_of(cell: str) -> str:
    """One of "number", "stamp", "date" and "clock", or "" for other text."""
    shape = shape_of(cell.strip(PADDING))
    if readings(shape):
        return "number"
    if layout := layout_of(shape):
        return "stamp" if layout.date and layout.clock else "date" if layout.date else "clock"
    return ""
