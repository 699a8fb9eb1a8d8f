"""The formats of logs, by subject."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._traces._formats._frames import InMemory, Parquet, in_memory
    from mdpfarm._traces._formats._list import rows_of
else:
    __getattr__ = front_door(__name__)
