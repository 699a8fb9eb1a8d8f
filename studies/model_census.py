"""Which of Maccio and Down's theorems survive in each ready-made model, and how good bulk setup is.

Usage: python studies/model_census.py [PAGE]. It prints the table, and puts it in PAGE if given.
"""

import contextlib
import re
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import mdpfarm as mf
from mdpfarm import models, structure
from mdpfarm.models import Family

# How many farms of each model are drawn: in all, inside Theorem 2's hypothesis, and for tuning.
ANY, CHEAP, TUNED = 120, 30, 20
# The families were chosen on the farms of seed 1, so their gaps are measured on others.
SEED, TUNING_SEED = 0, 2
MOST_LOAD, LARGE_GAP, NO_GAP = 0.8, 0.02, 0.001
TRAFFIC = {"arrival_rate": (0.1, 3.0), "setup_rate": (0.03, 10.0), "beta": (0.03, 100.0)}
FARM = {"servers": (1, 4)} | TRAFFIC


def all_of(*checks: structure.Check) -> structure.Check:
    """The first check that fails, or else the one that judged most."""
    return max(checks, key=lambda check: (check.violation_count > 0, check.judged))


def rests(best: mf.ModelSolution) -> Callable[[Any], Any]:
    """The states of `TwoKinds` with no turn-off. In the others, the setups are another state's."""
    frame = best.to_frame()
    states = tuple(frame[name].to_numpy() for name in ("fast", "slow", "jobs"))
    mask = np.zeros([values.max() + 1 for values in states], bool)
    mask[states] = ~(frame.stop_fast | frame.stop_slow)
    return lambda s: mask[s.fast, s.slow, s.jobs]


THEOREMS = {
    "1": lambda best: best.theorems.threshold,
    "2": lambda best: best.theorems.no_off_when_busy,
    "3": lambda best: best.theorems.bulk_setup,
    "A.2": lambda best: structure.submodular(best, "on", "jobs"),
}
KINDS = "fast", "slow"
FOR_TWO_KINDS = {
    "1": lambda best: all_of(
        *(
            structure.monotone(best, f"{kind}_setups", along="jobs", where=rests(best))
            for kind in KINDS
        ),
        *(
            structure.monotone(best, f"stop_{kind}", along="jobs", decreasing=True)
            for kind in KINDS
        ),
    ),
    "2": lambda best: structure.always(
        best, lambda s, a: ~(a.stop_fast | a.stop_slow) | (s.jobs < s.fast + s.slow)
    ),
    "3": lambda best: structure.always(
        best,
        lambda s, a: (
            a.stop_fast
            | a.stop_slow
            | ((a.fast_setups == 0) | (a.fast_setups == best.model.fast_servers - s.fast))
            & ((a.slow_setups == 0) | (a.slow_setups == best.model.slow_servers - s.slow))
        ),
    ),
    "A.2": lambda best: all_of(*(structure.submodular(best, kind, "jobs") for kind in KINDS)),
}
FOR_NO_SETUPS = THEOREMS | {
    "1": lambda best: all_of(
        structure.monotone(best, "start", along="jobs"),
        structure.monotone(best, "stop", along="jobs", decreasing=True),
        structure.monotone(best, "stop", along="on"),
    ),
    "2": lambda best: structure.always(best, lambda s, a: ~a.stop | (s.jobs < s.on)),
    # Once it has started one server, it starts the next too.
    "3": lambda best: structure.monotone(best, "start", along="on"),
}


LADDER = [1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 50, 100]


def thresholds(model, s, *, static, start, step, stop, speed=1.0, faster=0, fastest=0, weight=0):
    """Keep `static` servers on. Start the rest when `start` jobs wait, plus `step` for each further
    server that is on. Stop one when fewer than `stop` wait, where an idle server counts as -1.

    Bulk setup is the case start = k, step = k - 1 and stop = 0. A job in its second phase counts as
    `weight` more. The speed is `speed`, 1 or more from `faster` jobs, and the top from `fastest`.
    """
    waiting = s.jobs - s.on + weight * getattr(s, "second", 0)
    starts = (s.on < static) | (waiting >= start + step * (s.on - static))
    stops = (s.on > static) & (waiting < stop) & ~starts
    if isinstance(model, models.Hysteresis):  # It stops no server that it would start again.
        return {"start": starts, "stop": stops & (waiting + 1 < start + step * (s.on - 1 - static))}
    decision = {"stop": stops, "setups": starts * (model.servers - s.on - getattr(s, "broken", 0))}
    if isinstance(model, models.Speeds):
        levels = [(s.jobs >= jobs) & (jobs > 0) for jobs in (fastest, faster)]
        decision["speed"] = np.select(levels, [max(model.speeds), max(speed, 1.0)], speed)
    return decision


