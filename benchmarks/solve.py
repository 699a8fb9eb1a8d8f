"""The speed of `solve` and `compare`: arrival rate C/2, setup rate 0.1, beta 2/C."""

import tempfile

from _peers import sparse_policy_iteration, storm
from _timing import Scoreboard, agree, fresh_process, seconds, timed, warm

import mdpfarm as mf


def farm(servers: int) -> mf.Farm:
    """The benchmark farm. Its default beta is 2/C."""
    return mf.Farm(servers=servers, arrival_rate=servers / 2, setup_rate=0.1)


def main() -> None:
    """Run the races."""
    board = Scoreboard("solve and compare, warm")
    exact = {size: warm(lambda size=size: mf.solve(farm(size))) for size in (30, 100, 1000)}
    storm_time, storm_cost = storm(farm(30), 2 / 30, 400)
    agree(exact[30][1].cost, storm_cost, 1e-5)
    board.faster("exact, C=30, against Storm", exact[30][0], storm_time, 1000)

    peers = [
        timed(lambda ordering=ordering: sparse_policy_iteration(farm(100), 0.02, 1000, ordering))
        for ordering in ("COLAMD", "MMD_AT_PLUS_A")
    ]
    agree(exact[100][1].cost, min(peers)[1], 1e-8)
    board.faster("exact, C=100, against sparse LU", exact[100][0], min(peers)[0], 500)

    time, best = warm(
        lambda: mf.solve(farm(30), method="value-iteration", max_jobs=400, tolerance=1e-6)
    )
    agree(best.cost, storm_cost, 1e-5)
    board.faster("value-iteration, C=30, against Storm", time, storm_time, 10)
    board.at_most("exact, C=1,000, against C=100", exact[1000][0], exact[100][0], 200)
    code = "import mdpfarm as mf; mf.solve(mf.Farm(servers={}, arrival_rate={}, setup_rate=0.1))"
    board.memory("exact, C=1,000", fresh_process(code.format(1000, 500))[1], 1)
    compared = warm(lambda: mf.compare(farm(100)).to_dict())[0]
    board.at_most("compare, C=100, against exact", compared, exact[100][0], 100)

    with tempfile.TemporaryDirectory() as cache:
        first, later = (fresh_process(code.format(4, 2), NUMBA_CACHE_DIR=cache)[0] for _ in "12")
    print(f"  A new process takes {seconds(first)} when it compiles, and {seconds(later)} later.")
    board.finish()


if __name__ == "__main__":
    main()
