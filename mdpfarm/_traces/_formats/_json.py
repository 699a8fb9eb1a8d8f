"""JSON: an object on each line, an array of records, or a whole document."""

import itertools
import json
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from mdpfarm._support import InputError, SizeLimitError, memory_limit, shown
from mdpfarm._traces._formats._lines import Records
from mdpfarm._traces._names import TIME, says
from mdpfarm._traces._numbers import outline
from mdpfarm._traces._rows import (
    BLOCK,
    FROM_PYTHON,
    Block,
    Head,
    Rows,
    head_of,
    kind_of,
    refusing,
    require_rows,
)

# JSON Lines: an object on each line.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def read_objects(head: Head, blocks: Iterator[Block]) -> Records | None:
    """JSON Lines of no known tool, if over a third of the lines are objects."""
    objects = sum(_json_fields(line.strip()) is not None for _, line in head)
    return read_json_lines(head, blocks) if objects > len(head) / 3 else None


def read_json_lines(head: Head, blocks: Iterator[Block]) -> Records:
    """Nested keys are joined with dots."""
    return Records("a JSON object", _json_fields, head, blocks, None)


def _json_fields(line: str) -> dict[str, str] | None:
    try:
        value = _JSON.decode(line)
        return _flat(value, "") if isinstance(value, dict) else None
    except (ValueError, RecursionError):
        return None


def _flat(record: dict[str, object], prefix: str) -> dict[str, str]:
    fields = {}
    for key, value in record.items():
        if isinstance(value, dict):
            fields.update(_flat(value, f"{prefix}{key}."))
        elif isinstance(value, str):
            fields[prefix + key] = value.replace("\0", " ")
        elif isinstance(value, list):
            fields[prefix + key] = outline(value)
        else:
            fields[prefix + key] = "" if value is None else str(value).lower()
    return fields


# JSON documents with an array of records, which are streamed and handed on as JSON Lines.
_BLANK = re.compile(r"\s*")
_ARRAY = re.compile(r'\[\s*(\{\s*["}]|\]\s*$|(\[\s*)?("[^"]*"|-?[\d.eE+]+)\s*,)')
_HOLDS_RECORDS = re.compile(r'":\s*\[\s*\{')
# Lists that come beside the records, and may have times too.
_ASIDE = {"pages", "errors", "warnings", "links", "included"}
_DEEPEST, _RECORDS_PER_BLOCK = 20, 20_000


