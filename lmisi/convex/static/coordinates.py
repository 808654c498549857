"""States in which output feedback is state feedback on the first few of them.

The condition C2·X = X̂·C2 says that X does not couple the row space of C2 with its null space.
In the state [independent rows of C2; a basis of the null space]·x it makes X block diagonal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, check_dense_size, dense, is_zero
from lmisi.convex.lmi.program import RANK_TOLERANCE
from lmisi.convex.static.scaling import nonzero_entries
from lmisi.errors import Infeasible
from lmisi.systems.plant import Plant, derive

_ROUNDING = 1e-14  # A sum this small, relative to its terms, is zero.
# Larger plants with a sparse A are handled as sparse, however they are stored.
_SPARSE_STATES, _SPARSE_DENSITY = 150, 0.05
_MATRICES = "A", "B1", "B2", "C1", "D11", "D12"


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The plants in the new states, of which the first `measured` are common to all.

    plants, unit:  each plant with its own w and z, and with unit weights in the user's states.
                   They are in delta form: x⁺ = x + dt·(A·x + B1·w + B2·u) unless dt is 0.
    states:        each plant's rows of the common X.
    size:          the order of the common X. Plants with different C2 have hidden states apart.
    readout:       E in y = E·(measured states); None for the identity.
    spans:         (C2·C2ᵀ)[:, independent rows], from Y·C2 and X̂·C2; None where it is diagonal.
    change:        the matrix that gives the new state, and its inverse; None if C2 differs.
    """

    plants: tuple[Plant, ...]
    unit: tuple[Plant, ...]
    states: tuple[Array, ...]
    size: int
    measured: int
    readout: Array | None
    spans: Array | None
    change: tuple[Any, Any] | None


@dataclass(frozen=True, eq=False)
class _Sensors:
    C2: Any
    forward: Any
    backward: Any
    readout: Array | None = None
    spans: Array | None = None

    @property
    def rank(self) -> int:
        return int(self.C2.shape[0] if self.readout is None else self.readout.shape[1])


def coordinates(plants: tuple[Plant, ...], read: Array, *, keep_dense: bool = False) -> Coordinates:
    """Bring the plants, with the measurements `read` alone, to common coordinates."""
    sparse = not keep_dense and all(_is_sparse(plant) for plant in plants)
    store = sp.csr_array if sparse else dense
    groups: list[tuple[_Sensors, Array]] = []
    own, unit, states, size = [], [], [], 0
    for plant in plants:
        C2 = store(plant.C2)[read]
        group = next((each for each in groups if _same(each[0].C2, C2)), None)
        if group is None:
            sensors = _selection(C2) or _combination(C2)
            _check_alike(sensors, groups[0][0] if groups else sensors)
            size = max(size, sensors.rank)
            hidden = size + np.arange(plant.n - sensors.rank)
            size += len(hidden)
            group = sensors, np.concatenate([np.arange(sensors.rank), hidden])
            groups.append(group)
        matrices = {name: store(getattr(plant, name)) for name in _MATRICES}
        delta = derive(plant, **matrices, sparse=sparse, dt=float(plant.discrete))
        delta = derive(delta, A=delta.A - _identity(delta, plant.n)) if plant.discrete else delta
        change = store(group[0].forward), store(group[0].backward)
        own.append(_transformed(delta, *change))
        unit.append(_transformed(_with_unit_weights(delta), *change))
        states.append(group[1])
    first, common = groups[0][0], change if len(groups) == 1 else None
    return Coordinates(
        tuple(own), tuple(unit), tuple(states), size, first.rank, first.readout, first.spans, common
    )


def _is_sparse(plant: Plant) -> bool:
    few = plant.sparse or np.count_nonzero(plant.A) <= _SPARSE_DENSITY * plant.n**2
    return bool(few) and plant.n >= _SPARSE_STATES


def _same(first: Any, second: Any) -> bool:
    return first.shape == second.shape and is_zero(first - second)


