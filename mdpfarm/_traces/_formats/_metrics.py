"""The replies of monitoring systems: series, added up to the requests of each interval."""

import re
from abc import abstractmethod
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpfarm._support import Floats, InputError, epoch_seconds, shown
from mdpfarm._traces._clock import JITTER
from mdpfarm._traces._counts import counter_rises
from mdpfarm._traces._formats._json import documents, opening, written_by
from mdpfarm._traces._names import column_called, words_of
from mdpfarm._traces._rows import Asked, Batch, Block, Head, Parsed, require_rows
from mdpfarm._traces._selection import Where
from mdpfarm._traces._shapes import cells_of


class Series(NamedTuple):
    """Values at times in seconds since 1970, and the labels that tell them from other series."""

    labels: dict[str, str]
    times: Floats
    values: Floats


class SeriesRows(Parsed):
    """Gives a row for each interval. A format says which series count requests, and how."""

    # Whether a count or a rate is of the interval that ends at its time.
    looks_back = False

    def __init__(self, found: Iterable[Series]) -> None:
        super().__init__({"time": [], "requests": []})
        self.known = {"time": "time", "unit": "s", "count": "requests", "count_kind": "interval"}
        self._series = self._joined(found)
        if not self._series:
            raise InputError("the query found no values. Check its metric, labels and dates.")

    @abstractmethod
    def counting(self, series: list[Series], asked: Asked) -> tuple[list[Series], str]:
        """Those that count requests, and their count kind."""

    def take(self, asked: Asked) -> Asked:
        """As in `Rows`. Series are chosen, and counters are differenced, before they are added."""
        series, kind = self.counting(self._matching(asked), asked)
        if len(series) > 1:
            self.notes.append(f"{len(series):,} series are added (see --where): {listed(series)}.")
        step = asked.interval or _step(series, kind)
        starts, counts = self._added(series, kind, step)
        whole = np.diff(np.round(counts.cumsum()), prepend=0)
        self.hold({"time": [f"{at:.3f}" for at in starts], "requests": [f"{n:.0f}" for n in whole]})
        self.known["interval"] = str(step)
        return Asked()

    def without(self, series: list[Series], unwanted: Iterable[bool], reason: str) -> list[Series]:
        """The series that remain. The values of the others are tallied under `reason`."""
        pairs = list(zip(series, unwanted, strict=True))
        self.leave_out(reason, sum(len(one.times) for one, out in pairs if out))
        return [one for one, out in pairs if not out]

    def _matching(self, asked: Asked) -> list[Series]:
        names = list(dict.fromkeys(name for one in self._series for name in one.labels))
        where = Where(asked.where, names)
        cells = {n: cells_of([one.labels.get(n, "") for one in self._series]) for n in where.wanted}
        if not len(kept := where.kept(Batch(np.arange(len(self._series)), cells, {})).lines):
            raise where.no_match()
        if where.wanted:
            self.notes.append(f"Kept {len(kept):,} of {len(self._series):,} series, where {where}.")
        return [self._series[at] for at in kept]

    def _joined(self, found: Iterable[Series]) -> list[Series]:
        """Each series once and in order of time, though it came in pages that overlap."""
        pages: dict[frozenset[tuple[str, str]], list[Series]] = {}
        for one in found:
            pages.setdefault(frozenset(one.labels.items()), []).append(one)
        joined = []
        for parts in pages.values():
            times = np.concatenate([part.times for part in parts])
            values = np.concatenate([part.values for part in parts])
            if not ((times >= 0) & (times < 1e10)).all():
                raise InputError("some of its times aren't dates. Export it again.")
            usable = np.isfinite(values)
            self.leave_out("their value is NaN or infinite", int((~usable).sum()))
            times, first = np.unique(times[usable], return_index=True)
            if len(times):
                joined.append(Series(parts[0].labels, times, values[usable][first]))
        return joined

    def _added(self, series: list[Series], kind: str, step: float) -> tuple[Floats, Floats]:
        """When each interval starts, and its requests."""
        if wrong := [one for one in series if one.values.min() < 0 or one.values.max() > 2.0**63]:
            raise InputError(
                f"{listed(wrong)} has values that can't be numbers of requests, such as negative "
                "ones. Choose other series with --where."
            )
        first = min(one.times[0] for one in series)
        steps = (max(one.times[-1] for one in series) - first) / step
        require_rows(3 * steps, "cells of intervals")
        edges = first + step * np.arange(np.ceil(steps - JITTER) + 1)
        if kind == "cumulative":
            return edges[:-1], self._rises(series, edges, step)
        counts, seen = np.zeros(len(edges)), np.zeros(len(edges), bool)
        for one in series:
            at = np.round((one.times - first) / step).astype(np.int64)
            np.add.at(counts, at, one.values * (step if kind == "rate" else 1))
            seen[at] = True
        if kind == "rate":
            self.notes.append("The values are read as requests per second (see --count-kind).")
        if self.looks_back:
            self.notes.append(f"Each value is taken to cover the {step:g} s before its time.")
        return edges[seen] - step * self.looks_back, counts[seen]

    def _rises(self, series: list[Series], edges: Floats, step: float) -> Floats:
        """What the counters gain between the edges. A gain across a gap is spread evenly."""
        rises = counter_rises(((one.times, one.values, edges) for one in series), self)
        counts = sum(rises, np.zeros(len(edges) - 1))
        gaps = sum(int((np.diff(one.times) > 1.5 * step).sum()) for one in series)
        if late := [one.values[0] for one in series if one.times[0] > edges[0] + step * 0.99]:
            self.notes.append(
                f"{len(late):,} series start late. The {sum(late):,.0f} requests that they had "
                "counted by then have no times, and are left out."
            )
        if gaps:
            self.warnings.append(
                f"the counters have {gaps:,} gaps. The requests of each are spread evenly over "
                "it, which hides any bursts there."
            )
        if _is_staircase(counts):
            self.warnings.append(
                "the totals stand still between regular jumps, which looks like bursts. The step "
                "is probably shorter than the time between scrapes: give that with --interval."
            )
        return counts


