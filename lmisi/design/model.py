"""The static convex model, opened for users' own PICOS constraints."""

from typing import Any

from lmisi.budget import Budget
from lmisi.design.entry import conclude
from lmisi.design.progress import timed
from lmisi.design.result import Design
from lmisi.errors import InputError
from lmisi.numerics import guarded
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from lmisi.problems.problem import Problem
from lmisi.problems.sparse import has_mass
from lmisi.search.convex import NAMES, claimed, convex_part
from lmisi.search.options import Options, as_options, as_solver
from lmisi.search.outcome import search
from lmisi.search.stage import Attempt, Proposals, Stage, State
from lmisi.systems.family import refuse_family
from lmisi.systems.plant import Plant


class StaticModel:
    """The restriction K = YX⁻¹ as a PICOS problem, with constraints and an objective to choose.

    X, Y: PICOS expressions in the plant's own coordinates, with Y = KX.
    cost: a PICOS expression for the square of the H2 bound, or for the H∞ bound.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        from lmisi.convex.static.model import Model

        self._problem, self._options = problem, options
        with guarded(problem.plant.n):
            restriction = self._options.restriction or restrict(problem.S)
            self._model = Model(convex_part(problem), restriction)
        self.X, self.Y, self.cost = self._model.X, self._model.Y, self._model.cost

    @property
    def problem(self) -> Any:
        """The complete picos.Problem: its variables, named inequalities and objective."""
        return self._model.problem

    def add(self, constraint: Any) -> None:
        """Add a convex PICOS constraint, or a list of them."""
        self._model.add(constraint)

    def minimize(self, objective: Any) -> None:
        """Minimise a convex PICOS expression in place of `cost`."""
        self._model.minimize(objective)

    def solve(
        self, *, solver: str = "auto", time_limit: float | None = None, progress: bool | None = None
    ) -> Design:
        """Return the verified Design, and set the values and the duals of the PICOS problem.

        The gain is not refined, since descent would break the constraints.
        """
        problem, solver = self._problem, as_solver(solver)

        def step(state: State, budget: Budget) -> Proposals[None]:
            yield Attempt(
                NAMES["si"],
                lambda: claimed(problem, self._model.solve(solver, budget)),
                required=True,
            )

        with timed(time_limit, progress) as budget:
            plan = (Stage(NAMES["si"], step, always=True),)
            return conclude(search(problem, self._options, budget, plan), budget)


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
    refuse_family(plant)
    problem = pose(plant, S, objective, require)
    if has_mass(problem):
        raise InputError(
            "a sparse plant with E has no convex model; use plant.replace(sparse=False)"
        )
    return StaticModel(problem, as_options(problem, "si", False, (T, R, Gamma)))
