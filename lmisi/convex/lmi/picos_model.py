"""A program written as a PICOS problem, and its solution by the solvers that PICOS drives."""

import math
import threading
import warnings
from typing import Any

import cvxopt
import numpy as np
import picos
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse
from lmisi.budget import Budget
from lmisi.convex.lmi.affine import Affine, Entries, places
from lmisi.convex.lmi.conic import Accuracy, Conic, Run, SolverStatus
from lmisi.convex.lmi.memory import check_memory
from lmisi.convex.lmi.program import SDP, MatrixInequality

# PICOS numbers its objects through global counters.
LOCK = threading.RLock()
# PICOS tests an inequality for symmetry with a permutation of all its entries, zeros included.
_BYTES_PER_ENTRY = 200
_MOST_ITERATIONS = 200  # PICOS's own default is a million.


class PicosModel:
    """The PICOS variables of a program, and the expressions and constraints in them.

    rows:    for each constraint that has been written, its rows of the program's matrix.
    written: how many of the program's inequalities those are. A program may gain more later.
    """

    def __init__(self, program: SDP) -> None:
        self.program, self.problem = program, picos.Problem()
        named = [each for each in program.variables.items() if len(each[1])]
        self.variables = [picos.RealVariable(name, len(unknowns)) for name, unknowns in named]
        self.unknowns = [unknowns for _, unknowns in named]
        self.rows: dict[Any, Array] = {}
        self.written = 0
        # Each unknown's variable, and its place there. The constant comes after the variables.
        self._owner, self._place = np.full(program.size, len(named)), np.zeros(program.size, int)
        for number, unknowns in enumerate(self.unknowns):
            self._owner[unknowns], self._place[unknowns] = number, np.arange(len(unknowns))

    def expression(self, matrix: Affine) -> Any:
        """Build it straight from the coefficients, since PICOS's own products grow like n⁴."""
        e, (height, width) = matrix.entries, map(int, matrix.shape)
        parts, owner = {}, self._owner[e.unknown]
        for number in np.unique(owner).tolist():
            own, key = e[owner == number], tuple(self.variables[number : number + 1])
            index = (own.column * height + own.row).tolist(), self._place[own.unknown].tolist()
            shape = height * width, key[0].dim if key else 1
            parts[key] = cvxopt.spmatrix(own.weight.tolist(), *index, shape, "d")
        return picos.expressions.AffineExpression(matrix.text, (height, width), parts)

    def write_inequalities(self, lower: Entries) -> None:
        """Add the program's inequalities to `problem`, given the matrix's lower triangle."""
        upper = Entries(lower.column, lower.row, lower.unknown, lower.weight)
        whole = Entries.joined([lower, upper[lower.row > lower.column]])
        new = self.program.inequalities[self.written :]
        self.written += len(new)
        for inequality in (each for each in new if len(each.rows)):
            rows = inequality.rows
            own = whole[(rows[0] <= whole.row) & (whole.row <= rows[-1])]
            for name, part in _parts(inequality, own):
                check_memory(_BYTES_PER_ENTRY * float(len(part)) ** 2)
                matrix = Affine.of((rows[-1] + 1, rows[-1] + 1), own, inequality.text)
                block = self.expression(matrix.part(part, part))
                constraint = block >= 0 if len(part) == 1 else block >> 0
                constraint.name = name
                self.rows[self.problem.add_constraint(constraint)] = part

    def coefficients(self, expression: Any, others: tuple[Any, ...] = ()) -> Sparse:
        """Return a row for each entry, by columns, on the unknowns and then other variables."""
        variables = [*self.variables, *others]
        starts = np.cumsum([0, *(variable.dim for variable in variables)]).tolist()
        linear, constant = expression.scipy_sparse_matrix_form(
            dict(zip(variables, starts, strict=False))
        )
        order = np.concatenate([[0], *self.unknowns, np.arange(self.program.size, starts[-1] + 1)])
        matrix = sp.hstack([constant, linear], format="csc")
        return sp.csr_array(matrix[:, places(order, len(order))])

    def lower_triangle(self) -> Entries:
        """Return the conic data of the written constraints, as PICOS gives them to a solver."""
        parts = []
        for constraint, rows in self.rows.items():
            entry, unknown, weight = sp.find(self.coefficients(constraint.lhs))
            column, row = np.divmod(entry, len(rows))
            parts.append(Entries(rows[row], rows[column], unknown.astype(int), weight))
        entries = Entries.joined(parts)
        return entries[entries.row >= entries.column]