def listed(series: Sequence[Series]) -> str:
    """The first few, by their labels."""
    names = [", ".join(f"{k}={v[:60]}" for k, v in [*one.labels.items()][:6]) for one in series[:3]]
    more = f" and {len(series) - 3:,} more" * (len(series) > 3)
    return ", ".join(f"{{{name}}}" for name in names) + more


def _step(series: list[Series], kind: str) -> float:
    gaps = np.round(np.concatenate([np.diff(one.times) for one in series]), 3)
    if not len(gaps := gaps[gaps > 0]):
        raise InputError("each series has only one value. Export a longer range of time.")
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    if abs(gaps / step - np.round(gaps / step)).max() <= JITTER:
        return step
    if kind == "cumulative":
        return float(np.median(gaps))
    if (gaps % 60).any():
        raise InputError("its values aren't evenly spaced. Give their step with --interval.")
    return float(np.gcd.reduce(gaps.astype(np.int64)))


def _is_staircase(counts: Floats) -> bool:
    jumps = np.flatnonzero(counts)
    if len(jumps) < 10 or np.median(counts[jumps]) < 10:
        return False
    return bool(len(jumps) < 0.75 * (jumps[-1] - jumps[0]) and np.ptp(np.diff(jumps)) <= 1)


# A Prometheus range query, from its HTTP API or from promtool, as JSON or as text. Instant queries
# and errors are recognised too, so that they are refused by name.
_PROMETHEUS = re.compile(
    r'\{.{0,2000}?"resultType":"(matrix|vector|scalar|string)"'
    r'|(\{"data":)?(\{"result":)?\[?\{"metric":\{.*?\},"(value|histogram)s?":\[[\[\d]'
    r'|\{(?=.*"status":"error")(?=.*"errorType":")(?=.*"error":")"(status|error|errorType)"'
)
_TITLE = re.compile(r"([\w:]*)(\{.*\})? =>( \S+ @\[[\d.]+\])?")
_LABEL = re.compile(r'([\w.]+)="((?:[^"\\]|\\.)*)"')
_SAMPLE = re.compile(r"(\S+) @\[([\d.]+)\]")
_INSTANT = (
    "it is a Prometheus instant query, which has one value for each series. Export a range query, "
    "from /api/v1/query_range or with promtool query range."
)
_AMOUNT = re.compile(r"_(sum|created|max|info)$|(seconds|bytes|tokens)(_[a-z]+)?_total$")
_COUNTER = re.compile(r"_(total|count|bucket)$")
# The name of a recording rule ends in what was done, as in job:requests:rate5m.
_RATE_RULE = re.compile(r":(\w+_)?i?rate\d*[smh]?$")
_FEWEST_RISES = 10


