"""The matrices of a plant: checked, joined into one system, split, and made from weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import (
    Array,
    Sparse,
    as_matrix,
    as_shaped,
    check_dense_size,
    is_zero,
    shape_text,
)
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.patterns.graphs import groups
from lmisi.systems import descriptor

MATRICES = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")
# A weight may miss symmetry or definiteness by this much, as one read from a file does.
_WEIGHT_TOLERANCE = 1e-8


def checked(given: Mapping[str, Any], E: Any, sparse: bool) -> dict[str, Any]:
    """Return read-only copies of a user's matrices and of E, which only a sparse plant keeps."""
    if E is not None:
        given = checked(given, None, sparse=True)
        E = as_shaped("E", E, given["A"].shape, sparse=True)
        system, E = descriptor.without_algebraic(joined(given, 0), E)
        if not sparse:
            system, E = descriptor.divided(system, E), None
        given = split(system, *given["D11"].shape)
    A = state_matrix(given["A"], sparse)
    n = A.shape[0]
    found = {"A": A, "E": E if E is None else as_matrix("E", E, sparse=True)}
    for name in MATRICES[1:5]:
        value = sp.eye_array(n) if name == "C2" and given[name] is None else given[name]
        found[name] = _port_matrix(name, value, n, sparse)
    for name in MATRICES[5:]:
        shape = found[f"C{name[1]}"].shape[0], found[f"B{name[2]}"].shape[1]
        found[name] = _feedthrough(name, given[name], shape, sparse)
    return found


def joined(P: Mapping[str, Any], dt: float) -> System:
    """Return dense or sparse matrices as one system, from [w; u] to [z; y]."""
    B, C = [[P["B1"], P["B2"]]], [[P["C1"]], [P["C2"]]]
    D = [[P["D11"], P["D12"]], [P["D21"], P["D22"]]]
    join = (lambda blocks: sp.csr_array(sp.bmat(blocks))) if sp.issparse(P["A"]) else np.block
    return System(P["A"], join(B), join(C), join(D), dt)


def split(system: System, nz: int, nw: int) -> dict[str, Any]:
    """Return the matrices of a system whose first outputs are z and whose first inputs are w."""
    B, C, D = system.B, system.C, system.D
    found = system.A, B[:, :nw], B[:, nw:], C[:nz], C[nz:]
    direct = D[:nz, :nw], D[:nz, nw:], D[nz:, :nw], D[nz:, nw:]
    return dict(zip(MATRICES, (*found, *direct), strict=True))


def lqr_matrices(A: Any, B: Any, Q: Any, R: Any, W: Any, E: Any) -> dict[str, Any]:
    """Return the sparse matrices of an LQR problem. By default no algebraic equation has noise."""
    A = state_matrix(A, sparse=True)
    n = A.shape[0]
    B = _port_matrix("B", B, n, sparse=True)
    weights = sp.block_diag([square_root("Q", Q, n), square_root("R", R, B.shape[1])], "csr")
    B1 = sp.csc_array(square_root("W", 1 if W is None else W, n).T)
    if W is None and E is not None:
        rows = abs(as_shaped("E", E, A.shape, sparse=True)).sum(axis=1) > 0
        B1 = B1[:, rows] if rows.any() else B1
    return {"A": A, "B1": B1, "B2": B, "C1": weights[:, :n], "D12": weights[:, n:], "E": E}


def lqg_matrices(lqr: dict[str, Any], C: Any, V: Any) -> dict[str, Any]:
    """Add to an LQR problem the measurement y = Cx, under independent noise of covariance V."""
    n = lqr["A"].shape[0]
    C = _port_matrix("C", C, n, sparse=True)
    noise = sp.block_diag([lqr["B1"], square_root("V", V, C.shape[0]).T], "csr")
    return lqr | {"B1": noise[:n], "C2": C, "D21": noise[n:]}


