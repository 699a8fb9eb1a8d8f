"""Some files as one table: the logs inside them, through every layer of archive and compression.

The files are gone through twice: once to check their size and their checksums, so that a refusal
comes before any parsing, and once to read them. Nothing is unpacked to disk.
"""

import bz2
import copy
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from functools import partial
from typing import IO, Any, NamedTuple, Self

from mdpfarm._support import InputError, PathLike, SizeLimitError, memory_limit, opened_input, shown
from mdpfarm._traces._console import Console
from mdpfarm._traces._formats import Parquet, rows_of
from mdpfarm._traces._names import key_of
from mdpfarm._traces._rows import (
    REMEDY,
    SAMPLE_ROWS,
    Asked,
    Batch,
    EmptyError,
    Head,
    Rows,
    head_of,
    occurrences,
    refusing,
    require_bytes,
    require_rows,
    text_blocks,
)
from mdpfarm._traces._trace import SYNTHETIC_MARK

PIECE = 1 << 18
# A decoder holds a window of the text, whose size the file chooses. xz -9 needs 64 MiB.
_WINDOW_BITS = 28
_MARKS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_DAMAGE = (
    *(EOFError, OSError, ValueError, OverflowError, IndexError, RecursionError),
    *(zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
)


class Stream(io.RawIOBase):
    """Pieces of bytes as a file that is read once."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._left = pieces, memoryview(b"")

    def readable(self) -> bool:
        """Always."""
        return True

    def readinto(self, buffer: Any) -> int:
        """As much of the next piece as fits."""
        self._left = self._left or memoryview(next(filter(None, self._pieces), b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size


def damage_named(kind: str, *more: type[Exception]) -> AbstractContextManager[None]:
    """Around code that unpacks this kind of data."""

    def says(reason: str) -> str:
        if "memory" in reason.lower():
            raise SizeLimitError(
                f"its {kind} data needs a window of over {2**_WINDOW_BITS >> 20} MiB to unpack, "
                "which is the size limit. Unpack it first."
            ) from None
        return f"its {kind} data is damaged ({reason or 'it ends too soon'}). Get a whole copy."

    return refusing((*_DAMAGE, *more), says)


def unpacked(codec: str, file: IO[bytes]) -> Iterator[bytes]:
    """The data in pieces of a bounded size."""
    if codec == "gzip":
        yield from _pieces(codec, gzip.GzipFile(fileobj=file, mode="rb"))
    elif codec == "zstd":
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
        options = {int(zstd.DecompressionParameter.window_log_max): _WINDOW_BITS}
        with damage_named(codec, zstd.ZstdError):
            yield from _streams(lambda: zstd.ZstdDecompressor(options=options), file)
    else:
        xz = partial(lzma.LZMADecompressor, lzma.FORMAT_XZ, memlimit=2**_WINDOW_BITS + PIECE)
        with damage_named(codec):
            yield from _streams(xz if codec == "xz" else bz2.BZ2Decompressor, file)


def _streams(new_decoder: Callable[[], Any], file: IO[bytes]) -> Iterator[bytes]:
    """Streams that follow one another. `bz2.open` and its like drop a damaged one in silence."""
    data = b""
    while data := data or file.read(PIECE):
        if not (data := data.lstrip(b"\0")):  # Padding.
            continue
        decoder = new_decoder()
        yield decoder.decompress(data, PIECE)
        while not decoder.eof:
            data = b""
            if decoder.needs_input and not (data := file.read(PIECE)):
                raise EOFError
            yield decoder.decompress(data, PIECE)
        data = decoder.unused_data


WORKBOOK = "it is a workbook. Save its sheet as CSV."
_NO_LOG = re.compile(
    r"(^|/)(__MACOSX/.*|\.git/.*|\._[^/]*|\.DS_Store|\.git\w+|Thumbs\.db|desktop\.ini|_SUCCESS"
    r"|(read_?me|licen[cs]e|copying|notice|changelog|(md5|sha\d+)sums?)([-_.][^/]*)?"
    r"|[^/]*\.(md|rst|pdf|html?|png|jpe?g|svg|md5|sha\d+|crc))$",
    re.IGNORECASE,
)
_IN_WORKBOOKS = {"[Content_Types].xml", "META-INF/manifest.xml", "Index/Document.iwa"}
# Zip's numbers for bzip2, zstd and xz.
_WHOLE_STREAMS = 12, 93, 95
_LINK = 0o12


# A name and its pieces, or None for a folder, a link, or a file whose name says it is no log.
Entry = tuple[str, Iterator[bytes] | None]


def is_tar(start: bytes) -> bool:
    """Whether these bytes are a tar header."""
    try:
        tarfile.TarInfo.frombuf(start[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return start[257:265] in (b"ustar\x0000", b"ustar  \0")
    return True


def tar_entries(file: IO[bytes]) -> Iterator[Entry]:
    """Each must be read before the next is asked for."""
    closed = False

    class Header(tarfile.TarInfo):
        """Left alone, `tarfile` takes a bad or missing header for the archive's end."""

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
            nonlocal closed
            was_closed, closed = closed, False
            try:
                return super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                kind = type(error).__name__
                closed = kind == "EOFHeaderError" or (was_closed and kind == "EmptyHeaderError")
                if closed:
                    raise
                raise EOFError("" if kind == "EmptyHeaderError" else error) from None

    with (
        damage_named("tar"),
        tarfile.open(
            fileobj=file, mode="r|", tarinfo=Header, ignore_zeros=True, errors="replace"
        ) as archive,
    ):
        for one in archive:
            inner = one.isfile() and not _NO_LOG.search(one.name) and archive.extractfile(one)
            yield one.name, _pieces("tar", inner) if inner else None


def zip_entries(file: IO[bytes]) -> Iterator[Entry]:
    """`file` must be seekable, since a zip's list of entries is at its end."""
    damaged = "it is a zip archive or a workbook that is damaged or cut short. Get a whole copy."
    with refusing((*_DAMAGE, NotImplementedError), lambda _: damaged):
        archive = zipfile.ZipFile(file)
    with archive:
        if _IN_WORKBOOKS.intersection(archive.namelist()):
            raise InputError(WORKBOOK)
        for one in sorted(archive.infolist(), key=lambda one: one.header_offset):
            name = one.filename
            other = name.endswith("/") or one.external_attr >> 28 == _LINK or _NO_LOG.search(name)
            yield name, None if other else _zipped(archive, one)


def _zipped(archive: zipfile.ZipFile, one: zipfile.ZipInfo) -> Iterator[bytes]:
    if one.flag_bits & 1:
        raise InputError("it is encrypted. Unpack it first, with its password.")
    if one.compress_type in _WHOLE_STREAMS:
        # `zipfile` would unpack these with no bound, so they are passed on as they are stored.
        one = copy.copy(one)
        one.compress_type, one.file_size = zipfile.ZIP_STORED, one.compress_size
        del one.CRC
    unsupported = "it can't be unpacked here ({}). Unpack it first."
    with refusing((NotImplementedError,), unsupported.format), damage_named("zip"):
        inner = archive.open(one)
    # LZMA has no bound but the size of what it is fed.
    yield from _pieces("zip", inner, 4096 if one.compress_type == zipfile.ZIP_LZMA else PIECE)


def _pieces(kind: str, file: IO[bytes] | gzip.GzipFile, size: int = PIECE) -> Iterator[bytes]:
    with damage_named(kind), file:
        yield from iter(lambda: file.read(size), b"")


PARQUET = b"PAR1"
_START = 4096
# Logs shrink some 5 to 30 times, and gzip at most about 1,000 times.
_BOMB_RATIO, _BOMB_BYTES = 200, 50_000_000
_BYTES_PER_ENTRY, _MOST_LAYERS = 200_000, 6
_ZIP = b"PK\3\4", b"PK\5\6"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": WORKBOOK,
    b"7z\xbc\xaf": "it is a 7z archive. Unpack it first.",
    b"Rar!\x1a": "it is a RAR archive. Unpack it first.",
    b"\x04\x22\x4d\x18": "it is compressed with LZ4. Unpack it first.",
    b"\x1f\x9d": "it is packed with compress. Unpack it first, as gunzip does.",
}


