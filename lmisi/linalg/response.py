"""Transfer matrices at many points at once, and the linear algebra of such samples."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.system import System

# Up to these numbers of points, or of states, direct solves are quicker than a Schur form.
FEW_POINTS, FEW_STATES = 20, 32
_BATCH_ENTRIES = 1_000_000  # The pencils of one batch of points take 16 MB.
# The bilinear map sends z = −1 to infinity, so it treats nearer points as being this far from it.
_NEAR_MINUS_ONE = 1e-9


def response(system: System, points: Array, budget: Budget | None = None) -> Array:
    """Return the transfer matrix at each point, along the first axis."""
    return np.concatenate(list(response_batches(system, points, budget)))


def response_batches(
    system: System, points: Array, budget: Budget | None = None
) -> Iterator[Array]:
    """Yield `response` in pieces of bounded size. Many points share a Schur form (Laub, 1981)."""
    n, D = system.order, system.D
    batches = np.array_split(points, 1 + len(points) * (n + max(D.shape)) ** 2 // _BATCH_ENTRIES)
    if len(points) <= FEW_POINTS or n <= FEW_STATES:
        for batch in batches:
            pencils = batch[:, None, None] * np.eye(n) - system.A
            yield system.C @ np.linalg.solve(pencils, system.B[None]) + D
        return
    T, U = la.rsf2csf(*la.schur(system.A))
    B, C, pencil = U.conj().T @ system.B, system.C @ U, np.asfortranarray(-T)
    for batch in batches:
        if budget is not None:
            budget.check()
        values = np.empty((len(batch), *D.shape), dtype=complex)
        for k, point in enumerate(batch):
            np.fill_diagonal(pencil, point - np.diag(T))
            values[k] = C @ la.solve_triangular(pencil, B, check_finite=False) + D
        yield values


def impulse_response(system: System, steps: int) -> Array:
    """Return the Markov parameters D, CB, CAB, …, along the first axis."""
    taps, state = [system.D], system.B
    for _ in range(1, steps):
        taps.append(system.C @ state)
        state = system.A @ state
    return np.array(taps)[:steps]


def to_bilinear(points: Array | complex, discrete: bool) -> Array:
    """Return s = (z − 1)/(z + 1) in discrete time, and otherwise the points themselves."""
    points = np.asarray(points, dtype=complex)
    if not discrete:
        return points
    near = np.abs(points + 1) < _NEAR_MINUS_ONE
    return (points - 1) / np.where(near, _NEAR_MINUS_ONE * 1j, points + 1)


def from_bilinear(s: Array | complex, discrete: bool) -> Array:
    """Undo `to_bilinear`."""
    s = np.asarray(s, dtype=complex)
    return (1 + s) / (1 - s) if discrete else s


def bilinear_poles(system: System) -> Array:
    """Return a system's poles, in discrete time under the bilinear map."""
    return to_bilinear(np.linalg.eigvals(system.A), system.discrete)


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes of a stack of matrices."""
    return matrices.conj().swapaxes(-1, -2)


def real_rows(matrix: Array) -> Array:
    """Return complex equations in real unknowns as twice as many real ones."""
    return np.concatenate([matrix.real, matrix.imag])


def compressed(matrix: Array) -> Array:
    """Return the triangular factor of a matrix: at most as many rows as columns, and its norms."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
