"""The formulas for one queue, against Monte Carlo from the same state and against the paper."""

import math

import numba
import numpy as np
import pytest

from mdpfarm import InputError
from mdpfarm.dispatch import Queue
from mdpfarm.times import parse

PATHS = 300_000
ORDERS = {"fcfs": 0, "lcfs": 1, "ps": 2, "srpt": 3}


@numba.njit(cache=True)
def walk(order, start, delay, first_gaps, first_sizes, gaps, sizes, setups):
    """Job time, running time and duration of each path, until it is empty after its first gap.

    The first gap ends with a job of the first size, or with none if that is negative.
    """
    totals, left, drawn = np.zeros((len(first_gaps), 3)), np.zeros(5000), 0
    for path in range(len(first_gaps)):
        n, wait, gap, size = len(start), delay, first_gaps[path], first_sizes[path]
        for k in range(n):
            left[k] = start[k]
        while True:
            while gap > 0:
                step, at = gap, n - 1 if order == 1 else 0
                for k in range(n if order >= 2 else 0):
                    at = k if left[k] < left[at] else at
                if wait > 0:
                    step = min(gap, wait)
                    wait -= step
                elif n:
                    step = min(gap, left[at] * (n if order == 2 else 1))
                    for k in range(n):
                        left[k] -= step / n if order == 2 else step * (k == at)
                totals[path, 0] += n * step
                totals[path, 1] += step * (n > 0)
                totals[path, 2] += step * (n > 0 or size != np.inf)
                gap -= step
                if n and wait == 0 and left[at] < 1e-12:
                    n -= 1
                    for k in range(at, n):
                        left[k] = left[k + 1]
            if size == np.inf:
                size = sizes[drawn] if n else -1.0
            if size >= 0:
                wait = wait if n else setups[drawn]
                left[n] = size
                n += 1
            if not n:
                break
            drawn += 1
            if drawn == len(gaps):
                raise ValueError("out of random numbers")
            gap, size = gaps[drawn], np.inf
    return totals


def paths(queue, remaining, setup_left, next_rate=None, next_sizes=-1.0, order=None):
    rng, pool = np.random.default_rng(1), 8 * PATHS
    delay = queue.setup_delay
    totals = walk(
        ORDERS[order or queue.discipline],
        np.array(remaining[::-1] if queue.discipline == "lcfs" else remaining, float),
        float(setup_left),
        rng.exponential(1 / next_rate, PATHS) if next_rate else np.zeros(PATHS),
        np.full(PATHS, next_sizes),
        rng.exponential(1 / queue.arrival_rate, pool),
        queue.service.sample(rng, pool),
        parse(delay).sample(rng, pool) if isinstance(delay, str) else np.full(pool, float(delay)),
    )
    return totals.T


def relative_costs(queue, *state):
    """A path's cost less the mean rate for as long: once empty, its value is the empty queue's."""
    jobs, running, duration = paths(queue, *state)
    return queue.holding_cost * jobs + queue.running_cost * running - queue.mean_cost() * duration


def matches(samples, exact):
    error = samples.std() / math.sqrt(len(samples))
    assert error < 0.04
    return abs(samples.mean() - exact) < 4 * error


def queue_for(discipline, **options):
    service = "deterministic:mean=0.9" if discipline == "ps" else "erlang:mean=0.9,k=2"
    usual = {"arrival_rate": 0.4, "service": service, "setup_delay": 1.5}
    return Queue(discipline=discipline, **(usual | options))


PRICES = pytest.mark.parametrize(
    "prices", [{}, {"holding_cost": 0, "running_cost": 2}], ids=["response", "running"]
)
DISCIPLINES = pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "ps"])


@PRICES
@DISCIPLINES
@pytest.mark.parametrize(("remaining", "setup_left"), [([0.8, 0.2, 0.5], 0), ([0.9, 0.9], 1.1)])
def test_value_agrees_with_monte_carlo(discipline, prices, remaining, setup_left):
    queue = queue_for(discipline, **prices)
    value = queue.value(remaining, setup_left=setup_left)
    assert matches(relative_costs(queue, remaining, setup_left), value)


@DISCIPLINES
def test_random_setups_agree_with_monte_carlo(discipline):
    queue = queue_for(discipline, setup_delay="uniform:mean=1.5", running_cost=0.7)
    assert matches(relative_costs(queue, [0.9], 2.0), queue.value([0.9], setup_left=2))
    assert matches(relative_costs(queue, [], 0, None, 0.9), queue.admission_cost(0.9, []))
    one_cycle = queue.arrival_rate, queue.service.sample(np.random.default_rng(2), PATHS)
    assert matches(relative_costs(queue, [], 0, *one_cycle), 0)


@PRICES
@DISCIPLINES
def test_admission_cost_is_the_rise_in_value(discipline, prices):
    queue, size = queue_for(discipline, **prices), 0.9 if discipline == "ps" else 1.7
    for remaining, delay in ([], 0), ([0.8, 0.2], 0), ([0.9, 0.9, 0.9], 0.6):
        joined = [size, *remaining] if discipline == "lcfs" else [*remaining, size]
        after = queue.value(joined, setup_left=delay if remaining else queue.setup_delay)
        rise = after - queue.value(remaining, setup_left=delay)
        assert queue.admission_cost(size, remaining, setup_left=delay) == pytest.approx(rise)


