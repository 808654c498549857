"""Units for the states, the inputs, z and time, in which a solver meets numbers near one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmisi.arguments import Array
from lmisi.systems.plant import Plant

_NEWTON_STEPS = 100  # A few suffice, unless the entries span hundreds of decades.
_CROWDED = 8  # With no more entries than this in a row, their pull does no harm.
_REFITS = 6  # Each takes the pull from more of the negligible entries.
_SETTLED = 0.3  # A step that changes no unit by more than this logarithm is the last.
_LEAST_STEP = 1e-3  # Below this, rounding decides a secant or a line search.
_STEEPEST = 8.0  # No term of the cost is let grow much past e to this power.
_DENSE_UNKNOWNS = 300  # Up to this many, a dense solve is quicker than a sparse one.
# The square root of a singular weight Q has entries of about 1e-8 where it should have zeros, which
# would pull the units of the unweighted states far too high. After a first fit they are below this.
_UNWEIGHTED = 1e-5
_RIDGE = 1e-9  # It leaves at 1 the units that no entry decides.


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = states·x̃, u = inputs·ũ and z = output·z̃, and time runs `rate` times as fast."""

    states: Array
    inputs: Array
    output: float = 1.0
    rate: float = 1.0

    def norm_unit(self, norm: str) -> float:
        """Return the true norm of a loop whose scaled norm is 1."""
        return self.output * (math.sqrt(self.rate) if norm == "h2" else 1.0)

    def cost_unit(self, norm: str) -> float:
        """Return the unit of what the program minimises: γ, or the square of the H2 norm."""
        return self.norm_unit(norm) ** (2 if norm == "h2" else 1)

    def x_unit(self, norm: str) -> float:
        """Return κ in X = κ·diag(states)·X̃·diag(states), for X as the textbook LMI has it."""
        return self.rate / (1.0 if norm == "h2" else self.output)


def balanced(plants: tuple[Plant, ...], states: tuple[Array, ...]) -> Scaling:
    """Return the units that bring the entries near one, whatever units the plants came in.

    Each entry, with t the logarithm of its scaled size, costs e²ᵗ/2 − pull·t. So a large entry is
    pushed down hard, while a tiny one pulls up with a bounded force. A sampled network has so many
    tiny entries that even this would mislead. So where rows are crowded, only the diagonal of A
    pulls hard at first. The fit is then repeated with no pull on the entries that prove negligible.
    """
    size = 1 + max(each.max() for each in states)
    parts = [p for each in zip(plants, states, strict=True) for p in _logarithms(*each, size)]
    logs, index, sign = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    count, lines, index = size + plants[0].m + 2, index[3:], index[:3]
    share = _shared(np.ones(len(logs)), lines)
    in_z = lines[0] >= size + plants[0].m
    is_crowded = np.any(share < 1 / _CROWDED)
    for _ in range(2):
        fit = _Fit(logs, index, sign, count)
        pull = np.where(is_crowded & (lines[0] != lines[1]), share**3, 1.0)
        units = fit.minimum(pull, fit.step(pull * logs, pull))
        t = fit.scaled(units)
        weak = np.where(in_z & (t < t[in_z].max(initial=0) + np.log(_UNWEIGHTED)), _UNWEIGHTED, 1)
        for _ in range(_REFITS if is_crowded else 0):
            pull = weak * _shared(_importance(fit.scaled(units), *lines), lines)
            old, units = units, fit.minimum(pull, units)
            if np.abs(units - old).max() < 2 * _SETTLED:
                break
        if not plants[0].dt or units[-1] <= 0:
            break
        # No discrete-time loop is faster than one step, so the fit is repeated at rate 1.
        sign[2] = 0
    units = np.exp(units)
    return Scaling(units[:size], units[size:-2], float(units[-2]), float(units[-1]))


