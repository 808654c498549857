"""Plants whose numbers mislead: sampled networks, stiff plants and modes near zero."""

import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from benchmarks.static_planted import KINDS, planted
from tests import oracle
from tests.convex.textbook import si


def sampled(A, B, dt, **options):
    n, m = B.shape
    held = la.expm(dt * np.block([[A, B], [np.zeros((m, n + m))]]))
    return lmisi.Plant.from_lqr(held[:n, :n], held[:n, n:], 1, 1, dt=dt, **options)


def soft_chain(masses, dt, **options):
    own, near = np.eye(masses), np.eye(masses, k=1) + np.eye(masses, k=-1)
    A = np.kron(own, [[0, 1], [-0.5, 0]]) + np.kron(near, [[0, 0], [1, 0]])
    return sampled(A, np.kron(own, [[0], [1]]), dt, **options), np.kron(own + near, [[1, 1]])


@pytest.mark.parametrize(("masses", "sparse", "cost"), [(20, True, 32.6), (30, False, 40.1)])
def test_the_negligible_entries_of_a_sampled_chain_do_no_harm(masses, sparse, cost):
    plant, S = soft_chain(masses, 0.1, sparse=sparse)
    design = si(plant, S)
    K = design.K.toarray() if sparse else design.K
    assert oracle.cost(plant.replace(sparse=False), K, "h2") == pytest.approx(cost, abs=0.05)
    assert design.bound < 1.2 * cost


@pytest.mark.parametrize("dt", [1e-4, 1e-6])
def test_a_chain_that_is_sampled_fast(dt):
    assert si(*soft_chain(10, dt, W=dt)).bound == pytest.approx(7.158, abs=1e-3)


def test_a_sampled_rod():
    near = np.eye(40, k=1) + np.eye(40, k=-1)
    plant = sampled(near - 1.5 * np.eye(40), np.eye(40), 0.01)
    assert oracle.cost(plant, si(plant, near + np.eye(40)).K, "h2") == pytest.approx(51.9, abs=0.05)


def test_a_sampled_cascade_with_one_disturbance_and_one_output():
    n, inputs = 30, 3
    plant = sampled(np.eye(n, k=-1) - np.eye(n), np.eye(n)[:, ::10], 0.1)
    C1, D12 = np.eye(inputs + 1, n, n - 1), np.eye(inputs + 1, inputs, -1)
    plant = plant.replace(B1=np.eye(n, 1), C1=C1, D12=D12, D11=0, D21=0)
    design = si(plant, np.eye(n)[::10], method="diagonal")
    assert oracle.cost(plant, design.K, "h2") <= design.bound
    assert "not the restriction's optimum" not in str(design)


def stiff(seed, n, inputs):
    """X = diag(rates) and K are a certificate. Return the plant, S and their bound."""
    rng, rates = np.random.default_rng(seed), np.geomspace(1e-3, 1e4, n)
    skew, B = rng.normal(size=(n, n)), rng.normal(size=(n, inputs))
    S = rng.random((inputs, n)) < 0.4
    K = S * rng.normal(size=(inputs, n))
    A = rates[:, None] * (skew - skew.T - np.eye(n)) - B @ K
    square = np.sum(rates * (1 + np.sum(K**2, axis=0))) / (2 * rates[0] ** 2)
    return lmisi.Plant.from_lqr(A, B, 1, 1), S, np.sqrt(square)


@pytest.mark.parametrize(
    ("seed", "n", "inputs", "method"),
    [(0, 6, 2, "si"), (1, 12, 3, "diagonal"), (2, 12, 6, "si"), (3, 24, 6, "diagonal")],
)
def test_time_scales_over_seven_decades(seed, n, inputs, method):
    plant, S, bound = stiff(seed, n, inputs)
    design = si(plant, S, method=method)
    assert oracle.cost(plant, design.K, "h2") <= design.bound <= bound


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_a_planted_certificate_is_found_or_bettered(seed):
    _, plant, S, objective, bound = planted(seed, most=16)
    assert si(plant, S, objective).bound <= bound
