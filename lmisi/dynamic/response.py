"""Transfer matrices at many points at once, and the linear algebra of such samples."""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.systems.plant import Plant
from lmisi.systems.system import System

_BATCHED_STATES = 24


def whole(plant: Plant) -> System:
    """Return the plant as one system, from [w; u] to [z; y]."""
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    return System(plant.A, B, C, D, plant.dt)


def channel(plant: Plant) -> System:
    """Return G, the plant from u to y."""
    return System(plant.A, plant.B2, plant.C2, plant.D22, plant.dt)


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
