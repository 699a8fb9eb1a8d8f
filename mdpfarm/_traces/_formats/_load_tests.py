"""The results of load testers, which write other kinds of row among the requests."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mdpfarm._support import Flags, InputError
from mdpfarm._traces._formats._json import read_json_lines
from mdpfarm._traces._formats._lines import MESSAGES, Columns, Filtered, filter_lines, settle, where
from mdpfarm._traces._formats._tables import Frame, Table, read_table
from mdpfarm._traces._names import REQUEST_KIND, TIME, says
from mdpfarm._traces._rows import Block, Head, Rows, kind_of

# k6's JSON and CSV output: a row for each metric of each request, and for much else. One metric
# stands for the request. Its time is the request's end, and its value is in ms.
# Each has one row for a request. The later ones serve for a file that was filtered.
_CHOICES = ("http_req_duration", "grpc_req_duration"), ("http_req_waiting",), ("http_reqs",)
_OTHERS = "they are k6's other metrics"
_HEADER = re.compile(r"\W*metric_name\W+timestamp\W+metric_value\b", re.IGNORECASE)
_METRIC = re.compile(r'"metric"\s*:\s*"([^"]*)"')
_POINT = re.compile(r'"type"\s*:\s*"Point"')
_BUILT_IN = re.compile(r"\b(?:(?:http|grpc)_req\w+|vus|iterations|data_sent)\b")


def read_k6(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """The durations go by their metric's name, as well as by their column's."""
    tabular = any(_HEADER.match(line) for _, line in head[:20])
    shaped = tabular or any(_POINT.search(x) and _METRIC.search(x) for _, x in head)
    if not (shaped and any(_BUILT_IN.search(line) for _, line in head)):
        return None
    if tabular:
        table = read_table(head, blocks)
        if len(table.sample) < 3:
            raise InputError("its header is k6's, but its rows don't fit it. Get a whole copy.")
        metric, time, value = list(table.sample)[:3]
        wanted = _chosen(set(table.sample[metric]))

        def others(cells: Columns) -> dict[str, Flags]:
            return {_OTHERS: ~where(cells[metric], wanted.__contains__)}

        log = Filtered(table, [metric], others, dict.fromkeys(wanted, value))
    else:
        time, value = "data.time", "data.value"
        wanted = _chosen({m for _, x in head if _POINT.search(x) for m in _METRIC.findall(x)})
        points = filter_lines(read_json_lines, head, blocks, lambda line: _reason(line, wanted))
        if not {time, value} <= points.sample.keys():
            raise InputError("it is k6's output, but its points lack data.time or data.value.")
        log = Filtered(points, [], lambda _: {}, dict.fromkeys((*wanted, "value"), value))
    timing = wanted != ("http_reqs",)
    settle(log, time, dict.fromkeys((*wanted, value, "value"), "ms") if timing else {})
    if timing:
        log.known |= {"time is end": "yes", "duration": wanted[0]}
    return log


def _chosen(seen: set[str]) -> tuple[str, ...]:
    for metrics in _CHOICES:
        if seen.intersection(metrics):
            return metrics
    raise InputError(
        "it is k6's output, but its first lines have no http_req_duration or grpc_req_duration. "
        "If it has them further on, keep only those lines, and any header."
    )


def _reason(line: str, wanted: tuple[str, ...]) -> str | None:
    if metrics := _METRIC.findall(line):
        return None if any(one in wanted for one in metrics) and _POINT.search(line) else _OTHERS
    return None if line.lstrip().startswith("{") else MESSAGES


# JMeter's results as CSV, often named .jtl. Durations are in ms. The time is a request's start, as
# the jmeter.properties that comes with it sets. Two kinds of row add up others: a transaction, and
# a page with its redirects or resources, which follow it as "page-0", "page-1" and so on.
_FIRST = "timeStamp elapsed label responseCode responseMessage threadName dataType success"
_DURATIONS = "elapsed", "Latency", "Connect", "IdleTime"
_TRANSACTION = "Number of samples in transaction"
_OWN_NAMES = {"responsecode", "threadname", "allthreads"}
_CELL = r'(?:"(?:[^"]|"")*"|[^",]*),'
_ROW = re.compile(rf"\d{{13}},\d+,(?:{_CELL}){{3}}[^,]* \d+-\d+,(?:text|bin|),(?:true|false)\b")


def read_jmeter(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """Without a header, only the first eight columns are the same in every version."""
    if any(line.lstrip().startswith("<testResults") for _, line in head[:3]):
        raise InputError(
            "it is JMeter's XML. Save the results as CSV, with "
            "-Jjmeter.save.saveservice.output_format=csv."
        )
    headed = _has_header(head)
    if not headed and sum(bool(_ROW.match(line)) for _, line in head) <= len(head) / 2:
        return None
    table = read_table(head, blocks)
    names = list(table.sample)
    if headed:
        usual = {name.lower(): name for name in (*_FIRST.split(), *_DURATIONS)}
        called = {usual[name.lower()]: name for name in names if name.lower() in usual}
    else:
        called = dict(zip(_FIRST.split(), names, strict=False))
    messages = table.sample.get(called.get("responseMessage", ""), [""])
    only_totals = all(_TRANSACTION in message for message in messages)
    if only_totals:
        table.warnings.append(
            "its first rows are all transactions, so each counts as one request. To log their "
            'requests, turn off "Generate parent sample".'
        )

    def totals(cells: Columns) -> dict[str, Flags]:
        columns = {usual: cells[name] for usual, name in called.items() if name in cells}
        return {} if only_totals else _totals(columns)

    needs = [called[name] for name in _FIRST.split()[:6] if name in called]
    log = Filtered(table, needs, totals, {k: v for k, v in called.items() if v.isdecimal()})
    timers = [one for name in _DURATIONS if name in called for one in (name, called[name])]
    settle(log, called.get("timeStamp"), dict.fromkeys(timers, "ms"))
    return log


def _has_header(head: Head) -> bool:
    """Other tables have a timestamp and an elapsed too, but don't write it as timeStamp."""
    for _, line in head[:20]:
        words = set(re.findall(r"\w+", line.lower()))
        if words >= {"timestamp", "elapsed"} and ("timeStamp" in line or words & _OWN_NAMES):
            return True
    return False


