"""Units for the states, the inputs, z and time, in which a solver meets numbers near one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmisi.arguments import Array
from lmisi.systems.plant import Plant, derive

_NEWTON_STEPS = 12  # Units need only be right to a few per cent.
_DENSE_UNKNOWNS = 300  # Up to this many, a dense solve is quicker than a sparse one.
_RIDGE = 1e-9  # It leaves at 1 the units that no entry decides.


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = states·x̃, u = inputs·ũ and z = output·z̃, and time runs `rate` times as fast."""

    states: Array
    inputs: Array
    output: float = 1.0
    rate: float = 1.0

    def apply(self, plant: Plant, states: Array) -> Plant:
        d = self.states[states]
        per_state, per_output = 1 / (d * self.rate), 1 / self.output
        return derive(
            plant,
            A=rescale(plant.A, per_state, d),
            B1=rescale(plant.B1, per_state, 1.0),
            B2=rescale(plant.B2, per_state, self.inputs),
            C1=rescale(plant.C1, per_output, d),
            D11=plant.D11 * per_output,
            D12=rescale(plant.D12, per_output, self.inputs),
            dt=plant.dt * self.rate,
        )

    def norm_unit(self, norm: str) -> float:
        """Return the true norm of a loop whose scaled norm is 1."""
        return self.output * (math.sqrt(self.rate) if norm == "h2" else 1.0)

    def x_unit(self, norm: str) -> float:
        """Return κ in X = κ·diag(states)·X̃·diag(states), for X as the textbook LMI has it."""
        return self.rate / (1.0 if norm == "h2" else self.output)


def balanced(plants: tuple[Plant, ...], states: tuple[Array, ...], weights: bool = True) -> Scaling:
    """Return the units that bring the entries near one, whatever units the plants came in.

    Each entry, with t the logarithm of its scaled size, costs e²ᵗ/2 − t. So a large entry is
    pushed down hard, while a tiny one pulls up with a bounded force. Without `weights`, only A
    and B2 count.
    """
    size = 1 + max(each.max() for each in states)
    for timed in (-1, 0):
        each_plant = zip(plants, states, strict=True)
        parts = [part for each in each_plant for part in _logarithms(*each, size, weights, timed)]
        logs, index, sign = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        units = np.exp(_minimise(logs, index, sign, size + plants[0].m + 2))
        # No discrete-time loop is faster than one step, so such a fit is repeated at rate 1.
        if not plants[0].dt or units[-1] <= 1:
            break
    return Scaling(units[:size], units[size:-2], float(units[-2]), float(units[-1]))


def _logarithms(
    plant: Plant, states: Array, size: int, weights: bool, timed: int
) -> list[tuple[Array, Array, Array]]:
    """For each matrix: its entries' logarithms, and the three units that enter each, with signs."""
    m, inputs = plant.m, size + np.arange(plant.m)
    z, w = np.full(plant.C1.shape[0], size + m), np.zeros(plant.B1.shape[1], dtype=np.intp)
    matrices = [(plant.A, states, states, 1, timed), (plant.B2, states, inputs, 1, timed)]
    if weights:
        matrices += [(plant.B1, states, w, 0, timed), (plant.C1, z, states, 1, 0)]
        matrices += [(plant.D12, z, inputs, 1, 0), (plant.D11, z, w, 0, 0)]
    parts = []
    for matrix, rows, columns, column_sign, time_sign in matrices:
        i, j, values = nonzero_entries(matrix)
        index = np.array([rows[i], columns[j], np.full(len(i), size + m + 1)])
        sign = np.repeat([[-1.0], [column_sign], [time_sign]], len(i), axis=1)
        parts.append((np.log(np.abs(values)), index, sign))
    return parts


def _minimise(logs: Array, index: Array, sign: Array, count: int) -> Array:
    """Newton's method from the least-squares fit: every step is covariant with the units."""
    pairs = (index[:, None] * count + index).ravel()
    signs = sign[:, None] * sign

    def step(force: Array, stiffness: Array) -> Array:
        gradient = np.bincount(index.ravel(), (sign * force).ravel(), count)
        return -_solve(pairs, (signs * stiffness).ravel(), gradient)

    def scaled(units: Array) -> Array:
        return np.asarray(logs + np.sum(sign * units[index], axis=0))

    def cost(t: Array) -> float:
        return float(np.sum(np.exp(2 * np.minimum(t, 150)) / 2 - t))

    units = step(logs, np.ones(len(logs)))
    for _ in range(_NEWTON_STEPS):
        t = scaled(units)
        squares = np.exp(2 * np.minimum(t, 150))
        # The secant to the minimum of each term, which takes long steps where Newton's crawls.
        stiffness = np.where(np.abs(t) > 1e-6, (squares - 1) / np.where(t, t, 1), 2)
        move = step(squares - 1, stiffness)
        while cost(scaled(units + move)) > cost(t) and np.abs(move).max() > 1e-3:
            move /= 2
        units += move
        if np.abs(move).max() < 0.05:
            break
    return units


def _solve(pairs: Array, values: Array, right: Array) -> Array:
    """Solve the normal equations."""
    count = len(right)
    if count**2 <= max(_DENSE_UNKNOWNS**2, len(pairs)):
        matrix = np.bincount(pairs, values, count**2).reshape(count, count)
        return np.linalg.solve(matrix + _RIDGE * np.diag(1 + matrix.diagonal()), right)
    matrix = sp.csc_array((values, np.divmod(pairs, count)), shape=(count, count))
    matrix = sp.csc_matrix(matrix + sp.diags_array(_RIDGE * (1 + matrix.diagonal())))
    options = {"SymmetricMode": True}
    return np.asarray(splu(matrix, "COLAMD", diag_pivot_thresh=0, options=options).solve(right))


def rescale(matrix: Any, rows: Any, columns: Any) -> Any:
    """Return diag(rows)·matrix·diag(columns). Either factor may be one number."""
    rows, columns = rows * np.ones(matrix.shape[0]), columns * np.ones(matrix.shape[1])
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
