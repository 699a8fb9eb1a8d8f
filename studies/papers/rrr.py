"""Gandhi, Doroudi, Harchol-Balter and Scheller-Wolf: Figures 7 to 12."""

import itertools

import numpy as np

import mdpfarm as mf

from ._charts import Chart, Line, Panel
from ._claims import Claim, positive, span
from ._run import Findings, Run

# (mean job size, servers) to each policy's metrics.
Table = dict[tuple[int, int], dict[str, mf.Metrics]]

SIZES, WAKE_RATE = (1, 10, 100), 1 / 25
TIME, POWER, VARIANCE = "mean_response_time", "mean_power", "var_response_time"
LABELS = {TIME: "mean response time (s)", POWER: "mean power (W)", VARIANCE: "variance (s²)"}
TUNED = "delayed-off", "sleep"


def reproduce(run: Run) -> Findings:
    counts = (5, 10) if run.small else (5, 10, 20, 30, 40, 60, 80, 100)
    servers = 10 if run.small else 20
    policies = {key: _policies(_farm(*key)) for key in itertools.product(SIZES, counts)}
    table = {
        key: {n: mf.evaluate(_farm(*key), p, variance=key[0] == 1) for n, p in group.items()}
        for key, group in policies.items()
    }
    curves = {
        (family, size): _trade_off(_farm(size, servers), family, table[size, servers][family])
        for family, size in itertools.product(TUNED, (1, 100))
    }
    chosen = {size: policies[size, servers] for size in SIZES}
    return _charts(table, curves, servers), [
        *_tuning_claims(curves, chosen),
        *_ranking_claims(table),
        _constant_times(table, chosen, servers, jobs=5_000 if run.small else 20_000_000),
    ]


def _farm(size: int, servers: int) -> mf.Farm:
    return mf.Farm(
        servers=servers,
        arrival_rate=0.3 * servers / size,
        service_rate=1 / size,
        setup_rate=1 / 100,
        busy_power=200,
        setup_power=200,
        idle_power=140,
        sleep_power=14,
    )


def _policies(farm: mf.Farm) -> dict[str, mf.policies.Policy]:
    """The least product of response time and power is the best performance per watt."""
    return {
        "always-on": mf.policies.AlwaysOn(),
        "setup": mf.policies.Setup(),
        "delayed-off": mf.tune(farm, "delayed-off", cost="erp").policy,
        "sleep": mf.tune(farm, "sleep", cost="erp", wake_rate=WAKE_RATE).policy,
    }


def _trade_off(farm: mf.Farm, family: str, best: mf.Metrics) -> Line:
    if family == "sleep":
        policies = [f"sleep:sleepers={n},wake-rate={WAKE_RATE}" for n in range(farm.servers + 1)]
    else:
        policies = [f"delayed-off:delay={delay}" for delay in np.geomspace(0.1, 10_000, 21)]
    found = [mf.evaluate(farm, policy) for policy in policies]
    times, powers = [m.mean_response_time for m in found], [m.mean_power for m in found]
    return Line(times, powers, star=(best.mean_response_time, best.mean_power))


def _lower_hull(lines: list[Line]) -> Line:
    """What mixing the policies can reach, from the fastest to the most frugal."""
    points = sorted(point for line in lines for point in zip(line.x, line.y, strict=True))
    hull = [points[0]]
    while ahead := [(x, y) for x, y in points if x > hull[-1][0] and y < hull[-1][1]]:
        hull.append(min(ahead, key=lambda p: (p[1] - hull[-1][1]) / (p[0] - hull[-1][0])))
    return Line([x for x, _ in hull], [y for _, y in hull], dashed=True)


