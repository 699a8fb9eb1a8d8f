"""Reading users' files, and writing output files atomically."""

import codecs
import json
import numbers
import os
import re
import secrets
import shutil
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from mdpfarm._support._checks import shown, unknown
from mdpfarm._support._errors import InputError
from mdpfarm._support._units import kind_of_unit

PathLike = str | os.PathLike[str]

_FIGURE_FORMATS = ("png", "svg", "pdf", "eps", "pgf", "tiff", "tif")
TEX_PROGRAMS = ("pdflatex", "xelatex", "lualatex")

_LARGEST_FILE = 64_000_000
# The devices and inodes that were read. Not a context variable: other threads read too.
_INPUTS: list[set[tuple[int, int]]] = []
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Yield the keys of a `kind` file of at most `version`; errors in the block name the file."""
    try:
        table = parsed(read_text(Path(path)))
        require_version(table, kind, version)
        yield table
    except InputError as error:
        raise type(error)(f"{kind} file {os.fspath(path)}: {error}") from None


def require_version(table: dict[str, Any], kind: str, version: int) -> None:
    """Take out a file's `format` and `version`, and refuse another kind or a later version."""
    found = table.pop("format", f"mdpfarm-{kind}")
    if found != f"mdpfarm-{kind}":
        raise InputError(f"its format is {shown(found)}. Give a {kind} file here.")
    found = table.pop("version", 1)
    if type(found) is not int or found < 1:
        raise InputError(f"version {shown(found)} isn't valid. Write version = {version}.")
    if found > version:
        raise InputError(
            f"version {found} is newer than this mdpfarm reads ({version}). Upgrade mdpfarm."
        )


def figure_format(name: str) -> str:
    """The format's name in lower case, if figures can be written in it here."""
    if (name := str(name).strip().lower()) not in _FIGURE_FORMATS:
        raise unknown("figure format", name, _FIGURE_FORMATS)
    if name == "pgf" and not any(map(shutil.which, TEX_PROGRAMS)):
        raise InputError(
            f"the figure format pgf needs TeX, and none of {', '.join(TEX_PROGRAMS)} is on the "
            "PATH. Install one, or use pdf."
        )
    return name


def figure_size(*, dpi: Any, width: Any) -> None:
    """Refuse a resolution or a width at which no figure could be drawn."""
    for name, value, low, high, unit in (
        ("dpi", dpi, 30, 2400, "dots per inch"),
        ("width", width, 2, 40, "inches"),
    ):
        if value is not None and not (
            isinstance(value, numbers.Real) and low <= float(value) <= high
        ):
            raise InputError(f"{name} is {shown(value)}. Use from {low} to {high} {unit}.")


def marked_encoding(data: bytes, default: str) -> str:
    """The wide encoding whose byte-order mark `data` starts with, or else `default`."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), default)


def read_text(path: Path) -> str:
    try:
        with opened_input(path) as file:
            data = file.read(_LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it can't be read ({reason}). Check the path.") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"it is over {_LARGEST_FILE // 10**6} MB. Check the path.")
    # Bytes of a legacy code page don't matter in a comment. `parsed` refuses them elsewhere.
    text = data.decode(marked_encoding(data, "utf-8-sig"), errors="replace")
    if "\0" in text:
        raise InputError("it isn't text, or is UTF-16 with no byte-order mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


@contextmanager
def sparing_inputs() -> Iterator[None]:
    """In this block, no file that has been read can be written over."""
    _INPUTS.append(set())
    try:
        yield
    finally:
        _INPUTS.pop()


def opened_input(path: PathLike) -> BinaryIO:
    """Open a user's file to read it."""
    file = open(os.fspath(path), "rb")  # noqa: SIM115
    status = os.fstat(file.fileno())
    for inputs in _INPUTS:
        inputs.add((status.st_dev, status.st_ino))
    return file


