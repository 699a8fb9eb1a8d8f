"""The autoscalers, one module each."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._autoscalers._base import Autoscaler, Manifest, Space, require_room
    from mdpfarm._autoscalers._cpu import HPAOnCPU
    from mdpfarm._autoscalers._decide import decide
    from mdpfarm._autoscalers._forecast import KEDAForecast
    from mdpfarm._autoscalers._hpa import HPA
    from mdpfarm._autoscalers._keda import KEDA
    from mdpfarm._autoscalers._knative import KPA
    from mdpfarm._autoscalers._learned import KEDALearned
    from mdpfarm._autoscalers._list import AUTOSCALERS, FITTED_AUTOSCALERS
    from mdpfarm._autoscalers._scalers import (
        ARRIVALS,
        DUE,
        JOB_TIME,
        ONE_QUEUE,
        REPLICAS,
        Scaler,
        Start,
        drained,
        require_ticks,
        scaler_for,
    )
    from mdpfarm._autoscalers._schedule import KEDASchedule
    from mdpfarm._autoscalers._timetable import Timetable
    from mdpfarm._autoscalers._workload import Workload, checked_metric
else:
    __getattr__ = front_door(__name__)
