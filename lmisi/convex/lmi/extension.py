"""What a user has added to a program's PICOS problem, and the values and duals of its solution."""

from contextlib import suppress
from typing import Any, NamedTuple

import cvxopt
import numpy as np
import picos
import scipy.sparse as sp
from picos import constraints as kinds
from scipy.sparse.linalg import lsqr

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.affine import Affine, Entries
from lmisi.convex.lmi.conic import Run
from lmisi.convex.lmi.picos_model import PicosModel
from lmisi.convex.lmi.program import SDP, null_basis
from lmisi.errors import Infeasible, InputError

_CONES = kinds.AffineConstraint, kinds.SOCConstraint, kinds.RSOCConstraint, kinds.LMIConstraint
_RANK_TOLERANCE = 1e-12  # A dual block is nearly singular at the optimum.


class _Cone(NamedTuple):
    """A constraint as a semidefinite matrix, with expression `which` at each row and column."""

    expressions: Sparse
    which: Array
    row: Array
    column: Array

    @property
    def matrix(self) -> Affine:
        at, unknown, weight = sp.find(self.expressions[self.which])
        size = int(self.row.max()) + 1
        entries = Entries(self.row[at], self.column[at], unknown.astype(np.intp), weight)
        return Affine.of((size, size), entries)


class Extension:
    """The user's part of `model.problem`, in the cones to which PICOS reduces it.

    The user's variables, and those of PICOS's reformulations, follow the program's unknowns. An
    equation is scaled to the length 1, but not from below the share `shortest` of the longest.
    """

    def __init__(self, model: PicosModel, shortest: float = 0.0) -> None:
        self._model, self._shortest = model, shortest
        self._bounds: dict[Any, Any] = {}
        self.constraints = [c for c in model.problem.constraints.values() if c not in model.rows]
        stated = [part for each in self.constraints for part in self._with_multiplier(each)]
        self._conic = conic = conic_form("the model", stated, model.problem.objective)
        variables = conic.variables.values()
        self._others = tuple(v for v in variables if not any(v is own for own in model.variables))
        self._size = model.program.size + sum(variable.dim for variable in self._others)
        limits = [v.bound_constraint for v in variables if v.bound_constraint]
        self._cones: dict[Any, _Cone] = {}
        self._equations: dict[Any, Sparse] = {}
        for constraint in (*conic.constraints.values(), *limits):
            self._read(constraint)
        direction, objective = conic.objective.normalized
        self._cost = (1 if direction == "min" else -1) * self._rows(objective).toarray()[0]
        self._basis = self._solve_equations() if self._equations else None

    def add_to(self, program: SDP) -> None:
        program.new_unknowns("added variables", np.zeros(self._size - program.size))
        for number, cone in enumerate(self._cones.values()):
            program.require(f"added constraint {number}", cone.matrix, strict=False, separable=True)
        used = np.flatnonzero(self._cost)
        program.objective = Affine.of((1, 1), Entries(0 * used, 0 * used, used, self._cost[used]))
        program.basis = self._basis

    def set_solution(self, x: Array, run: Run) -> "DualMatrix":
        """Give the variables their values at x, and the user's constraints the run's duals."""
        model, Z, duals = self._model, DualMatrix(run), {}
        ends = model.program.size + np.cumsum([0, *(v.dim for v in self._others)])
        unknowns = [*model.unknowns, *map(np.arange, ends[:-1], ends[1:])]
        for variable, own in zip((*model.variables, *self._others), unknowns, strict=True):
            variable.internal_value = cvxopt.matrix(x[own])
        first = len(model.program.strict)
        residual = self._cost - np.pad(Z.image(model.program), (0, self._size - model.program.size))
        for constraint, (expressions, which, row, column) in self._cones.items():
            rows = first + np.arange(row.max() + 1)
            is_matrix = isinstance(constraint, kinds.LMIConstraint)
            values = Z.block(rows)[row, column] if is_matrix else Z.at(rows[row], rows[column])
            duals[constraint] = np.bincount(which, values, expressions.shape[0])
            residual, first = residual - expressions.T @ duals[constraint], rows[-1] + 1
        if self._equations:
            # The multipliers of the equations make up what the cones leave of the cost.
            E, lengths = self._scaled_equations()
            sizes = [each.shape[0] for each in self._equations.values()]
            found = lsqr(E[:, 1:].T, (residual * self._units)[1:], atol=0, btol=0)[0] / lengths
            duals |= dict(zip(self._equations, np.split(found, np.cumsum(sizes)), strict=False))
        self._set_duals({each: cvxopt.matrix(dual, each.size) for each, dual in duals.items()})
        return Z

    def _with_multiplier(self, constraint: Any) -> list[Any]:
        """PICOS gives most norm constraints no dual. So write f ≤ b as f ≤ t and t ≤ b."""
        native = (
            kinds.ConicConstraint | kinds.AbsoluteValueConstraint | kinds.ConicQuadraticConstraint
        )
        sides = list(constraint.expressions)
        if len(sides) != 2:
            return [constraint]
        f, b = sides
        is_function = isinstance(f, picos.expressions.Expression) and not _is_affine(f)
        if isinstance(constraint, native) or not (is_function and _is_affine(b)):
            return [constraint]
        t = picos.RealVariable(f"__bound of {constraint.id}")
        is_upper = getattr(constraint, "relation", "<" if f.convex else ">") == constraint.LE
        first, self._bounds[constraint] = (f <= t, t <= b) if is_upper else (f >= t, t >= b)
        return [first, self._bounds[constraint]]

    def _set_duals(self, duals: dict[Any, Any]) -> None:
        solution = picos.Solution({}, duals)
        if self._conic.prepared_strategy:
            # The first step only applies PICOS's options, and has nothing to undo.
            for reformulation in self._conic.prepared_strategy.reforms[:0:-1]:
                solution = reformulation.backward(solution)
        for constraint in self.constraints:
            if constraint in self._bounds:
                # The setter needs a size, which these constraints do not define.
                constraint._dual = solution.duals[self._bounds[constraint]][0]
            else:
                constraint.dual = solution.duals.get(constraint)

    def _rows(self, expression: Any) -> Sparse:
        rows = self._model.coefficients(expression, self._others)
        if not np.isfinite(rows.data).all():
            raise InputError(f"the expression {expression.string} has NaN or infinite coefficients")
        return sp.csr_array(rows, dtype=float)

    def _read(self, constraint: Any) -> None:
        if isinstance(constraint, kinds.AffineConstraint) and constraint.is_equality():
            self._equations[constraint] = self._rows(constraint.lmr)
        elif isinstance(constraint, kinds.AffineConstraint):
            index = np.arange(len(constraint.ge0))
            self._cones[constraint] = _Cone(self._rows(constraint.ge0), index, index, index)
        elif isinstance(constraint, kinds.LMIConstraint):
            index = np.arange(len(constraint.psd))
            column, row = np.divmod(index, constraint.psd.shape[0])
            self._cones[constraint] = _Cone(self._rows(constraint.psd), index, row, column)
        elif isinstance(constraint, kinds.SOCConstraint):
            self._cones[constraint] = self._arrow([constraint.ub], constraint.ne)
        elif isinstance(constraint, kinds.RSOCConstraint):
            self._cones[constraint] = self._arrow([constraint.ub1, constraint.ub2], constraint.ne)

    def _arrow(self, bounds: list[Any], vector: Any) -> _Cone:
        """‖vector‖² ≤ a·b, for the first and the last bound, as [a, vectorᵀ; vector, b·I] ⪰ 0."""
        rows = self._rows(vector)
        used = len(bounds) + np.flatnonzero(np.diff(rows.indptr))
        index = 1 + np.arange(len(used))
        # One more row says that b is not negative, even if the vector is zero.
        diagonal = np.arange(len(used) + 2)
        which = np.concatenate([np.where(diagonal > 0, len(bounds) - 1, 0), used, used])
        row = np.concatenate([diagonal, index, 0 * index])
        column = np.concatenate([diagonal, 0 * index, index])
        return _Cone(sp.vstack([*map(self._rows, bounds), rows], format="csr"), which, row, column)

    @property
    def _units(self) -> Array:
        units = self._model.program.units
        return np.pad(units, (0, self._size - len(units)), constant_values=1)

    def _scaled_equations(self) -> tuple[Sparse, Array]:
        """Return the equations in units, with each row divided by its length, and those lengths."""
        scaled = sp.vstack(list(self._equations.values())) @ sp.diags_array(self._units)
        lengths = np.sqrt(np.ravel(scaled.power(2).sum(axis=1)))
        lengths = np.maximum(lengths, self._shortest * lengths.max())
        lengths[lengths == 0] = 1
        return sp.csr_array(sp.diags_array(1 / lengths) @ scaled), lengths

    def _solve_equations(self) -> Sparse:
        basis = sp.csr_array(sp.diags_array(self._units) @ null_basis(self._scaled_equations()[0]))
        if not basis.shape[1] or basis[0, 0] != 1:
            raise Infeasible(
                "the added equations contradict each other or the restriction; this does not "
                "prove that no controller exists"
            )
        return basis


