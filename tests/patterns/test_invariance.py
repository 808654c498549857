import logging
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

from lmisi import InputError, Pattern, patterns
from lmisi.budget import Budget
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.quadratic import is_qi_by_paths, search_qi_subset
from lmisi.patterns.restriction import diagonal_restriction, qi_subset_restriction, restrict
from tests.patterns.strategies import generic, random_mask, seeds, subsets
from tests.plants import pattern

S1 = pattern("10000 11000 01100 01110 01111")
S2 = pattern("00000 01000 01100 01110 01111")
S3 = pattern("10000 11000 11100 11110 11111")
CASCADE = np.tri(5)


def is_qi(S, Delta):
    S = np.asarray(S, float)
    return np.all((S @ Delta @ S > 0) <= S, axis=(-2, -1))


def test_the_patterns_of_the_five_channel_plant():
    assert patterns.least_sparse_r(S1) == pattern("10000 01000 01100 01110 01111")
    assert patterns.least_sparse_r(S2) == pattern("11111 01000 01100 01110 01111")
    assert patterns.least_sparse_r(S3) == S3
    verdicts = [patterns.is_quadratically_invariant(S, CASCADE) for S in (S1, S2, S3)]
    assert verdicts == [False, True, True]
    assert patterns.qi_subset(S1, CASCADE) == S2
    assert patterns.qi_superset(S1, CASCADE) == S3


@given(seeds)
def test_the_si_test_agrees_with_numerical_products(seed):
    rng = np.random.default_rng(seed)
    T, R = random_mask(rng, 3, 5), (rng.random((5, 5)) < 0.2) | np.eye(5, dtype=bool)
    reached = np.abs(generic(rng, T) @ np.linalg.inv(generic(rng, R) + 5 * np.eye(5))) > 1e-10
    assert patterns.is_sparsity_invariant(T, R, reached)
    for link in np.argwhere(reached):
        S = reached.copy()
        S[tuple(link)] = False
        assert not patterns.is_sparsity_invariant(T, R, S)
        Y, X = patterns.counterexample(T, R, S)
        assert not Y[~T].any() and not X[~R].any()
        assert np.abs(Y @ np.linalg.inv(X))[~S].max() > 0.5


def test_a_counterexample_survives_a_long_path():
    T, R, S = np.eye(1, 400), np.eye(400) + np.eye(400, k=1), 1 - np.eye(1, 400, 399)
    Y, X = patterns.counterexample(T, R, S)
    assert (Y @ np.linalg.inv(X))[0, -1] == pytest.approx(1)


@given(seeds)
def test_r_star_is_the_union_of_all_invariant_r(seed):
    T = random_mask(np.random.default_rng(seed), 3, 4)
    every = subsets(~np.eye(4, dtype=bool)) + np.eye(4, dtype=int)
    invariant = np.all((T @ every @ every @ every > 0) <= T, axis=(1, 2))
    assert patterns.least_sparse_r(T) == every[invariant].any(axis=0)


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_r_star_and_blocks_of_larger_patterns(density):
    T = np.random.default_rng(1).random((60, 100)) < density
    T = np.vstack([T[:, np.arange(130) % 100], np.ones(130, bool)])
    restriction = restrict(sp.csr_array(T))
    assert restriction.R == np.all(T[:, :, None] <= T[:, None, :], axis=0)
    equal = {tuple(np.flatnonzero(np.all(T.T == column, axis=1))) for column in T.T}
    assert [tuple(block) for block in restriction.blocks] == sorted(equal)


