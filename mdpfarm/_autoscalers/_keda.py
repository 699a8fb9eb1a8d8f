"""KEDA: an HPA, and a poll that takes it to and from zero replicas."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

from mdpfarm._autoscalers._base import Controller, Manifest, Space, floors
from mdpfarm._autoscalers._hpa import HPA, HpaRule, sync
from mdpfarm._autoscalers._scalers import OWN, Scaler, Seen
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import kernel

_ACTIVE = OWN  # The entry of `Scaler.memory` for the last active poll.


@dataclass(frozen=True, kw_only=True)
class KEDA(HPA):
    """An HPA that KEDA takes to and from zero replicas, if `min_replicas` is 0.

    A poll is active if over `activation` requests are in flight. The step to zero comes `cooldown`
    seconds after the last active poll.
    """

    family: ClassVar[str] = "keda"
    min_replicas: int = 0
    polling_interval: int = 30
    cooldown: int = 300
    activation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_times(1, 1e9, "polling_interval")
        self._require_times(0, 1e9, "cooldown")
        self._require(0.0, 1e9, "activation")

    def _controller(self, slots: int) -> Controller:
        hpa, polling = super()._controller(slots), float(self.polling_interval)
        if self.min_replicas:
            return hpa
        rule = KedaRule(hpa.rule, polling, float(self.cooldown))
        first = min(hpa.first_tick, polling)
        beat = math.gcd(self.sync_period, self.polling_interval)
        return Controller(rule, first, hpa.history, (0.0,), activation=self.activation, beat=beat)

    @classmethod
    def _space(cls, static: int, slots: int, waits: list[int]) -> Space:
        """It keeps a replica, since the pods' own gauge can't wake a service that has none."""
        ladders = super()._space(static, slots, waits).ladders
        usual = asdict(cls(min_replicas=1)) | {"target": cls()._target(slots)}
        return Space(cls, ladders, [usual, *floors(static)], follows=(HPA.family,))

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        hpa, activation = super()._manifest(servers, slots, workload), f"{self.activation:.12g}"
        query, target = workload.in_flight, self._target(slots)
        manifest = scaled_object(hpa, workload, query, target, activationThreshold=activation)
        if self.min_replicas:
            return manifest
        manifest.spec.update(pollingInterval=self.polling_interval, cooldownPeriod=self.cooldown)
        if not workload.seen_at_zero:
            manifest.spec["minReplicaCount"] = 1
            manifest.remarks.append(
                "minReplicaCount is 1 in place of 0, since the pods' own gauge can't wake them. "
                "Make it 0 only if the gauge comes from a proxy or a queue that holds the requests."
            )
        return manifest


def scaled_object(
    hpa: Manifest, workload: Workload, query: str, threshold: float, **others: str
) -> Manifest:
    """The ScaledObject from which KEDA makes this HPA. It needs no metrics adapter.

    Its trigger asks for a replica for each `threshold` of the query's value.
    """
    most = hpa.spec["maxReplicas"]
    metadata = {
        "serverAddress": "http://prometheus.example:9090",
        # The comparison drops a NaN, and KEDA then reports an error in place of a load of 0.
        "query": f"({query}) >= 0",
        "threshold": f"{threshold:.12g}",
        "ignoreNullValues": "false",
    }
    trigger = {"type": "prometheus", "metricType": "AverageValue", "metadata": metadata | others}
    spec = {
        "scaleTargetRef": hpa.spec["scaleTargetRef"],
        "minReplicaCount": hpa.spec["minReplicas"],
        "maxReplicaCount": most,
        # KEDA scales to this even from above, so only the maximum never removes a replica.
        "fallback": {"failureThreshold": 3, "replicas": most},
        "advanced": {"horizontalPodAutoscalerConfig": {"behavior": hpa.spec["behavior"]}},
        "triggers": [trigger],
    }
    remarks = [
        "Put in your own serverAddress, and try the query in Prometheus before you apply this.",
        f"If the query keeps failing or has no value, the fallback scales to {most} replicas.",
        *workload.namespace_remarks(query),
        *hpa.remarks[1:],
    ]
    return Manifest("keda.sh/v1alpha1", "ScaledObject", spec, remarks)


class KedaRule(NamedTuple):
    """Polls and syncs keep their own clocks. When both are due, the poll comes first."""

    hpa: HpaRule
    polling: float
    cooldown: float

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        now, replicas, period, polling = seen.now, seen.replicas, self.hpa.period, self.polling
        if now % polling == 0 and seen.jobs > scaler.activation:
            scaler.memory[_ACTIVE], replicas = now, max(replicas, 1)
        elif now % polling == 0 and now >= scaler.memory[_ACTIVE] + self.cooldown:
            replicas = seen.least
        if now % period == 0:
            replicas = sync(self.hpa, scaler, seen, replicas)
        return replicas, min((now // period + 1) * period, (now // polling + 1) * polling)


# What the KEDAs with triggers of our own share: the HPA that runs them, and the ScaledObject.


@dataclass(frozen=True, kw_only=True)
class Triggered(HPA):
    """It keeps a replica, since a service's own metrics vanish with its last one."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(1, 1e9, "min_replicas")

    def _query(self, workload: Workload) -> str:
        return workload.in_flight

    def _reads_in_flight(self, workload: Workload) -> bool:
        return workload.in_flight in self._query(workload)

    def _other_triggers(self) -> list[dict[str, Any]]:
        return []

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        hpa = super()._manifest(servers, slots, workload)
        manifest = scaled_object(hpa, workload, self._query(workload), self._target(slots))
        manifest.spec["triggers"] += self._other_triggers()
        if not self._reads_in_flight(workload):
            manifest.remarks[manifest.remarks.index(workload.in_flight_remark)] = (
                "It scales on arrivals alone, so it adds no replica if requests slow down."
            )
        return manifest


@kernel
def sync_on(hpa: HpaRule, scaler: Scaler, seen: Seen, metric: float) -> int:
    """The replicas after a sync on this value of the metric. A negative one stands for none."""
    # KEDA cuts a value to thousandths.
    value = int(1000 * metric + 1e-6) / 1000 if metric >= 0 else hpa.target * seen.replicas
    shown: Any = value
    told = Seen(
        seen.now,
        shown,
        seen.job_time,
        seen.ready,
        seen.replicas,
        seen.least,
        seen.most,
        seen.arrivals,
        seen.clock,
    )
    return sync(hpa, scaler, told, seen.replicas)
