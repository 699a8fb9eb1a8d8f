"""A logged duration is waiting plus work. This recovers the work, and finds the failed requests.

A replica with k slots that serves in order starts a request once fewer than k earlier ones are
left on it. So where the replicas are known, the work follows exactly: it runs from the later of the
arrival and the k-th latest end among the earlier requests. A request that ends before that start
has *overtaken* another, which shows that the replicas or the slots are not as was assumed.

Where only the number of replicas is known, the routing is inferred:

- Round robin and one shared queue fix who waits for whom, and leave almost no overtaking.
- Under least requests nobody waits while a slot is free, so those requests are a fair sample.
- Otherwise the law of the work is fitted so that a replay gives the logged durations.

Where nothing is known, Lindley's recursion gives a queue away: waits rise after short gaps between
arrivals, and fall after long ones. Work that drifts, or is heavier in bursts, doesn't do that.
"""

import dataclasses
import heapq
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mdpfarm._support import Flags, Floats, InputError, Ints, kernel, whole
from mdpfarm._traces._load_scale import scaled
from mdpfarm._traces._names import key_of
from mdpfarm._traces._numbers import Reader
from mdpfarm._traces._rows import Rows
from mdpfarm._traces._shapes import PADDING, Cells
from mdpfarm._traces._trace import Trace, tally_of

# Standard errors that chance doesn't explain, and a growth of durations that is worth a word.
_SIGNIFICANT, _GROWTH = 3.2, 1.08
# Shares of the requests: overtaking that a clock's rounding explains, and failures worth a warning.
_ROUNDING, _MANY_FAILED = 0.03, 0.05
_MOST_FITTED, _MOST_TESTED, _FAIR_SAMPLE = 30_000, 500_000, 2000

_STATUS = re.compile(
    r"(data|tags|datatags|http|sc|elb|downstream|response|httpresponse|httprequest)?"
    r"(status|statuscode|responsecode)|(http)?code|result|outcome|state"
)
_SUCCESS = re.compile(r"(is)?(success|successful|succeeded|ok)")
_FAILURE = re.compile(r"(is)?(error|failed|failure|timeout|timedout)")
# A client's mistake, such as a 404, was served. A 408, 429 or 499 wasn't, nor was HAProxy's -1.
_BAD_STATUS = re.compile(
    r"(5\d\d|408|429|499)(\.0)?( .*)?|ko|err(or)?|fail(ed|ure)?|time[d_ -]*out|non http .*"
    r"|deadline_?exceeded|unavailable"
)
_NO_REPLICA = re.compile(r"-?|<\w+>|null|none|nan")
# The field in which a format names the replica.
_REPLICA_FIELDS = {
    "HAProxy": "server",
    "Envoy": "upstream_host",
    "Traefik": "ServiceURL",
    "ingress-nginx": "upstream_addr",
    "AWS": "target",
}


class Names(Reader):
    """Reads a column of few different texts, as their numbers."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def parse(self, cells: Cells) -> np.ndarray:
        """As in `Reader`."""
        codes, texts = pd.factorize(np.asarray(cells, object))
        numbers = [self._numbers.setdefault(text, len(self._numbers)) for text in texts]
        return np.array(numbers, np.int32)[codes].view([("value", np.int32)])

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """As in `Reader`."""
        return np.asarray(found["value"])

    def matching(self, pattern: re.Pattern[str], numbers: np.ndarray) -> Flags:
        """Which of these stand for a text that fits, in lower case."""
        fits = [bool(pattern.fullmatch(text.strip(PADDING).lower())) for text in self._numbers]
        return np.asarray(np.array(fits, bool)[numbers])


def replica_field(rows: Rows) -> str | None:
    """The column in which the format itself names each request's replica."""
    named = (name for tool, name in _REPLICA_FIELDS.items() if tool in rows.format)
    return next((name for name in named if name in rows.sample), None)


def replicas_of(reader: Names, numbers: np.ndarray) -> Ints:
    """The number of each request's replica, or -1 if it reached none."""
    return np.where(reader.matching(_NO_REPLICA, numbers), -1, numbers).astype(np.int64)