def read_prometheus(head: Head, blocks: Iterator[Block]) -> SeriesRows | None:
    """The labels, and the metric's `__name__`, are the columns for --where."""
    start = opening(head)
    titled = "@[" in start and _TITLE.fullmatch(head[0][1].strip())
    if not (titled or _PROMETHEUS.match(start)):
        return None
    warnings: list[str] = []
    with written_by("Prometheus"):
        query = _Query(_from_text(blocks) if titled else _from_json(blocks, warnings))
    query.warnings += [f"Prometheus warned: {shown(warning)}." for warning in warnings[:3]]
    return query


def _from_json(blocks: Iterator[Block], warnings: list[str]) -> Iterator[Series]:
    for found in documents(blocks, _shrunk):
        if isinstance(found, dict):
            if found.get("status") == "error":
                raise InputError(
                    f"it is an error from Prometheus: {str(found['error'])[:200]!r}. Mend the "
                    "query, and export it again."
                )
            warnings += map(str, found.get("warnings") or ())
            data = found.get("data", found)
            if data.get("resultType", "matrix") != "matrix":
                raise InputError(_INSTANT)
            found = data["result"] or []
        yield from [found] if isinstance(found, Series) else found


def _shrunk(found: dict[str, Any]) -> Any:
    if not isinstance(found.get("metric"), dict):
        return found
    if "value" in found or "histogram" in found:
        raise InputError(_INSTANT)
    pairs = found.get("values") or [(at, one["count"]) for at, one in found.get("histograms", ())]
    times, values = np.array(pairs, float).reshape(len(pairs), 2).T
    return Series({name: str(value) for name, value in found["metric"].items()}, times, values)


def _from_text(blocks: Iterator[Block]) -> Iterator[Series]:
    found: list[tuple[dict[str, str], array[float]]] = []
    for block in blocks:
        for number, line in enumerate(map(str.strip, block.text.split("\n")), block.first):
            if sample := _SAMPLE.fullmatch(line):
                found[-1][1].extend(map(float, sample.groups()))
            elif title := _TITLE.fullmatch(line):
                if title[3]:
                    raise InputError(_INSTANT)
                name = {"__name__": title[1]} if title[1] else {}
                found.append((name | dict(_LABEL.findall(line)), array("d")))
            elif line:
                raise InputError(
                    f"line {number:,}: {shown(line)} is not promtool's output. Mend that line."
                )
    for labels, pairs in found:
        yield Series(labels, np.array(pairs[1::2]), np.array(pairs[::2]))


class _Query(SeriesRows):
    looks_back = True

    def counting(self, series: list[Series], asked: Asked) -> tuple[list[Series], str]:
        """As in `SeriesRows`. They are all of one metric."""
        kept = self.without(
            series, map(_is_amount, series), "they are sums, quantiles or a histogram's buckets"
        )
        names = {_name(one) for one in kept}
        twice = (re.sub("_bucket$", "_count", _name(one)) in names - {_name(one)} for one in kept)
        kept = self.without(kept, twice, "they repeat a histogram's count")
        if any(map(_COUNTER.search, names)):
            gauges = (not _COUNTER.search(_name(one)) and not _rising([one]) for one in kept)
            kept = self.without(kept, gauges, "their series aren't counters")
        if not kept:
            raise InputError(
                f"{listed(series)} measures something other than requests. Query a counter of "
                "requests, such as http_requests_total, or a histogram's _count."
            )
        if len(metrics := sorted({_name(one) for one in kept})) > 1:
            raise InputError(
                f"metrics {', '.join(map(repr, metrics[:10]))} could each count the requests. "
                f"Choose one, as in --where __name__={metrics[-1]}."
            )
        if metrics[0]:
            self.notes.append(f"The requests are taken from the metric {metrics[0]!r}.")
        return kept, asked.count_kind or _kind(kept, metrics[0])


