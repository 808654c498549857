"""A convex restriction that its user extends with PICOS constraints."""

from dataclasses import replace
from typing import Any

import numpy as np
import picos

from lmisi.budget import Budget
from lmisi.convex.lmi import backends, picos_backend
from lmisi.convex.lmi.affine import Affine
from lmisi.convex.static.attempts import Attempts
from lmisi.convex.static.solve import conclude
from lmisi.convex.static.task import prepare
from lmisi.errors import InputError
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem


class Model:
    """X (n×n) and Y (m×n) are PICOS expressions in the user's coordinates: u = YX⁻¹·x.

    Under output feedback Y is thus K·C2·X. For "h2" X lies above the closed loop's Gramian, for
    "hinf" it is that of the bounded real lemma with γ in both corners, and without a norm its
    scale is free.
    """

    def __init__(self, problem: Problem, restriction: Restriction) -> None:
        self._task = task = prepare(problem, restriction)
        if task.frame.change is None:
            raise InputError("plant: the plants of a static_model must have the same C2")
        backward = task.frame.change[1]
        X = _times_transpose(backward @ task.unknowns.X, backward)
        Y = _times_transpose(task.unknowns.Y, backward)
        with picos_backend.LOCK:
            self._model = picos.Problem()
            self._variable = picos.RealVariable("free entries", task.unknowns.size - 1)
            self.X: Any = picos_backend.expression("X", X, self._variable)
            self.Y: Any = picos_backend.expression("Y", Y, self._variable)

    def add(self, constraint: Any) -> None:
        """Add a convex PICOS constraint on X, Y and any variables of the user's own."""
        if not isinstance(constraint, picos.constraints.Constraint):
            raise InputError(
                "constraint must be a PICOS constraint such as `model.X >> 0.1`, "
                f"not a {type(constraint).__name__}"
            )
        if any(
            isinstance(v, picos.IntegerVariable | picos.BinaryVariable)
            for v in constraint.variables
        ):
            raise InputError("constraint has integer variables, which are not supported")
        if any(
            v.name == self._variable.name and v is not self._variable for v in constraint.variables
        ):
            raise InputError("constraint uses the X or Y of another model")
        with picos_backend.LOCK:
            self._model.add_constraint(constraint)

    def solve(self, solver: str, budget: Budget) -> Candidate:
        """Solve with the constraints added so far."""
        backends.check_installed(solver)
        task, extras = self._task, None
        if self._model.constraints:
            extras = picos_backend.extras(self._model, self._variable, self._units())
            size = extras.basis.shape[0]
            task = replace(task, unknowns=replace(task.unknowns, size=size))
        origin = "convex restriction" + " with added constraints" * (extras is not None)
        return conclude(Attempts(task, solver, budget, extras), origin)

    def _units(self) -> Any:
        """Return for each unknown the value at which it makes a scaled entry of about one."""
        scaled = self._task.unknowns.scaled(self._task.scaling, self._task.norm)
        largest = np.zeros(scaled.size)
        for entries in (scaled.X.entries, scaled.Y.entries):
            np.maximum.at(largest, entries.unknown, np.abs(entries.weight))
        return 1 / np.where(largest > 0, largest, 1)


def _times_transpose(left: Affine, matrix: Any) -> Affine:
    return Affine.of((left.shape[0], matrix.shape[0]), left.entries.mapped("column", matrix))
