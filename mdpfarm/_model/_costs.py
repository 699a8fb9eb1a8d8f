"""The linear cost, and the farm and cost together in the units that the solvers use."""

from dataclasses import dataclass
from typing import NamedTuple

from mdpfarm._model._declaration import Model
from mdpfarm._model._farm import Farm, jobs_in_service
from mdpfarm._model._features import most_starting
from mdpfarm._model._metrics import Metrics
from mdpfarm._support import InputError, real, shown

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