def through_picos(program: SDP) -> Entries:
    """Write the program in PICOS, and return the coefficients that a solver gets from there."""
    with LOCK:
        model = PicosModel(program)
        model.write_inequalities(program.lower_triangle())
        return model.lower_triangle()


def _parts(inequality: MatrixInequality, entries: Entries) -> list[tuple[str, Array]]:
    """Return the name and the rows of each PICOS constraint that an inequality becomes."""
    name, _, rows, separable = inequality
    if not separable:
        return [(name, rows)]
    index = entries.row - rows[0], entries.column - rows[0]
    graph = sp.csr_array((np.ones(len(entries.row)), index), shape=(len(rows), len(rows)))
    count, labels = connected_components(graph, directed=False)
    return [(f"{name}, block {k}" if count > 1 else name, rows[labels == k]) for k in range(count)]


def solve(conic: Conic, accuracy: Accuracy, budget: Budget, solver: str) -> Run:
    """Solve the normalised program, with a margin on its strict inequalities."""
    layout = conic.layout
    strict, every = np.flatnonzero(layout.program.strict), np.arange(layout.program.size)
    margin = Entries(strict, strict, 0 * strict, np.full(len(strict), -accuracy.margin))
    cost = Entries(0 * every, 0 * every, every, layout.cost)
    with LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = PicosModel(layout.program)
        model.write_inequalities(Entries.joined([layout.entries, margin]))
        model.problem.minimize = model.expression(Affine.of((1, 1), cost, "cost"))
        budget.report(f"convex step, by {solver}")
        try:
            solution = model.problem.solve(solver=solver, **_options(accuracy, budget, solver))
        except Exception as error:  # Each solver raises classes of its own, as for a licence.
            return Run(SolverStatus.BROKE_DOWN, message=f"{type(error).__name__}: {error}")
        if solution.problemStatus == picos.modeling.solution.PS_INFEASIBLE:
            return Run(SolverStatus.LIKELY_INFEASIBLE)
        duals = [constraint.dual for constraint in model.rows]
        if any(dual is None for dual in duals) or not model.problem.objective.function.valued:
            return Run(SolverStatus.BROKE_DOWN, message=solution.claimedStatus)
        x = np.eye(1, len(every))[0]
        for variable, unknowns in zip(model.variables, model.unknowns, strict=True):
            x[unknowns] = variable.np if variable.valued else 0
    Z = sp.csr_array(sp.block_diag([sp.coo_array(np.array(cvxopt.matrix(each))) for each in duals]))
    place, (row, column) = np.argsort(np.concatenate(list(model.rows.values()))), conic.positions
    return conic.assess(accuracy, x, Z[place[row], place[column]] * conic.coordinates.weight)


def _options(accuracy: Accuracy, budget: Budget, solver: str) -> dict[str, Any]:
    """These solvers look at the clock only between iterations."""
    options: dict[str, Any] = {"verbosity": 0, "primals": None, "duals": None}
    options["max_iterations"] = _MOST_ITERATIONS
    options["rel_ipm_opt_tol"] = min(accuracy.relative, accuracy.margin)
    for tolerance in ("rel_prim", "rel_dual", "abs_prim", "abs_dual"):
        options[f"{tolerance}_fsb_tol"] = accuracy.margin / 10
    if math.isfinite(budget.remaining):
        options["timelimit"] = max(1, int(budget.remaining))
        if solver == "qics":
            options["qics_params"] = {"max_time": budget.remaining}
    return options
