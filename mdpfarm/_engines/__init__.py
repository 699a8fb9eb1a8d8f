"""The engines. Each finds optima and evaluates policies, on the farms that it supports."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._engines._choice import checked_method, engine_for, metrics_of
    from mdpfarm._engines._clocked import (
        ClockedAnswer,
        choices_of_policy,
        has_long_ticks,
        overload,
        static_bounds,
        tick_step,
        timetable_sizes,
    )
    from mdpfarm._engines._declared import (
        MODEL_METHODS,
        REST,
        ActionList,
        Batch,
        BestActions,
        Grid,
        LongRun,
        Ruled,
        Solved,
        StartMatters,
        Task,
        UnstableError,
        called,
        checked_cut_offs,
        cut_off_error,
        solve_at,
        solve_settled,
        variables_of,
    )
    from mdpfarm._engines._exact import (
        DiscreteLaw,
        Distributions,
        ResponseTime,
        best_static,
        shares_of_rows,
        visited_table,
    )
    from mdpfarm._engines._export import export, export_cut_offs, exported
    from mdpfarm._engines._farm import FarmModel, farm_mdp, rule_table
    from mdpfarm._engines._interface import HARMLESS, NO_STATE, Answer, Panel
else:
    __getattr__ = front_door(__name__)
