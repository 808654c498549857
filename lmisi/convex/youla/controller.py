"""A realisation of K = YX⁻¹ from which the plant's cancelled modes are removed exactly."""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.convex.youla.basis import Basis
from lmisi.convex.youla.centralised import allow_for_feedthrough
from lmisi.convex.youla.feasible import feedthrough_equations
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System


def realise(setting: Setting, basis: Basis, coefficients: Array) -> System:
    """Return the controller for these coefficients of Y, in scaled units."""
    plant, (slow, fast) = setting.plant, setting.parts
    Y = np.zeros((plant.m, plant.p, basis.terms + 1))
    Y[setting.entries] = coefficients
    Y[*setting.entries, 0] = _exact_constants(setting, coefficients)
    if Y.any(axis=(0, 2)).sum() <= Y.any(axis=(1, 2)).sum():
        K = _divide(_by_columns(Y, basis, plant.dt), slow, fast)
    else:
        # YX⁻¹ is also (I + YG)⁻¹·Y, which needs the basis once for each input instead.
        dual = _by_columns(Y.swapaxes(0, 1), basis, plant.dt)
        K = _divide(dual, slow.transposed(), fast.transposed()).transposed()
    return balanced(allow_for_feedthrough(K, plant.D22))


def _exact_constants(setting: Setting, coefficients: Array) -> Array:
    """Return Y(∞) without rounding errors, since any feedthrough makes an H2 norm infinite."""
    constants = coefficients[:, 0]
    present = np.abs(constants) > 1e-11 * np.abs(coefficients).max(initial=0)
    matrix, side = feedthrough_equations(setting)
    constants = constants * present
    if len(matrix) and present.any():
        error = matrix @ constants - side
        constants[present] -= np.linalg.lstsq(matrix[:, present], error, rcond=1e-11)[0]
        constants[np.abs(constants) < 1e-13 * np.abs(coefficients).max()] = 0
    return constants


def _by_columns(Y: Array, basis: Basis, dt: float) -> System:
    """Realise Y with one copy of the basis for each column that is not constant."""
    A, b = basis.dynamics
    used = np.flatnonzero(Y[:, :, 1:].any(axis=(0, 2)))
    B = np.kron(np.eye(Y.shape[1])[used], b[:, None])
    C = (Y[:, used, 1:] * basis.weights).reshape(len(Y), len(B))
    return System(np.kron(np.eye(len(used)), A), B, C, Y[:, :, 0], dt)


def _divide(Y: System, slow: System, fast: System) -> System:
    """Return Y(I + GY)⁻¹ for the strictly proper part of G = slow + fast."""
    A = la.block_diag(Y.A, fast.A)
    A[Y.order :, : Y.order] = fast.B @ Y.C
    B, C = np.vstack([Y.B, fast.B @ Y.D]), np.pad(Y.C, ((0, 0), (0, fast.order)))
    # GY is stable, so the slow states follow those of Y algebraically, as x = Z·(Y's state).
    Z = _sylvester(slow.A, -Y.A, -slow.B @ Y.C)
    feedback = np.hstack([slow.C @ Z, fast.C])
    closed, C = A - B @ feedback, C - Y.D @ feedback
    if not slow.order:
        return System(closed, B, C, Y.D, Y.dt)
    # X has the slow poles as zeros. They become modes of X⁻¹, on the range of V, that Y hides.
    V = _sylvester(-A, slow.A, B @ slow.C)
    # Dropping the pivots of V, rather than rotating, keeps the other states and their scales.
    order = la.qr(V.T, mode="r", pivoting=True)[1]
    gone, kept = order[: slow.order], np.sort(order[slow.order :])
    shares = np.linalg.solve(V[gone].T, V[kept].T).T
    closed = closed[:, kept]
    return System(
        closed[kept] - shares @ closed[gone], B[kept] - shares @ B[gone], C[:, kept], Y.D, Y.dt
    )


def _sylvester(A: Array, B: Array, Q: Array) -> Array:
    return la.solve_sylvester(A, B, Q) if Q.size else Q