def _charts(table: Table, curves: dict[tuple[str, int], Line], servers: int) -> list[Chart]:
    def by_servers(size: int, metric: str) -> Panel:
        part = {key[1]: group for key, group in table.items() if key[0] == size}
        lines = {
            name: Line(list(part), [getattr(group[name], metric) for group in part.values()])
            for name in part[servers]
        }
        return Panel(
            "", "servers", LABELS[metric], lines, log="y" * (metric != POWER and size < 99)
        )

    def per_server(size: int) -> Panel:
        lines = {
            name: Line(line.x, np.divide(line.y, line.x))
            for name, line in by_servers(size, POWER).lines.items()
        }
        return Panel("", "servers", "mean power per server (W)", lines)

    axes = LABELS[TIME], LABELS[POWER]
    both = {family: curves[family, 100] for family in TUNED}
    mixed = both | {"mixtures": _lower_hull(list(both.values()))}
    return [
        Chart(
            "rrr-7",
            f"RRR, Figure 7: {servers} servers. Stars mark the best performance per watt",
            [Panel(f"{f}, jobs of {s} s", *axes, {f: line}) for (f, s), line in curves.items()],
            across=2,
        ),
        *(
            Chart(
                f"rrr-{number}",
                f"RRR, Figure {number}: jobs of {size} s",
                [by_servers(size, TIME), by_servers(size, POWER), per_server(size)],
            )
            for number, size in enumerate(SIZES, start=8)
        ),
        Chart("rrr-11", "RRR, Figure 11: response times of 1 s jobs", [by_servers(1, VARIANCE)]),
        Chart(
            "rrr-12", f"RRR, Figure 12: {servers} servers, jobs of 100 s", [Panel("", *axes, mixed)]
        ),
    ]


def _tuning_claims(
    curves: dict[tuple[str, int], Line], chosen: dict[int, dict[str, mf.policies.Policy]]
) -> list[Claim]:
    dips = {key: min(line.y) < min(line.y[0], line.y[-1]) for key, line in curves.items()}
    delays = [group["delayed-off"].delay for group in chosen.values()]
    sleepers = [group["sleep"].sleepers for group in chosen.values()]
    waiting, sleeping = (curves[family, 100] for family in TUNED)
    return [
        Claim(
            "Figure 7",
            "More delay or sleepers first saves power and then costs it, except for sleep at 1 s",
            "A curve's least power lies strictly inside it; for sleep at 1 s, power only falls",
            [
                all(np.diff(curves[key].y) < 0) if key == ("sleep", 1) else dip
                for key, dip in dips.items()
            ],
            f"{sum(dips.values())} of {len(dips)} curves dip",
        ),
        Claim(
            "Figure 7",
            "The best delay and number of sleepers fall as jobs grow",
            "The parameter is lower at 100 s than at 1 s",
            [values[-1] < values[0] for values in (delays, sleepers)],
            f"Delay {delays[0]:.0f} s to {delays[-1]:.0f} s; "
            f"sleepers {sleepers[0]} to {sleepers[-1]}",
        ),
        Claim(
            "Figure 12",
            "At 100 s, sleep can save more power, and delayed-off can respond faster",
            "That policy's curve reaches the lower value",
            [min(sleeping.y) < min(waiting.y), min(waiting.x) < min(sleeping.x)],
            f"{min(sleeping.y):.0f} W against {min(waiting.y):.0f} W; "
            f"{min(waiting.x):.0f} s against {min(sleeping.x):.0f} s",
        ),
    ]