def _logarithms(plant: Plant, states: Array, size: int) -> list[tuple[Array, Array, Array]]:
    """For each matrix: its entries' logarithms, their indices, and the signs of their units.

    The indices are the units of row, column and time, and then the row and the column in the
    matrix [A, B2, B1; C1, D12, D11].
    """
    m = plant.m
    x, u = (states, states), (size + np.arange(m),) * 2
    z, w = ((np.full(k, size + m), size + m + np.arange(k)) for k in (plant.nz, plant.nw))
    # Each with its rows, its columns, and the powers of the columns' units and of the rate.
    matrices = [
        (plant.A, x, x, 1, -1),
        (plant.B2, x, u, 1, -1),
        (plant.B1, x, w, 0, -1),
        (plant.C1, z, x, 1, 0),
        (plant.D12, z, u, 1, 0),
        (plant.D11, z, w, 0, 0),
    ]
    parts = []
    for matrix, rows, columns, column_sign, time_sign in matrices:
        i, j, values = nonzero_entries(matrix)
        time = np.full(len(i), size + m + 1)
        index = np.array([rows[0][i], columns[0][j], time, rows[1][i], columns[1][j]])
        sign = np.repeat([[-1.0], [column_sign], [time_sign]], len(i), axis=1)
        parts.append((np.log(np.abs(values)), index, sign))
    return parts


def _shared(importance: Array, lines: Array) -> Array:
    """Return each entry's share of its row, or of its column if that is more."""
    return np.asarray(importance / np.minimum(*(np.bincount(k, importance)[k] for k in lines)))


def _importance(t: Array, row: Array, column: Array) -> Array:
    """Return each entry's square, relative to the largest in its row or else in its column."""
    nearest = np.full(len(t), np.inf)
    for line in (row, column):
        peaks = np.full(line.max(initial=0) + 1, -np.inf)
        # The diagonal of A says nothing of the states' units.
        np.maximum.at(peaks, line, np.where(row == column, -np.inf, t))
        nearest = np.minimum(nearest, peaks[line])
    return np.asarray(np.exp(np.clip(2 * (t - nearest), -100, 0)))


class _Fit:
    """Finds the logarithms of the units. Every step is covariant with the plant's own units."""

    def __init__(self, logs: Array, index: Array, sign: Array, count: int) -> None:
        self._logs, self._index, self._sign, self._count = logs, index, sign, count
        self._pairs, self._signs = (index[:, None] * count + index).ravel(), sign[:, None] * sign

    def scaled(self, units: Array) -> Array:
        return np.asarray(self._logs + np.sum(self._sign * units[self._index], axis=0))

    def step(self, force: Array, stiffness: Array) -> Array:
        gradient = np.bincount(self._index.ravel(), (self._sign * force).ravel(), self._count)
        return -_solve(self._pairs, (self._signs * stiffness).ravel(), gradient)

    def minimum(self, pull: Array, units: Array) -> Array:
        """Minimise Σ eᵃᵗ/a − pull·t by a damped Newton method, and end with a = 2.

        Far from the minimum a is less, since huge terms would drown the others in rounding.
        """
        for _ in range(_NEWTON_STEPS):
            t = self.scaled(units)
            a = _STEEPEST / max(t.max(initial=0), _STEEPEST / 2)
            force, distance = np.exp(a * t) - pull, t - np.log(pull) / a
            # The secant to the minimum of each term takes long steps where Newton's crawls.
            is_near = np.abs(distance) < _LEAST_STEP
            move = self.step(
                force, np.where(is_near, a * pull, force / np.where(is_near, 1, distance))
            )
            change = self.scaled(units + move) - t
            while np.abs(move).max() > _LEAST_STEP and _rise(a, t, change) > pull @ change:
                move, change = move / 2, change / 2
            units = units + move
            if np.abs(move).max() < _SETTLED:
                break
        return units


def _rise(a: float, t: Array, change: Array) -> float:
    return float(np.sum(np.exp(np.minimum(a * (t + change), 100)) - np.exp(a * t)) / a)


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
    row, column, value = sp.find(matrix)
    return row.astype(np.intp), column.astype(np.intp), value


def largest(matrix: Any) -> float:
    """Return the largest magnitude of an entry."""
    return float(np.abs(matrix.data if sp.issparse(matrix) else matrix).max(initial=0))