@pytest.mark.slow
@PRICES
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
@pytest.mark.parametrize("next_service", [None, "exponential:mean=0.6"])
@pytest.mark.parametrize(("remaining", "setup_left"), [([], 0), ([0.4, 0.7], 0.5)])
def test_lookahead_agrees_with_monte_carlo(discipline, prices, next_service, remaining, setup_left):
    queue = queue_for(discipline, **prices)
    sizes = parse(next_service).sample(np.random.default_rng(2), PATHS) if next_service else -1.0
    cost = queue.lookahead_cost(
        remaining, setup_left=setup_left, next_rate=1.1, next_service=next_service
    )
    assert matches(relative_costs(queue, remaining, setup_left, 1.1, sizes), cost)


def equation_12(queue, remaining, delta, rate, mean):
    lam, s = queue.arrival_rate, queue.setup_delay
    rho, star, y = lam * queue.service.mean, rate * mean, delta + np.cumsum(remaining)
    u, penalty = delta + sum(remaining), s * (2 + lam * s) / (2 * (1 + lam * s))
    return (
        y.sum()
        + (len(y) + 1 - np.exp(-rate * y).sum()) * (star - rho) / rate
        + lam * delta**2 / 2
        + (lam - rate) * (1 - rate * delta - math.exp(-rate * delta)) / rate**2
        + (lam * (rho - star - rate * u) + (rate - lam) * math.exp(-rate * u)) / rate * penalty
    ) / (1 - rho)


def test_lookahead_is_equation_12():
    queue = queue_for("lcfs")
    cost = queue.lookahead_cost(
        [0.4, 0.7], setup_left=0.5, next_rate=1.1, next_service="weibull:mean=0.6,cv=3"
    )
    assert cost == pytest.approx(equation_12(queue, [0.4, 0.7], 0.5, 1.1, 0.6))


def test_correction_a_job_of_size_zero_still_starts_a_setup():
    """The paper sets X* = 0 in equation 12 to mean that the next job goes elsewhere."""
    queue = Queue(arrival_rate=0.5, service="exponential", discipline="lcfs", setup_delay=2)
    printed = equation_12(queue, [1.0], 0, 1.0, 0.0)
    ours = queue.lookahead_cost([1.0], next_rate=1, next_service=None)
    no_job = relative_costs(queue, [1.0], 0, 1.0)
    assert (printed, ours) == pytest.approx((0.170, -0.934), abs=5e-4)
    assert matches(no_job, ours)
    assert not matches(no_job, printed)
    assert matches(relative_costs(queue, [1.0], 0, 1.0, 0.0), printed)


def test_correction_equation_20_needs_a_discipline_blind_to_sizes():
    """Corollary 5 claims every work-conserving discipline. Shortest-remaining-first is one."""
    queue = Queue(arrival_rate=0.4, service="exponential", discipline="fcfs", setup_delay=2)
    cycle = queue, [], 0, 0.4, np.random.default_rng(2).exponential(1, PATHS)
    means = {}
    for order in ORDERS:
        jobs, _, duration = paths(*cycle, order=order)
        means[order] = jobs.sum() / duration.sum() / 0.4
    assert means.pop("srpt") < 0.92 * queue.mean_response_time()
    assert list(means.values()) == pytest.approx([queue.mean_response_time()] * 3, rel=0.015)


def test_ps_value_is_equations_14_and_17():
    queue, lam, d = queue_for("ps"), 0.4, 0.9
    rho, n, delta, x = lam * d, 3, 0.7, [0.8, 0.5, 0.2]
    in_setup = rho * (n * d + delta) / (1 - rho) ** 2
    in_setup += (2 * n * n * d + (1 + rho) * (2 * n + lam * delta) * delta) / (2 * (1 - rho))
    u = sum(x)
    serving = 2 * np.dot(x, [1, 2, 3]) + (lam * (d + (1 - rho) * u) / (1 - rho) ** 2 - 1) * u
    drain = queue.mean_cost() / (1 - rho)
    assert queue.value(x) == pytest.approx(serving - u * drain)
    value = queue.value([d] * n, setup_left=delta)
    assert value == pytest.approx(in_setup - (n * d + delta) * drain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: queue_for("lcfs", arrival_rate=2), "load 1.8.*below 1.11111"),
        (lambda: queue_for("lifo"), "unknown discipline 'lifo'"),
        (lambda: queue_for("ps", service="exponential").value([1]), "no value function"),
        (lambda: queue_for("ps", service="uniform").mean_response_time(), "no mean response"),
        (lambda: queue_for("ps").value([0.3], setup_left=1), "0.3 doesn't fit ps"),
        (lambda: queue_for("ps").admission_cost(2, []), "size 2 doesn't fit ps"),
        (lambda: queue_for("fcfs").value([], setup_left=1), "needs a job"),
        (lambda: queue_for("fcfs").value(3), "not a list"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
