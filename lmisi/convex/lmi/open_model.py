"""A program as a PICOS problem that its user can extend."""

from typing import Any

import picos

from lmisi.arguments import Array
from lmisi.convex.lmi.conic import Run
from lmisi.convex.lmi.extension import DualMatrix, Extension, conic_form
from lmisi.convex.lmi.picos_model import LOCK, PicosModel
from lmisi.convex.lmi.program import SDP
from lmisi.errors import InputError


class OpenModel:
    """What the static and the dynamic model share. `cost` is the program's own objective."""

    def __init__(self, program: SDP) -> None:
        self._duals: DualMatrix | None = None
        with LOCK:
            self._model = PicosModel(program)
            self.cost = self._model.problem.minimize = self._model.expression(program.objective)

    @property
    def problem(self) -> picos.Problem:
        """The whole problem. Its inequalities are written only when it is asked for."""
        with LOCK:
            if self._model.written < len(self._model.program.inequalities):
                self._model.write_inequalities(self._model.program.lower_triangle())
                self._set_own_duals()
        return self._model.problem

    def add(self, constraints: Any) -> None:
        """Add a convex PICOS constraint, or a list of them. If one is refused, none is added."""
        constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        for constraint in constraints:
            if not isinstance(constraint, picos.constraints.Constraint):
                raise InputError(
                    "constraint must be a PICOS constraint such as `model.cost <= 10`, or a list "
                    f"of them, not a {type(constraint).__name__}"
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

    def _set_solution(self, extension: Extension, x: Array, run: Run) -> None:
        """Give the PICOS problem its values and duals."""
        with LOCK:
            self._duals = extension.set_solution(x, run)
            self._set_own_duals()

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
