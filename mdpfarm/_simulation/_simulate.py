"""`simulate` and `simulate_all`: policies under any laws of arrival, service and setup."""

import dataclasses
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, overload

from mdpfarm import _optimum
from mdpfarm._autoscalers import Autoscaler, require_ticks
from mdpfarm._catalogue import (
    PolicyLike,
    as_policy,
    fitting_policy,
    labelled,
    names_of,
    unused_under,
)
from mdpfarm._model import (
    BURSTS,
    CLOCK,
    CURVE,
    MAX_STARTING,
    SLEEP,
    SLOTS,
    Farm,
    Model,
    Prices,
    prices_for,
    refuse_for_model,
    require_only,
)
from mdpfarm._policies import AlwaysOn, Optimal, Policy, Rules, Static, Table
from mdpfarm._simulation._arrivals import ArrivalsLike
from mdpfarm._simulation._cluster import checked_cluster, delay_of, require_throughput
from mdpfarm._simulation._length import (
    checked_length,
    checked_seed,
    estimates,
    rare_setups,
    reported,
    run_doubts,
    run_together,
)
from mdpfarm._simulation._model_simulation import ModelSimulation, simulate_model
from mdpfarm._simulation._results import Simulation, SimulationWarning
from mdpfarm._simulation._run import Run
from mdpfarm._simulation._simulator import starting_rules
from mdpfarm._simulation._timing import (
    needs_clock,
    off_the_clock,
    require_few_changes,
    require_few_ticks,
    timed_farm,
)
from mdpfarm._simulation._workload import TimeLike, few_cycles, replaced, time_law, workload_for
from mdpfarm._support import InputError, percents, shown, warn_unused, whole
from mdpfarm._times import Distribution


@overload
def simulate(farm: Farm, policy: PolicyLike, **options: Any) -> Simulation: ...
@overload
def simulate(farm: Model, policy: Any, **options: Any) -> ModelSimulation: ...
def simulate(  # type: ignore[misc]
    farm: Farm | Model,
    policy: PolicyLike,
    *,
    jobs: int | None = None,
    seed: int = 0,
    arrivals: ArrivalsLike = None,
    service: TimeLike = None,
    setup: TimeLike = None,
    idle_wait: TimeLike = None,
    beta: float | None = None,
    switch_cost: float = 0.0,
    variance: bool = False,
    percentiles: Iterable[float] = (),
    warm_up: int | None = None,
    precision: float | None = None,
    workers: int = 1,
    routing: str | None = None,
    metric_delay: float | str | None = None,
    proxies: int = 1,
    slowdown: float = 0.0,
) -> Simulation | ModelSimulation:
    """Estimate what a policy achieves by running it on random jobs, with 95% confidence intervals.

    Unlike `evaluate`, this takes times of any distribution. Give each as a DIST string such as
    "weibull:cv=2", or an object from `mdpfarm.times`. One with no mean takes the farm's, or for
    `idle_wait` the policy's. One with another mean keeps it, with a warning.

    - `farm`: the servers and their traffic, or a `models.Model`, which gives a `ModelSimulation`.
    - `policy`: as in `evaluate`, or an autoscaler such as "hpa". "optimal" is the optimum for
      exponential times with the same means.
    - `jobs`: how many arrivals to measure. The default is a million, or all the times that are
      given.
    - `seed`: the same seed gives the same jobs.
    - `arrivals`: the distribution of the gaps between jobs, a `MarkovModulated`, or an array or
      file of times. The default is a Poisson stream.
    - `service`, `setup`, `idle_wait`: the distributions of service times, of setup times, and of
      the wait before an idle server turns off. They are exponential by default.
    - `beta`, `switch_cost`: the weights in the cost, as in `solve`.
    - `variance`, `percentiles`: add those of the response time, as in `evaluate`.
    - `warm_up`: how many arrivals come before measuring starts. The default is a tenth of `jobs`.
    - `precision`: a share such as 0.01. The run doubles until the intervals of the mean response
      time and the cost reach no further than that share of their values.
    - `workers`: the number of threads. It doesn't change the result.
    - `routing`: how a request picks its server, such as "queue", "least-requests" or "random".
    - `metric_delay`: the age, in seconds, of the measurements that an autoscaler sees.
    - `proxies`: how many proxies route the requests. Each sees only its own.
    - `slowdown`: with n requests in a server's slots, each takes 1 + slowdown (n - 1) times as
      long. 1 is processor sharing.

    With any of the last four, the farm is a cluster: a request stays on its server, and a server
    that is removed first finishes its requests.

    On a farm with a tick, setups are constant by default, policies decide at the ticks, and
    "optimal" is the optimum on that clock. Under a load curve, the run is rounded up to whole
    cycles, and by default has at least 32. A doubtful run issues a `SimulationWarning`.

    A model runs with no cut-off, and its policy may also be a `ModelSolution`. `jobs` and `warm_up`
    then count events, and `precision` is that of the cost. Of the rest, only `seed` applies.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=1, arrival_rate=0.5, setup_time=5)
    >>> run = mf.simulate(farm, "always-on", service="deterministic", jobs=100_000, seed=1)
    >>> round(run.metrics.mean_response_time, 1)
    1.5
    >>> low, high = run.intervals.mean_response_time
    >>> low < 1.5 < high
    True
    """
    return simulate_all(
        farm,
        [policy],
        jobs=jobs,
        seed=seed,
        arrivals=arrivals,
        service=service,
        setup=setup,
        idle_wait=idle_wait,
        beta=beta,
        switch_cost=switch_cost,
        variance=variance,
        percentiles=percentiles,
        warm_up=warm_up,
        precision=precision,
        workers=workers,
        routing=routing,
        metric_delay=metric_delay,
        proxies=proxies,
        slowdown=slowdown,
    )[0]


