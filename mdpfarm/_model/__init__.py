"""What a problem is: the farm, its costs and its metrics."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._model._clock import cycle_ticks, cycle_time, rates_in_tick, setup_ticks
    from mdpfarm._model._costs import (
        Metrics,
        Prices,
        Scaled,
        beta_meaning,
        metrics_from,
        prices_for,
        require_farm,
        scaled,
    )
    from mdpfarm._model._curve_file import curve_keys
    from mdpfarm._model._declaration import (
        UNBOUNDED,
        Actions,
        Event,
        Model,
        Move,
        States,
        parameters_of,
        refuse_for_farm,
        refuse_for_model,
    )
    from mdpfarm._model._erlang import REACH, erlang_b
    from mdpfarm._model._farm import (
        BURSTS,
        CLOCK,
        CLOCK_KEYS,
        CONSTANT,
        CURVE,
        FILE_VERSION,
        MAX_STARTING,
        NO_CANCEL,
        ON_A_CLOCK,
        SLEEP,
        SLOTS,
        WIDEST_RATIO,
        Farm,
        described,
        features,
        jobs_in_service,
        most_starting,
        require_only,
        unused_keys,
    )
    from mdpfarm._model._farm_file import (
        FARM_KEYS,
        SCALAR_KEYS,
        checked_key,
        farm_from,
        farm_keys,
        load_farm,
        overridden,
    )
    from mdpfarm._model._markov_modulated import MarkovModulated
    from mdpfarm._model._tick_choice import fitting_setup_time, require_clock_for_curve
else:
    __getattr__ = front_door(__name__)
