"""Patterns with delays, in (min, +) arithmetic.

A delay matrix holds the first step at which each entry of an impulse response may be non-zero,
and inf for never. Larger means sparser. A binary pattern is the case of 0 and inf.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from lmisi.arguments import Array, as_shaped
from lmisi.errors import InputError
from lmisi.patterns.pattern import Pattern


def _as_delays(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Check a user's delay matrix."""
    try:
        never = np.isposinf(np.atleast_2d(np.asarray(value, dtype=float)))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a dense matrix of delays, with inf for no link") from None
    finite = np.where(never, 0, value)
    delays = as_shaped(name, finite, shape or finite.shape)
    if delays.min(initial=0) < 0:
        raise InputError(f"{name} has negative delays")
    return np.where(never, np.inf, delays)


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


def is_delay_invariant(T: Any, R: Any, S: Any) -> bool:
    """Whether YX⁻¹ has at least the delays S, for every Y with the delays T and X with those of R.

    Each is a matrix of delays, with inf for no link. R has zeros on its diagonal.
    """
    S = _as_delays("S", S)
    T, R = _as_delays("T", T, S.shape), _as_delays("R", R, (S.shape[1],) * 2)
    if R.diagonal().any():
        raise InputError("R must have zeros all along its diagonal")
    return bool(np.all(delay_product(T, delay_closure(R)) >= S))


def least_delay_r(delays: Any) -> Array:
    """Return R*: the least delays of X for which YX⁻¹ keeps the delays of Y. inf is no link."""
    T = _as_delays("delays", delays)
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
