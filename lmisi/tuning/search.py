"""Descent on a static problem, from any start to a local optimum that meets the requirements."""

from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.problems.problem import Problem
from lmisi.tuning.homotopy import stabilise, watching_every_state, with_own_cost
from lmisi.tuning.limits import as_limit
from lmisi.tuning.merit import Merit, Point, barrier, penalty
from lmisi.tuning.quasi_newton import Effort, minimise
from lmisi.tuning.sensitivity import Loop
from lmisi.tuning.space import Space

_PENALTIES = ((3, 0.1), (1e2, 0.03), (1e4, 3e-3), (1e6, 3e-4), (1e8, 1e-5))
_BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_MOST_ITERATIONS = 5000


class Route(NamedTuple):
    """A way to stability: by the plant's own cost, or by one with this weight on the inputs."""

    input_weight: float | None = None
    hasty: bool = False


class Search:
    """Gains go in and come out in the user's units. `spent` counts nominal seconds."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self.space = problem, Space(problem)
        self.random = np.random.default_rng(seed)
        self.spent = 0.0
        self.seconds = self._merit().seconds

    def _merit(self) -> Merit:
        problem, space = self._problem, self.space
        limits = [
            as_limit(each, float(problem.plant.dt), space.units) for each in problem.requirements
        ]
        if problem.objective != "stabilize":
            return Merit(space, space.plants, problem.objective, limits)
        watched = [watching_every_state(plant, space.rate, 1.0) for plant in space.plants]
        return Merit(space, space.plants, "h2", limits, watched)

    def noise(self, size: float = 1.0) -> Array:
        """Return a random change of gain that moves poles by about `size` times their speed."""
        draw = self.random.normal(size=self.space.units.shape) * np.asarray(self._problem.S)
        return np.asarray(
            size * draw * self.space.units / np.sqrt(max(self._problem.S.nnz / len(draw), 1))
        )

    def slope(self, K: Array) -> tuple[Array, Loop]:
        """Return the gradient of log(cost) over every entry, in the space's units, and the loop."""
        loops = [Loop(plant, K / self.space.units) for plant in self.space.plants]
        costs = [loop.h2() if self._problem.objective == "h2" else loop.hinf([]) for loop in loops]
        worst = max(range(len(loops)), key=lambda i: costs[i][0])
        return costs[worst][1] / max(costs[worst][0], 1e-150), loops[worst]

    def stabilise(self, K: Array, route: Route, seconds: float, budget: Budget) -> Array | None:
        """Return a stabilising gain near K, or None."""
        space, weight = self.space, route.input_weight
        if weight is None and self._problem.objective != "stabilize":
            plants = [with_own_cost(plant) for plant in space.plants]
        else:
            plants = [watching_every_state(each, space.rate, weight or 1) for each in space.plants]
        effort = Effort(budget, seconds)
        x = stabilise(space, plants, space.from_user(K), effort, route.hasty)
        self.spent += effort.spent + 10 * self.seconds
        return None if x is None else space.to_user(x)

    def improve(self, K: Array, tolerance: float, seconds: float, budget: Budget) -> Array | None:
        """Descend from K, or return None if K does not stabilise.

        Where the requirements cannot be met, the result is the nearest miss.
        """
        merit, effort = self._merit(), Effort(budget, seconds)
        x = self.space.from_user(K)
        merit.highest_gain = max(merit.highest_gain, 3 * float(np.linalg.norm(x)))
        merit.price = penalty(0, 0)
        point = merit(x)
        if point is None:
            return None
        merit.floor, merit.room = 1e-9 * point.cost, 0.1 * point.margin
        if point.slack <= 0:
            point = _enter(merit, point, effort)
        if point.slack > 0:
            found = _follow_barrier(merit, self._nudged(merit, point), effort, tolerance)
            point = min(point, found, key=lambda each: each.cost)
        self.spent += effort.spent + 2 * merit.seconds
        return self.space.to_user(point.x)

    def _nudged(self, merit: Merit, point: Point) -> Point:
        """Break the start's symmetry, which descent would keep all the way to a saddle."""
        change = point.x * self.random.normal(size=len(point.x))
        for size in (1e-2, 1e-3, 1e-4):
            nudged = merit(point.x + size * change)
            if nudged is not None and nudged.slack > 0 and nudged.cost < 1.01 * point.cost:
                return nudged
        return point


def _enter(merit: Merit, point: Point, effort: Effort) -> Point:
    """Raise the price of the unmet requirements until they hold."""
    nearest = point
    for weight, aim in _PENALTIES:
        merit.price, merit.wall = penalty(weight, aim), barrier(1e-3 * weight)
        start = merit(point.x)
        if start is None or effort.over:
            break
        point = minimise(merit, start, effort, 1e-3 * max(1, start.value - np.log(start.cost)), 200)
        nearest = max(nearest, point, key=lambda each: each.slack)
        if point.slack > 0:
            break
    return nearest


def _follow_barrier(merit: Merit, point: Point, effort: Effort, tolerance: float) -> Point:
    """Descend inside the feasible set, lowering the barrier for as long as it is felt."""
    best, allowed = point, effort.allowed
    # Each limit that binds costs about the last weight, and many poles can bind at once.
    weights = [weight for weight in _BARRIERS if weight >= 0.02 * tolerance]
    weights = weights[1:] if len(weights) > 3 or not merit.limits else weights
    for stage, weight in enumerate(weights):
        merit.price = merit.wall = barrier(weight)
        start = merit(point.x)
        if start is None:
            break
        if merit.limits:
            # No stage may use up the effort, since only the last comes close to the limits.
            effort.allowed = effort.spent + (allowed - effort.spent) / min(len(weights) - stage, 3)
        loose = max(tolerance, 0.1 * weight) if merit.limits else tolerance
        point = minimise(merit, start, effort, loose, _MOST_ITERATIONS)
        best = min(best, point, key=lambda each: each.cost)
        if not point.held and not merit.limits:
            break
    return best
