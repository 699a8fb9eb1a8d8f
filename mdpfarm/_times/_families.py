"""The distributions that are given by a mean and at most one shape parameter."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from mdpfarm._support import Floats, InputError, shown, time_value, whole
from mdpfarm._times._base import Distribution, first_true, gamma_cdf

_LEAST_CV, _MOST_CV = 1e-4, 1e4


@dataclass(frozen=True, kw_only=True)
class Exponential(Distribution):
    """The memoryless time, which the exact methods assume."""

    family: ClassVar[str] = "exponential"
    mean: float

    def __post_init__(self) -> None:
        self._require_positive("mean")

    def _partial(self, k: int, time: float) -> float:
        return _exponential_partial(self.mean, k, time)

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.exponential(self.mean, n)


@dataclass(frozen=True, kw_only=True)
class Deterministic(Distribution):
    """Always `mean`."""

    family: ClassVar[str] = "deterministic"
    mean: float

    def __post_init__(self) -> None:
        self._require_positive("mean")

    def _partial(self, k: int, time: float) -> float:
        return self.mean**k if time >= self.mean else 0.0

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return np.full(n, self.mean)


@dataclass(frozen=True, kw_only=True)
class Erlang(Distribution):
    """The sum of `k` equal exponential phases."""

    family: ClassVar[str] = "erlang"
    mean: float
    k: int

    def __post_init__(self) -> None:
        self._require_positive("mean")
        self._set("k", whole("erlang k", self.k, least=1))

    def _partial(self, k: int, time: float) -> float:
        moment = math.prod(self.mean * (1 + j / self.k) for j in range(k))
        return moment * gamma_cdf(self.k + k, time / self.mean * self.k)

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.gamma(self.k, self.mean / self.k, n)


@dataclass(frozen=True, kw_only=True)
class Hyperexponential(Distribution):
    """A mix of two exponentials that each give half the mean. `cv` is deviation / mean."""

    family: ClassVar[str] = "hyperexponential"
    mean: float
    cv: float

    def __post_init__(self) -> None:
        self._require_positive("mean", "cv")
        _require_cv(self.family, self.cv, least=1.0)

    @property
    def _long_share(self) -> float:
        square = self.cv**2
        return 1 / ((square + 1) * (1 + math.sqrt((square - 1) / (square + 1))))

    def _partial(self, k: int, time: float) -> float:
        shares = self._long_share, 1 - self._long_share
        return sum(p * _exponential_partial(self.mean / (2 * p), k, time) for p in shares)

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        # One uniform picks the branch and the value, so the stream doesn't depend on how many
        # values are drawn at a time.
        uniform, long = 1 - rng.random(n), self._long_share
        is_long = uniform <= long
        share = np.where(is_long, long, 1 - long)
        within = (uniform - np.where(is_long, 0.0, long)) / share
        times: Floats = np.abs(np.log(within)) * (self.mean / 2) / share
        return times


@dataclass(frozen=True, kw_only=True)
class Weibull(Distribution):
    """A power of an exponential. `cv` is deviation / mean; at 1 it is the exponential."""

    family: ClassVar[str] = "weibull"
    mean: float
    cv: float

    def __post_init__(self) -> None:
        self._require_positive("mean", "cv")
        _require_cv(self.family, self.cv)

    @cached_property
    def _power(self) -> float:
        """1 / shape."""
        goal = math.log1p(self.cv**2)
        return first_true(
            lambda power: math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) >= goal, 1e-5, 50
        )

    @property
    def _scale(self) -> float:
        return self.mean / math.gamma(1 + self._power)

    def _partial(self, k: int, time: float) -> float:
        shape = 1 + k * self._power
        try:
            hazard = math.pow(time / self._scale, 1 / self._power)
        except OverflowError:
            hazard = math.inf
        return self._scale**k * math.gamma(shape) * gamma_cdf(shape, hazard)

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self._scale * rng.standard_exponential(n) ** self._power


@dataclass(frozen=True, kw_only=True)
class Lognormal(Distribution):
    """The exponential of a normal. `mean` and `cv` are those of the time, not of its logarithm."""

    family: ClassVar[str] = "lognormal"
    mean: float
    cv: float

    def __post_init__(self) -> None:
        self._require_positive("mean", "cv")
        _require_cv(self.family, self.cv)

    @property
    def _normal(self) -> tuple[float, float]:
        variance = math.log1p(self.cv**2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    def _partial(self, k: int, time: float) -> float:
        centre, spread = self._normal
        score = (math.log(time) - centre) / spread - k * spread if time else -math.inf
        return math.exp(k * centre + (k * spread) ** 2 / 2) * math.erfc(-score / math.sqrt(2)) / 2

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.lognormal(*self._normal, n)


def _exponential_partial(mean: float, k: int, time: float) -> float:
    return math.gamma(k + 1) * mean**k * gamma_cdf(k + 1, time / mean)


def _require_cv(family: str, cv: float, least: float = _LEAST_CV) -> None:
    if not least <= cv <= _MOST_CV:
        other = ", or erlang or deterministic for a steadier time" if cv < least else ""
        raise InputError(
            f"{family} cv {shown(cv)} is out of range. Use {least:g} to {_MOST_CV:g}{other}."
        )


# The distributions that are given by their bounds.


@dataclass(frozen=True, kw_only=True)
class Uniform(Distribution):
    """Equally likely anywhere from `low` to `high`."""

    family: ClassVar[str] = "uniform"
    low: float = 0.0
    high: float
    mean: float = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._set("low", time_value("uniform low", self.low, zero=True))
        self._require_positive("high")
        _require_order(self.family, self.low, self.high)
        self._set("mean", self.low / 2 + self.high / 2)

    def _partial(self, k: int, time: float) -> float:
        top = min(max(time, self.low), self.high)
        # A difference of powers would cancel when the bounds are close.
        average = sum(top**j * self.low ** (k - j) for j in range(k + 1)) / (k + 1)
        return average * (top - self.low) / (self.high - self.low)

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.uniform(self.low, self.high, n)

    def _scaled(self, mean: float) -> Self:
        return replace(self, low=self.low * mean / self.mean, high=self.high * mean / self.mean)


@dataclass(frozen=True, kw_only=True)
class BoundedExponential(Distribution):
    """An exponential time of this `rate`, given that it lies from `low` to `high`."""

    family: ClassVar[str] = "bounded-exponential"
    rate: float
    low: float = 0.0
    high: float
    mean: float = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._set("low", time_value("bounded-exponential low", self.low, zero=True))
        self._require_positive("rate", "high")
        _require_order(self.family, self.low, self.high)
        self._set("mean", self.moment(1))
        self._require_positive("mean")

    def _partial(self, k: int, time: float) -> float:
        reach = self.rate * (min(max(time, self.low), self.high) - self.low)
        terms = (
            math.perm(k, j) * self.low ** (k - j) * self.rate**-j * gamma_cdf(j + 1, reach)
            for j in range(k + 1)
        )
        return sum(terms) / gamma_cdf(1, self.rate * (self.high - self.low))

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        inside = -math.expm1(-self.rate * (self.high - self.low))
        return self.low - np.log1p(-inside * rng.random(n)) / self.rate

    def _scaled(self, mean: float) -> Self:
        factor = mean / self.mean
        return replace(
            self, rate=self.rate / factor, low=self.low * factor, high=self.high * factor
        )


@dataclass(frozen=True, kw_only=True)
class BoundedPareto(Distribution):
    """Density proportional to x^(-shape - 1) from `low` to `high`, which may be infinite."""

    family: ClassVar[str] = "bounded-pareto"
    shape: float
    low: float
    high: float
    mean: float = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._require_positive("shape", "low")
        if self.high != math.inf:
            self._require_positive("high")
        elif self.shape <= 1:
            raise InputError(
                f"bounded-pareto with shape {shown(self.shape)} and high inf has an infinite mean. "
                "Use a shape above 1, or a finite high."
            )
        _require_order(self.family, self.low, self.high)
        self._set("mean", self.moment(1))
        self._require_positive("mean")

    @property
    def _inside(self) -> float:
        return -math.expm1(-self.shape * math.log(self.high / self.low))

    def _partial(self, k: int, time: float) -> float:
        reach, power = math.log(min(max(time, self.low), self.high) / self.low), k - self.shape
        integral = math.expm1(power * reach) / power if power else reach
        return self.shape * self.low**k * integral / self._inside

    def _draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self.low * np.exp(np.log1p(-self._inside * rng.random(n)) / -self.shape)

    def _scaled(self, mean: float) -> Self:
        return replace(self, low=self.low * mean / self.mean, high=self.high * mean / self.mean)


def _require_order(family: str, low: float, high: float) -> None:
    if not low < high:
        raise InputError(
            f"{family} low {shown(low)} is not below high {shown(high)}. Raise high, or use "
            "deterministic for a constant time."
        )
