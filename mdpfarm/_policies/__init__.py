"""What a policy does in each state. How it is evaluated is not its concern."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._policies._base import (
        FILE_VERSION,
        Policy,
        policy_document,
        require_built_in,
        rules_for,
        stand_in,
    )
    from mdpfarm._policies._clocked import Clocked
    from mdpfarm._policies._families import (
        AlwaysOn,
        BulkSetup,
        DelayedOff,
        OneAtATime,
        Optimal,
        ReserveBlock,
        Setup,
        Sleep,
        StaggeredThreshold,
        Static,
    )
    from mdpfarm._policies._list import FAMILIES
    from mdpfarm._policies._on_clock import (
        ClockPolicy,
        ClockRules,
        Schedule,
        SquareRoot,
        clock_decision,
        clock_decisions,
        clock_rules,
        last_change,
        runs_on_clock,
    )
    from mdpfarm._policies._own import Family, Rule
    from mdpfarm._policies._rules import NEVER, Rules, State, bulk_rules, chain_graph, visited_rows
    from mdpfarm._policies._table import Line, Table, configurations, fitted_lines, sees_phase
    from mdpfarm._policies._thresholds import Thresholds
else:
    __getattr__ = front_door(__name__)
