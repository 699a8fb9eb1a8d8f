"""A program's output: requests among other messages, perhaps in colour and behind a prefix."""

import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from mdpfarm._support import InputError, shown
from mdpfarm._traces._rows import BLOCK, Block, Rows, kind_of


class Line(NamedTuple):
    """The program's own text, and what its prefixes say. A `partial` line goes on in the next."""

    text: str
    source: str = ""
    time: str = ""
    partial: bool = False


class Prefix(NamedTuple):
    """`strip` gives None for a line without it. `fits` tells it from a table's first column."""

    name: str
    strip: Callable[[str], Line | None]
    fits: Callable[[list[Line]], bool] = lambda _: True


_ISO = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d)"
_STAMP = rf"(?P<time>{_ISO}(?:\.\d+)?{_ZONE})"
_WORD = r"[a-z0-9][a-z0-9.-]*"
_REPLICA = re.compile(r"[-_.]\d+(\.\w+@\S+)?$")
_OF_DEPLOYMENT = re.compile(r"-[a-z0-9]{8,10}-[a-z0-9]{5}\b")
_LOG_START = re.compile(rf"\{{|\[|\d+\.\d+\.\d+\.\d+ \S+ \S+ \[|{_ISO}\S* [\[{{]")


def _pattern(pattern: str) -> Callable[[str], Line | None]:
    match = re.compile(pattern).match

    def strip(line: str) -> Line | None:
        if (found := match(line)) is None:
            return None
        part = found.groupdict("").get
        return Line(
            line[found.end() :], part("source", ""), part("time", ""), bool(part("partial"))
        )

    return strip


def _record(line: str, key: str) -> dict[str, object]:
    try:
        record = json.loads(line) if line.startswith("{") and f'"{key}"' in line else {}
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record.get(key), str) else {}


def _json_file(line: str) -> Line | None:
    record = _record(line, "log")
    if not {"log", "stream", "time"} <= record.keys() <= {"log", "stream", "time", "attrs"}:
        return None
    text = str(record["log"])
    # Docker cuts a line every 16 KiB.
    partial = not text.endswith("\n") and len(text) > 4000
    return Line(_one_line(text), "", str(record["time"]), partial)


def _journal(line: str) -> Line | None:
    record = _record(line, "MESSAGE")
    if not re.fullmatch("[0-9]{16}", micros := str(record.get("__REALTIME_TIMESTAMP"))):
        return None
    time = datetime.fromtimestamp(int(micros) / 1e6, UTC).isoformat(timespec="microseconds")
    return Line(_one_line(str(record["MESSAGE"])), str(record.get("SYSLOG_IDENTIFIER", "")), time)


def _one_line(text: str) -> str:
    return re.sub("[\0\r\n\ud800-\udfff]", " ", text.rstrip("\r\n"))


def _most(lines: list[Line], test: Callable[[str], object]) -> bool:
    return _share(test, [line.text for line in lines]) > 0.5


def _from_compose(lines: list[Line]) -> bool:
    if sum(bool(_LOG_START.match(line.text)) for line in lines) > len(lines) / 10:
        return True
    if _most(lines, lambda text: "|" in text):
        return False
    return all(_REPLICA.search(line.source) for line in lines) or not _most(lines, kind_of)


def _from_stern(lines: list[Line]) -> bool:
    if _most(lines, _LOG_START.match):
        return True
    tabular = len({len(line.text.split()) for line in lines}) == 1 and not _most(
        lines, lambda text: "," in text
    )
    return not tabular and all(_OF_DEPLOYMENT.search(line.source) for line in lines)


def _stamped_by_runtime(lines: list[Line]) -> bool:
    """A runtime writes nine decimals. A program's own stamp is no prefix."""
    if _most(lines, lambda text: text.startswith("{")):
        return True
    valued = _most(lines, lambda text: any(map(kind_of, text.split()[:1])))
    return not valued and all(re.search(r"\.\d{9}", line.time) for line in lines)


