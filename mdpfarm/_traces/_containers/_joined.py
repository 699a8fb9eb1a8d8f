"""The rows of one log or of several, each with its own header, as one table."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from mdpfarm._support import InputError, PathLike, shown
from mdpfarm._traces._containers._archives import PARQUET, Member, Members, blamed, seekable
from mdpfarm._traces._containers._console import Console
from mdpfarm._traces._formats import Parquet, rows_of
from mdpfarm._traces._names import key_of
from mdpfarm._traces._rows import Asked, Batch, EmptyError, Head, Rows, head_of, text_blocks
from mdpfarm._traces._trace import SYNTHETIC_MARK

Paths = PathLike | Sequence[PathLike]

_HEAD_LINES = 300
_ROTATED = re.compile(r"(.*?)(?:\.(\d{1,3})|[-._](\d[\d_-]{7,}))?(?:\.(?:gz|bz2|xz|zst))?", re.S)
_MEANINGS = "unit", "time is end", "count", "count_kind", "interval"


class _Log(NamedTuple):
    name: str
    rows: Rows
    console: Console | None
    synthetic: bool


def title_of(paths: Paths, short: bool = False) -> str:
    """As in "a.log and 2 more". `short` leaves out the folder."""
    first, *others = _listed(paths) or ["[]"]
    more = f" and {len(others):,} more" * bool(others)
    return f"{os.path.basename(first) if short else first}{more}"


@contextmanager
def opened(paths: Paths, columns: Sequence[object], *, filtered: bool) -> Iterator["Joined"]:
    """The rows of these files. `columns` are those that the user named.

    If the rows will be `filtered`, the limit on their number is left to whoever keeps them.
    """
    if not (listed := _listed(paths)):
        raise InputError("the list has no file. Give at least one.")
    numbered = any(str(name).strip().isdecimal() for name in columns)
    try:
        with ExitStack() as stack:
            members = Members(sorted(listed, key=_age), stack, filtered)
            yield Joined(members, stack.enter_context(members.read()), numbered)
    except OSError as error:
        raise InputError(f"it can't be read ({error.strerror}). Check the disk.") from None


def _listed(paths: Paths) -> list[PathLike]:
    if isinstance(paths, str | bytes | os.PathLike) or hasattr(paths, "read"):
        return [paths]  # type: ignore[list-item]
    return list(paths) if hasattr(paths, "__iter__") else [paths]  # type: ignore[list-item]


def _age(path: PathLike) -> tuple[str, int, str]:
    """Oldest first, as logrotate names them, since the order tells a clock change's two hours."""
    found = _ROTATED.fullmatch(str(path))
    assert found
    return found[1], -int(found[2] or -1), found[3] or "~"


