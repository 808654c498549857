"""The linear equations that make Y a closed-loop map: GY, YG and (I + GY)·G are all stable."""

import numpy as np

from lmisi.arguments import Array
from lmisi.convex.youla.basis import Basis
from lmisi.linalg.response import compressed
from lmisi.linalg.system import System

_WEAKEST = 1e-9


class Cancellation:
    """Equations that cancel the modes of `slow`, the part of G that feedback must move.

    Each method returns an array with the axes (equation, entry of Y, basis function).
    """

    def __init__(self, slow: System, basis: Basis) -> None:
        # Making each side orthonormal before they are multiplied keeps the rank decisions clear.
        self._left, self._reach, self._chain = _side(slow.A, slow.B, basis)
        self._right, self._sight, _ = _side(slow.A.T, slow.C.T, basis)
        self._weights = basis.weights

    def after(self, rows: Array) -> Array:
        """Σ φ(A)·B·Y = 0, for the entries of one column of Y."""
        return self._reach[:, rows]

    def before(self, columns: Array) -> Array:
        """Σ Y·C·φ(A) = 0, for the entries of one row of Y."""
        return self._sight[:, columns]

    def around(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The derivative of Σ φ at A, in the direction B·Y·C, is −I. Returns both sides."""
        n, terms = len(self._left), len(self._weights)
        sight = self._sight[:, :, 1:] / self._weights
        equations = np.zeros((n, n, len(rows), terms + 1))
        for i in np.unique(rows):
            mine = rows == i
            block = np.tensordot(self._chain[..., i], sight[:, columns[mine]], (2, 2))
            equations[:, :, mine, 1:] = block.transpose(1, 2, 3, 0) * self._weights
        return equations.reshape(n * n, len(rows), -1), (self._left @ self._right.T).ravel()


def _side(A: Array, B: Array, basis: Basis) -> tuple[Array, Array, Array]:
    """Return W, W·φ(A)·B and W·α(A)·B, where W makes the rows of the second orthonormal."""
    chain = basis.resolvent(A, B)
    values = np.einsum("kalb,l->abk", chain, basis.dynamics[1]) * basis.weights
    values = np.concatenate([B[:, :, None], values], axis=2)
    spread = compressed(values.reshape(len(A), -1).T)
    _, sizes, directions = np.linalg.svd(np.vstack([spread, np.zeros_like(A)]))
    W = directions / np.maximum(sizes, _WEAKEST * sizes[0] or 1.0)[:, None]
    return W, np.tensordot(W, values, 1), np.einsum("ca,kalb->kclb", W, chain, optimize=True)