@overload
def simulate_all(
    farm: Farm, policies: Iterable[PolicyLike] | Mapping[str, PolicyLike], **options: Any
) -> tuple[Simulation, ...]: ...
@overload
def simulate_all(
    farm: Model, policies: Iterable[Any], **options: Any
) -> tuple[ModelSimulation, ...]: ...
def simulate_all(  # type: ignore[misc]
    farm: Farm | Model,
    policies: Iterable[PolicyLike] | Mapping[str, PolicyLike],
    *,
    jobs: int | None = None,
    seed: int = 0,
    arrivals: ArrivalsLike = None,
    service: TimeLike = None,
    setup: TimeLike = None,
    idle_wait: TimeLike = None,
    beta: float | None = None,
    switch_cost: float = 0.0,
    variance: bool = False,
    percentiles: Iterable[float] = (),
    warm_up: int | None = None,
    precision: float | None = None,
    workers: int = 1,
    routing: str | None = None,
    metric_delay: float | str | None = None,
    proxies: int = 1,
    slowdown: float = 0.0,
) -> tuple[Simulation | ModelSimulation, ...]:
    """As `simulate`, for each of `policies` on the very same jobs, in the order given.

    `Simulation.minus` compares two of the results. `workers` policies run at once. Policies
    that would share a `name` are told apart as in `compare`, and a dict gives them your names.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=1, arrival_rate=0.5, setup_time=2)
    >>> off, on = mf.simulate_all(farm, ["setup", "always-on"], jobs=100_000, seed=1)
    >>> round(off.minus(on, "mean_response_time").value)
    2
    """
    if not isinstance(farm, Model):
        prices_for(farm, beta, switch_cost)
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        raise InputError(f"policies {shown(policies)} is not a list. Use [...], or simulate().")
    given, labels = labelled(policies)
    if not given:
        raise InputError("the list of policies is empty. Give at least one.")
    shares, seed = percents(percentiles), checked_seed(seed)
    workers = whole("workers", workers, least=1)
    level = 2 + (sys._getframe(1).f_code is simulate.__code__)
    if isinstance(farm, Model):
        refuse_for_model(
            arrivals=arrivals,
            service=service,
            setup=setup,
            idle_wait=idle_wait,
            beta=beta,
            switch_cost=switch_cost or None,
            variance=variance or None,
            percentiles=shares or None,
            routing=routing,
            metric_delay=metric_delay,
            proxies=None if proxies == 1 else proxies,
            slowdown=slowdown or None,
        )
        estimated = simulate_model(farm, given, labels, seed, jobs, warm_up, precision)
        for message in warnings_of(estimated):
            warnings.warn(message, SimulationWarning, stacklevel=level)
        return estimated
    chosen = [as_policy(one) for one in given]
    options = routing, metric_delay, proxies, slowdown
    cluster = checked_cluster(farm, chosen, *options)
    clocked = bool(farm.tick) or any(map(needs_clock, chosen))
    workload = workload_for(farm, arrivals, service, setup, clocked=clocked)
    farm, length = workload.farm, checked_length(workload, jobs, warm_up, precision)
    prices = prices_for(farm, beta, switch_cost)
    for one in chosen:
        fitting_policy(timed_farm(farm, one), one)
        if cluster:
            require_throughput(cluster, farm, one)
    actual = [_resolved(farm, one, prices) for one in chosen]
    farms = [timed_farm(farm, one) for one in actual]
    checked_cluster(farm, actual, *options)  # The optimum's kind is known only now.
    require_few_changes(workload.arrivals, (length.warm_up + length.jobs) / farm.arrival_rate)
    for timed in farms:
        require_few_ticks(timed, length.warm_up + length.jobs)
    if any(isinstance(one, Autoscaler) for one in actual):
        require_ticks((length.warm_up + length.jobs) / farm.arrival_rate, "Use fewer jobs")
    rules = list(map(starting_rules, actual, farms))
    if any(one.sleepers for one in rules):
        require_only(farm, "the sleep family", SLOTS, MAX_STARTING, SLEEP, BURSTS, CLOCK, CURVE)
    waits = _idle_waits(idle_wait, rules)
    fixed = all(isinstance(one, AlwaysOn | Static) for one in chosen)
    warn_unused(
        *unused_under(farm, chosen),
        ("setup", fixed and setup is not None, "no policy here starts or stops a server"),
        (
            "phases",
            farm.phases and arrivals is not None and arrivals is not farm.phases,
            "the given arrivals replace the bursts",
        ),
        ("routing", routing is not None and farm.servers == 1, "there is only one server"),
        *(cluster.unused(farm.slots) if cluster else ()),
    )

    spare = workers - len(rules)
    with ThreadPoolExecutor(workers) as runners, ThreadPoolExecutor(max(spare, 1)) as drawer:
        runs = [
            Run(
                dataclasses.replace(workload, farm=timed),
                policy,
                wait,
                seed=seed,
                percentiles=bool(shares),
                cluster=cluster,
                drawer=drawer if spare > 0 else None,
            )
            for timed, policy, wait in zip(farms, actual, waits, strict=True)
        ]
        parallel = workers > 1 and len(runs) > 1
        length = run_together(runs, length, farm, prices, runners if parallel else None)

    names, results = names_of(given, chosen, labels=labels), []
    for k, run in enumerate(runs):
        notes = [*workload.notes, *off_the_clock(farm, farms[k])]
        if wait := waits[k]:
            notes += replaced("idle", wait.mean, rules[k].idle_wait, "the policy's")
        if length.drains and (stuck := run.drain()):
            notes.append(
                f"the policy never serves the last {stuck:,} of the jobs, which are left out of "
                "the response times. Lower its thresholds to count them."
            )
        cells = run.cells[:: length.stride]
        found = estimates(farm, prices, cells)
        notes += (
            few_cycles(length.cycles, workload.cycle * farm.arrival_rate)
            or run_doubts(found, length.jobs, shares)
            or rare_setups(farms[k], rules[k], cells)
        )
        sleeping = bool(
            farm.sleep_wake_rate if isinstance(actual[k], Table) else rules[k].wake_rate
        )
        metrics, intervals = reported(
            found, run.histogram, shares, variance=variance, sleeping=sleeping, stride=length.stride
        )
        results.append(
            Simulation(
                name=names[k],
                cost=found["cost"].value,
                cost_interval=found["cost"].interval(),
                metrics=metrics,
                intervals=intervals,
                farm=farms[k],
                policy=actual[k] if isinstance(chosen[k], Optimal) else chosen[k],
                beta=prices.beta,
                switch_cost=prices.switch_cost,
                jobs=length.jobs,
                cycles=length.cycles,
                warm_up=length.warm_up,
                seed=seed,
                warnings=tuple(notes),
                routing=cluster.routing if cluster else None,
                metric_delay=delay_of(cluster, actual[k], farm) if cluster else None,
                proxies=cluster.proxies if cluster else 1,
                slowdown=cluster.slowdown if cluster else 0.0,
                path=run.path(),
                _estimates=found,
            )
        )
    for message in warnings_of(results):
        warnings.warn(message, SimulationWarning, stacklevel=level)
    return tuple(results)


def warnings_of(results: Sequence[Simulation | ModelSimulation]) -> list[str]:
    """Each warning once, with the policy's name unless it holds for all."""
    messages = (
        message if all(message in other.warnings for other in results) else f"{one.name}: {message}"
        for one in results
        for message in one.warnings
    )
    return list(dict.fromkeys(messages))


def _resolved(farm: Farm, policy: Policy, prices: Prices) -> Policy:
    """With no tick, "optimal" is the optimum of the exponential model, whose traffic is steady."""
    if not isinstance(policy, Optimal):
        return _optimum.written_out(farm, policy)
    if farm.load_curve and not farm.tick:
        farm = dataclasses.replace(farm, load_curve=None, load_step=None)
    return _optimum.resolved(farm, policy, prices)


def _idle_waits(law: TimeLike, rules: list[Rules]) -> list[Distribution | None]:
    if law is not None and not any(one.idle_wait for one in rules):
        raise InputError(
            f"idle wait {shown(law)} has no effect, since no policy here makes idle servers wait. "
            "Use a policy such as delayed-off:delay=50, or leave it out."
        )
    return [time_law("idle", law, one.idle_wait) if one.idle_wait else None for one in rules]
