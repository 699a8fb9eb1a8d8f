"""The richer farms' engine, as the others see it."""

from mdpfarm._engines._farm._evaluate import farm_metrics
from mdpfarm._engines._interface import Answer, CutOff, Engine, Settings
from mdpfarm._engines._richer._answer import RicherAnswer, richer_choices
from mdpfarm._engines._richer._cut_off import cut_off_warnings, solve_pair
from mdpfarm._engines._richer._policies import metrics_of_law, table_of
from mdpfarm._model import BURSTS, MAX_STARTING, NO_CANCEL, SLEEP, SLOTS, Farm, Prices
from mdpfarm._policies import Policy, Sleep, Table, Thresholds
from mdpfarm._theorems import thresholds_of

_FEATURES = SLOTS, MAX_STARTING, NO_CANCEL, SLEEP, BURSTS


def _optimum(farm: Farm, prices: Prices, settings: Settings) -> Answer:
    solved, roomier = solve_pair(farm, prices, settings)
    # The roomier solution's actions aren't bent near the cut-off that is reported.
    source = roomier if roomier and settings.max_jobs is None else solved
    policy: Table | Thresholds
    if not farm.cancel or farm.sleep_wake_rate or farm.phases:
        policy = table_of(source.model, source.actions, solved.law.shape[1] - 1)
    else:
        turn_on, turn_off = thresholds_of(richer_choices(source))
        policy = Thresholds(turn_on=turn_on, turn_off=turn_off)
    return RicherAnswer(
        policy=policy,
        metrics=metrics_of_law(farm, solved.model, solved.actions, solved.law),
        gain=solved.gain,
        bounds=solved.bounds,
        iterations=solved.iterations,
        servers_on=solved.weight(),
        cut_off=CutOff.of(solved.law, solved.gain, roomier.gain if roomier else None),
        warnings=cut_off_warnings(farm, solved, roomier, settings),
        farm=farm,
        solved=solved,
        roomier=roomier,
    )


def _evaluates(policy: Policy) -> tuple[str, ...]:
    sleeps = isinstance(policy, Sleep) and policy.sleepers
    return (SLOTS, MAX_STARTING, SLEEP) if sleeps else _FEATURES


ENGINE = Engine(
    methods={
        "modified-policy-iteration": 1000,
        "policy-iteration": 1000,
        "value-iteration": 100_000_000,
        "linear-program": 1000,
    },
    solves=_FEATURES,
    optimum=_optimum,
    evaluates=_evaluates,
    evaluate=farm_metrics,
)
