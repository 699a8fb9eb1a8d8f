"""Dispatching under Lookahead against SimPy's plain M/M/10, and its memory. One core."""

from _timing import Scoreboard, agree, fresh_process, timed, warm
from simulate import SERVERS, THEIRS, farm, with_simpy

import mdpfarm as mf

OURS = 2_000_000
SYSTEM = {"setup_delays": "0,2", "discipline": "lcfs", "dispatcher": "lookahead"}


def peak(jobs: int) -> float:
    call = f"mf.dispatch.simulate(load=0.8, jobs={jobs}, percentiles=[99], **{SYSTEM})"
    return fresh_process(f"import mdpfarm as mf\n{call}")[1]


def main() -> None:
    board = Scoreboard("Dispatching a million jobs")
    peer, mean = timed(lambda: with_simpy(THEIRS))
    agree(mean, mf.evaluate(farm(SERVERS), "always-on").mean_response_time, 0.1)
    for load in 0.8, 0.95:
        # Our time includes the warm-up, whose jobs aren't counted.
        time, _ = warm(lambda load=load: mf.dispatch.simulate(load=load, jobs=OURS, **SYSTEM))
        name = f"Two LCFS servers under Lookahead at load {load}, against SimPy's M/M/10"
        board.faster(name, time * 1e6 / OURS, peer * 1e6 / THEIRS, 20)

    short, long = peak(500_000), peak(30_000_000)
    text = f"{long:.3f} GB for 30 million jobs, and {short:.3f} GB for half a million"
    board.check("Memory doesn't grow", text, long < 1.05 * short)
    board.finish()


if __name__ == "__main__":
    main()
