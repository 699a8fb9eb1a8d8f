"""Every autoscaler."""

from mdpfarm._autoscalers import _cpu, _forecast, _hpa, _keda, _knative, _learned, _schedule
from mdpfarm._autoscalers._base import Autoscaler

# Those that have defaults, in the order in which `plan` tunes them.
AUTOSCALERS: tuple[type[Autoscaler], ...] = (_hpa.HPA, _keda.KEDA, _knative.KPA)
# Those whose settings come from a trace, or from the user's own file.
FITTED_AUTOSCALERS: tuple[type[Autoscaler], ...] = (
    _forecast.KEDAForecast,
    _schedule.KEDASchedule,
    _learned.KEDALearned,
    _cpu.HPAOnCPU,
)
