"""Transfer matrices at many points at once, and the linear algebra of such samples."""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.system import System

_BATCHED_STATES = 24


def response(system: System, points: Array, budget: Budget | None = None) -> Array:
    """Return the transfer matrix at each point, along the first axis."""
    n = system.order
    if n <= _BATCHED_STATES:
        pencils = points[:, None, None] * np.eye(n) - system.A
        return system.C @ np.linalg.solve(pencils, system.B[None]) + system.D
    T, U = la.rsf2csf(*la.schur(system.A))
    B, C, poles = U.conj().T @ system.B, system.C @ U, np.diag(T).copy()
    pencil = np.asfortranarray(-T)
    values = np.empty((len(points), *system.D.shape), dtype=complex)
    for k, point in enumerate(points):
        if budget is not None:
            budget.check()
        np.fill_diagonal(pencil, point - poles)
        values[k] = C @ la.solve_triangular(pencil, B, check_finite=False) + system.D
    return values


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes of a stack of matrices."""
    return matrices.conj().swapaxes(-1, -2)


def real_rows(matrix: Array) -> Array:
    """Return complex equations in real unknowns as twice as many real ones."""
    return np.concatenate([matrix.real, matrix.imag])


def compressed(matrix: Array) -> Array:
    """Return the triangular factor of a matrix: at most as many rows as columns, and its norms."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
