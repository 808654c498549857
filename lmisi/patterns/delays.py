"""Patterns with delays, in (min, +) arithmetic.

A delay matrix holds the first step at which each entry of an impulse response may be non-zero,
and inf for never. Larger means sparser. A binary pattern is the case of 0 and inf.
"""

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from lmisi.arguments import Array
from lmisi.patterns.pattern import Pattern


def delay_matrix(S: Pattern, delays: Array | None = None) -> Array:
    """Return `delays` on S, and inf off it. None means no delay."""
    return np.where(np.asarray(S), 0 if delays is None else delays, np.inf)


def delay_product(left: Array, right: Array) -> Array:
    """Return left ⊗ right, the least delays of a product: min over j of left[i,j] + right[j,k]."""
    product = np.full((left.shape[0], right.shape[1]), np.inf)
    for column, row in zip(left.T, right, strict=True):
        np.minimum(product, column[:, None] + row, out=product)
    return product


def delay_closure(R: Array) -> Array:
    """Return the shortest paths through R: the least delays of X⁻¹, for X with the delays R."""
    return shortest_path(csgraph_from_dense(R, null_value=np.inf))


def least_delayed_r(T: Array) -> Array:
    """Return the least R ≥ 0 for which T ⊗ R ≥ T. It is closed."""
    R = np.zeros((T.shape[1], T.shape[1]))
    for row in T:
        read = np.isfinite(row)
        R[read] = np.maximum(R[read], row - row[read, None])
    return R


def is_delay_qi(S: Array, Delta: Array) -> bool:
    """Whether S ⊗ Δ ⊗ S ≥ S, so that no signal passes faster through the plant than by a link."""
    return bool(np.all(delay_product(delay_product(S, Delta), S) >= S))


def delay_qi_superset(S: Array, Delta: Array) -> Array:
    """Return the largest quadratically invariant delays that are at most S."""
    return delay_product(delay_closure(delay_product(S, Delta)), S)
