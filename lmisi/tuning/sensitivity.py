"""One closed loop: its norms and poles, with their gradients with respect to the gain."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.peak import Response, boundary_points, resonances
from lmisi.linalg.system import System
from lmisi.tuning.space import Matrices

Index = Array | slice
ALL = slice(None)


class Loop:
    """The loop u = K y. Raises LinAlgError where it is not well posed."""

    def __init__(self, plant: Matrices, K: Array) -> None:
        self.plant = plant
        self._factors: tuple[Array, Array] | None = None
        if plant.D22.any():
            left = np.linalg.inv(np.eye(len(K)) - K @ plant.D22)
            K = left @ K
            self._factors = left.T, (np.eye(K.shape[1]) + plant.D22 @ K).T
        reads, noise = K @ plant.C2, K @ plant.D21
        self.A, self.B = plant.A + plant.B2 @ reads, plant.B1 + plant.B2 @ noise
        self.C, self.D = plant.C1 + plant.D12 @ reads, plant.D11 + plant.D12 @ noise
        if not np.isfinite(self.A).all():
            raise np.linalg.LinAlgError("the gain overflowed")

    def _chain(self, gradient: Array) -> Array:
        if self._factors is None:
            return gradient
        return np.asarray(self._factors[0] @ gradient @ self._factors[1])

    @cached_property
    def _solver(self) -> LyapunovSolver:
        return LyapunovSolver(self.A, self.plant.discrete, balance=False)

    def margins(self, poles: Array) -> Array:
        """How far poles are inside the stable region."""
        return np.asarray(1 - np.abs(poles) if self.plant.discrete else -poles.real)

    @cached_property
    def margin(self) -> float:
        """The least of those distances."""
        return float(self.margins(self._solver.eigenvalues).min())

    @cached_property
    def gramians(self) -> tuple[Array, Array]:
        """The controllability and the observability Gramian."""
        return self._gramians(ALL, ALL)

    def _gramians(self, rows: Index, columns: Index) -> tuple[Array, Array]:
        B, C = self.B[:, columns], self.C[rows]
        return self._solver.solve(B @ B.T), self._solver.solve_adjoint(C.T @ C)

    def h2(self, rows: Index = ALL, columns: Index = ALL) -> tuple[float, Array]:
        plant, B, C = self.plant, self.B[:, columns], self.C[rows]
        D12, D21 = plant.D12[rows], plant.D21[:, columns]
        P, L = self.gramians if rows is ALL and columns is ALL else self._gramians(rows, columns)
        square, pull = np.vdot(C @ P, C), plant.B2.T @ L
        if plant.discrete:
            D = self.D[rows][:, columns]
            square += np.vdot(D, D)
            gradient = (pull @ self.A + D12.T @ C) @ P @ plant.C2.T + (pull @ B + D12.T @ D) @ D21.T
        else:
            gradient = (pull + D12.T @ C) @ P @ plant.C2.T + pull @ B @ D21.T
        # The two Gramians disagree where the loop is too ill-conditioned to be trusted.
        if abs(np.vdot(L @ B, B) - np.vdot(C @ P, C)) > 1e-6 * abs(square) + _noise(C, P):
            return math.inf, gradient
        value = math.sqrt(max(square, 1e-300))
        return value, self._chain(gradient / value)

    def hinf(
        self,
        guesses: list[float],
        rows: Index = ALL,
        columns: Index = ALL,
        enough: float = math.inf,
    ) -> tuple[float, Array]:
        """`guesses` holds the frequencies of recent peaks, and is brought up to date.

        Above `enough` the value is only a lower estimate, and the gradient is zero.
        """
        plant, B, C = self.plant, self.B[:, columns], self.C[rows]
        system = System(self.A, B, C, self.D[rows][:, columns], plant.discrete)
        sharp = resonances(self._solver.eigenvalues, plant.discrete, 2)
        value, frequency = Response(system).climb(np.append(guesses, sharp), enough=enough)
        if 0 < frequency < math.inf:
            others = [old for old in guesses if abs(old - frequency) > 0.02 * frequency]
            guesses[:] = [frequency, *others[:3]]
        if value > enough:
            return value, np.zeros(plant.D22.T.shape)
        D, left, right = system.D, plant.D12[rows], plant.D21[:, columns]
        if plant.discrete or frequency < math.inf:
            point = boundary_points(np.array(frequency), plant.discrete)
            solved = np.linalg.solve(point * np.eye(len(B)) - self.A, np.hstack([B, plant.B2]))
            nw = B.shape[1]
            D, left = D + C @ solved[:, :nw], left + C @ solved[:, nw:]
            right = right + plant.C2 @ solved[:, :nw]
        U, _, Vh = np.linalg.svd(D, full_matrices=False)
        return value, self._chain(np.outer(U[:, 0].conj() @ left, right @ Vh[0].conj()).real)

    @cached_property
    def _eigen(self) -> tuple[Array, Array, Array]:
        values, left, right = la.eig(self.A, left=True, check_finite=False)
        return values, left.conj(), right

    @property
    def poles(self) -> Array:
        return self._eigen[0]

    def pole_gradient(self, weights: Array) -> Array:
        """Return the gradient of a function whose change is Re Σ weights·d(poles)."""
        _, left, right = self._eigen
        used = np.flatnonzero(weights)
        left, right = left[:, used], right[:, used]
        alignment = np.sum(left * right, axis=0)
        # A defective pole has no derivative. It is one that no gain moves, or a passing one.
        scale = np.where(np.abs(alignment) > 1e-14, weights[used] / alignment, 0)
        return self._chain(((self.plant.B2.T @ left * scale) @ (self.plant.C2 @ right).T).real)


def _noise(C: Array, P: Array) -> float:
    return 1e-14 * float(np.vdot(C, C) * np.trace(P))
