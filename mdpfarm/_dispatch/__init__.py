"""Parallel queues: value functions, dispatchers and their simulator."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._dispatch._costs import DISCIPLINES
    from mdpfarm._dispatch._dispatchers import DISPATCHERS, STATIC
    from mdpfarm._dispatch._queue import Queue
    from mdpfarm._dispatch._simulate import Mix, Result, Server, simulate
else:
    __getattr__ = front_door(__name__)
