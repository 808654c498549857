"""Whether a controller reads only what its pattern and its delays allow."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.linalg.peak import boundary_points
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.problems.problem import Problem

# A dynamic controller's forbidden entries may be this large, against its largest entry.
LEAKAGE = 1e-8
_FREQUENCIES = 16


def check_obedience(problem: Problem, K: Any) -> str | None:
    """Return what is wrong with the controller's structure, or None."""
    if (K.D if isinstance(K, System) else K).shape != problem.S.shape:
        return "the controller has the wrong size"
    if not isinstance(K, System):
        used = sp.csr_array(K != 0)
        obeys = used.multiply(problem.S.tocsr()).count_nonzero() == used.count_nonzero()
        return None if obeys else "the gain is not zero off S"
    forbidden = ~np.asarray(problem.S, dtype=bool)
    if not (_paths(K) & forbidden).any() and problem.delays is None:
        return None
    K = balanced(K)
    gains = np.abs([K.D, *(K.at(point) for point in _test_points(K))])
    largest = gains.max(axis=(1, 2))
    # Where the whole response rolls off or vanishes, rounding is all that is left of it.
    allowed = LEAKAGE * np.maximum(largest, 1e-4 * np.median(largest))
    if np.any(gains[:, forbidden] > allowed[:, None]):
        return "the controller is not zero off S"
    if problem.delays is not None:
        delays = np.where(forbidden, 0, problem.delays)
        early = K.D, K.B
        for step in range(int(delays.max())):
            if np.any(np.abs(early[0][delays > step]) > LEAKAGE * np.median(largest)):
                return "the controller responds before its delays allow"
            early = K.C @ early[1], K.A @ early[1]
    return None


def _paths(K: System) -> Array:
    """Which inputs reach which outputs through entries that are not exactly zero."""
    A = sp.csr_array(K.A != 0).astype(float)
    reached = K.B != 0
    while not np.array_equal(grown := reached | (A @ reached > 0), reached):
        reached = grown
    return np.asarray((K.D != 0) | (np.abs(K.C) @ reached > 0))


def _test_points(K: System) -> Array:
    """Points across the controller's time scales, just off the boundary where poles may lie."""
    if K.order == 0:
        return np.zeros(1)
    poles = np.linalg.eigvals(K.A)
    speeds = np.abs(poles - 1) / 2 if K.discrete else np.abs(poles)
    fastest = max(float(speeds.max()), 1.0 if K.discrete else 0.0) or 1.0
    frequencies = np.geomspace(max(speeds.min(), 1e-7 * fastest) / 3, 3 * fastest, _FREQUENCIES)
    points = boundary_points(frequencies, K.discrete)
    return np.asarray(points + 1e-3 * (np.abs(points - 1) * points if K.discrete else frequencies))
