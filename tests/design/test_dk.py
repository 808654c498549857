"""Designs for a MuBound, against published values and a sweep."""

import numpy as np
import pytest

import lmisi
from benchmarks.mu_plants import column, suspension
from lmisi.budget import Budget
from lmisi.linalg.system import System
from lmisi.loops.verified import verified_loop
from lmisi.tuning.scalings import RationalScalings
from tests import oracle
from tests.goals.test_mu import responses, swept_mu


def test_the_column_beats_the_published_designs(tmp_path):
    """Plain D-K iteration stalls above 1.01, and dkpy's published value is 1.0144."""
    plant, goal = column()
    design = lmisi.design_dynamic(plant, None, goal, refine=False)
    assert design.cost <= 0.99 and design.K.nstates <= 22
    assert design.lower_bound is None
    design.save(tmp_path / "design.npz")
    assert lmisi.load_design(tmp_path / "design.npz").cost == design.cost


def test_a_sampled_suspension_meets_a_requirement_that_one_round_misses():
    plant, goal = suspension()[0].sample(1e-3), lmisi.MuBound([1, 3], 0.95)
    design = lmisi.design_dynamic(plant, None, "hinf", require=[goal], refine=False)
    swept = swept_mu(oracle.close(plant, design.K), plant.dt, 1, 1)
    assert swept * (1 - 1e-6) <= design.margins[0].value <= min(0.95, swept * 1.002)


def test_under_a_pattern_the_k_step_is_the_si_step():
    """The first block has lopsided units, which mislead an H∞ design and leave μ as it is."""
    eye, zero, S = np.eye(2), np.zeros((2, 2)), [[1, 0], [1, 1]]
    plant = lmisi.Plant(
        A=[[-1, 0], [1, -2]],
        B1=np.hstack([0.03 * eye, eye]),
        B2=eye,
        C1=np.vstack([zero, 2 * eye]),
        D12=np.vstack([10 * eye, zero]),
        C2=eye,
        D21=np.hstack([zero, 0.25 * eye]),
    )
    goal, options = lmisi.MuBound([2, 2]), {"method": "si", "terms": 3, "refine": False}
    design = lmisi.design_dynamic(plant, S, goal, **options)
    plain = lmisi.design_dynamic(plant, S, "hinf", **options)
    assert design.cost == pytest.approx(swept_mu(oracle.close(plant, design.K), 0, 2, 2), rel=1e-3)
    assert design.cost < 0.99 * lmisi.evaluate(plant, plain.K, goal)
    assert abs(design.K(1j)[0, 1]) < 1e-9


@pytest.mark.parametrize("dt", [0, 0.002])
def test_fitted_scalings_bring_the_norm_of_a_loop_near_its_mu(dt):
    plant, goal = suspension()
    plant, K = plant.sample(dt) if dt else plant, np.array([[-3.0, 0.05]])
    scalings = RationalScalings(goal.structure, 2)
    scalings.fit(verified_loop(plant, System.gain(K, dt)), goal.channel, Budget())
    mu, scaled = lmisi.evaluate(plant, K, goal), scalings.scaled(plant)
    assert mu * 0.999 <= oracle.cost(scaled, K, "hinf") <= mu * 1.02 < oracle.cost(plant, K, "hinf")
    grid = np.array([0.3, 7.0])
    before, after = (responses(*oracle.close(each, K), dt, grid) for each in (plant, scaled))
    assert after[:, 0, 0] == pytest.approx(before[:, 0, 0])