def state_matrix(value: Any, sparse: bool) -> Any:
    A = as_matrix("A", value, sparse=sparse)
    if A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise InputError(f"A must be square, with at least one state, not {shape_text(A.shape)}")
    return A


def _port_matrix(name: str, value: Any, n: int, sparse: bool) -> Any:
    """Return a B, which has a row for each state, or a C, which has a column for each."""
    axis = "BC".index(name[0])
    matrix = as_matrix(name, value, sparse=sparse, column=n == 1 if axis else n > 1)
    if matrix.shape[axis] != n or 0 in matrix.shape:
        needed = "columns, as A has, and a row" if axis else "rows, as A has, and a column"
        raise InputError(f"{name} must have {n} {needed} or more; not {shape_text(matrix.shape)}")
    return matrix


def _feedthrough(name: str, value: Any, shape: tuple[int, int], sparse: bool) -> Any:
    if value is not None:
        D = as_matrix(name, value, sparse=sparse, column=shape[1] == 1)
        if D.shape == shape:
            return D
        if D.shape != (1, 1) or not is_zero(D):
            raise InputError(
                f"{name} must be {shape_text(shape)}, to fit C{name[1]} and B{name[2]}, "
                f"not {shape_text(D.shape)}"
            )
    zero = sp.csr_array(shape) if sparse else np.broadcast_to(0.0, shape)
    return as_matrix(name, zero, sparse=sparse)


def square_root(name: str, value: Any, size: int) -> Sparse:
    """Return a sparse F with FᵀF = value, which keeps the diagonal blocks of `value`.

    A scalar stands for that multiple of the identity, and a vector for a diagonal.
    """
    weight = as_matrix(name, value, sparse=True)
    if weight.shape == (1, 1) or (weight.shape == (1, size) and np.ndim(value) == 1):
        weight = sp.diags_array(np.ones(size) * weight.toarray()[0]).tocsr()
    if weight.shape != (size, size):
        raise InputError(f"{name} must be {size}×{size}, not {shape_text(weight.shape)}")
    labels = connected_components(weight, directed=False)[1]
    diagonal = np.where(np.bincount(labels)[labels] == 1, weight.diagonal(), 0)
    if diagonal.min(initial=0) < -1e-14 * abs(weight).max():
        raise InputError(f"{name} must be positive semidefinite, but has a negative diagonal entry")
    rows, columns, entries = [np.arange(size)], [np.arange(size)], [np.sqrt(diagonal.clip(0))]
    for block in (block for block in groups(labels) if block.size > 1):
        check_dense_size(f"a coupled block of {name}", (block.size, block.size))
        rows.append(np.repeat(block, block.size))
        columns.append(np.tile(block, block.size))
        entries.append(_dense_root(name, weight[block][:, block].toarray()).ravel())
    positions = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.concatenate(entries), positions), shape=(size, size))


def _dense_root(name: str, weight: Array) -> Array:
    # The symmetric root would lose the small entries of a weight that spans many decades, so
    # such a weight is brought to a unit diagonal first.
    diagonal, scales = np.diag(weight), [np.ones(len(weight))]
    if diagonal.min() > 0 and diagonal.max() > 1e6 * diagonal.min():
        scales.insert(0, np.sqrt(diagonal))
    for scale in scales:
        unit = weight / np.outer(scale, scale)
        values, vectors = np.linalg.eigh((unit + unit.T) / 2)
        tolerance = _WEIGHT_TOLERANCE * np.abs(values).max()
        symmetric = np.abs(unit - unit.T).max() <= tolerance
        if symmetric and values[0] >= -tolerance:
            values[values < 1e-15 * values[-1]] = 0
            return np.asarray((vectors * np.sqrt(values)) @ vectors.T * scale)
    fault = f"positive semidefinite, but has the eigenvalue {values[0]:.3g}"
    raise InputError(f"{name} must be {fault if symmetric else 'symmetric'}")
