"""The static farm, M/M/c, in closed form."""

import math

from mdpfarm.model._costs import Scaled


def best_static(farm: Scaled) -> tuple[int, float]:
    """The cheapest number of servers to keep on for ever, and its cost.

    Built on the Erlang B recursion, since the factorial form overflows past 170 servers.
    """
    lam, blocked = farm.arrival, 1.0
    best = farm.servers, math.inf
    for servers in range(1, farm.servers + 1):
        blocked = lam * blocked / (servers + lam * blocked)
        spare = servers - lam
        if spare > 0:
            cost = 1 + servers * blocked / (spare + lam * blocked) / spare + farm.idle_cost * spare
            if cost >= best[1]:  # The cost is convex in the number of servers.
                break
            best = servers, cost
    return best
