"""The static farm, M/M/c, in closed form."""

import math

from mdpfarm._model import Scaled, erlang_b


def best_static(farm: Scaled) -> tuple[int, float]:
    """The cheapest number of servers to keep on for ever, and its cost."""
    lam, blocked = farm.arrival, 1.0
    best = farm.servers, math.inf
    for servers in range(1, farm.servers + 1):
        places = servers * farm.slots
        blocked = erlang_b(places, lam, (places - farm.slots, blocked))
        if (spare := places - lam) > 0:
            wait = places * blocked / (spare + lam * blocked) / spare
            cost = 1 + wait + farm.idle_cost * spare / farm.slots
            if cost >= best[1]:  # The cost is convex in the number of servers.
                break
            best = servers, cost
    return best