@given(seeds)
def test_nearest_qi_patterns_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    S, Delta = random_mask(rng, 3, 4), random_mask(rng, 4, 3)
    S[:, 3], Delta[3] = (S[:, 0], Delta[0]) if seed % 3 == 0 else (S[:, 3], Delta[3])
    below, above = subsets(S), subsets(~S) + S
    subset = patterns.qi_subset(S, Delta)
    assert subset <= S and is_qi(subset, Delta)
    assert subset.nnz == below[is_qi(below, Delta)].sum(axis=(1, 2)).max()
    assert patterns.qi_superset(S, Delta) == above[is_qi(above, Delta)].all(axis=0)
    assert patterns.is_quadratically_invariant(S, Delta) == is_qi(S, Delta)


@given(seeds)
def test_qi_by_paths_agrees_with_a_generic_plant(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.random(shape) < 0.2 for shape in [(5, 5), (5, 3), (3, 5), (3, 3)])
    S, paths = random_mask(rng, 3, 3), np.linalg.matrix_power(A + np.eye(5), 5)
    assert is_qi_by_paths(Pattern(S), A, B, C, D) == is_qi(S, C @ paths @ B + D)


def test_the_greedy_qi_subset_cannot_be_extended_and_says_that_it_ran(caplog):
    rng = np.random.default_rng(0)
    S, Delta = rng.random((20, 25)) < 0.6, rng.random((25, 20)) < 0.1
    with caplog.at_level(logging.INFO, "lmisi"):
        subset = np.asarray(patterns.qi_subset(S, Delta))
    assert "greedy" in caplog.text
    assert np.all(subset <= S) and is_qi(subset, Delta)
    for link in np.flatnonzero(S & ~subset):
        assert not is_qi(subset + np.eye(1, S.size, link).reshape(S.shape), Delta)
    assert is_qi(search_qi_subset(S, Delta, Budget(0))[0], Delta)


def test_restrictions():
    closed = restrict(np.tri(3), np.eye(3), np.eye(3) + np.eye(3, k=-1))
    assert closed.R == np.tri(3)
    assert diagonal_restriction(S3).R == np.eye(5)
    restriction, note = qi_subset_restriction(S1, CASCADE)
    assert restriction.T == S2 and "exact" in note


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: restrict(S1, T=S3), r"T must lie within S.*\(2, 0\)"),
        (lambda: restrict(S1, R=S1), r"not sparsity invariant.*\(2, 0\)"),
        (lambda: restrict(S1, R=np.zeros((5, 5))), "R must have ones"),
        (lambda: restrict(S1, T=np.eye(4)), "T must be 5×5"),
        (lambda: patterns.counterexample(S3, S3, S3), "no counterexample"),
        (lambda: patterns.qi_subset(np.ones((2, 3)), np.ones((2, 3))), "Delta must be 3×2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(("node", "blocks"), [([[1, 1]], 5000), ([[1, 0]], 5001)])
def test_a_large_sparse_restriction_stays_sparse(node, blocks):
    S = sp.kron(patterns.banded(5000).tocsr(), node)
    tracemalloc.start()
    found = len(restrict(S).blocks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == blocks
    assert peak < 8e6


def test_coarsening_offers_the_published_t_first():
    assert next(coarser_patterns(pattern("110 111 011"))) == pattern("110 111 001")


@given(seeds)
def test_coarser_patterns_are_distinct_subsets_with_fewer_blocks(seed):
    rng = np.random.default_rng(seed)
    S = random_mask(rng, rng.integers(1, 7), rng.integers(1, 12))
    found = list(coarser_patterns(S, rng.random(S.shape) if seed % 2 else None))
    assert len(set(found)) == len(found) <= 16
    for T in map(np.asarray, found):
        assert Pattern(T) < S
        assert np.array_equal(T.any(axis=1), S.any(axis=1))
        assert len(np.unique(T.T, axis=0)) < len(np.unique(S.T, axis=0))


def test_coarsening_finds_the_cliques_of_a_communication_graph():
    cliques = np.kron(np.eye(4), np.ones((3, 3)))
    S = Pattern(cliques) | patterns.banded(12)
    assert Pattern(cliques) in set(coarser_patterns(S, np.eye(12) + 0.1))
