"""What a search can aim for: a cost, or the least power under a response-time limit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from mdpfarm._engines import Distributions
from mdpfarm._model import Farm, Metrics
from mdpfarm._policies import Policy, rules_for
from mdpfarm._support import (
    Displayed,
    InputError,
    build,
    named,
    parse_spec,
    percent,
    real,
    shown,
    time_value,
)


@dataclass(frozen=True, kw_only=True)
class ProductCost(Displayed):
    """The cost E[R]^response * E[power]^power. The default is the energy-response product.

    It is quasi-concave, so no mixture of policies beats the best corner of the frontier.
    """

    response: float = 1.0
    power: float = 1.0

    def __post_init__(self) -> None:
        for name in "response", "power":
            exponent = real(f"{name} exponent", getattr(self, name))
            if exponent > 20:
                raise InputError(f"{name} exponent {shown(exponent)} is too large. Use at most 20.")
            object.__setattr__(self, name, exponent)

    def __call__(self, metrics: Metrics) -> float:
        return float(metrics.mean_response_time**self.response * metrics.mean_power**self.power)


CostLike = str | Callable[[Metrics], float]


class MeansOnlyError(Exception):
    """A cost read the variance or a percentile of a point that has only means."""


class _Percentiles(Mapping[float, float]):
    """Every percentile can be looked up. Those that have been are the keys."""

    def __init__(self, work_out: Callable[[float], float], known: Mapping[float, float]) -> None:
        self._work_out, self._known = work_out, dict(known)

    def __getitem__(self, share: float) -> float:
        if (share := percent(share)) not in self._known:
            self._known[share] = self._work_out(share)
        return self._known[share]

    def __iter__(self) -> Iterator[float]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)

    def __bool__(self) -> bool:
        return True


class _OnDemand(Metrics):
    """Metrics whose variance and percentiles, which are dear, are worked out when first read."""

    _laws: Callable[[], Distributions]

    @classmethod
    def of(cls, metrics: Metrics, laws: Callable[[], Distributions]) -> Metrics:
        lazy = object.__new__(cls)
        percentiles = _Percentiles(
            lambda share: laws().response_time.percentile(share), metrics.percentiles or {}
        )
        vars(lazy).update(vars(metrics), percentiles=percentiles, _laws=laws)
        return lazy

    @property
    def var_response_time(self) -> float | None:
        held = vars(self)
        if held["var_response_time"] is None:
            held["var_response_time"] = self._laws().response_time.variance
        return float(held["var_response_time"])

    @var_response_time.setter
    def var_response_time(self, value: float | None) -> None:
        vars(self)["var_response_time"] = value

    def to_dict(self) -> dict[str, object]:
        return _as_read(self).to_dict()


def _as_read(lazy: Metrics) -> Metrics:
    """Plain metrics, with the variance and percentiles that have been read."""
    values = {field.name: vars(lazy)[field.name] for field in dataclasses.fields(Metrics)}
    values["percentiles"] = dict(values["percentiles"]) or None
    return Metrics(**values)


@dataclass(frozen=True)
class Goal:
    """Minimise `cost`, keeping the mean response time, or its `percentile`, within `limit`."""

    cost: Callable[[Metrics], float]
    limit: float | None = None
    percentile: float | None = None

    def value(self, metrics: Metrics) -> float:
        """The cost of these metrics. Raises `MeansOnlyError` if it reads one that they lack."""

        def laws() -> Distributions:
            raise MeansOnlyError

        return self._checked(_OnDemand.of(metrics, laws))

    def measure(self, farm: Farm, policy: Policy, metrics: Metrics) -> tuple[float, Metrics]:
        """The policy's cost, and its metrics with any variance and percentiles that it read."""
        try:
            return self.value(metrics), metrics
        except MeansOnlyError:
            if farm.tick:
                raise InputError(
                    "the cost reads the variance or a percentile, which have no exact value on a "
                    "farm with a tick. Use only the means, or leave the tick out."
                ) from None
        laws = functools.cache(lambda: Distributions(farm, rules_for(policy, farm)))
        lazy = _OnDemand.of(metrics, laws)
        return self._checked(lazy), _as_read(lazy)

    def _checked(self, metrics: Metrics) -> float:
        value = self.cost(metrics)
        if not isinstance(value, int | float) or math.isnan(value):
            raise InputError(
                f"the cost function returned {shown(value)}. Return a number; against the "
                "frontier, use only the metrics' response time, jobs and power."
            )
        return float(value)


def mean_power(metrics: Metrics) -> float:
    """The cost under a response-time limit."""
    return metrics.mean_power


def goal_for(
    cost: CostLike | None, max_response_time: float | str | None, percentile: float | None
) -> Goal | None:
    """The checked goal, or None if the arguments name none."""
    if max_response_time is None:
        if percentile is not None:
            raise InputError(
                f"percentile {shown(percentile)} has no limit. Give a max response time."
            )
        return None if cost is None else Goal(_function(cost))
    if cost is not None:
        raise InputError("a cost and a max response time are both given. Keep one.")
    limit = time_value("max response time", max_response_time)
    return Goal(mean_power, limit, None if percentile is None else percent(percentile))


def _function(cost: CostLike) -> Callable[[Metrics], float]:
    if callable(cost):
        return cost
    if not isinstance(cost, str):
        raise InputError(
            f'cost {shown(cost)} is not a cost. Use "erp" or a function of the metrics.'
        )
    name, values = parse_spec("cost", cost)
    return build(name, named("cost", name, {"erp": ProductCost, "product": ProductCost}), values)
