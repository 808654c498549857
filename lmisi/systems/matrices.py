"""The matrices of a plant: checked, joined into one system, and split again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Sparse, as_matrix, is_zero, shape_text
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.systems import descriptor
from lmisi.systems.quadratic import square_root

MATRICES = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")


def checked(given: Mapping[str, Any], E: Any, sparse: bool) -> dict[str, Any]:
    """Return read-only copies of a user's matrices and of E, which only a sparse plant keeps."""
    if E is not None:
        given, E = _ordinary(checked(given, None, sparse=True), E, sparse)
    A = state_matrix(given["A"], sparse)
    n = A.shape[0]
    found = {"A": A, "E": E if E is None else as_matrix("E", E, sparse=True)}
    for name in MATRICES[1:5]:
        value = sp.eye_array(n) if name == "C2" and given[name] is None else given[name]
        found[name] = port_matrix(name, value, n, sparse)
    for name in MATRICES[5:]:
        shape = found[f"C{name[1]}"].shape[0], found[f"B{name[2]}"].shape[1]
        found[name] = _feedthrough(name, given[name], shape, sparse)
    return found


def _ordinary(matrices: dict[str, Any], E: Any, sparse: bool) -> tuple[dict[str, Any], Sparse]:
    E = _mass_matrix(E, matrices["A"].shape[0])
    system, E = descriptor.without_algebraic(joined(matrices, 0), E)
    if not sparse:
        system, E = descriptor.divided(system, E), None
    return split(system, *matrices["D11"].shape), E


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
    B = port_matrix("B", B, n, sparse=True)
    weights = sp.block_diag([square_root("Q", Q, n), square_root("R", R, B.shape[1])], "csr")
    B1 = sp.csc_array(square_root("W", 1 if W is None else W, n).T)
    if W is None and E is not None and (rows := abs(_mass_matrix(E, n)).sum(axis=1) > 0).any():
        B1 = B1[:, rows]
    return {"A": A, "B1": B1, "B2": B, "C1": weights[:, :n], "D12": weights[:, n:], "E": E}


def lqg_matrices(lqr: dict[str, Any], C: Any, V: Any) -> dict[str, Any]:
    """Add to an LQR problem the measurement y = Cx, under independent noise of covariance V."""
    n = lqr["A"].shape[0]
    C = port_matrix("C", C, n, sparse=True)
    noise = sp.block_diag([lqr["B1"], square_root("V", V, C.shape[0]).T], "csr")
    return lqr | {"B1": noise[:n], "C2": C, "D21": noise[n:]}


def _mass_matrix(value: Any, n: int) -> Sparse:
    E = as_matrix("E", value, sparse=True)
    if E.shape != (n, n):
        raise InputError(f"E must be {n}×{n}, as A is, not {shape_text(E.shape)}")
    return E


def state_matrix(value: Any, sparse: bool) -> Any:
    A = as_matrix("A", value, sparse=sparse)
    if A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise InputError(f"A must be square, with at least one state, not {shape_text(A.shape)}")
    return A


def port_matrix(name: str, value: Any, n: int, sparse: bool) -> Any:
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