def outcome_columns(rows: Rows, *, numbered: bool) -> dict[str, re.Pattern[str]]:
    """The columns that tell of failure, each with the cells that do. A `numbered` field of an
    access log is slow to read, and is the status if it follows the request."""
    found = {}
    for name, cells in rows.sample.items():
        before = rows.sample.get(str(int(name) - 1), []) if name.isdecimal() and numbered else []
        if _STATUS.fullmatch(key := key_of(name)) or (
            "status" not in rows.sample and any(" HTTP/" in cell for cell in before)
        ):
            http = any(re.fullmatch(r"[1-5]\d\d", cell.strip(PADDING)) for cell in cells)
            found[name] = re.compile(_BAD_STATUS.pattern + "|0|-1" * http)
        elif _SUCCESS.fullmatch(key):
            found[name] = re.compile(r"false|f|no|n|0(\.0)?")
        elif _FAILURE.fullmatch(key):
            flags = {cell.strip(PADDING) for cell in cells} <= {"0", "1", ""} and "0" in cells
            found[name] = re.compile("true|yes" + "|1" * flags)
    return found


class Log(NamedTuple):
    """A trace before any `load_scale`, and what else its rows tell, in the rows' own order.

    `durations` include the `waits` in a proxy's queue. `servers` is the size of the pool, and
    `stated` says that the user, and not the format, named the `replicas`.
    """

    trace: Trace
    times: Floats
    durations: Floats | None
    failed: Flags | None = None
    failed_by: str = ""
    waits: Floats | None = None
    replicas: Ints | None = None
    stated: bool = False
    servers: int | None = None
    load_scale: float = 1.0

    def attached(self) -> Trace:
        """The trace as it is to be used, from which `recovered` gets this log back."""
        trace = scaled(self.trace, self.load_scale)
        if any(one is not None for one in (self.failed, self.replicas, self.servers)) or (
            self.load_scale != 1
        ):
            vars(trace)["_log"] = self
        return trace


class Recovered(NamedTuple):
    """A `trace` whose service times are work, as far as is known, and how it was logged.

    If the pool is known, it had `servers` replicas, and the requests that came at `times` with
    `works` took `durations`, with `waits`. `routing` is the one that the log shows, if any.
    `may_wait` says that the service times may still hold waiting.
    """

    trace: Trace
    may_wait: bool = False
    failed: Flags | None = None
    servers: int | None = None
    times: Floats = np.empty(0)
    works: Floats = np.empty(0)
    durations: Floats = np.empty(0)
    waits: Floats = np.empty(0)
    routing: str | None = None


