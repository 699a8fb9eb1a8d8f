"""The servers that a response-time target needs, from a rate or a load curve."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._sizing._result import Sizing, files_of
    from mdpfarm._sizing._size import size
    from mdpfarm._sizing._wording import timetable_rows
else:
    __getattr__ = front_door(__name__)
