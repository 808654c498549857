"""The vectors that a dense or sparse matrix takes nearly to zero."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, check_dense_size
from lmisi.linalg.adi import factorise, fill_reducing_order

# The normal equations of rows of unit length are made definite by this shift.
_SHIFT = 1e-13
# Each step of inverse iteration gains the square of the ratio of two singular values.
_STEPS = 6
# A singular value counts as zero only if the next is this many times larger. The slow modes of a
# long chain have small values too, but each within a factor of 9 of the next.
_GAP = 20


def row_norms(matrix: Any, empty: float = 0.0) -> Array:
    """Return the length of each row, and `empty` for a row of zeros."""
    norms = np.sqrt(np.asarray((abs(matrix) ** 2).sum(axis=1)))
    return np.where(norms > 0, norms, empty)


def null_space(matrix: Any, tolerance: float) -> Array:
    """Return the right singular vectors of a tall matrix with values of at most `tolerance`.

    They must stand apart from the other values. No row should be much longer than 1.
    """
    if not sp.issparse(matrix):
        return _smallest(matrix, tolerance)
    matrix, n = sp.csr_array(matrix), matrix.shape[1]
    # A long row would make the normal equations dense, so it only selects among the vectors.
    short = matrix[np.diff(matrix.indptr) <= max(100, 10 * np.sqrt(n))]
    basis = _sparse_null_space(short, tolerance)
    return basis @ _smallest(matrix @ basis, tolerance) if basis.size else basis


def _smallest(matrix: Array, tolerance: float) -> Array:
    square = la.qr(matrix, mode="r")[0][: matrix.shape[1]]
    values = np.append(la.svdvals(square)[::-1], np.inf)
    apart = (values[:-1] <= tolerance) & (values[1:] >= _GAP * values[:-1])
    count = np.flatnonzero(apart).max(initial=-1) + 1
    return la.svd(square)[2][-count:].conj().T if count else np.zeros((matrix.shape[1], 0))


def _sparse_null_space(matrix: Sparse, tolerance: float) -> Array:
    """Run inverse iteration on ever more vectors, in a form that corrects its own rounding."""
    n, rng = matrix.shape[1], np.random.default_rng(0)
    normal = sp.csr_array(matrix.T @ matrix + _SHIFT * sp.eye_array(n))
    order = fill_reducing_order(normal)
    matrix, factors = matrix[:, order], factorise(normal[order][:, order])
    width = min(n, 4)
    while True:
        check_dense_size("the basis of the hidden modes", (matrix.shape[0], width))
        V = rng.standard_normal((n, width))
        for _ in range(_STEPS):
            V = np.linalg.qr(factors.solve(V))[0]
        if width == n or np.linalg.norm(matrix @ V, 2) > tolerance:
            break
        width = min(n, 4 * width)
    null = V @ _smallest(matrix @ V, tolerance)
    for _ in range(_STEPS if null.size else 0):
        null = np.linalg.qr(null - factors.solve(matrix.T @ (matrix @ null)))[0]
    return null[np.argsort(order)]