def recovered(
    trace: Trace,
    servers: int | None,
    slots: int,
    routing: str | None = None,
    *,
    slowdown: float = 0.0,
    redo_failed: bool = False,
) -> Recovered:
    """Take the waiting out of a trace's service times, or warn if they seem to hold some.

    `routing` is the user's, and decides between those that a log can hardly tell apart.
    With a `slowdown`, the work is what a request would take alone on its replica.
    A failed request needs at least the work of a successful one, drawn at random. It gets that
    wherever the work is recovered, and with `redo_failed` always.
    """
    tally = tally_of(trace)
    log: Log = vars(trace).get("_log") or Log(trace, tally.times, tally.works)
    servers = log.servers if servers is None else whole("logged servers", servers, least=1)
    notes, doubts = _failures(log)
    if log.durations is None or tally.counts is not None:
        if servers or log.stated:
            raise InputError(
                f"{'--server-column' if log.stated else '--logged-servers'} needs a row for each "
                "request, with its duration. Name that with --service-column, or leave it out."
            )
        trace = _with_remarks(trace, notes, doubts)
        return Recovered(trace, tally.works is not None and not trace.synthetic, log.failed)

    rng, step = np.random.default_rng(0), log.trace.resolution
    # A coarse clock's ties come in a random order, since a trace sorts them by duration.
    times = log.times - log.times.min() + (step * rng.random(len(log.times)) if step else 0)
    order = np.argsort(times, kind="stable")
    times, durations = times[order], log.durations[order]
    failed = np.zeros(len(order), bool) if log.failed is None else log.failed[order]
    waits = np.zeros(len(order)) if log.waits is None else log.waits[order]
    works, seen, on = np.maximum(durations - waits, 0), None, None
    if waits.any():
        notes.append("The time in the proxy's queue, 'Tw', isn't counted as work.")
    exact = step <= works.mean() / 20
    known, asked = bool(waits.any()), bool(servers or log.stated)
    if log.replicas is not None and (replicas := log.replicas[order]).max() >= 0:
        servers = servers or _pool_size(times, replicas)
        if exact:
            own = _work_on(times + waits, works, replicas, slots)
            overtaking = float((own < 0)[~failed].sum() / max((~failed).sum(), 1))
            queued = own < works - 1e-9
            # A format's names are used unasked only if the log bears out the slots.
            longer = queued.any() and works[queued].mean() > _GROWTH * works[~queued].mean()
            if asked or (overtaking <= _ROUNDING and longer):
                works, known, on = np.maximum(own, 0), True, replicas
            if asked and overtaking > _ROUNDING:
                doubts.append(
                    f"{overtaking:.0%} of the requests overtook others on their replica, which "
                    f"can't happen with {slots} slot{'s' * (slots > 1)} served in order. If a "
                    "replica serves more at once, the work is understated: raise --slots."
                )
            asked = False
    elif log.stated:
        raise InputError("--server-column names no replica in any row. Choose another column.")
    if asked and servers:
        works, seen = _work_in_pool(times, durations, servers, slots, routing, 0 if exact else step)
        if not exact and seen != routing:
            doubts.append(
                f"the log's clock is too coarse to be sure of its routing, so the work, fitted for "
                f"{seen}, may be 15% off. If you know the routing, give --routing."
            )
        known, on = True, np.arange(len(times)) % servers if seen == "round-robin" else None
    waited = durations - works
    if known and servers and slowdown and slots > 1:
        works = _alone(times + durations, works, on, servers, slowdown)
    if known:
        notes.append(
            f"Waiting is taken out of the durations, for {servers} replicas of {slots} "
            f"slot{'s' * (slots > 1)}{f' and what looks like {seen} routing' * bool(seen)}. "
            f"Their mean is {durations.mean():.4g} s, and that of the work {works.mean():.4g} s."
        )
    if growth := _queueing(times, works):
        remedy = (
            "Check that --logged-servers and --slots aren't too high."
            if known
            else "Give --logged-servers N, the replicas that wrote the log, or --server-column, "
            "with their --slots."
        )
        doubts.append(
            f"the durations {'still ' * known}seem to include waiting: they are {growth:.2g} times "
            "as long with many requests in flight as with few. Taken as work, they overstate the "
            f"servers needed. {remedy}"
        )
    if redone := (known or redo_failed) and failed.any() and not failed.all():
        works[failed] = np.maximum(works[failed], rng.choice(works[~failed], failed.sum()))
        notes.append("A failed request is given at least the work of a random successful one.")
    if known or redone:
        trace = dataclasses.replace(log.trace, times=log.times[order], service_times=works)
        trace = scaled(trace, log.load_scale)
    trace = _with_remarks(trace, notes, doubts)
    overlap = bool((times[1:] < (times + durations)[:-1]).any())
    may_wait = bool(growth) or (overlap and not known and not trace.synthetic)
    return Recovered(
        trace, may_wait, failed, servers, times, works, durations, np.maximum(waited, 0), seen
    )


def _failures(log: Log) -> tuple[list[str], list[str]]:
    """A note of them, or a warning if there are many."""
    if log.failed is None:
        return [], []
    told = (
        f"{log.failed.sum():,} of {len(log.failed):,} requests ({100 * log.failed.mean():.3g}%) "
        f"failed or timed out, by {log.failed_by}. They count as arrivals, but their durations "
        "don't show the work that they needed."
    )
    return ([], [told]) if log.failed.mean() >= _MANY_FAILED else ([told], [])


def _with_remarks(trace: Trace, notes: list[str], doubts: list[str]) -> Trace:
    if not (notes or doubts):
        return trace
    tally, warnings = tally_of(trace), tuple(dict.fromkeys([*doubts, *trace.warnings]))
    return dataclasses.replace(
        trace,
        times=tally.times,
        service_times=tally.works,
        repeats=tally.counts,
        notes=(*trace.notes, *notes),
        warnings=warnings,
    )


def _pool_size(times: Floats, replicas: Ints) -> int:
    """The mean number of replicas in use, since one that is replaced gets another name."""
    seen = pd.Series(times[replicas >= 0]).groupby(replicas[replicas >= 0])
    count = seen.size().to_numpy()
    lives = (seen.max() - seen.min()).to_numpy() * (count + 1) / np.maximum(count - 1, 1)
    return max(round(float(np.minimum(lives / np.ptp(times), 1).sum())), 1)


def _work_on(times: Floats, durations: Floats, replicas: Ints, slots: int) -> Floats:
    """Each request's work on its replica. It is negative if the request overtook another."""
    order = np.lexsort((times, replicas))
    works = np.empty(len(times))
    works[order] = durations[order] - _waits(
        times[order], (times + durations)[order], replicas[order], slots
    )
    return np.where(replicas < 0, 0.0, works)