def _totals(cells: Columns) -> dict[str, Flags]:
    found = {}
    if "responseMessage" in cells:
        transactions = where(cells["responseMessage"], lambda text: _TRANSACTION in text)
        found["they are totals of JMeter's transactions"] = transactions
    if cells.keys() >= {"timeStamp", "elapsed", "label"}:
        found["they are totals of the redirects or resources that follow them"] = _parents(cells)
    return found


def _parents(cells: Columns) -> Flags:
    """A first part also starts before its parent ends, unlike a request that is named like one."""
    labels, stamps = cells["label"], cells["timeStamp"]
    parents = np.zeros(len(labels), bool)
    at = np.flatnonzero(labels[1:] == labels[:-1] + "-0")
    start, first, elapsed = (
        pd.to_numeric(column, errors="coerce")
        for column in (stamps[at], stamps[at + 1], cells["elapsed"][at])
    )
    parents[at] = (stamps[at] == stamps[at + 1]) | ((start < first) & (first < start + elapsed))
    if "threadName" in cells:
        parents[at] &= cells["threadName"][at] == cells["threadName"][at + 1]
    return parents


# Tables in which a word on each row says its kind, and each kind has columns of its own.
# Gatling's simulation.log has the kind in the first column, or in old versions the third.
_GATLING = re.compile(r"(?:[^\t]*\t){0,2}?(RUN|USER|REQUEST|GROUP|ERROR|ASSERTION)\t")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")


