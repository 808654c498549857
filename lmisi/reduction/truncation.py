"""Balanced truncation of a controller in its closed loop (Ceton, Wortelboer and Bosgra, 1993)."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.loops.closing import closed_loop
from lmisi.systems.plant import Plant, derive

# The weight of u and y beside z and w. It protects states that stability needs and the cost misses.
_PROBE = 0.03


class LoopTruncation:
    """Ranks the states in `blocks` of K by their weight in the closed loop's Gramians.

    States mix only within a block, so zeros between blocks stay. States in no block are kept.
    """

    def __init__(self, plant: Plant, K: System, blocks: list[Array]) -> None:
        loop = closed_loop(_probed(plant), K)
        solver, own = LyapunovSolver(loop.A, loop.discrete), np.s_[plant.n :, plant.n :]
        inputs = solver.solve(loop.B @ loop.B.T)[own]
        outputs = solver.solve_adjoint(loop.C.T @ loop.C)[own]
        fixed = np.setdiff1d(np.arange(K.order), np.concatenate([np.zeros(0, int), *blocks]))
        parts = [balance(inputs[np.ix_(k, k)], outputs[np.ix_(k, k)]) for k in blocks]
        parts.append((np.full(len(fixed), np.inf), np.eye(len(fixed)), np.eye(len(fixed))))
        order = np.concatenate([*blocks, fixed])
        values, into, out_of = zip(*parts, strict=True)
        shuffled = replace(K, A=K.A[np.ix_(order, order)], B=K.B[order], C=K.C[:, order])
        self._balanced = projected(shuffled, la.block_diag(*into), la.block_diag(*out_of))
        self.weights = np.concatenate(values)
        # Each state's block, or -1 for a state that is in none.
        self.owners = np.repeat([*range(len(blocks)), -1], [len(each) for each in values])

    def truncated(self, kept: Array) -> System:
        """Return the controller on the balanced states that `kept` selects."""
        K = self._balanced
        return replace(K, A=K.A[np.ix_(kept, kept)], B=K.B[kept], C=K.C[:, kept])

    def residualised(self, mask: Array) -> System:
        """Hold the other states at rest, which keeps the gain at zero frequency.

        This is the singular perturbation of Liu and Anderson (1989).
        """
        K, kept, gone = self._balanced, np.flatnonzero(mask), np.flatnonzero(~mask)
        whole = np.block([[K.A, K.B], [K.C, K.D]])
        rows, columns = (np.append(kept, np.arange(K.order, size)) for size in whole.shape)
        rest = K.A[np.ix_(gone, gone)] - K.discrete * np.eye(len(gone))
        M = whole[np.ix_(rows, columns)]
        M -= whole[np.ix_(rows, gone)] @ np.linalg.solve(rest, whole[np.ix_(gone, columns)])
        (A, B), (C, D) = (np.hsplit(part, [len(kept)]) for part in np.vsplit(M, [len(kept)]))
        return System(A, B, C, D, K.dt)


def _probed(P: Plant) -> Plant:
    """Add a little noise to u and y, and both signals to z."""
    u, y = _PROBE * np.eye(P.m), _PROBE * np.eye(P.p)
    B1 = np.hstack([P.B1, P.B2 @ u, np.zeros((P.n, P.p))])
    C1 = np.vstack([P.C1, y @ P.C2, np.zeros((P.m, P.n))])
    D12, D21 = np.vstack([P.D12, y @ P.D22, u]), np.hstack([P.D21, P.D22 @ u, y])
    return derive(P, B1=B1, C1=C1, D11=np.zeros((len(C1), B1.shape[1])), D12=D12, D21=D21)
