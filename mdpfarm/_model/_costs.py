"""What a policy achieves and costs, and the priced farm in the units that the solvers use."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mdpfarm._model._declaration import Model
from mdpfarm._model._farm import Farm, jobs_in_service, most_starting
from mdpfarm._support import InputError, Tabular, real, shown

# What a policy achieves in the long run.


@dataclass(frozen=True, kw_only=True)
class Metrics(Tabular):
    """Long-run means. `mean_busy`, `mean_idle` and `mean_setup` count servers.

    `excess_power` is `mean_power` less the power of busy servers, which no policy changes.
    `switch_rate` is the number of servers that come on per time unit; as many turn off.
    The last three fields are None unless they apply, or were asked for. `percentiles[95]` is the
    95th percentile of response time.
    """

    mean_response_time: float
    mean_jobs: float
    mean_busy: float
    mean_idle: float
    mean_setup: float
    mean_power: float
    excess_power: float
    switch_rate: float
    mean_sleeping: float | None = None
    var_response_time: float | None = None
    percentiles: Mapping[float, float] | None = field(default=None, hash=False)

    def cost(self, *, beta: float, switch_cost: float = 0.0) -> float:
        """E[R] + beta * excess power + switch_cost * switch rate."""
        return self.mean_response_time + beta * self.excess_power + switch_cost * self.switch_rate

    def to_dict(self) -> dict[str, object]:
        """The `metrics` object of the JSON output."""
        values = {name: value for name, value in vars(self).items() if value is not None}
        if self.percentiles is not None:
            values["percentiles"] = {f"{key:.12g}": time for key, time in self.percentiles.items()}
        return values


def metrics_from(
    farm: Farm,
    *,
    jobs: float,
    busy: float,
    idle: float,
    setup: float,
    sleeping: float | None = None,
    switch_rate: float | None = None,
) -> Metrics:
    """The metrics that follow from the mean numbers of jobs and of servers in each state."""
    excess = farm.idle_power * idle + farm.setup_power * setup + farm.sleep_power * (sleeping or 0)
    return Metrics(
        mean_response_time=jobs / farm.arrival_rate,
        mean_jobs=jobs,
        mean_busy=busy,
        mean_idle=idle,
        mean_setup=setup,
        mean_power=excess + farm.busy_power * busy,
        excess_power=excess,
        switch_rate=farm.setup_rate * setup if switch_rate is None else switch_rate,
        mean_sleeping=sleeping,
    )


# The linear cost, and the farm and cost together in the units that the solvers use.

_LARGEST_PRICE = 1e60


@dataclass(frozen=True)
class Prices:
    """The cost E[R] + beta * excess power + switch_cost * switch rate."""

    beta: float
    switch_cost: float

    def cost(self, metrics: Metrics) -> float:
        """The cost of a policy with these metrics."""
        return metrics.cost(beta=self.beta, switch_cost=self.switch_cost)


def prices_for(farm: Farm, beta: float | None, switch_cost: float = 0.0) -> Prices:
    """Checked prices. By default a busy server's power costs as much as one waiting job."""
    require_farm(farm)
    if beta is None:
        beta = 1 / farm.arrival_rate / (farm.busy_power or 1.0)
    return Prices(real("beta", beta, zero=True), real("switch cost", switch_cost, zero=True))


def beta_meaning(beta: float) -> str:
    """What this beta trades, in plain words."""
    if not beta:
        return "Beta 0 means that power is free, so saving it is worth no response time."
    return (
        f"Beta {beta:.6g} means that saving one unit of power is worth adding {beta:.6g} to the "
        "mean response time."
    )


def require_farm(farm: object) -> None:
    """Refuse anything but a `Farm`."""
    if isinstance(farm, type) and issubclass(farm, Model):
        raise InputError(f"{farm.__name__} is a class. Give its parameters: {farm.__name__}(...).")
    if not isinstance(farm, Farm):
        raise InputError(f"farm {shown(farm)} is not a Farm. Use mdpfarm.Farm(...) or load_farm().")


class Scaled(NamedTuple):
    """A priced farm with the mean service time as the time unit, so that units drop out.

    Cost accrues at rate jobs / arrival + idle_cost * idle servers + setup_cost * setups.
    """

    servers: int
    arrival: float
    setup: float
    idle_cost: float
    setup_cost: float
    slots: int
    most_starting: int


def scaled(farm: Farm, prices: Prices) -> Scaled:
    """The solvers' view of the problem. Their costs are `service_rate` times the user's."""
    rate = farm.service_rate
    idle_cost = prices.beta * rate * farm.idle_power
    # Each setup under way completes at the setup rate, so a price per switch is a price per setup.
    setup_cost = (prices.beta * farm.setup_power + prices.switch_cost * farm.setup_rate) * rate
    if not (idle_cost <= _LARGEST_PRICE and setup_cost <= _LARGEST_PRICE):
        raise InputError(
            f"beta {shown(prices.beta)} and switch cost {shown(prices.switch_cost)} price a server "
            f"at over {_LARGEST_PRICE:g} service times. Use smaller prices or powers."
        )
    rates = jobs_in_service(farm), farm.setup_rate / rate
    return Scaled(farm.servers, *rates, idle_cost, setup_cost, farm.slots, most_starting(farm))
