"""Studies: one command run over a grid of options, with results that are stored as they come."""

from mdpfarm.study._results import Results
from mdpfarm.study._run import load, run
from mdpfarm.study._store import StorageError

__all__ = ["Results", "StorageError", "load", "run"]
