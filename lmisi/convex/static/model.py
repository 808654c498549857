"""A convex restriction as a PICOS problem that its user can extend."""

from dataclasses import replace
from typing import Any

from lmisi.budget import Budget
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.affine import Affine
from lmisi.convex.lmi.extension import Extension
from lmisi.convex.lmi.open_model import OpenModel
from lmisi.convex.lmi.picos_model import LOCK
from lmisi.convex.static.attempts import PICOS_STATES, Attempts
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.solve import best_point
from lmisi.convex.static.task import prepare
from lmisi.errors import InputError, SolverFailure
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem


class Model(OpenModel):
    """X (n×n), Y (m×n) and `cost` are PICOS expressions in the user's units: u = YX⁻¹·x.

    Under output feedback Y is thus K·C2·X. For H2, X lies above the closed loop's Gramian. For
    H∞ it is that of the bounded real lemma with γ in both corners. With no norm its scale is free.
    """

    def __init__(self, problem: Problem, restriction: Restriction) -> None:
        self._task = task = prepare(problem, restriction)
        if task.frame.change is None:
            raise InputError("plant: the plants of a static_model must have the same C2")
        backward = task.frame.change[1]
        super().__init__(Generator(task, task.scaling).least_cost(free_scale=True))
        with LOCK:
            model = self._model
            self.X = model.expression(_times_transpose(backward @ task.unknowns.X, backward, "X"))
            self.Y = model.expression(_times_transpose(task.unknowns.Y, backward, "Y"))
            if task.frame.size <= PICOS_STATES:
                model.write_inequalities(model.program.lower_triangle())

    def solve(self, solver: str, budget: Budget) -> Candidate:
        """Solve the problem as it now stands, and set its values and duals."""
        backends.check_installed(solver)
        with LOCK:
            extension = Extension(self._model)
        candidate, found = best_point(Attempts(self._task, solver, budget, extension))
        if found.point is None or found.run is None:
            raise SolverFailure("no solver reached a point of the model")
        self._set_solution(extension, found.point.x, found.run)
        added = " with added constraints" * bool(extension.constraints)
        return replace(candidate, origin=candidate.origin + added)


def _times_transpose(left: Affine, matrix: Any, text: str) -> Affine:
    return Affine.of((left.shape[0], matrix.shape[0]), left.entries.mapped("column", matrix), text)
