"""The check that comes before any advice: a replay of the log on the pool that wrote it."""

from collections.abc import Mapping

import numpy as np

from mdpfarm._model import Farm
from mdpfarm._planning._replay import Scenario
from mdpfarm._planning._target import Target
from mdpfarm._policies import Static
from mdpfarm._simulation import ARRIVED
from mdpfarm._traces import Recovered

_MISMATCH = 0.2


def differs(found: Mapping[str, float] | None, target: Target) -> bool:
    """Whether a replay is too far from the log to trust. Waits may be 0, so they use the target."""
    if found is None:
        return False
    scale = max(found["observed"], target.waiting * target.seconds)
    return abs(found["replayed"] - found["observed"]) > _MISMATCH * scale


def as_logged(
    log: Recovered, blank: Scenario, slots: int, target: Target
) -> tuple[dict[str, float] | None, list[str]]:
    """The target's statistic of the successful requests, observed and replayed, and warnings."""
    found, doubts = None, []
    failed = np.zeros(len(log.times), bool) if log.failed is None else log.failed
    if log.servers and not failed.all():
        # The farm's own load isn't used in a replay, so it is one that any pool can carry.
        farm = Farm(
            servers=log.servers, slots=slots, arrival_rate=0.5, service_time=1, setup_time=1
        )
        scenario = blank._replace(arrivals=log.times, works=log.works, end=float(log.times[-1]))
        passage = scenario.run(farm, Static(servers=log.servers), -1.0)
        observed = target.of((log.waits if target.waiting else log.durations)[~failed])
        order = np.argsort(passage.departures[:, ARRIVED], kind="stable")
        replayed = target.of(passage.responses(-1.0)[order][~failed])
        found = {"observed": observed, "replayed": replayed}
        if differs(found, target):
            assert blank.cluster
            other = log.routing not in (None, blank.cluster.routing)
            doubts.append(
                f"the replay doesn't reproduce the log: {target.name} was {observed:.3g} s, and is "
                f"{replayed:.3g} s when replayed on {log.servers} replicas. Don't act on this plan "
                "until they agree. Check --routing, --slots and --logged-servers, and take a part "
                "of the log in which the pool kept its size."
                + f" The log looks like --routing {log.routing}."
                * other
            )
    if failed.any() and failed.mean() > 1 - (target.percentile or 99) / 100:
        doubts.append(
            f"the logged service missed the target whatever its durations, since "
            f"{100 * failed.mean():.3g}% of its requests failed or timed out. The plan serves them "
            "all, which holds only if they failed for lack of servers."
        )
    return found, doubts
