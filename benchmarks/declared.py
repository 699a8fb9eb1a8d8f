"""The speed and memory of declared models. Our times include building and choosing the cut-off.

Y is the time of SimPy's 2 million M/M/10 jobs.
"""

import itertools
import tempfile
from pathlib import Path

import mdpsolver
import numpy as np
import stormpy
from _timing import Scoreboard, agree, fresh_process, timed, warm
from quantecon.markov import DiscreteDP
from scipy import sparse
from simulate import with_simpy

import mdpfarm as mf
from mdpfarm.models import Family, Impatient

ACCURACY = 1e-6
# Each with its cost, if that is known by another route, and its targets in Y and in GB.
MODELS = {
    "Impatient(100, 50, 0.1, 0.02, 10, 5)": (1.1247759572, 0.1, 0.5),
    "Impatient(1000, 500, 0.1, 0.002, 10, 5, all_or_none=True)": (None, 1, 2),
    "TwoKinds(20, 20, 30, 0.2, 0.04)": (2.4279175, 0.5, 1),
}


def spare(model, s, *, floor, margin):
    """Aim at `margin` more servers than jobs, and at least `floor`."""
    wanted = np.clip(s.jobs + margin, floor, model.servers)
    return {"stop": s.on > wanted, "setups": np.maximum(wanted - s.on, 0)}


def storm(path: Path) -> list[tuple[float, float]]:
    """The time and the cost of each run. No peer's time includes building or loading the model."""
    model = stormpy.build_model_from_drn(str(path))
    (question,) = stormpy.parse_properties("Rmin=? [LRA]")
    time, result = timed(lambda: stormpy.model_checking(model, question, only_initial_states=True))
    return [(time, result.get_value(model.initial_states[0]))]


def quantecon(listed: mf.mdp.FiniteMDP) -> list[tuple[float, float]]:
    """It has no average cost, so it gets a discount close enough to 1."""
    discount, rows = 1 - 1e-10, sparse.csr_matrix(listed.transitions)
    peer = DiscreteDP(-listed.costs, rows, discount, listed.states, listed.actions)
    time, found = warm(lambda: peer.solve("pi"))
    return [(time, -(1 - discount) * found.v.max())]


def mdp_solver(listed: mf.mdp.FiniteMDP) -> list[tuple[float, float]]:
    """Its modified policy iteration for the average reward, with several settings."""
    rows, ends = listed.transitions, np.searchsorted(listed.states, np.arange(listed.size + 1))

    def by_state(by_pair: list) -> list:
        return [by_pair[first:last] for first, last in itertools.pairwise(ends)]

    given = {
        "rewards": by_state((-listed.costs).tolist()),
        "tranMatProbs": by_state([row.tolist() for row in np.split(rows.data, rows.indptr[1:-1])]),
        "tranMatColumns": by_state(
            [row.tolist() for row in np.split(rows.indices, rows.indptr[1:-1])]
        ),
    }
    runs = []
    for sweeps, parallel in itertools.product((30, 100, 300, 1000), (False, True)):
        peer = mdpsolver.model()
        peer.mdp(**given)
        peer.solve(
            criterion="average",
            tolerance=ACCURACY,
            parIterLim=sweeps,
            parallel=parallel,
            makeFinalCheck=False,
        )
        pairs = ends[:-1] + np.array(peer.getPolicy())
        law = mf.mdp.stationary_distribution(
            listed, dict(enumerate(listed.actions[pairs].tolist()))
        )
        runs.append((peer.getRuntime() / 1000, float(law @ listed.costs[pairs])))
    return runs


def race(board: Scoreboard) -> None:
    """The peers are handed the lowest cut-off that is accurate, and setups of none or all."""
    given = 30, 15, 0.1, 2 / 30, 10, 5
    ours, found = warm(lambda: mf.solve(Impatient(*given), tolerance=ACCURACY))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.drn"
        mf.export(Impatient(*given, all_or_none=True), path, cut_offs={"jobs": 60})
        listed = mf.mdp.read(path)
        peers = {"Storm": storm(path), "QuantEcon": quantecon(listed)}
    for peer, runs in (peers | {"mdpsolver": mdp_solver(listed)}).items():
        time, cost = min(runs)
        agree(found.cost, cost, 2 * ACCURACY)
        board.faster(f"30 impatient servers, against {peer}", ours, time, 50)


def main() -> None:
    """Run the races."""
    board = Scoreboard("declared models, warm")
    yardstick, _ = timed(lambda: with_simpy(2_000_000))
    for code, (cost, most_time, most_memory) in MODELS.items():
        time, found = warm(lambda code=code: mf.solve(eval(code, vars(mf.models))))
        agree(found.cost, cost or found.cost, 1e-7)
        board.at_most(f"{code}, against Y", time, yardstick, most_time)
        peak = fresh_process(f"import mdpfarm as mf; mf.solve(mf.models.{code})")[1]
        board.memory(code, peak, most_memory)
    family = Family(spare, floor=range(101), margin=range(-30, 5))
    time, _ = timed(lambda: mf.tune(Impatient(100, 50, 0.1, 0.02, 10, 5), family))
    board.at_most("tuning two parameters on 100 impatient servers, against Y", time, yardstick, 1)
    farms = {"servers": (1, 12), "arrival_rate": (0.1, 10.0), "setup_rate": (0.01, 10.0)}
    time, result = timed(
        lambda: mf.falsify(
            mf.Farm, lambda best: best.theorems.no_off_when_busy, **farms, beta=(0.01, 100.0)
        )
    )
    agree(result.counterexample.servers, 2, 0)
    board.at_most("finding two servers that break Theorem 2, against Y", time, yardstick, 1)
    race(board)
    board.finish()


if __name__ == "__main__":
    main()
