"""The H2 and H∞ norms of the closed loop, as convex functions of a step from a starting point.

Each has levels λ (squared norms, in units of `unit`), and differentiates the barrier
−Σ log(s − λ) in the step and in the ceiling s.
"""

from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.convex.youla.samples import Samples
from lmisi.linalg.response import adjoint, compressed, real_rows

_EXPLICIT_WORK = 4e7
_EXPLICIT_ENTRIES = 2e7
# Beyond this spread of ‖P12‖·‖P21‖ the Kronecker form of the Hessian loses too many digits.
_KRONECKER_SPREAD = 1e3


class Derivatives(NamedTuple):
    """Of the barrier: in the step, twice in the step, in both, and twice in the ceiling."""

    gradient: Array
    hessian: Array
    mixed: Array
    curvature: float


class Energy:
    """The squared H2 norm: a single level, quadratic in the step."""

    def __init__(self, samples: Samples, start: Array, directions: Array, unit: float) -> None:
        (U, V), loop = samples.frames, samples.closed_loop(start) / unit
        core = adjoint(U) @ loop @ V
        jacobian = samples.jacobian(directions).reshape(core.size, directions.shape[2]) / unit
        triangle = compressed(real_rows(np.column_stack([jacobian, core.ravel()])))
        self._jacobian, self._residual = triangle[:, :-1], triangle[:, -1]
        self._gram = 2 * self._jacobian.T @ self._jacobian
        self._fixed = float(np.sum(np.abs(loop - U @ core @ adjoint(V)) ** 2))

    def levels(self, step: Array) -> Array:
        return np.array([self._fixed + np.sum((self._jacobian @ step + self._residual) ** 2)])

    def derivatives(self, step: Array, ceiling: float) -> Derivatives:
        room = ceiling - self.levels(step)[0]
        slope = 2 * self._jacobian.T @ (self._jacobian @ step + self._residual) / room
        return Derivatives(
            slope, self._gram / room + np.outer(slope, slope), -slope / room, room**-2
        )

    def survey(self, step: Array, threshold: float) -> tuple[float, bool]:
        return float(self.levels(step)[0]), False


class Peak:
    """The squared singular values at some frequencies, to which a fine grid adds the peaks."""

    def __init__(
        self, grid: Samples, watched: Array, start: Array, directions: Array, unit: float
    ) -> None:
        self._grid, self._watched = grid.weighted(np.full(len(grid), unit**-2.0)), watched
        self._start, self._directions = start, directions
        self._flat = directions.reshape(start.size, directions.shape[2])
        self._watched[0] = True
        self._watch()

    def levels(self, step: Array) -> Array:
        return _squares(self._loop(self._samples, step)).ravel()

    def survey(self, step: Array, threshold: float) -> tuple[float, bool]:
        """Return the highest level on the grid, and whether peaks above `threshold` have joined."""
        heights = _squares(self._loop(self._grid, step))[:, -1]
        padded = np.pad(heights, 1)
        new = (heights >= padded[:-2]) & (heights >= padded[2:])
        new &= heights > threshold
        if new.any():
            self._watched = self._watched | new
            self._watch()
        return float(heights.max()), bool(new.any())

    def derivatives(self, step: Array, ceiling: float) -> Derivatives:
        T = self._loop(self._samples, step)
        B = np.linalg.inv(ceiling * np.eye(T.shape[2]) - adjoint(T) @ T)
        TB = T @ B
        gradient, mixed = (self._samples.pull_back(M).ravel() @ self._flat for M in (TB, TB @ B))
        # For a change L·M·R the second derivative is 2·tr(M*·outer·M·inner) + 2·Re tr((cross·M)²).
        L, R = self._sides
        TL = adjoint(T) @ L
        BTL = B @ TL
        outer, inner, cross = adjoint(L) @ L + adjoint(TL) @ BTL, R @ B @ adjoint(R), R @ BTL
        form = self._by_kronecker if self._jacobian is None else self._by_jacobian
        curvature = float(np.sum(np.abs(B) ** 2))
        return Derivatives(2 * gradient, 2 * form(outer, inner, cross), -2 * mixed, curvature)

    def _loop(self, samples: Samples, step: Array) -> Array:
        return samples.closed_loop(self._start + (self._flat @ step).reshape(self._start.shape))

    def _watch(self) -> None:
        samples = self._samples = self._grid.only(self._watched)
        entries = samples.core_size * self._flat.shape[1]
        sizes = samples.leverage
        delicate = sizes.max() > _KRONECKER_SPREAD * sizes.min() and entries < _EXPLICIT_ENTRIES
        self._sides, self._jacobian = (samples.left, samples.right), None
        if delicate or entries * self._flat.shape[1] < _EXPLICIT_WORK:
            jacobian = samples.jacobian(self._directions)
            self._sides = samples.frames[0], adjoint(samples.frames[1])
            self._jacobian = np.concatenate([jacobian.real, jacobian.imag], axis=1)

    def _by_jacobian(self, outer: Array, inner: Array, cross: Array) -> Array:
        J = np.asarray(self._jacobian)
        rows, columns = np.divmod(np.arange(J.shape[1] // 2), inner.shape[1])
        hermitian, symmetric = _pairs(outer, inner, cross, rows, columns)
        plus, minus = hermitian + symmetric, hermitian - symmetric
        form = np.block([[plus.real, -plus.imag], [minus.imag, minus.real]])
        return J.reshape(-1, J.shape[2]).T @ (form @ J).reshape(-1, J.shape[2])

    def _by_kronecker(self, outer: Array, inner: Array, cross: Array) -> Array:
        functions = self._samples.functions
        (F, N), E = functions.shape, len(self._start)
        pairs = np.concatenate(_pairs(outer, inner, cross, *self._samples.entries))
        products = np.concatenate([functions, functions.conj()])[:, :, None]
        products = products * np.concatenate([functions.conj()] * 2)[:, None]
        hessian = real_rows(pairs).reshape(4 * F, -1).T @ real_rows(products).reshape(4 * F, -1)
        hessian = hessian.reshape(E, E, N, N).swapaxes(1, 2).reshape(E * N, -1)
        return self._flat.T @ hessian @ self._flat


def _pairs(
    outer: Array, inner: Array, cross: Array, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """Return the Hermitian and the symmetric form, over pairs of entries of M."""
    hermitian = outer[:, rows[:, None], rows] * inner[:, columns, columns[:, None]]
    half = cross[:, columns[:, None], rows]
    return hermitian, half * half.swapaxes(1, 2)


def _squares(T: Array) -> Array:
    """Return the eigenvalues of T*T, from the smaller of T*T and TT*."""
    missing = T.shape[2] - T.shape[1]
    if missing <= 0:
        return np.linalg.eigvalsh(adjoint(T) @ T)
    return np.pad(np.linalg.eigvalsh(T @ adjoint(T)), ((0, 0), (missing, 0)))
