"""Seeded random models agree with `from_rates`, with simulation and with Storm."""

import itertools

import numpy as np
import pytest
from random_models import RandomModel

import mdpfarm as mf
from mdpfarm import mdp


@pytest.mark.parametrize("seed", [k for k in range(40) if not len(RandomModel(k).drawn.move_to)])
def test_from_rates(seed):
    drawn = RandomModel(seed).drawn

    def actions(cell):
        for option in itertools.product(*map(range, drawn.counts)):
            at = slice(None), cell, *option
            rates = np.bincount([*drawn.to[at], drawn.ring[cell]], [*drawn.rate[at], 0.1])
            cost = drawn.cost[at[1:]] + drawn.rate[at] @ drawn.price
            yield mdp.Action(
                option, cost, {k: one for k, one in enumerate(rates) if k != cell and one}
            )

    right = mdp.policy_iteration(mdp.from_rates(0, actions).mdp).cost
    assert mf.solve(RandomModel(seed)).cost == pytest.approx(right, rel=2e-8)


@pytest.mark.parametrize("seed", range(12))
def test_simulation(seed):
    found = mf.solve(RandomModel(seed))
    run = mf.simulate(found.model, found, jobs=200_000, seed=seed)
    assert abs(run.cost - found.cost) <= 2.5 * np.ptp(run.cost_interval) / 2 + 1e-9
    assert np.ptp(run.cost_interval) < 0.3


@pytest.mark.parametrize("seed", range(12))
def test_storm(seed, tmp_path):
    stormpy = pytest.importorskip("stormpy")

    class Positive(RandomModel):  # Storm's test of precision needs a positive cost.
        def cost(self, s, a):
            return super().cost(s, a) + 100

    mf.export(Positive(seed), tmp_path / "model.drn")
    model = stormpy.build_model_from_drn(str(tmp_path / "model.drn"))
    result = stormpy.model_checking(model, stormpy.parse_properties("Rmin=? [LRA]")[0])
    assert result.get_value(0) == pytest.approx(mf.solve(RandomModel(seed)).cost + 100, rel=2e-6)
