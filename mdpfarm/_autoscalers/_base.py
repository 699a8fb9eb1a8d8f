"""What every autoscaler has: settings, a decision rule, a search space and a manifest.

They act on a clock and remember the past, so they can only be simulated. Times are in seconds,
and the most replicas are the farm's servers. docs/background/autoscalers.md says how each decides.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mdpfarm._autoscalers._workload import Workload
from mdpfarm._model import Farm
from mdpfarm._policies import Policy, Rules
from mdpfarm._support import InputError, read_time, real, shown, whole


class Controller(NamedTuple):
    """How an autoscaler is run. `rule` is a named tuple of numbers with a kernel, `tick`."""

    rule: Any
    first_tick: float
    history: int  # the length of `Scaler.history`
    memory: tuple[float, ...] = ()  # the rule's own entries of `Scaler.memory`, at time 0
    wakes: bool = False  # whether a request starts a first replica without waiting for a tick
    activation: float = 0.0  # up to this many requests never start a first replica
    beat: float = 0.0  # every tick is at a multiple of this; 0 stands for `first_tick`
    delay: float = 15.0  # the usual age of its metrics in a cluster: one scrape by Prometheus
    linger: float = 0.0  # the least time for which a cluster keeps a replica that is removed
    reads_busy_time: bool = False  # whether `Seen.job_time` integrates the busy replicas instead


class Space(NamedTuple):
    """How a setting becomes a policy, its values, and where the search starts."""

    build: Callable[..., Policy]
    ladders: Mapping[str, Sequence[Any]]
    starts: list[dict[str, Any]]
    follows: tuple[str, ...] = ()  # families tuned earlier, whose best settings are starts too


class Manifest(NamedTuple):
    """A Kubernetes object, and remarks on what its user must fill in."""

    version: str
    kind: str
    spec: dict[str, Any]
    remarks: list[str]


@dataclass(frozen=True, kw_only=True)
class Autoscaler(Policy):
    """Sets a number of replicas from the requests in flight, which counts those that wait."""

    min_replicas: int = 0

    @abstractmethod
    def _controller(self, slots: int) -> Controller:
        """Its decision rule, for replicas with this many slots."""

    @classmethod
    @abstractmethod
    def _space(cls, static: int, slots: int, waits: list[int]) -> Space:
        """What tuning tries. `static` servers meet the target, and `waits` suit any window."""

    @abstractmethod
    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        """The settings as its project takes them."""

    def _cluster_remarks(self, **forms: str) -> list[str]:
        """One for each of these settings of the whole cluster that isn't at its default."""
        return [
            f"The cluster must set {form.format(getattr(self, key))}"
            for key, form in forms.items()
            if getattr(self, key) != getattr(type(self), key)
        ]

    def _stored(self) -> dict[str, Any]:
        usual = {field.name: field.default for field in dataclasses.fields(self)}
        return {key: value for key, value in super()._stored().items() if value != usual[key]}

    def _rules(self, farm: Farm) -> Rules:
        raise InputError(f"{self.family} acts on a clock, so it has no exact result. Use simulate.")

    def _require_times(self, least: float, most: float, *names: str) -> None:
        """As `_require`, for settings in seconds, which may have a unit."""
        for name in names:
            self._set(name, read_time(self._label(name), getattr(self, name)))
        self._require(least, most, *names)

    def _label(self, name: str) -> str:
        return f"{self.family} {name.replace('_', '-')}"

    def _require(self, least: float, most: float, *names: str) -> None:
        """Whole numbers are required where `least` is an int."""
        for name in names:
            label, value = self._label(name), getattr(self, name)
            value = (
                whole(label, value, least=0)
                if isinstance(least, int)
                else real(label, value, zero=True)
            )
            if not least <= value <= most:
                raise InputError(
                    f"{label} {shown(value)} is out of range. Use {least:,g} to {most:,.10g}."
                )
            self._set(name, value)


def floors(static: int) -> list[dict[str, Any]]:
    """Starts for a search, with a minimum at or under the `static` servers that are enough."""
    return [{"min_replicas": least} for least in (static, static - 1, static // 2)]


def require_room(scaler: Autoscaler, servers: int) -> None:
    """Refuse a minimum above the maximum."""
    if scaler.min_replicas > servers:
        raise InputError(
            f"policy {scaler} keeps {scaler.min_replicas} replicas, but the farm has {servers} "
            f"servers. Keep at most {servers}."
        )
