"""Replaying a trace, and tuning candidates on it."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._planning._as_logged import differs
    from mdpfarm._planning._manifests import checked_name, cron_manifest, manifest, tuned_manifests
    from mdpfarm._planning._plan import plan
    from mdpfarm._planning._replay import Replay, Scenario, Timeline, replay
    from mdpfarm._planning._results import Candidate, Measure, Part, Plan
    from mdpfarm._planning._target import Target, as_target
    from mdpfarm._planning._verdict import against_log
    from mdpfarm._planning._wording import (
        candidate_rows,
        comparison_notes,
        comparison_rows,
        decision,
        distinct_candidates,
        main_risks,
        problem,
        settings,
        table_notes,
        table_terms,
    )
else:
    __getattr__ = front_door(__name__)
