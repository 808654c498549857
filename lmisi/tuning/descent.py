"""Descent from one start to a local optimum that meets the requirements."""

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.closing import augmented, unstacked
from lmisi.loops.exact_delays import ported
from lmisi.loops.scales import balanced_states, scales_of
from lmisi.problems.feedthrough import direct_gains
from lmisi.problems.problem import Candidate, Problem
from lmisi.tuning.homotopy import Homotopy
from lmisi.tuning.merit import Merit, Point, barrier, quadratic_penalty
from lmisi.tuning.quasi_newton import Effort, minimise
from lmisi.tuning.sqp import SQP

# The weight of each penalty that leads into the requirements, and the slack that it aims for.
_PENALTIES = ((3, 0.1), (1e2, 0.03), (1e4, 3e-3), (1e6, 3e-4), (1e8, 1e-5))
# The weights of the barriers that follow. Each constraint that binds costs about the last one.
_BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_MOST_ITERATIONS = 5000
# SQP keeps the poles this share of the plant's typical frequency away from instability.
_LEAST_MARGIN = 1e-5


class Descent:
    """The parameters of a problem's structure, and the local methods that move them."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self.random = problem, np.random.default_rng(seed)
        plants = [balanced_states(plant) for plant in problem.plants]
        self.parameters = problem.structure.parametrised(
            problem.plant, scales_of(plants), direct_gains(problem)
        )
        self._plants = [augmented(plant, self.parameters.scales.order) for plant in plants]
        self._exact = [ported(plant, self.parameters.scales.order) for plant in problem.plants]

    def merit(self) -> Merit:
        problem = self._problem
        return Merit(
            self.parameters, self._plants, problem.objective, problem.requirements, self._exact
        )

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
        merit = self.merit()
        merit.highest_gain = max(merit.highest_gain, 3 * float(np.linalg.norm(x)))
        if (point := merit(x)) is None:
            return None
        merit.floor, merit.room = max(1e-9 * point.cost.ratio, merit.floor), 0.1 * point.margin
        if self.parameters.bounds is not None:
            merit.room = min(point.margin / 2, _LEAST_MARGIN * self.parameters.scales.rate)
            return SQP(merit, effort).minimise(x, tolerance)
        if point.slack <= 0:
            point = _enter(merit, point, effort)
        if point.slack > 0:
            found = _follow_barrier(merit, self._perturbed(merit, point), effort, tolerance)
            point = min(point, found, key=lambda each: each.cost.ratio)
        return point.x

    def _perturbed(self, merit: Merit, point: Point) -> Point:
        """Break the start's symmetry, which descent would keep all the way to a saddle."""
        sizes = np.where(point.x == 0, 1, point.x)  # Spare states start with nothing to drive.
        change = sizes * self.random.normal(size=len(point.x))
        for size in (1e-2, 1e-3, 1e-4):
            near = merit(point.x + size * change)
            if near is not None and near.slack > 0 and near.cost.ratio < 1.01 * point.cost.ratio:
                return near
        return point


def _enter(merit: Merit, point: Point, effort: Effort) -> Point:
    """Raise the penalty on the unmet requirements until they hold."""
    nearest, merit.smoothing = point, _BARRIERS[0]
    for weight, aim in _PENALTIES:
        merit.penalty, merit.wall = quadratic_penalty(weight, aim), barrier(1e-3 * weight)
        if effort.over or (start := merit(point.x)) is None:
            break
        point = minimise(merit, start, effort, 1e-3 * max(1, start.value - start.cost.value), 200)
        nearest = max(nearest, point, key=lambda each: each.slack)
        if point.slack > 0:
            break
    return nearest


def _follow_barrier(merit: Merit, point: Point, effort: Effort, tolerance: float) -> Point:
    """Descend inside the feasible set, lowering the barrier and the smoothing while they count."""
    best, allowed = point, effort.allowed
    staged = bool(merit.requirements) or point.cost.tied or len(merit.plants) > 1
    staged |= len(merit.objective) > 1
    weights = [weight for weight in _BARRIERS if weight >= 0.02 * tolerance]
    weights = weights if staged and len(weights) <= 3 else weights[1:]
    for stage, weight in enumerate(weights):
        merit.penalty = merit.wall = barrier(weight)
        merit.smoothing = 3 * weight
        if (start := merit(point.x)) is None:
            break
        if staged:  # No stage may use up the effort, since only the last comes close to the limits.
            effort.allowed = effort.spent + (allowed - effort.spent) / min(len(weights) - stage, 3)
        loose = max(tolerance, 0.1 * weight) if staged else tolerance
        point = minimise(merit, start, effort, loose, _MOST_ITERATIONS)
        best = min(best, point, key=lambda each: each.cost.ratio)
        if not (point.constrained or staged) or best.cost.ratio <= effort.target:
            break
    return best
