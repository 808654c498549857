"""One plant as the inequalities see it: under state feedback, in the solver's coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array

ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The matrices are all dense or all sparse. `states` are this plant's rows of the common X.

    A `step` of 0 is continuous time. Any other means x⁺ = x + step·(A·x + B1·w + B2·u).
    """

    A: Any
    B1: Any
    B2: Any
    C1: Any
    D11: Any
    D12: Any
    states: Array
    step: float

    @property
    def n(self) -> int:
        return len(self.states)

    def identity(self, rows: int, columns: int | None = None, shift: int = 0) -> Any:
        """Return a (shifted) identity, stored as this plant's matrices are."""
        if sp.issparse(self.A):
            return sp.eye_array(rows, columns, k=shift, format="csr")
        return np.eye(rows, columns, shift)

    def channel(self, z: Array | slice, w: Array | slice) -> "Dynamics":
        """Keep some rows of z and some columns of w."""
        return replace(
            self, B1=self.B1[:, w], C1=self.C1[z], D11=self.D11[z][:, w], D12=self.D12[z]
        )

    def with_unit_weights(self) -> "Dynamics":
        """Return the LQR problem with noise on every state, and with Q and R the identity."""
        n, m = self.B2.shape
        B1, C1, D12 = self.identity(n), self.identity(n + m, n), self.identity(n + m, m, -n)
        return replace(self, B1=B1, C1=C1, D11=0 * C1, D12=D12)

    def transformed(self, forward: Any, backward: Any) -> "Dynamics":
        """Return the plant in the state forward·x, where `backward` is the inverse."""
        A, C1 = product(product(forward, self.A), backward), product(self.C1, backward)
        return replace(self, A=A, B1=product(forward, self.B1), B2=product(forward, self.B2), C1=C1)


def product(left: Any, right: Any) -> Any:
    """Multiply, with exact zeros where terms cancel: scaling would blow their rounding up."""
    result = left @ right
    if not sp.issparse(result):
        result[np.abs(result) < ROUNDING * (np.abs(left) @ np.abs(right))] = 0
    return result


def rescale(matrix: Any, rows: Any, columns: Any) -> Any:
    """Return diag(rows)·matrix·diag(columns). Either factor may be one number."""
    rows, columns = (
        np.broadcast_to(rows, matrix.shape[0]),
        np.broadcast_to(columns, matrix.shape[1]),
    )
    if not sp.issparse(matrix):
        return rows[:, None] * matrix * columns
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def nonzero_entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of a dense or sparse matrix."""
    if sp.issparse(matrix):
        row, column, value = sp.find(matrix)
        return row.astype(np.intp), column.astype(np.intp), value
    row, column = np.nonzero(matrix)
    return row, column, matrix[row, column]


def largest(matrix: Any) -> float:
    """Return the largest magnitude of an entry."""
    return float(np.abs(matrix.data if sp.issparse(matrix) else matrix).max(initial=0))
