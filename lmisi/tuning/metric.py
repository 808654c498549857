"""The preconditioner: the leading term of the H2 cost's Hessian, on the free entries of K.

That term is ΔK ↦ R·ΔK·Y, for the input weight R and the measurements' covariance Y. With no
pattern, a step in this metric is a step of Kleinman's iteration for the Riccati equation.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.tuning.sensitivity import Loop
from lmisi.tuning.space import Space

Inverse = Callable[[Array], Array]

MOST_COUPLED = 1500


def inverse_metric(space: Space, loop: Loop, damping: float) -> Inverse:
    """Return the map from gradients of log(cost) to steps; `damping` pulls it to its diagonal."""
    R, Y = metric_factors(space, loop, damping)
    rows, columns = space.rows, space.columns
    tied = np.array([np.vdot(R @ direction @ Y, direction) for direction in space.tied])
    if len(rows) <= MOST_COUPLED:
        free = _cholesky(R[np.ix_(rows, rows)] * Y[np.ix_(columns, columns)])
    elif len(rows) > 0.9 * space.units.size:
        free = _kronecker(la.inv(R), la.inv(Y), rows, columns)
    else:
        free = _by_rows(R, Y, rows, columns)
    if len(tied) == 0:
        return free
    return lambda g: np.append(free(g[: len(rows)]), g[len(rows) :] / tied)


def metric_factors(space: Space, loop: Loop, damping: float) -> tuple[Array, Array]:
    """Return R and Y, both positive definite, for the Hessian of log(cost)."""
    plant, (P, L) = loop.plant, loop.gramians
    weight, felt = plant.D12.T @ plant.D12, plant.B2.T @ L @ plant.B2
    covariance, noise = plant.C2 @ P @ plant.C2.T, plant.D21 @ plant.D21.T
    square = np.vdot(loop.C @ P, loop.C)
    if plant.discrete:
        R, Y, square = weight + felt, covariance + noise, square + np.vdot(loop.D, loop.D)
    else:
        # An input that costs nothing directly still costs through the states that it moves.
        share = np.where(np.diag(weight) > 0, 0.03, 1)
        R, Y = weight + felt * np.outer(share, share) / space.rate, covariance + noise * space.rate
    return _regular(R / (square if square > 0 else 1), damping), _regular(Y, damping)


def _regular(matrix: Array, damping: float) -> Array:
    diagonal = np.diag(matrix).clip(0)
    floor = 1e-3 * np.median(diagonal) * damping + 1e-14 * diagonal.max() or 1.0
    return np.asarray(matrix + np.diag(damping * diagonal + floor))


def _cholesky(matrix: Array) -> Inverse:
    try:
        factor = la.cho_factor(matrix, check_finite=False)
    except la.LinAlgError:
        diagonal = np.abs(np.diag(matrix))
        return lambda g: g / diagonal
    return lambda g: la.cho_solve(factor, g, check_finite=False)


def _kronecker(left: Array, right: Array, rows: Array, columns: Array) -> Inverse:
    def apply(g: Array) -> Array:
        gradient = np.zeros((len(left), len(right)))
        gradient[rows, columns] = g
        return np.asarray((left @ gradient @ right)[rows, columns])

    return apply


def _by_rows(R: Array, Y: Array, rows: Array, columns: Array) -> Inverse:
    parts = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows)) + 1)
    inverses = [
        _cholesky(R[rows[part[0]], rows[part[0]]] * Y[np.ix_(columns[part], columns[part])])
        for part in parts
    ]
    return lambda g: np.concatenate([f(g[part]) for f, part in zip(inverses, parts, strict=True)])
