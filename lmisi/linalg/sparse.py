"""Linear algebra on sparse symmetric matrices with thousands of rows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lmisi.arguments import Sparse, check_dense_size

# With a unit diagonal, a smaller eigenvalue than this could be rounding's doing.
_ROUNDING = 1e-14


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether the symmetric part is positive definite: elimination meets only positive pivots."""
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix.data).all() and np.all(diagonal > 0)):
        return False
    scale = sp.diags_array(diagonal**-0.5)
    unit = scale @ (matrix + matrix.T) @ scale / 2 - _ROUNDING * sp.eye_array(len(diagonal))
    try:
        factors = splu(
            sp.csc_matrix(unit),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(factors.U.diagonal().min() > 0)


def block_inverse(matrix: Sparse) -> Sparse:
    """Invert a matrix that a permutation makes block diagonal, all blocks of a size at once."""
    labels = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    rank = np.argsort(order)
    entries = sp.coo_array(matrix)
    values, rows, columns = [], [], []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        check_dense_size("the blocks of the Lyapunov matrix", (members.size, size))
        inside, first = sizes[entries.row] == size, rank[members[0, 0]]
        stack = np.zeros((members.size, size))
        where = rank[entries.row[inside]] - first, (rank[entries.col[inside]] - first) % size
        np.add.at(stack, where, entries.data[inside])
        values.append(np.linalg.inv(stack.reshape(-1, size, size)).ravel())
        rows.append(np.repeat(members.ravel(), size))
        columns.append(np.repeat(members, size, axis=0).ravel())
    index = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.concatenate(values), index), shape=matrix.shape)
