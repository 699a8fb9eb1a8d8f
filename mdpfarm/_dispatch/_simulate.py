"""`simulate`: from options to a result."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mdpfarm._dispatch import _kernel
from mdpfarm._dispatch._costs import DISCIPLINES
from mdpfarm._dispatch._dispatchers import DISPATCHERS, IMPROVERS, STATIC, Plan, plan_for
from mdpfarm._dispatch._system import PerServer, System, checked_system
from mdpfarm._model import Metrics
from mdpfarm._simulation import (
    CELLS,
    Difference,
    Estimate,
    Histogram,
    Intervals,
    SimulationWarning,
    cell_edges,
    checked_seed,
    doubts,
    halved,
    ratio,
    variance,
    warm_up,
)
from mdpfarm._support import (
    LARGEST_COUNT,
    Columns,
    ConvergenceError,
    Displayed,
    Floats,
    InputError,
    Tabular,
    columns_of,
    named,
    percents,
    real,
    report,
    require_memory,
    row_of,
    shown,
    unknown,
    warn_unused,
    whole,
)
from mdpfarm._times import DistributionLike

# What a dispatching simulation returns.


@dataclass(frozen=True, kw_only=True)
class Server(Displayed):
    """One server: how it was set up, its `share` of the jobs, and its long-run means.

    `mean_busy` and `mean_setup` are the shares of time that it works and is in setup.
    """

    setup_delay: float
    speed: float
    running_cost: float
    switch_off: str
    share: float
    mean_jobs: float
    mean_busy: float
    mean_setup: float


@dataclass(frozen=True, kw_only=True)
class Mix(Displayed):
    """A choice of "instant" or "never" for each server, and its cost with a 95% interval."""

    switch_off: tuple[str, ...]
    cost: float
    cost_interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Result(Tabular):
    """A dispatcher's long-run `metrics`, with 95% `intervals`.

    `cost` is mean jobs + `power_weight` * mean power. `mixes` lists what was tried, best first,
    and the other fields describe the best. The `exact_` fields come from the formulas, and are None
    unless the dispatcher is static and they cover it. `base` is None unless it was used.
    """

    dispatcher: str
    base: str | None
    discipline: str
    arrival_rate: float
    load: float
    service: str
    setup_shape: str
    power_weight: float
    jobs: int
    seed: int
    cost: float
    cost_interval: tuple[float, float]
    exact_cost: float | None
    exact_response_time: float | None
    metrics: Metrics
    intervals: Intervals
    servers: tuple[Server, ...]
    mixes: tuple[Mix, ...]
    warnings: tuple[str, ...]
    _estimates: Mapping[str, Estimate] = field(repr=False, compare=False)

    _headline = "dispatcher cost cost_interval metrics.mean_response_time metrics.mean_power jobs"

    def minus(self, other: "Result", metric: str = "cost") -> Difference:
        """How much higher `metric` is here than in `other`, a run with the same seed and length.

        The two saw the same jobs, so the interval is much narrower than either run's own.
        """
        if not isinstance(other, Result):
            raise InputError(f"{shown(other)} is not a result. Use one of dispatch.simulate.")
        if metric not in self._estimates:
            raise unknown("metric", metric, self._estimates)
        if (self.seed, self.jobs) != (other.seed, other.jobs):
            raise InputError(
                f"runs of {self.jobs:,} jobs with seed {self.seed} and {other.jobs:,} with seed "
                f"{other.seed} can't be paired. Give both the same jobs and seed."
            )
        gap = self._estimates[metric] - other._estimates[metric]
        return Difference(value=gap.value, interval=gap.interval(least=float("-inf")))

    def to_dict(self) -> dict[str, object]:
        """The JSON output of `mdpfarm dispatch`."""
        values = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return values | {
            "cost_interval": list(self.cost_interval),
            "metrics": self.metrics.to_dict(),
            "intervals": self.intervals.to_dict(),
            "never_off": sum(server.switch_off == "never" for server in self.servers),
            "servers": [asdict(server) for server in self.servers],
            "mixes": [
                {
                    "switch_off": list(mix.switch_off),
                    "cost": mix.cost,
                    "cost_interval": list(mix.cost_interval),
                }
                for mix in self.mixes
            ],
            "warnings": list(self.warnings),
        }

    def _frame(self) -> Columns:
        return columns_of({"server": at} | row_of(one) for at, one in enumerate(self.servers))


# One run of the kernel, fed with random numbers a chunk at a time.

_CHUNK = 1 << 14
_FIRST_RING = 16


class Run:
    """The servers' state, and the sums of each cell of the run.

    Gaps, sizes, coins and setups have a stream each, and job k takes the k-th value of every one.
    So all runs with one seed see the same jobs, whatever is done with them.
    """

    def __init__(
        self, system: System, plan: Plan, *, seed: int, percentiles: bool, label: str = ""
    ) -> None:
        servers = len(system.speeds)
        self.system, self.plan, self.jobs = system, plan, 0
        typical = system.service.mean / system.speeds.mean()
        self.histogram = Histogram(typical) if percentiles else None
        self._label, self._admitted, self._goal = label, 0, 0
        self._streams = [np.random.default_rng(s) for s in np.random.SeedSequence(seed).spawn(4)]
        self._places = np.zeros((servers, 2), np.int64)
        self._state = np.zeros((servers, 3))
        self._rings = np.zeros((servers, _FIRST_RING, 3))
        self._totals = np.zeros((CELLS, 4))  # Duration, departures, responses, their squares.
        self._sums = np.zeros((CELLS, servers, _kernel.SUMS))

    def measure(self, jobs: int) -> None:
        """Warm up, then measure `jobs` arrivals."""
        self.jobs, self._goal = jobs, warm_up(jobs) + jobs
        self._admit(warm_up(jobs), None)
        for cell, count in enumerate(np.diff(cell_edges(jobs)).tolist()):
            self._admit(count, cell)

    def double(self) -> None:
        """Measure as many arrivals again."""
        self._totals, self._sums = halved(self._totals), halved(self._sums)
        if self.histogram:
            self.histogram.halve()
        self._goal += self.jobs
        for cell, count in enumerate(np.diff(cell_edges(self.jobs)[::2]).tolist(), CELLS // 2):
            self._admit(count, cell)
        self.jobs *= 2

    def estimates(self) -> dict[str, Estimate]:
        """The cost, and every metric but the percentiles, by name."""
        durations, departures, responses, squares = self._totals.T
        if not departures.any():
            raise ConvergenceError(
                "no job finished in the measured part of the run. Run more jobs."
            )
        jobs, busy, setup, starts, _ = np.moveaxis(self._sums, 2, 0)
        idle = np.maximum(durations[:, None] - busy - setup, 0.0) * self.system.never_off
        power = self.system.running_costs
        areas = {
            "mean_jobs": jobs.sum(axis=1),
            "mean_busy": busy.sum(axis=1),
            "mean_idle": idle.sum(axis=1),
            "mean_setup": setup.sum(axis=1),
            "mean_power": (busy + idle + setup) @ power,
            "excess_power": (idle + setup) @ power,
            "switch_rate": starts.sum(axis=1),
        }
        found = {name: ratio(area, durations) for name, area in areas.items()}
        return found | {
            "mean_response_time": ratio(responses, departures),
            "var_response_time": variance(squares, responses, departures),
            "cost": found["mean_jobs"] + self.system.power_weight * found["mean_power"],
        }

    def by_server(self) -> Floats:
        """Each server's sums, per time unit."""
        rates: Floats = self._sums.sum(axis=0) / self._totals[:, 0].sum()
        return rates

    def _admit(self, jobs: int, cell: int | None) -> None:
        gaps, sizes, coins, setups = self._streams
        for start in range(0, jobs, _CHUNK):
            count = min(_CHUNK, jobs - start)
            report(f"Simulating{self._label}: {self._admitted:,} of {self._goal:,} jobs")
            draws = [
                gaps.exponential(1 / self.system.arrival_rate, count),
                self.system.service.sample(sizes, count),
                coins.random(count),
                self.system.setup_shape.sample(setups, count),
            ]
            while len(draws[0]):
                admitted = self._step(draws, cell)
                draws = [values[admitted:] for values in draws]

    def _step(self, draws: list[Floats], cell: int | None) -> int:
        """Admit jobs until they run out or a ring fills, and return how many."""
        queued, (gaps, sizes, coins, setups) = self._places[:, _kernel.COUNT], draws
        if queued.max() == self._rings.shape[1]:
            self._grow()
        responses = np.empty(len(gaps) + queued.sum())
        admitted, written, elapsed = _kernel.run(
            self.system.discipline,
            self.plan.rule,
            self.system.arrival_rate,
            self.plan.traits,
            self.plan.coefficients,
            self._places,
            self._state,
            self._rings,
            self._admitted,
            gaps,
            sizes,
            coins,
            setups,
            np.zeros_like(self._sums[0]) if cell is None else self._sums[cell],
            responses,
        )
        self._admitted += admitted
        # Time restarts at each step, so that a long run loses no digits.
        self._rings[:, :, _kernel.ARRIVED] -= elapsed
        if cell is not None:
            times = responses[:written]
            self._totals[cell] += elapsed, written, times.sum(), np.square(times).sum()
            if self.histogram:
                self.histogram.add(cell, times)
        return admitted

    def _grow(self) -> None:
        require_memory(
            f"a queue of {self._rings.shape[1]:,} jobs",
            3 * self._rings.nbytes,
            "Lower the load or the setup delays",
        )
        # With two copies end to end, every ring reads the same from its head under the new mask.
        self._rings = np.concatenate((self._rings, self._rings), axis=1)


# `simulate`: from options to a result.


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
