"""Exact analysis of continuous-time Markov chains with a finite part and a repeating part.

The repeating part has finitely many rows and the columns 0, 1, 2, ..., with the same rates in
every column. `solve` finds the stationary law with no cut-off, and `ChainSolution.reward` turns it
into the moments and transform of any reward that is linear in the column.

The class of chains, and the closed form for the left-passage probabilities, are from section 10 of
Gandhi, Doroudi, Harchol-Balter and Scheller-Wolf, "Exact analysis of the M/M/k/setup class of
Markov chains via recursive renewal reward" (RRR).
"""

from mdpfarm.rrr._chain import Chain, Jump, Row
from mdpfarm.rrr._hyperexponential import QueueMetrics, hyperexponential_queue
from mdpfarm.rrr._solve import ChainSolution, Reward, solve

__all__ = [
    "Chain",
    "ChainSolution",
    "Jump",
    "QueueMetrics",
    "Reward",
    "Row",
    "hyperexponential_queue",
    "solve",
]
