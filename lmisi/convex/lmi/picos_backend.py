"""Programs as PICOS models: users' constraints come in this way, and stock solvers are fed."""

import math
import threading
import warnings
from typing import Any

import cvxopt
import numpy as np
import picos
import scipy.sparse as sp
from picos import constraints as kinds

from lmisi.arguments import Array, Sparse
from lmisi.budget import Budget
from lmisi.convex.lmi.affine import Affine, Entries
from lmisi.convex.lmi.conic import Accuracy, Conic, Run, SolverStatus, unpacking
from lmisi.convex.lmi.program import Extras, null_basis
from lmisi.errors import Infeasible, InputError

# PICOS numbers its objects through global counters.
LOCK = threading.RLock()


def expression(name: str, matrix: Affine, variable: picos.RealVariable) -> Any:
    """Return `matrix` as a PICOS expression, where `variable` holds the unknowns 1, 2, ..."""
    e, (height, width) = matrix.entries, matrix.shape
    index = e.column * height + e.row, e.unknown
    coefficients = sp.csr_array((e.weight, index), shape=(height * width, 1 + variable.dim))
    return _expression(name, matrix.shape, coefficients, variable)


def _expression(name: str, shape: tuple[int, int], coefficients: Sparse, variable: Any) -> Any:
    """Build straight from the coefficients, since PICOS's own products grow like n⁴."""
    parts = {(): _spmatrix(coefficients[:, [0]]), variable: _spmatrix(coefficients[:, 1:])}
    return picos.expressions.AffineExpression(name, shape, parts)


def _spmatrix(matrix: Sparse) -> Any:
    e, shape = sp.coo_array(matrix), tuple(map(int, matrix.shape))
    return cvxopt.spmatrix(e.data.tolist(), e.row.tolist(), e.col.tolist(), shape, "d")


def as_picos(conic: Conic, margin: float = 0.0) -> tuple[picos.Problem, picos.RealVariable]:
    """Return the program as a PICOS problem, with one constraint for each cone."""
    x, model = picos.RealVariable("x", len(conic.c) - 1), picos.Problem()
    G = sp.hstack([sp.csr_array(conic.constant(margin)[:, None]), conic.G[:, 1:]], format="csr")
    model.minimize = _expression("cost", (1, 1), sp.csr_array(conic.c[None]), x)
    for cone, size in enumerate(conic.sizes.tolist()):
        rows = G[conic.starts[cone] + unpacking(size).ravel()]
        block = _expression(f"block {cone}", (size, size), rows, x)
        model.add_constraint(block >= 0 if size == 1 else block >> 0)
    return model, x


def solve(conic: Conic, accuracy: Accuracy, budget: Budget, solver: str) -> Run:
    """Solve with a solver that PICOS drives. It looks at the clock only between iterations."""
    with LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, x = as_picos(conic, accuracy.margin)
        budget.report(f"convex step, by {solver}")
        options: dict[str, Any] = {"verbosity": 0, "primals": None, "duals": None}
        options["rel_ipm_opt_tol"] = min(accuracy.relative, accuracy.margin)
        options["rel_prim_fsb_tol"] = options["rel_dual_fsb_tol"] = accuracy.margin / 10
        options["timelimit"] = None if math.isinf(budget.remaining) else int(budget.remaining) or 1
        if solver == "qics" and options["timelimit"]:
            options["qics_params"] = {"max_time": budget.remaining}
        try:
            solution = model.solve(solver=solver, max_iterations=200, **options)
        except Exception as error:  # Each solver raises classes of its own, as for a licence.
            return Run(SolverStatus.BROKE_DOWN, message=f"{type(error).__name__}: {error}")
        if solution.problemStatus == picos.modeling.solution.PS_INFEASIBLE:
            return Run(SolverStatus.LIKELY_INFEASIBLE)
        duals = [constraint.dual for constraint in model.constraints.values()]
        if x.value is None or any(dual is None for dual in duals):
            return Run(SolverStatus.BROKE_DOWN, message=solution.claimedStatus)
        z = np.concatenate([_lower_triangle(dual) for dual in duals]) * conic.coordinates.weight
        return conic.assess(accuracy, np.append(1.0, x.np), z)


