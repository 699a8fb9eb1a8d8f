"""How a real cluster differs from the model's one queue."""

from collections.abc import Sequence
from typing import NamedTuple

from mdpfarm._autoscalers import Autoscaler
from mdpfarm._model import Farm
from mdpfarm._policies import Optimal, Policy, Static, Table
from mdpfarm._simulation._routings import ROUTINGS, Routing
from mdpfarm._simulation._simulator import starting_rules
from mdpfarm._simulation._timing import needs_clock
from mdpfarm._support import InputError, named, real, shown, time_value, whole

_LONGEST_DELAY, _MOST_PROXIES, _MOST_SLOWDOWN = 3600, 1000, 100


class Cluster(NamedTuple):
    """How requests reach replicas, and the age in seconds of what an autoscaler sees.

    A `metric_delay` of None is each autoscaler's usual one. If replicas don't `drain`, one that is
    removed stops at once and its requests go back to the queue, as in the model.

    Each of the `proxies` sees only its own requests. With n requests in service on a replica, each
    takes 1 + `slowdown` (n - 1) times as long. With `waits`, a run also records each one's wait.
    """

    routing: str = "least-requests"
    metric_delay: float | None = None
    drain: bool = True
    proxies: int = 1
    slowdown: float = 0.0
    waits: bool = False

    @property
    def way(self) -> Routing:
        """The routing's declaration."""
        return ROUTINGS[self.routing]

    @property
    def views(self) -> int:
        """The proxies, if their number matters."""
        return 1 if self.way.shared or self.way.random else self.proxies

    @property
    def needs(self) -> str:
        """The routing in words, which complete "This needs ..."."""
        several = f", from at most {self.views:,} proxies that each see only their own requests"
        return self.way.needs + several * (self.views > 1)

    def throughput(self, slots: int) -> float:
        """The work that a full replica does in a unit of time."""
        return slots / (1 + self.slowdown * (slots - 1))

    def unused(self, slots: int) -> list[tuple[str, bool, str]]:
        """For `warn_unused`."""
        return [
            ("proxies", self.proxies > self.views, f"{self.routing} routing is the same with any"),
            ("slowdown", self.slowdown > 0 and slots == 1, "a server has only one slot"),
        ]


def cluster_for(
    routing: str | None, metric_delay: float | str | None, proxies: int = 1, slowdown: float = 0.0
) -> Cluster | None:
    """The cluster that a user's options ask for. With none, it is the model's farm: None."""
    proxies, slowdown = whole("proxies", proxies, least=1), real("slowdown", slowdown, zero=True)
    if proxies > _MOST_PROXIES:
        raise InputError(f"proxies {proxies} is out of range. Use 1 to {_MOST_PROXIES:,}.")
    if slowdown > _MOST_SLOWDOWN:
        raise InputError(
            f"slowdown {shown(slowdown)} is out of range. Use 0 to {_MOST_SLOWDOWN}, where 1 is "
            "processor sharing."
        )
    if metric_delay is not None:
        metric_delay = time_value("metric delay", metric_delay, zero=True)
        if metric_delay > _LONGEST_DELAY:
            raise InputError(
                f"metric delay {shown(metric_delay)} is out of range. Use 0 to "
                f"{_LONGEST_DELAY:,} seconds."
            )
    if routing is None:
        if metric_delay is None and proxies == 1 and not slowdown:
            return None
        routing = "least-requests" if proxies > 1 else "queue"
    routing = named("routing", routing, {name: name for name in ROUTINGS})
    return Cluster(routing, metric_delay, proxies=proxies, slowdown=slowdown)


def checked_cluster(
    farm: Farm,
    policies: Sequence[Policy],
    routing: str | None,
    metric_delay: float | str | None,
    proxies: int = 1,
    slowdown: float = 0.0,
) -> Cluster | None:
    """As `cluster_for`, refusing by name what only the model's farm can run."""
    if (cluster := cluster_for(routing, metric_delay, proxies, slowdown)) is None:
        return None
    if cluster.metric_delay and not any(isinstance(one, Autoscaler) for one in policies):
        raise InputError(
            f"metric delay {shown(metric_delay)} has no effect, since only autoscalers read late "
            "metrics. Use a policy such as hpa, or leave it out."
        )
    for policy in policies:
        if feature := _unsupported(farm, policy):
            given = {"--routing": routing, "--proxies": proxies > 1, "--slowdown": slowdown}
            option = next((name for name in given if given[name]), "--metric-delay")
            raise InputError(
                f"{option} doesn't support {feature}. Leave it out, or use an autoscaler or a "
                "threshold policy, on a farm with no tick."
            )
    return cluster


def require_throughput(cluster: Cluster, farm: Farm, policy: Policy) -> None:
    """Refuse a load that the replicas can't carry once they have slowed down."""
    servers = policy.servers if isinstance(policy, Static) else farm.servers
    each = cluster.throughput(farm.slots) * farm.service_rate
    if cluster.slowdown and farm.arrival_rate >= servers * each:
        raise InputError(
            f"with slowdown {shown(cluster.slowdown)}, a full server finishes {each:.6g} jobs per "
            f"time unit, so at arrival rate {shown(farm.arrival_rate)} the queue would grow "
            f"without bound on {servers:,}. Use at least {int(farm.arrival_rate / each) + 1:,} "
            "servers."
        )


def _unsupported(farm: Farm, policy: Policy) -> str:
    if farm.tick:
        return "a farm with a tick"
    if needs_clock(policy):
        return f"the {policy.family} policy, which decides at ticks"
    if isinstance(policy, Table):
        return "a policy that is a table of states, such as the optimum of an extended farm"
    if not isinstance(policy, Optimal) and starting_rules(policy, farm).sleepers:
        return "the sleep family"
    return ""


def delay_of(cluster: Cluster, policy: Policy, farm: Farm) -> float | None:
    """The age of the metrics that the policy reads, or None if it is no autoscaler."""
    if not isinstance(policy, Autoscaler):
        return None
    usual = policy._controller(farm.slots).delay
    return usual if cluster.metric_delay is None else cluster.metric_delay
