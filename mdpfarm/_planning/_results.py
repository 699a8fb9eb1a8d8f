"""What `plan` returns."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from mdpfarm._model import Farm
from mdpfarm._planning._hindsight import Hindsight
from mdpfarm._planning._replay import Timeline
from mdpfarm._planning._target import Target
from mdpfarm._policies import Policy
from mdpfarm._support import Columns, Displayed, Floats, Tabular, columns_of, row_of, unknown
from mdpfarm._traces import Trace

_UNMEASURED = math.nan, math.nan


@dataclass(frozen=True, kw_only=True)
class Part(Displayed):
    """A stretch of the trace, in seconds from its start. `busy_servers` is its mean load."""

    start: float
    end: float
    requests: int
    busy_servers: float

    @property
    def seconds(self) -> float:
        """Its length."""
        return self.end - self.start


@dataclass(frozen=True, kw_only=True)
class Measure(Tabular):
    """A candidate over one part. `value` is the statistic that the target limits.

    In tuning, `meets_target` includes the margin. `cost` needs a price. `cancelled` counts the
    starts that were given up. Each interval is the range over replays of the same traffic with
    other clock phases and draws, so it says nothing of other traffic. It has no width in tuning,
    nor for a candidate that needs a controller of the user's own.
    """

    server_seconds: float
    mean_servers: float
    starts: int
    mean_response_time: float
    percentiles: Mapping[float, float] = field(hash=False)
    value: float
    meets_target: bool
    cost: float | None
    cancelled: int = 0
    value_interval: tuple[float, float] = _UNMEASURED
    server_seconds_interval: tuple[float, float] = _UNMEASURED

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        return vars(self) | {"percentiles": {f"{p:.12g}": at for p, at in self.percentiles.items()}}


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate(Tabular):
    """A policy, as tuned in `trials` replays, with its results in `tuning` and `held_out`.

    `values` is the target's statistic in 60 equal stretches of the whole trace.
    `deployable` says that plan writes a YAML `file` that runs it on a stock cluster. `robust` says
    that it passed all of tuning's replays, among them those with a heavier load.
    `under_random` is the held-out part under random routing, for those with a file.
    `under_slower` is that part with service 25% slower, for those and for `current`.
    """

    name: str
    policy: Policy
    farm: Farm = field(repr=False)
    trials: int
    tuning: Measure
    held_out: Measure
    timeline: Timeline = field(repr=False)
    values: Floats = field(repr=False)
    deployable: bool = False
    file: str | None = None
    robust: bool = False
    under_random: Measure | None = field(default=None, repr=False)
    under_slower: Measure | None = field(default=None, repr=False)

    _headline = "name policy held_out.mean_servers held_out.value held_out.meets_target"

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output, whose top-level measures are the held-out ones."""
        return {
            "name": self.name,
            "policy": str(self.policy),
            "deployable": self.deployable,
            "file": self.file,
            "robust": self.robust,
            **self.held_out.to_dict(),
            "under_random": self.under_random and self.under_random.to_dict(),
            "under_slower": self.under_slower and self.under_slower.to_dict(),
            "tuning": self.tuning.to_dict() | {"trials": self.trials},
        }

    def _frame(self) -> Columns:
        parts = {
            "tuning": self.tuning,
            "held_out": self.held_out,
            "under_random": self.under_random,
            "under_slower": self.under_slower,
        }
        return columns_of({"part": name} | row_of(one) for name, one in parts.items() if one)

    def _leading(self) -> tuple[str, ...]:
        return "part", "mean_servers", "starts", "value", "meets_target", "cost"


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan(Tabular):
    """The candidates, best in tuning first. `plan[name]` gives one of them.

    `recommended` is always one that a stock cluster runs, so `deployable` is the same candidate.
    `rise` is the share of extra requests under which tuning also asked for the target.
    `best_default` is the cheapest default autoscaler that met the target on the held-out part.
    `saving` is the share of its server-seconds there that the recommended one does without, if
    that met the target too. If it didn't, `fallback` is the best deployable candidate that met
    the target on both parts. `hindsight` is a schedule that knew the held-out part beforehand.
    `current` is the autoscaler in use, if its file was given, and `workload` names what it scales.
    `as_logged` has the target's statistic as "observed" in the log and as "replayed" on the
    replicas that wrote it, if those are known.
    """

    trace: Trace
    farm: Farm
    target: Target
    margin: float
    rise: float = 0.0
    price: float | None
    seed: int
    tuning: Part
    held_out: Part
    candidates: tuple[Candidate, ...] = field(repr=False)
    recommended: Candidate = field(repr=False)
    deployable: Candidate = field(repr=False)
    best_default: Candidate | None = field(repr=False)
    saving: float | None
    saving_interval: tuple[float, float] | None = None
    fallback: Candidate | None = field(default=None, repr=False)
    current: Candidate | None = field(default=None, repr=False)
    workload: str | None = None
    hindsight: Hindsight | None = None
    routing: str = "queue"
    proxies: int = 1
    slowdown: float = 0.0
    metric_delay: float = 0.0
    in_flight_metric: str | None = None
    arrivals_metric: str | None = None
    as_logged: Mapping[str, float] | None = None
    verdict: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    _headline = (
        "target recommended=recommended.name recommended.held_out.mean_servers saving verdict"
    )

    def __getitem__(self, name: str) -> Candidate:
        for one in self.candidates:
            if one.name == name:
                return one
        raise unknown("candidate", name, (one.name for one in self.candidates))

    def to_dict(self) -> dict[str, Any]:
        """The JSON output of `mdpfarm plan`."""
        return {
            "recommended": self.recommended.name,
            "deployable": self.deployable.name,
            "best_default": self.best_default and self.best_default.name,
            "saving": self.saving,
            "saving_interval": self.saving_interval,
            "fallback": self.fallback and self.fallback.name,
            "current": self.current and self.current.name,
            "hindsight": self.hindsight and self.hindsight.to_dict(),
            "routing": self.routing,
            "proxies": self.proxies,
            "slowdown": self.slowdown,
            "metric_delay": self.metric_delay,
            "as_logged": self.as_logged and dict(self.as_logged),
            "verdict": list(self.verdict),
            "candidates": [one.to_dict() for one in self.candidates],
            "target": asdict(self.target),
            "margin": self.margin,
            "rise": self.rise,
            "price": self.price,
            "seed": self.seed,
            "tuning": asdict(self.tuning),
            "held_out": asdict(self.held_out),
            "farm": self.farm.to_dict(),
            "synthetic": self.trace.synthetic,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def _frame(self) -> Columns:
        """A row for each candidate, with its measures on the held-out part."""
        return columns_of(
            row_of(one) | {"recommended": one is self.recommended} | row_of(one.held_out)
            for one in self.candidates
        )

    def _leading(self) -> tuple[str, ...]:
        return "name", "recommended", "mean_servers", "starts", "value", "meets_target", "cost"

    def _legend(self) -> str:
        return (
            "These are measured on the held-out part of the trace, which tuning didn't see. "
            f"The value is the {self.target._statistic} {self.target._quantity}, in seconds."
        )
