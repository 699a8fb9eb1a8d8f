"""The optimum on a clock, against SimPy's 2 million M/M/10 jobs, and against Storm.

With --simulate, the real days' costs are also checked by simulation, which takes some minutes.
"""

import sys

from _clocked_storm import race
from _timing import Scoreboard, agree, fresh_process, timed
from simulate import with_simpy

import mdpfarm as mf
from mdpfarm._engines._clocked._step import forget_steps

DAY = [6, 4, 3, 3, 4, 8, 14, 22, 28, 30, 30, 29, 28, 29, 30, 29, 27, 24, 21, 18, 15, 12, 10, 8]


def steady(servers: int, tick: float) -> dict[str, object]:
    return {"servers": servers, "arrival_rate": servers / 2, "setup_rate": 1, "tick": tick}


def day(scale: int) -> dict[str, object]:
    curve = {"load_curve": [scale * rate for rate in DAY], "load_step": 360}
    return {"servers": 40 * scale, "setup_rate": 1 / 30, "tick": 30, **curve}


JOBS = {  # the farm, beta, and the most time as a share of SimPy's
    "100 servers, tick 1": (steady(100, 1), 0.2, 0.05),
    "100 servers, tick 0.25": (steady(100, 0.25), 0.2, 0.5),
    "1,000 servers, tick 1": (steady(1000, 1), 0.02, 2),
    "a day on 40 servers": (day(1), 0.1, 0.25),
    "a day on 200 servers": (day(5), 0.02, 3),
}


HOURS = [8, 5, 4, 4, 5, 11, 19, 29, 37, 40, 40, 39, 37, 39, 40, 39, 36, 32, 28, 24, 20, 16, 13, 11]
REAL_DAYS = {  # by servers: jobs a second, service rate, setup time, beta, and the most time and GB
    18: (24, 2, 120, 0.01, 1, 1),  # Its peak passes its capacity.
    30: (24, 2, 120, 0.01, 0.2, 1),
    150: (600, 10, 60, 0.001, 0.5, 1),
    600: (600, 2, 120, 0.001, 1, 1),
    6000: (6000, 2, 120, 0.001, 5, 2),
}


def real_day(servers: int, rate: float, mu: float, setup: float, step: float = 3600) -> dict:
    curve = {"load_curve": [rate / 24 * hour for hour in HOURS], "load_step": step}
    return {"servers": servers, "service_rate": mu, "setup_rate": 1 / setup, "tick": setup, **curve}


def real_days(board: Scoreboard, yardstick: float) -> None:
    """A day of a web service, whose tick is hundreds of service times."""
    for servers, (*traffic, beta, target, gigabytes) in REAL_DAYS.items():
        keys, name = real_day(servers, *traffic), f"a real day on {servers:,} servers"
        farm, code = mf.Farm(**keys), f"import mdpfarm as mf; farm = mf.Farm(**{keys}); "
        best = mf.solve(farm, beta=beta)
        gap = best.cost / best.cost_bounds[0] - 1
        met = gap < 0.005 and (best.certified or servers != 30)
        board.check(name, f"cost {best.cost:.6f}, within {gap:.3%} of the bound", met)
        agree(mf.evaluate(farm, best.policy).mean_jobs, best.metrics.mean_jobs, 1e-8)
        ours, peak = fresh_process(f"{code}mf.solve(farm, beta={beta})")
        board.at_most(name, ours, yardstick, target)
        board.memory(name, peak, gigabytes)
        compared = fresh_process(f"{code}mf.compare(farm, beta={beta})")[0]
        board.at_most(f"{name}, compare against solve", compared, ours, 3)
        if "--simulate" in sys.argv:
            board.check(name, *simulated(servers, *traffic, beta))


def simulated(servers: int, rate: float, mu: float, setup: float, beta: float) -> tuple[str, bool]:
    """Whether simulation gives the cost. A day of over 20 million jobs has its hours shortened."""
    step = min(3600, max(2e7 / (24 * rate) // setup, 1) * setup)
    farm = mf.Farm(**real_day(servers, rate, mu, setup, step))
    best = mf.solve(farm, beta=beta)
    run = mf.simulate(farm, best.policy, beta=beta, jobs=4 * 24 * step * rate, seed=1)
    text = f"with hours of {step:g} s it costs {best.cost:.6f}, and simulates at {run.cost:.6f}"
    return text, abs(run.cost / best.cost - 1) < (2e-2 if servers == 18 else 2e-3)


def main() -> None:
    board = Scoreboard("The optimum on a clock, against SimPy's 2 million M/M/10 jobs")
    yardstick, _ = timed(lambda: with_simpy(2_000_000))
    mf.solve(mf.Farm(**steady(4, 0.5)))  # compiles and loads
    for name, (keys, beta, target) in JOBS.items():
        farm = mf.Farm(**keys, cancel=False)

        def afresh(farm: mf.Farm = farm, beta: float = beta) -> tuple[float, float]:
            forget_steps()
            return mf.solve(farm, beta=beta).cost_bounds

        ours, (low, high) = timed(afresh, budget=5)
        board.at_most(f"{name} (optimum {low:.6f} to {high:.6f})", ours, yardstick, target)
        code = f"import mdpfarm as mf; mf.solve(mf.Farm(**{keys}, cancel=False), beta={beta})"
        board.memory(name, fresh_process(code)[1], 4)
    real_days(board, yardstick)
    if "--no-storm" not in sys.argv:
        race(board)
    board.finish()


if __name__ == "__main__":
    main()
