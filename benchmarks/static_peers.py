"""What one would write without lmisi: the continuous-time H2 restriction, five ways.

Each function takes (plant, S) and returns its bound. They share no code with the package.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


def column_classes(S: Any) -> list[NDArray]:
    """The blocks of X: the sets of equal columns of S."""
    S, classes = sp.csc_array(S), {}
    for j in range(S.shape[1]):
        classes.setdefault(S.indices[S.indptr[j] : S.indptr[j + 1]].tobytes(), []).append(j)
    return [np.array(each) for each in classes.values()]


def zeros_of(S: NDArray) -> tuple[NDArray, NDArray]:
    """The entries that must vanish: above the diagonal of X, and in Y."""
    allowed = np.zeros((S.shape[1], S.shape[1]), dtype=bool)
    for block in column_classes(S):
        allowed[np.ix_(block, block)] = True
    return np.triu(~allowed), S == 0


def handwritten_cvxpy(plant: Any, S: NDArray) -> float:
    import cvxpy as cp

    X, Y = cp.Variable((plant.n, plant.n), symmetric=True), cp.Variable((plant.m, plant.n))
    Z = cp.Variable((plant.nz, plant.nz), symmetric=True)
    M, N = plant.A @ X + plant.B2 @ Y, plant.C1 @ X + plant.D12 @ Y
    off_x, off_y = zeros_of(S)
    constraints = [X[off_x] == 0, Y[off_y] == 0, M + M.T + plant.B1 @ plant.B1.T << 0]
    problem = cp.Problem(cp.Minimize(cp.trace(Z)), [*constraints, cp.bmat([[Z, N], [N.T, X]]) >> 0])
    return float(np.sqrt(problem.solve(solver="CLARABEL")))


def handwritten_picos(plant: Any, S: NDArray) -> float:
    import picos

    X, Y = picos.SymmetricVariable("X", plant.n), picos.RealVariable("Y", (plant.m, plant.n))
    Z = picos.SymmetricVariable("Z", plant.nz)
    A, B2, C1, D12 = map(picos.Constant, (plant.A, plant.B2, plant.C1, plant.D12))
    M, N = A * X + B2 * Y, C1 * X + D12 * Y
    problem = picos.Problem()
    for variable, zeros in zip((X, Y), zeros_of(S), strict=True):
        problem.add_constraint(variable[np.flatnonzero(zeros.ravel("F")).tolist()] == 0)
    problem.add_constraint(M + M.T + plant.B1 @ plant.B1.T << 0)
    problem.add_constraint(picos.block([[Z, N], [N.T, X]]) >> 0)
    problem.minimize = picos.trace(Z)
    problem.solve(solver="cvxopt")
    return float(np.sqrt(problem.value))


@dataclass(frozen=True)
class Reduced:
    """Minimise cᵀx with h − G·x semidefinite. The cones are stored in full, one after another."""

    c: NDArray
    G: Any
    h: NDArray
    sizes: list[int]


def reduced_model(plant: Any, S: Any) -> Reduced:
    """Free entries only, one large Lyapunov LMI, and one small cost LMI for each block of X.

    Every unknown is an entry of some [Z, Y; Yᵀ, X], so those cones list the unknowns.
    """
    A, B1, B2, C1, D12 = (sp.csc_array(getattr(plant, k)) for k in ("A", "B1", "B2", "C1", "D12"))
    n, S, count = plant.n, sp.csc_array(S), 0
    # Row k of a block's matrix stands for the signal signals[k] in the stack [x; u].
    first, second, unknowns, sizes = [], [], [], [n]
    for block in column_classes(S):
        signals = np.concatenate(
            [block, n + S.indices[S.indptr[block[0]] : S.indptr[block[0] + 1]]]
        )
        i, j = np.divmod(np.arange(len(signals) ** 2), len(signals))
        first.append(signals[i])
        second.append(signals[j])
        unknowns.append(count + np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j))
        count += len(signals) * (len(signals) + 1) // 2
        sizes.append(len(signals))
    i, j, unknown = map(np.concatenate, (first, second, unknowns))
    output = sp.hstack([C1, D12], format="csc")
    c = np.bincount(unknown, output[:, i].multiply(output[:, j]).sum(axis=0), count)
    small = sp.csc_array((np.ones(len(i)), (np.arange(len(i)), unknown)))
    state = j < n
    M = sp.coo_array(sp.hstack([A, B2], format="csc")[:, i[state]])
    row, column, which = (
        M.row.astype(np.int64),
        j[state][M.col].astype(np.int64),
        unknown[state][M.col],
    )
    index = np.concatenate([row * n + column, column * n + row]), np.tile(which, 2)
    large = sp.csc_array((np.tile(M.data, 2), index), shape=(n * n, count))
    h = np.concatenate([-(B1 @ B1.T).toarray().ravel(), np.zeros(len(i))])
    return Reduced(c, sp.vstack([large, -small], format="csc"), h, sizes)


def reduced_cvxopt(plant: Any, S: Any) -> float:
    import cvxopt

    model = reduced_model(plant, S)
    G = model.G.tocoo()
    G = cvxopt.spmatrix(G.data, G.row.tolist(), G.col.tolist(), tuple(map(int, G.shape)))
    c, h, dims = cvxopt.matrix(model.c), cvxopt.matrix(model.h), {"l": 0, "q": [], "s": model.sizes}
    result = cvxopt.solvers.conelp(c, G, h, dims, options={"show_progress": False})
    return float(np.sqrt(result["primal objective"]))


def reduced_qics(plant: Any, S: Any) -> float:
    import qics

    model = reduced_model(plant, S)
    cones = [qics.cones.PosSemidefinite(size) for size in model.sizes]
    stated = qics.Model(
        c=model.c[:, None], G=sp.csr_matrix(model.G), h=model.h[:, None], cones=cones
    )
    return float(np.sqrt(qics.Solver(stated, verbose=0).solve()["p_obj"]))


def reduced_clarabel(plant: Any, S: Any) -> float:
    """Clarabel gets the data directly, and does its own chordal decomposition."""
    import clarabel

    model = reduced_model(plant, S)
    rows, weights, start = [], [], 0
    for size in model.sizes:
        i, j = np.tril_indices(size)
        rows.append(start + i * size + j)
        weights.append(np.where(i == j, 1, np.sqrt(2)))
        start += size * size
    row, weight = np.concatenate(rows), np.concatenate(weights)
    A = sp.csc_matrix(sp.diags_array(weight) @ model.G.tocsr()[row])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.PSDTriangleConeT(size) for size in model.sizes]
    P = sp.csc_matrix((len(model.c), len(model.c)))
    solver = clarabel.DefaultSolver(P, model.c, A, weight * model.h[row], cones, settings)
    return float(np.sqrt(solver.solve().obj_val))
