"""Descent, the preconditioner and the homotopy, each against its own definition."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import lmisi
from lmisi.budget import Budget
from lmisi.linalg.system import System
from lmisi.optimisers.minimax import Effort
from lmisi.problems.posing import as_problem, pose
from lmisi.structures import gain
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.structure import Parametrisation
from lmisi.tuning.descent import Descent
from lmisi.tuning.homotopy import Homotopy
from tests import oracle
from tests.plants import chain, shared_plant

SEEDS = st.integers(0, 10**6)


def unstable(seed, dt=0):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)) + 1.5 * np.eye(4), np.eye(4, 3) + rng.normal(size=(4, 3)) / 2
    return lmisi.Plant.from_lqr(A, B, 1, 1, dt=dt)


def near_lqr(seed, norm="h2"):
    plant = unstable(seed)
    K = -plant.B2.T @ la.solve_continuous_are(plant.A, plant.B2, np.eye(4), np.eye(3))
    descent = Descent(pose(plant, None, norm), seed)
    return descent, descent.nearest(System.gain(2 * K)), K


@pytest.mark.parametrize("coupled", [1500, 0])
def test_the_preconditioner_inverts_the_metric(monkeypatch, coupled):
    monkeypatch.setattr(gain, "MOST_COUPLED", coupled)
    descent, x, _ = near_lqr(1)
    R, Y = descent.merit(x).sensitivity(x)[1].curvature(1e-6)
    R = R if coupled else np.diag(np.diag(R))  # A large metric ignores the inputs' coupling.
    step = np.random.default_rng(0).normal(size=x.size)
    gradient = np.kron(R, Y) @ step
    assert descent.parameters.preconditioner(x, R, Y)(gradient) == pytest.approx(step)
    general = Parametrisation.preconditioner(descent.parameters, x, R, Y)
    assert general(gradient) == pytest.approx(step, rel=1e-5)


def test_preconditioned_descent_reaches_lqr_in_few_evaluations():
    descent, x, K = near_lqr(2)
    found = descent.improve(x, 1e-10, Effort(Budget(), 25))
    assert descent.controller(found).D == pytest.approx(K, abs=1e-2 * abs(K).max())


@given(SEEDS, st.sampled_from([0, 1]), st.sampled_from([Homotopy(), Homotopy(1)]))
def test_the_homotopy_stabilises_a_controllable_plant_from_zero(seed, dt, homotopy):
    plant = unstable(seed, dt)
    descent = Descent(pose(plant, None, "h2"), seed)
    x = descent.stabilise(np.zeros(12), homotopy, Effort(Budget(), 1500))
    assert oracle.extent(plant.A + plant.B2 @ descent.controller(x).D, dt) < dt


def test_the_homotopy_gives_up_where_no_gain_stabilises():
    plant = lmisi.Plant.from_lqr([[0, 1], [1, 0.1]], [0, 1], 1, 1)
    descent = Descent(pose(plant, [[1, 0]], "h2"), 0)
    assert descent.stabilise(np.zeros(1), Homotopy(), Effort(Budget(), 1500)) is None


def test_descent_moves_along_a_mode_that_the_cost_does_not_see():
    """The cost falls as the microgrid's integral gains near zero, where it loses stability."""
    plant, _ = shared_plant("hard_networks/microgrid")
    descent = Descent(pose(plant, None, "h2"), 0)
    x = descent.nearest(System.gain(lmisi.design_static(plant, method="si", refine=False).K))
    K = descent.controller(descent.improve(x, 1e-6, Effort(Budget(), 200))).D
    assert oracle.cost(plant, K, "h2") < 0.1423  # A sparser pattern reaches this.


def test_sqp_follows_an_integral_gain_to_zero():
    plant = lmisi.Plant.from_loop(control.tf([-1, 1], [5, 6, 1])).weighted(w=[0, 1], z=[1, 0.3])
    descent = Descent(as_problem(plant, Blocks(None, lmisi.PI()), "h2"), 0)
    K = descent.controller(
        descent.improve(descent.parameters.point([0.3, 0.1]), 1e-6, Effort(Budget(), 60))
    )
    least = minimize_scalar(lambda k: oracle.cost(plant, np.array([[k]]), "h2"), bounds=(0, 5)).fun
    assert lmisi.evaluate(plant, control.ss(K.A, K.B, K.C, K.D)) == pytest.approx(least, rel=1e-3)


def test_descent_on_samples_reaches_the_centralised_optimum_of_a_full_gain():
    plant = chain(16)[0]
    descent = Descent(pose(plant, None, "hinf"), 0)
    x = descent.nearest(System.gain(-plant.B2.T))
    assert descent.merit(x).sampled
    found = descent.improve(x, 3e-4, effort := Effort(Budget(), 300))
    cost = oracle.cost(plant, descent.controller(found).D, "hinf")
    # Under state feedback a level is reached if and only if its Riccati equation has X ≥ 0.
    B, R = np.hstack([plant.B1, plant.B2]), np.repeat([-((cost / 1.002) ** 2), 1], 16)
    H = np.block([[plant.A, -B / R @ B.T], [-np.eye(32), -plant.A.T]])
    assert np.abs(np.linalg.eigvals(H).real).min() < 1e-9
    assert effort.spent < 300
