"""Sparsity invariance: when Y on T and X on R always give YX⁻¹ on S."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from lmisi.arguments import Array, check_dense_size
from lmisi.errors import InputError
from lmisi.patterns.graphs import closure, first_link, row
from lmisi.patterns.pattern import Pattern, as_pattern, count_paths, excess, identity, nonzeros


def as_triple(T: Any, R: Any, S: Any) -> tuple[Pattern, Pattern, Pattern]:
    """Check that T and S are m×p, and that R is p×p with ones on its diagonal."""
    S = as_pattern("S", S)
    p = S.shape[1]
    T, R = as_pattern("T", T, S.shape), as_pattern("R", R, (p, p))
    if not identity(p) <= R:
        raise InputError("R must have ones all along its diagonal")
    return T, R, S


def is_sparsity_invariant(T: Any, R: Any, S: Any) -> bool:
    """Whether YX⁻¹ lies on S for every Y on T and every invertible X on R: T·R^(p−1) ≤ S."""
    T, R, S = as_triple(T, R, S)
    return T @ closure(R) <= S


def least_sparse_r(T: Any) -> Pattern:
    """Return R*, the largest R for which YX⁻¹ stays on T. It is closed.

    Entry (j, k) is one where column j of T is contained in column k.
    """
    T = as_pattern("T", T)
    rows = T.tocsr()
    # A row of ones tells no two columns apart, and would make the overlaps dense.
    rows = rows[np.diff(rows.indptr) < T.shape[1]]
    columns = rows.T.tocsr()
    sizes = np.diff(columns.indptr)
    overlaps = count_paths(columns, rows)
    if sp.issparse(overlaps):
        overlaps.data = overlaps.data == np.repeat(sizes, np.diff(overlaps.indptr))
        return nonzeros(overlaps, full_rows=np.flatnonzero(sizes == 0))
    return nonzeros(overlaps == sizes[:, None])


def counterexample(T: Any, R: Any, S: Any) -> tuple[Array, Array]:
    """Return a Y on T and an invertible X on R for which YX⁻¹ has an entry off S.

    That entry is exactly 1, however long the path through R that causes it: X is the identity
    less the edges of that path. A sparsity invariant pair has none, and raises InputError.
    """
    T, R, S = as_triple(T, R, S)
    leaks = excess(T @ closure(R), S)
    if not leaks.nnz:
        raise InputError("T and R are sparsity invariant for S, so there is no counterexample")
    check_dense_size("R", R.shape)
    i, node = first_link(leaks)
    parents = dijkstra(
        R.tocsr(), indices=row(T.tocsr(), i), unweighted=True, min_only=True,
        return_predecessors=True,
    )[1]  # fmt: skip
    Y, X = np.zeros(T.shape), np.eye(T.shape[1])
    while parents[node] >= 0:
        X[parents[node], node] = -1.0
        node = parents[node]
    Y[i, node] = 1.0
    return Y, X
