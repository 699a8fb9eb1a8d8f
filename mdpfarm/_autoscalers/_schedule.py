"""A KEDA whose cron triggers set a floor by the time of day, under a trigger on the requests.

The HPA takes the most replicas that any trigger asks for, each with the tolerance applied. More of
a metric never asks for fewer replicas, so that equals one sync on the largest of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mdpfarm._autoscalers._base import Controller, Manifest
from mdpfarm._autoscalers._hpa import HpaRule
from mdpfarm._autoscalers._keda import Triggered, sync_on
from mdpfarm._autoscalers._scalers import Scaler, Seen
from mdpfarm._autoscalers._workload import Workload
from mdpfarm._support import InputError, Ints, kernel, number_or_text, shown, whole

_MINUTES = 1440


class Spell(NamedTuple):
    """At least `replicas` from one minute of the day up to another, perhaps past midnight."""

    start: int
    end: int
    replicas: int


@dataclass(frozen=True, kw_only=True)
class KEDASchedule(Triggered):
    """An HPA on the requests in flight, with a floor that follows the time of day in UTC.

    `floors` are the replicas in equal steps of the day, from midnight; a POLICY string writes them
    as in ``floors=2-2-6-4``. Each begins `lead` seconds early, rounded up to minutes.
    """

    family: ClassVar[str] = "keda-schedule"
    floors: Sequence[int]
    lead: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_times(0, 86_400, "lead")
        given: Any = self.floors
        if isinstance(given, str) or not np.iterable(given):
            given = [number_or_text(part) for part in str(given).split("-")]
        floors = tuple(whole(f"{self.family} floor", floor, least=0) for floor in given)
        if not floors or _MINUTES % len(floors) or max(floors) > 1e9:
            raise InputError(
                f"{self.family} floors {shown(self.floors)} don't fit a day. Give numbers of "
                "replicas for steps of whole minutes, such as 24 or 48 of them."
            )
        self._set("floors", floors)
        # No cron trigger lasts all day, so what holds all day is the minimum.
        self._set("min_replicas", max(self.min_replicas, int(self._by_minute().min())))

    def __str__(self) -> str:
        return super().__str__().replace(str(self.floors), "-".join(map(str, self.floors)))

    def _by_minute(self) -> Ints:
        floors = np.repeat(np.array(self.floors, np.int64), _MINUTES // len(self.floors))
        ahead = range(math.ceil(self.lead / 60) + 1)
        return np.asarray(np.max([np.roll(floors, -minutes) for minutes in ahead], axis=0))

    def _spells(self) -> list[Spell]:
        """The longest spells at or over each floor, which stack up to the whole day's."""
        floors, spells = self._by_minute(), {}
        for level in np.unique(floors[floors > self.min_replicas]).tolist():
            inside = floors >= level
            starts = np.flatnonzero(inside & ~np.roll(inside, 1))
            for start in starts.tolist():
                end = (start + int(np.roll(inside, -start).argmin())) % _MINUTES
                spells[start, end] = level
        return [Spell(*times, level) for times, level in sorted(spells.items())]

    def _controller(self, slots: int) -> Controller:
        hpa = super()._controller(slots)
        return hpa._replace(rule=ScheduleRule(hpa.rule, self._by_minute()))

    def _other_triggers(self) -> list[dict[str, Any]]:
        return [
            {
                "type": "cron",
                "metricType": "AverageValue",  # KEDA's webhook asks for it beside a fallback.
                "metadata": {
                    "timezone": "Etc/UTC",
                    "start": f"{start % 60} {start // 60} * * *",
                    "end": f"{end % 60} {end // 60} * * *",
                    "desiredReplicas": str(replicas),
                },
            }
            for start, end, replicas in self._spells()
        ]

    def _manifest(self, servers: int, slots: int, workload: Workload) -> Manifest:
        manifest = super()._manifest(servers, slots, workload)
        manifest.remarks.append(
            "The cron times are in UTC. A log with no time zone was read as UTC, and one with no "
            "dates as starting at 00:00. If yours differs, change timezone or the times."
        )
        return manifest

    def _cron_manifest(self, servers: int, workload: Workload) -> Manifest:
        """The cron triggers, without the trigger on the requests."""
        both = self._manifest(servers, 1, workload)
        remarks = [
            "This needs KEDA, and no metric. It follows the clock, whatever the traffic does.",
            "The cron times are in UTC. If your curve is in local time, change each timezone.",
            *workload.deployment_remarks(),
        ]
        spec = both.spec | {"triggers": self._other_triggers()}
        del spec["fallback"]
        return both._replace(spec=spec, remarks=remarks)


class ScheduleRule(NamedTuple):
    """`floors` has an entry for each minute of the day."""

    hpa: HpaRule
    floors: Ints

    @kernel
    def tick(self, scaler: Scaler, seen: Seen) -> tuple[int, float]:
        floor = self.floors[int(seen.clock / 60) % _MINUTES] * self.hpa.target
        return sync_on(self.hpa, scaler, seen, max(seen.jobs, floor)), seen.now + self.hpa.period
