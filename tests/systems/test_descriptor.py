import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings

import lmisi
from tests.patterns.strategies import seeds
from tests.plants import chain, shared
from tests.systems.helpers import response


def pencil(rng, n, algebraic, mixed):
    """A pencil of index 1, in which no row of E is zero if it is `mixed`."""
    size = n + algebraic
    E = np.pad(rng.normal(size=(n, n)) + 3 * np.eye(n), (0, algebraic))
    A = rng.normal(size=(size, size)) + 3 * np.eye(size)
    left, right = (
        np.linalg.qr(rng.normal(size=(size, size)))[0] if mixed else rng.permutation(np.eye(size))
        for _ in range(2)
    )
    left, right = left * 10 ** rng.uniform(-6, 6, (size, 1)), right * 10 ** rng.uniform(-3, 3, size)
    return left @ E @ right, left @ A @ right, left @ rng.normal(size=(size, 3)), right


@settings(max_examples=10)
@given(seeds)
def test_a_descriptor_plant_keeps_its_transfer_matrix_and_measures_the_whole_x(seed):
    rng = np.random.default_rng(seed)
    n, sparse = int(rng.integers(1, 6)), bool(seed % 2)
    E, A, B, C = pencil(rng, n, int(rng.integers(4)), mixed=seed % 3 == 0)
    plant = lmisi.Plant(A, B[:, :1], B[:, 1:], C, E=E, sparse=sparse)
    x = np.linalg.solve((0.2 + 1j) * E - A, B)
    assert plant.n == n and sp.issparse(plant.E) == sparse
    for each in (plant, pickle.loads(pickle.dumps(plant)), plant.replace(sparse=False)):
        found = response(each, 0.2 + 1j)
        np.testing.assert_allclose(found, np.vstack([C @ x, x]), rtol=1e-6)
        assert each.notes == plant.notes


def test_lqr_with_an_algebraic_variable_has_the_cost_of_the_eliminated_problem():
    # 2·ẋ = x + v + u + w and 0 = x − v, so ẋ = x + (u + w)/2 with the cost 2x² + u².
    plant = lmisi.Plant.from_lqr([[1, 1], [1, -1]], [1, 0], 1, 1, E=np.diag([2, 0]))
    assert lmisi.design_static(plant).cost == pytest.approx(np.sqrt(1 + np.sqrt(1.5)), rel=1e-4)
    assert "1 algebraic" in plant.notes[0]


@pytest.mark.parametrize(
    ("E", "A", "words"),
    [
        ([[1, 0], [0, 0]], [[1, 0], [0, 0]], "singular pencil"),
        ([[1, 1], [1, 1]], [[2, 2], [3, 3]], "singular pencil"),
        ([[1, 0], [0, 0]], [[0, 1], [1, 0]], "index above 1"),
        ([[0, 1], [0, 0]], np.eye(2), "index above 1"),
        (np.zeros((2, 2)), np.eye(2), "no states"),
        (np.eye(3), np.eye(2), "E must be 2×2"),
    ],
)
def test_a_pencil_that_cannot_be_reduced_is_named(E, A, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.Plant.from_lqr(A, [1, 1], 1, 1, E=E)


def test_no_route_ignores_a_sparse_mass_matrix(tmp_path):
    plant, S = chain(3, sparse=True)
    plant = plant.replace(E=sp.diags_array([0.3, 2, 0.3], offsets=[-1, 0, 1], shape=(6, 6)))
    lmisi.design_static(plant, S).save(tmp_path / "design.npz")
    dense = lmisi.design_static(plant.replace(sparse=False), S, method="si")
    assert lmisi.load_design(tmp_path / "design.npz").cost == pytest.approx(dense.cost, rel=1e-3)
    with pytest.raises(lmisi.InputError, match="with E"):
        lmisi.static_model(plant, S)


def exported(name):
    data = {key.upper(): value for key, value in scipy.io.loadmat(shared(name)).items()}
    return lmisi.Plant(data["A"], data["B"], data["B"], data["C"], C2=data["C"], E=data["E"])


@pytest.mark.parametrize("point", range(3))
def test_kundur_loses_exactly_the_angle_mode(point):
    plant = exported(f"descriptor/kundur{point}.mat")
    reduced = plant.without_hidden_modes()
    assert (plant.n, reduced.n) == (52, 51)
    assert np.linalg.eigvals(reduced.A).real.max() < -0.01
    np.testing.assert_allclose(response(reduced, 3j), response(plant, 3j), rtol=1e-7)


def test_bips98_has_606_states_and_the_reference_gain():
    plant = exported("descriptor/bips98_606.mat")
    assert plant.n == 606
    assert np.linalg.norm(response(plant, 1j)[:4, :4], 2) == pytest.approx(18.927749, rel=1e-7)
