"""The static convex model, opened for users' own PICOS constraints."""

from typing import Any

from lmisi.design.conclusion import conclude
from lmisi.design.entry import refuse_if_impossible
from lmisi.design.progress import timed
from lmisi.design.result import Design
from lmisi.numerics import guarded
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from lmisi.problems.problem import Problem
from lmisi.search.convex import NAMES, claimed, convex_part
from lmisi.search.options import Options, as_options, as_solver
from lmisi.search.stages import Search
from lmisi.systems.plant import Plant


class StaticModel:
    """The restriction K = YX⁻¹, to which constraints on `X` and `Y` can be added."""

    def __init__(self, problem: Problem, options: Options) -> None:
        from lmisi.convex.static.model import Model

        self._problem, self._options = problem, options
        with guarded(problem.plant.n):
            restriction = self._options.restriction or restrict(problem.S)
            self._model = Model(convex_part(problem), restriction)
        # PICOS expressions in the plant's own coordinates, with Y = KX.
        self.X, self.Y = self._model.X, self._model.Y

    def add(self, constraint: Any) -> None:
        """Add a PICOS constraint."""
        self._model.add(constraint)

    def solve(
        self, *, solver: str = "auto", time_limit: float | None = None, progress: bool | None = None
    ) -> Design:
        """Return the verified Design. It is not refined, which would break the constraints."""
        problem, solver = self._problem, as_solver(solver)
        with timed(time_limit, progress) as budget, guarded(problem.plant.n):
            refuse_if_impossible(problem, budget.share(0.5))
            search = Search(problem, self._options, budget)
            search.attempt(
                NAMES["si"],
                lambda: claimed(problem, self._model.solve(solver, budget)),
                optional=False,
            )
            return conclude(search)


def static_model(
    plant: Plant | list[Plant],
    S: Any = None,
    objective: Any = "h2",
    *,
    T: Any = None,
    R: Any = None,
    Gamma: Any = None,
    require: Any = None,
) -> StaticModel:
    """Return the convex model of design_static(method="si"), for constraints of your own."""
    problem = pose(plant, S, objective, require)
    return StaticModel(problem, as_options(problem, "si", False, (T, R, Gamma)))
