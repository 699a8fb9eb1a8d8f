"""Kubernetes' Horizontal Pod Autoscaler, with that project's defaults and limits."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

from mdpfarm._autoscalers._base import Autoscaler, Controller, Manifest, Space, floors
from mdpfarm._autoscalers._scalers import Scaler, Seen, replicas_for
from mdpfarm._autoscalers._workload import IN_FLIGHT, Workload
from mdpfarm._support import Floats, InputError, kernel, named

_SELECTIONS = "max", "min", "disabled"
_MAX, _MIN, _DISABLED = range(3)
# The HPA's own default metric is 80% of a replica's CPU.
_DEFAULT_SHARE = 0.8
# `Scaler.history` holds the lists of scale events, up and down. It starts with their lengths, and
# from _EVENTS on their entries take turns. An entry is the number of a sync, and the change then.
# The last number says whether there has been a sync.
_UP, _DOWN, _EVENTS = range(3)
_SYNCED = -1


@dataclass(frozen=True, kw_only=True)
class HPA(Autoscaler):
    """The Horizontal Pod Autoscaler, aiming at `target` requests for each replica.

    `target` defaults to 80% of the slots. `up_window` and `down_window` are the stabilisation
    windows. Each direction has a Pods and a Percent policy over one period; 0 leaves one out.
    """

    family: ClassVar[str] = "hpa"
    min_replicas: int = 1
    target: float | None = None
    sync_period: int = 15
    tolerance: float = 0.1
    up_window: int = 0
    up_pods: int = 4
    up_percent: int = 100
    up_period: int = 15
    up_select: str = "max"
    down_window: int = 300
    down_pods: int = 0
    down_percent: int = 100
    down_period: int = 15
    down_select: str = "max"

    def __post_init__(self) -> None:
        self._require(int(self.family == "hpa"), 1e9, "min_replicas")
        self._require(0.001, 1e9, *["target"] * (self.target is not None))
        self._require_times(1, 3600, "sync_period")
        self._require(0.0, 1e9, "tolerance")
        self._require_times(0, 3600, "up_window", "down_window")
        self._require_times(1, 1800, "up_period", "down_period")
        for way in "up", "down":
            self._require(0, 1e9, f"{way}_pods", f"{way}_percent")
            choice = getattr(self, f"{way}_select")
            self._set(f"{way}_select", named(f"{way}-select", choice, {k: k for k in _SELECTIONS}))
            if not getattr(self, f"{way}_pods") and not getattr(self, f"{way}_percent"):
                raise InputError(
                    f"{way}-pods and {way}-percent are both 0, which leaves no scaling policy. "
                    f"Raise one, or use {way}-select=disabled."
                )

    def _target(self, slots: int) -> float:
        """The requests that it aims at for each replica. Kubernetes counts in thousandths."""
        return round(_DEFAULT_SHARE * slots if self.target is None else self.target, 3)

    def _controller(self, slots: int) -> Controller:
        up, down, period = self._way("up"), self._way("down"), float(self.sync_period)
        rule = HpaRule(self._target(slots), period, self.tolerance, up, down)
        return Controller(rule, period, _EVENTS + 4 * max(up.syncs, down.syncs) + 1)

    def _way(self, way: str) -> "Way":
        window, pods, percent, period, select = (
            getattr(self, f"{way}_{name}")
            for name in ("window", "pods", "percent", "period", "select")
        )
        syncs = math.ceil(period / self.sync_period)
        return Way(float(window), pods, percent, syncs, _SELECTIONS.index(select))

    @classmethod
    def _space(cls, static: int, slots: int, waits: list[int]) -> Space:
        shares = [0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8]
        shares += [0.85, 0.9, 0.95, 1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3, 4, 6, 10, 20]
        ladders: dict[str, Any] = {
            "min_replicas": range(1, static + 1),
            "target": [round(share * slots, 3) for share in shares],
            # Slower ways up can suit the tuning part by luck, and then fail on the next rise.
            "up_window": [0, 30, 60],
            "up_pods": [1, 2, 4, 8, 16, 32, 64],
            "up_percent": [0, 10, 25, 50, 100, 200, 400],
            "up_period": [15, 30, 60],
            "down_window": waits,
            "down_percent": [5, 10, 25, 50, 100],
            "down_period": [15, 30, 60, 120],
        }
        usual = asdict(cls()) | {"target": cls()._target(slots)}
        return Space(
            cls, ladders, [usual, *floors(static), {"min_replicas": static, "target": 1e9}]
        )

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        target = {"type": "AverageValue", "averageValue": f"{round(1000 * self._target(slots))}m"}
        name = workload.name
        metric = {"name": IN_FLIGHT, "selector": {"matchLabels": {"service": name}}}
        spec = {
            "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": name},
            "minReplicas": self.min_replicas,
            "maxReplicas": servers,
            "metrics": [{"type": "External", "external": {"metric": metric, "target": target}}],
            "behavior": {"scaleUp": self._behavior("up"), "scaleDown": self._behavior("down")},
        }
        remarks = [
            f"Serve {workload.in_flight} as {IN_FLIGHT}, through an external metrics adapter.",
            workload.in_flight_remark,
            *workload.deployment_remarks(),
        ]
        remarks += self._cluster_remarks(
            sync_period="--horizontal-pod-autoscaler-sync-period={}s",
            tolerance="--horizontal-pod-autoscaler-tolerance={:g}",
        )
        return Manifest("autoscaling/v2", "HorizontalPodAutoscaler", spec, remarks)

    def _behavior(self, way: str) -> dict[str, Any]:
        return {
            "stabilizationWindowSeconds": getattr(self, f"{way}_window"),
            "selectPolicy": getattr(self, f"{way}_select").capitalize(),
            "policies": [
                {"type": kind, "value": value, "periodSeconds": getattr(self, f"{way}_period")}
                for kind in ("Pods", "Percent")
                if (value := getattr(self, f"{way}_{kind.lower()}"))
            ],
        }


class Way(NamedTuple):
    """The HPA's behaviour in one direction. `syncs` is its policies' period, in sync periods."""

    window: float
    pods: int
    percent: int
    syncs: int
    select: int


class HpaRule(NamedTuple):
    """It syncs every `period` seconds."""

    target: float
    period: float
    tolerance: float
    up: Way
    down: Way

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        return sync(self, scaler, seen, seen.replicas), seen.now + self.period


@kernel
def sync(s: HpaRule, scaler: Scaler, seen: Seen, current: int) -> int:
    """The replicas after a sync that finds `current`."""
    now, jobs, events, step = seen.now, seen.jobs, scaler.history, int(seen.now / s.period)
    if not events[_SYNCED]:  # The replicas that the controller finds are its first recommendation.
        events[_SYNCED], scaler.last_wanted[current] = 1, now
    result = current
    if current:  # At zero replicas the HPA is off.
        close = abs(jobs / (s.target * current) - 1) <= s.tolerance + 1e-12
        wanted = current if close else min(replicas_for(jobs, s.target), seen.most)
        scaler.last_wanted[wanted] = now
        way, sign = (s.up, 1) if wanted > current else (s.down, -1)
        # Move towards `wanted`, but not past anything recommended inside the window.
        result = wanted
        for other in range(0 if sign > 0 else seen.most, wanted, sign):
            if scaler.last_wanted[other] > now - way.window:
                result = other
                break
        start = current - _change_since(events, step - way.syncs)
        # The controller rounds a product of floats, so 10% up from 50 is 56.
        limit = start * (1 + sign * way.percent / 100)
        by_percent = math.ceil(limit) - start if sign > 0 else start - int(limit)
        if way.select == _MIN and way.pods and way.percent:
            allowed = min(way.pods, by_percent)
        else:
            allowed = max(way.pods, by_percent)
        move = min(sign * (result - current), sign * (start - current) + allowed)
        result = current + sign * (0 if way.select == _DISABLED else max(move, 0))
        result = min(max(result, seen.least, 1), seen.most)
    if result > current:
        _store(events, _UP, step, step - s.up.syncs, result - current)
    elif result < current:
        _store(events, _DOWN, step, step - s.down.syncs, result - current)
    return result


@kernel
def _change_since(events: Floats, step: int) -> int:
    """The net change after that sync, as far as the events that are still listed tell."""
    change = 0.0
    for way in range(_EVENTS):
        for at in range(_EVENTS + 2 * way, _EVENTS + 4 * int(events[way]), 4):
            change += events[at + 1] if events[at] > step else 0.0
    return int(change)


@kernel
def _store(events: Floats, way: int, step: int, outdated: int, change: int) -> None:
    """An event overwrites the last in its list that is `outdated` for its own direction.

    The other direction then no longer counts that one, even if its own period is longer.
    """
    end = place = _EVENTS + 4 * int(events[way]) + 2 * way
    for at in range(_EVENTS + 2 * way, end, 4):
        if events[at] <= outdated:
            place = at
    events[way] += place == end
    events[place], events[place + 1] = step, change
