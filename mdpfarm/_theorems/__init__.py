"""The three theorems of Maccio and Down, as tests on each state's best actions."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._theorems._choices import (
        Choices,
        best_choices,
        choices_of_rules,
        choices_of_table,
        thresholds_of,
        tie_for,
        unbent,
    )
    from mdpfarm._theorems._on_clock import ClockChoices, judge_on_clock
    from mdpfarm._theorems._verdicts import LISTED, Theorems, Verdict, Violation, judge
else:
    __getattr__ = front_door(__name__)
