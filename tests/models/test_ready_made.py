"""Each ready-made model against a closed form or the plain farm, and its checks."""

import dataclasses
import math

import numpy as np
import pytest

import mdpfarm as mf
from mdpfarm.models import (
    Batches,
    Breakdowns,
    Family,
    FiniteRoom,
    Hysteresis,
    Impatient,
    Plain,
    Speeds,
    TwoKinds,
    TwoPhases,
)

# Computed outside this package.
KNOWN = [
    (Plain(6, 3, 0.5, 1), 1.995376613),
    (Plain(6, 3, 0.5, 1, all_or_none=True), 1.995376613),
    (Impatient(6, 3, 0.5, 1, patience=2, penalty=5), 2.218278202),
    (Impatient(6, 8, 0.2, 0.3, patience=1, penalty=2), 1.650653583),
    (FiniteRoom(6, 7, 0.5, 0.5, room=15, penalty=4), 2.298245388),
    (Batches(6, 3, 0.5, 1), 2.7182047),
    (Speeds(6, 3, 0.5, 1), 4.516331939),
    (TwoPhases(4, 1.5, 0.5, 2), 2.507081546),
    (TwoKinds(3, 4, 4, 0.5, 0.3), 2.752849553),
    (TwoKinds(3, 4, 4, 0.5, 0.3, all_or_none=False), 2.752849553),
    (Hysteresis(8, 4, start_cost=3, stop_cost=1.5), 15.251223173),
]
EACH = {type(model): model for model, _ in KNOWN} | {Breakdowns: Breakdowns(3, 1, 1, 1, 0.1, 1)}
# No constant is at its default, so that each must be wired in.
FARM = {"servers": 4, "arrival_rate": 3, "setup_rate": 0.4, "service_rate": 1.7}
POWERS = {"idle_power": 0.45, "setup_power": 1.3}
SHARED = FARM | POWERS | {"beta": 0.8, "switch_cost": 0.3}


def costs(model, expected):
    return mf.solve(model).cost == pytest.approx(expected, rel=1e-6)


def farm_cost(**changes):
    return mf.solve(mf.Farm(**FARM | POWERS | changes), beta=0.8, switch_cost=0.3).cost


@pytest.mark.parametrize(("model", "cost"), KNOWN, ids=lambda one: type(one).__name__)
def test_known_optima(model, cost):
    assert costs(model, cost)


@pytest.mark.parametrize(
    "model",
    [
        Plain(**SHARED),
        Impatient(**SHARED, patience=1e10, penalty=1),
        FiniteRoom(**SHARED, room=150, penalty=1000),
        Batches(**SHARED, sizes=1),
        Speeds(**SHARED, speeds=[1], busy_power=0),
        Breakdowns(**SHARED, failure_rate=0, repair_rate=1),
    ],
    ids=lambda one: type(one).__name__,
)
def test_the_farm_is_a_limit(model):
    assert costs(model, farm_cost())


def test_jobs_as_impatient_as_service_is_fast_make_an_infinite_server_queue():
    found = mf.solve(Impatient(3, 5, 1, beta=0, patience=0.5, penalty=7, service_rate=2))
    waiting = sum(
        (jobs - 3) * math.exp(-2.5) * 2.5**jobs / math.factorial(jobs) for jobs in range(3, 60)
    )
    assert found.cost == pytest.approx((2.5 + 7 * 2 * waiting) / 5, rel=1e-6)


def test_a_room_with_no_queue_loses_erlangs_share():
    terms = [4**jobs / math.factorial(jobs) for jobs in range(4)]
    lost = terms[-1] / sum(terms)
    model = FiniteRoom(3, 8, 1, beta=0, room=3, penalty=5, service_rate=2)
    assert costs(model, (1 - lost) / 2 + 5 * lost)


def test_batches_at_one_server():
    mean, square = (3 * 1 + 2 * 2 + 7) / 6, (3 * 1 + 2 * 4 + 49) / 6
    model = Batches(1, 0.8, 1, beta=0, sizes=(1, 2, 7), weights=(3, 2, 1), service_rate=2)
    assert costs(model, (square / mean + 1) / 2 / (2 - 0.8))


