"""The rank test that confirms a fixed mode (Anderson and Clements, 1981).

λ is fixed exactly when, for some inputs I and the measurements J that the other inputs read,

    rank [A − λ, B_I; C_J, D_JI] < n.

The rank counts as deficient only if rounding each entry, relative to its own size, accounts for
all that stands in the way. Unlike a test of singular values this does not depend on units, so a
mode that is merely hard to move never passes.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as la
from scipy.linalg import get_lapack_funcs

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.numerics import ROUNDING

# Iterative refinement may leave this much in an entry that should be exactly zero.
RESIDUE = 1e-25
# A relative pivot above this shows full rank, and no finer test is needed.
PLAUSIBLE = 1e-5


def deficient_near(
    G: System, point: complex, radius: float, place: Callable[[complex], complex] = complex
) -> complex | None:
    """Return a point within `radius` at which [A − λ, B; C, D] has rank below n, or None.

    Newton steps improve the point, and `place` puts each one back where it has to lie.
    """
    start = point = place(point)
    for _ in range(4):
        step = None
        for passed, correction in _eliminations(G, point.real if point.imag == 0 else point):
            if passed:
                return point
            step = correction if step is None else step
        if step is None or (moved := place(point + step)) == point or abs(moved - start) > radius:
            return None
        point = moved
    return None


def _eliminations(G: System, point: complex) -> Iterator[tuple[bool, complex]]:
    """Test the ranks below n that pivoting suggests, and give a Newton step with each."""
    matrix = np.block([[G.A, G.B], [G.C, G.D]])
    shift = np.zeros(matrix.shape)
    shift[: G.order, : G.order] = np.eye(G.order)
    matrix, sizes = matrix - point * shift, np.abs(matrix) + abs(point) * shift
    R, columns = la.qr(matrix, mode="r", pivoting=True)
    pivots = np.abs(np.diag(R))[: G.order] / (sizes.max() or 1.0)
    if pivots[-1] > PLAUSIBLE:
        return
    for rank in sorted({int(np.sum(pivots[:-1] > limit)) for limit in (1e-11, 1e-14, 0)}):
        rows = np.arange(len(matrix))
        if rank:
            rows = la.qr(matrix[:, columns[:rank]].T, mode="r", pivoting=True)[1]
        order = np.ix_(rows, columns)
        yield _remainder_vanishes(matrix[order], sizes[order], shift[order], rank)


def _remainder_vanishes(M: Array, sizes: Array, shift: Array, r: int) -> tuple[bool, complex]:
    """Compare the Schur complement of the leading r×r block with its sensitivity to rounding."""
    left = np.hstack([-_solve(M[:r, :r].T, M[r:, :r].T).T, np.eye(M.shape[0] - r)])
    right = np.vstack([-_solve(M[:r, :r], M[:r, r:]), np.eye(M.shape[1] - r)])
    product = left @ M
    remainder, slope = product @ right, left @ shift @ right
    allowed = ROUNDING * np.abs(left) @ sizes @ np.abs(right)
    residue = np.minimum(2 * np.abs(product[:, :r]) @ np.abs(right[:r]), RESIDUE * sizes.max())
    step = np.vdot(slope, remainder) / (np.vdot(slope, slope) or 1.0)
    passed = np.isfinite(allowed).all() and np.all(np.abs(remainder) <= allowed + residue)
    return bool(passed), complex(step) if np.isfinite(step) else 0j


def _solve(matrix: Array, target: Array) -> Array:
    """Solve with iterative refinement, so that small entries are right too. NaN if singular."""
    if not len(matrix):
        return target
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, order, _ = getrf(matrix)
    solution = np.zeros_like(target)
    for _ in range(3):
        solution = solution + getrs(factors, order, target - matrix @ solution)[0]
    return solution
