"""The static convex model, opened for users' own PICOS constraints."""

from typing import Any

from lmisi.design.conclusion import conclude
from lmisi.design.convex import NAMES, chosen_restriction
from lmisi.design.entry import refuse_if_impossible
from lmisi.design.ledger import Ledger
from lmisi.design.options import as_options, as_solver
from lmisi.design.progress import timed
from lmisi.design.result import Design
from lmisi.numerics import guarded
from lmisi.problems.posing import pose
from lmisi.systems.plant import Plant


class StaticModel:
    """The restriction K = YX⁻¹, to which constraints on `X` and `Y` can be added."""

    def __init__(
        self, plant: Any, S: Any, objective: str, T: Any, R: Any, Gamma: Any, require: Any
    ) -> None:
        from lmisi.convex.static.model import Model

        self._problem = problem = pose(plant, S, objective, require)
        self._options = as_options(problem, "si", False, T, R, Gamma)
        with timed(None, False) as budget, guarded(problem.plant.n):
            self._model = Model(
                problem, chosen_restriction(problem, self._options, "si", budget)[0]
            )

    @property
    def X(self) -> Any:
        """The PICOS expression for X, in the plant's own coordinates."""
        return self._model.X

    @property
    def Y(self) -> Any:
        """The PICOS expression for Y = KX."""
        return self._model.Y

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
            ledger = Ledger(problem, budget)
            ledger.attempt(NAMES["si"], lambda: self._model.solve(solver, budget), optional=False)
            return conclude(ledger, self._options)


def static_model(
    plant: Plant | list[Plant], S: Any = None, objective: str = "h2", *,
    T: Any = None, R: Any = None, Gamma: Any = None, require: Any = None,
) -> StaticModel:  # fmt: skip
    """Return the convex model of design_static(method="si"), for constraints of your own."""
    return StaticModel(plant, S, objective, T, R, Gamma, require)