def read_gatling(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """Versions differ in their columns, but a request's first time is its start."""
    kinds = [row[1] for _, line in head if (row := _GATLING.match(line))]
    stamped = sum(bool(re.search(r"\t1\d{12}\s", line)) for _, line in head)
    if min(len(kinds), stamped) <= 0.8 * len(head) or not {"RUN", "USER"} & {*kinds}:
        return None

    def requests(head: Head, blocks: Iterator[Block]) -> Rows:
        sample = [line.rstrip("\n").split("\t") for _, line in head]
        names = [str(k) for k in range(1, max(map(len, sample)) + 1)]
        if len(at := [k for k, cell in enumerate(sample[0]) if _EPOCH.fullmatch(cell)]) < 2:
            raise InputError(f"line {head[0][0]:,} lacks a request's start and end. Mend it.")
        names[at[0] - 1], names[at[0]], names[at[-1]] = "name", "start", "end"
        # A failed request ends with a message, in which a quote has no meaning.
        plain = (one._replace(text=one.text.replace('"', " ")) for one in blocks)
        table = Table(Frame("\t", [*names, "message"], 1, sample, []), plain)
        settle(table, "start", {})
        return table

    def reason_of(line: str) -> str | None:
        kind = found[1] if (found := _GATLING.match(line)) else "other"
        return None if kind == "REQUEST" else f"they are Gatling's {kind} rows"

    return filter_lines(requests, head, blocks, reason_of)


def read_mixed(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """The kind that is named like a request. No other is ever taken in its place."""
    if not (found := _kinds(head)):
        return None
    mark, column, kinds = found
    if not any(map(REQUEST_KIND.fullmatch, kinds)):
        raise InputError(
            f"it has several kinds of row ({', '.join(kinds)}), each with its own columns. Keep "
            "only the lines of the requests, as grep does."
        )
    header = _header(head, mark)

    def reason_of(line: str) -> str | None:
        kind = _cell(line, mark, column)
        other = kind[:1].isalpha() and not REQUEST_KIND.fullmatch(kind) and line.strip() != header
        return f"they are {kind if kind in kinds else 'other'} rows" if other else None

    return filter_lines(read_table, head, blocks, reason_of)


def _cell(line: str, mark: str | None, column: int) -> str:
    return "".join(line.split(mark, column + 1)[column : column + 1]).strip(' "\n')


def _header(head: Head, mark: str | None) -> str:
    untimed = itertools.takewhile(lambda line: not _layout(line, mark), (x for _, x in head))
    return next((line.strip() for line in untimed if says(line, TIME)), "")


def _layout(line: str, mark: str | None) -> tuple[int, int] | None:
    """The place of a row's first time, and its width unless blanks may be a text's own."""
    cells = next(csv.reader([line[:9999].strip("\n")], delimiter=mark)) if mark else line.split()
    timed = (_EPOCH.fullmatch(one.strip()) or (":" in one and kind_of(one)) for one in cells)
    return next(((k, len(cells) * bool(mark)) for k, found in enumerate(timed) if found), None)


def _kinds(head: Head) -> tuple[str | None, int, list[str]] | None:
    """If rows differ in layout by kind: the separator, the column of the kinds, and the kinds."""
    mark = next((one for one in "\t;|," if sum(one in x for _, x in head) > len(head) / 2), None)
    rows = [(line, layout) for _, line in head if (layout := _layout(line, mark))]
    if len(layouts := Counter(layout for _, layout in rows)) < 2:
        return None
    # Rows that only leave off their last cells still fit the table.
    at, width = layouts.most_common(1)[0][0]
    unfit = any(k != at or (size > width and not _header(head, mark)) for k, size in layouts)
    for column in range(3):
        kinds: dict[str, set[tuple[int, int]]] = {}
        for line, layout in rows:
            kinds.setdefault(_cell(line, mark, column), set()).add(layout)
        asked = [own for kind, own in kinds.items() if REQUEST_KIND.fullmatch(kind)]
        apart = asked and any(map(asked[0].isdisjoint, kinds.values()))
        strict = unfit and sum(map(len, kinds.values())) == len(kinds) <= len(rows) / 5
        if (apart or strict) and all(re.fullmatch(r"[A-Za-z_.-]+", kind) for kind in kinds):
            return mark, column, sorted(kinds)
    return None
