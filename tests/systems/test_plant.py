import pickle

import control
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from tests import oracle
from tests.plants import random_plant

GOOD = {"A": [[0, 1], [-1, 0]], "B1": np.eye(2), "B2": [0, 1], "C1": [1, 0]}


def test_defaults_are_state_feedback_without_feedthrough():
    plant = lmisi.Plant(**GOOD)
    assert plant.is_state_feedback
    assert (plant.B2.shape, plant.D12.shape, plant.D21.shape) == ((2, 1), (1, 1), (2, 2))
    assert not plant.replace(C2=[1, 0], D21=0, D22=0).is_state_feedback


def test_a_plant_is_immutable_also_after_pickling_and_leaves_its_arguments_alone():
    A = np.array(GOOD["A"], float)
    plant = lmisi.Plant(**GOOD | {"A": A}, dt=True)
    A[0, 0] = 7
    for each in (plant, pickle.loads(pickle.dumps(plant))):
        assert each.A[0, 0] == 0
        assert each.dt is True
        with pytest.raises(ValueError, match="read-only"):
            each.A[0, 0] = 1
        with pytest.raises(AttributeError):
            each.dt = 0


def test_only_the_sparse_flag_decides_the_storage():
    assert isinstance(lmisi.Plant(**GOOD | {"A": sp.csc_matrix(GOOD["A"])}).A, np.ndarray)
    plant = lmisi.Plant.from_lqr(sp.eye(50_000), sp.eye(50_000, 9), 2, 1, sparse=True)
    assert all(sp.issparse(matrix) for matrix in (plant.A, plant.C1, plant.C2, plant.D11))


@given(st.integers(0, 10**6), st.sampled_from([0, 4]))
def test_lqg_weights_are_factored_entry_by_entry_across_decades(seed, decades):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-decades, decades, 4)
    Q, W = (F @ F.T * np.outer(units, units) for F in rng.normal(size=(2, 4, 3)))
    plant = lmisi.Plant.from_lqg(np.eye(4), np.ones(4), np.ones(4), Q, 3, W, 5)
    for found, wanted in ((plant.C1.T @ plant.C1, Q), (plant.B1 @ plant.B1.T, W)):
        assert np.abs((found - wanted) / np.outer(units, units)).max() < 1e-8
    assert (plant.D12.T @ plant.D12).item() == pytest.approx(3)
    assert (plant.D21 @ plant.D21.T).item() == pytest.approx(5)
    assert not (plant.C1.T @ plant.D12).any()
    assert not (plant.B1 @ plant.D21.T).any()


def test_shared_integrators_are_realised_once():
    mass = [1, 0, 0]
    system = control.tf(
        [[[1], [1]], [[0], [1]], [[1], [1]]], [[mass, mass], [[1], [1]], [mass, mass]]
    )
    assert lmisi.Plant.from_system(system, 1, 1).n == 2


def test_signal_names_and_sample_time_come_from_python_control():
    system = control.ss(
        0.5, [[1, 2]], [[1], [3]], 0, 0.1, inputs=["gust", "flap"], outputs=["e", "alt"]
    )
    plant = lmisi.Plant.from_system(system, 1, 1)
    assert (plant.names.u, plant.names.y, plant.dt) == (("flap",), ("alt",), 0.1)
    assert (plant.B2.item(), plant.C2.item()) == (2, 3)


def test_weights_multiply_the_loop_and_their_states_are_not_measured():
    plant = random_plant(1, n=3)
    low, high = control.tf(2, [1, 3]), control.tf([1, 1], [1, 10])
    weighted = plant.weighted(w=low, z=[high, 1, 1, 2, high])
    assert (weighted.n, weighted.p) == (3 + 3 + 2, 3)
    np.testing.assert_array_equal(weighted.C2, np.eye(3, 8))
    K = -control.lqr(plant.A, plant.B2, np.eye(3), np.eye(2))[0]
    before, after = (control.ss(*oracle.close(each, K))(2j) for each in (plant, weighted))
    np.testing.assert_allclose(after, np.diag([high(2j), 1, 1, 2, high(2j)]) @ before * low(2j))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": [[1, 2, 3]]}, "A must be square"),
        ({"A": [[1, 2], [3]]}, "A is not a matrix"),
        ({"A": [[np.nan, 0], [0, 0]]}, "A has NaN"),
        ({"B1": None}, "B1"),
        ({"B2": [1j, 0]}, "B2 has complex"),
        ({"B2": [1, 2, 3]}, "B2 must have 2 rows"),
        ({"C1": "x"}, "C1"),
        ({"C2": np.ones((1, 2, 2))}, "C2"),
        ({"D12": [[1, 1]]}, "D12 must be 1×1"),
        ({"dt": -1}, "dt"),
        ({"dt": None}, "dt"),
        ({"sparse": "no"}, "sparse"),
        ({"names": {"u": ["a", "b"]}}, "names"),
        ({"A": sp.eye(10**5)}, "sparse=True"),
    ],
)
def test_bad_matrices_are_named(change, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.Plant(**GOOD | change)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: lmisi.Plant.from_lqr(np.eye(2), [0, 1], [[1, 2], [2, 1]], 1),
            "Q must be positive",
        ),
        (
            lambda: lmisi.Plant.from_lqr(np.eye(2), [0, 1], [[1, 1], [0, 1]], 1),
            "Q must be symmetric",
        ),
        (lambda: lmisi.Plant.from_lqr(np.eye(2), [0, 1], 1, -1), "R must be positive"),
        (lambda: lmisi.Plant.from_lqr(np.eye(2), [0, 1], 1, 1, np.eye(3)), "W must be 2×2"),
        (lambda: lmisi.Plant.from_system(control.tf(1, [1, 1]), 1, 1), "nmeas"),
        (lambda: lmisi.Plant(**GOOD).weighted(z=control.tf(1, [1, -1])), "weight z must be stable"),
        (lambda: lmisi.Plant(**GOOD).weighted(w=control.tf(1, [1, 0], 0.1)), "weight w has dt"),
        (lambda: lmisi.Plant(**GOOD).weighted(w=np.eye(3)), "weight w is 3×3"),
    ],
)
def test_bad_constructor_arguments_are_named(call, words):
    with pytest.raises(lmisi.InputError, match=words):
        call()


def test_a_list_of_plants_shares_the_stated_sample_time_in_any_order():
    loose, stated, other = (lmisi.Plant.from_lqr(1.1, 1, 1, 100, dt=dt) for dt in (True, 0.1, 0.2))
    gains = [
        lmisi.design_static(plants, require=lmisi.DecayRate(2)).K.item()
        for plants in ([loose, stated], [stated, loose])
    ]
    assert [1.1 + gain for gain in gains] == pytest.approx([np.exp(-0.2)] * 2, rel=1e-2)
    with pytest.raises(lmisi.InputError, match=r"plant\[2\] has dt=0.2, but plant\[1\] has dt=0.1"):
        lmisi.design_static([loose, stated, other])
