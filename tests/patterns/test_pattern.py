import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from scipy.sparse.csgraph import shortest_path

from lmisi import InputError, Pattern
from lmisi.patterns import banded, closure, decentralized, from_graph, least_sparse_r
from tests.patterns.strategies import random_mask, seeds


@given(seeds)
def test_algebra_agrees_with_numpy(seed):
    rng = np.random.default_rng(seed)
    a, b, c = random_mask(rng, 4, 5), random_mask(rng, 4, 5), random_mask(rng, 5, 5)
    power = int(rng.integers(7))
    for found, expected in [
        (Pattern(a) | b, a | b),
        (a & Pattern(b), a & b),
        (Pattern(a) @ c, a @ c),
        (a @ Pattern(c), a @ c),
        (Pattern(a).T, a.T),
        (Pattern(c) ** power, np.linalg.matrix_power(c.astype(int), power) > 0),
    ]:
        assert isinstance(found, Pattern)
        assert np.array_equal(found, expected)
        assert found.nnz == expected.sum()
    assert (Pattern(a) <= b) == (a <= Pattern(b)) == np.all(a <= b)
    assert (Pattern(a & b) < a) == np.any(a & ~b)
    assert np.array_equal(b * 2.5 * Pattern(a), 2.5 * (a & b))


@pytest.mark.parametrize("density", [0.003, 0.9])
def test_products_count_past_a_byte_on_both_routes(density):
    a = np.random.default_rng(0).random((300, 300)) < density
    a[0], a[:, 0] = np.arange(300) < 256, np.arange(300) < 256
    assert np.array_equal(Pattern(a) @ a, a.astype(float) @ a > 0)


def test_equal_patterns_hash_alike_however_they_were_made():
    rows = [[1, 0, 0], [0, 1, 0], [1, 1, 1]]
    with_stored_zero = sp.coo_array(([1, 1, 0, 1, 1, 1], ([0, 1, 1, 2, 2, 2], [0, 1, 0, 2, 1, 0])))
    made = [Pattern(rows), Pattern(with_stored_zero), least_sparse_r([[1, 0, 0], [0, 1, 0]])]
    made += [pickle.loads(pickle.dumps(made[2])), copy.deepcopy(made[0]), made[0].T.T]
    assert len(set(made)) == 1
    assert made[0] != np.eye(2)
    assert made[0] != "text"


def test_a_pattern_cannot_be_changed():
    source = np.eye(2, dtype=bool)
    pattern = Pattern(source)
    source[0, 1] = np.asarray(pattern)[1, 0] = True
    pattern.tocsr().data[:] = False
    assert np.array_equal(pattern, np.eye(2))
    with pytest.raises(AttributeError):
        pattern.shape = (1, 4)


def test_display():
    pattern = Pattern([[1, 0], [1, 1]])
    assert repr(pattern) == "Pattern 2×2 with 3 ones\n1 .\n1 1"
    assert pattern._repr_html_().count("h1v1") == 3
    assert "svg" not in decentralized(500)._repr_html_()


@pytest.mark.parametrize(("size", "degree"), [(6, 1.0), (150, 0.8), (150, 1.5), (130, 20)])
def test_closure_is_reachability(size, degree):
    graph = np.random.default_rng(size).random((size, size)) < degree / size
    for R in (graph, np.tril(graph), graph | np.eye(size, k=1, dtype=bool)):
        assert np.array_equal(closure(R), np.isfinite(shortest_path(sp.csr_array(R))))


def test_decentralized_and_banded():
    blocks = la.block_diag(np.ones((1, 2)), np.ones((2, 1)), np.ones((0, 1)))
    assert decentralized(3, inputs=[1, 2, 0], outputs=[2, 1, 1]) == blocks
    assert banded(4, 9, 0) == np.tri(4)
    assert banded(4, outputs=2) == np.kron(np.tri(4, k=1) - np.tri(4, k=-2), [1, 1])


@pytest.mark.parametrize("hops", [0, 1, 2, 50])
def test_graph_patterns_follow_distances(hops):
    graph = nx.grid_2d_graph(3, 2)
    expected = np.kron(nx.floyd_warshall_numpy(graph) <= hops, np.ones((2, 3)))
    for form in (graph, -0.3 * nx.to_numpy_array(graph), nx.to_scipy_sparse_array(graph)):
        assert from_graph(form, inputs=2, outputs=3, hops=hops) == expected


def test_nodes_may_list_their_signals_in_any_order():
    S = from_graph(np.tri(2), [[1], [0]], [[0, 2], range(1, 4, 2)])
    assert S == [[1, 1, 1, 1], [1, 0, 1, 0]]
    assert decentralized(2, inputs=[[], [0]], outputs=np.array([[1], [0]])) == [[1, 0]]


def test_the_complement_selects_the_forbidden_entries():
    K, S = np.array([[1.0, 2.0], [3.0, 4.0]]), Pattern([[1, 0], [1, 1]])
    assert K[~S].tolist() == [2.0]
    assert np.array_equal(K * S + K * ~S, K)


def test_information_flows_along_directed_edges():
    S = from_graph(nx.DiGraph([("up", "down")]), outputs={"down": 2, "up": 1})
    assert S == [[1, 0, 0], [1, 1, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Pattern([[0.5, 1]]), "binary"),
        (lambda: Pattern([[-1, 1]]), "binary"),
        (lambda: Pattern([[np.nan]]), "NaN"),
        (lambda: Pattern(np.ones((2, 2, 2))), "dimensions"),
        (lambda: Pattern(np.eye(2)) | np.eye(3), "2×2"),
        (lambda: Pattern(np.eye(2)) @ np.eye(3), "multiplied"),
        (lambda: Pattern(np.eye(2)) ** -1, "exponent"),
        (lambda: closure(np.ones((2, 3))), "R must be square"),
        (lambda: from_graph(np.ones((2, 3))), "graph must be square"),
        (lambda: from_graph(nx.Graph()), "no nodes"),
        (lambda: from_graph(np.eye(3), inputs=[1, 2]), "inputs"),
        (lambda: from_graph(np.eye(3), outputs=1.5), "outputs"),
        (lambda: from_graph(np.eye(2), outputs=[[1], [2]]), "outputs .* exactly once"),
        (lambda: from_graph(np.eye(2), outputs=[[0, 1]]), "each of the 2 nodes"),
        (lambda: Pattern(np.eye(2)) * np.eye(3), "2×2 matrix"),
        (lambda: from_graph(np.eye(3), hops=-1), "hops"),
        (lambda: banded(10**6, 10**5), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
