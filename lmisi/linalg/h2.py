"""The H2 norm of a stable system, to a known accuracy."""

import math
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.errors import SolverFailure
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System, cayley

_ACCURACY = 1e-4  # The relative error up to which an ill-conditioned norm is still given.
# A norm this small against the terms that cancel in it can be known only absolutely.
_ZERO = 1e-9
# Residuals in extended precision have no BLAS, and are too slow beyond this size.
_EXTENDED_STATES = 300


class IllConditioned(SolverFailure):
    """Rounding errors leave a norm uncertain."""


def stable_h2(system: System) -> float:
    """Return the H2 norm of a system that is known to be stable, or raise IllConditioned."""
    if not system.discrete and system.D.any():
        return math.inf
    if system.order == 0:
        return float(np.linalg.norm(system.D))
    system = balanced(system)
    if (value := _by_gramians(system)) is not None:
        return value
    # A system and its transpose have the same norm, but not the same rounding errors.
    low, high = sorted((_by_factors(system), _by_factors(system.transposed())))
    rate = 1.0 if system.discrete else np.linalg.norm(system.A)
    uncancelled = np.linalg.norm(system.C) * np.linalg.norm(system.B) / math.sqrt(rate)
    if high <= low * (1 + _ACCURACY) < math.inf or high <= _ZERO * uncancelled:
        return high
    raise IllConditioned(
        f"the H2 norm is too ill-conditioned to be trusted: two ways give {low:.5g} and {high:.5g}"
    )


def _by_gramians(system: System) -> float | None:
    """Return the norm, or None if the Gramians are too inaccurate.

    The residual of one Gramian, weighted by the other, is the error of the squared norm. It is
    added as a correction. Unless all is well, the Gramian is first refined in extended precision.
    """
    solver = LyapunovSolver(system.A, system.discrete)
    P, adjoint = solver.gramians(system.B, system.C)
    rounding = _rounding(system, P, adjoint)
    for attempt in range(4 if system.order <= _EXTENDED_STATES else 1):
        precision: Any = np.longdouble if attempt else np.float64
        tolerance = _ACCURACY if attempt else 1e-8
        A, B, C, P = (M.astype(precision) for M in (system.A, system.B, system.C, P))
        AP = A @ P
        residual = B @ B.T + (AP @ A.T - P if system.discrete else AP + AP.T)
        correction = np.sum(adjoint * residual)
        square = float(np.sum((C @ P) * C) + correction + np.sum(system.D**2))
        if max(abs(correction), rounding * np.spacing(precision(1))) <= tolerance * square:
            return math.sqrt(square)
        if attempt:
            P = P + solver.solve(residual.astype(float))
    return None


def _rounding(system: System, gramian: Array, adjoint: Array) -> float:
    """Return the size of the terms that are summed, and so rounded, in the corrected square."""
    A, C, P = np.abs(system.A), np.abs(system.C), np.abs(gramian)
    terms = A @ P @ A.T if system.discrete else A @ P
    return float(np.vdot(np.abs(adjoint), terms) + np.vdot(C @ P, C))


def _by_factors(system: System) -> float:
    """Find a square root of the Gramian, which loses half as many digits (Hammarling, 1982).

    The norm is inf if rounding moves a pole across the boundary.
    """
    T, U = la.schur(system.A, output="complex")
    B, C, identity = U.conj().T @ system.B, system.C @ U, np.eye(len(T))
    if system.discrete:
        T, factor = cayley(T)
        B = factor @ B
    if not np.diag(T).real.max() < 0:
        return math.inf
    square = float(np.sum(system.D**2))
    # Each pass finds one column of the triangular factor, and takes its share out of B.
    for k in reversed(range(len(T))):
        pivot = np.linalg.norm(B[k]) / math.sqrt(-2 * T[k, k].real)
        if pivot == 0:
            continue
        row, shifted = B[k] / pivot, T[:k, :k] + T[k, k].conj() * identity[:k, :k]
        column = -la.solve_triangular(shifted, B[:k] @ row.conj() + T[:k, k] * pivot)
        B[:k] -= np.outer(column, row)
        square += float(np.linalg.norm(C[:, :k] @ column + C[:, k] * pivot)) ** 2
    return math.sqrt(square)
