"""The engine for any declared model. Nothing here is about farms."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._engines._declared._bellman import REST, Table
    from mdpfarm._engines._declared._chain import Chain, LongRun, forced_chain
    from mdpfarm._engines._declared._grid import Batch, Grid, called, variables_of
    from mdpfarm._engines._declared._iteration import StartMatters
    from mdpfarm._engines._declared._listing import (
        Listing,
        columns,
        listing,
        require_pairs,
        uniformized,
    )
    from mdpfarm._engines._declared._ruled import Ruled
    from mdpfarm._engines._declared._solve import (
        MODEL_METHODS,
        Solved,
        Task,
        UnstableError,
        checked_cut_offs,
        solve_at,
        solve_settled,
    )
    from mdpfarm._engines._declared._ties import ActionList, BestActions, cut_off_error
else:
    __getattr__ = front_door(__name__)
