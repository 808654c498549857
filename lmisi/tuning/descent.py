"""Descent from one start to a local optimum that meets the requirements."""

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.closing import augmented, unstacked
from lmisi.loops.closures import closure
from lmisi.loops.scales import balanced_states, scales_of
from lmisi.optimisers.effort import Effort
from lmisi.optimisers.minimax import Terms
from lmisi.optimisers.soft_maximum import minimise
from lmisi.optimisers.sqp import SQP
from lmisi.problems.feedthrough import direct_gains
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.structure import Parametrisation
from lmisi.tuning.homotopy import Homotopy
from lmisi.tuning.merit import Merit, evaluation_seconds

# The relative change that breaks a symmetry, and the most that it may add to the cost.
_PERTURBATION = 1e-2


class Descent:
    """The parameters of a problem's structure, and the local methods that move them."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self.random = problem, np.random.default_rng(seed)
        plants = [balanced_states(plant) for plant in problem.plants]
        self.parameters = problem.structure.parametrised(
            problem.plant, scales_of(plants), direct_gains(problem)
        )
        self._plants = [augmented(plant, self.parameters.scales.order) for plant in plants]
        scales, goals = self.parameters.scales, (*problem.objective, *problem.requirements)
        self._closures = [
            closure(given, plant, scales)
            for plant, given in zip(self._plants, problem.plants, strict=True)
        ]
        self.smooth = len(plants) == len(goals) == 1 and goals[0].smooth
        self.seconds = evaluation_seconds(self._plants, goals)

    def merit(self, x: Array) -> Merit:
        """Return the function that a descent from x minimises."""
        problem = self._problem
        return Merit(self.parameters, self._closures, problem.objective, problem.requirements, x)

    def controller(self, x: Array) -> System:
        parameters = self.parameters
        return unstacked(parameters.gain(x), parameters.scales.order, self._problem.plant.dt)

    def candidate(self, x: Array, origin: str) -> Candidate:
        return Candidate(self.controller(x), origin, values=self.parameters.values(x))

    def inside(self, x: Array) -> Array:
        """Return the nearest point within the parameters' bounds."""
        return x if self.parameters.bounds is None else np.clip(x, *self.parameters.bounds)

    def nearest(self, K: System) -> Array:
        return self.parameters.nearest(K, self.random)

    def stabilise(self, x: Array, homotopy: Homotopy, effort: Effort) -> Array | None:
        """Return a stabilising point near x, or None."""
        if self._problem.only_stability:  # Then the plant's own cost means nothing.
            homotopy = homotopy._replace(input_weight=homotopy.input_weight or 1)
        return homotopy.run(self.parameters, self._plants, x, effort)

    def improve(self, x: Array, tolerance: float, effort: Effort) -> Array | None:
        """Descend from x, or return None if x does not stabilise.

        Where the requirements cannot be met, the result is the nearest miss.
        """
        merit = self.merit(x)
        if merit.start is None or not x.size:
            return None if merit.start is None else x
        if _suits_sqp(self.parameters, merit):
            return SQP(merit, merit.start, tolerance, effort).minimise().x
        found = minimise(merit, self._perturbed(merit, merit.start), tolerance, effort)
        return effort.record(merit.start, found).x

    def _perturbed(self, merit: Merit, start: Terms) -> Terms:
        """Break the start's symmetry, which descent would keep all the way to a saddle."""
        sizes = np.where(start.x == 0, 1, start.x)  # Spare states start with nothing to drive.
        change = sizes * self.random.normal(size=len(sizes))
        for size in _PERTURBATION, _PERTURBATION**2:
            near = merit(self.inside(start.x + size * change))
            if near is not None and near.penalised(1) < start.penalised(1) + _PERTURBATION:
                return near
        return start


def _suits_sqp(parameters: Parametrisation, merit: Merit) -> bool:
    return parameters.bounds is not None and not merit.sampled
