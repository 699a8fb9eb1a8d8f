"""The M/M/c queue, whose servers are always on."""

import math

from mdpfarm._model import Farm, erlang_b
from mdpfarm._support import InputError, real, shown, whole
from mdpfarm.formulas._arguments import require_farm


def erlang_c(servers: int, offered_load: float) -> float:
    """The probability that a job has to wait, when servers are always on (the M/M/c queue).

    - `servers`: their number.
    - `offered_load`: the mean number that are busy, which is arrival rate * mean service time.

    Built on the Erlang B recursion, since the factorial form overflows past 170 servers.

    >>> from mdpfarm import formulas
    >>> round(formulas.erlang_c(2, 1.0), 3)
    0.333
    """
    servers = whole("servers", servers, least=1)
    load = real("offered load", offered_load, zero=True)
    if load >= servers:
        raise InputError(
            f"offered load {shown(load)} is not below servers {servers}: the queue would grow "
            f"without bound. Use at least {shown(math.floor(load) + 1)} servers."
        )
    loss = erlang_b(servers, load)
    return servers * loss / (servers - load + load * loss)


def mmc_response_time(farm: Farm) -> float:
    """The mean response time of `farm` with every server always on, which no policy can beat.

    >>> import mdpfarm as mf
    >>> round(mf.formulas.mmc_response_time(mf.Farm(servers=2, arrival_rate=1, setup_time=5)), 3)
    1.333
    """
    require_farm(farm)
    waits = erlang_c(farm.servers, farm.offered_load)
    return (1 + waits / (farm.servers - farm.offered_load)) / farm.service_rate
