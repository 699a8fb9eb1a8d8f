"""A cluster's replicas, and the requests that each holds.

A replica is a row of `Fleet.replicas`. Those that are ready have a *place*, from 0 up, in the order
in which they became ready. One that is *leaving* gets no more requests, and its row is free again
once it has served its own and has lingered. Row SHARED is the queue in front of all replicas.

Waiting requests, free rows and lingering replicas are linked lists, which end at NOBODY.

Several proxies, slowdown and measured waits need more bookkeeping. It is done by `note_given` and
`note_finishing`, which only a `detailed` fleet calls.
"""

from typing import NamedTuple

import numpy as np

from mdpfarm._simulation._routings import AT_RANDOM, IN_TURN, QUEUE
from mdpfarm._simulation._timers import Serving, nobody_served, set_end, youngest
from mdpfarm._support import Floats, Ints, inlined, kernel

NOBODY = SHARED = 0
# Entries of `Fleet.counts`. BUSY counts the requests in service, and JOBS all those in flight.
ON, LEAVING, BUSY, JOBS = range(4)
TURN, LUCK, PROXY, FREE_ROW, FREE_LINK, FIRST_LINGERING, LAST_LINGERING = range(4, 11)
# Columns of `Fleet.replicas`. LOAD counts its requests, and FIRST and LAST are its queue's ends.
# SEATED heads the list of its seats, which are numbered from 1 so that growth doesn't move them.
PLACE, LOAD, FIRST, LAST, NEXT, SEATED, LINGERS = range(7)
WORK, ARRIVED, SENDER = range(3)
STARTED, NEIGHBOUR = range(2)  # With SENDER, the columns of `Fleet.notes`.
_PLACE_BITS = 30
_PLACES = (1 << _PLACE_BITS) - 1


class Fleet(NamedTuple):
    """Each array that `with_room` may grow keeps its first entry unused."""

    slots: int
    counts: Ints
    ready: Ints  # by place, the replica
    loads: Ints  # by place, its LOAD; the last entry is the place of all that are leaving
    replicas: Ints
    linger_ends: Floats  # by replica
    requests: Floats  # by link, the (WORK, ARRIVED, SENDER) of a request that waits
    links: Ints  # by link, the next one
    serving: Serving
    owners: Ints  # by seat, the replica
    notes: Floats  # by seat
    seen: Ints  # by proxy, its own `loads` and then its TURN; empty if one proxy sees all
    slowdown: float
    detailed: bool


def fleet_of(
    on: int, servers: int, slots: int, luck: int, proxies: int, slowdown: float, waits: bool
) -> Fleet:
    """With `on` replicas ready, and no requests. `luck` seeds the random choices."""
    counts, places = np.zeros(LAST_LINGERING + 1, np.int64), np.arange(servers + 1, dtype=np.int64)
    replicas = np.zeros((on + 1, LINGERS + 1), np.int64)
    counts[ON], counts[LUCK], replicas[1:, PLACE] = on, luck, places[:on]
    lists = np.full(on + 1, np.inf), np.zeros((1, 3)), np.zeros(1, np.int64)
    seats = nobody_served(16), np.zeros(32, np.int64), np.zeros((32, 3))
    seen = np.zeros((proxies if proxies > 1 else 0, servers + 2), np.int64)
    details = seen, float(slowdown), proxies > 1 or slowdown > 0 or waits
    fleet = Fleet(slots, counts, places + 1, 0 * places, replicas, *lists, *seats, *details)
    return with_room(fleet)