def _ranking_claims(table: Table) -> list[Claim]:
    def over(size: int, metric: str, name: str, *others: str) -> list[float]:
        """For each number of servers, how far `name` lies above the least of `others`."""
        return [
            getattr(group[name], metric) / min(getattr(group[o], metric) for o in others) - 1
            for key, group in table.items()
            if key[0] == size
        ]

    def order(group: dict[str, mf.Metrics], metric: str) -> list[str]:
        return sorted(group, key=lambda name: getattr(group[name], metric))

    slower, dearer = (over(1, metric, "setup", "always-on") for metric in (TIME, POWER))
    sleep_time, sleep_power = (over(1, metric, "sleep", "setup") for metric in (TIME, POWER))
    delay_time = over(1, TIME, "delayed-off", "always-on")
    delay_power = over(1, POWER, "delayed-off", "always-on", "setup", "sleep")
    long_jobs = over(100, POWER, "sleep", "delayed-off")
    short = [group for key, group in table.items() if key[0] == 1]
    agree = [order(group, TIME) == order(group, VARIANCE) for group in short]
    largest = {name: metrics.var_response_time for name, metrics in short[-1].items()}
    return [
        Claim(
            "Figure 8",
            "At 1 s, setup is much slower than always-on, and on few servers draws more power",
            "E[T] is over twice as high at a farm size; power is higher at the smallest",
            [*(gap > 1 for gap in slower), dearer[0] > 0],
            f"E[T] {span(slower, '+.0%')}; power {dearer[0]:+.1%} at the smallest",
        ),
        Claim(
            "Figure 8",
            "At 1 s, sleep beats setup on both metrics",
            "The metric is lower at a farm size",
            [gap < 0 for gap in sleep_time + sleep_power],
            f"E[T] {span(sleep_time, '+.0%')}; power {span(sleep_power, '+.0%')}",
        ),
        Claim(
            "Figure 8",
            "At 1 s, delayed-off is almost as fast as always-on, and draws the least power",
            "At a farm size, E[T] is within 10%, and power is below the other three",
            [t <= 0.1 and p < 0 for t, p in zip(delay_time, delay_power, strict=True)],
            f"E[T] {span(delay_time, '+.1%')}; power {span(delay_power, '+.1%')}",
        ),
        Claim(
            "Figure 10",
            "At 100 s, sleep draws less power than delayed-off",
            "Power is lower at a farm size",
            [gap < 0 for gap in long_jobs],
            f"Power {span(long_jobs, '+.1%')}",
        ),
        Claim(
            "Figure 11",
            "Var(T) ranks the policies as E[T] does",
            "The two orders agree at a farm size",
            agree,
            f"Agreement at {sum(agree)} of {len(agree)} sizes",
        ),
        Claim(
            "Figure 11",
            "Var(T) falls towards 1 under every policy as the farm grows",
            "A policy's Var(T) comes closer to 1 at each farm size, to within 1e-9",
            [
                max(np.diff([abs(group[name].var_response_time - 1) for group in short])) <= 1e-9
                for name in largest
            ],
            "In the largest farm: "
            + "; ".join(f"{name} {variance:.2f}" for name, variance in largest.items()),
        ),
    ]


def _constant_times(
    table: Table, chosen: dict[int, dict[str, mf.policies.Policy]], servers: int, jobs: int
) -> Claim:
    cases, rises, swaps = [], [], []
    for size, policies in chosen.items():
        exact, farm = table[size, servers], _farm(size, servers)
        laws = {"setup": "deterministic", "idle_wait": "deterministic"}
        # Setups and delays span the most jobs when jobs are short, so those need the longest run.
        length = jobs // min(size, 10)
        simulated = mf.simulate_all(farm, list(policies.values()), jobs=length, workers=2, **laws)
        runs = dict(zip(policies, simulated, strict=True))
        rises += [
            runs[n].metrics.mean_response_time / exact[n].mean_response_time - 1 for n in runs
        ]
        for metric in TIME, POWER:
            ranked = sorted((getattr(exact[name], metric), name) for name in exact)
            for (_, low), (_, high) in itertools.combinations(ranked, 2):
                gap = runs[high].minus(runs[low], metric=metric)
                doubtful = runs[high].warnings or runs[low].warnings
                cases.append(None if doubtful else positive(gap.interval))
                if cases[-1] is False:
                    swaps.append(f"; {low} now exceeds {high} in {LABELS[metric]} at {size} s")
    return Claim(
        "Section 11.2",
        "Constant setups and delays keep the policies' order",
        f"On {servers} servers, a pair keeps its order in one metric at one job size",
        cases,
        f"E[T] changes by {span(rises, '+.0%')}" + "".join(swaps),
    )
