"""Poles, and a test of stability that rounding cannot fool."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing

# The backward error of an eigenvalue solver, relative to the norm of the matrix.
_ROUNDING = 8 * np.finfo(float).eps
_MOST_SUSPECTS = 6  # Each pole that may be on the boundary costs a singular value decomposition.
# Up to this many states, dense products find the blocks sooner than a sparse graph is built.
_FEW_STATES = 48


def poles(A: Array) -> Array:
    """Return the eigenvalues of A, each from its own irreducible block."""
    found = [la.eigvals(A[np.ix_(block, block)]) for block in irreducible_blocks(A)]
    return np.concatenate([np.zeros(0, complex), *found])


def decay_rates(poles: Array, discrete: bool) -> Array:
    """Return how fast each mode decays, per unit of time or per sample."""
    return -np.log(np.maximum(np.abs(poles), 1e-300)) if discrete else -poles.real


def is_stable(A: Array, discrete: bool, terms: Array | None = None) -> bool:
    """Whether A is stable, and stays so under a change of the size of rounding errors.

    There is no fixed margin, which would misjudge the slow modes of a power grid or depend on
    the unit of time. `terms` holds the sizes of the terms that were summed into each entry.
    """
    if not np.isfinite(A).all():
        return False
    terms = np.abs(A) if terms is None else terms
    for block in irreducible_blocks(A):
        index = np.ix_(block, block)
        d = balancing(A[index])
        change = d / d[:, None]
        noise = _ROUNDING * np.linalg.norm(terms[index] * change)
        if not _is_robustly_stable(A[index] * change, discrete, float(noise)):
            return False
    return True


def paths(A: Array) -> Array:
    """Return whether a path leads from state j to state i, for each entry (i, j)."""
    found = (A != 0) | np.eye(len(A), dtype=bool)
    while not np.array_equal(longer := found @ found.astype(float) > 0, found):
        found = longer
    return np.asarray(found)


def irreducible_blocks(A: Array) -> Iterator[Array]:
    """Yield each set of states among which paths lead both ways."""
    if len(A) > _FEW_STATES:
        labels = connected_components(csr_array(A != 0), connection="strong")[1]
    else:
        labels = np.argmax((linked := paths(A)) & linked.T, axis=0) if len(A) else np.zeros(0)
    yield from (np.flatnonzero(labels == label) for label in np.unique(labels))


def _is_robustly_stable(A: Array, discrete: bool, noise: float) -> bool:
    values, left, right = la.eig(A, left=True)
    margins = 1 - np.abs(values) if discrete else -values.real
    if margins.min() <= noise:
        return False
    # To first order an eigenvalue moves by noise / alignment. That overstates the move of a
    # repeated one, so the distance to a singular matrix on the boundary has the last word.
    safety = margins * np.abs(np.sum(left.conj() * right, axis=0))
    suspects = np.flatnonzero((safety <= noise) & (values.imag >= 0))
    for value in values[suspects[np.argsort(margins[suspects])[:_MOST_SUSPECTS]]]:
        point = np.exp(1j * np.angle(value)) if discrete else 1j * value.imag
        if la.svdvals(A - point * np.eye(len(A)))[-1] <= noise:
            return False
    return True
