"""The speed of `evaluate`, on M/M/100/setup with arrival rate 50 and on far larger farms."""

import numpy as np
from _timing import Scoreboard, agree, fresh_process, timed, warm
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import mdpfarm as mf


def sparse_solve(farm: mf.Farm, cut: int, ordering: str) -> float:
    """Mean jobs by SuperLU, over only the states that occur, with one state pinned."""
    on, jobs = np.nonzero(np.triu(np.ones((farm.servers + 1, cut + 1), bool)))
    index = np.zeros((farm.servers + 2, cut + 2), int)
    index[on, jobs] = here = np.arange(len(on))
    moves = [
        (index[on, jobs + 1], farm.arrival_rate * (jobs < cut)),
        (index[np.minimum(on, jobs - 1), jobs - 1], farm.service_rate * on),
        (index[on + 1, jobs], farm.setup_rate * (np.minimum(jobs, farm.servers) - on)),
    ]
    pin = index[int(farm.offered_load), int(farm.offered_load)]
    moves.append((here, -sum(rate for _, rate in moves) - (here == pin)))
    targets, rates = (np.concatenate(parts) for parts in zip(*moves, strict=True))
    system = sparse.csc_array((-rates, (targets, np.tile(here, 4))))
    system.eliminate_zeros()
    law = splu(system, permc_spec=ordering, diag_pivot_thresh=0.0).solve(1.0 * (here == pin))
    return float(law @ jobs / law.sum())


def matrix_geometric(farm: mf.Farm) -> float:
    """Mean jobs by logarithmic reduction, then level by level with blocks no larger than needed."""
    size, lam = farm.servers + 1, farm.arrival_rate
    on, eye = np.arange(size), np.eye(size)

    def local(level: int) -> np.ndarray:
        climb = farm.setup_rate * (level - on[: level + 1])
        return np.diag(climb[:-1], 1) - np.diag(climb + lam + farm.service_rate * on[: level + 1])

    down, inverse = np.diag(farm.service_rate * on), linalg.inv(-local(farm.servers))
    high, low = lam * inverse, inverse @ down
    passage, path = low, high
    while path.sum(1).max() > 1e-13:
        step = linalg.inv(eye - high @ low - low @ high, check_finite=False)
        high, low = step @ (high @ high), step @ (low @ low)
        passage, path = passage + path @ low, path @ high
    rate = lam * linalg.inv(-local(farm.servers) - lam * passage)
    total = linalg.inv(eye - rate)
    mass = total.sum(1)
    jobs, back = farm.servers * mass + rate @ (total @ mass), lam * passage
    for level in range(farm.servers, 0, -1):
        ratio = lam * linalg.inv(-local(level) - back, check_finite=False)[:level]
        mass, jobs = 1 + ratio @ mass, level - 1 + ratio @ jobs
        served = ratio * (farm.service_rate * on[: level + 1])
        back = served[:, :level]
        back[:, -1] += served[:, level]
        # Every row must come back down; saying so stops rounding from growing level by level.
        back *= (lam / back.sum(1))[:, None]
    return float(jobs[0] / mass[0])


def main() -> None:
    """Run the races."""
    board = Scoreboard("evaluate, warm")
    farm, policy = mf.Farm(servers=100, arrival_rate=50, setup_rate=0.01), mf.policies.Setup()
    ours, metrics = warm(lambda: mf.evaluate(farm, policy))
    orderings = "COLAMD", "MMD_AT_PLUS_A"
    lu, jobs = min(timed(lambda name=name: sparse_solve(farm, 3000, name)) for name in orderings)
    agree(metrics.mean_jobs, jobs, 1e-8)
    board.faster("M/M/100/setup, against sparse LU", ours, lu, 2000)
    geometric, jobs = warm(lambda: matrix_geometric(farm))
    agree(metrics.mean_jobs, jobs, 1e-8)
    board.faster("M/M/100/setup, against matrix-geometric", ours, geometric, 50)

    quicker = mf.Farm(servers=100, arrival_rate=50, setup_rate=0.1)
    percentile = warm(lambda: mf.evaluate(quicker, policy, percentiles=[99]))[0]
    board.faster("its 99th percentile at setup rate 0.1, against sparse LU", percentile, lu, 1)

    for name in "setup", "one-at-a-time":
        code = (
            f"mf.evaluate(mf.Farm(servers={{0}}, arrival_rate={{0}}/2, setup_rate=0.01), {name!r})"
        )
        small, large = (
            warm(lambda c=code, n=size: eval(c.format(n)))[0] for size in (1000, 10_000)
        )
        board.at_most(f"{name}, C=10,000, against C=1,000", large, small, 200)
        peak = fresh_process(f"import mdpfarm as mf; {code.format(10_000)}")[1]
        board.memory(f"{name}, C=10,000", peak, 1)
    board.finish()


if __name__ == "__main__":
    main()
