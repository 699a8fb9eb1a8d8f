"""Every policy and model by its name: POLICY strings, policy files and the ready-made models."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._catalogue._models import (
        MODELS,
        Batches,
        Breakdowns,
        FiniteRoom,
        Hysteresis,
        Impatient,
        Plain,
        Speeds,
        TwoKinds,
        TwoPhases,
    )
    from mdpfarm._catalogue._naming import (
        assignments,
        family_from,
        function_from,
        model_class,
        model_from,
        parameter_names,
        parameter_value,
        plain_value,
    )
    from mdpfarm._catalogue._reading import (
        PolicyLike,
        as_policy,
        fitting_policy,
        labelled,
        load,
        name_of,
        names_of,
        parse,
        unused_under,
    )
else:
    __getattr__ = front_door(__name__)