# From the outermost to the innermost.
PREFIXES = (
    Prefix("Docker's json-file driver", _json_file),
    Prefix("journald", _journal),
    Prefix(
        "syslog",
        _pattern(rf"<\d+>1 {_STAMP} \S+ (?P<source>\S+) \S+ \S+ (?:-|(?:\[[^\]]*\])+)(?: |$)"),
    ),
    Prefix(
        "syslog or journald",
        _pattern(
            rf"(?:<\d+>)?(?:[A-Z][a-z]{{2}} [ \d]?\d \d\d:\d\d:\d\d(?:\.\d+)?|{_STAMP}) "
            r"[\w.-]+ (?P<source>[A-Za-z0-9][\w./@-]*)(?:\[\d+\])?:(?: |$)"
        ),
    ),
    Prefix(
        "a container runtime", _pattern(rf"{_STAMP} std(?:out|err) (?:F|(?P<partial>P))(?: |$)")
    ),
    Prefix("kubectl", _pattern(r"\[pod/[^/\s]+/(?P<source>[^\]\s]+)\](?: |$)")),
    Prefix("docker compose", _pattern(r"(?P<source>[A-Za-z][\w.@-]*) +\|(?: |$)"), _from_compose),
    Prefix(
        "stern",
        _pattern(
            rf"(?P<source>(?:{_WORD} )??{_WORD}-(?:[a-z0-9]{{5}}|\d+) [a-z][a-z0-9-]*)(?: |$)"
        ),
        _from_stern,
    ),
    Prefix("--timestamps", _pattern(rf"{_STAMP}(?: |$)"), _stamped_by_runtime),
)


def prefixes_of(texts: list[str]) -> list[Prefix]:
    """Those that most of these lines have."""
    found = []
    for prefix in PREFIXES:
        lines = [line for line in map(prefix.strip, texts) if line]
        filled = [line for line in lines if line.text.strip()]
        if len(lines) > len(texts) / 2 and filled and prefix.fits(filled):
            found.append(prefix)
            texts = [line.text for line in filled]
    return found


def stripped(text: str, prefixes: list[Prefix]) -> Line:
    """The line without whichever of the prefixes it has."""
    line = Line(text)
    for prefix in prefixes:
        if inner := prefix.strip(line.text):
            source, time = inner.source or line.source, inner.time or line.time
            line = Line(inner.text, source, time, inner.partial or line.partial)
    return line


_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_SAMPLE, _PREFIX_SAMPLE = 3000, 200
_METHOD = r"(?:GET|POST|PUT|DELETE|HEAD|PATCH|OPTIONS|CONNECT|PRI)"
_REQUEST = re.compile(rf'\b{_METHOD}[ "]+[/*h]|\[\d\d/\w{{3}}/\d{{4}}:[\d:.]+[^\]]*\]|" \d{{3}} ')
# nginx's error log quotes the request, which its access log has too.
_COMPLAINT = re.compile(r"\[\w+\] \d+#\d+: ")
_JSON_METHOD = re.compile(rf'"{_METHOD}[" ]')
_JSON_KEY = re.compile(r'(?:method|path|ur[il]|status|route|latency|duration)\w*"\s*:', re.I)
_OWN_TIME = re.compile(r'\d:\d\d:\d\d|\b1\d{9}|(?:time|stamp|"ts|"t)\w*"\s*:\s*"?\d', re.I)
_FRAGMENT = re.compile(r'["{}]|^\s*(#|//|$)')


