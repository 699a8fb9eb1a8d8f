"""One server that turns off at a rate while idle, and starts its setup at k jobs (Maccio).

Let m = k + arrival rate * mean setup time, the mean number of jobs when a setup ends. Of the time
that the server isn't busy, it spends the share q = m / (m + arrival rate / turn-off rate) off or
in setup. For fixed k every metric is linear in q, so the optimisers work in q, the `off_share`.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from mdpfarm._model import Farm, Metrics, metrics_from
from mdpfarm._support import (
    LARGEST_COUNT,
    ConvergenceError,
    Displayed,
    InputError,
    Tabular,
    real,
    shown,
    time_value,
    whole,
)
from mdpfarm.formulas._arguments import require_farm, variance

Values = TypeVar("Values", float, NDArray[np.float64])


@dataclass(frozen=True, kw_only=True)
class ServerOptimum(Tabular):
    """A best policy for one server, in the terms of `single_server`, and what it achieves.

    `turn_off_rate` is 0 for always on (`turn_on_at` is then 1), and infinity for off at once.
    """

    turn_off_rate: float
    turn_on_at: int
    metrics: Metrics


@dataclass(frozen=True)
class Server:
    """A one-server farm with the variances of its service and setup times."""

    farm: Farm
    service_variance: float
    setup_variance: float

    @classmethod
    def of(cls, farm: Farm, service: float | None, setup: float | None, servers: int = 1) -> Self:
        """Check a farm and its second moments. With more `servers`, call `fed_at` before use."""
        require_farm(farm, servers=servers)
        return cls(
            farm,
            variance("service", 1 / farm.service_rate, service),
            variance("setup", 1 / farm.setup_rate, setup),
        )

    def fed_at(self, arrival_rate: float) -> Self:
        """One such server with another arrival rate."""
        farm = dataclasses.replace(self.farm, servers=1, arrival_rate=arrival_rate)
        return dataclasses.replace(self, farm=farm)

    @property
    def setup_arrivals(self) -> float:
        """The mean number of arrivals in a setup."""
        return self.farm.arrival_rate / self.farm.setup_rate

    @property
    def setup_arrivals_variance(self) -> float:
        """The variance of the number of arrivals in a setup."""
        rate = self.farm.arrival_rate
        return self.setup_arrivals + rate * (rate * self.setup_variance)

    @property
    def least_response_time(self) -> float:
        """The Pollaczek-Khinchine mean of M/G/1."""
        farm, mean = self.farm, 1 / self.farm.service_rate
        residual = (farm.load * mean + farm.arrival_rate * self.service_variance) / 2
        return mean + residual / (1 - farm.load)

    def delay(self, k: Values) -> Values:
        """What turning off at once adds to the mean response time."""
        arrivals = self.setup_arrivals
        mean_pairs = (k - 1) * (k + 2 * arrivals) + arrivals * (arrivals + 1)
        return (mean_pairs + self.setup_arrivals_variance) / (
            2 * self.farm.arrival_rate * (k + arrivals)
        )

    def means(self, k: Values, off_share: Values) -> tuple[Values, Values, Values]:
        """The mean response time, and the shares of all time spent idle and in setup."""
        free = 1 - self.farm.load
        return (
            self.least_response_time + off_share * self.delay(k),
            free * (1 - off_share),
            free * off_share * self.setup_arrivals / (k + self.setup_arrivals),
        )

    def metrics(self, k: int, off_share: float) -> Metrics:
        """Every metric of one policy."""
        farm = self.farm
        time, idle, setup = self.means(float(k), off_share)
        jobs = farm.arrival_rate * time
        return metrics_from(farm, jobs=jobs, busy=farm.load, idle=idle, setup=setup)

    def optimum(self, k: int, off_share: float) -> ServerOptimum:
        """The public form of a policy."""
        odds = off_share / (1 - off_share) if off_share < 1 else math.inf
        return ServerOptimum(
            turn_off_rate=odds * self.farm.arrival_rate / (k + self.setup_arrivals),
            turn_on_at=k if off_share else 1,
            metrics=self.metrics(k, off_share),
        )


def single_server(
    farm: Farm,
    *,
    turn_off_rate: float = math.inf,
    turn_on_at: int = 1,
    service_second_moment: float | None = None,
    setup_second_moment: float | None = None,
) -> Metrics:
    """The long-run means of one server, whose service and setup times can have any distribution.

    - `farm`: a farm of one server, which gives the mean times and the powers.
    - `turn_off_rate`: an idle server turns off after an exponential time with this rate. 0 keeps it
      on, and the default, infinity, turns it off at once.
    - `turn_on_at`: its setup starts when this many jobs wait.
    - `service_second_moment`, `setup_second_moment`: the means of the squares of those times. One
      that is left out is that of an exponential time, twice the square of the mean.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=1, arrival_rate=0.5, setup_time=5)
    >>> round(mf.formulas.single_server(farm).mean_response_time, 3)
    7.0
    >>> round(mf.formulas.single_server(farm, turn_off_rate=0).mean_response_time, 3)
    2.0
    """
    server = Server.of(farm, service_second_moment, setup_second_moment)
    k = whole("turn_on_at", turn_on_at, least=1)
    if isinstance(turn_off_rate, float | np.floating) and turn_off_rate == math.inf:
        return server.metrics(k, 1.0)
    rate = real("turn-off rate", turn_off_rate, zero=True)
    idle_over_off = farm.arrival_rate / (k + server.setup_arrivals) / rate if rate else math.inf
    return server.metrics(k, 1 / (1 + idle_over_off))


# The single server's optima that have closed forms. The symbols are those of `_server`.
#
# With v the variance of the arrivals in a setup, turning off at once adds (m - 1 + v / m) / 2 jobs.


def best_single_server(
    farm: Farm,
    *,
    beta: float,
    switch_cost: float = 0.0,
    service_second_moment: float | None = None,
    setup_second_moment: float | None = None,
) -> ServerOptimum:
    """The policy for one server with the least weighted sum of response time, power and switching.

    The best is to stay on, as it is in a tie, or else to turn off at once.

    - `farm`, `service_second_moment`, `setup_second_moment`: as in `single_server`.
    - `beta`, `switch_cost`: the cost is mean response time + `beta` * power + `switch_cost` *
      switch rate. Total and excess power differ by a constant, and give the same policy.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=1, arrival_rate=0.2, setup_time=1)
    >>> best = mf.formulas.best_single_server(farm, beta=50)
    >>> best.turn_off_rate, best.turn_on_at
    (inf, 2)
    """
    return least_weighted_sum(
        Server.of(farm, service_second_moment, setup_second_moment),
        real("beta", beta, zero=True),
        real("switch cost", switch_cost, zero=True),
    )


def least_weighted_sum(server: Server, beta: float, switch_cost: float) -> ServerOptimum:
    """`best_single_server` for checked arguments."""
    farm = server.farm
    per_setup = beta * farm.setup_power / farm.setup_rate + switch_cost
    pull = farm.arrival_rate * math.sqrt(2 * (1 - farm.load) * per_setup)
    best_m = math.hypot(math.sqrt(server.setup_arrivals_variance), pull)
    blame = f"beta {shown(beta)} with switch cost {shown(switch_cost)}"
    choices = [server.optimum(1, 0.0)]
    choices += [server.optimum(k, 1.0) for k in _thresholds_near(server, best_m, blame)]
    return min(choices, key=lambda choice: choice.metrics.cost(beta=beta, switch_cost=switch_cost))


def least_power_single_server(
    farm: Farm,
    *,
    max_response_time: float,
    service_second_moment: float | None = None,
    setup_second_moment: float | None = None,
) -> ServerOptimum:
    """The policy for one server with the least power that meets a limit on the response time.

    - `farm`, `service_second_moment`, `setup_second_moment`: as in `single_server`.
    - `max_response_time`: the most that the mean response time may be.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=1, arrival_rate=0.2, setup_time=1)
    >>> best = mf.formulas.least_power_single_server(farm, max_response_time=2)
    >>> round(best.turn_off_rate, 3), round(best.metrics.mean_response_time, 3)
    (0.5, 2.0)
    """
    server = Server.of(farm, service_second_moment, setup_second_moment)
    limit = time_value("max response time", max_response_time)
    least = server.least_response_time
    # The margin accepts the least time as the message below rounds it.
    if limit < least * (1 - 1e-11):
        raise InputError(
            f"max response time {shown(limit)} is impossible: the least, with the server always "
            f"on, is {shown(least)}. Allow at least that, or raise the service rate."
        )
    slack = limit - least
    choices = [server.optimum(1, 0.0)]
    if slack > 0 and farm.idle_power > 0:
        # The saving is the lesser of that at q = 1, which rises with m, and that at the limit,
        # which has one peak. So it is greatest at that peak or where the two last cross.
        spread = server.setup_arrivals_variance
        even = server.setup_arrivals * farm.setup_power / farm.idle_power
        peak = even + math.sqrt(max(even * (even - 1) + spread, 0.0))
        half = 0.5 + farm.arrival_rate * slack
        crossing = half + math.sqrt(max(half * half - spread, 0.0))
        blame = f"max response time {shown(limit)} with idle power {shown(farm.idle_power)}"
        for m in peak, crossing:
            for k in _thresholds_near(server, m, blame):
                choices.append(server.optimum(k, min(1.0, slack / server.delay(float(k)))))
    return min(choices, key=lambda choice: choice.metrics.excess_power)


def _thresholds_near(server: Server, m: float, blame: str) -> tuple[int, int]:
    k = max(m - server.setup_arrivals, 1.0)
    if not k < 1e150:
        raise InputError(f"{blame} overflows the turn-on threshold. Use less extreme values.")
    return math.floor(k), math.ceil(k)


# The single server's best policy when the cost is a sum of products of powers of its metrics.
#
# Such a cost can be convex in the off share q of `_server`, so the best turn-off rate can lie
# strictly between 0 and infinity. Both q and k are found on grids that then close in on the best.

Array = NDArray[np.float64]

# Costs whose logarithms are this close are equal but for rounding.
_TIE = 1e-13
# Powers of the switch rate bend sharply near q = 0, and powers of the power near q = 1.
_EDGE = np.geomspace(1e-12, 0.01, 40)
_SHARES = np.unique(np.concatenate([_EDGE, np.linspace(0, 1, 81), 1 - _EDGE]))
_THRESHOLDS = np.unique(np.geomspace(1, LARGEST_COUNT, 600).round())


@dataclass(frozen=True, kw_only=True)
class CostTerm(Displayed):
    """weight * E[R]^response_exponent * mean power^power_exponent * switch rate^switch_exponent."""

    weight: float = 1.0
    response_exponent: float = 0.0
    power_exponent: float = 0.0
    switch_exponent: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = real(field.name.replace("_", " "), getattr(self, field.name), zero=True)
            object.__setattr__(self, field.name, value)

    def cost(self, metrics: Metrics) -> float:
        """This term's value."""
        return (
            self.weight
            * math.pow(metrics.mean_response_time, self.response_exponent)
            * math.pow(metrics.mean_power, self.power_exponent)
            * math.pow(metrics.switch_rate, self.switch_exponent)
        )


