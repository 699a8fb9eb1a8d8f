"""What the KEDAs with triggers of our own share: the HPA that runs them, and the ScaledObject."""

from dataclasses import dataclass
from typing import Any

from mdpfarm._autoscalers._base import Manifest
from mdpfarm._autoscalers._hpa import HPA, HpaRule, sync
from mdpfarm._autoscalers._keda import scaled_object
from mdpfarm._autoscalers._scalers import Scaler, Seen
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import kernel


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