class Console:
    """Cleans a file's `blocks`. Other messages become blank lines, so line numbers hold."""

    def __init__(self, blocks: Iterator[Block], keep_fields: bool) -> None:
        blocks = (Block(first, _plain(text)) for first, text in blocks)
        opening = list(itertools.islice(blocks, 1))
        self.blocks: Iterator[Block] = itertools.chain(opening, blocks)
        self._others, self._example, self._begun = 0, "", ""
        self._sources: Counter[str] = Counter()
        lines = io.StringIO(opening[0].text[: BLOCK // 4] if opening else "")
        texts = [text[:-1] for text in itertools.islice(lines, _SAMPLE) if text.strip()]
        self._prefixes = prefixes_of(texts[:_PREFIX_SAMPLE])
        # Fields that are named by number are counted along the line as it stands.
        self._whole = keep_fields and all("json" not in one.name for one in self._prefixes)
        if self._prefixes:
            sample = [line.text for _, line in self._lines(texts) if line.text.strip()]
            self._begun, self._wanted = "", _request_test(sample)
            sample = list(filter(self._wanted, sample))
            self._whole &= _share(_is_request, sample) > 0.5
            self._timed = _share(_OWN_TIME.search, sample) > 0.5
            self.blocks = self._cleaned(self.blocks)
        elif opening and (start := _opening_messages(texts)):
            self._others, self._example = start, texts[0]
            first, text = opening[0]
            text = re.sub(r"(?m)^.*\S.*$", "", text, count=start)
            self.blocks = itertools.chain([Block(first, text)], blocks)

    def report(self, rows: Rows) -> None:
        """Say what was taken off and left out, once the blocks have been read."""
        if self._prefixes:
            names = " and ".join(one.name for one in self._prefixes)
            use = "ignored" if self._timed else "used only for a time that the line lacks"
            rows.notes.append(f"What {names} added to each line is {use}.")
        if self._others:
            rows.leave_out("the program's other messages", self._others)
            rows.notes.append(f"The first of the other messages is {shown(self._example)}.")
        services: Counter[str] = Counter()
        for source, count in self._sources.items():
            services[_REPLICA.sub("", source.rpartition(" ")[2])] += count
        if len(services) > 1:
            told = ", ".join(f"{name} ({count:,})" for name, count in services.most_common(5))
            rows.warnings.append(
                f"the requests come from several services: {told}. One that passes through two "
                "is counted twice, so export the log of one service."
            )

    def _cleaned(self, blocks: Iterator[Block]) -> Iterator[Block]:
        for first, block in blocks:
            kept = (self._kept(line, text) for text, line in self._lines(block[:-1].split("\n")))
            yield Block(first, "\n".join(kept) + "\n")
        if self._begun:
            raise InputError(f"it ends within the line {shown(self._begun)}. Remove that line.")

    def _lines(self, texts: list[str]) -> Iterator[tuple[str, Line]]:
        """A line that the runtime cut into parts takes the place of the last of them."""
        for text in texts:
            line = stripped(text, self._prefixes)
            if line.partial and len(self._begun) < BLOCK:
                self._begun += line.text
                yield text, Line("")
            else:
                joined, self._begun = _plain(self._begun + line.text), ""
                yield text, Line(joined, line.source, line.time)

    def _kept(self, line: Line, whole: str) -> str:
        if not line.text.strip():
            return ""
        if not self._wanted(line.text):
            self._others, self._example = self._others + 1, self._example or line.text
            return ""
        if line.source:
            self._sources[line.source] += 1
        if self._whole:
            return whole
        if self._timed or not line.time:
            return line.text
        if line.text.startswith("{"):
            return f'{{"time": "{line.time}", {line.text[1:]}'
        return f"{line.time} {line.text}"


def _plain(text: str) -> str:
    return _COLOUR.sub("", text) if "\x1b" in text else text


def _share(test: Callable[[str], object], texts: list[str]) -> float:
    return sum(map(bool, map(test, texts))) / max(len(texts), 1)


def _is_object(text: str) -> bool:
    return text.lstrip().startswith("{")


def _is_request(text: str) -> bool:
    return not text.startswith("{") and bool(_REQUEST.search(text)) and not _COMPLAINT.search(text)


def _request_test(texts: list[str]) -> Callable[[str], object]:
    """What tells a request from another message, in a log with these lines."""
    objects, requests = list(filter(_is_object, texts)), sum(map(_is_request, texts))
    methods = sum(bool(_JSON_METHOD.search(text)) for text in objects)
    if requests > (methods or len(objects) / 10):
        return _is_request
    if methods or len(objects) > len(texts) / 10:
        telling = methods or _share(_JSON_KEY.search, objects) > 0.5

        def is_record(text: str) -> object:
            # An object that was cut short is kept, and so is reported as a bad row.
            marked = not telling or _JSON_KEY.search(text) or _JSON_METHOD.search(text)
            return _is_object(text) and (marked or not text.rstrip().endswith("}"))

        return is_record
    for mark in "\t,;|":
        if sum(mark in text for text in texts) > len(texts) / 2:
            return lambda text: mark in text or text[:1].isdigit()
    return lambda _: True


def _opening_messages(texts: list[str]) -> int:
    """With no prefix, only what comes before the first request is taken for start-up messages."""
    if not texts or texts[0].lstrip().startswith(("{", "#", '"', ";")):
        return 0
    for test in _is_object, re.compile(rf'.*\] "{_METHOD} \S+ HTTP/').match:
        start = next((k for k, text in enumerate(texts) if test(text)), 0)
        if start and _share(test, texts[start:]) > 0.9:
            doubtful = (
                _FRAGMENT.search(text) and " [notice] " not in text for text in texts[:start]
            )
            return 0 if texts[0].strip() == "[" or any(doubtful) else start
    return 0
