"""The convex models, opened for users' own PICOS constraints."""

from typing import Any

from lmisi.arguments import as_count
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
from lmisi.systems.plant import Plant, rational


class _Model:
    """A restriction as a PICOS problem, with constraints and an objective to choose.

    cost: a PICOS expression for the square of the H2 bound, or for the H∞ bound.
    """

    def __init__(self, problem: Problem, options: Options, model: Any) -> None:
        self._problem, self._options, self._model = problem, options, model
        self.Y, self.cost = model.Y, model.cost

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

        The controller is not refined, since descent would break the constraints.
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


class StaticModel(_Model):
    """X and Y = KX are PICOS expressions in the plant's own coordinates."""

    @property
    def X(self) -> Any:
        return self._model.X


class DynamicModel(_Model):
    """Y lists the coefficients of K(I − GK)⁻¹ in an orthonormal basis, the constant term first."""

    def entry(self, i: int, j: int) -> Any:
        """Return the coefficients of Y[i, j] as one vector, whose 2-norm prices that link."""
        return self._model.entry(i, j)

    def impulse(self, steps: int) -> list[Any]:
        """Return the first terms of a discrete closed loop's impulse response from w to z."""
        with guarded(self._problem.plant.n):
            return list(self._model.impulse(steps))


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
    from lmisi.convex.static.model import Model

    refuse_family(plant)
    problem = pose(plant, S, objective, require)
    if has_mass(problem):
        raise InputError(
            "a sparse plant with E has no convex model; use plant.replace(sparse=False)"
        )
    options = as_options(problem, "si", False, (T, R, Gamma))
    with guarded(problem.plant.n):
        model = Model(convex_part(problem), options.restriction or restrict(problem.S))
    return StaticModel(problem, options, model)


def dynamic_model(
    plant: Plant,
    S: Any = None,
    objective: Any = "h2",
    *,
    T: Any = None,
    R: Any = None,
    Gamma: Any = None,
    terms: int | None = None,
    pole: Any = None,
    delays: Any = None,
    require: Any = None,
) -> DynamicModel:
    """Return the convex model of design_dynamic(method="si"), for constraints of your own.

    Without `terms`, its basis is the one in which the cost settles without such constraints.
    """
    from lmisi.convex.youla.model import Model

    refuse_family(plant)
    problem = pose(plant, S, objective, require, dynamic=True, delays=delays)
    options = as_options(problem, "si", False, (T, R, Gamma))
    terms = None if terms is None else as_count("terms", terms, least=1)
    restriction = options.restriction or restrict(problem.S, delays=problem.delays)
    with guarded(problem.plant.n):
        model = Model(convex_part(problem), restriction, terms, pole, rational(problem.plant))
    return DynamicModel(problem, options, model)
