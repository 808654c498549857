"""The split of a system into the modes that feedback must move and those that it may leave."""

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.linalg.stability import decay_rates
from lmisi.linalg.system import System

_ROUNDING = 1e-14  # The error of a Schur form, relative to the norm of A.
# A k-fold pole on the boundary is computed about eps^(1/k) away from it.
_SUSPECT = 3e-3
_MOST_SUSPECTS = 60  # Each costs four triangular solves.


def split_modes(system: System, rate: float = 0.0, marginal: bool = True) -> tuple[System, System]:
    """Return (slow, fast), with the sum `system`. Modes that beat `rate` are fast.

    With `marginal`, a mode that a rounding error in A could make slow counts as slow too.
    """
    n = system.order
    if n == 0:
        return System.gain(0 * system.D, system.dt), system
    T, _, real, imaginary, U, _, failed = lapack.dgees(lambda *_: False, system.A)
    slow = _are_slow(T, real + 1j * imaginary, system.discrete, rate, marginal)
    T, U, _, _, k, _, _, unsorted = lapack.dtrsen(slow, T, U, job="N")
    if failed or unsorted:
        raise np.linalg.LinAlgError("the modes could not be separated")
    B, C = U.T @ system.B, system.C @ U
    if 0 < k < n:
        X, scale, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
        B[:k] -= X @ B[k:] / scale
        C[:, k:] += C[:, :k] @ X / scale
    return (
        System(T[:k, :k], B[:k], C[:, :k], 0 * system.D, system.dt),
        System(T[k:, k:], B[k:], C[:, k:], system.D, system.dt),
    )


def _are_slow(A: Array, poles: Array, discrete: bool, rate: float, marginal: bool) -> Array:
    size = np.linalg.norm(A)
    edge = np.exp(-rate + 1j * np.angle(poles)) if discrete else -rate + 1j * poles.imag
    distances = np.abs(poles - edge)
    slow = (decay_rates(poles, discrete) <= rate) | (distances <= _ROUNDING * size)
    suspects = np.flatnonzero(marginal & ~slow & (distances < _SUSPECT * size) & (poles.imag >= 0))
    triangle = la.rsf2csf(A, np.eye(len(A)))[0] if len(suspects) else A
    for k in suspects[np.argsort(distances[suspects])[:_MOST_SUSPECTS]]:
        # Rounding can take the pole to the edge if A − sI is singular all the way there.
        way = (edge[k] + share * (poles[k] - edge[k]) for share in (0, 0.43))
        slow[k] = all(_least_gain(triangle, s) <= _ROUNDING * size for s in way)
    return slow


def _least_gain(triangle: Array, point: complex) -> float:
    """Estimate the least singular value of triangle − point·I, by inverse iteration."""
    shifted = np.array(triangle, order="F")
    np.fill_diagonal(shifted, np.diag(triangle) - point)
    vector = np.exp(1j * np.arange(len(shifted)))
    for conjugated in (0, 2):
        vector, singular = lapack.ztrtrs(
            shifted, vector / la.norm(vector, check_finite=False), trans=conjugated
        )
        if singular or not np.isfinite(vector).all():
            return 0.0
    return float(1 / la.norm(vector))
