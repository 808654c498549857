"""The loop of a sparse plant by dense algebra, where that is quicker or surer than probes."""

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.shifts import Diverged
from lmisi.linalg.stability import decay_rates
from lmisi.systems.plant import Plant

# Up to this many states two Lyapunov equations take less time than the sweeps on a lattice.
SMALL = 450
# Up to this many states they take seconds, and stand in for a sweep that would be too long.
MODERATE = 2000


class GramianLoop:
    """The loop of a dense plant with D22 = 0 under u = K·y. It raises Diverged unless it is stable.

    `energy` is the squared H2 cost, and `gradient` half its gradient by every entry of K.
    """

    def __init__(self, plant: Plant, K: Array) -> None:
        self.plant, reads, noise = plant, K @ plant.C2, K @ plant.D21
        A, B = plant.A + plant.B2 @ reads, plant.B1 + plant.B2 @ noise
        self.C, D = plant.C1 + plant.D12 @ reads, plant.D11 + plant.D12 @ noise
        solver = LyapunovSolver(A, plant.discrete)
        if not decay_rates(solver.eigenvalues, plant.discrete).min() > 0:
            raise Diverged("the loop is not stable")
        self.rate = float(np.median(np.abs(solver.eigenvalues)))
        self.covariance, self._P = solver.solve(B @ B.T), solver.solve_adjoint(self.C.T @ self.C)
        self.energy = float(np.vdot(self.C @ self.covariance, self.C) + np.vdot(D, D))
        felt = plant.B2.T @ self._P
        by_state = plant.D12.T @ self.C + (felt @ A if plant.discrete else felt)
        by_noise = plant.D12.T @ D + felt @ B
        self.gradient = by_state @ self.covariance @ plant.C2.T + by_noise @ plant.D21.T

    def cost_to_go(self, W: Array, tolerance: float = 0) -> Array:
        """Return P·W, where the loop's energy from the state W is WᵀP·W."""
        return np.asarray(self._P @ W)