def _name(series: Series) -> str:
    return series.labels.get("__name__", "")


def _is_amount(series: Series) -> bool:
    """The bucket with no upper bound counts every request."""
    part = "quantile" in series.labels or series.labels.get("le", "+Inf") != "+Inf"
    return part or bool(_AMOUNT.search(_name(series)))


def _moves(series: list[Series]) -> tuple[int, int]:
    """How often the values rise, and how often they fall."""
    changes = np.concatenate([np.diff(one.values) for one in series])
    return int((changes > 0).sum()), int((changes < 0).sum())


def _rising(series: list[Series]) -> bool:
    rises, falls = _moves(series)
    whole = not any((one.values % 1).any() for one in series)
    return whole and rises >= max(_FEWEST_RISES, 20 * falls)


def _kind(series: list[Series], name: str) -> str:
    if _RATE_RULE.search(name):
        return "rate"
    rises, falls = _moves(series)
    if _rising(series) or (_COUNTER.search(name) and falls <= max(2, rises / 3)):
        return "cumulative"
    if name:
        raise InputError(
            f"metric {name!r} doesn't keep rising as a counter does, so it may be a gauge, such as "
            "the requests in progress. Query a counter. If it does count requests, give "
            "--count-kind rate (per second), interval (in each step) or cumulative."
        )
    raise InputError(
        "Prometheus doesn't say which function gave these values. Give --count-kind rate for "
        "rate() or irate(), --count-kind interval for increase() over one step, or --count-kind "
        "cumulative for a sum of counters."
    )


# Amazon CloudWatch's JSON, from get-metric-statistics or get-metric-data.
_CLOUDWATCH = re.compile(r'\{.{0,4000}?"(Datapoints|MetricDataResults)":\[')
_STATISTICS = "Sum", "SampleCount", "Average", "Minimum", "Maximum"
_REQUESTS = re.compile(
    r"\b(request count|requests?(?= hits)|requests|invocations|messages sent|^count$)\b"
)
_OTHER = re.compile(
    r"\b(latency|time|duration|bytes|utilization|errors?|failed|throttles|xx|hosts?|connections?"
    r"|concurrent|approximate|per target|average|minimum|maximum|sample count|p \d+)\b"
)


def read_cloudwatch(head: Head, blocks: Iterator[Block]) -> SeriesRows | None:
    """`Label`, and a result's `Id`, are the columns for --where."""
    if not _CLOUDWATCH.match(opening(head)):
        return None
    with written_by("CloudWatch"):
        pages = list(documents(blocks))
        if "Datapoints" in pages[0]:
            return _Statistics(one for page in pages for one in _statistics(page))
        results = [one for page in pages for one in page["MetricDataResults"]]
        found = _Results(map(_result, results))
        # Every page but a series' last says PartialData.
        codes = {one.get("Id"): one.get("StatusCode", "Complete") for one in results}
        signs = ["NextToken"] * bool(pages[-1].get("NextToken"))
        if signs := signs + sorted(set(codes.values()) - {"Complete"}):
            found.warnings.append(
                f"CloudWatch gave only a part of the data ({', '.join(signs)}). Fetch the other "
                "pages, and add them to the end of the file."
            )
        return found


def _seconds(stamps: list[Any]) -> Floats:
    """The command line writes dates, and the API itself seconds since 1970."""
    dated = stamps and isinstance(stamps[0], str)
    return np.array(epoch_seconds(stamps)[0] if dated else stamps, float)


