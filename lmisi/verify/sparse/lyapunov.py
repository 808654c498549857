"""A Lyapunov matrix for a sparse loop, which is itself sparse if a dense one would be too large.

The solution of the Lyapunov equation usually fades with the distance between two states. Its
entries up to some distance are read off its products with a few vectors, each of which marks
states that lie far apart (Tang and Saad, "A probing method for computing the diagonal of a matrix
inverse", 2012). The distance is doubled until a sparse factorisation proves the result.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.linalg.shifts import Diverged
from lmisi.linalg.sparse import is_positive_definite
from lmisi.loops.sparse import SparseLoop, mass
from lmisi.systems.plant import Plant, derive
from lmisi.verify.certificate import lyapunov_matrix
from lmisi.verify.evaluation import MAX_STATES

# The search ends where a pattern would have so many entries in a row on average, or in all.
_MOST_IN_A_ROW, _MOST_ENTRIES = 1500, 60_000_000
# The share of the energy that a sweep leaves out, which is far less than the pattern does.
_TOLERANCE = 1e-8


def sparse_lyapunov(plants: Sequence[Plant], K: Sparse) -> Sparse | None:
    """Return a P for which xᵀPx decreases under K on every plant, or None if none is found."""
    n, masses = plants[0].n, [mass(plant) for plant in plants]
    if max(plant.n for plant in plants) <= MAX_STATES:
        P = lyapunov_matrix(tuple(plants), K.toarray(), None)
        return None if P is None else sp.csr_array(P)
    if any(E.shape != (n, n) or (E != masses[0]).nnz for E in masses):
        return None
    states = {"C1": sp.eye_array(n, format="csr"), "D12": sp.csr_array((n, K.shape[0]))}
    loops = [SparseLoop(derive(P, **states, D11=sp.csr_array((n, P.nw))), K) for P in plants]
    pencils = [loop.pencil for loop in loops]
    if any(pencil.low_rank for pencil in pencils):
        return None  # An input that reads every state leaves no sparse solution.
    links: Sparse = sum(abs(pencil.A) + abs(pencil.E) for pencil in pencils)
    near = sp.csr_array((links + links.T + sp.eye_array(n)) != 0)
    # A pattern of twice the distance has at most four times the entries, on a plane.
    while 4 * near.nnz <= min(_MOST_IN_A_ROW * n, _MOST_ENTRIES):
        if np.diff(near.indptr).max() > _MOST_IN_A_ROW:
            break
        wider = near @ near
        try:
            P = _probed(loops, near, _colours(wider))
        except Diverged:
            break
        falls = (-(pencil.A.T @ P @ pencil.E) for pencil in pencils)
        if is_positive_definite(P) and all(map(is_positive_definite, falls)):
            return sp.csr_array(masses[0].T @ P @ masses[0])
        if wider.nnz == near.nnz:
            break
        near = wider
    return None


def _colours(graph: Sparse) -> Array:
    """Colour the states greedily, so that no two neighbours have the same colour."""
    colours = np.full(graph.shape[0], -1)
    for state, neighbours in enumerate(np.split(graph.indices, graph.indptr[1:-1])):
        counts = np.bincount(colours[neighbours] + 1, minlength=len(neighbours) + 2)
        colours[state] = np.argmin(counts[1:])
    return colours


def _probed(loops: list[SparseLoop], pattern: Sparse, colours: Array) -> Sparse:
    """Return, on a pattern, the sum of the loops' observability Gramians."""
    P = sp.coo_array(pattern.astype(float))
    for first in range(0, colours.max() + 1, 8):
        Z = (colours[:, None] == first + np.arange(8)).astype(float)
        product = sum(loop.cost_to_go(Z, _TOLERANCE) for loop in loops)
        marked = colours[P.col] // 8 == first // 8
        P.data[marked] = np.asarray(product)[P.row[marked], colours[P.col[marked]] - first]
    return sp.csr_array(P + P.T) / 2