def with_room(fleet: Fleet) -> Fleet:
    """The same fleet, with room for one more replica, request in flight and request in service."""
    counts = fleet.counts
    if counts[FREE_ROW] == NOBODY:
        old, replicas = len(fleet.replicas), _longer(fleet.replicas, 64)
        replicas[old:-1, NEXT], counts[FREE_ROW] = np.arange(old + 1, len(replicas)), old
        fleet = fleet._replace(replicas=replicas, linger_ends=_longer(fleet.linger_ends, 64))
    if counts[JOBS] + 1 >= len(fleet.links):
        old, links = len(fleet.links), _longer(fleet.links, 1024)
        links[old:-1], links[-1] = np.arange(old + 1, len(links)), counts[FREE_LINK]
        counts[FREE_LINK] = old
        fleet = fleet._replace(links=links, requests=_longer(fleet.requests, 1024))
    if counts[BUSY] == (seats := len(fleet.serving.vacant)):
        serving, owners = nobody_served(2 * seats), np.zeros(4 * seats, np.int64)
        _move_seats(fleet.serving, serving)
        owners[2 * seats : 3 * seats] = fleet.owners[seats:]
        notes = np.zeros((4 * seats, 3))
        notes[2 * seats : 3 * seats] = fleet.notes[seats:]
        fleet = fleet._replace(serving=serving, owners=owners, notes=notes)
    return fleet


def _longer(array: np.ndarray, least: int) -> np.ndarray:
    more = np.zeros((max(len(array), least), *array.shape[1:]), array.dtype)
    return np.concatenate([array, more])


@kernel
def _move_seats(full: Serving, larger: Serving) -> None:
    seats = len(full.vacant)
    for seat in range(seats, 2 * seats):
        larger.arrived[seat + seats] = full.arrived[seat]
        set_end(larger.ends, larger.winners, seat + seats, full.ends[seat])


@inlined
def emptiest(loads: Ints, on: int, turn: int) -> int:
    """The place with the fewest requests. Of equals, it is the first from `turn` on, cyclically."""
    least = 1 << 62
    for place in range(on):
        least = min(least, (loads[np.uint64(place)] << _PLACE_BITS) | ((place - turn) & _PLACES))
    return (least + turn) & _PLACES


@inlined
def _drawn(counts: Ints, size: int) -> int:
    """One of `range(size)`, by the top bits of Knuth's linear congruential generator."""
    counts[LUCK] = counts[LUCK] * 6364136223846793005 + 1442695040888963407
    return (((int(counts[LUCK]) >> 33) & 0x7FFFFFFF) * size) >> 31


@inlined
def routed(counts: Ints, loads: Ints, rule: int) -> int:
    """The place that the next request goes to."""
    on, turn = int(counts[ON]), int(counts[TURN])
    if rule >= AT_RANDOM:
        place = _drawn(counts, on)
        for _ in range(rule - 1):
            other = _drawn(counts, on)
            place = other if loads[other] < loads[place] else place
        return place
    if rule == IN_TURN:
        return turn if turn < on else 0
    return emptiest(loads, on, turn)


@kernel
def routed_by_proxy(counts: Ints, loads: Ints, seen: Ints, rule: int) -> int:
    """As `routed`, by a random proxy that knows only of its own requests."""
    proxy = counts[PROXY] = _drawn(counts, len(seen))
    if rule != QUEUE:
        loads, counts[TURN] = seen[proxy], seen[proxy, -1]
    return routed(counts, loads, rule)


@inlined
def push(fleet: Fleet, row: int, work: float, arrived: float) -> None:
    """Put a request at the back of a queue."""
    replicas, links, link = fleet.replicas, fleet.links, fleet.counts[FREE_LINK]
    fleet.counts[FREE_LINK], links[link] = links[link], NOBODY
    fleet.requests[link, WORK], fleet.requests[link, ARRIVED] = work, arrived
    if replicas[row, FIRST] == NOBODY:
        replicas[row, FIRST] = link
    else:
        links[replicas[row, LAST]] = link
    replicas[row, LAST] = link


@inlined
def pop(fleet: Fleet, row: int) -> tuple[float, float]:
    """Take the first request of a queue, and return its work and when it arrived."""
    links, link = fleet.links, fleet.replicas[row, FIRST]
    fleet.replicas[row, FIRST] = links[link]
    links[link], fleet.counts[FREE_LINK] = fleet.counts[FREE_LINK], link
    return fleet.requests[link, WORK], fleet.requests[link, ARRIVED]