def _statistics(page: dict[str, Any]) -> Iterator[Series]:
    if not (points := page["Datapoints"]):
        return
    times = _seconds([point["Timestamp"] for point in points])
    labels = {"Label": str(page.get("Label", "")), "Unit": str(points[0].get("Unit", "None"))}
    if not (names := [name for name in _STATISTICS if name in points[0]]):
        raise InputError("it has no statistic that counts requests. Export --statistics Sum.")
    for name in names:
        values = np.array([point[name] for point in points], float)
        yield Series(labels | {"Statistic": name}, times, values)


def _result(result: dict[str, Any]) -> Series:
    labels = {key: str(result.get(key, "")) for key in ("Id", "Label")}
    times = _seconds(result["Timestamps"])
    return Series(labels, times, np.array(result["Values"], float).reshape(times.shape))


def _words(label: str) -> str:
    return " ".join(words_of(re.sub("([A-Z])([A-Z][a-z])", r"\1 \2", label)))


def metric_of_requests(label: str) -> str | None:
    """The words by which a series' label says that it counts requests."""
    found = _REQUESTS.search(_words(label))
    return found[0] if found else None


def measures_other(label: str) -> bool:
    """Whether a series' label names something else, such as a latency or errors."""
    return bool(_OTHER.search(_words(label)))


def _totals(series: list[Series]) -> list[bool]:
    """Whether each is the one that equals the sum of the others at every time."""
    times, at = np.unique(np.concatenate([one.times for one in series]), return_inverse=True)
    halves = np.bincount(at, np.concatenate([one.values for one in series])) / 2
    found = [
        np.allclose(one.values, halves[times.searchsorted(one.times)], rtol=1e-9)
        and np.isclose(one.values.sum(), halves.sum(), rtol=1e-9)
        for one in series
    ]
    return [bool(one) and sum(found) == 1 for one in found]


class _Results(SeriesRows):
    def counting(self, series: list[Series], asked: Asked) -> tuple[list[Series], str]:
        """As in `SeriesRows`. The label alone says what a result measures."""
        if not (asked.count_kind and (asked.where or len(series) == 1)):
            series = self._of_requests(series, chosen=bool(asked.where))
        if len(series) > 2:
            series = self.without(series, _totals(series), "they are the total of the others")
        values = np.concatenate([one.values for one in series])
        if not asked.count_kind and ((values % 1).any() or (values == 1).all()):
            raise InputError(
                f"the values of {listed(series)} look like averages or rates. Export the statistic "
                "Sum, or give --count-kind rate (per second) or interval (in each period)."
            )
        return series, asked.count_kind or "interval"

    def _of_requests(self, series: list[Series], *, chosen: bool) -> list[Series]:
        others = (measures_other(one.labels["Label"]) for one in series)
        if not (kept := self.without(series, others, "their metric measures something else")):
            raise InputError(
                f"{listed(series)} seems to measure something other than requests. Export the Sum "
                "of RequestCount or Invocations. If it does count them, give --count-kind interval."
            )
        metrics = {metric_of_requests(one.labels["Label"]) for one in kept}
        if len(kept) > 1 and not chosen and (len(metrics) > 1 or None in metrics):
            name = "Id" if "Id" in kept[0].labels else "Label"
            raise InputError(
                f"{listed(kept)} could each count the requests. Choose with --where, as in "
                f"--where {name}={kept[0].labels[name]}."
            )
        if None in metrics and not chosen:
            self.warnings.append(f"{listed(kept)} is taken to count requests. Check that it does.")
        return kept


class _Statistics(_Results):
    def counting(self, series: list[Series], asked: Asked) -> tuple[list[Series], str]:
        """As in `SeriesRows`. --count-column names the statistic."""
        present = list(dict.fromkeys(one.labels["Statistic"] for one in series))
        # A duration is recorded once for each request.
        timed = all(one.labels["Unit"].lower().endswith("seconds") for one in series)
        name = "SampleCount" if timed else "Sum"
        if asked.count_column:
            name = column_called("statistic", asked.count_column, present)
        elif name not in present:
            raise InputError(
                f"it has {' and '.join(present)}, but the requests are counted by {name}. Export "
                f"--statistics {name}, or name the statistic to use with --count-column."
            )
        series = [one for one in series if one.labels["Statistic"] == name]
        self.notes.append(f"The requests are taken from the statistic {name}.")
        if len(series) == 1 and (timed or asked.count_column):
            return series, asked.count_kind or "interval"
        return super().counting(series, asked)