def thresholds_by_kind(model, s, *, step, alone, **own):
    """As `thresholds`, with a `static`, a `start` and a `stop` for each kind.

    With `alone`, the fast kind counts a job on a slow server as waiting.
    """
    on, decision = s.fast + s.slow, {}
    further = np.maximum(on - own["fast_static"] - own["slow_static"], 0)
    for kind in KINDS:
        count, static = getattr(s, kind), own[f"{kind}_static"]
        waiting = s.jobs - (count if alone and kind == "fast" else on)
        starts = (count < static) | (waiting >= own[f"{kind}_start"] + step * further)
        decision[f"{kind}_setups"] = starts * (getattr(model, f"{kind}_servers") - count)
        decision[f"stop_{kind}"] = (count > static) & (waiting < own[f"{kind}_stop"]) & ~starts
    return decision | {"stop_fast": decision["stop_fast"] & ~decision["stop_slow"]}


def gaps(model: Any) -> tuple[float, float]:
    """The gap of tuned bulk setup, and that of the thresholds which line searches reach from it."""
    kinds = isinstance(model, models.TwoKinds)
    rule, prefixes = (thresholds_by_kind, ["fast_", "slow_"]) if kinds else (thresholds, [""])
    fixed = {f"{one}static": range(getattr(model, f"{one}servers") + 1) for one in prefixes}
    fixed |= {"speed": list(model.speeds)} if isinstance(model, models.Speeds) else {}
    free = {"step": [0, *LADDER]} | ({"alone": [0, 1]} if kinds else {})
    for one in prefixes:
        free |= {f"{one}start": [-2, -1, 0, *LADDER], f"{one}stop": [-2, -1, 0, 1, 2, 4]}
    if isinstance(model, models.Speeds):
        free |= dict.fromkeys(["fastest", "faster"], (0, *LADDER[:-2]))
    if isinstance(model, models.TwoPhases):
        free |= {"weight": [-0.5, 0, 0.5, 1, 2]}

    def as_thresholds(k: int, **rest: Any) -> dict[str, Any]:
        starts = {f"{one}start": k for one in prefixes}
        return dict.fromkeys(free, 0) | rest | starts | {"step": k - 1}

    def bulk(model: Any, s: Any, **parameters: Any) -> Any:
        return rule(model, s, **as_thresholds(**parameters))

    least = mf.solve(model).cost
    best = first = mf.tune(model, Family(bulk, k=LADDER, **fixed))
    setting = as_thresholds(**first.parameters)
    searches = [{name: values} for name, values in (free | fixed).items()]
    if kinds:  # No one parameter leads from bulk setup to a farm that holds one kind in reserve.
        for kept, used in prefixes, prefixes[::-1]:
            reserve = {f"{kept}static": [0], f"{kept}start": [100], "step": [0, 2]}
            own = {f"{used}static": fixed[f"{used}static"], f"{used}start": LADDER[::2]}
            searches.insert(0, reserve | own)
        searches.insert(2, fixed | {"alone": [1], "fast_start": [0, 1, 2]})
    if "speed" in fixed:
        searches.insert(
            0, {"speed": fixed["speed"], "fastest": [2, 4, 8], "static": fixed["static"]}
        )
    for ranges in 2 * searches:
        if best.cost > (1 + NO_GAP) * least:
            with contextlib.suppress(mf.InputError):  # No such setting is stable.
                tuned = mf.tune(model, Family(rule, **setting | ranges))
                if tuned.cost < best.cost:
                    best, setting = tuned, dict(tuned.parameters)
    return first.cost / least - 1, best.cost / least - 1


@dataclass(frozen=True)
class Row:
    """A model, the ranges of its parameters, and what the theorems mean for it."""

    kind: type
    ranges: dict[str, Any]
    claims: dict[str, Callable[[Any], structure.Check]] = field(default_factory=THEOREMS.copy)
    capacity: Callable[[Any], float] = lambda model: model.servers
    idle_price: Callable[[Any], float] = lambda m: m.beta * m.arrival_rate * m.idle_power
    times: int = 1  # how many times the usual number of farms are drawn

    def builder(self, claim: str = "") -> Callable[..., Any]:
        """It leaves out heavy loads, and for Theorem 2 what is outside its hypothesis."""

        def build(**parameters: Any) -> Any:
            model = self.kind(**parameters)
            light = model.arrival_rate <= MOST_LOAD * self.capacity(model)
            return model if light and (claim != "2" or self.idle_price(model) < 1) else None

        return build

    def draws(self, count: int, seed: Any, claim: str = "") -> list[dict[str, Any]]:
        """Independent draws of the parameters, with the real ones uniform on a log scale."""
        random, build, found = np.random.default_rng(seed), self.builder(claim), []

        def value(given: Any) -> Any:
            if not isinstance(given, tuple):
                return given[random.integers(len(given))]
            if isinstance(given[0], int):
                return int(random.integers(*given, endpoint=True))
            return float(f"{np.exp(random.uniform(*np.log(given))):.3g}")

        while len(found) < count:
            if build(**(drawn := {name: value(given) for name, given in self.ranges.items()})):
                found.append(drawn)
        return found

    def smallest(self, claim: str, failing: list[dict[str, Any]]) -> dict[str, Any]:
        """Search round the failing farms. If failures are rare, search close to each in turn."""
        by_size = sorted(failing, key=lambda one: sum(x for x in one.values() if type(x) is int))
        for farms, factor in [(failing, 3), *(([one], 1.3) for one in by_size)]:
            ranges = dict(self.ranges)
            for name, given in self.ranges.items():
                if isinstance(given, tuple) and isinstance(given[0], float):
                    seen = [one[name] for one in farms]
                    ranges[name] = (
                        max(min(seen) / factor, given[0]),
                        min(factor * max(seen), given[1]),
                    )
            found = mf.falsify(self.builder(claim), self.claims[claim], examples=40, **ranges)
            if found.parameters:
                return found.parameters
        return by_size[0]