@kernel
def _waits(times: Floats, ends: Floats, replicas: Ints, slots: int) -> Floats:
    """For requests in order of replica and then of time. The heap has the latest ends."""
    waits, latest = np.zeros(len(times)), [ends[0]]
    for k in range(1, len(times)):
        if replicas[k] != replicas[k - 1]:
            latest = [ends[k]]
        elif len(latest) < slots:
            heapq.heappush(latest, ends[k])
        else:
            waits[k] = max(latest[0] - times[k], 0.0)
            heapq.heappushpop(latest, ends[k])
    return waits


def _alone(
    ends: Floats, served: Floats, replicas: Ints | None, servers: int, slowdown: float
) -> Floats:
    """The progress that each request made in service. Unnamed replicas share requests evenly."""
    moments, steps = np.append(ends - served, ends), np.repeat([1, -1], len(ends))
    order = np.lexsort((moments,) if replicas is None else (moments, np.tile(replicas, 2)))
    sharing = np.maximum(steps[order].cumsum() / (servers if replicas is None else 1), 1)
    gains = np.diff(moments[order]) / (1 + slowdown * (sharing[:-1] - 1))
    progress = np.empty(len(moments))
    progress[order] = np.append(0, gains.cumsum())
    return np.asarray(np.maximum(progress[len(ends) :] - progress[: len(ends)], 0))


def _in_flight(times: Floats, durations: Floats) -> Ints:
    """The earlier requests that each one finds."""
    ended = np.searchsorted(np.sort(times + durations), times, side="right")
    return np.asarray(np.maximum(np.arange(len(times)) - ended, 0))


