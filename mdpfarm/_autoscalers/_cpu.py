"""The HPA on CPU. A replica's use is taken to be the busy share of its slots."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from mdpfarm._autoscalers._base import Controller, Manifest
from mdpfarm._autoscalers._hpa import HPA, HpaRule
from mdpfarm._autoscalers._keda import sync_on
from mdpfarm._autoscalers._scalers import OWN, Scaler, Seen
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import kernel

_BUSY_TIME = OWN  # The entry of `Scaler.memory` for the busy time at the last sync.


@dataclass(frozen=True, kw_only=True)
class HPAOnCPU(HPA):
    """An HPA whose `target` is the share of the time that slots are busy, by default 0.8.

    Unlike the requests in flight, that share stops at 1, so it doesn't show the length of a queue.
    """

    family: ClassVar[str] = "hpa-cpu"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(1, 1e9, "min_replicas")
        self._require(0.01, 1, *["target"] * (self.target is not None))

    def _target(self, slots: int) -> float:
        return super()._target(1)

    def _controller(self, slots: int) -> Controller:
        hpa = super()._controller(slots)
        return hpa._replace(rule=CpuRule(hpa.rule), memory=(0.0,), reads_busy_time=True)

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        hpa = super()._manifest(servers, slots, workload)
        target = {"type": "Utilization", "averageUtilization": round(100 * self._target(slots))}
        hpa.spec["metrics"] = [{"type": "Resource", "resource": {"name": "cpu", "target": target}}]
        hpa.remarks[:2] = ["Set each pod's CPU request to what it uses with every slot busy."]
        return hpa


class CpuRule(NamedTuple):
    """Use is the mean over one sync period."""

    hpa: HpaRule

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        hpa = self.hpa
        busy = max(seen.job_time - scaler.memory[_BUSY_TIME], 0.0) / hpa.period
        scaler.memory[_BUSY_TIME] = seen.job_time
        # Pods that are starting count as idle against a rise, but never cause a fall.
        if seen.ready < seen.replicas and busy >= (1 - hpa.tolerance) * hpa.target * seen.ready:
            busy = max(busy, hpa.target * seen.replicas)
        return sync_on(hpa, scaler, seen, busy), seen.now + hpa.period
