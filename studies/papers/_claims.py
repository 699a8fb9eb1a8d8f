"""Claims, and the one rule that turns their cases into a verdict."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Interval = tuple[float, float]


@dataclass(frozen=True)
class Claim:
    """Each of `cases` is True if it holds, False if it fails, and None if too close to call."""

    source: str
    text: str
    criterion: str
    cases: Sequence[bool | None]
    number: str

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many cases hold, fail and are open."""
        tally = Counter(case if case is None else bool(case) for case in self.cases)
        return tally[True], tally[False], tally[None]

    @property
    def verdict(self) -> str:
        hold, fail, _ = self.counts
        if not fail:
            return "confirmed" if hold else "undecided"
        return "refuted" if fail > hold else "partly confirmed"


def positive(interval: Interval) -> bool | None:
    """Whether the interval lies above zero, or None if it contains zero."""
    low, high = interval
    return True if low > 0 else False if high < 0 else None


def within(interval: Interval, tolerance: float) -> bool | None:
    """Whether the interval lies inside ± tolerance, or None if it crosses either end."""
    low, high = interval
    if -tolerance <= low and high <= tolerance:
        return True
    return False if low > tolerance or high < -tolerance else None


def span(values: Iterable[float], form: str = ".1%") -> str:
    """The least and the greatest value, as text."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(ordered[end], form) for end in (0, -1)))


def table(claims: Iterable[Claim]) -> str:
    """The claims in Markdown."""
    lines = [
        "| Where | Claim | Verdict | Hold / fail / open | Number | A case holds if |",
        "|---|---|---|---|---|---|",
    ]
    for claim in claims:
        counts = " / ".join(map(str, claim.counts))
        cells = claim.source, claim.text, f"**{claim.verdict}**", counts, claim.number
        lines.append(f"| {' | '.join(cells)} | {claim.criterion} |")
    return "\n".join(lines)
