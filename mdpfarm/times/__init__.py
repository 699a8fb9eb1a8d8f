"""Distributions of service, setup and other times, and the DIST strings that name them."""

from mdpfarm.times._base import Distribution
from mdpfarm.times._bounded import BoundedExponential, BoundedPareto, Uniform
from mdpfarm.times._empirical import Empirical
from mdpfarm.times._families import (
    Deterministic,
    Erlang,
    Exponential,
    Hyperexponential,
    Lognormal,
    Weibull,
)
from mdpfarm.times._reading import parse

__all__ = [
    "BoundedExponential",
    "BoundedPareto",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Hyperexponential",
    "Lognormal",
    "Uniform",
    "Weibull",
    "parse",
]
