"""`simulate`: from options to a result."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mdpfarm._dispatch import _kernel
from mdpfarm._dispatch._costs import DISCIPLINES
from mdpfarm._dispatch._dispatchers import DISPATCHERS, IMPROVERS, plan_for
from mdpfarm._dispatch._results import Mix, Result, Server
from mdpfarm._dispatch._run import Run
from mdpfarm._dispatch._splits import STATIC
from mdpfarm._dispatch._system import PerServer, checked_system
from mdpfarm._model import Metrics
from mdpfarm._simulation import Intervals, SimulationWarning, checked_seed, doubts
from mdpfarm._support import (
    LARGEST_COUNT,
    ConvergenceError,
    InputError,
    named,
    percents,
    real,
    shown,
    warn_unused,
    whole,
)
from mdpfarm._times import DistributionLike


def simulate(
    *,
    arrival_rate: float | str | None = None,
    load: float | None = None,
    setup_delays: PerServer,
    discipline: str,
    dispatcher: str,
    service: DistributionLike = "exponential",
    servers: int | None = None,
    speeds: PerServer = 1.0,
    running_costs: PerServer = 1.0,
    power_weight: float = 0.0,
    switch_off: str | Iterable[str] = "instant",
    setup_shape: DistributionLike = "deterministic",
    base: str = "sita-e",
    jobs: int = 1_000_000,
    seed: int = 0,
    precision: float | None = None,
    variance: bool = False,
    percentiles: Iterable[float] | str = (),
) -> Result:
    """Estimate what a dispatcher achieves, with 95% confidence intervals.

    Here each server has a queue of its own, and the dispatcher sends each job to one as it arrives.
    The cost is the mean number of jobs + `power_weight` * mean power.

    - `arrival_rate`: the jobs per time unit, which arrive as a Poisson stream.
    - `load`: the share of the servers' capacity that is in use. Give this or `arrival_rate`.
    - `setup_delays`: the time that each server takes to start.
    - `discipline`: the order of service. It is "fcfs" (first come, first served), "lcfs" (the
      newest job interrupts) or "ps" (the jobs share the server).
    - `dispatcher`: "random", "round-robin", "jsq" (join the shortest queue), "jsq-star",
      "jsq-prime", "lwl" (least work left) or "sita-e" (by job size). Or one that aims at the cost:
      "random-opt", "sita-opt", "myopic", "fpi" or "lookahead".
    - `service`: the distribution of job sizes, as in `mdpfarm.simulate`. Its mean defaults to 1.
    - `servers`: their number, by default the length of the lists.
    - `speeds`: the work that each server does per time unit.
    - `running_costs`: the power that each server draws when it isn't off.
    - `power_weight`: the weight of power in the cost.
    - `switch_off`: when each idle server turns off, "instant" or "never". "best" tries the mixes.
    - `setup_shape`: the distribution of setup times, which is stretched to each server's delay.
    - `base`: the dispatcher that "fpi" and "lookahead" improve on. It must ignore the queues.
    - `jobs`: how many arrivals to measure, after a tenth as many that aren't.
    - `seed`, `precision`, `variance`, `percentiles`: as in `mdpfarm.simulate`.

    `setup_delays`, `speeds`, `running_costs` and `switch_off` each take a list, text such as "0,2",
    or one value for all the servers. A doubtful run issues a `SimulationWarning`.

    >>> from mdpfarm import dispatch
    >>> run = dispatch.simulate(
    ...     load=0.5, setup_delays=[0, 0], discipline="fcfs", dispatcher="random", jobs=200_000
    ... )
    >>> round(run.metrics.mean_response_time, 1), round(run.exact_response_time, 1)
    (2.0, 2.0)
    """
    dispatcher = named("dispatcher", dispatcher, {name: name for name in DISPATCHERS})
    base = named("base dispatcher", base, {name: name for name in STATIC})
    jobs, seed, shares = whole("jobs", jobs, least=1), checked_seed(seed), percents(percentiles)
    if precision is not None and real("precision", precision) >= 1:
        raise InputError(f"precision {shown(precision)} is out of range. Use 0.01 for 1%.")
    mixes = checked_system(
        arrival_rate=arrival_rate,
        load=load,
        service=service,
        discipline=discipline,
        servers=servers,
        setup_delays=setup_delays,
        setup_shape=setup_shape,
        speeds=speeds,
        running_costs=running_costs,
        power_weight=power_weight,
        switch_off=switch_off,
    ).mixes()
    starts = any(one.setup_delays[~one.never_off].any() for one in mixes)
    warn_unused(
        (
            "base",
            base != "sita-e" and dispatcher not in IMPROVERS,
            "only fpi and lookahead have a base",
        ),
        ("setup_delays", mixes[0].setup_delays.any() and not starts, "no server switches off"),
        ("setup_shape", setup_shape != "deterministic" and not starts, "no server has a setup"),
    )

    results = []
    for number, system in enumerate(mixes, start=1):
        label = f" mix {number} of {len(mixes)}" if len(mixes) > 1 else ""
        plan = plan_for(system, dispatcher, base)
        run = Run(system, plan, seed=seed, percentiles=bool(shares), label=label)
        run.measure(jobs)
        while precision and not _precise(run, precision):
            run.double()
        results.append(_result(run, dispatcher, base, seed, shares, variance=variance))
    results.sort(key=lambda result: result.cost)
    for message in results[0].warnings:
        warnings.warn(message, SimulationWarning, stacklevel=2)
    return replace(results[0], mixes=tuple(result.mixes[0] for result in results))


def _precise(run: Run, precision: float) -> bool:
    """Whether the run can stop. Raises if it would need more jobs than can be run."""
    found = run.estimates()
    watched = found["mean_response_time"], found["cost"]
    reach = max(one.half_width() / one.value if one.value else 0.0 for one in watched)
    # The interval of a doubtful run may be too narrow, so it proves nothing.
    doubtful = doubts(watched[0], jobs=run.jobs, others=watched[1:])
    if reach <= precision and not doubtful:
        return True
    needed = run.jobs * max(2.0, 0.0 if doubtful else (reach / precision) ** 2)
    if needed > LARGEST_COUNT:
        raise ConvergenceError(
            f"precision {shown(precision)} would take over {LARGEST_COUNT:,} jobs: {run.jobs:,} "
            f"gave {reach:.2g}. Ask for less precision, or lower the load."
        )
    return False


def _result(
    run: Run, dispatcher: str, base: str, seed: int, shares: list[float], *, variance: bool
) -> Result:
    system, found, servers = run.system, run.estimates(), _servers(run)
    left_out = {"cost"} if variance else {"cost", "var_response_time"}
    values: dict[str, Any] = {name: found[name].value for name in found if name not in left_out}
    ranges: dict[str, Any] = {name: found[name].interval() for name in values}
    if run.histogram:
        pairs = {share: run.histogram.percentile(share) for share in shares}
        values["percentiles"] = {share: time for share, (time, _) in pairs.items()}
        ranges["percentiles"] = {share: ends for share, (_, ends) in pairs.items()}
    cost, response = found["cost"], found["mean_response_time"]
    exact_response_time, exact_cost = run.plan.exact or (None, None)
    mix = tuple(server.switch_off for server in servers)
    return Result(
        dispatcher=dispatcher,
        base=base if dispatcher in IMPROVERS else None,
        discipline=list(DISCIPLINES)[system.discipline],
        arrival_rate=system.arrival_rate,
        load=system.load,
        service=str(system.service),
        setup_shape=str(system.setup_shape),
        power_weight=system.power_weight,
        jobs=run.jobs,
        seed=seed,
        cost=cost.value,
        cost_interval=cost.interval(),
        exact_cost=exact_cost,
        exact_response_time=exact_response_time,
        metrics=Metrics(**values),
        intervals=Intervals(**ranges),
        servers=servers,
        mixes=(Mix(switch_off=mix, cost=cost.value, cost_interval=cost.interval()),),
        warnings=tuple(doubts(response, jobs=run.jobs, percentiles=shares, others=[cost])),
        _estimates=found,
    )


def _servers(run: Run) -> tuple[Server, ...]:
    system, rates = run.system, run.by_server()
    arrivals = float(rates[:, _kernel.ADMITTED].sum())
    return tuple(
        Server(
            setup_delay=float(system.setup_delays[i]),
            speed=float(system.speeds[i]),
            running_cost=float(system.running_costs[i]),
            switch_off="never" if system.never_off[i] else "instant",
            share=own[_kernel.ADMITTED] / arrivals,
            mean_jobs=own[_kernel.JOB_TIME],
            mean_busy=own[_kernel.BUSY_TIME],
            mean_setup=own[_kernel.SETUP_TIME],
        )
        for i, own in enumerate(rates.tolist())
    )
