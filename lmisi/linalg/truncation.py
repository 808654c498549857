"""Balanced truncation, by the square-root method (Tombs and Postlethwaite, 1987)."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System

# A Hankel singular value this far below the largest is rounding noise.
_NOISE = 1e-13
# A state this far below the largest changes no design, and its balanced form is inaccurate.
_NEGLIGIBLE = 1e-9


def balance(
    controllability: Array, observability: Array, floor: float = 0.0
) -> tuple[Array, Array, Array]:
    """Return the Hankel singular values above `floor`, and maps into and out of their states."""
    left, right = _square_root(observability), _square_root(controllability)
    U, values, Vt = np.linalg.svd(left.T @ right, full_matrices=False)
    kept = values > max(floor, _NOISE * values.max(initial=0))
    roots = np.sqrt(values[kept])
    return values[kept], (left @ U[:, kept] / roots).T, right @ Vt[kept].T / roots


def projected(system: System, into: Array, out_of: Array) -> System:
    """Return the system on the states x̂ = into·x, where into·out_of = I."""
    return replace(system, A=into @ system.A @ out_of, B=into @ system.B, C=system.C @ out_of)


def gramian_solver(system: System) -> LyapunovSolver:
    """Return the solver for a system's Gramians: those of a shifted copy if it is unstable."""
    A, size, values = system.A, np.linalg.norm(system.A, 1), poles(system.A)
    if system.discrete:
        A = A / max(1, 1.05 * np.abs(values).max(initial=0))
    elif (abscissa := values.real.max(initial=-np.inf)) >= -1e-6 * size:
        A = A - (1.5 * max(abscissa, 0) + 1e-3 * (size or 1)) * np.eye(len(A))
    return LyapunovSolver(A, system.discrete)


def truncated(system: System, order: int, solver: LyapunovSolver | None = None) -> System:
    """Keep at most `order` states. Systems with the same A may share their `gramian_solver`."""
    if not system.order:
        return system
    solver = solver or gramian_solver(system)
    values, into, out_of = balance(*solver.gramians(system.B, system.C))
    kept = min(order, int(np.sum(values > _NEGLIGIBLE * values.max(initial=0))))
    return projected(system, into[:kept], out_of[:, :kept])


def _square_root(gramian: Array) -> Array:
    """Return a thin L with LLᵀ = gramian, by Cholesky's method with pivoting."""
    sizes = np.sqrt(np.abs(np.diag(gramian)))
    if not sizes.any():
        return np.zeros((len(gramian), 0))
    sizes = np.maximum(sizes, 1e-6 * sizes.max())
    factor, pivots, rank, _ = lapack.dpstrf(gramian / np.outer(sizes, sizes), tol=1e-15, lower=1)
    return sizes[:, None] * np.tril(factor)[np.argsort(pivots), :rank]