class Member(NamedTuple):
    """One log: its first bytes, and all of them. A lone file has no `name`."""

    name: str
    start: bytes
    file: IO[bytes]


@contextmanager
def blamed(name: str) -> Iterator[None]:
    """Put the name of a file or member before an error."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}" if name else str(error)) from None


class Members:
    """The checked logs of some files. `count` is their number, with copies left out."""

    def __init__(self, paths: Sequence[PathLike], stack: ExitStack, filtered: bool) -> None:
        self._paths, self._stack, self._filtered = paths, stack, filtered
        self._pipes: dict[int, IO[bytes]] = {}
        self._copies: set[int] = set()
        self.warnings: list[str] = []
        self.skipped: list[str] = []
        self.count = self._check() - len(self._copies)

    def read(self) -> closing[Generator[Member, None, None]]:
        """Each must be read before the next is asked for."""
        return closing(one for k, one in enumerate(self._walk()) if k not in self._copies)

    def _check(self) -> int:
        seen: dict[tuple[int, int], str] = {}
        lines = count = 0
        for count, (name, start, file) in enumerate(self._walk(), 1):
            size = feeds = returns = checksum = 0
            with blamed(name):
                while data := file.read(PIECE):
                    size, checksum = size + len(data), zlib.crc32(data, checksum) if name else 0
                    if not (self._filtered or start.startswith(PARQUET)):
                        feeds += occurrences(data, "\n")
                        returns += occurrences(data, "\r")
                        require_rows(lines + max(feeds, returns), "lines")
            lines += max(feeds, returns)
            if (size, checksum) in seen:
                self._copies.add(count - 1)
                if max(feeds, returns) > 1 or size > 200:  # More than a header.
                    twin = seen[size, checksum]
                    told = "is given twice" if twin == name else f"is the same as {twin}"
                    self.warnings.append(f"{name} {told}, so it is read only once.")
            seen.setdefault((size, checksum), name)
        return count

    def _walk(self) -> Iterator[Member]:
        self._sizes: Counter[int] = Counter()  # by depth, over all the files
        self._entries, self.skipped = 0, []
        for k, path in enumerate(self._paths):
            name = str(path) if len(self._paths) > 1 else ""
            with ExitStack() as stack:
                with blamed(name):
                    self._stored = file = self._open(k, stack)
                    self._before = self._sizes.copy()
                    self._sizes[0] += os.fstat(file.fileno()).st_size
                    require_bytes(self._sizes[0])
                    start = file.read(_START)
                    file.seek(0)
                yield from self._inside(Member(name, start, file), 1)

    def _open(self, k: int, stack: ExitStack) -> IO[bytes]:
        if k not in self._pipes:
            try:
                file = stack.enter_context(opened_input(self._paths[k]))
            except (OSError, ValueError, TypeError) as error:
                reason = getattr(error, "strerror", None) or error
                raise InputError(f"it can't be read ({reason}). Check the path.") from None
            if file.seekable():
                return file
            # A pipe can be read only once.
            copy = self._pipes[k] = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            while data := file.read(PIECE):
                copy.write(data)
                require_bytes(copy.tell())
        self._pipes[k].seek(0)
        return self._pipes[k]

    def _inside(self, outer: Member, depth: int) -> Iterator[Member]:
        layer = self._layer(outer, depth)
        while True:
            with blamed(outer.name):
                if (inner := next(layer, None)) is None:
                    return
            yield from [outer] if inner is outer else self._inside(inner, depth + 1)

    def _layer(self, outer: Member, depth: int) -> Iterator[Member]:
        """What is just inside, or the member itself if it is a log."""
        name, start, file = outer
        if depth > _MOST_LAYERS + 1:
            raise SizeLimitError(f"it is packed over {_MOST_LAYERS} layers deep. Unpack it first.")
        if is_tar(start):
            kind, entries = "tar", tar_entries(file)
        elif start.startswith(_ZIP):
            kind, entries = "zip", zip_entries(seekable(file))
        elif codec := next((one for one in _MARKS if re.match(_MARKS[one], start)), None):
            yield _member(name, self._metered(unpacked(codec, file), codec, depth))
            return
        elif refusal := next((_REFUSED[one] for one in _REFUSED if start.startswith(one)), None):
            raise InputError(refusal)
        else:
            yield outer
            return
        for inner, pieces in entries:
            self._entries += 1
            if self._entries > (most := max(memory_limit() // _BYTES_PER_ENTRY, 100)):
                raise SizeLimitError(
                    f"it has over {most:,.0f} members, which is the size limit. {REMEDY}"
                )
            inner = re.sub(r"[\0-\x1f\x7f-\x9f]", "?", inner.removeprefix("./"))[-200:]
            if pieces is None:
                self.skipped.append(inner)
                continue
            with blamed(inner):
                found = _member(
                    f"{inner} in {name}" if name else inner, self._metered(pieces, kind, depth)
                )
            yield found

    def _metered(self, pieces: Iterator[bytes], kind: str, depth: int) -> Iterator[bytes]:
        """Each layer is weighed against the file on disk, so that nesting hides no bomb."""
        for piece in pieces:
            self._sizes[depth] += len(piece)
            size = self._sizes[depth] - self._before[depth]
            if size > max(_BOMB_BYTES, _BOMB_RATIO * self._stored.tell()):
                raise SizeLimitError(
                    f"it unpacks to over {_BOMB_RATIO} times its size, as {kind} bombs do. "
                    "If it is a real log, unpack it first."
                )
            require_bytes(self._sizes[depth])
            yield piece


def seekable(file: IO[bytes]) -> IO[bytes]:
    """For zip and Parquet, which are read from their ends. Inside an archive that takes memory."""
    return file if file.seekable() else io.BytesIO(file.read())


def _member(name: str, pieces: Iterator[bytes]) -> Member:
    start = b""
    while len(start) < _START and (piece := next(pieces, None)) is not None:
        start += piece
    return Member(name, start[:_START], io.BufferedReader(Stream(itertools.chain([start], pieces))))


Paths = PathLike | Sequence[PathLike]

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
                head, blocks = head_of(console.blocks)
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
    return len(head) < SAMPLE_ROWS and len(lines) <= 1 and not re.search(r"\b\d", "".join(lines))


def _is_among(note: str, notes: list[str]) -> bool:
    """But for its example."""
    return note.partition("'")[0] in (one.partition("'")[0] for one in notes)


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
