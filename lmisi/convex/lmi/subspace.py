"""Sparse bases for the solutions of linear equations, so that solvers never see an equation."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.memory import check_memory

RANK_TOLERANCE = 1e-10  # relative: well above rounding, and below any coefficient that is meant


def null_basis(equations: Sparse) -> Sparse:
    """Return N for which equations·x = 0 exactly when x = N·ξ. Each ξ is one of the x, in order.

    Unknown 0 stays free whenever the equations allow it, and is then ξ[0]. Rows should be of
    comparable size. Unknowns that no equation links are solved for apart, which keeps N sparse.
    """
    equations = sp.csr_array(equations)
    equations.eliminate_zeros()
    height, size = equations.shape
    links = sp.block_array([[None, equations], [equations.T, None]])
    labels = connected_components(links, directed=False)[1]
    is_free = np.ones(size, dtype=bool)
    rows, columns, values = [], [], []
    for label in np.unique(labels[:height][np.diff(equations.indptr) > 0]):
        unknowns = np.flatnonzero(labels[height:] == label)
        block = equations[np.flatnonzero(labels[:height] == label)][:, unknowns]
        check_memory(24.0 * np.prod(block.shape))
        bound, free, weights = _eliminate(block.toarray(), unknowns[0] == 0 < unknowns[-1])
        is_free[unknowns[bound]] = False
        i, j = np.nonzero(weights)
        rows.append(unknowns[bound][i])
        columns.append(unknowns[free][j])
        values.append(weights[i, j])
    free = np.flatnonzero(is_free)
    index = np.concatenate([free, *rows]), np.concatenate([free, *columns])
    basis = sp.csc_array((np.concatenate([np.ones(len(free)), *values]), index), (size, size))
    return basis[:, free]


def _eliminate(block: Array, keep_first: bool) -> tuple[Array, Array, Array]:
    """Return the bound and the free columns, and the weights in x[bound] = weights·x[free]."""
    least = RANK_TOLERANCE * np.abs(block).max()
    first = int(keep_first)
    Q, R, order = la.qr(block[:, first:], mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(R.diagonal()) > least))
    bound, Q = order[:rank] + first, Q[:, :rank]
    free = np.setdiff1d(np.arange(block.shape[1]), bound)
    if keep_first and np.abs(block[:, 0] - Q @ (Q.T @ block[:, 0])).max() > least:
        return _eliminate(block, keep_first=False)
    weights = -la.solve_triangular(R[:rank, :rank], Q.T @ block[:, free])
    weights[np.abs(weights) < 1e-14 * np.abs(weights).max(initial=0)] = 0
    return bound, free, weights
