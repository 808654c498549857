import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmisi
from lmisi.optimisers.soft_maximum import softened
from lmisi.problems.posing import pose
from lmisi.tuning.descent import Descent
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


def slopes(merit, x, direction, step, power=20):
    """Return the soft maximum's derivative along a direction, and its finite difference."""
    point, ahead, behind = (softened(merit, x + h * direction, power, 1) for h in (0, step, -step))
    return point.gradient() @ direction, (ahead.value - behind.value) / (2 * step)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("objective", ["h2", "hinf", *REQUIREMENTS, REQUIREMENTS], ids=str)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), require=st.lists(st.sampled_from(REQUIREMENTS), max_size=2))
def test_the_merit_has_the_true_cost_and_its_finite_difference_gradient(
    dt, objective, seed, require
):
    plant = stable_plant(seed, dt, noisy=bool(dt))
    descent = Descent(pose(plant, [[1, 1, 0], [0, 1, 1]], objective, require), 0)
    x, direction = np.random.default_rng(seed).normal(size=(2, descent.parameters.size))
    x *= 0.02
    merit, K = descent.merit(x), descent.controller(x).D
    true = (oracle.cost if isinstance(objective, str) else lmisi.evaluate)(plant, K, objective)
    assert np.exp(merit.start.top) == pytest.approx(true, rel=1e-6)
    derivative, slope = slopes(merit, x, direction, 1e-5)
    assert derivative == pytest.approx(slope, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("w", [range(40), range(18)], ids=["wide", "tall"])
def test_a_gain_with_many_signals_is_sampled_and_keeps_its_gradient(dt, w):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(36, 36)) / 12 - np.eye(36) * (not dt)
    B, C = rng.normal(size=(36, 4)), rng.normal(size=(4, 36))
    plant = lmisi.Plant.from_lqg(A, B, C, 1, 1, 1, 1, dt=dt).replace(D22=C @ B / 9)
    plant = plant.replace(B1=rng.normal(size=(36, 40)), D21=rng.normal(size=(4, 40)))
    goal = lmisi.NormBound("hinf", 1, z=range(20, 40), w=w)
    descent = Descent(pose(plant, None, goal), 0)
    x, direction = rng.normal(size=(2, 16))
    x *= 0.02
    merit = descent.merit(x)
    true = lmisi.evaluate(plant, descent.controller(x).D, goal)
    assert merit.sampled
    # Its peaks come from one parabola each, which need only be well within the run's tolerance.
    assert np.exp(merit.start.top) == pytest.approx(true, rel=1e-4)
    assert np.exp(softened(merit, x, 4096).value) == pytest.approx(true, rel=1e-3)
    derivative, slope = slopes(merit, x, direction, 1e-3)
    assert derivative == pytest.approx(slope, rel=5e-3, abs=5e-4)


@given(st.integers(0, 10**6), st.integers(0, 2), st.booleans())
def test_local_controllers_have_their_structure_cost_and_gradient(seed, order, delayed):
    rng, plant = np.random.default_rng(seed), stable_plant(seed, 1, noisy=True)
    delays = rng.integers(0, 3, (2, 3)) if delayed else None
    problem = pose(plant, [[1, 1, 0], [0, 1, 1]], "h2", dynamic=True, delays=delays)
    problem = problem.restructured(order=order)
    descent = Descent(problem, seed)
    x, direction = rng.normal(size=(2, descent.parameters.size))
    x *= 0.02
    merit, K = descent.merit(x), descent.controller(x)
    assert np.exp(merit.start.top) == pytest.approx(oracle.cost(plant, K, "h2"))
    derivative, slope = slopes(merit, x, direction, 1e-6)
    assert derivative == pytest.approx(slope, abs=1e-4)
    assert problem.restructured(order=None).structure.violation(K) is None
    again = descent.controller(descent.nearest(K))
    assert again.at(1.3j) == pytest.approx(K.at(1.3j), abs=1e-8)
