"""The sparse loop and the test of stability, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import chdtr

import lmisi
from lmisi.linalg import adi
from lmisi.loops.probes import chance_of_error
from lmisi.loops.sparse import SparseLoop, posed_for
from lmisi.verify.sparse.verdict import CHANCE_OF_ERROR, is_shown_stable
from tests import oracle
from tests.design.sparse.networks import network, planted


def general_plant(rng, dt, n=20):
    A, E = rng.normal(size=(n, n)) / n**0.5, np.eye(n) + 0.05 * rng.normal(size=(n, n))
    A = 0.7 * A if dt else A - 1.3 * np.eye(n)
    shapes = {"C1": (5, n), "C2": (6, n), "D12": (5, 3), "D11": (5, 4), "D21": (6, 4)}
    parts = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    parts |= {} if dt else {"D11": 0, "D21": 0}
    B1, B2 = rng.normal(size=(n, 4)), rng.normal(size=(n, 3))
    return lmisi.Plant(E @ A, B1, B2, **parts, E=E, dt=dt, sparse=True)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("threaded", [False, True])
def test_the_cost_and_its_gradient_are_those_of_the_lyapunov_equation(dt, threaded, monkeypatch):
    if threaded:
        monkeypatch.setattr(adi, "_THREADED_WORK", 0)
        monkeypatch.setattr(adi, "allows_threads", lambda: True)
    rng = np.random.default_rng(dt)
    plant, K, change = general_plant(rng, dt), 0.002 * rng.normal(size=(3, 6)), rng.random((3, 6))
    loop = SparseLoop(posed_for(plant, sp.csr_array(K)), sp.csr_array(K))
    response = loop.respond(np.eye(4), 1e-12)
    v = loop.adjoint(response.steps, response.z)
    dense = plant.replace(sparse=False)
    low, middle, high = (oracle.cost(dense, K + h * change, "h2") ** 2 for h in (-1e-7, 0, 1e-7))
    assert response.energy == pytest.approx(middle, rel=1e-9)
    slope = 2 * np.einsum("kir,ij,kjr->", v, change, response.y)
    assert slope == pytest.approx((high - low) / 2e-7, rel=1e-5)
    correction = rng.normal(size=v.shape)
    driven = loop.drive(response.steps, correction)[0]
    assert np.vdot(driven, response.z) == pytest.approx(np.vdot(correction, v), rel=1e-10)


def test_shifts_find_lightly_damped_modes():
    plant = network(0, 20, damping=1e-4)[0]
    zero = sp.csr_array((plant.m, plant.n))
    response = SparseLoop(plant, zero).respond(np.eye(plant.nw), 1e-8)
    exact = oracle.cost(plant.replace(sparse=False), zero.toarray(), "h2")
    assert response.energy == pytest.approx(exact**2, rel=1e-6)
    # Any one fixed shift would need some 100,000 blocks.
    assert len(response.z) < 1000


def test_a_dense_column_goes_last_in_the_ordering():
    pattern = sp.lil_array(sp.eye_array(2000) + sp.eye_array(2000, k=1))
    pattern[:, 7] = 1
    order = adi.fill_reducing_order(sp.csr_array(pattern))
    assert order[-1] == 7
    assert sorted(order) == list(range(2000))


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_mode_is_never_passed_and_its_stable_twin_is(seed):
    unstable, twin = planted(seed, 10, dt=0.2 * (seed % 7 > 3))
    zero = sp.csr_array((twin.m, twin.n))
    assert not is_shown_stable(SparseLoop(unstable, zero), zero, most=400)
    assert is_shown_stable(SparseLoop(twin, zero), zero, most=3000)


def test_the_chance_of_error_bounds_that_of_the_probes():
    for probes in (2, 8):
        assert chdtr(probes, 2 * 0.02**2) <= chance_of_error(probes)
    assert CHANCE_OF_ERROR < 1e-12
