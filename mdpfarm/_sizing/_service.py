"""A service's response times: its own service times, after a wait that doesn't depend on them.

That is how a simulation's waits are used, unless the target is on the waits themselves, or servers
slow down. Then the simulation measures the target's own times *directly*.
"""

import math
from functools import cached_property

import numpy as np

from mdpfarm._planning import Target
from mdpfarm._sizing._waits import WAITS
from mdpfarm._support import Floats
from mdpfarm._times import Distribution, Exponential, first_true
from mdpfarm.formulas import erlang_c


class Service:
    """A law of service times, and the target that it is held to."""

    def __init__(self, law: Distribution, target: Target, *, slowed: bool = False) -> None:
        self.law, self.target, self.slowed = law, target, slowed
        self._direct = slowed or target.waiting
        self.share = None if target.percentile is None else target.percentile / 100
        self.variability = law.moment(2) / law.mean / law.mean  # 1 + cv squared

    @cached_property
    def unqueued(self) -> float:
        """The target's statistic if no request ever waits or is slowed."""
        if self.target.waiting:
            return 0.0
        if (share := self.share) is None:
            return self.law.mean
        return first_true(lambda time: self.law.cdf(time) >= share, 0, math.inf)

    @property
    def reachable(self) -> bool:
        """Whether service alone leaves some of the target's time."""
        return self.unqueued < self.target.seconds if self._direct else self.allowance > 0

    @cached_property
    def allowance(self) -> float:
        """What waiting may add: the share of requests that it makes late, or the mean wait."""
        if self.share is None:
            return self.target.seconds / self.law.mean - (not self._direct)
        return (1.0 if self._direct else self.law.cdf(self.target.seconds)) - self.share

    @cached_property
    def harm(self) -> Floats:
        """How much of the allowance each of `WAITS` would use, if every request had it."""
        if self.share is None:
            return WAITS
        if self._direct:
            return np.asarray(WAITS * self.law.mean > self.target.seconds, float)
        on_time = self._cdf(self.target.seconds - WAITS * self.law.mean)
        return np.asarray(on_time[0] - on_time)

    def after(self, shares: Floats) -> float:
        """The target's statistic, if these shares of the requests have each of `WAITS`."""
        waits, shares = WAITS[shares > 0] * self.law.mean, shares[shares > 0]
        if (share := self.share) is None:
            return self.law.mean * (not self._direct) + float(shares @ waits)
        if self._direct:
            return float(waits[np.searchsorted(shares.cumsum()[:-1], share)])
        return first_true(
            lambda time: float(shares @ self._cdf(time - waits)) >= share,
            self.unqueued,
            2 * (self.unqueued + waits[-1]),
        )

    def exact(self, slots: int, load: float) -> float | None:
        """The target's statistic for one queue with Poisson arrivals, if a formula gives it."""
        mean, spare, own = self.law.mean, slots - load, not self.target.waiting
        if self.share is None and slots == 1:  # Pollaczek and Khinchine
            return mean * (own + load * self.variability / (2 * spare))
        if not isinstance(self.law, Exponential):
            return None
        waits, gap = erlang_c(slots, load), abs(spare - 1)
        if (share := self.share) is None:
            return mean * (own + waits / spare)
        if self.target.waiting:
            return mean * math.log(max(waits / (1 - share), 1)) / spare

        def on_time(time: float) -> bool:
            """A request that waits does so for an exponential time, at the rate `spare`."""
            spread = -math.expm1(-gap * time) / gap if gap else time
            return math.exp(-time) + waits * math.exp(-min(spare, 1) * time) * spread <= 1 - share

        return mean * first_true(on_time, 0, 1e30)

    def _cdf(self, times: Floats) -> Floats:
        """The law's, at the table's next time down, so that it errs on the slow side."""
        grid, values = self._table
        return values[np.searchsorted(grid, times, side="right") - 1]

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        ladder = self.unqueued * np.exp(0.002 * np.arange(-3000, 4000))
        grid = np.unique([-math.inf, 0.0, self.target.seconds, self.law.mean, *ladder])
        return grid, np.array([self.law.cdf(time) for time in grid.tolist()])