def is_input(path: PathLike) -> bool:
    """Whether this file was read, under any name, since `sparing_inputs` began."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return False
    return any((status.st_dev, status.st_ino) in inputs for inputs in _INPUTS)


def require_no_input(path: PathLike) -> None:
    """Refuse to write over an input."""
    if is_input(path):
        raise InputError(
            f"{os.fspath(path)} is an input of this run, so it was not written over. "
            "Choose another --out, or read a copy of that file."
        )


def write_atomically(path: PathLike, content: str | bytes | Iterable[str]) -> None:
    """Write a file so that a reader, or a crash, finds the old content or the new, never a part."""
    require_no_input(path)
    target = Path(path)
    scratch = target.parent / f".{target.name}.{secrets.token_hex(4)}.tmp"
    try:
        with scratch.open("xb") as file:
            pieces = [content] if isinstance(content, str | bytes) else content
            file.writelines(one.encode() if isinstance(one, str) else one for one in pieces)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"{target} can't be written ({error.strerror}). Choose a folder that exists, "
            "is writable and has room."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


# TOML text: parsing it in bounded time and depth, and writing it.

_DEEPEST = 32
_TOO_DEEP = (
    f"its tables or lists are nested over {_DEEPEST} deep. Check that this is the right file."
)
# tomllib reads about 200,000 values a second.
_MOST_VALUES, _LONG_LIST = 500_000, 20_000
_EMPTIED = "a long list stood here"
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
# tomllib takes quadratic time over the parts of a dotted key.
_DEEP_KEY = re.compile(rf"\.[ \t]*+(?:{_PART}[ \t]*+\.[ \t]*+){{{4 * _DEEPEST}}}")
_LIST = re.compile(
    r"""^[ \t]*+([\w-]++)[ \t]*+=[ \t]*+(\[(?:[-+\d\s,.\[\]eE]++|"\w*+"|#.*+)*+)""", re.MULTILINE
)
_COMMENT, _LAST_COMMA = re.compile(r"#.*"), re.compile(r",(?=\s*+\])")
_BLOCK = re.compile(r"'{3}.*?'{3}|\"{3}.*?\"{3}", re.DOTALL)


def parsed(text: str) -> dict[str, Any]:
    """The keys of a TOML document."""
    if _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    rest, lists = _without_long_lists(text)
    table = _loads(rest)
    if any(table.get(key) != [_EMPTIED] for key in lists):
        table, lists = _loads(text), {}  # One stood in a string, or under a header.
    table |= lists
    level: list[Any] = [table]
    for _ in range(_DEEPEST + 1):
        inside = (one.values() if type(one) is dict else one for one in level)
        level = [one for some in inside for one in some if type(one) in (dict, list)]
    if level:
        raise InputError(_TOO_DEEP)
    if "\ufffd" in text and (at := repr(table).find("\ufffd")) >= 0:
        near = repr(table)[max(at - 20, 0) : at + 20]
        raise InputError(f"it isn't UTF-8 near {near!r}. Save it as UTF-8.")
    return table


def _without_long_lists(text: str) -> tuple[str, dict[str, Any]]:
    """The text with its long lists of numbers emptied, and those lists by key.

    They are JSON but for comments and last commas, and that parser is some 30 times faster.
    """
    pieces, lists, done = list[str](), dict[str, Any](), 0
    for found in _LIST.finditer(text):
        if len(found[2]) < _LONG_LIST or found[1] in lists:
            continue
        plain = _LAST_COMMA.sub(" ", _COMMENT.sub(lambda one: " " * len(one[0]), found[2]))
        try:
            lists[found[1]], length = json.JSONDecoder().raw_decode(plain)
        except (ValueError, RecursionError):
            continue
        start = found.start(2)
        pieces += text[done:start], f"[{_EMPTIED!r}", "\n" * plain.count("\n", 0, length), "]"
        done = start + length
    return "".join([*pieces, text[done:]]), lists


def _loads(text: str) -> dict[str, Any]:
    if len(text) > _MOST_VALUES:
        bare = _COMMENT.sub("", _BLOCK.sub("", text))
        if (values := sum(map(bare.count, ",=["))) > _MOST_VALUES:
            raise InputError(
                f"it has about {values:,} values, too many to read. Only lists of plain decimal "
                "numbers can be that long: check them for a stray character, or check the path."
            )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        if at := re.search(r"line (\d+), column (\d+)\)$", str(error)):
            value = _value_at(text.split("\n")[int(at[1]) - 1], int(at[2]) - 1)
            if kind_of_unit(value):
                raise InputError(
                    f'line {at[1]}: {value} has a unit, so it needs quotes. Write "{value}".'
                ) from None
        raise InputError(
            f"it isn't valid TOML: {error}. Write one key = value on each line, "
            "with text in straight quotes and a point for decimals."
        ) from None


def _value_at(line: str, column: int) -> str:
    before, after = line[:column][-200:], line[column:][:200]
    return (re.split(r"[=,\[]", before)[-1] + re.split(r"[,\]}#]", after)[0]).strip()


def toml_document(kind: str, version: int, table: dict[str, Any]) -> str:
    """The text of a `kind` file. Values are numbers, plain words, and lists of these."""
    whole = {"format": f"mdpfarm-{kind}", "version": version, **table}
    return "".join(f"{key} = {_toml_value(value)}\n" for key, value in whole.items())


def _toml_value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f"'''\n{value}'''" if "\n" in value else f'"{value}"'
    if not isinstance(value, list | tuple):
        return repr(value)
    items = [_toml_value(item) for item in value]
    width = 1 if any(isinstance(item, list | tuple) for item in value) else 10
    if len(items) <= width:
        return f"[{', '.join(items)}]"
    lines = (", ".join(items[at : at + width]) for at in range(0, len(items), width))
    return "[\n" + "".join(f"    {line},\n" for line in lines) + "]"
