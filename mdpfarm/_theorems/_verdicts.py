"""The three theorems of Maccio and Down, as tests on the acceptable actions of each state."""

import dataclasses
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mdpfarm._support import Columns, Displayed, Flags, Tabular, columns_of, row_of
from mdpfarm._theorems._choices import Choices

LISTED = 1000


@dataclass(frozen=True, kw_only=True)
class Violation(Displayed):
    """A state in which every acceptable action breaks a theorem.

    The last three fields are 0 unless the farm has phases, no cancelling or a sleep state.
    """

    servers_on: int
    jobs: int
    reason: str
    phase: int = 0
    starting: int = 0
    asleep: int = 0

    @property
    def state(self) -> dict[str, int]:
        """The state, by the names that the farm has as a model."""
        further = {"phase": self.phase, "starting": self.starting, "asleep": self.asleep}
        return {"on": self.servers_on, "jobs": self.jobs} | {k: v for k, v in further.items() if v}


@dataclass(frozen=True, kw_only=True)
class Verdict(Tabular):
    """One theorem. `applies` is whether its hypothesis is met; `holds` is what was found.

    `artefacts` are the violations that a cut-off caused; they don't count against `holds`. Both
    lists stop at 1,000 states, and the counts don't.
    """

    applies: bool
    holds: bool
    violations: tuple[Violation, ...]
    violation_count: int
    artefacts: tuple[Violation, ...]
    artefact_count: int

    def _frame(self) -> Columns:
        found = [(one, False) for one in self.violations] + [(one, True) for one in self.artefacts]
        columns = {
            field.name: [getattr(one, field.name) for one, _ in found]
            for field in dataclasses.fields(Violation)
        }
        return columns | {"artefact": [artefact for _, artefact in found]}


@dataclass(frozen=True, kw_only=True)
class Theorems(Tabular):
    """The verdicts on Theorems 1, 2 and 3."""

    threshold: Verdict
    no_off_when_busy: Verdict
    bulk_setup: Verdict

    _headline = " ".join(
        f"{name}={name}.holds" for name in ("threshold", "no_off_when_busy", "bulk_setup")
    )

    def to_dict(self) -> dict[str, object]:
        """The `theorems` object of the JSON output."""
        return dataclasses.asdict(
            self,
            dict_factory=lambda pairs: {k: list(v) if type(v) is tuple else v for k, v in pairs},
        )

    def _frame(self) -> Columns:
        return columns_of({"theorem": name} | row_of(getattr(self, name)) for name in NAMES)


NAMES = tuple(field.name for field in dataclasses.fields(Theorems))


class _Counted(Protocol):
    count: int

    def listed(self) -> tuple[Violation, ...]: ...


# For one row: the theorem, the reason, and the numbers of jobs at which it is broken.
_Findings = list[tuple[str, str, Flags]]


def judge(
    rows: Iterable[Choices],
    trusted: Iterable[Choices] | None,
    *,
    cheap_idling: bool,
    plain: bool = True,
) -> Theorems:
    """The verdicts on `rows`. If `trusted` is given, what isn't broken there too is an artefact.

    The theorems apply only to a `plain` farm.
    """
    real, artefacts = ({name: _Tally() for name in NAMES} for _ in range(2))
    confirmed = None if trusted is None else _findings(trusted)
    for row, found in _findings(rows):
        kept = found if confirmed is None else next(confirmed)[1]
        for (name, reason, broken), (_, _, still) in zip(found, kept, strict=True):
            real[name].add(row, reason, still)
            if confirmed is not None:
                artefacts[name].add(row, reason, broken & ~still)
    applying = [name for name in NAMES if plain and (cheap_idling or name != "no_off_when_busy")]
    return verdicts_from(real, artefacts, applying)


def verdicts_from(
    real: Mapping[str, _Counted], artefacts: Mapping[str, _Counted], applying: Container[str]
) -> Theorems:
    """From each theorem's tallies, and the names of those whose hypothesis is met."""
    return Theorems(
        **{
            name: Verdict(
                applies=name in applying,
                holds=not real[name].count,
                violations=real[name].listed(),
                violation_count=real[name].count,
                artefacts=artefacts[name].listed(),
                artefact_count=artefacts[name].count,
            )
            for name in NAMES
        }
    )


def _findings(rows: Iterable[Choices]) -> Iterator[tuple[Choices, _Findings]]:
    """A tie never counts: a state is flagged only if no choice among the ties fits the theorem."""
    kept_above = np.inf
    for row in rows:
        on, may_stop, may_stay, fewest, most, spare, slots, _ = row
        jobs = np.arange(len(most))
        stops, stays = ~may_stay, ~may_stop
        kept_from = float(stays.argmax()) if stays.any() else np.inf
        dropped = stays & (most < np.maximum.accumulate(np.where(stays, fewest, 0)))
        late = stops & (jobs > kept_from)
        early = stops & ~late & (jobs >= kept_above)
        both = stops & ~late & ~early & (fewest > 0)
        partial = stays & (fewest > 0) & (most < spare)
        findings: _Findings = [
            ("threshold", "turns a server off, but keeps it on with fewer jobs", late),
            ("threshold", "turns a server off where a later server stays on", early),
            ("threshold", "is past both its turn-on and its turn-off threshold", both),
            ("threshold", "runs fewer setups than it does with fewer jobs", dropped),
            (
                "no_off_when_busy",
                "turns off a server that has a job",
                stops & (jobs > (on - 1) * slots),
            ),
            ("bulk_setup", "starts some of the servers that are off, but not all", partial),
        ]
        yield row, findings
        kept_above = min(kept_above, kept_from) if on else np.inf  # Row 0 ends a slice.


class _Tally:
    """Counts violations, and keeps those with the fewest servers on."""

    def __init__(self) -> None:
        self.count = 0
        self._rows: list[tuple[int, tuple[int, int, int], str, list[int]]] = []

    def add(self, row: Choices, reason: str, broken: Flags) -> None:
        if broken.any():
            jobs = np.flatnonzero(broken)
            self.count += len(jobs)
            self._rows = [
                *self._rows[-LISTED:],
                (row.on, row.slice, reason, jobs[:LISTED].tolist()),
            ]

    def listed(self) -> tuple[Violation, ...]:
        states = sorted((on, j, part, why) for on, part, why, jobs in self._rows for j in jobs)
        return tuple(
            Violation(
                servers_on=on, jobs=j, reason=why, phase=phase, starting=starting, asleep=asleep
            )
            for on, j, (phase, starting, asleep), why in states[:LISTED]
        )
