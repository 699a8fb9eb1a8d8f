"""Distributions of times."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._times._base import Distribution, first_true
    from mdpfarm._times._empirical import Empirical, read_samples
    from mdpfarm._times._families import (
        BoundedExponential,
        BoundedPareto,
        Deterministic,
        Erlang,
        Exponential,
        Hyperexponential,
        Lognormal,
        Uniform,
        Weibull,
    )
    from mdpfarm._times._reading import DistributionLike, as_distribution, parse
else:
    __getattr__ = front_door(__name__)
