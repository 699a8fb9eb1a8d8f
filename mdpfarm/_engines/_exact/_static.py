"""The static farm, M/M/c, in closed form."""

import math

from mdpfarm._model import Scaled


def best_static(farm: Scaled) -> tuple[int, float]:
    """The cheapest number of servers to keep on for ever, and its cost.

    Built on the Erlang B recursion, since the factorial form overflows past 170 servers.
    """
    lam, blocked = farm.arrival, 1.0
    best = farm.servers, math.inf
    for servers in range(1, farm.servers + 1):
        places = servers * farm.slots
        for place in range(places - farm.slots + 1, places + 1):
            if not (blocked := lam * blocked / (place + lam * blocked)):
                break  # It has underflowed, and stays 0 however many slots are left.
        if (spare := places - lam) > 0:
            wait = places * blocked / (spare + lam * blocked) / spare
            cost = 1 + wait + farm.idle_cost * spare / farm.slots
            if cost >= best[1]:  # The cost is convex in the number of servers.
                break
            best = servers, cost
    return best
