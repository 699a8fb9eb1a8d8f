"""A tick of an autoscaler. Apart from `_scalers`, so that reading a policy doesn't load Numba."""

import math
from typing import Any

from numba.extending import overload

from mdpfarm._autoscalers._scalers import ARRIVALS, DUE, JOB_TIME, REPLICAS, Scaler, Seen
from mdpfarm._support import kernel

_DAY = 86_400.0


@kernel
def decide(scaler: Scaler, jobs: int, ready: int) -> int:
    """Take the tick that is due, and return the replicas wanted, counting those in setup."""
    memory, now = scaler.memory, scaler.memory[DUE]
    least = max(scaler.least, scaler.start.servers if now < scaler.start.until else 0)
    replicas, arrivals = int(memory[REPLICAS]), int(memory[ARRIVALS])
    clock = scaler.clock + now
    clock -= _DAY * math.floor(clock / _DAY)  # The remainder of floats is slow.
    seen = Seen(now, jobs, memory[JOB_TIME], ready, replicas, least, scaler.most, arrivals, clock)
    memory[REPLICAS], memory[DUE] = _tick(scaler.rule, scaler, seen)
    return int(memory[REPLICAS])


def _tick(rule: Any, scaler: Scaler, seen: Seen) -> Any:
    """The replicas that the rule wants, and the time of its next tick."""
    return rule.tick(rule, scaler, seen)


@overload(_tick)
def _compiled_tick(rule: Any, scaler: Any, seen: Any) -> Any:
    """Numba has no methods on named tuples, so the kernel is looked up while compiling."""
    tick = rule.instance_class.tick

    def call(rule: Any, scaler: Any, seen: Any) -> Any:
        return tick(rule, scaler, seen)

    return call