PENALTY = {"penalty": (0.1, 30.0)}
ROWS = {
    "`Plain`": Row(models.Plain, FARM, times=3),
    "`Impatient`": Row(models.Impatient, FARM | {"patience": (0.1, 10.0)} | PENALTY),
    "`FiniteRoom`": Row(models.FiniteRoom, FARM | {"room": (4, 12)} | PENALTY),
    "`Batches`": Row(models.Batches, FARM | {"sizes": [(2,), (3,), (1, 5)]}),
    "`Breakdowns`": Row(
        models.Breakdowns,
        FARM | {"servers": (1, 3), "failure_rate": (0.01, 1.0), "repair_rate": (0.1, 10.0)},
        capacity=lambda m: (
            m.servers / (1 + m.failure_rate * (1 / m.repair_rate + 1 / m.setup_rate))
        ),
    ),
    "`Speeds`": Row(models.Speeds, FARM | {"exponent": [2, 3]}),
    "`TwoKinds`": Row(
        models.TwoKinds,
        {"fast_servers": (1, 2), "slow_servers": (1, 2)}
        | TRAFFIC
        | {"fast_power": (2.1, 8.0), "all_or_none": [False]},
        FOR_TWO_KINDS,
        capacity=lambda m: m.fast_rate * m.fast_servers + m.slow_rate * m.slow_servers,
        idle_price=lambda m: m.beta * m.arrival_rate * m.idle_share * m.fast_power,
    ),
    "`TwoPhases`, less variable": Row(models.TwoPhases, FARM | {"scv": (0.5, 0.9)}),
    "`TwoPhases`, more variable": Row(models.TwoPhases, FARM | {"scv": (1.5, 10.0)}),
    "`Hysteresis`": Row(
        models.Hysteresis,
        {
            "servers": (1, 4),
            "arrival_rate": (0.1, 3.0),
            "start_cost": (0.1, 30.0),
            "server_cost": (0.03, 30.0),
        },
        FOR_NO_SETUPS,
        idle_price=lambda m: m.server_cost / m.holding_cost,
    ),
}


def verdicts(row: Row) -> dict[str, tuple[int, list[Any]]]:
    """For each claim, the number of farms judged, and the parameters of those that break it."""
    judged, failing = dict.fromkeys(row.claims, 0), {claim: [] for claim in row.claims}
    cheap = row.draws(row.times * CHEAP, [SEED, 1], "2")
    for drawn in row.draws(row.times * ANY, [SEED, 0]) + cheap:
        best = mf.solve(row.kind(**drawn))
        for claim, test in row.claims.items():
            if row.builder(claim)(**drawn) and (check := test(best)).judged:
                judged[claim] += 1
                failing[claim] += [drawn] * (not check.holds)
    return {claim: (judged[claim], failing[claim]) for claim in row.claims}


def line(name: str) -> str:
    """One model's row of the table."""
    row, cells, examples = ROWS[name], [name], []
    for claim, (judged, failing) in verdicts(row).items():
        cells.append(f"**{len(failing)}** of {judged}" if failing else f"0 of {judged}")
        if failing:
            found = row.smallest(claim, failing)
            state = row.claims[claim](mf.solve(row.kind(**found))).violations[0].state
            given = ", ".join(
                f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
                for key, value in found.items()
                if key != "all_or_none"
            )
            examples.append(f"{claim}: `{given}` at {tuple(state.values())}")
    tuned = [gaps(row.kind(**drawn)) for drawn in row.draws(TUNED, TUNING_SEED)]
    for found in zip(*tuned, strict=True):
        cells.append(f"{abs(statistics.median(found)):.1%}, {abs(max(found)):.1%}")
    return f"| {' | '.join(cells)} | {'<br>'.join(examples)} |"


HEADER = (
    "| Model | Theorem 1 | Theorem 2 | Theorem 3 | (A.2) | Bulk's gap | Thresholds' gap "
    "| Smallest counterexamples found |\n|---|--:|--:|--:|--:|--:|--:|---|\n"
)


def main(page: Path | None) -> None:
    """Print the table, and replace the one in the page."""
    print(table := HEADER, end="")
    for name in ROWS:
        print(text := line(name), flush=True)
        table += f"{text}\n"
    if page:
        old = re.escape(HEADER) + r"(\|.*\n)*"
        text, count = re.subn(old, lambda _: table, page.read_text(encoding="utf-8"))
        if count != 1:
            sys.exit(f"{page} has no such table to replace.")
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