def _selection(C2: Any) -> _Sensors | None:
    """Handle sensors that each read one state of their own; return None for any others."""
    p, n = C2.shape
    row, column, value = nonzero_entries(C2)
    if not len(row) == len(np.unique(row)) == len(np.unique(column)) == p:
        return None
    hidden = np.setdiff1d(np.arange(n), column)
    row, column = np.append(row, p + np.arange(n - p)), np.append(column, hidden)
    value = np.append(value, np.ones(n - p))
    forward = sp.csr_array((value, (row, column)))
    return _Sensors(C2, forward, sp.csr_array((1 / value, (column, row))))


def _combination(stored: Any) -> _Sensors:
    n = stored.shape[1]
    check_dense_size("the change of state for a C2 that mixes states", (n, n))
    C2 = dense(stored)
    touched = C2.any(axis=0)
    rows = _independent_rows(C2[:, touched])
    rank = len(rows)
    forward = np.zeros((n, n))
    forward[:rank] = C2[rows]
    null = la.qr(C2[rows][:, touched].T)[0][:, rank:].T
    forward[rank : touched.sum(), touched] = np.where(np.abs(null) > _ROUNDING / 10, null, 0)
    forward[touched.sum() :, ~touched] = np.eye(n - touched.sum())
    backward = np.linalg.inv(forward)
    backward[np.abs(backward) < _ROUNDING / 10 * np.abs(backward).max(axis=0)] = 0
    readout = None
    if rank < len(C2):
        readout = product(C2, backward[:, :rank])
        readout[rows] = np.eye(rank)
    return _Sensors(stored, forward, backward, readout, C2 @ C2[rows].T)


def _independent_rows(matrix: Array) -> Array:
    if not matrix.size:
        return np.zeros(0, dtype=np.intp)
    matrix = matrix / np.abs(matrix).max(axis=0)
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    R, order = la.qr((matrix / np.where(lengths > 0, lengths, 1)).T, mode="r", pivoting=True)
    return np.sort(order[: np.sum(np.abs(R.diagonal()) > RANK_TOLERANCE)])


def _check_alike(sensors: _Sensors, first: _Sensors) -> None:
    alike = sensors.rank == first.rank
    if alike and sensors.readout is not None and first.readout is not None:
        alike = np.allclose(sensors.readout, first.readout, rtol=1e-12, atol=0)
    if not alike:
        raise Infeasible(
            "the convex step cannot serve plants whose measurements depend on each other in "
            "different ways; this does not prove that no controller exists: try method='auto'"
        )


def _identity(plant: Plant, rows: int, columns: int | None = None, shift: int = 0) -> Any:
    """Return a (shifted) identity, stored as the plant's matrices are."""
    eye = sp.eye_array(rows, columns, k=shift, format="csr")
    return eye if plant.sparse else eye.toarray()


def _with_unit_weights(plant: Plant) -> Plant:
    """Return the LQR problem with noise on every state, and with Q and R the identity."""
    n, m = plant.B2.shape
    C1, D12 = _identity(plant, n + m, n), _identity(plant, n + m, m, -n)
    return derive(plant, B1=_identity(plant, n), C1=C1, D11=0 * C1, D12=D12)


def _transformed(plant: Plant, forward: Any, backward: Any) -> Plant:
    """Return the plant in the state forward·x, where `backward` is the inverse."""
    A, C1 = product(product(forward, plant.A), backward), product(plant.C1, backward)
    return derive(plant, A=A, B1=product(forward, plant.B1), B2=product(forward, plant.B2), C1=C1)


def product(left: Any, right: Any) -> Any:
    """Multiply, with exact zeros where terms cancel: scaling would blow their rounding up."""
    result = left @ right
    if not sp.issparse(result):
        result[np.abs(result) < _ROUNDING * (np.abs(left) @ np.abs(right))] = 0
    return result
