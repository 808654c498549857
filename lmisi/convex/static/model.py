"""A convex restriction as a PICOS problem that its user can extend."""

from dataclasses import replace
from typing import Any

import picos

from lmisi.budget import Budget
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.affine import Affine
from lmisi.convex.lmi.duals import DualMatrix
from lmisi.convex.lmi.extension import Extension, conic_form
from lmisi.convex.lmi.picos_model import LOCK, PicosModel
from lmisi.convex.static.attempts import PICOS_STATES, Attempts
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.solve import best_point
from lmisi.convex.static.task import prepare
from lmisi.errors import InputError, SolverFailure
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem


class Model:
    """X (n×n), Y (m×n) and `cost` are PICOS expressions in the user's units: u = YX⁻¹·x.

    Under output feedback Y is thus K·C2·X. For H2, X lies above the closed loop's Gramian. For
    H∞ it is that of the bounded real lemma with γ in both corners. With no norm its scale is free.
    """

    def __init__(self, problem: Problem, restriction: Restriction) -> None:
        self._task = task = prepare(problem, restriction)
        if task.frame.change is None:
            raise InputError("plant: the plants of a static_model must have the same C2")
        backward = task.frame.change[1]
        program = Generator(task, task.scaling).least_cost(free_scale=True)
        self._duals: DualMatrix | None = None
        with LOCK:
            self._model = model = PicosModel(program)
            self.X = model.expression(_times_transpose(backward @ task.unknowns.X, backward, "X"))
            self.Y = model.expression(_times_transpose(task.unknowns.Y, backward, "Y"))
            self.cost = model.problem.minimize = model.expression(program.objective)
            if task.frame.size <= PICOS_STATES:
                model.write_inequalities(program.lower_triangle())

    @property
    def problem(self) -> picos.Problem:
        """The whole problem. A large plant's inequalities are written only when it is asked for."""
        with LOCK:
            if not self._model.rows:
                self._model.write_inequalities(self._model.program.lower_triangle())
                self._set_own_duals()
        return self._model.problem

    def add(self, constraints: Any) -> None:
        """Add a convex PICOS constraint, or a list of them. If one is refused, none is added."""
        constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        for constraint in constraints:
            if not isinstance(constraint, picos.constraints.Constraint):
                raise InputError(
                    "constraint must be a PICOS constraint such as `model.X >> 0.1`, or a list of "
                    f"them, not a {type(constraint).__name__}"
                )
        with LOCK:
            self._check_variables("constraint", constraints)
            for constraint in constraints:
                conic_form(f"the constraint {constraint}", [constraint])
            for constraint in constraints:
                if constraint.id not in self._model.problem.constraints:
                    self._model.problem.add_constraint(constraint)

    def minimize(self, objective: Any) -> None:
        """Minimise this convex scalar in place of `cost`."""
        if not isinstance(objective, picos.expressions.Expression) or len(objective) != 1:
            shape = getattr(objective, "shape", "")
            raise InputError(
                "objective must be a scalar PICOS expression such as `model.cost`, "
                f"not a {type(objective).__name__} {shape}".rstrip()
            )
        with LOCK:
            self._check_variables("objective", [objective])
            conic_form(f"the objective {objective.string}", [], ("min", objective))
            self._model.problem.minimize = objective

    def solve(self, solver: str, budget: Budget) -> Candidate:
        """Solve the problem as it now stands, and set its values and duals."""
        backends.check_installed(solver)
        with LOCK:
            extension = Extension(self._model)
        candidate, found = best_point(Attempts(self._task, solver, budget, extension))
        if found.point is None or found.run is None:
            raise SolverFailure("no solver reached a point of the model")
        with LOCK:
            self._duals = extension.set_solution(found.point.x, found.run)
            self._set_own_duals()
        added = " with added constraints" * bool(extension.constraints)
        return replace(candidate, origin=candidate.origin + added)

    def _set_own_duals(self) -> None:
        for constraint, rows in self._model.rows.items():
            constraint.dual = self._duals and self._duals.block(rows)

    def _check_variables(self, name: str, items: list[Any]) -> None:
        own = {variable.name: variable for variable in self._model.variables}
        known = {**self._model.problem.mutables, **own}
        for variable in (variable for item in items for variable in item.mutables):
            if known.setdefault(variable.name, variable) is not variable:
                hint = ", or it uses the X, Y or cost of another model" * (variable.name in own)
                raise InputError(
                    f"{name} brings in a second variable named {variable.name!r}{hint}"
                )


def _times_transpose(left: Affine, matrix: Any, text: str) -> Affine:
    return Affine.of((left.shape[0], matrix.shape[0]), left.entries.mapped("column", matrix), text)