def conic_form(name: str, constraints: list[Any], objective: Any = ("find", None)) -> Any:
    """Return PICOS's reduction to real linear, second-order and semidefinite cones."""
    problem, cones = picos.Problem(), (*_CONES, kinds.DummyConstraint)
    # PICOS reports a failed search for a reduction in several ways.
    with suppress(Exception):
        problem.set_objective(*objective)
        problem.add_list_of_constraints(constraints)
        conic = problem.prepared(solver="cvxopt")
        is_conic = all(type(constraint) in cones for constraint in conic.constraints.values())
        if is_conic and _is_affine(conic.objective.normalized.function):
            return conic
    raise InputError(
        f"{name} must be convex, and one that PICOS can write with real linear, second-order and "
        "semidefinite cones, without integer variables"
    )


def _is_affine(expression: Any) -> bool:
    return isinstance(expression, picos.expressions.AffineExpression)


class DualMatrix:
    """The multiplier Z of a program's whole matrix. A solver gives it only on its cliques."""

    def __init__(self, run: Run) -> None:
        conic, layout = run.conic, run.conic.layout
        order, (row, column) = len(layout.weight), conic.positions
        # Cliques agree where they overlap, so each entry is taken once.
        own = conic.cover.owner(row, column) == conic.coordinates.unknown
        values = (run.z / conic.coordinates.weight)[own]
        lower = sp.csr_array((values, (row[own], column[own])), shape=(order, order))
        self._known = sp.csr_array(lower + sp.tril(lower, -1).T)
        self._cover, self._weight = conic.cover, layout.weight * np.sqrt(layout.cost_unit)

    def at(self, row: Array, column: Array) -> Array:
        """Return entries at which the program's matrix has coefficients."""
        return np.asarray(self._known[row, column] * self._weight[row] * self._weight[column])

    def image(self, program: SDP) -> Array:
        """Return ⟨G_k, Z⟩ for each unknown k of a program whose rows come first in the run's."""
        e = program.lower_triangle()
        products = e.weight * self.at(e.row, e.column) * np.where(e.row == e.column, 1, 2)
        return np.bincount(e.unknown, products, program.size)

    def block(self, rows: Array) -> Array:
        """Return the multiplier of one inequality, filled in so that it is semidefinite.

        This is the completion of Grone, Johnson, Sá and Wolkowicz (1984), one row at a time.
        """
        cover, Z = self._cover, self._known[rows][:, rows].toarray()
        order = np.argsort(-cover.rank[rows])
        for count, i in enumerate(order):
            done = order[:count]
            is_known = np.isin(rows[done], cover.members(cover.home[rows[i]]))
            near, far = done[is_known], done[~is_known]
            if len(near) and np.any(link := Z[np.ix_(near, far)]):
                weights = np.linalg.lstsq(Z[np.ix_(near, near)], Z[near, i], _RANK_TOLERANCE)[0]
                Z[i, far] = Z[far, i] = weights @ link
        return np.asarray(Z * np.outer(self._weight[rows], self._weight[rows]))
