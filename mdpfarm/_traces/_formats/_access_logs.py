"""The access logs of web servers and proxies, as text and as JSON Lines."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from mdpfarm._traces._formats._json import read_json_lines
from mdpfarm._traces._formats._lines import MESSAGES, Records, filter_lines, settle
from mdpfarm._traces._rows import Batch, Block, Head, Rows, kind_of

# Web servers' access logs: the common and combined formats, and their relatives.
_BRACKETED = re.compile(r"(?:^|\s)\[([^\[\]]{0,20}\d:\d\d:\d\d[^\[\]]{0,20})\](?=\s|$)")
_BARE = re.compile(r"(?:^|\s)(\d{4}-\d\d-\d\dT\d\d:\S+)\s")
_REQUEST = re.compile(r'"[A-Z]+ \S+ HTTP/', re.IGNORECASE)
# As in the error logs of Gunicorn, nginx and Apache, which often share a stream with the requests.
_LEVEL = re.compile(
    r"\[(\w+:)?(debug|info|notice|warn|warning|error|crit|critical|alert|emerg)\]",
    re.IGNORECASE,
)
_ANSWERED = re.compile(r'" \d{3}\b')
_TOKEN = re.compile(r'(?:([A-Za-z_][\w.]*)=)?(?:"((?:\\.|[^"\\])*)"|\[([^\]]*)\]|(\S+))')


def read_access_log(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """Most lines have a time in brackets, or a bare time and a quoted request.

    The time is the field "time". Among quoted requests, a server's messages are left out.
    """
    mixed = any(_REQUEST.search(line) and _ANSWERED.search(line) for _, line in head)
    lines = [line for _, line in head if not (mixed and _message(line))]
    if sum(map(_logged, lines)) <= len(lines) / 2:
        return None
    return filter_lines(_common, head, blocks, _message) if mixed else _common(head, blocks)


def _message(line: str) -> str | None:
    return MESSAGES if not _ANSWERED.search(line) and _LEVEL.search(line) else None


def _common(head: Head, blocks: Iterator[Block]) -> Records:
    log = Records("a line of an access log", log_fields, head, blocks, _log_time)
    log.known = {"time": "time"}
    return log


def _logged(line: str) -> bool:
    bracketed = _BRACKETED.search(line)
    found = bracketed or (_REQUEST.search(line) and _BARE.search(line))
    return bool(found and kind_of(found[1]) == "stamp")


def _log_time(line: str) -> dict[str, str] | None:
    found = _BRACKETED.search(line) or _BARE.search(line)
    return {"time": found[1]} if found else None


def log_fields(line: str, time: str | None = None) -> dict[str, str] | None:
    """Each field under its number from 1 and under its key, if it has one; and the "last"."""
    if (timed := {"time": time} if time else _log_time(line)) is None:
        return None
    fields = {}
    for number, (key, quoted, bracketed, bare) in enumerate(_TOKEN.findall(line), 1):
        fields[str(number)] = fields["last"] = fields[key or "last"] = quoted or bracketed or bare
    return fields | timed


QUOTED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
# Every line of the common log format starts so, even for a request that was malformed.
COMMON = rf"\[(?P<time>\d\d/\w{{3}}/\d{{4}}:[^\]]{{8,30}})\] (?P<request>{QUOTED}) (?P<status>\S+)"
_ANY_REQUEST = re.compile(r'"[A-Z]+ \S+ HTTP/[\d.]+" \d')
_JSON_START = re.compile(r'\s*\{\s*"')


@dataclass(frozen=True)
class TextLog:
    """A log with a line of text for each request.

    `line` names a request's fields, one of which is "time", and `mend` rewrites them. A line
    without the `mark` is some other message; one with it that can't be read is a bad row.
    `units` has the unit of each duration.
    """

    line: re.Pattern[str]
    mark: re.Pattern[str]
    units: Mapping[str, str]
    mend: Callable[[dict[str, str]], dict[str, str]] = dict

    def read(self, head: Head, blocks: Iterator[Block]) -> Rows | None:
        """Fields go by the tool's names, and by their numbers as in any access log."""
        lines = [line for _, line in head if not _JSON_START.match(line)]
        others = [line for line in lines if not self.line.search(line)]
        rivals = sum(bool(self.mark.search(one) or _ANY_REQUEST.search(one)) for one in others)
        if len(lines) - len(others) < max(rivals, 1):  # More requests are in another form.
            return None
        log = filter_lines(
            lambda *text: _Matched(self, *text),
            head,
            blocks,
            lambda line: None if self.mark.search(line) else MESSAGES,
        )
        first = next(filter(None, (self.line.search(line) for _, line in head)))
        settle(log, "time", {**self.units, **self._numbered(first)})
        return log

    def _numbered(self, found: re.Match[str]) -> dict[str, str]:
        """The units of the durations that are whole fields, by their numbers."""
        spans = {found.span(name): self.units.get(name) for name in found.groupdict()}
        tokens = enumerate(_TOKEN.finditer(found.string), 1)
        return {str(k): unit for k, token in tokens if (unit := spans.get(token.span()))}


