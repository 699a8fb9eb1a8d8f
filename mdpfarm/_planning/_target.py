"""A limit on response times, or on waits."""

import re
from dataclasses import dataclass

import numpy as np

from mdpfarm._support import (
    Displayed,
    Floats,
    InputError,
    number_or_text,
    percent,
    shown,
    time_value,
)

_SPELLING = re.compile(r"\s*(wait\s*:\s*)?(?:mean|p([\d.]+))\s*(?:<=|[=<])\s*(\S.*)", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Target(Displayed):
    """That `percentile` of the response times, or with None their mean, is at most `seconds`.

    With `waiting`, the limit is on the time before service starts.
    """

    percentile: float | None
    seconds: float
    waiting: bool = False

    def __post_init__(self) -> None:
        if self.percentile is not None:
            object.__setattr__(self, "percentile", percent(self.percentile))
        object.__setattr__(self, "seconds", time_value("target", self.seconds))

    @property
    def name(self) -> str:
        """As in "p95", "mean" or "wait:p80"."""
        return "wait:" * self.waiting + self._statistic

    @property
    def _statistic(self) -> str:
        return "mean" if self.percentile is None else f"p{self.percentile:.12g}"

    @property
    def _quantity(self) -> str:
        return "wait" if self.waiting else "response time"

    def of(self, response_times: Floats) -> float:
        """The statistic that it limits."""
        if self.percentile is None:
            return float(response_times.mean())
        return float(np.percentile(response_times, self.percentile))

    def __str__(self) -> str:
        return f"{self.name}={self.seconds:.12g}"


def as_target(value: object) -> Target:
    """A target, given as itself or as text."""
    if isinstance(value, Target):
        return value
    if not (match := _SPELLING.fullmatch(str(value))):
        raise InputError(
            f"target {shown(value)} can't be read. Write it as in p95=2.5 or mean=1, or for the "
            "time before service as in wait:p80=20s."
        )
    waiting, share, limit = match.groups()
    seconds = time_value("target", limit)
    percentile = percent(number_or_text(share)) if share else None
    return Target(percentile=percentile, seconds=seconds, waiting=bool(waiting))