def _lower_triangle(dual: Any) -> Array:
    matrix = np.array(cvxopt.matrix(dual))
    return matrix[np.tril_indices(len(matrix))]


def extras(model: picos.Problem, variable: picos.RealVariable, units: Array) -> Extras:
    """Read a PICOS model's constraints. `units` are the typical sizes of the first unknowns.

    Any other variables, the user's or those of PICOS's reformulations, follow as further unknowns.
    """
    with LOCK:
        try:
            conic = model.prepared(solver="cvxopt")
        except Exception as error:  # PICOS reports a failed search in several ways.
            raise InputError(_UNSUPPORTED) from error
        variables = [variable, *(v for v in conic.variables.values() if v is not variable)]
        offsets = {v: sum(u.dim for u in variables[:k]) for k, v in enumerate(variables)}
        bounds = [v.bound_constraint for v in variables if v.bound_constraint]
        read = [_read(each, offsets) for each in (*conic.constraints.values(), *bounds)]
    size = 1 + sum(v.dim for v in variables)
    units = np.concatenate([units, np.ones(size - len(units))])
    equations = [sp.csr_array((0, size)), *(each for each in read if sp.issparse(each))]
    inequalities = tuple(each for each in read if isinstance(each, Affine))
    return Extras(inequalities, _solve_equations(sp.vstack(equations, format="csr"), units))


_UNSUPPORTED = (
    "constraint must be convex, and one that PICOS can write with real linear, second-order and "
    "semidefinite cones"
)


def _read(constraint: Any, offsets: dict[Any, int]) -> Affine | Sparse | None:
    """Return a matrix that must be semidefinite, or the rows of some equations."""

    def rows(affine: Any) -> Sparse:
        linear, constant = affine.scipy_sparse_matrix_form(offsets)
        matrix = sp.hstack([constant, linear], format="csr")
        if not np.isfinite(matrix.data).all():
            raise InputError("constraint has NaN or infinite coefficients")
        return sp.csr_array(matrix, dtype=float)

    if isinstance(constraint, kinds.DummyConstraint):
        return None
    if isinstance(constraint, kinds.AffineConstraint):
        if constraint.is_equality():
            return rows(constraint.lmr)
        index = np.arange(len(constraint.ge0))
        return _placed(rows(constraint.ge0), index, index)
    if isinstance(constraint, kinds.LMIConstraint) and constraint.psd.isreal:
        column, row = np.divmod(np.arange(len(constraint.psd)), constraint.psd.shape[0])
        return _placed(rows(constraint.psd), row, column)
    if isinstance(constraint, kinds.SOCConstraint):
        return _arrow(rows(constraint.ub), rows(constraint.ub), rows(constraint.ne))
    if isinstance(constraint, kinds.RSOCConstraint):
        return _arrow(rows(constraint.ub1), rows(constraint.ub2), rows(constraint.ne))
    raise InputError(_UNSUPPORTED)


def _placed(rows: Sparse, row: Array, column: Array) -> Affine:
    which, unknown, weight = sp.find(rows)
    size = int(row.max()) + 1
    entries = Entries(row[which], column[which], unknown.astype(np.intp), weight)
    return Affine.of((size, size), entries)


def _arrow(first: Sparse, second: Sparse, vector: Sparse) -> Affine:
    """‖vector‖² ≤ first·second, as the semidefinite matrix [first, vectorᵀ; vector, second·I]."""
    vector = vector[np.flatnonzero(np.diff(vector.indptr))]
    index = 1 + np.arange(vector.shape[0])
    rows = sp.vstack([first, second[0 * index], vector, vector])
    row = np.concatenate([[0], index, index, 0 * index])
    return _placed(rows, row, np.concatenate([[0], index, 0 * index, index]))


def _solve_equations(equations: Sparse, units: Array) -> Sparse:
    scaled = equations @ sp.diags_array(units)
    if scaled.nnz:
        lengths = np.ravel(abs(scaled).max(axis=1).toarray())
        scaled = sp.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ scaled
    basis = sp.csr_array(sp.diags_array(units) @ null_basis(scaled))
    if not basis.shape[1] or basis[0, 0] != 1:
        raise Infeasible(
            "the added equations contradict each other or the zeros of X and Y; this does not "
            "prove that no controller exists"
        )
    return basis