def best_single_server_for(
    farm: Farm,
    terms: Iterable[CostTerm],
    *,
    service_second_moment: float | None = None,
    setup_second_moment: float | None = None,
) -> ServerOptimum:
    """The policy for one server with the least cost of your own, by numerical search.

    - `farm`, `service_second_moment`, `setup_second_moment`: as in `single_server`.
    - `terms`: the cost is the sum of these, each a `CostTerm`.

    Raises `ConvergenceError` if the cost falls for ever as `turn_on_at` rises, as power alone does.

    >>> from mdpfarm import Farm, formulas
    >>> squared_time = formulas.CostTerm(response_exponent=2)
    >>> power = formulas.CostTerm(weight=40, power_exponent=1)
    >>> farm = Farm(servers=1, arrival_rate=0.5, setup_time=1)
    >>> best = formulas.best_single_server_for(farm, [squared_time, power])
    >>> round(best.turn_off_rate, 3), best.turn_on_at
    (0.667, 1)
    """
    server = Server.of(farm, service_second_moment, setup_second_moment)
    listed = list(terms) if isinstance(terms, Iterable) else []
    if not listed or not all(isinstance(term, CostTerm) for term in listed):
        raise InputError(f"terms {shown(terms)} is not a cost. Use a list of one or more CostTerm.")
    # A constant changes no choice, but would drown the differences between them.
    varying = [
        term
        for term in listed
        if term.weight and (term.response_exponent or term.power_exponent or term.switch_exponent)
    ]
    always_on = float(_log_cost(server, varying, np.ones(1), np.zeros(1))[0])
    ks = _THRESHOLDS
    shares, costs = _best_shares(server, varying, ks)
    if not costs.min() < always_on - _TIE:
        return server.optimum(1, 0.0)
    if costs[-1] <= costs.min() + _TIE:
        raise ConvergenceError(
            f"the cost is still falling at a turn-on threshold of {LARGEST_COUNT:,} jobs, so no "
            "policy was found best. Add a term in the response time alone, or raise its weight."
        )
    while True:
        at = int(costs.argmin())
        near = ks[max(at - 1, 0) : at + 2]
        if near[-1] - near[0] < len(near):
            return server.optimum(int(ks[at]), float(shares[at]))
        ks = np.union1d(np.linspace(near[0], near[-1], 33).round(), near)
        shares, costs = _best_shares(server, varying, ks)


