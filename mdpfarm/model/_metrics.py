"""What a policy achieves in the long run."""

from dataclasses import dataclass

from mdpfarm.model._farm import Farm


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """Long-run means. `mean_busy`, `mean_idle` and `mean_setup` count servers.

    `excess_power` is `mean_power` less the power of busy servers, which no policy changes.
    `switch_rate` is the number of servers that come on per time unit; as many turn off.
    """

    mean_response_time: float
    mean_jobs: float
    mean_busy: float
    mean_idle: float
    mean_setup: float
    mean_power: float
    excess_power: float
    switch_rate: float

    def cost(self, *, beta: float, switch_cost: float = 0.0) -> float:
        """E[R] + beta * excess power + switch_cost * switch rate."""
        return self.mean_response_time + beta * self.excess_power + switch_cost * self.switch_rate

    def to_dict(self) -> dict[str, object]:
        """The `metrics` object of the JSON output."""
        return {name: value for name, value in vars(self).items() if value is not None}


def metrics_from(farm: Farm, *, jobs: float, busy: float, idle: float, setup: float) -> Metrics:
    """The metrics that follow from the mean numbers of jobs and of servers in each state."""
    excess = farm.idle_power * idle + farm.setup_power * setup
    return Metrics(
        mean_response_time=jobs / farm.arrival_rate,
        mean_jobs=jobs,
        mean_busy=busy,
        mean_idle=idle,
        mean_setup=setup,
        mean_power=excess + farm.busy_power * busy,
        excess_power=excess,
        switch_rate=farm.setup_rate * setup,
    )