class _Matched(Records):
    def __init__(self, log: TextLog, head: Head, blocks: Iterator[Block]) -> None:
        self._log, self._all_fields, self._timed = log, True, False
        super().__init__("a whole line of this log", self._fields, head, blocks, None)
        records = list(filter(None, (self._fields(line) for _, line in head)))
        # Names can differ only in case, as HAProxy's TR and Tr do.
        for name in log.units:
            if any(name in record for record in records):
                self.sample[name] = [record.get(name, "") for record in records]

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`. Splitting a whole line is slow, and seldom needed."""
        self._all_fields = not {*names} <= {*self._log.line.groupindex, *self._log.units}
        self._timed = not self._log.units.keys().isdisjoint(names)
        return super().batches(names)

    def _fields(self, line: str) -> dict[str, str] | None:
        if (found := self._log.line.search(line)) is None:
            return None if self._timed else log_fields(line)
        named = self._log.mend({k: v.strip('"') for k, v in found.groupdict().items() if v})
        return (log_fields(line, named["time"]) or {}) | named if self._all_fields else named


@dataclass(frozen=True)
class JsonLog:
    """A log with a JSON object for each request, in which all the `marks` are found."""

    marks: Sequence[re.Pattern[str]]
    times: Sequence[str]  # the keys that may have the time, best first
    units: Mapping[str, str]

    def read(self, head: Head, blocks: Iterator[Block]) -> Rows | None:
        """An object that is cut short is a bad row, and not a message."""
        if not any(_JSON_START.match(line) and self._marked(line) for _, line in head):
            return None

        def reason_of(line: str) -> str | None:
            cut = _JSON_START.match(line) and not line.rstrip().endswith("}")
            return None if cut or self._marked(line) else MESSAGES

        log = filter_lines(read_json_lines, head, blocks, reason_of)
        settle(log, next((key for key in self.times if key in log.sample), None), self.units)
        return log

    def _marked(self, line: str) -> bool:
        return all(mark.search(line) for mark in self.marks)


# Envoy's and Istio's access logs. The time is a request's start, and durations are in ms.
_ENVOY_UNITS = dict.fromkeys(
    ("duration", "upstream_service_time", "request_duration", "response_duration"), "ms"
)
_ENVOY_START = r'\[(?P<time>\d{4}-\d\d-\d\dT[^\]]{8,30})\] "'
_ENVOY_TEXT = TextLog(
    re.compile(
        rf'{_ENVOY_START}(?P<method>\S+) (?P<path>[^"]*) \S+" (?P<response_code>\d+) '
        r"(?P<response_flags>-|[A-Z][A-Za-z,]*) "
        rf"(?:(?:\S+ ){{0,2}}{QUOTED} )?"  # Istio adds the details of a failure.
        r'\d+ \d+ (?P<duration>\d+|-)(?: (?P<upstream_service_time>\d+|-))?(?= "|\s*$)'
        rf"(?: {QUOTED} {QUOTED} {QUOTED} (?P<authority>{QUOTED}) (?P<upstream_host>{QUOTED})"
        r"(?: (?P<upstream_cluster>\S+))?)?"
    ),
    re.compile(_ENVOY_START),
    _ENVOY_UNITS,
)
# Envoy has no default keys. These are Istio's, which follow the names of Envoy's own variables.
_ENVOY_JSON = JsonLog(
    [re.compile(r'"(?:response_flags|upstream_cluster|upstream_service_time)"\s*:')],
    ["start_time"],
    _ENVOY_UNITS,
)


def read_envoy(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """A sidecar logs both the requests to its pod and those that the pod makes."""
    if not (log := _ENVOY_JSON.read(head, blocks) or _ENVOY_TEXT.read(head, blocks)):
        return None
    clusters = log.sample.get("upstream_cluster", [])
    inbound = [name for name in clusters if name.startswith("inbound|")]
    if inbound and any(name.startswith("outbound|") for name in clusters):
        log.warnings.append(
            "this sidecar logs the pod's own calls as well as its requests. Unless they are "
            f"filtered, as by --where 'upstream_cluster={inbound[0]}', both count."
        )
    return log


# Traefik's access logs. The time is a request's start. Durations are in ns, or in ms as text.
TRAEFIK_TEXT = TextLog(
    re.compile(
        rf"{COMMON} \S+ {QUOTED} {QUOTED} \d+ (?P<RouterName>{QUOTED}|-) "
        rf"(?P<ServiceURL>{QUOTED}|-) (?P<Duration>\d+)ms\s*$"
    ),
    re.compile(COMMON),
    {"Duration": "ms"},
)
TRAEFIK_JSON = JsonLog(
    [
        re.compile(r'"(?:Start(?:UTC|Local)|DownstreamStatus|OriginDuration|RouterName)"\s*:'),
        re.compile(r'"(?:Duration|OriginDuration|RequestMethod|DownstreamStatus)"\s*:'),
    ],
    ["StartUTC", "StartLocal"],
    dict.fromkeys(("OriginDuration", "Duration", "Overhead"), "ns"),
)


# Caddy's JSON log. The time is a request's end, and its duration is in seconds by default.
_CADDY = JsonLog([re.compile(r'"logger"\s*:\s*"http\.log\.access')], ["ts"], {})


def read_caddy(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """Only "duration_format nano" writes every duration as a whole number, so none is assumed."""
    if not (log := _CADDY.read(head, blocks)):
        return None
    durations = log.sample.get("duration", [])
    if not all(cell.isdecimal() for cell in durations):
        log.known |= {"unit of duration": "s", "time is end": "yes", "duration": "duration"}
    return log


# HAProxy's HTTP and TCP logs, with or without syslog's prefix. The time in brackets is a request's
# start. The timers are in ms: TR to receive the request, Tw in the queue, Tc to connect, Tr for the
# server to answer, and Ta in all. A TCP log has Tw, Tc and the total Tt. A timer is -1 if its stage
# was never reached.
_ACCEPTED = r":\w+ \[(?P<time>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)?)\] "
_HTTP, _TCP = ("TR", "Tw", "Tc", "Tr", "Ta"), ("Tw", "Tc", "Tt")


def _with_timers(fields: dict[str, str]) -> dict[str, str]:
    """Before version 1.7, TR and Ta were Tq and Tt. "option logasap" puts + before the total."""
    timers = fields.pop("timers").replace("+", "").split("/")
    if len(timers) == len(_TCP):
        fields.pop("status", None)
    else:
        fields["Tq"] = timers[0]
    fields["Tt"] = fields["duration"] = timers[-1]
    return fields | dict(zip(_TCP if len(timers) == len(_TCP) else _HTTP, timers, strict=True))


HAPROXY = TextLog(
    re.compile(
        rf"{_ACCEPTED}(?P<frontend>\S+) (?P<backend>[^\s/]+)/(?P<server>\S+) "
        r"(?P<timers>(?:(?:-?\d+/){2}){1,2}[+-]?\d+) (?P<status>\S+)"
    ),
    # A failed handshake has a time too, and then "frontend/1: reason".
    re.compile(rf'{_ACCEPTED}[^\s"]*[^\s:"](?: |$)'),
    dict.fromkeys(("Tr", *_HTTP, "Tq", "Tt", "duration"), "ms"),
    _with_timers,
)


# uWSGI's default request log. The time is a request's start, to the second.
def _mended(fields: dict[str, str]) -> dict[str, str]:
    """The year comes last, as in C's ctime. With --log-micros, durations are in microseconds."""
    _, month, day, clock, year = fields["time"].split()
    fields["time"] = f"{day} {month} {year} {clock}"
    fields["duration"] = fields["msecs"] = fields.get("msecs") or f"{fields['micros']}e-3"
    return fields


UWSGI = TextLog(
    re.compile(
        r"\[(?P<time>\w{3} \w{3} +\d\d? \d\d:\d\d:\d\d \d{4})\] (?P<method>\S*) (?P<uri>.*?) ?"
        r"=> generated \d+ bytes in (?:(?P<msecs>\d+) msecs|(?P<micros>\d+) micros)"
        r"(?:[^(]*(?:\(\) )?\(\S* (?P<status>\d+)\))?"
    ),
    re.compile(r"\[pid: \d+\|app: |=> generated \d+ bytes"),
    {"duration": "ms", "msecs": "ms", "micros": "us"},
    _mended,
)

# The default log of Kubernetes' ingress-nginx. Durations are in seconds.
_TRIES = r"[^\s,]+(?:(?:, | : )[^\s,]+)*"
_SECONDS = re.compile(r"\d+\.\d+")


def _with_retries_added(fields: dict[str, str]) -> dict[str, str]:
    """A request that was passed to several servers has a time for each."""
    if len(tries := _SECONDS.findall(fields["upstream_response_time"])) > 1:
        fields["upstream_response_time"] = f"{sum(map(float, tries)):.3f}"
    else:
        fields["upstream_response_time"] = tries[0] if tries else "-"
    return fields


INGRESS_NGINX = TextLog(
    re.compile(
        rf"{COMMON} \d+ {QUOTED} {QUOTED} \d+ (?P<request_time>\d+\.\d+) "
        r"\[(?P<proxy_upstream_name>[^\]]*)\] (?:\[[^\]]*\] )?"
        rf"(?P<upstream_addr>{_TRIES}) {_TRIES} (?P<upstream_response_time>{_TRIES})"
    ),
    re.compile(COMMON),
    {"upstream_response_time": "s", "request_time": "s"},
    _with_retries_added,
)

# The access logs of AWS's Application and Classic Load Balancers. Durations are in seconds, or -1
# if no target answered. An Application Load Balancer's line starts with the time of the response,
# and has that of the request further on.
_STAMP = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_TIMER = r"-1|\d+\.\d+"


def _from_its_start(fields: dict[str, str]) -> dict[str, str]:
    return fields | {"time": fields.get("request_creation_time", fields["time"])}


AWS = TextLog(
    re.compile(
        rf"(?P<time>{_STAMP}) (?P<elb>\S+) \S+:\d+ (?P<target>\S+) "
        rf"(?P<request_processing_time>{_TIMER}) (?P<target_processing_time>{_TIMER}) "
        rf"(?P<response_processing_time>{_TIMER}) (?P<elb_status_code>\S+) \S+ \d+ \d+ "
        rf"(?P<request>{QUOTED})(?: {QUOTED} \S+ \S+ (?P<target_group_arn>\S+) {QUOTED} "
        rf"(?P<domain_name>{QUOTED}) {QUOTED} \S+ (?P<request_creation_time>{_STAMP}))?"
    ),
    re.compile(rf"{_STAMP} \S+ \S+:\d+ "),
    {f"{stage}_processing_time": "s" for stage in ("target", "request", "response")},
    _from_its_start,
)