def _best_shares(server: Server, terms: list[CostTerm], ks: Array) -> tuple[Array, Array]:
    """The best off share for each threshold, and the logarithm of its cost."""
    rows = np.arange(len(ks))
    grid = np.tile(_SHARES, (len(ks), 1))
    for _ in range(9):
        costs = _log_cost(server, terms, ks[:, None], grid)
        at = costs.argmin(axis=1)
        shares, least = grid[rows, at], costs[rows, at]
        low, high = (grid[rows, np.clip(at + step, 0, grid.shape[1] - 1)] for step in (-1, 1))
        grid = np.linspace(low, high, 17, axis=1)
    at_once = _log_cost(server, terms, ks, np.ones_like(ks))
    tied = at_once <= least + _TIE
    return np.where(tied, 1.0, shares), np.where(tied, at_once, least)


def _log_cost(server: Server, terms: list[CostTerm], ks: Array, shares: Array) -> Array:
    """The logarithm of the cost, which large exponents can't overflow."""
    farm = server.farm
    time, idle, setup = server.means(ks, shares)
    power = farm.busy_power * farm.load + farm.idle_power * idle + farm.setup_power * setup
    with np.errstate(divide="ignore"):
        logs = np.log(time), np.log(power), np.log(farm.setup_rate * setup)
    total = np.full(time.shape, -np.inf)
    for term in terms:
        exponents = term.response_exponent, term.power_exponent, term.switch_exponent
        product = sum(w * log for w, log in zip(exponents, logs, strict=True) if w)
        total = np.logaddexp(total, math.log(term.weight) + product)
    return total
