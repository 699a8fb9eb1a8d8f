"""Closed forms for queues with setup times, and the optima that follow from them."""

from mdpfarm.formulas._erlang import erlang_c, mmc_response_time
from mdpfarm.formulas._one_at_a_time import OneAtATime, best_server_count, one_at_a_time
from mdpfarm.formulas._routing import Routing, best_routing
from mdpfarm.formulas._server import (
    CostTerm,
    ServerOptimum,
    best_single_server,
    best_single_server_for,
    least_power_single_server,
    single_server,
)

__all__ = [
    "CostTerm",
    "OneAtATime",
    "Routing",
    "ServerOptimum",
    "best_routing",
    "best_server_count",
    "best_single_server",
    "best_single_server_for",
    "erlang_c",
    "least_power_single_server",
    "mmc_response_time",
    "one_at_a_time",
    "single_server",
]
