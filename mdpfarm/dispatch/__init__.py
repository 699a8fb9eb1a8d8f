"""Dispatching jobs to parallel servers that have their own queues and setup delays.

`simulate` runs a dispatcher. `Queue` holds the formulas for one server, on which the best
dispatchers are built. The model is that of Hyytiä, Righter and Aalto, "Energy-aware Job Assignment
in Server Farms with Setup Delays under LCFS and PS".
"""

from mdpfarm.dispatch._queue import Queue
from mdpfarm.dispatch._results import Mix, Result, Server
from mdpfarm.dispatch._simulate import simulate

__all__ = ["Mix", "Queue", "Result", "Server", "simulate"]
