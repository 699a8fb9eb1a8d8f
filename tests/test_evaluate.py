import mpmath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PAPER, REFERENCE, SMALL, brute_force, farms, means

import mdpfarm as mf
from mdpfarm.policies import BulkSetup, StaggeredThreshold, Static, Thresholds

ENTRIES = [e for e in REFERENCE["policies"] if e["policy"].startswith(("bulk", "staggered"))]
QUICK = farms(loads=(0.05, 0.7), setup_rates=(0.3, 10))


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["policy"])
def test_reference_policies(entry):
    metrics = mf.evaluate(mf.Farm(**entry["farm"]), entry["policy"])
    for name in "mean_response_time", "mean_idle", "mean_setup":
        assert getattr(metrics, name) == pytest.approx(entry[name], rel=1e-10)


@settings(max_examples=40)
@given(QUICK, st.integers(0, 5), st.integers(1, 4), st.booleans())
def test_families_match_the_papers_definitions(farm, static, k, bulk):
    static = min(static, farm.servers)

    def setups(i, j):
        wanted = max(max(j - static, 0) // k - (i - static), 0)
        return min(farm.servers * wanted if bulk else wanted, farm.servers - i)

    expected = brute_force(farm, lambda i, j: i > max(j, static), setups, (static, 0), 500)
    policy = (BulkSetup if bulk else StaggeredThreshold)(static=static, k=k)
    assert means(mf.evaluate(farm, policy)) == pytest.approx(expected, rel=1e-8, abs=1e-10)


@settings(max_examples=80)
@given(QUICK, st.data())
def test_general_thresholds_match_a_sparse_solve(farm, data):
    """Includes tied turn-offs, turn-offs of busy servers, and setups that are undone at once."""
    size = farm.servers
    off = sorted(data.draw(st.lists(st.integers(-1, 7), min_size=size, max_size=size)))
    on = [
        sorted(data.draw(st.lists(st.integers(0, 12), min_size=1, max_size=size - i)))
        for i in range(size)
    ]
    expected = brute_force(
        farm, lambda i, j: j <= off[i - 1], lambda i, j: sum(j >= t for t in on[i]), (size, 20), 600
    )
    metrics = mf.evaluate(farm, Thresholds(turn_on=on, turn_off=off))
    assert means(metrics) == pytest.approx(expected, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(("servers", "load"), [(1, 0.3), (58, 50), (1000, 999), (10_000, 9900)])
def test_static_is_erlang_c(servers, load):
    with mpmath.workdps(30):
        last = mpmath.mpf(load) ** servers / mpmath.factorial(servers) * servers / (servers - load)
        rest = mpmath.exp(load) * mpmath.gammainc(servers, load, regularized=True)
        expected = 1 + last / (last + rest) / (servers - load)
    metrics = mf.evaluate(
        mf.Farm(servers=servers + 3, arrival_rate=load, setup_rate=1), Static(servers)
    )
    assert metrics.mean_response_time == pytest.approx(float(expected), rel=1e-12)
    assert metrics.mean_idle == pytest.approx(servers - load, rel=1e-10)


def test_rows_that_span_more_than_a_double():
    """One server can't keep up, so its row grows as 1.5^j, up to 1e880."""
    farm, threshold = mf.Farm(servers=2, arrival_rate=1.5, setup_rate=1), 5000
    metrics = mf.evaluate(farm, Thresholds(turn_on=[0, threshold], turn_off=[-1, 1]))
    assert metrics.mean_jobs == pytest.approx(threshold / 2, rel=0.002)  # a sawtooth
    assert metrics.switch_rate == pytest.approx(1 / (4 * threshold), rel=0.002)


def test_a_law_beyond_double_precision_raises():
    farm = mf.Farm(servers=1100, arrival_rate=900, setup_rate=1)
    policy = Thresholds(turn_on=[0] * 1099 + [9000], turn_off=[-1] * 1099 + [0])
    with pytest.raises(mf.ConvergenceError, match="server 1100"):
        mf.evaluate(farm, policy)


def test_optimal_stands_for_the_solution():
    assert means(mf.evaluate(SMALL, "optimal", beta=10)) == pytest.approx(
        means(mf.solve(SMALL, beta=10).metrics), rel=1e-12
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Static(2), "at least 3 servers"),
        (Static(5), "the farm has 4"),
        (BulkSetup(static=5, k=1), "the farm has 4"),
        (Thresholds(turn_on=[1], turn_off=[0]), "thresholds for 1 servers"),
        (Thresholds(turn_on=[1, 2, None, 4], turn_off=[0, 1, 2, 3]), "without bound"),
        (Thresholds(turn_on=[1, 2, 3, 4], turn_off=[0, 2, 1, 3]), "rising order"),
        (Thresholds(turn_on=[1, 2, 3, None], turn_off=[-1] * 4), "neither starts nor stops"),
        (7, "not a policy"),
    ],
)
def test_policies_that_do_not_fit(policy, message):
    with pytest.raises(mf.InputError, match=message):
        mf.evaluate(SMALL, policy)


def test_huge_thresholds_are_refused():
    with pytest.raises(mf.SizeLimitError, match="GB"):
        mf.evaluate(PAPER, BulkSetup(static=0, k=10**9))


def test_action():
    policy = StaggeredThreshold(static=1, k=2)
    actions = [policy.action(SMALL, servers_on=2, jobs=jobs) for jobs in range(10)]
    assert actions == [-1, -1, 0, 0, 0, 1, 1, 2, 2, 2]
    assert policy.action(SMALL, servers_on=4, jobs=0) == -3
