"""States in which output feedback is state feedback on the first few of them.

In the state [independent rows of C2; a basis of their null space]·x, a block-diagonal X and a Y
that is zero on the hidden states give a gain on y alone (Crusius and Trofino, 1999). Where C2
mixes states, the null space is taken in balanced units, so that it does not depend on the user's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, check_dense_size, dense, is_zero
from lmisi.convex.lmi.program import RANK_TOLERANCE
from lmisi.convex.static.scaling import balanced, nonzero_entries, rescale
from lmisi.errors import Infeasible
from lmisi.systems.plant import Plant, derive, stored_like

_CANCELLED = 1e-14  # A sum this small, relative to its terms, is zero.
# Larger plants with a sparse A are handled as sparse, however they are stored.
_SPARSE_STATES, _SPARSE_DENSITY = 150, 0.05
_MATRICES = "A", "B1", "B2", "C1", "D11", "D12"


@dataclass(frozen=True, eq=False)
class StateCoordinates:
    """The plants in the new states, of which the first `measured` are common to all.

    plants, unit:  each plant with its own w and z, and with unit weights in the user's states.
                   In discrete time they are in delta form, with dt = 1 and A − I for A.
    states:        each plant's rows of the common X.
    size:          the order of the common X. Plants with different C2 have hidden states apart.
    readout:       E in y = E·(measured states); None for the identity.
    change:        the matrix that gives the new state, and its inverse; None if C2 differs.
    """

    plants: tuple[Plant, ...]
    unit: tuple[Plant, ...]
    states: tuple[Array, ...]
    size: int
    measured: int
    readout: Array | None
    change: tuple[Any, Any] | None


@dataclass(frozen=True, eq=False)
class _Sensors:
    C2: Any
    forward: Any
    backward: Any
    readout: Array | None = None

    @property
    def rank(self) -> int:
        return int(self.C2.shape[0] if self.readout is None else self.readout.shape[1])


def coordinates(
    plants: tuple[Plant, ...], read: Array, *, keep_dense: bool = False
) -> StateCoordinates:
    """Bring the plants, with the measurements `read` alone, to common coordinates."""
    sparse = not keep_dense and all(_is_sparse(plant) for plant in plants)
    store = sp.csr_array if sparse else dense
    groups: list[tuple[_Sensors, Array]] = []
    own, unit, states, size = [], [], [], 0
    deltas = [_in_delta_form(plant, read, sparse) for plant in plants]
    for plant in deltas:
        group = next((each for each in groups if _same(each[0].C2, plant.C2)), None)
        if group is None:
            alike = tuple(other for other in deltas if _same(other.C2, plant.C2))
            sensors = _selection(plant.C2) or _combination(alike)
            _check_alike(sensors, groups[0][0] if groups else sensors)
            size = max(size, sensors.rank)
            hidden = size + np.arange(plant.n - sensors.rank)
            size += len(hidden)
            group = sensors, np.concatenate([np.arange(sensors.rank), hidden])
            groups.append(group)
        change = store(group[0].forward), store(group[0].backward)
        own.append(_transformed(plant, *change))
        unit.append(_transformed(_with_unit_weights(plant), *change))
        states.append(group[1])
    first, common = groups[0][0], change if len(groups) == 1 else None
    return StateCoordinates(
        tuple(own), tuple(unit), tuple(states), size, first.rank, first.readout, common
    )


def _in_delta_form(plant: Plant, read: Array, sparse: bool) -> Plant:
    store = sp.csr_array if sparse else dense
    matrices = {name: store(getattr(plant, name)) for name in _MATRICES}
    C2, dt = store(plant.C2)[read], float(plant.discrete)
    stored = derive(plant, **matrices, C2=C2, sparse=sparse, dt=dt)
    return derive(stored, A=stored.A - _identity(stored, plant.n)) if dt else stored


def _is_sparse(plant: Plant) -> bool:
    return plant.n >= _SPARSE_STATES and sp.csr_array(plant.A).nnz <= _SPARSE_DENSITY * plant.n**2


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


def _combination(plants: tuple[Plant, ...]) -> _Sensors:
    """Handle plants that share a C2 of any other kind."""
    n = plants[0].n
    check_dense_size("the change of state for a C2 that mixes states", (n, n))
    units = balanced(plants, (np.arange(n),) * len(plants)).states
    C2 = dense(plants[0].C2) * units
    lengths = np.linalg.norm(C2, axis=1, keepdims=True)
    C2 /= np.where(lengths > 0, lengths, 1)
    touched = C2.any(axis=0)
    rows = _independent_rows(C2[:, touched])
    rank = len(rows)
    forward = np.zeros((n, n))
    forward[:rank] = C2[rows]
    null = la.qr(C2[rows][:, touched].T)[0][:, rank:].T
    forward[rank : touched.sum(), touched] = np.where(np.abs(null) > _CANCELLED / 10, null, 0)
    forward[touched.sum() :, ~touched] = np.eye(n - touched.sum())
    backward = np.linalg.inv(forward)
    backward[np.abs(backward) < _CANCELLED / 10 * np.abs(backward).max(axis=0)] = 0
    # The measured states are the measurements themselves, in the user's units.
    sizes = np.append(lengths[rows], np.ones(n - rank))
    readout = None
    if rank < len(C2):
        readout = rescale(product(C2, backward[:, :rank]), lengths[:, 0], 1 / sizes[:rank])
        readout[rows] = np.eye(rank)
    forward, backward = rescale(forward, sizes, 1 / units), rescale(backward, units, 1 / sizes)
    return _Sensors(plants[0].C2, forward, backward, readout)


def _independent_rows(matrix: Array) -> Array:
    """Choose among rows of unit length. Of those that serve equally, the first is taken."""
    if not matrix.size:
        return np.zeros(0, dtype=np.intp)
    R, order = la.qr(matrix.T * np.linspace(1, 0.9, len(matrix)), mode="r", pivoting=True)
    return np.sort(order[: np.sum(np.abs(R.diagonal()) > RANK_TOLERANCE)])


def _check_alike(sensors: _Sensors, first: _Sensors) -> None:
    alike = sensors.rank == first.rank
    if alike and sensors.readout is not None and first.readout is not None:
        alike = np.allclose(sensors.readout, first.readout, rtol=RANK_TOLERANCE, atol=0)
    if not alike:
        raise Infeasible(
            "the convex step cannot serve plants whose measurements depend on each other in "
            "different ways; this does not prove that no controller exists: try method='auto'"
        )


def _identity(plant: Plant, rows: int, columns: int | None = None, shift: int = 0) -> Any:
    """Return a (shifted) identity, stored as the plant's matrices are."""
    return stored_like(plant, sp.eye_array(rows, columns, k=shift, format="csr"))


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
        result[np.abs(result) < _CANCELLED * (np.abs(left) @ np.abs(right))] = 0
    return result
