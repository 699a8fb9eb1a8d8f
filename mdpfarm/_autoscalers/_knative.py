"""The Knative Pod Autoscaler, with that project's defaults and limits."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

from mdpfarm._autoscalers._base import Autoscaler, Controller, Manifest, Space, floors
from mdpfarm._autoscalers._scalers import ONE_QUEUE, OWN, Scaler, Seen, replicas_for
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import Floats, kernel

_TICK = 2.0
_DELAY = 2.0  # A pod reports every second, and is scraped every second.
_LINGER = 30.0  # A pod's queue-proxy waits this long before it lets the pod stop.
_BURST_CAPACITY = 211
_MOST_CONCURRENCY = 1000
_USUAL_TIMEOUT, _MOST_TIMEOUT = 300, 600
_PANICKED, _PANIC_PODS, _HELD, _ACTIVE = range(OWN, OWN + 4)  # Entries of `Scaler.memory`.


@dataclass(frozen=True, kw_only=True)
class KPA(Autoscaler):
    """The Knative Pod Autoscaler, aiming at `utilization` percent of each replica's slots.

    `panic_window` is a percentage of `stable_window`, and `panic_threshold` of what the ready
    replicas aim at. `up_rate`, `down_rate` and `zero_grace` are settings of the whole cluster.
    """

    family: ClassVar[str] = "knative"
    utilization: float = 70.0
    stable_window: int = 60
    panic_window: float = 10.0
    panic_threshold: float = 200.0
    down_delay: int = 0
    up_rate: float = 1000.0
    down_rate: float = 2.0
    zero_grace: int = 30

    def __post_init__(self) -> None:
        self._require(0, 1e9, "min_replicas")
        self._require_times(0, 1e9, "zero_grace")
        self._require(1.0, 100, "utilization", "panic_window")
        self._require_times(6, 3600, "stable_window")
        self._require(110.0, 1000, "panic_threshold")
        self._require_times(0, 3600, "down_delay")
        self._require(1.001, 1e9, "up_rate", "down_rate")

    def _controller(self, slots: int) -> Controller:
        rule = KnativeRule(
            target=slots * self.utilization / 100,
            down_delay=float(self.down_delay),
            zero_grace=float(self.zero_grace),
            stable_window=float(self.stable_window),
            panic_window=float(max(round(self.stable_window * self.panic_window / 100), 1)),
            panic_ratio=self.panic_threshold / 100,
            up_rate=self.up_rate,
            down_rate=self.down_rate,
            slots=slots,
        )
        # Knative's activator doesn't wait for a tick.
        history, memory = self.stable_window + 2, (-math.inf, 0, 0, 0)
        return Controller(rule, _TICK, history, memory, wakes=True, delay=_DELAY, linger=_LINGER)

    @classmethod
    def _space(cls, static: int, slots: int, waits: list[int]) -> Space:
        ladders: dict[str, Any] = {
            "min_replicas": range(static + 1),
            "utilization": range(5, 101, 5),
            "stable_window": [6, 10, 20, *waits[1:]],
            "panic_window": [1, 2, 5, 10, 20, 50, 100],
            "panic_threshold": [110, 125, 150, 200, 300, 500, 1000],
            "down_delay": waits,
        }
        full = {"min_replicas": static, "utilization": 100}
        return Space(cls, ladders, [asdict(cls()), *floors(static), full])

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        settings = {
            "class": "kpa.autoscaling.knative.dev",
            "metric": "concurrency",
            "min-scale": str(self.min_replicas),
            "max-scale": str(servers),
            "target-utilization-percentage": f"{self.utilization:.12g}",
            "window": f"{self.stable_window}s",
            "panic-window-percentage": f"{self.panic_window:.12g}",
            "panic-threshold-percentage": f"{self.panic_threshold:.12g}",
            "scale-down-delay": f"{self.down_delay}s",
        }
        annotations = {f"autoscaling.knative.dev/{key}": value for key, value in settings.items()}
        if workload.deadline:  # Knative fails a revision whose first pod takes longer.
            annotations["serving.knative.dev/progress-deadline"] = f"{workload.deadline}s"
        # A request may wait for a cold start, and for another request.
        timeout = max(math.ceil(workload.setup_time + 2 * workload.longest_request), _USUAL_TIMEOUT)
        pod = {
            "containerConcurrency": slots,
            "timeoutSeconds": timeout,
            "responseStartTimeoutSeconds": timeout,
            "containers": [{"image": "example.com/your-image"}],
        }
        spec = {"template": {"metadata": {"annotations": annotations}, "spec": pod}}
        remarks = [
            "Put in your own image.",
            "timeoutSeconds must cover your longest request and its wait. Knative also makes it "
            "the pods' terminationGracePeriodSeconds.",
        ]
        if timeout > _MOST_TIMEOUT:
            remarks.append(
                f"The cluster must set max-revision-timeout-seconds: {timeout}, and as long a "
                "terminationGracePeriodSeconds on the activator. Otherwise Knative refuses this."
            )
        if slots > _MOST_CONCURRENCY:
            remarks.append(f"The cluster must set container-concurrency-max-limit: {slots}")
        remarks += self._cluster_remarks(
            up_rate="max-scale-up-rate: {:g}",
            down_rate="max-scale-down-rate: {:g}",
            zero_grace="scale-to-zero-grace-period: {}s",
        )
        return Manifest("serving.knative.dev/v1", "Service", spec, remarks)


class KnativeRule(NamedTuple):
    """Both windows are in seconds. The history holds the integral of the requests."""

    target: float
    down_delay: float
    zero_grace: float
    stable_window: float
    panic_window: float
    panic_ratio: float
    up_rate: float
    down_rate: float
    slots: int

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        memory, totals, now, pods = scaler.memory, scaler.history, seen.now, max(seen.ready, 1)
        totals[int(now / _TICK) % len(totals)] = seen.job_time
        stable = replicas_for(_mean_jobs(totals, seen, self.stable_window), self.target)
        lately = _mean_jobs(totals, seen, self.panic_window)
        panic = replicas_for(lately, self.target)
        # The activator stays in the path until the spare slots could take a burst.
        memory[ONE_QUEUE] = seen.ready * self.slots - lately < _BURST_CAPACITY
        if panic / pods >= self.panic_ratio:
            memory[_PANICKED] = now
        panicking = now <= memory[_PANICKED] + self.stable_window
        wanted = max(
            stable, panic if panicking else 0, int(pods / self.down_rate), min(seen.jobs, 1)
        )
        wanted = min(wanted, math.ceil(pods * self.up_rate), seen.most)
        wanted = max(wanted, int(memory[_PANIC_PODS])) if panicking else wanted
        memory[_PANIC_PODS] = wanted if panicking else 0

        scaler.last_wanted[wanted] = now
        held = max(int(memory[_HELD]), wanted)
        while held > wanted and scaler.last_wanted[held] <= now - self.down_delay:
            held -= 1
        memory[_HELD] = held
        if held:  # The grace runs from the first tick that wants none.
            memory[_ACTIVE] = now + _TICK
        last = min(seen.replicas, 1) if now < memory[_ACTIVE] + self.zero_grace else 0
        return max(held, last, seen.least), now + _TICK


@kernel
def _mean_jobs(totals: Floats, seen: Seen, window: float) -> float:
    """Over the window, or as much of it as has passed. An edge between ticks is interpolated."""
    window = min(window, seen.now)
    edge = (seen.now - window) / _TICK
    before, after = totals[int(edge) % len(totals)], totals[(int(edge) + 1) % len(totals)]
    return float((seen.job_time - before - (after - before) * (edge - int(edge))) / window)
