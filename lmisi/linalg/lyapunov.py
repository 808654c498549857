"""Lyapunov equations of one matrix, from a single Schur form."""

import numpy as np
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing
from lmisi.linalg.system import cayley

# LAPACK's triangular solver is unblocked, so above this size the work goes to matrix products.
_LEAF = 48


class LyapunovSolver:
    """Solves AX + XAᵀ + Q = 0 (discrete: AXAᵀ − X + Q = 0) and its adjoint, for a stable A.

    `eigenvalues` comes free with the Schur form, so callers can test stability before they solve.
    """

    def __init__(self, A: Array, discrete: bool, balance: bool = True) -> None:
        d = balancing(A) if balance else np.ones(len(A))
        T, _, real, imaginary, U, _, info = lapack.dgees(
            lambda *_: False, A * (d / d[:, None]), lwork=max(64 * len(A), 1)
        )
        if info:
            raise np.linalg.LinAlgError("the Schur decomposition did not converge")
        self.eigenvalues: Array = real + 1j * imaginary
        self._T, self._outer, self._inner = T, d[:, None] * U, U.T / d
        self._pending = discrete
        self._cayley: Array | None = None

    def solve(self, Q: Array) -> Array:
        """Return X with AX + XAᵀ + Q = 0: for Q = BBᵀ, the controllability Gramian."""
        self._prepare()
        into = self._inner if self._cayley is None else self._cayley @ self._inner
        X = -(into @ Q @ into.T)
        _lyapunov(self._T, X)
        return _symmetric(self._outer @ X @ self._outer.T)

    def solve_adjoint(self, Q: Array) -> Array:
        """Return X with AᵀX + XA + Q = 0: for Q = CᵀC, the observability Gramian."""
        self._prepare()
        into = self._outer if self._cayley is None else self._outer @ self._cayley
        # With its indices reversed, Tᵀ is upper triangular again.
        X = -(into.T @ Q @ into)[::-1, ::-1]
        _lyapunov(np.ascontiguousarray(self._T.T[::-1, ::-1]), X)
        return _symmetric(self._inner.T @ np.ascontiguousarray(X[::-1, ::-1]) @ self._inner)

    def gramians(self, B: Array, C: Array) -> tuple[Array, Array]:
        """Return the controllability and the observability Gramian."""
        return self.solve(B @ B.T), self.solve_adjoint(C.T @ C)

    def _prepare(self) -> None:
        """Turn a discrete equation into a continuous one, by the Cayley transform of T."""
        if not self._pending:
            return
        # A and −A have the same equation: take the one whose poles are further from −1.
        sign = 1 if np.abs(self.eigenvalues + 1).min() >= np.abs(self.eigenvalues - 1).min() else -1
        T, self._cayley = cayley(sign * self._T)
        unpaired = np.flatnonzero(np.diag(self._T, -1) == 0)
        T[unpaired + 1, unpaired] = 0
        self._T, self._pending = np.triu(T, -1), False


def _symmetric(X: Array) -> Array:
    return (X + X.T) / 2


def _middle(T: Array) -> int:
    """Where to halve a quasi-triangular matrix without cutting a 2×2 block."""
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k


def _lyapunov(T: Array, X: Array) -> None:
    """Overwrite the symmetric X with the solution Y of TY + YTᵀ = X."""
    if len(T) <= _LEAF:
        _sylvester(T, T, X)
        return
    k = _middle(T)
    T11, T12, T22 = T[:k, :k], T[:k, k:], T[k:, k:]
    _lyapunov(T22, X[k:, k:])
    X[:k, k:] -= T12 @ X[k:, k:]
    _sylvester(T11, T22, X[:k, k:])
    X[k:, :k] = X[:k, k:].T
    update = T12 @ X[k:, :k]
    X[:k, :k] -= update + update.T
    _lyapunov(T11, X[:k, :k])


def _sylvester(S: Array, T: Array, X: Array) -> None:
    """Overwrite X with the solution Y of SY + YTᵀ = X."""
    if max(X.shape) <= _LEAF:
        solution, scale, _ = lapack.dtrsyl(S, T, X, tranb="T")
        X[:] = solution / scale
    elif len(S) >= len(T):
        k = _middle(S)
        _sylvester(S[k:, k:], T, X[k:])
        X[:k] -= S[:k, k:] @ X[k:]
        _sylvester(S[:k, :k], T, X[:k])
    else:
        k = _middle(T)
        _sylvester(S, T[k:, k:], X[:, k:])
        X[:, :k] -= X[:, k:] @ T[:k, k:].T
        _sylvester(S, T[:k, :k], X[:, :k])
