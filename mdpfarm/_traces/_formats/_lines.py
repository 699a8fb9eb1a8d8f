"""Readers of a record on each line, and filters for the rows that aren't requests."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from mdpfarm._support import Flags, shown
from mdpfarm._traces._names import key_of
from mdpfarm._traces._rows import Batch, Block, Head, Rows, head_of
from mdpfarm._traces._shapes import Cells, cells_of

# A line's fields, or None if it isn't in the format.
_Parser = Callable[[str], dict[str, str] | None]

_key = functools.lru_cache(maxsize=4096)(key_of)


class Records(Rows):
    """Rows that a function parses one by one. `quick` gives only the field "time"."""

    def __init__(
        self, kind: str, parse: _Parser, head: Head, blocks: Iterator[Block], quick: _Parser | None
    ) -> None:
        records = list(filter(None, (parse(line.strip()) for _, line in head)))
        names = {_key(name): name for record in reversed(records) for name in record}
        super().__init__({name: [_get(one, name) for one in records] for name in names.values()})
        self._kind, self._parse, self._quick, self._blocks = kind, parse, quick, blocks

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        parse = self._quick if self._quick and list(names) == ["time"] else self._parse
        for block in self._blocks:
            lines: list[int] = []
            columns: dict[str, list[str]] = {name: [] for name in names}
            faults = {}
            for number, line in enumerate(map(str.strip, block.text.split("\n")), block.first):
                if not line or line.startswith(("#", "//")):
                    self.comments += bool(line)
                    continue
                record = parse(line)
                if record is None:
                    record, faults[len(lines)] = {}, f"{shown(line)} is not {self._kind}"
                for name, column in columns.items():
                    column.append(_get(record, name))
                lines.append(number)
            cells = {name: cells_of(column) for name, column in columns.items()}
            yield Batch(np.array(lines, np.int64), cells, faults)


def _get(record: dict[str, str], name: str) -> str:
    if name in record:
        return record[name]
    return next((value for key, value in record.items() if _key(key) == _key(name)), "")


# A request's duration where the tool has none to give.
UNKNOWN = "-1"
MESSAGES = "they are other messages in the log"

Columns = dict[str, Cells]
# Which rows aren't requests, by reason. It may also rewrite cells.
_RowFilter = Callable[[Columns], Mapping[str, Flags]]


def filter_lines(
    read: Callable[[Head, Iterator[Block]], Rows],
    head: Head,
    blocks: Iterator[Block],
    reason_of: Callable[[str], str | None],
) -> Rows:
    """What `read` makes of the text without the lines that have a reason to be left out."""

    tally: Counter[str] = Counter()

    def blanked(block: Block) -> Block:
        lines = block.text.split("\n")
        reasons = [line.strip() and line[0] != "#" and reason_of(line) for line in lines]
        tally.update(map(str, filter(None, reasons)))
        kept = ("" if reason else line for line, reason in zip(lines, reasons, strict=True))
        return block._replace(text="\n".join(kept))

    rows = read(*head_of(map(blanked, blocks)))
    rows.not_requests = tally
    return rows


class Filtered(Rows):
    """Another reader's rows, through a filter that gets the columns asked for and those it `needs`.

    The filter sees each row together with the next. `aliases` are further names for columns.
    """

    def __init__(
        self,
        inner: Rows,
        needs: Sequence[str],
        row_filter: _RowFilter,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self._inner, self._filter, self._aliases = inner, row_filter, aliases or {}
        self._needs = [name for name in needs if name in inner.sample]
        sample = {name: np.array(cells, object) for name, cells in inner.sample.items()}
        kept = self._kept(sample, len(next(iter(sample.values()), ())))[0]
        kept |= not kept.any()  # The requests may start further on.
        super().__init__({name: list(cells[kept]) for name, cells in sample.items()})
        self.sample |= {alias: self.sample[name] for alias, name in self._aliases.items()}
        self.decimal, self.not_requests = inner.decimal, inner.not_requests
        self.notes, self.warnings = inner.notes, inner.warnings

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        real = {name: self._aliases.get(name, name) for name in names}
        for batch, count in _overlapping(self._inner.batches([*{*real.values(), *self._needs}])):
            cells = {name: column.astype(object) for name, column in batch.cells.items()}
            kept, reasons = self._kept(cells, len(batch.lines))
            kept[list(batch.faults)], kept[count:] = True, False
            for reason, marked in reasons.items():
                self.leave_out(reason, int((marked & ~kept)[:count].sum()))
            yield batch._replace(cells={name: cells[real[name]] for name in names}).only(kept)
        self.comments = self._inner.comments

    def _kept(self, cells: Columns, count: int) -> tuple[Flags, dict[str, Flags]]:
        """The requests, and each other row under its first reason."""
        kept, reasons = np.ones(count, bool), {}
        for reason, marked in self._filter(cells).items():
            reasons[reason] = marked & kept
            kept &= ~marked
        return kept, reasons


def settle(log: Rows, time: str | None, units: Mapping[str, str]) -> None:
    """Say that each row is one request, and what the tool documents about its columns."""
    log.known |= {"count": "none", "unknown": UNKNOWN} | ({"time": time} if time else {})
    log.known |= {f"unit of {name}": unit for name, unit in units.items() if name in log.sample}


def where(cells: Cells, test: Callable[[str], object]) -> Flags:
    """Which cells pass the test."""
    return np.fromiter(map(bool, map(test, cells)), bool, len(cells))


def _overlapping(batches: Iterator[Batch]) -> Iterator[tuple[Batch, int]]:
    """Each batch with the first row of the next, and how many of the rows are its own."""
    filled = (batch for batch in batches if len(batch.lines))
    for batch, following in itertools.pairwise(itertools.chain(filled, [None])):
        assert batch
        count, cells = len(batch.lines), batch.cells
        if following:
            cells = {name: np.append(cells[name], following.cells[name][:1]) for name in cells}
            batch = Batch(np.append(batch.lines, following.lines[0]), cells, batch.faults)
        yield batch, count
