import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from lmisi.linalg.system import System
from lmisi.problems.posing import pose
from lmisi.tuning.descent import Descent
from lmisi.tuning.merit import quadratic_penalty
from tests import oracle
from tests.plants import random_plant

REQUIREMENTS = [
    lmisi.DecayRate(3),
    lmisi.Damping(0.99),
    lmisi.PoleRadius(0.2),
    lmisi.GainBound(1e-3),
    lmisi.NormBound("hinf", 0.1, z=[0, 4]),
    lmisi.NormBound("h2", 0.1, w=[1]),
    lmisi.NormBound("hinf", 0.1, band=(0.2, 2)),
    lmisi.LoopBound("T", 1e-3, at="u"),
    lmisi.LoopBound("GS", 0.1, signals=[1]),
    lmisi.Tracking(5),
]


def stable_plant(seed, dt, noisy):
    """Output feedback with every D in play."""
    rng, plant = np.random.default_rng(seed), random_plant(seed, p=3, dt=dt)
    extent = oracle.extent(plant.A, dt)
    A = plant.A * 0.6 / extent if dt else plant.A - (extent + 0.6) * np.eye(4)
    D11 = noisy * 0.1 * rng.normal(size=plant.D11.shape)
    return plant.replace(A=A, D11=D11, D21=noisy * plant.D21, D22=rng.normal(size=(3, 2)))


@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 0.5]),
    st.sampled_from(["h2", "hinf", *REQUIREMENTS, REQUIREMENTS]),
    st.lists(st.sampled_from(REQUIREMENTS), max_size=2),
)
def test_the_merit_has_the_true_cost_and_its_finite_difference_gradient(seed, dt, norm, require):
    plant = stable_plant(seed, dt, noisy=bool(dt))
    problem = pose(plant, [[1, 1, 0], [0, 1, 1]], norm, require)
    descent = Descent(problem, 0)
    merit = descent.merit()
    merit.penalty, merit.smoothing = quadratic_penalty(1, 0.1), 0.05
    x, direction = np.random.default_rng(seed).normal(size=(2, descent.parameters.size))
    x *= 0.02
    point, ahead, behind = (merit(x + step * direction) for step in (0, 1e-5, -1e-5))
    K = descent.controller(x).D
    true = oracle.cost(plant, K, norm) if isinstance(norm, str) else lmisi.evaluate(plant, K, norm)
    assert point.cost.ratio == pytest.approx(true, rel=1e-6)
    slope = (ahead.value - behind.value) / 2e-5
    assert point.gradient @ direction == pytest.approx(slope, rel=2e-3, abs=1e-3)


@given(st.integers(0, 10**6), st.integers(0, 2), st.booleans(), st.booleans())
def test_local_controllers_have_their_structure_cost_and_gradient(seed, order, delayed, beside):
    rng, plant = np.random.default_rng(seed), stable_plant(seed, 1, noisy=True)
    delays = rng.integers(0, 3, (2, 3)) if delayed else None
    problem = pose(plant, [[1, 1, 0], [0, 1, 1]], "h2", dynamic=True, delays=delays)
    parts = (0.03 * rng.normal(size=shape) for shape in [(2, 2), (2, 3), (2, 2), (2, 3)])
    problem = problem.restructured(order=order, base=System(*parts, 1) if beside else None)
    descent = Descent(problem, seed)
    merit = descent.merit()
    x, direction = rng.normal(size=(2, descent.parameters.size))
    point, ahead, behind = (merit(0.02 * x + step * direction) for step in (0, 1e-6, -1e-6))
    K = descent.controller(point.x)
    assert point.cost.ratio == pytest.approx(oracle.cost(plant, K, "h2"))
    assert point.gradient @ direction == pytest.approx(
        (ahead.value - behind.value) / 2e-6, abs=1e-4
    )
    if not beside:
        assert problem.restructured(order=None).structure.violation(K) is None
        again = descent.controller(descent.nearest(K))
        assert again.at(1.3j) == pytest.approx(K.at(1.3j), abs=1e-8)