@inlined
def give(fleet: Fleet, place: int, work: float, arrived: float, now: float) -> None:
    """Hand a request to a ready replica, which serves it at once if it has a free slot."""
    counts, serving, row, load = fleet.counts, fleet.serving, fleet.ready[place], fleet.loads[place]
    fleet.loads[place] = fleet.replicas[row, LOAD] = load + 1
    counts[TURN] = place + 1
    if load < fleet.slots:
        seat = serving.vacant[counts[BUSY]]
        serving.arrived[seat], fleet.owners[seat] = arrived, row
        set_end(serving.ends, serving.winners, seat, now + work)
        counts[BUSY] += 1
    else:
        push(fleet, row, work, arrived)


@inlined
def finish(fleet: Fleet, seat: int, now: float) -> None:
    """The request in `seat` leaves, and the next in its replica's own queue takes over."""
    counts, serving, replicas, row = fleet.counts, fleet.serving, fleet.replicas, fleet.owners[seat]
    counts[JOBS] -= 1
    replicas[row, LOAD] -= 1
    fleet.loads[replicas[row, PLACE]] -= 1
    work = np.inf
    if replicas[row, FIRST] == NOBODY:
        counts[BUSY] -= 1
        serving.vacant[counts[BUSY]] = seat
    else:
        work, serving.arrived[seat] = pop(fleet, row)
    set_end(serving.ends, serving.winners, seat, now + work)
    if replicas[row, PLACE] == len(fleet.loads) - 1:
        _free_if_done(counts, replicas, row)


@kernel
def note_given(fleet: Fleet, place: int, now: float) -> None:
    """After `give`: the proxy counts the request, and if it has a slot, its replica slows down."""
    row, load, proxy = fleet.ready[place], fleet.loads[place], fleet.counts[PROXY]
    if len(fleet.seen):
        fleet.seen[proxy, place] += 1
        fleet.seen[proxy, -1] = place + 1
    if load > fleet.slots:
        fleet.requests[fleet.replicas[row, LAST], SENDER] = proxy
        return
    serving, seat = fleet.serving, fleet.serving.vacant[fleet.counts[BUSY] - 1]
    fleet.notes[seat, STARTED], fleet.notes[seat, SENDER] = now, proxy
    if fleet.slowdown:
        before = 1 + fleet.slowdown * max(load - 2, 0)
        serving.ends[seat] = now + (serving.ends[seat] - now) * before  # like the others
        fleet.notes[seat, NEIGHBOUR] = fleet.replicas[row, SEATED]
        fleet.replicas[row, SEATED] = seat - len(serving.vacant) + 1
        _stretch(fleet, row, now, (1 + fleet.slowdown * (load - 1)) / before)


@kernel
def note_finishing(fleet: Fleet, seat: int, now: float) -> None:
    """Before `finish`: the reverse of `note_given`, or a handover to the replica's next request."""
    notes, replicas, row, slowdown = fleet.notes, fleet.replicas, fleet.owners[seat], fleet.slowdown
    if len(fleet.seen):
        fleet.seen[int(notes[seat, SENDER]), replicas[row, PLACE]] -= 1
    link, load = replicas[row, FIRST], replicas[row, LOAD]
    if link != NOBODY:
        notes[seat, STARTED], notes[seat, SENDER] = now, fleet.requests[link, SENDER]
        fleet.requests[link, WORK] *= 1 + slowdown * (fleet.slots - 1)
    elif slowdown:
        offset = len(fleet.serving.vacant) - 1
        other = replicas[row, SEATED] + offset
        if other == seat:
            replicas[row, SEATED] = int(notes[seat, NEIGHBOUR])
        else:
            while int(notes[other, NEIGHBOUR]) + offset != seat:
                other = int(notes[other, NEIGHBOUR]) + offset
            notes[other, NEIGHBOUR] = notes[seat, NEIGHBOUR]
        _stretch(fleet, row, now, (1 + slowdown * (load - 2)) / (1 + slowdown * (load - 1)))


