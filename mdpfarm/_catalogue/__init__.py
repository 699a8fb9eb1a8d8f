"""Every policy by its name: POLICY strings and policy files."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._catalogue._reading import (
        PolicyLike,
        as_policy,
        fitting_policy,
        load,
        name_of,
        names_of,
        parse,
        unused_under,
    )
else:
    __getattr__ = front_door(__name__)