def _work_in_pool(
    times: Floats,
    durations: Floats,
    servers: int,
    slots: int,
    routing: str | None,
    step: float,
) -> tuple[Floats, str | None]:
    """The work, and the routing that explains it. A clock with a `step` hides who overtook."""
    rng, rows = np.random.default_rng(2), np.arange(len(times))
    blind = routing in ("random", "two-choices")
    trusted = blind or routing == "round-robin"
    free = _in_flight(times, durations) < servers * slots
    if not step:
        in_turn = _work_on(times, durations, rows % servers, slots)
        if servers == 1:
            return np.maximum(in_turn, 0), None
        # As even a deal, but in another order, shows how much a wrong guess overtakes.
        dealt = (rows + rng.integers(servers, size=len(rows))[rows // servers]) % servers
        by_chance = (_work_on(times, durations, dealt, slots) < 0).sum()
        shared = _work_on(times, durations, 0 * rows, servers * slots)
        pooled, overtook = not _grows_while_free(times, durations, free), (in_turn < 0).sum()
        if overtook < (by_chance - 10) / 8 and not (pooled and (shared < 0).sum() < overtook):
            return np.maximum(in_turn, 0), "round-robin"
        if pooled and not blind:
            if (shared < 0).sum() <= 0.002 * (~free).sum():
                return np.maximum(shared, 0), "queue" if (~free).sum() >= _FAIR_SAMPLE else None
            if free.sum() >= min(_FAIR_SAMPLE, len(rows) / 2):
                drawn = rng.choice(durations[free], len(rows))
                return np.where(free, durations, drawn), "least-requests"
    if len(times) > _MOST_FITTED:  # The middle of a long log stands for it.
        first = (len(times) - _MOST_FITTED) // 2
        times, durations = (one[first : first + _MOST_FITTED] for one in (times, durations))
    choices = {"least-requests": servers, "two-choices": 2, "random": 1, "round-robin": 0}
    fits = {
        name: _fitted(times, durations, min(servers, len(times)), slots, among, step)
        for name, among in choices.items()
        if (name == routing if step and trusted else among or step or name == routing)
    }
    best = min(fits, key=lambda name: fits[name][1] / (3 if trusted and name == routing else 1))
    return np.resize(fits[best][0], len(rows)), best


def _grows_while_free(times: Floats, durations: Floats, free: Flags) -> bool:
    """Whether requests waited though the pool had a free slot."""
    busy, took = _in_flight(times, durations)[free], _ranks(durations[free])
    return _correlated(_ranks(busy), took)


def _ranks(values: Floats | Ints) -> Floats:
    """With a mean of 0."""
    return np.asarray(pd.Series(values).rank() - (len(values) + 1) / 2)


def _correlated(one: Floats, other: Floats) -> bool:
    return bool(one @ other > _SIGNIFICANT * np.linalg.norm(one * other))


def _fitted(
    times: Floats, durations: Floats, servers: int, slots: int, among: int, step: float
) -> tuple[Floats, float]:
    """Work whose replay has the logged durations, and how far the two still differ.

    Each round scales the work to match the mean, and then moves each quantile towards its match.
    Any routing can match those, so the misfit is in how durations grow with the requests in flight.
    """
    rng, wanted = np.random.default_rng(1), np.sort(durations)
    places, draws = rng.permutation(len(times)), rng.integers(servers, size=(len(times), 2))
    law, took = wanted, durations
    for turn in range(12):
        if turn:
            law = np.sort(law * (wanted / np.maximum(np.sort(took), 1e-12)))
        low, high = (0.8, 1.25) if turn > 2 else (1e-4, 2.0)
        for _ in range(6 if turn > 2 else 12):
            scale = (low * high) ** 0.5
            took = _replayed(times, scale * law[places], servers, slots, among, draws)
            low, high = (scale, high) if took.mean() < wanted.mean() else (low, scale)
        law = scale * law

    # The replay is seen through the same coarse clock as the log.
    if step:
        took = took[np.lexsort((rng.random(len(times)), times // step))]

    def profile(values: Floats) -> Floats:
        order = np.argsort(_in_flight(times, values), kind="stable")
        parts = np.array_split(values[order], min(5, len(values)))
        quantiles = [np.quantile(part, [0.1, 0.3, 0.5, 0.7, 0.9]) for part in parts]
        return np.asarray(np.log(np.array(quantiles) + 1e-9))

    return law[places], float(np.linalg.norm(profile(took) - profile(durations)))


@kernel
def _replayed(
    times: Floats, works: Floats, servers: int, slots: int, among: int, draws: Ints
) -> Floats:
    """Durations if each request joins the emptiest `among` so many replicas, or with 0 the next."""
    free, held = np.zeros((servers, slots)), np.zeros(servers, np.int64)
    took, ends = np.empty(len(times)), [(np.inf, 0)]
    for k in range(len(times)):
        while ends[0][0] <= times[k]:
            held[heapq.heappop(ends)[1]] -= 1
        at = draws[k, 0] if among else k % servers
        for step in range(1, among):
            if held[at] == 0:
                break
            other = draws[k, 1] if among < servers else (draws[k, 0] + step) % servers
            if held[other] < held[at]:
                at = other
        slot = free[at].argmin()
        free[at, slot] = max(free[at, slot], times[k]) + works[k]
        took[k] = free[at, slot] - times[k]
        held[at] += 1
        heapq.heappush(ends, (free[at, slot], at))
    return took


def _queueing(times: Floats, durations: Floats) -> float | None:
    """If they hold waiting, how many times longer durations are in a full pool than an empty one.

    Requests are taken in blocks of 1, 2, 4 and so on, since a larger pool answers more slowly. The
    test is for a correlation between the change from block to block and the time between them.
    """
    times, durations = times[:_MOST_TESTED], durations[:_MOST_TESTED]
    busy = _in_flight(times, durations)
    few, many = np.quantile(busy, [0.25, 0.9])
    quiet, crowded = durations[busy <= few], durations[(busy >= many) & (busy > few)]
    if not (len(crowded) and quiet.any()) or crowded.mean() < _GROWTH * quiet.mean():
        return None
    capped, size = np.minimum(durations, np.quantile(durations, 0.99)), 1
    while (blocks := len(times) // size) >= 30:
        gaps, rises = (
            _ranks(np.diff(one[: blocks * size].reshape(blocks, size).mean(axis=1)))
            for one in (times, capped)
        )
        if _correlated(-gaps, rises):
            return float(crowded.mean() / quiet.mean())
        size *= 2
    # In turn, a request waits for the one that came a pool's size before it, and for no other.
    ranks = _ranks(durations)
    lags = min(len(times) // 10, 1000)
    alike = np.fft.irfft(abs(np.fft.rfft(ranks, 2 * len(ranks))) ** 2)[1:lags] / (ranks @ ranks)
    peaks = alike[1:-1] - np.maximum(alike[:-2], alike[2:])
    if peaks.max(initial=0) > 2 * _SIGNIFICANT / len(times) ** 0.5:
        return float(crowded.mean() / quiet.mean())
    return None
