"""Plain tables: CSV and its relatives, and W3C extended logs."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mdpfarm._support import InputError, Ints, shown
from mdpfarm._traces._names import TIME, key_of, says, says_count
from mdpfarm._traces._rows import BLOCK, FROM_PYTHON, Batch, Block, Head, Rows, kind_of
from mdpfarm._traces._shapes import PADDING, Cells, packed_columns

BLANKS = r"\s+"
# A spreadsheet's #N/A or #### stands for a value, so it doesn't open a comment.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?]|#{3,}$)|;|//")
# Fewer characters than this aren't worth loading the compiled loops for.
_WORTH_PACKING = 1 << 20


class Frame(NamedTuple):
    """Where a file's table is, and how its rows are split."""

    separator: str
    names: list[str]
    start: int  # the line after the header
    sample: list[list[str]]
    titles: list[str]


class Table(Rows):
    """Rows that pandas splits, or a compiled loop where they are many and plain."""

    def __init__(self, frame: Frame, blocks: Iterator[Block]) -> None:
        full = [row + [""] * (len(frame.names) - len(row)) for row in frame.sample]
        super().__init__({name: [row[k] for row in full] for k, name in enumerate(frame.names)})
        self._frame, self._blocks = frame, blocks
        self.decimal = "," if frame.separator == ";" else "."
        if titles := frame.titles:
            more = f", and {len(titles) - 1:,} more" * (len(titles) > 1)
            self.notes.append(f"Skipped above the table: {shown(titles[0])}{more}.")

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`. A header that comes again counts as a comment."""
        first, text, spanning = self._frame.start, "", 0
        for block in self._blocks:
            text += block.text.split("\n", max(first - block.first, 0))[-1]
            if plain := self._plain(first, text, names):
                first, text = first + len(plain.lines), ""
                yield plain
                continue
            try:
                cells = self._cells(text)
            except pd.errors.ParserError:  # A quoted cell goes on in the next block.
                if len(text) > 3 * BLOCK:
                    break
                continue
            count, heights = text.count("\n"), np.ones(len(cells), np.int64)
            if len(cells) != count:
                heights += np.array(["".join(row).count("\n") for row in cells])
            lines = first + heights.cumsum() - heights
            yield self._filtered(lines, cells, names)._replace(start=first)
            first, text, spanning = first + count, "", spanning + count - len(cells)
        if text:
            odd = (k for k, line in enumerate(text.split("\n")) if line.count('"') % 2)
            raise InputError(
                f"a quote on or after line {first + next(odd, 0):,} is never closed. Mend that row."
            )
        if spanning:
            self.warnings.append(f"{spanning:,} lines lie inside quoted cells, and so aren't rows.")

    def _plain(self, first: int, text: str, names: Sequence[str]) -> Batch | None:
        """The rows of a long text in which each line is a full row."""
        separator, header = self._frame.separator, self._frame.names
        if len(text) < _WORTH_PACKING or separator == BLANKS or not names:
            return None
        wanted = {name: header.index(name) for name in names}
        if (columns := packed_columns(text, separator, header, list(wanted.values()))) is None:
            return None
        lines = np.arange(first, first + len(columns[0]))
        return Batch(lines, dict(zip(wanted, columns, strict=True)), {})

    def _filtered(self, lines: Ints, cells: Cells, names: Sequence[str]) -> Batch:
        """The rows without blanks and comments."""
        header, kept, faults = self._frame.names, np.ones(len(lines), bool), {}
        # A row that starts with a digit is no blank, comment or header.
        odd = [k for k, cell in enumerate(cells[:, 0]) if not cell[:1].isdigit()]
        for k in odd:
            row = [cell.strip(PADDING) for cell in cells[k]]
            if row[0].lower() == "#fields:" and row[1:] != header:
                raise InputError(f"line {lines[k]:,} changes the columns. Split the file there.")
            remark = (
                COMMENT.match(row[0])
                or (
                    row[0].lower() == header[0].lower()
                    # A column with no name goes by its number.
                    and [key_of(cell or str(n)) for n, cell in enumerate(row[:-1], 1)]
                    == [*map(key_of, header)]
                )
            )
            kept[k] = any(row) and not remark
            self.comments += bool(remark)
        if not kept.all():
            lines, cells = lines[kept], cells[kept]
        for at in np.flatnonzero(cells[:, -1] != "").tolist():
            if cells[at, -1].strip(PADDING):
                faults[at] = f"it has more than the {len(header)} columns of the header"
        return Batch(lines, {name: cells[:, header.index(name)] for name in names}, faults)

    def _cells(self, text: str) -> Cells:
        """One column more than the header has, which shows a row that is too long."""
        separator, width = self._frame.separator, len(self._frame.names) + 1
        ruler = (" " if separator == BLANKS else separator).join(map(str, range(width)))
        table = pd.read_csv(
            io.StringIO(f"{ruler}\n{text}"),
            sep=separator,
            usecols=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE if separator == BLANKS else csv.QUOTE_MINIMAL,
        )
        return table.to_numpy()


# CSV and its relatives.
_SEPARATORS = "\t", ";", "|", ",", BLANKS
_OPENINGS = {
    r"<!doctype html|<html": "a web page, as a failed download often is",
    r"<\?xml|<\w+[^>]*>\s*($|<)": "XML",
    r"%PDF-": "a PDF document",
    r"version https://git-lfs": "a Git LFS pointer, which git lfs pull replaces with the data",
}


def read_table(head: Head, blocks: Iterator[Block]) -> Table:
    """The table under the separator that makes the most sense of the first lines."""
    for opening, kind in _OPENINGS.items():
        if re.match(opening, head[0][1].lstrip(), re.IGNORECASE):
            raise InputError(f"it is {kind}. Give the log as CSV or JSON Lines. {FROM_PYTHON}")
    scored = list(filter(None, (_framed(head, separator) for separator in _SEPARATORS)))
    if not scored:
        raise InputError(
            f"no times were found in its first lines, which end with {shown(head[-1][1].strip())}. "
            "Give CSV, TSV, JSON Lines, the Standard Workload Format or an access log, with times "
            f"as in 2024-05-31T12:00:00.250, or as numbers. {FROM_PYTHON}"
        )
    most = max(rows for rows, _, _ in scored)
    return Table(max(scored, key=lambda one: (one[0] > most / 2, one[1]))[2], blocks)


def _framed(head: Head, separator: str) -> tuple[int, tuple[float, ...], Frame] | None:
    """How many rows have values under this separator, a score for the rest of it, and the table."""
    lasts, rows = split_rows(head, separator)
    marks = [{k for k, cell in enumerate(row) if kind_of(cell)} for row in rows]
    remarks = [bool(COMMENT.match(row[0])) for row in rows]
    data = [k for k in range(len(rows)) if marks[k] and not remarks[k]]
    if not data:
        return None
    width = Counter(len(rows[k]) for k in reversed(data)).most_common(1)[0][0]
    seen = Counter(column for k in data for column in marks[k])
    valued = {column for column, times in seen.items() if times > len(data) / 2} or set(seen)
    body = next((k for k in data if marks[k] >= valued), data[0])

    def heads(k: int) -> bool:
        named = [column for column in valued if column < len(rows[k]) and rows[k][column]]
        fits = len(rows[k]) == width or not remarks[k]
        # The first column may be an index with no name.
        return fits and not marks[k] and bool(named) and valued - {0} <= set(named)

    headers = [k for k in range(body) if heads(k)]
    at = max(
        headers,
        key=lambda k: (any(says(cell, TIME) or says_count(cell) for cell in rows[k]), k),
        default=None,
    )
    if at is None:
        start, header = body, [""] * width
    else:
        start, header = at + 1, [rows[at][0].lstrip("#/ "), *rows[at][1:]]
    names: list[str] = []
    for number, name in enumerate(header, 1):
        names.append(f"{name} {number}".strip() if not name or name in names else name)

    sample = [row for k, row in enumerate(rows) if k >= start and not remarks[k] and any(row)]
    if not sample:
        return None
    share = sum(map(len, marks[start:])) / max(sum(len(row) - row.count("") for row in sample), 1)
    if (width == 1 and any(mark in header[0] for mark in ",;\t") and share < 0.9) or not share:
        return None
    above = range(start - (at is not None))
    titles = [dict(head)[lasts[k]].strip() for k in above if any(rows[k])]
    # A date and its time, or words of a text, are also parted by blanks.
    score = at is not None and len(header) == width, separator != BLANKS, share, width
    frame = Frame(separator, names, lasts[start - 1] + 1 if start else 1, sample, titles)
    return sum(k >= start for k in data), score, frame


def split_rows(head: Head, separator: str) -> tuple[list[int], list[list[str]]]:
    """The line that each row ends on, and the rows."""
    if separator == BLANKS:
        return [number for number, _ in head], [line.split() for _, line in head]
    reader = csv.reader((line for _, line in head), delimiter=separator, skipinitialspace=True)
    lasts, rows = [], []
    with contextlib.suppress(csv.Error):  # A cell is too long to sample.
        for row in reader:
            lasts.append(head[reader.line_num - 1][0])
            rows.append([cell.strip(PADDING) for cell in row])
    return lasts, rows


# W3C extended logs, as IIS writes them.
def read_w3c(head: Head, blocks: Iterator[Block]) -> Table | None:
    """A #Fields line names the columns, and blanks part the cells."""
    titles = (line.split()[1:] for _, line in head if line.lower().startswith("#fields:"))
    if not (names := next(titles, None)):
        return None
    sample = [line.split() for _, line in head if not line.startswith("#")]
    table = Table(Frame(BLANKS, names, 1, sample, []), blocks)
    if any(re.match("#Software:.*(Microsoft|IIS)", line) for _, line in head):
        table.known = {"unit of time-taken": "ms"}  # The W3C has it in seconds.
    return table
