"""Reading request logs, and fitting their traffic."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._traces._fit import Fit, Scale, counts_in, farm_keys, fit, rates_by_cycle
    from mdpfarm._traces._read import as_trace, read
    from mdpfarm._traces._synthetic import synthetic
    from mdpfarm._traces._trace import Trace, csv_of, require_trace, tally_of
    from mdpfarm._traces._waiting import Recovered, recovered
else:
    __getattr__ = front_door(__name__)