@kernel
def _stretch(fleet: Fleet, row: int, now: float, factor: float) -> None:
    """What is left of each service on a replica takes `factor` times as long."""
    serving, link = fleet.serving, fleet.replicas[row, SEATED]
    while link != NOBODY:
        seat = link + len(serving.vacant) - 1
        set_end(serving.ends, serving.winners, seat, now + (serving.ends[seat] - now) * factor)
        link = int(fleet.notes[seat, NEIGHBOUR])


@kernel
def add_replica(fleet: Fleet) -> None:
    """A setup has ended."""
    counts, row, place = fleet.counts, fleet.counts[FREE_ROW], fleet.counts[ON]
    counts[FREE_ROW], counts[ON] = fleet.replicas[row, NEXT], place + 1
    fleet.ready[place], fleet.loads[place], fleet.replicas[row, PLACE] = row, 0, place


@kernel
def remove_replica(fleet: Fleet, place: int, now: float, linger: float, drain: bool) -> None:
    """The replica at `place` starts to leave, and the youngest takes its place."""
    counts, replicas, row = fleet.counts, fleet.replicas, fleet.ready[place]
    top = counts[ON] = counts[ON] - 1
    fleet.ready[place], fleet.loads[place] = fleet.ready[top], fleet.loads[top]
    for proxy in range(len(fleet.seen)):
        fleet.seen[proxy, place] = fleet.seen[proxy, top]
        fleet.seen[proxy, top] = 0
    replicas[fleet.ready[top], PLACE] = place
    replicas[row, PLACE] = len(fleet.loads) - 1
    counts[LEAVING] += 1
    if not drain:
        _evict(fleet, row, now)
    elif linger:
        replicas[row, LINGERS], replicas[row, NEXT] = True, NOBODY
        fleet.linger_ends[row] = now + linger
        if counts[FIRST_LINGERING] == NOBODY:
            counts[FIRST_LINGERING] = row
        else:
            replicas[counts[LAST_LINGERING], NEXT] = row
        counts[LAST_LINGERING] = row
    _free_if_done(counts, replicas, row)


@kernel
def end_linger(fleet: Fleet) -> None:
    """The first of the lingering replicas has waited long enough."""
    row = fleet.counts[FIRST_LINGERING]
    fleet.counts[FIRST_LINGERING], fleet.replicas[row, LINGERS] = fleet.replicas[row, NEXT], False
    _free_if_done(fleet.counts, fleet.replicas, row)


@inlined
def _free_if_done(counts: Ints, replicas: Ints, row: int) -> None:
    if not replicas[row, LOAD] and not replicas[row, LINGERS]:
        replicas[row, NEXT], counts[FREE_ROW] = counts[FREE_ROW], row
        counts[LEAVING] -= 1


@kernel
def _evict(fleet: Fleet, row: int, now: float) -> None:
    """As in the model: the youngest requests go back to the queue, and the rest move to fit."""
    counts, replicas, links, serving = fleet.counts, fleet.replicas, fleet.links, fleet.serving
    while counts[BUSY] > counts[ON] * fleet.slots:
        seat, link = youngest(serving.ends, serving.arrived), counts[FREE_LINK]
        fleet.requests[link, WORK] = serving.ends[seat] - now
        fleet.requests[link, ARRIVED] = serving.arrived[seat]
        counts[FREE_LINK], links[link] = links[link], replicas[SHARED, FIRST]
        if links[link] == NOBODY:
            replicas[SHARED, LAST] = link
        replicas[SHARED, FIRST] = link
        set_end(serving.ends, serving.winners, seat, np.inf)
        counts[BUSY] -= 1
        serving.vacant[counts[BUSY]] = seat
        replicas[fleet.owners[seat], LOAD] -= 1
        fleet.loads[replicas[fleet.owners[seat], PLACE]] -= 1
    for seat in range(len(serving.vacant), len(serving.ends)):
        if fleet.owners[seat] == row and serving.ends[seat] < np.inf:
            place = emptiest(fleet.loads, counts[ON], 0)
            fleet.owners[seat] = fleet.ready[place]
            fleet.loads[place] = replicas[fleet.ready[place], LOAD] = fleet.loads[place] + 1
    replicas[row, LOAD] = 0