def test_one_speed_is_a_faster_farm():
    busy = 3 / (1.7 * 1.5)
    model = Speeds(**SHARED, speeds=1.5, busy_power=0.7, exponent=3)
    assert costs(model, farm_cost(service_rate=1.7 * 1.5) + 0.8 * busy * 0.7 * 1.5**3)


@pytest.mark.parametrize("scv", [0.5, 0.7, 1, 4])
def test_two_phases_at_one_server_follow_pollaczek_and_khinchine(scv):
    model = TwoPhases(1, 1.2, 1, beta=0, scv=scv, service_rate=2)
    assert costs(model, 0.5 + 0.5 * 0.6 / (1 - 0.6) * (1 + scv) / 2)


def test_one_server_that_breaks_down():
    """The M/M/1 queue with interruptions, each of which lasts a repair and then a setup."""
    arrival, service, failure, repair, setup = 0.7, 2, 0.2, 0.8, 3
    down = 1 / repair + 1 / setup
    square, stretch = down**2 + 1 / repair**2 + 1 / setup**2, 1 + failure * down
    time = (stretch + service * failure * square / 2 / stretch) / (service - arrival * stretch)
    model = Breakdowns(1, arrival, setup, 0, failure, repair, service_rate=service)
    always_on = Family(lambda model, s: {"setups": 1 - s.on - s.broken})()
    assert mf.evaluate(model, always_on).cost == pytest.approx(time, rel=1e-6)


@pytest.mark.parametrize(("kind", "servers"), [("fast", (4, 0)), ("slow", (0, 4))])
def test_one_kind_alone_is_the_farm(kind, servers):
    own = {f"{kind}_rate": 1.7, f"{kind}_power": 2.5}
    model = TwoKinds(*servers, 3, 0.4, 0.8, idle_share=0.3, setup_share=1.2, **own)
    farm = mf.Farm(**FARM, idle_power=0.3 * 2.5, setup_power=1.2 * 2.5)
    assert costs(model, mf.solve(farm, beta=0.8).cost + 0.8 * 2.5 * 3 / 1.7)


@pytest.mark.parametrize("server_cost", [1, 30])
def test_one_server_with_prices_follows_the_best_n_policy(server_cost):
    """It starts at n jobs and stops at none, unless staying on costs less."""
    load, n = 0.6, np.arange(1, 50)
    cycling = 0.5 * (n - 1) / 2 + server_cost * load + (9 + 4) * 1.2 * (1 - load) / n
    model = Hysteresis(1, 1.2, 9, 4, service_rate=2, holding_cost=0.5, server_cost=server_cost)
    assert costs(model, 0.5 * load / (1 - load) + min(cycling.min(), server_cost))


def test_units_become_seconds():
    given = Impatient(6, "120/min", "1/2m", 1, patience="1.5m", penalty=5, service_rate="4/s")
    assert given == Impatient(6, 2, 1 / 120, 1, patience=90, penalty=5, service_rate=4)


@pytest.mark.parametrize("model", EACH.values(), ids=lambda one: type(one).__name__)
@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "many", None, []])
def test_every_field_is_checked(model, bad):
    for field in dataclasses.fields(model):
        with pytest.raises(mf.InputError, match=field.name.replace("_", " ")):
            dataclasses.replace(model, **{field.name: bad})


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (Plain, {"servers": 2.5}, "not a whole number"),
        (Impatient, {"patience": "3/s"}, "is a rate, not a time"),
        (Batches, {"sizes": (2, 2)}, "repeat"),
        (Batches, {"weights": (1, 2, 3)}, "one for each size"),
        (TwoPhases, {"scv": 0.4}, "0.5 or more"),
        (TwoKinds, {"slow_rate": 3}, "Swap"),
    ],
)
def test_what_makes_no_sense_is_refused(kind, changes, message):
    with pytest.raises(mf.InputError, match=message):
        dataclasses.replace(EACH[kind], **changes)


def test_a_subclass_adds_fields_of_its_own():
    @dataclasses.dataclass(frozen=True)
    class Paid(Plain):
        rent: float

        def cost(self, s, a):
            return super().cost(s, a) + self.rent

    assert costs(Paid(6, 3, 0.5, 1, -5), 1.995376613 - 5)
