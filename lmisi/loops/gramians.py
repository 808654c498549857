"""The loop of a sparse plant by dense algebra, where that is quicker or surer than probes."""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, Sparse
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.shifts import Diverged
from lmisi.linalg.stability import decay_rates, is_stable
from lmisi.systems.plant import Plant

# Up to this many states two Lyapunov equations take less time than the sweeps on a lattice.
SMALL = 450
# Up to this many states they take seconds, and stand in for a sweep that would be too long.
MODERATE = 2000


class GramianLoop:
    """The loop under u = K·y, for D22 = 0. It raises Diverged unless the loop is stable."""

    def __init__(self, plant: Plant, K: Sparse) -> None:
        self.plant, reads, noise = plant, K @ plant.C2, K @ plant.D21
        self.C, self.D = plant.C1 + plant.D12 @ reads, plant.D11 + plant.D12 @ noise
        self._mass = None if plant.E is None else la.lu_factor(plant.E.toarray())
        self._A = self._divided((plant.A + plant.B2 @ reads).toarray())
        self._B = self._divided((plant.B1 + plant.B2 @ noise).toarray())
        self._solver = LyapunovSolver(self._A, plant.discrete)
        if not decay_rates(self._solver.eigenvalues, plant.discrete).min() > 0:
            raise Diverged("the loop is not stable")
        self.rate = float(np.median(np.abs(self._solver.eigenvalues)))

    @property
    def is_robust(self) -> bool:
        """Whether the loop is stable by more than rounding could account for."""
        return is_stable(self._A, self.plant.discrete)

    def _divided(self, matrix: Array) -> Array:
        return matrix if self._mass is None else la.lu_solve(self._mass, matrix)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the state."""
        return self._solver.solve(self._B @ self._B.T)

    @cached_property
    def energy(self) -> float:
        """The squared H2 cost."""
        return float(self.C.multiply(self.C @ self.covariance).sum() + self.D.power(2).sum())

    @cached_property
    def _P(self) -> Array:
        return self._solver.solve_adjoint((self.C.T @ self.C).toarray())

    def gradient(self) -> Array:
        """Return half the gradient of the energy by every entry of K."""
        P, felt = self.plant, self._divided(self.plant.B2.toarray()).T @ self._P
        by_state = P.D12.T @ self.C + (felt @ self._A if P.discrete else felt)
        by_noise = P.D12.T @ self.D + felt @ self._B
        return np.asarray(by_state @ self.covariance @ P.C2.T + by_noise @ P.D21.T)

    def cost_to_go(self, W: Array, tolerance: float) -> Array:
        """Return P·W, where the loop's energy from the state with E·x = W is WᵀP·W."""
        product = self._P @ self._divided(W)
        return product if self._mass is None else la.lu_solve(self._mass, product, trans=1)
