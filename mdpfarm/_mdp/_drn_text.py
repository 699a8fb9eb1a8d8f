"""The lines, numbers and header of a file in Storm's DRN format.

A header of `@name` sections ends at `@model`. Each state follows, with its actions under it, and
under each action the states that it leads to:

    state 0 [0] init
        action go [2.5]
            1 : 1/3

The brackets hold one value for each reward model. What DRN has no place for goes in comments that
start with `NOTE`, which Storm ignores.
"""

import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

from mdpfarm._support import (
    InputError,
    PathLike,
    SizeLimitError,
    marked_encoding,
    memory_limit,
    require_memory,
    shown,
)

NOTE = "// mdpfarm: "

_LONGEST_LINE = 1 << 20
_BYTES_PER_PLACEHOLDER = 200
_SECTIONS = "type", "value_type", "parameters", "placeholders", "reward_models"
_COUNTS = "nr_states", "nr_choices"
_PACKED = {b"\x1f\x8b": "gzip twice", b"\xfd7zX": "xz", b"PK\3\4": "zip"}
_NO_PARAMETERS = "Give each parameter a value in Storm, and export it again."


class Lines:
    """A file's lines that say something, stripped. `number` is that of the last one read."""

    def __init__(self, stream: IO[str]) -> None:
        self.number = 0
        self.raw = ""
        self._lines = self._read(stream)

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def _read(self, stream: IO[str]) -> Iterator[str]:
        size, limit = 0, memory_limit()
        while raw := stream.readline(_LONGEST_LINE):
            self.number += 1
            size += len(raw)
            if "\0" in raw:
                raise InputError("it isn't text. Save it as UTF-8.")
            if len(raw) == _LONGEST_LINE:
                raise SizeLimitError("it is over 1 MB long. Write one item on each line.")
            if size > limit:  # A pipe or a gzip file has no size to check beforehand.
                require_room("the text", size)
            line = raw.strip()
            if line and line != "\x1a" and (line[:2] != "//" or line.startswith(NOTE)):
                self.raw = raw
                yield line


def require_room(what: str, size: float) -> None:
    require_memory(what, size, "Use a smaller model")


@contextmanager
def lines_of(path: PathLike) -> Iterator[Lines]:
    """The file's lines. An error in the block names the file and the line."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{shown(path)} is not a path. Give the name of a DRN file.")
    lines = None
    try:
        with open(path, "rb") as stored, ExitStack() as stack:
            require_room("it", os.fstat(stored.fileno()).st_size)
            file: Any = stored
            if stored.peek(2).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.GzipFile(fileobj=stored))
            start = file.peek(4)
            for mark, kind in _PACKED.items():
                if start.startswith(mark):
                    raise InputError(f"it is compressed with {kind}. Unpack it first.")
            with io.TextIOWrapper(file, marked_encoding(start, "utf-8-sig"), "replace") as text:
                lines = Lines(text)
                yield lines
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"DRN file {os.fspath(path)} is a damaged gzip file ({error}). Get a whole copy."
        ) from None
    except OSError as error:
        raise InputError(
            f"DRN file {os.fspath(path)} can't be read ({error.strerror}). Check the path."
        ) from None
    except InputError as error:
        where = f", line {lines.number:,}" if lines and lines.number else ""
        raise type(error)(f"DRN file {os.fspath(path)}{where}: {error}") from None


def count(what: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise InputError(f"{what} is {shown(text)}. Use a whole number from 0, of up to 18 digits.")
    return int(text)


def number(text: str) -> float:
    """The double nearest to a decimal or a fraction."""
    try:
        if "/" in text:
            above, below = text.split("/")
            value = int(above) / int(below)
        else:
            value = float(text)
    except (ValueError, ArithmeticError):
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        if text.startswith("["):
            raise InputError(f"{shown(text)} is an interval. Use one number, not an interval MDP.")
        raise InputError(f"{shown(text)} isn't a finite number. Write it as in 0.25 or 1/4.")
    if not value and re.match(r"[^eE/]*[1-9]", text):
        raise InputError(f"{shown(text)} is too small for a double. Use 0, or at least 1e-300.")
    return value


@dataclass
class Header:
    """What a file says before `@model`. `aim` is "costs" or "rewards" in a file of `write`'s."""

    kind: str = ""
    aim: str = ""
    reward_models: list[str] = field(default_factory=list)
    placeholders: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def value(self, text: str) -> float:
        """A number, or the value of a placeholder such as $3."""
        if text[:1] != "$":
            return number(text)
        if text not in self.placeholders:
            raise InputError(f"{shown(text)} has no value. List it under @placeholders.")
        return self.placeholders[text]


def header_of(lines: Lines) -> Header:
    header, section, seen = Header(), "", set()
    for line in lines:
        if line.startswith(NOTE):
            if (aim := line.removeprefix(NOTE)) in ("costs", "rewards"):
                header.aim = aim
        elif line == "@model":
            if not header.kind or not header.counts.get("nr_states"):
                raise InputError("the header is incomplete. Give @type, and @nr_states above 0.")
            return header
        elif line[0] == "@":
            section, _, rest = (part.strip() for part in line[1:].partition(":"))
            if section in seen or section not in _SECTIONS + _COUNTS:
                raise InputError(
                    f"{shown(line)} is unknown or repeated. Use each of "
                    f"@{', @'.join(_SECTIONS + _COUNTS)} at most once, and then @model."
                )
            seen.add(section)
            if rest:
                section = _fill(header, section, rest, rest)
        else:
            section = _fill(header, section, line, lines.raw)
    raise InputError("it ends before @model. Give a whole file in Storm's DRN format.")


def _fill(header: Header, section: str, line: str, raw: str) -> str:
    """Record a line of a section. Returns the section if it can take more lines."""
    if section == "type":
        header.kind = line.upper()
        if header.kind not in ("MDP", "DTMC"):
            raise InputError(f"the model's type is {shown(line)}. Give an MDP or a DTMC.")
    elif section == "value_type":
        if line.lower() == "parametric":
            raise InputError(f"the model is parametric. {_NO_PARAMETERS}")
        if line.lower() not in ("double", "rational", "exact"):
            raise InputError(f"its values are of type {shown(line)}. Use double or rational.")
    elif section == "parameters":
        raise InputError(f"the model is parametric, in {shown(line)}. {_NO_PARAMETERS}")
    elif section == "placeholders":
        name, _, value = (part.strip() for part in line.partition(":"))
        if name[:1] != "$" or name in header.placeholders:
            raise InputError(f"{shown(line)} isn't a new placeholder. Write it as in $0 : 1/4.")
        header.placeholders[name] = number(value)
        require_room("the header", _BYTES_PER_PLACEHOLDER * len(header.placeholders))
        return section
    elif section == "reward_models":
        # Storm puts a space after each name, so a model with no name leaves only a space.
        names = raw.rstrip("\n").removesuffix(" ").replace("\t", " ").split(" ")
        header.reward_models = (
            names if raw.endswith(" \n") and names.count("") < 2 else line.split()
        )
        if len(set(header.reward_models)) < len(header.reward_models):
            raise InputError(f"{shown(line)} repeats a reward model. Give each its own name.")
    elif section in _COUNTS:
        header.counts[section] = count(f"@{section}", line)
        require_room(f"a model with @{section} {line}", 100 * header.counts[section])
    else:
        raise InputError(f"{shown(line)} isn't part of a DRN header. Check the file's format.")
    return ""
