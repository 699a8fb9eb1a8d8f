"""A file's text in blocks of whole lines, whatever its encoding."""

import io
import itertools
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from mdpfarm._support import InputError, SizeLimitError, marked_encoding, memory_limit

BLOCK = 1 << 22
_BYTES_PER_ROW = 100
REMEDY = "Use a part of it, or raise the limit with MDPFARM_MAX_GB."
FROM_PYTHON = "From Python, fit and plan also take a pandas DataFrame or arrays."

# The first lines that aren't blank, with their numbers.
Head = list[tuple[int, str]]


class EmptyError(InputError):
    """A file has no rows."""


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
    return _blocks(io.TextIOWrapper(file, _encoding(start), errors="replace"))


def _encoding(start: bytes) -> str:
    for name, high, low in ("le", start[1::2], start[::2]), ("be", start[::2], start[1::2]):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return marked_encoding(start, f"utf-16-{name}")
    return marked_encoding(start, "utf-8-sig")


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


def head_of(blocks: Iterator[Block], lines: int) -> tuple[Head, Iterator[Block]]:
    """A head of that many lines, and all the blocks again."""
    for block in blocks:
        if not block.text.isspace():
            filled = (
                pair for pair in enumerate(io.StringIO(block.text), block.first) if pair[1].strip()
            )
            return list(itertools.islice(filled, lines)), itertools.chain([block], blocks)
    raise EmptyError("it is empty. Give a log with a row for each request.")