# Datadog's replies, from v1/query and v2/query/timeseries. A time is an interval's start, in ms.
_DATADOG = re.compile(
    r'\{.*?("pointlist":\[|"res_type":"time_series"|"type":"timeseries_response"|"group_tags":\[)'
)
_MEASURES = r"cpu|\bmem|apdex| (\w*second|\w*byte|percent|fraction)\b"


def read_datadog(head: Head, blocks: Iterator[Block]) -> SeriesRows | None:
    """A series' tags, its `query` number and its `Label`, the metric, are for --where."""
    if not _DATADOG.match(opening(head)):
        return None
    with written_by("Datadog"):
        return _Datadog(one for page in documents(blocks) for one in _datadog_series(page))


def _datadog_series(page: dict[str, Any]) -> Iterator[Series]:
    if error := page.get("error") or page.get("errors"):
        raise InputError(f"it is an error from Datadog: {str(error)[:200]!r}. Mend the query.")
    reply = page["data"]["attributes"] if "data" in page else page
    for k, one in enumerate(reply["series"]):
        points = one.get("pointlist")
        if points is None:
            points = list(zip(reply["times"], reply["values"][k], strict=True))
        times, values = np.array(points, float).reshape(len(points), 2).T
        tags = one.get("group_tags") or one.get("tag_set") or one.get("scope", "").split(",")
        labels = {"Label": one.get("metric", ""), "query": str(one.get("query_index", 0))}
        labels |= dict(tag.split(":", 1) for tag in tags if ":" in tag)
        labels["expression"] = one.get("expression") or reply.get("query", "")
        labels["unit"] = "/".join(unit["name"] for unit in one.get("unit") or () if unit)
        yield Series({key: text for key, text in labels.items() if text}, times / 1000, values)


class _Datadog(SeriesRows):
    def counting(self, series: list[Series], asked: Asked) -> tuple[list[Series], str]:
        """As in `SeriesRows`. Only the first version of the reply repeats its query."""
        if not asked.count_kind:
            names = (f"{one.labels.get('Label')} {one.labels.get('unit')}" for one in series)
            others = (measures_other(name) or re.search(_MEASURES, name) for name in names)
            if not (kept := self.without(series, map(bool, others), "they measure something else")):
                raise InputError(
                    f"{listed(series)} seems to measure something other than requests. If it does "
                    "count them, give --count-kind interval or rate."
                )
            series = kept
        for key in "Label", "query":
            if len({one.labels.get(key) for one in series}) > 1:
                raise InputError(
                    f"{listed(series)} could each count the requests. Choose with --where, as in "
                    f"--where {key}={series[0].labels.get(key)}."
                )
        query, unit = (series[0].labels.get(key, "") for key in ("expression", "unit"))
        if re.search(r"\b(avg|min|max):", query) and " by " not in query:
            self.warnings.append(f"{shown(query)} doesn't add its sources up. Query it with sum:.")
        if asked.count_kind:
            return series, asked.count_kind
        # A function or arithmetic around the metric changes what its values mean.
        plain = re.fullmatch(r"[\w:.]+\{[^}]*\}( by \{[^}]*\})?(\.\w+\([^()]*\))*", query)
        if (plain and ".as_rate()" in query) or unit.endswith("/second"):
            return series, "rate"
        if plain and ".as_count()" in query:
            return series, "interval"
        if query or "/" in unit or any((one.values % 1).any() for one in series):
            raise InputError(
                "the reply doesn't say whether its values are counts or rates. Give --count-kind "
                "interval for as_count(), or --count-kind rate for as_rate()."
            )
        self.warnings.append("the values are taken for counts. If not, give --count-kind rate.")
        return series, "interval"
