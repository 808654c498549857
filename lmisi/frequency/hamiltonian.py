"""The frequencies at which a weighted sum of squares of a system's outputs is singular."""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System

# Up to this condition the feedthrough is inverted, which is five times as quick as a pencil.
_MOST_CONDITION = 1e5


def spectral_zeros(system: System, weights: Array) -> Array:
    """Return the finite zeros of G(−s)ᵀ·diag(weights)·G(s), for weights of either sign.

    They are the eigenvalues of a Hamiltonian matrix, or of its pencil (Zhou, Doyle and Glover,
    1996, section 13.4).
    """
    roots, signs = np.sqrt(np.abs(weights))[:, None], np.sign(weights)[:, None]
    G = balanced(System(system.A, system.B, roots * system.C, roots * system.D))
    A, B, C, D, n = G.A, G.B, G.C, G.D, G.order
    H = np.block([[A, np.zeros((n, n))], [-C.T @ (signs * C), -A.T]])
    right, below = np.vstack([B, -C.T @ (signs * D)]), np.hstack([D.T @ (signs * C), B.T])
    corner = D.T @ (signs * D)
    if la.svdvals(corner)[-1] * _MOST_CONDITION > np.sum(D**2, axis=0).max():
        return np.asarray(np.linalg.eigvals(H - right @ np.linalg.solve(corner, below)))
    pencil = np.block([[H, right], [below, corner]])
    values = la.eigvals(pencil, la.block_diag(np.eye(2 * n), 0 * corner))
    return np.asarray(values[np.isfinite(values)])
