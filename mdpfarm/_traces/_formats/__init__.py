"""The formats of logs, by subject."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._traces._formats._list import rows_of
    from mdpfarm._traces._formats._parquet import Parquet
else:
    __getattr__ = front_door(__name__)
