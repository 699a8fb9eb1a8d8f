"""What an engine is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mdpfarm._model import Farm, Metrics, Prices
from mdpfarm._policies import Clocked, Policy, Table, Thresholds
from mdpfarm._support import Floats, Ints
from mdpfarm._theorems import Choices, ClockChoices

# A cut-off that moves the cost by less than this share hasn't bent it.
HARMLESS = 1e-6
TURN_OFF, HOLD, SET_UP, PUT_TO_SLEEP, WAKE, NO_STATE = range(6)


class Settings(NamedTuple):
    """How to solve. `limit` is the most iterations."""

    method: str
    max_jobs: int | None
    tolerance: float
    limit: int


class CutOff(NamedTuple):
    """Where the queue ends, the share of time that it is full, and what that does to the cost."""

    max_jobs: int
    edge_mass: float
    effect: float | None

    @classmethod
    def of(cls, law: Floats, gain: float, roomier_gain: float | None) -> "CutOff":
        """From a stationary law whose last index is the jobs."""
        effect = None if roomier_gain is None else gain / roomier_gain - 1
        return cls(law.shape[-1] - 1, float(law[..., -1].sum()), effect)


class Panel(NamedTuple):
    """One slice of a threshold map. Arrays are by [servers on, jobs]."""

    title: str
    regions: Ints  # TURN_OFF to NO_STATE
    law: Floats
    setting: tuple[int, ...]  # its phase, and its servers starting and asleep


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer(ABC):
    """An engine's optimum. `gain` and its `bounds` are costs in mean service times."""

    policy: Thresholds | Table | Clocked
    metrics: Metrics
    gain: float
    bounds: tuple[float, float]
    iterations: int
    servers_on: Floats  # the share of time with each number on
    cut_off: CutOff | None = None
    warnings: tuple[str, ...] = ()
    certified: bool = True  # whether `bounds` met the tolerance
    any_clock_bound: float | None = None

    @abstractmethod
    def choices(self) -> Iterator[Choices]:
        """The best actions in every state, for the theorem checks."""

    def doubtful_choices(self) -> Iterator[Choices]:
        """`choices`, less any states that are already shown to break no theorem."""
        return self.choices()

    def clock_choices(self) -> Iterator[ClockChoices] | None:
        """On a clock, what stands in place of `choices`."""
        return None

    def reference_choices(self) -> Iterator[Choices] | None:
        """Those of a longer queue, which show what the cut-off bent."""
        return None

    def panels(self, also: Collection[tuple[int, ...]] = ()) -> list[Panel]:
        """The likeliest slices of the state and `also` these, unless thresholds say it all."""
        return []

    def likeliest(self, count: int) -> list[tuple[tuple[int, ...], float]]:
        """For a table, the likeliest (phase, on, starting, asleep), with their shares of time."""
        return []


@dataclass(frozen=True, kw_only=True)
class Engine:
    """A way to find optima and to evaluate policies. Features are those of `_model.features`."""

    methods: Mapping[str, int]  # each with its most iterations; the first is the default
    solves: Collection[str]  # the features of the farms whose optimum it finds
    optimum: Callable[[Farm, Prices, Settings], Answer]
    # The features of the farms on which it evaluates a policy, or None if it can't.
    evaluates: Callable[[Policy], Collection[str] | None] = lambda _: None
    # The third argument allows a quicker result that is only good enough to rank policies.
    evaluate: Callable[[Farm, Policy, bool], Metrics] | None = None
    takes_max_jobs: bool = True
    needs: Collection[str] = ()  # the features without which it evaluates nothing
