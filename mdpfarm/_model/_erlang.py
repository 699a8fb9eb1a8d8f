"""Erlang's B formula, from which both the closed forms and the engines get the M/M/c queue."""

import math

# This many standard deviations below its mean, a Poisson probability underflows a double.
REACH = 40


def erlang_b(servers: int, offered_load: float, known: tuple[int, float] | None = None) -> float:
    """Probability that a job is lost in an M/M/c/c queue with more servers than load.

    It is a recursion over the servers, since the factorial form overflows past 170. That goes on
    from `known`, a smaller number of servers with its result.
    """
    # The recursion forgets its start, so the work grows only with the root of the load.
    start, loss = known or (max(0, math.floor(offered_load - REACH * math.sqrt(offered_load))), 1.0)
    for count in range(start + 1, servers + 1):
        loss = offered_load * loss / (count + offered_load * loss)
        if loss < 1e-308:  # A subnormal can round to itself for ever.
            return 0.0
    return loss
