"""Starts for descent, cut down from centralised controllers."""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.centralised.riccati import centralised_gain
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balanced, balancing
from lmisi.linalg.stability import spectral_extent
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant


def lqr_on_measurements(plant: Plant) -> Array | None:
    """Return the m×p gain that comes nearest to the LQR's action, over the LQR's own motions."""
    F = centralised_gain(plant)
    if F is None or plant.is_state_feedback:
        return F
    solver = LyapunovSolver(plant.A + plant.B2 @ F, plant.discrete)
    # A little noise on every state, since a measurement that never moves would get any gain.
    units = balancing(plant.A, plant.B2, plant.C2)
    floor = 1e-3 * (la.norm(plant.B1 / units[:, None]) or 1) * units
    P = solver.solve(plant.B1 @ plant.B1.T + np.diag(floor**2))
    covariance = plant.C2 @ P @ plant.C2.T
    d = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))[:, None]
    return np.asarray((la.lstsq(covariance / d / d.T, plant.C2 @ P @ F.T / d, 1e-10)[0] / d).T)


def lqg_controller(plant: Plant) -> System | None:
    """Return the observer-based controller of the two Riccati equations."""
    F = centralised_gain(plant)
    L = centralised_gain(
        Plant(plant.A.T, plant.C1.T, plant.C2.T, plant.B1.T, D12=plant.D21.T, dt=plant.dt)
    )
    if F is None or L is None:
        return None
    A = plant.A + plant.B2 @ F + L.T @ (plant.C2 + plant.D22 @ F)
    return System(A, -L.T, F, np.zeros((plant.m, plant.p)), plant.dt)


def local_approximation(K: System, S: Array, owners: Array, poles: Array) -> System:
    """Approximate each row of K, on S, with the states that `owners` gives to that input.

    States that a row does not need keep the given `poles`.
    """
    A, B, C = np.diag(poles), np.zeros((len(owners), S.shape[1])), np.zeros((len(S), len(owners)))
    for i in np.unique(owners) if K.order else ():
        states, reads = np.flatnonzero(owners == i), np.flatnonzero(S[i])
        row = _truncated(balanced(K.select(np.array([i]), reads)), len(states))
        states = states[: row.order]
        A[np.ix_(states, states)], B[np.ix_(states, reads)], C[i, states] = row.A, row.B, row.C[0]
    return System(A, B, C, K.D * S, K.dt)


def _truncated(system: System, order: int) -> System:
    """Balanced truncation, with the Gramians of a shifted copy where the system is unstable."""
    A, extent = system.A, spectral_extent(system.A, system.discrete)
    if system.discrete:
        A = A / max(1, 1.05 * extent)
    elif extent > -1e-6 * la.norm(A, 1):
        A = A - (1.5 * max(extent, 0) + 1e-3 * (la.norm(A, 1) or 1)) * np.eye(len(A))
    solver = LyapunovSolver(A, system.discrete)
    reach = _factor(solver.solve(system.B @ system.B.T))
    sight = _factor(solver.solve_adjoint(system.C.T @ system.C))
    U, values, Vt = la.svd(sight.T @ reach)
    kept = min(order, int(np.sum(values > 1e-9 * values[0])))
    root = np.sqrt(values[:kept])
    left, right = (sight @ U[:, :kept] / root).T, reach @ Vt[:kept].T / root
    return System(left @ system.A @ right, left @ system.B, system.C @ right, system.D, system.dt)


def _factor(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(gramian)
    return np.asarray(vectors * np.sqrt(values.clip(0)))
