"""The simulator against SimPy and Ciw, and its growth with servers and with jobs. One core."""

import random
import statistics
import warnings

import ciw
import simpy
from _timing import Scoreboard, agree, fresh_process, timed, warm

import mdpfarm as mf

SERVERS, LOAD = 10, 0.8
OURS, THEIRS = 2_000_000, 100_000


def farm(servers: int) -> mf.Farm:
    return mf.Farm(servers=servers, arrival_rate=LOAD * servers, setup_rate=0.1)


def with_simpy(jobs: int) -> float:
    """The mean response time. A standing process for each server beats one for each job."""
    world, draw = simpy.Environment(), random.Random(1).expovariate
    queue, total, done = simpy.Store(world), 0.0, 0

    def source():
        for _ in range(jobs):
            yield world.timeout(draw(LOAD * SERVERS))
            queue.put(world.now)

    def server():
        nonlocal total, done
        while True:
            arrived = yield queue.get()
            yield world.timeout(draw(1.0))
            total, done = total + world.now - arrived, done + 1

    for process in source(), *(server() for _ in range(SERVERS)):
        world.process(process)
    world.run()
    return total / done


def with_ciw(jobs: int) -> float:
    """The mean response time. Running to a time is Ciw's cheapest way to stop."""
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD * SERVERS)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[SERVERS],
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_time(jobs / (LOAD * SERVERS))
    return statistics.fmean(one.exit_date - one.arrival_date for one in run.get_all_records())


def per_million(servers: int, policy: str, setup: str | None = None) -> tuple[float, float]:
    """Our seconds for a million jobs, and the mean response time."""
    time, run = warm(
        lambda: mf.simulate(farm(servers), policy, setup=setup, jobs=OURS, warm_up=0), budget=1
    )
    return time * 1e6 / OURS, run.metrics.mean_response_time


def peak(jobs: int) -> float:
    return fresh_process(
        "import mdpfarm as mf\n"
        "farm = mf.Farm(servers=10, arrival_rate=8, setup_rate=0.1)\n"
        f"mf.simulate(farm, 'setup', jobs={jobs}, percentiles=[99])"
    )[1]


def main() -> None:
    warnings.simplefilter("ignore", mf.simulation.SimulationWarning)
    board = Scoreboard("Simulating a million jobs")
    exact = mf.evaluate(farm(SERVERS), "always-on").mean_response_time
    ours, mean = per_million(SERVERS, "always-on")
    agree(mean, exact, 0.02)
    for name, peer, target in ("SimPy", with_simpy, 100), ("Ciw", with_ciw, 200):
        time, mean = timed(lambda peer=peer: peer(THEIRS))
        agree(mean, exact, 0.1)
        board.faster(f"M/M/10 at load 0.8, against {name}", ours, time * 1e6 / THEIRS, target)

    for policy, setup in (
        ("always-on", None),
        ("setup", None),
        ("delayed-off:delay=5", None),
        ("bulk:static={},k=3", None),
        ("bulk:static={},k=3", "deterministic"),
        ("bulk:static={},k=3", "lognormal:cv=1"),
    ):
        small, large = (
            per_million(servers, policy.format(round(LOAD * servers)), setup)[0]
            for servers in (SERVERS, 1000)
        )
        name = f"1,000 servers against 10, {policy.partition(':')[0]}"
        board.at_most(f"{name}, {setup} setups" if setup else name, large, small, 3)

    short, long = peak(500_000), peak(50_000_000)
    text = f"{long:.3f} GB for 50 million jobs, and {short:.3f} GB for half a million"
    board.check("Memory doesn't grow", text, long < 1.05 * short)
    board.finish()


if __name__ == "__main__":
    main()
