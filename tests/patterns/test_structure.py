from types import SimpleNamespace

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given

from lmisi import InputError
from lmisi.patterns import structure
from lmisi.patterns.transfer import delay_structure
from tests.patterns.strategies import generic, seeds
from tests.plants import five_channel


def system(A, B, C):
    return SimpleNamespace(A=A, B=B, C=C, D=np.zeros((len(C), np.shape(B)[1])))


def test_matrices_keep_every_nonzero():
    assert structure([[1e-300, 0, -2]]) == structure(sp.csr_array([[3, 0, 0.1]])) == [[1, 0, 1]]


def test_every_kind_of_system():
    assert structure(control.tf([[[1], [0]], [[1, 2], [3]]], [[[1, 1]] * 2] * 2)) == np.tri(2)
    assert structure(control.ss([], [], [], np.tri(2))) == np.tri(2)
    assert structure(
        scipy.signal.StateSpace(-np.eye(2), np.eye(2), np.eye(2), np.tri(2))
    ) == np.tri(2)
    assert structure(scipy.signal.lti([1], [1, 2])) == [[1]]
    assert structure(scipy.signal.ZerosPolesGain([], [-1], 0)) == [[0]]
    assert structure(five_channel()[0]) == np.tri(5)


def test_paths_that_cancel():
    A = np.array([[-1, 0, 0, 0], [0.1, -2, 0, 0], [0.3, 0, -2, 0], [0, 3, -1, -3]])
    assert structure(system(A, np.eye(4, 1), np.eye(4))) == [[1], [1], [1], [0]]
    A[3, 2] += 1e-9
    assert structure(system(A, np.eye(4, 1), np.eye(4))).nnz == 4


@given(seeds)
def test_a_dense_badly_scaled_realisation_of_a_sparse_system(seed):
    rng = np.random.default_rng(seed)
    graph = rng.random((8, 8)) < 0.15
    A = generic(rng, graph) - np.diag(10 ** rng.uniform(-1, 1, 8))
    T = rng.normal(size=(8, 8)) * 10 ** rng.uniform(-4, 4, (8, 1))
    units, back = 10 ** rng.uniform(-9, 9, 8), np.linalg.inv(T)
    found = structure(system(T @ A @ back, T * units, units[:, None] * back))
    assert found == np.linalg.matrix_power(graph + np.eye(8), 8)


def test_tiny_entries_at_the_end_of_a_long_path():
    A, one = -np.eye(200) - 0.01 * np.eye(200, k=-1), np.eye(200)
    assert structure(system(A, one, one)) == np.tri(200)
    assert np.array_equal(delay_structure(system(A, one[:, :1], one))[:, 0], np.arange(1, 201))


def test_delays_see_through_a_change_of_state():
    T = np.random.default_rng(0).normal(size=(4, 4))
    A, back = 0.5 * np.eye(4) + np.eye(4, k=-1), np.linalg.inv(T)
    steps = np.subtract.outer(np.arange(4), np.arange(4)) + 1.0
    found = delay_structure(system(T @ A @ back, T, back))
    assert np.array_equal(found, np.where(steps > 0, steps, np.inf))


@pytest.mark.parametrize("value", ["text", None, [[np.nan]], system(np.eye(2), [[1]], [[1]])])
def test_bad_input(value):
    with pytest.raises(InputError):
        structure(value)
