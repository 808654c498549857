"""Balanced truncation: of a stable system, and of chosen blocks of a controller in its loop."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.systems.plant import Plant

_NOISE = 1e-13
# The weight of u and y beside z and w. It protects states that stability needs and the cost misses.
_PROBE = 0.03


def balance(reach: Array, sight: Array, floor: float = 0.0) -> tuple[Array, Array, Array]:
    """Return the Hankel singular values above `floor`, and maps into and out of their states."""
    left, right = _root(sight), _root(reach)
    U, values, Vt = np.linalg.svd(left.T @ right, full_matrices=False)
    kept = values > max(floor, _NOISE * values.max(initial=0))
    roots = np.sqrt(values[kept])
    return values[kept], (left @ U[:, kept] / roots).T, right @ Vt[kept].T / roots


def projected(system: System, into: Array, out_of: Array) -> System:
    return replace(system, A=into @ system.A @ out_of, B=into @ system.B, C=system.C @ out_of)


class LoopTruncation:
    """Ranks the states in `blocks` of K by their weight in the closed loop's Gramians.

    States mix only within a block, so zeros between blocks stay. States in no block are kept.
    """

    def __init__(self, plant: Plant, K: System, blocks: list[Array]) -> None:
        loop = closed_loop(_probed(plant), K)
        solver, own = LyapunovSolver(loop.A, loop.discrete), np.s_[plant.n :, plant.n :]
        reach = solver.solve(loop.B @ loop.B.T)[own]
        sight = solver.solve_adjoint(loop.C.T @ loop.C)[own]
        fixed = np.setdiff1d(np.arange(K.order), np.concatenate([np.zeros(0, int), *blocks]))
        parts = [
            balance(reach[np.ix_(block, block)], sight[np.ix_(block, block)]) for block in blocks
        ]
        parts.append((np.full(len(fixed), np.inf), np.eye(len(fixed)), np.eye(len(fixed))))
        order = np.concatenate([*blocks, fixed])
        values, into, out_of = zip(*parts, strict=True)
        shuffled = replace(K, A=K.A[np.ix_(order, order)], B=K.B[order], C=K.C[:, order])
        self._balanced = projected(shuffled, la.block_diag(*into), la.block_diag(*out_of))
        self.weights, self.least = np.concatenate(values), len(fixed)

    def keep(self, count: int) -> System:
        """Return the controller with its `count` weightiest states."""
        K, kept = self._balanced, np.sort(np.argsort(-self.weights, kind="stable")[:count])
        return replace(K, A=K.A[np.ix_(kept, kept)], B=K.B[kept], C=K.C[:, kept])


def _root(gramian: Array) -> Array:
    """Return a thin L with LLᵀ = gramian, by Cholesky's method with pivoting."""
    sizes = np.sqrt(np.abs(np.diag(gramian)))
    if not sizes.any():
        return np.zeros((len(gramian), 0))
    sizes = np.maximum(sizes, 1e-6 * sizes.max())
    factor, pivots, rank, _ = lapack.dpstrf(gramian / np.outer(sizes, sizes), tol=1e-15, lower=1)
    return sizes[:, None] * np.tril(factor)[np.argsort(pivots), :rank]


def _probed(P: Plant) -> Plant:
    """Add a little noise to u and y, and both signals to z."""
    u, y = _PROBE * np.eye(P.m), _PROBE * np.eye(P.p)
    B1 = np.hstack([P.B1, P.B2 @ u, np.zeros((P.n, P.p))])
    C1 = np.vstack([P.C1, y @ P.C2, np.zeros((P.m, P.n))])
    D12, D21 = np.vstack([P.D12, y @ P.D22, u]), np.hstack([P.D21, P.D22 @ u, y])
    return Plant(P.A, B1, P.B2, C1, C2=P.C2, D12=D12, D21=D21, D22=P.D22, dt=P.dt)
