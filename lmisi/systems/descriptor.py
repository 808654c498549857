"""Descriptor systems E ẋ = Ax + Bu of index 0 or 1, and their ordinary form.

In coordinates where E = [E₁, 0; 0, 0], the index is 1 exactly when A₂₂ is invertible. The
algebraic variables are then x₂ = −A₂₂⁻¹(A₂₁x₁ + B₂u), and are eliminated by a sparse LU.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lmisi.arguments import MAX_DENSE_ENTRIES, Array, Sparse, check_dense_size
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.patterns.graphs import groups

# An equilibrated matrix whose inverse is larger than this is singular but for rounding.
_SINGULAR = 1e13
# A solution is found in batches of columns that have this many entries, which take 16 MB.
_BATCH_ENTRIES = 2_000_000


def without_algebraic(system: System, E: Sparse) -> tuple[System, Sparse]:
    """Return the sparse system with the same transfer matrix and an invertible E, and that E."""
    left, right, n = _separation(E)
    if n == E.shape[0]:
        return system, E
    A, B, C = left @ system.A @ right, left @ system.B, system.C @ right
    # What is left of a cancellation must not pass for an equation.
    A = sp.csr_array(A * (abs(A) > abs(left) @ abs(system.A) @ abs(right) / _SINGULAR))
    solve = _solver(A[n:, n:])
    if solve is None:
        raise InputError(_fault(system.A, E))
    if n == 0:
        raise InputError("E is zero, so the plant has no states; it needs at least one")
    algebraic = _solution(solve, -sp.hstack([A[n:, :n], B[n:]]))
    state = sp.csr_array(sp.hstack([A[:n, :n], B[:n]]) + A[:n, n:] @ algebraic)
    output = sp.csr_array(sp.hstack([C[:, :n], system.D]) + C[:, n:] @ algebraic)
    reduced = System(state[:, :n], state[:, n:], output[:, :n], output[:, n:], system.dt)
    return reduced, left[:n] @ E @ right[:, :n]


def divided(system: System, E: Sparse) -> System:
    """Return the ordinary system E⁻¹A, E⁻¹B, as sparse as it comes out."""
    solve = _solver(E)
    if solve is None:
        raise InputError("E is too close to singular to tell its rank; rescale its entries")
    A, B = _solution(solve, system.A), _solution(solve, system.B)
    return System(A, B, system.C, system.D, system.dt)


def _separation(E: Sparse) -> tuple[Sparse, Sparse, int]:
    """Return invertible L and R with L·E·R = [E₁, 0; 0, 0], and the size of the invertible E₁.

    They only reorder, except on those coupled blocks of E that are singular themselves.
    """
    size = E.shape[0]
    rows, columns = (abs(E).sum(axis=axis) > 0 for axis in (1, 0))
    left, right = sp.eye_array(size, format="lil"), sp.eye_array(size, format="lil")
    if rows.sum() != columns.sum() or _solver(E[rows][:, columns]) is None:
        labels = connected_components(sp.bmat([[None, E], [E.T, None]]), directed=False)[1]
        for nodes in (nodes for nodes in groups(labels) if len(nodes) > 2):
            i, j = nodes[nodes < size], nodes[nodes >= size] - size
            check_dense_size("a coupled, singular block of E", (len(nodes), len(nodes)))
            block, row_scale, column_scale = _equilibrated(E[i][:, j])
            U, values, Vt = np.linalg.svd(block.toarray())
            rank = int(np.sum(values > values[0] / _SINGULAR))
            if rank < max(len(i), len(j)):
                left[np.ix_(i, i)], right[np.ix_(j, j)] = U.T * row_scale, (Vt * column_scale).T
                rows[i[rank:]], columns[j[rank:]] = False, False
    i, j = (np.argsort(~used, kind="stable") for used in (rows, columns))
    return left.tocsr()[i], right.tocsr()[:, j], int(rows.sum())


def _equilibrated(M: Sparse) -> tuple[Sparse, Array, Array]:
    """Scale rows and columns by powers of two, to a largest entry near 1 in each (Ruiz, 2001)."""
    entries = sp.coo_array(M)
    sizes, scales = np.abs(entries.data), [np.ones(count) for count in M.shape]
    for _ in range(12):
        scaled = sizes * scales[0][entries.row] * scales[1][entries.col]
        for scale, index in zip(scales, (entries.row, entries.col), strict=True):
            largest = np.zeros(len(scale))
            np.maximum.at(largest, index, scaled)
            scale /= np.exp2(np.round(np.log2(np.where(largest > 0, largest, 1)) / 2))
    return sp.diags_array(scales[0]) @ M @ sp.diags_array(scales[1]), scales[0], scales[1]


def _solver(M: Sparse) -> Callable[[Array], Array] | None:
    """Return the map from X to M⁻¹X, or None if M is singular."""
    if not M.shape[0]:
        return np.asarray
    scaled, rows, columns = _equilibrated(M)
    try:
        factors = splu(sp.csc_matrix(scaled))
    except RuntimeError:
        return None
    probe = np.random.default_rng(0).standard_normal((M.shape[0], 2))
    if not np.abs(factors.solve(probe)).max() < _SINGULAR:
        return None
    return lambda X: columns[:, None] * factors.solve(rows[:, None] * X)


def _solution(solve: Callable[[Array], Array], X: Sparse) -> Sparse:
    """Apply a solver to a sparse matrix, a few columns at a time."""
    X, width, parts = sp.csc_array(X), max(1, _BATCH_ENTRIES // X.shape[0]), []
    for start in range(0, X.shape[1], width):
        parts.append(sp.csc_array(solve(X[:, start : start + width].toarray())))
        if sum(part.nnz for part in parts) > MAX_DENSE_ENTRIES:
            raise InputError(f"eliminating E leaves over {MAX_DENSE_ENTRIES:,} non-zero entries")
    return sp.csr_array(sp.hstack(parts))


def _fault(A: Sparse, E: Sparse) -> str:
    """Say why A₂₂ is singular. A regular pencil is invertible at almost every s."""
    rate = (abs(A).max() or 1.0) / (abs(E).max() or 1.0)
    if all(_solver(s * E - A) is None for s in (0.7391, 0.7391 * rate)):
        return (
            "E and A form a singular pencil: det(sE − A) is zero for every s, so the equations "
            "do not determine x. Look for a repeated equation, or a variable that is in none"
        )
    return (
        "E and A have an index above 1: the algebraic equations do not determine the algebraic "
        "variables. Differentiate the constraints on the states, or remove the dependent states"
    )
