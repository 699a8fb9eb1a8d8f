"""What is under way in an event loop: setups, wake-ups, idle servers' waits and jobs in service."""

from typing import NamedTuple

import numpy as np

from mdpfarm._support import Floats, Ints, inlined

# Pools of timers: the setups under way, the sleepers waking, and the idle servers' waits.
#
# A policy says only how many timers of a pool should run. The pool starts more, or cancels the
# youngest. It is a stack of blocks, each of timers that ring together, and every block knows the
# soonest one at or under it. So starting and cancelling a block take constant time.
#
# - Constant timers that start together are one block, however many they are.
# - Exponential timers have no age, so a whole pool is one block whose wait shrinks and stretches
#   with their number.
# - Any other timer is a block of its own.

SETUP, WAKE, IDLE = range(3)
MEMORYLESS, CONSTANT, GENERAL = range(3)
KIND, RUNNING, BLOCKS, DRAWN = range(4)
_SIZE, _SOONEST = range(2)


class Timers(NamedTuple):
    """The three pools. The first index of each array is SETUP, WAKE or IDLE."""

    tally: Ints  # KIND to DRAWN
    ends: Floats  # by block
    blocks: Ints  # by block, its _SIZE and the _SOONEST block up to it
    draws: Floats  # random durations, of which the first DRAWN are used up


def no_timers(servers: int, draws: int) -> Timers:
    """Empty pools, with room for a timer on every server."""
    return Timers(
        np.zeros((3, 4), np.int64),
        np.zeros((3, servers)),
        np.zeros((3, servers, 2), np.int64),
        np.zeros((3, draws)),
    )


@inlined
def next_ring(tally: Ints, ends: Floats, blocks: Ints, pool: int) -> float:
    """When the pool's next timer rings."""
    top = tally[pool, BLOCKS] - 1
    soonest: float = ends[pool, blocks[pool, max(top, 0), _SOONEST]]
    return soonest if top >= 0 else np.inf


@inlined
def resize(
    tally: Ints, ends: Floats, blocks: Ints, draws: Floats, pool: int, wanted: int, now: float
) -> None:
    """Start or cancel timers until `wanted` run."""
    kind, running, depth = tally[pool, KIND], tally[pool, RUNNING], tally[pool, BLOCKS]
    drawn = tally[pool, DRAWN]
    if kind == MEMORYLESS:
        if depth and wanted:
            ends[pool, 0] = now + (ends[pool, 0] - now) * running / wanted
        elif wanted:
            ends[pool, 0] = now + draws[pool, drawn] / wanted
            drawn += 1
        depth = min(wanted, 1)
        running = blocks[pool, 0, _SIZE] = wanted
    while running < wanted:
        size = wanted - running if kind == CONSTANT else 1
        end, soonest = now + draws[pool, drawn], blocks[pool, max(depth - 1, 0), _SOONEST]
        ends[pool, depth] = end
        blocks[pool, depth, _SIZE] = size
        blocks[pool, depth, _SOONEST] = soonest if ends[pool, soonest] <= end else depth
        drawn += kind == GENERAL
        depth += 1
        running += size
    while running > wanted:
        size = min(running - wanted, blocks[pool, depth - 1, _SIZE])
        blocks[pool, depth - 1, _SIZE] -= size
        depth -= blocks[pool, depth - 1, _SIZE] == 0
        running -= size
    tally[pool, RUNNING], tally[pool, BLOCKS], tally[pool, DRAWN] = running, depth, drawn


@inlined
def ring(tally: Ints, ends: Floats, blocks: Ints, pool: int) -> None:
    """Take out the timer that rings next."""
    depth = tally[pool, BLOCKS]
    at = blocks[pool, depth - 1, _SOONEST]
    # The other exponential timers are as good as new, so `resize` starts them afresh.
    gone = tally[pool, RUNNING] if tally[pool, KIND] == MEMORYLESS else 1
    tally[pool, RUNNING] -= gone
    blocks[pool, at, _SIZE] -= gone
    emptied = blocks[pool, at, _SIZE] == 0
    tally[pool, BLOCKS] -= emptied
    soonest = blocks[pool, max(at - 1, 0), _SOONEST]
    for block in range(at, depth - 1 if emptied else at):
        ends[pool, block] = ends[pool, block + 1]
        blocks[pool, block, _SIZE] = blocks[pool, block + 1, _SIZE]
        if ends[pool, block] < ends[pool, soonest]:
            soonest = block
        blocks[pool, block, _SOONEST] = soonest


# The jobs in service, in a tournament tree that knows which of them ends first.
#
# Node n has children 2n and 2n + 1, and holds the soonest end under it and that job's seat. Node 1
# is the root, and the second half of the nodes are the seats. A change replays one path of fixed
# length, which unlike a heap leaves the processor no branch to guess wrong.

ROOT = 1


class Serving(NamedTuple):
    """The tree, by node. An empty seat ends at infinity."""

    ends: Floats
    winners: Ints
    arrived: Floats  # when the job in a seat arrived
    vacant: Ints  # with b jobs in service, entries b and up are the empty seats


def nobody_served(servers: int) -> Serving:
    """An empty tree, with a seat for each server."""
    seats = 1 << (servers - 1).bit_length()
    nodes = np.arange(2 * seats, dtype=np.int64)
    return Serving(np.full(2 * seats, np.inf), nodes, np.zeros(2 * seats), nodes[seats:].copy())


@inlined
def earlier(one: float, other: float) -> float:
    """`min` in one instruction: the built-in spends more on NaN, which no time is."""
    return one if one < other else other


@inlined
def set_end(ends: Floats, winners: Ints, seat: int, end: float) -> None:
    """Have the job in `seat` end at `end`."""
    # Unsigned indices spare Numba's test for negative ones.
    node, one = np.uint64(seat), np.uint64(ROOT)
    ends[node] = end
    while node > one:
        rival = ends[node ^ one]
        # Picked by index, since the compiler turns a choice between values into a branch.
        winners[node >> one] = winners[node ^ np.uint64(rival < end)]
        end = earlier(rival, end)
        node >>= one
        ends[node] = end


@inlined
def youngest(ends: Floats, arrived: Floats) -> int:
    """The seat of the job that arrived last."""
    found, latest = 0, -np.inf
    for seat in range(len(ends) >> 1, len(ends)):
        if ends[seat] < np.inf and arrived[seat] >= latest:
            found, latest = seat, arrived[seat]
    return found
