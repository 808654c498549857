"""The search of a family's box for the plants on which a controller does worst.

It samples the box, corners and inside, and climbs from every sample that is worse than its
neighbours. That is evidence, and no proof. See Apkarian, Dao and Noll, "Parametric robust
structured control design" (2015).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice, product

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.errors import SolverFailure
from lmisi.goals import Goal
from lmisi.goals.objectives import NAMED
from lmisi.linalg.system import System
from lmisi.loops.delays.judged import has_delays
from lmisi.loops.delays.model import Undecided
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.verified import growth_rate, verified_loop
from lmisi.problems.problem import Problem
from lmisi.systems.family import member
from lmisi.systems.plant import Plant

Values = tuple[float, ...]

# The samples and climbs of a quick search, and of the thorough one that has the last word.
_QUICK, _THOROUGH = (64, 2), (1024, 6)
# A loop of more states than this gets fewer samples, in proportion to the square of its size.
_SMALL = 16
# The exact check of a dead time takes as long as that of a loop with this many states, at least.
_DELAYED = 40
_PER_PARAMETER = 256
# Once time has run out, each figure still gets this many samples.
_LATE = 8
_MOST_CORNERS, _MOST_STEPS = 32, 25
# A climb's first step, and the step of its finite differences, as shares of each range.
_FIRST_STEP, _DIFFERENCE = 0.03, 1e-6


class _Found(Exception):
    """A climb has reached a plant on which the figure is infinite."""


class WorstCaseSearch:
    """Searches the family of a problem. It keeps the sampled plants for the next controller."""

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        assert problem.family is not None and problem.box is not None
        self._problem, self._box, self._seed = problem, problem.box, seed
        family = problem.family
        self.plant: Callable[[Values], Plant] = cache(lambda at: member(family, at, problem.plant))
        # For each controller, the figures seen so far: a thorough search repeats the quick one's.
        self._seen: dict[tuple[System, Goal | None], dict[Values, float]] = defaultdict(dict)

    @cached_property
    def _samples(self) -> Array:
        from scipy.stats import qmc

        size, random = len(self._box.names), np.random.default_rng(self._seed)
        corners = np.array(list(islice(product((0, 1), repeat=size), _MOST_CORNERS)))
        corners = corners if 2**size <= _MOST_CORNERS else random.integers(0, 2, corners.shape)
        # Stretching the samples puts a few on the faces of the box, where many worst cases lie.
        inside = 1.04 * qmc.Sobol(size, seed=random).random(_THOROUGH[0]) - 0.02
        return np.vstack([corners, inside.clip(0, 1)])

    def worst(
        self, K: System, known: Iterable[Values], thorough: bool, budget: Budget
    ) -> list[Values]:
        """Return where the loop is unstable, or else where it is worst for each goal.

        The points `known` are climbed from too. The search is cut short if time runs out.
        """
        problem, box, given = self._problem, self._box, K
        K = problem.structure.with_delays(given)
        count, climbs = _THOROUGH if thorough else _QUICK
        count = min(count, _PER_PARAMETER ** len(box.names))
        size = max(problem.plant.n + K.order, _DELAYED if has_delays(problem.plant, K) else 0)
        count = max(_QUICK[0], int(count * min(1, _SMALL / size) ** 2))
        corners, units = len(self._samples) - _THOROUGH[0], [box.unit(each) for each in known]
        # Poles are cheap, so the search for instability takes twice as many samples as the others.
        # Goals that take longer together than an H∞ norm get fewer still, down to a quarter.
        goals = (*(() if problem.only_stability else problem.objective), *problem.requirements)
        work = np.clip(sum(goal.work for goal in goals) / NAMED["hinf"][0].work, 1, 4)
        many, samples = (
            np.unique(np.vstack([units, self._samples[: corners + k]]), axis=0)
            for k in (count, max(_QUICK[0], int(count / work)) // 2)
        )

        @cache
        def loop(at: Values) -> VerifiedLoop | None:
            with suppress(Undecided):  # The judge will fail on this plant, and say why.
                return verified_loop(self.plant(at), K)
            return None

        def extent(at: Values) -> float:
            try:
                return growth_rate(self.plant(at), K)
            except SolverFailure:
                return math.inf

        def ratio(goal: Goal, at: Values) -> float:
            try:
                return math.inf if (found := loop(at)) is None else goal.ratio(goal.value(found))
            except SolverFailure:
                return math.inf

        budget.report("searching the family for an unstable plant")
        found = [self._maximise(extent, self._seen[given, None], many, climbs, budget)]
        if loop(found[0]) is None:
            return found
        found = found if problem.only_stability else []
        for goal in goals:
            budget.report(f"searching the family for the worst {goal}")
            seen = self._seen[given, goal]
            found.append(self._maximise(partial(ratio, goal), seen, samples, climbs, budget))
        return found

    def _maximise(
        self,
        figure: Callable[[Values], float],
        seen: dict[Values, float],
        samples: Array,
        climbs: int,
        budget: Budget,
    ) -> Values:
        """Return the point with the largest figure, among the samples and the climbs from them."""
        from scipy.optimize import minimize
        from scipy.spatial import KDTree

        def measured(unit: Array) -> float:
            if (at := self._box.values(unit)) not in seen:
                seen[at] = figure(at)
            if seen[at] == math.inf or (budget.expired and len(seen) >= _LATE):
                raise _Found
            return seen[at]

        size = samples.shape[1]
        try:
            # In random order, so that a search that is cut short has still covered the box.
            samples = np.random.default_rng(self._seed).permutation(samples)
            values = np.array([measured(unit) for unit in samples])
            near = KDTree(samples).query(samples, min(2 * size + 3, len(samples)))[1]
            tops = np.flatnonzero(values >= values[near].max(axis=1))
            spread = np.ptp(values) + 1e-9 * np.abs(values).max() or 1.0
            for top in tops[np.argsort(-values[tops], kind="stable")[:climbs]]:
                minimize(
                    lambda x: -measured(x * _FIRST_STEP) / spread,
                    _to_corner(measured, samples[top]) / _FIRST_STEP,
                    method="L-BFGS-B",
                    bounds=[(0, 1 / _FIRST_STEP)] * size,
                    options={
                        "eps": _DIFFERENCE / _FIRST_STEP,
                        "maxfun": _MOST_STEPS * (size + 1),
                        "gtol": 1e-7,
                    },
                )
        except _Found:
            pass
        return max(seen, key=seen.__getitem__)

    def extended(self, problem: Problem, points: Iterable[Values]) -> Problem:
        """Return a problem with the plants at these points added, and without the family."""
        assert problem.box is not None
        new = tuple(dict.fromkeys(each for each in points if each not in problem.box.points))
        box = replace(problem.box, points=(*problem.box.points, *new))
        plants = (*problem.plants, *map(self.plant, new))
        return replace(problem, plants=plants, box=box, family=None)


def _to_corner(figure: Callable[[Array], float], x: Array) -> Array:
    """Jump to the corner that the gradient points to, while that gains half of what it predicts.

    Most figures are monotonic in most parameters. Near a narrow peak the prediction fails, and x
    stays. These are the full steps of the Frank–Wolfe method.
    """
    while True:
        steps = np.where(x < 0.5, _DIFFERENCE, -_DIFFERENCE)
        slopes = np.array([figure(x + step) - figure(x) for step in np.diag(steps)]) / steps
        corner = (slopes > 0).astype(float)
        if not figure(corner) - figure(x) > slopes @ (corner - x) / 2 > 0:
            return x
        x = corner


def ranked(problem: Problem, K: System) -> Problem:
    """Return the problem with its box naming the worst plant: for stability, and then for cost.

    Where any stabilising controller will do, the requirements take the place of the cost.
    """
    assert problem.box is not None
    goals = problem.requirements if problem.only_stability else ()
    loops = [verified_loop(plant, problem.structure.with_delays(K)) for plant in problem.plants]
    costs = [
        max(goal.ratio(goal.value(loop)) for goal in goals or problem.objective)
        if loop
        else math.inf
        for loop in loops
    ]
    return replace(problem, box=replace(problem.box, worst=int(np.argmax(costs))))


def with_worst_plants(problem: Problem, K: System, budget: Budget) -> Problem:
    """Return a problem whose plants include the worst of its family, if it has one, under K."""
    if problem.family is None or problem.box is None:
        return problem
    search = WorstCaseSearch(problem)
    return ranked(search.extended(problem, search.worst(K, problem.box.points, True, budget)), K)