def _is_array(head: Head) -> bool:
    """An array, an object that spans lines, or one object that holds an array of objects."""
    first, text = head[0][1].strip(), "".join(line[:1000] for _, line in head[:5]).lstrip()
    if not re.match(r'\{\s*"', text):
        return bool(_ARRAY.match(text))
    if len(head) == 1 or (len(first) > BLOCK // 2 and first.endswith(",")):
        return bool(_HOLDS_RECORDS.search(first))
    whole = sum(line.startswith("{") and line.rstrip().endswith("}") for _, line in head)
    return not first.endswith("}") and (first.endswith(("{", "[")) or whole < len(head) / 3)


def read_json_array(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """The records are read as those of JSON Lines are, by the format that they are in."""
    from mdpfarm._traces._formats._list import rows_of  # It lists this module.

    if not _is_array(head):
        return None
    found = rows_of(*head_of(_lines(blocks)), but=read_json_array)
    found.format = "" if found.format == "JSON Lines" else found.format
    found.place = "record"
    return found


def _lines(blocks: Iterator[Block]) -> Iterator[Block]:
    """A line for each record, numbered from 1."""
    records, first = _Document(blocks).records(), 1
    while some := list(itertools.islice(records, _RECORDS_PER_BLOCK)):
        require_rows(first + len(some) - 1, "records")
        yield Block(first, "\n".join(some) + "\n")
        first += len(some)


def _has_time(value: object, name: str = "", depth: int = 0) -> bool:
    if isinstance(value, dict) and depth < _DEEPEST:
        return any(_has_time(inner, key, depth + 1) for key, inner in value.items())
    kind = kind_of(value) if isinstance(value, str) and len(value) < 60 else ""
    if kind == "number":
        return says(name, TIME) or bool(re.match(r"1\d{9}", str(value)))
    return bool(kind)


class _Document:
    """A cursor in the text. It steps through the outer brackets, and `json` parses the rest."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        self._blocks, self._text, self._at, self._line = blocks, "", 0, 1
        self._found: tuple[str, ...] | None = None
        self._passed: list[str] = []

    def records(self) -> Iterator[str]:
        """Documents may follow one another, as the pages of an export do."""
        loose = self._peek() == "{" and self._starts_with_record()
        while self._peek():
            yield from [self._value()[1]] if loose else self._inside(())
        if self._found is None and not loose:
            tried = f" (none is in {shown(self._passed[0])})" if self._passed else ""
            raise InputError(
                f"it is JSON, but holds no array of records with times{tried}. "
                f"Write an object for each request, with its time. {FROM_PYTHON}"
            )

    def _starts_with_record(self) -> bool:
        """Whether the text is records one after another, as jq prints them."""
        try:
            value, end = _JSON.raw_decode(self._text, self._at)
        except (ValueError, RecursionError):
            return False
        more = self._text[end : end + 100].lstrip().startswith("{")
        lists = (one for one in value.values() if isinstance(one, list) and one)
        return more and _has_time(value) and not any(_has_time(one[0]) for one in lists)

    def _inside(self, path: tuple[str, ...]) -> Iterator[str]:
        if self._peek() == "[":
            yield from self._array(path)
        elif self._peek() == "{" and len(path) < _DEEPEST:
            for _ in self._items("}"):
                key = str(self._value()[0])
                self._take(":")
                yield from self._inside((*path, key))
        else:
            self._value()

    def _array(self, path: tuple[str, ...]) -> Iterator[str]:
        wanted = not path or path == self._found
        for k in self._items("]"):
            value, text = self._value()
            if k == 0 and not wanted and isinstance(value, dict) and path[-1] not in _ASIDE:
                wanted = _has_time(value)
                self._passed.append(".".join(path))
            if k == 0 and wanted:
                self._choose(path)
            if not wanted:
                continue
            if isinstance(value, list):
                yield json.dumps(dict(enumerate(value, 1)))
            else:
                yield f'{{"time": {text}}}' if isinstance(value, str) else text

    def _choose(self, path: tuple[str, ...]) -> None:
        if self._found not in (None, path):
            one, other = (shown(".".join(keys)) for keys in (self._found or (), path))
            raise InputError(
                f"it has records with times in both {one} and {other}. Keep the array of "
                "requests alone, as jq .KEY does."
            )
        self._found = path

    def _items(self, close: str) -> Iterator[int]:
        """Stops before each item between a pair of brackets."""
        self._at += 1
        if self._peek() == close:
            self._at += 1
            return
        for k in itertools.count():
            yield k
            if self._take("," + close) == close:
                return

    def _value(self) -> tuple[object, str]:
        self._peek()
        while True:
            try:
                value, end = _JSON.raw_decode(self._text, self._at)
            except RecursionError:
                raise self._fault("it is nested too deeply", self._at) from None
            except json.JSONDecodeError as error:
                if self._text[error.pos :].strip():
                    raise self._fault(error.msg.removesuffix(" at").lower(), error.pos) from None
                if len(self._text) - self._at > 2 * BLOCK:
                    raise SizeLimitError(
                        f"a JSON record is over {2 * BLOCK // 10**6} MB long, which is the size "
                        "limit. Write one request in each record."
                    ) from None
                if not self._more():
                    raise self._fault("it ends too soon", len(self._text) - 1) from None
            else:
                text, self._at = self._text[self._at : end], end
                return value, text.replace("\n", " ")

    def _peek(self) -> str:
        while True:
            blank = _BLANK.match(self._text, self._at)
            self._at = blank.end() if blank else self._at
            if self._at < len(self._text) or not self._more():
                return self._text[self._at : self._at + 1]

    def _take(self, marks: str) -> str:
        if not (mark := self._peek()):
            raise self._fault("it ends too soon", len(self._text) - 1)
        if mark not in marks:
            raise self._fault(f"expecting {' or '.join(map(repr, marks))}", self._at)
        self._at += 1
        return mark

    def _more(self) -> bool:
        if (block := next(self._blocks, None)) is None:
            return False
        left = self._text[self._at :]
        self._text, self._at, self._line = left + block.text, 0, block.first - left.count("\n")
        return True

    def _fault(self, reason: str, at: int) -> InputError:
        line = max(self._line + self._text.count("\n", 0, at), 1)
        return InputError(
            f"its JSON is damaged or cut short at line {line:,} ({reason}). Get a whole copy."
        )


# Python's lists take up to this many bytes for each character of their JSON.
_BYTES_PER_CHARACTER = 25
_OPENING = 20_000


def opening(head: Head) -> str:
    """The start of the text without its white space, which is the same however JSON is indented."""
    return "".join("".join(line[:_OPENING] for _, line in head)[:_OPENING].split())


def documents(
    blocks: Iterator[Block], shrink: Callable[[dict[str, Any]], Any] = dict
) -> Iterator[Any]:
    """One document, or several pages in a row. `shrink` replaces each object as it is parsed."""
    parts, size, most = [], 0, memory_limit() / _BYTES_PER_CHARACTER
    for block in blocks:
        parts.append(block.text)
        if (size := size + len(block.text)) > most:
            raise SizeLimitError(
                f"it is a JSON document of over {most / 1e6:,.3g} MB, which is the size limit. "
                "Export fewer series or a longer step, or raise the limit with MDPFARM_MAX_GB."
            )
    text, decoder, at = "".join(parts).strip(), json.JSONDecoder(object_hook=shrink), 0
    parts.clear()
    while at < len(text):
        try:
            document, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(
                f"its JSON is damaged or cut short, at line {error.lineno:,}, column "
                f"{error.colno:,}. Export it again."
            ) from None
        yield document
        at = space.end() if (space := _BLANK.match(text, at)) else at


def written_by(tool: str) -> AbstractContextManager[None]:
    """Around code that takes a document's layout for granted."""
    errors = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError
    says = f"it starts as an export from {tool} does, but a part is missing or damaged"
    return refusing(errors, lambda reason: f"{says} ({reason}). Export it again.")
