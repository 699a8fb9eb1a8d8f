"""Grids of options, their stored results and their reports."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._study._results import Results
    from mdpfarm._study._run import load, run
    from mdpfarm._study._store import StorageError
else:
    __getattr__ = front_door(__name__)