class Joined(Rows):
    """The first log stands for all: its columns are chosen, and the others must have them too."""

    def __init__(self, members: Members, files: Iterator[Member], numbered: bool) -> None:
        self._members, self._numbered = members, numbered
        self._empty: list[str] = []
        self._logs = filter(None, map(self._log, files))
        if (first := next(self._logs, None)) is None:
            passed = [*self._empty, *members.skipped]
            only = f", only {_some(passed)}" if passed else ""
            raise InputError(f"it holds no log with rows{only}. Give a log of requests.")
        super().__init__(first.rows.sample)
        vars(self).update({key: one for key, one in vars(first.rows).items() if key[0] != "_"})
        self._first, self._settled = first, dict(first.rows.known)
        self._asked = self._left = Asked()
        self.synthetic = first.synthetic

    def take(self, asked: Asked) -> Asked:
        """As in `Rows`. Each later log is asked the same when its turn comes."""
        rows, sample = self._first.rows, self.sample
        if isinstance(asked.where, Iterator):
            asked = asked._replace(where=list(asked.where))
        with blamed(self._first.name):
            self._asked, self._left = asked, rows.take(asked)
        self.sample, self.known, self._settled = rows.sample, rows.known, dict(rows.known)
        if self.sample is not sample and self._members.count > 1:
            self.warnings.append(
                "each file is turned into counts on its own, and they are added where their times "
                "overlap. Check that no two cover the same requests."
            )
        return self._left

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        yield from self._batches(self._first, names, names)
        self.comments = self._first.rows.comments
        read = [self._first.name]
        for log in self._logs:
            yield from self._batches(log, names, self._own_names(log, names))
            self.comments += log.rows.comments
            self.not_requests.update(log.rows.not_requests)
            self.notes += [note for note in log.rows.notes if not _is_among(note, self.notes)]
            self.warnings += [f"{log.name}: {warning}" for warning in log.rows.warnings]
            self.synthetic |= log.synthetic
            read.append(log.name)
        self._report(read)

    def _log(self, member: Member) -> _Log | None:
        """None for one of several that has no rows, as a log has just after its rotation."""
        name, several = member.name, self._members.count > 1
        with blamed(name):
            try:
                if member.start.startswith(PARQUET):
                    return _Log(name, Parquet(seekable(member.file)), None, False)
                console = Console(text_blocks(member.file, member.start), self._numbered)
                head, blocks = head_of(console.blocks, _HEAD_LINES)
                if not (several and _is_only_header(head)):
                    return _Log(name, rows_of(head, blocks), console, SYNTHETIC_MARK in head[0][1])
            except EmptyError:
                if not several:
                    raise
        self._empty.append(name)
        return None

    def _batches(self, log: _Log, names: Sequence[str], own: Sequence[str]) -> Iterator[Batch]:
        self.place = f"{log.name}, {log.rows.place}" if log.name else log.rows.place
        with blamed(log.name):
            for batch in log.rows.batches(own):
                cells = {name: batch.cells[its] for name, its in zip(names, own, strict=True)}
                yield batch._replace(cells=cells)
        if log.console:
            log.console.report(log.rows)

    def _own_names(self, log: _Log, names: Sequence[str]) -> list[str]:
        """What a later log calls these columns. It must mean the same by them."""
        first, rows, remedy = self._first, log.rows, "Give only files of one kind."
        if rows.format != first.rows.format:
            raise InputError(
                f"the formats are mixed: {first.name} is {first.rows.format}, but {log.name} is "
                f"{rows.format}. {remedy}"
            )
        with blamed(log.name):
            if rows.take(self._asked) != self._left:
                raise InputError(f"it is laid out differently from {first.name}. {remedy}")
        spelled = {key_of(name): name for name in rows.sample}
        own = [name if name in rows.sample else spelled.get(key_of(name), "") for name in names]
        if "" in own:
            raise InputError(
                f"{log.name} has no column {names[own.index('')]!r}, which {first.name} has. Its "
                f"columns are {_some(list(rows.sample))}. {remedy}"
            )
        keys = [(key, key) for key in _MEANINGS]
        keys += [(f"unit of {a}", f"unit of {b}") for a, b in zip(names, own, strict=True)]
        differing = [a for a, b in keys if self._settled.get(a) != rows.known.get(b)]
        if differing := differing + ["decimal mark"] * (rows.decimal != first.rows.decimal):
            raise InputError(
                f"{first.name} and {log.name} differ in their {shown(differing[0])}. {remedy}"
            )
        return own

    def _report(self, read: list[str]) -> None:
        if len(read) > 1:
            self.notes.append(f"{len(read):,} files are read as one log: {_some(read)}.")
        elif read[0]:
            self.notes.append(f"The log is {read[0]}.")
        if self._members.skipped:
            self.notes.append(
                f"Skipped in the archive, as no logs: {_some(self._members.skipped)}."
            )
        if self._empty:
            self.notes.append(f"Skipped, as they have no rows: {_some(self._empty)}.")
        self.warnings += self._members.warnings


def _is_only_header(head: Head) -> bool:
    lines = [line for _, line in head if not line.startswith(("#", ";"))]
    return len(head) < _HEAD_LINES and len(lines) <= 1 and not re.search(r"\b\d", "".join(lines))


def _is_among(note: str, notes: list[str]) -> bool:
    """But for its example."""
    return note.partition("'")[0] in (one.partition("'")[0] for one in notes)


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
